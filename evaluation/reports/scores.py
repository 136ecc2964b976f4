"""A policy's figures on a system, over a sweep's seeds."""

import math
import statistics
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from aoi_env.model.objectives import AOI, OBJECTIVES, Objective
from evaluation.simulation.cross_check import is_below
from evaluation.simulation.ranking import Standing
from evaluation.simulation.results import UNKNOWN, Estimate, sure
from evaluation.simulation.statistics import half_width
from evaluation.sweeps.records import Record
from evaluation.sweeps.table import Sweep
from evaluation.sweeps.tasks import FAILED, NOT_APPLICABLE, OK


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

    @property
    def lacks_refined(self) -> bool:
        return any(row["refined"] is None and row["objective"] is not None for row in self.rows)

    @property
    def criterion(self) -> Objective:
        """The system's objective, of which `objective` is the estimate."""
        return OBJECTIVES[self.system.get("objective", AOI.name)]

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
    def disagrees(self) -> bool:
        """As a run found; or with the tight bound, or in a cell that was stored unchecked."""
        if any(row["disagreements"] for row in self.rows):
            return True
        bound, trusted = sure(self.bound_for_any), [r for r in self.rows if not r["warnings"]]
        runs = [self.runs[row["seed"]] for row in trusted if row["status"] == OK]
        exact = [
            (sure(run.exact), run) for run in self.runs.values() if self.is_exact and run.exact
        ]
        pairs = [(run, bound) for run in runs] + [(value, bound) for value, _ in exact]
        return any(is_below(*pair) for pair in pairs + [p for p in exact if p[1] in runs])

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
        return Estimate(mean, mean - half, mean + half, exact)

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
    def needs_the_bound_for_any(self) -> bool:
        """The stored age-agnostic bound need not allow for idling."""
        bounds = self.system["bounds"]
        if bounds.get("objective") and not self.criterion.bound(bounds["age_agnostic"]):
            return True
        return any(row["reads_ages"] or row["idle_share"] for row in self.rows)

    @property
    def bound_for_any(self) -> float:
        """The closest that is stored and allows for what this policy did. NaN if none holds."""
        bounds, idles = self.system["bounds"], any(row["idle_share"] for row in self.rows)
        tight = bounds.get("tight") if self.system.get("may_idle") or not idles else None
        closest = self.criterion.closest(tight or bounds["any"], bounds.get("objective"))
        return math.nan if self.system["replay"] else closest or math.nan

    @property
    def gap(self) -> float:
        """The share by which the value exceeds its bound. NaN where no bound holds."""
        agnostic = self._if_it_holds(self.system["bounds"]["age_agnostic"])
        return self.value / (self.bound_for_any if self.needs_the_bound_for_any else agnostic) - 1

    def _if_it_holds(self, bound: float | None) -> float:
        return math.nan if self.system["replay"] else self.criterion.bound(bound) or math.nan

    def minus(self, other: "Score") -> Difference | None:
        """Paired by seed: two policies with as many paths see the same service times."""
        pairs = [(run, other.runs[seed]) for seed, run in self.runs.items() if seed in other.runs]
        if not pairs or not all(math.isfinite(a.mean + b.mean) for a, b in pairs):
            return None
        mean, half = mean_and_half([a.mean - b.mean for a, b in pairs])
        if len(pairs) == 1:
            half = math.hypot(*(run.high - run.mean for run in pairs[0]))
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
    return {
        system["label"]: [
            Score(system, policy | {"label": shown[label]}, rows[system["label"], label])
            for policy in sweep.manifest["policies"]
            if (label := policy["label"]) in shown
        ]
        for system in sweep.manifest["systems"]
    }


def ranked(scores: list[Score]) -> list[Score]:
    return sorted(scores, key=lambda score: score.standing.order)


def _estimate(row: Record, metric: str) -> Estimate:
    metric = "objective" if metric == "refined" and row["refined"] is None else metric
    is_endless = row["starved"] or (row["infinite"] and metric in ("objective", "refined"))
    unknown = math.inf if is_endless and metric != "sampling_rate" else math.nan
    values = (row[metric + part] for part in ("", "_low", "_high"))
    mean, low, high = (unknown if value is None else value for value in values)
    return Estimate(mean, low, high, row[f"{metric}_exact"])
