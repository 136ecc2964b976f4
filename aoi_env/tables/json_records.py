"""JSON and JSON lines as a table. A nested field is a column with a dotted name."""

import functools
import itertools
import json
import logging
import re
from collections.abc import Callable, Iterator
from typing import Any

from aoi_env._util.errors import InputError, brief
from aoi_env.tables.cells import Heading
from aoi_env.tables.content import Text
from aoi_env.tables.layout import Row
from aoi_env.tables.remarks import SKIPPED, Remarks

log = logging.getLogger(__name__)

Record = dict[str, Any]  # a text or a list under each dotted name
Records = Iterator[tuple[int, Record]]
IsMeasure = Callable[[str], bool]

# A bracket that closes before other text is a time stamp's, or a unit's.
_START = re.compile(r'\s*+(?:\{\s*+"|\[(?![^\[\]{"]*+\][ \t]*+\S)\s*+[\[{"\dnN-])')
_REMARK = r"(?:#|//|```).*"
_PREAMBLE = re.compile(rf"(?:\s*+{_REMARK})*+")
_SPACE = re.compile(rf"(?:[\s,]|{_REMARK})*+")
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)
_HEAD = 5000
_ITEMS_KEPT = 4
_DEEPEST = 50
_MOST_LATE_FIELDS = 100


def is_json(text: Text) -> bool:
    start = next(text.blocks(), "")
    return bool(_START.match(start, _PREAMBLE.match(start).end()))  # type: ignore[union-attr]


def table_of(
    text: Text, remarks: Remarks, is_measure: Callable[[Heading], bool]
) -> tuple[list[str] | None, Iterator[Row]]:
    """The columns' names, and the rows. A field that comes up late is added to the names.

    Plain lists have no names, as their first may be those.
    """
    measures = functools.cache(lambda name: is_measure(Heading.of(name)))
    values, is_whole = _values(text, remarks)
    first = list(itertools.islice(values, 1))
    values = itertools.chain(first, values)
    if not first or not isinstance(first[0][1], dict):
        listed = ((line, value if isinstance(value, list) else [value]) for line, value in values)
        return None, ((line, [_text(cell) for cell in value]) for line, value in listed)
    records = _unfolded(((line, _flat(value)) for line, value in values), measures, is_whole)
    if is_whole:
        records = enumerate((record for _, record in records), 1)
    head = [(line, _cells(record)) for line, record in itertools.islice(records, _HEAD)]
    names = list(dict.fromkeys(name for _, cells in head for name in cells))
    rest = ((line, _cells(record)) for line, record in records)
    return names, _rows(itertools.chain(head, rest), names)


def _values(text: Text, remarks: Remarks) -> tuple[Iterator[tuple[int, Any]], bool]:
    """Each record, and whether there is only one, which then holds the others."""
    numbered = enumerate(text.open(), 1)
    lines = ((n, line) for n, line in numbered if line[0] == "{" or not _SPACE.fullmatch(line))
    first = list(itertools.islice(lines, 2))
    if len(first) == 2 and next(_parsed(iter(first[:1]), Remarks("")), None):
        return _parsed(itertools.chain(first, lines), remarks), False
    whole = text.read()
    values = []
    at = 0
    while (at := _SPACE.match(whole, at).end()) < len(whole):  # type: ignore[union-attr]
        try:
            value, at = _DECODER.raw_decode(whole, at)
        except (ValueError, RecursionError) as error:
            raise InputError(f"it is not valid JSON: {error}") from None
        values.append(value)
    log.info(f"{remarks.file} is one JSON text, so a line's number here counts its records")
    only = values[0] if len(values) == 1 else values
    match only:
        case {"columns": list(names), "data": list(rows)}:  # as pandas splits a frame
            only = [names, *rows]
    return enumerate(only if isinstance(only, list) else [only], 1), isinstance(only, dict)


def _parsed(lines: Iterator[tuple[int, str]], remarks: Remarks) -> Iterator[tuple[int, Any]]:
    for number, line in lines:
        line = line.strip()
        try:
            value, end = _DECODER.raw_decode(line)
        except (ValueError, RecursionError):
            end = 0
        if end == len(line):
            yield number, value
        else:
            remarks.add(SKIPPED, "not JSON", number)


