"""A report's tables: the ranking and the differences on each system, the leaderboard, the gaps.

A `line` holds one policy's scores, one for each system. The functions that explain a table return
lists of sentences, which are empty where there is nothing to say.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from aoi_env._util.arrays import Floats
from aoi_env._util.text import some
from aoi_env.model.objectives import AOI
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
from evaluation.reports.scores import (
    Difference,
    Score,
    Scores,
    can_be_paired,
    have_the_same_draws,
    mean_and_half,
    ranked,
    unpaired_half,
)
from evaluation.simulation.result import (
    METRICS,
    UNKNOWN,
    Estimate,
    Standing,
    estimate_columns,
    finite_or_none,
    rank_among,
)
from evaluation.sweeps.bounds import is_thorough
from evaluation.sweeps.tasks import FAILED, NOT_APPLICABLE

Line = Sequence[Score]

OTHER_DRAWS = "some cells were made by releases that draw differently under one seed"
_LEAST_OBJECTIVE = 1e-6  # a policy that is never late must not zero a geometric mean


def ranking(scores: Scores) -> ReportTable:
    """Each system's policies, best first."""
    rows = []
    data = []
    for system, on_system in scores.items():
        in_order = ranked(on_system)
        standings = [score.standing for score in on_system]
        digits = column_digits([score.objective for score in in_order])
        for score, least_digits in zip(in_order, digits, strict=True):
            rank = rank_among(score.standing, standings)
            figures = _ranking_figures(score, least_digits)
            rows.append([system, str(rank or "–"), score.label, *figures, score.remark])
            data.append(
                {
                    "system": system,
                    "rank": rank,
                    "policy": score.label,
                    **estimate_columns({name: score.estimate(name) for name in METRICS}),
                    "gap": finite_or_none(score.gap),
                    "seeds": len(score.runs),
                    "remark": score.remark,
                    **estimate_columns({"objective": score.estimate("objective")}),
                    **estimate_columns({"refined": score.objective}),
                    "unit": score.system.get("unit"),
                }
            )
    measure = f"{_figure_name(scores)} ± 95%"
    header = ["system", "rank", "policy", measure, "exact", "gap", "peak AoI", "rate", "remark"]
    notes = [
        "Ranked by exact AoI where there is one, and otherwise by the refined estimate. Intervals "
        "are over the seeds, or with one seed the run's own. The gap is to the highest bound that "
        f"holds: the {_bound_name(scores)} (*), or the age-agnostic bound for a policy that reads "
        "no ages and never idles."
    ]
    notes += _lacking_gaps(scores) + _places(scores) + _objectives(scores) + _caveats(scores)
    return ReportTable(header, rows, data, 3, " ".join(notes))


def _ranking_figures(score: Score, least_digits: int) -> list[str]:
    mark = "*" if score.needs_the_bound_for_any and math.isfinite(score.gap) else ""
    figures = [
        interval(score.objective, score.starves, least_digits),
        figure(score.objective.exact),
        percent(score.gap) + mark,
        figure(score.estimate("peak_aoi").mean, 4),
        figure(score.estimate("sampling_rate").mean, 3),
    ]
    return figures if score.runs else ["–"] * len(figures)


def differences(scores: Scores, baseline: str | None) -> ReportTable:
    """Each policy minus the baseline, by default each system's best. CSV has every pair."""
    rows = []
    data = []
    for system, on_system in scores.items():
        in_order = ranked(on_system)
        reference = baseline or in_order[0].label
        for score, other in itertools.permutations(in_order, 2):
            if (found := score.minus(other)) is None:
                continue
            exact = score.value - other.value if score.is_exact and other.is_exact else None
            data.append(
                {
                    "system": system,
                    "policy": score.label,
                    "baseline": other.label,
                    "difference": found.mean,
                    "low": finite_or_none(found.mean - found.half),
                    "high": finite_or_none(found.mean + found.half),
                    "exact": exact,
                    "seeds": found.seeds,
                    "paired": not found.why_unpaired,
                }
            )
            if other.label == reference:
                share = found.mean / (other.objective.mean or math.nan)
                figures = [plus_minus(found.mean, found.half), percent(share, 2), figure(exact, 3)]
                rows.append([system, score.label, other.label, *figures, _verdict(found)])
    measure = f"{_figure_name(scores)} difference ± 95%"
    header = ["system", "policy", "baseline", measure, "share", "exact", "verdict"]
    notes = [
        "Of refined values, paired by seed where both policies ran on as many paths. Each interval "
        "stands alone, with no correction for their number."
    ]
    if not all(map(have_the_same_draws, scores.values())):
        notes.append(f"As {OTHER_DRAWS}, those are not paired, and have Welch's interval.")
    notes += weak_baseline(scores, baseline) + _caveats(scores)
    return ReportTable(header, rows, data, 3, " ".join(notes))


