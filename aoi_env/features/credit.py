"""`max_credit`: a source earns time on the air at its duty cycle, and is closed while in debt."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from aoi_env import Feature, Field, Key

if TYPE_CHECKING:
    from aoi_env import System

ROUNDING = 1e-9  # of a mean service time: no more debt than this is none


def refilled(credit: float, elapsed: float, rate: float, capacity: float) -> float:
    """Credit is a token bucket, which fills at the duty cycle."""
    filled = credit + rate * elapsed
    return filled if filled < capacity else capacity


def _prepare(system: System) -> dict[str, Any]:
    """Each bucket starts full."""
    return {
        "balance": system.column("max_credit"),
        "duty_cycle": system.column("duty_cycle"),
        "least": -ROUNDING * system.means,
    }


def _credit(source: Any, step: Any) -> float:
    elapsed = step.now - source.charged_at
    return refilled(source.balance, elapsed, source.duty_cycle, source.max_credit)


def _is_solvent(source: Any, step: Any) -> Any:
    return _credit(source, step) >= source.least - source.duty_cycle * step.rounding


def _charge(source: Any, step: Any, poll: Any) -> None:
    source.balance = _credit(source, step) - poll.service
    source.charged_at = step.now


CREDIT = Feature(
    "credit",
    keys=[Key("max_credit", is_time=True)],
    state=["charged_at"],
    prepare=_prepare,
    allows=_is_solvent,
    finish=_charge,
    fields=[Field("credit", _credit, is_time=True, is_signed=True)],
)
