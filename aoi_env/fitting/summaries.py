"""Tables whose rows sum up several packets, and so hold no samples."""

import itertools
import logging
import re

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env._support.errors import InputError
from aoi_env.fitting import durations
from aoi_env.tables.cells import Heading
from aoi_env.tables.table import Table

log = logging.getLogger(__name__)

_PACKETS = r"(n|num|total)?(pkts|packets)?({})(pkts|packets|count)?"
_SENT = re.compile(_PACKETS.format("tx|sent|transmitted|generated"))
_RECEIVED = re.compile(_PACKETS.format("rx|received|recv|rcvd|delivered"))
_SHARE = re.compile(r"pdr|prr|(packet)?(loss|delivery)(rate|ratio|pct|percent)")


def check(table: Table, times: list[int]) -> None:
    """Statistics may head the columns or name the rows, or counts may stand beside the times."""
    rows = [Heading.of(cell) for cell in table.sample(0)[:50]]
    by_rows = len({row.key for row in rows if row.is_statistic})
    statistics = sum(table.headings[c].is_statistic for c in times)
    if statistics > 1 or (2 * by_rows > len(rows) > 2 and rows[0].is_statistic):
        raise InputError(
            "it is a summary, with statistics in place of samples; give the log itself, or a "
            "table with a row per source and the columns name, mean and std"
        )
    if not times or (table.has_fields and not statistics):  # JSON may list each packet as well
        return
    sent, received, shares = (
        [c for c, h in enumerate(table.headings) if h.is_called(name)]
        for name in (_SENT, _RECEIVED, _SHARE)
    )
    for pair in itertools.product(sent, received):
        if _are_counts(*(np.nan_to_num(table.values(column)) for column in pair)):
            names = " and ".join(map(table.label, pair))
            if statistics or re.search("packets|pkts", names.lower()):  # or they may be bytes
                raise InputError(
                    f"by {names}, each row sums up several packets; give a log with a row for "
                    "each, or a table with a row per source and the columns name, mean, std and "
                    "loss"
                )
            shares.append(pair[1])
    if shares:
        log.warning(
            f"{table.remarks.file}: each row is taken for one packet; if {table.label(shares[0])} "
            "tells of several, their losses and their spread are left out"
        )


def _are_counts(sent: Floats, received: Floats) -> bool:
    is_running = np.mean(np.diff(sent, prepend=0) == 1) > 0.5 or durations.is_reading(sent, False)
    are_whole = (sent % 1 == 0).all() and np.median(sent) > 1
    return bool(are_whole and received.any() and (received <= sent).all() and not is_running)
