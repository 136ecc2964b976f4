"""An audit's timeline: the weighted age, above each source's."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from aoi_env._support.fonts import plot_label
from aoi_env._support.text import some
from evaluation.audits.figures import Audit
from evaluation.output.audit_text import by_cost, readable_unit

_MOST_ROWS = 30
_WIDE_RANGE = 20


def audit_figure(audit: Audit) -> Figure:
    shown = by_cost(audit)[:_MOST_ROWS]
    height = 0.5 + 0.2 * len(shown)
    figure = Figure(figsize=(9, 3.4 + height), layout="constrained")
    (top, corner), (bottom, bar) = figure.subplots(
        2, 2, height_ratios=[2.6, height], width_ratios=[50, 1]
    )
    corner.set_axis_off()
    time_unit, size = readable_unit(audit.until, audit.unit)
    of_ages, plain = f" ({audit.unit})" if audit.unit else "", FuncFormatter(lambda v, _: f"{v:g}")
    for each, colour in ((audit.against, "#999999"), (audit, "#0072B2")):
        if each:
            middles = (each.edges[1:] + each.edges[:-1]) / 2 / size
            top.plot(middles, each.weighted_timeline, color=colour, lw=1.3)
    if audit.against:
        names = [plot_label(some(each.files), 40) for each in (audit.against, audit)]
        top.legend(top.lines, names, frameon=False)
    ages = np.concatenate([np.asarray(line.get_ydata()) for line in top.lines])
    if np.nanmax(ages) > _WIDE_RANGE * np.nanmedian(ages):
        top.set_yscale("log")
        top.yaxis.set_major_formatter(plain)
    else:
        top.set_ylim(bottom=0)
    top.set(ylabel=f"weighted age{of_ages}")
    top.grid(alpha=0.3)
    top.sharex(bottom)
    top.tick_params(labelbottom=False)
    places = {source.name: n for n, source in enumerate(audit.sources)}
    rows = audit.timeline[[places[source.name] for source in shown]]
    low, high = np.nanquantile(audit.timeline, [0.02, 1])
    scale = LogNorm(low, max(high, 4 * low))
    mesh = bottom.pcolormesh(
        audit.edges / size,
        np.arange(len(shown) + 1),
        rows,
        norm=scale,
        cmap="YlOrRd",
        rasterized=True,
    )
    names = [plot_label(source.name, 24) for source in shown]
    bottom.set_yticks(np.arange(len(shown)) + 0.5, names)
    bottom.invert_yaxis()
    bottom.set_xlabel("time from the start of the log" + (f" ({time_unit})" if time_unit else ""))
    if len(shown) < len(audit.sources):
        bottom.set_title(f"the {len(shown)} sources that cost most", fontsize="medium")
    ticks = LogLocator(subs=(1, 3) if high < 300 * low else (1,))
    figure.colorbar(mesh, bar, label=f"age{of_ages}", ticks=ticks, format=plain)
    bar.yaxis.set_minor_formatter(NullFormatter())
    return figure
