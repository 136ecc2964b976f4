"""`aoi reproduce`."""

from pathlib import Path
from typing import Annotated

import typer

import evaluation
from evaluation.cli import console

EXAMPLES = console.examples("aoi reproduce --out paper", "aoi reproduce --out better --better")


def reproduce(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Gets the figures and tables.")],
    better: Annotated[
        bool, typer.Option("--better", help="Add this project's policies to the figures.")
    ] = False,
    seed: Annotated[int, typer.Option(metavar="N", help="For the simulated curves.")] = 0,
) -> None:
    """Redraw the paper's figures, and check its claims."""
    from evaluation.paper.reproduction import summary

    print(summary(evaluation.reproduce(out, better, seed)), end="")
