"""`aoi fit`."""

from pathlib import Path
from typing import Annotated

from aoi_env._support import specs
from aoi_env._support.errors import InputError
from evaluation.cli import console
from evaluation.cli import log_options as logs
from evaluation.cli.console import argument, flag, option

EXAMPLES = console.examples(
    "aoi fit uplinks.csv --out system.toml",
    "aoi fit log.xlsx --source-column node --time-column 4 --weights boiler=4 --out system.toml",
    "aoi fit ping-*.txt --unit s --poll-time 0.002 --out system.toml",
)


def fit(
    files: Annotated[list[Path], argument("FILE...", "Tables or JSON of times, or ping's output.")],
    out: Annotated[Path | None, option("FILE", "The system file to write: .toml or .json.")] = None,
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
    independent: Annotated[
        bool, flag("--independent", "Fit no timeouts or outages, and keep no clock.")
    ] = False,
    weights: logs.Weights = None,
    poll_time: Annotated[
        str | None, option("T", "The polling time: a number, in the system's unit.")
    ] = None,
    timeout: Annotated[
        str | None, option("T", "How long a failed poll lasts: a number, in the system's unit.")
    ] = None,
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
    force: Annotated[bool, flag("--force", "Replace the --out file.")] = False,
    as_json: console.JsonFlag = False,
) -> None:
    """Make a system file from measured service times."""
    given = dict(locals())
    from aoi_env.files import saving
    from aoi_env.logs.fit import fit_system
    from aoi_env.tables.content import plain_name
    from evaluation.output import data, fits

    if out:
        if out.exists() and any(file.exists() and out.samefile(file) for file in files):
            raise InputError(f"--out would overwrite the measurements in {out}; choose another")
        saving.check_target(out, force)
    found = fit_system(
        files,
        **logs.for_reading(given),
        weights=logs.numbers_by_name("--weights", weights),
        poll_time=None if poll_time is None else specs.parse_value(poll_time),
        timeout=None if timeout is None else specs.parse_value(timeout),
        independent=independent,
        name=plain_name(out or files[0]).stem,
    )
    for remark in found.remarks:
        console.say("note", remark.describe(list_rows))
    if out:
        comment = fits.file_comment(found, files)
        written = saving.save_system(found.system, out, overwrite=force, comment=comment)
        console.say("note", f"wrote {' and '.join(map(str, written))}")
    else:
        console.say("note", "nothing is saved without --out")
    print(data.json_text(fits.fit_dict(found)) if as_json else fits.fit_text(found), end="")
