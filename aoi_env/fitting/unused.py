"""Looks through the columns that were not used for evidence that the reading is wrong."""

import logging
from collections.abc import Sequence

import numpy as np
import scipy

from aoi_env._support.arrays import Flags, Floats, Ints
from aoi_env.fitting import columns, outcomes
from aoi_env.fitting.meanings import names_a_time
from aoi_env.tables import cells as cell_values
from aoi_env.tables.table import Table

log = logging.getLogger(__name__)

_SIGNIFICANCE = 1e-3
_APART = 0.2  # the spread of the groups' log times; two equal groups then differ by half
_SEPARATE = 0.6  # the share of the variance that such groups explain, if they are sources
_MOST_COLUMNS = 200


def check(
    table: Table, choice: columns.Choice, rows: list[list[str]], times: Floats, sources: Ints
) -> None:
    """`rows` are a random sample of the table, with their times and their sources."""
    unused = [c for c in choice.unused(table) if any(row[c] for row in rows)][:_MOST_COLUMNS]
    arrived, file = times > 0, table.remarks.file
    logs, sources = np.log(times[arrived]), np.unique(sources[arrived], return_inverse=True)[1]
    logs -= (np.bincount(sources, logs) / np.bincount(sources))[sources]
    for column in unused:
        cells, label = [row[column].strip() for row in rows], table.label(column)
        heading = table.headings[column]
        if choice.outcome is None and outcomes.may_tell_of_losses(table, column, cells):
            log.warning(
                f"{file}: {label} may tell of losses, and is not used; see --outcome-column and "
                "--success"
            )
            continue
        if heading.unit or names_a_time(heading) or cell_values.is_date(cells[0]):
            continue
        kept = [cell[:100] for cell, has_time in zip(cells, arrived, strict=True) if has_time]
        ratio, may_be_sources = _split(kept, logs, _SIGNIFICANCE / len(unused))
        if ratio:
            doubt = f"{label} splits the times into groups that differ up to {ratio:.2g}-fold"
            if may_be_sources and choice.may_lack_sources and columns.may_be_a_label(table, column):
                raise table.question(doubt, "--source-column (or 'none')")
            log.warning(f"{file}: {doubt}, and is not used; see --source-column")
        elif choice.may_lack_sources and all(cells) and _lose_unequally(cells, times < 0):
            log.warning(
                f"{file}: {label} splits the rows into groups that lose unequally, and is not "
                "used; see --source-column"
            )


def _lose_unequally(cells: Sequence[str], lost: Flags) -> bool:
    """By a chi-squared test, for groups that take turns: others may only mark an outage."""
    _, group, sizes = np.unique(cells, return_inverse=True, return_counts=True)
    takes_turns = np.count_nonzero(np.diff(group)) > 4 * len(sizes)
    if not (takes_turns and 0 < lost.mean() < 1 and sizes.min() >= max(10, sizes.max() / 4)):
        return False
    counts = [np.bincount(group, each) for each in (lost, ~lost)]
    return bool(scipy.stats.chi2_contingency(counts).pvalue < _SIGNIFICANCE / 10)


def _split(cells: Sequence[str], logs: Floats, significance: float) -> tuple[float, bool]:
    """By an analysis of variance: the ratio of the groups' extremes, or 0 if they are alike."""
    _, group, sizes = np.unique(cells, return_inverse=True, return_counts=True)
    groups, count = len(sizes), len(cells)
    if not 1 < groups <= count / 3:
        return 0.0, False
    means = np.bincount(group, logs) / sizes
    between = float(sizes @ (means - logs.mean()) ** 2)
    within = float(np.sum((logs - means[group]) ** 2)) / (count - groups)
    is_apart = (between - (groups - 1) * within) / count >= _APART**2
    f_statistic = between / (groups - 1) / (within + 1e-300)
    if not is_apart or scipy.special.fdtrc(groups - 1, count - groups, f_statistic) > significance:
        return 0.0, False
    is_separate = between >= _SEPARATE * count * logs.var()
    is_balanced = 4 * np.median(sizes) >= sizes.max()
    return float(np.exp(np.ptp(means[sizes >= 3]))), is_separate and is_balanced
