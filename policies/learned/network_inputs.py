"""What `network-ppo` sees. All of it is free of the time unit and of the number of sources.

`adaptive-index` shortlists the most urgent sources. The network gets a row for each, and then one
for the whole system. Stored weights depend on these, so a change to one needs a new agent format.
"""

import math
from typing import NamedTuple

import numpy as np

from aoi_env._jit.compiled import helper, signed
from aoi_env._util.arrays import Floats, Observation, Records
from aoi_env.model.links import idle_slot, may_idle
from aoi_env.model.objectives import LATENESS
from aoi_env.model.system import System, objective_of
from policies.argmax import first_highest
from policies.indices import adaptive_rule
from policies.indices.adaptive import as_modelled
from policies.indices.formulas import BACKED_OFF
from policies.indices.tables import BY_INDEX, Constants, IndexTables
from policies.learned.network import LEARNED_LIMIT, InputRows, Layers, Weights
from policies.rule import Decide, Memory, Rule, Seen

SHORTLIST = 10
KINDS = "links", "samples", "age", "deadline", "harsh"  # of system; each has a network of its own


class Changing(NamedTuple):
    """The inputs with which a source's row begins. Times are in mean polls, unless they say."""

    present: float  # 0 in the rows that pad a short list
    is_open: float  # whether the agent may choose it
    prior: float  # a quarter of its logit before learning
    place: float
    index_over_level: float
    age: float  # these three are in intervals
    since_poll: float
    gain: float  # the fall in age at a success
    overdue: float  # the time since its poll, less its interval
    failures: float
    is_up: float  # the belief that its link is
    has_news: float  # whether it has a newer sample
    sample_age: float  # these two are for a periodic source
    to_next_sample: float
    slack: float  # the time until a poll would end after its deadline
    slack_at_next_sample: float
    is_late: float
    in_time: float  # for how long a success would keep it within its deadline
    credit: float  # the share that is left
    to_full_credit: float
    holding_up: float  # what its poll would cost the others on the list
    queue: float  # the work that is due before it, less its slack
    log_gain: float
    haste: float  # weight times gain over duration, against the highest on the list
    delaying: float  # what its poll would cost the periodic samples that are taken during it


class Fixed(NamedTuple):
    """The inputs that end a source's row. Most are logarithms of ratios."""

    served: Floats
    scov: Floats
    failed: Floats
    loss: Floats
    weight: Floats
    interval: Floats
    urgency: Floats
    outage_share: Floats
    outage_time: Floats
    period: Floats
    arrival: Floats
    relay_loss: Floats
    duty_cycle: Floats
    deadline: Floats


class Overall(NamedTuple):
    """The last row."""

    may_idle: float
    idle_prior: float
    best_index: float
    load: float  # how far all sources are through their intervals
    work_due: float
    late_share: float
    work_urgent: float  # of the sources that near their deadlines
    to_next_news: float  # until a source near its deadline takes a sample
    idle_time: float  # from here on they are fixed
    sources: float
    servers: float
    kind: float  # its place in `KINDS`
    age_power: float
    scov: float
    demand: float  # the share of the time that meeting every deadline would take
    supply: float  # the share that the duty cycles and the samples allow
    idle_below: float  # from here on, the index's constants
    thrift: float
    staleness: float
    freshness: float
    lead: float
    ramp: float
    reach: float
    patience: float
    lateness: float


INPUTS = len(Changing._fields) + len(Fixed._fields)
OVERALL = len(Overall._fields)
WIDTH = SHORTLIST * INPUTS + OVERALL
PRESENT, OPEN, PRIOR = map(Changing._fields.index, ("present", "is_open", "prior"))
MAY_IDLE, IDLE_PRIOR = map(Overall._fields.index, ("may_idle", "idle_prior"))
KIND = Overall._fields.index("kind")
PRIOR_GAIN = 4.0
_OVERDUE = 6.0  # usual waits, after which the index's choice stands


