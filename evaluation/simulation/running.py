"""One policy's run: plan it, simulate it, estimate its figures, and check them."""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from aoi_env._support.arrays import Flags
from aoi_env._support.blame import blamed
from aoi_env._support.errors import located
from aoi_env.engine.paths import Batch
from aoi_env.model.system import System
from evaluation.simulation import cross_check, diagnosis
from evaluation.simulation.batches import Simulation, stacked
from evaluation.simulation.budgets import breaches
from evaluation.simulation.drivers import Setup, make_driver
from evaluation.simulation.estimating import estimates
from evaluation.simulation.moments import Moments, cut_off, missing_moments, without_upper_end
from evaluation.simulation.profile import Profile
from evaluation.simulation.results import Result
from evaluation.simulation.run_length import BATCHES, plan_replications, plan_run, steps_to_mix
from evaluation.simulation.wrapped import Wrap
from policies.resolving import Resolved

_SHORTEST_STAGE = 2  # in gaps between the rarest deliveries, for each batch


class Run:
    """With `in_stages`, it can stop short of its full length, and go on later.

    With `blame_user`, an exception from a user's policy becomes an `InputError`.
    """

    def __init__(
        self,
        system: System,
        resolved: Resolved,
        steps: int | None,
        seed: int,
        warmup: int | None = None,
        *,
        in_stages: bool = False,
        blame_user: bool = False,
        tails: bool = False,
        env: str | None = None,
        wrap: Wrap | None = None,
    ) -> None:
        self.system, self.seed, ask = system, int(seed), _blaming if blame_user else operator.call
        steps, warmup = (None if count is None else int(count) for count in (steps, warmup))
        with located(resolved.name), resolved.home():
            self.profile = profile = Profile.of(system, resolved, ask)
            self._setup = Setup(system, profile, ask, env, wrap, tails, self.seed)
            driver = make_driver(self._setup)
        self.rows = len(driver.paths.roots)
        plan = plan_run(system, profile, self.rows, steps, warmup, in_stages * _SHORTEST_STAGE)
        self._main = Simulation(driver, plan)
        self._result: Result | None = None
        self.earlier_result: Result | None = None  # of the stage before, if it was asked for
        self._keeps_phases = steps_to_mix(system, profile) > plan.stages[-1].steps
        self.depends_on_start = system.replays or self._keeps_phases or profile.meets_offsets
        is_replicated = self.depends_on_start and self.rows == 1
        self.replication_plans = (
            plan_replications(system, profile, plan, warmup) if is_replicated else []
        )
        self._replications: list[Simulation] = []
        self._full_work = sum(p.stages[-1].cuts[-1].step for p in (plan, *self.replication_plans))

    @property
    def stages_left(self) -> int:
        return len(self._main.plan.stages) - self._main.stages_done

    @property
    def steps(self) -> int:
        return self._main.plan.stages[self._main.stages_done - 1].steps

    def next_stage(self) -> Iterator[float]:
        """Simulates for a blink at a time, and yields the share of the full work that this was."""
        for parts in self.next_stage_in_parts():
            yield from parts

    def next_stage_in_parts(self) -> list[Iterator[float]]:
        """The same for the main path and for any replications, which may run side by side."""
        self.earlier_result, self._result = self._result, None
        stages = self._main.stages_done + 1
        parts = [self._main.advance(stages), self._replicate(stages)]
        return [*map(self._shares, parts[: 1 + bool(self.replication_plans)])]

    def _replicate(self, stages: int) -> Iterator[int]:
        for row, plan in enumerate(self.replication_plans):
            if row == len(self._replications):
                driver = make_driver(self._setup._replace(tails=False, first_row=row))
                self._replications.append(Simulation(driver, plan))
            yield from self._replications[row].advance(stages)

    def _shares(self, parts: Iterator[int]) -> Iterator[float]:
        with located(self.profile.name), self.profile.home():
            for steps in parts:
                yield steps / self._full_work

    @functools.cached_property
    def lasting_doubts(self) -> list[str]:
        """The warnings that no length would remove."""
        locked = diagnosis.locked_phases(self.profile.locked)
        moments = self._moments.warnings
        return [*self.profile.mismatches, *self._main.driver.doubts, *locked, *moments]

    @functools.cached_property
    def _moments(self) -> Moments:
        """It may probe the policy. That comes after a stage, so that a policy which learns has."""
        is_polled = ~self._silent()[0] | (self._main.batches["polls"].sum(axis=0) > 0)
        with located(self.profile.name), self.profile.home():
            return missing_moments(self._setup, is_polled)

    def _silent(self) -> tuple[Flags, Flags]:
        """The sources that are starved, and those that it is too early to tell of."""
        if self.profile.rates is None:
            return diagnosis.find_silent(self.system, self._main.driver.paths)
        return self.profile.rates == 0, np.zeros(len(self.system), bool)

    def result(self) -> Result:
        """Of all that has been simulated."""
        self._result = self._result or self._checked()
        return self._result

    def _checked(self) -> Result:
        system, profile, batches, steps = self.system, self.profile, self._main.batches, self.steps
        starved, undecided = self._silent()
        keeps_phases = self._keeps_phases
        is_infinite = self._moments.is_infinite
        found = checked = estimates(
            system, profile, batches, starved, keeps_phases and self.rows > 1, is_infinite
        )
        # More steps do not shrink the effect of the start, so it is no sign of too few.
        doubts = diagnosis.of_length(system, batches, found, starved, undecided, steps)
        if self._replications:
            pooled = stacked([replication.batches for replication in self._replications])
            checked = estimates(system, profile, pooled, starved, keeps_phases, is_infinite)
            found = found.covering(checked, system.replays)
        reads_ages = profile.rule.reads_ages if profile.rule else True
        idle_share = max(0.0, 1 - float(batches["polls"].sum()) / steps)
        disagreements = cross_check.disagreements(
            system,
            checked.totals,
            checked.sources,
            is_long=_is_long(system, batches, starved),
            is_trusted=not doubts,
        )
        doubts += diagnosis.undecided_limits(system, found.sources)
        doubts += cut_off(system, found.totals["objective"])
        objective, refined = found.totals["objective"], found.totals["refined"]
        if self._moments.warnings:
            objective, refined = without_upper_end(objective), without_upper_end(refined)
        return Result(
            profile.name,
            found.totals["aoi"],
            found.totals["peak_aoi"],
            found.totals["sampling_rate"],
            objective=objective,
            refined=refined,
            paths=self.rows,
            over_budget=sorted({breach.source for breach in breaches(system, found.sources)}),
            sources=found.sources,
            starved=np.flatnonzero(starved).tolist(),
            steps=steps,
            warmup=self._main.drained + self._main.plan.warmup,
            seed=self.seed,
            compiled=profile.rule is not None,
            warnings=[*self.lasting_doubts, *doubts, *disagreements],
            reads_ages=reads_ages,
            unmodelled=profile.unmodelled,
            idle_share=idle_share,
            disagreements=disagreements,
            replications=len(self._replications),
        )


def _is_long(system: System, batches: Batch, starved: Flags) -> bool:
    """Whether each batch can have had a delivery from each source that counts."""
    deliveries = batches["deliveries"].sum(axis=0)
    return bool((deliveries[(system.weights > 0) & ~starved] >= BATCHES).all())


def _blaming(function: Callable[..., Any], *arguments: Any) -> Any:
    with blamed("it"):
        return function(*arguments)
