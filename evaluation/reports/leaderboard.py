"""The tables of a report that have a row for each policy and a column for each system."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env.model.objectives import AOI
from evaluation.output.numbers import figure, interval, percent, supported
from evaluation.output.tables import ReportTable
from evaluation.output.wording import list_ties
from evaluation.reports.rankings import Scores, caveats, is_tight, objectives, rank_of
from evaluation.reports.scores import Score, mean_and_half
from evaluation.simulation.results import Estimate, finite_or_none
from evaluation.sweeps.tasks import FAILED, NOT_APPLICABLE

_LEAST_OBJECTIVE = 1e-6  # a policy that is never late must not zero a geometric mean


def leaderboard(scores: Scores, sweep: str, against: Sequence[Score] = ()) -> ReportTable:
    """A policy's score does not depend on which others take part.

    It is relative to the bounds, or to the policy whose scores on each system are `against`.
    """
    lines, rows, data = _in_order(scores, against), [], []
    for overall, own in lines:
        rank, label = rank_of(overall.mean, [line[0].mean for line in lines]), _label(own)
        shown = _score_text(overall) if math.isfinite(overall.mean) else "starves" if rank else "–"
        shown += "!" if any(score.is_over_budget for score in own) else ""
        gap = _proven_gap(own)
        is_specialist = bool(own[0].policy.get("specialist"))
        named = [str(rank or "–"), label + (" (specialist)" if is_specialist else ""), shown]
        rows.append([*named, *([] if against else [percent(gap, 2)]), *map(_cell, own)])
        data.append(
            {"rank": rank, "policy": label, "score": finite_or_none(overall.mean)}
            | {"score_half_width": finite_or_none(overall.high - overall.mean)}
            | {f"{s.criterion.name.lower()} {s.system['label']}": _plain(s) for s in own}
            | {f"refined {s.system['label']}": finite_or_none(s.value) for s in own}
            | {"proven_gap": finite_or_none(gap), "specialist": is_specialist}
        )
    ties = list_ties([(_label(own), overall.low, overall.high) for overall, own in lines])
    note = " ".join(filter(None, [_note(scores, sweep, against), ties]))
    header = ["rank", "policy", "score", *([] if against else ["proven gap"]), *scores]
    return ReportTable(header, rows, data, 2, note)


def gaps(scores: Scores, against: Sequence[Score] = ()) -> ReportTable:
    """How far each policy can be from the best possible, on each system."""
    rows, data = [], []
    for _, own in _in_order(scores, against):
        found = {s.system["label"]: s.value / s.bound_for_any - 1 for s in own}
        rows.append([_label(own), *(percent(gap, 2) for gap in found.values())])
        data.append(
            {"policy": _label(own)} | {f"gap {k}": finite_or_none(v) for k, v in found.items()}
        )
    note = (
        f"The exact or refined AoI above the {_bound_name(scores)}. The best possible lies between "
        "the two. –: no result, or no bound holds."
    )
    return ReportTable(["policy", *scores], rows, data, 1, note + caveats(scores))


def _in_order(scores: Scores, against: Sequence[Score]) -> list[tuple[Estimate, Sequence[Score]]]:
    lines = [(_overall(own, against), own) for own in zip(*scores.values(), strict=True)]
    return sorted(lines, key=lambda line: (math.isnan(line[0].mean), np.nan_to_num(line[0].mean)))


def _label(own: Sequence[Score]) -> str:
    return str(own[0].policy["label"])


def _bound_name(scores: Scores) -> str:
    return f"{'tight ' if is_tight(scores) else ''}bound for any policy"


def _note(scores: Scores, sweep: str, against: Sequence[Score]) -> str:
    everyone = [score for own in scores.values() for score in own]
    ratio = (
        f"the objective over {_label(against)}'s" if against else "AoI over the age-agnostic bound"
    )
    sentences = {
        f"On {sweep}. The score is the geometric mean over the systems of {ratio}, with its 95% "
        "interval over the seeds; lower is better. Values are exact where a formula exists, and "
        "otherwise refined.": True,
        "An age-aware policy's proven gap is the same mean of its AoI above the "
        f"{_bound_name(scores)}.": not against,
        "A policy that lacks a system has no score. n/a: does not apply. ?: a run is not "
        "trusted.": True,
        "Where the age-agnostic bound does not hold, the bound for any policy stands in.": (
            not against and any(s.system["bounds"]["age_agnostic"] is None for s in everyone)
        ),
        objectives(scores).strip(): objectives(scores),
        f"There the objective itself enters the score, from {_LEAST_OBJECTIVE:g} up.": (
            not against and objectives(scores)
        ),
        "!: it breaks a budget.": any(score.is_over_budget for score in everyone),
        "A specialist has an agent for each system. Where each seed has its own, the interval "
        "covers the training too.": any(score.policy.get("specialist") for score in everyone),
    }
    return " ".join(text for text, applies in sentences.items() if applies) + caveats(scores)


def _overall(own: Sequence[Score], against: Sequence[Score]) -> Estimate:
    seeds = sorted(set.intersection(*(set(score.runs) for score in (*own, *against))))
    if not seeds:
        return Estimate(math.nan, math.nan, math.nan)
    units: Any = [_bound_or_one(score) for score in own]
    with np.errstate(invalid="ignore", divide="ignore"):
        ratios = _by_seed(own, seeds) / (_by_seed(against, seeds) if against else units)
        mean, half = mean_and_half(np.exp(np.log(ratios).mean(axis=1)).tolist())
    return Estimate(mean, mean - half, mean + half)


def _bound_or_one(score: Score) -> float:
    bounds = score.system["bounds"]
    return score.criterion.bound(bounds["age_agnostic"] or bounds["any"] or math.nan) or 1.0


def _by_seed(own: Sequence[Score], seeds: list[int]) -> Floats:
    values = [[s.runs[k].exact if s.is_exact else s.runs[k].mean for s in own] for k in seeds]
    least = [0.0 if score.criterion is AOI else _LEAST_OBJECTIVE for score in own]
    return np.asarray(np.maximum(np.array(values, float), least))


def _proven_gap(own: Sequence[Score]) -> float:
    if not any(row["reads_ages"] for score in own for row in score.rows):
        return math.nan
    return float(np.expm1(np.log([score.value / score.bound_for_any for score in own]).mean()))


def _score_text(overall: Estimate) -> str:
    half = overall.high - overall.mean
    return interval(overall) if half > 1e-9 else f"{overall.mean:.4f}"


def _plain(score: Score) -> float | None:
    return finite_or_none(score.value if score.is_exact else score.estimate("objective").mean)


def _cell(score: Score) -> str:
    if not score.runs:
        return {NOT_APPLICABLE: "n/a", FAILED: "failed"}.get(score.rows[0]["status"], "–")
    shown = figure(score.value) if score.is_exact else supported(score.objective, 5)
    is_doubted = "not trusted" in score.remark and not score.is_exact
    return shown + ("?" if is_doubted else "") + ("!" if score.is_over_budget else "")
