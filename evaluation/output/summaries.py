"""What `aoi compare`, `aoi design` and `aoi analyze` print."""

import math

from aoi_env.model.schedules import name_sources
from aoi_env.model.system import System
from evaluation.output.numbers import figure, interval, percent
from evaluation.output.terminal import count, paragraph, table
from evaluation.simulation.comparison import Comparison
from evaluation.simulation.design import Design
from evaluation.simulation.results import Result
from policies.protocol.policy import Policy
from policies.schedules.cyclic import CyclicPolicy
from policies.schedules.probabilistic import ProbabilisticPolicy

_LONGEST_LIST = 300
_MOST_SOURCES = 20


def comparison_text(comparison: Comparison, per_source: bool) -> str:
    ranked = comparison.ranked()
    steps = [f"{extreme(r.steps for r in ranked):,}" for extreme in (min, max)]
    length = steps[0] if steps[0] == steps[1] else " to ".join(steps)
    title = f"{_describe(comparison.system)}, {length} steps, seed {ranked[0].seed}"
    header = ["#", "policy", "AoI ± 95%", "exact", "vs RR", "gap ", "peak", "rate"]
    rows = [_ranking_row(comparison, rank, result) for rank, result in enumerate(ranked, 1)]
    notes = _comparison_notes(comparison, ranked)
    blocks = [paragraph(title), table(header, rows, label=1), "\n".join(map(paragraph, notes))]
    if comparison.informed:
        blocks.append(_assuming_table(comparison))
    if per_source:
        blocks += [f"{paragraph(r.policy)}\n{_source_table(comparison, r)}" for r in ranked]
    return "\n\n".join(blocks) + "\n"


def design_text(design: Design, per_source: bool) -> str:
    analysis = design.analysis
    saving = 1 - analysis.aoi / design.round_robin_aoi
    gap = f"at most {percent(design.gap, 2)} above the best "
    gap += "policy" if design.policy.rule.reads_ages else "age-agnostic schedule"
    if math.isnan(design.gap):
        gap = "unknown: no bound holds for this system"
    digits = 4 if design.simulated else 7
    aoi = interval(design.simulated.aoi) if design.simulated else figure(analysis.aoi, digits)
    caveat = ", if times were independent" if design.system.replays else ""
    figures = [
        f"AoI            {aoi}",
        f"peak AoI       {figure(analysis.peak_aoi, digits)}",
        f"sampling rate  {figure(analysis.sampling_rate)}",
        f"vs RR          {percent(saving, 2)} saved of round robin's "
        f"{figure(design.round_robin_aoi, digits)}",
        f"gap            {gap}",
        f"bounds         {figure(design.bounds.age_agnostic, 7)} age-agnostic, "
        f"{figure(design.bounds.any, 7)} for any policy{caveat}",
    ]
    if starved := (analysis.source_sampling_rate == 0).nonzero()[0].tolist():
        figures.append(f"starves        {name_sources(starved)}")
    if design.simulated:
        figures.append(f"simulated      over {design.simulated.steps:,} steps, as no formula holds")
    if design.unmodelled:
        figures.append(f"made without   {', '.join(design.unmodelled)}")
    blocks = [
        paragraph(f"{design.name} on {_describe(design.system)}"),
        "\n".join(figures),
        paragraph(_schedule(design.policy)),
    ]
    if per_source or len(design.system) <= _MOST_SOURCES:
        columns = analysis.source_aoi, analysis.source_peak_aoi, analysis.source_sampling_rate
        rows = [
            [str(n), name, *(figure(column[n], digits) for column in columns)]
            for n, name in enumerate(design.system.names)
        ]
        blocks.append(table(["#", "source", "AoI", "peak AoI", "sampling rate"], rows, label=1))
    return "\n\n".join(blocks) + "\n"


