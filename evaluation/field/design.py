"""`aoi design`: the figures of one schedule or index, exact where a formula holds."""

import itertools
import math
import operator
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from aoi_env._util.arrays import Floats
from aoi_env._util.errors import InputError
from aoi_env.model.links import airtime_factors, idle_slot
from aoi_env.model.schedules import IDLE, name_sources
from aoi_env.model.system import System, objective_of
from aoi_env.tables.units import SECONDS
from aoi_env.theory.analysis import Analysis
from aoi_env.theory.bounds import Bounds
from evaluation.output.numbers import figure, interval, percent
from evaluation.output.tables import count, paragraph
from evaluation.output.wording import describe, source_table
from evaluation.simulation.bounding import (
    check_bounds,
    gap_of,
    is_held_to_any,
    may_have_a_tight_bound,
)
from evaluation.simulation.comparison import Baseline, baselines_of, better_of, heading
from evaluation.simulation.diagnose import Breach, breaches, undecided
from evaluation.simulation.evaluate import check_run, measure, simulate
from evaluation.simulation.plan import Profile
from evaluation.simulation.result import (
    METRICS,
    Estimate,
    Result,
    SourceResult,
    best_known,
    finite_or_none,
    sure,
)
from policies.indices.adaptive import AdaptiveIndex
from policies.indices.index import QuadraticIndexPolicy
from policies.policy import Policy
from policies.registry import Resolved, resolve
from policies.rollout import Rollout, TalliedPaths
from policies.schedules.cyclic import CyclicPolicy, SharedQueue
from policies.schedules.probabilistic import ProbabilisticPolicy

HOUR = 3600.0  # seconds
_HOURS = 24
_PILOT_STEPS = 10_000
_MOST_WORK = 2e8
_READINGS = 40_000
_MOST_NUMBERS = 20_000_000

# Their figures have no formula: lateness, a power's mean, and peaks where a reply may be old.
_ALWAYS_SIMULATED = "deadline", "age_power", "cost", "tick", "arrivals", "replay"

_LONGEST_LIST = 300
_MOST_SOURCES = 20
CUT_SHORT = "… (--json gives all)"


