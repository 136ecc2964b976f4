"""What `network-ppo` sees. All of it is free of the time unit and of the number of sources.

`adaptive-index` shortlists the most urgent sources. The network gets a row for each, and then one
for the whole system. Stored weights depend on these, so a change to one needs a new agent format.
"""

import math
from typing import NamedTuple

import numpy as np

from aoi_env._jit.addresses import record_at, singles_at, struct
from aoi_env._jit.compiled import helper, signed
from aoi_env._util.arrays import Floats, Observation, Records
from aoi_env.model.links import idle_slot, may_idle
from aoi_env.model.objectives import LATENESS
from aoi_env.model.system import System, objective_of
from policies.argmax import first_highest
from policies.indices import adaptive_rule
from policies.indices.adaptive import as_modelled
from policies.indices.adaptive_rule import CompiledIndex
from policies.indices.formulas import BACKED_OFF
from policies.indices.tables import BY_INDEX, Constants, IndexTables
from policies.learned.network import LEARNED_LIMIT, InputRows, Weights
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
PRESENT = Changing._fields.index("present")
OPEN = Changing._fields.index("is_open")
PRIOR = Changing._fields.index("prior")
MAY_IDLE = Overall._fields.index("may_idle")
IDLE_PRIOR = Overall._fields.index("idle_prior")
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


class Described(NamedTuple):
    """A system, as `describe` needs it."""

    prior: CompiledIndex
    fixed: Observation  # a row for each source
    overall: Observation  # the fixed end of the last row
    longest_wait: Floats
    per_step: float  # by about this share an index grows in one poll
    usual_delay: float  # what it costs to put off a source that is due by one poll
    may_idle: bool


class NetworkTables(NamedTuple):
    """A system's tuned index, and all that the inputs need to know of the system."""

    sources: Records
    constants: Constants
    kind: int  # its place in `KINDS`
    described: Described

    @property
    def prior(self) -> IndexTables:
        return IndexTables(self.sources, self.constants)


def tables_over(system: System, prior: IndexTables) -> NetworkTables:
    """The tables over a tuned index, which the network reads even where a pattern did better."""
    system = as_modelled(system)
    sources = prior.sources
    constants = prior.constants
    cycle = float(system.weights @ sources.interval)
    rest = sources.airtime / sources.duty_cycle
    least_gap = np.max([sources.period, sources.arrival, rest, sources.served], axis=0)
    per_step = min(constants.slot / (cycle * system.servers), 0.3)
    described = Described(
        prior=CompiledIndex.of(sources, constants),
        fixed=np.stack(_fixed(system, sources, constants.slot, cycle), axis=1).astype(np.float32),
        overall=np.array(_fixed_overall(system, sources, constants, least_gap), np.float32),
        longest_wait=_OVERDUE * np.max([sources.interval, sources.deadline, least_gap], axis=0),
        per_step=0.12 if constants.by_deadline else per_step,
        usual_delay=float(sources.weight @ sources.interval) * constants.slot / len(system),
        may_idle=may_idle(system),
    )
    return NetworkTables(sources, constants, KINDS.index(kind_of(system)), described)


def _ratio(values: Floats | float, is_set: np.ndarray | bool = True) -> Floats:
    """A ratio as an input: half its logarithm, within bounds."""
    return np.where(is_set, np.log(np.clip(values, 1e-3, 1e3)) / 2, 0.0)


def _fixed(system: System, sources: Records, slot: float, cycle: float) -> Fixed:
    size = len(system)
    duty = sources.duty_cycle
    return Fixed(
        served=2 * _ratio(sources.served / slot),
        scov=2 * _ratio(1 + system.scov),
        failed=_ratio(sources.failed / slot),
        loss=_ratio(sources.success**-6),
        weight=2 * _ratio(system.weights * size),
        interval=2 * _ratio(sources.interval / cycle),
        urgency=2 * _ratio(system.weights * size * slot / sources.served),
        outage_share=3 * sources.outage_share,
        outage_time=_ratio(1 + sources.outage_time / sources.interval),
        period=2 * _ratio(1 + sources.period / sources.interval),
        arrival=2 * _ratio(1 + sources.arrival / sources.interval),
        relay_loss=3 * sources.relay_loss,
        duty_cycle=2 * _ratio(1 + sources.airtime / (duty * cycle), duty < 1),
        deadline=2 * _ratio(sources.deadline / (size * slot), sources.deadline > 0),
    )


