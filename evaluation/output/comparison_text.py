"""What `aoi compare` prints."""

import math

import numpy as np

from aoi_env.model.system import objective_of
from evaluation.output.comparison_notes import notes, recommendation
from evaluation.output.numbers import figure, interval, percent, supported
from evaluation.output.terminal import paragraph, table
from evaluation.output.wording import describe, share
from evaluation.simulation.comparison import Comparison
from evaluation.simulation.results import Estimate, Result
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
    return table(
        ["policy", f"{objective_of(comparison.system).name} as assumed", "told the truth", "rise"],
        rows,
    )


def _ranking_table(comparison: Comparison) -> str:
    system, rows = comparison.system, []
    for rank, result in enumerate(comparison.ranked(), 1):
        gain, gap = percent(comparison.gain(result)), comparison.gap(result)
        mark = "*" if result.reads_ages and not math.isnan(gap) else " "
        middle = [figure(result.aoi.exact), gain, percent(gap) + mark]
        rows.append(
            [
                str(rank),
                result.policy + (" !" if result.over_budget else ""),
                interval(result.refined),
                *(middle if system.scores_aoi else [gain, _value(comparison, result.aoi)]),
                _value(comparison, result.peak_aoi, 4),
                _value(comparison, result.sampling_rate, 3),
            ]
        )
    middle = ["exact", "vs RR", "gap "] if system.scores_aoi else ["vs RR", "AoI"]
    header = ["#", "policy", f"{objective_of(system).name} ± 95%", *middle, "peak", "rate"]
    return table(header, rows, label=1)


def _source_table(comparison: Comparison, result: Result) -> str:
    has_deadlines, marked = "deadline" in comparison.system.features, set(result.over_budget)
    rows = [
        [
            str(n),
            source.name + (" !" if n in marked else ""),
            interval(source.aoi),
            figure(source.aoi.exact),
            _value(comparison, source.peak_aoi),
            _value(comparison, source.sampling_rate, 4),
            share(comparison.value(source.duty)),
            *([share(source.late.mean if source.late else math.nan)] if has_deadlines else []),
        ]
        for n, source in enumerate(result.sources)
    ]
    header = ["#", "source", "AoI ± 95%", "exact", "peak", "rate", "duty"]
    return table([*header, "late"] if has_deadlines else header, rows, label=1)


def _tail_table(results: list[Result], per_source: bool) -> str:
    """The age that is not exceeded for each share of the time."""
    rows = []
    for result in results:
        ages = [[own.quantiles[q] for q in LEVELS] for own in result.sources if own.quantiles]
        shown = zip(result.sources, ages, strict=True)
        if per_source:
            rows += [
                [f"{result.policy}: {s.name}", *(figure(a, 3) for a in own)] for s, own in shown
            ]
        else:
            rows.append([result.policy, *(figure(age, 3) for age in np.max(ages, axis=0))])
    first = "age quantiles" if per_source else "age quantiles of the worst source"
    return table([first, *(f"{100 * level:g}%" for level in LEVELS)], rows)
