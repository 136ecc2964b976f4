"""`aoi audit`."""

import json
from pathlib import Path
from typing import Annotated

from aoi_env._support import specs
from aoi_env._support.errors import InputError
from aoi_env.files import disk
from evaluation.cli import console
from evaluation.cli import log_options as logs
from evaluation.cli.console import argument, option

EXAMPLES = console.examples(
    "aoi audit polls.csv",
    "aoi audit polls.csv --weights boiler=4 --deadline 2s --since 5min --html audit.html",
    "aoi audit after.csv --against before.csv --plot ages.png",
)
_INSTANT = "a time from the log's start, such as 90s; a date and time; or a reading of its clock."


def audit(
    files: Annotated[list[Path], argument("LOG...", "What aoi fit reads, or stamps of arrivals.")],
    weights: logs.Weights = None,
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
    source_column: logs.SourceColumn = None,
    time_column: logs.TimeColumn = None,
    start_column: logs.StartColumn = None,
    end_column: logs.EndColumn = None,
    is_sorted: logs.IsSorted = False,
    sequence_column: logs.SequenceColumn = None,
    where: logs.Where = None,
    outcome_column: logs.OutcomeColumn = None,
    success: logs.Success = None,
    clock_column: logs.ClockColumn = None,
    clock_unit: logs.ClockUnit = None,
    date_column: logs.DateColumn = None,
    time_format: logs.TimeFormat = None,
    timezone: logs.Timezone = None,
    repeated_hour: logs.RepeatedHour = None,
    clock_steps: logs.ClockSteps = None,
    overlap: logs.Overlap = None,
    same_stamp: logs.SameStamp = None,
    unit: logs.Unit = None,
    input_unit: logs.InputUnit = None,
    missing: logs.Missing = "loss",
    zero: logs.Zero = None,
    delimiter: logs.Delimiter = None,
    decimal: logs.Decimal = None,
    encoding: logs.Encoding = None,
    sheet: logs.Sheet = None,
    header: logs.Header = None,
    list_rows: logs.ListRows = False,
) -> None:
    """Measure the age that a log really had."""
    reading = logs.for_reading(locals())
    from evaluation.audits import auditing
    from evaluation.output import audit_text

    if plot:
        from evaluation.output import audit_plot, figures

        figures.check_path(plot)
    if html:
        if html.suffix.lower() not in (".html", ".htm"):  # so that it never replaces a log
            raise InputError(f"--html writes a web page, so end {html} in .html")
        disk.check_writable(html)
    with console.warnings_kept() as doubts:
        found = auditing.audit(
            files,
            weights=logs.numbers_by_name("--weights", weights),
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
        from evaluation.output.audit_page import audit_page

        disk.write_text(html, audit_page(found, doubts))
        console.say("note", f"wrote {html}")
