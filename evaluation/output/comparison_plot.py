"""Policies on one system, as bars."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from aoi_env._support.fonts import plot_label
from aoi_env.model.objectives import Objective
from aoi_env.model.system import objective_of
from evaluation.output.figures import BOUND_LINES, look
from evaluation.output.numbers import column_digits, interval, supported
from evaluation.output.tail_plot import draw_tails
from evaluation.simulation.comparison import Comparison
from evaluation.simulation.results import Estimate, sure


class Bar(NamedTuple):
    policy: str
    value: float  # what ranks it: exact where that holds, and otherwise the estimate's mean
    estimate: Estimate
    is_over_budget: bool
    starves: bool
    is_ranked: bool

    @property
    def label(self) -> str:
        marks = ["over budget"] * self.is_over_budget + ["not ranked"] * (not self.is_ranked)
        marks += ["starves"] * (self.starves and math.isfinite(self.value))
        return plot_label(self.policy, 30) + (f" ({', '.join(marks)})" if marks else "")

    @property
    def known(self) -> Estimate:
        return sure(self.value) if self.value == self.estimate.exact else self.estimate

    def text(self, least_digits: int) -> str:
        if self.value == self.estimate.exact:
            return f"{supported(self.known, least=least_digits)} exact"
        return interval(self.estimate, self.starves, least_digits)


def comparison_figure(comparison: Comparison) -> Figure:
    ranked, system, value = comparison.ranked(), comparison.system, comparison.value
    marks = (map(bool, (r.over_budget, r.starved, comparison.rank(r))) for r in ranked)
    bars = [Bar(r.policy, value(r.refined), r.refined, *next(marks)) for r in ranked]
    heights = [1.7 + 0.32 * len(bars), *([3.6] if ranked[0].sources[0].tail else [])]
    figure = Figure(figsize=(8, sum(heights)), layout="constrained")
    top, *below = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    axes = top.subplots()
    keys = draw_ranking(axes, bars, _bounds_to_draw(comparison), objective_of(system), system.unit)
    axes.set_title(plot_label(system.name, 60))
    if keys:
        top.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False)
    for panel in below:
        draw_tails(panel.subplots(), system, ranked)
    return figure


def _bounds_to_draw(comparison: Comparison) -> dict[str, float | None]:
    """Those that the gaps are to, under the keys of `BOUND_LINES`."""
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
    """Returns the keys for a legend. The bounds on the AoI are drawn for that alone."""
    bounds = {k: v or None if k == "objective" else objective.bound(v) for k, v in bounds.items()}
    for row, (policy, value, estimate, *_) in enumerate(bars):
        if math.isfinite(value):
            axes.barh(row, value, height=0.66, color=look(policy).color, alpha=0.8)
        if math.isfinite(value) and value != estimate.exact:
            axes.errorbar(value, row, xerr=estimate.high - value, color="k", capsize=3, lw=1)
    keys = [axes.axvline(x, **BOUND_LINES[key]) for key, x in bounds.items() if x is not None]
    rows = range(len(bars))
    axes.set_yticks(rows, [bar.label for bar in bars])
    axes.set(xlim=(0, None), ylim=(len(bars) - 0.4, -0.6))
    axes.set_xlabel(f"{objective.axis_label(unit)}, with 95% interval (lower is better)")
    values = axes.secondary_yaxis("right")
    digits = column_digits([bar.known for bar in bars])
    values.set_ticks(rows, [bar.text(least) for bar, least in zip(bars, digits, strict=True)])
    values.tick_params(length=0)
    return keys
