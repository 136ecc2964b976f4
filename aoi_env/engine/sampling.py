"""Service times laid out as arrays, and the compiled code that draws them."""

import math
from collections import namedtuple
from typing import Any

from aoi_env._support.arrays import Floats, Records, Streams
from aoi_env._support.compiled import helper, inlined, unsigned
from aoi_env._support.intrinsics import usually
from aoi_env._support.streams import exponential, gamma, normal, uniform
from aoi_env.features.core import Numbers
from aoi_env.model.system import System, modelled_sources

# The methods of `Service.sampler`, each with its number.
_METHOD: Any = namedtuple(
    "_METHOD",
    "constant exponential gamma lognormal uniform pareto hyperexponential geometric samples "
    "quantiles",
)(*range(10))

# A source's numbers are `numbers[start:stop]`. The first is repeated as `scale`, for speed.
PARAMETERS = (("method", "i8"), ("start", "i8"), ("stop", "i8"), ("scale", "f8"))


def pack(system: System, numbers: Numbers) -> dict[str, tuple[float, ...]]:
    known: dict[int, tuple[float, ...]] = {}
    for source in modelled_sources(system):
        if (key := id(source.service)) not in known:
            # A replayed source draws nothing here: its feature supplies the time.
            method, table = ("constant", [0.0]) if source.replays else source.service.sampler()
            known[key] = getattr(_METHOD, method), *numbers.place(key, table), table[0]
    columns = zip(*(known[id(source.service)] for source in modelled_sources(system)), strict=True)
    return {name: column for (name, _), column in zip(PARAMETERS, columns, strict=True)}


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
    if method == _METHOD.samples:
        return float(numbers[int(uniform(streams, n) * len(numbers))])
    if method == _METHOD.quantiles:
        return _invert(numbers, uniform(streams, n))
    scale, shape = float(numbers[0]), float(numbers[1])
    if method == _METHOD.lognormal:
        return scale * math.exp(shape * normal(streams, n, 1.0))
    if method == _METHOD.uniform:
        return scale + shape * uniform(streams, n)
    if method == _METHOD.pareto:
        return scale * math.exp(exponential(streams, n) / shape)
    if method == _METHOD.hyperexponential:
        chance = shape if uniform(streams, n) < shape else 1 - shape
        return scale / chance * exponential(streams, n)
    return scale * (1 + math.floor(exponential(streams, n) / shape))


@inlined
def draw_service(source: Records, numbers: Floats, streams: Streams, n: int) -> float:
    if usually(source.method == _METHOD.exponential):
        return float(source.scale * exponential(streams, n))
    if usually(source.method == _METHOD.constant):
        return float(source.scale)
    if source.method == _METHOD.gamma:
        return float(source.scale * gamma(streams, n, numbers[unsigned(source.start + 1)]))
    return _draw_other(source.method, numbers[source.start : source.stop], streams, n)
