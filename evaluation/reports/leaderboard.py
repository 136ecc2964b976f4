"""The tables of a report that have a row for each policy and a column for each system."""

import math
from collections.abc import Sequence

import numpy as np

from evaluation.output.numbers import figure, interval, percent, supported
from evaluation.output.tables import ReportTable
from evaluation.output.wording import list_ties
from evaluation.reports.rankings import Scores, is_tight, objectives, rank_of, unrefined
from evaluation.reports.scores import Score, mean_and_half
from evaluation.simulation.results import Estimate, finite_or_none
from evaluation.sweeps.tasks import FAILED, NOT_APPLICABLE

_LEAST_OBJECTIVE = 1e-6  # a policy that is never late must not zero a geometric mean


def leaderboard(scores: Scores, sweep: str) -> ReportTable:
    """A policy's score does not depend on which others take part."""
    lines, rows, data = _in_order(scores), [], []
    for overall, own in lines:
        rank, label = rank_of(overall.mean, [line[0].mean for line in lines]), _label(own)
        shown = _score_text(overall) if math.isfinite(overall.mean) else "starves" if rank else "–"
        shown += "!" if any(score.is_over_budget for score in own) else ""
        gap = _proven_gap(own)
        rows.append([str(rank or "–"), label, shown, percent(gap, 2), *map(_cell, own)])
        data.append(
            {"rank": rank, "policy": label, "score": finite_or_none(overall.mean)}
            | {"score_half_width": finite_or_none(overall.high - overall.mean)}
            | {f"{s.objective_name.lower()} {s.system['label']}": _plain(s) for s in own}
            | {f"refined {s.system['label']}": finite_or_none(s.value) for s in own}
            | {"proven_gap": finite_or_none(gap)}
        )
    ties = list_ties([(_label(own), overall.low, overall.high) for overall, own in lines])
    note = " ".join(filter(None, [_note(scores, sweep), ties]))
    return ReportTable(["rank", "policy", "score", "proven gap", *scores], rows, data, 2, note)


def gaps(scores: Scores) -> ReportTable:
    """How far each policy can be from the best possible, on each system."""
    rows, data = [], []
    for _, own in _in_order(scores):
        found = {s.system["label"]: s.value / s.bound_for_any - 1 for s in own}
        rows.append([_label(own), *(percent(gap, 2) for gap in found.values())])
        data.append(
            {"policy": _label(own)} | {f"gap {k}": finite_or_none(v) for k, v in found.items()}
        )
    note = (
        f"The exact or refined AoI above the {_bound_name(scores)}. The best possible lies between "
        "the two. –: no result, or no bound holds."
    )
    return ReportTable(["policy", *scores], rows, data, 1, note + unrefined(scores))


def _in_order(scores: Scores) -> list[tuple[Estimate, Sequence[Score]]]:
    lines = [(_overall(own), own) for own in zip(*scores.values(), strict=True)]
    return sorted(lines, key=lambda line: (math.isnan(line[0].mean), np.nan_to_num(line[0].mean)))


def _label(own: Sequence[Score]) -> str:
    return str(own[0].policy["label"])


def _bound_name(scores: Scores) -> str:
    return f"{'tight ' if is_tight(scores) else ''}bound for any policy"


def _note(scores: Scores, sweep: str) -> str:
    note = (
        f"On {sweep}. "
        "The score is the geometric mean over the systems of AoI over the age-agnostic bound, with "
        "its 95% interval over the seeds; lower is better. AoI is exact where a formula exists, "
        "and otherwise refined. An age-aware policy's proven gap is the same mean of its AoI "
        f"above the {_bound_name(scores)}. A policy that lacks a system has no score. "
        "n/a: does not apply. ?: a run is not trusted."
    )
    if any(own[0].system["bounds"]["age_agnostic"] is None for own in scores.values()):
        note += " Where the age-agnostic bound does not hold, the bound for any policy stands in."
    if other := objectives(scores):
        note += (
            f"{other} There the objective itself enters the score, from {_LEAST_OBJECTIVE:g} up."
        )
    if any(score.is_over_budget for own in scores.values() for score in own):
        note += " !: it breaks a budget."
    return note + unrefined(scores)


def _overall(own: Sequence[Score]) -> Estimate:
    seeds = sorted(set.intersection(*(set(score.runs) for score in own)))
    if not seeds:
        return Estimate(math.nan, math.nan, math.nan)
    aoi = np.array(
        [[s.runs[k].exact if s.is_exact else s.runs[k].mean for s in own] for k in seeds]
    )
    known = [score.system["bounds"] for score in own]
    bounds = np.array([each["age_agnostic"] or each["any"] for each in known], float)
    is_aoi = [score.objective_name == "AoI" for score in own]
    ratios = np.where(is_aoi, aoi / bounds, np.maximum(aoi, _LEAST_OBJECTIVE))
    mean, half = mean_and_half(np.exp(np.log(ratios).mean(axis=1)).tolist())
    return Estimate(mean, mean - half, mean + half)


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
