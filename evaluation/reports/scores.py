"""A policy's figures over a sweep's seeds, and a learner's share of the best formula's gain.

The interquartile mean, the stratified bootstrap and the performance profile follow Agarwal and
others, "Deep Reinforcement Learning at the Edge of the Statistical Precipice" (2021).
"""

import math
import statistics
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.stats import norm, t, trim_mean

from aoi_env._util.arrays import Floats
from aoi_env.model.objectives import OBJECTIVES, Objective
from evaluation.simulation.diagnose import is_below, is_under_bound, withdrawal
from evaluation.simulation.estimate import half_width
from evaluation.simulation.result import UNKNOWN, Estimate, Standing, estimate_in_row, sure
from evaluation.sweeps.records import Record
from evaluation.sweeps.table import Sweep
from evaluation.sweeps.tasks import FAILED, NOT_APPLICABLE, OK
from policies import registry

# The names of the bounds.
AGE_AGNOSTIC = "age_agnostic"
IDLING = "idling"
NEVER_IDLING = "never_idling"

_RESAMPLES = 2000


class Difference(NamedTuple):
    """One policy's objective minus another's, with the half width of its 95% interval."""

    mean: float
    half: float
    seeds: int  # the number that both ran; with one, the interval combines the two runs' intervals
    why_unpaired: str  # empty if the two met the same draws, at more than one seed


@dataclass(frozen=True)
class Score:
    """One policy's figures on one system, over the seeds of a sweep."""

    system: Record  # as in the manifest
    policy: Record
    rows: list[Record]
    withdrawn: Mapping[str, str] = field(default_factory=dict)  # the system's bounds, with why

    @property
    def label(self) -> str:
        """The policy's name in the report."""
        return str(self.policy["label"])

    @cached_property
    def finished(self) -> list[Record]:
        """The rows of the cells that have a result."""
        return [row for row in self.rows if row["status"] == OK]

    @cached_property
    def runs(self) -> dict[int, Estimate]:
        """The refined objective at each seed that finished."""
        return {row["seed"]: _estimate(row, "refined") for row in self.finished}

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
    def is_doubted(self) -> bool:
        return any(row["warnings"] for row in self.rows)

    @property
    def lacks_seeds(self) -> bool:
        return len(self.runs) < len(self.rows)

    @cached_property
    def contradicts_itself(self) -> bool:
        """Whether its exact and simulated figures disagree. Not every stored cell was checked."""
        if any(row["disagreements"] for row in self.rows):
            return True
        trusted = [self.runs[row["seed"]] for row in self.finished if not row["warnings"]]
        return self.is_exact and any(is_below(sure(run.exact or 0.0), run) for run in trusted)

    @cached_property
    def disagrees(self) -> bool:
        """Whether it contradicts itself, or lies under a bound that has not been withdrawn."""
        is_under = any(self.value_under(bound) is not None for bound in self.bounds.values())
        return self.contradicts_itself or is_under

    @property
    def standing(self) -> Standing:
        return Standing(self.value, self.is_over_budget, not (self.lacks_seeds or self.disagrees))

    def estimate(self, metric: str) -> Estimate:
        """The mean over seeds with Student's interval. One seed has its run's own."""
        runs = [_estimate(row, metric) for row in self.finished]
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
        """Whether a formula gives its objective, and holds for the system."""
        return self.objective.exact is not None and not self.system["replay"]

    @property
    def value(self) -> float:
        """What ranks it: the exact objective where that holds, else the simulated."""
        exact = self.objective.exact
        return exact if self.is_exact and exact else self.objective.mean

    @property
    def remark(self) -> str:
        """What a reader of the ranking should know about these runs."""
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
        if self.is_doubted:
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
        """The system's bounds on the objective by name, without those that are withdrawn.

        They are for policies that keep the budgets.
        """
        if self.system["replay"]:
            return {}
        agnostic = self.criterion.bound(self.system["bounds"][AGE_AGNOSTIC])
        stored = {AGE_AGNOSTIC: agnostic, **(self.system["best_bounds"] or {})}
        return {
            name: bound for name, bound in stored.items() if bound and name not in self.withdrawn
        }

    @cached_property
    def bounds(self) -> dict[str, float]:
        """The system's bounds that hold for what this policy did."""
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
        """The best bound on policies that may read the ages, and idle only if this one does.

        It is NaN if there is none.
        """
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
        """The share by which the value exceeds `bound_for_any`. NaN if it breaks a budget."""
        return math.nan if self.is_over_budget else self.value / self.bound_for_any - 1

    def value_under(self, bound: float) -> float | None:
        """The value of a run that is further under the bound than chance explains, if any is."""
        for row in self.finished:
            run = self.runs[row["seed"]]
            known = sure(run.exact) if self.is_exact and run.exact else replace(run, exact=None)
            if is_under_bound(known, bound, is_sound=not row["warnings"]):
                return known.mean
        return None

    def minus(self, other: "Score") -> Difference | None:
        """Its difference from another policy, over the seeds that both ran, if it is finite."""
        seeds = [seed for seed in self.runs if seed in other.runs]
        ours = [self.runs[seed] for seed in seeds]
        theirs = [other.runs[seed] for seed in seeds]
        if not seeds or not all(math.isfinite(run.mean) for run in ours + theirs):
            return None
        our_means = np.array([run.mean for run in ours])
        their_means = np.array([run.mean for run in theirs])
        mean, half = mean_and_half((our_means - their_means).tolist())
        paths = {row["paths"] for row in self.finished + other.finished}
        why_unpaired = ""
        if len(seeds) == 1:
            why_unpaired = "one seed"
            half = math.hypot(*(run.high - run.mean for run in ours + theirs))
        elif not have_the_same_draws([self, other]):
            why_unpaired = "other draws"
            half = unpaired_half(our_means, their_means)
        elif len(paths) > 1 or None in paths:
            why_unpaired = "other paths"
        if any(run.high == math.inf for run in ours + theirs):
            half = math.inf
        return Difference(mean, half, len(seeds), why_unpaired)


