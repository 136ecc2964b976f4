"""A column that says whether each packet arrived. A failure's time is often just its timeout."""

import logging
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from aoi_env._support.errors import InputError, brief
from aoi_env._support.text import some
from aoi_env.tables import cells as cell_values
from aoi_env.tables.layout import Row
from aoi_env.tables.table import Table

log = logging.getLogger(__name__)

UNKNOWN, DELIVERED, LOST = 0, 1, 2

_ASKS_ARRIVAL = re.compile(r"(is)?(success(ful)?|succeeded|ok|delivered|received|crcok|acked)")
_ASKS_LOSS = re.compile(r"(is)?(packet)?(lost|loss|dropped|failed|failure|timedout|timeout)")
_ASKS_ERROR = re.compile(r"(err(or)?|exception|failure)(s|msg|message|reason|type)?")
_ASKS_EITHER = re.compile(
    r"(http|tx|rx|crc|delivery|ping)?(status|result|outcome)(code)?|(http|response)code"
)
_YES, _NO = ("true", "yes", "y", "1", "1.0", "wahr"), ("false", "no", "n", "0", "0.0", "falsch")
_SUCCESS = re.compile(
    r"(crc.?)?(ok(ay)?|succe\w*|delivered|received|ack(ed)?|no.?errors?)(?![a-z]).*"
)
_FAILURE = re.compile(
    r"time.?out|timed.?out|fail|error|\b(lost|loss|nack|nok)\b|drop|unreach|refused|^\*$"
    r"|^(no|not).?(ack|reply|response|ok|received|delivered)"
)
_HTTP = re.compile(r"([1-5])\d\d(\.0| .*)?")


def by_its_words(cell: str) -> int:
    return DELIVERED if _SUCCESS.fullmatch(cell) else LOST if _FAILURE.search(cell) else UNKNOWN


def plain_column(table: Table, taken: list[int | None]) -> int | None:
    """The column that most clearly holds outcomes, by its heading and its first cells."""
    ranks = {}
    for column, heading in enumerate(table.headings):
        sample = [cell.lower() for cell in table.sample(column) if cell]
        asks = heading.is_called(_ASKS_ARRIVAL) or heading.is_called(_ASKS_LOSS)
        if column in taken or heading.unit or not (sample or heading.is_called(_ASKS_ERROR)):
            continue
        known = Counter(map(Outcomes(table, column).meaning, sample))
        has_numbers = any(map(cell_values.is_number, sample[:50]))
        is_status = heading.is_called(_ASKS_EITHER)
        if (asks or is_status) and 2 * known[UNKNOWN] < len(sample):
            ranks[column] = 0 if asks else 1
        elif is_status and not has_numbers and (known[LOST] or known[DELIVERED]):
            ranks[column] = 1
        elif heading.is_called(_ASKS_ERROR) and not has_numbers:
            ranks[column] = 3
        elif known[LOST] and known[DELIVERED] > known[UNKNOWN] and not has_numbers:
            ranks[column] = 2
    return min(ranks, key=ranks.__getitem__, default=None)


def may_tell_of_losses(table: Table, column: int, cells: Sequence[str]) -> bool:
    """Whether a column that is not used looks like one of outcomes."""
    heading, words = table.headings[column], {cell.strip().lower() for cell in cells}
    asks = any(map(heading.is_called, (_ASKS_ARRIVAL, _ASKS_LOSS, _ASKS_EITHER)))
    if len(words) == 1:  # as in a run that is dead throughout
        return asks and words <= {"busy", "offline", "down", "dead", "bad", "unavailable"}
    return 1 < len(words) <= 12 and (asks or LOST in map(by_its_words, words))


class Outcomes:
    """`successes` are the user's words for an arrival. Any other then means a loss."""

    def __init__(self, table: Table, column: int, successes: Sequence[str] = ()) -> None:
        self._table, self._column, heading = table, column, table.headings[column]
        self._successes = {word.strip().lower() for word in successes}
        self._names_errors = heading.is_called(_ASKS_ERROR)
        self._yes_is_lost = heading.is_called(_ASKS_LOSS) or self._names_errors
        self._is_status = heading.is_called(_ASKS_EITHER)
        self._known: dict[str, int] = {}
        self._guessed: Counter[str] = Counter()

    def meaning(self, word: str) -> int:
        if self._successes:
            return DELIVERED if word in self._successes else LOST
        if word in _YES + _NO and not (self._is_status and word[0].isdecimal()):
            return LOST if (word in _YES) == self._yes_is_lost else DELIVERED
        if self._is_status and (code := _HTTP.fullmatch(word)):
            return DELIVERED if code[1] < "4" else LOST
        return by_its_words(word) or (LOST if self._names_errors else UNKNOWN)

    def read(self, chunk: list[Row]) -> NDArray[np.int8]:
        cells = self._table.cells(chunk, self._column)
        for cell in sorted(set(cells) - self._known.keys(), key=cells.index):
            self._known[cell] = self._decided(
                cell.translate(cell_values.FULL_WIDTH).strip().lower(), chunk[cells.index(cell)][0]
            )
        return np.array([self._known[cell] for cell in cells], np.int8)

    def warn_of_guesses(self) -> None:
        name = f"{self._table.remarks.file}: {brief(self._table.headings[self._column].text)}"
        if self._guessed:
            log.warning(
                f"{name} holds {some([*map(brief, self._guessed)])}, taken for a loss; if it is "
                "none, give --success once for each word that means an arrival"
            )
        for word in self._successes - {cell.strip().lower() for cell in self._known}:
            log.warning(f"{name} never holds {brief(word)}, so --success has no effect for it")

    def _decided(self, word: str, line: int) -> int:
        is_blank = word in cell_values.NO_VALUE and word not in self._successes
        if is_blank and (self._yes_is_lost or self._is_status or self._successes):
            return UNKNOWN  # its time decides
        if not is_blank and (found := self.meaning(word)):
            return found
        sample = {cell.lower() for cell in self._table.sample(self._column)}
        if is_blank or not (self._yes_is_lost or DELIVERED in map(self.meaning, sample)):
            raise InputError(
                f"{self._table.place(line, self._column)}: {brief(word)} does not say whether the "
                "packet arrived; give --success once for each word that means it did, or "
                "--outcome-column none"
            )
        self._guessed[word] += 1
        return LOST
