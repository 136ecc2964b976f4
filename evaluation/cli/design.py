"""`aoi design` and `aoi analyze`: the exact figures of a fixed schedule."""

from typing import Annotated, Any

import typer

from aoi_env import specs
from aoi_env.errors import InputError
from aoi_env.loading import load_system
from aoi_env.system import System
from evaluation.cli import console

DESIGN_EXAMPLES = console.examples(
    "aoi design mcs-b",
    "aoi design two-source -p closed-form",
    "aoi design my-system.toml -p is:y=2,max_length=64 --json",
)
ANALYZE_EXAMPLES = console.examples(
    "aoi analyze three-mixed --pattern 0,1,0,2",
    "aoi analyze three-mixed --probabilities .5,.3,.2 --json",
)


def design(
    system: console.SystemArgument,
    policy: Annotated[
        str,
        typer.Option("--policy", "-p", metavar="POLICY", help="A cyclic or probabilistic policy."),
    ] = "insertion-search",
    per_source: console.PerSourceFlag = False,
    as_json: console.JsonFlag = False,
) -> None:
    """Design a schedule, and give its exact figures."""
    loaded = load_system(system)
    from policies.resolving import resolve

    with console.users_prints_aside():
        name, made = resolve(policy, loaded)
    _show(loaded, name, made, per_source, as_json)


def analyze(
    system: console.SystemArgument,
    pattern: Annotated[
        str | None, typer.Option(metavar="LIST", help="Sources in polling order, from 0.")
    ] = None,
    probabilities: Annotated[
        str | None, typer.Option(metavar="LIST", help="The chance of polling each source.")
    ] = None,
    per_source: console.PerSourceFlag = False,
    as_json: console.JsonFlag = False,
) -> None:
    """Give the exact figures of your own schedule."""
    if (pattern is None) == (probabilities is None):
        raise InputError("give either --pattern 2,0,1 or --probabilities .5,.3,.2")
    loaded = load_system(system)
    from policies import CyclicPolicy, ProbabilisticPolicy

    made: CyclicPolicy | ProbabilisticPolicy
    if pattern is not None:
        made = CyclicPolicy(loaded, specs.parse_value(pattern))
    else:
        made = ProbabilisticPolicy(loaded, specs.parse_value(probabilities or ""))
    _show(loaded, made.name, made, per_source, as_json)


def _show(system: System, name: str, policy: Any, per_source: bool, as_json: bool) -> None:
    from evaluation.design import Design
    from evaluation.output import data, summaries

    found = Design.of(system, name, policy)
    text = data.json_text(found.to_dict()) if as_json else summaries.design_text(found, per_source)
    print(text, end="")
