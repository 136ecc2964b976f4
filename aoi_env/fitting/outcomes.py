"""A column that says whether each packet arrived. A failure's time is often just its timeout."""

import logging
import re

import numpy as np

from aoi_env._support.arrays import Flags
from aoi_env._support.errors import InputError, brief
from aoi_env.files.tables import cell_values
from aoi_env.files.tables.splitting import Row
from aoi_env.files.tables.table import Table

log = logging.getLogger(__name__)

_ASKS_ARRIVAL = re.compile(r"(is)?(success(ful)?|succeeded|ok|delivered|received|crcok)")
_ASKS_LOSS = re.compile(r"(is)?(packet)?(lost|loss|dropped|failed|failure|timedout)")
_ASKS_EITHER = ("status", "result", "outcome")
_YES, _NO = ("true", "yes", "y", "1", "1.0", "wahr"), ("false", "no", "n", "0", "0.0", "falsch")
_WORDS = dict.fromkeys(["ok", "success", "delivered", "received", "ack"], False)
_WORDS |= dict.fromkeys([*cell_values.FAILURES, "failure", "error", "nack"], True)


def plain_column(table: Table, taken: list[int | None]) -> int | None:
    """The first whose heading and first cells leave no doubt."""
    found = []
    for column, heading in enumerate(table.headings):
        asks = _ASKS_ARRIVAL.fullmatch(heading.key) or _ASKS_LOSS.fullmatch(heading.key)
        if column not in taken and not heading.unit and (asks or heading.key in _ASKS_EITHER):
            known = _meanings(table, column) if asks else _WORDS  # a status of 0 may mean either
            filled = {cell.lower() for cell in table.sample(column) if cell}
            if filled and filled <= known.keys():
                found.append(column)
            elif filled and (asks or any(map(_WORDS.get, filled))):
                log.warning(
                    f"{table.remarks.file}: {brief(heading.text)} may tell of losses, but is not "
                    "plain ok or lost, or true or false, and is not used"
                )
    return found[0] if found else None


def lost_rows(table: Table, column: int, chunk: list[Row]) -> Flags:
    meanings = _meanings(table, column)
    lost = [meanings.get(row[column].strip().lower()) for _, row in chunk]
    if None in lost:
        line, row = chunk[lost.index(None)]
        raise InputError(
            f"{table.place(line, column)}: {brief(row[column])} does not say whether the packet "
            "arrived; write ok or lost, or give --outcome-column none"
        )
    return np.array(lost, bool)


def _meanings(table: Table, column: int) -> dict[str, bool]:
    """Whether each spelling means a loss."""
    key = table.headings[column].key
    yes_is_lost = bool(_ASKS_LOSS.fullmatch(key))
    truths = dict.fromkeys(_YES, yes_is_lost) | dict.fromkeys(_NO, not yes_is_lost)
    blank = {"": False} if yes_is_lost or key in _ASKS_EITHER else {}  # only losses are marked
    return _WORDS | truths | blank
