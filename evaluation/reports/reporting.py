"""`report`: writes a sweep's tables and figures."""

import logging
import os
import re
from collections import Counter
from contextlib import suppress
from pathlib import Path

from aoi_env._support import progress, specs
from aoi_env._support.errors import InputError, unknown
from aoi_env.files import disk
from evaluation.output import figures
from evaluation.output.tables import SUFFIXES, ReportTable
from evaluation.reports import leaderboard, plots, rankings
from evaluation.reports.scores import by_system
from evaluation.sweeps.table import load_sweep
from evaluation.sweeps.tasks import FAILED, PENDING
from policies import registry

log = logging.getLogger(__name__)


def report(
    folder: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    baseline: str | None = None,
) -> dict[str, ReportTable]:
    """Write into `out`, by default `folder/report`. Returns the tables by name."""
    sweep = load_sweep(folder)
    statuses = Counter(row["status"] for row in sweep.rows)
    if statuses[FAILED] or statuses[PENDING]:
        log.warning(
            f"the report lacks {statuses[FAILED]:,} cells that failed and {statuses[PENDING]:,} "
            "that have not run; run the sweep again"
        )
    if len(sweep.versions) > 1:
        log.warning(f"the cells were made under {len(sweep.versions)} sets of package versions")
    labels = [policy["label"] for policy in sweep.manifest["policies"]]
    scores = by_system(sweep)
    tables = {
        "ranking": rankings.ranking(scores),
        "differences": rankings.differences(scores, baseline and _label(baseline, labels)),
        "leaderboard": leaderboard.leaderboard(scores, sweep.manifest["name"]),
        "gaps": leaderboard.gaps(scores),
    }
    target = sweep.folder / "report" if out is None else Path(out)
    disk.make_folder(target)
    for name, table in tables.items():
        for style, suffix in SUFFIXES.items():
            disk.write_text(target / f"{name}{suffix}", table.text(style))
    with progress.task("figures") as advance:
        for name, figure in plots.all_figures(scores):
            figures.save_for_print(figure, target / re.sub(r"[^\w-]", "_", name)[:80])
            advance(1)
    log.info(f"wrote the tables and figures to {target}")
    return tables


def _label(baseline: str, labels: list[str]) -> str:
    with suppress(InputError):  # an alias will do
        baseline = baseline if baseline in labels else specs.format_spec(*registry.parse(baseline))
    if baseline not in labels:
        raise unknown("baseline", baseline, labels)
    return baseline