def _verdict(difference: Difference) -> str:
    verdict = "not clear"
    if abs(difference.mean) > difference.half:
        verdict = "higher" if difference.mean > 0 else "lower"
    if difference.why_unpaired:
        verdict += f" ({difference.why_unpaired}: not paired)"
    return verdict


def leaderboard(scores: Scores, sweep: str, against: Line = ()) -> ReportTable:
    """Each policy's overall score, which does not depend on which others take part.

    It is relative to the bounds, or to the policy whose scores on each system are `against`.
    """
    placed = _in_order(scores, against)
    has_gaps = not against or any(is_thorough(score.system) for score in against)
    standings = [_standing(overall, line) for overall, line in placed]
    texts = intervals([overall for overall, _ in placed])
    cells = _cells([line for _, line in placed])
    rows = []
    data = []
    for place, (overall, line) in enumerate(placed):
        standing = standings[place]
        rank = rank_among(standing, standings)
        starves = any(score.starves for score in line)
        remark = _why_unranked(overall, line)
        shown = texts[place] if math.isfinite(overall.mean) else _lacking_score(overall, starves)
        shown += marks(standing.is_over_budget, starves, overall.mean)
        if remark:
            shown += f" ({remark})"
        gap = _proven_gap(line, of_all=bool(against and has_gaps))
        shown_gap = [percent(gap, 2)] if has_gaps else []
        rows.append([str(rank or "–"), _with_kind(line[0]), shown, *shown_gap, *cells[place]])
        data.append(
            {
                "rank": rank,
                "policy": line[0].label,
                "score": finite_or_none(overall.mean),
                "score_half_width": finite_or_none(overall.high - overall.mean),
                **{f"{s.criterion.name.lower()} {s.system['label']}": _plain(s) for s in line},
                **{f"refined {s.system['label']}": finite_or_none(s.value) for s in line},
                "proven_gap": finite_or_none(gap),
                "specialist": bool(line[0].policy.get("specialist")),
                "over_budget": standing.is_over_budget,
                "starves": starves,
                "remark": remark,
                **{f"half_width {s.system['label']}": finite_or_none(_half_width(s)) for s in line},
            }
        )
    notes = _leaderboard_notes(scores, sweep, against, has_gaps)
    for is_over_budget in (False, True):
        alike = [
            (line[0].label, overall)
            for standing, (overall, line) in zip(standings, placed, strict=True)
            if standing.is_ranked and standing.is_over_budget == is_over_budget
        ]
        if ties := list_ties(alike):
            notes.append(ties)
    gap_heading = ["proven gap"] if has_gaps else []
    header = ["rank", "policy", "score", *gap_heading, *scores]
    return ReportTable(header, rows, data, 2, " ".join(notes))


def unscored(scores: Scores, sweep: str, against: Line = ()) -> ReportTable:
    """The leaderboard without scores, which on other systems could be mistaken for a suite's."""
    board = leaderboard(scores, sweep, against)
    lines = [line for _, line in _in_order(scores, against)]
    rows = [[_with_kind(line[0]), *cells] for line, cells in zip(lines, _cells(lines), strict=True)]
    withheld = dict.fromkeys(("rank", "score", "score_half_width", "proven_gap"))
    data = [row | withheld for row in board.data]
    notes = [
        f"On {sweep}, so there is no overall score. Lower is better. Values are exact where a "
        "formula exists, and otherwise refined, with a 95% interval. n/a: does not apply. "
        f"?: a run is not trusted. !: it breaks a budget. {STARVES}: it starves a source."
    ]
    notes += _objectives(scores) + _caveats(scores)
    return ReportTable(["policy", *scores], rows, data, 1, " ".join(notes))


def gaps(scores: Scores, against: Line = ()) -> ReportTable:
    """How far each policy can be from the best possible, on each system."""
    rows = []
    data: list[dict[str, Any]] = []
    for _, line in _in_order(scores, against):
        rows.append([line[0].label, *map(_gap_text, line)])
        columns = {f"gap {s.system['label']}": finite_or_none(s.gap_to_any) for s in line}
        data.append({"policy": line[0].label, **columns})
    notes = [
        f"The exact or refined {_figure_name(scores)} above the {_bound_name(scores)}, with its "
        "95% interval. The best possible lies between the two, so a gap is the most that can be "
        "gained, and includes the bound's own slack. –: no result, or no bound holds."
    ]
    notes += _lacking_gaps(scores) + _caveats(scores)
    return ReportTable(["policy", *scores], rows, data, 1, " ".join(notes))


