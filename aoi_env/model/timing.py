"""When a measured trace's attempts took place, and how long its failures lasted."""

from collections.abc import Sequence

import numpy as np

from aoi_env._support.arrays import Floats, read_only
from aoi_env._support.errors import InputError
from aoi_env._support.limits import MAX_TIME

Times = Sequence[float] | Floats


def check_clock(clock: Times, attempts: int) -> Floats:
    """Each attempt's sampling instant, and then the instant at which the log begins again."""
    times = _times("clock", clock, most=np.inf)
    if len(times) not in (attempts, attempts + 1) or (np.diff(times) < 0).any():
        raise InputError(
            f"clock must have a reading for each of the {attempts} attempts, and never fall",
            "clock",
        )
    if len(times) == attempts:
        times = times - times[0]
        times = np.append(times, times[-1] * attempts / max(1, attempts - 1))
    if not times[0] < times[-1] <= MAX_TIME:
        raise InputError(f"clock must move on, by at most {MAX_TIME:g}", "clock")
    return read_only(times)


def check_failure_times(failure_times: Times, losses: int) -> Floats:
    """0 stands for a failure whose duration was not recorded."""
    times = _times("failure_times", failure_times, most=MAX_TIME)
    if len(times) != losses:
        raise InputError(
            f"failure_times must have a time for each of the {losses} losses", "failure_times"
        )
    return read_only(times)


def _times(key: str, given: Times, most: float) -> Floats:
    try:
        times = np.array(given, dtype=float)
    except (TypeError, ValueError, OverflowError):
        times = np.array(np.nan)
    if times.ndim != 1 or not (np.isfinite(times) & (times >= 0) & (times <= most)).all():
        raise InputError(f"{key} must be a list of finite times of 0 or more", key)
    return times
