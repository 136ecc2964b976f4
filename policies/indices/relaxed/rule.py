"""The index as a `Rule`, which reads its tables at its belief about each source."""

import math
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from aoi_env._jit.addresses import record_type
from aoi_env._jit.compiled import helper, merged
from aoi_env._util.arrays import Floats, Records
from aoi_env.model.links import idle_slot, may_idle
from aoi_env.model.shown import shown_fields
from aoi_env.model.system import System
from aoi_env.theory.relaxation.problems import Axis
from policies.argmax import first_highest
from policies.indices.relaxed.problems import shut_until
from policies.indices.relaxed.tables import (
    FAR_COUNT,
    FAR_STEPS,
    NO_TABLE,
    HiddenTable,
    IndexTable,
    Layout,
    SourceRow,
)
from policies.rule import Memory, Rule, Seen

# What the rule remembers of each source, and the belief that it keeps over the hidden states.
#
# The memory has a row for each source: the columns below, and then the chance of each hidden state
# at the source's last sampling instant.

AWAITED = 0  # from the last sampling instant to that of the poll under way, or −1 without one
POLLED_AT = 1  # the age at the sampling instant of that poll
FAILURES = 2  # those in a row that the belief has taken in
HEARD = 3  # the age at the sampling instant of the last reply
LOOKED = 4  # the age up to which no sample is known to have come
OWED = 5  # by how much a remote monitor's age is expected to exceed the station's
TURN = 6  # under round robin, of the server of this row's number; −1 before any decision
BELIEF = 7

_SAME_AGE = 1e-5  # as a share; an observation has seven digits
_MOST_AT_ONCE = 8  # failures, for a memory that starts in the middle of a run
_EVER_POSSIBLE = 1e-9  # the chance of a result that the model rules out

_shut_until = helper(shut_until)


def first_memory(sources: Records, hidden: Records, numbers: Floats) -> Floats:
    """Each source awaits a result, so that its first observation counts as one."""
    memory = np.zeros((len(sources), BELIEF + int(hidden["states"].max())))
    memory[:, TURN] = -1
    for number, chain in enumerate(hidden):
        steady = numbers[int(chain["steady"]) :][: int(chain["states"])]
        memory[sources["hidden"] == number, BELIEF : BELIEF + len(steady)] = steady
    return memory


@helper
def cell_of(numbers: Floats, start: float, count: float, value: float) -> tuple[int, float]:
    """In a grid among the numbers, the point below the value and the share of the way on."""
    first = int(start)
    low = 0
    high = int(count) - 1
    while high - low > 1:
        middle = (low + high) // 2
        if numbers[first + middle] <= value:
            low = middle
        else:
            high = middle
    below = numbers[first + low]
    return low, min((value - below) / (numbers[first + low + 1] - below), 1.0)


@helper(inline=False)
def forecast(chain: Any, numbers: Floats, kept: Floats, lag: float) -> float:
    """The chance that the link lets a poll through, so long after the last sampling instant."""
    states = int(chain.states)
    low, part = cell_of(numbers, chain.lags, chain.lag_count, lag)
    first = int(chain.forecasts) + low * states
    chance = 0.0
    for state in range(states):
        sooner = numbers[first + state]
        later = numbers[first + states + state]
        chance += kept[BELIEF + state] * (sooner + part * (later - sooner))
    return chance


@helper
def _move_on(chain: Any, numbers: Floats, kept: Floats, lag: float, scratch: Floats) -> None:
    states = int(chain.states)
    low, part = cell_of(numbers, chain.lags, chain.lag_count, lag)
    for target in range(states):
        scratch[target] = 0.0
        for state in range(states):
            place = int(chain.moves) + (low * states + state) * states + target
            sooner = numbers[place]
            later = numbers[place + states * states]
            scratch[target] += kept[BELIEF + state] * (sooner + part * (later - sooner))
    for state in range(states):
        kept[BELIEF + state] = scratch[state]


@helper
def _weigh(source: Any, chain: Any, numbers: Floats, kept: Floats, has_replied: bool) -> None:
    """Bayes' rule."""
    total = 0.0
    for state in range(int(chain.states)):
        success = source.own_success * numbers[int(chain.success) + state]
        kept[BELIEF + state] *= max(success if has_replied else 1 - success, _EVER_POSSIBLE)
        total += kept[BELIEF + state]
    for state in range(int(chain.states)):
        kept[BELIEF + state] /= total


