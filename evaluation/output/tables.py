"""One table as Markdown, LaTeX or CSV. Users' text stays text in each."""

import operator
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from aoi_env._support.text import printable
from evaluation.output.data import csv_text
from evaluation.output.latex import latex

SUFFIXES = {"markdown": ".md", "latex": ".tex", "csv": ".csv"}

_MARKDOWN_SIGNS = re.compile(r"[\\`*\[\]<>|~$&#]|(?<![^\W_])_|_(?![^\W_])")


@dataclass(frozen=True)
class ReportTable:
    """People read `rows`, whose first `labels` columns are text. CSV gets `data`, unrounded."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    data: Sequence[dict[str, Any]]
    labels: int = 1
    note: str = ""

    def text(self, style: str) -> str:
        if style == "csv":
            return csv_text(self.data)
        return self._markdown() if style == "markdown" else self._latex()

    def _markdown(self) -> str:
        cells = [[_markdown(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(3, min(30, max(map(len, column)))) for column in zip(*cells, strict=True)]
        rule = ["-" * (w - 1) + ("-" if k < self.labels else ":") for k, w in enumerate(widths)]
        cells.insert(1, rule)
        aligns = [str.ljust if k < self.labels else str.rjust for k in range(len(widths))]
        lines = [" | ".join(map(operator.call, aligns, row, widths)) for row in cells]
        # A break after the hyphen in a policy's name would be rendered as a space.
        wrapped = textwrap.fill(_markdown(self.note), 100, break_on_hyphens=False)
        note = f"\n{wrapped}\n" if self.note else ""
        return "".join(f"| {line} |\n" for line in lines) + note

    def _latex(self) -> str:
        head, *body = (" & ".join(map(latex, row)) + r" \\" for row in (self.header, *self.rows))
        columns = "l" * self.labels + "r" * (len(self.header) - self.labels)
        note = [f"% {printable(self.note)}"] if self.note else []
        lines = [*note, rf"\begin{{tabular}}{{{columns}}}", r"\hline", head, r"\hline", *body]
        return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])


def _markdown(text: str) -> str:
    return _MARKDOWN_SIGNS.sub(r"\\\g<0>", printable(text))
