"""How a step is rewarded."""

from typing import NamedTuple

from aoi_env._support.arrays import Floats
from aoi_env._support.compiled import inlined
from aoi_env._support.errors import unknown
from aoi_env.engine.area import compiled_area_under
from aoi_env.engine.observers import Tally
from aoi_env.features.state import Outcome
from aoi_env.model.system import System
from aoi_env.theory.bounds import age_agnostic_bound, rates_at_bound

REWARDS = ("expected", "sampled", "area")
_REWARD_SIZE = 0.1  # rewards of about this size suit untuned learners


class Reward(NamedTuple):
    """A step's reward is `per_time * duration - per_area * area`, or the mean of that."""

    per_time: float
    per_area: float
    is_expected: bool
    slots: Floats  # the mean and variance of the duration of a step that polls each source
    variances: Floats

    @classmethod
    def named(cls, name: str, system: System) -> "Reward":
        if name not in REWARDS:
            raise unknown("reward", name, REWARDS)
        moments = system.slots.copy(), system.variances.copy()
        if name == "area":
            return cls(0.0, 1.0, False, *moments)
        per_time = _REWARD_SIZE * float(rates_at_bound(system).sum())
        return cls(per_time, per_time / age_agnostic_bound(system), name == "expected", *moments)


@inlined
def reward_of(reward: Reward, tally: Tally, outcome: Outcome) -> float:
    """`tally` is that of the observer `LAST_STEP`."""
    duration, area = outcome.duration, tally.path.step_area
    if reward.is_expected:
        duration, variance = reward.slots[outcome.source], reward.variances[outcome.source]
        area = compiled_area_under(tally.path.weighted_age, duration, variance)
    return float(reward.per_time * duration - reward.per_area * area)
