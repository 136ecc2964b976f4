"""A system from a table with a row per source."""

import difflib
import logging
import re
from collections.abc import Callable
from typing import Any

from aoi_env._util.errors import MAX_SOURCES, InputError, brief, located, pointing_at
from aoi_env.features.feature import network_keys
from aoi_env.files import schema
from aoi_env.model.system import OBJECTIVE_WORDS, System
from aoi_env.tables.cells import NO_TIME, NO_VALUE, Heading, NumberReader, is_number
from aoi_env.tables.remarks import KEPT, SKIPPED
from aoi_env.tables.table import Expected, Table
from aoi_env.tables.units import Units, time_unit

log = logging.getLogger(__name__)

# Tables made for other ends have columns of these names too, so one counts only if its cells fit.
# These are common words, so each also needs one of some other columns beside it.
_BESIDE = {
    "cost": (),
    "queue": ("arrival_interval",),
    "position": ("speed",),
    "speed": ("position",),
    "tick": ("cost", "arrivals"),
    "observed": ("arrival_interval",),
}
_FURTHER = "tick", "speed", "observed"  # of the system
_OPTIONAL = (*network_keys(), *schema.SHARED, "assumed", *_BESIDE)
_OTHER_NAMES = {
    "name": "source sourcename device devicename sensor sensorname",
    "weight": "weights",
    "mean": "means meanservicetime meantime",
    "scov": "scv",
    "variance": "var",
    "std": "stdev stddev sd standarddeviation",
    "second_moment": "",
    "loss": "lossrate lossprobability packetloss",
    "distribution": "",
    "count": "",
    "poll_time": "pollingtime",
    **dict.fromkeys(_OPTIONAL, ""),
}
_KEYS = {
    name: key
    for key, others in _OTHER_NAMES.items()
    for name in (key.replace("_", ""), *others.split())
}
_WORDS = {"objective": set(OBJECTIVE_WORDS)}
_WORDS |= {name: set(key.words) for name, key in network_keys().items() if key.words}
_WORDS["arrivals"].add("bernoulli")
_WORDS["observed"] = {"samples"}
_TEXT_KEYS = ("name", "distribution", "assumed", "cost", "position", *_WORDS)
_SYSTEM_KEYS = ("poll_time", *schema.SHARED, "assumed", *_FURTHER)
_DURATIONS = (
    "idle_time",
    *(name for name, key in network_keys().items() if key.is_time and not key.may_be_zero),
)
_POWER_OF_TIME = dict.fromkeys(("mean", "std", "poll_time", "idle_time", "tick"), 1)
_POWER_OF_TIME |= {name: 1 for name, key in network_keys().items() if key.is_time}
_POWER_OF_TIME |= {"variance": 2, "second_moment": 2}
_NEVER_PERCENT = {*_POWER_OF_TIME, "count", "servers", "queue", "speed"}
_NEVER_PERCENT |= {name for name, key in network_keys().items() if not key.is_share}

# A summary of measurements has no other keys than these.
_SUMMARY_KEYS = {"name", "count", "mean", "std", "variance", "loss"}

EXPECTED = Expected(lambda h: h.key in _KEYS, lambda h: _KEYS.get(h.key) == "mean")


def describes_sources(table: Table) -> bool:
    return any(map(EXPECTED.is_measure, table.headings))


def read(
    table: Table, name: str, units: Units, find: Callable[[str], System], is_fitted: bool = False
) -> System:
    """The system that a table lists. Its unit is the target of `units`, or that of the means."""
    columns = _columns(table)
    if "count" in columns and _may_count_samples(table, columns):
        label = f"{table.remarks.file}: {brief(table.headings[columns['count']].text)}"
        if is_fitted:
            del columns["count"]
            log.warning(
                f"{label} is taken to count samples, so each row is one source. To repeat the "
                "rows instead, give the table to the other commands as it is"
            )
        else:
            log.warning(
                f"{label} repeats each row as that many sources; if it counts samples, remove "
                "the column, or use aoi fit"
            )
    if table.holds_more_than(MAX_SOURCES):
        raise InputError(
            f"the number of sources must be at most {MAX_SOURCES:,}, and it has more rows; "
            "if they are measurements, use aoi fit --time-column"
        )
    numbers = table.number_reader(c for key, c in columns.items() if key not in _TEXT_KEYS)
    entries = []
    shared: dict[str, Any] = {}
    for line, row in table.rows():
        filled = [key for key, column in columns.items() if row[column].strip()]
        if not filled or (len(columns) > 1 and _is_one_text(row)):
            table.remarks.add(SKIPPED, "only a remark", line)
            continue
        if is_fitted and row[columns["mean"]].strip().lower() in NO_TIME:
            log.warning(f"{table.remarks.file}: left out line {line}, which has no mean")
            continue
        entry: dict[str, Any] = {}
        for key in filled:
            cell = table.cell(line, row, columns[key])
            with located(table.place(line, columns[key])):
                heading = table.headings[columns[key]]
                if key in _WORDS:
                    if cell.lower() not in NO_VALUE:
                        entry[key] = cell.lower()
                elif key in ("cost", "position") and cell.lower() in NO_VALUE:
                    continue
                elif key == "position":
                    parts = cell.strip("()[]").replace(", ", " ").replace(";", " ").split()
                    _refuse_ambiguous(parts)
                    entry[key] = [_number(key, part, heading, numbers, units) for part in parts]
                elif key in _TEXT_KEYS:
                    entry[key] = cell
                elif cell.lower() not in NO_VALUE - {"nan", "-nan"}:
                    entry[key] = _number(key, cell, heading, numbers, units)
        for key in {"weight", "loss"} & columns.keys() - entry.keys():
            table.remarks.add(KEPT, f"no {key}, so the default", line)
        for key in _DURATIONS:
            if entry.get(key) == 0:
                table.remarks.add(KEPT, f"{key} is 0, so taken as not set", line)
                del entry[key]
        for key in entry.keys() & _SYSTEM_KEYS:
            if shared.setdefault(key, entry[key]) != entry.pop(key):
                place = table.place(line, columns[key])
                kind = {"poll_time": "polling time", "observed": "value of observed"}.get(key, key)
                raise InputError(f"{place}: a system has one {kind}; make the rows agree")
        try:
            entries.append(schema.read_source(entry))
        except InputError as error:
            column = columns.get(error.field or "", columns["mean"])
            raise InputError(f"{table.place(line, column)}: {error}", error.field) from None
        if len(entries) > MAX_SOURCES:
            break  # and `assemble` refuses it
    if not entries:
        raise InputError("it has a header but no sources; add a row for each")
    further = {key: shared.pop(key) for key in _FURTHER if key in shared}
    system = schema.assemble(entries, shared.get("poll_time", 0.0), name, **further)
    with pointing_at("assumed"):
        assumed = find(shared["assumed"]) if "assumed" in shared else None
    keys = schema.validate(schema.SystemKeys, shared | {"sources": []})
    settings = {key: getattr(keys, key) for key in schema.SHARED}
    return schema.with_keys(system, **settings, assumed=assumed, unit=units.target)


