"""`AoICallback`: follows a Stable-Baselines3 run by the objective, and keeps its best model."""

import copy
import math
import os
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from aoi_env._util import checks
from aoi_env._util.errors import require_extra
from aoi_env.files import disk
from aoi_env.files.load import SystemLike, load_system
from evaluation.simulation.evaluate import check_run, evaluate
from evaluation.simulation.result import Result, UntrustedRunWarning
from evaluation.simulation.wrapped import Wrap

require_extra("rl", "stable_baselines3")

from stable_baselines3.common.callbacks import BaseCallback  # noqa: E402


class AoICallback(BaseCallback):
    """Scores the model as `evaluate` does, at intervals and at the end of training.

    It logs the refined objective as `eval/objective`, and the plain `eval/aoi`. Under `RecordAoI`
    it also logs the training episodes' mean as `rollout/objective`. Every score has one seed, so
    the best is biased low by the choice: report a run on another.

    Args:
        system: The system to score on.
        every: The training steps between scores, over all copies of the environment.
        steps: The length of each scoring run.
        out: A folder for `best_model.zip`, and for `best_normalize.pkl` under `VecNormalize`.
        seed: Of the scoring runs.
        warmup: As for `evaluate`. Each of 32 paths takes it, so where outages are long the default
            can cost far more than `steps`.
        wrap: As for `evaluate`.
        env: As for `evaluate`.

    Attributes:
        results: The training steps and the `Result` of each score.
        best: The best of those results. Of two that starve sources, it is the one with fewer.
    """

    def __init__(
        self,
        system: SystemLike,
        every: int = 50_000,
        steps: int = 64_000,
        out: str | os.PathLike[str] | None = None,
        *,
        seed: int = 1_000_003,
        warmup: int | None = None,
        wrap: Wrap | None = None,
        env: str | None = None,
    ) -> None:
        super().__init__()
        check_run(steps, seed, warmup)
        self._system = load_system(system)
        self._every = checks.whole("every", every, 1)
        self._run: dict[str, Any] = {"steps": steps, "seed": seed, "warmup": warmup}
        self._run |= {"wrap": wrap, "env": env}
        self._out = None if out is None else Path(out)
        if self._out:
            disk.make_folder(self._out)
            disk.check_writable(self._out / "best_model.zip")
        self.results: list[tuple[int, Result]] = []
        self.best: Result | None = None
        self._kept: tuple[Any, Any] | None = None
        self._last_scored = 0

    def restore_best(self) -> None:
        """Give the model the weights, and the `VecNormalize` statistics, that scored best."""
        if self._kept:
            weights, statistics = self._kept
            self.model.policy.load_state_dict(weights)
            if statistics is not None:
                normaliser: Any = self.model.get_vec_normalize_env()
                normaliser.obs_rms = copy.deepcopy(statistics)

    def _on_training_start(self) -> None:
        # A model that cannot be scored, as behind an unknown wrapper, is refused before it trains.
        one_step: dict[str, Any] = {**self._run, "steps": 1, "warmup": 0}
        with warnings.catch_warnings(action="ignore", category=UntrustedRunWarning):
            evaluate(self._system, self.model, **one_step)
        self._last_scored = self.model.num_timesteps

    def _on_step(self) -> bool:
        for info in self.locals.get("infos", ()):
            if "objective" in info:
                self.logger.record_mean("rollout/objective", info["objective"])
        if self.num_timesteps - self._last_scored >= self._every:
            self._score()
        return True

    def _on_training_end(self) -> None:
        self._score()

    def _score(self) -> None:
        with warnings.catch_warnings(action="ignore", category=UntrustedRunWarning):
            result = evaluate(self._system, self.model, **self._run)  # which keeps its warnings
        self._last_scored = self.model.num_timesteps
        self.results.append((self._last_scored, result))
        if self.best is None or _rank(result) < _rank(self.best):
            self._keep(result)
        self.logger.record("eval/objective", result.refined.mean)
        self.logger.record("eval/aoi", result.aoi.mean)
        self.logger.record("eval/starved", len(result.starved))
        self.logger.record("time/total_timesteps", self._last_scored, exclude="tensorboard")
        self.logger.dump(self._last_scored)

    def _keep(self, result: Result) -> None:
        normaliser = self.model.get_vec_normalize_env()
        # It may have none of its own, and `getattr` would then ask the wrappers within it.
        statistics = normaliser.__dict__.get("obs_rms") if normaliser else None
        self.best = result
        self._kept = copy.deepcopy((self.model.policy.state_dict(), statistics))
        if not self._out:
            return
        # Both are written before either takes its place, so a failed write leaves the last pair.
        with ExitStack() as replacements:
            temporary = replacements.enter_context(disk.replacing(self._out / "best_model.zip"))
            with temporary.open("wb") as file:
                self.model.save(file)
            if normaliser:
                replacement = disk.replacing(self._out / "best_normalize.pkl")
                normaliser.save(str(replacements.enter_context(replacement)))


def _rank(result: Result) -> tuple[float, int]:
    value = result.refined.mean
    return math.inf if math.isnan(value) else value, len(result.starved)
