"""Which columns of a trace hold the sources and the times. Where that is not plain, it asks."""

import itertools
import re
from collections.abc import Sequence
from contextlib import suppress
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from aoi_env._support.errors import InputError, brief
from aoi_env.files.tables import cell_values
from aoi_env.files.tables.cell_values import NO_TIME
from aoi_env.files.tables.headings import Heading
from aoi_env.files.tables.table import Expected, Table
from aoi_env.fitting import clocks, counters, durations, outcomes

_TIME = re.compile(
    r"\b(rtts?|latenc(y|ies)|delay|air ?time|toa|time ?on ?air|duration|elapsed|round ?trip|ping"
    r"|(service|response|tx|transmission|transfer) ?time|service)\b"
)
_SOURCE = re.compile(
    r"(end)?(source|src|device|dev|node|sensor|host|station|client|mote|target|sender|ue)"
    r"(id|name|eui|addr|address|ip|mac)?|name|ip|ipaddress|address|mac|eui"
)
_COUNTERS = (
    *counters.NAMES,
    re.compile(
        r"|unnamed\d*|index|idx|n|no|nr|row|sample|ts|epoch|.*timestamp.*|.*date.*|unix.*"
        r"|(trial|run|iteration|attempt|measurement)(no|nr|number)?"
    ),
)
_OTHER = re.compile(
    r"\b(rssi|snr|sinr|sf|spreading|bw|bandwidth|freq|frequency|channel|size|bytes|length|payload"
    r"|ttl|power|battery|temp|temperature|humidity|lat|lon|latitude|longitude|distance|jitter"
    r"|throughput|port|status|result|success|lost|loss|error|comments?|notes?|remarks?"
    r"|description|units?|gateway|dr|data ?rate|retries|retry|attempts|hops?|mcs|qos|code)\b"
)
_UNSET = "none"


class Named(NamedTuple):
    """The user's columns, by name or by number. All but the times may be `none`."""

    source: str | None
    times: Sequence[str]
    outcome: str | None
    clock: str | None
    sequence: str | None
    start: str | None
    end: str | None


class Choice(NamedTuple):
    times: list[int]  # with several, each is a source; with `start`, the clock at the end
    source: int | None
    outcome: int | None
    clock: int | None
    sequence: int | None
    start: int | None
    may_lack_sources: bool  # there is no column of them, and the user has not said so

    def unused(self, table: Table) -> list[int]:
        return sorted(set(range(len(table.headings))) - {*self.times, *self[1:-1]})


def names_a_time(heading: Heading) -> bool:
    return heading.mentions(_TIME)


def _is_known(heading: Heading) -> bool:
    is_usual = heading.is_called(_SOURCE) or heading.key in ("timestamp", "mean")
    return 0 < len(heading.words) <= 3 and (is_usual or names_a_time(heading))


EXPECTED = Expected(_is_known, names_a_time)


def choose(table: Table, named: Named) -> Choice:
    if not table.head:
        raise InputError("it has a header but no rows of times")
    times = list(dict.fromkeys(_find(table, name, "--time-column") for name in named.times))
    given = {
        key: _find(table, name, f"--{key}-column")
        for key, name in named._asdict().items()
        if isinstance(name, str) and name.lower() != _UNSET
    }
    _check_given(table, times, given)
    times = [given["end"]] if "end" in given else times
    source, outcome, clock, sequence, start = map(given.get, Choice._fields[1:-1])
    if named.outcome is None and len(times) < 2:
        outcome = outcomes.plain_column(table, [*times, *given.values()])
    if named.source is None and len(times) < 2:
        source = _source_column(table, times, [outcome, *given.values()])
    times = times or _time_columns(table, source, [outcome, *given.values()])
    if len(times) > 1 and "outcome" in given:
        raise InputError("--outcome-column goes with one --time-column")
    outcome = outcome if len(times) == 1 else None
    taken = [*times, source, outcome, sequence]
    if named.clock is None:
        clock = clocks.plain_column(table, taken) if start is None else start
    if named.sequence is None:
        free = [c for c in _numeric(table, [*taken, clock, start]) if not _is_other(table, c)]
        sequence = counters.plain_column(table, free, source)
    is_open = source is None and named.source is None
    return Choice(times, source, outcome, clock, sequence, start, is_open)


