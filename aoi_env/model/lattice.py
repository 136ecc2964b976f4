"""Whether periodic samples keep in step with the polls, so that their phase never averages out."""

import math
from fractions import Fraction

import numpy as np

from aoi_env.model.source import Source
from aoi_env.model.system import System

_FINEST = 1000  # points of the lattice in a period, beyond which the phase hardly matters


def locked_sources(system: System) -> list[int]:
    """The periodic sources whose polls can all fall on a lattice that divides their period.

    With several servers, one with random times does not unlock another's sources.
    """
    periodic = [n for n, source in enumerate(system.sources) if source.arrivals == "periodic"]
    steps = [_steps(source, system.poll_time) for source in system.sources] if periodic else []
    if system.servers == 1 and None in steps:
        return []
    shared = [step for own in steps for step in own or []]
    verdicts: dict[tuple[float, ...], bool] = {}
    locked = []
    for n in periodic:
        if (own := steps[n]) is not None:
            key = system.sources[n].arrival_interval or 0.0, *(own if system.servers > 1 else [])
            if key not in verdicts:
                others = set(own if system.servers > 1 else shared)
                verdicts[key] = _share_a_lattice(key[0], others)
            locked += [n] if verdicts[key] else []
    return locked


def _steps(source: Source, poll_time: float) -> list[float] | None:
    """The lengths of which its slots are made, if they are few."""
    method, numbers = source.service.sampler()
    if method == "quantiles" and hasattr(getattr(source.service, "frozen", None), "pmf"):
        method, numbers = "samples", source.service.frozen.ppf([0.01, 0.3, 0.6, 0.99])  # type: ignore[attr-defined]
    if method not in ("constant", "geometric", "samples"):
        return None
    times = np.unique(numbers[:1] if method == "geometric" else numbers)[:_FINEST].tolist()
    more = times if method == "geometric" else []
    return [poll_time + time for time in times + [source.timeout] * bool(source.timeout)] + more


def _share_a_lattice(period: float, steps: set[float]) -> bool:
    points = 1
    for step in steps:
        ratio = Fraction(step / period).limit_denominator(_FINEST)
        points = math.lcm(points, ratio.denominator)
        if points > _FINEST or not math.isclose(ratio, step / period, rel_tol=1e-9):
            return False
    return True
