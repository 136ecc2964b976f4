"""The share of the time that is spent above each age."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from aoi_env._support.fonts import plot_label
from aoi_env.model.system import System
from evaluation.output.figures import look
from evaluation.simulation.results import Result

_RAREST = 1e-4
_SOURCES_SHOWN = 10


def draw_tails(axes: Axes, system: System, results: list[Result]) -> None:
    """A curve for each policy, weighted over the sources; or for one policy, for each source."""
    tails = [[source.tail for source in result.sources if source.tail] for result in results]
    every = [tail for own in tails for tail in own]
    youngest = min(max(tail.ages[1], tail.quantile(0.05)) for tail in every)
    ages = np.geomspace(youngest, max(tail.ages[-1] for tail in every), 800)
    curves: list[tuple[str, Any, dict[str, Any]]]
    if len(results) == 1:
        heaviest = np.sort(np.argsort(-system.weights, kind="stable")[:_SOURCES_SHOWN])
        curves = [(system.names[n], tails[0][n].above(ages), {}) for n in heaviest]
    else:
        curves = [
            (
                result.policy,
                sum(w * tail.above(ages) for w, tail in zip(system.weights, own, strict=True)),
                {**look(result.policy)._asdict(), "markevery": 0.15, "markersize": 4},
            )
            for result, own in zip(results, tails, strict=True)
        ]
    lines = [
        axes.loglog(ages, np.maximum(shares, _RAREST / 10), **style)[0]
        for _, shares, style in curves
    ]
    labels = [plot_label(name, 20) for name, _, _ in curves]
    axes.legend(lines, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8)
    weighted = "weighted " if len(results) > 1 else ""
    age = f"age ({system.unit})" if system.unit else "age"
    axes.set(xlabel=age, ylabel=f"{weighted}share of time above it", ylim=(_RAREST, 1.3))
    axes.grid(alpha=0.3)