def kind_of(system: System) -> str:
    """Which of `KINDS` a system is."""
    troubles = system.features - {"loss", "deadline"}
    if objective_of(system) is LATENESS:
        return "deadline" if troubles <= {"arrivals"} else "harsh"
    if troubles <= {"timeout", "outage"}:
        return "links"
    return "samples" if troubles == {"arrivals"} else "age"


class NetworkTables(NamedTuple):
    """A system, as `describe` needs it."""

    sources: Records
    constants: Constants
    fixed: Observation  # a row for each source
    overall: Floats  # the fixed end of the last row
    longest_wait: Floats
    per_step: float  # by about this share an index grows in one poll
    usual_delay: float  # what it costs to put off a source that is due by one poll
    may_idle: bool
    kind: int

    @property
    def prior(self) -> IndexTables:
        return IndexTables(self.sources, self.constants)

    @classmethod
    def made(cls, system: System, sources: Records, constants: Constants) -> "NetworkTables":
        size, slot, weights = len(system), constants.slot, system.weights
        cycle, duty = float(weights @ sources.interval), sources.duty_cycle

        def ratio(values: Floats | float, is_set: np.ndarray | bool = True) -> Floats:
            return np.where(is_set, np.log(np.clip(values, 1e-3, 1e3)) / 2, 0.0)

        fixed = Fixed(
            served=2 * ratio(sources.served / slot),
            scov=2 * ratio(1 + system.scov),
            failed=ratio(sources.failed / slot),
            loss=ratio(sources.success**-6),
            weight=2 * ratio(weights * size),
            interval=2 * ratio(sources.interval / cycle),
            urgency=2 * ratio(weights * size * slot / sources.served),
            outage_share=3 * sources.outage_share,
            outage_time=ratio(1 + sources.outage_time / sources.interval),
            period=2 * ratio(1 + sources.period / sources.interval),
            arrival=2 * ratio(1 + sources.arrival / sources.interval),
            relay_loss=3 * sources.relay_loss,
            duty_cycle=2 * ratio(1 + sources.airtime / (duty * cycle), duty < 1),
            deadline=2 * ratio(sources.deadline / (size * slot), sources.deadline > 0),
        )
        rest = np.max([sources.period, sources.arrival, sources.airtime / duty, sources.served], 0)
        # Timeouts can use up the time that the duty cycles seem to leave.
        success = sources.success * (1 - sources.outage_share)
        polls = sources.failed + success * (sources.served - sources.failed)
        needed = np.where(sources.deadline > 0, polls / np.maximum(sources.deadline, polls), 0.0)
        overall = [
            ratio(idle_slot(system) / slot),
            ratio(size / 8),
            2 * ratio(system.servers),
            KINDS.index(kind_of(system)),
            weights @ sources.age_power - 1,
            2 * ratio(1 + weights @ system.scov),
            2 * ratio(1 + needed.sum() / system.servers),
            2 * ratio(min(np.sum(polls / np.maximum(rest, polls)) / system.servers, 3.0)),
            max(constants.idle_below, -0.2),
            math.sqrt(constants.thrift) - 1,
            constants.staleness - 0.5,
            constants.freshness / 2,
            math.sqrt(constants.lead) / 2 - 0.5,
            ratio(constants.ramp / 2),
            constants.reach / 2,
            constants.patience / 2,
            ratio(constants.lateness),
        ]
        return cls(
            sources,
            constants,
            np.stack(fixed, axis=1).astype(np.float32),
            np.array(overall, float),
            _OVERDUE * np.maximum.reduce([sources.interval, sources.deadline, rest]),
            0.12 if constants.by_deadline else min(slot / (cycle * system.servers), 0.3),
            float(sources.weight @ sources.interval) * slot / size,
            may_idle(system),
            KINDS.index(kind_of(system)),
        )


def tables_over(system: System, prior: IndexTables) -> NetworkTables:
    """The tables over a tuned index, which the network reads even where a pattern did better."""
    return NetworkTables.made(as_modelled(system), prior.sources, prior.constants)