def _fixed_overall(
    system: System, sources: Records, constants: Constants, least_gap: Floats
) -> list[Floats | float]:
    """The fields of `Overall` from `idle_time` on."""
    # Timeouts can use up the time that the duty cycles seem to leave.
    success = sources.success * (1 - sources.outage_share)
    polls = sources.failed + success * (sources.served - sources.failed)
    needed = np.where(sources.deadline > 0, polls / np.maximum(sources.deadline, polls), 0.0)
    return [
        _ratio(idle_slot(system) / constants.slot),
        _ratio(len(system) / 8),
        2 * _ratio(system.servers),
        KINDS.index(kind_of(system)),
        system.weights @ sources.age_power - 1,
        2 * _ratio(1 + system.weights @ system.scov),
        2 * _ratio(1 + needed.sum() / system.servers),
        2 * _ratio(min(np.sum(polls / np.maximum(least_gap, polls)) / system.servers, 3.0)),
        max(constants.idle_below, -0.2),
        math.sqrt(constants.thrift) - 1,
        constants.staleness - 0.5,
        constants.freshness / 2,
        math.sqrt(constants.lead) / 2 - 0.5,
        _ratio(constants.ramp / 2),
        constants.reach / 2,
        constants.patience / 2,
        _ratio(constants.lateness),
    ]


# What `describe` notes of each source on the shortlist.
_ENTRY = struct(
    source=np.int64,
    score=float,  # its index
    age=float,
    since_poll=float,
    failures=float,
    credit=float,  # the share that is left
    to_next=float,  # the time until its next periodic sample, or 0
    slack=float,  # the time until it is due; infinite if it is not wanted
    haste=float,
    served=float,  # these three are copied from its record
    weight=float,
    period=float,
)
_ROW = struct(**dict.fromkeys(Changing._fields + Fixed._fields, np.float32))
_entry_at = record_at(_ENTRY)
_row_at = record_at(_ROW)
_overall_at = record_at(struct(**dict.fromkeys(Overall._fields, np.float32)))

SCRATCH = SHORTLIST * _ENTRY.itemsize // 8
_LEAST_PRIOR = -14.0
_IDLE_PRIOR = -4.0  # at most, where the index never idles
_CLOSED = 10 * BACKED_OFF
_CHANGING = len(Changing._fields)
_CHANGING_OVERALL = Overall._fields.index("idle_time")
_TIE = 1e-4  # the lead of the index's choice


@helper
def _squash(value: float) -> float:
    """Linear near 0, and bounded, so that a heavy tail shows the network nothing new."""
    return max(-4.0, min(4.0, value / math.sqrt(1 + abs(value))))


@helper
def _prior(behind: float) -> float:
    """Over `PRIOR_GAIN`, from how many polls' growth an index is behind the highest."""
    return max(-behind / math.sqrt(16 + 4 * behind), _LEAST_PRIOR / PRIOR_GAIN)


@helper
def _to_next_sample(source: Records, constants: Constants, age: float) -> float:
    period = source.period
    return float(period - (age + constants.poll_time) % period) if period > 0 else 0.0


