"""The learners' track: its table, and its performance profiles."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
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
from evaluation.reports import scores as statistics
from evaluation.reports.scores import Score, Scores, Yardstick, by_system, mean_and_half
from evaluation.simulation.result import UNKNOWN, Estimate, finite_or_none
from evaluation.sweeps.table import Sweep
from evaluation.sweeps.tasks import FAILED

_LOWEST_LEVEL = -0.5


@dataclass(frozen=True)
class Entry:
    """One learner, with its score and the yardstick on each system."""

    line: Sequence[Score]
    yardsticks: Sequence[Yardstick | None]

    @property
    def label(self) -> str:
        return self.line[0].label

    @cached_property
    def shares(self) -> Floats:
        """Its share of the way, by system and seed. NaN where there is none."""
        return self._by_system_and_seed(Yardstick.shares_of)

    @cached_property
    def ceilings(self) -> Floats:
        """The shares of the bounds, which no policy can pass."""
        return self._by_system_and_seed(Yardstick.ceilings_of)

    @cached_property
    def unshown_noise(self) -> list[float]:
        """What each system's yardstick adds to a half width, where the runs are not paired."""
        return [stick.unshown_noise(score) if stick else 0.0 for score, stick in self.by_system]

    @property
    def by_system(self) -> list[tuple[Score, Yardstick | None]]:
        return list(zip(self.line, self.yardsticks, strict=True))

    @property
    def is_paired(self) -> bool:
        return all(stick.is_paired_with(score) for score, stick in self.by_system if stick)

    @property
    def is_complete(self) -> bool:
        """Whether it has a share for every run, and no figures that disagree."""
        return not (np.isnan(self.shares).any() or any(score.disagrees for score in self.line))

    @cached_property
    def overall(self) -> Estimate:
        """The interquartile mean of its shares, with its interval. One seed has no interval."""
        if not self.is_complete:
            return UNKNOWN
        mean = float(statistics.interquartile_mean(self.shares))
        low, high = statistics.interval(self.shares, self.has_independent_runs)
        # The systems share their seeds, so the errors of their yardsticks need not cancel.
        noise = float(np.mean(np.nan_to_num(self.unshown_noise, posinf=0.0)))
        if noise and math.isfinite(mean):
            low = mean - math.hypot(mean - low, noise)
            high = mean + math.hypot(high - mean, noise)
        return Estimate(mean, low, high)

    @property
    def on_each_system(self) -> list[tuple[float, float]]:
        """Its mean share on each system, with the half width of its interval."""
        found = []
        for shares, noise in zip(self.shares, self.unshown_noise, strict=True):
            half = mean_and_half(shares.tolist())[1]
            found.append((float(shares.mean()), math.hypot(half, noise)))
        return found

    @property
    def has_independent_runs(self) -> bool:
        """False if two runs were trained from one seed, and so from the same first weights."""
        seeds = self.training("seed")
        return len(set(seeds)) == len(seeds)

    @property
    def room(self) -> float:
        """How much higher the bounds allow its overall share to be."""
        if np.isnan(self.ceilings).any():
            return math.nan
        return float(statistics.interquartile_mean(self.ceilings)) - self.overall.mean

    @property
    def rooms(self) -> list[float]:
        """The same for its share on each system."""
        return [float(row.mean()) for row in self.ceilings - self.shares]

    def training(self, key: str) -> list[float]:
        """The `steps`, `seconds` or `seed` of each run's training."""
        found = (row[f"training_{key}"] for score in self.line for row in score.rows)
        return [value for value in found if value is not None]

    def _by_system_and_seed(self, figure: Callable[[Yardstick, Score], Floats]) -> Floats:
        unknown = np.full(len(self.line[0].rows), np.nan)
        return np.array([figure(stick, s) if stick else unknown for s, stick in self.by_system])


