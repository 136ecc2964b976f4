"""`aoi fit` and `aoi audit`, and the options with which they read a log."""

import json
from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any

from aoi_env._util import specs
from aoi_env._util.errors import InputError, brief
from aoi_env.files import disk
from evaluation.cli import console
from evaluation.cli.console import argument, flag, option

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


FIT_EXAMPLES = console.examples(
    "aoi fit uplinks.csv --out system.toml",
    "aoi fit log.xlsx --source-column node --time-column 4 --weights boiler=4 --out system.toml",
    "aoi fit ping-*.txt --unit s --poll-time 0.002 --out system.toml",
)


def fit(
    files: Annotated[list[Path], argument("FILE...", "Tables or JSON of times, or ping's output.")],
    out: Annotated[Path | None, option("FILE", "The system file to write: .toml or .json.")] = None,
    source_column: SourceColumn = None,
    time_column: TimeColumn = None,
    start_column: StartColumn = None,
    end_column: EndColumn = None,
    is_sorted: IsSorted = False,
    sequence_column: SequenceColumn = None,
    where: Where = None,
    outcome_column: OutcomeColumn = None,
    success: Success = None,
    clock_column: ClockColumn = None,
    clock_unit: ClockUnit = None,
    date_column: DateColumn = None,
    time_format: TimeFormat = None,
    timezone: Timezone = None,
    repeated_hour: RepeatedHour = None,
    clock_steps: ClockSteps = None,
    overlap: Overlap = None,
    same_stamp: SameStamp = None,
    independent: Annotated[
        bool, flag("--independent", "Fit no timeouts or outages, and keep no clock.")
    ] = False,
    weights: Weights = None,
    poll_time: Annotated[
        str | None, option("T", "The polling time: a number, in the system's unit.")
    ] = None,
    timeout: Annotated[
        str | None, option("T", "How long a failed poll lasts: a number, in the system's unit.")
    ] = None,
    unit: Unit = None,
    input_unit: InputUnit = None,
    missing: Missing = "loss",
    zero: Zero = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    header: Header = None,
    list_rows: ListRows = False,
    force: Annotated[bool, flag("--force", "Replace the --out file.")] = False,
    as_json: console.JsonFlag = False,
) -> None:
    """Make a system file from measured service times."""
    given = dict(locals())
    from aoi_env.files import save
    from aoi_env.logs.fit import fit_system
    from aoi_env.tables.content import plain_name
    from evaluation.field import fit_text
    from evaluation.output import data

    if out:
        if out.exists() and any(file.exists() and out.samefile(file) for file in files):
            raise InputError(f"--out would overwrite the measurements in {out}; choose another")
        save.check_target(out, force)
    found = fit_system(
        files,
        **for_reading(given),
        weights=numbers_by_name("--weights", weights),
        poll_time=None if poll_time is None else specs.parse_value(poll_time),
        timeout=None if timeout is None else specs.parse_value(timeout),
        independent=independent,
        name=plain_name(out or files[0]).stem,
    )
    for remark in found.remarks:
        console.say("note", remark.describe(list_rows))
    if out:
        comment = fit_text.file_comment(found, files)
        written = save.save_system(found.system, out, overwrite=force, comment=comment)
        console.say("note", f"wrote {' and '.join(map(str, written))}")
    else:
        console.say("note", "nothing is saved without --out")
    print(data.json_text(fit_text.fit_dict(found)) if as_json else fit_text.fit_text(found), end="")


AUDIT_EXAMPLES = console.examples(
    "aoi audit polls.csv",
    "aoi audit polls.csv --weights boiler=4 --deadline 2s --since 5min --html audit.html",
    "aoi audit after.csv --against before.csv --plot ages.png",
)
_INSTANT = "a time from the log's start, such as 90s; a date and time; or a reading of its clock."


def audit(
    files: Annotated[list[Path], argument("LOG...", "What aoi fit reads, or stamps of arrivals.")],
    weights: Weights = None,
    deadline: Annotated[
        str | None, option("T", "The age that is late: 2s, or boiler=500ms,valve=2s.")
    ] = None,
    since: Annotated[str | None, option("T", f"Begin at {_INSTANT}")] = None,
    until: Annotated[str | None, option("T", "End at such a time.")] = None,
    against: Annotated[
        list[Path] | None, option("OTHER", "A log to compare with. Repeat for its further files.")
    ] = None,
    plot: Annotated[Path | None, option("FILE", "Save the timeline: .png, .pdf or .svg.")] = None,
    html: Annotated[Path | None, option("FILE", "Save one page to hand on: .html.")] = None,
    as_json: console.JsonFlag = False,
    source_column: SourceColumn = None,
    time_column: TimeColumn = None,
    start_column: StartColumn = None,
    end_column: EndColumn = None,
    is_sorted: IsSorted = False,
    sequence_column: SequenceColumn = None,
    where: Where = None,
    outcome_column: OutcomeColumn = None,
    success: Success = None,
    clock_column: ClockColumn = None,
    clock_unit: ClockUnit = None,
    date_column: DateColumn = None,
    time_format: TimeFormat = None,
    timezone: Timezone = None,
    repeated_hour: RepeatedHour = None,
    clock_steps: ClockSteps = None,
    overlap: Overlap = None,
    same_stamp: SameStamp = None,
    unit: Unit = None,
    input_unit: InputUnit = None,
    missing: Missing = "loss",
    zero: Zero = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    header: Header = None,
    list_rows: ListRows = False,
) -> None:
    """Measure the age that a log really had."""
    reading = for_reading(locals())
    from evaluation.field import audit as auditing
    from evaluation.field import audit_text

    if plot:
        from evaluation.field import audit_page as audit_plot
        from evaluation.output import figures

        figures.check_path(plot)
    if html:
        if html.suffix.lower() not in (".html", ".htm"):  # so that it never replaces a log
            raise InputError(f"--html writes a web page, so end {html} in .html")
        disk.check_writable(html)
    with console.warnings_kept() as doubts:
        found = auditing.audit(
            files,
            weights=numbers_by_name("--weights", weights),
            deadline=specs.parse_options(deadline) if deadline and "=" in deadline else deadline,
            since=since,
            until=until,
            against=against or None,
            **reading,
        )
    for remark in found.remarks + (found.against.remarks if found.against else []):
        console.say("note", remark.describe(list_rows))
    if as_json:
        print(json.dumps(found.to_dict(), indent=2, allow_nan=False))
    else:
        print(audit_text.audit_text(found), end="")
    if plot:
        figures.save(audit_plot.audit_figure(found), plot)
    if html:
        from evaluation.field.audit_page import audit_page

        disk.write_text(html, audit_page(found, doubts))
        console.say("note", f"wrote {html}")


def for_reading(given: dict[str, Any]) -> dict[str, Any]:
    """Turn a command's arguments into the keywords of `fit_system` and `audit`."""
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
