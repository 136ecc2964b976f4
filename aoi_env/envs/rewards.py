"""How a step is rewarded."""

from typing import NamedTuple

import numpy as np

from aoi_env._util.arrays import Floats
from aoi_env._util.errors import unknown
from aoi_env.model.links import Links, idle_slot, slot_moments
from aoi_env.model.system import System, modelled_sources
from aoi_env.model.time_scales import has_hidden_durations

REWARDS = ("expected", "sampled", "area")
_REWARD_SIZE = 0.1  # rewards of about this size suit untuned learners
_AS_DRAWN = -1.0


class Reward(NamedTuple):
    """A step's reward is `per_time * duration - per_cost * cost`, or the mean of that."""

    per_time: float
    per_cost: float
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
        moments = np.full((len(system) + 1, 2, 2), _AS_DRAWN)
        if name == "area":
            return cls(0.0, 1.0, moments)
        if name == "expected" and not has_hidden_durations(system):
            moments = _expected_moments(system)
        per_time = _REWARD_SIZE * steps_per_time
        return cls(per_time * (even / scale), per_time / scale, moments)


def _expected_moments(system: System) -> Floats:
    """Where a slot's length depends on a link's state, it is averaged given the outcome."""
    moments = np.empty((len(system) + 1, 2, 2))
    moments[:-1] = np.transpose(slot_moments(system))[:, None]
    moments[-1] = idle_slot(system), 0
    links = Links.of(system)
    for n in np.flatnonzero(links.timeout * links.outage_share).tolist():
        moments[n, 0] = system.poll_time + links.timeout[n], 0.0
        moments[n, 1] = system.slots[n], system.variances[n]
    if system.replays:
        for n, source in enumerate(modelled_sources(system)):
            if source.replays and (source.timeout or getattr(source.service, "timing", None)):
                moments[n] = _AS_DRAWN
    return moments
