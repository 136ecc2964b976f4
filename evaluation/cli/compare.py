"""`aoi compare`."""

from pathlib import Path
from typing import Annotated

from aoi_env._support.errors import InputError, brief
from aoi_env.files.loading import load_system
from evaluation.cli import console, stdout
from evaluation.cli.console import flag, option

EXAMPLES = console.examples(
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
        from evaluation.output import comparison_plot, figures

        figures.check_path(plot)
    from evaluation.output import comparison_text, data
    from evaluation.output.comparison_notes import left_out_note
    from evaluation.output.wording import list_breaches
    from evaluation.simulation import comparing
    from evaluation.simulation.budgets import breaches
    from evaluation.simulation.stopping import DEFAULT_PRECISION

    wanted = None if precision is None else _share(precision)
    if precision is None and steps is None and not tails:  # rare ages need the full length
        wanted = DEFAULT_PRECISION
    loaded = load_system(system).replaying() if replay else system
    with stdout.users_prints_aside():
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
        print(data.csv_text(data.comparison_rows(compared, per_source)), end="")
    else:
        print(comparison_text.comparison_text(compared, per_source), end="")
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
    for result in compared.results if as_json or as_csv else []:
        if found := breaches(compared.system, result.sources):
            console.say("warning", f"{result.policy}: {list_breaches(compared.system, found)}")
    if plot:
        figures.save(comparison_plot.comparison_figure(compared), plot)


def _share(text: str) -> float:
    try:
        return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        raise InputError(f"precision must be such as 0.005 or 0.5%, not {brief(text)}") from None
