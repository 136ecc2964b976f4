"""Reads the tables of docs/coverage.md, so that the product can be held to them."""

import functools
import re
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs" / "coverage.md"


def _tables() -> list[list[list[str]]]:
    """Each table's rows, from its heading on and without the line under that."""
    tables = []
    for block in re.findall(r"(?:^\|.*\n)+", PAGE.read_text(encoding="utf-8"), re.MULTILINE):
        heading, _, *body = block.replace("`", "").splitlines()
        lines = [heading, *body]
        tables.append([[cell.strip() for cell in line.strip("|").split("|")] for line in lines])
    return tables


@functools.cache
def cells() -> dict[str, dict[str, str]]:
    """For each tool, what the page says of each feature. A policy has the cells of its column."""
    found: dict[str, dict[str, str]] = {}
    for heading, *rows in _tables():
        if heading[0] == "feature":
            for place, tool in enumerate(heading[1:], start=1):
                found[tool] = {row[0]: row[place] for row in rows}
    for heading, *rows in _tables():
        if heading[0] == "column":
            for column, others in rows:
                found |= dict.fromkeys(others.split(", "), found[column])
    return found


def marked(tool: str, features: frozenset[str], *words: str) -> list[str]:
    """Those of the features whose cell for this tool is one of the words."""
    return sorted(feature for feature in features if cells()[tool][feature] in words)
