"""The sentences round the table of `aoi compare`: which policy to use, and what qualifies that."""

import math

from aoi_env._support.text import some
from aoi_env.model.identity import users_features
from aoi_env.model.schedules import name_sources
from aoi_env.model.system import objective_of
from evaluation.output.numbers import figure, percent
from evaluation.output.terminal import count
from evaluation.output.wording import list_ties, marks
from evaluation.simulation import stopping
from evaluation.simulation.budgets import breaches
from evaluation.simulation.comparison import ONLY_WHEN_NAMED, Comparison
from evaluation.simulation.results import Result, best_known

_LISTED = 3  # policies; for more, a note names those that it is not about


def recommendation(comparison: Comparison) -> str:
    ranked = comparison.ranked()
    if not (usable := [*filter(stopping.is_usable, ranked)]):
        return "Use none of these: each breaks a budget, starves a source or has no sound figure."
    best, *tied = stopping.leaders(comparison.system, usable) or usable[:1]
    label, gain = objective_of(comparison.system).label, comparison.gain(best)
    against = f"{percent(abs(gain))} {'below' if gain > 0 else 'above'} round robin's"
    if not abs(gain) >= 0.0005:
        value = figure(comparison.value(best.refined))
        against = "about round robin's" if math.isfinite(gain) else value
    if len(ranked) == 1:
        return f"The {label} of {best.policy} is {against}."
    verb = "Of these, use" if gain <= -0.0005 else "Use"
    is_lowest = all(comparison.value(best.refined) <= comparison.value(r.refined) for r in ranked)
    why = "" if is_lowest else ", the best that keeps every budget and starves no source"
    rivals = f", and this run cannot tell it from {some([r.policy for r in tied])}" if tied else ""
    caution = ", but see the warning about its run" if best.warnings else ""
    return f"{verb} {best.policy}{why}: its {label} is {against}{rivals}{caution}."


def notes(comparison: Comparison) -> list[str]:
    system, ranked = comparison.system, comparison.ranked()
    found = [_legend(comparison)]
    if comparison.tight and not (system.replays or system.scores_aoi):
        found.append(f"The tight bound is of the AoI: {figure(comparison.tight)}.")
    for is_over in (False, True):
        alike = [r for r in ranked if comparison.rank(r) and bool(r.over_budget) == is_over]
        found.append(list_ties([(r.policy, best_known(system, r.refined)) for r in alike]))
    for result in (result for result in ranked if result.disagreements):
        found.append(f"{result.policy} is not ranked: {result.disagreements[0]}.")
    found.append(_imprecise(comparison, ranked))
    for result in (result for result in ranked if result.over_budget):
        broken = breaches(system, result.sources)
        worst = max(broken, key=lambda breach: breach.value - breach.limit)
        budgets = count(len(broken), "budget")
        found.append(f"! {result.policy} breaks {budgets}: {worst.describe(system)}.")
    found += _replay_notes(ranked) if system.replays else []
    found += _unmodelled(ranked)
    if comparison.optimum:
        found.append(f"optimal's solver gives {figure(comparison.optimum)}.")
    for result in (result for result in ranked if result.starved):
        mark = marks(False, True, result.refined.mean)
        found.append(f"{mark} {result.policy} starves {name_sources(result.starved)}.".lstrip())
    reasons = comparison.left_out.items()
    found += [f"Left out {name}: {why}." for name, why in reasons if why != ONLY_WHEN_NAMED]
    if named := [name for name, why in reasons if why == ONLY_WHEN_NAMED]:
        found.append(f"Run only when named: {', '.join(named)}.")
    return [*filter(None, found)]


def _legend(comparison: Comparison) -> str:
    system = comparison.system
    parts = ["vs RR: saved over round robin.", f"rate: polls per {system.unit or 'unit time'}."]
    parts += [_gap_note(comparison)] if system.scores_aoi or comparison.proves else []
    if any(result.refined != result.objective for result in comparison.results):
        parts.append("Simulated values are refined by control variates.")
    if not system.replays and any(r.refined.exact is not None for r in comparison.results):
        parts.append("Exact values decide the rank.")
    if not system.replays and (most := max(r.replications for r in comparison.results)):
        parts.append(f"Where phases count, values are means over {most} sets of them.")
    if any(result.over_budget for result in comparison.results):
        parts.append("Those that keep the budgets come first.")
    return " ".join(parts)


def _gap_note(comparison: Comparison) -> str:
    bounds = comparison.bounds
    proven = comparison.closest_bound or objective_of(comparison.system).bound(bounds.any)
    if comparison.system.replays or not proven:
        return "gap: unknown, as no bound holds for this system." + _try_tight(comparison)
    for_any, tight = figure(proven), "tight " if comparison.closest_bound else ""
    if not comparison.system.scores_aoi:
        return f"gap: above the bound for any policy, {for_any}."
    if bounds.age_agnostic is None:
        return f"gap: above the {tight}bound for any policy, {for_any} (*)."
    return (
        f"gap: above the bound, {figure(bounds.age_agnostic)} for age-agnostic policies "
        f"and {'the tight ' if tight else ''}{for_any} (*) for any."
    )


def _try_tight(comparison: Comparison) -> str:
    system = comparison.system
    return "" if comparison.proves or system.replays or users_features(system) else " Try --tight."


def _named(chosen: list[Result], ranked: list[Result]) -> str:
    others = [r.policy for r in ranked if not any(r is each for each in chosen)]
    if not others and len(ranked) > 1:
        return "every policy"
    if len(chosen) > max(len(others), _LISTED):
        return f"all but {', '.join(others)}"
    return ", ".join(result.policy for result in chosen)


def _imprecise(comparison: Comparison, ranked: list[Result]) -> str:
    wanted = comparison.precision or math.inf
    leading = stopping.leaders(comparison.system, [*filter(stopping.is_usable, ranked)])
    wide = [r for r in leading if wanted < stopping.relative_width(r.refined) < math.inf]
    if not wide:
        return ""
    if comparison.system.replays or not all(r.replications for r in wide):
        why = "at full length; see --steps"
    else:
        why = "from the phases or at full length; see --seed and --steps"
    return f"Wider than ±{100 * wanted:g}% {why}: {_named(wide, ranked)}."


def _unmodelled(ranked: list[Result]) -> list[str]:
    """Of many policies, only what they all leave out is told. The JSON has each one's list."""
    blind = [result for result in ranked if result.unmodelled]
    groups = {(*r.unmodelled,): [s for s in blind if s.unmodelled == r.unmodelled] for r in blind}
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
    return [
        "Traces are replayed in order, while exact assumes independent times.",
        *([f"Replayed AoI against the prediction: {listed}."] if listed else []),
    ]
