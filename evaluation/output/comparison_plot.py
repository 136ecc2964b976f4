"""Policies on one system, as bars."""

import math
from collections.abc import Collection, Mapping, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from aoi_env._support.text import plot_label
from evaluation.output.figures import BOUND_LINES, look
from evaluation.output.numbers import interval
from evaluation.output.tail_plot import draw_tails
from evaluation.output.wording import AXIS_LABELS, objective_name
from evaluation.simulation.comparison import Comparison
from evaluation.simulation.results import Estimate


def comparison_figure(comparison: Comparison) -> Figure:
    ranked, system = comparison.ranked(), comparison.system
    bars = [(result.policy, result.refined) for result in ranked]
    heights = [1.7 + 0.32 * len(bars), *([3.6] if ranked[0].sources[0].tail else [])]
    figure = Figure(figsize=(8, sum(heights)), layout="constrained")
    top, *below = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    axes, marked = top.subplots(), {result.policy for result in ranked if result.over_budget}
    keys = draw_ranking(axes, bars, comparison.all_bounds, objective_name(system), marked)
    axes.set_title(plot_label(system.name, 60))
    if keys:
        top.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False)
    for panel in below:
        draw_tails(panel.subplots(), system, ranked)
    return figure


def draw_ranking(
    axes: Axes,
    bars: Sequence[tuple[str, Estimate]],
    bounds: Mapping[str, float | None],
    objective: str = "AoI",
    over_budget: Collection[str] = (),
) -> list[Line2D]:
    """Returns the keys for a legend. The bounds are of the AoI, and are drawn for that alone."""
    bounds = bounds if objective == "AoI" else {}
    for row, (policy, aoi) in enumerate(bars):
        if math.isfinite(aoi.mean):
            axes.barh(row, aoi.mean, height=0.66, color=look(policy).color, alpha=0.8)
            axes.errorbar(aoi.mean, row, xerr=aoi.high - aoi.mean, color="k", capsize=3, lw=1)
        if aoi.exact is not None:
            axes.plot(aoi.exact, row, "o", mfc="white", mec="k", ms=4)
    keys = [axes.axvline(x, **BOUND_LINES[key]) for key, x in bounds.items() if x is not None]
    if any(aoi.exact is not None for _, aoi in bars):
        keys.append(Line2D([], [], marker="o", mfc="white", mec="k", ms=4, ls="", label="exact"))
    rows = range(len(bars))
    axes.set_yticks(
        rows, [plot_label(p, 30) + (" (over budget)" if p in over_budget else "") for p, _ in bars]
    )
    axes.set(xlim=(0, None), ylim=(len(bars) - 0.4, -0.6))
    axes.set_xlabel(f"{AXIS_LABELS[objective]}, refined, with 95% interval (lower is better)")
    values = axes.secondary_yaxis("right")
    values.set_ticks(rows, [interval(aoi) for _, aoi in bars])
    values.tick_params(length=0)
    return keys
