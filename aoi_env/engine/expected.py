"""The expected step: what a poll may do, and what that costs. Planning and shaping use it."""

from typing import NamedTuple

import numpy as np

from aoi_env._jit.compiled import helper
from aoi_env._util.arrays import Floats
from aoi_env.engine.measures import compiled_area_under
from aoi_env.model.links import turn_moments
from aoi_env.model.service_maths import service_nodes
from aoi_env.model.system import System, modelled_sources


class Move(NamedTuple):
    """One way in which polling a source may go. An array of them has these as its last axis."""

    chance: float
    duration: float
    variance: float  # of the duration, if the move stands for many
    delivered: float  # 1 or 0
    fresh_age: float  # the source's age after a delivery


def poll_moves(system: System, source: int) -> list[Move]:
    """A single poll, as a few moves that keep the moments of its duration."""
    loss = float(system.loss[source])
    nodes = service_nodes(modelled_sources(system)[source].service)
    return [
        Move(chance * share, system.poll_time + time, 0.0, delivered, time)
        for delivered, share in ((1.0, 1 - loss), (0.0, loss))
        for time, chance in zip(nodes.times.tolist(), nodes.chances.tolist(), strict=True)
        if share > 0
    ]


def poll_move_table(system: System) -> Floats:
    """Each source's `poll_moves`, padded with moves of no chance."""
    listed = [poll_moves(system, source) for source in range(len(system))]
    table = np.zeros((len(system), max(map(len, listed)), len(Move._fields)))
    for row, moves in zip(table, listed, strict=True):
        row[: len(moves)] = moves
    return table


def turn_moves(system: System) -> Floats:
    """Each source's turn as one sure move."""
    sure = np.ones(len(system))
    means, variances = turn_moments(system)
    return np.stack([sure, means, variances, sure, system.means], axis=1)


@helper
def move_in(row: Floats) -> Move:
    return Move(row[0], row[1], row[2], row[3], row[4])


@helper(simd=True)
def expected_step(weights: Floats, ages: Floats, source: int, move: Move) -> float:
    """Make the move on `ages`, in place. Returns its mean weighted area."""
    weighted_age = 0.0
    for n in range(len(ages)):
        weighted_age += weights[n] * ages[n]
        ages[n] += move.duration
    if move.delivered:
        ages[source] = move.fresh_age
    return float(compiled_area_under(weighted_age, move.duration, move.variance))