@helper(inline=False)
def take_result(
    source: Any,
    chain: Any,
    numbers: Floats,
    kept: Floats,
    age: float,
    since_poll: float,
    failures: float,
    scratch: Floats,
) -> None:
    """Takes in the poll that was awaited. A decision follows the end of each, so it just ended."""
    if chain.states > 1:
        _move_on(chain, numbers, kept, kept[AWAITED], scratch)
        for _ in range(int(min(max(failures - kept[FAILURES], 1), _MOST_AT_ONCE))):
            _weigh(source, chain, numbers, kept, failures == 0)
    if failures == 0:
        kept[HEARD] = max(age - since_poll, 0.0)
        kept[LOOKED] = kept[HEARD]
        gain = kept[POLLED_AT] - kept[HEARD]
        if gain <= _SAME_AGE * kept[POLLED_AT]:
            gain = 0.0
        kept[OWED] = source.resend_chance * (kept[OWED] + gain)
        if source.places and gain:
            shut = _shut_until(age, source.gap + source.period, source.places)
            kept[LOOKED] = max(shut, 0.0)
    kept[FAILURES] = failures
    kept[AWAITED] = -1.0


class Follows(IntEnum):
    """What the rule goes by."""

    INDEX = 0
    BUSY_INDEX = 1  # the index, without ever choosing to idle
    ROUND_ROBIN = 2
    MAX_AGE = 3


_INDEX, _ROUND_ROBIN, _MAX_AGE = map(int, (Follows.INDEX, Follows.ROUND_ROBIN, Follows.MAX_AGE))
_GAIN = float(Axis.GAIN)
_LEAST = 1e-200
_ROUNDING = 1e-6  # of an observed age


class Tables(NamedTuple):
    sources: Records  # of `SourceRow`
    indices: Records  # of `IndexTable`
    hidden: Records  # of `HiddenTable`
    numbers: Floats
    poll_time: float
    sees_samples: bool
    idle_time: float  # 0 if it may not idle
    servers: int
    follows: int

    @classmethod
    def of(cls, system: System, layout: Layout, follows: Follows) -> "Tables":
        return cls(
            _records(layout.sources, SourceRow._fields),
            _records(layout.indices, IndexTable._fields),
            _records(layout.hidden, HiddenTable._fields),
            layout.numbers,
            system.poll_time,
            "samples" in system.observed,
            idle_slot(system) if may_idle(system) else 0.0,
            system.servers,
            int(follows),
        )


def _records(rows: Floats, names: tuple[str, ...]) -> Records:
    return rows.view(record_type(tuple((name, "f8") for name in names)))[:, 0]


def rule_of(system: System, tables: Tables) -> Rule:
    sources = tables.sources
    size = len(sources)
    shown = shown_fields(system)
    observes = ["ages", "mask", "server"]
    observes += [name for name in ("channel", "gain", "queued", "travel") if name in shown]
    hides_samples = not tables.sees_samples and (sources["gap"].any() or sources["places"].any())
    has_links = (sources["link_table"] != NO_TABLE).any()
    if hides_samples or has_links or sources["resend_chance"].any():
        observes += ["since_poll", "failures"]
    states = tables.hidden["states"]
    axes = np.count_nonzero(tables.indices["axis"][sources["table"].astype(int)])
    believed = states[sources["hidden"].astype(int)]
    work = 1 + 5 * size + 4 * axes + (4 + believed[believed > 1]).sum()
    return Rule(
        _decide,
        tables,
        observes,
        memory=first_memory(sources, tables.hidden, tables.numbers),
        scratch_size=max(size, int(states.max())),
        work=work,
        idles=tables.idle_time > 0 and tables.follows == _INDEX,
    )


@helper
def _or_zero(values: Floats | None, n: int) -> float:
    if values is None:
        return 0.0
    return float(values[n])


@helper
def _is_given(values: Floats | None) -> bool:
    return values is not None


@helper
def _between(numbers: Floats, place: int, step: int, part: float) -> float:
    return float(numbers[place] + part * (numbers[place + step] - numbers[place]))


@helper
def _by_age(table: Any, numbers: Floats, age: float, mode: int) -> float:
    low, part = cell_of(numbers, table.ages, table.age_count, age)
    modes = int(table.modes)
    return _between(numbers, int(table.indices) + low * modes + mode, modes, part)


