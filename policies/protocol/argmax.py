"""The first of the highest scores. An undefined score never wins."""

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env._support.intrinsics import IS_COMPILING
from policies.protocol import argmax_simd


def plain_first_highest(scores: Floats) -> int:
    """What `argmax_simd` does eight at a time, and what runs without the compiler."""
    best = max((score for score in scores if not np.isnan(score)), default=-np.inf)
    threshold = min(best * (1 - argmax_simd.TIE), best * (1 + argmax_simd.TIE))
    return next((n for n, score in enumerate(scores) if score >= threshold), len(scores) - 1)


first_highest = argmax_simd.first_highest if IS_COMPILING else plain_first_highest
