"""The one part of the compiled step that knows of `Feature`s. It calls `dispatch.py` by address.

So the step is the same for every system, and one that has none of them compiles nothing more.
"""

from typing import Any

from aoi_env._jit.compiled import helper, inlined, signed, unsigned
from aoi_env._jit.intrinsics import call_at
from aoi_env.engine.links import only_if_newer
from aoi_env.engine.state import CoreFeature, Model, Numbers, Outcome, State, Upkeep
from aoi_env.model.system import System, have_hooks

START, ALLOWS, APPROACH, SERVE, FINISH, COST, READ, RESEED, STEP_COST, COUNT_COST = range(10)


@helper
def _forward(model: Model, row: int, stage: int, outcome: Outcome) -> Outcome:
    """Passing the state itself would keep it out of registers, in every system's step."""
    revised: Outcome = call_at(model.hooks[0].dispatch, model, row, stage, outcome)
    return revised


@inlined
def ask(model: Model, state: State, stage: int, n: int) -> Outcome:
    """For a stage that has no poll."""
    return _forward(model, state.path.row, stage, Outcome(unsigned(n), 0.0, 0.0, 0.0, True))


def _upkeep(stage: int) -> Upkeep:
    @inlined
    def forward(model: Model, state: State, n: int) -> None:
        ask(model, state, signed(stage), n)

    return forward


@inlined
def _allows(model: Model, state: State, n: int) -> bool:
    return ask(model, state, signed(ALLOWS), n).delivered


@inlined
def _serve(model: Model, state: State, outcome: Outcome) -> Outcome:
    return _forward(model, state.path.row, signed(SERVE), outcome)


@inlined
def _finish(model: Model, state: State, outcome: Outcome) -> Outcome:
    return _forward(model, state.path.row, signed(FINISH), outcome)


@inlined
def step_cost(model: Model, state: State) -> float:
    """Of all sources by weight, over the step that has just finished."""
    return ask(model, state, signed(STEP_COST), unsigned(0)).duration


@inlined
def _write(world: Any, observed: Any) -> None:
    if len(world.model.hooks):
        call_at(world.model.hooks[0].write, world, observed, 0.0)


def _pack(system: System, numbers: Numbers) -> dict[str, Any]:
    return {"may_be_old": True} if have_hooks(system, "serve") else {}


EXTENSIONS: CoreFeature = CoreFeature(
    "extensions",
    pack=_pack,
    write=_write,
    start=_upkeep(START),
    reseed=_upkeep(RESEED),
    allows=_allows,
    approach=_upkeep(APPROACH),
    settle=_serve,
    finish=_finish,
    score=only_if_newer,
)
