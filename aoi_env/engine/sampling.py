"""Service times laid out as arrays, and the compiled code that draws them."""

import math

import numpy as np

from aoi_env._support.arrays import Floats, Records, Streams
from aoi_env._support.compiled import helper, inlined, usually
from aoi_env._support.streams import exponential, gamma, next_count, normal, uniform
from aoi_env.model.measured import Measured
from aoi_env.model.system import System

_METHODS = (
    "constant",
    "exponential",
    "gamma",
    "lognormal",
    "uniform",
    "pareto",
    "hyperexponential",
    "geometric",
    "samples",
    "quantiles",
    "replay",
)
(
    _CONSTANT,
    _EXPONENTIAL,
    _GAMMA,
    _LOGNORMAL,
    _UNIFORM,
    _PARETO,
    _HYPEREXPONENTIAL,
    _GEOMETRIC,
    _SAMPLES,
    _QUANTILES,
    _REPLAY,
) = range(len(_METHODS))

# A source's numbers are `numbers[start:stop]`. The first is repeated as `scale`, for speed.
_CHANNEL = np.dtype(
    [("method", "i8"), ("start", "i8"), ("stop", "i8"), ("scale", "f8"), ("loss", "f8")]
)


def pack_channels(system: System) -> tuple[Records, Floats]:
    """A record per source, and the numbers that the records point into."""
    placed: dict[object, tuple[int, int, int, float]] = {}  # sources may share one large table
    blocks, channels = [], []
    size = 0
    for source in system.sources:
        service = source.service
        replayed = service if isinstance(service, Measured) and service.replay else None
        # Recorded losses are replayed too, unless the user has set another chance of loss.
        as_recorded = replayed is not None and math.isclose(
            source.loss, replayed.loss, rel_tol=1e-4
        )
        key = id(service), as_recorded, replayed and source.loss > 0
        if key not in placed:
            method, block = service.sampler()
            if replayed:
                method, block = "replay", _script(replayed, as_recorded, source.loss > 0)
            placed[key] = (_METHODS.index(method), size, size + len(block), block[0])
            blocks.append(block)
            size += len(block)
        channels.append((*placed[key], 0.0 if as_recorded else source.loss))
    return np.array(channels, dtype=_CHANNEL), np.concatenate(blocks, dtype=float)


def _script(service: Measured, as_recorded: bool, draws_loss: bool) -> Floats:
    """A time for each word of the stream. A loss is negative, and lasts the mean time."""
    if as_recorded:
        return np.where(service.trace < 0, -service.mean, service.trace)
    return np.repeat(service.values, 1 + draws_loss)


@helper
def _invert(table: Floats, chance: float) -> float:
    knots = len(table) // 2
    low, high = 0, knots - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if table[middle] <= chance else (low, middle)
    share = (chance - table[low]) / (table[high] - table[low])
    return float(table[knots + low] + share * (table[knots + high] - table[knots + low]))


@helper
def _draw_other(method: int, numbers: Floats, streams: Streams, n: int) -> float:
    if method == _SAMPLES:
        return float(numbers[int(uniform(streams, n) * len(numbers))])
    if method == _REPLAY:
        return float(numbers[next_count(streams, n) % np.uint64(len(numbers))])
    if method == _QUANTILES:
        return _invert(numbers, uniform(streams, n))
    scale, shape = float(numbers[0]), float(numbers[1])
    if method == _GAMMA:
        return scale * gamma(streams, n, shape)
    if method == _LOGNORMAL:
        return scale * math.exp(shape * normal(streams, n))
    if method == _UNIFORM:
        return scale + shape * uniform(streams, n)
    if method == _PARETO:
        return scale * math.exp(exponential(streams, n) / shape)
    if method == _HYPEREXPONENTIAL:
        chance = shape if uniform(streams, n) < shape else 1 - shape
        return scale / chance * exponential(streams, n)
    return scale * (1 + math.floor(exponential(streams, n) / shape))


@inlined
def draw_service(channel: Records, numbers: Floats, streams: Streams, n: int) -> float:
    """Negative for a replayed attempt that was lost."""
    if usually(channel.method == _EXPONENTIAL):
        return float(channel.scale * exponential(streams, n))
    if usually(channel.method == _CONSTANT):
        return float(channel.scale)
    return _draw_other(channel.method, numbers[channel.start : channel.stop], streams, n)