def _check_given(table: Table, times: list[int], given: dict[str, int]) -> None:
    if ("start" in given) != ("end" in given) or ("start" in given and times):
        raise InputError("--start-column and --end-column go together, in place of --time-column")
    if len(times) > 1 and "source" in given:
        raise InputError("--source-column goes with one --time-column")
    for key, column in given.items():
        roles = {role for role, other in given.items() if other == column}
        may_share = "clock" in roles and roles <= {"clock", "start", "end"}
        if column in times or (len(roles) > 1 and not may_share):
            raise InputError(
                f"--{key}-column must be another column than the others that are named"
            )
    for key, column in given.items():
        sample, label = table.sample(column), table.label(column)
        if key in ("clock", "start") and np.isnan(clocks.Clock(table, column).read(sample)).all():
            raise InputError(f"{label} is no clock; give numbers, or dates with times")
        if key == "sequence" and 2 * np.isnan(counters.numbers_in(sample)).sum() > len(sample):
            raise InputError(f"{label} is no counter; give whole numbers of 0 or more")


def source_labels(table: Table, columns: list[int]) -> list[str]:
    """The names of sources that have a column each: the part of the headings that differs."""
    headings = [table.headings[column] for column in columns]
    lower, upper = [h.bare_text for h in headings], [h.upper.bare_text for h in headings]
    for names in (lower, upper, [f"{a} {b}".strip() for a, b in zip(upper, lower, strict=True)]):
        names = [name or f"column-{c + 1}" for name, c in zip(names, columns, strict=True)]
        if len(set(names)) == len(names) and (names == lower or all(upper) or not all(lower)):
            return names
    raise InputError(f"line {table.header_line}: two columns have one name; rename one")


def _find(table: Table, name: str, option: str) -> int:
    for part in ("full_text", "text", "key", "leaf.key"):
        value, texts = attrgetter(part)(Heading.of(name)), map(attrgetter(part), table.headings)
        found = [column for column, text in enumerate(texts) if value and text == value]
        if part == "leaf.key" and "." in name:  # a list's name is left out of its items' fields
            found = [column for column in found if name.endswith(table.headings[column].text)]
        if len(found) == 1:
            return found[0]
        if found:
            raise question(table, f"{len(found)} columns are called {brief(name)}", option)
    if name.isdecimal() and 1 <= float(name) <= len(table.headings):
        return int(name) - 1
    raise question(table, f"there is no column {brief(name)}", option)


def _source_column(table: Table, times: list[int], taken: list[int | None]) -> int | None:
    headings = table.headings
    others = [c for c in range(len(headings)) if c not in (*times, *taken) and any(table.sample(c))]
    named = [c for c in others if headings[c].is_called(_SOURCE)]
    named = [c for c in named if _SOURCE.fullmatch(headings[c].key) or not _is_other(table, c)]
    has_times = times or any(names_a_time(h) or names_a_time(h.upper) for h in headings)
    with_decimals = [c for c in named if _has_decimals(table, c)]
    if len(headings) == 1 or (named and not has_times and with_decimals == named):
        return None  # columns of times that happen to be called "sensor" or "host"
    named = [c for c in named if not (c in with_decimals and names_a_time(headings[c].upper))]
    if len(named) == 1 or (named and _name_the_same(table, named)):
        return min(named, key=lambda column: "name" not in table.headings[column].key)
    doubtful = named or [c for c in others if _could_name_sources(table, c)]
    if doubtful:
        listed = " or ".join(map(table.label, doubtful[:5]))
        raise question(table, f"{listed} may name the sources", "--source-column (or 'none')")
    return None


def _name_the_same(table: Table, columns: list[int]) -> bool:
    """Whether the columns match one to one, as a device's name and its address do."""
    samples = [table.sample(column) for column in columns]
    together = len(set(zip(*samples, strict=True)))
    return 1 < together < len(table.head) and all(len(set(cells)) == together for cells in samples)


def _has_decimals(table: Table, column: int) -> bool:
    return any(cell_values.is_number(c) and re.search("[.,]", c) for c in table.sample(column))


def _is_other(table: Table, column: int) -> bool:
    """Whether its heading names something that is neither a time nor a source."""
    return table.headings[column].mentions(_OTHER)


def may_be_a_label(table: Table, column: int) -> bool:
    return not (_is_other(table, column) or _has_decimals(table, column))


def _could_name_sources(table: Table, column: int) -> bool:
    heading, sample = table.headings[column], table.sample(column)
    if _is_other(table, column) or not all(sample) or cell_values.is_date(sample[0]):
        return False
    is_label = not _is_numeric(table, column) or "id" in heading.words
    is_counter = any(map(heading.is_called, counters.NAMES))
    return is_label and not is_counter and 1 < len(set(sample)) < len(sample)


