"""What a `Scheduler`'s log holds besides its polls."""

from collections.abc import Iterable

from aoi_env._support import checks
from aoi_env._support.text import from_spreadsheet_cell
from aoi_env.files.poll_logs import COLUMNS, FORMAT
from aoi_env.tables.cells import Heading
from aoi_env.tables.table import Table
from aoi_env.tables.units import Units


def columns_in(table: Table) -> dict[str, int]:
    """By key, if it is such a log, however it was saved since; and otherwise none."""
    found = {heading.key: column for column, heading in enumerate(table.headings)}
    return found if all(Heading.of(name).key in found for name in COLUMNS) else {}


def keys_in(table: Table, rows: Iterable[list[str]], units: Units) -> dict[str, dict[str, float]]:
    """The weight and any deadline of each row's source."""
    found, at = {}, columns_in(table)
    numbers = table.number_reader(at[key] for key in ("weight", "deadline", "duration") if at)
    for row in rows:
        weight, deadline, number = (
            numbers.read(row[at[key]].strip()) for key in ("weight", "deadline", "format")
        )
        checks.file_format({"format": number.value if number else 1}, FORMAT)
        keys = {"deadline": deadline.value * units.factor("s")} if deadline else {}
        if weight:  # or the row was cut short
            found[from_spreadsheet_cell(row[at["source"]].strip())] = keys | {
                "weight": weight.value
            }
    return found
