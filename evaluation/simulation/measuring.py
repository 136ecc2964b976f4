"""`evaluate`: the true time averages of a policy, on a simulated sample path."""

import functools
import itertools
import operator
import warnings
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from aoi_env._support import checks, progress
from aoi_env._support.arrays import Flags, Floats
from aoi_env._support.errors import InputError, located, unknown
from aoi_env._support.limits import MAX_STEPS
from aoi_env.engine.costs import TAIL_FIELDS
from aoi_env.engine.paths import Batch
from aoi_env.files.loading import SystemLike, load_system
from aoi_env.model.lattice import locked_sources
from aoi_env.model.matching import MismatchWarning, mismatches
from aoi_env.model.system import System
from aoi_env.theory.analysis import Analysis
from evaluation.simulation import diagnosis
from evaluation.simulation.budgets import breaches
from evaluation.simulation.drivers import Driver, is_fixed, make_driver
from evaluation.simulation.estimating import estimates
from evaluation.simulation.results import (
    Estimate,
    Result,
    UntrustedRunWarning,
)
from evaluation.simulation.run_length import RunLength, plan_run
from evaluation.simulation.threads import in_step, is_of_the_zoo
from evaluation.simulation.wrapped import NETWORK, POLLING, Wrap
from policies.protocol.blame import blame
from policies.protocol.policy import Policy, follows_its_formula, is_compiled
from policies.resolving import Resolved, resolve
from policies.schedules.cyclic import CyclicPolicy

# A replay or a periodic source can lock into a cycle that depends on how it began.
_OTHER_STARTS, _SHORTEST_START = 8, 20_000


def evaluate(
    system: SystemLike,
    policy: Any,
    steps: int | None = None,
    seed: int = 0,
    *,
    warmup: int | None = None,
    assumed: SystemLike | None = None,
    tails: bool = False,
    env: str | None = None,
    wrap: Wrap | None = None,
) -> Result:
    """Simulate a policy on a system, and measure it with 95% intervals.

    Args:
        system: Anything that `aoi_env.load_system` takes.
        policy: A name of the zoo, `"file.py:name"`, a `Policy`, a maker of one, any object with
            `predict`, or a function from the array of ages to a source.
        steps: The polls to measure. By default, what the system needs.
        seed: Under one seed, policies on one path meet the same service times and losses.
        warmup: The polls before those. By default, what the system needs.
        assumed: The system that the policy is told of, in place of the system's own.
        tails: Also measure the quantiles of each source's age.
        env: `"Network-v0"` for an object that takes its observation and has no Dict space.
        wrap: Takes one environment, and returns it in the wrappers that the policy was trained
            with, their statistics frozen.

    Returns:
        The figures. `refined` is the one to compare policies by.

    Raises:
        InputError: For a bad argument, or a bad action of the policy.

    Warns:
        UntrustedRunWarning: If the run should not be relied on. `result.warnings` has the text.

    Example:
        >>> result = evaluation.evaluate("two-source", "round-robin")
        >>> print(f"{result.refined.mean:.0f} simulated, {result.aoi.exact:.2f} exact")
        23 simulated, 23.25 exact
    """
    check_run(steps, seed, warmup)
    loaded = assuming(load_system(system), assumed)
    result = measure(
        loaded,
        resolve(policy, loaded),
        steps,
        seed,
        warmup,
        tails=checks.flag("tails", tails),
        env=_env_name(env),
        wrap=wrap,
    )
    for doubt in result.warnings:
        warnings.warn(f"{result.policy}: {doubt}", UntrustedRunWarning, stacklevel=2)
    return result


def assuming(system: System, assumed: SystemLike | None) -> System:
    if assumed is None:
        return system
    return replace(system, assumed=replace(load_system(assumed), assumed=None))


def _env_name(env: str | None) -> str | None:
    name = env.rpartition("/")[2] if isinstance(env, str) else env
    if name not in (None, POLLING, NETWORK):
        raise unknown("env", env, (POLLING, NETWORK))
    return name


