"""The index itself. `evaluation/output/c/adaptive_index.h.in` is its twin in C."""

import math

import numpy as np

from aoi_env._support.arrays import Floats, Records
from aoi_env._support.compiled import inlined, vectorised
from aoi_env._support.intrinsics import pointer_to
from aoi_env.model.schedules import Patterns
from policies.indices.adaptive.memory import first_memory, learn, record_choice, savings
from policies.indices.adaptive.tables import Constants, IndexTables
from policies.indices.variance import THETA
from policies.protocol.argmax import first_highest
from policies.protocol.rule import Memory, Rule, Seen

LONGER = 3.0  # outages count as this much longer, as backing off from a true one costs dearly
BACKED_OFF = -1e200  # below any index that a time of up to 1e30 can give
# In levels, under deadlines: the worth of one interval's wait for any source, and for a silent one.
NEGLECT, PROBE = 1e-3, 0.1
# A run of failures rarer than the first shows that the model is wrong. The second ends a pattern.
UNLIKELY, IMPOSSIBLE = 0.003, 1e-9
# The longest gap between probes, in what one costs the others by its length and by holding them up.
PROBE_BY_LENGTH, PROBE_BY_HOLDING = 8.0, 12.0
PROBE_AT_MOST = 6.0  # the least gap in the end, in its length, however little the others want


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
def _chance_of(source: Records, silence: float, failures: float) -> float:
    """Of so many failures in a row, under the model."""
    share = source.outage_share
    chance = _power(1 - source.success * (1 - share), failures)
    if share > 0:
        chance += share * _decay(silence / (LONGER * source.outage_time))
    return float(chance)


@inlined
def _is_silent(source: Records, kept: Records, silence: float, failures: float) -> bool:
    false_alarm = max(1.0, source.alarm_scale * kept.probe_cost)
    return bool(_chance_of(source, silence, failures) < UNLIKELY / false_alarm)


@inlined
def _probe_gap(source: Records, kept: Records, silence: float) -> float:
    longest = PROBE_BY_LENGTH * kept.failed + PROBE_BY_HOLDING * (kept.probe_cost - kept.failed)
    return float(max(math.sqrt(source.probe_scale * kept.probe_cost), min(silence / 2, longest)))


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
def _index(
    source: Records, constants: Constants, kept: Records, seen: Seen, n: int, fill: float
) -> float:
    """`fill` is the share of its credit that is left."""
    age, since_poll, failures = seen.ages[n], seen.since_poll[n], seen.failures[n]
    silence = silence_of(source, age, since_poll, failures)
    unheard = since_poll + silence
    up, waited, is_probe = 1.0, unheard, False
    if failures >= 2 and _is_silent(source, kept, silence, failures):
        gap = _probe_gap(source, kept, silence)
        if since_poll < max(gap / 2, min(silence / 16, PROBE_AT_MOST * kept.failed)):
            return float(BACKED_OFF * (2 - since_poll / gap))
        unheard = waited = source.interval * since_poll / gap  # due when the gap has passed
        is_probe = True
    elif source.outage_share > 0:
        up, waited = belief(source, since_poll, silence, failures)
    gain, worth = (unheard, unheard) if is_probe else gain_of(source, constants, age, unheard)
    success, served, failed = up * source.success, source.served, kept.failed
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
    variance = sure * source.served_variance + (1 - sure) * kept.failed_variance
    variance += sure * (1 - sure) * (served - failed) * (served - failed)
    retries = (2 - (2 - THETA) * source.success) * slot * up
    waited *= worth / (unheard + 1e-300)
    return float(index + (weight * waited * (success * gain + retries) - variance) / slot)


@inlined
def capacity(source: Records, constants: Constants) -> float:
    """Of the credit that the index goes by."""
    is_enforced = source.max_credit >= 0 and not source.is_paced
    return float(source.max_credit if is_enforced else constants.savings * source.airtime)


@inlined
def credit_left(seen: Seen, source: Records, constants: Constants, memory: Memory, n: int) -> float:
    """The share of it, or −1 for a paced source that has spent its duty cycle."""
    if source.is_paced:
        credit = savings(source, constants, memory[n], seen.since_poll[n])
    elif source.max_credit >= 0:
        credit = max(seen.credit[n], 0.0)
    else:
        return 1.0
    most = capacity(source, constants)
    return float((credit + source.airtime) / (most + source.airtime)) if credit >= 0 else -1.0


@inlined
def choose(
    seen: Seen, sources: Records, constants: Constants, memory: Memory, indices: Floats
) -> int:
    """Fills in `indices`, with NaN for a source that may not be polled."""
    size = len(indices)
    for n in range(size):
        learn(seen, sources, constants, memory, n)
        source, indices[n] = sources[n], np.nan
        fill = credit_left(seen, source, constants, memory, n)
        if seen.mask[n] and fill >= 0:
            indices[n] = _index(source, constants, memory[n], seen, n, fill)
    best = first_highest(indices)
    # A needless probe would hold up the sources that are only waiting for their budgets.
    least = max(
        constants.idle_below * constants.level, BACKED_OFF / 2 if constants.has_budgets else -np.inf
    )
    if not indices[best] >= least and seen.mask[size]:
        return size
    if np.isnan(indices[best]):  # it must poll, and every source has spent its duty
        return int(np.argmax(seen.since_poll))
    return best


@inlined
def _by_pattern(seen: Seen, sources: Records, patterns: Patterns, memory: Memory, best: int) -> int:
    """The next slot; or `best` while a source is plainly dead, or if the memory is not kept."""
    server, size = seen.server[0] % (len(patterns.starts) - 1), len(sources)
    if memory[server].position < 0:
        memory[server].position = 0
        return best
    for n in range(size):
        failures = seen.failures[n]
        if failures >= 2:
            silence = silence_of(sources[n], seen.ages[n], seen.since_poll[n], failures)
            if _chance_of(sources[n], silence, failures) < IMPOSSIBLE:
                return best
    start, position = patterns.starts[server], memory[server].position
    memory[server].position = (position + 1) % (patterns.starts[server + 1] - start)
    slot = int(patterns.polls[start + position])
    return slot if seen.mask[slot] else size if seen.mask[size] else best


@inlined
def decide(given: Seen, tables: IndexTables, memory: Memory, scratch: Floats) -> int:
    seen, sources, constants = pointer_to(given), tables.sources, pointer_to(tables.constants)
    best = choose(seen, sources, constants, memory, scratch)
    if len(tables.patterns.polls):
        best = _by_pattern(seen, sources, tables.patterns, memory, best)
    if best < len(scratch):
        since_poll, failures = seen.since_poll[best], seen.failures[best]
        record_choice(sources[best], constants, memory[best], since_poll, failures)
    return best


def rule_of(tables: IndexTables) -> Rule:
    sources, constants, patterns = tables
    waits = constants.idle_below > -np.inf or len(sources) in patterns.polls
    return Rule(
        decide,
        tables,
        ["ages", "since_poll", "failures", "mask", "credit", "server"],
        memory=first_memory(sources),
        scratch_size=len(sources),
        work=1 + 2 * len(sources),
        idles=bool(constants.has_budgets or waits),
    )
