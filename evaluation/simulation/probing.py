"""Shows a policy the stalls that no run would meet, and watches which ages it lets grow.

A stall is staged so that it never ends. Its real chance falls as `exp(−θt)`, where θ follows from
how often the policy then polls the stalled source. If some age grows as `c·t` meanwhile, that age
has a tail no lighter than `exp(−θx/c)`. So a cost of the rate r has no mean if `c·r ≥ θ`, and no
variance if `2c·r ≥ θ`. The age may be the stalled source's own, or that of one which waits for it.
"""

import functools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aoi_env._support.arrays import Flags, Floats
from aoi_env.extensions.cost_tables import CEILING
from aoi_env.model.service_tails import log_growth
from aoi_env.model.source import Source
from aoi_env.model.system import System, modelled_sources
from evaluation.simulation.drivers import Driver, Setup, make_driver
from evaluation.simulation.stalls import Spacing, Stall, staged, stalls_of

_MOST_STALLS = 12
_ROW = 1000  # of the seed's paths, beyond those of a run and its replications
_LOOKS = 32  # at the ages, while a probe's length doubles
_LEAST_STEPS = 2500
_PATIENCE = 8  # how much longer a probe may go on, where an age seems to run away
_RISING = 0.25  # of the time, as an age that seems to have no bound
_THROUGHOUT = 0.98  # of the time, as an age that has grown since the first few polls
_ROUNDS_TO_SHOW_DRAWS = 400


class Costs(NamedTuple):
    """Of each source."""

    rates: Floats  # 0 unless its cost counts, and grows exponentially
    ceiling_ages: Floats  # at which that cost is cut off


class Escape(NamedTuple):
    """A source whose cost outgrows some stalls."""

    source: int
    order: int  # of the first moment that is infinite
    is_seen: bool  # whether its age was followed up to the cost's ceiling
    stalls: list[Stall]


class _Window(NamedTuple):
    """The last doubling of a probe."""

    decay: float  # θ
    time: float  # since the probe began
    slopes: Floats  # c: the highest age over time
    proven: Floats  # the same, of the ages that have passed the ceiling in any window


class PolicyFailedError(Exception):
    """It raised an error before a probe could tell anything."""


def escapes(setup: Setup, costs: Costs, sees_channel: bool) -> Iterator[Escape]:
    for stalls in _worth_staging(setup.system, costs, sees_channel):
        window = _probe(setup, stalls, costs)
        slopes = np.where(window.slopes >= _RISING, window.slopes, 0.0)
        for order in (1, 2):
            for is_seen, known in ((True, window.proven), (False, slopes)):
                for n in np.flatnonzero(_outgrow(order * costs.rates * known, window.decay))[:1]:
                    yield Escape(int(n), order, is_seen, stalls)


def shares_at_random(setup: Setup, costs: Costs) -> Iterator[tuple[int, Floats]]:
    """The sources that a policy leaves to chance however old they are, with its shares of polls.

    Their longest gap between polls is then that of geometric ones, far above the mean gap.
    """
    system = setup.system
    counted = np.argsort(-costs.rates)[: min(np.count_nonzero(costs.rates), 2)]
    for n in counted.tolist():
        try:
            driver = _driver(setup, [Stall.of_failures(system, n, sees_channel=False)])
            steps = min(_ROUNDS_TO_SHOW_DRAWS * len(system), _budget(driver))
            _advance(driver, steps)
            tallies = driver.paths.tally.sources[0]
            tallies["polls"], tallies["longest_gap"] = 0, 0
            _advance(driver, steps)
        except PolicyFailedError:
            continue
        polls = int(tallies["polls"][n])
        if 30 <= polls < steps:
            geometric = math.log(polls) / -math.log1p(-polls / steps)
            if tallies["longest_gap"][n] > 1 + 0.7 * geometric:
                yield n, tallies["polls"] / steps


