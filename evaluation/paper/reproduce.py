"""`reproduce`: the paper's figures with their data, its table, and a check of its claims."""

import itertools
import logging
import os
import textwrap
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from aoi_env._util import checks, progress
from aoi_env.files import disk
from evaluation.output import figures
from evaluation.output.figures import Panel
from evaluation.output.tables import WIDTH, ReportTable, csv_text, paragraph, table
from evaluation.paper import studies
from evaluation.paper.studies import Claims, Runs

log = logging.getLogger(__name__)

_STUDIES = (
    studies.over_mean,
    studies.over_second_moment,
    studies.progress_over_length,
    studies.gains_against_spms,
    studies.against_whittle,
)
_VERDICTS: dict[object, str] = {True: "agrees", False: "DISAGREES", None: "not comparable"}
_AXES = studies.MEANS, studies.SECOND_MOMENTS, studies.AGE_AGNOSTIC_SIZES
_RANGES = (
    "The paper's text gives no range for s₂, q₂, or N in figure 4. They run here over "
    + ", ".join(f"{values[0]} to {values[-1]}" for values in _AXES)
    + ". A claim agrees only if it holds at every point. SPMS-2 is a reconstruction."
)


def reproduce(
    out: str | os.PathLike[str], better: bool = False, seed: int = 0
) -> dict[str, ReportTable]:
    """Draw the paper's figures anew, and check its claims.

    Args:
        out: The folder for the figures and tables.
        better: Add this project's policies to the figures.
        seed: Of the simulations.

    Returns:
        The tables `computing-time` and `claims`, of the kind that `report` gives.

    Raises:
        InputError: If the folder cannot be written.
    """
    runs = Runs(checks.whole("seed", seed, 0), better)
    folder = Path(out)
    disk.make_folder(folder)
    disk.check_writable(folder / "claims.md")
    claims: dict[str, Claims] = {}
    with progress.task("studies", len(_STUDIES)) as advance:
        for run_study in _STUDIES:
            study = run_study(runs)
            for name, panels in study.figures.items():
                figures.save_for_print(figures.draw(panels), folder / name)
                disk.write_text(folder / f"{name}.csv", csv_text(_points(panels)))
            claims |= study.claims
            advance(1)
    times, claims["table"] = studies.computing_time()
    tables = {"computing-time": times, "claims": _claims_table(claims)}
    for name, found in tables.items():
        disk.write_text(folder / f"{name}.md", found.text("markdown"))
        disk.write_text(folder / f"{name}.csv", found.text("csv"))
    log.info(f"wrote the figures and tables to {folder}")
    return tables


def summary(tables: dict[str, ReportTable]) -> str:
    """The tables as text for a terminal, where the claims are too wide to stand side by side."""
    times = tables["computing-time"]
    claims = tables["claims"]
    lines = [table(times.header, times.rows), paragraph(times.note), "", paragraph(claims.note), ""]
    heading = f"{'figure':7}{'verdict':16}the paper's claim, and what is computed here"
    lines += [heading, "─" * WIDTH]
    for figure, text, computed, verdict in claims.rows:
        wrapped = textwrap.wrap(text, WIDTH - 23) + textwrap.wrap(f"Here: {computed}", WIDTH - 23)
        lines += [f"{figure:7}{verdict:16}{wrapped[0]}", *(" " * 23 + part for part in wrapped[1:])]
    counts = Counter(row[-1].lower() for row in claims.rows)
    return "\n".join([*lines, "", ", ".join(f"{v}: {n}" for v, n in counts.items()), ""])


def _claims_table(by_figure: dict[str, Claims]) -> ReportTable:
    header = ["figure", "claim", "computed", "verdict"]
    rows = [
        [figure, text, computed, _VERDICTS[agrees]]
        for figure, claims in by_figure.items()
        for text, (computed, agrees) in claims.items()
    ]
    data = [dict(zip(header, row, strict=True)) for row in rows]
    return ReportTable(header, rows, data, 4, _RANGES)


def _points(panels: list[Panel]) -> Iterator[dict[str, Any]]:
    keys = "panel", "curve", "x_name", "x", "y_name", "y", "half_interval"
    for panel in panels:
        for curve in panel.curves:
            for x, y, half in itertools.zip_longest(curve.x, curve.y, curve.half or []):
                row = panel.title, curve.label, panel.x_label, x, panel.y_label, y, half
                yield dict(zip(keys, row, strict=True))
