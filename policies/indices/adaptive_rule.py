"""`adaptive-index` as a compiled `Rule`, with what it remembers of each source."""

import math
from typing import Any, NamedTuple

import numpy as np

from aoi_env._jit.addresses import (
    array_at,
    call,
    flags_at,
    floats_at,
    record_at,
    record_type,
    records,
    struct,
)
from aoi_env._jit.compiled import CFunction, helper, merged, twin, unsigned
from aoi_env._util.arrays import Floats, Ints, Records
from policies.argmax import first_highest
from policies.indices import formulas
from policies.indices.formulas import BACKED_OFF, IMPOSSIBLE
from policies.indices.tables import BY_AGE, BY_INDEX, Columns, Constants, IndexTables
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


def _compiled(function: Any) -> Any:
    """A function of `formulas.py` as compiled code, with quicker powers and exponentials."""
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

_SOURCE = struct(**dict.fromkeys(Columns._fields, float))
_CONSTANTS = struct(**dict.fromkeys(Constants._fields, float))
_sources_at = array_at(_SOURCE)
_constants_at = record_at(_CONSTANTS)
_memory_at = array_at(record_type(_FIELDS))
_scores_at = array_at(np.dtype(float))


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


@CFunction
def _choose_at(
    size: int,
    order: int,
    sources_address: int,
    constants_address: int,
    memory_address: int,
    scores_address: int,
    ages_address: int,
    since_poll_address: int,
    failures_address: int,
    credit_address: int,
    mask_address: int,
) -> int:
    """The work of `choose`, which is compiled once for the index, the agent and its training."""
    sources = _sources_at(sources_address, size)
    constants = _constants_at(constants_address)
    memory = _memory_at(memory_address, size)
    scores = floats_at(scores_address)
    waits = floats_at(since_poll_address)
    mask = flags_at(mask_address)
    for n in range(size):
        source = sources[unsigned(n)]
        kept = memory[unsigned(n)]
        age = floats_at(ages_address)[n]
        since_poll = waits[n]
        failures = floats_at(failures_address)[n]
        if failures == kept.awaited:
            # A decision follows the end of each poll, so a new failure has lasted since that began.
            kept.awaited = -1.0
            took = since_poll + constants.poll_time
            price_failures(sources, constants, memory, n, took, failures)
        fill = credit_left(source, constants, kept, since_poll, floats_at(credit_address)[n])
        may_spend = fill >= 0 or (order != BY_INDEX and source.max_credit >= 0)
        if not (mask[n] and may_spend):
            scores[n] = np.nan
        elif order == BY_INDEX:
            scores[n] = index_of(source, constants, kept, age, since_poll, failures, fill)
        else:
            scores[n] = age if order == BY_AGE else since_poll

    least = -np.inf
    if order == BY_INDEX:
        least = constants.idle_below * constants.level
        if constants.has_budgets:
            # A needless probe would hold up the sources that are only waiting for their budgets.
            least = max(least, BACKED_OFF / 2)
    best = first_highest(_scores_at(scores_address, size))
    if not scores[best] >= least and mask[size]:
        return size
    if math.isnan(scores[best]):  # it must poll, and every source has spent its duty
        best = 0
        for n in range(size):
            if waits[n] > waits[best]:
                best = n
    return best


class CompiledIndex(NamedTuple):
    """The index on one system, in the form that `choose` takes once it is `linked`."""

    sources: Records
    constants: Records  # only one
    choose_at: Any = _choose_at

    @classmethod
    def of(cls, sources: Records, constants: Constants) -> "CompiledIndex":
        return cls(np.array(sources, _SOURCE), np.array([constants[:]], _CONSTANTS))


@helper
def choose(seen: Seen, index: CompiledIndex, order: int, memory: Memory, scores: Floats) -> int:
    """The open source of highest index, age or wait, as `order` says; or N, to idle.

    It fills in `scores`, with NaN for a source that may not be polled. By age or by turn, it keeps
    a duty cycle itself only where no credit enforces that.
    """
    return call(
        index.choose_at,
        len(index.sources),
        order,
        index.sources.ctypes.data,
        index.constants.ctypes.data,
        memory.ctypes.data,
        scores.ctypes.data,
        seen.ages.ctypes.data,
        seen.since_poll.ctypes.data,
        seen.failures.ctypes.data,
        seen.credit.ctypes.data,
        seen.mask.ctypes.data,
    )


@merged
def _decide(
    seen: Seen, tables: tuple[CompiledIndex, int, Ints, Ints], memory: Memory, scratch: Floats
) -> int:
    """The index takes over from a plainer order or a pattern while a source is plainly dead."""
    index, order, polls, starts = tables
    sources = index.sources
    size = len(sources)
    is_plain = order != BY_INDEX or len(polls) > 0
    if is_plain:
        for n in range(size):
            failures = seen.failures[n]
            if failures >= 2:
                silence = silence_of(sources[n], seen.ages[n], seen.since_poll[n], failures)
                if chance_of(sources[n], silence, failures) < IMPOSSIBLE:
                    is_plain = False
                    break

    best = choose(seen, index, order if is_plain else BY_INDEX, memory, scratch)
    if len(polls):
        server = seen.server[0] % (len(starts) - 1)
        kept = memory[server]
        if kept.position < 0:  # the index decides first, in case the caller keeps no memory
            kept.position = 0
        elif is_plain:
            slot = polls[starts[server] + kept.position]
            kept.position = (kept.position + 1) % (starts[server + 1] - starts[server])
            if seen.mask[slot]:
                best = slot
            elif seen.mask[size]:
                best = size
    if best < size:
        constants = index.constants[0]
        since_poll = seen.since_poll[best]
        record_choice(sources[best], constants, memory[best], since_poll, seen.failures[best])
    return best


def rule_of(tables: IndexTables) -> Rule:
    """The rule that follows these tables."""
    sources, constants, patterns, order = tables
    waits = constants.idle_below > -np.inf or len(sources) in patterns.polls
    return Rule(
        _decide,
        (CompiledIndex.of(sources, constants), order, patterns.polls, patterns.starts),
        ["ages", "since_poll", "failures", "mask", "credit", "server"],
        memory=first_memory(sources),
        scratch_size=len(sources),
        work=1 + 2 * len(sources),
        idles=bool(constants.has_budgets or waits),
    )
