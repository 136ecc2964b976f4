"""Numbers the sources of a table's rows. Names that look alike are one source."""

import logging
import unicodedata
from collections import defaultdict

import numpy as np

from aoi_env._support.arrays import Ints
from aoi_env._support.errors import brief
from aoi_env._support.text import some
from aoi_env.fitting.traces import check_source_count

log = logging.getLogger(__name__)


def _as_seen(text: str) -> str:
    visible = "".join(c for c in text if unicodedata.category(c) != "Cf")
    return " ".join(unicodedata.normalize("NFC", visible).split())


class SourceNames:
    """Number 0 is for a row that names none."""

    def __init__(self) -> None:
        self._by_cell: dict[str, int] = {}
        self._by_look: dict[str, int] = {"": 0}
        self._spellings: dict[int, set[str]] = defaultdict(set)

    def numbers(self, cells: list[str]) -> Ints:
        for cell in sorted(set(cells).difference(self._by_cell)):
            number = self._by_look.setdefault(_as_seen(cell), len(self._by_look))
            self._by_cell[cell] = number
            self._spellings[number].add(cell.strip())
        check_source_count(len(self._by_look) - 1)
        return np.fromiter(map(self._by_cell.__getitem__, cells), np.int32, len(cells))

    def names(self, file: str) -> list[str]:
        """By number. A name that has one spelling keeps it."""
        names, joined, by_case = [""], [], defaultdict(list)
        for look, number in list(self._by_look.items())[1:]:
            first, *others = self._spellings[number]
            names.append(look if others else first)
            joined += [brief(look)] if others else []
            by_case[unicodedata.normalize("NFKC", look).casefold().rstrip(".,;")].append(
                brief(look)
            )
        if joined:
            log.info(f"{file}: joined the spellings of {some(joined)} that look alike")
        if alike := [" and ".join(own) for own in by_case.values() if len(own) > 1]:
            log.warning(f"{file}: {some(alike)} may be one source, but are kept apart")
        return names
