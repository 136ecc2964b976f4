"""Whether a column is only the time between rows, and so adds up to the log's span.

So do the durations of a poller that runs back to back. A heading can tell the two apart, and so
can a first or last row, which has no gap.
"""

import itertools

import numpy as np

from aoi_env.fitting import clocks
from aoi_env.fitting.meanings import GAP, has_a_unit, names_a_time
from aoi_env.tables.table import Table
from aoi_env.tables.units import SECONDS

SURE, PERHAPS = "sure", "perhaps"
_EXACT, _NEAR = 5e-4, 0.02


def verdict(table: Table, column: int, stamps: list[int], source: int | None) -> str | None:
    """By each of the clocks in `stamps`, over all rows and over one source's."""
    heading, names = table.headings[column], [] if source is None else table.sample(source)
    is_named, is_called_a_gap = names_a_time(heading), heading.mentions(GAP)
    is_suspect = not is_named and (is_called_a_gap or not has_a_unit(table, column))
    views = [slice(None), *([np.array(names) == names[0]] if names else [])]
    found = None
    for other, rows in itertools.product({*stamps} - {column}, views):
        clock = clocks.Clock(table, other)
        values, readings = table.values(column)[rows], clock.sample[rows]
        if readings[0] > readings[-1]:
            values, readings = values[::-1], readings[::-1]
        span, total = readings[-1] - readings[0], np.nansum(values)
        if len(values) < 4 or not (span > 0 and total > 0):
            continue
        ratio = clocks.nearest_ratio(total / span)
        if clock.unit and heading.unit in SECONDS:
            ratio = SECONDS[clock.unit] / SECONDS[heading.unit]
        ends = np.nan_to_num(values[[0, -1]])
        error = np.abs((total - ends) / (ratio * span) - 1).min()
        if error > _NEAR + clocks.are_whole(readings) / span:
            continue
        has_open_end = not ends.all() and np.mean(values > 0) >= 0.75
        is_exact = error < _EXACT and bool(clocks.ratio(values[1:], np.diff(readings)))
        begins_with_0 = is_exact and values[0] == 0
        if (is_suspect and (has_open_end or is_exact)) or (begins_with_0 and not is_named):
            return SURE
        found = PERHAPS if is_called_a_gap or (is_exact and has_open_end) else found
    return found
