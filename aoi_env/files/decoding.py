"""From a file's bytes to its lines, in whatever encoding it was saved."""

import io
import json
import logging
import re
from dataclasses import dataclass
from typing import TextIO

from aoi_env._support.errors import InputError, brief

log = logging.getLogger(__name__)

_COLOUR = re.compile(rb"\x1b\[[\d;]*[mK]")  # left by a terminal


@dataclass(frozen=True)
class Text:
    """Kept as UTF-8, which for a large file is up to four times smaller than a `StringIO`."""

    utf8: bytes

    def open(self) -> TextIO:
        """Every kind of line ending reads as a newline."""
        return io.TextIOWrapper(io.BytesIO(self.utf8), "utf-8")


def decode(content: bytes, name: str, encoding: str | None, option: str) -> Text:
    """`option` is how the user would name another encoding."""
    chosen = encoding or json.detect_encoding(content)  # UTF-8, 16 or 32, with a BOM or without
    try:
        text = content.decode(chosen)
    except LookupError:
        raise InputError(f"unknown encoding {brief(encoding)}; try utf-8 or cp1252") from None
    except ValueError as error:
        if encoding or chosen != "utf-8":
            raise InputError(f"it is not {chosen} ({error}); name it, as in {option}") from None
        if "\0" not in (text := content.decode("cp1252", "replace")):  # as Excel saves a CSV
            log.warning(f"{name} is not UTF-8: reading it as Windows-1252; else give {option}")
    if "\0" in text:
        raise InputError("it is not text; save it as CSV, TOML, JSON or xlsx")
    return Text(_COLOUR.sub(b"", text.lstrip("\ufeff").rstrip("\x1a").encode()))
