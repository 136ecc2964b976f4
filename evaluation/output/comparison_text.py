"""What `aoi compare` prints."""

import math

import numpy as np

from aoi_env.model.system import objective_of
from evaluation.output.comparison_notes import notes, recommendation
from evaluation.output.numbers import figure, interval, percent, supported
from evaluation.output.terminal import paragraph, table
from evaluation.output.wording import describe, marks, source_table
from evaluation.simulation.comparison import Comparison, is_held_to_any
from evaluation.simulation.results import Estimate, Result, SourceResult
from evaluation.simulation.tails import LEVELS


def comparison_text(comparison: Comparison, per_source: bool) -> str:
    ranked = comparison.ranked()
    steps = [f"{extreme(r.steps for r in ranked):,}" for extreme in (min, max)]
    length = steps[0] if steps[0] == steps[1] else " to ".join(steps)
    title = f"{describe(comparison.system)}, {length} steps, seed {ranked[0].seed}"
    blocks = [paragraph(recommendation(comparison)), paragraph(title), _ranking_table(comparison)]
    blocks.append("\n".join(map(paragraph, notes(comparison))))
    if comparison.informed:
        blocks.append(_assuming_table(comparison))
    if ranked[0].sources[0].quantiles:
        blocks.append(_tail_table(ranked, per_source))
    if per_source:
        blocks += [f"{paragraph(r.policy)}\n{_source_table(comparison, r)}" for r in ranked]
    return "\n\n".join(blocks) + "\n"


def _value(comparison: Comparison, estimate: Estimate, digits: int = 5) -> str:
    """A simulated one has no more digits than its interval supports."""
    is_exact = comparison.value(estimate) == estimate.exact
    return figure(estimate.exact, digits) if is_exact else supported(estimate, digits)


def _assuming_table(comparison: Comparison) -> str:
    rows = [
        [
            result.policy,
            _value(comparison, result.refined),
            _value(comparison, informed.refined) if informed else figure(None),
            percent(comparison.cost_of_assuming(result)),
        ]
        for result in comparison.ranked()
        for informed in [comparison.told_the_truth(result)]
    ]
    name = objective_of(comparison.system).name
    return table(["policy", f"{name} as assumed", "told the truth", "rise"], rows)


def _ranking_table(comparison: Comparison) -> str:
    system, rows = comparison.system, []
    has_gaps = bool(comparison.closest_bound)
    for result in comparison.ranked():
        gain, gap = percent(comparison.gain(result)), comparison.gap(result)
        is_marked = is_held_to_any(system, result, comparison.bounds) and not math.isnan(gap)
        middle = [figure(result.aoi.exact), gain, percent(gap) + ("*" if is_marked else " ")]
        if not system.scores_aoi:
            middle = [gain, *[percent(gap)] * has_gaps, _value(comparison, result.aoi)]
        last = _value(comparison, result.peak_aoi, 4), _value(comparison, result.sampling_rate, 3)
        starves = bool(result.starved)
        name = f"{result.policy} {marks(bool(result.over_budget), starves, result.refined.mean)}"
        rank = str(comparison.rank(result) or "–")
        rows.append([rank, name.rstrip(), interval(result.refined, starves), *middle, *last])
    middle = (
        ["exact", "vs RR", "gap "] if system.scores_aoi else ["vs RR", *["gap"] * has_gaps, "AoI"]
    )
    header = ["#", "policy", f"{objective_of(system).name} ± 95%", *middle, "peak", "rate"]
    return table(header, rows, label=1)


def _source_table(comparison: Comparison, result: Result) -> str:
    def figures(source: SourceResult) -> list[str]:
        rest = _value(comparison, source.peak_aoi), _value(comparison, source.sampling_rate, 4)
        return [interval(source.aoi), figure(source.aoi.exact), *rest]

    return source_table(comparison.system, result, ["AoI ± 95%", "exact", "peak", "rate"], figures)


def _tail_table(results: list[Result], per_source: bool) -> str:
    """The age that is not exceeded for each share of the time."""
    rows = []
    for result in results:
        ages = [[own.quantiles[q] for q in LEVELS] for own in result.sources if own.quantiles]
        if per_source:
            for source, own in zip(result.sources, ages, strict=True):
                rows.append([f"{result.policy}: {source.name}", *(figure(age, 3) for age in own)])
        else:
            rows.append([result.policy, *(figure(age, 3) for age in np.max(ages, axis=0))])
    first = "age quantiles" if per_source else "age quantiles of the worst source"
    return table([first, *(f"{100 * level:g}%" for level in LEVELS)], rows)
