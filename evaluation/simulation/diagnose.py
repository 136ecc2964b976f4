"""Whether a run can be believed, whether its figures agree, and which budgets it breaks."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from aoi_env._util.arrays import Flags, Floats
from aoi_env._util.errors import brief
from aoi_env.engine.measures import objective_sums
from aoi_env.engine.paths import Sums
from aoi_env.model.identity import users_features
from aoi_env.model.links import Links
from aoi_env.model.schedules import name_sources
from aoi_env.model.service_maths import capped_each
from aoi_env.model.system import System, modelled_sources, objective_of
from aoi_env.model.time_scales import channel_cycle
from aoi_env.theory.rates import equivalent_system
from evaluation.simulation.estimate import Estimates, takes_expected_area
from evaluation.simulation.plan import (
    TRUSTED_DELIVERIES,
    ideal_gaps,
    ideal_intervals,
    longest_waits,
)
from evaluation.simulation.result import UNKNOWN, Estimate, SourceResult, best_known, sure
from policies.indices.tables import plan_turns
from policies.rollout import TalliedPaths

_OVERDUE = 10  # times a source's usual gap, as a silence that suggests starvation
_LEAST_BATCHES = 20  # for the correlation of neighbouring batches to mean anything
_ALIKE = 0.6  # a correlation of neighbours that 32 independent batches hardly reach
_NEGLIGIBLE = 1e-4  # of a slot, as what outages add to the AoI
_IN_RARE_DRAWS = 0.05  # of the half width; above it, intervals cover less than about 90%
_WIDEST = 0.1  # of the mean, for half of a trusted interval
_NEVER_LATE = 1e-4  # a share of the time, as a half width that is narrow at any mean


def find_silent(system: System, paths: TalliedPaths) -> tuple[Flags, Flags]:
    """The sources that some path stopped polling, and those that it is too early to tell of.

    The closing silence must last ten ideal gaps, and also half the path or ten times the source's
    longest earlier gap. Counting steps keeps one long service from looking like it. Where quick
    polls fill the steps, the source may not be due yet, so its age must be ten intervals too.
    """
    tallies = paths.tallies
    silence = paths.steps - tallies["last_poll"]
    unusual = (2 * silence > paths.steps) | (silence > _OVERDUE * tallies["longest_gap"])
    silent: Flags = unusual & (silence > _OVERDUE * ideal_gaps(system))
    if system.servers > 1:  # the other servers go on stepping during a source's one long poll
        silent &= ~paths.array("is busy")
    starved = silent
    if silent.any():
        intervals = plan_turns(equivalent_system(system)).intervals
        intervals = np.maximum(intervals, ideal_intervals(system))
        intervals = np.maximum(intervals, _longest_outage(system)) + longest_waits(system)
        starved = silent & (paths.ages > _OVERDUE * intervals)
    on_some_path = np.asarray(starved.any(axis=0))
    return on_some_path, silent.any(axis=0) & ~on_some_path


def _longest_outage(system: System) -> float:
    """For how long a policy may stay on a link that is down, and still come back to the others."""
    links = Links.of(system)
    clocks = (getattr(s.service, "instants", None) for s in system.sources if s.replays)
    logs = [clock[-1] / _OVERDUE for clock in clocks if clock is not None]
    outages = 2 * links.outage_time[links.outage_share > 0]
    return float(max([channel_cycle(system), *outages, *logs]))


def locked_phases(locked: list[int]) -> list[str]:
    """The warning for periodic sources whose samples keep in step with the polls, if any do."""
    if not locked:
        return []
    return [
        f"the periodic samples of {name_sources(locked)} keep in step with the polls, so the "
        "result depends on their phase, which the seed picks; compare several seeds"
    ]


def of_length(
    system: System, batches: Sums, found: Estimates, starved: Flags, silent: Flags, steps: int
) -> list[str]:
    """The warnings that depend on how long the run was. `silent` sources may yet be polled."""
    deliveries = batches["deliveries"].sum(axis=0)
    polls = batches["polls"].sum(axis=0)
    time = float(batches["time"].sum())
    aoi = found.totals["aoi"]
    return [
        *_maybe_starved(system, silent, steps),
        *(_few_deliveries(system, deliveries, starved, steps) or _too_wide(system, found, steps)),
        *_heavy_tails(system, polls, (aoi.high - aoi.mean) * time),
        *_few_outages(system, time, steps),
        *_slow_state(system, batches, found, steps),
    ]


def undecided_limits(system: System, sources: Sequence[SourceResult]) -> list[str]:
    """The warning for each `max_late` that lies within its interval, if any does."""
    near = [budget.source for budget in undecided(system, sources) if budget.key == "max_late"]
    if not near:
        return []
    return [f"the run cannot tell whether it keeps the max_late of {name_sources(near)}"]


def _few_outages(system: System, time: float, steps: int) -> list[str]:
    """A few long outages can carry much of the AoI, and then the interval is too narrow."""
    if "outage" not in system.features:
        return []
    links = Links.of(system)
    drawn = [not s.replays_outages for s in system.sources]
    counted = (links.outage_share > 0) & (system.weights > 0) & drawn
    if not counted.any():
        return []
    weights = system.weights[counted]
    share = links.outage_share[counted]
    length = links.outage_time[counted]
    # Each source's outages, counted in proportion to what they add to the variance of the AoI.
    spread = scipy.special.softmax(2 * np.log(weights) + np.log(share) + 3 * np.log(length))
    expected = time / (spread**2 * length / share).sum()
    if (weights * share * length).sum() < _NEGLIGIBLE * system.slots.min():
        return []
    if expected >= TRUSTED_DELIVERIES:
        return []
    why = f"it spans about {expected:.0f} of the {TRUSTED_DELIVERIES} long outages needed"
    return [_untrusted(why, steps * 2 * TRUSTED_DELIVERIES / max(expected, 1e-6))]


def _slow_state(system: System, batches: Sums, found: Estimates, steps: int) -> list[str]:
    """A channel, a backlog or a user's feature may outlast a batch, which should be independent."""
    times = batches["time"][:, 0]
    cycles = times.sum() / max(channel_cycle(system), 1e-200)
    if cycles < TRUSTED_DELIVERIES:
        why = f"it spans about {cycles:.0f} of the {TRUSTED_DELIVERIES} cycles of a channel needed"
        return [_untrusted(why, steps * 2 * TRUSTED_DELIVERIES / max(cycles, 1e-6))]
    for n, source in enumerate(system.sources):
        age = found.sources[n].aoi.mean
        if source.queue and source.weight and math.isfinite(age):
            # A backlog of k samples lasts about k² of their gaps.
            backlog_time = age * min(age / source.arrival_interval, source.queue)
            backlogs_per_batch = times.mean() / backlog_time
            if backlogs_per_batch < 1:
                why = f"the backlog of source {n} outlasts a batch, and may still be growing"
                return [_untrusted(why, steps * 10 / max(backlogs_per_batch, 0.01))]
    if users_features(system) and len(times) > _LEAST_BATCHES and times.all():
        values = objective_sums(system, batches) @ system.weights / times
        off = values - values.mean()
        if values.std() > 1e-6 * values.mean() and off[1:] @ off[:-1] > _ALIKE * (off @ off):
            return [_untrusted("the objective drifts from batch to batch", 10 * steps)]
    return []


