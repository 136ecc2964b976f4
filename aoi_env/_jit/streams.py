"""Random streams of one word each, so that every source of every environment has its own.

The generator is SplitMix64 (Steele, Lea and Flood, 2014). NumPy's generators cost microseconds to
create and to pass to compiled code, which a million streams cannot afford.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from aoi_env._jit.addresses import rarely
from aoi_env._jit.compiled import helper
from aoi_env._util.arrays import Floats, Streams

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_FIRST_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_MULTIPLIER = np.uint64(0x94D049BB133111EB)
_SHIFTS = np.uint64(30), np.uint64(27), np.uint64(31)
_UNUSED_BITS = np.uint64(11)  # of a word, beyond the 53 of a float
_STRIPS = 256
# Where the tails begin. These make so many strips of equal area close at the top.
_EXPONENTIAL_TAIL = 7.69711747013104972
_NORMAL_TAIL = 3.6541528853610088


def new_streams(generator: np.random.Generator, count: int) -> Streams:
    return generator.integers(2**64, size=count, dtype=np.uint64)


def _ziggurat(
    density: Callable[[float], float], inverse: Callable[[float], float], tail: float, beyond: float
) -> tuple[Floats, Floats]:
    """The right edges and the heights of equal strips under a density (Marsaglia and Tsang, 2000).

    `beyond` is the area of its tail.
    """
    area = tail * density(tail) + beyond
    edges = [area / density(tail), tail]
    while len(edges) < _STRIPS:
        edges.append(inverse(density(edges[-1]) + area / edges[-1]))
    edges.append(0.0)
    return np.array(edges), np.array([density(edge) for edge in edges])


_EDGES, _HEIGHTS = _ziggurat(
    lambda x: math.exp(-x), lambda y: -math.log(y), _EXPONENTIAL_TAIL, math.exp(-_EXPONENTIAL_TAIL)
)
_NORMAL_EDGES, _NORMAL_HEIGHTS = _ziggurat(
    lambda x: math.exp(-x * x / 2),
    lambda y: math.sqrt(-2 * math.log(y)),
    _NORMAL_TAIL,
    math.sqrt(math.pi / 2) * math.erfc(_NORMAL_TAIL / math.sqrt(2)),
)


@helper
def _mixed(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> _SHIFTS[0])) * _FIRST_MULTIPLIER
    word = (word ^ (word >> _SHIFTS[1])) * _SECOND_MULTIPLIER
    return word ^ (word >> _SHIFTS[2])


@helper
def next_word(streams: Streams, n: int) -> np.uint64:
    """The next 64 bits of stream n."""
    word: np.uint64 = streams[n] + _INCREMENT
    streams[n] = word
    return _mixed(word)


@helper
def word_at(seed: np.uint64, place: int) -> np.uint64:
    """The word at any place of the stream that starts from a random seed, before its start too."""
    return _mixed(seed + np.uint64(np.int64(place)) * _INCREMENT)


@helper
def fraction(word: np.uint64) -> float:
    """A random word as a uniform draw in [0, 1)."""
    return np.int64(word >> _UNUSED_BITS) * 2.0**-53


@helper
def uniform(streams: Streams, n: int) -> float:
    """A draw in [0, 1)."""
    return fraction(next_word(streams, n))


@helper(inline=False)
def _exponential_at_edge(streams: Streams, n: int, strip: int, value: float) -> float:
    drawn = uniform(streams, n)
    if strip == 0:
        return _EXPONENTIAL_TAIL - math.log1p(-drawn)
    if _HEIGHTS[strip] + drawn * (_HEIGHTS[strip + 1] - _HEIGHTS[strip]) < math.exp(-value):
        return value
    return -math.log1p(-uniform(streams, n))  # after a rejection, any fresh exact draw will do


@helper
def exponential(streams: Streams, n: int) -> float:
    """A draw of mean 1, by the ziggurat method."""
    word = next_word(streams, n)
    strip: Any = np.int64(word & np.uint64(_STRIPS - 1))
    value: float = fraction(word) * _EDGES[strip]
    if rarely(value >= _EDGES[strip + 1]):
        return _exponential_at_edge(streams, n, strip, value)
    return value


@helper(inline=False)
def _normal_at_edge(streams: Streams, n: int, strip: int, size: float) -> float:
    """The size of a normal draw, or −1 if it is rejected."""
    while strip == 0:
        beyond = -math.log1p(-uniform(streams, n)) / _NORMAL_TAIL
        if -2 * math.log1p(-uniform(streams, n)) > beyond * beyond:
            return _NORMAL_TAIL + beyond
    rise = _NORMAL_HEIGHTS[strip + 1] - _NORMAL_HEIGHTS[strip]
    height = _NORMAL_HEIGHTS[strip] + uniform(streams, n) * rise
    return size if height < math.exp(-size * size / 2) else -1.0


@helper
def normal(streams: Streams, n: int) -> float:
    """A standard normal draw, by the ziggurat method."""
    while True:
        word = next_word(streams, n)
        strip: Any = np.int64(word & np.uint64(_STRIPS - 1))
        size = fraction(word) * _NORMAL_EDGES[strip]
        if size >= _NORMAL_EDGES[strip + 1]:
            size = _normal_at_edge(streams, n, strip, size)
        if size >= 0:
            return size if word & np.uint64(_STRIPS) else -size  # type: ignore[no-any-return]


@helper
def gamma(streams: Streams, n: int, shape: float) -> float:
    """A draw of scale 1, by the rejection method of Marsaglia and Tsang (2000)."""
    boost = 1.0
    if shape < 1:
        boost = (1 - uniform(streams, n)) ** (1 / shape)
        shape += 1
    mode = shape - 1 / 3
    spread = 1 / math.sqrt(9 * mode)
    while True:
        deviation = spread * normal(streams, n)
        root = 1 + deviation
        if root > 0:
            cube = root * root * root
            square = deviation * deviation
            drawn = uniform(streams, n)
            # A tighter squeeze than theirs, from the remainder of the log's series.
            is_sure = drawn * (root if root < 1 else 1.0) > 0.75 * mode * square * square
            if is_sure or math.log1p(-drawn) < mode * (4.5 * square + 1 - cube + math.log(cube)):
                return boost * mode * cube