def _in_order(scores: Scores, against: Line) -> list[tuple[Estimate, Line]]:
    """Each policy's overall score and its line, best first."""
    placed = [(_overall(line, against), line) for line in zip(*scores.values(), strict=True)]
    return sorted(placed, key=lambda pair: _standing(*pair).order)


def _overall(line: Line, against: Line) -> Estimate:
    """The geometric mean over the systems of a policy's ratio to `against`, or to the bounds."""
    seeds = _common_seeds([*line, *against])
    if not seeds:
        return UNKNOWN
    values = _by_seed_and_system(line, seeds)
    units = np.array([_bound_or_one(score) for score in line])
    if against:
        units = _by_seed_and_system(against, seeds)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean, half = mean_and_half(_geometric_mean(values / units).tolist())
        if 0 < mean < math.inf and not all(map(can_be_paired, line, against)):
            ours = _geometric_mean(values)
            theirs = _geometric_mean(units)
            mean = float(ours.mean() / theirs.mean())
            half = unpaired_half(ours, mean * theirs) / float(theirs.mean())  # the delta method
    return Estimate(mean, mean - half, mean + half)


def _geometric_mean(values: Floats) -> Floats:
    return np.asarray(np.exp(np.log(values).mean(axis=1)))


def _common_seeds(scores: Sequence[Score]) -> list[int]:
    return sorted(set.intersection(*(set(score.runs) for score in scores)))


def _bound_or_one(score: Score) -> float:
    """What a score divides by: the bound on the AoI, or 1 under another objective."""
    bounds = score.system["bounds"]
    return score.criterion.bound(bounds["age_agnostic"] or bounds["any"] or math.nan) or 1.0


def _by_seed_and_system(line: Line, seeds: list[int]) -> Floats:
    values = [[s.runs[n].exact if s.is_exact else s.runs[n].mean for s in line] for n in seeds]
    least = [0.0 if score.criterion is AOI else _LEAST_OBJECTIVE for score in line]
    return np.asarray(np.maximum(np.array(values, float), least))


def _standing(overall: Estimate, line: Line) -> Standing:
    is_over_budget = any(score.is_over_budget for score in line)
    return Standing(overall.mean, is_over_budget, not _why_unranked(overall, line))


def _why_unranked(overall: Estimate, line: Line) -> str:
    if any(score.disagrees for score in line):
        return "its figures disagree"
    if math.isnan(overall.mean) or not any(score.lacks_seeds for score in line):
        return ""
    return f"{len(_common_seeds(line))} of {len(line[0].rows)} seeds"


def _proven_gap(line: Line, of_all: bool) -> float:
    """The geometric mean of its gaps. Unless `of_all`, only a policy that reads ages has one."""
    if not (of_all or any(score.reads_ages for score in line)):
        return math.nan
    with np.errstate(divide="ignore"):  # a short run may never be late
        return float(np.expm1(np.log1p([score.gap_to_any for score in line]).mean()))


def _half_width(score: Score) -> float:
    return score.best_known.high - score.best_known.mean


def _plain(score: Score) -> float | None:
    """The exact objective, or else the plain average without control variates."""
    return finite_or_none(score.value if score.is_exact else score.estimate("objective").mean)


def _with_kind(score: Score) -> str:
    kinds = {"specialist": " (specialist)", "budget": " (learner)"}
    return score.label + "".join(text for key, text in kinds.items() if score.policy.get(key))


def _lacking_score(overall: Estimate, starves: bool) -> str:
    return "–" if math.isnan(overall.mean) else interval(overall, starves)


def _gap_text(score: Score) -> str:
    gap = score.gap_to_any
    half = _half_width(score) / score.bound_for_any
    if not (math.isfinite(gap) and half > 1e-9):
        return percent(gap, 2)
    return f"{percent(gap, 2)} ± {percent(max(half, 1e-4), 2)}"


def _cells(lines: Sequence[Line]) -> list[tuple[str, ...]]:
    """The texts of each line. A system's values are rounded together, to read in their order."""
    columns = []
    for on_system in zip(*lines, strict=True):
        texts = intervals([score.best_known for score in on_system])
        columns.append(list(map(_cell, on_system, texts)))
    return list(zip(*columns, strict=True))


def _cell(score: Score, shown: str) -> str:
    if not score.runs:
        return {NOT_APPLICABLE: "n/a", FAILED: "failed"}.get(score.rows[0]["status"], "–")
    if score.is_doubted and not score.is_exact:
        shown += "?"
    return shown + marks(score.is_over_budget, score.starves, score.value)


