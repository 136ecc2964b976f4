"""`aoi reproduce`."""

from pathlib import Path
from typing import Annotated

import evaluation
from evaluation.cli import console
from evaluation.cli.console import flag, option

EXAMPLES = console.examples("aoi reproduce --out paper", "aoi reproduce --out better --better")


def reproduce(
    out: Annotated[Path, option("DIR", "Gets the figures and tables.")],
    better: Annotated[
        bool, flag("--better", "Add this project's policies to the figures.")
    ] = False,
    seed: Annotated[int, option("N", "For the simulated curves.")] = 0,
) -> None:
    """Redraw the paper's figures, and check its claims."""
    from evaluation.paper.reproduction import summary

    print(summary(evaluation.reproduce(out, better, seed)), end="")
