"""`train`: stages of learning, each followed by a validation and a checkpoint."""

import logging
import math
import os
import shlex
import time
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from aoi_env._util import checks, progress, specs
from aoi_env._util.arrays import Floats
from aoi_env._util.draws import DRAWS_VERSION
from aoi_env._util.errors import MAX_STEPS, InputError, check_known, located, require_extra, unknown
from aoi_env.engine.measures import objective_sums
from aoi_env.engine.variates import variates
from aoi_env.envs.scaling import age_scale
from aoi_env.files import disk, locks
from aoi_env.files.load import SystemLike, load_system
from aoi_env.model.identity import portable_digest
from aoi_env.model.links import paper_model
from aoi_env.model.system import System, further_features, objective_of
from evaluation.provenance import versions
from evaluation.simulation.estimate import refine
from evaluation.simulation.plan import BATCHES
from evaluation.simulation.result import finite_or_none
from evaluation.training import checkpoint
from evaluation.training.checkpoint import Checkpoint, Point
from evaluation.training.inputs import AgeInputs, Case, Inputs, Settings
from evaluation.training.network_env import FAMILY, NetworkInputs
from policies.learned import storage
from policies.learned.network_inputs import KINDS
from policies.learned.storage import Weights
from policies.rollout import Rollout, TalliedPaths
from policies.rule import Rule

log = logging.getLogger(__name__)


_BRANCH = 1  # of the run's seed; training takes branch 0

RANDOM = AgeInputs.family
RANDOM_NETWORKS = FAMILY
_LEAST_STAGES = 8
_AVERAGED_FROM = 0.6  # of the steps


def train(
    system: SystemLike,
    algo: str,
    out: str | os.PathLike[str],
    steps: int = 1_000_000,
    seed: int = 0,
    hyperparameters: Mapping[str, Any] | None = None,
    *,
    device: str = "cpu",
) -> dict[str, Any]:
    """Train an agent into a folder, or go on with the run that is there. It needs the extra `rl`.

    Args:
        system: Anything that `aoi_env.load_system` takes; or for a generalist, `"random"` or
            `"random-networks"`. `"random-networks:kind=links"` trains one of its networks alone.
        algo: `"ppo"`, `"dqn"` or `"network-ppo"`, which `"ppo"` stands for on a real network.
        out: The folder.
        steps: The polls to learn from. More than last time extend a run.
        seed: The same seed gives the same agent on one machine.
        hyperparameters: These replace the defaults.
        device: Where torch learns.

    Returns:
        What `agent.json` holds.

    Raises:
        InputError: For a bad argument, or a folder that holds another run.
    """
    steps = checks.whole("steps", steps, 1, MAX_STEPS)
    seed = checks.whole("seed", seed, 0)
    overrides = dict(hyperparameters or {})
    system_or_family, kinds = _with_kinds(system)
    algo, loaded = _task(algo, system_or_family)
    settings = Settings.load(algo, overrides)
    require_extra("rl", "stable_baselines3")
    from evaluation.training.learner import check_device
    from policies.learned.sb3 import torch_borrowed

    check_device(checks.text("device", device))
    folder = Path(out)
    disk.make_folder(folder)
    disk.check_writable(folder / checkpoint.FILE)
    named = str(system) if isinstance(system, str | os.PathLike) else "SYSTEM"
    words = ["aoi", "train", named, "--algo", algo, "--steps", str(steps), "--seed", str(seed)]
    words += [word for item in overrides.items() for word in ("--set", "{}={}".format(*item))]
    words += ["--device", device] if device != "cpu" else []

    def refuse() -> None:
        raise InputError(f"another run is training in {folder}; choose another --out")

    with locks.locked(folder, refuse), torch_borrowed():
        inputs = NetworkInputs(kinds) if algo == storage.NETWORK else AgeInputs()
        run = _Run(folder, algo, loaded, inputs, settings, seed, device)
        return run.go(steps, shlex.join([*words, "--out", "DIR"]))


def _with_kinds(given: SystemLike) -> tuple[SystemLike, tuple[str, ...]]:
    if not (isinstance(given, str) and given.startswith(f"{RANDOM_NETWORKS}:")):
        return given, KINDS
    options = specs.parse_options(given.partition(":")[2], "kind")
    check_known("option", options, ["kind"])
    if options.get("kind") not in KINDS:
        raise unknown("kind", options.get("kind", ""), KINDS)
    return RANDOM_NETWORKS, (options["kind"],)


