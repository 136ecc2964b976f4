"""`aoi train`."""

import shlex
from pathlib import Path
from typing import Annotated

from aoi_env._support import specs
from evaluation.cli import console
from evaluation.cli.console import argument, option

EXAMPLES = console.examples(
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
    from evaluation.training import trainer

    with console.resumable():
        record = trainer.train(system, algo, out, steps, seed, hyperparameters, device=device)
    score, prior = figure(record["score"]), figure(record["prior_score"])
    print(f"Kept the agent at {record['best_steps']:,} of {record['steps']:,} steps.")
    print(f"Validation {record['measure']}, refined: {score} (untrained {prior})")
    print(f"Learning curve: {out / 'curve.png'}")
    test_systems = {trainer.RANDOM: "mcs-b", trainer.RANDOM_NETWORKS: "plant"}
    tried = test_systems.get(system.partition(":")[0], system)
    command = shlex.join(["aoi", "compare", tried, "-p", f"{record['algo']}:path={out}"])
    print(f"Test it on a fresh seed: {command}")
