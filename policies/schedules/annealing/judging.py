"""Chooses between schedules: first by the budgets, then by the objective."""

import hashlib
from typing import NamedTuple

import numpy as np

from aoi_env._support.arrays import Floats, Ints
from aoi_env.model.schedules import Patterns
from aoi_env.model.system import System
from aoi_env.theory.analysis import PATTERNS, schedule_figures
from policies.protocol.trials import Trial, excesses, starts_needed
from policies.schedules.cyclic import pattern_rule

_STEPS, _FINAL_STEPS, _FINALISTS = 300_000, 3_000_000, 4
_STEPS_PER_PASS = 30_000  # a longer schedule gets as many passes as one of this length
_MOST_STRETCH = 10  # of a run, for those passes
_LEAST_PASSES = 2


class Verdict(NamedTuple):
    excess: float  # over the budgets, as shares of them
    objective: float
    late: Floats  # each source's share of its `max_late` and of its duty cycle, less 1
    duty: Floats
    orders: list[Ints]

    @property
    def rank(self) -> tuple[float, float]:
        return round(self.excess, 9), self.objective


class Judge:
    """Scores by formula where one covers the objective and the budgets, and else by simulation."""

    def __init__(self, system: System, seed: int) -> None:
        self.system, self._seed = system, seed
        self._has_formula = PATTERNS.holds(system)
        has_limits = np.isfinite(system.column("max_late", np.inf)).any()
        self.is_exact = self._has_formula and system.scores_aoi and not has_limits
        self._finalists: list[Verdict] = []
        self._verdicts: dict[tuple[int, bytes], Verdict] = {}

    def score(self, orders: list[Ints]) -> Verdict:
        verdict = self._verdict(orders, _STEPS, self._seed)
        self._finalists = sorted([*self._finalists, verdict], key=lambda v: v.rank)[:_FINALISTS]
        return verdict

    def winner(self) -> list[Ints]:
        """The best few get a longer run, since the first of many is often just the luckiest."""
        finals = self._finalists
        if not self.is_exact:
            finals = [self._verdict(v.orders, _FINAL_STEPS, self._seed + 1) for v in finals]
        best = min(finals, key=lambda verdict: verdict.rank)
        as_good = best.rank[0], best.objective * (1 + 1e-9)
        return min((v.orders for v in finals if v.rank <= as_good), key=lambda o: sum(map(len, o)))

    def _verdict(self, orders: list[Ints], steps: int, seed: int) -> Verdict:
        """A search offers the same schedule many times, and it is simulated only once."""
        key = steps, hashlib.sha256(np.concatenate(Patterns.of(orders)).tobytes()).digest()
        if key not in self._verdicts:
            self._verdicts[key] = self._new_verdict(orders, steps, seed)._replace(orders=[])
        return self._verdicts[key]._replace(orders=orders)

    def _new_verdict(self, orders: list[Ints], steps: int, seed: int) -> Verdict:
        system = self.system
        exact = schedule_figures(system, orders) if self._has_formula else None
        if exact and self.is_exact:
            trial = Trial(exact.aoi, np.zeros(len(system)), np.zeros(len(system)))
        else:
            steps = _whole_run(steps, sum(map(len, orders)))
            rule, runs = pattern_rule(orders, True), starts_needed(system, steps, False)
            seeds = range(seed * runs, (seed + 1) * runs)
            trials = (Trial.of(system, rule, system.slots, steps // runs, n) for n in seeds)
            trial = Trial.mean_of(list(trials))
        if exact:
            trial = trial._replace(duty=exact.source_sampling_rate * system.means)
        late, duty = excesses(system, trial, duty_is_exact=bool(exact))
        # A duty cycle is a hard limit and can always be kept, so it outweighs any lateness.
        excess = np.maximum(late, 0).sum() + 1e6 * np.maximum(duty - 1e-12, 0).sum()
        return Verdict(float(excess), trial.objective, late, duty, orders)


def _whole_run(steps: int, length: int) -> int:
    """A long schedule gets more steps, so that its run has several passes through it."""
    passes = min(steps // _STEPS_PER_PASS, _MOST_STRETCH * steps // length)
    return max(steps, length * max(passes, _LEAST_PASSES))
