"""How often each source should be polled. A live scheduler needs this without SciPy."""

import itertools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aoi_env._util.arrays import Floats
from aoi_env.features.deadline import deadlines
from aoi_env.model.cost_curves import CostCurve
from aoi_env.model.links import (
    Links,
    forwarding,
    lag,
    overall_success,
    paper_model,
    slot_moments,
)
from aoi_env.model.objectives import FEATURE_COST, LATENESS
from aoi_env.model.system import System, objective_of

_ROUNDING = 1e-15
_ROUNDS = 12  # in which an outage's equivalent loss settles


def rates_at_bound(system: System) -> Floats:
    """The polling rates at which even gaps cost least. Scales and most designs rest on them.

    They come from the moments and the loss alone, with no idling.
    """
    return best_rates(staleness_costs(system), system.variances / 2, system.slots)


def staleness_costs(system: System, forwarded: Floats | float = 1.0) -> Floats:
    """What each source adds to the weighted AoI, per unit of an even gap between its polls."""
    loss = system.loss + system.success * (1 - forwarded)
    return system.weights * (1 + loss) / (2 * system.success * forwarded)


def best_rates(waiting: Floats, polling: Floats, slots: Floats) -> Floats:
    """The rates f that minimise `Σ waiting/f + polling·f`, subject to `Σ f·slots = 1`."""
    # In time shares t = f·slots the optimum is t = sqrt(need / (excess + λ)) with λ ≥ 0. Measuring
    # prices from the lowest keeps precision where the usual multiplier nearly cancels it.
    prices = polling / slots
    needed = waiting > 0
    need = (waiting * slots)[needed]
    excess = (prices - prices.min())[needed]
    shares = np.zeros(len(slots))
    least = need.min() * math.exp(-50)
    if np.sqrt(need / (excess + least)).sum() <= 1:
        # Time is left over: the cheapest source has weight 0, and polling it is a way to wait.
        shares[needed] = np.sqrt(need / excess)
        shares[prices.argmin()] += 1 - shares.sum()
    else:
        shares[needed] = _filling_shares(need, excess, max(least, (need - excess).max()))
    rates: Floats = shares / shares.sum() / slots
    return rates


def _filling_shares(need: Floats, excess: Floats, multiplier: float) -> Floats:
    """Newton's method on `total ** -2`, which is concave: from below it rises to the root."""
    while True:
        prices = excess + multiplier
        shares: Floats = np.sqrt(need / prices)
        total = shares.sum()
        higher = multiplier + total * (total * total - 1) / (shares / prices).sum()
        if not higher > multiplier or total - 1 < _ROUNDING:
            return shares
        multiplier = higher


def equivalent_system(system: System) -> System:
    """A system of the paper's kind, on which to design a fixed schedule for a real one.

    It is exact for timeouts, which act as one more value of the service time, and for a relay.
    Outages become the independent loss under which a longer gap between polls costs as much. A
    long outage costs the same however often it is polled, so that is far less than its share.
    """
    if system.features.isdisjoint(("timeout", "outage", "relay")):
        return paper_model(system)
    slots, variances = slot_moments(system, overall_success(system))
    slopes = 1 / (system.success * forwarding(system)) - 0.5
    for _ in range(_ROUNDS if "outage" in system.features else 0):
        rates = best_rates(system.weights * slopes, variances / 2, slots)
        gaps = 1 / np.maximum(rates, 1e-9 * rates.max())
        longer, shorter = (_even_age(system, gaps * factor) for factor in (1.05, 0.95))
        slopes = np.sqrt(slopes * np.maximum(0.5, (longer - shorter) / (0.1 * gaps)))
    loss = np.maximum((2 * slopes - 1) / (2 * slopes + 1), 0)
    means = system.means + (slots - system.slots)
    scov = np.minimum(variances / means**2, 1e12)
    return System.from_moments(system.weights, means, scov, loss=loss, poll_time=system.poll_time)


def _even_age(system: System, gaps: Floats) -> Floats:
    """The mean age, from the sampling instant, of each source if it is polled at even gaps."""
    links = Links.of(system)
    share = links.outage_share
    memory = np.where(links.outage_share > 0, links.memory, 1e-3 * gaps)
    with np.errstate(over="ignore"):
        held = share / np.expm1(gaps / memory)
    before_a_poll = gaps * (1 / (system.success * forwarding(system)) + held) / (1 - share)
    ages: Floats = before_a_poll - gaps / 2
    return ages


# The gap between each source's polls that suits the objective and the budgets.
#
# It is a heuristic for designers: each source is priced alone, as if its gaps were even.

_POINTS = 240
_LONGEST = 20  # times a source's usual gap: one that cannot meet its deadline is still polled
_JITTER = 0.1  # of a gap, from fitting polls in among the others
_LEAST_LATE = 0.005
_NOISE, _NOISE_SHARES = np.polynomial.hermite_e.hermegauss(7)
_CHANCE_EDGES = np.array([1, 0.75, 0.5, 0.3, 0.15, 0.05, 0.015, 3e-3, 3e-4, 0])


class Pace(NamedTuple):
    gaps: Floats
    load: float  # the servers that these keep busy
    price: float  # of a unit of a server's time, in the objective; 0 if there is time to spare


