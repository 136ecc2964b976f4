"""The index itself. `evaluation/output/c/adaptive_index.h.in` is its twin in C."""

import math

import numpy as np

from aoi_env._support.arrays import Floats, Records
from aoi_env._support.compiled import inlined, vectorised
from aoi_env._support.intrinsics import pointer_to
from aoi_env.features.credit import compiled_refilled
from policies.indices.adaptive.tables import Constants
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
def _is_unexplained(source: Records, silence: float, failures: float) -> bool:
    share = source.outage_share
    chance = _power(1 - source.success * (1 - share), failures)
    if share > 0:
        chance += share * _decay(silence / (LONGER * source.outage_time))
    return bool(chance < source.unlikely)


@inlined
def belief(
    source: Records, since_poll: float, silence: float, failures: float
) -> tuple[float, float]:
    """The chance that the link is up, and for how long an update would then have been waiting."""
    share = source.outage_share
    memory = source.outage_time * (1 - share)
    forgotten = _faded(since_poll / memory)
    if failures == 0:
        return 1 - share * forgotten, since_poll
    # Bayes' rule: it went down soon after the last success, or all were losses.
    prior = share * _faded(min(max(silence / failures, source.served), source.interval) / memory)
    was_down = prior / (prior + (1 - prior) * _power(1 - source.success, failures) + 1e-300)
    stayed_up = (1 - was_down) * (1 - share * forgotten)
    came_back = was_down * (1 - share) * forgotten
    up = stayed_up + came_back
    waited = silence * (stayed_up + came_back * forgotten * forgotten) / (up + 1e-300)
    return up, since_poll + waited


@inlined
def gain_of(
    source: Records, constants: Constants, age: float, unheard: float
) -> tuple[float, float]:
    """By how much a success would lower the age, and what that is worth against a fresh sample."""
    period, arrival, lost = source.period, source.arrival, source.relay_loss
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
def silence_of(source: Records, age: float, since_poll: float, failures: float) -> float:
    """About the time from its last success to its last failure."""
    lag = source.arrival + source.period / 2
    return float(max(age - since_poll - lag, 0.0)) if failures > 0 else 0.0


@inlined
def _urgency(source: Records, constants: Constants, age: float) -> float:
    slack = source.deadline - age - source.served
    early = slack - constants.lead * constants.slot - source.relay_loss * source.deadline / 2
    ramp = _decay(max(early, 0.0) * (1 / (constants.ramp * constants.slot)))
    return float(constants.lateness * ramp if slack < 0 else ramp)


@inlined
def _index(source: Records, constants: Constants, seen: Seen, n: int, fill: float) -> float:
    """`fill` is the share of its credit that is left."""
    age, since_poll, failures = seen.ages[n], seen.since_poll[n], seen.failures[n]
    silence = silence_of(source, age, since_poll, failures)
    unheard = since_poll + silence
    up, waited, is_probe = 1.0, unheard, False
    if failures >= 2 and _is_unexplained(source, silence, failures):
        gap = min(max(source.soonest, silence / 2), source.latest)
        if since_poll < gap / 2:
            return float(BACKED_OFF * (2 - since_poll / gap))
        unheard = waited = source.interval * since_poll / gap  # due when the gap has passed
        is_probe = True
    elif source.outage_share > 0:
        up, waited = belief(source, since_poll, silence, failures)
    if constants.in_turn:
        return float(since_poll)
    gain, worth = (unheard, unheard) if is_probe else gain_of(source, constants, age, unheard)
    success, served, failed = up * source.success, source.served, source.failed
    slot = success * served + (1 - success) * failed
    weight = source.weight * _power(min(fill, 1.0), constants.thrift)
    if constants.patience and failures > 0:
        weight *= _power(up, constants.patience)
    urgency = index = 0.0
    if source.deadline > 0 and not is_probe:
        urgency = _urgency(source, constants, age) * (gain > 0)
        index = source.urgency * constants.level * urgency * up
    if constants.by_deadline:
        in_time = max(source.deadline - (age - gain) - served, 0.0)
        if constants.reach and in_time > 0:
            in_time *= _power(in_time / (10 * constants.slot), constants.reach)
        overdue = (unheard if is_probe else since_poll) / source.interval
        index += weight * success * (1 - source.relay_loss) * in_time * urgency / slot
        return float(index + (PROBE if is_probe else NEGLECT) * constants.level * overdue * overdue)
    if source.age_power != 1 and not is_probe:
        fresh = source.arrival + source.period / 2 + source.relay_delay + served
        weight *= _power((waited + fresh) / (source.interval + fresh), source.age_power - 1)
    # Waiting avoids no outage, so a link that last answered is not charged for the risk of one.
    sure = success if failures > 0 else source.success
    variance = sure * source.served_variance + (1 - sure) * source.failed_variance
    variance += sure * (1 - sure) * (served - failed) * (served - failed)
    retries = (2 - (2 - THETA) * source.success) * slot * up
    waited *= worth / (unheard + 1e-300)
    return float(index + (weight * waited * (success * gain + retries) - variance) / slot)


@inlined
def savings(source: Records, balance: float, since_poll: float) -> float:
    """The airtime that a source has to spare, where nothing enforces its duty cycle."""
    rate, capacity = DUTY_KEPT * source.duty_cycle, SAVINGS * source.airtime
    return compiled_refilled(balance, since_poll, rate, capacity)


@inlined
def credit_left(
    seen: Seen, source: Records, constants: Constants, balances: Memory, n: int
) -> float:
    """The share of it, or −1 for a source that has spent a duty cycle which nothing enforces."""
    if source.max_credit >= 0:
        credit, most = max(seen.credit[n], 0.0), source.max_credit
    elif len(balances) and source.duty_cycle < 1 and not constants.in_turn:
        credit, most = savings(source, balances[n], seen.since_poll[n]), SAVINGS * source.airtime
    else:
        return 1.0
    return float((credit + source.airtime) / (most + source.airtime)) if credit >= 0 else -1.0


@inlined
def choose(
    seen: Seen, sources: Records, constants: Constants, balances: Memory, indices: Floats
) -> int:
    """Fills in `indices`, with NaN for a source that may not be polled."""
    size = len(indices)
    for n in range(size):
        source, indices[n] = sources[n], np.nan
        fill = credit_left(seen, source, constants, balances, n)
        if seen.mask[n] and fill >= 0:
            indices[n] = _index(source, constants, seen, n, fill)
    best = first_highest(indices)
    if not indices[best] >= constants.idle_below * constants.level and seen.mask[size]:
        return size
    if np.isnan(indices[best]):  # it must poll, and every source has spent its duty
        return int(np.argmax(seen.since_poll))
    return best


@inlined
def charge(sources: Records, balances: Memory, n: int, since_poll: float) -> None:
    """`balances` are those after each source's last poll. It is empty where none is needed."""
    if len(balances):
        balances[n] = savings(sources[n], balances[n], since_poll) - sources[n].airtime


@inlined
def highest_index(
    seen: Seen, tables: tuple[Records, Constants], balances: Memory, scratch: Floats
) -> int:
    sources, constants = tables[0], pointer_to(tables[1])
    best = choose(pointer_to(seen), sources, constants, balances, scratch)
    if best < len(scratch):
        charge(sources, balances, best, seen.since_poll[best])
    return best