def _untrusted(why: str, enough: float) -> str:
    """The warning for a short run, which suggests `enough` steps."""
    return f"the run is too short to trust: {why}; try {_round_up(enough):,} steps"


def _maybe_starved(system: System, silent: Flags, steps: int) -> list[str]:
    if not (waiting := np.flatnonzero(silent & (system.weights > 0)).tolist()):
        return []
    return [
        f"the run is too short to tell whether it starves {name_sources(waiting)}; "
        f"try {_round_up(100 * steps):,} steps"
    ]


def _few_deliveries(system: System, deliveries: Floats, starved: Flags, steps: int) -> list[str]:
    counted = np.where(starved | (system.weights == 0), np.inf, deliveries)
    rarest = int(counted.argmin())
    if (fewest := counted[rarest]) >= TRUSTED_DELIVERIES:
        return []
    why = f"source {rarest} had {fewest:.0f} of the {TRUSTED_DELIVERIES} deliveries needed"
    return [_untrusted(why, steps * 2 * TRUSTED_DELIVERIES / max(fewest, 0.5))]


def _too_wide(system: System, found: Estimates, steps: int) -> list[str]:
    objective = objective_of(system)
    for key, label in (("objective", objective.label), ("aoi", "weighted AoI")):
        mean = found.totals[key].mean
        width = found.totals[key].high - found.totals[key].mean
        is_narrow = key == "objective" and objective.is_share and width < _NEVER_LATE
        if width > _WIDEST * mean > 0 and not is_narrow:
            why = f"for the plain average of the {label}, its interval is ±{width / mean:.0%}"
            if key in found.unmet:
                why += ", as rare losses, outages or long polls can add that much"
            return [_untrusted(why, steps * min(2 * width / (_WIDEST * mean), 1e6) ** 2)]
    return []


def _heavy_tails(system: System, polls: Floats, doubt: float) -> list[str]:
    """Warns if much of the AoI lies in draws so long that one of them would outweigh `doubt`.

    That is the half width of the interval, as an area. Most runs have too few such draws.
    """
    services = [source.service for source in modelled_sources(system)]
    why = "have no finite fourth moment"
    heavy = [n for n, service in enumerate(services) if service.heavy_tailed]
    if not heavy and system.scov.max() > 1 and 0 < doubt < math.inf and not system.replays:
        capped = capped_each(services, math.sqrt(2 * doubt)).second
        beyond = polls * (system.variances + system.means**2 - capped) / 2
        if beyond.sum() > _IN_RARE_DRAWS * doubt:
            why = "have a tail too heavy for a run of this length"
            heavy = np.flatnonzero(beyond > beyond.max() / 100).tolist()
    if not heavy:
        return []
    cure = "; the refined estimate allows for it" if takes_expected_area(system) else ""
    return [
        f"service times of {name_sources(heavy)} {why}: the plain average tends to be too low, and "
        f"its interval too narrow{cure}"
    ]


