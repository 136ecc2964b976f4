"""Which columns of a trace hold the sources and the times. Where that is not plain, it asks."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aoi_env._support.errors import InputError, brief
from aoi_env.files.tables import cell_values
from aoi_env.files.tables.cell_values import Heading
from aoi_env.files.tables.table import Table
from aoi_env.fitting import clocks, outcomes

_TIME = re.compile(
    r"\b(rtts?|latenc(y|ies)|delay|air ?time|toa|time ?on ?air|duration|elapsed|round ?trip|ping"
    r"|(service|response|tx|transmission|transfer) ?time|service)\b"
)
_SOURCE = re.compile(
    r"(end)?(source|src|device|dev|node|sensor|host|station|client|mote|target|sender|ue)"
    r"(id|name|eui|addr|address|ip|mac)?|name|ip|ipaddress|address|mac|eui"
)
_COUNTER = re.compile(
    r"|unnamed\d*|index|idx|n|no|nr|row|sample|(icmp)?seq(uence)?(no|num|number)?|fcnt|counter"
    r"|(trial|run|iteration|attempt|measurement)(no|nr|number)?"
    r"|(packet|pkt|frame|msg|message)(id|no|number)?|ts|epoch|.*timestamp.*|.*date.*|unix.*"
)
_OTHER = re.compile(
    r"\b(rssi|snr|sinr|sf|spreading|bw|bandwidth|freq|frequency|channel|size|bytes|length|payload"
    r"|ttl|power|battery|temp|temperature|humidity|lat|lon|latitude|longitude|distance|jitter"
    r"|throughput|port|status|result|success|lost|loss|error|comments?|notes?|remarks?"
    r"|description|units?|gateway)\b"
)


class Choice(NamedTuple):
    times: list[int]  # with several, each is a source
    source: int | None
    outcome: int | None
    clock: int | None = None


def is_known(heading: Heading) -> bool:
    key, is_short = heading.key, 0 < len(heading.words) <= 3
    return is_short and bool(_names_a_time(heading) or _SOURCE.fullmatch(key) or key == "timestamp")


def _names_a_time(heading: Heading) -> bool:
    return bool(_TIME.search(" ".join(heading.words)))


def choose(
    table: Table, source: str | None, times: Sequence[str], outcome: str | None, clock: str | None
) -> Choice:
    """The columns are the user's, by name or by number. All but the times may be `none`."""
    is_named = clock is not None and clock.lower() != "none"
    named = _find(table, clock or "", "--clock-column") if is_named else None
    choice = _choose_but_clock(table, source, times, outcome, named)
    taken = [*choice.times, choice.source, choice.outcome]
    if named is not None and named in taken:
        raise InputError(
            "--clock-column must be another column than the times, sources and outcomes"
        )
    if named is not None and np.isnan(clocks.Clock(table, named).read(table.sample(named))).all():
        raise InputError(f"{label(table, named)} is no clock; give numbers, or dates with times")
    return choice._replace(clock=clocks.plain_column(table, taken) if clock is None else named)


def _choose_but_clock(
    table: Table, source: str | None, times: Sequence[str], outcome: str | None, clock: int | None
) -> Choice:
    if not table.head:
        raise InputError("it has a header but no rows of times")
    chosen = list(dict.fromkeys(_find(table, name, "--time-column") for name in times))
    is_unset = source is None or source.lower() == "none"
    named = None if is_unset else _find(table, source or "", "--source-column")
    if named in chosen or (len(chosen) > 1 and named is not None):
        raise InputError("--source-column goes with one --time-column, and not the same column")
    if source is None and len(chosen) < 2:
        named = _source_column(table, chosen, clock)
    chosen = chosen or _time_columns(table, named, clock)
    if outcome is None:
        plain = outcomes.plain_column(table, [named, *chosen]) if len(chosen) == 1 else None
        return Choice(chosen, named, plain)
    told = None if outcome.lower() == "none" else _find(table, outcome, "--outcome-column")
    if told is not None and (len(chosen) > 1 or told in (named, *chosen)):
        raise InputError("--outcome-column goes with one --time-column, and is another column")
    return Choice(chosen, named, told)


def label(table: Table, column: int) -> str:
    text = table.headings[column].text
    return brief(text) if text else f"column {column + 1}"


