"""`aoi sweep`, `aoi report` and `aoi benchmark`."""

from collections import Counter
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

import evaluation
from aoi_env._util import checks
from aoi_env._util.errors import InputError
from evaluation.cli import console
from evaluation.cli.console import argument, flag, option

SWEEP_EXAMPLES = console.examples(
    "aoi sweep sizes.toml --out sizes --jobs 4",
    "aoi sweep sizes.toml --out sizes --scheduler tcp://127.0.0.1:8786",
)
REPORT_EXAMPLES = console.examples(
    "aoi report sizes", "aoi report sizes --table differences --baseline whittle --format latex"
)
BENCHMARK_EXAMPLES = console.examples(
    "aoi benchmark -p my_policy.py:choose -p ppo:path=my-agent --out board --jobs -1",
    "aoi benchmark --suite v2 -p 'sb3:path=runs/{system}/{seed}.zip' --out board-2",
    "aoi benchmark --suite v2 --system control --learner set-ppo --learner mine.py:train --jobs -1",
)
_MOST_LISTED = 10

Style = StrEnum("Style", "MARKDOWN LATEX CSV")
Suite = StrEnum("Suite", "V1 V2 V3")
TableName = StrEnum("TableName", "RANKING DIFFERENCES LEADERBOARD GAPS LEARNERS")

Out = Annotated[Path, option("DIR", "Holds the cells. A run there resumes.")]
Jobs = Annotated[int, option("N", "Processes to use; -1 for every core.")]
Scheduler = Annotated[str | None, option("ADDRESS", "Of a Dask scheduler.")]
Policies = Annotated[
    list[str] | None, option("POLICY", "One more policy; repeat for more.", "--policy", "-p")
]
Steps = Annotated[int | None, option("N", "In place of the sweep's own steps.")]
Format = Annotated[Style, typer.Option("--format", help="Of the table that is printed.")]


def sweep(
    file: Annotated[str, argument("FILE", "A sweep file, or a suite such as suite-v1.")],
    out: Out,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    policy: Policies = None,
    steps: Steps = None,
    tight: Annotated[
        bool, flag("--tight", "Store each system's closest bounds, for the reports.")
    ] = False,
) -> None:
    """Run systems × policies × seeds, and store each cell.

    A sweep file runs the Python files that it names, so use only one that you trust.
    """
    with console.resumable(), console.users_prints_aside():
        done = evaluation.sweep(
            file, out, jobs, scheduler, policies=policy or (), steps=steps, tight=tight
        )
    counts = Counter(row["status"] for row in done.rows)
    print(f"{', '.join(f'{n:,} {status}' for status, n in counts.items())}: {out / 'results.csv'}")
    _report_problems(done)


def report(
    folder: Annotated[Path, argument("DIR", "A sweep's folder.")],
    style: Format = Style.MARKDOWN,
    table: Annotated[TableName, typer.Option(help="The table to print.")] = TableName.RANKING,
    baseline: Annotated[
        str | None, option("POLICY", "For differences; by default, the best.")
    ] = None,
    out: Annotated[Path | None, option("DIR", "In place of DIR/report.")] = None,
    policy: Annotated[
        list[str] | None, option("POLICY", "Show only these; repeat for more.", "--policy", "-p")
    ] = None,
    label: Annotated[
        list[str] | None, option("NAME=POLICY", "Show a policy under a name; repeat for more.")
    ] = None,
) -> None:
    """Write a sweep's tables and figures."""
    if any("=" not in pair for pair in label or []):
        raise InputError("--label takes NAME=POLICY, as in --label Ours=network-ppo")
    labels = {pair.partition("=")[2]: pair.partition("=")[0] for pair in label or []}
    if len(labels) < len(label or []):
        raise InputError("--label names a policy twice; give each policy one name")
    tables = evaluation.report(folder, out, baseline, policies=policy or None, labels=labels)
    if table not in tables:
        raise InputError(f"{folder} has no learner to show; add one with aoi benchmark --learner")
    print(tables[table].text(style), end="")


def benchmark(
    out: Out = Path("aoi-benchmark"),
    policy: Policies = None,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    steps: Steps = None,
    style: Format = Style.MARKDOWN,
    tight: Annotated[
        bool | None, typer.Option(help="Work out each system's closest bounds; the default.")
    ] = None,
    suite: Annotated[
        Suite,
        typer.Option(
            help="v1, the paper's world; v2, real networks; v3, the field's other models."
        ),
    ] = Suite.V1,
    system: Annotated[
        list[str] | None,
        option("SYSTEM", "In place of the suite's; repeat for more. There is then no suite score."),
    ] = None,
    learner: Annotated[
        list[str] | None,
        option("LEARNER", "set-ppo or FILE.py:train, to train and score; repeat for more."),
    ] = None,
    budget: Annotated[
        int | None, option("STEPS", "For each of a learner's runs; by default 1,000,000.")
    ] = None,
    seeds: Annotated[int | None, option("N", "Runs on each system; by default 5.")] = None,
) -> None:
    """Score your policies, or train and score your learners, against the zoo."""
    if learner and suite is Suite.V1:
        raise InputError("v1 leaves a learner too little to win; add --suite v2 or v3")
    name = f"suite-{suite}"
    changes: dict[str, Any] = {"policies": policy or (), "learners": learner or (), "steps": steps}
    changes |= {"budget": budget, "systems": system or None}
    changes["seeds"] = None if seeds is None else range(checks.whole("seeds", seeds, 1, 10_000))
    with console.resumable(), console.users_prints_aside():
        done = evaluation.sweep(name, out, jobs, scheduler, tight=tight is not False, **changes)
    tables = evaluation.report(out)
    shown = [tables[key].text(style) for key in ("leaderboard", "learners") if key in tables]
    print(shown[-1] if style is Style.CSV else "\n".join(shown), end="")  # a CSV file is one table
    _report_problems(done)


def _report_problems(done: "evaluation.Sweep") -> None:
    if doubted := sum(bool(row["warnings"]) for row in done.rows):
        console.say("warning", f"{doubted:,} cells are not trusted; see warnings in results.csv")
    errors = Counter(f"{row['policy']} on {row['system']}: {row['error']}" for row in done.failed)
    for error, cells in errors.most_common(_MOST_LISTED):
        console.say("failed", f"{error} ({cells} of its cells)")
    if failed := len(done.failed):
        console.say("error", f"{failed:,} cells failed; the same command tries them again")
        raise typer.Exit(1)
