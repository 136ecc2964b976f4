"""The figure of `aoi compare --plot`."""

import math

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from aoi_env.text import plot_label
from evaluation.comparison import Comparison
from evaluation.output.figures import BOUND_LINES, look
from evaluation.output.numbers import interval


def comparison_figure(comparison: Comparison) -> Figure:
    ranked = comparison.ranked()
    figure = Figure(figsize=(8, 1.7 + 0.32 * len(ranked)), layout="constrained")
    axes = figure.subplots()
    for row, result in enumerate(ranked):
        aoi = result.aoi
        if math.isfinite(aoi.mean):
            axes.barh(row, aoi.mean, height=0.66, color=look(result.policy).color, alpha=0.8)
            axes.errorbar(aoi.mean, row, xerr=aoi.high - aoi.mean, color="k", capsize=3, lw=1)
        if aoi.exact is not None:
            axes.plot(aoi.exact, row, "o", mfc="white", mec="k", ms=4)
    keys = [axes.axvline(x, **BOUND_LINES[key]) for key, x in comparison.bounds._asdict().items()]
    keys.append(Line2D([], [], marker="o", mfc="white", mec="k", ms=4, ls="", label="exact"))
    rows = range(len(ranked))
    axes.set_yticks(rows, [plot_label(result.policy, 30) for result in ranked])
    axes.set(xlim=(0, None), ylim=(len(ranked) - 0.4, -0.6))
    axes.set_xlabel("weighted AoI, simulated with its 95% interval (lower is better)")
    axes.set_title(plot_label(comparison.system.name, 60))
    values = axes.secondary_yaxis("right")
    values.set_ticks(rows, [interval(result.aoi) for result in ranked])
    values.tick_params(length=0)
    figure.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False)
    return figure
