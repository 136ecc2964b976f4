"""An audit's timeline: the weighted age of the living, above each source's."""

import math

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from aoi_env._support.arrays import Floats
from aoi_env._support.fonts import plot_label
from aoi_env._support.text import some
from aoi_env.logs.dates import DAY
from aoi_env.tables.units import SECONDS
from evaluation.audits.figures import Audit
from evaluation.output.audit_text import ZONE, by_cost, readable_unit, the_dead, utc_date

_MOST_ROWS = 30
_WIDE_RANGE = 20
_MOST_TICKS = 8
_TICK_SECONDS = (
    *(0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30),
    *(60 * minutes for minutes in (1, 2, 5, 10, 15, 30)),
    *(3600 * hours for hours in (1, 2, 3, 6, 12)),
)


def audit_figure(audit: Audit) -> Figure:
    dead = the_dead(audit)
    living = by_cost(audit.living)[: max(_MOST_ROWS - len(dead), _MOST_ROWS // 2)]
    shown = living + dead[: _MOST_ROWS - len(living)]
    leaves_out_dead = audit.aoi_without_dead is not None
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
            top.plot(middles, _line(each, leaves_out_dead), color=colour, lw=1.3)
    if audit.against:
        names = [plot_label(some(each.files), 40) for each in (audit.against, audit)]
        if audit.started is not None:
            names[0] += ", from its own start"
        top.legend(top.lines, names, frameon=False)
    ages = np.concatenate([np.asarray(line.get_ydata()) for line in top.lines])
    if np.nanmax(ages) > _WIDE_RANGE * np.nanmedian(ages):
        top.set_yscale("log")
        top.yaxis.set_major_formatter(plain)
    else:
        top.set_ylim(bottom=0)
    top.set(ylabel=f"weighted age{of_ages}")
    if leaves_out_dead and (dead or (audit.against and the_dead(audit.against))):
        top.set_title("the living sources", fontsize="medium")
    top.grid(alpha=0.3)
    top.sharex(bottom)
    top.tick_params(labelbottom=False)
    places = {source.name: n for n, source in enumerate(audit.sources)}
    rows = audit.timeline[[places[source.name] for source in shown]]
    # The ages of the dead would take up the whole scale, and leave the living in one colour.
    scaled = [places[s.name] for s in audit.sources if not (s.dead and leaves_out_dead)]
    low, high = np.nanquantile(audit.timeline[scaled], [0.02, 1])
    scale = LogNorm(low, max(high, 4 * low))
    mesh = bottom.pcolormesh(
        audit.edges / size,
        np.arange(len(shown) + 1),
        rows,
        norm=scale,
        cmap="YlOrRd",
        rasterized=True,
    )
    names = [plot_label(s.name, 24) + (" (dead)" if s.dead else "") for s in shown]
    bottom.set_yticks(np.arange(len(shown)) + 0.5, names)
    bottom.invert_yaxis()
    if living and dead:
        bottom.axhline(len(living), color="white", lw=3)
    if clock := clock_ticks(audit):
        bottom.set_xticks([time / size for time in clock], list(clock.values()))
        bottom.set_xlabel(f"clock time ({ZONE})")
    else:
        of_times = f" ({time_unit})" if time_unit else ""
        bottom.set_xlabel(f"time from the start of the log{of_times}")
    if len(shown) < len(audit.sources):
        bottom.set_title(f"the {len(shown)} sources that cost most", fontsize="medium")
    ticks = LogLocator(subs=(1, 3) if high < 300 * low else (1,))
    figure.colorbar(mesh, bar, label=f"age{of_ages}", ticks=ticks, format=plain)
    bar.yaxis.set_minor_formatter(NullFormatter())
    return figure


def _line(audit: Audit, leaves_out_dead: bool) -> Floats:
    return audit.timeline_without_dead if leaves_out_dead else audit.weighted_timeline


def clock_ticks(audit: Audit) -> dict[float, str]:
    """Round clock times, by their time from the start of the log. Each new day has its date."""
    if audit.started is None:
        return {}
    drawn_until = max(audit.until, audit.against.until) if audit.against else audit.until
    seconds = SECONDS[audit.unit or "s"]
    least = (drawn_until - audit.since) * seconds / _MOST_TICKS
    step = next((s for s in _TICK_SECONDS if s >= least), DAY * math.ceil(least / DAY))
    first, last = (audit.started + time * seconds for time in (audit.since, audit.until))
    precision = "minutes" if step >= 60 else "seconds" if step >= 1 else "milliseconds"
    ticks: dict[float, str] = {}
    last_day = None
    for multiple in range(math.ceil(first / step), math.ceil(last / step)):
        date = utc_date(multiple * step)
        label = date.time().isoformat(precision)
        if date.date() != last_day:
            label += f"\n{date:%Y-%m-%d}"
        ticks[(multiple * step - audit.started) / seconds] = label
        last_day = date.date()
    return ticks