SCRATCH = 4 * SHORTLIST
_LEAST_PRIOR = -14.0
_IDLE_PRIOR = -4.0  # at most, where the index never idles
_CLOSED = 10 * BACKED_OFF
_CHANGING_OVERALL = Overall._fields.index("idle_time")
_TIE = 1e-4  # the lead of the index's choice


class _Rank(NamedTuple):
    """The inputs of a source's row that depend on the other sources."""

    is_open: float
    prior: float
    place: float
    index_over_level: float
    holding_up: float
    queue: float
    haste: float
    delaying: float


@helper
def _squash(value: float) -> float:
    """Linear near 0, and bounded, so that a heavy tail shows the network nothing new."""
    return max(-4.0, min(4.0, value / math.sqrt(1 + abs(value))))


@helper
def _prior(behind: float) -> float:
    """Over `PRIOR_GAIN`, from how many polls' growth an index is behind the highest."""
    return max(-behind / math.sqrt(16 + 4 * behind), _LEAST_PRIOR / PRIOR_GAIN)


@helper
def _to_next_sample(tables: NetworkTables, n: int, age: float) -> float:
    period = tables.sources[n].period
    return float(period - (age + tables.constants.poll_time) % period) if period > 0 else 0.0


@helper
def _slack(seen: Seen, tables: NetworkTables, n: int) -> float:
    """Until it is due: by its deadline, or else by its interval."""
    source = tables.sources[n]
    if tables.constants.by_deadline and source.deadline > 0:
        return float(source.deadline - seen.ages[n] - source.served)
    return float(source.interval - seen.since_poll[n])


@helper
def _crowding(
    tables: NetworkTables, listed: Floats, slacks: Floats, place: int
) -> tuple[float, float]:
    """What its poll would cost the others, and the work that is due before it."""
    sources, cost, work = tables.sources, 0.0, 0.0
    served = sources[int(listed[place])].served
    for other in range(len(slacks)):
        source = sources[int(listed[other])]
        if other != place and slacks[other] < math.inf:
            cost += source.weight * min(max(served - slacks[other], 0.0), served)
            work += source.served * (slacks[other] < slacks[place])
    return cost * len(sources), work


@helper
def _haste(seen: Seen, tables: NetworkTables, n: int) -> float:
    """The order that costs least for polls that are all due."""
    source, age, since_poll = tables.sources[n], seen.ages[n], seen.since_poll[n]
    unheard = since_poll + adaptive_rule.silence_of(source, age, since_poll, seen.failures[n])
    gain = adaptive_rule.gain_of(source, tables.constants, age, unheard)[0]
    return float(source.weight * source.success * gain / source.served)


@helper
def _delaying(
    tables: NetworkTables, listed: Floats, hastes: Floats, waits: Floats, place: int
) -> float:
    """`waits` are the times until each listed source's next sample."""
    sources, cost = tables.sources, 0.0
    served = sources[int(listed[place])].served
    for other in range(len(waits)):
        if other != place and 0 < waits[other] < served:
            source = sources[int(listed[other])]
            lead = (hastes[other] - hastes[place]) * source.served + source.weight * source.period
            cost += max(lead, 0.0) * (served - waits[other])
    return cost


