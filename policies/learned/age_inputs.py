"""What `ppo` and `dqn` see. All of it is free of the time unit and of the number of sources.

The variance index shortlists the most urgent sources. The network gets a row for each: its age and
parameters, and sums over all the sources. Stored weights depend on these rows, so a change here
needs a new agent format.
"""

import math
from typing import NamedTuple

import numpy as np

from aoi_env._jit.compiled import helper, kernel, merged
from aoi_env._util.arrays import Floats, Observation
from aoi_env.envs.scaling import age_scale
from aoi_env.model.system import System
from policies.argmax import first_highest
from policies.indices.index import coefficients, score_quadratic
from policies.indices.tables import THETA, Turns, plan_turns
from policies.learned.network import LEARNED_LIMIT, InputRows, Weights
from policies.rule import Decide, Memory, Rule, Seen, overwrite_closed

SHORTLIST = 5
# The prior's range times this exceeds twice `LEARNED_LIMIT`, so a source that is left waiting
# always wins in the end.
PRIOR_GAIN = 12.0


class Changing(NamedTuple):
    """The inputs that depend on the ages, with which a row begins."""

    present: float  # 0 in the rows that pad a short list
    prior: float  # the index less the highest, in [−2.5, 0]
    index_over_level: float
    scaled_age: float
    lateness: float
    late_area: float
    holding_up: float  # what polling it would add to the area of the sources that are overdue
    place: float
    load: float  # these three are over all sources
    overdue: float
    work_due: float


class Fixed(NamedTuple):
    """The ratios whose logarithms end each source's row."""

    slot: Floats
    time_share: Floats
    cost_share: Floats
    urgency: Floats
    scov: Floats
    variance: Floats
    blocking: Floats
    loss: Floats
    sources: Floats  # these three are the same for every source
    step_spread: Floats
    service_noise: Floats


INPUTS = len(Changing._fields) + len(Fixed._fields)
PRESENT = Changing._fields.index("present")
PRIOR = Changing._fields.index("prior")


class SystemTables(NamedTuple):
    """A system, as `describe` needs it. The arrays are per source."""

    coefficients: Floats  # of the prior
    age_scale: Floats
    weights: Floats
    slots: Floats
    turns: Floats
    due: Floats
    pace: Floats
    fixed: Observation
    step: float  # the mean duration of a step at the ideal rates
    square: float  # its mean square
    level: float  # the index at which sources fall due

    @classmethod
    def of(cls, system: System, turns: Turns) -> "SystemTables":
        scale = age_scale(system)
        weights = system.weights
        intervals = np.where(weights > 0, turns.intervals, scale)
        rates = (weights > 0) / (intervals * system.success)
        step = float(rates @ system.slots / rates.sum())
        square = float(rates @ (system.variances + system.slots**2) / rates.sum())
        shares = turns.means / intervals
        index = coefficients(system, THETA, turns)
        level = float(np.average(np.polyval(np.array(index), turns.due), weights=rates))
        pace = shares / intervals * (weights @ intervals) * step / square
        same = np.ones(len(system))
        ratios = Fixed(
            slot=system.slots / step,
            time_share=shares,
            cost_share=weights * intervals / (weights @ intervals),
            urgency=weights * intervals / turns.means,
            scov=1 + system.scov,
            variance=1 + system.variances / square,
            blocking=1 + turns.blocking / square,
            loss=system.success**-4,
            sources=same * (len(system) / 8),
            step_spread=same * (square / step**2),
            service_noise=same * (1 + 8 * (rates @ system.variances) / rates.sum() / square),
        )
        fixed = (np.log(np.clip(np.stack(ratios, axis=1), 1e-3, 1e3)) / 2).astype(np.float32)
        columns = scale, weights, system.slots, turns.means, turns.due, pace
        return cls(np.array(index), *columns, fixed, step, square, level)


@helper
def _squash(value: float) -> float:
    """Linear near 0, and bounded, so that a heavy tail shows the network nothing new."""
    return max(-5.0, min(5.0, value / math.sqrt(1 + abs(value))))


@helper(simd=True)
def _lateness(tables: SystemTables, ages: Floats, wait: float) -> float:
    """The weighted area that overdue sources will have run up, after a wait."""
    total = 0.0
    for n in range(len(ages)):
        total += tables.weights[n] * max(ages[n] + wait - tables.due[n], 0.0) ** 2
    return total / 2


