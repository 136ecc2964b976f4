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

from aoi_env._support import checks, progress
from aoi_env._support.errors import InputError, require_extra
from aoi_env._support.limits import MAX_STEPS
from aoi_env.files import disk, locks
from aoi_env.files.loading import SystemLike, load_system
from aoi_env.model.links import without_new_keys
from aoi_env.model.system import System, portable_digest
from evaluation.provenance import versions
from evaluation.simulation.results import finite_or_none
from evaluation.training import checkpoint, curve
from evaluation.training.checkpoint import Checkpoint, Point
from evaluation.training.random_systems import random_system
from evaluation.training.settings import Settings
from evaluation.training.validation import Validation
from policies.learned import storage

log = logging.getLogger(__name__)

RANDOM = "random"
_LEAST_STAGES = 8
_REFINED_FROM = "refined_from"  # the steps from which a run's scores are refined, not plain


def train(
    system: SystemLike,
    algo: str,
    out: str | os.PathLike[str],
    steps: int = 1_000_000,
    seed: int = 0,
    hyperparameters: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Train an agent into the folder `out`, or go on with the run that is there.

    `system` may be `"random"`, for a generalist. Returns what `agent.json` holds.
    """
    steps, seed = checks.whole("steps", steps, 1, MAX_STEPS), checks.whole("seed", seed, 0)
    overrides = dict(hyperparameters or {})
    settings = Settings.load(algo, overrides)
    loaded = None if system == RANDOM else _learnable(load_system(system))
    require_extra("rl", "stable_baselines3")
    from policies.learned.sb3_models import torch_borrowed

    folder = Path(out)
    disk.make_folder(folder)
    disk.check_writable(folder / checkpoint.FILE)
    named = str(system) if isinstance(system, str | os.PathLike) else "SYSTEM"
    words = ["aoi", "train", named, "--algo", algo, "--steps", str(steps), "--seed", str(seed)]
    words += [word for item in overrides.items() for word in ("--set", "{}={}".format(*item))]

    def refuse() -> None:
        raise InputError(f"another run is training in {folder}; choose another --out")

    with locks.locked(folder, refuse), torch_borrowed():
        run = _Run(folder, algo, loaded, settings, seed)
        return run.go(steps, shlex.join([*words, "--out", "DIR"]))


def _learnable(system: System) -> System:
    plain = without_new_keys(system.told)
    if plain != system:
        log.warning(
            "these agents see ages alone and never idle, so training and its scores are on the "
            f"assumed {system.name} with its loss alone; aoi compare scores the true one"
        )
    return plain


class _Run:
    def __init__(
        self, folder: Path, algo: str, system: System | None, settings: Settings, seed: int
    ) -> None:
        self.folder, self.algo, self.system = folder, algo, system
        self.settings, self.seed = settings, seed
        self.validation = Validation(system, settings.validation_steps, seed)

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
                latest, best = saved.curve[-1], saved.best
                log.info(f"{latest.steps:,} steps: score {latest.score:.5g}, best {best.score:.5g}")
        return self._publish(saved, command)

    def _open(self) -> Checkpoint:
        run = {
            "algo": self.algo,
            "system": self.system.digest if self.system else RANDOM,
            "seed": self.seed,
            "hyperparameters": asdict(self.settings),
        }
        portable = {"portable_system": portable_digest(self.system) if self.system else RANDOM}
        if (self.folder / checkpoint.FILE).exists():
            saved = Checkpoint.load(self.folder)
            changed = [key for key in run if saved.run.get(key) != run[key]]
            if portable.items() <= saved.run.items():
                changed = [key for key in changed if key != "system"]
            if changed:
                raise InputError(
                    f"{self.folder} holds a run with another {' and '.join(changed)}; "
                    "repeat its command to resume it, or choose another --out"
                )
            saved.run |= portable
            self._refine(saved)
            return saved
        if (self.folder / "agent.json").exists():
            raise InputError(
                f"{self.folder} holds an agent but no checkpoint; choose another --out"
            )
        untrained = self._learner(0, self.settings.learning_rate)
        start = Point(0, self.validation.score(untrained.weights()), 0.0)
        return Checkpoint(
            run | portable | {_REFINED_FROM: 0},
            self.validation.references(),
            [start],
            untrained.state(),
        )

    def _refine(self, saved: Checkpoint) -> None:
        """A plain score holds the luck of the validation seed, so it cannot meet refined ones."""
        if _REFINED_FROM not in saved.run:
            saved.run[_REFINED_FROM] = saved.curve[-1].steps + 1
            if saved.best_weights:
                saved.run["kept"] = saved.best.steps, self.validation.score(saved.best_weights)

    def _learner(self, stage: int, learning_rate: float) -> Any:
        from evaluation.training.learner import Learner

        seed = int(np.random.default_rng([self.seed, 0, stage]).integers(2**31))
        draw = (lambda rng: self.system) if self.system else random_system
        return Learner(self.algo, self.settings, draw, seed, learning_rate)

    def _stage(self, saved: Checkpoint, steps: int, advance: progress.Advance) -> None:
        last, started = saved.curve[-1], time.perf_counter()
        length = min(
            self.settings.stage_steps, math.ceil(steps / _LEAST_STAGES), steps - last.steps
        )
        rate = self.settings.learning_rate * (1 - 0.95 * last.steps / steps)
        learner = self._learner(len(saved.curve), rate)
        learner.restore(saved.state)
        taken = learner.learn(length, advance)
        weights, saved.state = learner.weights(), learner.state()
        if not all(np.isfinite(layer).all() for layer in weights.values()):
            raise InputError("training diverged; lower learning_rate, and choose another --out")
        score = self.validation.score(weights)
        seconds = last.seconds + time.perf_counter() - started
        saved.curve.append(Point(last.steps + taken, score, seconds))
        if saved.best == saved.curve[-1]:
            saved.best_weights = weights

    def _publish(self, saved: Checkpoint, command: str) -> dict[str, Any]:
        """All of this follows from the checkpoint, so a run cut short here loses nothing."""
        name = self.system.name if self.system else RANDOM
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
            "prior_score": finite_or_none(saved.curve[0].score),
            "hyperparameters": saved.run["hyperparameters"],
            "versions": versions("stable-baselines3", "torch"),
        }
        storage.write_agent(self.folder, saved.best_weights, record)
        curve.write(self.folder, saved, f"{self.algo} on {name}", is_relative=not self.system)
        return {"format": storage.FORMAT, **record}