def entries_of(sweep: Sweep, scores: Scores) -> list[Entry]:
    """The learners, best first. The yardsticks do not depend on which policies are shown."""
    baseline = sweep.manifest.get("score_against")
    yardsticks = []
    for on_system in by_system(sweep).values():
        known = {score.label: score for score in on_system}
        formulas = [known[name] for name in sweep.manifest.get("formulas", [])]
        yardsticks.append(Yardstick.of(known[baseline], formulas) if baseline else None)
    lines = zip(*scores.values(), strict=True)
    entries = [Entry(line, yardsticks) for line in lines if line[0].policy.get("budget")]
    return sorted(entries, key=lambda e: (not e.is_complete, -np.nan_to_num(e.overall.mean)))


def table(sweep: Sweep, entries: Sequence[Entry]) -> ReportTable:
    """A row for each learner. A sweep on other systems than its own has no overall figures."""
    is_partial = bool(sweep.manifest.get("partial"))
    systems = [score.system["label"] for score in entries[0].line]
    rows = []
    data = []
    for entry in entries:
        overall = UNKNOWN if is_partial else entry.overall
        room = math.nan if is_partial else entry.room
        rank = None
        if not math.isnan(overall.mean):
            rank = 1 + sum(other.overall.mean > overall.mean for other in entries)
        steps = max(entry.training("steps"), default=None)
        seconds = None if steps is None else float(np.median(entry.training("seconds")))
        cost = ["–", "–"] if seconds is None else [f"{steps:,}", f"{seconds:,.0f} s"]
        cells = list(map(_cell, entry.line, entry.on_each_system))
        if is_partial:
            rows.append([entry.label, *cost, *_in_turns(cells, map(_percent, entry.rooms))])
        else:
            share = _with_interval(overall)
            rows.append([str(rank or "–"), entry.label, share, _percent(room), *cost, *cells])
        data.append(
            {
                "rank": rank,
                "learner": entry.label,
                "share": finite_or_none(overall.mean),
                "share_low": finite_or_none(overall.low),
                "share_high": finite_or_none(overall.high),
                "room_left": finite_or_none(room),
                "budget": entry.line[0].policy["budget"],
                "steps": steps,
                "seconds": seconds,
                "infinite_runs": int(np.isinf(entry.shares).sum()),
                **_columns_by_system(entry),
            }
        )
    note = _note(sweep, entries, is_partial)
    if is_partial:
        header = ["learner", "steps", "time", *_in_turns(systems, ["room left"] * len(systems))]
        return ReportTable(header, rows, data, 1, note)
    header = ["rank", "learner", "share of the way", "room left", "steps", "time", *systems]
    return ReportTable(header, rows, data, 2, note)


def _in_turns(first: Iterable[str], second: Iterable[str]) -> list[str]:
    return [text for pair in zip(first, second, strict=True) for text in pair]


def _columns_by_system(entry: Entry) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    figures = zip(entry.by_system, entry.on_each_system, entry.rooms, strict=True)
    for (score, stick), (share, half), room in figures:
        system = score.system["label"]
        columns[f"share {system}"] = finite_or_none(share)
        columns[f"share_half_width {system}"] = finite_or_none(half)
        columns[f"room_left {system}"] = finite_or_none(room)
        columns[f"best_formula {system}"] = stick.best.label if stick else None
    return columns


def _percent(share: float) -> str:
    if not math.isfinite(share):
        return "−∞" if share < 0 else "–"
    decimals = 1 if abs(share) < 2 else 0
    return f"{share:z,.{decimals}%}"


def _with_interval(share: Estimate) -> str:
    if math.isnan(share.low):
        return _percent(share.mean)
    return f"{_percent(share.mean)} ({_percent(share.low)} to {_percent(share.high)})"


def _cell(score: Score, share_and_half: tuple[float, float]) -> str:
    if any(row["status"] == FAILED for row in score.rows):
        return "failed"
    share, half = share_and_half
    text = _percent(share)
    if 1e-9 < half < math.inf:
        text += f" ± {_percent(max(half, 0.001))}"
    marks = {"?": score.is_doubted, "!": score.is_over_budget, STARVES: score.starves}
    return text + "".join(mark for mark, applies in marks.items() if applies)


