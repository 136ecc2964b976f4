"""Sets the index beside plainer rules in a race, so that it does no harm where one is better."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from aoi_env._support.arrays import Flags, Floats, Ints, Records
from aoi_env.model.links import Links, idle_slot, overall_success, slot_moments
from aoi_env.model.objectives import LATENESS
from aoi_env.model.schedules import Patterns, in_turns
from aoi_env.model.system import System, modelled_sources, objective_of
from aoi_env.theory.bounds import AGE_AGNOSTIC, age_agnostic_bound
from policies.indices.adaptive.formulas import DUTY_KEPT
from policies.indices.adaptive.index import rule_of
from policies.indices.adaptive.tables import BY_AGE, BY_TURN, IndexTables
from policies.protocol.race import step_work, winner
from policies.protocol.rule import Rule
from policies.protocol.trials import Trial, excesses
from policies.schedules.annealing.budgets import LARGE
from policies.schedules.annealing.designer import annealed
from policies.schedules.cyclic import pattern_rule

_FIRST_LAP = 60_000  # steps
_LEAST_POLLS = 12  # for each source in a lap
_LAP_WORK = 1e8  # up to which laps grow, in the units of `Rule.work`
_MOST_WORK = 8e8  # of the one lap that a large system gets
_DELIVERIES = 300  # of a typical source, in the first lap
_OUTAGES = 20  # of each link, likewise
_AMPLE_SAVINGS = 100.0  # polls, so that a duty cycle which does not bind holds up no retry
_NEAR_THE_BOUND = 0.98
_NEVER_LATE = 2e-4
_SLOTS_PER_SOURCE = 16  # at most, in the pattern for a large system, so that it is soon designed
_PATTERN_POLLS = 50  # for each source, in the check of a pattern for a very large system
_BY_CHANCE = 0.1  # of a `max_late`: the mean excess that so short a check may show


class Entrant(NamedTuple):
    tables: IndexTables  # for the policy, if it wins
    rule: Rule  # for the race


def best_of(
    system: System, indices: list[IndexTables], age_scale: Floats, trial: Trial | None = None
) -> IndexTables:
    """The first of `indices`, unless another or a plainer rule is clearly ahead of it.

    Every entrant keeps the duty cycles. `trial` is a run of the first, if there has been one.
    """
    tables = indices[0]
    entrants = [Entrant(each, rule_of(each)) for each in indices]
    work = step_work(entrants[0].rule)
    least_steps = _LEAST_POLLS * len(system)
    if least_steps * work > _MOST_WORK:
        return _without_a_race(system, tables, age_scale)
    most_steps = max(least_steps, int(_LAP_WORK / work))
    steps = max(least_steps, min(_FIRST_LAP, most_steps // 9))
    entrants += _plain_entrants(system, tables, most_steps)
    if trial is None or not _beats_any_pattern(system, tables, trial):
        entrants += _designed_entrants(system, tables)
    rules = [entrant.rule for entrant in entrants]
    place = winner(system, rules, age_scale, steps, most_steps, time_to_judge(system, tables))
    return entrants[place].tables


def time_to_judge(system: System, tables: IndexTables) -> float:
    """For how long a run must last to show what a rule does with slow sources and rare outages."""
    return max(_DELIVERIES * _typical_interval(system, tables.sources), _time_for_outages(system))


def _time_for_outages(system: System) -> float:
    _, share, time = Links.of(system)
    return _OUTAGES * float(np.max(time[share > 0] / share[share > 0], initial=0.0))


def _plain_entrants(system: System, tables: IndexTables, most_steps: int) -> list[Entrant]:
    """Round robin, max-age, and the queue that several servers would share."""
    has_own_duty = _has_own_duty(tables.sources).any()
    entrants = [] if has_own_duty else [_by_pattern(tables, in_turns(system))]
    # An outage holds up every source under max-age, so it must not win a race that has met none.
    if _time_for_outages(system) <= most_steps * tables.constants.slot:
        entrants.append(_by_order(tables, BY_AGE))
    if has_own_duty or system.servers > 1:
        entrants.append(_by_order(tables, BY_TURN))
    return entrants


def _by_pattern(tables: IndexTables, orders: list[Ints]) -> Entrant:
    return Entrant(tables._replace(patterns=Patterns.of(orders)), pattern_rule(orders, True))


def _by_order(tables: IndexTables, order: int) -> Entrant:
    constants = tables.constants._replace(savings=_AMPLE_SAVINGS)
    ordered = tables._replace(constants=constants, order=order)
    return Entrant(ordered, rule_of(ordered))


def _beats_any_pattern(system: System, tables: IndexTables, trial: Trial) -> bool:
    """If so, none need be designed."""
    if trial.time < time_to_judge(system, tables) or excesses(system, trial)[0].max() > 0:
        return False
    if objective_of(system) is LATENESS:
        return trial.objective <= _NEVER_LATE
    has_bound = system.scores_aoi and AGE_AGNOSTIC.holds(system)
    return has_bound and _NEAR_THE_BOUND * trial.objective <= age_agnostic_bound(system)


def _without_a_race(system: System, tables: IndexTables, age_scale: Floats) -> IndexTables:
    """A pattern can be run at any size, so one that keeps each `max_late` is the safer choice."""
    is_limited = system.column("max_late", np.inf) < 1
    if not is_limited.any():
        return tables
    for entrant in _designed_entrants(system, tables):
        trial = Trial.of(system, entrant.rule, age_scale, _PATTERN_POLLS * len(system))
        late, _ = excesses(system, trial)
        if np.maximum(late[is_limited], 0).mean() <= _BY_CHANCE:
            return entrant.tables
    return tables


def _has_own_duty(sources: Records) -> Flags:
    """The sources with a duty cycle that no credit enforces."""
    return np.asarray((sources.duty_cycle < 1) & (sources.max_credit < 0))


def _designed_entrants(system: System, tables: IndexTables) -> list[Entrant]:
    """`annealed`'s pattern, unless a duty cycle needs more waits than a pattern can hold."""
    orders = _designed(system, tables.sources)
    slots = np.append(slot_moments(system, overall_success(system))[0], idle_slot(system))
    limits = np.where(_has_own_duty(tables.sources), tables.sources.duty_cycle, np.inf)
    for order in orders:
        counts = np.bincount(order, minlength=len(slots))
        if (counts[:-1] * system.means > limits * (counts @ slots)).any():
            return []
    return [_by_pattern(tables, orders)]


def _designed(system: System, sources: Records) -> list[Ints]:
    """`annealed`'s, with the index's margin on a duty cycle, so that a simulation confirms it."""
    if sources.is_paced.any():
        duties = np.where(sources.is_paced, DUTY_KEPT, 1.0) * sources.duty_cycle
        keys: list[dict[str, Any]] = [{"duty_cycle": duty} for duty in duties.tolist()]
        pairs = zip(modelled_sources(system), keys, strict=True)
        kept = tuple(replace(source, **key) for source, key in pairs)
        system = replace(system, sources=kept)
    is_large = len(system) > LARGE
    return annealed(system, _SLOTS_PER_SOURCE * len(system) if is_large else None).orders


def _typical_interval(system: System, sources: Records) -> float:
    """The time that averages the objective as well as one delivery does a lone source's."""
    if "deadline" in system.features:  # any source may be the one that is late
        return float(sources.interval[system.weights > 0].max())
    costs = np.maximum(system.weights, sources.weight) * sources.interval
    return float((costs / costs.sum()) ** 2 @ sources.interval)