@helper(simd=True)
def _pressure(tables: SystemTables, ages: Floats) -> tuple[float, float, float]:
    """How far all sources are through their intervals, how overdue, and the work that is due."""
    load = overdue = work = 0.0
    for n in range(len(ages)):
        late = ages[n] - tables.due[n]
        load += tables.pace[n] * (ages[n] - tables.due[n] / 2) * (tables.weights[n] > 0)
        overdue += tables.weights[n] * max(late, 0.0)
        work += tables.turns[n] * (late > 0)
    return load, overdue, work


@helper(inline=False)
def describe(
    tables: SystemTables,
    observation: Observation,
    scratch: Floats,
    sources: Floats,
    rows: Observation,
) -> None:
    """Fill `sources` with the shortlist, best first, and `rows` with their inputs.

    `scratch` has two numbers per source. A short list is padded with copies of its last row.
    """
    size = len(observation)
    step = tables.step
    square = tables.square
    ages = scratch[:size]
    scores = scratch[size : 2 * size]
    for n in range(size):
        ages[n] = observation[n] * tables.age_scale[n]
    score_quadratic(tables.coefficients, ages, scores)
    load, overdue, work = _pressure(tables, ages)
    late_now = _lateness(tables, ages, 0.0)
    residual = square / step
    highest = 0.0
    for place in range(SHORTLIST):
        row = rows[place * INPUTS : (place + 1) * INPUTS]
        if place >= size:
            sources[place] = sources[place - 1]
            for k in range(INPUTS):
                row[k] = rows[(place - 1) * INPUTS + k]
            row[PRESENT] = 0.0
            continue
        n = first_highest(scores)
        highest = scores[n] if place == 0 else highest
        late = ages[n] - tables.due[n]
        changing = Changing(
            present=1.0,
            prior=max(-2.5, min(0.0, (scores[n] - highest) / (8 * step))),
            index_over_level=_squash((scores[n] - tables.level) / (2 * step)),
            scaled_age=_squash(2 * observation[n] - 2),
            lateness=_squash(late / residual),
            late_area=_squash(tables.weights[n] * late * abs(late) / square),
            holding_up=_squash((_lateness(tables, ages, tables.slots[n]) - late_now) / square),
            place=place / SHORTLIST,
            load=_squash(load),
            overdue=_squash(overdue / step),
            work_due=_squash(work / residual),
        )
        for k in range(len(changing)):
            row[k] = changing[k]
        for k in range(len(changing), INPUTS):
            row[k] = tables.fixed[n, k - len(changing)]
        sources[place] = n
        scores[n] = -math.inf


def describe_rows(tables: SystemTables, observations: Observation, rows: Observation) -> Floats:
    """The same for many paths. Returns their shortlists."""
    sources = np.empty((len(rows), SHORTLIST))
    _describe_rows(tables, observations, np.empty(2 * len(tables.slots)), sources, rows)
    return sources


@kernel
def _describe_rows(
    tables: SystemTables, ages: Observation, scratch: Floats, sources: Floats, shown: Observation
) -> None:
    for row in range(len(ages)):
        describe(tables, ages[row], scratch, sources[row], shown[row])


class AgeRows(InputRows):
    """The inputs of `ppo` and `dqn`, which need only the ages and remember nothing."""

    shortlist = SHORTLIST
    per_source = Changing._fields + Fixed._fields

    @staticmethod
    @merged
    def describe(
        seen: Seen,
        tables: SystemTables,
        memory: Memory,
        scratch: Floats,
        listed: Floats,
        rows: Observation,
    ) -> None:
        overwrite_closed(seen.scaled_ages, seen.mask, 0.0)
        describe(tables, seen.scaled_ages, scratch, listed, rows)

    @staticmethod
    @helper
    def merit(prior: float, score: float) -> float:
        return PRIOR_GAIN * prior + LEARNED_LIMIT * math.tanh(score / LEARNED_LIMIT)

    @staticmethod
    @helper
    def remember(seen: Seen, tables: SystemTables, memory: Memory, source: int) -> None:
        pass

    def layers(self, system: System, weights: Weights) -> Weights:
        """These agents learnt with the mean over the sources present, not over a full list."""
        context = weights["context.weight"] * (SHORTLIST / min(len(system), SHORTLIST))
        return weights | {"context.weight": context, "context.bias": weights["own.bias"]}

    def rule(self, system: System, decide: Decide, layers: Observation, room: int) -> Rule:
        tables = SystemTables.of(system.told, plan_turns(system.told)), layers
        size = len(system)
        work = 150 + size / 2
        return Rule(decide, tables, ["scaled_ages"], scratch_size=room + 2 * size, work=work)
