"""Numbers for people to read."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from evaluation.simulation.result import Estimate

_LEAST_IN_A_COLUMN = 3


def figure(value: float | None, digits: int = 5) -> str:
    """`digits` significant digits, in at most three more characters for usual sizes."""
    if value is None:
        return "–"
    if not math.isfinite(value):
        return "∞" if value > 0 else "?"
    if value == 0 or 0.01 <= abs(value) < 10 ** (digits + 2):
        return f"{value:.{_decimals(value, digits)}f}"
    mantissa, exponent = f"{value:.{max(1, digits - 2)}e}".split("e")
    return f"{mantissa}e{int(exponent)}"


def interval(estimate: Estimate, starves: bool = True, least: int = 1) -> str:
    """The text `mean ± half`, with the digits that the interval supports, and `least` or more.

    `starves` says whether starvation is the cause, should the mean be infinite.
    """
    mean = estimate.mean
    width = estimate.high - mean
    if not math.isfinite(mean):
        return ("starves" if starves else "infinite") if mean > 0 else "too short"
    shown = supported(estimate, least=least)
    if mean == 0 and 0 < width < 0.01:
        return f"0 ± {figure(width, 2)}"
    if "e" in shown or not math.isfinite(width):
        return f"{shown} ± {figure(width, 2)}"
    decimals = len(shown.partition(".")[2])
    if width > 1e-8 * mean:  # more than rounding, so it must not show as 0
        width = max(width, 10.0**-decimals)
    return f"{shown} ± {width:.{decimals}f}"


def supported(estimate: Estimate, most: int = 6, least: int = 1) -> str:
    """The mean, down to the first digit of its half width, or the second after a 1 or a 2."""
    mean = estimate.mean
    width = estimate.high - mean
    if not (0 < mean < math.inf and 0 < width < math.inf):
        return figure(mean, max(least, min(most, 5)))
    digits = 1 + math.floor(math.log10(mean)) - math.floor(math.log10(width / 2.95))
    digits = max(least, min(most, digits))
    return f"{mean:.{_decimals(mean, digits)}f}" if 0.01 <= mean < 1e7 else figure(mean, digits + 1)


def column_digits(estimates: Sequence[Estimate], most: int = 6) -> list[int]:
    """The `least` digits for each value of a column, so that none seems to pass another.

    A value with a wide interval gets few digits, and 18.44 as "18" would read as less than 18.24.
    """
    digits = [_LEAST_IN_A_COLUMN] * len(estimates)
    finite = [k for k, estimate in enumerate(estimates) if math.isfinite(estimate.mean)]
    in_order = sorted(finite, key=lambda k: estimates[k].mean)

    def shown(k: int) -> float:
        return float(supported(estimates[k], most, digits[k]))

    def rounding(k: int) -> float:
        return abs(shown(k) - estimates[k].mean)

    while passed := [(a, b) for a, b in itertools.pairwise(in_order) if shown(a) > shown(b)]:
        for k in {max(pair, key=rounding) for pair in passed}:
            digits[k] += 1
    return digits


def intervals(estimates: Sequence[Estimate]) -> list[str]:
    """A column of values, each with its interval unless that has no width."""
    from evaluation.simulation.result import sure  # here, so that an audit need not load numba

    # Equal runs give a width that is only rounding.
    known = [e if e.high - e.mean > 1e-9 * e.mean else sure(e.mean) for e in estimates]
    return [
        interval(e, least=least) if e.high > e.mean else supported(e, least=least)
        for e, least in zip(known, column_digits(known), strict=True)
    ]


def plus_minus(mean: float, half: float) -> str:
    """A difference and its half width, both down to the second digit of the half width."""
    decimals = _decimals(max(half, 1e-4 * abs(mean)), 2) if math.isfinite(half) else 99
    if decimals > 7 or abs(mean) + half >= 1e7:
        return f"{figure(mean, 3)} ± {figure(half, 2)}"
    return f"{mean:z.{decimals}f} ± {half:.{decimals}f}"


def percent(fraction: float, decimals: int = 1) -> str:
    """A fraction as a percentage, or from ten up as a factor."""
    if not math.isfinite(fraction):
        return "–"
    return f"{fraction:z.{decimals}%}" if abs(fraction) < 10 else f"{figure(fraction, 2)}×"


def _decimals(value: float, digits: int) -> int:
    return max(0, digits - 1 - math.floor(math.log10(abs(value) or 1)))
