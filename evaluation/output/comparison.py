"""What `aoi compare` prints: its table, which policy to use, and what qualifies that."""

import math

import numpy as np

from aoi_env._util.text import some
from aoi_env.model.schedules import name_sources
from aoi_env.model.system import objective_of
from evaluation.output.numbers import column_digits, figure, interval, percent, supported
from evaluation.output.tables import count, paragraph, table
from evaluation.output.wording import describe, list_ties, marks, source_table
from evaluation.simulation import compare
from evaluation.simulation import comparison as stopping
from evaluation.simulation.bounding import is_held_to_any, may_have_a_tight_bound
from evaluation.simulation.comparison import SHARED_QUEUE, Comparison, baseline_names
from evaluation.simulation.diagnose import breaches
from evaluation.simulation.result import LEVELS, Estimate, Result, SourceResult, best_known

_LISTED = 3  # policies; for more, a note names those that it is not about
_NAMED = 4  # policies that are left out for one reason; more are counted
_NO_GAIN = 0.0005  # it would show as 0.0%


def recommendation(comparison: Comparison) -> str:
    """The sentence that says which policy to use."""
    ranked = comparison.ranked()
    if not comparison.contenders:
        return (
            "Use none of these: each breaks a budget, starves a source, or has an infinite or "
            "unsound figure."
        )
    best, *tied = comparison.contenders
    label = objective_of(comparison.system).label
    against = _against_the_baseline(comparison, best)
    if len(ranked) == 1:
        return f"The {label} of {best.policy} is {against}."
    verb = "Of these, use" if comparison.gain(best) <= -_NO_GAIN else "Use"
    why = _why_not_the_lowest(comparison, best)
    rivals = f", and this run cannot tell it from {some([r.policy for r in tied])}" if tied else ""
    caution = ", but see the warning about its run" if best.warnings else ""
    return f"{verb} {best.policy}{why}: its {label} is {against}{rivals}{caution}."


def _why_not_the_lowest(comparison: Comparison, best: Result) -> str:
    value = comparison.value(best.refined)
    lower = [result for result in comparison.results if comparison.value(result.refined) < value]
    if any(result.over_budget or result.starved for result in lower):
        return ", the best that keeps every budget and starves no source"
    return ", the best that has a sound interval" if lower else ""


def _against_the_baseline(comparison: Comparison, result: Result) -> str:
    """What follows "its weighted AoI is"."""
    baseline = comparison.baseline
    own = best_known(comparison.system, result.refined)
    theirs = baseline.objective
    gain = comparison.gain(result)
    if (result.policy, own) == (baseline.policy, theirs) or math.isnan(theirs.mean):
        return _amount(own)
    if baseline.is_over_budget:
        return f"{_amount(own)}, where {baseline.label} has {_amount(theirs)} but breaks a budget"
    if abs(gain) < _NO_GAIN or own.mean == theirs.mean:
        return f"about {baseline.label}'s"
    if math.isnan(gain):
        return f"{_amount(own)}, where {baseline.label}'s is {_amount(theirs)}"
    if own.low <= theirs.high and theirs.low <= own.high:
        return f"{_amount(own)}, within chance of {baseline.label}'s"
    if gain < -1:
        return f"{figure(1 - gain, 2)} times {baseline.label}'s"
    return f"{percent(abs(gain))} {'below' if gain > 0 else 'above'} {baseline.label}'s"


def _amount(estimate: Estimate) -> str:
    if estimate.mean == math.inf:
        return "infinite"
    return supported(estimate, least=3) if estimate.mean else "0"


