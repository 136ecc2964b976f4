"""Chooses the index's constants by short runs on the assumed system. All runs share one seed."""

import numpy as np

from aoi_env._support import progress
from aoi_env._support.arrays import Floats, Records
from aoi_env.model.objectives import LATENESS
from aoi_env.model.system import System, objective_of
from policies.indices.adaptive.index import highest_index
from policies.indices.adaptive.tables import Constants, with_urgency
from policies.protocol.rule import Rule
from policies.protocol.trials import Trial, excesses

IndexTables = tuple[Records, Constants]

_STEPS, _WORK = 60_000, 1_500_000  # of a run: its steps, and its steps × sources at most
_FINAL = 8  # times as many for the last runs
_ROUGH = 12  # times fewer steps
MOST_SOURCES = 500
_PASSES, _URGENCY_ROUNDS, _PHASES = 2, 10, 12
_WORTH_A_CHANGE = 0.998
_CHOICES = {
    "idle_below": (-np.inf, 0.0, 0.01, 0.03, 0.1, 0.2, 0.35, 0.6, 1.0),
    "thrift": (0.0, 0.3, 1.0, 2.0, 4.0),
    "staleness": (0.0, 0.25, 0.5, 1.0),
    "freshness": (0.0, 0.5, 1.0),
    "ramp": (0.5, 1.0, 1.5, 2.0, 3.0, 5.0, 8.0, 24.0),
    "lead": (0.0, 0.5, 1.0, 2.0, 4.0),
    "reach": (-1.0, -0.5, 0.0, 0.5),
    "patience": (-0.5, 0.0, 0.5, 1.5),
    "lateness": (0.3, 0.6, 1.0, 2.0),
}


def rule_of(tables: IndexTables) -> Rule:
    sources, constants = tables
    size, has_duty = len(sources), sources.duty_cycle < 1
    is_paced = (has_duty & (sources.max_credit < 0)).any()
    return Rule(
        highest_index,
        tables,
        ["ages", "since_poll", "failures", "mask", "credit"],
        memory=-sources.airtime if is_paced else np.empty(0),
        scratch_size=size,
        work=1 + 2 * size,
        idles=bool((has_duty | (sources.max_credit >= 0)).any() or constants.idle_below > -np.inf),
    )


def tuned(
    system: System, tables: IndexTables, age_scale: Floats, is_rough: bool = False
) -> IndexTables:
    """Loss, timeouts and outages alone need no tuning. A rough one is for training."""
    sources, constants = tables
    names = _worth_tuning(system, sources)
    needs_trials = names or not system.features <= {"loss", "timeout", "outage", "deadline"}
    if not needs_trials or len(system) > MOST_SOURCES:
        return tables
    with progress.task("tuning adaptive-index"):
        search = Search(system, age_scale, is_rough)
        urged = search.urged(tables)
        best = search.urged(search.descend(urged, names))
        finalists = best, urged, (sources, constants._replace(in_turn=1.0))
        return min(finalists, key=lambda finalist: search.rank(finalist, _FINAL))


def _worth_tuning(system: System, sources: Records) -> list[str]:
    features, has_limits = system.features, np.isfinite(system.column("max_late", np.inf)).any()
    has_budgets = not features.isdisjoint(("duty_cycle", "credit"))
    is_urgent = objective_of(system) is LATENESS or has_limits
    has_spare_time = "arrivals" in features or is_urgent or (system.scov > 1).any()
    wanted = {
        "idle_below": has_budgets or (system.idle_time and has_spare_time),
        "thrift": has_budgets,
        "staleness": sources.period.any() and objective_of(system) is not LATENESS,
        "freshness": sources.arrival.any(),
        "patience": "outage" in features and not features <= {"loss", "timeout", "outage"},
    }
    return [name for name in _CHOICES if wanted.get(name, is_urgent)]


class Search:
    def __init__(self, system: System, age_scale: Floats, is_rough: bool = False) -> None:
        self.system, self.age_scale, self.is_rough = system, age_scale, is_rough
        self.steps = min(_STEPS, _WORK // len(system)) // (_ROUGH if is_rough else 1)

    def trial(self, tables: IndexTables, factor: int = 1) -> Trial:
        """In several runs where the offsets between periodic sources count."""
        runs = _PHASES if np.count_nonzero(tables[0].period) > 1 and not self.is_rough else 1
        rule = rule_of(tables)
        steps = factor * self.steps // min(runs, _PHASES // 2)
        seeds = range(factor * runs, (factor + 1) * runs)
        return Trial.mean_of(self.runs(rule, steps, seeds))

    def runs(self, rule: Rule, steps: int, seeds: range) -> list[Trial]:
        return [Trial.of(self.system, rule, self.age_scale, steps, seed) for seed in seeds]

    def rank(self, tables: IndexTables, factor: int = 1) -> tuple[float, float]:
        """The budgets come first."""
        trial = self.trial(tables, factor)
        return self.excess(tables, trial), trial.objective

    def excess(self, tables: IndexTables, trial: Trial) -> float:
        """Over the budgets. Apart from `in_turn`, the rule keeps duty cycles by itself."""
        late, duty = excesses(self.system, trial)
        if (trial.late <= self.system.column("max_late", np.inf)).all() and tables[1].in_turn:
            late[:] = 0  # a margin is no reason to do worse than plain turns
        excess = np.maximum(late, 0).sum() + 1e6 * tables[1].in_turn * np.maximum(duty, 0).sum()
        return float(excess)

    def descend(self, tables: IndexTables, names: list[str]) -> IndexTables:
        """One constant at a time."""
        (sources, best), ranks = tables, {tables[1]: self.rank(tables)}
        for name in names * _PASSES:
            for value in _CHOICES[name]:
                if (other := best._replace(**{name: value})) not in ranks:
                    ranks[other] = self.rank((sources, other))
                    if ranks[other] < (ranks[best][0], _WORTH_A_CHANGE * ranks[best][1]):
                        best = other
        return sources, best

    def urged(self, tables: IndexTables) -> IndexTables:
        """Raises the urgency of each source that misses its `max_late`, while that helps."""
        if np.isinf(self.system.column("max_late", np.inf)).all():
            return tables
        (sources, constants), tried = tables, []
        for _ in range(_URGENCY_ROUNDS):
            late, _ = excesses(self.system, self.trial((sources, constants)))
            tried.append((np.maximum(late, 0).sum(), sources))
            if (late <= 0).all():
                break
            raised = np.maximum(2 * sources.urgency, 0.1)
            sources = with_urgency(sources, np.where(late > 0, raised, sources.urgency))
        return min(tried, key=lambda pair: pair[0])[1], constants
