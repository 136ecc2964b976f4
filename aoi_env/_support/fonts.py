"""Users' text in figures, in whatever script it is."""

import functools
import logging
from typing import Any

from aoi_env._support.text import printable

log = logging.getLogger(__name__)

_NOT_FOR_TEXT = ("Last Resort", "cm")  # boxes, and TeX's fonts with their own encodings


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
