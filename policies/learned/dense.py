"""A network's layers, in the form in which compiled code is quickest with them."""

from collections.abc import Mapping
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils

from aoi_env._support.arrays import Observation
from aoi_env._support.code_cache import stamp_of
from aoi_env._support.compiled import specialise, vectorised
from aoi_env._support.intrinsics import intrinsic

_LANES = 8  # hidden widths are padded to a multiple of this


def layers_of(kind: Any, weights: Mapping[str, Observation], prefix: str = "") -> Any:
    """A named tuple of this `kind`, whose fields are torch's layers, and `_bias` for a bias."""

    def flat(name: str) -> Observation:
        key = name.replace("_bias", ".bias") if name.endswith("_bias") else f"{name}.weight"
        values = weights[prefix + key]
        if name.endswith(("_bias", "head")):
            return np.pad(values.ravel(), (0, -values.size % _LANES)).astype(np.float32)
        return _as_matrix(values, takes_hidden=name not in ("embed", "overall"))

    return kind._make(map(flat, kind._fields))


def _as_matrix(weights: Observation, takes_hidden: bool) -> Observation:
    """Flat, with a row for each input. The inputs may be one or more hidden vectors."""
    hidden, width = weights.shape
    spare = -hidden % _LANES
    blocks = np.split(weights.T, width // hidden if takes_hidden else 1)
    padded = [np.pad(block, ((0, spare * takes_hidden), (0, spare))) for block in blocks]
    return np.vstack(padded).astype(np.float32).ravel()


@specialise
def dense_layer(width: int, hidden: int) -> Any:
    """The compiled `dense(matrix, values, bias, out)`, with all the sums in one LLVM vector.

    numba's own SIMD loop keeps one register of sums, and so waits on each multiplication.
    """

    def plain(matrix: Any, values: Any, bias: Any, out: Any) -> None:
        out[:hidden] = bias[:hidden] + values[:width] @ matrix.reshape(width, hidden)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        matrix, values, bias, out = (
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(signature.args, arguments, strict=True)
        )
        vector, lanes = (ir.VectorType(kind, hidden) for kind in (ir.FloatType(), cgutils.int32_t))
        bias, out = (builder.bitcast(data, vector.as_pointer()) for data in (bias, out))
        sums = cgutils.alloca_once_value(builder, builder.load(bias, align=4))
        with cgutils.for_range(builder, cgutils.intp_t(width)) as loop:
            value = builder.load(builder.gep(values, [loop.index]))
            first = builder.insert_element(vector(None), value, cgutils.int32_t(0))
            start = builder.gep(matrix, [builder.mul(loop.index, cgutils.intp_t(hidden))])
            row = builder.load(builder.bitcast(start, out.type), align=4)
            spread = builder.shuffle_vector(first, first, lanes(None))
            product = builder.fmul(spread, row, flags=["contract"])
            builder.store(builder.fadd(builder.load(sums), product, flags=["contract"]), sums)
        builder.store(builder.load(sums), out, align=4)

    def dense(typing: Any, matrix: Any, values: Any, bias: Any, out: Any) -> Any:
        return numba.void(matrix, values, bias, out), generate

    layer = intrinsic(dense, plain)
    layer.stamp = stamp_of(generate, {})  # with the sizes
    return layer


@vectorised
def rectify(values: Observation) -> None:
    for j in range(len(values)):
        values[j] = max(values[j], np.float32(0))


@vectorised
def read_out(head: Observation, values: Observation) -> float:
    """The last layer, on `values` that are not rectified yet."""
    total = np.float32(0)
    for j in range(len(head)):
        total += head[j] * max(values[j], np.float32(0))
    return float(total)
