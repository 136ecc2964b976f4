"""What each column of a log is for. Where that is not plain, it asks."""

import re
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from aoi_env._support.errors import InputError, NoDataError, brief
from aoi_env.fitting import clocks, counters, outcomes, scheduler_logs
from aoi_env.fitting.meanings import is_other, names_a_time
from aoi_env.fitting.options import LogOptions
from aoi_env.fitting.time_columns import TimeColumns, is_numeric, numeric
from aoi_env.tables import cells as cell_values
from aoi_env.tables.cells import Heading
from aoi_env.tables.table import Expected, Table

_SOURCE = re.compile(
    r"(end|source|src|sender|tx|remote)?(source|src|device|dev|node|sensor|host|station|client"
    r"|mote|target|sender|ue)(id|name|eui|addr|address|ip|mac)?|name|ip|ipaddress|address|mac|eui"
)
_OF_A_SCHEDULER = {
    "source": "source",
    "outcome": "status",
    "clock": "timestamp",
    "sequence": "none",
}


class Choice(NamedTuple):
    times: list[int]  # with several, each is a source; with `start`, the clock at the end
    source: int | None
    outcome: int | None
    clock: int | None
    sequence: int | None
    start: int | None
    sampled: int | None
    may_lack_sources: bool  # there is no column of them, and the user has not said so
    is_schedulers: bool = False  # `policies.Scheduler` wrote it

    def unused(self, table: Table) -> list[int]:
        unused = set(range(len(table.headings))) - {*self.times, *self[1:7]}
        return [] if self.is_schedulers else sorted(unused)


def _is_known(heading: Heading) -> bool:
    is_usual = heading.is_called(_SOURCE) or heading.key in ("timestamp", "mean")
    return 0 < len(heading.words) <= 3 and (is_usual or names_a_time(heading))


EXPECTED = Expected(_is_known, names_a_time)


def choose(table: Table, options: LogOptions, for_audit: bool) -> Choice:
    """For an audit `times` may be empty, and the clock then stamps arrivals."""
    if not table.head:
        raise NoDataError("it has a header but no rows of times")
    named, wanted, is_own = (
        options.columns,
        options.time_column,
        bool(scheduler_logs.columns_in(table)),
    )
    if is_own and "start" not in named:
        named, wanted = _OF_A_SCHEDULER | named, wanted or ["duration"]
    times = list(dict.fromkeys(find(table, name, "--time-column") for name in wanted))
    given = {k: find(table, n, f"--{k}-column") for k, n in named.items() if n.lower() != "none"}
    _check_given(table, times, given)
    times = [given["end"]] if "end" in given else times
    source, outcome, clock, sequence, start = map(given.get, Choice._fields[1:6])
    if "outcome" not in named and len(times) < 2:
        outcome = outcomes.plain_column(table, [*times, *given.values()])
    doubtful: list[int] = []
    if "source" not in named and len(times) < 2:
        source, doubtful = _source_column(table, times, [outcome, *given.values()])
    if not times:
        found = TimeColumns(table, source, [outcome, *given.values(), *doubtful], clock)
        times, start = found.for_audit() if for_audit else (found.for_fit(), None)
    if doubtful:
        listed = " or ".join(map(table.label, doubtful[:5]))
        raise table.question(f"{listed} may name the sources", "--source-column (or 'none')")
    if len(times) > 1 and "outcome" in given:
        raise InputError("--outcome-column goes with one --time-column")
    outcome = outcome if len(times) < 2 else None
    taken = [*times, source, outcome, sequence]
    if "clock" not in named:
        clock = clocks.plain_column(table, taken, times) if start is None else start
    if "sequence" not in named:
        free = [c for c in numeric(table, [*taken, clock, start]) if not is_other(table, c)]
        sequence = counters.plain_column(table, free, source)
    stamped = (c for c, h in enumerate(table.headings) if h.key == "sampledat" and c != clock)
    sampled = next(stamped, None) if clock is not None and start is None else None
    is_open = source is None and "source" not in named
    return Choice(times, source, outcome, clock, sequence, start, sampled, is_open, is_own)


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
        if key in ("clock", "start") and np.isnan(clocks.Clock(table, column).sample).all():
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


