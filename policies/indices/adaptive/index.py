"""The index as a `Rule`: the best open source, the longest waiting, or a pattern's next slot."""

import numpy as np

from aoi_env._support.arrays import Floats, Records
from aoi_env._support.compiled import inlined
from aoi_env._support.intrinsics import pointer_to
from aoi_env.model.schedules import Patterns
from policies.indices.adaptive.compiled import (
    chance_of,
    credit_left,
    index_of,
    record_choice,
    silence_of,
)
from policies.indices.adaptive.formulas import BACKED_OFF, IMPOSSIBLE
from policies.indices.adaptive.memory import first_memory, learn
from policies.indices.adaptive.tables import BY_AGE, BY_INDEX, Constants, IndexTables
from policies.protocol.argmax import first_highest
from policies.protocol.rule import Memory, Rule, Seen


@inlined
def credit_seen(seen: Seen, source: Records, constants: Constants, memory: Memory, n: int) -> float:
    return float(credit_left(source, constants, memory[n], seen.since_poll[n], seen.credit[n]))


@inlined
def choose(
    seen: Seen, sources: Records, constants: Constants, memory: Memory, indices: Floats
) -> int:
    """Fills in `indices`, with NaN for a source that may not be polled."""
    for n in range(len(indices)):
        learn(seen, sources, constants, memory, n)
        source, indices[n] = sources[n], np.nan
        fill = credit_seen(seen, source, constants, memory, n)
        if seen.mask[n] and fill >= 0:
            age, since_poll, failures = seen.ages[n], seen.since_poll[n], seen.failures[n]
            indices[n] = index_of(source, constants, memory[n], age, since_poll, failures, fill)
    # A needless probe would hold up the sources that are only waiting for their budgets.
    least = max(
        constants.idle_below * constants.level, BACKED_OFF / 2 if constants.has_budgets else -np.inf
    )
    return _highest_or_idle(seen, indices, least)


@inlined
def _highest_or_idle(seen: Seen, scores: Floats, least: float) -> int:
    best, size = first_highest(scores), len(scores)
    if not scores[best] >= least and seen.mask[size]:
        return size
    if np.isnan(scores[best]):  # it must poll, and every source has spent its duty
        return int(np.argmax(seen.since_poll))
    return best


@inlined
def _has_dead_source(seen: Seen, sources: Records) -> bool:
    for n in range(len(sources)):
        failures = seen.failures[n]
        if failures >= 2:
            silence = silence_of(sources[n], seen.ages[n], seen.since_poll[n], failures)
            if chance_of(sources[n], silence, failures) < IMPOSSIBLE:
                return True
    return False


@inlined
def _longest_waiting(
    seen: Seen, sources: Records, constants: Constants, order: int, memory: Memory, waits: Floats
) -> int:
    """By age or by turn. It keeps a duty cycle itself only where no credit enforces that."""
    for n in range(len(waits)):
        learn(seen, sources, constants, memory, n)
        is_open = seen.mask[n]
        if is_open and sources[n].max_credit < 0:
            is_open = credit_seen(seen, sources[n], constants, memory, n) >= 0
        wait = seen.ages[n] if order == BY_AGE else seen.since_poll[n]
        waits[n] = wait if is_open else np.nan
    return _highest_or_idle(seen, waits, -np.inf)


@inlined
def _by_pattern(seen: Seen, sources: Records, patterns: Patterns, memory: Memory, best: int) -> int:
    """The next slot; or `best` while a source is plainly dead, or if the memory is not kept."""
    server, size = seen.server[0] % (len(patterns.starts) - 1), len(sources)
    if memory[server].position < 0:
        memory[server].position = 0
        return best
    if _has_dead_source(seen, sources):
        return best
    start, position = patterns.starts[server], memory[server].position
    memory[server].position = (position + 1) % (patterns.starts[server + 1] - start)
    slot = int(patterns.polls[start + position])
    return slot if seen.mask[slot] else size if seen.mask[size] else best


@inlined
def decide(given: Seen, tables: IndexTables, memory: Memory, scratch: Floats) -> int:
    seen, sources, constants = pointer_to(given), tables.sources, pointer_to(tables.constants)
    if tables.order != BY_INDEX and not _has_dead_source(seen, sources):
        best = _longest_waiting(seen, sources, constants, tables.order, memory, scratch)
    else:
        best = choose(seen, sources, constants, memory, scratch)
    if len(tables.patterns.polls):
        best = _by_pattern(seen, sources, tables.patterns, memory, best)
    if best < len(scratch):
        since_poll, failures = seen.since_poll[best], seen.failures[best]
        record_choice(sources[best], constants, memory[best], since_poll, failures)
    return best


def rule_of(tables: IndexTables) -> Rule:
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