def _find(table: Table, name: str, option: str) -> int:
    wanted = Heading.of(name)
    for part in ("text", "key"):
        value = getattr(wanted, part)
        found = [c for c, h in enumerate(table.headings) if value and getattr(h, part) == value]
        if len(found) == 1:
            return found[0]
        if found:
            raise _question(table, f"{len(found)} columns are called {brief(name)}", option)
    if name.isdecimal() and 1 <= float(name) <= len(table.headings):
        return int(name) - 1
    raise _question(table, f"there is no column {brief(name)}", option)


def _source_column(table: Table, times: list[int], clock: int | None) -> int | None:
    free = [c for c in range(len(table.headings)) if c not in (*times, clock)]
    others = [c for c in free if any(table.sample(c))]
    named = [c for c in others if _SOURCE.fullmatch(table.headings[c].key)]
    has_times = times or any(map(_names_a_time, table.headings))
    if len(table.headings) == 1 or (
        named and not has_times and all(_has_decimals(table, c) for c in named)
    ):
        return None  # columns of times that happen to be called "sensor" or "host"
    if len(named) == 1:
        return named[0]
    doubtful = named or [c for c in others if _could_name_sources(table, c)]
    if doubtful:
        listed = " or ".join(label(table, column) for column in doubtful[:5])
        raise _question(table, f"{listed} may name the sources", "--source-column (or 'none')")
    return None


def _has_decimals(table: Table, column: int) -> bool:
    return any(cell_values.is_number(c) and re.search("[.,]", c) for c in table.sample(column))


def _could_name_sources(table: Table, column: int) -> bool:
    heading, sample = table.headings[column], table.sample(column)
    if _OTHER.search(" ".join(heading.words)) or not all(sample) or cell_values.is_date(sample[0]):
        return False
    is_label = not _is_numeric(table, column) or "id" in heading.words
    return is_label and 1 < len(set(sample)) < len(sample)


def _time_columns(table: Table, source: int | None, clock: int | None) -> list[int]:
    headings = table.headings
    numeric = [
        c for c in range(len(headings)) if c not in (source, clock) and _is_numeric(table, c)
    ]
    is_lone = len(headings) == 1 and not (numeric and "timestamp" in headings[0].key)
    if is_lone or (not table.has_header and len(numeric) == 1):
        return numeric or [0]
    measures = [c for c in numeric if not _is_counter(table, c)]
    named = [c for c in measures if _names_a_time(headings[c])]
    timed = [
        c for c in measures if headings[c].key == "time" or headings[c].unit not in (None, "%")
    ]
    unknown = [c for c in measures if not _OTHER.search(" ".join(headings[c].words))]
    is_wide = source is None and table.has_header and 1 < len(unknown) == len(measures)
    if len(named) == 1 or (not named and len(timed) == 1):
        return named or timed
    if not named and (is_wide or 1 == len(unknown) == len(measures)):
        return unknown
    raise _question(
        table,
        "it is not plain which column holds the service times",
        "--time-column (once for each, if every column is a source) and --source-column",
    )


def _is_numeric(table: Table, column: int) -> bool:
    silent = cell_values.NO_VALUE | cell_values.FAILURES
    told = [cell for cell in filter(None, table.sample(column)[:200]) if cell.lower() not in silent]
    return 2 * sum(map(cell_values.is_number, told)) > len(told)


def _is_counter(table: Table, column: int) -> bool:
    """An index or a clock: by its name or, if that leaves it open, because of how it rises."""
    key = table.headings[column].key
    if table.has_header and _COUNTER.fullmatch(key):
        return True
    numbers = table.number_reader([column])
    values = [q.value for cell in table.sample(column)[:200] if (q := _read(numbers, cell))]
    rises = len(set(values)) > 1 and all(a <= b for a, b in itertools.pairwise(values))
    is_clock = key in ("time", "t", "id", "step", "second", "seconds") or not key
    is_time = table.headings[column].unit or _names_a_time(table.headings[column])
    counts = len(values) > 2 and values in ([*range(k, k + len(values))] for k in (0, 1))
    return rises and (is_clock or values[0] > 1e9 or (counts and not is_time))


def _read(numbers: cell_values.NumberReader, cell: str) -> cell_values.Quantity | None:
    try:
        return numbers.read(cell)
    except InputError:  # it comes up again, with its place, if the column is chosen
        return None


def _question(table: Table, doubt: str, option: str) -> InputError:
    listed = [
        f"{column + 1} {brief(heading.text)}" if heading.text else f"{column + 1} (no name)"
        for column, heading in enumerate(table.headings[:40])
    ]
    return InputError(f"{doubt}; give {option}, by name or number. Columns: {', '.join(listed)}")