def notes(comparison: Comparison) -> list[str]:
    """The lines under the table, which explain its columns and qualify its results."""
    system = comparison.system
    ranked = comparison.ranked()
    found = [_legend(comparison)]
    found += [f"{note[0].upper()}{note[1:]}." for note in comparison.withdrawn]
    for is_over in (False, True):
        alike = [r for r in ranked if comparison.rank(r) and bool(r.over_budget) == is_over]
        found.append(list_ties([(r.policy, best_known(system, r.refined)) for r in alike]))
    found += [f"{r.policy} is not ranked: {r.disagreements[0]}." for r in ranked if r.disagreements]
    found.append(_imprecise(comparison, ranked))
    found += _broken_budgets(comparison, ranked)
    if system.replays:
        found += _replay_notes(ranked)
    found += _unmodelled(ranked)
    if comparison.optimum:
        # Its grid supports no more digits than these.
        found.append(f"optimal's solver gives about {figure(comparison.optimum, 3)}.")
    for result in (result for result in ranked if result.starved):
        mark = marks(False, True, result.refined.mean)
        found.append(f"{mark} {result.policy} starves {name_sources(result.starved)}.".lstrip())
    found.append(left_out_note(comparison))
    return [note for note in found if note]


def left_out_note(comparison: Comparison) -> str:
    """Which policies did not run, and how to get them. The JSON has each one's reason."""
    with_all = "add --all"
    by_name = "slow, or with options: use -p"
    refusing = "not for this system"
    groups: dict[str, list[str]] = {with_all: [], by_name: [], refusing: []}
    for name, reason in comparison.left_out.items():
        if reason in (compare.MODELS_LESS, compare.FOR_OTHER_SYSTEMS):
            groups[with_all].append(name)
        elif reason == compare.ONLY_WHEN_NAMED or reason.startswith(compare.SLOW):
            groups[by_name].append(name)
        else:
            groups[refusing].append(name)
    parts = []
    for how, names in groups.items():
        if names:
            listed = ", ".join(names) if len(names) <= _NAMED else f"{len(names)} policies"
            parts.append(f"{listed} ({how})")
    return f"Left out: {'; '.join(parts)}." if parts else ""


def _legend(comparison: Comparison) -> str:
    system = comparison.system
    parts = [_baseline_note(comparison), f"rate: polls per {system.unit or 'unit time'}."]
    if system.scores_aoi or comparison.proves or comparison.bound:
        parts.append(_gap_note(comparison))
    if any(result.refined != result.objective for result in comparison.results):
        parts.append("Simulated values are refined by control variates.")
    if not system.replays and any(r.refined.exact is not None for r in comparison.results):
        parts.append("Exact values decide the rank.")
    if not system.replays and (most := max(r.replications for r in comparison.results)):
        parts.append(f"Where phases count, values are means over {most} sets of them.")
    if any(result.over_budget for result in comparison.results):
        parts.append("Those that keep the budgets come first.")
    return " ".join(parts)


def _baseline_note(comparison: Comparison) -> str:
    baseline = comparison.baseline
    note = f"vs {baseline.initials}: saved over {baseline.label}"
    if baseline.policy == SHARED_QUEUE:
        note += ", which beats round robin here"
    elif SHARED_QUEUE in baseline_names(comparison.system):
        note += ", which a shared queue does not beat here"
    return note + "."


def _gap_note(comparison: Comparison) -> str:
    system = comparison.system
    age_agnostic = None if system.replays else comparison.bounds.age_agnostic
    age_agnostic = objective_of(system).bound(age_agnostic)
    if comparison.bound is None:
        if age_agnostic:
            return f"gap: above the bound for age-agnostic policies, {figure(age_agnostic)}."
        if may_have_a_tight_bound(system) and not (comparison.proves or comparison.withdrawn):
            return "gap: unknown; try --tight."
        return "gap: unknown, as no bound holds for this system."
    for_any = figure(comparison.bound)
    tight = "tight " if comparison.proves else ""
    if not system.scores_aoi:
        return f"gap: above the {tight}bound for any policy, {for_any}."
    if age_agnostic is None or age_agnostic <= comparison.bound:
        return f"gap: above the {tight}bound for any policy, {for_any} (*)."
    return (
        f"gap: above the bound, {figure(age_agnostic)} for age-agnostic policies "
        f"and {'the tight ' if tight else ''}{for_any} (*) for any."
    )


def _named(chosen: list[Result], ranked: list[Result]) -> str:
    """The shortest way to say which of the ranked policies are the chosen ones."""
    others = [r.policy for r in ranked if not any(r is each for each in chosen)]
    if not others and len(ranked) > 1:
        return "every policy"
    if len(chosen) > max(len(others), _LISTED):
        return f"all but {', '.join(others)}"
    return ", ".join(result.policy for result in chosen)


