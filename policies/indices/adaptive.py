"""`adaptive-index`: the index for real networks, tuned and checked by short simulations."""

import copy
import functools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aoi_env._util import progress
from aoi_env._util.arrays import Flags, Floats, Ints, Records
from aoi_env.envs.scaling import age_scale
from aoi_env.model.links import idle_slot, overall_success, slot_moments
from aoi_env.model.objectives import LATENESS
from aoi_env.model.schedules import Patterns, in_turns
from aoi_env.model.system import System, modelled_sources, objective_of
from aoi_env.theory.bounds import AGE_AGNOSTIC, age_agnostic_bound
from policies.design_cache import cached
from policies.indices.adaptive_rule import rule_of
from policies.indices.formulas import DUTY_KEPT
from policies.indices.tables import BY_AGE, BY_TURN, Constants, IndexTables, tables_of, with_urgency
from policies.paired_runs import contenders, time_for_outages
from policies.policy import Policy
from policies.race import step_work, winner
from policies.rule import Rule, lazy_rule
from policies.schedules.annealed import LARGE, annealed
from policies.schedules.cyclic import pattern_rule
from policies.trials import Trial, excesses, starts_needed

# The race between the index and plainer rules, which keeps it from doing harm.
_FIRST_LAP = 60_000  # steps
_LEAST_LAP_POLLS = 12  # for each source in a lap
_LAP_WORK = 1e8  # up to which laps grow, in the units of `Rule.work`
_MOST_WORK = 8e8  # of the one lap that a large system gets
_DELIVERIES = 300  # of a typical source, in the first lap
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
    least_steps = _LEAST_LAP_POLLS * len(system)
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
    return max(_DELIVERIES * _typical_interval(system, tables.sources), time_for_outages(system))


def _plain_entrants(system: System, tables: IndexTables, most_steps: int) -> list[Entrant]:
    """Round robin, max-age, and the queue that several servers would share."""
    has_own_duty = _has_own_duty(tables.sources).any()
    entrants = [] if has_own_duty else [_by_pattern(tables, in_turns(system))]
    # An outage holds up every source under max-age, so it must not win a race that has met none.
    if time_for_outages(system) <= most_steps * tables.constants.slot:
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


# The search for the index's constants, by short runs on the assumed system.
_STEPS = 60_000  # of a trial
_WORK = 1_500_000  # its steps × sources, at most
_FINAL = 8  # times as many for the last runs, at most
_ROUGH = 12  # times fewer steps
_LEAST_POLLS = 8  # for each source in a run, whatever the work
_ALL_WORK = 2e8  # steps × sources, of the runs that choose the constants
_LEAST_TRIALS = 40  # with fewer than these, the constants stay as they are
_FULL_URGENCY = 8.0
_PASSES = 2
_URGENCY_ROUNDS = 10
# After each share of a trial's runs, a change must be under this multiple of the objective.
_STAGES = (1 / 12, 1.03), (1 / 4, 1.005), (1 / 2, 1.0), (1.0, 0.998)
_HOPELESS = 1.05  # a value that is so far behind is not tried again
_CHOICES = {
    "idle_below": (-np.inf, 0.0, 0.01, 0.03, 0.1, 0.2, 0.35, 0.6, 1.0),
    "thrift": (0.0, 0.3, 1.0, 2.0, 4.0),
    "savings": (3.0, 10.0, 100.0),
    "staleness": (0.0, 0.25, 0.5, 1.0),
    "freshness": (0.0, 0.5, 1.0),
    "ramp": (0.5, 1.0, 1.5, 2.0, 3.0, 5.0, 8.0, 24.0),
    "lead": (0.0, 0.5, 1.0, 2.0, 4.0),
    "reach": (-1.0, -0.5, 0.0, 0.5),
    "patience": (-0.5, 0.0, 0.5, 1.5),
    "lateness": (0.3, 0.6, 1.0, 2.0),
}


