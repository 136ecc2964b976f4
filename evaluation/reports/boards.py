"""A report's tables: the leaderboards, and the ranking on each system."""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from aoi_env._util.arrays import Floats
from aoi_env._util.text import some
from aoi_env.model.objectives import AOI
from evaluation.output.data import estimate_columns
from evaluation.output.numbers import (
    column_digits,
    figure,
    interval,
    intervals,
    percent,
    plus_minus,
)
from evaluation.output.tables import ReportTable
from evaluation.output.wording import STARVES, list_ties, marks
from evaluation.reports.scores import Score, Scores, mean_and_half, ranked
from evaluation.simulation.result import (
    METRICS,
    UNKNOWN,
    Estimate,
    Standing,
    finite_or_none,
    rank_among,
)
from evaluation.sweeps.bounds import is_thorough
from evaluation.sweeps.tasks import FAILED, NOT_APPLICABLE

# The tables of a report that go system by system.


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


# The tables of a report that have a row for each policy and a column for each system.
#
# A `line` holds one policy's scores, one for each system.

_LEAST_OBJECTIVE = 1e-6  # a policy that is never late must not zero a geometric mean


def leaderboard(scores: Scores, sweep: str, against: Sequence[Score] = ()) -> ReportTable:
    """A policy's score does not depend on which others take part.

    It is relative to the bounds, or to the policy whose scores on each system are `against`.
    """
    lines, rows, data = _in_order(scores, against), [], []
    has_gaps = not against or any(is_thorough(score.system) for score in against)
    standings = [_standing(*each) for each in lines]
    texts = intervals([overall for overall, _ in lines])
    cells = _cells([line for _, line in lines])
    for place, (overall, line) in enumerate(lines):
        standing = standings[place]
        rank, label = rank_among(standing, standings), line[0].label
        starves, remark = any(score.starves for score in line), _why_unranked(overall, line)
        shown = texts[place] if math.isfinite(overall.mean) else _lacking_score(overall, starves)
        shown += marks(standing.is_over_budget, starves, overall.mean)
        shown += f" ({remark})" if remark else ""
        gap = _proven_gap(line, of_all=bool(against and has_gaps))
        is_specialist = bool(line[0].policy.get("specialist"))
        named = [str(rank or "–"), _with_kind(line[0]), shown]
        rows.append([*named, *[percent(gap, 2)] * has_gaps, *cells[place]])
        data.append(
            {"rank": rank, "policy": label, "score": finite_or_none(overall.mean)}
            | {"score_half_width": finite_or_none(overall.high - overall.mean)}
            | {f"{s.criterion.name.lower()} {s.system['label']}": _plain(s) for s in line}
            | {f"refined {s.system['label']}": finite_or_none(s.value) for s in line}
            | {"proven_gap": finite_or_none(gap), "specialist": is_specialist}
            | {"over_budget": standing.is_over_budget, "starves": starves, "remark": remark}
            | {f"half_width {s.system['label']}": finite_or_none(_half_width(s)) for s in line}
        )
    placed = [(s, line[0].label, e) for s, (e, line) in zip(standings, lines, strict=True)]
    ties = (
        list_ties([(n, e) for s, n, e in placed if s.is_ranked and s.is_over_budget == is_over])
        for is_over in (False, True)
    )
    note = " ".join(filter(None, [_note(scores, sweep, against, has_gaps), *ties]))
    header = ["rank", "policy", "score", *["proven gap"] * has_gaps, *scores]
    return ReportTable(header, rows, data, 2, note)


def unscored(scores: Scores, sweep: str, against: Sequence[Score] = ()) -> ReportTable:
    """For other systems than a suite's own, whose score could be mistaken for the suite's."""
    board = leaderboard(scores, sweep, against)
    lines = [line for _, line in _in_order(scores, against)]
    rows = [[_with_kind(line[0]), *cells] for line, cells in zip(lines, _cells(lines), strict=True)]
    withheld = dict.fromkeys(("rank", "score", "score_half_width", "proven_gap"))
    note = (
        f"On {sweep}, so there is no overall score. Lower is better. Values are exact where a "
        "formula exists, and otherwise refined, with a 95% interval. n/a: does not apply. "
        "?: a run is not trusted. "
        f"!: it breaks a budget. {STARVES}: it starves a source."
    )
    data = [row | withheld for row in board.data]
    return ReportTable(
        ["policy", *scores], rows, data, 1, note + objectives(scores) + caveats(scores)
    )


def _with_kind(score: Score) -> str:
    kinds = {"specialist": " (specialist)", "budget": " (learner)"}
    return score.label + "".join(text for key, text in kinds.items() if score.policy.get(key))


def gaps(scores: Scores, against: Sequence[Score] = ()) -> ReportTable:
    """How far each policy can be from the best possible, on each system."""
    rows, data = [], []
    for _, line in _in_order(scores, against):
        found = {s.system["label"]: s.gap_to_any for s in line}
        rows.append([line[0].label, *map(_gap_text, line)])
        columns = {f"gap {system}": finite_or_none(gap) for system, gap in found.items()}
        data.append({"policy": line[0].label} | columns)
    note = (
        f"The exact or refined {'objective' if objectives(scores) else 'AoI'} above the "
        f"{bound_name(scores)}, with its 95% interval. The best possible lies between the two, so "
        "a gap is the most that can be gained, and includes the bound's own slack. –: no result, "
        "or no bound holds."
    )
    note += lacking_gaps(scores) + caveats(scores)
    return ReportTable(["policy", *scores], rows, data, 1, note)


