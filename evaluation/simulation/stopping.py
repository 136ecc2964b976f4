"""Sequential sampling: when a run has gone on for long enough, and which may still be first."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from aoi_env._support import checks
from aoi_env._support.errors import InputError
from aoi_env.model.links import Links
from aoi_env.model.system import System
from evaluation.simulation.budgets import is_undecided
from evaluation.simulation.results import Estimate, Result, best_known
from evaluation.simulation.run_length import TRUSTED_DELIVERIES
from evaluation.simulation.running import Run

DEFAULT_PRECISION = 0.005
_OF_THE_DISTANCE = 0.05
_COARSEST = 0.1  # a wider interval earns a warning


def check_precision(precision: float | None, steps: int | None) -> None:
    if precision is None:
        return
    if steps is not None:
        raise InputError("steps and precision both set the length of a run; give one", "precision")
    if not 0 < checks.finite("precision", precision) <= _COARSEST:
        raise InputError(
            f"precision must be a share above 0, up to {_COARSEST:g} (0.005 for ±0.5%), "
            f"not {precision:g}",
            "precision",
        )


def relative_width(estimate: Estimate) -> float:
    """Infinite at a mean of 0, as the run may only have missed what it measures."""
    is_known = 0 < estimate.mean < math.inf and math.isfinite(estimate.high)
    return (estimate.high - estimate.mean) / estimate.mean if is_known else math.inf


def settle(run: Run, target: float) -> Iterator[float]:
    """Simulates until the run may stop with this relative half-width, or is at its full length."""
    while run.stages_left:
        # Stopping at the first narrow interval would favour those that are narrow by chance. So
        # the width that the stage before predicts counts too.
        width, earlier = relative_width(run.result().refined), run.earlier_result
        predicted = relative_width(earlier.refined) / math.sqrt(2) if earlier else 1.5 * width
        if math.hypot(width, predicted) <= math.sqrt(2) * target and _may_stop(run, target):
            yield from run.other_starts(run.stages_left)
            if _may_stop(run, target):
                return
        yield from run.next_stage()
    yield from run.other_starts(0)


def targets(system: System, results: Sequence[Result], precision: float) -> list[float]:
    """A policy that is far behind needs only to be known to a small part of that distance."""
    usable = [*filter(is_usable, results)] or results
    lead = np.nanmin([math.inf, *(best_known(system, r.refined).high for r in usable)])
    lows = (best_known(system, result.refined).low for result in results)
    behind = (1 - lead / low if 0 < low < math.inf else 0.0 for low in lows)
    return [max(precision, _OF_THE_DISTANCE * share) for share in behind]


def _may_stop(run: Run, precision: float) -> bool:
    result = run.result()
    return (
        relative_width(result.refined) <= precision
        and result.warnings == run.mismatches
        and not is_undecided(run.system, result.sources)
        and _has_met_the_losses(run)
    )


def _has_met_the_losses(run: Run) -> bool:
    """A run that has seen few of a rare loss has a narrow interval, and a wrong one."""
    system, polls = run.system, run.batches["polls"].sum(axis=0)
    timeouts, gaps = Links.of(system).timeout, run.batches["time"].sum() / np.maximum(polls, 1)
    for chances, wait in ((system.loss, timeouts), (system.column("relay_loss"), 0.0)):
        # Each source's losses count in proportion to what they add to the variance of the area.
        expected, areas = polls * chances, system.weights * gaps**2 + wait**2 / 2
        if (expected * areas).any():
            areas = areas / areas[expected > 0].max()
            if (expected @ areas**2) ** 2 < TRUSTED_DELIVERIES * (expected @ areas**4):
                return False
    return True


def is_usable(result: Result) -> bool:
    return math.isfinite(result.refined.mean) and not (result.over_budget or result.starved)


def leaders(system: System, results: Sequence[Result]) -> list[Result]:
    """Those that may be first: no other's interval lies wholly below theirs."""
    known = [(result, best_known(system, result.refined)) for result in results]
    best = min((each.high for _, each in known if not math.isnan(each.high)), default=math.nan)
    return [result for result, each in known if each.low <= best * (1 + 1e-12)]


def in_contention(system: System, runs: Sequence[Run]) -> list[Run]:
    """The runs whose next stage could settle which is first, of all or of the usable ones."""
    results = [run.result() for run in runs]
    groups = leaders(system, results), leaders(system, [*filter(is_usable, results)])
    tied = [result for group in groups if len(group) > 1 for result in group]
    simulated = [r for r in tied if r.refined.exact is None or system.replays]
    return [run for run in runs if run.stages_left and any(run.result() is r for r in simulated)]


def shorter_of(pairs: Sequence[tuple[Run, Run]]) -> list[Run]:
    """Runs that are compared with each other should meet the same draws."""
    ordered = (sorted(pair, key=lambda run: run.steps) for pair in pairs)
    return [run for run, longer in ordered if run.stages_left and 1.5 * run.steps < longer.steps]
