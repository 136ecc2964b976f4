"""Sequential sampling: when a run has gone on for long enough, and which may still be first."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from aoi_env._support import checks
from aoi_env._support.errors import InputError
from aoi_env.model.system import System
from evaluation.simulation.budgets import undecided
from evaluation.simulation.results import Estimate, Result, best_known
from evaluation.simulation.running import Run

DEFAULT_PRECISION = 0.005
_OF_THE_DISTANCE = 0.05
_COARSEST = 0.1  # a wider interval earns a warning
_NO_NARROWER = 0.9  # of the width before; twice the steps should make it 0.71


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
    while _can_gain(run):
        # Stopping at the first narrow interval would favour those that are narrow by chance. So
        # the width that the stage before predicts counts too.
        width, earlier = relative_width(run.result().refined), run.earlier_result
        predicted = relative_width(earlier.refined) / math.sqrt(2) if earlier else 1.5 * width
        is_narrow = width <= target and math.hypot(width, predicted) <= math.sqrt(2) * target
        if is_narrow and _is_settled(run):
            return
        yield from run.next_stage()


def _can_gain(run: Run) -> bool:
    """An interval that comes from the phases stays as wide in a longer run.

    So does one without an upper end.
    """
    if run.result().refined.high == math.inf > run.result().refined.mean and _is_settled(run):
        return False
    if not (run.stages_left and run.depends_on_start and run.earlier_result):
        return run.stages_left > 0
    width, before = (relative_width(r.refined) for r in (run.result(), run.earlier_result))
    return not (_NO_NARROWER * before < width < math.inf and _is_settled(run))


def targets(system: System, results: Sequence[Result], precision: float) -> list[float]:
    """A policy that is far behind needs only to be known to a small part of that distance."""
    usable = [*filter(is_usable, results)] or results
    lead = np.nanmin([math.inf, *(best_known(system, r.refined).high for r in usable)])
    lows = (best_known(system, result.refined).low for result in results)
    behind = (1 - lead / low if 0 < low < math.inf else 0.0 for low in lows)
    return [max(precision, _OF_THE_DISTANCE * share) for share in behind]


def _is_settled(run: Run) -> bool:
    result = run.result()
    return result.warnings == run.lasting_doubts and not undecided(run.system, result.sources)


def is_usable(result: Result) -> bool:
    is_marked = result.over_budget or result.starved or result.disagreements
    return math.isfinite(result.refined.mean) and not is_marked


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
    return [run for run in runs if _can_gain(run) and any(run.result() is r for r in simulated)]


def shorter_of(pairs: Sequence[tuple[Run, Run]]) -> list[Run]:
    """Runs that are compared with each other should meet the same draws."""
    ordered = (sorted(pair, key=lambda run: run.steps) for pair in pairs)
    return [run for run, longer in ordered if run.stages_left and 1.5 * run.steps < longer.steps]