Scores = dict[str, list[Score]]  # by the system's label


def mean_and_half(values: list[float]) -> tuple[float, float]:
    """The mean, and the half width of Student's 95% interval for it."""
    if not all(map(math.isfinite, values)):
        return math.inf if math.inf in values else math.nan, math.nan
    return float(np.mean(values)), float(half_width(np.array(values)))


def unpaired_half(first: Floats, second: Floats) -> float:
    """Half of Welch's 95% interval for the difference of the means of two equally long samples."""
    if len(first) < 2:
        return math.nan
    variances = np.var([first, second], axis=1, ddof=1) / len(first)
    if not variances.any():
        return 0.0
    parts = variances / variances.sum()
    freedom = (len(first) - 1) / np.sum(parts**2)
    return float(t.ppf(0.975, freedom) * np.sqrt(variances.sum()))


def have_the_same_draws(scores: Iterable[Score]) -> bool:
    """Whether, at each seed, all these runs were made with one version of the simulator's draws."""
    versions = defaultdict(set)
    for score in scores:
        for row in score.finished:
            versions[row["seed"]].add(row["draws_version"])
    return all(len(found) == 1 for found in versions.values())


def can_be_paired(*scores: Score) -> bool:
    """Whether their values `by_seed` may be paired. An exact value depends on no draws."""
    return have_the_same_draws(score for score in scores if not score.is_exact)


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
    """A note on each bound that a policy of the zoo lies under, and that is therefore false."""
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


def _estimate(row: Record, name: str) -> Estimate:
    """The plain objective stands in where a cell has no refined one."""
    if name == "refined" and row["refined"] is None:
        name = "objective"
    return estimate_in_row(row, name)