def _gap_text(score: Score) -> str:
    gap = score.gap_to_any
    half = _half_width(score) / score.bound_for_any
    if not (math.isfinite(gap) and half > 1e-9):
        return percent(gap, 2)
    return f"{percent(gap, 2)} ± {percent(max(half, 1e-4), 2)}"


def _half_width(score: Score) -> float:
    return score.best_known.high - score.best_known.mean


def _in_order(scores: Scores, against: Sequence[Score]) -> list[tuple[Estimate, Sequence[Score]]]:
    lines = [(_overall(line, against), line) for line in zip(*scores.values(), strict=True)]
    return sorted(lines, key=lambda pair: _standing(*pair).order)


def _standing(overall: Estimate, line: Sequence[Score]) -> Standing:
    is_over_budget = any(score.is_over_budget for score in line)
    return Standing(overall.mean, is_over_budget, not _why_unranked(overall, line))


def _why_unranked(overall: Estimate, line: Sequence[Score]) -> str:
    if any(score.disagrees for score in line):
        return "its figures disagree"
    if math.isnan(overall.mean) or not any(score.lacks_seeds for score in line):
        return ""
    seeds = set.intersection(*(set(score.runs) for score in line))
    return f"{len(seeds)} of {len(line[0].rows)} seeds"


def _note(scores: Scores, sweep: str, against: Sequence[Score], has_gaps: bool) -> str:
    everyone = [score for on_system in scores.values() for score in on_system]
    ratio = "AoI over the age-agnostic bound"
    if against:
        ratio = f"the objective over {against[0].label}'s"
    sentences = {
        f"On {sweep}. The score is the geometric mean over the systems of {ratio}, with its 95% "
        "interval over the seeds; lower is better. Values are exact where a formula exists, and "
        "otherwise refined, with their own intervals.": True,
        "An age-aware policy's proven gap is the same mean of its AoI above the "
        f"{bound_name(scores)}.": not against,
        f"The proven gap is the same mean of its objective above the {bound_name(scores)}.": (
            against and has_gaps
        ),
        lacking_gaps(scores).strip(): has_gaps and lacking_gaps(scores),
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
        f"{STARVES}: it starves a source.": any(s.starves and s.value < math.inf for s in everyone),
        places(scores).strip(): places(scores),
        "A specialist has an agent for each system. Where each seed has its own, the interval "
        "covers the training too.": any(score.policy.get("specialist") for score in everyone),
        "A learner trains an agent for each system and seed, under a budget.": any(
            score.policy.get("budget") for score in everyone
        ),
    }
    note = " ".join(text for text, applies in sentences.items() if applies)
    return note + weak_baseline(scores, against[0].label if against else None) + caveats(scores)


def _overall(line: Sequence[Score], against: Sequence[Score]) -> Estimate:
    seeds = sorted(set.intersection(*(set(score.runs) for score in (*line, *against))))
    if not seeds:
        return UNKNOWN
    units: Any = [_bound_or_one(score) for score in line]
    with np.errstate(invalid="ignore", divide="ignore"):
        ratios = _by_seed(line, seeds) / (_by_seed(against, seeds) if against else units)
        mean, half = mean_and_half(np.exp(np.log(ratios).mean(axis=1)).tolist())
    return Estimate(mean, mean - half, mean + half)


def _bound_or_one(score: Score) -> float:
    bounds = score.system["bounds"]
    return score.criterion.bound(bounds["age_agnostic"] or bounds["any"] or math.nan) or 1.0


def _by_seed(line: Sequence[Score], seeds: list[int]) -> Floats:
    values = [[s.runs[n].exact if s.is_exact else s.runs[n].mean for s in line] for n in seeds]
    least = [0.0 if score.criterion is AOI else _LEAST_OBJECTIVE for score in line]
    return np.asarray(np.maximum(np.array(values, float), least))


def _proven_gap(line: Sequence[Score], of_all: bool) -> float:
    if not (of_all or any(score.reads_ages for score in line)):
        return math.nan
    with np.errstate(divide="ignore"):  # a short run may never be late
        return float(np.expm1(np.log1p([score.gap_to_any for score in line]).mean()))


def _lacking_score(overall: Estimate, starves: bool) -> str:
    return "–" if math.isnan(overall.mean) else interval(overall, starves)


def _plain(score: Score) -> float | None:
    return finite_or_none(score.value if score.is_exact else score.estimate("objective").mean)


def _cells(lines: Sequence[Sequence[Score]]) -> list[tuple[str, ...]]:
    """By line. A system's values are rounded together, so that they read in their true order."""
    columns = []
    for on_system in zip(*lines, strict=True):
        texts = intervals([score.best_known for score in on_system])
        columns.append(list(map(_cell, on_system, texts)))
    return list(zip(*columns, strict=True))


def _cell(score: Score, shown: str) -> str:
    if not score.runs:
        return {NOT_APPLICABLE: "n/a", FAILED: "failed"}.get(score.rows[0]["status"], "–")
    is_doubted = "not trusted" in score.remark and not score.is_exact
    return (
        shown
        + ("?" if is_doubted else "")
        + marks(score.is_over_budget, score.starves, score.value)
    )
