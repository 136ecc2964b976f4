"""Section VII-A: the best pattern for two sources, against RR and the best probabilities."""

from collections.abc import Sequence

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env.model.system import System
from evaluation.output.charts import Curve, Panel
from evaluation.paper.study import ROUNDING, Claims, Runs, Study, never_falls, spans
from policies.schedules.closed_form import closed_form
from policies.schedules.probabilistic import probabilistic

# The text gives no ranges but q2 ≥ 225.
MEANS = list(range(1, 51))
SECOND_MOMENTS = list(range(225, 2251, 45))  # scov 0 to 9


class _Example:
    """Sources are numbered from 1 here, as in the paper."""

    def __init__(self, runs: Runs, x: Sequence[float], name: str, systems: list[System]) -> None:
        policies = "probabilistic", "round-robin", "closed-form"
        curves = [runs.curve(policy, x, systems) for policy in policies]
        self.x, self.name = x, name
        self.random, self.rr, self.best = (np.array(curve.y) for curve in curves)
        self.searched = np.array(runs.curve("insertion-search", x, systems).y)
        self.counts = np.array([np.bincount(closed_form(system).pattern) for system in systems])
        chances = [float(probabilistic(system).probabilities[0]) for system in systems]
        curves += runs.ours(["optimal", "ppo"], x, systems)
        run = Curve("C-GAW*", "closed-form", x, self.counts.max(axis=1).tolist())
        chance = Curve("P-GAW*", "probabilistic", x, chances)
        self.panels = [
            Panel("(a) system AoI", name, "AoI", curves),
            Panel("(b) best probability", name, "p₁*", [chance]),
            Panel("(b) best run of one source", name, "K*", [run]),
        ]

    def lead(self) -> Floats:
        """Of C-GAW* over the better of the other two."""
        lead: Floats = np.minimum(self.rr, self.random) - self.best
        return np.where(np.abs(lead) < ROUNDING * self.best, 0, lead)

    def gap_grows(self) -> Claims:
        gaps, grows = [], True
        for name, aoi in (("RR", self.rr), ("P-GAW*", self.random)):
            gap = aoi - self.best
            shrinks = np.diff(gap) < -ROUNDING * gap.max()
            where = f", but shrinks for {spans(self.x[1:], shrinks)}" if shrinks.any() else ""
            gaps.append(f"to {name} {gap[0]:.2f} → {gap[-1]:.2f}{where}")
            grows = grows and not shrinks.any()
        return {f"That gap grows with {self.name}.": ("; ".join(gaps), grows)}

    def search_is_optimal(self) -> Claims:
        equal = np.isclose(self.searched, self.best, rtol=ROUNDING, atol=0)
        computed = f"equal to C-GAW* at {equal.sum()} of {len(equal)} points"
        return {"IS finds the optimum for two sources.": (computed, equal.all())}


def over_mean(runs: Runs) -> Study:
    systems = [System.from_moments([0.8, 0.2], [5, mean]) for mean in MEANS]
    found = _Example(runs, MEANS, "s₂", systems)
    rr_wins, lead, first_runs = found.rr < found.random, found.lead(), found.counts[:, 0]
    claims: Claims = {
        "RR has lower AoI than P-GAW* over a wide range of s₂ (taken as a factor of 5).": (
            f"lower for s₂ = {spans(MEANS, rr_wins)}",
            rr_wins.any() and np.ptp(np.log(MEANS)[rr_wins]) >= np.log(5),
        ),
        "C-GAW* is consistently below the other two, where it differs from RR.": (
            f"lower for s₂ = {spans(MEANS, lead > 0)}; it is RR for {spans(MEANS, lead == 0)}",
            (lead[found.counts.max(axis=1) > 1] > 0).all() and (lead >= 0).all(),
        ),
        **found.gap_grows(),
        "Source 1 appears more often as s₂ grows.": (
            f"K₁* rises from {first_runs[0]} to {first_runs[-1]}",
            never_falls(first_runs) and first_runs[-1] > first_runs[0],
        ),
        **found.search_is_optimal(),
    }
    return Study({"figure-1-two-sources-mean": found.panels}, {"1": claims})


def over_second_moment(runs: Runs) -> Study:
    x = SECOND_MOMENTS
    systems = [System.from_moments([0.8, 0.2], [5, 15], [1, q / 225 - 1]) for q in x]
    found = _Example(runs, x, "q₂", systems)
    first_runs, lead = found.counts[:, 0], found.lead()
    claims: Claims = {
        "Source 1 is always the one repeated, and K₁* rises with q₂.": (
            f"K₂* is at most {found.counts[:, 1].max()}; K₁* {first_runs[0]} → {first_runs[-1]}",
            found.counts[:, 1].max() == 1 < np.ptp(first_runs) and never_falls(first_runs),
        ),
        "A larger q₂ raises AoI.": (
            f"C-GAW* {found.best[0]:.2f} → {found.best[-1]:.2f}",
            all(never_falls(aoi) for aoi in (found.best, found.rr, found.random)),
        ),
        "C-GAW* is consistently below the other two.": (
            f"by at least {lead.min():.2f}",
            (lead > 0).all(),
        ),
        **found.gap_grows(),
        **found.search_is_optimal(),
    }
    return Study({"figure-2-two-sources-second-moment": found.panels}, {"2": claims})