def _task(algo: str, given: SystemLike) -> tuple[str, System | None]:
    """The algorithm that is meant, and the system that it can learn on."""
    if isinstance(given, str) and given in (RANDOM, RANDOM_NETWORKS):
        if (given, algo) in ((RANDOM, storage.NETWORK), (RANDOM_NETWORKS, "dqn")):
            raise InputError(f"{RANDOM} is for ppo and dqn, and {RANDOM_NETWORKS} for network-ppo")
        return storage.NETWORK if (given, algo) == (RANDOM_NETWORKS, "ppo") else algo, None
    system = load_system(given)
    plain = paper_model(system.told)
    if algo == storage.NETWORK or (algo == "ppo" and plain != system):
        both = *further_features(system), *further_features(system.told)
        if further := sorted({feature.name for feature in both}):
            raise InputError(
                f"network-ppo does not model {', '.join(further)}; train on the system without "
                "that, or train a learner of your own on aoi_env/Network-v0"
            )
        if system.replays:
            log.warning("network-ppo learns on samples drawn at random, not on their replay")
        return storage.NETWORK, system.without("replay")
    if plain != system:
        log.warning(
            f"{algo} sees ages alone and never idles, so training and its scores are on the "
            f"assumed {system.name} with its loss alone; network-ppo learns on all of it"
        )
    return algo, plain


def _averaged(weights: Weights, earlier: Weights, state: Weights) -> Weights:
    """Each stage leans toward its own systems, and the mean over stages does not.

    `earlier` may hold the mean so far, and `state` is given the new one.
    """
    count = state["mean/stages"] = earlier.get("mean/stages", np.zeros(1, np.float32)) + 1
    for key, layer in weights.items():
        so_far = earlier.get(f"mean/{key}", layer)
        state[f"mean/{key}"] = so_far + (layer - so_far) / count
    return {key: state[f"mean/{key}"] for key in weights}


class _Run:
    def __init__(
        self,
        folder: Path,
        algo: str,
        system: System | None,
        inputs: Inputs,
        settings: Settings,
        seed: int,
        device: str,
    ) -> None:
        self.folder = folder
        self.algo = algo
        self.system = system
        self.inputs = inputs
        self.settings = settings
        self.seed = seed
        self.device = device
        self.validation = Validation(inputs, system, settings.validation_steps, seed)
        self._measure = inputs.relative_measure
        if system:
            self._measure = objective_of(system).axis_label(system.unit)

    def go(self, steps: int, command: str) -> dict[str, Any]:
        saved = self._open()
        done = saved.curve[-1].steps
        if done:
            log.info(f"{self.folder} holds {done:,} steps of this run already")
        with progress.task(f"training {self.algo}", max(steps, done)) as advance:
            advance(done)
            while saved.curve[-1].steps < steps:
                self._stage(saved, steps, advance)
                saved.save(self.folder)
                self._publish(saved, command)
                latest = saved.curve[-1]
                best = saved.best
                log.info(f"{latest.steps:,} steps: score {latest.score:.5g}, best {best.score:.5g}")
        return self._publish(saved, command)

    def _open(self) -> Checkpoint:
        drawn = self.inputs.family.replace(RANDOM_NETWORKS, RANDOM)  # as checkpoints name it
        run = {
            "algo": self.algo,
            "system": self.system.digest if self.system else drawn,
            "seed": self.seed,
            "hyperparameters": asdict(self.settings),
            "portable_system": portable_digest(self.system) if self.system else drawn,
        }
        if (self.folder / checkpoint.FILE).exists():
            saved = Checkpoint.load(self.folder)
            with located(str(self.folder)):
                checkpoint.upgrade(saved, run, self.validation.score)
            if changed := saved.differences(run):
                raise InputError(
                    f"{self.folder} holds a run with another {' and '.join(changed)}; "
                    "repeat its command to resume it, or choose another --out"
                )
            return saved
        if (self.folder / "agent.json").exists():
            raise InputError(
                f"{self.folder} holds an agent but no checkpoint; choose another --out"
            )
        untrained = self._learner(0, self.settings.learning_rate)
        start = Point(0, self.validation.score(untrained.weights()), 0.0)
        run[checkpoint.DRAWS] = DRAWS_VERSION
        return Checkpoint(run, self.validation.references(), [start], untrained.state())

    def _learner(self, stage: int, learning_rate: float) -> Any:
        from evaluation.training.learner import Learner

        seed = int(np.random.default_rng([self.seed, 0, stage]).integers(2**31))
        return Learner(
            self.algo, self.settings, self.inputs, self._draw, seed, learning_rate, self.device
        )

    def _draw(self, rng: np.random.Generator) -> Case:
        cases = self.validation.cases
        return cases[0] if self.system else self.inputs.training_case(rng, self.seed)

    def _stage(self, saved: Checkpoint, steps: int, advance: progress.Advance) -> None:
        last = saved.curve[-1]
        started = time.perf_counter()
        longest = min(self.settings.stage_steps, math.ceil(steps / _LEAST_STAGES))
        rate = self.settings.learning_rate * (1 - 0.95 * last.steps / steps)
        learner = self._learner(len(saved.curve), rate)
        learner.restore(saved.state)
        taken = learner.learn(min(longest, steps - last.steps), advance)
        weights = learner.weights()
        earlier = saved.state
        saved.state = learner.state()
        is_network_generalist = self.algo == storage.NETWORK and not self.system
        if is_network_generalist and last.steps >= _AVERAGED_FROM * steps:
            weights = _averaged(weights, earlier, saved.state)
            # The longest mean is kept: validation is too noisy to choose among them.
            saved.run[checkpoint.KEPT_FROM] = last.steps + 1
        if not all(np.isfinite(layer).all() for layer in weights.values()):
            raise InputError("training diverged; lower learning_rate, and choose another --out")
        score = self.validation.score(weights)
        seconds = last.seconds + time.perf_counter() - started
        saved.curve.append(Point(last.steps + taken, score, seconds))
        if saved.best == saved.curve[-1]:
            saved.best_weights = weights

    def _publish(self, saved: Checkpoint, command: str) -> dict[str, Any]:
        """All of this follows from the checkpoint, so a run cut short here loses nothing."""
        name = self.system.name if self.system else self.inputs.family
        record = {
            "algo": self.algo,
            "command": command,
            "system": name,
            "seed": self.seed,
            "steps": saved.curve[-1].steps,
            "seconds": round(saved.curve[-1].seconds, 1),
            "best_steps": saved.best.steps,
            "score": finite_or_none(saved.best.score),
            "refined": True,
            "measure": self._measure,
            "prior_score": finite_or_none(saved.curve[0].score),
            "hyperparameters": saved.run["hyperparameters"],
            "versions": versions("stable-baselines3", "torch"),
        }
        written = storage.write_agent(self.folder, saved.best_weights, record)
        checkpoint.write(self.folder, saved, f"{self.algo} on {name}", self._measure)
        return written


