"""What a user can say about a table, where the file leaves it open."""

from dataclasses import dataclass

from aoi_env._support import checks
from aoi_env._support.errors import unknown

DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "pipe": "|", "space": " ", "none": ""}
DECIMAL_MARKS = {"point": ".", "comma": ","}


@dataclass(frozen=True)
class TableOptions:
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    header: bool | None = None

    def __post_init__(self) -> None:
        for key, choices in (("delimiter", DELIMITERS), ("decimal", DECIMAL_MARKS)):
            value = getattr(self, key)
            if value is not None and value not in (*choices, *choices.values()):
                raise unknown(key, value, choices)
            object.__setattr__(self, key, choices.get(value, value))
        if self.encoding is not None:
            object.__setattr__(self, "encoding", str(self.encoding))  # 1252 is an encoding
        if self.header is not None:
            checks.flag("header", self.header)

    def spell(self, key: str, value: str) -> str:
        """How a message gives an option."""
        return f"FILE:{key}={value}"
