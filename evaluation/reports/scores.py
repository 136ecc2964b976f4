"""A policy's figures over a sweep's seeds, and a learner's share of the best formula's gain."""

import math
import statistics
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.stats import norm, t, trim_mean

from aoi_env._util.arrays import Floats
from aoi_env.model.objectives import OBJECTIVES, Objective
from evaluation.simulation.diagnose import is_below, is_under_bound, withdrawal
from evaluation.simulation.estimate import half_width
from evaluation.simulation.result import UNKNOWN, Estimate, Standing, sure
from evaluation.sweeps.records import Record
from evaluation.sweeps.table import Sweep
from evaluation.sweeps.tasks import FAILED, NOT_APPLICABLE, OK
from policies import registry

# A policy's figures on a system, over a sweep's seeds.

AGE_AGNOSTIC, IDLING, NEVER_IDLING = "age_agnostic", "idling", "never_idling"  # the bounds' names


class Difference(NamedTuple):
    mean: float
    half: float
    seeds: int  # those that both ran; with one, the interval combines the two runs' intervals
    is_paired: bool  # whether the two met the same draws, at more than one seed


@dataclass(frozen=True)
class Score:
    system: Record  # as in the manifest
    policy: Record
    rows: list[Record]
    withdrawn: Mapping[str, str] = field(default_factory=dict)  # the system's bounds, with why

    @property
    def label(self) -> str:
        """The policy's name in the report."""
        return str(self.policy["label"])

    @cached_property
    def runs(self) -> dict[int, Estimate]:
        """The refined objective at each seed that finished."""
        return {row["seed"]: _estimate(row, "refined") for row in self.rows if row["status"] == OK}

    @cached_property
    def objective(self) -> Estimate:
        """The refined estimate, or the plain one for cells that were stored without it."""
        return self.estimate("refined")

    @cached_property
    def best_known(self) -> Estimate:
        """The value with its interval. An exact one has a width only if it differs by seed."""
        if not self.is_exact:
            return self.objective
        values = [run.exact or 0.0 for run in self.runs.values()]
        half = mean_and_half(values)[1] if len(set(values)) > 1 else 0.0
        return Estimate(self.value, self.value - half, self.value + half)

    @property
    def is_of_the_zoo(self) -> bool:
        """Whether no code of the user's takes part, so that it cannot have foreseen the draws."""
        family = self.policy["family"]
        is_users = "constants" in self.policy or "budget" in self.policy or family == "sb3"
        return family in registry.ZOO and not is_users

    @property
    def lacks_refined(self) -> bool:
        return any(row["refined"] is None and row["objective"] is not None for row in self.rows)

    @property
    def criterion(self) -> Objective:
        """The system's objective, of which `objective` is the estimate."""
        return OBJECTIVES[self.system["objective"]]

    @property
    def is_over_budget(self) -> bool:
        return any(row["over_budget"] for row in self.rows)

    @property
    def starves(self) -> bool:
        return any(row["starved"] for row in self.rows)

    @property
    def lacks_seeds(self) -> bool:
        return len(self.runs) < len(self.rows)

    @cached_property
    def contradicts_itself(self) -> bool:
        """As a run found, or in a cell that was stored unchecked."""
        if any(row["disagreements"] for row in self.rows):
            return True
        trusted = [
            self.runs[r["seed"]] for r in self.rows if r["status"] == OK and not r["warnings"]
        ]
        return self.is_exact and any(is_below(sure(run.exact or 0.0), run) for run in trusted)

    @cached_property
    def disagrees(self) -> bool:
        """With itself, or with a bound that stands."""
        is_under = any(self.value_under(bound) is not None for bound in self.bounds.values())
        return self.contradicts_itself or is_under

    @property
    def standing(self) -> Standing:
        return Standing(self.value, self.is_over_budget, not (self.lacks_seeds or self.disagrees))

    def estimate(self, metric: str) -> Estimate:
        """The mean over seeds with Student's interval. One seed has its run's own."""
        runs = [_estimate(row, metric) for row in self.rows if row["status"] == OK]
        if len(runs) < 2:
            return runs[0] if runs else UNKNOWN
        mean, half = mean_and_half([run.mean for run in runs])
        # A user's maker may design another schedule for each seed.
        known = [run.exact for run in runs if run.exact is not None]
        exact = statistics.mean(known) if len(known) == len(runs) else None
        # Without a variance, seeds that agree have only missed the same rare events.
        high = math.inf if any(run.high == math.inf for run in runs) else mean + half
        return Estimate(mean, mean - half, high, exact)

    @property
    def is_exact(self) -> bool:
        return self.objective.exact is not None and not self.system["replay"]

    @property
    def value(self) -> float:
        """What ranks it: the exact objective where that holds, else the simulated."""
        exact = self.objective.exact
        return exact if self.is_exact and exact else self.objective.mean

    @property
    def remark(self) -> str:
        statuses = [row["status"] for row in self.rows]
        if NOT_APPLICABLE in statuses and not self.runs:
            return "does not apply"
        remarks = [f"{statuses.count(FAILED)} failed"] if FAILED in statuses else []
        if self.lacks_seeds:
            remarks.append(f"{len(self.runs)} of {len(self.rows)} seeds")
        if self.disagrees:
            remarks.append("its figures disagree")
        if self.starves:
            remarks.append("starves a source")
        if self.is_over_budget:
            remarks.append("breaks a budget")
        if any(row["warnings"] for row in self.rows):
            remarks.append("not trusted")
        if self.lacks_refined and not self.is_exact:
            remarks.append("not refined")
        if left_out := next((row["unmodelled"] for row in self.rows if row["unmodelled"]), None):
            remarks.append(f"made without {left_out}")
        if self.system["replay"] and self.objective.exact is not None:
            remarks.append("exact is the prediction for independent times")
        return "; ".join(remarks)

    @property
    def idles(self) -> bool:
        return any(row["idle_share"] for row in self.rows)

    @property
    def reads_ages(self) -> bool:
        return any(row["reads_ages"] for row in self.rows)

    @cached_property
    def system_bounds(self) -> dict[str, float]:
        """By name, those on the objective that stand, for policies that keep the budgets."""
        agnostic = self.criterion.bound(self.system["bounds"][AGE_AGNOSTIC])
        stored = {AGE_AGNOSTIC: agnostic, **(self.system["best_bounds"] or {})}
        if self.system["replay"]:
            return {}
        return {
            name: bound for name, bound in stored.items() if bound and name not in self.withdrawn
        }

    @cached_property
    def bounds(self) -> dict[str, float]:
        """Those that hold for what this policy did."""
        if self.is_over_budget:
            return {}
        holds = {
            IDLING: True,
            NEVER_IDLING: not self.idles,
            AGE_AGNOSTIC: not (self.idles or self.reads_ages),
        }
        return {name: bound for name, bound in self.system_bounds.items() if holds[name]}

    @property
    def bound_for_any(self) -> float:
        """For every policy that keeps the budgets, and idles only if this one does. Else NaN."""
        names = [IDLING] if self.idles else [IDLING, NEVER_IDLING]
        found = (bound for name, bound in self.system_bounds.items() if name in names)
        return max(found, default=math.nan)

    @property
    def needs_the_bound_for_any(self) -> bool:
        return self.bounds.get(AGE_AGNOSTIC, 0.0) < self.bound_for_any

    @property
    def gap(self) -> float:
        """The share by which the value exceeds the best bound that holds for it. NaN if none."""
        return self.value / max(self.bounds.values(), default=math.nan) - 1

    @property
    def gap_to_any(self) -> float:
        """The same to the bound for any policy, whether or not this one reads the ages."""
        return math.nan if self.is_over_budget else self.value / self.bound_for_any - 1

    def value_under(self, bound: float) -> float | None:
        """That of a run which lies under the bound by more than chance explains, if one does."""
        for row in (row for row in self.rows if row["status"] == OK):
            run = self.runs[row["seed"]]
            known = sure(run.exact) if self.is_exact and run.exact else replace(run, exact=None)
            if is_under_bound(known, bound, is_sound=not row["warnings"]):
                return known.mean
        return None

    def minus(self, other: "Score") -> Difference | None:
        """Paired by seed: two policies with as many paths see the same service times."""
        pairs = [(run, other.runs[seed]) for seed, run in self.runs.items() if seed in other.runs]
        if not pairs or not all(math.isfinite(a.mean + b.mean) for a, b in pairs):
            return None
        mean, half = mean_and_half([a.mean - b.mean for a, b in pairs])
        if len(pairs) == 1:
            half = math.hypot(*(run.high - run.mean for run in pairs[0]))
        if any(run.high == math.inf for pair in pairs for run in pair):
            half = math.inf
        paths = {row["paths"] for row in (*self.rows, *other.rows) if row["status"] == OK}
        is_paired = len(pairs) > 1 and len(paths) == 1 and None not in paths
        return Difference(mean, half, len(pairs), is_paired)