@helper
def _describe_alone(source: Records, constants: Constants, entry: Records, row: Records) -> None:
    """Write the inputs that depend on no other source, and complete the source's entry."""
    age = entry.age
    since_poll = entry.since_poll
    failures = entry.failures
    per_slot = 1 / constants.slot
    per_interval = 1 / source.interval
    silence = adaptive_rule.silence_of(source, age, since_poll, failures)
    up = 1.0
    if source.outage_share > 0:
        up = adaptive_rule.belief(source, since_poll, silence, failures)[0]
    gain = adaptive_rule.gain_of(source, constants, age, since_poll + silence)[0]
    to_next = _to_next_sample(source, constants, age)
    has_deadline = source.deadline > 0
    slack = source.deadline - age - source.served
    spent = (1 - entry.credit) * adaptive_rule.capacity(source, constants)

    row.present = 1.0
    row.index_over_level = _squash(
        2 * max(entry.score, -1e3 * constants.level) / constants.level - 1
    )
    row.age = _squash(2 * age * per_interval - 2)
    row.since_poll = _squash(2 * since_poll * per_interval - 1)
    row.gain = _squash(2 * gain * per_interval - 1)
    row.overdue = _squash((since_poll - source.interval) * per_slot / 2)
    row.failures = _squash(failures)
    row.is_up = 2 * up - 2
    row.has_news = gain > 0
    row.sample_age = _squash((source.period - to_next) * per_slot / 2)
    row.to_next_sample = _squash(to_next * per_slot)
    row.slack = _squash(slack * per_slot) * has_deadline
    row.slack_at_next_sample = _squash((slack - to_next) * per_slot) * has_deadline * (to_next > 0)
    row.is_late = has_deadline * (age > source.deadline)
    row.in_time = _squash((slack + gain) * per_slot / 4) * has_deadline
    row.credit = 2 * entry.credit - 2
    row.to_full_credit = _squash(spent / source.duty_cycle * per_interval)
    row.log_gain = math.log(min(max(gain * per_interval, 0.1), 10.0))

    entry.to_next = to_next
    entry.served = source.served
    entry.weight = source.weight
    entry.period = source.period
    entry.slack = math.inf
    entry.haste = 0.0
    if entry.score > BACKED_OFF / 2 and age + constants.poll_time >= source.period:
        entry.slack = (
            slack if constants.by_deadline and has_deadline else source.interval - since_poll
        )
        # This gives the order that costs least for polls that are all due.
        entry.haste = source.weight * source.success * gain / source.served


@helper
def _crowding(entries: int, count: int, place: int) -> tuple[float, float, float]:
    """The `holding_up` of a listed source, the work that is due before it, and its `delaying`."""
    own = _entry_at(entries, place)
    holding_up = work_before = delaying = 0.0
    for other_place in range(count):
        other = _entry_at(entries, other_place)
        if other_place == place:
            continue
        if other.slack < math.inf:
            holding_up += other.weight * min(max(own.served - other.slack, 0.0), own.served)
            work_before += other.served * (other.slack < own.slack)
        if 0 < other.to_next < own.served:
            lead = (other.haste - own.haste) * other.served + other.weight * other.period
            delaying += max(lead, 0.0) * (own.served - other.to_next)
    return holding_up, work_before, delaying


