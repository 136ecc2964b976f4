"""The tables of a report."""

import itertools
import math
from collections import defaultdict

import numpy as np

from aoi_env._support.text import some
from evaluation.output.data import estimate_columns
from evaluation.output.numbers import figure, interval, percent, plus_minus
from evaluation.output.tables import ReportTable
from evaluation.output.wording import AXIS_LABELS
from evaluation.reports.scores import Score, mean_and_half, ranked
from evaluation.simulation.results import METRICS, finite_or_none
from evaluation.sweeps.tasks import FAILED, NOT_APPLICABLE

Scores = dict[str, list[Score]]
_LEAST_OBJECTIVE = 1e-6  # a policy that is never late must not zero a geometric mean


def ranking(scores: Scores) -> ReportTable:
    rows, data = [], []
    for system, own in scores.items():
        for score in ranked(own):
            rank = _rank(score.value, [other.value for other in own])
            label, remark = score.policy["label"], score.remark
            gap, estimates = score.gap, {m: score.estimate(m) for m in METRICS}
            shown = [
                interval(score.objective),
                figure(score.objective.exact),
                percent(gap)
                + ("*" if score.needs_the_bound_for_any and math.isfinite(gap) else ""),
                figure(estimates["peak_aoi"].mean, 4),
                figure(estimates["sampling_rate"].mean, 3),
            ]
            figures = shown if score.runs else ["–"] * len(shown)
            rows.append([system, str(rank or "–"), label, *figures, remark])
            data.append(
                {"system": system, "rank": rank, "policy": label}
                | estimate_columns(estimates)
                | {"gap": finite_or_none(gap), "seeds": len(score.runs), "remark": remark}
                | estimate_columns({"objective": score.objective})
            )
    header = [
        "system",
        "rank",
        "policy",
        f"{_figure_name(scores)} ± 95%",
        "exact",
        "gap",
        "peak AoI",
        "rate",
        "remark",
    ]
    note = (
        "Ranked by exact AoI where there is one. Intervals are over the seeds, or with one seed "
        "the run's own. The gap is to the age-agnostic bound for a policy that reads no ages "
        "and never idles, and otherwise (*) to the bound for any policy."
    )
    return ReportTable(header, rows, data, 3, note + _objectives(scores))


def differences(scores: Scores, baseline: str | None) -> ReportTable:
    """Each policy less the baseline, by default each system's best. CSV has every pair."""
    rows, data = [], []
    for system, own in scores.items():
        order = ranked(own)
        reference = baseline or order[0].policy["label"]
        for score, other in itertools.permutations(order, 2):
            if (found := score.less(other)) is None:
                continue
            mean, half, seeds = found
            names = [system, score.policy["label"], other.policy["label"]]
            exact = score.value - other.value if score.is_exact and other.is_exact else None
            ends = {"low": finite_or_none(mean - half), "high": finite_or_none(mean + half)}
            data.append(
                dict(zip(("system", "policy", "baseline"), names, strict=True))
                | {"difference": mean, **ends, "exact": exact, "seeds": seeds}
            )
            if names[2] == reference:
                verdict = ("higher" if mean > 0 else "lower") if abs(mean) > half else "not clear"
                if seeds == 1:
                    verdict += " (one seed: not paired)"
                spread, share = plus_minus(mean, half), mean / (other.objective.mean or math.nan)
                rows.append([*names, spread, percent(share, 2), figure(exact, 3), verdict])
    header = [
        "system",
        "policy",
        "baseline",
        f"{_figure_name(scores)} difference ± 95%",
        "share",
        "exact",
        "verdict",
    ]
    note = "Paired by seed. Each interval stands alone, with no correction for their number."
    return ReportTable(header, rows, data, 3, note)


def leaderboard(scores: Scores, sweep: str) -> ReportTable:
    """A policy's score does not depend on which others take part."""
    lines = [(_overall(own), own) for own in zip(*scores.values(), strict=True)]
    lines.sort(key=lambda line: (math.isnan(line[0][0]), np.nan_to_num(line[0][0])))
    rows, data = [], []
    for (mean, half), own in lines:
        rank, label = _rank(mean, [line[0][0] for line in lines]), own[0].policy["label"]
        overall = f"{mean:.4f}" + (f" ± {half:.4f}" if half > 5e-5 else "")
        shown = overall if math.isfinite(mean) else "starves" if rank else "–"
        shown += "!" if any(score.is_over_budget for score in own) else ""
        rows.append([str(rank or "–"), label, shown, *map(_cell, own)])
        data.append(
            {"rank": rank, "policy": label, "score": finite_or_none(mean)}
            | {"score_half_width": finite_or_none(half)}
            | {
                f"{s.objective_name.lower()} {s.system['label']}": finite_or_none(s.value)
                for s in own
            }
        )
    note = (
        f"On {sweep}. "
        "The score is the geometric mean over the systems of AoI over the age-agnostic bound, with "
        "its 95% interval over the seeds; lower is better. AoI is exact where a formula exists. A "
        "policy that lacks a system has no score. n/a: does not apply. ?: a run is not trusted."
    )
    if any(own[0].system["bounds"]["age_agnostic"] is None for own in scores.values()):
        note += " Where that bound does not hold, the bound for any policy stands in."
    if other := _objectives(scores):
        note += (
            f"{other} There the objective itself enters the score, from {_LEAST_OBJECTIVE:g} up."
        )
    if any(score.is_over_budget for own in scores.values() for score in own):
        note += " !: it breaks a budget."
    return ReportTable(["rank", "policy", "score", *scores], rows, data, 2, note)


def _figure_name(scores: Scores) -> str:
    return "objective" if _objectives(scores) else "AoI"


def _objectives(scores: Scores) -> str:
    """A sentence for each objective other than the AoI."""
    systems = defaultdict(list)
    for label, own in scores.items():
        systems[own[0].objective_name].append(label)
    systems.pop("AoI", None)
    return "".join(
        f" On {some(labels)} the objective is the {AXIS_LABELS[name]}."
        for name, labels in systems.items()
    )


def _rank(value: float, values: list[float]) -> int | None:
    """Equal values share a rank."""
    return None if math.isnan(value) else 1 + sum(other < value * (1 - 1e-12) for other in values)


def _overall(own: tuple[Score, ...]) -> tuple[float, float]:
    seeds = sorted(set.intersection(*(set(score.runs) for score in own)))
    if not seeds:
        return math.nan, math.nan
    aoi = np.array(
        [[s.runs[k].exact if s.is_exact else s.runs[k].mean for s in own] for k in seeds]
    )
    known = [score.system["bounds"] for score in own]
    bounds = np.array([each["age_agnostic"] or each["any"] for each in known], float)
    is_aoi = [score.objective_name == "AoI" for score in own]
    ratios = np.where(is_aoi, aoi / bounds, np.maximum(aoi, _LEAST_OBJECTIVE))
    return mean_and_half(np.exp(np.log(ratios).mean(axis=1)).tolist())


def _cell(score: Score) -> str:
    if not score.runs:
        return {NOT_APPLICABLE: "n/a", FAILED: "failed"}.get(score.rows[0]["status"], "–")
    is_doubted = "not trusted" in score.remark and not score.is_exact
    return (
        figure(score.value, 4) + ("?" if is_doubted else "") + ("!" if score.is_over_budget else "")
    )