Scores = dict[str, list[Score]]  # by the system's label


def mean_and_half(values: list[float]) -> tuple[float, float]:
    if not all(map(math.isfinite, values)):
        return math.inf if math.inf in values else math.nan, math.nan
    return float(np.mean(values)), float(half_width(np.array(values)))


def by_system(sweep: Sweep, shown: Mapping[str, str] | None = None) -> Scores:
    """Each system's scores, in the sweep's order: all, or those `shown`, under other labels."""
    shown = shown or {policy["label"]: policy["label"] for policy in sweep.manifest["policies"]}
    rows = defaultdict(list)
    for row in sweep.rows:
        rows[row["system"], row["policy"]].append(row)
    scores = {}
    for system in sweep.manifest["systems"]:
        everyone = [
            Score(system, policy, rows[system["label"], policy["label"]])
            for policy in sweep.manifest["policies"]
        ]
        withdrawn = _withdrawn(everyone)
        scores[system["label"]] = [
            Score(system, score.policy | {"label": shown[score.label]}, score.rows, withdrawn)
            for score in everyone
            if score.label in shown
        ]
    return scores


def _withdrawn(everyone: list[Score]) -> dict[str, str]:
    """A bound that a policy of the zoo lies under is false. By its name, the note that says so."""
    notes: dict[str, str] = {}
    for score in everyone:
        if not score.is_of_the_zoo or score.contradicts_itself:
            continue
        for name, bound in score.bounds.items():
            if (value := score.value_under(bound)) is not None:
                notes.setdefault(name, withdrawal(score.label, value, bound))
    return notes