@helper
def describe(
    seen: Seen,
    tables: Described,
    memory: Memory,
    scratch: Floats,
    listed: Floats,
    inputs: Observation,
) -> None:
    """Fill `listed` with the shortlist, best first, and `inputs` with the rows.

    `scratch` has a number for each source, and `SCRATCH` more.
    """
    sources = tables.prior.sources
    constants = tables.prior.constants[0]
    level = constants.level
    slot = constants.slot
    size = len(sources)
    assert len(scratch) >= size + SCRATCH  # compiled code would write past the end
    indices = scratch[:size]
    entries = scratch.ctypes.data + 8 * size
    rows = inputs.ctypes.data
    choice = adaptive_rule.choose(seen, tables.prior, signed(BY_INDEX), memory, indices)

    # The sums over all sources.
    load = due = late = urgent = 0.0
    to_news = 8 * slot
    for n in range(size):
        source = sources[n]
        age = seen.ages[n]
        if math.isnan(indices[n]):
            indices[n] = _CLOSED
        load += source.served * (min(seen.since_poll[n] / source.interval, 2.0) - 0.5)
        due += source.served * (indices[n] > level)
        if source.deadline > 0:
            late += source.weight * (age > source.deadline)
            if source.deadline - age < 4 * slot:
                urgent += source.served
                if source.period > 0:
                    to_news = min(to_news, _to_next_sample(source, constants, age))

    # The shortlist.
    count = min(size, signed(SHORTLIST))
    most_haste = 1e-300
    for place in range(count):
        n = choice if place == 0 and choice < size else first_highest(indices)
        source = sources[n]
        entry = _entry_at(entries, place)
        entry.source = n
        entry.score = indices[n]
        entry.age = seen.ages[n]
        entry.since_poll = seen.since_poll[n]
        entry.failures = seen.failures[n]
        credit = adaptive_rule.credit_left(
            source, constants, memory[n], entry.since_poll, seen.credit[n]
        )
        entry.credit = max(credit, 0.0)
        _describe_alone(source, constants, entry, _row_at(rows, place))
        for column in range(_CHANGING, INPUTS):
            singles_at(rows)[place * INPUTS + column] = tables.fixed[n, column - _CHANGING]
        most_haste = max(most_haste, entry.haste)
        listed[place] = n
        indices[n] = -math.inf
    for column in range(count * INPUTS, SHORTLIST * INPUTS):
        singles_at(rows)[column] = 0.0

    # Each listed source beside the others.
    first_score = _entry_at(entries).score
    is_bound = first_score < BACKED_OFF / 2 or (
        choice < size and seen.since_poll[choice] > tables.longest_wait[choice]
    )
    idle = constants.idle_below * level
    highest = max(first_score, -1e3 * level)
    best = idle if choice == size and idle > -math.inf else highest
    least = 0.1 * level if constants.by_deadline else level
    per_poll = 1 / (tables.per_step * max(abs(best), least))
    for place in range(count):
        entry = _entry_at(entries, place)
        holding_up, work_before, delaying = _crowding(entries, count, place)
        queue = (work_before - entry.slack) / (2 * slot)
        behind = max(best - max(entry.score, -1e3 * level), 0.0)
        row = _row_at(rows, place)
        row.is_open = entry.source == choice or (entry.score > BACKED_OFF / 2 and not is_bound)
        row.prior = _prior(behind * per_poll) - _TIE * (entry.source != choice)
        row.place = place / SHORTLIST
        row.holding_up = _squash(holding_up * size / slot)
        row.queue = _squash(queue) if entry.slack < math.inf else -2.0
        row.haste = math.log(max(entry.haste / most_haste, 0.05))
        row.delaying = _squash(2 * delaying / tables.usual_delay)

    last = _overall_at(rows + 4 * SHORTLIST * INPUTS)
    last.may_idle = choice == size or (tables.may_idle and seen.mask[size] and not is_bound)
    if choice == size:
        last.idle_prior = 0.0
    elif idle > -math.inf:
        last.idle_prior = _prior(max(best - idle, 0.0) * per_poll) - _TIE
    else:
        last.idle_prior = min(_prior(max(best, 0.0) * per_poll) - _TIE, _IDLE_PRIOR / PRIOR_GAIN)
    last.best_index = _squash(2 * highest / level - 1)
    last.load = _squash(load / (slot * math.sqrt(size)))
    last.work_due = _squash(due / slot)
    last.late_share = _squash(4 * late)
    last.work_urgent = _squash(urgent / slot)
    last.to_next_news = _squash(to_news / slot)
    for column in range(_CHANGING_OVERALL, OVERALL):
        singles_at(rows)[SHORTLIST * INPUTS + column] = tables.overall[column - _CHANGING_OVERALL]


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
    def remember(seen: Seen, tables: Described, memory: Memory, n: int) -> None:
        source = tables.prior.sources[n]
        constants = tables.prior.constants[0]
        adaptive_rule.record_choice(
            source, constants, memory[n], seen.since_poll[n], seen.failures[n]
        )

    def layers(self, system: System, weights: Weights) -> Weights:
        prefix = f"{KINDS[self.tables.kind]}."
        return {key.removeprefix(prefix): layer for key, layer in weights.items()}

    def rule(self, system: System, decide: Decide, layers: Observation, room: int) -> Rule:
        prior = adaptive_rule.rule_of(self.tables.prior)
        return Rule(
            decide,
            (self.tables.described, layers),
            prior.observes,
            prior.memory,
            scratch_size=room + len(system) + SCRATCH,
            work=100 + 2 * len(system),
            idles=prior.idles or self.tables.described.may_idle,
        )
