"""The training reward: time-average AoI, with most of its noise taken out.

A step costs `E[area + Φ(next ages)] − Φ(ages)`, where Φ is the look-ahead's cost to go. The Φ terms
cancel along a path, so cost over time is still AoI.
"""

import numpy as np

from aoi_env._support.arrays import Floats, Ints
from aoi_env._support.compiled import kernel
from aoi_env.engine.expected import expected_step, move_in, poll_move_table
from aoi_env.model.system import System
from policies.indices.blocking import Turns, cost_to_go


class Shaping:
    def __init__(self, system: System, turns: Turns) -> None:
        self._world = system.weights, turns, poll_move_table(system)

    def costs(self, ages: Floats, sources: Ints) -> Floats:
        """Of polling each source from its row of ages."""
        costs = np.empty(len(sources))
        _fill_costs(*self._world, ages, sources, np.empty(ages.shape[1]), costs)
        return costs


@kernel
def _fill_costs(
    weights: Floats,
    turns: Turns,
    moves: Floats,
    ages: Floats,
    sources: Ints,
    later: Floats,
    costs: Floats,
) -> None:
    for row, source in enumerate(sources):
        costs[row] = -cost_to_go(weights, turns, ages[row])
        for k in range(moves.shape[1]):
            move = move_in(moves[source, k])
            if move.chance > 0:
                for n in range(len(later)):
                    later[n] = ages[row, n]
                area = expected_step(weights, later, source, move)
                costs[row] += move.chance * (area + cost_to_go(weights, turns, later))
