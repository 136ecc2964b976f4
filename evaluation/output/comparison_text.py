"""What `aoi compare` prints."""

import math

import numpy as np

from aoi_env.model.system import objective_of
from evaluation.output.comparison_notes import notes, recommendation
from evaluation.output.numbers import column_digits, figure, interval, percent, supported
from evaluation.output.terminal import paragraph, table
from evaluation.output.wording import describe, marks, source_table
from evaluation.simulation.bounding import is_held_to_any
from evaluation.simulation.comparison import Comparison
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
    """A simulated one has no more digits than its interval supports, or else three."""
    is_exact = comparison.value(estimate) == estimate.exact
    return figure(estimate.exact, digits) if is_exact else supported(estimate, digits, least=3)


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
    ranked = comparison.ranked()
    digits = column_digits([result.refined for result in ranked])
    rows = [_ranking_row(comparison, *pair) for pair in zip(ranked, digits, strict=True)]
    return table(list(rows[0]), [list(row.values()) for row in rows], label=1)


def _ranking_row(comparison: Comparison, result: Result, least_digits: int) -> dict[str, str]:
    """Each cell under its heading."""
    system = comparison.system
    starves = bool(result.starved)
    name = f"{result.policy} {marks(bool(result.over_budget), starves, result.refined.mean)}"
    row = {"#": str(comparison.rank(result) or "–"), "policy": name.rstrip()}
    row[f"{objective_of(system).name} ± 95%"] = interval(result.refined, starves, least_digits)
    if system.scores_aoi:
        row["exact"] = figure(result.aoi.exact)
    row[f"vs {comparison.baseline.initials}"] = percent(comparison.gain(result))
    gap = comparison.gap(result)
    if system.scores_aoi:
        is_for_any = is_held_to_any(system, result, comparison.bounds, comparison.bound)
        row["gap "] = percent(gap) + ("*" if is_for_any and math.isfinite(gap) else " ")
    else:
        if comparison.bound:
            row["gap"] = percent(gap)
        row["AoI"] = _value(comparison, result.aoi)
    row["peak"] = _value(comparison, result.peak_aoi, 4)
    row["rate"] = _value(comparison, result.sampling_rate, 3)
    return row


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
