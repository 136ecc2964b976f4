"""A bound from a potential that is a sum over the sources, chosen by a linear program.

If `area − ρ·duration + E h(x') − h(x) ≥ 0` for all ages x and all actions, no policy beats ρ. Here
`h = Σ w h_n(x_n)`, and each `h_n` is a concave quadratic spline. The program sees a few ages only,
so its own figure proves nothing. The bound comes from `_Part.least`, which covers every age.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from aoi_env._support import progress
from aoi_env._support.arrays import Floats
from aoi_env.model.capped import capped_moments
from aoi_env.theory.tight.actions import Action, drawn_moments

_ROUNDS, _MOST_HALVINGS = 6, 30
_CLOSE = 2e-4  # of the bound: what the program's figure may lose in the check
_MARGIN = 2e-5  # of a source's interval: what the check gives away between its points


class _Part(NamedTuple):
    """What one source adds to the inequality for some like actions, per unit of their time.

    A spline is its curvature between the knots, with the sign turned, and then its last slope.
    """

    action: Action
    knots: Floats
    actions: list[int]

    def change(self, ages: Floats) -> Floats:
        """Times a spline, this is `E h(x') − h(x)` over the mean duration, at each age."""
        x = ages[:, None]
        capped = np.minimum(x, self.knots)
        first, second, age = -capped, -(capped**2), -x
        for way in self.action.ways:
            start = np.zeros((1, 1)) if way.delivers else x + way.lead
            mean, square = capped_moments(way.service, self.knots - start)
            first = first + way.chance * (start + mean)
            second = second + way.chance * (start * (start + 2 * mean) + square)
            age = age + way.chance * (start + drawn_moments(way.service)[0])
        return np.hstack([np.diff(self.knots * first - second / 2), age]) / self.action.mean

    def least(self, spline: Floats, margin: float) -> tuple[float, Floats]:
        """A value that `x + change(x) @ spline` is never below, and ages where it comes close.

        `E h(x')` is concave, so between two points the sum sags by no more than h's own curvature
        allows. Past the last knot it does not fall, since the last slope is limited.
        """
        ages = _subdivided(self.knots, 4)
        values = ages + self.change(ages) @ spline
        for halvings in range(_MOST_HALVINGS + 1):
            curvature = spline[np.searchsorted(self.knots, ages[:-1], "right") - 1]
            sag = curvature * np.diff(ages) ** 2 / (8 * self.action.mean)
            floors = np.minimum(values[:-1], values[1:]) - sag
            doubtful = np.flatnonzero(floors < values.min() - margin)
            if not 0 < len(doubtful) < 20_000 or halvings == _MOST_HALVINGS:
                break
            middles = (ages[doubtful] + ages[doubtful + 1]) / 2
            ages = np.insert(ages, doubtful + 1, middles)
            values = np.insert(values, doubtful + 1, middles + self.change(middles) @ spline)
        pieces = np.split(np.arange(len(ages)), np.searchsorted(ages, self.knots[1:-1]))
        return float(floors.min()), ages[[piece[values[piece].argmin()] for piece in pieces]]


class _Source:
    """A source's parts, and the ages at which the program holds each to its least value."""

    def __init__(self, n: int, actions: Sequence[Action], interval: float, pieces: int) -> None:
        alike: dict[Action, list[int]] = {}
        for a, action in enumerate(actions):
            alike.setdefault(action if a == n else action.to_others, []).append(a)
        knots = _knots(interval, max(action.second / action.mean for action in actions), pieces)
        self.interval = interval
        self.steepest = actions[n].mean / actions[n].success
        self.parts = [_Part(action, knots, members) for action, members in alike.items()]
        self.ages = [_subdivided(knots, 2) for _ in self.parts]
        self.size = len(knots)

    def constraints(self) -> tuple[scipy.sparse.csr_array, Floats]:
        """On the spline, with its slope over `steepest`, and each least value over `interval`."""
        pairs = list(zip(self.parts, self.ages, strict=True))
        changes = np.vstack([part.change(ages) for part, ages in pairs]) / self.interval
        changes[:, -1] *= self.steepest
        owners = np.repeat(np.eye(len(pairs)), [len(ages) for ages in self.ages], axis=0)
        limits = np.concatenate(self.ages) / self.interval
        return scipy.sparse.csr_array(np.hstack([-changes, owners])), limits

    def check(self, solved: Floats, totals: Floats, weight: float) -> None:
        """Adds its true least values to the actions' totals, and keeps the ages that it missed."""
        spline = np.append(np.maximum(solved[: self.size - 1], 0), 0.0)
        spline[-1] = self.steepest * np.clip(solved[self.size - 1], 0, 1)
        margin = _MARGIN * self.interval
        for k, part in enumerate(self.parts):
            least, lowest = part.least(spline, margin)
            totals[part.actions] += weight * least
            values = lowest + part.change(lowest) @ spline
            missed = values < solved[self.size + k] * self.interval - margin
            self.ages[k] = np.append(self.ages[k], lowest[missed])