def ranked(scores: list[Score]) -> list[Score]:
    return sorted(scores, key=lambda score: score.standing.order)


def _estimate(row: Record, metric: str) -> Estimate:
    metric = "objective" if metric == "refined" and row["refined"] is None else metric
    is_endless = row["starved"] or (row["infinite"] and metric in ("objective", "refined"))
    unknown = math.inf if is_endless and metric != "sampling_rate" else math.nan
    values = (row[metric + part] for part in ("", "_low", "_high"))
    mean, low, high = (unknown if value is None else value for value in values)
    if math.isfinite(low) and not math.isfinite(high):  # stored as null, since JSON has no ∞
        high = math.inf
    return Estimate(mean, low, high, row[f"{metric}_exact"])


# A learner's share of the way from a baseline to the best formula, and its statistics.
#
# The interquartile mean, the stratified bootstrap and the performance profile follow Agarwal and
# others, "Deep Reinforcement Learning at the Edge of the Statistical Precipice" (2021).

_RESAMPLES = 2000


class Yardstick(NamedTuple):
    """One system's two ends, at which a share is 0 and 1."""

    baseline: Score
    best: Score

    @classmethod
    def of(cls, baseline: Score, formulas: Sequence[Score]) -> "Yardstick | None":
        """`None` unless all have run, and the best is ahead at each seed and beyond the noise."""
        statuses = {row["status"] for score in (baseline, *formulas) for row in score.rows}
        standings = [(score.standing, score) for score in formulas]
        fit = [s for place, s in standings if place.is_ranked and not place.is_over_budget]
        if statuses - {OK, NOT_APPLICABLE} or not fit or not baseline.standing.is_ranked:
            return None
        best = min(fit, key=lambda score: score.value)
        if not math.isfinite(baseline.value + best.value):
            return None
        gains, noise = by_seed(baseline) - by_seed(best), math.hypot(_noise(baseline), _noise(best))
        is_clear = gains.min() > 1e-9 * baseline.value and gains.mean() > noise
        return cls(baseline, best) if is_clear else None

    def share(self, values: Floats | float) -> Floats:
        """Paired by seed, so a learner that returns one of the two ends gets exactly 0 or 1."""
        start = by_seed(self.baseline)
        return (start - values) / (start - by_seed(self.best))

    def shares_of(self, learner: Score) -> Floats:
        """A run that breaks a budget counts as one with an infinite objective."""
        breaks = np.array([bool(row["over_budget"]) for row in learner.rows])
        return np.where(breaks, -np.inf, self.share(by_seed(learner)))