def tuned(
    system: System, tables: IndexTables, age_scale: Floats, is_rough: bool = False
) -> IndexTables:
    """A rough tuning is for training, which has no use for a plainer rule."""
    with progress.task("tuning adaptive-index"):
        search = Search(system, age_scale, is_rough)
        cautious = fully_urgent(system, tables)
        if not search.is_affordable:
            return cautious if is_rough else best_of(system, [cautious], age_scale)
        urged = best = search.urged(tables)
        if names := _worth_tuning(system, tables.sources):
            best = search.urged(search.descend(urged, names))
        if is_rough and best is urged:
            return best
        best, trial = search.final_choice([best] if best is urged else [best, urged])
        if is_rough:
            return best
        indices = [best, cautious] if cautious.sources.urgency.any() else [best]
        return best_of(system, indices, age_scale, trial)


def fully_urgent(system: System, tables: IndexTables) -> IndexTables:
    """Each source with a `max_late` goes ahead of the others as its deadline nears."""
    is_limited = system.column("max_late", np.inf) < 1
    return with_urgency(tables, np.where(is_limited, _FULL_URGENCY, 0.0))


def _worth_tuning(system: System, sources: Records) -> list[str]:
    features = system.features
    has_limits = np.isfinite(system.column("max_late", np.inf)).any()
    has_budgets = not features.isdisjoint(("duty_cycle", "credit"))
    is_urgent = objective_of(system) is LATENESS or has_limits
    has_spare_time = "arrivals" in features or is_urgent or (system.scov > 1).any()
    wanted = {
        "idle_below": has_budgets or (system.idle_time and has_spare_time),
        "thrift": has_budgets,
        "savings": sources.is_paced.any(),
        "staleness": sources.period.any() and objective_of(system) is not LATENESS,
        "freshness": sources.arrival.any(),
        "patience": "outage" in features and not features <= {"loss", "timeout", "outage"},
    }
    return [name for name in _CHOICES if wanted.get(name, is_urgent)]


