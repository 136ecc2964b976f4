"""`aoi train`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from aoi_env._support import specs
from evaluation.cli import console

EXAMPLES = console.examples(
    "aoi train three-mixed --algo ppo --out my-agent",
    "aoi compare three-mixed -p ppo:path=my-agent -p variance-index",
    "aoi train random --algo dqn --steps 4000000 --set hidden=64 --out generalist",
)


def train(
    system: Annotated[
        str,
        typer.Argument(
            metavar="SYSTEM", help="A named system, a system file, or 'random' for a generalist."
        ),
    ],
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The agent's folder. A run that is there resumes.")
    ],
    algo: Annotated[str, typer.Option(metavar="ppo|dqn", help="The algorithm.")] = "ppo",
    steps: Annotated[
        int, typer.Option(metavar="N", help="Polls to train on, rounded up to rollouts.")
    ] = 1_000_000,
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed, the same agent.")] = 0,
    overrides: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=VALUE", help="Change a hyperparameter; repeat for more."
        ),
    ] = None,
) -> None:
    """Train an agent, and keep the checkpoint of least AoI."""
    written = specs.parse_options(",".join(overrides or []))
    hyperparameters = {key: specs.parse_value(value) for key, value in written.items()}
    from evaluation.output.numbers import figure
    from evaluation.training import trainer

    with console.resumable():
        record = trainer.train(system, algo, out, steps, seed, hyperparameters)
    measure = "AoI over the bound" if system == trainer.RANDOM else "AoI"
    score, prior = figure(record["score"]), figure(record["prior_score"])
    print(f"Kept the agent at {record['best_steps']:,} of {record['steps']:,} steps.")
    print(f"Validation {measure}, refined: {score} (untrained {prior})")
    print(f"Learning curve: {out / 'curve.png'}")
    tried = "mcs-b" if system == trainer.RANDOM else system
    command = shlex.join(["aoi", "compare", tried, "-p", f"{algo}:path={out}"])
    print(f"Test it on a fresh seed: {command}")