def find(table: Table, name: str, option: str) -> int:
    for part in ("full_text", "text", "key", "leaf.key"):
        value, texts = attrgetter(part)(Heading.of(name)), map(attrgetter(part), table.headings)
        found = [column for column, text in enumerate(texts) if value and text == value]
        if part == "leaf.key" and "." in name:  # a list's name is left out of its items' fields
            found = [column for column in found if name.endswith(table.headings[column].text)]
        if len(found) == 1:
            return found[0]
        if found:
            raise table.question(f"{len(found)} columns are called {brief(name)}", option)
    if name.isdecimal() and 1 <= float(name) <= len(table.headings):
        return int(name) - 1
    raise table.question(f"there is no column {brief(name)}", option)


def _source_column(
    table: Table, times: list[int], taken: list[int | None]
) -> tuple[int | None, list[int]]:
    """The one that is plain, or else those that may be."""
    headings = table.headings
    others = [c for c in range(len(headings)) if c not in (*times, *taken) and any(table.sample(c))]
    named = [c for c in others if headings[c].is_called(_SOURCE)]
    named = [c for c in named if _SOURCE.fullmatch(headings[c].key) or not is_other(table, c)]
    has_times = times or any(names_a_time(h) or names_a_time(h.upper) for h in headings)
    with_decimals = [c for c in named if _has_decimals(table, c)]
    if len(headings) == 1 or (named and not has_times and with_decimals == named):
        return None, []  # columns of times that happen to be called "sensor" or "host"
    named = [c for c in named if not (c in with_decimals and names_a_time(headings[c].upper))]
    named = [c for c in named if not _is_the_sender_throughout(table, c)] or named
    if len(named) == 1 or (named and _name_the_same(table, named)):
        return min(named, key=lambda column: "name" not in table.headings[column].key), []
    return None, named or [c for c in others if _could_name_sources(table, c)]


def _is_the_sender_throughout(table: Table, column: int) -> bool:
    """A `source_host` that never changes is the poller."""
    words = table.headings[column].words
    is_sender = words[:1] == ("source",) and bool(_SOURCE.fullmatch("".join(words[1:])))
    return is_sender and len(set(table.sample(column))) == 1


def _name_the_same(table: Table, columns: list[int]) -> bool:
    """Whether the columns match one to one, as a device's name and its address do."""
    samples = [table.sample(column) for column in columns]
    together = len(set(zip(*samples, strict=True)))
    return 1 < together < len(table.head) and all(len(set(cells)) == together for cells in samples)


def _has_decimals(table: Table, column: int) -> bool:
    return any(cell_values.is_number(c) and re.search("[.,]", c) for c in table.sample(column))


def may_be_a_label(table: Table, column: int) -> bool:
    return not (is_other(table, column) or _has_decimals(table, column))


def _could_name_sources(table: Table, column: int) -> bool:
    heading, sample = table.headings[column], table.sample(column)
    if is_other(table, column) or not all(sample) or cell_values.is_date(sample[0]):
        return False
    is_label = not is_numeric(table, column) or "id" in heading.words
    is_counter = any(map(heading.is_called, counters.NAMES))
    return is_label and not is_counter and 1 < len(set(sample)) < len(sample)


def refuse_means_over_time(table: Table) -> None:
    """A log may have a column of means too. Its rows follow a clock, and are no sources."""
    names = [table.sample(c) for c, h in enumerate(table.headings) if h.is_called(_SOURCE)]
    if len(table.head) > 3 and not any(len(set(cells)) == len(cells) for cells in names):
        numbered = [c for c, h in enumerate(table.headings) if h.is_called(counters.NAMES[0])]
        for column in (*numbered, clocks.plain_column(table, [], [])):
            if column is not None:
                doubt = f"it has a column of means, but by {table.label(column)} it is a log"
                raise table.question(doubt, "--time-column")
