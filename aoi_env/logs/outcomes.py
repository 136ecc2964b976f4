"""A column that says whether each poll delivered. A word counts only if it is listed."""

import itertools
import re
from collections.abc import Sequence
from http import HTTPStatus

import numpy as np
from numpy.typing import NDArray

from aoi_env._util.arrays import Flags
from aoi_env._util.errors import brief
from aoi_env._util.text import some
from aoi_env.logs.columns import Column
from aoi_env.logs.questions import Choice, Question
from aoi_env.tables.cells import FULL_WIDTH, NO_VALUE, is_number

UNSAID, DELIVERED, LOST, UNKNOWN = range(4)
Verdicts = NDArray[np.int8]

_ARRIVAL_WORDS = """ok okay success successful succeeded good pass passed delivered received ack
    acked up online alive available reachable connected healthy done completed"""
_LOSS_WORDS = """lost loss timeout timedout fail failed failure error err exception bad nok nack
    drop dropped down offline dead unavailable unreachable disconnected unhealthy unknown refused
    fehler"""
ARRIVAL_WORDS = tuple(_ARRIVAL_WORDS.split())
LOSS_WORDS = tuple(_LOSS_WORDS.split())
YES = {"true", "t", "yes", "y", "1", "wahr", "ja", "vrai"}
NO = {"false", "f", "no", "n", "0", "falsch", "nein", "faux"}
_DENIED = re.compile(r"\b(?:no|not) (\w+)")
HTTP_CODES = {str(code) for code in (*map(int, HTTPStatus), 444, 499, *range(520, 531), 599)}
_NO_RESPONSE = {"0", "000", "-1"}
_MOST_CODES = 20  # a column with more distinct numbers holds readings
_MOST_OFFERED = 8


