"""Figures of results: one look for each policy, line charts, bars and tails."""

import math
import zlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from aoi_env._util import text
from aoi_env._util.errors import InputError
from aoi_env._util.text import plot_label
from aoi_env.files import disk
from aoi_env.model.objectives import Objective
from aoi_env.model.system import System, objective_of
from evaluation.output.numbers import column_digits, interval, supported
from evaluation.simulation.comparison import Comparison
from evaluation.simulation.result import Estimate, Result, sure

_FORMATS = ("png", "pdf", "svg")
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1.5, 1, 1.5)))
_MOST_MARKERS = 10  # on one curve
_RAREST = 1e-4  # the least share of the time that a tail shows
_SOURCES_SHOWN = 10  # in the tails of one policy


class Look(NamedTuple):
    color: str
    marker: str  # tells policies apart in black and white


# Colours that colour-blind readers can tell apart, from Okabe and Ito's and Paul Tol's palettes.
_LOOKS = {
    "round-robin": Look("#666666", "s"),
    "shared-queue": Look("#333333", "D"),
    "pattern": Look("#663333", "p"),
    "closed-form": Look("#225555", "d"),
    "insertion-search": Look("#0072B2", "o"),
    "spms-2": Look("#56B4E9", "^"),
    "annealed": Look("#009E73", "P"),
    "uniform": Look("#AAAAAA", "x"),
    "probabilistic": Look("#E69F00", "v"),
    "spms-1": Look("#CC79A7", "<"),
    "max-age": Look("#999933", "+"),
    "max-weight": Look("#EE8866", ">"),
    "whittle": Look("#D55E00", "D"),
    "variance-index": Look("#882255", "X"),
    "relaxed-index": Look("#5588AA", "d"),
    "adaptive-index": Look("#DDAA33", "o"),
    "edf": Look("#BB5566", "v"),
    "look-ahead": Look("#332288", "h"),
    "optimal": Look("#000000", "*"),
    "ppo": Look("#AA4499", "H"),
    "network-ppo": Look("#117733", "*"),
    "set-ppo": Look("#EE7733", "o"),
    "dqn": Look("#44AA99", "8"),
}
_SPARE = ("#CC6677", "#994455", "#AA3377", "#6699CC", "#997700", "#004488")  # for users' policies

BOUND_LINES: dict[str, dict[str, Any]] = {
    "age_agnostic": {"label": "age-agnostic bound", "color": "k", "ls": "--", "lw": 1},
    "any": {"label": "bound for any policy", "color": "k", "ls": ":", "lw": 1},
    "tight": {"label": "tight bound", "color": "k", "ls": "-.", "lw": 1},
    "objective": {"label": "bound on the objective", "color": "k", "ls": "-", "lw": 1},
}


def look(policy: str) -> Look:
    """A policy's colour and marker, which are the same in every figure, whatever its options."""
    digest = zlib.crc32(policy.encode())
    spare = Look(_SPARE[digest % len(_SPARE)], "1234"[digest // len(_SPARE) % 4])
    return _LOOKS.get(policy.partition(":")[0], spare)


def check_path(path: Path) -> None:
    if path.suffix[1:].lower() not in _FORMATS:
        raise InputError(f"cannot tell the format of {path}; end it in .png, .pdf or .svg")
    disk.check_writable(path)


def save(figure: Figure, path: Path) -> None:
    check_path(path)
    text.add_fallbacks(figure)
    with disk.replacing(path) as temporary:
        figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=150)


def save_for_print(figure: Figure, stem: Path) -> None:
    for suffix in (".png", ".pdf"):
        save(figure, stem.with_name(stem.name + suffix))


@dataclass(frozen=True)
class Curve:
    """One line of a chart, with a band round it if it is simulated."""

    label: str
    policy: str | None  # sets the colour; `None` for a bound, whose label is its key
    x: Sequence[float]
    y: Sequence[float]
    half: Sequence[float] | None = None  # of the 95% interval, where `y` is simulated


@dataclass(frozen=True)
class Panel:
    """One line chart of a figure."""

    title: str
    x_label: str
    y_label: str
    curves: list[Curve]


def bounds(x: Sequence[float], values: Sequence[Mapping[str, float | None]]) -> list[Curve]:
    """A curve for each bound in `BOUND_LINES` that is known at some `x`."""
    known = [key for key in BOUND_LINES if any(value.get(key) for value in values)]
    return [Curve(key, None, x, [value.get(key) or math.nan for value in values]) for key in known]


def draw(panels: Sequence[Panel]) -> Figure:
    """A figure of line charts that share one legend, and read in black and white too."""
    columns = len(panels) if len(panels) <= 3 else math.ceil(len(panels) / 2)
    rows = math.ceil(len(panels) / columns)
    styles = _styles(panels)
    per_line = len(styles) if len(styles) <= 2 + columns else 1 + columns
    size = max(6, 4.2 * columns), 3.4 * rows + 0.25 * math.ceil(len(styles) / per_line)
    figure = Figure(figsize=size, layout="constrained")
    lines = {}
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
        half = np.array(curve.half)
        low = np.maximum(y - half, 0)
        axes.fill_between(curve.x, low, y + half, color=style["color"], alpha=0.2, lw=0)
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


class Bar(NamedTuple):
    """One policy in the bar chart of a ranking."""

    policy: str
    value: float  # what ranks it: exact where that holds, and otherwise the estimate's mean
    estimate: Estimate
    is_over_budget: bool
    starves: bool
    is_ranked: bool

    @property
    def label(self) -> str:
        remarks = {
            "over budget": self.is_over_budget,
            "not ranked": not self.is_ranked,
            "starves": self.starves and math.isfinite(self.value),
        }
        said = ", ".join(remark for remark, applies in remarks.items() if applies)
        name = plot_label(self.policy, 30)
        return f"{name} ({said})" if said else name

    @property
    def known(self) -> Estimate:
        return sure(self.value) if self.value == self.estimate.exact else self.estimate

    def text(self, least_digits: int) -> str:
        if self.value == self.estimate.exact:
            return f"{supported(self.known, least=least_digits)} exact"
        return interval(self.estimate, self.starves, least_digits)


def comparison_figure(comparison: Comparison) -> Figure:
    """A comparison's ranking as bars, with the tails below them if the runs kept any."""
    ranked = comparison.ranked()
    system = comparison.system
    bars = [
        Bar(
            result.policy,
            comparison.value(result.refined),
            result.refined,
            is_over_budget=bool(result.over_budget),
            starves=bool(result.starved),
            is_ranked=comparison.rank(result) is not None,
        )
        for result in ranked
    ]
    heights = [1.7 + 0.32 * len(bars)]
    if ranked[0].sources[0].tail:
        heights.append(3.6)
    figure = Figure(figsize=(8, sum(heights)), layout="constrained")
    top, *below = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    axes = top.subplots()
    keys = draw_ranking(axes, bars, _bounds_to_draw(comparison), objective_of(system), system.unit)
    axes.set_title(plot_label(system.name, 60))
    if keys:
        top.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False)
    if below:
        draw_tails(below[0].subplots(), system, ranked)
    return figure


