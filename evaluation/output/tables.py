"""One table as terminal text, Markdown, LaTeX or CSV. Users' text stays text in each."""

import csv
import io
import itertools
import operator
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from rich.cells import cell_len, chop_cells

from aoi_env._util.text import printable, spreadsheet_cell

SUFFIXES = {"markdown": ".md", "latex": ".tex", "csv": ".csv"}
WIDTH = 80  # of terminal text
_NARROWEST_LABEL = 12

_MARKDOWN_SIGNS = re.compile(r"[\\`*\[\]<>|~$&#]|(?<![^\W_])_|_(?![^\W_])")

# How LaTeX spells each sign without a package.
_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho "
    "varsigma sigma tau upsilon varphi chi psi omega"
)
_MATHS = {
    **{chr(ord("α") + n): name for n, name in enumerate(_GREEK.split()) if name != "omicron"},
    **dict(zip("ΓΔΘΛΞΠ", ("Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi"), strict=True)),
    **dict(zip("ΣΦΨΩµ", ("Sigma", "Phi", "Psi", "Omega", "mu"), strict=True)),
    **dict(zip("±∞×≤≥≠", ("pm", "infty", "times", "le", "ge", "ne"), strict=True)),
    **dict(zip("≈·→←∑√", ("approx", "cdot", "to", "gets", "sum", "surd"), strict=True)),
}
_SPELLED = (
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {sign: f"{{{sign}}}" for sign in "[]*"}  # after a line break they would be its arguments
    | {sign: f"$\\{name}$" for sign, name in _MATHS.items()}
    | {sign: f"$_{n}$" for n, sign in enumerate("₀₁₂₃₄₅₆₇₈₉")}
    | {sign: f"$^{n}$" for n, sign in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "°": r"$^\circ$",
        "−": "$-$",
        "–": "--",
        "—": "---",
        "…": r"\dots{}",
    }
)
_BUILT_IN_LETTERS = "ßæÆøØœŒłŁ‘’“”"
_OGONEK = "\u0328"  # the one accent that the default fonts lack


def latex(text: str) -> str:
    """Any text as LaTeX that needs no package.

    Other scripts stay as they are under XeLaTeX and LuaLaTeX, and pdfLaTeX spells them out.
    """
    runs = itertools.groupby(unicodedata.normalize("NFC", printable(text)), _is_known)
    return "".join(
        _spelled(run) if is_known else _by_engine("".join(run)) for is_known, run in runs
    )


def _is_known(sign: str) -> bool:
    parts = unicodedata.normalize("NFD", sign)
    is_latin = sign < "\u0180" and parts[0].isascii() and _OGONEK not in parts
    return is_latin or sign in _SPELLED or sign in _BUILT_IN_LETTERS


def _spelled(signs: Iterable[str]) -> str:
    return "".join(_SPELLED.get(sign, sign) for sign in signs)


def _by_engine(text: str) -> str:
    return rf"\ifdefined\Umathchar {text}\else {_spelled(ascii(text)[1:-1])}\fi{{}}"


@dataclass(frozen=True)
class ReportTable:
    """A table of a report, which `text` gives as `"markdown"`, `"latex"` or `"csv"`.

    People read `rows`, whose first `labels` columns are text. CSV gets `data`, which is unrounded.
    """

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


def table(header: Sequence[str], rows: Sequence[Sequence[str]], label: int = 0) -> str:
    """A table as plain text that fits the terminal's 80 columns.

    Numbers align right and are never cut. The `label` column aligns left, and folds to fit.
    """
    cells = [list(row) for row in (header, *rows)]
    for row in cells[1:]:
        row[label] = printable(row[label], 120)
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


def csv_text(rows: Iterable[Mapping[str, Any]]) -> str:
    """Rows as CSV. Every row must have the first one's keys, in the same order."""
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    for number, row in enumerate(rows):
        if number == 0:
            writer.writerow(map(spreadsheet_cell, row))
        writer.writerow(map(spreadsheet_cell, row.values()))
    return out.getvalue()