def _imprecise(comparison: Comparison, ranked: list[Result]) -> str:
    """A note on the contenders whose intervals are wider than was asked for."""
    wanted = comparison.precision or math.inf
    leading = comparison.contenders
    wide = [r for r in leading if wanted < stopping.relative_width(r.refined) < math.inf]
    if not wide:
        return ""
    if comparison.system.replays or not all(r.replications for r in wide):
        why = "at full length; see --steps"
    else:
        why = "from the phases or at full length; see --seed and --steps"
    return f"Wider than ±{100 * wanted:g}% {why}: {_named(wide, ranked)}."


def _broken_budgets(comparison: Comparison, ranked: list[Result]) -> list[str]:
    """A note for each way of breaking the budgets, with the policies that break them so."""
    names_by_breach: dict[str, list[str]] = {}
    for result in ranked:
        if result.over_budget:
            broken = breaches(comparison.system, result.sources)
            worst = max(broken, key=lambda breach: breach.value - breach.limit)
            breach = f"{count(len(broken), 'budget')}: {worst.describe(comparison.system)}"
            names_by_breach.setdefault(breach, []).append(result.policy)
    return [
        f"! {', '.join(names)} {'breaks' if len(names) == 1 else 'break'} {breach}."
        for breach, names in names_by_breach.items()
    ]


def _unmodelled(ranked: list[Result]) -> list[str]:
    """Of many policies, only what they all leave out is told. The JSON has each one's list."""
    blind = [result for result in ranked if result.unmodelled]
    groups: dict[tuple[str, ...], list[Result]] = {}
    for result in blind:
        groups.setdefault(tuple(result.unmodelled), []).append(result)
    if len(blind) > _LISTED and (shared := set.intersection(*map(set, groups))):
        groups = {tuple(sorted(shared)): blind}
    return [
        f"Made as if there were no {_either(names)}: {_named(groups[names], ranked)}."
        for names in sorted(groups)
    ]


def _either(names: tuple[str, ...]) -> str:
    return " or ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _replay_notes(ranked: list[Result]) -> list[str]:
    errors = [(r.policy, r.aoi.mean / r.aoi.exact - 1) for r in ranked if r.aoi.exact]
    listed = ", ".join(f"{name} {error:+z.1%}" for name, error in errors if math.isfinite(error))
    found = ["Traces are replayed in order, while exact assumes independent times."]
    if listed:
        found.append(f"Replayed AoI against the prediction: {listed}.")
    return found


def comparison_text(comparison: Comparison, per_source: bool) -> str:
    """All that `aoi compare` prints as text."""
    ranked = comparison.ranked()
    steps = sorted({result.steps for result in ranked})
    length = f"{steps[0]:,}" if len(steps) == 1 else f"{steps[0]:,} to {steps[-1]:,}"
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
    """A figure as text. A simulated one has the digits that its interval supports, or three."""
    is_exact = comparison.value(estimate) == estimate.exact
    return figure(estimate.exact, digits) if is_exact else supported(estimate, digits, least=3)


def _assuming_table(comparison: Comparison) -> str:
    """What the assumed model costs each policy."""
    rows = []
    for result in comparison.ranked():
        informed = comparison.told_the_truth(result)
        told = _value(comparison, informed.refined) if informed else figure(None)
        rise = percent(comparison.cost_of_assuming(result))
        rows.append([result.policy, _value(comparison, result.refined), told, rise])
    name = objective_of(comparison.system).name
    return table(["policy", f"{name} as assumed", "told the truth", "rise"], rows)


def _ranking_table(comparison: Comparison) -> str:
    ranked = comparison.ranked()
    digits = column_digits([result.refined for result in ranked])
    rows = [_ranking_row(comparison, *pair) for pair in zip(ranked, digits, strict=True)]
    return table(list(rows[0]), [list(row.values()) for row in rows], label=1)


def _ranking_row(comparison: Comparison, result: Result, least_digits: int) -> dict[str, str]:
    """A policy's row of the ranking, from each heading to its text."""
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
