"""The index itself. `evaluation/output/c/adaptive_index.h.in` is its twin in C."""

import math

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env._support.compiled import inlined, vectorised
from aoi_env._support.intrinsics import pointer_to
from aoi_env.features.credit import compiled_refilled
from policies.indices.adaptive.tables import Constants, Sources
from policies.indices.variance import THETA
from policies.protocol.argmax import first_highest
from policies.protocol.rule import Memory, Seen

LONGER = 3.0  # outages count as this much longer, as backing off from a true one costs dearly
BACKED_OFF = -1e200  # below any index that a time of up to 1e30 can give
# In levels, under deadlines: the worth of one interval's wait for any source, and for a silent one.
NEGLECT, PROBE = 1e-3, 0.1
DUTY_KEPT, SAVINGS = 0.99, 3.0  # of a duty cycle that nothing enforces; and the polls it may save


@inlined
def _power(base: float, exponent: float) -> float:
    """Most exponents here are small multiples of a half, which need no call."""
    if exponent == 2:
        return base * base
    halves = int(2 * exponent)
    if halves != 2 * exponent or not -4 <= halves <= 16:
        return float(base**exponent)
    result = math.sqrt(base) if halves & 1 else 1.0
    for _ in range(abs(halves) >> 1):
        result *= base
    return result if halves >= 0 else 1 / result


@vectorised
def _decay(x: float) -> float:
    """`exp(−x)` for x ≥ 0, to seven digits where it counts. A call would cost a third more."""
    y = min(x, 64.0) * (1 / 64)
    square = y * y
    rest = 1 / 24 - y * (1 / 120) + square * (1 / 720)
    value = 1 - y + square * (1 / 2 - y * (1 / 6) + square * rest)
    for _ in range(6):
        value *= value
    return value


@inlined
def _faded(x: float) -> float:
    """`1 − exp(−x)`, which must not round to 0."""
    return max(1 - _decay(x), min(x, 1e-9))


@inlined
def _is_unexplained(sources: Sources, n: int, silence: float, failures: float) -> bool:
    share = sources.outage_share[n]
    chance = _power(1 - sources.success[n] * (1 - share), failures)
    if share > 0:
        chance += share * _decay(silence / (LONGER * sources.outage_time[n]))
    return bool(chance < sources.unlikely[n])


@inlined
def belief(
    sources: Sources, n: int, since_poll: float, silence: float, failures: float
) -> tuple[float, float]:
    """The chance that the link is up, and for how long an update would then have been waiting."""
    share = sources.outage_share[n]
    memory = sources.outage_time[n] * (1 - share)
    forgotten = _faded(since_poll / memory)
    if failures == 0:
        return 1 - share * forgotten, since_poll
    # Bayes' rule: it went down soon after the last success, or all were losses.
    prior = share * _faded(
        min(max(silence / failures, sources.served[n]), sources.interval[n]) / memory
    )
    was_down = prior / (prior + (1 - prior) * _power(1 - sources.success[n], failures) + 1e-300)
    stayed_up = (1 - was_down) * (1 - share * forgotten)
    came_back = was_down * (1 - share) * forgotten
    up = stayed_up + came_back
    return up, since_poll + silence * (stayed_up + came_back * forgotten * forgotten) / (
        up + 1e-300
    )


@inlined
def gain_of(
    sources: Sources, constants: Constants, n: int, age: float, unheard: float
) -> tuple[float, float]:
    """By how much a success would lower the age, and what that is worth against a fresh sample."""
    period, arrival, lost = sources.period[n], sources.arrival[n], sources.relay_loss[n]
    if period > 0:  # the age reveals the phase
        gain = period * np.floor((age + constants.poll_time) / period + 1e-6)
        worth = max(gain - constants.staleness * (age + constants.poll_time - gain), 0.0)
        return gain + lost * (unheard - gain), worth + lost * (unheard - worth)
    if arrival > 0:
        is_new = _faded(unheard / arrival)
        gain = (age - unheard - arrival) * is_new + unheard
        return unheard + constants.freshness * (max(gain, 0.0) - unheard), unheard
    return unheard, unheard


@inlined
def silence_of(sources: Sources, n: int, age: float, since_poll: float, failures: float) -> float:
    """About the time from its last success to its last failure."""
    lag = sources.arrival[n] + sources.period[n] / 2
    return float(max(age - since_poll - lag, 0.0)) if failures > 0 else 0.0


@inlined
def _urgency(sources: Sources, constants: Constants, n: int, age: float) -> float:
    slack = sources.deadline[n] - age - sources.served[n]
    early = (
        slack - constants.lead * constants.slot - sources.relay_loss[n] * sources.deadline[n] / 2
    )
    return (constants.lateness if slack < 0 else 1.0) * _decay(
        max(early, 0.0) * (1 / (constants.ramp * constants.slot))
    )