class Validation:
    """Scores agents by the refined objective, on another seed or other systems than they learn on.

    With one system a score is its objective. With many, it is relative to a reference.
    """

    def __init__(self, inputs: Inputs, system: System | None, steps: int, seed: int) -> None:
        rng = np.random.default_rng([seed, _BRANCH])
        self._inputs = inputs
        self._seed = int(rng.integers(2**62))
        self._is_relative = not system
        numbers = range(0 if system else inputs.validation_systems)
        self.cases = [inputs.case_of(system)] if system else []
        self.cases += [inputs.random_case(rng, number) for number in numbers]
        self._batch_steps = -(-steps // (len(self.cases) * BATCHES))
        self._references = [inputs.references(case) for case in self.cases]
        self._first = self._objectives([next(iter(each.values())) for each in self._references])

    def score(self, weights: Weights) -> float:
        return self._score([self._inputs.rule(case, weights) for case in self.cases])

    def references(self) -> dict[str, float]:
        """The scores of those that apply to every system."""
        return {
            name: self._score([each[name] for each in self._references])
            for name in self._references[0]
            if all(name in each for each in self._references)
        }

    def _score(self, rules: list[Rule | float]) -> float:
        found = self._objectives(rules)
        if self._is_relative:
            return self._inputs.relative(found, self._first, self.cases)
        return float(found[0])

    def _objectives(self, rules: list[Rule | float]) -> Floats:
        pairs = zip(self.cases, rules, strict=True)
        return np.array([self._run(c.system, r) if isinstance(r, Rule) else r for c, r in pairs])

    def _run(self, system: System, rule: Rule) -> float:
        runs = self._inputs.validation_runs
        scale = age_scale(system)
        kept = []
        warmup = max(self._batch_steps // 2, 20 * len(system))
        for seed in range(self._seed, self._seed + runs):
            paths = TalliedPaths(system, 1, seed, scale, variates(system, scale), rule.idles)
            rollout = Rollout(paths, rule, rule.initial_memory(1, 0))
            rollout.run(warmup)
            kept += [rollout.run(self._batch_steps) for _ in range(BATCHES // runs)]
        sums = {key: np.vstack([batch[key] for batch in kept]) for key in kept[0]}
        if refined := refine(system, sums):
            return refined.value
        return system.weighted(objective_sums(system, sums).sum(axis=0)) / float(sums["time"].sum())