def _round_up(steps: float) -> int:
    """Round up to one significant digit."""
    unit: int = 10 ** int(math.log10(steps))
    return math.ceil(steps / unit) * unit


_BEYOND_CHANCE = 3.0  # half widths, or about six standard errors
_ROUNDING = 1e-6
_A_BUCKET = 1e-3  # of a duty cycle, which a small bucket may add by being emptier at the end

Named = tuple[str, Estimate]  # a figure, after what a sentence calls it


def disagreements(
    system: System,
    totals: dict[str, Estimate],
    sources: Sequence[SourceResult],
    *,
    is_long: bool,
    is_trusted: bool,
) -> list[str]:
    """Where a result's simulated, refined and exact values contradict each other, in words.

    A simulation counts only if it `is_long`. Unless it `is_trusted` too, it may have missed costly
    events, and so only a value that is too high counts. No formula holds under replay.
    """
    aoi = totals["aoi"]
    ordered: list[tuple[Named, Named]] = []  # the first may not lie below the second
    if aoi.exact is not None and not system.replays:
        exact = ("the exact AoI", sure(aoi.exact))
        measured = [("the simulated AoI", aoi)]
        if system.scores_aoi:
            measured.append(("the refined AoI", totals["refined"]))
        if is_long:
            ordered += [(exact, each) for each in measured]
        if is_trusted:
            ordered += [(each, exact) for each in measured]
    name = "AoI" if system.scores_aoi else "objective"
    refined = (f"the refined {name}", totals["refined"])
    simulated = (f"the simulated {name}", totals["objective"])
    if is_long:
        ordered.append((refined, simulated))
    if is_trusted:
        ordered.append((simulated, refined))
    found = [says_below(low, high) for low, high in ordered if is_below(low[1], high[1])]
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
    """Whether one figure is below another by more than chance and rounding explain."""
    margin = _BEYOND_CHANCE * math.hypot(low.high - low.mean, high.high - high.mean)
    return bool(math.isfinite(high.mean) and low.mean + margin < high.mean * (1 - _ROUNDING))


def says_below(low: Named, high: Named) -> str:
    """The sentence that says so, with enough digits to tell the two apart."""
    digits = _digits_to_tell(low[1].mean, high[1].mean)
    return f"{low[0]}, {low[1].mean:.{digits}g}, is below {high[0]}, {high[1].mean:.{digits}g}"


def _digits_to_tell(low: float, high: float) -> int:
    return max(4, 2 - math.floor(math.log10(1 - low / high)))


def _of_budgets(system: System, sources: Sequence[SourceResult], is_trusted: bool) -> Iterator[str]:
    """The duties that contradict their exact values, or a limit that credit enforces."""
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


_BUDGET_ROUNDING = 1e-9


class Breach(NamedTuple):
    """A source's figure, and the limit of the budget under `key` that it is held against."""

    source: int
    key: str
    value: float
    limit: float

    def describe(self, system: System) -> str:
        name = brief(system.names[self.source])
        return f"{name} has {100 * self.value:.4g}% against a {self.key} of {100 * self.limit:g}%"


def breaches(system: System, sources: Sequence[SourceResult]) -> list[Breach]:
    """The broken budgets: those under the exact value, or else under the interval's low end."""
    return [
        Breach(n, key, figure.mean, limit)
        for n, key, figure, limit in _budgets(system, sources)
        if _is_above(figure.low, limit)
    ]


def undecided(system: System, sources: Sequence[SourceResult]) -> list[Breach]:
    """The budgets that lie within their intervals."""
    return [
        Breach(n, key, figure.mean, limit)
        for n, key, figure, limit in _budgets(system, sources)
        if _is_above(figure.high, limit) and not _is_above(figure.low, limit)
    ]


def judged(system: System, source: SourceResult, key: str) -> Estimate:
    """The best that is known of a source's `duty` or `late`."""
    return best_known(system, (source.pooled or {}).get(key) or getattr(source, key) or UNKNOWN)


def _is_above(value: float, limit: float) -> bool:
    return value > limit * (1 + _BUDGET_ROUNDING) + 1e-12


def _budgets(
    system: System, sources: Sequence[SourceResult]
) -> Iterator[tuple[int, str, Estimate, float]]:
    """Each budget that a policy could break: its source, key, figure and limit."""
    if system.features.isdisjoint(("duty_cycle", "deadline")):
        return
    for n, (source, result) in enumerate(zip(system.sources, sources, strict=True)):
        # Credit enforces a duty cycle. A run can pass it only by the credit that it began with.
        if source.duty_cycle < 1 and source.max_credit is None:
            yield n, "duty_cycle", judged(system, result, "duty"), source.duty_cycle
        if source.max_late is not None and source.max_late < 1 and result.late:
            yield n, "max_late", judged(system, result, "late"), source.max_late