@inlined
def _index(
    sources: Sources,
    constants: Constants,
    n: int,
    age: float,
    since_poll: float,
    failures: float,
    fill: float,
) -> float:
    """`fill` is the share of its credit that is left."""
    silence = silence_of(sources, n, age, since_poll, failures)
    unheard = since_poll + silence
    up, waited, is_probe = 1.0, unheard, False
    if failures >= 2 and _is_unexplained(sources, n, silence, failures):
        gap = min(max(sources.soonest[n], silence / 2), sources.latest[n])
        if since_poll < gap / 2:
            return float(BACKED_OFF * (2 - since_poll / gap))
        unheard = waited = sources.interval[n] * since_poll / gap  # due when the gap has passed
        is_probe = True
    elif sources.outage_share[n] > 0:
        up, waited = belief(sources, n, since_poll, silence, failures)
    if constants.in_turn:
        return since_poll
    gain, worth = (unheard, unheard) if is_probe else gain_of(sources, constants, n, age, unheard)
    success, served, failed = up * sources.success[n], sources.served[n], sources.failed[n]
    slot = success * served + (1 - success) * failed
    weight = sources.weight[n] * _power(min(fill, 1.0), constants.thrift)
    if constants.patience and failures > 0:
        weight *= _power(up, constants.patience)
    urgency = index = 0.0
    if sources.deadline[n] > 0 and not is_probe:
        urgency = _urgency(sources, constants, n, age) * (gain > 0)
        index = sources.urgency[n] * constants.level * urgency * up
    if constants.by_deadline:
        in_time = max(sources.deadline[n] - (age - gain) - served, 0.0)
        if constants.reach and in_time > 0:
            in_time *= _power(in_time / (10 * constants.slot), constants.reach)
        overdue = (unheard if is_probe else since_poll) / sources.interval[n]
        index += weight * success * (1 - sources.relay_loss[n]) * in_time * urgency / slot
        return float(index + (PROBE if is_probe else NEGLECT) * constants.level * overdue * overdue)
    if sources.age_power[n] != 1 and not is_probe:
        fresh = sources.arrival[n] + sources.period[n] / 2 + sources.relay_delay[n] + served
        weight *= _power((waited + fresh) / (sources.interval[n] + fresh), sources.age_power[n] - 1)
    # Waiting avoids no outage, so a link that last answered is not charged for the risk of one.
    sure = success if failures > 0 else sources.success[n]
    variance = sure * sources.served_variance[n] + (1 - sure) * sources.failed_variance[n]
    variance += sure * (1 - sure) * (served - failed) * (served - failed)
    retries = (2 - (2 - THETA) * sources.success[n]) * slot * up
    waited *= worth / (unheard + 1e-300)
    return float(index + (weight * waited * (success * gain + retries) - variance) / slot)


@inlined
def savings(sources: Sources, n: int, balance: float, since_poll: float) -> float:
    """The airtime that a source has to spare, where nothing enforces its duty cycle."""
    rate, capacity = DUTY_KEPT * sources.duty_cycle[n], SAVINGS * sources.airtime[n]
    return compiled_refilled(balance, since_poll, rate, capacity)


@inlined
def credit_left(
    seen: Seen, sources: Sources, constants: Constants, balances: Memory, n: int
) -> float:
    """The share of it, or −1 for a source that has spent a duty cycle which nothing enforces."""
    if sources.max_credit[n] >= 0:
        credit, most = max(seen.credit[n], 0.0), sources.max_credit[n]
    elif len(balances) and sources.duty_cycle[n] < 1 and not constants.in_turn:
        credit, most = (
            savings(sources, n, balances[n], seen.since_poll[n]),
            SAVINGS * sources.airtime[n],
        )
    else:
        return 1.0
    return (
        float((credit + sources.airtime[n]) / (most + sources.airtime[n])) if credit >= 0 else -1.0
    )


@inlined
def choose(
    seen: Seen, sources: Sources, constants: Constants, balances: Memory, indices: Floats
) -> int:
    """Fills in `indices`, with NaN for a source that may not be polled."""
    size = len(indices)
    for n in range(size):
        indices[n] = np.nan
        fill = credit_left(seen, sources, constants, balances, n)
        if seen.mask[n] and fill >= 0:
            indices[n] = _index(
                sources, constants, n, seen.ages[n], seen.since_poll[n], seen.failures[n], fill
            )
    best = first_highest(indices)
    if not indices[best] >= constants.idle_below * constants.level and seen.mask[size]:
        return size
    if np.isnan(indices[best]):  # it must poll, and every source has spent its duty
        return int(np.argmax(seen.since_poll))
    return best


@inlined
def charge(sources: Sources, balances: Memory, n: int, since_poll: float) -> None:
    """`balances` are those after each source's last poll. It is empty where none is needed."""
    if len(balances):
        balances[n] = savings(sources, n, balances[n], since_poll) - sources.airtime[n]


@inlined
def highest_index(
    seen: Seen, tables: tuple[Sources, Constants], balances: Memory, scratch: Floats
) -> int:
    sources, constants = pointer_to(tables[0]), pointer_to(tables[1])
    best = choose(pointer_to(seen), sources, constants, balances, scratch)
    if best < len(scratch):
        charge(sources, balances, best, seen.since_poll[best])
    return best
