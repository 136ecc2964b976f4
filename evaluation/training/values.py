"""What each source's state is worth on one system, fitted before learning starts.

A critic that serves all systems knows none of them well, and sees only the shortlist. It would
undervalue a poll whose benefit comes later, and the agent would wait until a source is late. A
linear fit to a short run of the system itself takes the bulk, and leaves the critic the rest.
"""

import math
from typing import NamedTuple

import numpy as np

from aoi_env._jit.compiled import helper
from aoi_env._util.arrays import Floats, Ints, Observation
from aoi_env.engine.measures import scored_age
from aoi_env.model.links import Links
from aoi_env.model.system import System
from policies.indices import adaptive_rule
from policies.learned.network_inputs import NetworkTables
from policies.rule import Memory, Seen

_MOST_CLASSES = 16  # of sources; those of a class share their values
_DISCOUNT, _TRACE = 0.99, 0.7  # a step
_RIDGE = 3e-5


class _Terms(NamedTuple):
    """Of one source. Times are in its intervals, unless they say."""

    age: float
    young_age: float  # these four level off, sooner or later
    old_age: float
    short_wait: float
    long_wait: float
    slack: float
    short_slack: float  # and these two, after a few mean polls
    long_slack: float
    phase: float  # of periodic samples
    phase_squared: float
    has_news: float
    news_by_phase: float
    is_down: float  # the chance of that, from the link's state at the last poll, less its share
    down_by_age: float
    down_by_slack: float
    has_failed: float
    failed_by_wait: float
    failed_by_age: float
    failed_by_root_age: float
    failed_by_both: float
    credit: float  # the share that is spent
    credit_squared: float
    credit_by_slack: float


TERMS = len(_Terms._fields)
COVARIATES = TERMS + _MOST_CLASSES


class Basis(NamedTuple):
    """The outages are the true ones, whatever the scheduler is told."""

    classes: Ints
    scale: Floats
    outage_share: Floats
    outage_memory: Floats

    @classmethod
    def of(cls, system: System, tables: NetworkTables) -> "Basis":
        size, links, interval = len(system), Links.of(system), tables.sources.interval
        ranks = np.argsort(np.argsort(system.weights / system.slots, kind="stable"))
        scale = system.weights * interval ** (1 if tables.constants.by_deadline else 2)
        classes = ranks * min(size, _MOST_CLASSES) // size
        memory = np.where(links.outage_share > 0, links.memory, 1.0)
        return cls(classes, scale / scale.mean(), np.array(links.outage_share), memory)

    @property
    def width(self) -> int:
        return TERMS * (int(self.classes.max()) + 1)


@helper
def _saturating(value: float, end: float) -> float:
    """Rises ever more slowly, to 1 at `end`."""
    share = min(max(value, 0.0) / end, 1.0)
    return share * (2 - share)


