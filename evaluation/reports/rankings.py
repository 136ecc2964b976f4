"""The tables of a report."""

import itertools
import math

import numpy as np

from evaluation.output.data import estimate_columns
from evaluation.output.numbers import figure, interval, percent, plus_minus
from evaluation.output.tables import ReportTable
from evaluation.reports.scores import Score, mean_and_half, ranked
from evaluation.simulation.results import METRICS, finite_or_none
from evaluation.sweeps.tasks import FAILED, NOT_APPLICABLE

Scores = dict[str, list[Score]]


def ranking(scores: Scores) -> ReportTable:
    rows, data = [], []
    for system, own in scores.items():
        for score in ranked(own):
            rank = _rank(score.value, [other.value for other in own])
            label, remark = score.policy["label"], score.remark
            gap, estimates = score.gap, {m: score.estimate(m) for m in METRICS}
            shown = [
                interval(score.aoi),
                figure(score.aoi.exact),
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
            )
    header = ["system", "rank", "policy", "AoI ± 95%", "exact", "gap", "peak AoI", "rate", "remark"]
    note = (
        "Ranked by exact AoI where there is one. Intervals are over the seeds, or with one seed "
        "the run's own. The gap is to the age-agnostic bound for a policy that reads no ages "
        "and never idles, and otherwise (*) to the bound for any policy."
    )
    return ReportTable(header, rows, data, 3, note)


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
                spread, share = plus_minus(mean, half), mean / other.aoi.mean
                rows.append([*names, spread, percent(share, 2), figure(exact, 3), verdict])
    header = ["system", "policy", "baseline", "AoI difference ± 95%", "share", "exact", "verdict"]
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
        rows.append([str(rank or "–"), label, shown, *map(_cell, own)])
        data.append(
            {"rank": rank, "policy": label, "score": finite_or_none(mean)}
            | {"score_half_width": finite_or_none(half)}
            | {f"aoi {s.system['label']}": finite_or_none(s.value) for s in own}
        )
    note = (
        f"On {sweep}. "
        "The score is the geometric mean over the systems of AoI over the age-agnostic bound, with "
        "its 95% interval over the seeds; lower is better. AoI is exact where a formula exists. A "
        "policy that lacks a system has no score. n/a: does not apply. ?: a run is not trusted."
    )
    if any(own[0].system["bounds"]["age_agnostic"] is None for own in scores.values()):
        note += " Where that bound does not hold, the bound for any policy stands in."
    return ReportTable(["rank", "policy", "score", *scores], rows, data, 2, note)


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
    return mean_and_half(np.exp(np.log(aoi / bounds).mean(axis=1)).tolist())


def _cell(score: Score) -> str:
    if not score.runs:
        return {NOT_APPLICABLE: "n/a", FAILED: "failed"}.get(score.rows[0]["status"], "–")
    is_doubted = "not trusted" in score.remark and not score.is_exact
    return figure(score.value, 4) + ("?" if is_doubted else "")
