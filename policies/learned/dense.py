"""A network's layers, in the form in which compiled code is quickest with them."""

from typing import Any

import numpy as np

from aoi_env._support.arrays import Observation
from aoi_env._support.compiled import specialise, vectorised

_LANES = 8  # hidden widths are padded to a multiple of this


def as_vector(values: Observation) -> Observation:
    return np.pad(values.ravel(), (0, -values.size % _LANES)).astype(np.float32)


def as_matrix(weights: Observation, takes_hidden: bool = True) -> Observation:
    """Flat, with a row for each input. The inputs may be one or more hidden vectors."""
    hidden, width = weights.shape
    spare = -hidden % _LANES
    blocks = np.split(weights.T, width // hidden if takes_hidden else 1)
    padded = [np.pad(block, ((0, spare * takes_hidden), (0, spare))) for block in blocks]
    return np.vstack(padded).astype(np.float32).ravel()


@specialise
def dense_layer(width: int, hidden: int) -> Any:
    """Sizes that are known when it compiles let it keep the sums in registers."""

    @vectorised
    def dense(
        matrix: Observation, values: Observation, bias: Observation, out: Observation
    ) -> None:
        for j in range(hidden):
            total = bias[j]
            for i in range(width):
                total += values[i] * matrix[i * hidden + j]
            out[j] = total

    return dense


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
