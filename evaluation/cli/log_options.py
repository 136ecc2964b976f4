"""The options with which `aoi fit` and `aoi audit` read a log."""

from dataclasses import fields
from typing import Annotated, Any

from aoi_env._support import specs
from aoi_env._support.errors import InputError, brief
from evaluation.cli.console import flag, option

SourceColumn = Annotated[
    str | None, option("C", "Names each row's source: a heading, a number from 1, or none.")
]
TimeColumn = Annotated[
    list[str] | None, option("C", "Holds the durations, or none. Repeat for a column per source.")
]
StartColumn = Annotated[
    str | None, option("C", "A clock at each start. With --end-column, it gives the times.")
]
EndColumn = Annotated[str | None, option("C", "The same clock at each end.")]
IsSorted = Annotated[bool, flag("--sorted", "The times are durations, although they only rise.")]
SequenceColumn = Annotated[
    str | None, option("C", "Numbers each source's packets, so that gaps are losses; or none.")
]
OutcomeColumn = Annotated[
    str | None, option("C", "Says whether each packet arrived: ok or lost, true or false; or none.")
]
Success = Annotated[
    list[str] | None, option("WORD", "An outcome that means arrival; any other is a loss.")
]
ClockColumn = Annotated[
    str | None, option("C", "Says when each attempt began: dates, numbers, or none.")
]
ClockUnit = Annotated[str | None, option("U", "The unit of a clock that states none.")]
DateColumn = Annotated[str | None, option("C", "Holds the dates, beside times of day; or none.")]
TimeFormat = Annotated[
    str | None, option("FORMAT", "Of the clock, as in '%d/%m/%Y %H:%M:%S'; or excel.")
]
Timezone = Annotated[
    str | None, option("ZONE", "Of dates that state none, such as Europe/Berlin or UTC.")
]
RepeatedHour = Annotated[
    str | None, option("first|second", "Which pass of the hour that comes twice, if that is open.")
]
ClockSteps = Annotated[
    str | None, option("keep|join", "Where the clock falls back: believe it, or join it up.")
]
Overlap = Annotated[
    str | None, option("merge|apart", "Whether several files tell of the same sources.")
]
SameStamp = Annotated[
    str | None, option("one|spread", "Whether arrivals in one tick are one sample, or several.")
]
Zero = Annotated[str | None, option("loss|time", "What a duration of 0 means.")]
Weights = Annotated[
    str | None, option("LIST", "boiler=4,valve=2 (the rest get 1), or 4,2,1 by sorted name.")
]
Unit = Annotated[str | None, option("U", "Convert times to ns, us, ms, s, min or h.")]
InputUnit = Annotated[str | None, option("U", "The unit of times that state none.")]
Missing = Annotated[str, option("loss|skip", "What an empty time means.")]
Delimiter = Annotated[str | None, option("NAME", "comma, semicolon, tab, pipe, space or none.")]
Decimal = Annotated[str | None, option("point|comma", "The decimal mark.")]
Encoding = Annotated[str | None, option("NAME", "Such as cp1250.")]
Sheet = Annotated[str | None, option("NAME", "The sheet of an xlsx file.")]
Header = Annotated[bool | None, flag("--header/--no-header", "Whether a row names the columns.")]
ListRows = Annotated[bool, flag("--list-rows", "List every lost or skipped row, however many.")]
Where = Annotated[list[str] | None, option("C=VALUE", "Keep only such rows. Repeat for more.")]


def for_reading(given: dict[str, Any]) -> dict[str, Any]:
    """From a command's arguments to the keywords of `fit_system` and `audit`."""
    from aoi_env.logs.options import LogOptions

    where: dict[str, list[str]] = {}
    for condition in given["where"] or ():
        column, sign, value = condition.partition("=")
        if not (column and sign):
            raise InputError(f"--where must be like status=ok, not {brief(condition)}")
        where.setdefault(column, []).append(value)
    given = given | {"sorted": given["is_sorted"], "where": where}
    return {key.name: given[key.name] for key in fields(LogOptions) if given[key.name] is not None}


def numbers_by_name(name: str, text: str | None) -> dict[str, float] | list[float] | None:
    if text is None:
        return None
    try:
        if "=" in text:
            return {key: float(value) for key, value in specs.parse_options(text).items()}
        return [float(value) for value in text.split(",")]
    except ValueError:
        raise InputError(
            f"{name} must be like boiler=4,valve=2 or 4,2,1, not {brief(text)}"
        ) from None
