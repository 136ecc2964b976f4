"""Scores agents by refined AoI, on a seed and, for a generalist, systems apart from training."""

import math

import numpy as np

from aoi_env._support.errors import NotApplicableError
from aoi_env.model.system import System
from aoi_env.theory.bounds import AGE_AGNOSTIC, ANY_POLICY, age_agnostic_bound, bound_for_any
from evaluation.simulation.measuring import measure
from evaluation.training.random_systems import random_system
from policies.learned.agent import Agent
from policies.learned.storage import Weights
from policies.registry import ZOO
from policies.resolving import Resolved, resolve

BASELINES = ("round-robin", "insertion-search", "whittle", "variance-index")
_RANDOM_SYSTEMS = 20
_BRANCH = 1  # of the run's seed; training takes branch 0


class Validation:
    """With one system a score is its AoI. With many, it is the mean of AoI over the bound."""

    def __init__(self, system: System | None, steps: int, seed: int) -> None:
        rng = np.random.default_rng([seed, _BRANCH])
        self._seed = int(rng.integers(2**62))
        self._systems = [system] if system else [random_system(rng) for _ in range(_RANDOM_SYSTEMS)]
        self._steps = math.ceil(steps / len(self._systems))
        self._bounds = np.array(
            [(age_agnostic_bound(each), bound_for_any(each)) for each in self._systems]
        )
        self._units = np.ones(1) if system else self._bounds[:, 0]

    def score(self, weights: Weights) -> float:
        return self._mean([Resolved("the agent", Agent(each, weights)) for each in self._systems])

    def references(self) -> dict[str, float]:
        """The scores of the bounds, and of the baselines that apply."""
        bounds = (self._bounds / self._units[:, None]).mean(axis=0).tolist()
        scopes = {"age_agnostic": AGE_AGNOSTIC, "any": ANY_POLICY}
        found = {
            name: bound
            for (name, scope), bound in zip(scopes.items(), bounds, strict=True)
            if scope.holds(self._systems[0])
        }
        for name in BASELINES:
            try:
                if name != "insertion-search" or len(self._systems[0]) <= ZOO[name].quick_up_to:
                    found[name] = self._mean([resolve(name, each) for each in self._systems])
            except NotApplicableError:
                continue
        return found

    def _mean(self, policies: list[Resolved]) -> float:
        pairs = zip(self._systems, policies, strict=True)
        aoi = [measure(*pair, self._steps, self._seed).refined.mean for pair in pairs]
        return float(np.mean(aoi / self._units))
