"""What `adaptive-index` knows of each source: its ideal interval, its prices, and the constants."""

from typing import NamedTuple

import numpy as np

from aoi_env._util.arrays import Floats, Records
from aoi_env.model.links import Links, forwarding, lag, turn_moments
from aoi_env.model.objectives import LATENESS
from aoi_env.model.schedules import Patterns
from aoi_env.model.system import System, objective_of
from aoi_env.model.time_scales import large_buckets, periods
from aoi_env.theory.rates import Pacing, best_rates, equivalent_system

# Ideal intervals that allow for slow polls holding up the sources that are due more often.
#
# The bounds suppose that every source can have even gaps. But a turn of length t forces a gap of at
# least `t + t_m` on each other source m, and where that exceeds m's interval `U_m` it costs
# `w_m (t + t_m − U_m)² / 2`: the same as so much more variance in the turn.

THETA = 0.25  # the variance index's weight on a poll's own length, where Whittle's is 1
_ROUNDS = 30


class Turns(NamedTuple):
    """A turn is a poll and its retries, up to a delivery. The arrays are per source."""

    means: Floats
    variances: Floats
    blocking: Floats  # the variance that would cost as much as holding up the others does
    intervals: Floats  # between a source's turns; 0 for a source of weight 0
    due: Floats  # the age at which a turn should start
    aoi: float  # an estimate of the best AoI, not a bound


def plan_turns(system: System) -> Turns:
    weights = system.weights
    means, variances = turn_moments(system)
    blocking = np.zeros(len(system))
    for _ in range(_ROUNDS):
        rates = best_rates(weights / 2, (variances + blocking) / 2, means)
        intervals = np.divide(1, rates, out=np.zeros(len(system)), where=weights > 0)
        aoi = weights @ (system.means + intervals / 2) + rates @ (variances + blocking) / 2
        change = _blocking(weights, means, intervals - means) - blocking
        if rates @ np.abs(change) < 1e-6 * aoi:
            break
        blocking = blocking + change / 2
    # Ages restart at the last attempt's service time, and intervals count from the first's.
    due = intervals - (means - system.means)
    return Turns(means, variances, blocking, intervals, due, float(aoi))


def held_up(weights: Floats, turns: Turns, durations: Floats) -> Floats:
    """For each source, the variance that costs as much as holding up the others for so long."""
    return _blocking(weights, durations, turns.intervals - turns.means)


def _blocking(weights: Floats, turns: Floats, slack: Floats) -> Floats:
    """For each source, `Σ w_m (turn − slack_m)₊²` over the other sources m."""
    order = np.argsort(slack)
    held_up = np.searchsorted(slack[order], turns)
    w0, w1, w2 = (np.append(0, np.cumsum((weights * slack**k)[order]))[held_up] for k in range(3))
    itself = weights * np.maximum(turns - slack, 0) ** 2
    blocking: Floats = np.maximum(w0 * turns**2 - 2 * w1 * turns + w2 - itself, 0)
    return blocking


# What the index knows of each source, and its few constants.


class Columns(NamedTuple):
    """The index gets them as `sources`, a record for each source."""

    weight: Floats  # as the ages count: lower where a duty cycle binds, higher behind a lossy relay
    success: Floats  # while its link is up
    served: Floats  # the mean duration of a poll that succeeds
    served_variance: Floats
    failed: Floats  # the mean duration of one that fails, as modelled
    failed_scatter: Floats  # the variance of that
    failed_variance: Floats  # with what it costs to hold up the others
    probe_cost: Floats  # to the others, as a duration
    probe_scale: Floats  # times that cost, the square of the best gap between probes
    alarm_scale: Floats  # times that cost, what a false alarm costs against a usual cycle
    spare_time: Floats  # for how long another's poll may last without holding it up
    share: Floats  # its weight, times the share of a long poll for which no server is free
    stalled_weight: Floats  # of the sources that a long poll of it holds up, itself included
    outage_share: Floats
    outage_time: Floats
    interval: Floats  # the usual time between its deliveries
    period: Floats  # of periodic samples, or 0
    arrival: Floats  # the mean interval of Poisson samples, or 0
    relay_loss: Floats
    relay_delay: Floats
    age_power: Floats
    deadline: Floats  # less the relay's delay; 0 without one
    urgency: Floats  # what nearing it adds to the index, in levels, to keep a `max_late`
    airtime: Floats  # the mean service time
    duty_cycle: Floats
    max_credit: Floats  # −1 where nothing enforces the duty cycle
    is_paced: Floats  # 1 if the index keeps the duty cycle itself, as no credit soon would


class Constants(NamedTuple):
    """The first six follow from the system. `adaptive.py` may choose others for the rest."""

    level: float  # the index at which a source is usually polled
    slot: float  # the mean time between decisions
    poll_time: float
    aoi: float  # about the best weighted AoI
    by_deadline: float  # 1 for that objective
    has_budgets: float  # 1 with a duty cycle or credit, where it may always wait
    idle_below: float = -np.inf  # in levels
    thrift: float = 1.0  # the power of the share of credit that is left
    savings: float = 3.0  # the polls that a paced source may save up
    staleness: float = 0.5  # how much a periodic sample loses as the next one nears
    freshness: float = 0.0  # 1 to count the age of a Poisson source's sample, not only the wait
    lead: float = 1.0  # in slots: by when, ahead of its deadline, a source is fully urgent
    ramp: float = 2.0  # in slots: the time in which its urgency grows by e
    reach: float = 0.0  # the further power of the time in hand after a success, in slots
    patience: float = 0.0  # the further power of the belief that a link is up
    lateness: float = 1.0  # the urgency of a source that is late already
    probe_spacing: float = 7.0  # in what one costs the others: the longest gap between probes
    max_backoff: float = np.inf  # the longest in any case