@helper
def write_terms(
    basis: Basis,
    prior: adaptive_rule.CompiledIndex,
    address: int,
    is_down: Floats,
    seen: Seen,
    memory: Memory,
    out: Floats,
) -> None:
    constants = prior.constants[0]
    for column in range(len(out)):
        out[column] = 0.0
    for n in range(len(basis.classes)):
        source = prior.sources[n]
        scored, per_interval = scored_age(address, n), 1 / source.interval
        age, wait = scored * per_interval, seen.since_poll[n] * per_interval
        slack = max(source.deadline + source.relay_delay - scored, 0.0) * (source.deadline > 0)
        periods = (seen.ages[n] + constants.poll_time) / source.period if source.period > 0 else 0.0
        phase, down, credit = periods % 1, 0.0, 0.0
        if basis.outage_share[n] > 0:
            kept = math.exp(-seen.since_poll[n] / basis.outage_memory[n])
            down = (is_down[n] - basis.outage_share[n]) * kept
        if source.max_credit >= 0:
            credit = (source.max_credit - seen.credit[n]) / (source.max_credit + source.airtime)
        elif source.duty_cycle < 1:
            credit = 1 - adaptive_rule.credit_left(
                source, constants, memory[n], seen.since_poll[n], seen.credit[n]
            )
        credit, has_failed = min(credit, 3.0), 1.0 * (seen.failures[n] > 0)
        root_age = math.sqrt(max(age, 0.0))
        terms = _Terms(
            age=age,
            young_age=_saturating(age, 1.5),
            old_age=_saturating(age, 4.0),
            short_wait=_saturating(wait, 1.0),
            long_wait=_saturating(wait, 3.0),
            slack=slack * per_interval,
            short_slack=_saturating(slack, 3 * constants.slot),
            long_slack=_saturating(slack, 8 * constants.slot),
            phase=phase,
            phase_squared=phase * phase,
            has_news=1.0 * (periods >= 1),
            news_by_phase=phase * (periods >= 1),
            is_down=down,
            down_by_age=down * age,
            down_by_slack=down * slack * per_interval,
            has_failed=has_failed,
            failed_by_wait=has_failed * _saturating(wait, 2.0),
            failed_by_age=has_failed * age,
            failed_by_root_age=has_failed * root_age,
            failed_by_both=has_failed * root_age * _saturating(wait, 3.0),
            credit=credit,
            credit_squared=credit * credit,
            credit_by_slack=credit * slack * per_interval,
        )
        for column in range(TERMS):
            out[basis.classes[n] * TERMS + column] += basis.scale[n] * terms[column]


@helper
def write_covariates(basis: Basis, terms: Floats, source: int, out: Floats) -> None:
    """What a poll's control variates interact with: its source's terms before it, and its class."""
    for column in range(COVARIATES):
        out[column] = 0.0
    if source < len(basis.classes):
        group = basis.classes[source]
        for column in range(TERMS):
            out[column] = terms[group * TERMS + column]
        out[TERMS + group] = 1.0


class Values(NamedTuple):
    of_terms: Floats  # in the cost to go
    of_variates: Floats  # in a step's cost and the change in that


class Run(NamedTuple):
    """The first two axes are the step and the path. `terms` has one step more."""

    terms: Observation
    costs: Floats
    durations: Floats
    variates: Floats


def fit(run: Run) -> Values:
    """By least-squares temporal differences."""
    terms, costs, durations, variates = run
    sample = terms[::4].astype(float)
    spread = sample.std(axis=(0, 1))
    varies = spread > (1e-3 * np.median(spread[spread > 0]) if spread.any() else 0.0)
    scaled = terms.compress(varies, axis=2)
    scaled -= sample.mean(axis=(0, 1))[varies].astype(np.float32)
    scaled /= spread[varies].astype(np.float32)
    traces = scaled[:-1].copy()
    for step in range(1, len(traces)):
        traces[step] += _TRACE * traces[step - 1]
    sizes = np.sqrt((variates[::4] ** 2).mean(axis=(0, 1)))
    drawn = variates.compress(sizes > 0, axis=2) / sizes[sizes > 0]
    falls, times = scaled[:-1] - _DISCOUNT * scaled[1:], durations[..., None] / durations.mean()
    # A duration depends on the action, so a constant stands in for it on the left.
    left, right = (
        np.concatenate([*parts, drawn], axis=2, dtype=np.float32).reshape(costs.size, -1)
        for parts in ([traces, np.ones_like(times)], [falls, times])
    )
    matrix = (left.T @ right) / costs.size + _RIDGE * np.eye(left.shape[1])
    solution = np.linalg.solve(matrix, costs.ravel().astype(np.float32) @ left / costs.size)
    found = Values(np.zeros(len(spread)), np.zeros(len(sizes)))
    found.of_terms[varies] = solution[: varies.sum()] / spread[varies]
    found.of_variates[sizes > 0] = solution[varies.sum() + 1 :] / sizes[sizes > 0]
    return found