@helper
def _write_row(
    seen: Seen, tables: NetworkTables, n: int, credit: float, row: Observation, rank: _Rank
) -> None:
    source, constants, per_slot = tables.sources[n], tables.constants, 1 / tables.constants.slot
    age, since_poll, failures = seen.ages[n], seen.since_poll[n], seen.failures[n]
    silence, up = adaptive_rule.silence_of(source, age, since_poll, failures), 1.0
    if source.outage_share > 0:
        up = adaptive_rule.belief(source, since_poll, silence, failures)[0]
    gain = adaptive_rule.gain_of(source, constants, age, since_poll + silence)[0]
    to_next, per_interval = _to_next_sample(tables, n, age), 1 / source.interval
    has_deadline, slack = source.deadline > 0, source.deadline - age - source.served
    most = adaptive_rule.capacity(source, constants)
    changing = Changing(
        present=1.0,
        is_open=rank.is_open,
        prior=rank.prior,
        place=rank.place,
        index_over_level=rank.index_over_level,
        age=_squash(2 * age * per_interval - 2),
        since_poll=_squash(2 * since_poll * per_interval - 1),
        gain=_squash(2 * gain * per_interval - 1),
        overdue=_squash((since_poll - source.interval) * per_slot / 2),
        failures=_squash(failures),
        is_up=2 * up - 2,
        has_news=1.0 * (gain > 0),
        sample_age=_squash((source.period - to_next) * per_slot / 2),
        to_next_sample=_squash(to_next * per_slot),
        slack=_squash(slack * per_slot) * has_deadline,
        slack_at_next_sample=_squash((slack - to_next) * per_slot) * has_deadline * (to_next > 0),
        is_late=1.0 * has_deadline * (age > source.deadline),
        in_time=_squash((slack + gain) * per_slot / 4) * has_deadline,
        credit=2 * credit - 2,
        to_full_credit=_squash((1 - credit) * most / source.duty_cycle * per_interval),
        holding_up=rank.holding_up,
        queue=rank.queue,
        log_gain=math.log(min(max(gain * per_interval, 0.1), 10.0)),
        haste=rank.haste,
        delaying=rank.delaying,
    )
    for column in range(len(changing)):
        row[column] = changing[column]
    for column in range(len(changing), INPUTS):
        row[column] = tables.fixed[n, column - len(changing)]


@helper
def _pressure(seen: Seen, tables: NetworkTables, indices: Floats) -> tuple[float, ...]:
    """The sums over all sources, in the order of `Overall`."""
    sources, slot, size = tables.sources, tables.constants.slot, len(indices)
    load = due = late = urgent = 0.0
    to_news = 8 * slot
    for n in range(size):
        source, age = sources[n], seen.ages[n]
        waited = seen.since_poll[n] / source.interval
        load += source.served * (min(waited, 2.0) - 0.5)
        due += source.served * (indices[n] > tables.constants.level)
        if source.deadline > 0:
            late += source.weight * (age > source.deadline)
            if source.deadline - age < 4 * slot:
                urgent += source.served
                if source.period > 0:
                    to_news = min(to_news, _to_next_sample(tables, n, age))
    return load / (slot * math.sqrt(size)), due / slot, 4 * late, urgent / slot, to_news / slot