def _worth_staging(system: System, costs: Costs, sees_channel: bool) -> list[list[Stall]]:
    """The likeliest stalls, those of the fastest costs, and one that can take up every server."""
    sources = modelled_sources(system)
    stalls = [stall for n in range(len(system)) for stall in stalls_of(system, n, sees_channel)]
    decays = {id(stall): _decay_at_once(system, stall) for stall in stalls}
    stalls.sort(key=lambda stall: decays[id(stall)])
    distinct: dict[tuple[Source, str], Stall] = {}
    for stall in stalls:
        distinct.setdefault((replace(sources[stall.source], name=""), stall.what), stall)
    likeliest = list(distinct.values())
    chosen = likeliest[: _MOST_STALLS // 2]
    others = likeliest[_MOST_STALLS // 2 :]
    others.sort(key=lambda stall: -costs.rates[stall.source] / (decays[id(stall)] or 1e-300))
    groups = [[stall] for stall in chosen + others[: _MOST_STALLS // 2]]

    of_each_source: dict[int, Stall] = {}
    for stall in stalls:
        of_each_source.setdefault(stall.source, stall)
    together = list(of_each_source.values())[: system.servers]
    # Long polls on every server stop all decisions, so that there is nothing to ask the policy.
    if len(together) == system.servers > 1 and not all("service" in s.keys for s in together):
        groups.append(together)
    return groups


def _decay_at_once(system: System, stall: Stall) -> float:
    slot = float(system.slots[stall.source])
    odds = stall.odds(slot)
    return odds.per_time - odds.per_attempt / slot


def _probe(setup: Setup, stalls: list[Stall], costs: Costs) -> _Window:
    """Goes on until the stall is less likely than the ceiling is high, and no age is in doubt."""
    driver = _driver(setup, stalls)
    _advance(driver, max(4 * len(setup.system), 2 * _LOOKS))
    window = _doubled(setup.system, driver, stalls, costs, np.zeros(len(setup.system)))
    while not _outgrow(costs.rates * window.proven, window.decay).any():
        in_doubt = _outgrow(2 * costs.rates * window.slopes, window.decay) & (window.proven == 0)
        if window.decay * window.time >= math.log(CEILING) and not in_doubt.any():
            break
        is_rising = (window.slopes[in_doubt] >= _RISING).any()
        if driver.paths.steps >= _budget(driver) * (_PATIENCE if is_rising else 1):
            break
        try:
            window = _doubled(setup.system, driver, stalls, costs, window.proven)
        except PolicyFailedError:  # such as an overflow, at ages that it was not written for
            break
    return window


def _doubled(
    system: System, driver: Driver, stalls: list[Stall], costs: Costs, proven: Floats
) -> _Window:
    paths = driver.paths
    began, before = float(paths.tally.path["time"][0]), paths.tally.sources[0].copy()
    slopes, stride = np.zeros(len(system)), paths.steps // _LOOKS
    for _ in range(_LOOKS):
        _advance(driver, stride)
        time = float(paths.tally.path["time"][0])
        ages = paths.state.path["clock"][0] - paths.state.scored[0]
        now = np.where(ages >= _THROUGHOUT * time, 1.0, ages / time)
        slopes = np.maximum(slopes, now)
        proven = np.maximum(proven, np.where(ages >= costs.ceiling_ages, now, 0.0))
    decay = 0.0
    for stall in stalls:
        after = paths.tally.sources[0, stall.source]
        attempts = max(int(after["polls"] - before["polls"][stall.source]), 1)
        airtime = float(after["airtime"] - before["airtime"][stall.source])
        source = modelled_sources(system)[stall.source]
        decay += stall.decay(_spacing(source, (time - began) / attempts, airtime / attempts))
    return _Window(decay, time, slopes, proven)


def _spacing(source: Source, between: float, airtime: float) -> Spacing:
    """Only the attempt's own service is taken to vary, since a policy may go by the clock."""
    if source.timeout or source.channel:
        return Spacing(between, lambda rate: rate * between)
    rest = max(between - airtime, 0.0)
    served = functools.partial(log_growth, source.service)
    return Spacing(rest + source.service.mean, lambda rate: rate * rest + served(rate))


def _outgrow(rates: Floats, decay: float) -> Flags:
    return (rates > 0) & (rates >= decay)


def _driver(setup: Setup, stalls: list[Stall]) -> Driver:
    with _guarded():
        system = staged(setup.system, stalls)
        return make_driver(setup._replace(system=system, tails=False, first_row=_ROW))


def _budget(driver: Driver) -> int:
    """The steps of a probe that finds nothing."""
    return max(driver.chunk // 8, _LEAST_STEPS, 32 * len(driver.paths.system))


def _advance(driver: Driver, steps: int) -> None:
    with _guarded():
        driver.advance(steps)


@contextmanager
def _guarded() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception as error:  # a user's policy or feature may raise anything
        raise PolicyFailedError(str(error)) from error
