"""The `aoi` command's table of commands, the smaller ones among them, and how they end."""

import json
import shlex
import sys
from importlib import metadata
from inspect import signature
from pathlib import Path
from typing import Annotated, Any

import typer

import evaluation
from aoi_env._util import specs
from aoi_env._util.errors import InputError
from aoi_env._util.text import printable
from aoi_env.logs.questions import Question
from aoi_env.model.catalogue import NAMED_SYSTEMS
from evaluation.cli import compare, console, logs, sweep
from evaluation.cli.console import argument, flag, option
from policies.registry import ZOO

LIST_EXAMPLES = console.examples("aoi list", "aoi list --json")


def list_names(as_json: console.JsonFlag = False) -> None:
    """List the named systems and the policies."""
    systems: list[dict[str, Any]] = [
        {"name": name, "options": list(signature(named.build).parameters), "summary": named.summary}
        for name, named in NAMED_SYSTEMS.items()
    ]
    if as_json:
        policies = [
            {"name": name, "alias": entry.alias, "kind": entry.kind, "summary": entry.summary}
            for name, entry in ZOO.items()
        ]
        print(json.dumps({"format": 1, "systems": systems, "policies": policies}, indent=2))
        return
    print("Systems (options follow a colon, as in mcs-b:n=10,scov=0)")
    for system in systems:
        options = f"; {', '.join(system['options'])}" if system["options"] else ""
        print(f"  {system['name']:19}{system['summary']}{options}")
    print("\nPolicies (your own is file.py:name)")
    for name, entry in ZOO.items():
        spelled = f"{name} ({entry.alias})" if entry.alias else name
        print(f"  {spelled:23}{entry.kind:15}{entry.summary}")


REPRODUCE_EXAMPLES = console.examples(
    "aoi reproduce --out paper", "aoi reproduce --out better --better"
)


def reproduce(
    out: Annotated[Path, option("DIR", "Gets the figures and tables.")],
    better: Annotated[
        bool, flag("--better", "Add this project's policies to the figures.")
    ] = False,
    seed: Annotated[int, option("N", "For the simulated curves.")] = 0,
) -> None:
    """Redraw the paper's figures, and check its claims."""
    from evaluation.paper.reproduce import summary

    print(summary(evaluation.reproduce(out, better, seed)), end="")


TRAIN_EXAMPLES = console.examples(
    "aoi train three-mixed --algo ppo --out my-agent",
    "aoi compare three-mixed -p ppo:path=my-agent -p variance-index",
    "aoi train deadlines --steps 6000000 --out specialist",
    "aoi train random --algo dqn --steps 4000000 --set hidden=64 --out generalist",
)
_SYSTEM = "A named system, a system file, or for a generalist, random or random-networks."


def train(
    system: Annotated[str, argument("SYSTEM", _SYSTEM)],
    out: Annotated[Path, option("DIR", "The agent's folder. A run that is there resumes.")],
    algo: Annotated[
        str, option("NAME", "ppo, dqn or network-ppo, which ppo means on a real network.")
    ] = "ppo",
    steps: Annotated[int, option("N", "Polls to train on, rounded up to rollouts.")] = 1_000_000,
    seed: Annotated[int, option("N", "The same seed, the same agent.")] = 0,
    overrides: Annotated[
        list[str] | None, option("KEY=VALUE", "Change a hyperparameter; repeat for more.", "--set")
    ] = None,
    device: Annotated[str, option("NAME", "Where torch learns: cpu, cuda or auto.")] = "cpu",
) -> None:
    """Train an agent, and keep the checkpoint that scores best."""
    hyperparameters = specs.parse_values(specs.parse_options(",".join(overrides or [])))
    from evaluation.output.numbers import figure
    from evaluation.training import train as trainer

    with console.resumable():
        record = trainer.train(system, algo, out, steps, seed, hyperparameters, device=device)
    score = figure(record["score"])
    prior = figure(record["prior_score"])
    print(f"Kept the agent at {record['best_steps']:,} of {record['steps']:,} steps.")
    print(f"Validation {record['measure']}, refined: {score} (untrained {prior})")
    print(f"Learning curve: {out / 'curve.png'}")
    test_systems = {trainer.RANDOM: "mcs-b", trainer.RANDOM_NETWORKS: "plant"}
    tried = test_systems.get(system.partition(":")[0], system)
    command = shlex.join(["aoi", "compare", tried, "-p", f"{record['algo']}:path={out}"])
    print(f"Test it on a fresh seed: {command}")


app = typer.Typer(
    help="Age of Information scheduling: compare policies, and design and analyse schedules.",
    epilog=console.examples("aoi list", "aoi compare mcs-b", "aoi design my-system.toml"),
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command(epilog=compare.COMPARE_EXAMPLES)(compare.compare)
app.command(epilog=compare.DESIGN_EXAMPLES)(compare.design)
app.command(epilog=compare.ANALYZE_EXAMPLES)(compare.analyze)
app.command("list", epilog=LIST_EXAMPLES)(list_names)
app.command(epilog=logs.FIT_EXAMPLES)(logs.fit)
app.command(epilog=logs.AUDIT_EXAMPLES)(logs.audit)
app.command(epilog=compare.ADVISE_EXAMPLES)(compare.advise)
app.command(epilog=TRAIN_EXAMPLES)(train)
app.command(epilog=sweep.SWEEP_EXAMPLES)(sweep.sweep)
app.command(epilog=sweep.REPORT_EXAMPLES)(sweep.report)
app.command(epilog=sweep.BENCHMARK_EXAMPLES)(sweep.benchmark)
app.command(epilog=REPRODUCE_EXAMPLES)(reproduce)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"aoi-env {metadata.version('aoi-env')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


def main(arguments: list[str] | None = None) -> None:
    try:
        with console.checked(), console.reporting():
            app(arguments, prog_name="aoi")
    except Question as question:
        doubt, *lines = question.lines_for(sys.argv[1:] if arguments is None else arguments)
        console.say("error", doubt)
        for line in lines:
            print(printable(line), file=sys.stderr)
        sys.exit(2)
    except InputError as error:
        console.say("error", str(error))
        sys.exit(2)
