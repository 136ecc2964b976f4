"""The tables of a report that go system by system."""

import itertools
import math
from collections import defaultdict

from aoi_env._support.text import some
from aoi_env.model.objectives import AOI
from evaluation.output.data import estimate_columns
from evaluation.output.numbers import column_digits, figure, interval, percent, plus_minus
from evaluation.output.tables import ReportTable
from evaluation.reports.scores import Scores, ranked
from evaluation.simulation.ranking import rank_among
from evaluation.simulation.results import METRICS, finite_or_none
from evaluation.sweeps.bounds import is_thorough


def ranking(scores: Scores) -> ReportTable:
    rows, data = [], []
    for system, on_system in scores.items():
        in_order = ranked(on_system)
        digits = column_digits([score.objective for score in in_order])
        for score, least in zip(in_order, digits, strict=True):
            rank = rank_among(score.standing, [other.standing for other in on_system])
            label, remark = score.label, score.remark
            gap, estimates = score.gap, {m: score.estimate(m) for m in METRICS}
            mark = "*" if score.needs_the_bound_for_any and math.isfinite(gap) else ""
            peak, rate = estimates["peak_aoi"].mean, estimates["sampling_rate"].mean
            shown = [interval(score.objective, score.starves, least), figure(score.objective.exact)]
            shown += [percent(gap) + mark, figure(peak, 4), figure(rate, 3)]
            figures = shown if score.runs else ["–"] * len(shown)
            rows.append([system, str(rank or "–"), label, *figures, remark])
            data.append(
                {"system": system, "rank": rank, "policy": label}
                | estimate_columns(estimates)
                | {"gap": finite_or_none(gap), "seeds": len(score.runs), "remark": remark}
                | estimate_columns({key: score.estimate(key) for key in ("objective", "refined")})
                | {"unit": score.system.get("unit")}
            )
    measure = f"{_figure_name(scores)} ± 95%"
    header = ["system", "rank", "policy", measure, "exact", "gap", "peak AoI", "rate", "remark"]
    note = (
        "Ranked by exact AoI where there is one, and otherwise by the refined estimate. Intervals "
        "are over the seeds, or with one seed the run's own. The gap is to the highest bound that "
        f"holds: the {bound_name(scores)} (*), or the age-agnostic bound for a policy that reads "
        "no ages and never idles."
    )
    note += lacking_gaps(scores) + places(scores) + objectives(scores) + caveats(scores)
    return ReportTable(header, rows, data, 3, note)


def differences(scores: Scores, baseline: str | None) -> ReportTable:
    """Each policy minus the baseline, by default each system's best. CSV has every pair."""
    rows, data = [], []
    for system, on_system in scores.items():
        order = ranked(on_system)
        reference = baseline or order[0].label
        for score, other in itertools.permutations(order, 2):
            if (found := score.minus(other)) is None:
                continue
            mean, half, seeds, is_paired = found
            names = [system, score.label, other.label]
            exact = score.value - other.value if score.is_exact and other.is_exact else None
            ends = {"low": finite_or_none(mean - half), "high": finite_or_none(mean + half)}
            data.append(
                dict(zip(("system", "policy", "baseline"), names, strict=True))
                | {"difference": mean, **ends, "exact": exact, "seeds": seeds, "paired": is_paired}
            )
            if names[2] == reference:
                verdict = ("higher" if mean > 0 else "lower") if abs(mean) > half else "not clear"
                if not is_paired:
                    verdict += f" ({'one seed' if seeds == 1 else 'other paths'}: not paired)"
                spread, share = plus_minus(mean, half), mean / (other.objective.mean or math.nan)
                rows.append([*names, spread, percent(share, 2), figure(exact, 3), verdict])
    measure = f"{_figure_name(scores)} difference ± 95%"
    header = ["system", "policy", "baseline", measure, "share", "exact", "verdict"]
    note = (
        "Of refined values, paired by seed where both policies ran on as many paths. Each interval "
        "stands alone, with no correction for their number."
    )
    note += weak_baseline(scores, baseline)
    return ReportTable(header, rows, data, 3, note + caveats(scores))


def _figure_name(scores: Scores) -> str:
    return "objective" if objectives(scores) else "AoI"


def objectives(scores: Scores) -> str:
    """A sentence for each objective other than the AoI."""
    systems = defaultdict(list)
    for label, (first, *_) in scores.items():
        systems[first.criterion].append(label)
    systems.pop(AOI, None)
    return "".join(
        f" On {some(labels)} the objective is the {objective.label}."
        for objective, labels in systems.items()
    )


def places(scores: Scores) -> str:
    """What decides a place besides the value, where it applies."""
    everyone = [score for score in itertools.chain(*scores.values()) if score.runs]
    text = " Those that keep the budgets come first." * any(s.is_over_budget for s in everyone)
    if any(score.lacks_seeds or score.disagrees for score in everyone):
        text += " A policy has no rank if it lacks a seed, or if its figures disagree."
    return text


def bound_name(scores: Scores) -> str:
    is_tight = all(is_thorough(first.system) for first, *_ in scores.values())
    return f"{'tight ' if is_tight else ''}bound for any policy"


def withdrawals(scores: Scores) -> list[str]:
    notes = (
        f"on {label}, {note}"
        for label, (first, *_) in scores.items()
        for note in first.withdrawn.values()
    )
    return list(dict.fromkeys(notes))


def withdrawn_bounds(scores: Scores) -> str:
    return "".join(f" {note[0].upper()}{note[1:]}." for note in withdrawals(scores))


def lacking_gaps(scores: Scores) -> str:
    """Why a result has no gap, where that applies."""
    text = withdrawn_bounds(scores)
    if any(score.is_over_budget for score in itertools.chain(*scores.values())):
        text += " The bounds are for policies that keep the budgets, so others have no gap."
    return text


def weak_baseline(scores: Scores, baseline: str | None) -> str:
    """With several servers, what a gain over round robin is worth."""
    shared = [label for label, (first, *_) in scores.items() if first.system.get("servers", 1) > 1]
    if not shared or baseline != "round-robin":
        return ""
    return (
        f" On {some(shared)}, round-robin gives each server its own sources; shared-queue, which "
        "lets them share all, may be the better baseline."
    )


def caveats(scores: Scores) -> str:
    """The systems' units, and whether some values are plain."""
    units = defaultdict(list)
    for label, (first, *_) in scores.items():
        units[first.system.get("unit")].append(label)
    text = "".join(f" Times on {some(units[unit])} are in {unit}." for unit in units if unit)
    if any(score.lacks_refined for score in itertools.chain(*scores.values())):
        text += " Cells that were stored without a refined value use the plain one."
    return text
