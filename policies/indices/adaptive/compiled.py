"""`formulas.py` as compiled code, with quicker powers and exponentials."""

import math

import numpy as np

from aoi_env._support.compiled import compiled_twins, helper, inlined, vectorised
from policies.indices.adaptive import formulas


@inlined
def _power(base: float, exponent: float) -> float:
    """Most exponents here are small multiples of a half, which need no call."""
    if exponent == 2:
        return base * base
    halves = int(2 * exponent)
    if halves != 2 * exponent or not -4 <= halves <= 16:
        return float(base**exponent)
    result = math.sqrt(base) if halves & 1 else 1.0
    for _ in range(abs(halves) >> 1):
        result *= base
    return result if halves >= 0 else 1 / result


@vectorised
def _decay(x: float) -> float:
    """`exp(−x)` for x ≥ 0, to seven digits where it counts. A call would cost a third more."""
    y = min(x, 64.0) * (1 / 64)
    square = y * y
    rest = 1 / 24 - y * (1 / 120) + square * (1 / 720)
    value = 1 - y + square * (1 / 2 - y * (1 / 6) + square * rest)
    for _ in range(6):
        value *= value
    return value


_twins = compiled_twins(
    formulas, {"power": _power, "decay": _decay, "floor": np.floor}, {"price_failures": helper}
)
belief = _twins["belief"]
capacity = _twins["capacity"]
chance_of = _twins["chance_of"]
credit_left = _twins["credit_left"]
gain_of = _twins["gain_of"]
index_of = _twins["index_of"]
price_failures = _twins["price_failures"]
record_choice = _twins["record_choice"]
savings = _twins["savings"]
silence_of = _twins["silence_of"]
