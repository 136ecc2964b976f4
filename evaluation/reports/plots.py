"""The figures of a report: AoI over each swept parameter, and every system's ranking."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

from matplotlib.figure import Figure

from aoi_env._support import specs
from aoi_env._support.text import plot_label
from evaluation.output import charts
from evaluation.output.charts import Curve, Panel
from evaluation.output.comparison_plot import draw_ranking
from evaluation.output.wording import AXIS_LABELS
from evaluation.reports.rankings import Scores
from evaluation.reports.scores import Score, ranked
from evaluation.sweeps.records import Record

_PANELS_PER_FIGURE = 6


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


def _pages(items: list[Any]) -> Iterator[tuple[str, list[Any]]]:
    for page, start in enumerate(range(0, len(items), _PANELS_PER_FIGURE), 1):
        yield f"-{page}" if page > 1 else "", items[start : start + _PANELS_PER_FIGURE]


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
    name = at[0].objective_name
    bounds = charts.bounds(xs, [score.system["bounds"] for score in at]) if name == "AoI" else []
    return Panel(title, key, f"{AXIS_LABELS[name]}, with 95% band", curves + bounds)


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
        bars = [(score.policy["label"], score.objective) for score in own]
        marked = {score.policy["label"] for score in own if score.is_over_budget}
        drawn = draw_ranking(axes, bars, own[0].system["bounds"], own[0].objective_name, marked)
        keys |= {key.get_label(): key for key in drawn}
        axes.set_title(plot_label(own[0].system["label"], 50))
    if keys:
        figure.legend(
            handles=list(keys.values()), loc="outside lower center", ncols=3, frameon=False
        )
    return figure