def _flat(value: Any, name: str = "", depth: int = 0) -> Record:
    if not isinstance(value, dict):
        return {name: value if isinstance(value, list) else _text(value)}
    if not name and set(map(type, value.values())) == {str}:
        return value
    if name and "0" in value and all(map(str.isdecimal, value)):  # a column, as pandas writes it
        return {name: list(value.values())}
    if depth > _DEEPEST:
        raise InputError(f"its fields are nested more than {_DEEPEST} deep")
    record: Record = {}
    for key, child in value.items():
        path = f"{name}.{key}" if name else key
        if isinstance(child, str):
            record[path] = child
        else:
            record |= _flat(child, path, depth + 1)
    return record


def _text(value: Any) -> str:
    return "" if value is None else "…" if isinstance(value, list | dict) else str(value)


def _unfolded(records: Records, is_measure: IsMeasure, is_whole: bool) -> Records:
    """The records, with one for each item where the measurements stand in lists."""
    head = list(itertools.islice(records, _HEAD))
    fields = [field for _, record in head for field in record.items()]
    lists = [(name, value) for name, value in fields if isinstance(value, list) and value]
    has_scalar = any(is_measure(name) for name, value in fields if not isinstance(value, list))
    chosen = {name for name, value in lists if _holds_measure({name: value}, is_measure, 0)}
    if is_whole and not (chosen or has_scalar):
        chosen = {name for name, _ in lists}
    records = itertools.chain(head, records)
    if not chosen or (has_scalar and not is_whole):
        return records
    items = ((line, item) for line, outer in records for item in _items(outer, chosen, is_measure))
    return _unfolded(items, is_measure, False)


def _holds_measure(record: Record, is_measure: IsMeasure, depth: int) -> bool:
    items = (item for value in record.values() if isinstance(value, list) for item in value[:100])
    nested = (_flat(item) for item in items if isinstance(item, dict))
    return any(map(is_measure, record)) or (
        depth < 3 and any(_holds_measure(inner, is_measure, depth + 1) for inner in nested)
    )


def _items(record: Record, chosen: set[str], is_measure: IsMeasure) -> Iterator[Record]:
    """Lists of values are columns, side by side. Lists of records follow each other."""
    lists = {name: value for name, value in record.items() if isinstance(value, list) and value}
    shared = {
        n: value for n, value in record.items() if isinstance(value, str) and not is_measure(n)
    }
    nested = [name for name in lists if name in chosen and isinstance(lists[name][0], dict)]
    for name in nested:
        named = {"source": name} if len(chosen) > 1 else {}
        yield from (shared | named | _flat(item) for item in lists[name])
    lengths = {len(value) for name, value in lists.items() if name in chosen and not nested}
    columns = {name: value for name, value in lists.items() if len(value) in lengths}
    for cells in itertools.zip_longest(*columns.values()):
        yield shared | dict(zip(columns, map(_text, cells), strict=True))
    if not nested and not columns:
        yield shared


def _cells(record: Record) -> dict[str, str]:
    """A list that was not unfolded gives a numbered column for each of its first items."""
    if list not in map(type, record.values()):
        return record
    cells: dict[str, str] = {}
    for name, value in record.items():
        if isinstance(value, list):
            for number, item in enumerate(value[:_ITEMS_KEPT]):
                cells |= {key: _text(cell) for key, cell in _flat(item, f"{name}.{number}").items()}
        else:
            cells[name] = value
    return cells


def _rows(records: Records, names: list[str]) -> Iterator[Row]:
    known = set(names)
    most = len(names) + _MOST_LATE_FIELDS
    blanks = itertools.repeat("")
    for line, cells in records:
        if not known.issuperset(cells):
            names += [name for name in cells if name not in known]
            known.update(cells)
            if len(names) > most:
                raise InputError(
                    f"line {line}: its records keep bringing new fields, such as "
                    f"{brief(names[-1])}; give them all the same fields"
                )
        yield line, list(map(cells.get, names, blanks))