class Yardstick(NamedTuple):
    """The two policies on one system at which a learner's share of the way is 0 and 1."""

    baseline: Score
    best: Score

    @classmethod
    def of(cls, baseline: Score, formulas: Sequence[Score]) -> "Yardstick | None":
        """`None` unless all have run, and the best is ahead at each seed and beyond the noise."""
        statuses = {row["status"] for score in (baseline, *formulas) for row in score.rows}
        eligible = [s for s in formulas if s.standing.is_ranked and not s.is_over_budget]
        if statuses - {OK, NOT_APPLICABLE} or not eligible or not baseline.standing.is_ranked:
            return None
        best = min(eligible, key=lambda score: score.value)
        if not math.isfinite(baseline.value + best.value):
            return None
        yardstick = cls(baseline, best)
        start, end = yardstick._ends(can_be_paired(baseline, best))
        gains = start - end
        noise = math.hypot(_noise(baseline), _noise(best))
        is_clear = gains.min() > 1e-9 * baseline.value and gains.mean() > noise
        return yardstick if is_clear else None

    def is_paired_with(self, learner: Score) -> bool:
        return can_be_paired(self.baseline, self.best, learner)

    def shares_of(self, learner: Score) -> Floats:
        """The share at each seed. A run that breaks a budget counts as an infinite objective."""
        breaks = np.array([bool(row["over_budget"]) for row in learner.rows])
        return np.where(breaks, -np.inf, self._share(by_seed(learner), learner))

    def ceilings_of(self, learner: Score) -> Floats:
        """The share of the lower bound at each seed, which no policy can pass."""
        return self._share(learner.bound_for_any, learner)

    def unshown_noise(self, learner: Score) -> float:
        """What the ends add to the half width of a mean share, beyond the spread of the shares.

        Paired shares have the noise of the ends in them. Unpaired ones all have the same ends.
        """
        if self.is_paired_with(learner):
            return 0.0
        share = float(self.shares_of(learner).mean())
        start, start_half = mean_and_half(by_seed(self.baseline).tolist())
        end, end_half = mean_and_half(by_seed(self.best).tolist())
        return (abs(1 - share) * start_half + abs(share) * end_half) / (start - end)

    def _share(self, values: Floats | float, learner: Score) -> Floats:
        start, end = self._ends(self.is_paired_with(learner))
        return (start - values) / (start - end)

    def _ends(self, is_paired: bool) -> tuple[Floats, Floats]:
        """Each seed's own if paired, so that a learner that returns an end gets exactly 0 or 1.

        Otherwise every seed has their means over the seeds.
        """
        start = by_seed(self.baseline)
        end = by_seed(self.best)
        if is_paired:
            return start, end
        return np.full_like(start, start.mean()), np.full_like(end, end.mean())


def by_seed(score: Score) -> Floats:
    """The exact or else the simulated objective at each seed, with NaN where there is no result."""
    values = {seed: run.exact if score.is_exact else run.mean for seed, run in score.runs.items()}
    return np.array([values.get(row["seed"]) for row in score.rows], float)


def _noise(score: Score) -> float:
    """The half width of its mean over the seeds, from the runs' own intervals."""
    halves = [0.0 if score.is_exact else run.high - run.mean for run in score.runs.values()]
    return math.hypot(*halves) / len(halves)


def interquartile_mean(shares: Floats) -> Floats:
    """The mean of the middle half over the last two axes, which are the systems and the seeds."""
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


def middle_95(samples: Floats) -> tuple[Floats, Floats]:
    """The quantiles at 2.5% and 97.5%. They are not interpolated, as samples may be infinite."""
    low = np.quantile(samples, 0.025, axis=0, method="lower")
    return low, np.quantile(samples, 0.975, axis=0, method="higher")


def profile(shares: Floats, levels: Floats) -> Floats:
    """The fraction of the runs that are above each level."""
    return np.stack([(shares > level).mean(axis=(-2, -1)) for level in levels], axis=-1)
