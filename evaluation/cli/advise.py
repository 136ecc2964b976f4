"""`aoi advise`."""

from typing import Annotated

from aoi_env.files.loading import load_system
from evaluation.cli import console, stdout
from evaluation.cli.console import option

EXAMPLES = console.examples("aoi advise plant.toml", "aoi advise plant.toml -p round-robin --json")


def advise(
    system: console.SystemArgument,
    policy: Annotated[
        str, option("POLICY", "The policy that will poll it.", "--policy", "-p")
    ] = "adaptive-index",
    steps: Annotated[int | None, option("N", "The polls in each run.")] = None,
    seed: Annotated[int, option("N", "Of the runs that confirm the advice.")] = 0,
    as_json: console.JsonFlag = False,
) -> None:
    """Say what timeout to set, how many devices fit, and what another server gains."""
    loaded = load_system(system)
    from evaluation.advice import advising
    from evaluation.output import advice_text, data

    with stdout.users_prints_aside():
        advice = advising.advise(loaded, policy, steps, seed)
    if as_json:
        print(data.json_text(advice_text.advice_dict(advice)), end="")
    else:
        print(advice_text.advice_text(advice), end="")
    if as_json and (advice.each_cutoff or advice.one_cutoff):
        console.say("note", advice_text.ONLY_WHERE_FREE)
    console.say_unmodelled(advice.as_it_is.policy, advice.as_it_is.unmodelled)
    runs = advice.each_cutoff, advice.one_cutoff, advice.capacity, advice.one_more_server
    results = [advice.as_it_is, *(run.result for run in runs if run)]
    for doubt in dict.fromkeys(doubt for result in results for doubt in result.warnings):
        console.say("warning", f"in one of the runs, {doubt}")