# What decides between the open sources: the index, the age alone, or the time since the last poll.
BY_INDEX, BY_AGE, BY_TURN = range(3)


class IndexTables(NamedTuple):
    sources: Records
    constants: Constants
    patterns: Patterns = Patterns(np.empty(0, np.int64), np.zeros(1, np.int64))  # if they do better
    order: int = BY_INDEX  # likewise


def tables_of(system: System) -> IndexTables:
    timeout, share, time = Links.of(system)
    plain = equivalent_system(system)
    turns = plan_turns(plain)
    failed = np.where(timeout > 0, system.poll_time + timeout, system.slots)
    failed_variance = np.where(timeout > 0, 0.0, system.variances)
    jam = _jam(system, failed, turns.intervals)
    blocked = held_up(system.weights, turns, failed) * jam
    # A probe every g costs the others `price · cost / g`, and the source `weight · g / 2`.
    cost = failed + (failed_variance + blocked) / (2 * turns.aoi)
    price = max(turns.aoi - float(system.weights @ plain.means), 0.0) / system.servers**2
    probe_scale = 2 * price / np.maximum(system.weights, 1e-6 * system.weights.max())
    interval = np.where(system.weights > 0, turns.intervals, turns.intervals.max()) / system.servers
    weight, interval, level = _paced(system, plain, interval)
    period = periods(system)
    delay = system.column("relay_delay")
    duty = system.column("duty_cycle")
    credit = system.column("max_credit", -1.0)
    deadline = system.column("deadline")
    deadline = np.where(deadline > 0, np.maximum(deadline - delay, 1e-9 * deadline), 0.0)
    if objective_of(system) is LATENESS:
        weight = system.weights
        level = float(np.mean((weight * deadline / plain.slots)[deadline > 0]))
    sources = Columns(
        weight=weight,
        success=system.success,
        served=system.slots,
        served_variance=system.variances / system.servers,
        failed=failed,
        failed_scatter=failed_variance,
        failed_variance=failed_variance / system.servers + blocked * ((timeout > 0) | (share > 0)),
        probe_cost=cost,
        probe_scale=probe_scale,
        alarm_scale=system.weights * probe_scale / (2 * turns.aoi * interval),
        spare_time=turns.intervals - turns.means,
        share=system.weights * jam,
        stalled_weight=system.weights + (1 - system.weights) * jam,
        outage_share=share,
        outage_time=time,
        interval=interval,
        period=period,
        arrival=system.column("arrival_interval") - period,
        relay_loss=system.column("relay_loss"),
        relay_delay=delay,
        age_power=system.column("age_power"),
        deadline=deadline,
        urgency=np.zeros(len(system)),
        airtime=system.means,
        duty_cycle=duty,
        max_credit=credit,
        is_paced=1.0 * (duty < 1) * ((credit < 0) | large_buckets(system)),
    )
    slot = float(np.sum(plain.slots / interval) / np.sum(1 / interval))
    by_deadline = float(objective_of(system) is LATENESS)
    has_budgets = float(((duty < 1) | (credit >= 0)).any())
    return IndexTables(
        np.rec.fromarrays(sources, [(name, float) for name in Columns._fields]),
        Constants(level, slot, system.poll_time, turns.aoi, by_deadline, has_budgets),
    )


def _jam(system: System, failed: Floats, intervals: Floats) -> float:
    """The share of a failed poll for which it holds up the other sources.

    They wait only while every other server is stalled too, and then for the first to come free.
    """
    success = system.success  # a source in an outage is seldom polled
    rates = np.divide(1, intervals * success, out=np.zeros(len(system)), where=intervals > 0)
    stalled = rates @ ((1 - success) * failed)
    stalled_share = stalled / (stalled + rates @ (success * system.slots))
    return float(stalled_share ** (system.servers - 1) / system.servers)


def with_urgency(tables: IndexTables, urgency: Floats) -> IndexTables:
    changed = tables.sources.copy()
    changed.urgency = urgency
    return tables._replace(sources=changed)


def _paced(system: System, plain: System, interval: Floats) -> tuple[Floats, Floats, float]:
    """The weights and intervals that powers and duty cycles imply, and the level."""
    weight = system.weights * (2 / forwarding(system) - 1)
    counted = system.weights > 0
    is_capped = np.zeros(len(system), bool)
    if not system.features.isdisjoint(("age_power", "duty_cycle")):
        pacing = Pacing(system.without("deadline"))
        gaps = pacing.best().gaps
        interval = gaps / system.success
        is_capped = gaps <= pacing.least * (1 + 1e-9)
        power = system.column("age_power")
        slopes = power * (interval + lag(system)) ** (power - 1)
        weight = weight * slopes / (system.weights @ slopes)
    due = weight * system.success * interval**2 / plain.slots
    free = counted & ~is_capped
    level = float(np.median(due[free]) if free.any() else due[counted].min())
    thrift = np.divide(level, due, out=np.ones(len(due)), where=is_capped & (due > level))
    return weight * thrift, interval, level
