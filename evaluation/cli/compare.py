"""`aoi compare`, `design`, `analyze` and `advise`: the commands that take one system."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from aoi_env._util import specs
from aoi_env._util.errors import InputError, brief
from aoi_env.files import disk
from aoi_env.files.load import load_system, split_path
from evaluation.cli import console
from evaluation.cli.console import flag, option

if TYPE_CHECKING:
    from evaluation.field.design import Design


COMPARE_EXAMPLES = console.examples(
    "aoi compare mcs-b",
    "aoi compare mcs-b:n=10,scov=0 -p rr -p is:y=2 -p whittle --plot aoi.png",
    "aoi compare measured.toml --assume planned.toml",
    "aoi compare my-system.toml -p my_policy.py:choose --per-source",
)
_POLICY = (
    "name, name:key=value or file.py:name; repeat for more. "
    "By default, those that model the system and are quick, and the usual baselines."
)


def compare(
    system: console.SystemArgument,
    policy: Annotated[list[str] | None, option("POLICY", _POLICY, "--policy", "-p")] = None,
    all_policies: Annotated[
        bool, flag("--all", "Run every policy that applies and is quick.")
    ] = False,
    steps: Annotated[int | None, option("N", "Polls for each, in place of --precision.")] = None,
    precision: Annotated[
        str | None, option("P", "Run until intervals are this narrow: by default 0.005, or 0.5%.")
    ] = None,
    seed: Annotated[int, option("N", "Shared by all the policies.")] = 0,
    replay: Annotated[bool, flag("--replay", "Take measured samples in their order.")] = False,
    assume: Annotated[
        str | None, option("SYSTEM", "Make the policies for this system, and show what that costs.")
    ] = None,
    tails: Annotated[bool, flag("--tails", "Give and plot the ages' quantiles over time.")] = False,
    tight: Annotated[
        bool, flag("--tight", "Give gaps to the closest bound, for any objective.")
    ] = False,
    jobs: Annotated[int, option("N", "Threads to use; -1 for every core.")] = -1,
    per_source: console.PerSourceFlag = False,
    as_json: console.JsonFlag = False,
    as_csv: Annotated[bool, flag("--csv", "Print CSV.")] = False,
    plot: Annotated[Path | None, option("FILE", "Save a figure: .png, .pdf or .svg.")] = None,
) -> None:
    """Rank policies by AoI, or by the system's objective."""
    if as_json and as_csv:
        raise InputError("--json and --csv both go to standard output; choose one")
    if all_policies and policy:
        raise InputError("--all and --policy both choose the policies; give one")
    if plot:
        from evaluation.output import figures

        figures.check_path(plot)
    from evaluation.output import comparison, data, tables
    from evaluation.output.comparison import left_out_note
    from evaluation.output.wording import list_breaches
    from evaluation.simulation import compare as comparing
    from evaluation.simulation.comparison import DEFAULT_PRECISION
    from evaluation.simulation.diagnose import breaches

    wanted = None if precision is None else _share(precision)
    if precision is None and steps is None and not tails:  # rare ages need the full length
        wanted = DEFAULT_PRECISION
    loaded = load_system(system).replaying() if replay else system
    with console.users_prints_aside():
        compared = comparing.compare(
            loaded,
            policy or None,
            steps,
            seed,
            assumed=assume,
            tails=tails,
            tight=tight,
            jobs=jobs,
            precision=wanted,
            all_policies=all_policies,
        )
    if as_json:
        print(data.json_text(compared.to_dict()), end="")
    elif as_csv:
        print(tables.csv_text(data.comparison_rows(compared, per_source)), end="")
    else:
        print(comparison.comparison_text(compared, per_source), end="")
    if as_json or as_csv:
        if compared.left_out:
            console.say("note", left_out_note(compared))
        for note in compared.withdrawn:
            console.say("warning", note)
    doubted: dict[str, dict[str, None]] = {}
    for result in [*compared.results, *filter(None, compared.informed or [])]:
        for doubt in result.warnings:
            doubted.setdefault(doubt, {})[result.policy] = None
    for doubt, names in doubted.items():
        console.say("warning", f"{', '.join(names)}: {doubt}")
    if as_json or as_csv:
        for result in compared.results:
            if found := breaches(compared.system, result.sources):
                console.say("warning", f"{result.policy}: {list_breaches(compared.system, found)}")
    if plot:
        figures.save(figures.comparison_figure(compared), plot)