def by_seed(score: Score) -> Floats:
    """NaN where a seed has no result."""
    runs = (score.runs.get(row["seed"]) for row in score.rows)
    return np.array([run and (run.exact if score.is_exact else run.mean) for run in runs], float)


def _noise(score: Score) -> float:
    """The half width of its mean over the seeds, from the runs' own intervals."""
    halves = [0.0 if score.is_exact else run.high - run.mean for run in score.runs.values()]
    return math.hypot(*halves) / len(halves)


def interquartile_mean(shares: Floats) -> Floats:
    """Over the last two axes, which are the systems and the seeds."""
    return np.asarray(trim_mean(shares.reshape(*shares.shape[:-2], -1), 0.25, axis=-1))


def resampled(shares: Floats, are_independent: bool = True) -> Floats:
    """The stratified bootstrap: each system's seeds are drawn anew, and the systems stay.

    If the runs on different systems are not independent, one draw of seeds serves all systems.
    """
    systems, seeds = shares.shape
    size = _RESAMPLES, systems if are_independent else 1, seeds
    draws = np.random.default_rng(0).integers(seeds, size=size)
    return np.take_along_axis(shares[None], draws, axis=2)


def interval(shares: Floats, are_independent: bool = True) -> tuple[float, float]:
    """The 95% interval of the interquartile mean. One seed has none.

    The bootstrap's own is too narrow with few seeds. It finds only (n − 1) / n of the variance of
    n seeds, and takes that variance to be known. So it is widened by that factor, and from the
    normal quantile to Student's.
    """
    systems, seeds = shares.shape
    if seeds == 1:
        return math.nan, math.nan
    mean = float(interquartile_mean(shares))
    low, high = map(float, middle_95(interquartile_mean(resampled(shares, are_independent))))
    if not math.isfinite(mean):
        return low, high
    freedom = (seeds - 1) * (systems if are_independent else 1)
    widening = math.sqrt(seeds / (seeds - 1)) * float(t.ppf(0.975, freedom) / norm.ppf(0.975))
    return mean - widening * (mean - low), mean + widening * (high - mean)


def middle_95(statistics: Floats) -> tuple[Floats, Floats]:
    """Without interpolating, as some may be infinite."""
    low = np.quantile(statistics, 0.025, axis=0, method="lower")
    return low, np.quantile(statistics, 0.975, axis=0, method="higher")


def profile(shares: Floats, levels: Floats) -> Floats:
    """The fraction of the runs that are above each level."""
    return np.stack([(shares > level).mean(axis=(-2, -1)) for level in levels], axis=-1)
