"""Users' text, made safe for the places where it is shown."""

import codecs
import re

# Control codes and direction overrides change what a terminal shows around them.
_UNSAFE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")

# An error handler for narrow encodings. Our own signs get a stand-in, and other text an escape.
PLAINER_SIGNS = "aoi-env-plainer"
_STAND_INS = {
    **dict(zip("▁▂▃▄▅▆▇█", "_.:-=+*#", strict=True)),
    **dict(zip("─━–−·×²₁₂", "----.x212", strict=True)),
    **{"∞": "inf", "±": "+-", "…": "...", "≤": "<=", "≥": ">=", "µ": "u", "≈": "~", "░": "%"},
}


def printable(text: str, width: int | None = None) -> str:
    """One line, with control codes spelled out, and cut in the middle to `width` characters."""
    line = _UNSAFE.sub(lambda match: ascii(match[0])[1:-1], text)
    if width is None or len(line) <= width:
        return line
    return line[: width - 1 - width // 3] + "…" + line[-(width // 3) :]


def spreadsheet_cell(value: object) -> object:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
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
    """The first few, and how many more."""
    return ", ".join(names[:8]) + (f" and {len(names) - 8:,} more" if len(names) > 8 else "")