def by_its_words(cell: str) -> int:
    """What a cell such as `echo OK!`, `Request timed out` or `NoResponse` says."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", cell.translate(FULL_WIDTH)).lower()
    spaced = re.sub(r"\b(timed?) out\b", r"\1out", spaced)
    denied = set(_DENIED.findall(spaced))
    words = set(_DENIED.sub("", spaced).split())
    arrives = not words.isdisjoint(ARRIVAL_WORDS) or bool(denied & {"error", "errors", "loss"})
    fails = not words.isdisjoint(LOSS_WORDS) or cell == "*"
    fails |= not denied.isdisjoint((*ARRIVAL_WORDS, "reply", "response", "answer", "data", "route"))
    if arrives == fails or "%" in cell:  # as in 0% loss
        return UNKNOWN
    return DELIVERED if arrives else LOST


class Outcomes:
    """What each distinct cell of a column means, by the user's `successes` or else by the lists."""

    def __init__(self, column: Column, successes: Sequence[str]) -> None:
        self._column = column
        self._heading = column.heading
        self._successes = {plain(word).lower() for word in successes}
        text = column.frame.text(column.position)
        self._codes = text.codes
        self._cells = [*map(str, text.categories), ""]  # a blank has the code -1
        self._is_used = np.zeros(len(self._cells), bool)
        self._is_used[self._codes] = True
        self._words = [plain(cell).lower() for cell in self._cells]
        numbers = set(filter(is_number, itertools.compress(self._words, self._is_used)))
        self._may_be_http = self._heading.key != "state" and numbers <= HTTP_CODES | _NO_RESPONSE
        self._has_http_codes = self._may_be_http and not numbers <= _NO_RESPONSE
        self.holds_readings = self._are_readings(numbers)
        pairs = zip(self._cells, self._words, strict=True)
        self._meanings = np.array([self._meaning(*pair) for pair in pairs], np.int8)

    def _are_readings(self, numbers: set[str]) -> bool:
        """A sensor's `state` is its reading, or else a word for why there is none."""
        if self._column.has_role("success", "failure", "error") or self._may_be_http:
            return False
        if self._heading.key == "state":
            return any(len(number) > 1 for number in numbers)
        has_fractions = any("." in number or "," in number for number in numbers)
        return has_fractions or len(numbers) > _MOST_CODES

    def _meaning(self, cell: str, word: str) -> int:
        names_errors = self._column.has_role("error")
        yes_is_lost = names_errors or self._column.has_role("failure")
        if word in self._successes or (self.holds_readings and is_number(word)):
            return DELIVERED
        if word in NO_VALUE or word in ("nil", "<nil>"):
            return LOST if self.holds_readings else UNSAID
        if self._successes:
            return LOST
        # In a status, 0 is as often a return code for success as it is false.
        is_status = self._column.has_role("status")  # under any other heading, yes may mean failed
        asks_yes_or_no = yes_is_lost or self._column.has_role("success")
        if (word in YES or word in NO) and (asks_yes_or_no or (is_status and len(word) > 1)):
            return LOST if (word in YES) == yes_is_lost else DELIVERED
        if self._may_be_http and not yes_is_lost and word.partition(" ")[0] in HTTP_CODES:
            return DELIVERED if word[0] < "4" else LOST
        if self._has_http_codes and word in _NO_RESPONSE:
            return LOST
        meaning = by_its_words(cell)
        return LOST if meaning == UNKNOWN and names_errors else meaning

    def _cells_that_are(self, meaning: int) -> list[str]:
        return list(itertools.compress(self._cells, self._is_used & (self._meanings == meaning)))

    @property
    def says_nothing(self) -> bool:
        """Whether it is empty, or holds readings alone."""
        if self._cells_that_are(LOST) or self._cells_that_are(UNKNOWN):
            return False
        return self.holds_readings or not self._cells_that_are(DELIVERED)

    def stands_for(self, other: "Outcomes") -> bool:
        """Whether all its words are known, and the other column says nothing against it."""
        own = self._meanings[self._codes]
        theirs = other._meanings[other._codes]
        is_contradicted = (theirs == LOST) & (own != LOST) | (theirs == DELIVERED) & (own == LOST)
        return not (self._cells_that_are(UNKNOWN) or is_contradicted.any())

    def verdicts(self, has_durations: bool, can_arrive: Flags) -> Verdicts:
        """Whether each row delivered. A blank is `UNSAID` where the duration can decide.

        A question offers only the answers that deliver one of the rows in `can_arrive`.
        """
        unknown = self._cells_that_are(UNKNOWN)
        blank_is_well = self._column.has_role("failure", "error")
        blank_is_open = self._column.has_role("success") or not (has_durations or blank_is_well)
        meanings = self._meanings
        if self._successes and blank_is_open:
            meanings = np.where(meanings == UNSAID, LOST, meanings).astype(np.int8)
        elif blank_is_open:
            unknown += self._cells_that_are(UNSAID)
        if unknown:
            raise self._question(unknown, has_durations, can_arrive)
        return np.asarray(meanings[self._codes])

    def _question(self, unknown: list[str], has_durations: bool, can_arrive: Flags) -> Question:
        known = [] if self.holds_readings else self._cells_that_are(DELIVERED)
        if len(unknown) <= 3:
            sizes = range(len(unknown) + 1)
            subsets = [list(each) for n in sizes for each in itertools.combinations(unknown, n)]
        else:
            subsets = [[], *([word] for word in unknown[:_MOST_OFFERED])]
            subsets += [unknown] if len(unknown) <= 3 * _MOST_OFFERED else []
        choices = []
        for words in subsets:
            successes = known + words or ["ok"]
            verdicts = Outcomes(self._column, successes).verdicts(has_durations, can_arrive)
            if (verdicts[can_arrive] == LOST).all():
                continue
            meaning = f"arrivals among these: {some([*map(brief, words)]) or 'none'}"
            keywords = {"outcome_column": self._column.name, "success": successes}
            choices.append(Choice(meaning, keywords))
        choices.append(Choice("it does not tell of losses", {"outcome_column": "none"}))
        return Question(
            f"{self._column.label} holds {some([*map(brief, unknown)])}, which may "
            "mean an arrival or a loss; give --success once for each word that means an arrival",
            choices,
        )


def plain(word: str) -> str:
    """A word in the form in which it is compared. As numbers, 7 and 7.0 are one."""
    return re.sub(r"(?<=\d)\.0*$", "", word.translate(FULL_WIDTH).strip())
