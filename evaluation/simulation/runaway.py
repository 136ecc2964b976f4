"""Costs that grow exponentially. With growth g for each attempt, a mean needs `loss · g < 1`.

A variance needs the same of the square. Outages, waits for samples and service times have tails of
their own, which the cost must not outgrow either.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env.extensions.channel import steady_state
from aoi_env.extensions.sample_times import poisson_gap
from aoi_env.model.cost_curves import growths
from aoi_env.model.identity import users_features
from aoi_env.model.links import idle_slot, trips_after
from aoi_env.model.objectives import FEATURE_COST
from aoi_env.model.schedules import name_sources
from aoi_env.model.service_tails import log_growth
from aoi_env.model.source import Source
from aoi_env.model.system import System, modelled_sources, objective_of
from evaluation.simulation.profile import Profile

_ROUNDING = 1e-6
_FASTEST = 1e12  # in one poll; it stands for a rate that has no end


def warnings(system: System, profile: Profile) -> list[str]:
    for order, surely, so in (
        (1, True, "its mean is infinite"),
        (1, False, "its mean is likely infinite, and an interval means nothing"),
        (
            2,
            False,
            "its variance is infinite, and an interval means nothing",
        ),
    ):
        found = causes(system, profile, order, surely)
        if sources := [n for n, why in enumerate(found) if why and system.weights[n]]:
            return [f"the cost of {name_sources(sources)} {found[sources[0]]}, so {so}"]
    return []


def causes(system: System, profile: Profile, order: int, surely: bool) -> list[str]:
    """For each source, why this moment of its cost is infinite, or `""`.

    What holds `surely` takes a channel at its best. Nothing does if times are not the model's.
    """
    is_unsure = system.replays or users_features(system) or "credit" in system.features
    if objective_of(system) is not FEATURE_COST or (surely and is_unsure):
        return [""] * len(system)
    slots = functools.cache(functools.partial(_slots, system, surely))
    rates = (order * min(growth.rate, _FASTEST / system.means.min()) for growth in growths(system))
    return [
        _cause(system, profile, n, rate, order, slots) if rate else ""
        for n, rate in enumerate(rates)
    ]


def _slots(system: System, surely: bool, rate: float) -> Floats:
    """Of each source: its loss, and the log of the growth over a poll that fails, and over any."""
    growth = functools.cache(log_growth)

    def of(source: Source) -> tuple[float, float, float]:
        loss, slowdown = source.loss, 1.0
        if channel := source.channel:
            mean = min if surely else steady_state(channel).dot
            loss, slowdown = 1 - (1 - loss) * (1 - mean(channel["loss"])), mean(channel["slowdown"])
        served = growth(source.service, rate * slowdown)
        failed = rate * source.timeout if source.timeout else served
        dropped = (1 - loss) * source.relay_loss
        return (
            loss + dropped,
            _mixed(failed, loss, served, dropped),
            _mixed(failed, loss, served, 1 - loss),
        )

    columns = np.array([of(source) for source in modelled_sources(system)]).T
    columns[1:] += rate * system.poll_time if system.poll_time else 0.0
    return columns


def _mixed(one: float, share: float, other: float, others_share: float) -> float:
    parts = [
        v + math.log(s / (share + others_share))
        for v, s in ((one, share), (other, others_share))
        if s
    ]
    return float(np.logaddexp.reduce(parts)) if parts else 0.0


def _cause(
    system: System,
    profile: Profile,
    n: int,
    rate: float,
    order: int,
    slots: Callable[[float], Floats],
) -> str:
    source, (loss, failed, polled) = modelled_sources(system)[n], slots(rate)
    is_met = np.arange(len(system)) == n if system.servers > 1 else profile.shares
    if np.isinf(polled[np.flatnonzero(np.ones(len(system)) if is_met is None else is_met)]).any():
        return "grows faster than long service times become rare"
    gap = source.arrival_interval or 0.0
    gap = poisson_gap(source, system.tick) if source.arrivals == "bernoulli" else gap
    if source.arrivals != "periodic" and gap and rate * gap >= 1 - _ROUNDING:
        return "grows faster than long waits for a sample become rare"
    if source.outage_share and rate * source.outage_time >= 1 - _ROUNDING:
        return "grows faster than long outages become rare"
    attempt = failed[n]  # the least: each is tried again at once
    if profile.is_pattern:
        pattern = next(each for each in profile.policy.orders if n in each)
        polls = np.bincount(pattern, minlength=len(system) + 1)
        waits = polls[-1] * idle_slot(system) + trips_after(system, pattern).sum()
        others = [m for m in np.flatnonzero(polls[:-1]) if m != n]
        attempt += (polls[others] @ polled[others] + (rate * waits if waits else 0.0)) / polls[n]
    elif profile.shares is not None and system.servers == 1 and profile.shares[n]:
        others = [m for m in np.flatnonzero(profile.shares) if m != n]
        between = float(profile.shares[others] @ np.exp(np.minimum(polled[others], 700)))
        if between >= 1:
            return "grows faster than long gaps between its polls become rare"
        attempt += math.log(profile.shares[n] / (1 - between))
    if loss[n] and math.log(loss[n]) + attempt >= -_ROUNDING:
        factor = math.exp(min(attempt / order, 700))
        return f"grows {factor:.3g}-fold with each attempt, of which {100 * loss[n]:.3g}% fail"
    return ""
