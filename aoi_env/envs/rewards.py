"""How a step is rewarded."""

from typing import Any, NamedTuple

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env._support.compiled import inlined, unsigned
from aoi_env._support.errors import unknown
from aoi_env.engine.observers import compiled_area_under
from aoi_env.features.state import Outcome
from aoi_env.model.extended import have_hooks
from aoi_env.model.links import Links, idle_slot, slot_moments
from aoi_env.model.system import System, modelled_sources

REWARDS = ("expected", "sampled", "area")
_KEEP_DURATIONS = {"queue", "bernoulli", "observed"}
_REWARD_SIZE = 0.1  # rewards of about this size suit untuned learners


class Reward(NamedTuple):
    """A step's reward is `per_time * duration - per_area * cost`, or the mean of that."""

    per_time: float
    per_area: float
    # For each action, failed and delivered: the mean and variance that stand for its duration.
    # A mean below 0 leaves the duration as it was drawn.
    moments: Floats

    @classmethod
    def named(
        cls, name: str, system: System, even: float, steps_per_time: float, scale: float
    ) -> "Reward":
        """An objective of `even` earns 0, and one that is `scale` lower earns 0.1 a step."""
        if name not in REWARDS:
            raise unknown("reward", name, REWARDS)
        moments = _expected_moments(system)
        if name != "expected":
            moments[:] = -1
        per_time = _REWARD_SIZE * steps_per_time
        if name == "area":
            return cls(0.0, 1.0, moments)
        return cls(per_time * (even / scale), per_time / scale, moments)


def _expected_moments(system: System) -> Floats:
    """Where a slot's length depends on a link's state, it is averaged given the outcome."""
    moments = np.empty((len(system) + 1, 2, 2))
    moments[:-1], moments[-1] = np.transpose(slot_moments(system))[:, None], (idle_slot(system), 0)
    links = Links.of(system)
    for n in np.flatnonzero(links.timeout * links.outage_share).tolist():
        failed = system.poll_time + links.timeout[n], 0.0
        moments[n] = failed, (system.slots[n], system.variances[n])
    if have_hooks(system, "approach") or {*have_hooks(system, "serve")} - _KEEP_DURATIONS:
        moments[:] = -1  # a duration depends on a feature's state, so it counts as it was drawn
    for n, source in enumerate(modelled_sources(system) if system.replays else []):
        if source.replays and (source.timeout or getattr(source.service, "timing", None)):
            moments[n] = -1
    return moments


@inlined
def reward_of(reward: Reward, sums: Any, outcome: Outcome) -> float:
    """`sums` is the path's tally, with the fields of `STEP_COSTS`."""
    duration, area = outcome.duration, sums.step_cost
    way = unsigned(outcome.delivered)
    mean = reward.moments[outcome.source, way, 0]
    if mean >= 0:
        variance = reward.moments[outcome.source, way, 1]
        duration, area = mean, compiled_area_under(sums.weighted_age, mean, variance)
    return float(reward.per_time * duration - reward.per_area * area)