@helper(inline=False)
def _in_triangle(table: Any, numbers: Floats, age: float, second: float, mode: int) -> float:
    """By the age and a second time that is no longer. Each half of a cell is a triangle too."""
    low, part = cell_of(numbers, table.ages, table.age_count, age)
    side, way = cell_of(numbers, table.ages, table.age_count, min(max(second, 0.0), age))
    modes = int(table.modes)
    below = int(table.indices) + (low * (low + 1) // 2 + side) * modes + mode
    above = below + (low + 2) * modes
    middle = below + modes if way > part else above - modes
    rest = abs(part - way) * numbers[middle] + min(part, way) * numbers[above]
    return float((1 - max(part, way)) * numbers[below] + rest)


@helper(inline=False)
def _by_belief(table: Any, numbers: Floats, age: float, success: float) -> float:
    """At the belief that gives the table's link this chance of success."""
    low, part = cell_of(numbers, table.ages, table.age_count, min(age, table.trusted))
    good = max((success - table.worst) / (table.best - table.worst), 0.0)
    side, way = cell_of(numbers, table.beliefs, table.belief_count, good)
    width = int(table.belief_count)
    place = int(table.indices) + low * width + side
    younger = _between(numbers, place, 1, way)
    older = _between(numbers, place + width, 1, way)
    return younger + part * (older - younger)


@helper(inline=False)
def _link_factor(
    table: Any, numbers: Floats, unheard: float, success: float, usual: float
) -> float:
    """By how much a link multiplies the index of a problem that takes its success to be `usual`.

    A link that is probably down counts for less than its chance, since waiting mends it.
    """
    factor = success / usual
    if factor < 1:
        as_usual = _by_belief(table, numbers, unheard, usual)
        if as_usual > 0:
            factor = min(factor, _by_belief(table, numbers, unheard, success) / as_usual)
    return factor


@helper
def _has_news(tables: Tables, seen: Seen, kept: Floats, n: int, age: float) -> bool:
    """Whether a poll may find a sample. Periodic ones come at multiples of the period as an age."""
    if tables.sees_samples:
        return _or_zero(seen.queued, n) > 0
    period = tables.sources[n].period
    if not period:
        return True
    next_sample = period * (np.floor(kept[LOOKED] / period) + 1)
    return bool(age >= next_sample * (1 - _ROUNDING))


@helper(inline=False)
def _growth(table: Any, numbers: Floats, age: float) -> float:
    """Beyond its table an index grows as the cost does, and at least as the age."""
    place = min(FAR_STEPS * math.log2(age / table.trusted), FAR_COUNT - 1.0)
    low = min(int(place), FAR_COUNT - 2)
    cost_ratio = math.exp(_between(numbers, int(table.growth) + low, 1, place - low))
    return float(max(cost_ratio, age / table.trusted))


@helper
def _in_table(
    tables: Tables, seen: Seen, kept: Floats, n: int, age: float, mode: int, success: float
) -> float:
    """From the source's main table, and for a weight of 1."""
    source = tables.sources[n]
    table = tables.indices[int(source.table)]
    numbers = tables.numbers
    monitored = age + kept[OWED] if table.axis else age
    within = min(monitored, table.trusted)
    queued = _or_zero(seen.queued, n) if source.is_queued else 0.0
    if source.link_table == source.table:
        index = _by_belief(table, numbers, within, success)
    elif table.axis == _GAIN:
        gain = _or_zero(seen.gain, n) + kept[OWED]
        if queued:  # the head of a queue holds up those behind it, and shares their gain
            gain = max(gain, age / (queued + 1))
        if within < monitored:
            gain *= within / monitored
        index = _in_triangle(table, numbers, within, gain, mode)
        if queued > 1:  # the table may wait for a fresher sample, but a backlog gets none
            if_fresh = _in_triangle(table, numbers, within, within, mode)
            index = max(index, if_fresh * (gain / within) ** 2)
    elif table.axis:
        unseen = age - kept[LOOKED]
        index = _in_triangle(table, numbers, within, unseen, mode)
    else:
        index = _by_age(table, numbers, within, mode)
    if within < monitored:
        index *= _growth(table, numbers, monitored)
    if queued or within < monitored:  # better than to idle, whatever the table says
        index = max(index, _LEAST * age)
    return float(index)


@helper
def _index(tables: Tables, seen: Seen, kept: Floats, n: int, wait: float) -> float:
    """After a wait in which nothing happens. It is at most 0 where a poll would bring no news."""
    source = tables.sources[n]
    table = tables.indices[int(source.table)]
    travel = _or_zero(seen.travel, n)
    age = seen.ages[n] + tables.poll_time + wait
    mode = int(min(_or_zero(seen.channel, n), table.modes - 1))
    success = 1.0
    if source.link_table != NO_TABLE:
        lag = _or_zero(seen.since_poll, n) + tables.poll_time + travel + wait
        success = forecast(tables.hidden[int(source.hidden)], tables.numbers, kept, lag)
    has_news = travel > 0 or _has_news(tables, seen, kept, n, age - wait)
    weight = source.weight
    if not has_news and kept[OWED] > 0 and source.period > age:
        # The sample may have been lost on its way on. To resend it gains until the next one comes.
        weight *= kept[OWED] / source.period * (1 - age / source.period)
        age = source.period
    index = weight * _in_table(tables, seen, kept, n, age, mode, success)
    if index <= 0 or not (has_news or kept[OWED] > 0):
        return float(min(index, 0.0))
    if source.link_table != NO_TABLE and source.link_table != source.table:
        of_link = tables.indices[int(source.link_table)]
        unheard = max(age - kept[HEARD], 0.0)
        index *= _link_factor(of_link, tables.numbers, unheard, success, source.usual_success)
    # The index falls with a poll's length. A trip counts once more, as it can be saved.
    slot = tables.numbers[int(table.slots) + mode]
    return float(index * (slot / (slot + travel)) ** 2)


@merged
def _by_index(tables: Tables, seen: Seen, memory: Memory, indices: Floats) -> int:
    """A wait is a whole idle slot. It is not taken if some index would, on average, be above 0."""
    size = len(indices)
    may_wait = tables.idle_time > 0 and tables.follows == _INDEX and seen.mask[size]
    for n in range(size):
        indices[n] = 0.0 if seen.mask[n] else np.nan
    for wait in (0.0, tables.idle_time):
        for n in range(size):
            if seen.mask[n]:
                indices[n] += _index(tables, seen, memory[n], n, wait)
        chosen = first_highest(indices)
        if indices[chosen] > 0 or not may_wait:
            return chosen
    return size


@helper
def _oldest(seen: Seen, ages: Floats) -> int:
    for n in range(len(ages)):
        ages[n] = seen.ages[n] if seen.mask[n] else np.nan
    return first_highest(ages)


@helper
def _next_in_turn(tables: Tables, seen: Seen, memory: Memory) -> int:
    """Of K servers, server k has the sources k, k + K, and so on.

    It is −1 at a server's first decision, so that a caller who keeps no memory gets the index.
    """
    server = seen.server[0] % tables.servers
    source = int(memory[server, TURN])
    following = source + tables.servers
    memory[server, TURN] = following if source >= 0 and following < len(memory) else server
    return source


@helper
def _take_results(tables: Tables, seen: Seen, memory: Memory, scratch: Floats) -> None:
    """A source that is closed may still be in service."""
    for n in range(len(memory)):
        if memory[n, AWAITED] >= 0 and seen.mask[n]:
            source = tables.sources[n]
            chain = tables.hidden[int(source.hidden)]
            age = seen.ages[n]
            since_poll = _or_zero(seen.since_poll, n)
            failures = _or_zero(seen.failures, n)
            take_result(
                source, chain, tables.numbers, memory[n], age, since_poll, failures, scratch
            )


@merged
def _decide(seen: Seen, tables: Tables, memory: Memory, scratch: Floats) -> int:
    size = len(memory)
    if tables.follows == _MAX_AGE:
        return _oldest(seen, scratch[:size])
    if _is_given(seen.failures):
        _take_results(tables, seen, memory, scratch)
    chosen = _next_in_turn(tables, seen, memory) if tables.follows == _ROUND_ROBIN else -1
    if chosen < 0 or not seen.mask[chosen]:
        chosen = _by_index(tables, seen, memory, scratch[:size])
    if chosen < size and seen.mask[chosen]:
        approach = tables.poll_time + _or_zero(seen.travel, chosen)
        memory[chosen, AWAITED] = _or_zero(seen.since_poll, chosen) + approach
        memory[chosen, POLLED_AT] = seen.ages[chosen] + approach
    return chosen
