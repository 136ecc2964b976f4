"""What `aoi compare` prints."""

import math

import numpy as np

from aoi_env.model.schedules import name_sources
from aoi_env.model.system import objective_of
from evaluation.output.numbers import figure, interval, percent, supported
from evaluation.output.terminal import count, paragraph, table
from evaluation.output.wording import describe, list_ties, share
from evaluation.simulation.budgets import breaches
from evaluation.simulation.comparison import Comparison
from evaluation.simulation.results import Estimate, Result
from evaluation.simulation.tails import LEVELS


def comparison_text(comparison: Comparison, per_source: bool) -> str:
    ranked = comparison.ranked()
    steps = [f"{extreme(r.steps for r in ranked):,}" for extreme in (min, max)]
    length = steps[0] if steps[0] == steps[1] else " to ".join(steps)
    title = f"{describe(comparison.system)}, {length} steps, seed {ranked[0].seed}"
    notes = _comparison_notes(comparison, ranked)
    blocks = [paragraph(title), _ranking_table(comparison), "\n".join(map(paragraph, notes))]
    if comparison.informed:
        blocks.append(_assuming_table(comparison))
    if ranked[0].sources[0].quantiles:
        blocks.append(_tail_table(ranked, per_source))
    if per_source:
        blocks += [f"{paragraph(r.policy)}\n{_source_table(comparison, r)}" for r in ranked]
    return "\n\n".join(blocks) + "\n"


def _value(comparison: Comparison, estimate: Estimate) -> str:
    is_exact = comparison.value(estimate) == estimate.exact
    return figure(estimate.exact) if is_exact else supported(estimate)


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


def _comparison_notes(comparison: Comparison, ranked: list[Result]) -> list[str]:
    system, replays = comparison.system, comparison.system.replays
    notes = []
    if not system.scores_aoi:
        notes.append(f"Ranked by the objective, the {objective_of(system).label}.")
        if comparison.tight and not replays:
            notes.append(f"The tight bound is of the AoI: {figure(comparison.tight)}.")
    elif not replays:
        notes.append("Ranked by exact AoI where there is one.")
    if any(result.refined != result.objective for result in ranked):
        notes.append("Simulated values are refined: the known luck of the draws is taken out.")
    notes += filter(None, [list_ties([(r.policy, *_ends(comparison, r.refined)) for r in ranked])])
    saved = "AoI" if system.scores_aoi else "share"
    notes.append(
        f"vs RR: {saved} saved over round robin. peak: peak AoI. "
        f"rate: polls per {system.unit or 'unit time'}."
    )
    notes += [_gap_note(comparison)] if system.scores_aoi else []
    for result in (result for result in ranked if result.over_budget):
        found = breaches(system, result.sources)
        worst = max(found, key=lambda breach: breach.value - breach.limit)
        notes.append(
            f"! {result.policy} breaks {count(len(found), 'budget')}: {worst.describe(system)}."
        )
    if replays:
        notes += _replay_notes(ranked)
    for features in sorted({tuple(r.unmodelled) for r in ranked if r.unmodelled}):
        blind = [r.policy for r in ranked if tuple(r.unmodelled) == features]
        named = "every policy" if len(blind) == len(ranked) > 1 else ", ".join(blind)
        listed = " or ".join(filter(None, [", ".join(features[:-1]), features[-1]]))
        notes.append(f"Made as if there were no {listed}: {named}.")
    if comparison.optimum:
        notes.append(f"optimal's solver gives {figure(comparison.optimum)}.")
    notes += [f"{r.policy} starves {name_sources(r.starved)}." for r in ranked if r.starved]
    return notes + [f"Left out {name}: {reason}." for name, reason in comparison.left_out.items()]


def _ends(comparison: Comparison, estimate: Estimate) -> tuple[float, float]:
    if estimate.exact is None or comparison.system.replays:
        return estimate.low, estimate.high
    return estimate.exact, estimate.exact


def _gap_note(comparison: Comparison) -> str:
    bounds, tight = comparison.bounds, "tight " if comparison.tight else ""
    for_any = figure(comparison.tight or bounds.any)
    if comparison.system.replays or bounds == (None, None):
        return "gap: unknown, as no bound holds for this system."
    if bounds.age_agnostic is None:
        return f"gap: above the {tight}bound for any policy, {for_any} (*)."
    return (
        f"gap: above the bound, {figure(bounds.age_agnostic)} for age-agnostic policies "
        f"and {'the tight ' if tight else ''}{for_any} (*) for any."
    )


def _replay_notes(ranked: list[Result]) -> list[str]:
    errors = [(r.policy, r.aoi.mean / r.aoi.exact - 1) for r in ranked if r.aoi.exact]
    listed = ", ".join(f"{name} {error:+z.1%}" for name, error in errors if math.isfinite(error))
    return [
        "Traces are replayed in order, while exact assumes independent times.",
        *([f"Replayed AoI against the prediction: {listed}."] if listed else []),
    ]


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
                *(middle if system.scores_aoi else [gain, figure(comparison.value(result.aoi))]),
                figure(comparison.value(result.peak_aoi), 4),
                figure(comparison.value(result.sampling_rate), 3),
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
            figure(comparison.value(source.peak_aoi)),
            figure(comparison.value(source.sampling_rate), 4),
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