def separable_bound(
    actions: Sequence[Action], weights: Floats, intervals: Floats, pieces: int, known: float
) -> float:
    """`intervals` are the rough times between each source's deliveries. They place the knots.

    It stops as soon as it cannot improve on the `known` bound.
    """
    counted = np.flatnonzero(weights).tolist()
    sources = [_Source(n, actions, intervals[n], pieces) for n in counted]
    squares, best = np.array([action.second / (2 * action.mean) for action in actions]), known
    with progress.task("the bound's linear program", _ROUNDS) as advance:
        for _ in range(_ROUNDS):
            if (solution := _solve(sources, weights[counted], squares)) is None:
                break
            totals = squares.copy()
            for source, solved, weight in zip(sources, solution[1], weights[counted], strict=True):
                source.check(solved, totals, weight)
            best = max(best, float(totals.min()))
            advance(1)
            if best > (1 - _CLOSE) * solution[0]:
                break
    return best


def _solve(
    sources: list[_Source], weights: Floats, squares: Floats
) -> tuple[float, list[Floats]] | None:
    """The greatest ρ, and each source's variables. `None` if the solver gives up."""
    unit = float(weights @ [source.interval for source in sources])
    matrices, limits = zip(*(source.constraints() for source in sources), strict=True)
    links, ranges = [np.ones((len(squares), 1))], [(0.0, np.inf)]
    for source, weight in zip(sources, weights, strict=True):
        links.append(np.zeros((len(squares), source.size + len(source.parts))))
        for k, part in enumerate(source.parts):
            links[-1][part.actions, source.size + k] = -weight * source.interval / unit
        ranges += [(0.0, np.inf)] * (source.size - 1) + [(0.0, 1.0)]
        ranges += [(-np.inf, np.inf)] * len(source.parts)
    blocks = scipy.sparse.block_diag([scipy.sparse.csr_array((0, 1)), *matrices])
    matrix: Any = scipy.sparse.vstack([blocks, scipy.sparse.csr_array(np.hstack(links))])
    found = scipy.optimize.linprog(
        -np.eye(1, len(ranges))[0],
        matrix,
        np.concatenate([*limits, squares / unit]),
        bounds=ranges,
        method="highs-ipm",
    )
    if found.x is None:
        return None
    ends = np.cumsum([link.shape[1] for link in links])
    return float(found.x[0] * unit), np.split(found.x, ends[:-1])[1:]


def _knots(interval: float, longest_step: float, pieces: int) -> Floats:
    """Closest together round the interval, where a good potential levels off."""
    scale = min(longest_step, interval) / 2
    below, above = (np.arcsinh(reach / scale) for reach in (interval, interval + 2 * longest_step))
    points = pieces // 2 + 1
    offsets = np.append(np.linspace(-below, 0, points)[1:], np.linspace(0, above, points)[1:])
    return np.append(0.0, interval + scale * np.sinh(offsets))


def _subdivided(knots: Floats, parts: int) -> Floats:
    return np.append(np.linspace(knots[:-1], knots[1:], parts, endpoint=False).T, knots[-1])