def _bounds_to_draw(comparison: Comparison) -> dict[str, float | None]:
    """The bounds that the gaps are to, under the keys of `BOUND_LINES`."""
    if not comparison.system.scores_aoi:
        return {"objective": comparison.bound}
    if comparison.system.replays:
        return comparison.bounds._asdict()
    for_any = "tight" if comparison.proves else "any"
    return {"age_agnostic": comparison.bounds.age_agnostic, for_any: comparison.bound}


def draw_ranking(
    axes: Axes,
    bars: Sequence[Bar],
    bounds: Mapping[str, float | None],
    objective: Objective,
    unit: str | None,
) -> list[Line2D]:
    """Draw the bars and the bounds, and return the bounds' lines for a legend.

    A bound on the AoI is drawn only where the AoI is the objective.
    """
    for row, bar in enumerate(bars):
        if not math.isfinite(bar.value):
            continue
        axes.barh(row, bar.value, height=0.66, color=look(bar.policy).color, alpha=0.8)
        if bar.value != bar.estimate.exact:
            half = bar.estimate.high - bar.value
            axes.errorbar(bar.value, row, xerr=half, color="k", capsize=3, lw=1)
    keys = []
    for name, bound in bounds.items():
        if x := bound if name == "objective" else objective.bound(bound):
            keys.append(axes.axvline(x, **BOUND_LINES[name]))
    rows = range(len(bars))
    axes.set_yticks(rows, [bar.label for bar in bars])
    axes.set(xlim=(0, None), ylim=(len(bars) - 0.4, -0.6))
    axes.set_xlabel(f"{objective.axis_label(unit)}, with 95% interval (lower is better)")
    values = axes.secondary_yaxis("right")
    digits = column_digits([bar.known for bar in bars])
    values.set_ticks(rows, [bar.text(least) for bar, least in zip(bars, digits, strict=True)])
    values.tick_params(length=0)
    return keys


def draw_tails(axes: Axes, system: System, results: list[Result]) -> None:
    """Draw the share of the time above each age.

    Each policy gets a curve, weighted over the sources. A single policy gets one for each source.
    """
    tails = [[source.tail for source in result.sources if source.tail] for result in results]
    every = [tail for by_source in tails for tail in by_source]
    youngest = min(max(tail.ages[1], tail.quantile(0.05)) for tail in every)
    ages = np.geomspace(youngest, max(tail.ages[-1] for tail in every), 800)
    lines: list[Any] = []
    labels: list[str] = []

    def draw(name: str, shares: Any, **style: Any) -> None:
        lines.extend(axes.loglog(ages, np.maximum(shares, _RAREST / 10), **style))
        labels.append(plot_label(name, 20))

    if len(results) == 1:
        for n in np.sort(np.argsort(-system.weights, kind="stable")[:_SOURCES_SHOWN]):
            draw(system.names[n], tails[0][n].above(ages))
    else:
        for result, by_source in zip(results, tails, strict=True):
            shares = sum(w * t.above(ages) for w, t in zip(system.weights, by_source, strict=True))
            style = look(result.policy)._asdict()
            draw(result.policy, shares, markevery=0.15, markersize=4, **style)
    axes.legend(lines, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8)
    weighted = "weighted " if len(results) > 1 else ""
    age = f"age ({system.unit})" if system.unit else "age"
    axes.set(xlabel=age, ylabel=f"{weighted}share of time above it", ylim=(_RAREST, 1.3))
    axes.grid(alpha=0.3)