def _share(text: str) -> float:
    try:
        return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        raise InputError(f"precision must be such as 0.005 or 0.5%, not {brief(text)}") from None


Format = StrEnum("Format", "TEXT C JSON CSV")
_SUFFIXES = {".json": Format.JSON, ".csv": Format.CSV}
_SUFFIXES |= dict.fromkeys((".h", ".hpp", ".hh", ".c", ".inc"), Format.C)
_SUFFIXES |= dict.fromkeys(("", ".txt", ".text", ".log", ".out", ".md"), Format.TEXT)
Steps = Annotated[int | None, option("N", "The polls to simulate, where no formula holds.")]

DESIGN_EXAMPLES = console.examples(
    "aoi design mcs-b",
    "aoi design two-source -p closed-form",
    "aoi design my-system.toml -p annealed:max_length=64 --format c > schedule.h",
    "aoi design my-system.toml -p adaptive-index --out scheduler.h",
)
ANALYZE_EXAMPLES = console.examples(
    "aoi analyze three-mixed --pattern 0,1,0,2",
    "aoi analyze my-system.toml --pattern boiler,valve,idle",
    "aoi analyze my-system.toml --schedule schedule.h",
    "aoi analyze three-mixed --probabilities .5,.3,.2 --json",
)


def design(
    system: console.SystemArgument,
    policy: Annotated[
        str, option("POLICY", "A fixed schedule, or an index.", "--policy", "-p")
    ] = "annealed",
    output_format: Annotated[
        Format | None, typer.Option("--format", help="What to write; text unless --out tells.")
    ] = None,
    out: Annotated[Path | None, option("FILE", "Write to a file, in place of printing.")] = None,
    prefix: Annotated[str, option("NAME", "Begins each name in C.")] = "aoi",
    per_source: console.PerSourceFlag = False,
    as_json: console.JsonFlag = False,
    force: Annotated[bool, flag("--force", "Replace the --out file.")] = False,
    steps: Steps = None,
) -> None:
    """Design a schedule, and give its figures: exact, unless marked as simulated.

    If it breaks a duty_cycle or a max_late, it is not written, and the exit status is 1.
    """
    if as_json and output_format not in (None, Format.JSON):
        raise InputError(f"--json and --format {output_format} disagree; keep one")
    implied = Format.JSON if as_json else _SUFFIXES.get(out.suffix.lower() if out else "")
    if (chosen := output_format or implied) is None:
        raise InputError(
            f"{out} has an ending that names no format; end it in .h, .json, .csv or .txt, or "
            "give --format"
        )
    if prefix != "aoi" and chosen is not Format.C:
        console.say("warning", "--prefix has no effect without --format c")
    if force and not out:
        console.say("warning", "--force has no effect without --out")
    if out:
        _check_target(out, system, policy, force)
    loaded = load_system(system)
    from evaluation.field.design import Design
    from evaluation.field.export import check_prefix
    from policies.registry import resolve

    check_prefix(prefix)
    with console.users_prints_aside():
        found = Design.of(loaded, resolve(policy, loaded), steps)
    _show_warnings(found, steps)
    text = _render(found, chosen, per_source, prefix)
    if out and not found.breaches:
        disk.write_text(out, text)
        console.say("note", f"wrote {out}")
    is_withheld = found.breaches and chosen in (Format.C, Format.CSV)  # it is not to be deployed
    print(_render(found, Format.TEXT, per_source) if out or is_withheld else text, end="")
    if found.breaches:
        unwritten = f"; {out} is not written" if out else ""
        console.say("error", f"{found.name} cannot keep the budgets: {_breaches(found)}{unwritten}")
        if any(breach.key == "duty_cycle" for breach in found.breaches):
            hint = "annealed keeps any duty cycle, given a max_length or idle_time large enough"
            console.say("note", hint)
        raise typer.Exit(1)