@dataclass(frozen=True)
class Design:
    """One schedule or index on one system, with its figures, bounds and baseline."""

    name: str
    policy: Policy
    system: System
    result: Result  # of a fresh run; or with 0 steps, of the formula alone
    bounds: Bounds
    bound: float | None  # the best on the objective of any policy that keeps the duty cycles
    baseline: Baseline

    @classmethod
    def of(cls, system: System, resolved: Resolved, steps: int | None = None) -> "Design":
        check_run(steps, 0)
        name = resolved.name
        policy = resolved.policy
        profile = Profile.of(system, resolved, operator.call)
        if isinstance(policy, SharedQueue):
            raise InputError(
                f"{name} skips the sources that are busy or in debt, so here it has no pattern to "
                "write out; simulate it with aoi compare, or choose round-robin or annealed"
            )
        if not (profile.is_fixed or type(policy) in (AdaptiveIndex, QuadraticIndexPolicy)):
            raise InputError(
                f"{name} is neither a fixed schedule nor an index that has a form in C, so it "
                "cannot be written out; choose one of those, or simulate it with aoi compare"
            )
        if profile.exact and system.features.isdisjoint(_ALWAYS_SIMULATED):
            result = _as_result(system, profile, profile.exact)
        else:
            result = simulate(system, resolved, steps, 0).result()
        marked = sorted({breach.source for breach in _breaches(system, result)})
        result = replace(result, over_budget=marked)
        checked = check_bounds(system, [result], [profile], thorough=False)
        checked.log_withdrawals()

        def simulated(baseline: str) -> Result:
            if baseline == name and profile.is_of_the_zoo:
                return result
            return measure(system, resolve(baseline, system), None, 0)

        baseline = better_of(baselines_of(system, simulated))
        return cls(name, policy, system, checked.results[0], checked.quick, checked.best, baseline)

    def value(self, estimate: Estimate) -> float:
        return best_known(self.system, estimate).mean

    def is_simulated(self, estimate: Estimate) -> bool:
        return estimate.exact is None or self.system.replays

    @property
    def breaches(self) -> list[Breach]:
        return _breaches(self.system, self.result)

    @cached_property
    def busiest_hour(self) -> Floats | None:
        return busiest_hour(self.system, self.policy)

    @property
    def fullest_hour(self) -> tuple[int, float, float] | None:
        """The source nearest its duty cycle in any one hour, its seconds, and those allowed."""
        if self.busiest_hour is None:
            return None
        allowed = HOUR * np.array([source.duty_cycle for source in self.system.sources])
        n = int(np.argmax(self.busiest_hour / allowed * (allowed < HOUR)))
        return n, float(self.busiest_hour[n]), float(allowed[n])

    @property
    def gap(self) -> float:
        """The most by which this can exceed the best of its kind, as a fraction, or NaN."""
        return float(np.maximum(0.0, gap_of(self.system, self.result, self.bounds, self.bound)))

    @property
    def gain(self) -> float:
        return self.baseline.gain_of(self.value(self.result.refined))

    def to_dict(self) -> dict[str, Any]:
        result = self.result
        schedule: dict[str, Any] = {}
        if isinstance(self.policy, CyclicPolicy):
            schedule = {"pattern": self.policy.pattern}
            schedule |= {"patterns": self.policy.patterns} if self.system.servers > 1 else {}
            schedule |= {"idle_time": idle_slot(self.system)} if self.policy.idles else {}
        elif isinstance(self.policy, ProbabilisticPolicy):
            schedule = {"probabilities": self.policy.probabilities.tolist()}
        figures = (*METRICS, "objective")
        is_simulated = self.is_simulated(result.aoi)
        return {
            **heading(self.system, self.bounds),
            "policy": self.name,
            **schedule,
            **self._values(result, figures),
            "bound": self.bound,
            "gap": finite_or_none(self.gap),
            "baseline": self.baseline.to_dict(),
            "gain": finite_or_none(self.gain),
            "simulated": is_simulated,
            "simulated_keys": [key for key in figures if self.is_simulated(getattr(result, key))],
            "aoi_interval": result.aoi.to_dict() if is_simulated else None,
            "refined": result.refined.to_dict() if self.is_simulated(result.refined) else None,
            "unmodelled": result.unmodelled,
            "over_budget": result.over_budget,
            "warnings": result.warnings,
            "busiest_hour": None if self.busiest_hour is None else self.busiest_hour.tolist(),
            "sources": [
                {"name": source.name, **self._values(source, (*METRICS, "duty", "late"))}
                for source in result.sources
            ],
        }

    def _values(self, owner: Result | SourceResult, keys: tuple[str, ...]) -> dict[str, Any]:
        estimates = {key: getattr(owner, key) for key in keys} | (
            getattr(owner, "pooled", {}) or {}
        )
        return {k: e and best_known(self.system, e).to_dict()["mean"] for k, e in estimates.items()}


def _breaches(system: System, result: Result) -> list[Breach]:
    """A `max_late` is to be confirmed, so an estimate above it counts, however unsure."""
    unsure = undecided(system, result.sources)
    likely = [each for each in unsure if each.key == "max_late" and each.value > each.limit]
    return breaches(system, result.sources) + likely


def _as_result(system: System, profile: Profile, exact: Analysis) -> Result:
    columns = [getattr(exact, f"source_{metric}").tolist() for metric in METRICS]
    duties = (exact.source_sampling_rate * system.means * airtime_factors(system)).tolist()
    sources = [
        SourceResult(name, sure(aoi), sure(peak), sure(rate), sure(duty))
        for name, aoi, peak, rate, duty in zip(system.names, *columns, duties, strict=True)
    ]
    idle_share = 1 - float(profile.policy.shares.sum()) if profile.policy.rule.idles else 0.0
    return Result(
        profile.name,
        sure(exact.aoi),
        sure(exact.peak_aoi or math.nan),
        sure(exact.sampling_rate),
        sources,
        starved=(exact.source_sampling_rate == 0).nonzero()[0].tolist(),
        steps=0,
        warmup=0,
        seed=0,
        compiled=True,
        warnings=profile.mismatches,
        reads_ages=False,
        unmodelled=profile.unmodelled,
        idle_share=idle_share,
    )


