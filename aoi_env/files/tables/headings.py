"""A column's heading: its words, its unit, and the heading above it."""

import re
from typing import NamedTuple

from aoi_env.files.tables.cell_values import FULL_WIDTH
from aoi_env.files.units import time_unit

_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_SQUARED = re.compile(r"(\^|\*\*)?[2²]$")
_RATE = re.compile(r"([ _]per[ _]|[ _][kcm]?m[ _/]|(its|ytes|ets|pkts|msgs|req|[kM][Bb])/)[a-z]+$")
_STATISTIC = re.compile(
    r"min(imum)?|max(imum)?|mean|average|avg|median|st(an)?d(ard)?(dev(iation)?)?|stdev|sd|mdev"
    r"|var|variance|p\d{2,3}|\d\d(th|%)(line|pct|percentile)?|count"
)


class Heading(NamedTuple):
    text: str
    words: tuple[str, ...]  # in lower case, without the unit
    unit: str | None
    above: str = ""  # the upper row of a heading in two rows

    @property
    def key(self) -> str:
        return "".join(self.words)

    @property
    def full_text(self) -> str:
        return f"{self.above} {self.text}".strip()

    @property
    def bare_text(self) -> str:
        """Without a unit in brackets."""
        return _BRACKETS.sub(lambda match: "" if unit_of(match[1]) else match[0], self.text).strip()

    @property
    def upper(self) -> "Heading":
        return Heading.of(self.above)

    @property
    def leaf(self) -> "Heading":
        """The last part of a dotted heading."""
        return Heading.of(self.text.rpartition(".")[2]) if "." in self.text[:-1] else self

    @property
    def is_statistic(self) -> bool:
        return any(map(_STATISTIC.fullmatch, (self.key, *self.words)))

    def is_called(self, names: re.Pattern[str]) -> bool:
        return bool(names.fullmatch(self.key) or names.fullmatch(self.leaf.key))

    def mentions(self, words: re.Pattern[str]) -> bool:
        return bool(words.search(" ".join(self.words)))

    @classmethod
    def of(cls, text: str, above: str = "") -> "Heading":
        text = " ".join(text.translate(FULL_WIDTH).split())
        bracketed = "".join(_BRACKETS.findall(text)[-1:])
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", _BRACKETS.sub(" ", text))
        words = re.findall(r"[^\W_]+|%", re.sub(r"\^2\b", "²", spaced).lower())
        unit = unit_of(bracketed)
        may_end_in_unit = len(words) > 1 and words[-1] != "min" and not _RATE.search(text)
        if may_end_in_unit and (last := unit_of(words[-1])) and unit in (None, last):
            unit, words = last, words[: -2 if len(words) > 2 and words[-2] == "in" else -1]
        return cls(text, tuple(words), unit, " ".join(above.split()))


def unit_of(text: str) -> str | None:
    text = text.strip().removeprefix("in ")
    is_percent = text.lower() in ("%", "percent", "pct")
    return "%" if is_percent else time_unit(_SQUARED.sub("", text))
