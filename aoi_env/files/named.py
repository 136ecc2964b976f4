"""The named systems: the paper's scenarios, and a few small ones."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from aoi_env._support import checks
from aoi_env._support.arrays import Floats
from aoi_env._support.errors import InputError
from aoi_env._support.limits import MAX_SOURCES
from aoi_env.model.service import Geometric
from aoi_env.model.source import Source
from aoi_env.model.system import System


class NamedSystem(NamedTuple):
    build: Callable[..., System]
    summary: str


def _weights(n: int, ratio: float | None) -> Floats:
    n = checks.whole("n", n, 1, MAX_SOURCES)
    if ratio is not None and checks.finite("ratio", ratio) <= 0:
        raise InputError(f"ratio must be greater than 0, not {ratio:g}", "ratio")
    return np.linspace(1.0, n if ratio is None else ratio, n)


def _fixed(
    summary: str, weights: list[float], means: list[float], scov: list[float]
) -> NamedSystem:
    return NamedSystem(lambda: System.from_moments(weights, means, scov), summary)


def _mcs(means: Sequence[float], default_ratio: float) -> Callable[..., System]:
    def build(n: int = 50, ratio: float = default_ratio, scov: float = 1.0) -> System:
        weights = _weights(n, ratio)
        return System.from_moments(weights, np.resize(means, len(weights)), scov)

    return build


def _slotted(n: int = 50, ratio: float | None = None, scov: float = 0.0) -> System:
    return System.from_moments(_weights(n, ratio), 1.0, scov)


def _lossy(n: int = 50, ratio: float | None = None, scov: float = 0.0) -> System:
    weights = _weights(n, ratio)
    return System.from_moments(weights, 1.0, scov, loss=np.linspace(0.2, 0.0, len(weights)))


def _arq(n: int = 50, ratio: float | None = None) -> System:
    channel = _lossy(n, ratio)
    return System(Source(Geometric.from_success(1 - s.loss), s.weight) for s in channel.sources)


def _repeated(keys: dict[str, Any]) -> dict[str, Any]:
    """Lists repeat over ten sources."""
    return {k: (v * 10)[:10] if isinstance(v, list) else v for k, v in keys.items()}


def _network(name: str = "custom", **keys: Any) -> System:
    """The ten sources of `suite-v2` and `suite-v3`."""
    keys = _repeated(keys | {"means": [1, 2, 4]})
    objective = "deadline" if "deadline" in keys else "age"
    weights = np.arange(1, 11)
    return System.from_moments(
        weights, scov=0.25, idle_time=1, name=name, objective=objective, **keys
    )


def _ten(summary: str, **keys: Any) -> NamedSystem:
    return NamedSystem(lambda: _network(**keys), summary)


def _surprise() -> System:
    true = _network(loss=0.05, timeout=8, outage_share=[0, 0, 0.05], outage_time=500)
    return replace(true, assumed=_network("no outages", loss=0.05, timeout=8))


_OUTAGES = {"loss": 0.05, "timeout": 8, "outage_share": [0.1, 0.3], "outage_time": 100}
_BATTERIES = {"duty_cycle": 0.08, "max_credit": 8}
_PERIODIC = {"arrivals": "periodic", "arrival_interval": [17, 23, 31, 41]}
_CONTROL = _PERIODIC | {"loss": 0.05, "deadline": [22.5, 37.5, 60, 90]}
_PLANT = _CONTROL | _OUTAGES | _BATTERIES | {"arrival_interval": [8.5, 11.5, 15.5, 20.5]}

_FADING = {
    "transitions": [[0.8, 0.2, 0], [0.2, 0.6, 0.2], [0, 0.2, 0.8]],
    "period": 2,
    "loss": [0, 0.1, 0.4],
    "slowdown": [1, 2, 4],
}
_PLACES = [(0, 0), (9, 8), (1, 2), (8, 0), (3, 9), (10, 10), (2, 0), (5, 5), (0, 7), (9, 2)]


def _estimation() -> System:
    drifts = (0.9, 5), (1, 1), (1.02, 5), (1.04, 0.2)
    plants = [{"A": [[a, 1], [0, 0.5]], "C": [1, 0], "Q": q, "R": 1} for a, q in drifts]
    keys = _repeated({"cost": plants, "loss": [0.1, 0.2, 0.3]})
    return System.from_moments(1, 1, 0, idle_time=1, servers=2, tick=1, **keys)


NAMED_SYSTEMS = {
    "two-source": _fixed("weights 0.8 0.2, means 5 15, exponential", [0.8, 0.2], [5, 15], [1, 1]),
    "two-source-bursty": _fixed("two-source with scov 1 5", [0.8, 0.2], [5, 15], [1, 5]),
    "three-mixed": _fixed(
        "equal weights, means 2 5 20, scov 0 1 5", [1, 1, 1], [2, 5, 20], [0, 1, 5]
    ),
    "mcs-a": NamedSystem(_mcs([1, 2, 3, 4, 5], 50), "means repeating 1 2 3 4 5"),
    "mcs-b": NamedSystem(_mcs([1, 2, 4, 8, 16], 50), "means repeating 1 2 4 8 16"),
    "mcs-wide": NamedSystem(_mcs([1, 4, 16, 64, 256], 100), "means repeating 1 4 16 64 256"),
    "slotted": NamedSystem(_slotted, "unit slots, weights 1 to n"),
    "lossy": NamedSystem(_lossy, "slotted, with success from 0.8 to 1"),
    "arq": NamedSystem(_arq, "lossy, with retransmission in place of loss"),
    "outages": _ten("ten links that time out, and are down 10 or 30% of the time", **_OUTAGES),
    "surprise": NamedSystem(_surprise, "rare, long outages that the scheduler is not told of"),
    "deadlines": _ten("least time past a deadline", loss=0.05, deadline=[15, 25, 40, 60]),
    "batteries": _ten("a duty cycle of 8%, enforced by credit", **_BATTERIES),
    "periodic": _ten("sources that sample on their own clocks", **_PERIODIC),
    "poisson": _ten("sources that sample at random", arrival_interval=[5, 10, 20, 40]),
    "relayed": _ten("a monitor behind a lossy relay", relay_loss=[0, 0.4], relay_delay=5),
    "radios": _ten("three servers", servers=3),
    "control": _ten("periodic samples with deadlines", **_CONTROL),
    "plant": _ten("outages, batteries, periodic samples and deadlines", **_PLANT),
    "costs": _ten(
        "four other costs of age",
        loss=0.1,
        cost=["(x/20)**2", "(x/20)**3", "log(1+x)", "exp(x/40)"],
    ),
    "estimation": NamedSystem(_estimation, "ten plants' estimation error, on two servers"),
    "fading": _ten("Markov channels that the scheduler sees", channel=_FADING, observed="channel"),
    "buffers": _ten(
        "poisson, with its samples seen", arrival_interval=[5, 10, 20, 40], observed="samples"
    ),
    "queues": _ten(
        "samples that wait in turn", arrival_interval=[15, 25, 40, 60], queue=8, observed="samples"
    ),
    "patrol": _ten("a collector that travels", loss=0.2, position=_PLACES, speed=1),
    "survey": _ten(
        "travel, fading and costs",
        position=_PLACES,
        speed=2,
        channel=_FADING,
        observed="channel",
        cost=["(x/50)**2", "x/50"],
    ),
}
