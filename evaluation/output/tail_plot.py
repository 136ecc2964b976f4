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
