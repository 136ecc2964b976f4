"""What `get_state` returns."""

from typing import Any, NamedTuple

from aoi_env._support.errors import InputError, brief
from aoi_env.envs.simulator import Simulator
from aoi_env.model.system import System


class EnvState(NamedTuple):
    """It never changes, so it may be set any number of times."""

    system: System
    kind: str  # two simulators can have snapshots of one size, which mean other things
    paths: bytes
    extra: Any = None  # what its kind of environment keeps beside the paths


def state_of(simulator: Simulator, extra: Any = None) -> EnvState:
    return EnvState(simulator.system, type(simulator).__name__, simulator.memory.snapshot(), extra)


def checked_state(state: Any) -> EnvState:
    if not isinstance(state, EnvState):
        raise InputError(f"set_state takes what get_state returned, not {brief(state)}")
    return state


def restore(simulator: Simulator, state: Any) -> None:
    if not (checked_state(state).system is simulator.system or state.system == simulator.system):
        raise InputError(f"the state is of another system, {state.system.name}")
    if state.kind != type(simulator).__name__:
        raise InputError("the state is of another kind of environment")
    simulator.memory.restore(state.paths)
