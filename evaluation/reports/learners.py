"""The learners' track: its table, and its performance profiles."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from aoi_env._util.arrays import Floats
from aoi_env._util.text import plot_label, some
from evaluation.output import figures
from evaluation.output.tables import ReportTable, count
from evaluation.output.wording import STARVES
from evaluation.reports import boards
from evaluation.reports import scores as shares
from evaluation.reports.scores import Score, Scores, Yardstick, by_system, mean_and_half
from evaluation.simulation.result import finite_or_none
from evaluation.sweeps.table import Sweep
from evaluation.sweeps.tasks import FAILED

_LOWEST_LEVEL = -0.5


@dataclass(frozen=True)
class Entry:
    """One learner, with its score and the yardstick on each system."""

    line: Sequence[Score]
    yardsticks: Sequence[Yardstick | None]

    @cached_property
    def shares(self) -> Floats:
        """By system and seed. NaN where there is none."""
        pairs = zip(self.yardsticks, self.line, strict=True)
        return np.array([y.shares_of(s) if y else np.full(len(s.rows), np.nan) for y, s in pairs])

    @property
    def is_complete(self) -> bool:
        return not (np.isnan(self.shares).any() or any(score.disagrees for score in self.line))

    @cached_property
    def overall(self) -> tuple[float, float, float]:
        """The interquartile mean, and the ends of its interval. One seed has none."""
        if not self.is_complete:
            return math.nan, math.nan, math.nan
        low, high = shares.interval(self.shares, self.has_independent_runs)
        return float(shares.interquartile_mean(self.shares)), low, high

    @property
    def has_independent_runs(self) -> bool:
        """Not if two were trained from one seed, and so from the same first weights."""
        seeds = self.training("seed")
        return len(set(seeds)) == len(seeds)

    @cached_property
    def ceilings(self) -> Floats:
        """The shares of the bounds, which no policy can pass."""
        pairs = zip(self.yardsticks, self.line, strict=True)
        unknown = np.full(self.shares.shape[1], np.nan)
        return np.array([y.share(score.bound_for_any) if y else unknown for y, score in pairs])

    @property
    def room(self) -> float:
        if np.isnan(self.ceilings).any():
            return math.nan
        return float(shares.interquartile_mean(self.ceilings)) - self.overall[0]

    def training(self, key: str) -> list[float]:
        found = (row[f"training_{key}"] for score in self.line for row in score.rows)
        return [value for value in found if value is not None]


def entries_of(sweep: Sweep, scores: Scores) -> list[Entry]:
    """The best first. The yardsticks do not depend on which policies are shown."""
    baseline, formulas = sweep.manifest.get("score_against"), sweep.manifest.get("formulas", [])
    yardsticks = []
    for on_system in by_system(sweep).values():
        known = {score.label: score for score in on_system}
        ends = (known[baseline], [known[name] for name in formulas]) if baseline else None
        yardsticks.append(ends and Yardstick.of(*ends))
    lines = (line for line in zip(*scores.values(), strict=True) if line[0].policy.get("budget"))
    entries = [Entry(line, yardsticks) for line in lines]
    return sorted(entries, key=lambda e: (not e.is_complete, -np.nan_to_num(e.overall[0])))


def table(sweep: Sweep, entries: Sequence[Entry]) -> ReportTable:
    is_partial, rows, data = bool(sweep.manifest.get("partial")), [], []
    systems = [score.system["label"] for score in entries[0].line]
    for entry in entries:
        mean, low, high = (math.nan,) * 3 if is_partial else entry.overall
        rank = None if math.isnan(mean) else 1 + sum(e.overall[0] > mean for e in entries)
        room, label = math.nan if is_partial else entry.room, entry.line[0].label
        steps = max(entry.training("steps"), default=None)
        seconds = float(np.median(entry.training("seconds"))) if steps is not None else None
        cost = ["–", "–"] if seconds is None else [f"{steps:,}", f"{seconds:,.0f} s"]
        cells = [_cell(*pair) for pair in zip(entry.line, entry.shares, strict=True)]
        rooms = map(_percent, _rooms(entry))
        if is_partial:
            rows.append(
                [label, *cost, *(c for pair in zip(cells, rooms, strict=True) for c in pair)]
            )
        else:
            ends = "" if math.isnan(low) else f" ({_percent(low)} to {_percent(high)})"
            rows.append(
                [str(rank or "–"), label, _percent(mean) + ends, _percent(room), *cost, *cells]
            )
        overall = {"share": mean, "share_low": low, "share_high": high, "room_left": room}
        data.append(
            {"rank": rank, "learner": label}
            | {key: finite_or_none(value) for key, value in overall.items()}
            | {"budget": entry.line[0].policy["budget"], "steps": steps, "seconds": seconds}
            | {"infinite_runs": int(np.isinf(entry.shares).sum())}
            | _by_system(systems, entry)
        )
    header = ["rank", "learner", "share of the way", "room left", "steps", "time", *systems]
    if is_partial:
        header = ["learner", "steps", "time", *(c for s in systems for c in (s, "room left"))]
    return ReportTable(header, rows, data, 2 - is_partial, _note(sweep, entries, is_partial))


def _rooms(entry: Entry) -> list[float]:
    return [float(row.mean()) for row in entry.ceilings - entry.shares]


def _by_system(systems: list[str], entry: Entry) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for name, runs, room, stick in zip(
        systems, entry.shares, _rooms(entry), entry.yardsticks, strict=True
    ):
        values = *mean_and_half(runs.tolist()), room
        keys = f"share {name}", f"share_half_width {name}", f"room_left {name}"
        columns |= zip(keys, map(finite_or_none, values), strict=True)
        columns[f"best_formula {name}"] = stick and stick.best.label
    return columns


def _percent(share: float) -> str:
    if not math.isfinite(share):
        return "−∞" if share < 0 else "–"
    return f"{share:z,.{int(abs(share) < 2)}%}"


def _cell(score: Score, runs: Floats) -> str:
    if any(row["status"] == FAILED for row in score.rows):
        return "failed"
    half = mean_and_half(runs.tolist())[1]
    text = _percent(float(runs.mean()))
    if half > 1e-9:
        text += f" ± {_percent(max(half, 0.001))}"
    is_doubted = any(row["warnings"] for row in score.rows)
    return text + "?" * is_doubted + "!" * score.is_over_budget + STARVES * score.starves


def _note(sweep: Sweep, entries: Sequence[Entry], is_partial: bool) -> str:
    manifest, first = sweep.manifest, entries[0]
    best: dict[str | None, list[str]] = defaultdict(list)
    for score, stick in zip(first.line, first.yardsticks, strict=True):
        best[stick and stick.best.label].append(score.system["label"])
    unclear, baseline = best.pop(None, []), manifest.get("score_against")
    everyone = [score for entry in entries for score in entry.line]
    named = "; ".join(f"{formula} on {', '.join(labels)}" for formula, labels in best.items())
    sentences = {
        f"Learners on {manifest['name']}: each run may take {first.line[0].policy['budget']:,} "
        f"steps, and each system has {count(len(manifest['seeds']), 'run')}. The table has the "
        "most steps that a run took, and the median time of its training.": True,
        f"A share of the way is 0% at {baseline}, and 100% at the best formula: {named}. Room left "
        "is how much more the lower bound allows. It is an upper limit on what can still be won, "
        "as it includes the bound's own slack.": best,
        "The overall share is the interquartile mean of all runs, with a 95% stratified bootstrap "
        "interval, widened for the number of seeds. A learner that lacks a run has none.": (
            best and not is_partial
        ),
        "Runs that share a training seed are resampled together.": (
            best and not is_partial and not all(entry.has_independent_runs for entry in entries)
        ),
        "Each system's interval is Student's, at 95%.": best,
        "With other systems than its own, a sweep has no overall score.": is_partial,
        "Shares need the sweep's keys score_against and formulas.": not manifest.get("formulas"),
        f"There are no shares on {some(unclear)}, where no formula is clearly ahead of {baseline}, "
        "or not all have run.": unclear and manifest.get("formulas"),
        "−∞: a run has an infinite objective, or breaks a budget (!).": any(
            np.isinf(entry.shares).any() for entry in entries
        ),
        f"{STARVES}: a run starves a source.": any(score.starves for score in everyone),
        "?: a run is not trusted.": any(row["warnings"] for s in everyone for row in s.rows),
    }
    note = " ".join(text for text, applies in sentences.items() if applies)
    scores = {score.system["label"]: [score] for score in first.line}
    return note + boards.withdrawn_bounds(scores) + boards.weak_baseline(scores, baseline)


def profiles(entries: Sequence[Entry], baseline: str) -> Figure:
    """For complete entries."""
    highest = max(float(entry.shares.max()) for entry in entries)
    levels = np.linspace(_LOWEST_LEVEL, max(highest, 1.0) + 0.1, 400)
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for entry in entries:
        label = entry.line[0].label
        colour, marker = figures.look(label)
        resampled = shares.resampled(entry.shares, entry.has_independent_runs)
        low, high = shares.middle_95(shares.profile(resampled, levels))
        axes.fill_between(levels, low, high, color=colour, alpha=0.2, lw=0)
        style = {"color": colour, "marker": marker, "markevery": 40, "label": plot_label(label, 36)}
        axes.plot(levels, shares.profile(entry.shares, levels), **style)  # type: ignore[arg-type]
    for level, name in ((0, plot_label(baseline, 30)), (1, "best formula")):
        axes.axvline(level, color="k", ls=":", lw=1)
        axes.text(level, 1.04, name, ha="center", va="bottom")
    axes.set(xlim=levels[[0, -1]], ylim=(-0.02, 1.03), xlabel="share of the way")
    axes.set_ylabel("runs above that share, with 95% band")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    figure.legend(loc="outside lower center", ncols=min(len(entries), 3), frameon=False)
    return figure
