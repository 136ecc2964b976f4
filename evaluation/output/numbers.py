"""Numbers for people to read."""

import math

from evaluation.simulation.results import Estimate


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


def interval(estimate: Estimate, starves: bool = True) -> str:
    """`mean ± half the interval`, to the digits that this supports. `starves` is why it is ∞."""
    mean, width = estimate.mean, estimate.high - estimate.mean
    if not math.isfinite(mean):
        return ("starves" if starves else "infinite") if mean > 0 else "too short"
    shown = supported(estimate)
    if mean == 0 and 0 < width < 0.01:
        return f"0 ± {figure(width, 2)}"
    if "e" in shown or not math.isfinite(width):
        return f"{shown} ± {figure(width, 2)}"
    decimals = len(shown.partition(".")[2])
    return f"{shown} ± {max(width, 10.0**-decimals * (width > 1e-8 * mean)):.{decimals}f}"


def supported(estimate: Estimate, most: int = 6) -> str:
    """The mean, down to the first digit of its half width, or the second after a 1 or a 2."""
    mean, width = estimate.mean, estimate.high - estimate.mean
    if not (0 < mean < math.inf and 0 < width < math.inf):
        return figure(mean, min(most, 5))
    digits = 1 + math.floor(math.log10(mean)) - math.floor(math.log10(width / 2.95))
    digits = max(1, min(most, digits))
    return f"{mean:.{_decimals(mean, digits)}f}" if 0.01 <= mean < 1e7 else figure(mean, digits + 1)


def plus_minus(mean: float, half: float) -> str:
    """Both to the second digit of `half`, for a difference, whose own size says little."""
    decimals = _decimals(max(half, 1e-4 * abs(mean)), 2) if math.isfinite(half) else 99
    if decimals > 7 or abs(mean) + half >= 1e7:
        return f"{figure(mean, 3)} ± {figure(half, 2)}"
    return f"{mean:z.{decimals}f} ± {half:.{decimals}f}"


def percent(fraction: float, decimals: int = 1) -> str:
    if not math.isfinite(fraction):
        return "–"
    return f"{fraction:z.{decimals}%}" if abs(fraction) < 10 else f"{figure(fraction, 2)}×"


def _decimals(value: float, digits: int) -> int:
    return max(0, digits - 1 - math.floor(math.log10(abs(value) or 1)))
