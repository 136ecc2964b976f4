"""An estimate of what a state of the ages will cost, for planning and for shaping rewards."""

from aoi_env._support.arrays import Floats
from aoi_env._support.compiled import vectorised
from policies.indices.blocking import Turns


@vectorised
def cost_to_go(weights: Floats, turns: Turns, ages: Floats) -> float:
    """As if each source could be polled as soon as it is due."""
    total = 0.0
    for n in range(len(ages)):
        early = min(ages[n], turns.due[n])
        total += weights[n] * (early * (turns.due[n] - early / 2) + turns.means[n] * ages[n])
    return total
