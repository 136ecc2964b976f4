"""The figures of a report: AoI over each swept parameter, and every system's ranking.

A `group` holds every policy's score on one system.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from aoi_env._util import specs
from aoi_env._util.text import plot_label
from aoi_env.model.objectives import AOI
from evaluation.output import figures
from evaluation.output.figures import Bar, Curve, Panel, draw_ranking
from evaluation.reports.scores import AGE_AGNOSTIC, Score, Scores, ranked
from evaluation.simulation.result import finite_or_none
from evaluation.sweeps.records import Record

_PANELS_PER_FIGURE = 6
_GAPS_PER_FIGURE = 16


def all_figures(scores: Scores) -> Iterator[tuple[str, Figure]]:
    """Every figure of a report but the learners', each with a name for its file."""
    systems = [group[0].system for group in scores.values()]
    policies = [score.policy for score in next(iter(scores.values()))]
    panels = defaultdict(list)
    for key, title, members in _series(systems):
        panels[f"aoi-over-{key}"].append(_over_systems(key, title, members, scores))
    for key, title, members in _series(policies):
        swept = {member["label"] for member in members}
        for group in scores.values():
            panels[f"aoi-over-policy-{key}"].append(_over_policies(key, title, swept, group))
    for name, listed in panels.items():
        drawn = [panel for panel in listed if any(curve.policy for curve in panel.curves)]
        yield from ((name + suffix, figures.draw(page)) for suffix, page in _pages(drawn))
    for suffix, page in _pages([group for group in scores.values() if any(s.runs for s in group)]):
        yield f"ranking{suffix}", _rankings(page)
    with_gaps = [group for group in scores.values() if _gaps_to_best(group)]
    for suffix, page in _pages(with_gaps, _GAPS_PER_FIGURE):
        yield f"gap-to-best{suffix}", _gaps(page)


def _pages(items: list[Any], size: int = _PANELS_PER_FIGURE) -> Iterator[tuple[str, list[Any]]]:
    """The items for each figure, with what tells its file's name from the first one's."""
    for page, start in enumerate(range(0, len(items), size), 1):
        yield f"-{page}" if page > 1 else "", items[start : start + size]


def _series(entries: Iterable[Record]) -> Iterator[tuple[str, str, list[Record]]]:
    """Groups of entries that differ in one numeric option, as (option, title, entries)."""
    groups = defaultdict(list)
    for entry in entries:
        for key, value in entry["options"].items():
            if isinstance(value, int | float) and not isinstance(value, bool):
                rest = {name: v for name, v in sorted(entry["options"].items()) if name != key}
                groups[key, specs.format_spec(entry["family"], rest)].append(entry)
    for (key, title), members in groups.items():
        if len(members) > 1:
            yield key, title, sorted(members, key=lambda entry: entry["options"][key])


def _curve(label: str, xs: list[float], points: Sequence[Score]) -> list[Curve]:
    """A list with the curve through these points, or an empty one if none of them is finite."""
    means = [score.objective.mean for score in points]
    halves = [score.objective.high - score.objective.mean for score in points]
    return [Curve(label, label, xs, means, halves)] if any(map(math.isfinite, means)) else []


def _over_systems(key: str, title: str, members: list[Record], scores: Scores) -> Panel:
    """A curve for each policy, over systems that differ in the option `key`."""
    xs = [member["options"][key] for member in members]
    curves = []
    for line in zip(*(scores[member["label"]] for member in members), strict=True):
        curves += _curve(line[0].label, xs, line)
    return _panel(title, key, xs, curves, [scores[member["label"]] for member in members])


def _bound_lines(group: list[Score]) -> dict[str, float | None]:
    """The bounds to draw. That for any policy holds for all those which keep the budgets."""
    first = group[0]
    holding = [score.bound_for_any for score in group if not score.is_over_budget]
    for_any = finite_or_none(np.min(holding or [first.bound_for_any]))
    name = "any" if first.criterion is AOI else "objective"
    return {AGE_AGNOSTIC: first.system_bounds.get(AGE_AGNOSTIC), name: for_any}