def _leaderboard_notes(scores: Scores, sweep: str, against: Line, has_gaps: bool) -> list[str]:
    everyone = _everyone(scores)
    bound = _bound_name(scores)
    ratio = "AoI over the age-agnostic bound"
    if against:
        ratio = f"the objective over {against[0].label}'s"
    notes = [
        f"On {sweep}. The score is the geometric mean over the systems of {ratio}, with its 95% "
        "interval over the seeds; lower is better. Values are exact where a formula exists, and "
        "otherwise refined, with their own intervals."
    ]
    lines = zip(*scores.values(), strict=True)
    if unpaired := [line[0].label for line in lines if not all(map(can_be_paired, line, against))]:
        notes.append(
            f"The score of {some(unpaired)} is not paired by seed, as {OTHER_DRAWS}. It is a ratio "
            "of means, with Welch's interval."
        )
    if not against:
        notes.append(
            f"An age-aware policy's proven gap is the same mean of its AoI above the {bound}."
        )
    elif has_gaps:
        notes.append(f"The proven gap is the same mean of its objective above the {bound}.")
    if has_gaps:
        notes += _lacking_gaps(scores)
    notes.append(
        "A policy that lacks a system has no score. n/a: does not apply. ?: a run is not trusted."
    )
    if not against and any(score.system["bounds"]["age_agnostic"] is None for score in everyone):
        notes.append(
            "Where the age-agnostic bound does not hold, the bound for any policy stands in."
        )
    notes += _objectives(scores)
    if not against and _objectives(scores):
        notes.append(f"There the objective itself enters the score, from {_LEAST_OBJECTIVE:g} up.")
    if any(score.is_over_budget for score in everyone):
        notes.append("!: it breaks a budget.")
    if any(score.starves and score.value < math.inf for score in everyone):
        notes.append(f"{STARVES}: it starves a source.")
    notes += _places(scores)
    if any(score.policy.get("specialist") for score in everyone):
        notes.append(
            "A specialist has an agent for each system. Where each seed has its own, the interval "
            "covers the training too."
        )
    if any(score.policy.get("budget") for score in everyone):
        notes.append("A learner trains an agent for each system and seed, under a budget.")
    return notes + weak_baseline(scores, against[0].label if against else None) + _caveats(scores)


def _everyone(scores: Scores) -> list[Score]:
    return [score for on_system in scores.values() for score in on_system]


def _figure_name(scores: Scores) -> str:
    return "objective" if _objectives(scores) else "AoI"


def _bound_name(scores: Scores) -> str:
    is_tight = all(is_thorough(first.system) for first, *_ in scores.values())
    return "tight bound for any policy" if is_tight else "bound for any policy"


def _objectives(scores: Scores) -> list[str]:
    """A sentence for each objective other than the AoI."""
    systems = defaultdict(list)
    for label, (first, *_) in scores.items():
        if first.criterion is not AOI:
            systems[first.criterion.label].append(label)
    return [f"On {some(labels)} the objective is the {name}." for name, labels in systems.items()]


def _places(scores: Scores) -> list[str]:
    """What decides a place besides the value."""
    finished = [score for score in _everyone(scores) if score.runs]
    notes = []
    if any(score.is_over_budget for score in finished):
        notes.append("Those that keep the budgets come first.")
    if any(score.lacks_seeds or score.disagrees for score in finished):
        notes.append("A policy has no rank if it lacks a seed, or if its figures disagree.")
    return notes


def withdrawals(scores: Scores) -> list[str]:
    """A clause for each bound that is withdrawn, with its system."""
    clauses = []
    for label, (first, *_) in scores.items():
        clauses += [f"on {label}, {note}" for note in first.withdrawn.values()]
    return list(dict.fromkeys(clauses))


def withdrawn_bounds(scores: Scores) -> list[str]:
    return [f"{clause[0].upper()}{clause[1:]}." for clause in withdrawals(scores)]


def _lacking_gaps(scores: Scores) -> list[str]:
    """Why some results have no gap."""
    notes = withdrawn_bounds(scores)
    if any(score.is_over_budget for score in _everyone(scores)):
        notes.append("The bounds are for policies that keep the budgets, so others have no gap.")
    return notes


def weak_baseline(scores: Scores, baseline: str | None) -> list[str]:
    """With several servers, what a gain over round robin is worth."""
    shared = [label for label, (first, *_) in scores.items() if first.system.get("servers", 1) > 1]
    if not shared or baseline != "round-robin":
        return []
    return [
        f"On {some(shared)}, round-robin gives each server its own sources; shared-queue, which "
        "lets them share all, may be the better baseline."
    ]


def _caveats(scores: Scores) -> list[str]:
    """The systems' units, and whether some values are not refined."""
    systems = defaultdict(list)
    for label, (first, *_) in scores.items():
        if unit := first.system.get("unit"):
            systems[unit].append(label)
    notes = [f"Times on {some(labels)} are in {unit}." for unit, labels in systems.items()]
    if any(score.lacks_refined for score in _everyone(scores)):
        notes.append("Cells that were stored without a refined value use the plain one.")
    return notes