def check_run(steps: int | None, seed: int, warmup: int | None = None) -> None:
    checks.whole("steps", 1 if steps is None else steps, 1, MAX_STEPS)
    checks.whole("warmup", 0 if warmup is None else warmup, 0, MAX_STEPS)
    checks.whole("seed", seed, 0)


def measure(
    system: System,
    resolved: Resolved,
    steps: int | None,
    seed: int,
    warmup: int | None = None,
    *,
    blame_user: bool = False,
    tails: bool = False,
    env: str | None = None,
    wrap: Wrap | None = None,
) -> Result:
    """With `blame_user`, an exception from a user's policy becomes an `InputError`."""
    run = Run(
        system,
        resolved,
        steps,
        seed,
        warmup,
        blame_user=blame_user,
        tails=tails,
        env=env,
        wrap=wrap,
    )
    run.simulate()
    return run.result()


class Run:
    """`measure` in stages. For a policy of the zoo, any thread may take the next part."""

    def __init__(
        self,
        system: System,
        resolved: Resolved,
        steps: int | None,
        seed: int,
        warmup: int | None = None,
        *,
        blame_user: bool = False,
        tails: bool = False,
        env: str | None = None,
        wrap: Wrap | None = None,
    ) -> None:
        self.system, self.resolved, self.seed = system, resolved, int(seed)
        policy, ask = resolved.policy, _blaming if blame_user else operator.call
        steps, self._warmup = (None if count is None else int(count) for count in (steps, warmup))
        self._start = functools.partial(make_driver, system, policy, ask=ask, env=env, wrap=wrap)
        with located(resolved.name), resolved.home():
            self._doubts = sources_in_doubt(system, policy)
            self._exact = exact = exact_figures(system, policy)
            self._driver = self._start(self.seed, tails=tails)
            self._rates = exact.source_sampling_rate if exact else _fixed_shares(policy)
            self._rows, self._locked = len(self._driver.paths.roots), _locked(system, policy)
            self.length = plan_run(system, policy, self._rates, self._rows, steps, self._warmup)
        self._batches: Batch = {}
        self._other_starts: list[Batch] = []

    def simulate(self) -> None:
        """For a policy of the zoo, a second thread runs the other starts."""
        with progress.task(f"simulating {self.resolved.name}", 1.0) as advance:
            main, others = self._stretches()
            if self._has_other_starts and is_of_the_zoo(self.resolved):
                in_step(main, others, advance)
            for share in itertools.chain(main, others):
                advance(share)

    def in_parts(self) -> Iterator[float]:
        """Simulates for a blink at a time, and yields the share of the work that this was."""
        return itertools.chain(*self._stretches())

    @property
    def _has_other_starts(self) -> bool:
        system, policy = self.system, self.resolved.policy
        return self._rows == 1 and bool(
            system.replays or self._locked or _meets_phases(system, policy)
        )

    def _stretches(self) -> tuple[Iterator[float], Iterator[float]]:
        """The run itself, and the shorter ones from other starts."""
        system, (name, policy, home), steps = self.system, self.resolved, self.length.steps
        starts, short = [], self.length
        if self._has_other_starts:
            each = min(steps, max(steps // _OTHER_STARTS, _SHORTEST_START))
            short = plan_run(system, policy, self._rates, 1, each, self._warmup)
            starts = np.random.SeedSequence(self.seed).generate_state(_OTHER_STARTS).tolist()
        total = self.length.cuts[-1].step + len(starts) * short.cuts[-1].step

        def main() -> Iterator[float]:
            with located(name), home():
                self._batches = yield from _run(self._driver, self.length, total)

        def others() -> Iterator[float]:
            for start in starts:
                with located(name), home():
                    self._other_starts.append((yield from _run(self._start(start), short, total)))

        return main(), others()

    def result(self) -> Result:
        system, (name, policy, _), batches = self.system, self.resolved, self._batches
        if self._rates is None:
            starved, undecided = diagnosis.find_silent(system, self._driver.paths)
        else:
            starved, undecided = self._rates == 0, np.zeros(len(system), bool)
        found = estimates(system, batches, self._other_starts, starved, self._exact)
        # More steps do not shrink the effect of the start.
        own = estimates(system, batches, [], starved, self._exact) if self._other_starts else found
        return Result(
            name,
            found.totals[0],
            found.totals[1],
            found.totals[2],
            objective=found.objective,
            refined=found.refined,
            paths=self._rows,
            over_budget=sorted({breach.source for breach in breaches(system, found.sources)}),
            sources=found.sources,
            starved=np.flatnonzero(starved).tolist(),
            steps=self.length.steps,
            warmup=self.length.warmup,
            seed=self.seed,
            compiled=is_compiled(policy),
            warnings=self._warnings(own.totals[0], starved, undecided),
            reads_ages=policy.rule.reads_ages if is_compiled(policy) else True,
            unmodelled=unmodelled(system, policy),
            idle_share=max(0.0, 1 - float(batches["polls"].sum()) / self.length.steps),
        )

    def _warnings(self, aoi: Estimate, starved: Flags, undecided: Flags) -> list[str]:
        system, steps, time = self.system, self.length.steps, float(self._batches["time"].sum())
        deliveries, polls = (self._batches[key].sum(axis=0) for key in ("deliveries", "polls"))
        half_width = aoi.high - aoi.mean
        return [
            *self._doubts,
            *self._driver.doubts,
            *diagnosis.doubts(system, deliveries, starved, undecided, steps, half_width / aoi.mean),
            *diagnosis.heavy_tails(system, polls, half_width * time),
            *diagnosis.locked_phases(self._locked),
            *diagnosis.few_outages(system, time, steps),
        ]


def sources_in_doubt(system: System, policy: Any) -> list[str]:
    made_for = getattr(policy, "system", None)
    if not isinstance(made_for, System):
        return []
    if isinstance(policy, Policy) and len(made_for) != len(system):
        raise InputError(
            f"the policy was made for {len(made_for)} sources, and the system has "
            f"{len(system)}; make it for this system"
        )
    return mismatches(made_for, system)


def exact_figures(system: System, policy: Any) -> Analysis | None:
    with warnings.catch_warnings(action="ignore", category=MismatchWarning):  # the caller tells
        return policy.analyze(system) if follows_its_formula(policy) else None


def _locked(system: System, policy: Any) -> list[int]:
    """A debt makes a pattern skip polls, so that its cycle varies."""
    is_pattern = isinstance(policy, CyclicPolicy) and is_fixed(policy)
    keeps_its_cycle = (
        is_pattern and "credit" not in system.features and len(policy.orders) == system.servers
    )
    return locked_sources(system, policy.orders if keeps_its_cycle else None)


def _meets_phases(system: System, policy: Any) -> bool:
    """Two periodic sources keep the offset that the seed gave them, and an index reacts to it."""
    if "arrivals" not in system.features or (is_compiled(policy) and not policy.rule.reads_ages):
        return False
    return sum(source.arrivals == "periodic" for source in system.sources) > 1


def _fixed_shares(policy: Any) -> Floats | None:
    """A fixed schedule's rates are in proportion to these, formula or not."""
    return policy.shares if is_fixed(policy) else None


def unmodelled(system: System, policy: Any) -> list[str]:
    """The system's features that the policy declares itself not to account for."""
    declared = policy.accounts_for if isinstance(policy, Policy) else None
    return [] if declared is None else sorted(system.features - set(declared))


def _blaming(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise blame("it", error) from error


def _run(driver: Driver, length: RunLength, total: int) -> Generator[float, None, Batch]:
    """The kept batches, stacked: each field gets a row per batch. The tails are summed."""
    kept: list[Batch] = []
    tails: Batch = {}
    for cut in length.cuts:
        while steps := min(driver.chunk, cut.step - driver.paths.steps):
            driver.advance(steps)
            yield steps / total
        batch = driver.paths.end_batch(cut.row)
        if cut.kept:
            for key in batch.keys() & TAIL_FIELDS:
                tails[key] = batch.pop(key) + tails.get(key, 0)
            kept.append(batch)
    return {key: np.vstack([batch[key] for batch in kept]) for key in kept[0]} | tails