def _refuse_ambiguous(coordinates: list[str]) -> None:
    if len(coordinates) == 1 and "," in coordinates[0]:
        raise InputError(
            f"the position {brief(coordinates[0])} may be one number or two; part coordinates with "
            "a space, and write a decimal point"
        )


def _is_one_text(row: list[str]) -> bool:
    """A remark, which may be merged across the row."""
    return " " in row[0] and all(cell == row[0] or not cell.strip() for cell in row[1:])


def _may_count_samples(table: Table, columns: dict[str, int]) -> bool:
    has_statistics = any(h.is_statistic and h.key not in _KEYS for h in table.headings)
    is_repeated = any(cell not in ("", "1") for cell in table.sample(columns["count"]))
    return is_repeated and (has_statistics or columns.keys() <= _SUMMARY_KEYS)


def _columns(table: Table) -> dict[str, int]:
    """The column of each key, with the mean first, since its unit becomes the system's."""
    if not describes_sources(table):
        found = ", ".join(brief(h.text) for h in table.headings[:12]) if table.has_header else ""
        raise InputError(
            f"line {table.header_line or 1}: there is no column 'mean' "
            f"({f'the columns are {found}' if found else 'there is no header'}); add one with each "
            "source's mean service time, or if the rows are measurements, use aoi fit"
        )
    columns: dict[str, int] = {}
    named = ((_KEYS.get(heading.key), column) for column, heading in enumerate(table.headings))
    fitting = {key for key, column in named if key and _could_be(key, table.sample(column))}
    for column, heading in enumerate(table.headings):
        key = _KEYS.get(heading.key)
        if key in _OPTIONAL and (key in columns or not _could_be(key, table.sample(column))):
            key = None
        if key in _BESIDE and _BESIDE[key] and fitting.isdisjoint(_BESIDE[key]):
            key = None
        if key in columns and key == "name":
            key = None  # a second label, such as a device's type, is harmless
        if key in columns:
            raise InputError(
                f"{table.place(table.header_line or 1, column)}: column {columns[key] + 1} gives "
                f"{key} too; keep one"
            )
        if key:
            columns[key] = column
        elif heading.text or any(table.sample(column)):
            near = difflib.get_close_matches(heading.key, _OTHER_NAMES, n=1, cutoff=0.7)
            hint = f"; did you mean {near[0]!r}?" if near and heading.key not in _KEYS else ""
            log.warning(
                f"{table.remarks.file}: ignored column {column + 1}, {brief(heading.text)}{hint}"
            )
    if used := [brief(table.headings[columns[key]].text) for key in _OPTIONAL if key in columns]:
        log.info(f"{table.remarks.file}: the model uses the columns {', '.join(used)}")
    return {"mean": columns["mean"], **columns}


def _could_be(key: str, sample: list[str]) -> bool:
    filled = {cell.lower() for cell in sample} - NO_VALUE
    if key in _WORDS:
        return bool(filled & _WORDS[key])
    if key == "cost":
        return any(re.search(r"(?<![\w.])x(?!\w)", cell) for cell in filled)
    if key == "position":
        return any(re.fullmatch(r"[-+\d.,;e ()\[\]]+", cell) for cell in filled)
    if key == "assumed":
        return len(filled) == 1 and not filled & {"yes", "no", "true", "false", "0", "1"}
    return not filled or any(map(is_number, filled))


def _number(key: str, cell: str, heading: Heading, numbers: NumberReader, units: Units) -> Any:
    quantity = numbers.read(cell)
    if quantity is None:
        raise InputError(f"{key} must be a finite number, not {brief(cell)}")
    unit = quantity.unit or heading.unit
    if key in _POWER_OF_TIME and unit != "%":
        unit = unit or (time_unit(heading.upper.unit or "") if heading.above else None)
        return quantity.value * units.factor(unit) ** _POWER_OF_TIME[key]
    if unit is not None and (unit != "%" or key in _NEVER_PERCENT):
        raise InputError(f"{key} cannot be in {unit}; give a plain number")
    return quantity.value / 100 if unit else quantity.value
