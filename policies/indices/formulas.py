"""The index of one source, and the books that it keeps, as plain functions of plain attributes.

`Scheduler` runs them as they are, and `adaptive_rule.py` compiles them for the simulator.
`adaptive_index.h.in` and `adaptive_silence.h.in` in `evaluation/field/c/` are their twins in C.
"""

import math
from math import floor

from aoi_env._util.arrays import Records
from aoi_env.features.credit import refilled
from policies.indices.tables import THETA, Constants

LONGER = 3.0  # outages count as this much longer, as backing off from a true one costs dearly
BACKED_OFF = -1e200  # below any index that a time of up to 1e30 can give
# In levels, under deadlines: the worth of one interval's wait for any source, and of a due probe.
NEGLECT = 1e-3
PROBE = 0.1
# In levels, under ages: a due probe goes ahead of any source but one that a timeout has held up.
DUE = 4.0
OVERDUE = 100.0  # likewise at `max_backoff`, where it goes ahead of a near deadline too
# A run of failures rarer than the first shows that the model is wrong. The second ends a pattern.
UNLIKELY = 0.003
IMPOSSIBLE = 1e-9
# A back-off doubles only as its run of failures gets so much rarer. Its cost grows by 4, so plain
# losses that pass for a silence cost little, however heavy the loss.
RARER = 8.0
# In failures' durations. Most outages end soon, so after one begins the back-off doubles slowly.
DOUBLING_TIME = 20.0
MOST_DOUBLINGS = 60.0
DUTY_KEPT = 0.99  # of a duty cycle that the index keeps itself
SURPRISE = 4.0  # standard errors between measured failures and the model, at which it yields
JITTER = 1e-3  # of a failure's duration, as its least standard deviation

power = math.pow


def decay(x: float) -> float:
    return math.exp(-x)


def _faded(x: float) -> float:
    """`1 − exp(−x)`, which must not round to 0."""
    return max(1 - decay(x), min(x, 1e-9))


def chance_of(source: Records, silence: float, failures: float) -> float:
    """Of so many failures in a row, under the model."""
    share = source.outage_share
    chance = power(1 - source.success * (1 - share), failures)
    if share > 0:
        chance += share * decay(silence / (LONGER * source.outage_time))
    return float(chance)


def _rarity(source: Records, kept: Records, silence: float, failures: float) -> float:
    """How many times rarer its run of failures is than the rarest that passes for chance."""
    false_alarm = max(1.0, source.alarm_scale * kept.probe_cost)
    chance = power(max(1 - source.success, kept.suspected_loss), failures)
    if source.outage_share > 0 and not kept.refuses:  # no known outage excuses hammering
        chance = max(chance, chance_of(source, silence, failures))
    return float(UNLIKELY / false_alarm / (chance + 1e-300))


def is_silent(source: Records, kept: Records, silence: float, failures: float) -> bool:
    return failures >= 2 and _rarity(source, kept, silence, failures) > 1


def backoff(
    source: Records, constants: Constants, kept: Records, silence: float, failures: float
) -> float:
    """The time from one probe of a silent source to the next.

    The rest between them doubles with each failure, up to `max_backoff`. A source that only times
    out is probed sooner where that costs the others little.
    """
    if kept.is_woken:
        return float(kept.failed)
    rarity = _rarity(source, kept, silence, failures)
    doublings = min(failures - 2.0, math.log(rarity) / math.log(RARER), MOST_DOUBLINGS)
    # It balances the source's loss against the others', if a return is likely.
    least_rest = max(math.sqrt(source.probe_scale * kept.probe_cost), source.interval)
    rest = max(least_rest, kept.failed * power(2.0, doublings))
    if not kept.refuses:
        rest = min(rest, constants.probe_spacing * kept.probe_cost - kept.failed)
        doubling_time = kept.failed * (DOUBLING_TIME if kept.has_answered else 1.0)
        doublings = min(silence / doubling_time, MOST_DOUBLINGS)
        rest = min(rest, least_rest * power(2.0, doublings))
    return float(min(kept.failed + rest, constants.max_backoff))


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
    was_down = prior / (prior + (1 - prior) * power(1 - source.success, failures) + 1e-300)
    stayed_up = (1 - was_down) * (1 - share * forgotten)
    came_back = was_down * (1 - share) * forgotten
    up = stayed_up + came_back
    waited = silence * (stayed_up + came_back * forgotten * forgotten) / (up + 1e-300)
    return up, since_poll + waited


def gain_of(
    source: Records, constants: Constants, age: float, unheard: float
) -> tuple[float, float]:
    """By how much a success would lower the age, and what that is worth against a fresh sample."""
    period = source.period
    arrival = source.arrival
    lost = source.relay_loss
    if period > 0:  # the age reveals the phase
        gain = period * floor((age + constants.poll_time) / period + 1e-6)
        worth = max(gain - constants.staleness * (age + constants.poll_time - gain), 0.0)
        return gain + lost * (unheard - gain), worth + lost * (unheard - worth)
    if arrival > 0:
        is_new = _faded(unheard / arrival)
        gain = (age - unheard - arrival) * is_new + unheard
        return unheard + constants.freshness * (max(gain, 0.0) - unheard), unheard
    return unheard, unheard


def silence_of(source: Records, age: float, since_poll: float, failures: float) -> float:
    """About the time from its last success to its last failure."""
    lag = source.arrival + source.period / 2
    return float(max(age - since_poll - lag, 0.0)) if failures > 0 else 0.0


