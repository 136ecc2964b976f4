"""Users' text, made safe for the places where it is shown."""

import unicodedata

# Control codes and direction overrides change what a terminal shows around them.
_DIRECTION_CODES = set("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")


def printable(text: str, width: int | None = None) -> str:
    """One line, with control codes spelled out, and cut in the middle to `width` characters."""
    line = "".join(
        ascii(character)[1:-1]
        if unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp")
        or character in _DIRECTION_CODES
        else character
        for character in text
    )
    if width is None or len(line) <= width:
        return line
    return line[: width - 1 - width // 3] + "…" + line[-(width // 3) :]


def plot_label(text: str, width: int = 40) -> str:
    """Text that matplotlib will not read as a formula."""
    return printable(text, width).replace("$", r"\$")
