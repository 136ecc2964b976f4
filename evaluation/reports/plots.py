"""The figures of a report: AoI over each swept parameter, and every system's ranking."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

from matplotlib.figure import Figure

from aoi_env._support import specs
from aoi_env._support.fonts import plot_label
from aoi_env.model.objectives import AOI
from evaluation.output import charts, figures
from evaluation.output.charts import Curve, Panel
from evaluation.output.comparison_plot import Bar, draw_ranking
from evaluation.reports.rankings import Scores
from evaluation.reports.scores import Score, ranked
from evaluation.sweeps.records import Record

_PANELS_PER_FIGURE, _GAPS_PER_FIGURE = 6, 16


def all_figures(scores: Scores) -> Iterator[tuple[str, Figure]]:
    """Each with a name for its file."""
    systems = [own[0].system for own in scores.values()]
    policies = [score.policy for score in next(iter(scores.values()))]
    panels = defaultdict(list)
    for key, title, members in _series(systems):
        panels[f"aoi-over-{key}"].append(_over_systems(key, title, members, scores))
    for key, title, members in _series(policies):
        swept = {member["label"] for member in members}
        for own in scores.values():
            panels[f"aoi-over-policy-{key}"].append(_over_policies(key, title, swept, own))
    for name, listed in panels.items():
        drawn = [panel for panel in listed if any(curve.policy for curve in panel.curves)]
        yield from ((name + suffix, charts.draw(page)) for suffix, page in _pages(drawn))
    for suffix, page in _pages([own for own in scores.values() if any(s.runs for s in own)]):
        yield f"ranking{suffix}", _rankings(page)
    for suffix, page in _pages(
        [own for own in scores.values() if _gaps_to_best(own)], _GAPS_PER_FIGURE
    ):
        yield f"gap-to-best{suffix}", _gaps(page)


def _pages(items: list[Any], size: int = _PANELS_PER_FIGURE) -> Iterator[tuple[str, list[Any]]]:
    for page, start in enumerate(range(0, len(items), size), 1):
        yield f"-{page}" if page > 1 else "", items[start : start + size]


def _series(entries: Iterable[Record]) -> Iterator[tuple[str, str, list[Record]]]:
    """The entries that differ in one numeric option: its key, what they share, and they."""
    groups = defaultdict(list)
    for entry in entries:
        for key, value in entry["options"].items():
            if isinstance(value, int | float) and not isinstance(value, bool):
                rest = {k: v for k, v in sorted(entry["options"].items()) if k != key}
                groups[key, specs.format_spec(entry["family"], rest)].append(entry)
    for (key, title), members in groups.items():
        if len(members) > 1:
            yield key, title, sorted(members, key=lambda entry: entry["options"][key])


def _curve(label: str, policy: str, xs: list[float], own: Iterable[Score]) -> list[Curve]:
    """No curve, if nothing on it is finite."""
    estimates = [score.objective for score in own]
    is_empty = not any(math.isfinite(estimate.mean) for estimate in estimates)
    return [] if is_empty else [Curve.of_estimates(label, policy, xs, estimates)]


def _over_systems(key: str, title: str, members: list[Record], scores: Scores) -> Panel:
    xs, curves = [member["options"][key] for member in members], []
    for own in zip(*(scores[member["label"]] for member in members), strict=True):
        curves += _curve(own[0].policy["label"], own[0].policy["label"], xs, own)
    return _panel(title, key, xs, curves, [scores[member["label"]][0] for member in members])


def _panel(title: str, key: str, xs: list[float], curves: list[Curve], at: list[Score]) -> Panel:
    objective = at[0].criterion
    bounds = charts.bounds(xs, [score.system["bounds"] for score in at]) if objective is AOI else []
    label = objective.axis_label(at[0].system.get("unit"))
    return Panel(title, key, f"{label}, with 95% band", curves + bounds)


def _over_policies(key: str, title: str, swept: set[str], own: list[Score]) -> Panel:
    line = [score for score in own if score.policy["label"] in swept]
    line.sort(key=lambda score: score.policy["options"][key])
    xs = [score.policy["options"][key] for score in line]
    curves = _curve(title, title, xs, line)
    for score in own if curves else []:  # the other policies, as levels to compare with
        if score.policy["family"] != line[0].policy["family"]:
            curves += _curve(score.policy["label"], score.policy["label"], xs, [score] * len(xs))
    return _panel(own[0].system["label"], f"{key} of {title}", xs, curves, [own[0]] * len(xs))


def _rankings(page: list[list[Score]]) -> Figure:
    listed = [[score for score in ranked(own) if score.runs] for own in page]
    columns = min(2, len(page))
    rows, height = math.ceil(len(page) / columns), 1.1 + 0.24 * max(map(len, listed))
    figure = Figure(figsize=(6.5 * columns, 0.4 + rows * height), layout="constrained")
    keys: dict[object, Any] = {}
    for place, own in enumerate(listed, 1):
        axes = figure.add_subplot(rows, columns, place)
        bars = [Bar(s.policy["label"], s.value, s.objective, s.is_over_budget) for s in own]
        system, objective = own[0].system, own[0].criterion
        drawn = draw_ranking(axes, bars, system["bounds"], objective, system.get("unit"))
        keys |= {key.get_label(): key for key in drawn}
        axes.set_title(plot_label(own[0].system["label"], 50))
    if keys:
        figure.legend(
            handles=list(keys.values()), loc="outside lower center", ncols=3, frameon=False
        )
    return figure


def _gaps_to_best(own: list[Score]) -> dict[str, tuple[float, float]]:
    """Each finite value above the least, and half its interval, in percent."""
    finite = [score for score in own if math.isfinite(score.value)]
    best = min((score.value for score in finite), default=0.0)
    return {
        s.policy["label"]: (100 * (s.value / best - 1), 100 * (s.ends[1] - s.value) / best)
        for s in finite
        if best > 0
    }


def _gaps(page: list[list[Score]]) -> Figure:
    """Logarithmic above 1%, so that close cases show beside far ones."""
    figure = Figure(
        figsize=(10, 1.6 + max(0.6 * len(page), 0.22 * len(page[0]))), layout="constrained"
    )
    axes, gaps = figure.subplots(), list(map(_gaps_to_best, page))
    labels = [
        label for s in page[0] for label in [s.policy["label"]] if any(label in g for g in gaps)
    ]
    for place, label in enumerate(labels):
        shift = 0.7 * ((place + 0.5) / len(labels) - 0.5)
        points = [(row + shift, *own[label]) for row, own in enumerate(gaps) if label in own]
        rows, means, halves = zip(*points, strict=True)
        look = figures.look(label)._asdict()
        axes.errorbar(means, rows, xerr=halves, ls="", lw=1, label=plot_label(label, 36), **look)
    for row in range(1, len(page), 2):
        axes.axhspan(row - 0.5, row + 0.5, color="0.94", zorder=0)
    axes.set_xscale("symlog", linthresh=1, linscale=0.6)
    axes.xaxis.set_major_formatter("{x:g}%")
    axes.set_yticks(range(len(page)), [plot_label(own[0].system["label"], 30) for own in page])
    axes.set(xlim=(-0.15, None), ylim=(len(page) - 0.5, -0.5))
    axes.set_xlabel("objective above the best policy's, with 95% interval")
    figure.legend(loc="outside right upper", frameon=False)
    return figure