@helper(inline=False)
def describe(
    seen: Seen,
    tables: NetworkTables,
    memory: Memory,
    scratch: Floats,
    listed: Floats,
    rows: Observation,
) -> None:
    """Fill `listed` with the shortlist, best first, and `rows` with the inputs.

    `scratch` has a number for each source, and `SCRATCH` more.
    """
    sources, constants, size = tables.sources, tables.constants, len(seen.ages)
    assert len(scratch) >= size + SCRATCH  # compiled code would write past the end
    count, last = min(size, SHORTLIST), rows[SHORTLIST * INPUTS :]
    indices, rest = scratch[:size], scratch[size:]
    scores, slacks = rest[:count], rest[count : 2 * count]
    hastes, waits = rest[2 * count : 3 * count], rest[3 * count : 4 * count]
    choice = adaptive_rule.choose(seen, sources, constants, signed(BY_INDEX), memory, indices)
    pressure, most_haste = _pressure(seen, tables, indices), 1e-300
    for n in range(size):
        indices[n] = _CLOSED if np.isnan(indices[n]) else indices[n]
    for place in range(count):
        n = choice if place == 0 and choice < size else first_highest(indices)
        listed[place], scores[place], indices[n] = n, indices[n], -math.inf
        has_news = seen.ages[n] + constants.poll_time >= sources[n].period
        is_wanted = scores[place] > BACKED_OFF / 2 and has_news
        slacks[place] = _slack(seen, tables, n) if is_wanted else math.inf
        hastes[place] = _haste(seen, tables, n) if is_wanted else 0.0
        waits[place] = _to_next_sample(tables, n, seen.ages[n])
        most_haste = max(most_haste, hastes[place])
    is_bound = scores[0] < BACKED_OFF / 2 or (
        choice < size and seen.since_poll[choice] > tables.longest_wait[choice]
    )
    idle = constants.idle_below * constants.level
    highest = max(scores[0], -1e3 * constants.level)
    best = idle if choice == size and idle > -math.inf else highest
    least = 0.1 * constants.level if constants.by_deadline else constants.level
    per_poll = 1 / (tables.per_step * max(abs(best), least))
    for column in range(count * INPUTS, SHORTLIST * INPUTS):
        rows[column] = 0.0
    for place in range(count):
        n, score = int(listed[place]), max(scores[place], -1e3 * constants.level)
        cost, work = _crowding(tables, listed, slacks, place)
        is_open = scores[place] > BACKED_OFF / 2 and not is_bound
        queue = (work - slacks[place]) / (2 * constants.slot)
        rank = _Rank(
            1.0 if is_open or n == choice else 0.0,
            _prior(max(best - score, 0.0) * per_poll) - _TIE * (n != choice),
            place / SHORTLIST,
            _squash(2 * score / constants.level - 1),
            _squash(cost / constants.slot),
            _squash(queue) if slacks[place] < math.inf else -2.0,
            math.log(max(hastes[place] / most_haste, 0.05)),
            _squash(2 * _delaying(tables, listed, hastes, waits, place) / tables.usual_delay),
        )
        credit = max(adaptive_rule.credit_seen(seen, sources[n], constants, memory, n), 0.0)
        _write_row(seen, tables, n, credit, rows[place * INPUTS : (place + 1) * INPUTS], rank)
    behind = _prior(max(best - (idle if idle > -math.inf else 0.0), 0.0) * per_poll) - _TIE
    behind = behind if idle > -math.inf else min(behind, _IDLE_PRIOR / PRIOR_GAIN)
    last[MAY_IDLE] = choice == size or (tables.may_idle and seen.mask[size] and not is_bound)
    last[IDLE_PRIOR] = 0.0 if choice == size else behind
    last[IDLE_PRIOR + 1] = _squash(2 * highest / constants.level - 1)
    for column in range(len(pressure)):
        last[IDLE_PRIOR + 2 + column] = _squash(pressure[column])
    for column in range(_CHANGING_OVERALL, OVERALL):
        last[column] = tables.overall[column - _CHANGING_OVERALL]


class NetworkRows(InputRows):
    """The inputs of `network-ppo` on one system. It keeps the index's books as its memory."""

    shortlist = SHORTLIST
    per_source = Changing._fields + Fixed._fields
    overall = Overall._fields
    describe = staticmethod(describe)

    def __init__(self, tables: NetworkTables) -> None:
        self.tables = tables

    @staticmethod
    @helper
    def merit(prior: float, score: float) -> float:
        share = score / LEARNED_LIMIT
        return PRIOR_GAIN * prior + score / math.sqrt(1 + share * share)

    @staticmethod
    @helper
    def remember(seen: Seen, tables: NetworkTables, memory: Memory, n: int) -> None:
        adaptive_rule.record_choice(
            tables.sources[n], tables.constants, memory[n], seen.since_poll[n], seen.failures[n]
        )

    def layers(self, system: System, weights: Weights) -> Weights:
        prefix = f"{KINDS[self.tables.kind]}."
        return {key.removeprefix(prefix): layer for key, layer in weights.items()}

    def rule(self, system: System, decide: Decide, layers: Layers, room: int) -> Rule:
        prior = adaptive_rule.rule_of(self.tables.prior)
        return Rule(
            decide,
            (self.tables, layers),
            prior.observes,
            prior.memory,
            scratch_size=room + len(system) + SCRATCH,
            work=100 + 2 * len(system),
            idles=prior.idles or self.tables.may_idle,
        )
