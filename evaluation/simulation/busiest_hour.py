"""The most airtime in any one hour. A duty cycle here is a long-run mean; a regulator's is not."""

import math

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env.model.links import airtime_factors
from aoi_env.model.system import System
from aoi_env.tables.units import SECONDS
from policies.protocol.policy import Policy
from policies.protocol.tallied_paths import TalliedPaths

HOUR = 3600.0  # seconds
_HOURS, _PILOT_STEPS, _MOST_WORK = 24, 10_000, 2e8
_READINGS, _MOST_NUMBERS = 40_000, 20_000_000


def busiest_hour(system: System, policy: Policy) -> Floats | None:
    """Each source's, in seconds, over a simulated day or less.

    `None` without a duty cycle or a unit, or if an hour has too many steps.
    """
    if "duty_cycle" not in system.features or system.unit not in SECONDS:
        return None
    seconds = SECONDS[str(system.unit)]
    pace = _PILOT_STEPS / _readings(system, policy, 1, _PILOT_STEPS)[0][-1]
    steps = min(_HOURS * HOUR / seconds * pace, _MOST_WORK / (9 + policy.rule.work))
    count = min(_READINGS, _MOST_NUMBERS // len(system), math.ceil(steps) + 1)
    times, airtimes = _readings(system, policy, count, math.ceil(steps / count))
    hour = HOUR / seconds
    if times[-1] < hour:
        return None
    ends = np.clip(np.concatenate([times, times + hour]), hour, times[-1])
    used = [np.interp(ends, times, a) - np.interp(ends - hour, times, a) for a in airtimes.T]
    return np.asarray(seconds * airtime_factors(system) * np.max(used, axis=1))


def _readings(system: System, policy: Policy, count: int, steps: int) -> tuple[Floats, Floats]:
    """The time and each source's airtime so far, at the start and after each so many steps."""
    rule = policy.rule
    paths = TalliedPaths(system, 1, 0, policy.age_scale, (), rule.reads_history, rule.idles)
    follow = paths.follower(rule, policy.initial_memory(1, 0)[0])
    time, airtime = paths.tally.path["time"], paths.tally.sources["airtime"]
    times, airtimes = np.zeros(count + 1), np.zeros((count + 1, len(system)))
    for reading in range(1, count + 1):
        follow(steps)
        times[reading], airtimes[reading] = time[0], airtime[0]
    return times, airtimes
