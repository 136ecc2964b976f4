"""`adaptive-index` as a compiled `Rule`, with what it remembers of each source."""

import math
from typing import Any

import numpy as np

from aoi_env._jit.addresses import records
from aoi_env._jit.compiled import helper, twin
from aoi_env._util.arrays import Floats, Records
from policies.argmax import first_highest
from policies.indices import formulas
from policies.indices.formulas import BACKED_OFF, IMPOSSIBLE
from policies.indices.tables import BY_AGE, BY_INDEX, Constants, IndexTables
from policies.rule import Memory, Rule, Seen


@helper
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


@helper(simd=True)
def _decay(x: float) -> float:
    """`exp(−x)` for x ≥ 0, to seven digits where it counts. A call would cost a third more."""
    y = min(x, 64.0) * (1 / 64)
    square = y * y
    rest = 1 / 24 - y * (1 / 120) + square * (1 / 720)
    value = 1 - y + square * (1 / 2 - y * (1 / 6) + square * rest)
    for _ in range(6):
        value *= value
    return value


# `formulas.py` as compiled code, with quicker powers and exponentials.
def _compiled(function: Any) -> Any:
    return twin(function, ("power", _power), ("decay", _decay), ("floor", np.floor))


belief = _compiled(formulas.belief)
capacity = _compiled(formulas.capacity)
chance_of = _compiled(formulas.chance_of)
credit_left = _compiled(formulas.credit_left)
gain_of = _compiled(formulas.gain_of)
index_of = _compiled(formulas.index_of)
price_failures = _compiled(formulas.price_failures)
record_choice = _compiled(formulas.record_choice)
savings = _compiled(formulas.savings)
silence_of = _compiled(formulas.silence_of)


# What the index remembers of each source: what its failures take, and its spare airtime.
_PRICES = "failed", "failed_variance", "probe_cost"  # the model's, or as measured
_FIELDS = (
    *((name, "f8") for name in _PRICES),
    ("last_failure", "f8"),  # how long it took
    ("earlier_failure", "f8"),
    # These four matter to a real poller. In a simulation they keep their first values.
    ("suspected_loss", "f8"),  # as its own last polls suggest, on too little evidence to price
    ("has_answered", "?"),
    ("refuses", "?"),  # it fails at once, where others time out
    ("is_woken", "?"),  # a source that fell silent with it has returned
    ("awaited", "f8"),  # its count of failures if the poll under way fails, or −1
    ("balance", "f8"),  # of airtime, after its last poll
    ("position", "i8"),  # in the pattern of the server of this number; −1 before any decision
)


def first_memory(sources: Records) -> Memory:
    """What the index remembers before any poll."""
    memory: Memory = records(len(sources), _FIELDS)
    for name in _PRICES:
        memory[name] = sources[name]
    memory["last_failure"] = memory["earlier_failure"] = sources["failed"]
    memory["awaited"] = -1
    memory["balance"] = -sources["airtime"]
    memory["position"] = -1
    memory["has_answered"] = True
    return memory


@helper
def learn(seen: Seen, sources: Records, constants: Constants, memory: Memory, n: int) -> None:
    """A decision follows the end of each poll, so a new failure has lasted since that began."""
    if seen.failures[n] == memory[n].awaited:
        memory[n].awaited = -1.0
        took = seen.since_poll[n] + constants.poll_time
        price_failures(sources, constants, memory, n, took, seen.failures[n])


@helper
def credit_seen(seen: Seen, source: Records, constants: Constants, memory: Memory, n: int) -> float:
    return float(credit_left(source, constants, memory[n], seen.since_poll[n], seen.credit[n]))


@helper
def choose(
    seen: Seen, sources: Records, constants: Constants, order: int, memory: Memory, scores: Floats
) -> int:
    """The open source of highest index, age or wait, as `order` says; or N, to idle.

    It fills in `scores`, with NaN for a source that may not be polled. By age or by turn, it keeps
    a duty cycle itself only where no credit enforces that.
    """
    size = len(scores)
    for n in range(size):
        learn(seen, sources, constants, memory, n)
        source = sources[n]
        age = seen.ages[n]
        since_poll = seen.since_poll[n]
        fill = credit_seen(seen, source, constants, memory, n)
        may_spend = fill >= 0 or (order != BY_INDEX and source.max_credit >= 0)
        if not (seen.mask[n] and may_spend):
            scores[n] = np.nan
        elif order == BY_INDEX:
            failures = seen.failures[n]
            scores[n] = index_of(source, constants, memory[n], age, since_poll, failures, fill)
        else:
            scores[n] = age if order == BY_AGE else since_poll
    least = constants.idle_below * constants.level if order == BY_INDEX else -np.inf
    if order == BY_INDEX and constants.has_budgets:
        # A needless probe would hold up the sources that are only waiting for their budgets.
        least = max(least, BACKED_OFF / 2)
    best = first_highest(scores)
    if not scores[best] >= least and seen.mask[size]:
        return size
    if math.isnan(scores[best]):  # it must poll, and every source has spent its duty
        best = 0
        for n in range(size):
            if seen.since_poll[n] > seen.since_poll[best]:
                best = n
    return best


@helper
def _has_dead_source(seen: Seen, sources: Records) -> bool:
    for n in range(len(sources)):
        failures = seen.failures[n]
        if failures >= 2:
            silence = silence_of(sources[n], seen.ages[n], seen.since_poll[n], failures)
            if chance_of(sources[n], silence, failures) < IMPOSSIBLE:
                return True
    return False


@helper
def decide(seen: Seen, tables: IndexTables, memory: Memory, scratch: Floats) -> int:
    """The index takes over from a plainer order or a pattern while a source is plainly dead."""
    sources = tables.sources
    constants = tables.constants
    polls, starts = tables.patterns
    size = len(scratch)
    is_plain = (tables.order != BY_INDEX or len(polls) > 0) and not _has_dead_source(seen, sources)
    best = choose(seen, sources, constants, tables.order if is_plain else BY_INDEX, memory, scratch)
    if len(polls):
        server = seen.server[0] % (len(starts) - 1)
        position = memory[server].position
        if position < 0:  # the index decides first, in case the caller does not keep the memory
            memory[server].position = 0
        elif is_plain:
            memory[server].position = (position + 1) % (starts[server + 1] - starts[server])
            slot = polls[starts[server] + position]
            if seen.mask[slot]:
                best = slot
            elif seen.mask[size]:
                best = size
    if best < size:
        record_choice(
            sources[best], constants, memory[best], seen.since_poll[best], seen.failures[best]
        )
    return best


def rule_of(tables: IndexTables) -> Rule:
    """The rule that follows these tables."""
    sources, constants, patterns, _ = tables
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
