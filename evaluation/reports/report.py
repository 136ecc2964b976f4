"""`report`: writes a sweep's tables and figures."""

import itertools
import logging
import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from matplotlib.figure import Figure

from aoi_env._util import checks, progress, specs
from aoi_env._util.errors import InputError, brief, unknown
from aoi_env.files import disk
from evaluation.output import figures
from evaluation.output.tables import SUFFIXES, ReportTable
from evaluation.reports import boards, learners, plots
from evaluation.reports.scores import by_system
from evaluation.sweeps.bounds import with_best_bounds
from evaluation.sweeps.table import Sweep, load_sweep
from evaluation.sweeps.tasks import FAILED, PENDING
from policies import registry

log = logging.getLogger(__name__)


def report(
    folder: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    baseline: str | None = None,
    *,
    policies: Iterable[str] | str | None = None,
    labels: Mapping[str, str] | None = None,
) -> dict[str, ReportTable]:
    """Write a sweep's tables and figures.

    Args:
        folder: The `out` of a sweep.
        out: By default `folder/report`.
        baseline: The policy that differences are from. By default, each system's best.
        policies: The only ones to show.
        labels: Other names for some policies.

    Returns:
        The tables `ranking`, `differences`, `leaderboard` and `gaps`, and `learners` if there are
        any. Each has its rows as dicts in `data`, and gives `text("markdown")`, `text("latex")` and
        `text("csv")`.

    Raises:
        InputError: If the folder holds no sweep, or none of a policy that is named.
    """
    sweep = _with_best_bounds(load_sweep(folder))
    _warn_of_its_state(sweep)
    known = [policy["label"] for policy in sweep.manifest["policies"]]
    shown = _shown(known, policies, labels or {})
    scores = by_system(sweep, shown)
    unit = sweep.manifest.get("score_against", "")  # the policy whose score is 1
    against = [score for (score,) in by_system(sweep, {unit: unit}).values()] if unit else []
    for note in boards.withdrawals(scores):
        log.warning(note)
    if baseline and baseline not in shown.values():
        baseline = shown[_label(baseline, list(shown), "baseline")]
    board = boards.unscored if sweep.manifest.get("partial") else boards.leaderboard
    tables = {
        "ranking": boards.ranking(scores),
        "differences": boards.differences(scores, baseline),
        "leaderboard": board(scores, sweep.manifest["name"], against),
        "gaps": boards.gaps(scores, against),
    }
    drawn: Iterable[tuple[str, Figure]] = plots.all_figures(scores)
    if entries := learners.entries_of(sweep, scores):
        tables["learners"] = learners.table(sweep, entries)
    complete = [entry for entry in entries if entry.is_complete and unit]
    if complete:
        drawn = itertools.chain(drawn, [("performance-profile", learners.profiles(complete, unit))])
    target = sweep.folder / "report" if out is None else Path(out)
    disk.make_folder(target)
    for name, table in tables.items():
        for style, suffix in SUFFIXES.items():
            disk.write_text(target / f"{name}{suffix}", table.text(style))
    with progress.task("figures") as advance:
        for name, figure in drawn:
            figures.save_for_print(figure, target / re.sub(r"[^\w-]", "_", name)[:80])
            advance(1)
    # An earlier report's files on learners would pass for this one's. They go once all is written.
    if not entries:
        _remove(target / "learners", SUFFIXES.values())
    if not complete:
        _remove(target / "performance-profile", (".png", ".pdf"))
    log.info(f"wrote the tables and figures to {target}")
    return tables


def _warn_of_its_state(sweep: Sweep) -> None:
    statuses = Counter(row["status"] for row in sweep.rows)
    if statuses[FAILED] or statuses[PENDING]:
        log.warning(
            f"the report lacks {statuses[FAILED]:,} cells that failed and {statuses[PENDING]:,} "
            "that have not run; run the sweep again"
        )
    if len(sweep.versions) > 1:
        log.warning(f"the cells were made under {len(sweep.versions)} sets of package versions")


def _with_best_bounds(sweep: Sweep) -> Sweep:
    systems = [with_best_bounds(entry, sweep.folder) for entry in sweep.manifest["systems"]]
    return replace(sweep, manifest=sweep.manifest | {"systems": systems})


def _remove(stem: Path, suffixes: Iterable[str]) -> None:
    for suffix in suffixes:
        stem.with_suffix(suffix).unlink(missing_ok=True)


def _shown(
    known: list[str], policies: Iterable[str] | str | None, labels: Mapping[str, str]
) -> dict[str, str]:
    """From the label of each policy to show, to its name in the report."""
    if isinstance(policies, str):
        policies = [policies]
    listed = known if policies is None else policies
    shown = {label: label for label in (_label(policy, known, "policy") for policy in listed)}
    if not shown:
        raise InputError("policies is empty; name at least one, or leave it out for all")
    for policy, name in labels.items():
        label = _label(policy, list(shown), "policy to label")
        shown[label] = checks.text("a label", name) or label
    name, uses = Counter(shown.values()).most_common(1)[0]
    if uses > 1:
        raise InputError(f"{uses} policies would have the label {brief(name)}; give each its own")
    return shown


def _label(policy: str, labels: list[str], role: str) -> str:
    with suppress(InputError):  # an alias will do
        policy = policy if policy in labels else specs.format_spec(*registry.parse(policy))
    if policy not in labels:
        raise unknown(role, policy, labels)
    return policy
