"""An audit as one page with a timeline, for a reader who has not met the manual."""

import base64
import io
import math
from html import escape

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from aoi_env._util import text as fonts
from aoi_env._util.arrays import Floats
from aoi_env._util.text import plot_label, printable, some
from aoi_env.logs.dates import DAY
from aoi_env.tables.units import SECONDS
from evaluation.field import audit_figures
from evaluation.field.audit_figures import FORMAT, Audit
from evaluation.field.audit_text import (
    MEANINGS,
    ZONE,
    Table,
    by_cost,
    dead_table,
    findings,
    living_table,
    readable_unit,
    span_of,
    the_dead,
    utc_date,
    verdict,
)

_MOST_ROWS = 30
_WIDE_RANGE = 20
_MOST_TICKS = 8
_TICK_SECONDS = (
    *(0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30),
    *(60 * minutes for minutes in (1, 2, 5, 10, 15, 30)),
    *(3600 * hours for hours in (1, 2, 3, 6, 12)),
)

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 58rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem } h2 { font-size: 1.15rem; margin-top: 2rem }
.verdict { border-left: .4rem solid #777; background: #f4f4f4; padding: .7rem 1.1rem }
.verdict p { margin: .2rem 0 } .verdict .result { font-size: 1.3rem; font-weight: 600 }
.dead { border-color: #b3261e; background: #fcefee }
.late { border-color: #b87700; background: #fdf6e6 }
.on-time { border-color: #1b7a43; background: #edf7f0 }
.aside, dl { color: #555; font-size: .9rem }
img { width: 100% } .wide { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .6rem; text-align: right; border-bottom: 1px solid #ddd }
td, thead th { white-space: nowrap } tr > :first-child { text-align: left; min-width: 6rem }
tbody th { font-weight: normal }
dl { display: grid; grid-template-columns: max-content auto; gap: 0 1rem } dd { margin: 0 }
"""


def audit_page(audit: Audit, doubts: list[str]) -> str:
    """An audit as HTML that needs no other file. `doubts` are the warnings from reading the log."""
    headline, *reasons = verdict(audit)
    title = _text(f"How fresh the data was in {some(audit.files)}")
    in_units = f"Ages are in {audit.unit}." if audit.unit else ""
    dead = _section("The dead", audit_figures.RULE, dead_table(audit))
    living = _section("The living", f"The costliest come first. {in_units}", living_table(audit))
    cautions = f"<h2>Cautions about the log</h2><ul>{_each('li', doubts)}</ul>" if doubts else ""
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="generator" content="aoi audit, format {FORMAT}">
<title>{title}</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>{title}</h1>
<section class="verdict {audit.verdict.replace(" ", "-")}">
<p class="result">{_text(headline)}</p>
<p>{_text(" ".join(reasons))}</p>
</section>
<p class="aside">{_text(span_of(audit))}</p>
<p>A source's <b>age</b> is the time since its newest reading was taken. It grows until a fresher
one arrives. The <b>Age of Information (AoI)</b> is the average of that age over time, and the
weighted AoI averages it over the sources, by how much each counts. Lower is fresher.</p>
{dead}
{living}
<h2>Over time</h2>
<img alt="The weighted age over time, above the age of each source" src="{_picture(audit)}">
<p class="aside">Each source has a row, which is darker where its data was older, and white until it
first answered. Each point is a mean over a short interval, so the worst ages are higher.</p>
<h2>Further findings</h2>
<ul>{_each("li", findings(audit))}</ul>
{cautions}
<p class="aside">These figures are measured from the log, with no model. Each source's age runs
from its first delivery to the end of the log.</p>
</body>
</html>
"""


def _section(heading: str, lead: str, table: Table) -> str:
    """A table with its key, or nothing if it has no rows."""
    header, rows = table
    if not rows:
        return ""
    body = "\n".join(f"<tr>{_each('th', row[:1])}{_each('td', row[1:])}</tr>" for row in rows)
    key = "".join(_each("dt", [word]) + _each("dd", [MEANINGS[word]]) for word in header[1:])
    return f"""<h2>{heading}</h2>
<p>{_text(lead)}</p>
<div class="wide"><table>
<thead><tr>{_each("th", header)}</tr></thead>
<tbody>
{body}
</tbody>
</table></div>
<dl>{key}</dl>"""


def _text(text: str) -> str:
    return escape(printable(text))


def _each(tag: str, texts: list[str]) -> str:
    return "".join(f"<{tag}>{_text(text)}</{tag}>" for text in texts)


def _picture(audit: Audit) -> str:
    figure = audit_figure(audit)
    fonts.add_fallbacks(figure)
    figure.savefig(content := io.BytesIO(), format="png", dpi=150)
    return f"data:image/png;base64,{base64.b64encode(content.getvalue()).decode()}"


def audit_figure(audit: Audit) -> Figure:
    """An audit's timeline: the weighted age of the living sources, above each source's age."""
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
    of_ages = f" ({audit.unit})" if audit.unit else ""
    plain = FuncFormatter(lambda v, _: f"{v:g}")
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