def _urgency(source: Records, constants: Constants, age: float) -> float:
    slack = source.deadline - age - source.served
    early = slack - constants.lead * constants.slot - source.relay_loss * source.deadline / 2
    ramp = decay(max(early, 0.0) * (1 / (constants.ramp * constants.slot)))
    return float(constants.lateness * ramp if slack < 0 else ramp)


def _probe(constants: Constants, due: float) -> float:
    """The index of a probe. `due` is the share of its gap that has passed."""
    if due < 1:
        return float(BACKED_OFF * (2 - due))
    return float((PROBE if constants.by_deadline else DUE) * constants.level * due * due)


def index_of(
    source: Records,
    constants: Constants,
    kept: Records,
    age: float,
    since_poll: float,
    failures: float,
    fill: float,
) -> float:
    """`fill` is the share of its credit that is left."""
    silence = silence_of(source, age, since_poll, failures)
    longest = kept.failed if kept.is_woken else constants.max_backoff
    if failures >= 2 and since_poll >= longest:
        return float(OVERDUE * constants.level * power(since_poll / longest, 2.0))
    if is_silent(source, kept, silence, failures):
        return _probe(constants, since_poll / backoff(source, constants, kept, silence, failures))
    unheard = since_poll + silence
    up = 1.0
    waited = unheard
    if source.outage_share > 0:
        up, waited = belief(source, since_poll, silence, failures)
    gain, worth = gain_of(source, constants, age, unheard)
    success = up * source.success
    served = source.served
    failed = kept.failed
    slot = success * served + (1 - success) * failed
    weight = source.weight
    if fill < 1:
        weight *= power(fill, constants.thrift)
    if constants.patience and failures > 0:
        weight *= power(up, constants.patience)
    urgency = index = 0.0
    if source.deadline > 0:
        urgency = _urgency(source, constants, age) * (gain > 0)
        index = source.urgency * constants.level * urgency * up
    if constants.by_deadline:
        in_time = max(source.deadline - (age - gain) - served, 0.0)
        if constants.reach and in_time > 0:
            in_time *= power(in_time / (10 * constants.slot), constants.reach)
        overdue = since_poll / source.interval
        index += weight * success * (1 - source.relay_loss) * in_time * urgency / slot
        return float(index + NEGLECT * constants.level * overdue * overdue)
    if source.age_power != 1:
        fresh = source.arrival + source.period / 2 + source.relay_delay + served
        weight *= power((waited + fresh) / (source.interval + fresh), source.age_power - 1)
    # Waiting avoids no outage, so a link that last answered is not charged for the risk of one.
    sure = success if failures > 0 else source.success
    variance = sure * source.served_variance + (1 - sure) * kept.failed_variance
    variance += source.stalled_weight * sure * (1 - sure) * (served - failed) * (served - failed)
    retries = (2 - (2 - THETA) * source.success) * slot * up
    waited *= worth / (unheard + 1e-300)
    index += (weight * waited * (success * gain + retries) - variance) / slot
    if failures > 0 and failed > source.interval:
        # It may be dead, so those that its timeout has held up go ahead of the retry.
        index = min(index, _probe(constants, max(since_poll / failed, 1.0)))
    return float(index)


def price_as_modelled(source: Records, kept: Records) -> None:
    kept.failed = source.failed
    kept.failed_variance = source.failed_variance
    kept.probe_cost = source.probe_cost


def price_failures(
    sources: Records, constants: Constants, memory: Records, n: int, took: float, failures: float
) -> None:
    """By the median of the last three, so that one stall of the station does not count."""
    source = sources[n]
    kept = memory[n]
    low = min(kept.last_failure, kept.earlier_failure)
    median = min(max(took, low), max(kept.last_failure, kept.earlier_failure))
    kept.earlier_failure = kept.last_failure
    kept.last_failure = took
    price_as_modelled(source, kept)
    off = median - source.failed
    jitter = JITTER * source.failed
    if off * off * failures > SURPRISE * SURPRISE * (source.failed_scatter + jitter * jitter):
        held_up = 0.0
        for other in range(len(sources)):
            wait = max(median - sources[other].spare_time, 0.0)
            held_up += (other != n) * sources[other].share * wait * wait
        kept.failed = median
        kept.failed_variance = held_up
        kept.probe_cost = median + held_up / (2 * constants.aoi)


def savings(source: Records, constants: Constants, kept: Records, since_poll: float) -> float:
    """The airtime that a paced source has to spare."""
    rate = DUTY_KEPT * source.duty_cycle
    capacity = constants.savings * source.airtime
    return refilled(kept.balance, since_poll, rate, capacity)


def record_choice(
    source: Records, constants: Constants, kept: Records, since_poll: float, failures: float
) -> None:
    """A poll that the index did not choose leaves no debt but its own."""
    kept.balance = max(savings(source, constants, kept, since_poll), 0.0) - source.airtime
    kept.awaited = failures + 1.0


def capacity(source: Records, constants: Constants) -> float:
    """Of the credit that the index goes by."""
    is_enforced = source.max_credit >= 0 and not source.is_paced
    return float(source.max_credit if is_enforced else constants.savings * source.airtime)


def credit_left(
    source: Records, constants: Constants, kept: Records, since_poll: float, credit: float
) -> float:
    """The share of it, or −1 for a paced source that has spent its duty cycle."""
    if source.is_paced:
        credit = savings(source, constants, kept, since_poll)
    elif source.max_credit >= 0:
        credit = max(credit, 0.0)
    else:
        return 1.0
    most = capacity(source, constants)
    return float((credit + source.airtime) / (most + source.airtime)) if credit >= 0 else -1.0
