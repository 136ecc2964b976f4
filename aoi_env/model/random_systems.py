"""Systems drawn at random, to train on and to test with."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aoi_env._support import checks
from aoi_env._support.arrays import Floats
from aoi_env._support.errors import InputError, brief, unknown
from aoi_env._support.limits import MAX_SOURCES
from aoi_env.extensions.observed import SHOWS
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
_WHEN_ASKED = "cost", "tick", "channel", "queue", "bernoulli", "travel", "observed"
_AT_ODDS = ("cost", "age_power"), ("cost", "deadline")


@dataclass(frozen=True)
class RandomSystems:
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
        features -= {"servers"} if size < 3 else set()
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
    listed = None if features is None else [features] if isinstance(features, str) else [*features]
    for name in (name for name in listed or [] if name not in (*_CHANCES, *_WHEN_ASKED)):
        raise unknown("feature", name, [*_CHANCES, *_WHEN_ASKED])
    for pair in (pair for pair in _AT_ODDS if {*pair} <= {*(listed or [])}):
        raise InputError(f"{pair[0]} and {pair[1]} both set the objective; keep one")
    least = checks.whole("sources", ends[0], 2 if "servers" in (listed or []) else 1, MAX_SOURCES)
    most = checks.whole("the most sources", ends[1], least, MAX_SOURCES)
    return RandomSystems((least, most), None if listed is None else tuple(listed))


def _with_needs(features: set[str]) -> set[str]:
    has_nothing_to_see = "observed" in features and "channel" not in features
    if has_nothing_to_see or not features.isdisjoint(("queue", "bernoulli")):
        features.add("arrivals")
    return features | {"tick"} if "bernoulli" in features else features


def _spread(rng: np.random.Generator, low: float, high: float, size: int | None = None) -> Any:
    """A log-uniform draw."""
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _some(rng: np.random.Generator, size: int) -> Any:
    """All of the sources, or a part of them that is not empty."""
    chosen = rng.random(size) < rng.choice([1.0, 1.0, 0.5])
    chosen[rng.integers(size)] = True
    return chosen


def _drawn(rng: np.random.Generator, size: int, features: set[str], hides_outages: bool) -> System:
    weights, means = (_spread(rng, 1, _spread(rng, 1.5, most), size) for most in (30, 16))
    scovs = 0.0, rng.uniform(0.05, 0.6), rng.uniform(0.05, 0.6), 1.0, _spread(rng, 0.1, 4, size)
    servers = int(rng.integers(2, max(2, min(4, size // 2)) + 1)) if "servers" in features else 1
    poll_time = float(means.min() * rng.random() * (rng.random() < 0.15))
    cycle = float((means + poll_time).sum()) / servers
    system = System.from_moments(
        weights,
        means,
        scovs[rng.integers(len(scovs))],
        poll_time=poll_time,
        name="random",
        idle_time=float(means.min() * rng.uniform(0.4, 1)) if rng.random() < 0.85 else None,
        servers=servers,
        objective="deadline" if "deadline" in features else "age",
        **_with_extensions(rng, means, cycle, features, _keys(rng, means, cycle, features)),
    )
    is_hidden = hides_outages and "outage" in features
    return replace(system, assumed=system.without("outage")) if is_hidden else system


def _keys(rng: np.random.Generator, means: Floats, cycle: float, features: set[str]) -> Any:
    """Times are in proportion to the cycle in which every source could be polled once."""
    size, keys, lag = len(means), {}, np.zeros(len(means))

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
        intervals, has_arrivals = cycle * varied(0.3, 1.8), _some(rng, size)
        is_periodic = rng.random(size) < rng.choice([0.0, 1.0, 1.0, 0.5])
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
        keys["age_power"] = rng.choice([0.5, 1.5, 2.0])
    if not features.isdisjoint(("duty_cycle", "credit")):
        usual = means if rng.random() < 0.4 else means.mean()
        keys["duty_cycle"] = np.minimum(usual / cycle * varied(0.5, 1.5, 1.3), 0.9)
        keys |= {"max_credit": usual * varied(1, 8, 1.3)} if "credit" in features else {}
    return keys


def _with_extensions(
    rng: np.random.Generator, means: Floats, cycle: float, features: set[str], keys: Any
) -> Any:
    size = len(means)
    if "tick" in features:
        keys["tick"] = float(means.min() * rng.choice([0.5, 1.0]))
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
    states, moving = int(rng.integers(2, 5)), rng.uniform(0.05, 0.4)
    moves = moving * (np.eye(states, k=1) + np.eye(states, k=-1))
    return {
        "transitions": moves + np.diag(1 - moves.sum(axis=1)),
        "period": mean * _spread(rng, 0.5, 4),
        "loss": np.linspace(0, rng.uniform(0.1, 0.7), states),
        "slowdown": np.geomspace(1, _spread(rng, 1, 4), states),
    }
