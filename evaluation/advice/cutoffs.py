"""Candidate cutoffs, from a formula. A simulation then chooses among them.

A source's turn is a poll and its retries. With mean T and variance V, at rate f, it adds
`w (s + 1/(2f)) + f V/2` to the AoI, where s is the mean of the replies that arrive in time. That
is exact for one source. At a price λ on the link's time, each source can choose alone.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env.model.capped import parts_at
from aoi_env.model.cutoffs import outlasts_its_timeout
from aoi_env.model.measured import Measured
from aoi_env.model.service_tails import exceeded_with
from aoi_env.model.source import Source
from aoi_env.model.system import System

LEAST_IN_TIME = 0.02  # of the replies; no real device is as the model says further down
_LEAST_SAMPLES = 20  # in time, or a cutoff would be fitted to a log's few luckiest
_RAREST = 1e-6

Cutoffs = list[float | None]


class _Options(NamedTuple):
    """A source's turn under each cutoff. The last leaves it as it is."""

    cutoffs: Floats
    fresh: Floats
    turn: Floats
    variance: Floats


def why_not(source: Source) -> str | None:
    """The reason for which a source is left as it is."""
    if source.duty_cycle < 1:
        return "a duty cycle, which an abandoned reply still spends"
    if source.channel and set(source.channel["slowdown"]) != {1}:
        return "a channel that slows its replies"
    return None


def limits(source: Source) -> tuple[float, float]:
    """A log made under a timeout shows nothing of slower replies, so none is longer than that."""
    service, least = source.service, LEAST_IN_TIME
    if isinstance(service, Measured):
        least = min(max(least, _LEAST_SAMPLES / len(service.values)), 1.0)
    shortest, longest = exceeded_with(
        service, np.array([max(1 - least, _RAREST), _RAREST])
    ).tolist()
    if not isinstance(service, Measured):  # the inverse is rough for a mixture, and may give 0
        times = np.geomspace(1e-9 * service.mean, longest, 2000)
        is_enough = parts_at(service, times).beyond <= 1 - least
        shortest = float(times[is_enough.argmax()]) if is_enough.any() else longest
    if source.timeout and not outlasts_its_timeout(source):
        longest = min(longest, source.timeout)
    return min(max(shortest, 1e-9 * service.mean), longest), longest


def rounded(cutoff: float, source: Source) -> float:
    """Up, to three digits, but not past the timeout of its log."""
    digits = 2 - math.floor(math.log10(cutoff))
    up = round(math.ceil(cutoff * 10**digits * (1 - 1e-12)) / 10**digits, digits)
    return float(min(up, source.timeout) if source.timeout and cutoff <= source.timeout else up)


def _turns(source: Source, poll_time: float, cutoffs: Floats) -> _Options:
    """The last of `cutoffs` is the source's own, or infinity for none."""
    service, is_cut = source.service, np.isfinite(cutoffs)
    beyond, first, second = parts_at(service, np.where(is_cut, cutoffs, 1.0) * (1 + 1e-12))
    arrives = (1 - source.loss) * (1 - source.outage_share)
    in_time = np.maximum(np.where(is_cut, 1 - beyond, 1.0), 1e-12)
    fresh = np.where(is_cut, first, service.mean) / in_time
    spread = np.where(is_cut, second, service.second_moment) / in_time - fresh**2
    failure = poll_time + np.where(is_cut, cutoffs, source.timeout or service.mean)
    scatter = np.where(is_cut | bool(source.timeout), 0.0, service.variance)
    success = arrives * in_time
    retries = (1 - success) / success
    variance = np.maximum(spread, 0) + retries * (scatter + failure**2 / success)
    return _Options(cutoffs, fresh, poll_time + fresh + retries * failure, variance)


def _best_choices(system: System, options: list[_Options]) -> tuple[Any, float]:
    """Each source's place among its options, and the AoI."""
    fresh, turn, variance = (np.array(column) for column in [*zip(*options, strict=True)][1:])
    weights, rows = system.weights[:, None] + 1e-12, np.arange(len(system))
    variance = variance / system.servers
    low, high = 1e-12 * turn.min(), 1e3 * turn.max() * len(system)
    for _ in range(60):
        price = math.sqrt(low * high)
        per_turn = variance / 2 + price * turn
        costs = weights * fresh + np.sqrt(2 * weights * per_turn)
        chosen = costs.shape[1] - 1 - costs[:, ::-1].argmin(axis=1)  # a tie changes nothing
        load = (np.sqrt(weights / (2 * per_turn)) * turn)[rows, chosen].sum()
        low, high = (price, high) if load > system.servers else (low, price)
    return chosen, float(costs[rows, chosen].sum() - price * load)


def for_each(system: System) -> Cutoffs:
    """`None` leaves a source as it is."""
    points, options = max(40, min(4000, 200_000 // len(system))), []
    for source in system.sources:
        own = source.cutoff or math.inf
        grid = np.full(points, own) if why_not(source) else np.geomspace(*limits(source), points)
        options.append(_turns(source, system.poll_time, np.append(grid, own)))
    places = _best_choices(system, options)[0].tolist()
    return [
        rounded(float(each.cutoffs[place]), source) if place < points else None
        for source, each, place in zip(system.sources, options, places, strict=True)
    ]


def for_all(system: System) -> float | None:
    """For a poller that has one timeout."""
    sources = system.sources
    if len(sources) == 1 or any(map(why_not, sources)):
        return None
    lows, highs = zip(*map(limits, sources), strict=True)
    logged = [s.timeout for s in sources if s.timeout and not outlasts_its_timeout(s)]
    if max(lows) > (longest := min([max(highs), *logged])):
        return None
    grid = np.geomspace(max(lows), longest, 100)
    options = [_turns(source, system.poll_time, grid) for source in sources]
    ages = [
        _best_choices(system, [_Options._make(part[[k]] for part in each) for each in options])[1]
        for k in range(len(grid))
    ]
    return min([rounded(float(grid[np.argmin(ages)]), sources[0]), *logged])


def longer(system: System, cutoffs: Cutoffs) -> Cutoffs:
    """Twice as long, for a policy that does not retry at once, or another objective."""
    pairs = zip(system.sources, cutoffs, strict=True)
    return [each and rounded(max(each, min(2 * each, limits(s)[1])), s) for s, each in pairs]


def with_cutoffs(system: System, cutoffs: Cutoffs) -> System:
    keys: list[dict[str, Any]] = [{"cutoff": c, "timeout": None} if c else {} for c in cutoffs]
    pairs = zip(system.sources, keys, strict=True)
    return replace(system, sources=tuple(replace(source, **each) for source, each in pairs))
