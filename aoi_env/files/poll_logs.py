"""The log that `policies.Scheduler` writes."""

from collections.abc import Iterable
from contextlib import suppress

from aoi_env._support import checks
from aoi_env._support.text import from_spreadsheet_cell
from aoi_env.files.units import Units

FORMAT = 1
COLUMNS = (
    *("timestamp (s)", "source", "duration (s)", "status", "sampled_at (s)"),
    *("weight", "deadline (s)", "format"),
)


def keys_in(rows: Iterable[list[str]], units: Units) -> dict[str, dict[str, float]]:
    """The weight and any deadline of each row's source."""
    found = {}
    for _, name, _, _, _, weight, deadline, number, *_ in rows:
        checks.file_format({"format": int(number) if number.isdecimal() else 1}, FORMAT)
        with suppress(ValueError):  # a row that was cut short
            keys = (
                {"deadline": float(deadline.replace(",", ".")) * units.factor("s")}
                if deadline
                else {}
            )
            found[from_spreadsheet_cell(name.strip())] = keys | {
                "weight": float(weight.replace(",", "."))
            }
    return found
