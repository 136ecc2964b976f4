"""Cubic interpolation on a grid over the ages, along one axis at a time."""

from typing import NamedTuple

import numpy as np

from aoi_env._support.arrays import Floats, Ints
from aoi_env._support.compiled import kernel


class Stencil(NamedTuple):
    """For each target: the first of four neighbouring grid points, and their weights."""

    first: Ints
    weights: Floats

    @classmethod
    def at(cls, grid: Floats, targets: Floats) -> "Stencil":
        """Lagrange weights. Linear ones would blur the ages, and understate AoI by percents."""
        inside = np.minimum(targets, grid[-1])
        first = np.clip(np.searchsorted(grid, inside) - 2, 0, len(grid) - 4)
        near = grid[first[:, None] + np.arange(4)]
        weights = np.ones((len(targets), 4))
        for i in range(4):
            for j in {0, 1, 2, 3} - {i}:
                weights[:, i] *= (inside - near[:, j]) / (near[:, i] - near[:, j])
        return cls(first, weights)

    def apply(self, values: Floats, along: int) -> Floats:
        shape = values.shape
        result = np.empty((*shape[:along], len(self.first), *shape[along + 1 :]))
        inner = values[(0,) * (along + 1)].size
        folded = values.reshape(-1, shape[along], inner)
        _interpolate(folded, *self, result.reshape(-1, len(self.first), inner))
        return result


@kernel
def _interpolate(values: Floats, first: Ints, weights: Floats, result: Floats) -> None:
    for outer in range(len(values)):
        block = values[outer]
        for target in range(len(first)):
            k = first[target]
            row = weights[target]
            a, b, c, d = row[0], row[1], row[2], row[3]
            if block.shape[1] == 1:  # the last axis; the loop below would be all overhead
                part = a * block[k, 0] + b * block[k + 1, 0]
                result[outer, target, 0] = part + c * block[k + 2, 0] + d * block[k + 3, 0]
                continue
            p, q, r, s = block[k], block[k + 1], block[k + 2], block[k + 3]
            out = result[outer, target]
            for i in range(len(out)):
                out[i] = a * p[i] + b * q[i] + c * r[i] + d * s[i]
