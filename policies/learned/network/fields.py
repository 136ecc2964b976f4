"""What the agent sees. All of it is free of the time unit and of the number of sources.

`adaptive-index` shortlists the most urgent sources. The network gets a row for each, and then one
for the whole system. Stored weights depend on these, so a change to one needs a new agent format.
"""

from typing import NamedTuple

from aoi_env._support.arrays import Floats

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


INPUTS, OVERALL = len(Changing._fields) + len(Fixed._fields), len(Overall._fields)
WIDTH = SHORTLIST * INPUTS + OVERALL
PRESENT, OPEN, PRIOR = map(Changing._fields.index, ("present", "is_open", "prior"))
MAY_IDLE, IDLE_PRIOR = map(Overall._fields.index, ("may_idle", "idle_prior"))
KIND = Overall._fields.index("kind")
PRIOR_GAIN = 4.0
