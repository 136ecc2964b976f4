"""Random streams of one word each, so that every source of every environment has its own.

The generator is SplitMix64 (Steele, Lea and Flood, 2014). NumPy's generators cost microseconds to
create and to pass to compiled code, which a million streams cannot afford.
"""

import math

import numpy as np

from aoi_env._jit.compiled import helper, inlined, unsigned, vectorised
from aoi_env._jit.intrinsics import usually
from aoi_env._util.arrays import Floats, Streams

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_FIRST_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_MULTIPLIER = np.uint64(0x94D049BB133111EB)
_PER_INCREMENT = np.uint64(pow(int(_INCREMENT), -1, 2**64))
_STRIPS = 256
_TAIL_START = 7.69711747013104972  # makes 256 strips of equal area close at the top


def new_streams(generator: np.random.Generator, count: int) -> Streams:
    return generator.integers(2**64, size=count, dtype=np.uint64)


def _ziggurat_edges() -> Floats:
    """Right edges of the equal-area strips under exp(−x) (Marsaglia and Tsang, 2000)."""
    area = (_TAIL_START + 1) * math.exp(-_TAIL_START)
    edges = [_TAIL_START + 1, _TAIL_START]
    while len(edges) < _STRIPS:
        edges.append(-math.log(math.exp(-edges[-1]) + area / edges[-1]))
    return np.array([*edges, 0.0])


_EDGES = _ziggurat_edges()
_HEIGHTS = np.exp(-_EDGES)
_SINE = np.array([(-1) ** k / math.factorial(2 * k + 1) for k in range(10)])  # its Taylor series


@inlined
def _mixed(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> np.uint64(30))) * _FIRST_MULTIPLIER
    word = (word ^ (word >> np.uint64(27))) * _SECOND_MULTIPLIER
    return word ^ (word >> np.uint64(31))


@inlined
def next_word(streams: Streams, n: int) -> np.uint64:
    word: np.uint64 = streams[n] + _INCREMENT
    streams[n] = word
    return _mixed(word)


@inlined
def upcoming_count(streams: Streams, n: int) -> np.uint64:
    """The number of the stream's next word, in a count that starts at random."""
    count: np.uint64 = (streams[n] + _INCREMENT) * _PER_INCREMENT
    return count


@inlined
def _fraction(word: np.uint64) -> float:
    return float(np.int64(word >> np.uint64(11))) * 2.0**-53


@inlined
def uniform(streams: Streams, n: int) -> float:
    """In [0, 1)."""
    return _fraction(next_word(streams, n))


@inlined
def uniform_at(seed: np.uint64, place: int) -> float:
    """The draw at any place of a stream, before its start too."""
    return _fraction(_mixed(_mixed(seed) + np.uint64(np.int64(place)) * _INCREMENT))


@helper
def _exponential_at_edge(streams: Streams, n: int, strip: int, value: float) -> float:
    if strip == 0:
        return _TAIL_START - math.log1p(-uniform(streams, n))
    height = _HEIGHTS[strip] + uniform(streams, n) * (_HEIGHTS[strip + 1] - _HEIGHTS[strip])
    # After a rejection any fresh exact draw will do.
    return value if height < math.exp(-value) else -math.log1p(-uniform(streams, n))


@inlined
def exponential(streams: Streams, n: int) -> float:
    word = next_word(streams, n)
    strip = int(np.int64(word & np.uint64(_STRIPS - 1)))
    value: float = _fraction(word) * _EDGES[strip]
    if usually(value < _EDGES[strip + 1]):
        return value
    return _exponential_at_edge(streams, n, strip, value)


@vectorised
def cosine_of_turns(turns: float) -> float:
    """For `turns` in [0, 1]. The library's cosine branches on its angle, which here is random."""
    angle = 2 * math.pi * (abs(turns - 0.5) - 0.25)
    square = angle * angle
    even, odd, fourth = 0.0, 0.0, square * square
    for k in range(len(_SINE) - 2, -1, -2):  # two short chains, which run side by side
        even, odd = even * fourth + _SINE[k], odd * fourth + _SINE[k + 1]
    return float(angle * (even + odd * square))


@inlined
def normal(streams: Streams, n: int, variance: float) -> float:
    radius = math.sqrt(2 * variance * exponential(streams, n))
    return radius * cosine_of_turns(uniform(streams, n))


@inlined
def _gamma_trial(streams: Streams, n: int, mode: float) -> float:
    """A draw over the mode, or 0 if it is rejected."""
    deviation = normal(streams, n, 1 / (9 * mode))
    cube, square = (1 + deviation) ** 3, deviation * deviation
    if usually(cube > 0):
        drawn = exponential(streams, n)
        # A tighter squeeze than theirs, from the remainder of the log's series.
        is_sure = drawn * min(1 + deviation, 1.0) > 0.75 * mode * square * square
        if usually(is_sure) or -drawn < mode * (4.5 * square + 1 - cube + math.log(cube)):
            return cube
    return 0.0


@helper
def gamma(streams: Streams, n: int, shape: float) -> float:
    """Marsaglia and Tsang's rejection method, with their boost for shapes below 1."""
    boost = math.exp(-exponential(streams, n) / shape) if shape < 1 else 1.0
    mode = shape + 2 / 3 if shape < 1 else shape - 1 / 3
    cube = _gamma_trial(streams, n, mode)  # apart, so that the usual case skips the loop's set-up
    while not usually(cube > 0):
        cube = _gamma_trial(streams, n, mode)
    return boost * mode * cube


@inlined
def branch(roots: Streams, row: int, streams: Streams) -> None:
    """Start each of `streams` anew from the stream `roots[row]`."""
    for n in range(len(streams)):
        streams[n] = next_word(roots, unsigned(row))