def _panel(
    title: str, key: str, xs: list[float], curves: list[Curve], at: list[list[Score]]
) -> Panel:
    objective = at[0][0].criterion
    bounds = figures.bounds(xs, [_bound_lines(group) for group in at])
    label = objective.axis_label(at[0][0].system.get("unit"))
    return Panel(title, key, f"{label}, with 95% band", curves + bounds)


def _over_policies(key: str, title: str, swept: set[str], group: list[Score]) -> Panel:
    """One policy's curve over its option `key`, with the other policies as level lines."""
    line = [score for score in group if score.label in swept]
    line.sort(key=lambda score: score.policy["options"][key])
    xs = [score.policy["options"][key] for score in line]
    curves = _curve(title, xs, line)
    if curves:
        for score in group:
            if score.policy["family"] != line[0].policy["family"]:
                curves += _curve(score.label, xs, [score] * len(xs))
    return _panel(group[0].system["label"], f"{key} of {title}", xs, curves, [group] * len(xs))


def _rankings(page: list[list[Score]]) -> Figure:
    listed = [[score for score in ranked(group) if score.runs] for group in page]
    columns = min(2, len(page))
    rows = math.ceil(len(page) / columns)
    height = 1.1 + 0.24 * max(map(len, listed))
    figure = Figure(figsize=(6.5 * columns, 0.4 + rows * height), layout="constrained")
    keys: dict[object, Any] = {}
    for place, group in enumerate(listed, 1):
        axes = figure.add_subplot(rows, columns, place)
        bars = [
            Bar(s.label, s.value, s.objective, s.is_over_budget, s.starves, s.standing.is_ranked)
            for s in group
        ]
        system = group[0].system
        drawn = draw_ranking(
            axes, bars, _bound_lines(group), group[0].criterion, system.get("unit")
        )
        keys |= {key.get_label(): key for key in drawn}
        axes.set_title(plot_label(group[0].system["label"], 50))
    if keys:
        figure.legend(handles=[*keys.values()], loc="outside lower center", ncols=3, frameon=False)
    return figure


def _gaps_to_best(group: list[Score]) -> dict[str, tuple[float, float]]:
    """Each finite value above the least, and half its interval, in percent."""
    finite = [score for score in group if math.isfinite(score.value)]
    best = min((score.value for score in finite), default=0.0)
    if best <= 0:
        return {}
    highs = [score.value if score.is_exact else score.objective.high for score in finite]
    return {
        score.label: (100 * (score.value / best - 1), 100 * (high - score.value) / best)
        for score, high in zip(finite, highs, strict=True)
    }


def _gaps(page: list[list[Score]]) -> Figure:
    """Each policy above the best. The scale is logarithmic from 1%, to show close cases too."""
    height = 1.6 + max(0.6 * len(page), 0.22 * len(page[0]))
    figure = Figure(figsize=(10, height), layout="constrained")
    axes = figure.subplots()
    gaps = list(map(_gaps_to_best, page))
    labels = [score.label for score in page[0] if any(score.label in gap for gap in gaps)]
    for place, label in enumerate(labels):
        shift = 0.7 * ((place + 0.5) / len(labels) - 0.5)
        points = [(row + shift, *gap[label]) for row, gap in enumerate(gaps) if label in gap]
        rows, means, halves = zip(*points, strict=True)
        look = figures.look(label)._asdict()
        axes.errorbar(means, rows, xerr=halves, ls="", lw=1, label=plot_label(label, 36), **look)
    for row in range(1, len(page), 2):
        axes.axhspan(row - 0.5, row + 0.5, color="0.94", zorder=0)
    axes.set_xscale("symlog", linthresh=1, linscale=0.6)
    axes.xaxis.set_major_formatter("{x:g}%")
    axes.set_yticks(range(len(page)), [plot_label(group[0].system["label"], 30) for group in page])
    axes.set(xlim=(-0.15, None), ylim=(len(page) - 0.5, -0.5))
    axes.set_xlabel("objective above the best policy's, with 95% interval")
    figure.legend(loc="outside right upper", frameon=False)
    return figure
