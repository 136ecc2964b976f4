"""Awkward systems, each with round robin's true objective, worked out apart from the product."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from aoi_env import System

Rng = np.random.Generator
_ORDERS = np.arange(10)


class Case(NamedTuple):
    system: System
    truth: float


def _spread(rng: Rng, low: float, high: float, size: int | None = None) -> np.ndarray:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _sources(rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    """Weights that sum to 1, and means."""
    weights = _spread(rng, 1, 10, rng.integers(1, 6))
    return weights / weights.sum(), _spread(rng, 1, 5, len(weights))


def _aoi(weights, means, scov, loss=0.0, timeout=0.0) -> float:
    """By renewal and reward. A source waits through K failed rounds, and then one that works."""
    loss, timeout = (np.broadcast_to(each, len(means)) for each in (loss, timeout))
    slot = (1 - loss) * means + loss * timeout
    variance = (1 - loss) * means**2 * (1 + scov) + loss * timeout**2 - slot**2
    others, their_variance = slot.sum() - slot, variance.sum() - variance
    rounds, rounds_variance = loss / (1 - loss), loss / (1 - loss) ** 2
    gap = rounds * (others + timeout) + others + means
    scatter = (rounds + 1) * their_variance + rounds_variance * (others + timeout) ** 2
    return float(weights @ (means + (gap**2 + scatter + means**2 * scov) / (2 * gap)))


def rare_losses(rng: Rng) -> Case:
    weights, means = _sources(rng)
    if rng.random() < 0.5:  # a rare failure takes very long
        scov = rng.choice([0, 0, 0.01, 0.5])
        loss, timeout = _spread(rng, 1e-8, 1e-2, len(means)), _spread(rng, 5, 3000, len(means))
        system = System.from_moments(weights, means, scov, loss=loss, timeout=timeout)
        return Case(system, _aoi(weights, means, scov, loss, timeout))
    # Or it takes a rare run of them to be late.
    loss, cycle, runs = _spread(rng, 1e-3, 0.1, len(means)), means.sum(), np.arange(40)[:, None]
    deadline = means + cycle * rng.uniform(1, 4.5, len(means))
    late = (1 - loss) * loss**runs * np.clip((means + (runs + 1) * cycle - deadline) / cycle, 0, 1)
    keys = {"loss": loss, "deadline": deadline, "objective": "deadline"}
    return Case(System.from_moments(weights, means, 0, **keys), weights @ late.sum(axis=0))


def near_lattices(rng: Rng) -> Case:
    """An age is a service time, and uniform parts of the period and of the cycle."""
    weights, means = _sources(rng)
    means, scov = np.round(means), rng.choice([0, 1e-10, 1e-8, 1e-6])
    cycle, offset = means.sum(), rng.choice([0, 1]) * _spread(rng, 1e-9, 1e-4, len(means))
    period = cycle * rng.choice([0.5, 1, 1, 1.5, 2], len(means)) * (1 + offset)
    keys = {"arrivals": "periodic", "arrival_interval": period}
    if rng.random() < 0.4:
        truth = _aoi(weights, means, scov) + weights @ period / 2
        return Case(System.from_moments(weights, means, scov, **keys), truth)
    slack = (period + cycle) * rng.uniform(0.3, 1, len(means))
    corners = (period + cycle, 1), (period, -1), (cycle, -1)
    late = sum(sign * np.maximum(x - slack, 0) ** 2 for x, sign in corners) / (2 * period * cycle)
    keys |= {"deadline": means + slack, "objective": "deadline"}
    return Case(System.from_moments(weights, means, scov, **keys), weights @ late)


def large_credit(rng: Rng) -> Case:
    """All steps are equal. A source is polled in whole rounds, as evenly as its duty allows."""
    weights, _ = _sources(rng)
    mean, size = float(_spread(rng, 0.01, 10)), len(weights)
    duty = np.minimum(_spread(rng, 0.02, 1.5, size) / size, 0.99)
    rounds = np.maximum(1 / (duty * size), 1)
    squares = rounds**2 + (rounds % 1) * (1 - rounds % 1)
    credit = mean * _spread(rng, 30, 1e7)
    system = System.from_moments(weights, mean, 0, duty_cycle=duty, max_credit=credit)
    return Case(system, mean + size * mean * weights @ (squares / (2 * rounds)))


def heavy_tails(rng: Rng) -> Case:
    weights, means = _sources(rng)
    ranges = {"pareto": (0.01, 1), "lognormal": (0.3, 30), "hyperexponential": (2, 3000)}
    ranges |= {"gamma": (2, 3000)}
    family = str(rng.choice([*ranges]))
    scov = _spread(rng, *ranges[family], len(means))
    system = System.from_moments(weights, means, scov, distribution=family)
    return Case(system, _aoi(weights, means, scov))


def _moments(family: str, mean: float, scov: float) -> np.ndarray:
    if family == "gamma":
        return (mean * scov) ** _ORDERS * special.poch(1 / scov, _ORDERS)
    if family == "lognormal":
        return mean**_ORDERS * (1 + scov) ** (_ORDERS * (_ORDERS - 1) / 2)
    exponent = 1 + math.sqrt(1 + 1 / scov)
    finite = (mean * (exponent - 1) / exponent) ** _ORDERS * exponent / (exponent - _ORDERS)
    return np.where(exponent > _ORDERS, finite, np.inf)


def _of_a_sum(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    terms = (special.comb(k, _ORDERS[: k + 1]) * first[: k + 1] * second[k::-1] for k in _ORDERS)
    return np.array([term.sum() for term in terms])


def high_powers(rng: Rng) -> Case:
    """An age runs from one service time to that and a cycle."""
    weights, means = _sources(rng)
    ranges = {"gamma": (0.05, 5), "lognormal": (0.01, 1), "pareto": (0.002, 0.2)}
    family, power = str(rng.choice([*ranges])), int(rng.integers(2, 9))
    scov = _spread(rng, *ranges[family], len(means))
    system = System.from_moments(weights, means, scov, distribution=family, age_power=power)
    each = [_moments(family, *pair) for pair in zip(means, scov, strict=True)]
    cycle = functools.reduce(_of_a_sum, each)
    if cycle[power + 1] == math.inf:
        return Case(system, math.inf)
    areas = [_of_a_sum(moments, cycle)[power + 1] - moments[power + 1] for moments in each]
    return Case(system, weights @ areas / ((power + 1) * means.sum()))


FAMILIES: dict[str, Callable[[Rng], Case]] = {
    family.__name__.replace("_", " "): family
    for family in (rare_losses, near_lattices, large_credit, heavy_tails, high_powers)
}


def drawn(family: str, seed: int) -> Case:
    return FAMILIES[family](np.random.default_rng([[*FAMILIES].index(family), seed]))


def lopsided(seed: int) -> System:
    """Any keys at their extremes, such as a weight of 0 or a loss near 1. Its truth is unknown."""
    rng = np.random.default_rng([len(FAMILIES), seed])
    size = int(rng.integers(1, 6))
    means, weights = _spread(rng, 0.1, 10, size), _spread(rng, 1, 100, size)
    weights[1:] *= rng.random(size - 1) > 0.15

    def some(values: np.ndarray, otherwise: float | None) -> list[float | None]:
        chosen = (rng.random(size) < 0.6) & (rng.random() < 0.4)
        return [float(v) if is_set else otherwise for v, is_set in zip(values, chosen, strict=True)]

    deadline = some(means.sum() * _spread(rng, 0.5, 5, size), None)
    shares = some(rng.uniform(0.01, 0.5, size), 0)
    return System.from_moments(
        weights,
        means,
        rng.choice([0, 0.25, 1, 4], size),
        loss=some(rng.choice([0.01, 0.3, 0.9, 0.99], size), 0),
        timeout=some(means * _spread(rng, 1, 50, size), None),
        duty_cycle=some(_spread(rng, 0.002, 0.5, size), 1),
        outage_share=shares,
        outage_time=[means.sum() * float(_spread(rng, 1, 30)) if s else None for s in shares],
        deadline=deadline,
        objective="deadline" if deadline[0] else "age",
    )
