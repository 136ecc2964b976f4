"""From a file's bytes to its lines, in whatever encoding it was saved."""

import codecs
import io
import logging
import re
from dataclasses import dataclass
from typing import TextIO

from aoi_env._support.errors import InputError, brief

log = logging.getLogger(__name__)

_COLOUR = re.compile(rb"\x1b\[[\d;]*[mK]")  # left by a terminal
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark begins this one
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


@dataclass(frozen=True)
class Text:
    """Kept as UTF-8, which for a large file is up to four times smaller than a `StringIO`."""

    utf8: bytes

    def open(self) -> TextIO:
        """Every kind of line ending reads as a newline."""
        return io.TextIOWrapper(io.BytesIO(self.utf8), "utf-8")


def decode(content: bytes, name: str, encoding: str | None, option: str) -> Text:
    """`option` is how the user would name another encoding."""
    chosen = encoding or _evident_encoding(content)
    try:
        text = content.decode(chosen or "utf-8")
        utf8 = text.lstrip("\ufeff").rstrip("\x1a").encode()  # DOS ends a file with Ctrl-Z
    except LookupError:
        raise InputError(f"unknown encoding {brief(encoding)}; try utf-8 or cp1252") from None
    except ValueError as error:
        if chosen:
            raise InputError(f"it is not {chosen} ({error}); name it, as in {option}") from None
        utf8 = content.decode("cp1252", "replace").encode()
        if b"\0" not in utf8:
            log.warning(f"{name} is not UTF-8: reading it as Windows-1252; else give {option}")
    if b"\0" in utf8:
        raise InputError("it is not text; save it as CSV, TOML, JSON or xlsx")
    return Text(_COLOUR.sub(b"", utf8) if b"\x1b" in utf8 else utf8)


def _evident_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    for encoding, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if head[high::2].count(0) > len(head) / 4 > 4 * head[low::2].count(0):
            return encoding
    return None
