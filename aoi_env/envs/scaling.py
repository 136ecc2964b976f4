"""The agent's view of a system: how ages are scaled, and how a step is rewarded."""

from typing import NamedTuple

import numpy as np

from aoi_env._support.arrays import Floats, read_only
from aoi_env._support.errors import unknown
from aoi_env.model.system import System
from aoi_env.theory.bounds import ideal_rates, lower_bounds

REWARDS = ("expected", "sampled", "area")
_REWARD_SIZE = 0.1  # rewards of about this size suit untuned learners


def age_scale(system: System) -> Floats:
    """Each source's ideal time between deliveries. One of weight 0 gets the longest of them."""
    weighted = system.weights > 0
    intervals = 1 / (system.success * ideal_rates(system))[weighted]
    scale = np.full(len(system), intervals.max())
    scale[weighted] = intervals
    return read_only(scale)


class Reward(NamedTuple):
    """A step's reward is `per_time * duration - per_area * area`, or the mean of that."""

    per_time: float
    per_area: float
    is_expected: bool

    @classmethod
    def named(cls, name: str, system: System) -> "Reward":
        if name not in REWARDS:
            raise unknown("reward", name, REWARDS)
        if name == "area":
            return cls(0.0, 1.0, False)
        per_time = _REWARD_SIZE * float(ideal_rates(system).sum())
        return cls(per_time, per_time / lower_bounds(system).age_agnostic, name == "expected")
