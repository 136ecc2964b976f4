"""The commands, and how they end."""

import sys
from importlib import metadata
from typing import Annotated

import typer

from aoi_env._support.errors import InputError
from aoi_env._support.text import printable
from aoi_env.logs.questions import Question
from evaluation.cli import (
    advise,
    audit,
    compare,
    console,
    design,
    fit,
    listing,
    reproduce,
    stdout,
    sweep,
    train,
)

app = typer.Typer(
    help="Age of Information scheduling: compare policies, and design and analyse schedules.",
    epilog=console.examples("aoi list", "aoi compare mcs-b", "aoi design my-system.toml"),
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command(epilog=compare.EXAMPLES)(compare.compare)
app.command(epilog=design.DESIGN_EXAMPLES)(design.design)
app.command(epilog=design.ANALYZE_EXAMPLES)(design.analyze)
app.command("list", epilog=listing.EXAMPLES)(listing.list_names)
app.command(epilog=fit.EXAMPLES)(fit.fit)
app.command(epilog=audit.EXAMPLES)(audit.audit)
app.command(epilog=advise.EXAMPLES)(advise.advise)
app.command(epilog=train.EXAMPLES)(train.train)
app.command(epilog=sweep.SWEEP_EXAMPLES)(sweep.sweep)
app.command(epilog=sweep.REPORT_EXAMPLES)(sweep.report)
app.command(epilog=sweep.BENCHMARK_EXAMPLES)(sweep.benchmark)
app.command(epilog=reproduce.EXAMPLES)(reproduce.reproduce)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"aoi-env {metadata.version('aoi-env')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


def main(arguments: list[str] | None = None) -> None:
    try:
        with stdout.checked(), console.reporting():
            app(arguments, prog_name="aoi")
    except Question as question:
        doubt, *lines = question.lines_for(sys.argv[1:] if arguments is None else arguments)
        console.say("error", doubt)
        for line in lines:
            print(printable(line), file=sys.stderr)
        sys.exit(2)
    except InputError as error:
        console.say("error", str(error))
        sys.exit(2)
