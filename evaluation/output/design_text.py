"""What `aoi design` and `aoi analyze` print."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

from aoi_env.model.links import idle_slot
from aoi_env.model.schedules import IDLE, name_sources
from aoi_env.model.system import objective_of
from evaluation.output.numbers import figure, interval, percent
from evaluation.output.terminal import count, paragraph
from evaluation.output.wording import describe, source_table
from evaluation.simulation.bounding import is_held_to_any, may_have_a_tight_bound
from evaluation.simulation.design import Design
from evaluation.simulation.results import METRICS, Estimate, SourceResult
from policies.schedules.cyclic import CyclicPolicy
from policies.schedules.probabilistic import ProbabilisticPolicy

_LONGEST_LIST = 300
_MOST_SOURCES = 20
CUT_SHORT = "… (--json gives all)"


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
    """In the objective's unit."""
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
