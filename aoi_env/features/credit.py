"""Credit grows at the duty cycle, each poll is charged its service time, and debt bars a poll."""

import math

from aoi_env._support.arrays import Floats
from aoi_env._support.compiled import inlined
from aoi_env.features.feature import Feature, Numbers
from aoi_env.features.state import Model, Outcome, State
from aoi_env.model.system import System

ROUNDING = 1e-9  # of a mean service time: no more debt than this is none


def _pack(system: System, numbers: Numbers) -> dict[str, Floats]:
    return {
        "duty_cycle": system.column("duty_cycle"),
        "max_credit": system.column("max_credit", math.inf),
        "least_credit": -ROUNDING * system.means,
    }


@inlined
def credit_at(model: Model, state: State, n: int, now: float) -> float:
    """Infinite for a source without a budget."""
    source, own = model.sources[n], state.sources[n]
    return float(min(source.max_credit, own.credit + source.duty_cycle * (now - own.charged_at)))


@inlined
def _start(model: Model, state: State, n: int) -> None:
    state.sources[n].credit = model.sources[n].max_credit


@inlined
def _is_solvent(model: Model, state: State, n: int) -> bool:
    return bool(credit_at(model, state, n, state.path.clock) >= model.sources[n].least_credit)


@inlined
def _charge(model: Model, state: State, outcome: Outcome) -> Outcome:
    if outcome.source < len(state.born):
        own, end = state.sources[outcome.source], state.path.clock + outcome.duration
        own.credit = credit_at(model, state, outcome.source, end) - outcome.service
        own.charged_at = end
    return outcome


@inlined
def _shift(model: Model, state: State, n: int) -> None:
    state.sources[n].charged_at -= state.path.clock


CREDIT = Feature(
    "credit",
    parameters=(("duty_cycle", "f8"), ("max_credit", "f8"), ("least_credit", "f8")),
    pack=_pack,
    state=(("credit", "f8"), ("charged_at", "f8")),
    start=_start,
    shift=_shift,
    allows=_is_solvent,
    finish=_charge,
)
