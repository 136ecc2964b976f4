"""Users' text, made safe for the terminals, files and figures in which it is shown."""

import codecs
import functools
import logging
import re
from typing import Any

log = logging.getLogger(__name__)


# Control codes and direction overrides change what a terminal shows around them.
_UNSAFE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")

# An error handler for narrow encodings. Our own signs get a stand-in, and other text an escape.
PLAINER_SIGNS = "aoi-env-plainer"
_STAND_INS = {
    **dict(zip("▁▂▃▄▅▆▇█", "_.:-=+*#", strict=True)),
    **dict(zip("─━–−·×²₁₂", "----.x212", strict=True)),
    **{"∞": "inf", "±": "+-", "…": "...", "≤": "<=", "≥": ">=", "µ": "u", "≈": "~", "░": "%"},
}

_NOT_FOR_TEXT = ("Last Resort", "cm")  # boxes, and TeX's fonts with their own encodings


def printable(text: str, width: int | None = None) -> str:
    """One line, with control codes spelled out, and cut in the middle to `width` characters."""
    line = _UNSAFE.sub(lambda match: ascii(match[0])[1:-1], text)
    if width is None or len(line) <= width:
        return line
    return line[: width - 1 - width // 3] + "…" + line[-(width // 3) :]


def spreadsheet_cell(value: object) -> object:
    """Text for a cell, with an apostrophe where a spreadsheet would run it as a formula."""
    if not isinstance(value, str):
        return value
    return f"'{printable(value)}" if _is_formula(value) else printable(value)


def from_spreadsheet_cell(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _is_formula(cell[1:]) else cell


def _is_formula(text: str) -> bool:
    return text.lstrip().startswith(("=", "+", "-", "@"))


def encodable(text: str, encoding: str | None) -> str:
    return text.encode(encoding or "utf-8", PLAINER_SIGNS).decode(encoding or "utf-8")


def _plainer(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    signs = error.object[error.start : error.end]
    return "".join(_STAND_INS.get(sign, ascii(sign)[1:-1]) for sign in signs), error.end


codecs.register_error(PLAINER_SIGNS, _plainer)


def some(names: list[str]) -> str:
    """The first few items as text, with how many more there are."""
    return ", ".join(names[:8]) + (f" and {len(names) - 8:,} more" if len(names) > 8 else "")


# Users' text in figures, in whatever script it is.


def plot_label(text: str, width: int = 40) -> str:
    """Text that matplotlib will not read as a formula, nor draw as boxes."""
    drawable = "".join(sign if _can_draw(sign) else ascii(sign)[1:-1] for sign in text)
    if drawable != text and any(sign.isprintable() and not _can_draw(sign) for sign in text):
        _tell_of_missing_font()
    return printable(drawable, width).replace("$", r"\$")


def add_fallbacks(figure: Any) -> None:
    """Give each text of a figure the fonts that have its signs."""
    from matplotlib.text import Text

    for text in figure.findobj(Text):
        needed = (_font_of(sign) for sign in text.get_text() if not sign.isascii())
        text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *filter(None, needed)])))


def _can_draw(sign: str) -> bool:
    return sign.isascii() or _font_of(sign) is not None


@functools.cache
def _font_of(sign: str) -> str | None:
    return next((name for name, signs in _fonts().items() if ord(sign) in signs), None)


@functools.cache
def _fonts() -> dict[str, set[int]]:
    """The signs of each installed family, with matplotlib's own first."""
    from matplotlib import font_manager

    found: dict[str, set[int]] = {}
    for font in sorted(font_manager.fontManager.ttflist, key=lambda f: f.name != "DejaVu Sans"):
        is_regular = font.style == "normal" and font.weight == 400
        if is_regular and font.name not in found and not font.name.startswith(_NOT_FOR_TEXT):
            try:
                found[font.name] = set(font_manager.get_font(font.fname).get_charmap())
            except (OSError, RuntimeError):  # matplotlib's list can outlive a font
                continue
    return found


@functools.cache
def _tell_of_missing_font() -> None:
    log.warning(
        "no font that matplotlib knows has some signs of a name, so figures spell them out; "
        "install one, such as Noto Sans CJK, and clear matplotlib's cache"
    )
