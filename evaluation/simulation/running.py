"""One policy's run: plan it, simulate it, estimate its figures, and check them."""

import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from aoi_env._support.errors import located
from aoi_env.engine.costs import TAIL_FIELDS
from aoi_env.engine.paths import Batch
from aoi_env.model.system import System
from evaluation.simulation import diagnosis
from evaluation.simulation.budgets import breaches
from evaluation.simulation.drivers import Driver, Setup, make_driver
from evaluation.simulation.estimating import estimates
from evaluation.simulation.profile import Profile
from evaluation.simulation.results import Result
from evaluation.simulation.run_length import Plan, plan_run
from evaluation.simulation.wrapped import Wrap
from policies.protocol.blame import blamed
from policies.resolving import Resolved

_OTHER_STARTS, _SHORTEST_START = 8, 20_000
_SHORTEST_STAGE, _SHORTEST_OTHER = 2, 1  # in gaps between the rarest deliveries, for each batch


class _Simulation:
    """A driver's paths, with their batches so far: each field has a row per batch."""

    def __init__(self, driver: Driver, plan: Plan) -> None:
        self.driver, self.plan, self.stages_done = driver, plan, 0
        self.batches: Batch = {}

    def advance(self, stages: int) -> Iterator[int]:
        """Until it has done so many stages. It yields the steps of each short part."""
        driver = self.driver
        for stage in self.plan.stages[self.stages_done : stages]:
            kept, tails = [], {key: self.batches.pop(key, np.zeros(1)) for key in TAIL_FIELDS}
            for cut in stage.cuts:
                while steps := min(driver.chunk, cut.step - driver.paths.steps):
                    driver.advance(steps)
                    yield steps
                batch = driver.paths.end_batch(cut.row)
                if cut.kept:  # the tails are too large to keep for each batch
                    tails = {key: tails[key] + batch.pop(key) for key in tails if key in batch}
                    kept.append(batch)
            added = {key: np.vstack([batch[key] for batch in kept]) for key in kept[0]}
            self.batches = {key: self._joined(key, sums) for key, sums in added.items()} | tails
            self.stages_done += 1

    def _joined(self, key: str, added: Any) -> Any:
        """The number of batches stays. One path's merge in pairs, and many paths are one each."""
        if (earlier := self.batches.get(key)) is None:
            return added
        if len(self.driver.paths.roots) > 1:
            return earlier + added
        return np.vstack([earlier[::2] + earlier[1::2], added])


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
        self._main = _Simulation(driver, plan)
        self._others: list[_Simulation] = []
        self._result: Result | None = None
        self.other_plan: Plan | None = None  # of each run from another start
        self.earlier_result: Result | None = None  # of the stage before, if it was asked for
        full, self._full_work = plan.stages[-1].steps, plan.stages[-1].cuts[-1].step
        if self.rows == 1 and profile.depends_on_start:
            each = min(full, max(full // _OTHER_STARTS, _SHORTEST_START))
            plan = plan_run(system, profile, 1, each, warmup, in_stages * _SHORTEST_OTHER)
            self.other_plan = plan
            self._full_work += _OTHER_STARTS * plan.stages[-1].cuts[-1].step

    @property
    def stages_left(self) -> int:
        return len(self._main.plan.stages) - self._main.stages_done

    @property
    def steps(self) -> int:
        return self._main.plan.stages[self._main.stages_done - 1].steps

    @property
    def batches(self) -> Batch:
        return self._main.batches

    def next_stage(self) -> Iterator[float]:
        """Simulates for a blink at a time, and yields the share of the full work that this was."""
        self.earlier_result, self._result = self._result, None
        yield from self._shares(self._main.advance(self._main.stages_done + 1))

    def other_starts(self, stages_left: int) -> Iterator[float]:
        """The same for shorter runs from other starts, until they have so many stages left."""
        if plan := self.other_plan:
            seeds = np.random.SeedSequence(self.seed).generate_state(_OTHER_STARTS).tolist()
            for number, seed in enumerate(seeds):
                if number == len(self._others):
                    with located(self.profile.name), self.profile.home():
                        driver = make_driver(self._setup._replace(tails=False, seed=seed))
                    self._others.append(_Simulation(driver, plan))
                stages = max(len(plan.stages) - stages_left, 1)
                if self._others[number].stages_done < stages:
                    self._result = None
                    yield from self._shares(self._others[number].advance(stages))

    def _shares(self, parts: Iterator[int]) -> Iterator[float]:
        with located(self.profile.name), self.profile.home():
            for steps in parts:
                yield steps / self._full_work

    @property
    def mismatches(self) -> list[str]:
        """The warnings that no length would remove."""
        locked = diagnosis.locked_phases(self.profile.locked)
        return [*self.profile.mismatches, *self._main.driver.doubts, *locked]

    def result(self) -> Result:
        """Of all that has been simulated."""
        self._result = self._result or self._checked()
        return self._result

    def _checked(self) -> Result:
        system, profile, batches, steps = self.system, self.profile, self.batches, self.steps
        if profile.rates is None:
            starved, undecided = diagnosis.find_silent(system, self._main.driver.paths)
        else:
            starved, undecided = profile.rates == 0, np.zeros(len(system), bool)
        others = [other.batches for other in self._others]
        found = alone = estimates(system, batches, others, starved, profile.exact)
        if others:  # more steps do not shrink the effect of the start, so it is no sign of too few
            alone = estimates(system, batches, [], starved, profile.exact)
        doubts = diagnosis.of_length(system, batches, alone.totals[0], starved, undecided, steps)
        return Result(
            profile.name,
            *found.totals,
            objective=found.objective,
            refined=found.refined,
            paths=self.rows,
            over_budget=sorted({breach.source for breach in breaches(system, found.sources)}),
            sources=found.sources,
            starved=np.flatnonzero(starved).tolist(),
            steps=steps,
            warmup=self._main.plan.warmup,
            seed=self.seed,
            compiled=profile.rule is not None,
            warnings=[*self.mismatches, *doubts],
            reads_ages=profile.rule.reads_ages if profile.rule else True,
            unmodelled=profile.unmodelled,
            idle_share=max(0.0, 1 - float(batches["polls"].sum()) / steps),
        )


def _blaming(function: Callable[..., Any], *arguments: Any) -> Any:
    with blamed("it"):
        return function(*arguments)