def _time_columns(table: Table, source: int | None, taken: list[int | None]) -> list[int]:
    headings, numeric = table.headings, _numeric(table, [source, *taken])
    if len(headings) == 1 or (not table.has_header and len(numeric) == 1):
        return numeric or [0]
    readings = [c for c in numeric if _is_counter(table, c)]
    measures = [c for c in numeric if c not in readings]
    unknown = [c for c in measures if not _is_other(table, c)]
    named = [c for c in measures if names_a_time(headings[c])]
    named = [c for c in named if names_a_time(headings[c].leaf)] or named
    under = [c for c in unknown if names_a_time(headings[c].upper)]
    timed = [
        c for c in measures if headings[c].leaf.key == "time" or headings[c].unit not in (None, "%")
    ]
    is_wide = source is None and table.has_header and 1 < len(unknown) == len(measures)
    found = named or under or (timed if len(timed) == 1 else unknown)
    _refuse_summaries(table, found)
    groups = {headings[c].above for c in named} - {""}
    is_grouped = len(groups) == len(named) and len({headings[c].key for c in named}) == 1
    if len(found) == 1 and (named or under or timed or found == measures):
        return found
    if found and source is None and (is_grouped if named else under or is_wide):
        return found
    doubt = "it is not plain which column holds the service times"
    if readings and not named:
        doubt += f" (like a clock or a counter: {', '.join(map(table.label, readings[:5]))})"
    raise question(
        table,
        doubt,
        "--time-column (once for each, if every column is a source) and --source-column, or two "
        "clocks as --start-column and --end-column",
    )


def _refuse_summaries(table: Table, columns: list[int]) -> None:
    """Statistics may head the columns, or name the rows."""
    rows = [Heading.of(cell) for cell in table.sample(0)[:50]]
    by_rows = len({row.key for row in rows if row.is_statistic})
    if sum(table.headings[c].is_statistic for c in columns) > 1 or (
        2 * by_rows > len(rows) > 2 and rows[0].is_statistic
    ):
        raise InputError(
            "it is a summary, with statistics in place of samples; give the log itself, or a "
            "table with a row per source and the columns name, mean and std"
        )


def refuse_means_over_time(table: Table) -> None:
    """A log may have a column of means too. Its rows follow a clock, and are no sources."""
    names = [table.sample(c) for c, h in enumerate(table.headings) if h.is_called(_SOURCE)]
    if len(table.head) > 3 and not any(len(set(cells)) == len(cells) for cells in names):
        numbered = [c for c, h in enumerate(table.headings) if h.is_called(counters.NAMES[0])]
        for column in (*numbered, clocks.plain_column(table, [])):
            if column is not None:
                doubt = f"it has a column of means, but by {table.label(column)} it is a log"
                raise question(table, doubt, "--time-column")


def _numeric(table: Table, taken: list[int | None]) -> list[int]:
    return [c for c in range(len(table.headings)) if c not in taken and _is_numeric(table, c)]


def _is_numeric(table: Table, column: int) -> bool:
    """A column of nothing but losses is one of times too."""
    sample = table.sample(column)
    values = [cell for cell in sample if cell.lower() not in NO_TIME][:200]
    if not values:
        is_lost = any(cell.lower() in cell_values.FAILURES for cell in sample)
        return is_lost or (names_a_time(table.headings[column]) and _are_all_blank(table))
    return 2 * sum(map(cell_values.is_number, values)) > len(values)


def _are_all_blank(table: Table) -> bool:
    """Whether no column that names a time has one in the first rows."""
    named = [c for c, heading in enumerate(table.headings) if names_a_time(heading)]
    return all(cell.lower() in NO_TIME for column in named for cell in table.sample(column))


def _is_counter(table: Table, column: int) -> bool:
    """An index or a clock: by its name or, if that leaves it open, because of how it rises."""
    heading = table.headings[column]
    is_named = table.has_header and any(map(heading.is_called, _COUNTERS))
    if is_named and not names_a_time(heading.leaf):
        return True
    numbers = table.number_reader([column])
    values = []
    for cell in table.sample(column)[:200]:
        with suppress(InputError):  # it comes up again, with its place, if the column is chosen
            if quantity := numbers.read(cell):
                values.append(quantity.value)
    rises = len(set(values)) > 1 and all(a <= b for a, b in itertools.pairwise(values))
    is_clock = heading.key in ("time", "t", "id", "step", "second", "seconds", "")
    counts = len(values) > 2 and values in ([*range(len(values))], [*range(1, len(values) + 1)])
    if names_a_time(heading):
        return False  # it is checked in full once it is chosen
    is_short_run = rises and (is_clock or (counts and not heading.unit))
    return is_short_run or durations.is_reading(np.array(values), False)


def question(table: Table, doubt: str, option: str) -> InputError:
    listed = [
        f"{column + 1} {brief(h.full_text)}" if h.text else f"{column + 1} (no name)"
        for column, h in enumerate(table.headings[:40])
    ]
    return InputError(f"{doubt}; give {option}, by name or number. Columns: {', '.join(listed)}")
