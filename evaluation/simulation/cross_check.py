"""Whether a result's simulation and its refined and exact values agree, and what a bound says."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from aoi_env.model.schedules import name_sources
from aoi_env.model.system import System
from evaluation.simulation.results import Estimate, SourceResult, sure

_BEYOND_CHANCE = 3.0  # half widths, or about six standard errors
_ROUNDING = 1e-6
_A_BUCKET = 1e-3  # of a duty cycle, which a small bucket may add by being emptier at the end

Named = tuple[str, Estimate]


def disagreements(
    system: System,
    totals: dict[str, Estimate],
    sources: Sequence[SourceResult],
    *,
    is_long: bool,
    is_trusted: bool,
) -> list[str]:
    """No formula holds under replay.

    A simulation counts only if it `is_long`. Unless it `is_trusted` too, it may have missed costly
    events, and so only a value that is too high counts.
    """
    aoi, objective, refined = (totals[key] for key in ("aoi", "objective", "refined"))
    simulated = [("the simulated AoI", aoi)] + [("the refined AoI", refined)] * system.scores_aoi
    exact = [] if aoi.exact is None else [("the exact AoI", sure(aoi.exact))]
    ordered: list[tuple[Named, Named]] = []  # the first may not lie below the second
    if not system.replays:
        ordered += [(low, high) for low in exact for high in simulated * is_long]
        ordered += [(low, high) for low in simulated * is_trusted for high in exact]
    name = "AoI" if system.scores_aoi else "objective"
    both = (f"the refined {name}", refined), (f"the simulated {name}", objective)
    ordered += [both] * is_long + [both[::-1]] * is_trusted
    found = [says_below(*pair) for pair in ordered if is_below(pair[0][1], pair[1][1])]
    return found + list(_of_budgets(system, sources, is_trusted))


def is_under_bound(known: Estimate, bound: float | None, *, is_sound: bool) -> bool:
    """Whether the best that is known of a figure lies under a lower bound, beyond chance.

    Args:
        known: The figure, from `best_known`, of a policy that keeps the budgets.
        bound: In the same unit. `None` or NaN if there is none.
        is_sound: Whether the run earned no warning. If it did, only an exact value counts.
    """
    if bound is None or not (is_sound or known.exact is not None):
        return False
    return is_below(known, sure(bound))


def withdrawal(policy: str, value: float, bound: float) -> str:
    """The note for a bound that a policy of the zoo lies under. That policy keeps its rank."""
    digits = _digits_to_tell(value, bound)
    return (
        f"the lower bound of {bound:.{digits}g} is withdrawn, as {policy} reaches "
        f"{value:.{digits}g}; please report this as a bug, with the system"
    )


def is_below(low: Estimate, high: Estimate) -> bool:
    """By more than chance and rounding explain."""
    margin = _BEYOND_CHANCE * math.hypot(low.high - low.mean, high.high - high.mean)
    return bool(math.isfinite(high.mean) and low.mean + margin < high.mean * (1 - _ROUNDING))


def says_below(low: Named, high: Named) -> str:
    digits = _digits_to_tell(low[1].mean, high[1].mean)
    return f"{low[0]}, {low[1].mean:.{digits}g}, is below {high[0]}, {high[1].mean:.{digits}g}"


def _digits_to_tell(low: float, high: float) -> int:
    return max(4, 2 - math.floor(math.log10(1 - low / high)))


def _of_budgets(system: System, sources: Sequence[SourceResult], is_trusted: bool) -> Iterator[str]:
    if "duty_cycle" not in system.features:
        return
    duties = [source.duty for source in sources]
    limits = np.array([source.duty_cycle for source in system.sources])
    off = [
        n
        for n, duty in enumerate(duties)
        if is_trusted and limits[n] < 1 and duty.exact is not None and not system.replays
        if is_below(duty, sure(duty.exact)) or is_below(sure(duty.exact), duty)
    ]
    if off:
        yield f"the simulated duty of {name_sources(off)} is not the exact one"
    lows = np.array([duty.low for duty in duties])
    is_enforced = system.column("max_credit") > 0
    if spending := np.flatnonzero(is_enforced & (lows > limits * (1 + _A_BUCKET))).tolist():
        n = spending[0]
        yield (
            f"the first credit of {name_sources(spending)} outlasts the warm-up, and pays for a "
            f"duty of {100 * duties[n].mean:.3g}% against {100 * limits[n]:g}%, so this is not "
            "the long run; lower max_credit, or give a longer warmup"
        )
