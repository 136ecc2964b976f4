"""Chooses the index's constants by short runs on the assumed system. All runs share one seed."""

import math

import numpy as np

from aoi_env._support import progress
from aoi_env._support.arrays import Floats, Records
from aoi_env.model.objectives import LATENESS
from aoi_env.model.system import System, objective_of
from policies.indices.adaptive.guard import best_of
from policies.indices.adaptive.index import rule_of
from policies.indices.adaptive.tables import IndexTables, with_urgency
from policies.protocol.rule import Rule
from policies.protocol.trials import Trial, excesses, starts_needed

_STEPS, _WORK = 60_000, 1_500_000  # of a run: its steps, and its steps × sources at most
_FINAL = 8  # times as many for the last runs
_ROUGH = 12  # times fewer steps
_LEAST_POLLS = 8  # for each source in a run, whatever the work
_ALL_WORK = 2e8  # steps × sources, of the runs that choose the constants
_LEAST_TRIALS = 40  # with fewer than these, the constants stay as they are
_FULL_URGENCY = 8.0
_PASSES, _URGENCY_ROUNDS = 2, 10
_WORTH_A_CHANGE = 0.998
_RACE, _STILL_IN = (0.25, 0.5), 1.01  # shares of a trial's runs, and how far behind one may be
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
            best = min(search.urged(search.descend(urged, names)), urged, key=search.final_rank)
        if is_rough:
            return best
        indices = [best, cautious] if cautious.sources.urgency.any() else [best]
        return best_of(system, indices, age_scale, search.final_trial(best))


def fully_urgent(system: System, tables: IndexTables) -> IndexTables:
    """Each source with a `max_late` goes ahead of the others as its deadline nears."""
    is_limited = system.column("max_late", np.inf) < 1
    return with_urgency(tables, np.where(is_limited, _FULL_URGENCY, 0.0))


def _worth_tuning(system: System, sources: Records) -> list[str]:
    features, has_limits = system.features, np.isfinite(system.column("max_late", np.inf)).any()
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
    def __init__(self, system: System, age_scale: Floats, is_rough: bool = False) -> None:
        self.system, self.age_scale, self.is_rough = system, age_scale, is_rough
        size = len(system)
        self.steps = min(_STEPS, _WORK // size) // (_ROUGH if is_rough else 1)
        self.steps = max(self.steps, _LEAST_POLLS * size)
        self._most_trials = int(_ALL_WORK / (self.steps * size))
        self._starts = 1 if is_rough else starts_needed(system, self.steps, True)
        self._trials: dict[tuple[object, ...], list[Trial]] = {}

    @property
    def is_affordable(self) -> bool:
        """Whether enough runs fit into a few seconds. Each takes time as the sources' square."""
        return self._most_trials >= _LEAST_TRIALS

    def trial(self, rule: Rule, factor: int = 1) -> Trial:
        """In several runs where the phases of periodic sources count."""
        return Trial.mean_of(self._some_runs(rule, factor, range(self._starts)))

    def _some_runs(self, rule: Rule, factor: int, numbers: range) -> list[Trial]:
        first, steps = factor * self._starts, factor * self.steps // max(self._starts // 2, 1)
        return self.runs(rule, steps, range(first + numbers.start, first + numbers.stop))

    def runs(self, rule: Rule, steps: int, seeds: range) -> list[Trial]:
        return [Trial.of(self.system, rule, self.age_scale, steps, seed) for seed in seeds]

    def rank(self, tables: IndexTables, factor: int = 1, share: float = 1) -> tuple[float, float]:
        """Over a share of the runs. The budgets come first; the index keeps duty cycles itself."""
        trial = self._kept_trial(tables, factor, share)
        return self.excess(trial), trial.objective

    def _kept_trial(self, tables: IndexTables, factor: int, share: float = 1) -> Trial:
        key = tables.constants, tables.sources.urgency.tobytes(), factor
        done, count = self._trials.setdefault(key, []), math.ceil(share * self._starts)
        if len(done) < count:
            done += self._some_runs(rule_of(tables), factor, range(len(done), count))
        return Trial.mean_of(done[:count])

    def final_trial(self, tables: IndexTables) -> Trial:
        return self._kept_trial(tables, _FINAL)

    def final_rank(self, tables: IndexTables) -> tuple[float, float]:
        return self.rank(tables, _FINAL)

    def excess(self, trial: Trial) -> float:
        return float(np.maximum(excesses(self.system, trial)[0], 0).sum())

    def descend(self, tables: IndexTables, names: list[str]) -> IndexTables:
        """One constant at a time."""
        for name in names * _PASSES:
            for value in _CHOICES[name]:
                other = tables._replace(constants=tables.constants._replace(**{name: value}))
                if len(self._trials) < self._most_trials and self._beats(other, tables):
                    tables = other
        return tables

    def _beats(self, other: IndexTables, tables: IndexTables) -> bool:
        """A change that has no effect, or is clearly behind, is dropped before all runs are in."""
        for share in _RACE:
            (excess, objective), theirs = (self.rank(t, share=share) for t in (tables, other))
            if theirs == (excess, objective) or theirs > (excess, _STILL_IN * objective):
                return False
        excess, objective = self.rank(tables)
        return self.rank(other) < (excess, _WORTH_A_CHANGE * objective)

    def urged(self, tables: IndexTables) -> IndexTables:
        """Raises the urgency of each source that misses its `max_late`, while that helps."""
        if np.isinf(self.system.column("max_late", np.inf)).all():
            return tables
        tried = []
        for _ in range(_URGENCY_ROUNDS):
            late, _ = excesses(self.system, self.trial(rule_of(tables)))
            tried.append((np.maximum(late, 0).sum(), tables))
            if (late <= 0).all():
                break
            urgency = tables.sources.urgency
            raised = np.where(late > 0, np.maximum(2 * urgency, 0.1), urgency)
            tables = with_urgency(tables, raised)
        return min(tried, key=lambda pair: pair[0])[1]
