"""An audit as one page that needs no other file, for a reader who has not met the manual."""

import base64
import io
from html import escape

from aoi_env._support import fonts
from aoi_env._support.text import printable, some
from evaluation.audits import deaths
from evaluation.audits.figures import FORMAT, Audit
from evaluation.output.audit_plot import audit_figure
from evaluation.output.audit_text import (
    MEANINGS,
    Table,
    dead_table,
    findings,
    living_table,
    span_of,
    verdict,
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
    """`doubts` are the warnings that reading the log gave."""
    headline, *reasons = verdict(audit)
    title = _text(f"How fresh the data was in {some(audit.files)}")
    in_units = f"Ages are in {audit.unit}." if audit.unit else ""
    dead = _section("The dead", deaths.RULE, dead_table(audit))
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
