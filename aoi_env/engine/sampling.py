"""Service times in compiled form: a record for each source, and the samplers that they name."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from aoi_env._jit.addresses import floats_at, words_at
from aoi_env._jit.compiled import CFunction, helper
from aoi_env._jit.streams import exponential, gamma, normal, uniform
from aoi_env._util.arrays import Floats, Records, Streams
from aoi_env.engine.layout import SOURCE, model_at, path_at, source_at
from aoi_env.engine.step import CONSTANT, EXPONENTIAL
from aoi_env.model.system import System, modelled_sources

# Each of these takes the `count` numbers that `Service.sampler` gave, and draws from stream n.


def _gamma(numbers: Floats, count: int, streams: Streams, n: int) -> Any:
    return numbers[0] * gamma(streams, n, numbers[1])


def _lognormal(numbers: Floats, count: int, streams: Streams, n: int) -> Any:
    return numbers[0] * math.exp(numbers[1] * normal(streams, n))


def _uniform(numbers: Floats, count: int, streams: Streams, n: int) -> Any:
    return numbers[0] + numbers[1] * uniform(streams, n)


def _pareto(numbers: Floats, count: int, streams: Streams, n: int) -> Any:
    return numbers[0] * math.exp(exponential(streams, n) / numbers[1])


def _hyperexponential(numbers: Floats, count: int, streams: Streams, n: int) -> Any:
    chance = numbers[1] if uniform(streams, n) < numbers[1] else 1 - numbers[1]
    return numbers[0] / chance * exponential(streams, n)


def _geometric(numbers: Floats, count: int, streams: Streams, n: int) -> Any:
    return numbers[0] * (1 + np.floor(exponential(streams, n) / numbers[1]))


def _samples(numbers: Floats, count: int, streams: Streams, n: int) -> Any:
    return numbers[int(uniform(streams, n) * count)]


def _quantiles(numbers: Floats, count: int, streams: Streams, n: int) -> Any:
    """The first half of the numbers are chances, and the second half their quantiles."""
    chance = uniform(streams, n)
    knots = count // 2
    low = 0
    high = knots - 1
    while high - low > 1:
        middle = (low + high) // 2
        if numbers[middle] <= chance:
            low = middle
        else:
            high = middle
    share = (chance - numbers[low]) / (numbers[high] - numbers[low])
    return numbers[knots + low] + share * (numbers[knots + high] - numbers[knots + low])


def _sampler(draw: Callable[..., Any]) -> CFunction:
    compiled = helper(draw)

    def draw_service(address: int, n: int) -> int:
        path = path_at(address)
        model = model_at(path.model)
        source = source_at(model.sources, n)
        streams = words_at(address + model.streams)
        path.poll.service = compiled(floats_at(source.numbers), source.count, streams, n)
        return 0

    return CFunction(draw_service)


_IN_THE_STEP = {"exponential": EXPONENTIAL, "constant": CONSTANT}
_SAMPLERS = {
    "gamma": _sampler(_gamma),
    "lognormal": _sampler(_lognormal),
    "uniform": _sampler(_uniform),
    "pareto": _sampler(_pareto),
    "hyperexponential": _sampler(_hyperexponential),
    "geometric": _sampler(_geometric),
    "samples": _sampler(_samples),
    "quantiles": _sampler(_quantiles),
}


def source_records(system: System, keep: Callable[[Floats], int]) -> Records:
    """A `SOURCE` for each source. `keep` gives a lasting address to the numbers of the samplers.

    Sources that share a service time share its numbers.
    """
    tables = []
    length = 0
    known: dict[int, tuple[Any, ...]] = {}
    for source in modelled_sources(system):
        if id(source.service) not in known:
            # A replayed source draws nothing here: its feature supplies the time.
            method, table = ("constant", [0.0]) if source.replays else source.service.sampler()
            sampler = _IN_THE_STEP.get(method) or _SAMPLERS[method].address
            known[id(source.service)] = sampler, length, len(table), table[0], 0.0
            tables.append(table)
            length += len(table)
    numbers = np.concatenate(tables, dtype=float)
    sources = np.array([known[id(source.service)] for source in modelled_sources(system)], SOURCE)
    sources["numbers"] = keep(numbers) + numbers.itemsize * sources["numbers"]
    sources["loss"] = drawn_losses(system)
    return sources


def drawn_losses(system: System) -> Floats:
    """The chance of loss that the step draws. A replay brings its cutoffs, and often its losses."""
    losses = np.array(system.loss)
    if system.replays:
        for n, source in enumerate(system.sources):
            if source.replays:
                losses[n] = 0.0 if source.replays_losses else source.loss
    return losses
