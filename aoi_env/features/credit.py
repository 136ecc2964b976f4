"""A token bucket: credit grows at the duty cycle, a poll costs its service, and debt bars one."""

import math

from aoi_env._support.arrays import Floats
from aoi_env._support.compiled import inlined
from aoi_env.features.core import CoreFeature, CoreField, Numbers
from aoi_env.features.state import Model, Outcome, State, is_source
from aoi_env.model import station
from aoi_env.model.system import System

ROUNDING = 1e-9  # of a mean service time: no more debt than this is none

_refilled = inlined(station.refilled)


def _pack(system: System, numbers: Numbers) -> dict[str, Floats]:
    return {
        "duty_cycle": system.column("duty_cycle"),
        "max_credit": system.column("max_credit", math.inf),
        "least_credit": -ROUNDING * system.means,
    }


@inlined
def credit_at(model: Model, state: State, n: int, now: float) -> float:
    """Infinite for a source without a budget."""
    source, bucket = model.sources[n], state.station[n]
    elapsed = now - bucket.charged_at
    return _refilled(bucket.credit, elapsed, source.duty_cycle, source.max_credit)


@inlined
def _observed_credit(model: Model, state: State, n: int) -> float:
    """0 for a source without a budget."""
    credit = credit_at(model, state, n, state.path.clock)
    return credit if credit < math.inf else 0.0


@inlined
def _start(model: Model, state: State, n: int) -> None:
    state.station[n].credit = model.sources[n].max_credit


@inlined
def _is_solvent(model: Model, state: State, n: int) -> bool:
    return bool(credit_at(model, state, n, state.path.clock) >= model.sources[n].least_credit)


@inlined
def _charge(model: Model, state: State, outcome: Outcome) -> Outcome:
    if is_source(state, outcome.source):
        bucket, end = state.station[outcome.source], state.path.clock + outcome.duration
        bucket.credit = credit_at(model, state, outcome.source, end) - outcome.service
        bucket.charged_at = end
    return outcome


CREDIT = CoreFeature(
    "credit",
    parameters=(("duty_cycle", "f8"), ("max_credit", "f8"), ("least_credit", "f8")),
    pack=_pack,
    station=(("credit", "f8"), ("charged_at", "f8")),
    observed=(CoreField("credit", _observed_credit, is_time=True, is_signed=True),),
    start=_start,
    instants=("charged_at",),
    allows=_is_solvent,
    finish=_charge,
)
