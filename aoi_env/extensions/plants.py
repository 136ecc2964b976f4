"""The estimation error of a linear plant, as a function of the ticks since its last update."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from aoi_env import InputError
from aoi_env.extensions.numbers import Floats, array_of, check_parts

_MOST_STATES = 64
_EXACT, _PER_DOUBLING, _DOUBLINGS = 2048, 32, 50  # ticks one by one, and then ever further apart
_CEILING = 1e120


def checked_plant(given: Mapping[str, Any]) -> dict[str, Floats]:
    """A number for `Q` or `R` stands for that multiple of the identity."""
    check_parts("a plant", given, "ACQR", ())
    plant = {name: array_of(name, given[name], 2, may_be_negative=True) for name in "ACQR"}
    states, outputs = len(plant["A"]), len(plant["C"])
    if states > _MOST_STATES:
        raise InputError(f"a plant may have {_MOST_STATES} states, not {states}")
    shapes = (states, states), (outputs, states), (states, states), (outputs, outputs)
    for name, shape in zip("ACQR", shapes, strict=True):
        if name in "QR" and plant[name].size == 1:
            plant[name] = plant[name] * np.eye(shape[0])
        if (matrix := plant[name]).shape != shape:
            raise InputError(
                f"{name} must be {shape[0]} by {shape[1]}, not {len(matrix)} by {matrix.shape[1]}"
            )
        if name in "QR" and not _is_covariance(matrix):
            raise InputError(f"{name} must be a covariance: symmetric and positive semidefinite")
    _steady_covariance(*plant.values())
    return plant


def _is_covariance(matrix: Floats) -> bool:
    slack = 1e-9 * np.abs(matrix).max()
    is_symmetric = np.abs(matrix - matrix.T).max() <= slack
    return bool(is_symmetric and np.linalg.eigvalsh(matrix).min() >= -slack)


def _steady_covariance(a: Floats, c: Floats, q: Floats, r: Floats) -> Floats:
    """Of the Kalman filter, just after an update."""
    import scipy

    try:
        before = scipy.linalg.solve_discrete_are(a.T, c.T, (q + q.T) / 2, (r + r.T) / 2)
    except (np.linalg.LinAlgError, ValueError):
        raise InputError(
            "the plant's Kalman filter has no steady state; C must see each unstable mode of A"
        ) from None
    return np.asarray(before - before @ c.T @ np.linalg.pinv(c @ before @ c.T + r) @ c @ before)


@functools.lru_cache(maxsize=4096)
def error_at(plant: Mapping[str, Any]) -> Callable[[Floats], Floats]:
    """The trace of the covariance, by the number of ticks. Far out it is interpolated."""
    import scipy

    a, c, q, r = (np.array(plant[name]) for name in "ACQR")
    covariances, leap, noise = _steady_covariance(a, c, q, r)[None], a, q
    leaps = []  # over 1, 2, 4, … ticks: the power of A, and the noise that is added
    with np.errstate(all="ignore"):
        for _ in range(_DOUBLINGS + _EXACT.bit_length()):
            leaps.append((leap, noise))
            leap, noise = leap @ leap, leap @ noise @ leap.T + noise
        for leap, noise in leaps[: _EXACT.bit_length() - 1]:
            covariances = np.concatenate([covariances, leap @ covariances @ leap.T + noise])
        ticks, traces = list(range(_EXACT)), np.trace(covariances, axis1=1, axis2=2).tolist()
        covariance = covariances[-1]
        for power in range((_EXACT // _PER_DOUBLING).bit_length() - 1, _DOUBLINGS):
            leap, noise = leaps[power]
            for _ in range(_PER_DOUBLING if traces[-1] < _CEILING else 0):
                covariance = leap @ covariance @ leap.T + noise
                ticks.append(ticks[-1] + 2**power)
                traces.append(covariance.trace())
            if traces[-1] == traces[-2]:  # a stable plant has settled
                break
    found = np.maximum.accumulate(np.nan_to_num(traces, nan=_CEILING).clip(1e-300, _CEILING))
    logs = scipy.interpolate.PchipInterpolator(np.array(ticks, float), np.log(found))
    return lambda counts: np.exp(logs(np.clip(counts, 0, ticks[-1])))
