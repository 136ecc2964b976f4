"""The first of the highest scores. An undefined score never wins.

Every age-aware decision waits on this. numba's own SIMD loops are made for far longer arrays, so
the two passes are written as LLVM vectors of eight scores, which it compiles for any processor.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from aoi_env._jit.addresses import IS_COMPILING
from aoi_env._jit.compiled import helper
from aoi_env._util.arrays import Floats

# Observations are float32, so closer scores are a tie. It goes to the lowest source.
TIE = 1e-6
_LANES = 8
_BLOCK = ir.VectorType(ir.DoubleType(), _LANES)
_SCORES = types.float64[::1]


def _load(context: Any, builder: Any, scores: Any, start: Any) -> Any:
    data = context.make_array(_SCORES)(context, builder, scores).data
    return builder.load(builder.bitcast(builder.gep(data, [start]), _BLOCK.as_pointer()), align=8)


def _higher(builder: Any, one: Any, other: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", one, other), one, other)


def _shuffled(builder: Any, block: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(block, block, ir.VectorType(ir.IntType(32), _LANES)(lanes))


def _highest_before(typing: Any, scores: Any, stop: Any) -> Any:
    """The highest of `scores[:stop]`, which are whole blocks."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        scores, stop = arguments
        running = cgutils.alloca_once_value(builder, _BLOCK([-np.inf] * _LANES))
        with cgutils.for_range_slice(builder, stop.type(0), stop, stop.type(_LANES)) as (start, _):
            block = _load(context, builder, scores, start)
            builder.store(_higher(builder, block, builder.load(running)), running)
        block = builder.load(running)
        for half in (4, 2, 1):
            swapped = _shuffled(builder, block, [lane ^ half for lane in range(_LANES)])
            block = _higher(builder, block, swapped)
        return builder.extract_element(block, stop.type(0))

    return types.float64(_SCORES, types.int64), generate


def _reaching(typing: Any, scores: Any, start: Any, threshold: Any) -> Any:
    """A bit for each score in the block at `start`, set if it reaches the threshold."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        scores, start, threshold = arguments
        first = builder.insert_element(_BLOCK(None), threshold, start.type(0))
        thresholds = _shuffled(builder, first, [0] * _LANES)
        flags = builder.fcmp_ordered(">=", _load(context, builder, scores, start), thresholds)
        return builder.zext(builder.bitcast(flags, ir.IntType(_LANES)), start.type)

    return types.int64(_SCORES, types.int64, types.float64), generate


def _count_zeros(typing: Any, flags: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], cgutils.true_bit)

    return types.int64(types.int64), generate


_highest_in_blocks = intrinsic(_highest_before)
_block_flags = intrinsic(_reaching)
_lowest_flag = intrinsic(_count_zeros)


@helper
def _first_highest_of_eights(scores: Floats) -> int:
    size = len(scores)
    whole = size & -_LANES
    best = -np.inf
    for n in range(whole, size):
        best = scores[n] if scores[n] > best else best
    if whole:
        highest = _highest_in_blocks(scores, whole)
        best = highest if highest > best else best
    threshold = min(best * (1 - TIE), best * (1 + TIE))
    for base in range(0, size, 64):  # a word of flags at once, as a branch would be mispredicted
        flags = 0
        for start in range(base, min(whole, base + 64), _LANES):
            flags |= _block_flags(scores, start, threshold) << (start - base)
        for n in range(whole, min(size, base + 64)):
            flags |= int(scores[n] >= threshold) << (n - base)
        if flags:
            return base + int(_lowest_flag(flags))
    return size - 1


def plain_first_highest(scores: Floats) -> int:
    """The same choice in plain Python, for use without the compiler."""
    best = max((score for score in scores if not np.isnan(score)), default=-np.inf)
    threshold = min(best * (1 - TIE), best * (1 + TIE))
    return next((n for n, score in enumerate(scores) if score >= threshold), len(scores) - 1)


first_highest = _first_highest_of_eights if IS_COMPILING else plain_first_highest