def busiest_hour(system: System, policy: Policy) -> Floats | None:
    """Each source's most airtime in any one hour, in seconds, over a simulated day or less.

    A duty cycle here is a long-run mean, and a regulator's is not. This gives `None` without a duty
    cycle or a unit, or if an hour has too many steps.
    """
    if "duty_cycle" not in system.features or system.unit not in SECONDS:
        return None
    seconds = SECONDS[str(system.unit)]
    pace = _PILOT_STEPS / _readings(system, policy, 1, _PILOT_STEPS)[0][-1]
    steps = min(_HOURS * HOUR / seconds * pace, _MOST_WORK / (9 + policy.rule.work))
    count = min(_READINGS, _MOST_NUMBERS // len(system), math.ceil(steps) + 1)
    times, airtimes = _readings(system, policy, count, math.ceil(steps / count))
    hour = HOUR / seconds
    if times[-1] < hour:
        return None
    ends = np.clip(np.concatenate([times, times + hour]), hour, times[-1])
    used = [np.interp(ends, times, a) - np.interp(ends - hour, times, a) for a in airtimes.T]
    return np.asarray(seconds * airtime_factors(system) * np.max(used, axis=1))


def _readings(system: System, policy: Policy, count: int, steps: int) -> tuple[Floats, Floats]:
    """The time and each source's airtime so far, at the start and after each so many steps."""
    rule = policy.rule
    paths = TalliedPaths(system, 1, 0, policy.age_scale, may_idle=rule.idles)
    rollout = Rollout(paths, rule, policy.initial_memory(1, 0))
    times = np.zeros(count + 1)
    airtimes = np.zeros((count + 1, len(system)))
    for reading in range(1, count + 1):
        rollout.advance(steps)
        times[reading] = paths.times[0]
        airtimes[reading] = paths.tallies["airtime"][0]
    return times, airtimes


# What `aoi design` and `aoi analyze` print.


def design_text(design: Design, per_source: bool) -> str:
    blocks = [
        paragraph(f"{design.name} on {describe(design.system)}"),
        "\n".join(f"{label:14} {text}" for label, text in _figures(design)),
        paragraph(_schedule(design)),
    ]
    if per_source or len(design.system) <= _MOST_SOURCES:
        blocks.append(_source_table(design))
    return "\n\n".join(blocks) + "\n"


def _shown(design: Design, estimate: Estimate) -> str:
    return figure(design.value(estimate), 4 if design.is_simulated(estimate) else 7)


def _figures(design: Design) -> list[tuple[str, str]]:
    result = design.result
    system = design.system
    is_simulated = design.is_simulated(result.aoi)
    refined = interval(result.refined, bool(result.starved))
    refined += " (refined)" if result.refined != result.objective else ""
    simulated_aoi = refined if system.scores_aoi else interval(result.aoi)
    lines = [
        ("AoI", simulated_aoi if is_simulated else _shown(design, result.aoi)),
        ("peak AoI", _shown(design, result.peak_aoi)),
        ("sampling rate", figure(design.value(result.sampling_rate))),
    ]
    if not system.scores_aoi:
        lines.append((objective_of(system).name, f"{refined}: the objective"))
    lines.append((f"vs {design.baseline.initials}", _against_the_baseline(design)))
    lines.append(("gap", _gap(design)))
    lines += _bounds(design)
    if result.starved:
        lines.append(("starves", name_sources(result.starved)))
    if result.over_budget:
        lines.append(("over budget", name_sources(result.over_budget)))
    if design.fullest_hour:
        n, used, allowed = design.fullest_hour
        lines.append(("busiest hour", f"{used:.4g} s of {allowed:.4g} s for source {n}, simulated"))
    if result.steps:
        what = "as no formula holds" if is_simulated else "for what has no formula"
        lines.append(("simulated", f"over {result.steps:,} steps, {what}"))
    if result.unmodelled:
        lines.append(("made without", ", ".join(result.unmodelled)))
    return lines


def _against_the_baseline(design: Design) -> str:
    baseline = design.baseline
    value = _shown(design, baseline.objective)
    if baseline.is_over_budget and not design.result.over_budget:
        return f"{baseline.label} has {value}, but breaks the budgets"
    if math.isnan(design.gain):
        return f"{baseline.label} has {value}"
    if round(design.gain, 4) < 0:
        return f"{percent(-design.gain, 2)} above {baseline.label}'s {value}"
    return f"{percent(design.gain, 2)} saved of {baseline.label}'s {value}"


def _gap(design: Design) -> str:
    if design.result.over_budget:
        return "none, as it breaks a budget"
    if math.isnan(design.gap):
        hint = "; try aoi compare --tight" if may_have_a_tight_bound(design.system) else ""
        return "unknown" + hint
    if not is_held_to_any(design.system, design.result, design.bounds, design.bound):
        kind = "age-agnostic schedule"
    elif "duty_cycle" in design.system.features:
        kind = "within the duty"
    else:
        kind = "policy"
    return f"at most {percent(design.gap, 2)} above the best {kind}"


def _bounds(design: Design) -> list[tuple[str, str]]:
    """The lines that give the lower bounds, in the objective's unit."""
    system = design.system
    of_objective = objective_of(system).bound
    age_agnostic = of_objective(design.bounds.age_agnostic)
    for_any = of_objective(design.bounds.any) if system.replays else design.bound
    parts = []
    if age_agnostic:
        parts.append(f"{figure(age_agnostic, 7)} age-agnostic")
    if for_any:
        parts.append(f"{figure(for_any, 7)} for any policy")
    if parts and system.replays:
        parts.append("if times were independent")
    return [("bounds", ", ".join(parts))] if parts else []


def _schedule(design: Design) -> str:
    policy = design.policy
    if isinstance(policy, CyclicPolicy):
        title = f"Pattern of {count(policy.length, 'slot' if policy.idles else 'poll')}"
        title += f", idle for {idle_slot(design.system):.15g}" if policy.idles else ""
        shown = [word for pattern in policy.patterns for word in ["/", *_words(pattern)]][1:]
    elif isinstance(policy, ProbabilisticPolicy):
        title = "Probabilities"
        shown = [f"{chance:.4g}" for chance in policy.probabilities[: _LONGEST_LIST + 1]]
    elif (followed := getattr(policy, "follows", "index")) != "index":
        rule = "a pattern" if followed == "pattern" else followed
        return (
            f"An index: here it follows {rule}, which did better in its trial, unless a source "
            "is dead. --out scheduler.h writes both in C."
        )
    else:
        return "An index: it has no pattern. --out scheduler.h writes it in C."
    if len(shown) > _LONGEST_LIST:
        shown[_LONGEST_LIST:] = [CUT_SHORT]
    return f"{title}: {' '.join(shown)}"


def _words(pattern: list[Any]) -> Iterator[str]:
    """A run of waits is written as `idle×5`."""
    for slot, run in itertools.islice(itertools.groupby(pattern), _LONGEST_LIST + 1):
        times = len(list(run))
        yield from [f"{IDLE}×{times}"] if slot == IDLE and times > 1 else [str(slot)] * times


def _source_table(design: Design) -> str:
    def figures(source: SourceResult) -> list[str]:
        return [_shown(design, getattr(source, metric)) for metric in METRICS]

    return source_table(design.system, design.result, ["AoI", "peak AoI", "sampling rate"], figures)