def _note(sweep: Sweep, entries: Sequence[Entry], is_partial: bool) -> str:
    manifest = sweep.manifest
    baseline = manifest.get("score_against")
    first = entries[0]
    systems_by_formula = defaultdict(list)
    unclear = []
    for score, stick in first.by_system:
        if stick:
            systems_by_formula[stick.best.label].append(score.system["label"])
        else:
            unclear.append(score.system["label"])
    notes = [
        f"Learners on {manifest['name']}: each run may take {first.line[0].policy['budget']:,} "
        f"steps, and each system has {count(len(manifest['seeds']), 'run')}. The table has the "
        "most steps that a run took, and the median time of its training."
    ]
    if systems_by_formula:
        named = "; ".join(f"{name} on {', '.join(on)}" for name, on in systems_by_formula.items())
        notes.append(
            f"A share of the way is 0% at {baseline}, and 100% at the best formula: {named}. Room "
            "left is how much more the lower bound allows. It is an upper limit on what can still "
            "be won, as it includes the bound's own slack."
        )
        if not is_partial:
            notes.append(
                "The overall share is the interquartile mean of all runs, with a 95% stratified "
                "bootstrap interval, widened for the number of seeds. A learner that lacks a run "
                "has none."
            )
            if not all(entry.has_independent_runs for entry in entries):
                notes.append("Runs that share a training seed are resampled together.")
        notes.append("Each system's interval is Student's, at 95%.")
    if unpaired := [entry.label for entry in entries if not entry.is_paired]:
        notes.append(
            f"The shares of {some(unpaired)} are not paired by seed, as {boards.OTHER_DRAWS}. They "
            "are taken from the means of the two ends, whose noise widens the intervals."
        )
    if is_partial:
        notes.append("With other systems than its own, a sweep has no overall score.")
    if not manifest.get("formulas"):
        notes.append("Shares need the sweep's keys score_against and formulas.")
    elif unclear:
        notes.append(
            f"There are no shares on {some(unclear)}, where no formula is clearly ahead of "
            f"{baseline}, or not all have run."
        )
    everyone = [score for entry in entries for score in entry.line]
    if any(np.isinf(entry.shares).any() for entry in entries):
        notes.append("−∞: a run has an infinite objective, or breaks a budget (!).")
    if any(score.starves for score in everyone):
        notes.append(f"{STARVES}: a run starves a source.")
    if any(score.is_doubted for score in everyone):
        notes.append("?: a run is not trusted.")
    scores = {score.system["label"]: [score] for score in first.line}
    notes += boards.withdrawn_bounds(scores)
    notes += boards.weak_baseline(scores, baseline)
    return " ".join(notes)


def profiles(entries: Sequence[Entry], baseline: str) -> Figure:
    """The performance profiles of complete entries: how many runs are above each share."""
    highest = max(float(entry.shares.max()) for entry in entries)
    levels = np.linspace(_LOWEST_LEVEL, max(highest, 1.0) + 0.1, 400)
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for entry in entries:
        label = entry.label
        colour, marker = figures.look(label)
        resampled = statistics.resampled(entry.shares, entry.has_independent_runs)
        low, high = statistics.middle_95(statistics.profile(resampled, levels))
        axes.fill_between(levels, low, high, color=colour, alpha=0.2, lw=0)
        style = {"color": colour, "marker": marker, "markevery": 40, "label": plot_label(label, 36)}
        axes.plot(levels, statistics.profile(entry.shares, levels), **style)  # type: ignore[arg-type]
    for level, name in ((0, plot_label(baseline, 30)), (1, "best formula")):
        axes.axvline(level, color="k", ls=":", lw=1)
        axes.text(level, 1.04, name, ha="center", va="bottom")
    axes.set(xlim=levels[[0, -1]], ylim=(-0.02, 1.03), xlabel="share of the way")
    axes.set_ylabel("runs above that share, with 95% band")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    figure.legend(loc="outside lower center", ncols=min(len(entries), 3), frameon=False)
    return figure