class Search:
    """Short runs on one system, which set the index's constants and urgencies beside each other."""

    def __init__(self, system: System, age_scale: Floats, is_rough: bool = False) -> None:
        self.system = system
        self.age_scale = age_scale
        size = len(system)
        self.steps = min(_STEPS, _WORK // size) // (_ROUGH if is_rough else 1)
        self.steps = max(self.steps, _LEAST_POLLS * size)
        self._most_trials = int(_ALL_WORK / (self.steps * size))
        # A trial is several runs where the phases of periodic sources count.
        self._starts = 1 if is_rough else starts_needed(system, self.steps, True)
        self._run_steps = self.steps // max(self._starts // 2, 1)
        self._has_limits = np.isfinite(system.column("max_late", np.inf)).any()
        self._trials: dict[tuple[object, ...], list[Trial]] = {}

    @property
    def is_affordable(self) -> bool:
        """Whether enough runs fit into a few seconds. Each takes time as the sources' square."""
        return self._most_trials >= _LEAST_TRIALS

    def trial(self, tables: IndexTables, share: float = 1) -> Trial:
        """The mean over a share of a trial's runs. All trials have the same seeds."""
        runs = self._trials.setdefault((tables.constants, tables.sources.urgency.tobytes()), [])
        count = math.ceil(share * self._starts)
        for number in range(len(runs), count):
            seed = self._starts + number
            runs.append(
                Trial.of(self.system, rule_of(tables), self.age_scale, self._run_steps, seed)
            )
        return Trial.mean_of(runs[:count])

    def rank(self, trial: Trial) -> tuple[float, float]:
        """Lower is better. Each `max_late` comes first; the index keeps duty cycles itself."""
        return self.excess(trial), trial.objective

    def excess(self, trial: Trial) -> float:
        """The sum of the shares by which a trial passes each `max_late`."""
        return float(np.maximum(excesses(self.system, trial)[0], 0).sum())

    def contenders(
        self, rules: list[Rule], steps: int, seeds: range, tables: IndexTables
    ) -> dict[int, list[Trial]]:
        """The runs of the rules that are not surely behind another, by their places."""
        rivals = [
            functools.partial(Trial.of, self.system, rule, self.age_scale, steps) for rule in rules
        ]
        least_time = math.inf if self._has_limits else time_to_judge(self.system, tables)
        return contenders(rivals, seeds, least_time)

    def final_choice(self, rivals: list[IndexTables]) -> tuple[IndexTables, Trial]:
        """The best on fresh seeds, as the search flatters what it found, and its figures there."""
        count = max(self._starts, _FINAL)
        steps = _FINAL * self._run_steps * self._starts // count
        seeds = range(_FINAL * self._starts, _FINAL * self._starts + count)
        left = self.contenders([rule_of(each) for each in rivals], steps, seeds, rivals[0])
        place = min(left, key=lambda place: self.rank(Trial.mean_of(left[place])))
        time = sum(run.time for run in left[place])
        return rivals[place], Trial.mean_of(left[place])._replace(time=time)

    def descend(self, tables: IndexTables, names: list[str]) -> IndexTables:
        """Tries each value of one constant at a time, and keeps every change that helps."""
        hopeless = set()
        for name in names * _PASSES:
            for value in _CHOICES[name]:
                if (name, value) in hopeless or len(self._trials) >= self._most_trials:
                    continue
                other = tables._replace(constants=tables.constants._replace(**{name: value}))
                # One run says too little about a `max_late`.
                for share, most in _STAGES[1:] if self._has_limits else _STAGES:
                    excess, objective = self.rank(self.trial(tables, share))
                    theirs = self.rank(self.trial(other, share))
                    if theirs == (excess, objective) or not theirs < (excess, most * objective):
                        break
                else:
                    tables = other
                if theirs[1] > _HOPELESS * objective and not self._has_limits:
                    hopeless.add((name, value))
        return tables

    def urged(self, tables: IndexTables) -> IndexTables:
        """Raises the urgency of each source that misses its `max_late`, while that helps."""
        if not self._has_limits:
            return tables
        tried = []
        for _ in range(_URGENCY_ROUNDS):
            late, _ = excesses(self.system, self.trial(tables))
            tried.append((np.maximum(late, 0).sum(), tables))
            if (late <= 0).all():
                break
            urgency = tables.sources.urgency
            raised = np.where(late > 0, np.maximum(2 * urgency, 0.1), urgency)
            tables = with_urgency(tables, raised)
        return min(tried, key=lambda pair: pair[0])[1]


def as_modelled(system: System) -> System:
    assumed = system.told.without("replay")
    return assumed.without("age_power") if objective_of(assumed) is LATENESS else assumed


def prior_of(system: System, is_rough: bool = False) -> IndexTables:
    """The index's tables. A rough tuning is for training, whose systems never come again."""
    return copy.deepcopy(_tuned_for(system, is_rough))


@functools.lru_cache(maxsize=16)  # `network-ppo` wants the same, with a cache folder or without
def _tuned_for(system: System, is_rough: bool) -> IndexTables:
    assumed = as_modelled(system)
    tables = tables_of(assumed)

    def tune() -> list[ArrayLike]:
        found = tuned(assumed, tables, np.array(age_scale(system)), is_rough)
        return [found.sources.urgency, np.array(found.constants), found.order, *found.patterns]

    parts = tune() if is_rough else cached("adaptive-index", system.told, (), tune)
    urgency, chosen, order, *slots = map(np.asarray, parts)
    sources = with_urgency(tables, urgency).sources
    return IndexTables(sources, Constants(*chosen.tolist()), Patterns(*slots), int(order))


class AdaptiveIndex(Policy):
    """Weighs what a poll would gain by the chance that it succeeds, and backs off from silence."""

    name = "adaptive-index"

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.tables = prior_of(system)

    @property
    def follows_a_pattern(self) -> bool:
        """Whether a pattern did better in its trial. The index takes over if a source dies."""
        return len(self.tables.patterns.polls) > 0

    @property
    def follows(self) -> str:
        """What did best in its trial: "index", "pattern", "max-age" or "shared-queue"."""
        if self.follows_a_pattern:
            return "pattern"
        return {BY_AGE: "max-age", BY_TURN: "shared-queue"}.get(self.tables.order, "index")

    @lazy_rule
    def rule(self) -> Rule:
        return rule_of(self.tables)
