"""What an agent observes: each age over its source's ideal time between deliveries."""

import numpy as np

from aoi_env._util.arrays import Floats, read_only
from aoi_env.model.system import System
from aoi_env.theory.rates import rates_at_bound


def age_scale(system: System) -> Floats:
    """Each source's ideal time between deliveries, as assumed and but for timeouts and outages.

    One of weight 0 gets the longest of them.
    """
    system = system.told
    weighted = system.weights > 0
    intervals = 1 / (system.success * rates_at_bound(system))[weighted]
    scale = np.full(len(system), intervals.max())
    scale[weighted] = intervals
    return read_only(scale)
