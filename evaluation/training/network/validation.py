"""The score of `network-ppo`, on other systems than it learns on or on another seed."""

from collections.abc import Sequence

import numpy as np

from aoi_env.engine import luck
from aoi_env.engine.costs import objective_sums
from aoi_env.envs.scaling import age_scale
from aoi_env.model.system import System
from evaluation.simulation.refining import refine
from evaluation.training.network.systems import random_network
from policies.indices.adaptive import tuning
from policies.indices.adaptive.policy import prior_of
from policies.learned.network import decision
from policies.learned.network.agent import tables_over
from policies.learned.storage import Weights
from policies.protocol.rule import Rule
from policies.protocol.tallied_paths import TalliedPaths

_RANDOM_SYSTEMS = 40
_BRANCH = 1  # of the run's seed; training takes branch 0
_RUNS, _BATCHES = 8, 4  # several runs, for the phases of periodic sources
_LEAST_LATENESS = 1e-3  # added in a ratio, since a system may never be late


class NetworkValidation:
    """With one system a score is its refined objective.

    With many, it is the geometric mean of that over the index's.
    """

    def __init__(self, system: System | None, steps: int, seed: int, kinds: Sequence[str]) -> None:
        rng = np.random.default_rng([seed, _BRANCH])
        self._seed, self._is_relative = int(rng.integers(2**62)), system is None
        if system:
            self.cases = [(system, tables_over(system, prior_of(system)))]
        else:
            self.cases = [
                random_network(rng, kinds[n % len(kinds)]) for n in range(_RANDOM_SYSTEMS)
            ]
        self._steps = -(-steps // (len(self.cases) * _RUNS * _BATCHES))
        self._index = [self._objective(own, tuning.rule_of(t[:2])) for own, t in self.cases]

    def score(self, weights: Weights) -> float:
        found = [self._objective(own, decision.rule_of(t, weights)) for own, t in self.cases]
        if not self._is_relative:
            return found[0]
        least = [_LEAST_LATENESS * (own.objective == "deadline") for own, _ in self.cases]
        return float(np.exp(np.log(np.add(found, least) / np.add(self._index, least)).mean()))

    def references(self) -> dict[str, float]:
        return {"adaptive-index": 1.0 if self._is_relative else self._index[0]}

    def _objective(self, system: System, rule: Rule) -> float:
        harvests, warmup = [], max(self._steps // 2, 20 * len(system))
        for run in range(_RUNS):
            paths = TalliedPaths(
                system,
                1,
                self._seed + run,
                np.array(age_scale(system)),
                history=True,
                luck_observers=luck.FOR_EVERY_FEATURE,
                every_feature=True,
            )
            memory = rule.initial_memory(1, 0)[0]
            for steps in (warmup, *[self._steps] * _BATCHES):
                paths.follow(rule, memory, steps)
                harvests.append(paths.harvest(0))
            del harvests[-1 - _BATCHES]
        batches = {key: np.vstack([each[key] for each in harvests]) for key in harvests[0]}
        if refined := refine(system, batches):
            return refined.value
        return system.weighted(objective_sums(system, batches).sum(axis=0)) / float(
            batches["time"].sum()
        )
