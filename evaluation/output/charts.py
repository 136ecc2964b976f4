"""Line charts with interval bands, which read in black and white too."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from aoi_env._support.fonts import plot_label
from evaluation.output.figures import BOUND_LINES, look

_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1.5, 1, 1.5)))
_MOST_MARKERS = 10


@dataclass(frozen=True)
class Curve:
    label: str
    policy: str | None  # sets the colour; `None` for a bound, whose label is its key
    x: Sequence[float]
    y: Sequence[float]
    half: Sequence[float] | None = None  # of the 95% interval, where `y` is simulated


@dataclass(frozen=True)
class Panel:
    title: str
    x_label: str
    y_label: str
    curves: list[Curve]


def bounds(x: Sequence[float], values: Sequence[Mapping[str, float | None]]) -> list[Curve]:
    known = [key for key in BOUND_LINES if any(value.get(key) for value in values)]
    return [Curve(key, None, x, [value.get(key) or math.nan for value in values]) for key in known]


def draw(panels: Sequence[Panel]) -> Figure:
    """The panels share one legend."""
    columns = len(panels) if len(panels) <= 3 else math.ceil(len(panels) / 2)
    rows, styles = math.ceil(len(panels) / columns), _styles(panels)
    per_line = len(styles) if len(styles) <= 2 + columns else 1 + columns
    size = max(6, 4.2 * columns), 3.4 * rows + 0.25 * math.ceil(len(styles) / per_line)
    figure, lines = Figure(figsize=size, layout="constrained"), {}
    for place, panel in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, place)
        for number, curve in enumerate(panel.curves):
            lines[curve.label] = _draw_curve(axes, curve, styles[curve.label], number)
        _format_axes(axes, panel)
    keys = [lines[label] for label in styles], [style["label"] for style in styles.values()]
    figure.legend(*keys, loc="outside lower center", ncols=per_line, frameon=False, handlelength=3)
    return figure


def _styles(panels: Sequence[Panel]) -> dict[str, dict[str, Any]]:
    """Curves of one colour, such as a policy with different options, get different dashes."""
    curves = {curve.label: curve for panel in panels for curve in panel.curves}
    styles: dict[str, dict[str, Any]] = {}
    uses: dict[str, int] = defaultdict(int)
    for label, curve in curves.items():
        if curve.policy is not None:
            colour, marker = look(curve.policy)
            styles[label] = {
                "label": plot_label(label, 36),
                "color": colour,
                "marker": marker,
                "ls": _DASHES[uses[colour] % len(_DASHES)],
                "mfc": "white" if uses[colour] % 2 else colour,
                "ms": 10 if marker.isdigit() else 5,  # those are thin strokes
                "lw": 1.3,
            }
            uses[colour] += 1
    return styles | {key: style for key, style in BOUND_LINES.items() if key in curves}


def _draw_curve(axes: Axes, curve: Curve, style: dict[str, Any], number: int) -> Any:
    y = np.where(np.isfinite(curve.y), curve.y, np.nan)
    if curve.half is not None:
        low, high = y - np.array(curve.half), y + np.array(curve.half)
        axes.fill_between(curve.x, np.maximum(low, 0), high, color=style["color"], alpha=0.2, lw=0)
    every = math.ceil(len(y) / _MOST_MARKERS)
    # Markers are staggered, so that curves which coincide can all be seen.
    return axes.plot(curve.x, y, markevery=(number % every, every), **style)[0]


def _format_axes(axes: Axes, panel: Panel) -> None:
    axes.set(xlabel=plot_label(panel.x_label, 50), ylabel=plot_label(panel.y_label, 50))
    axes.set_title(plot_label(panel.title, 44), fontsize="medium")
    axes.grid(color="0.92")
    axes.set_axisbelow(True)
    xs = np.unique(np.concatenate([curve.x for curve in panel.curves]))
    if xs[0] > 0 and xs[-1] >= 30 * xs[0] and np.median(xs) < xs[-1] / 4:
        axes.set_xscale("log")
    elif (xs % 1 == 0).all():
        axes.xaxis.set_major_locator(_whole_ticks())
    if all(float(y).is_integer() for curve in panel.curves for y in curve.y):
        axes.yaxis.set_major_locator(_whole_ticks())


def _whole_ticks() -> MaxNLocator:
    return MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True)
