"""Systems to try things on: those with names, and those drawn at random."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from aoi_env._util import checks
from aoi_env._util.arrays import Floats
from aoi_env._util.errors import MAX_SOURCES, InputError, brief, unknown
from aoi_env.features.feature import OF_PROBLEMS
from aoi_env.features.observed import SHOWS
from aoi_env.model.service import Geometric
from aoi_env.model.source import Source
from aoi_env.model.system import System

# The chance of each feature, where none are named.
_CHANCES = {
    "loss": 0.5,
    "timeout": 0.15,
    "outage": 0.3,
    "arrivals": 0.45,
    "relay": 0.15,
    "deadline": 0.45,
    "age_power": 0.05,
    "duty_cycle": 0.05,
    "credit": 0.25,
    "servers": 0.12,
}
_AT_ODDS = ("cost", "age_power"), ("cost", "deadline")


@dataclass(frozen=True)
class RandomSystems:
    """The sampler that `random_systems` returns."""

    sources: tuple[int, int]
    features: tuple[str, ...] | None

    def __call__(self, generator: np.random.Generator) -> System:
        least, most = self.sources
        size = min(int(_spread(generator, least, most + 1)), most)
        if self.features is not None:
            return _drawn(generator, size, _with_needs(set(self.features)), False)
        features = {name for name, chance in _CHANCES.items() if generator.random() < chance}
        if "outage" in features and generator.random() < 0.7:
            features.add("timeout")
        if size < 3:
            features.discard("servers")
        return _drawn(generator, size, features, generator.random() < 0.2)


def random_systems(
    sources: int | tuple[int, int] = (2, 16), features: Iterable[str] | None = None
) -> RandomSystems:
    """A sampler: a function from a NumPy `Generator` to a `System`. It gives no named system.

    Args:
        sources: Their number, or its least and most. Small numbers are the more likely.
        features: Those that every system has, of `"loss"`, `"timeout"`, `"outage"`, `"arrivals"`,
            `"relay"`, `"deadline"`, `"age_power"`, `"duty_cycle"`, `"credit"` and `"servers"`.
            Deadlines make lateness the objective. By default each system has a mix of those, and
            some have outages that the scheduler is not told of. Only when named: `"cost"`,
            `"tick"`, `"channel"`, `"queue"`, `"bernoulli"`, `"travel"` and `"observed"`, each with
            those that it needs.

    Returns:
        The sampler, which `Network-v0` takes as its `system`.

    Raises:
        InputError: For an unknown feature, or a bad number of sources.

    Example:
        >>> system = aoi_env.random_systems(5, ["outage"])(np.random.default_rng(0))
        >>> len(system), system.features
        (5, frozenset({'outage'}))
    """
    ends = list(sources) if isinstance(sources, tuple | list) else [sources, sources]
    if len(ends) != 2:
        raise InputError(f"sources must be a number, or the least and most; not {brief(sources)}")
    listed = [features] if isinstance(features, str) else [*(() if features is None else features)]
    known = [*_CHANCES, *OF_PROBLEMS]
    for name in listed:
        if name not in known:
            raise unknown("feature", name, known)
    for first, second in _AT_ODDS:
        if first in listed and second in listed:
            raise InputError(f"{first} and {second} both set the objective; keep one")
    least = checks.whole("sources", ends[0], 2 if "servers" in listed else 1, MAX_SOURCES)
    most = checks.whole("the most sources", ends[1], least, MAX_SOURCES)
    return RandomSystems((least, most), None if features is None else tuple(listed))


def _with_needs(features: set[str]) -> set[str]:
    has_nothing_to_see = "observed" in features and "channel" not in features
    if has_nothing_to_see or not features.isdisjoint(("queue", "bernoulli")):
        features.add("arrivals")
    return features | {"tick"} if "bernoulli" in features else features


def _spread(rng: np.random.Generator, low: float, high: float, size: int | None = None) -> Any:
    """A log-uniform draw."""
    start = np.log(low)
    return np.exp(start + (np.log(high) - start) * rng.random(size))


def _one_of(rng: np.random.Generator, *values: Any) -> Any:
    """The same draw as `rng.choice` makes, without the time that it takes to build an array."""
    return values[rng.integers(len(values))]


def _some(rng: np.random.Generator, size: int) -> Any:
    """All of the sources, or a part of them that is not empty."""
    chosen = rng.random(size) < _one_of(rng, 1.0, 1.0, 0.5)
    chosen[rng.integers(size)] = True
    return chosen


def _drawn(rng: np.random.Generator, size: int, features: set[str], hides_outages: bool) -> System:
    weights = _spread(rng, 1, _spread(rng, 1.5, 30), size)
    means = _spread(rng, 1, _spread(rng, 1.5, 16), size)
    scovs = 0.0, rng.uniform(0.05, 0.6), rng.uniform(0.05, 0.6), 1.0, _spread(rng, 0.1, 4, size)
    servers = int(rng.integers(2, max(2, min(4, size // 2)) + 1)) if "servers" in features else 1
    poll_time = float(means.min() * rng.random() * (rng.random() < 0.15))
    cycle = float((means + poll_time).sum()) / servers
    system = System.from_moments(
        weights,
        means,
        _one_of(rng, *scovs),
        poll_time=poll_time,
        name="random",
        idle_time=float(means.min() * rng.uniform(0.4, 1)) if rng.random() < 0.85 else None,
        servers=servers,
        objective="deadline" if "deadline" in features else "age",
        **_with_problem_keys(
            rng, means, cycle, features, _network_keys(rng, means, cycle, features)
        ),
    )
    is_hidden = hides_outages and "outage" in features
    return replace(system, assumed=system.without("outage")) if is_hidden else system


def _network_keys(rng: np.random.Generator, means: Floats, cycle: float, features: set[str]) -> Any:
    """Times are in proportion to the cycle in which every source could be polled once."""
    size = len(means)
    keys = {}
    lag = np.zeros(size)

    def varied(low: float, high: float, factor: float = 2.0) -> Any:
        return _spread(rng, low, high) * _spread(rng, 1 / factor, factor, size)

    if "loss" in features:
        keys["loss"] = _some(rng, size) * varied(0.02, 0.3)
    if "timeout" in features:
        keys["timeout"] = _spread(rng, 1.5, 6) * (means if rng.random() < 0.5 else means.mean())
    if "outage" in features:
        down = _some(rng, size)
        keys["outage_share"] = down * varied(0.02, 0.25)
        keys["outage_time"] = np.where(down, cycle * varied(0.7, 20, 1.5), None)
    if "arrivals" in features:
        intervals = cycle * varied(0.3, 1.8)
        has_arrivals = _some(rng, size)
        is_periodic = rng.random(size) < _one_of(rng, 0.0, 1.0, 1.0, 0.5)
        keys["arrival_interval"] = np.where(has_arrivals, intervals, None)
        keys["arrivals"] = np.where(has_arrivals & is_periodic, "periodic", "poisson")
        lag += has_arrivals * intervals * rng.uniform(0.3, 1)
    if "relay" in features:
        keys["relay_loss"] = _some(rng, size) * varied(0.05, 0.3)
        keys["relay_delay"] = cycle * varied(0.02, 0.3) * rng.integers(2)
        lag += keys["relay_delay"]
    if "deadline" in features:
        keys["deadline"] = lag + 2 * means + cycle * varied(0.5, 1.6, _spread(rng, 1.3, 3))
    if "age_power" in features:
        keys["age_power"] = _one_of(rng, 0.5, 1.5, 2.0)
    if not features.isdisjoint(("duty_cycle", "credit")):
        usual = means if rng.random() < 0.4 else means.mean()
        keys["duty_cycle"] = np.minimum(usual / cycle * varied(0.5, 1.5, 1.3), 0.9)
        if "credit" in features:
            keys["max_credit"] = usual * varied(1, 8, 1.3)
    return keys


def _with_problem_keys(
    rng: np.random.Generator, means: Floats, cycle: float, features: set[str], keys: Any
) -> Any:
    """The keys of a network, with those of the features that are drawn only when named."""
    size = len(means)
    if "tick" in features:
        keys["tick"] = float(means.min() * _one_of(rng, 0.5, 1.0))
    if "cost" in features:
        shapes = (
            "(x/{:.3g})**2",
            "log(1+x/{:.3g})",
            "sqrt(x/{:.3g})",
            "1-exp(-x/{:.3g})",
            "x/{:.3g}",
        )
        scale = cycle * _spread(rng, 0.5, 2)
        keys["cost"] = [shapes[k].format(scale) for k in rng.integers(len(shapes), size=size)]
    if "channel" in features:
        channel = _channel(rng, float(means.mean()))
        keys["channel"] = [channel if has_one else None for has_one in _some(rng, size)]
    if "arrivals" in features:
        has_arrivals = np.not_equal(keys["arrival_interval"], None)  # type: ignore[call-overload]
        if "queue" in features:
            places = int(rng.integers(1, 9))
            keys["queue"] = [places if has_any else None for has_any in has_arrivals]
        if "bernoulli" in features:
            keys["arrivals"] = np.where(has_arrivals, "bernoulli", "poisson")
            intervals = keys["arrival_interval"]
            keys["arrival_interval"] = [gap and max(gap, keys["tick"]) for gap in intervals]
    if "travel" in features:
        keys["position"] = rng.random((size, 2))
        keys["speed"] = float(_spread(rng, 0.1, 2) / means.mean())
    if "observed" in features:
        keys["observed"] = [word for word, needed in SHOWS.items() if needed in features]
    return keys


def _channel(rng: np.random.Generator, mean: float) -> dict[str, Any]:
    """It moves to a neighbouring state, and each is worse than the one before."""
    states = int(rng.integers(2, 5))
    moving = rng.uniform(0.05, 0.4)
    moves = moving * (np.eye(states, k=1) + np.eye(states, k=-1))
    return {
        "transitions": moves + np.diag(1 - moves.sum(axis=1)),
        "period": mean * _spread(rng, 0.5, 4),
        "loss": np.linspace(0, rng.uniform(0.1, 0.7), states),
        "slowdown": np.geomspace(1, _spread(rng, 1, 4), states),
    }


class NamedSystem(NamedTuple):
    """One of the paper's scenarios or a small network: how to make it, and a line on it."""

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
