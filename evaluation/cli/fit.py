"""`aoi fit`."""

from pathlib import Path
from typing import Annotated

from aoi_env._support import specs
from aoi_env._support.errors import InputError, brief
from evaluation.cli import console
from evaluation.cli.console import argument, flag, option

EXAMPLES = console.examples(
    "aoi fit uplinks.csv --out system.toml",
    "aoi fit log.xlsx --source-column node --time-column 4 --weights boiler=4 --out system.toml",
    "aoi fit ping-*.txt --unit s --poll-time 0.002 --out system.toml",
)


def fit(
    files: Annotated[list[Path], argument("FILE...", "Tables or JSON of times, or ping's output.")],
    out: Annotated[Path | None, option("FILE", "The system file to write: .toml or .json.")] = None,
    source_column: Annotated[
        str | None, option("C", "Names each row's source: a heading, a number from 1, or none.")
    ] = None,
    time_column: Annotated[
        list[str] | None, option("C", "Holds the service times. Repeat for a column per source.")
    ] = None,
    start_column: Annotated[
        str | None, option("C", "A clock at each start. With --end-column, it gives the times.")
    ] = None,
    end_column: Annotated[str | None, option("C", "The same clock at each end.")] = None,
    is_sorted: Annotated[
        bool, flag("--sorted", "The times are durations, although they only rise.")
    ] = False,
    sequence_column: Annotated[
        str | None, option("C", "Numbers each source's packets, so that gaps are losses; or none.")
    ] = None,
    outcome_column: Annotated[
        str | None, option("C", "Says whether each packet arrived: ok or lost, true or false.")
    ] = None,
    success: Annotated[
        list[str] | None, option("WORD", "An outcome that means arrival; any other is a loss.")
    ] = None,
    clock_column: Annotated[
        str | None, option("C", "Says when each attempt began: dates, numbers, or none.")
    ] = None,
    clock_unit: Annotated[str | None, option("U", "The unit of a clock that states none.")] = None,
    independent: Annotated[
        bool, flag("--independent", "Fit no timeouts or outages, and keep no clock.")
    ] = False,
    weights: Annotated[
        str | None, option("LIST", "boiler=4,valve=2 (the rest get 1), or 4,2,1 by sorted name.")
    ] = None,
    poll_time: Annotated[
        str | None, option("T", "The polling time: a number, in the system's unit.")
    ] = None,
    timeout: Annotated[
        str | None, option("T", "How long a failed poll lasts: a number, in the system's unit.")
    ] = None,
    unit: Annotated[str | None, option("U", "Convert times to ns, us, ms, s, min or h.")] = None,
    input_unit: Annotated[str | None, option("U", "The unit of times that state none.")] = None,
    missing: Annotated[str, option("loss|skip", "What an empty time means.")] = "loss",
    delimiter: Annotated[
        str | None, option("NAME", "comma, semicolon, tab, pipe, space or none.")
    ] = None,
    decimal: Annotated[str | None, option("point|comma", "The decimal mark.")] = None,
    encoding: Annotated[str | None, option("NAME", "Such as cp1250.")] = None,
    sheet: Annotated[str | None, option("NAME", "The sheet of an xlsx file.")] = None,
    header: Annotated[
        bool | None, flag("--header/--no-header", "Whether a row names the columns.")
    ] = None,
    list_rows: Annotated[
        bool, flag("--list-rows", "List every lost or skipped row, however many.")
    ] = False,
    force: Annotated[bool, flag("--force", "Replace the --out file.")] = False,
    as_json: console.JsonFlag = False,
) -> None:
    """Make a system file from measured service times."""
    from aoi_env.files import packing, saving
    from aoi_env.fitting.fit import fit_system
    from evaluation.output import data, fits

    if out:
        if out.exists() and any(file.exists() and out.samefile(file) for file in files):
            raise InputError(f"--out would overwrite the measurements in {out}; choose another")
        saving.check_target(out, force)
    found = fit_system(
        files,
        source_column=source_column,
        time_column=time_column or (),
        outcome_column=outcome_column,
        weights=None if weights is None else _weights(weights),
        poll_time=None if poll_time is None else specs.parse_value(poll_time),
        timeout=None if timeout is None else specs.parse_value(timeout),
        unit=unit,
        input_unit=input_unit,
        missing=missing,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        header=header,
        clock_column=clock_column,
        clock_unit=clock_unit,
        independent=independent,
        start_column=start_column,
        end_column=end_column,
        sequence_column=sequence_column,
        success=success or (),
        sorted=is_sorted,
        name=packing.plain_name(out or files[0]).stem,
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


def _weights(text: str) -> dict[str, float] | list[float]:
    try:
        if "=" in text:
            return {name: float(value) for name, value in specs.parse_options(text).items()}
        return [float(value) for value in text.split(",")]
    except ValueError:
        raise InputError(
            f"--weights must be like boiler=4,valve=2 or 4,2,1, not {brief(text)}"
        ) from None