def _schedule(policy: Policy) -> str:
    if isinstance(policy, CyclicPolicy):
        title = f"Pattern of {count(policy.length, 'slot' if policy.idles else 'poll')}"
        shown = [str(source) for source in policy.pattern[: _LONGEST_LIST + 1]]
    elif isinstance(policy, ProbabilisticPolicy):
        title = "Probabilities"
        shown = [f"{chance:.4g}" for chance in policy.probabilities[: _LONGEST_LIST + 1]]
    else:
        return "An index: it has no pattern. --out scheduler.h writes it in C."
    if len(shown) > _LONGEST_LIST:
        shown[-1] = "… (--json gives all)"
    return f"{title}: {' '.join(shown)}"


def _assuming_table(comparison: Comparison) -> str:
    rows = [
        [
            result.policy,
            figure(comparison.value(result.aoi)),
            figure(comparison.value(informed.aoi) if informed else None),
            percent(comparison.cost_of_assuming(result)),
        ]
        for result in comparison.ranked()
        for informed in [comparison.told_the_truth(result)]
    ]
    return table(["policy", "AoI as assumed", "told the truth", "cost"], rows)


def _describe(system: System) -> str:
    polling = f", polling time {system.poll_time:g}" if system.poll_time else ""
    assumed = f", assumed to be {system.assumed.name!r}" if system.assumed else ""
    return f"{system.name}: {count(len(system), 'source')}{polling}{assumed}"


def _comparison_notes(comparison: Comparison, ranked: list[Result]) -> list[str]:
    bounds, replays = comparison.bounds, comparison.system.replays
    notes = [] if replays else ["Ranked by exact AoI where there is one."]
    notes.append("vs RR: AoI saved over round robin. peak: peak AoI. rate: polls per unit time.")
    if replays or bounds == (None, None):
        notes.append("gap: unknown, as no bound holds for this system.")
    elif bounds.age_agnostic is None:
        notes.append(f"gap: above the bound for any policy, {figure(bounds.any)} (*).")
    else:
        notes.append(
            f"gap: above the bound, {figure(bounds.age_agnostic)} for age-agnostic policies "
            f"and {figure(bounds.any)} (*) for any."
        )
    if replays:
        notes += _replay_notes(ranked)
    for features in sorted({tuple(r.unmodelled) for r in ranked if r.unmodelled}):
        blind = [r.policy for r in ranked if tuple(r.unmodelled) == features]
        named = "every policy" if len(blind) == len(ranked) > 1 else ", ".join(blind)
        notes.append(f"Made as if there were no {' or '.join(features)}: {named}.")
    if comparison.optimum:
        notes.append(f"optimal's solver gives {figure(comparison.optimum)}.")
    notes += [f"{r.policy} starves {name_sources(r.starved)}." for r in ranked if r.starved]
    return notes + [f"Left out {name}: {reason}." for name, reason in comparison.left_out.items()]


def _replay_notes(ranked: list[Result]) -> list[str]:
    errors = [(r.policy, r.aoi.mean / r.aoi.exact - 1) for r in ranked if r.aoi.exact]
    listed = ", ".join(f"{name} {error:+z.1%}" for name, error in errors if math.isfinite(error))
    return [
        "Traces are replayed in order, while exact assumes independent times.",
        *([f"Replayed AoI against the prediction: {listed}."] if listed else []),
    ]


def _ranking_row(comparison: Comparison, rank: int, result: Result) -> list[str]:
    return [
        str(rank),
        result.policy,
        interval(result.aoi),
        figure(result.aoi.exact),
        percent(comparison.gain(result)),
        percent(comparison.gap(result))
        + ("*" if result.reads_ages and not math.isnan(comparison.gap(result)) else " "),
        figure(comparison.value(result.peak_aoi), 4),
        figure(comparison.value(result.sampling_rate), 3),
    ]


def _source_table(comparison: Comparison, result: Result) -> str:
    rows = [
        [
            str(n),
            source.name,
            interval(source.aoi),
            figure(source.aoi.exact),
            figure(comparison.value(source.peak_aoi)),
            figure(comparison.value(source.sampling_rate), 4),
        ]
        for n, source in enumerate(result.sources)
    ]
    return table(["#", "source", "AoI ± 95%", "exact", "peak", "rate"], rows, label=1)
