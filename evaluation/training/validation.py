"""Scores agents by the refined objective, on another seed or other systems than they learn on."""

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env.engine import control_variates
from aoi_env.engine.costs import objective_sums
from aoi_env.envs.scaling import age_scale
from aoi_env.model.system import System
from evaluation.simulation.refining import refine
from evaluation.simulation.run_length import BATCHES
from evaluation.training.inputs import Inputs
from policies.learned.storage import Weights
from policies.protocol.rule import Rule
from policies.protocol.tallied_paths import TalliedPaths

_BRANCH = 1  # of the run's seed; training takes branch 0


class Validation:
    """With one system a score is its objective. With many, it is relative to a reference."""

    def __init__(self, inputs: Inputs, system: System | None, steps: int, seed: int) -> None:
        rng = np.random.default_rng([seed, _BRANCH])
        self._inputs, self._seed, self._is_relative = inputs, int(rng.integers(2**62)), not system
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
        runs, scale, kept = self._inputs.validation_runs, age_scale(system), []
        warmup = max(self._batch_steps // 2, 20 * len(system))
        for seed in range(self._seed, self._seed + runs):
            variates = control_variates.observers_of(system)
            paths = TalliedPaths(system, 1, seed, scale, variates, rule.reads_history, rule.idles)
            follow, batches = paths.follower(rule, rule.initial_memory(1, 0)[0]), []
            for steps in (warmup, *[self._batch_steps] * (BATCHES // runs)):
                follow(steps)
                batches.append(paths.end_batch(0))
            kept += batches[1:]
        sums = {key: np.vstack([batch[key] for batch in kept]) for key in kept[0]}
        if refined := refine(system, sums):
            return refined.value
        return system.weighted(objective_sums(system, sums).sum(axis=0)) / float(sums["time"].sum())