def analyze(
    system: console.SystemArgument,
    pattern: Annotated[
        str | None, option("LIST", "Names, positions from 0, or idle. A slash parts the servers.")
    ] = None,
    probabilities: Annotated[
        str | None, option("LIST", "The chance of polling each source.")
    ] = None,
    schedule: Annotated[Path | None, option("FILE", "A schedule that aoi design wrote.")] = None,
    per_source: console.PerSourceFlag = False,
    as_json: console.JsonFlag = False,
    steps: Steps = None,
) -> None:
    """Give the figures of your own schedule: exact, unless marked as simulated."""
    if [pattern, probabilities, schedule].count(None) != 2:
        raise InputError("give either --pattern 2,0,1, --probabilities .5,.3,.2 or --schedule FILE")
    loaded = load_system(system)
    from evaluation.field.design import Design
    from evaluation.field.schedule_files import read_schedule
    from policies import CyclicPolicy, ProbabilisticPolicy
    from policies.registry import Resolved

    made: CyclicPolicy | ProbabilisticPolicy
    if schedule is not None:
        made = read_schedule(schedule, loaded)
    elif pattern is not None:
        made = CyclicPolicy(loaded, specs.parse_value(pattern))
    else:
        made = ProbabilisticPolicy(loaded, specs.parse_value(probabilities or ""))
    found = Design.of(made.system, Resolved(made.name, made), steps)
    _show_warnings(found, steps)
    if found.breaches:
        console.say("warning", f"it breaks budgets: {_breaches(found)}")
    print(_render(found, Format.JSON if as_json else Format.TEXT, per_source), end="")


def _check_target(out: Path, system: str, policy: str, force: bool) -> None:
    """Refuse an `--out` that is one of the inputs, or that exists while `force` is off."""
    from aoi_env.files.user_files import parse_reference

    disk.check_writable(out)
    if not out.is_file():
        return
    reference = parse_reference(policy)
    inputs = {"system": split_path(system)[0], "policy": reference.path if reference else Path()}
    for kind, file in inputs.items():
        if file.exists() and out.samefile(file):
            raise InputError(f"--out would overwrite the {kind} file {file}; choose another name")
    if not force:
        raise InputError(f"{out} exists; choose another name, or replace it with --force")


def _show_warnings(found: "Design", steps: int | None) -> None:
    if steps is not None and not found.result.steps:
        console.say("warning", "--steps has no effect, as a formula gives every figure")
    if (hour := found.fullest_hour) and hour[1] > hour[2] * (1 + 1e-6) and not found.breaches:
        console.say(
            "warning",
            f"a duty_cycle is a long-run mean, and in its busiest hour source {hour[0]} transmits "
            f"for {hour[1]:.4g} s of {hour[2]:.4g} s; where each hour counts, lower it",
        )
    console.say_unmodelled(found.name, found.result.unmodelled)
    for warning in found.result.warnings:
        console.say("warning", f"{found.name}: {warning}")


def _breaches(found: "Design") -> str:
    from evaluation.output.wording import list_breaches

    return list_breaches(found.system, found.breaches)


def _render(found: "Design", chosen: Format, per_source: bool, prefix: str = "") -> str:
    from evaluation.field import export
    from evaluation.field.design import design_text
    from evaluation.output import data

    return {
        Format.TEXT: lambda: design_text(found, per_source),
        Format.C: lambda: export.c_header(found, prefix),
        Format.JSON: lambda: data.json_text(found.to_dict()),
        Format.CSV: lambda: export.schedule_csv(found),
    }[chosen]()


ADVISE_EXAMPLES = console.examples(
    "aoi advise plant.toml", "aoi advise plant.toml -p round-robin --json"
)


def advise(
    system: console.SystemArgument,
    policy: Annotated[
        str, option("POLICY", "The policy that will poll it.", "--policy", "-p")
    ] = "adaptive-index",
    steps: Annotated[int | None, option("N", "The polls in each run.")] = None,
    seed: Annotated[int, option("N", "Of the runs that confirm the advice.")] = 0,
    as_json: console.JsonFlag = False,
) -> None:
    """Say what timeout to set, how many devices fit, and what another server gains."""
    loaded = load_system(system)
    from evaluation.field import advise as advising
    from evaluation.output import data

    with console.users_prints_aside():
        advice = advising.advise(loaded, policy, steps, seed)
    if as_json:
        print(data.json_text(advising.advice_dict(advice)), end="")
    else:
        print(advising.advice_text(advice), end="")
    if as_json and (advice.each_cutoff or advice.one_cutoff):
        console.say("note", advising.ONLY_WHERE_FREE)
    console.say_unmodelled(advice.as_it_is.policy, advice.as_it_is.unmodelled)
    runs = advice.each_cutoff, advice.one_cutoff, advice.capacity, advice.one_more_server
    results = [advice.as_it_is, *(run.result for run in runs if run)]
    for doubt in dict.fromkeys(doubt for result in results for doubt in result.warnings):
        console.say("warning", f"in one of the runs, {doubt}")