class Pacing:
    """`costs[n]` is source n's part of the objective at each of `gaps[n]`, all of them legal."""

    def __init__(self, system: System, stretch: Floats | float = 1.0) -> None:
        """`stretch` lengthens the least gap that each duty cycle allows."""
        self.system = system
        self.plain = equivalent_system(system)
        plain = self.plain
        duty = system.column("duty_cycle")
        self.least = np.where(duty < 1, stretch * system.means / duty, 0.0)
        shortest = np.maximum(self.least, plain.slots)
        rates = rates_at_bound(plain)
        usual = 1 / (system.servers * np.maximum(rates, 1e-2 * rates[system.weights > 0].min()))
        cycle = plain.slots.sum() / system.servers
        longest = _LONGEST * np.maximum(np.maximum(usual, shortest), cycle)
        self.gaps = np.geomspace(shortest, longest, _POINTS, axis=1)
        self._variance_rate = rates @ plain.variances
        self.costs = self._costs()
        self._late = self._lateness() if np.isfinite(self._most_late).any() else None

    @property
    def _most_late(self) -> Floats:
        """Each `max_late`, with a floor, as normal scatter leaves some lateness at any gap."""
        return np.maximum(self.system.column("max_late", np.inf), _LEAST_LATE)

    def best(self, caution: Floats | float = 1.0) -> Pace:
        """`caution` shortens the longest gap that each `max_late` allows."""
        costs = self.costs
        slots = self.plain.slots
        rows = np.arange(len(self.system))
        if self._late is not None:
            last = np.maximum((self._late <= self._most_late[:, None]).sum(axis=1) - 1, 0)
            longest = np.maximum(self.gaps[rows, last] / caution, self.gaps[:, 0])
            # No gap is so short that one hopeless source takes a whole server.
            longest = np.maximum(longest, np.where(last > 0, 0, 2 * slots))
            is_too_long = (self.gaps > longest[:, None]) & np.isfinite(self._most_late)[:, None]
            costs = np.where(is_too_long, np.inf, costs)
        busy = slots[:, None] / self.gaps

        def at(price: float) -> Pace:
            gaps = self.gaps[rows, (costs + price * busy).argmin(axis=1)]
            return Pace(gaps, float((slots / gaps).sum()), price)

        found = at(0.0)
        if found.load > self.system.servers:
            high = 1e6 * float(self.costs[:, -1].sum())
            low = 1e-18 * high
            found = at(high)
            for _ in range(24):
                middle = at(float(np.sqrt(low) * np.sqrt(high)))
                if middle.load > self.system.servers:
                    low = middle.price
                else:
                    high = middle.price
                    found = middle
        return found

    def cost_of(self, sources: np.ndarray, gaps: Floats) -> float:
        """Of these sources at these gaps, between the points of the table."""
        first = self.gaps[sources, 0]
        last = self.gaps[sources, -1]
        places = np.maximum(np.log(gaps / first) / np.log(last / first) * (_POINTS - 1), 0)
        below = np.minimum(places.astype(int), _POINTS - 2)
        low = self.costs[sources, below]
        high = self.costs[sources, below + 1]
        return float((low + (places - below) * (high - low)).sum())

    def _costs(self) -> Floats:
        system = self.system
        plain = self.plain
        gaps = self.gaps
        weights = system.weights[:, None]
        if system.scores_aoi:
            fixed = (system.weights * (plain.means + lag(system)))[:, None]
            variance = plain.variances[:, None] / (2 * system.servers * gaps)
            costs: Floats = fixed + staleness_costs(plain)[:, None] * gaps + variance
        elif objective_of(system) is LATENESS:
            # The second term prefers freshness where none is late.
            costs = weights * (self._lateness() + 1e-3 * gaps / gaps[:, -1:])
        elif objective_of(system) is FEATURE_COST:
            curves = [CostCurve.of(system, source).up_to for source in system.sources]
            costs = weights * self._mean_of(
                lambda ages: np.array([*map(operator.call, curves, ages)])
            )
        else:
            power = system.column("age_power")[:, None] + 1
            costs = weights * self._mean_of(lambda age: age**power / power)
        return costs

    def _lateness(self) -> Floats:
        late_from = deadlines(self.system)[:, None]
        late = self._mean_of(lambda age: np.maximum(age - late_from, 0))
        return np.maximum.accumulate(late, axis=1)

    def _mean_of(self, integral: Callable[[Floats], Floats]) -> Floats:
        """The time average of a cost with this integral, over losses and a normal scatter."""
        system = self.system
        plain = self.plain
        gaps = self.gaps
        is_periodic = np.array([source.arrivals == "periodic" for source in system.sources])
        arrivals = system.column("arrival_interval") ** 2 / np.where(is_periodic, 12, 1)
        variance = (system.variances + arrivals)[:, None]
        fresh = (system.means + lag(system))[:, None]
        loss = np.maximum(plain.loss, 1e-300)[:, None]
        area = 0 * gaps
        time = 0 * gaps
        for high, low in itertools.pairwise(_CHANCE_EDGES):
            span = gaps * np.ceil(np.log((high + low) / 2) / np.log(loss))
            scatter = np.sqrt(variance + self._variance_rate * span + (_JITTER * gaps) ** 2)
            time += (high - low) * span
            for noise, share in zip(_NOISE, _NOISE_SHARES / _NOISE_SHARES.sum(), strict=True):
                peak = np.maximum(fresh + span + noise * scatter, fresh)
                area += (high - low) * share * (integral(peak) - integral(fresh))
        return np.asarray(area / time)
