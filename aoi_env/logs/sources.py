"""The names of a table's sources. Names that look alike are one."""

import logging
import unicodedata
from collections import defaultdict

import numpy as np

from aoi_env._util.arrays import Ints
from aoi_env._util.errors import InputError, brief
from aoi_env._util.text import from_spreadsheet_cell, some
from aoi_env.logs.columns import Column
from aoi_env.logs.polls import check_source_count

log = logging.getLogger(__name__)


def of_column(column: Column) -> tuple[list[str], Ints]:
    """The names, and each row's index among them, which is −1 for a row that names none."""
    text = column.frame.text(column.position)
    is_used = np.zeros(len(text.categories) + 1, bool)
    is_used[text.codes] = True
    used = np.flatnonzero(is_used[:-1]).tolist()
    check_source_count(len(used))
    cells = text.categories.tolist()
    by_look: dict[str, list[int]] = defaultdict(list)
    for code in used:
        by_look[_as_seen(from_spreadsheet_cell(cells[code]))].append(code)
    by_look.pop("", None)
    numbers = np.full(len(is_used), -1, np.min_scalar_type(-len(is_used)))
    names: list[str] = []
    for look, codes in by_look.items():
        numbers[codes] = len(names)
        names.append(look if len(codes) > 1 else from_spreadsheet_cell(cells[codes[0]]))
    _mention_likenesses(by_look, column.frame.remarks.file)
    return names, numbers[text.codes]


def _as_seen(text: str) -> str:
    visible = "".join(c for c in text if unicodedata.category(c) != "Cf")
    return " ".join(unicodedata.normalize("NFC", visible).split())


def _mention_likenesses(by_look: dict[str, list[int]], file: str) -> None:
    if joined := [brief(look) for look, codes in by_look.items() if len(codes) > 1]:
        log.info(f"{file}: joined the spellings of {some(joined)} that look alike")
    by_case = defaultdict(list)
    for look in by_look:
        by_case[unicodedata.normalize("NFKC", look).casefold().rstrip(".,;")].append(brief(look))
    if alike := [" and ".join(group) for group in by_case.values() if len(group) > 1]:
        log.warning(f"{file}: {some(alike)} may be one source, but are kept apart")


def of_headings(columns: list[Column]) -> list[str]:
    """The names of sources that have a column each: the part of the headings that differs."""
    headings = [column.heading for column in columns]
    lower = [heading.bare_text for heading in headings]
    upper = [heading.upper.bare_text for heading in headings]
    both = [f"{above} {below}".strip() for above, below in zip(upper, lower, strict=True)]
    for names in (lower, upper, both):
        names = [name or f"column-{c.position + 1}" for name, c in zip(names, columns, strict=True)]
        if len(set(names)) == len(names) and (names == lower or all(upper) or not all(lower)):
            return names
    raise InputError("two columns have one name; rename one")
