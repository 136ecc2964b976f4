"""Results as plain text that fits 80 columns. Nothing in it is read as markup."""

import textwrap
from collections.abc import Sequence

from rich.cells import cell_len, chop_cells

from aoi_env._support.text import printable

WIDTH = 80
_NARROWEST_LABEL = 12


def table(header: Sequence[str], rows: Sequence[Sequence[str]], label: int = 0) -> str:
    """Numbers align right and are never cut. The `label` column aligns left, and folds to fit."""
    cells = [list(header), *([*r[:label], printable(r[label], 120), *r[label + 1 :]] for r in rows)]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    fixed = sum(widths) - widths[label]
    roomy = fixed + min(widths[label], 16) + 2 * (len(widths) - 1) <= WIDTH
    gutter = "  " if roomy else " "
    room = WIDTH - fixed - len(gutter) * (len(widths) - 1)
    widths[label] = min(widths[label], max(room, _NARROWEST_LABEL))
    lines = []
    for row in cells:
        first, *rest = chop_cells(row[label], widths[label]) or [""]
        padded = [cell.rjust(width) for cell, width in zip(row, widths, strict=True)]
        padded[label] = first + " " * (widths[label] - cell_len(first))
        indent = " " * (sum(widths[:label]) + len(gutter) * label)
        lines += [gutter.join(padded).rstrip(), *(indent + piece for piece in rest)]
    lines.insert(1, "─" * (sum(widths) + len(gutter) * (len(widths) - 1)))
    return "\n".join(lines)


def paragraph(text: str) -> str:
    return textwrap.fill(printable(text), WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
