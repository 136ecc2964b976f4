"""Whether a cost has a mean, and the variance that its interval needs.

A poll of length S adds about S^(p+1) to the integral of age^p. So a power needs that moment of the
service times, and its interval needs the moment of twice the order.

A cost that grows as `exp(rate · age)` has a mean only if the age's tail falls faster than that, and
a variance only if it falls twice as fast. Some tails hold under any policy, and those of patterns
and probabilities follow from their shares. Any other policy is probed, by `stalls.py`.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from aoi_env._util.arrays import Flags, Floats, Ints
from aoi_env.features.channel import steady_state
from aoi_env.features.cost import CEILING
from aoi_env.model.cost_curves import growths
from aoi_env.model.identity import users_features
from aoi_env.model.links import idle_slot, masks_actions, trips_after
from aoi_env.model.objectives import AGE_POWER, FEATURE_COST
from aoi_env.model.schedules import name_sources
from aoi_env.model.service_maths import log_growth, tail_exponent, tail_rate
from aoi_env.model.source import Source
from aoi_env.model.system import System, modelled_sources, objective_of
from evaluation.simulation import stalls
from evaluation.simulation.plan import Profile, Setup
from evaluation.simulation.result import Estimate
from evaluation.simulation.stalls import ROUNDING, Spacing, failure_odds, is_outgrown, spell_decay

_FASTEST = 1e12  # in one poll; it stands for a rate that has no end
_GENTLE = 1e-7  # in one poll, as a rate at which the growth shows the mean time
_HIGHEST_LOG = 700  # whose exponential is still a float
_EXPONENT_ROUNDING = 1 + 1e-9  # just at its tail's exponent, a moment is infinite


class Runaway(NamedTuple):
    """A moment of a source's cost that is infinite. The gravest sorts first."""

    order: int
    is_unsure: bool
    source: int
    why: str

    @property
    def warning(self) -> str:
        if self.order == 2:
            so = "its variance is infinite, and its interval has no upper end"
        elif self.is_unsure:
            so = "its mean may be infinite, and its interval has no upper end"
        else:
            so = "its mean is infinite"
        return f"the cost of source {self.source} {self.why}, so {so}"


def gravest(setup: Setup, is_polled: Flags) -> Runaway | None:
    """The gravest infinite moment of an exponential cost, or `None`.

    Nothing is sure under replay or a user's feature, whose times may not be the model's.
    """
    system = setup.system
    profile = setup.profile
    of_costs = growths(system)
    rates = np.array([growth.rate for growth in of_costs])
    rates = np.where(system.weights > 0, np.minimum(rates, _FASTEST / system.means.min()), 0.0)
    if not rates.any():
        return None
    is_modelled = not (system.replays or users_features(system))
    derived = _derived(system, profile, rates, is_polled, is_modelled)
    found = [derived] if derived else []
    is_settled = derived is not None and derived.order == 1 and not derived.is_unsure
    follows_shares = profile.is_fixed and not (profile.is_pattern and "credit" in system.features)
    if not (is_settled or follows_shares or system.replays):
        costs = stalls.Costs(rates, np.array([growth.ceiling_age for growth in of_costs]))
        found += _probed(setup, costs, is_polled, is_modelled)
    return min(found, key=lambda each: (each.order, each.is_unsure), default=None)


def _derived(
    system: System, profile: Profile, rates: Floats, is_polled: Flags, is_modelled: bool
) -> Runaway | None:
    """The gravest that follows from the model, without a probe."""
    for order, surely in ((1, True), (1, False), (2, False)):
        tails = _Tails(system, profile, is_polled, order, surely)
        for n in np.flatnonzero(rates).tolist():
            if why := tails.cause(n, rates[n]):
                return Runaway(order, not (surely and is_modelled), n, why)
    return None


def slowest_wait(system: System, profile: Profile, is_polled: Flags, decays: Floats) -> Floats:
    """For each source, the slowest decay of a wait for long polls, given that of each one's polls.

    With one server it waits for anyone's poll, and in a pattern for those of its own server.
    Otherwise it waits for its own, or for one on every server at once, whose decays add up.
    """
    decays = np.where(is_polled, decays, np.inf)
    if not profile.is_pattern:
        return np.asarray(np.minimum(decays, np.sort(decays)[: system.servers].sum()))
    slowest = decays.copy()
    for order in profile.policy.orders:
        members = order[order < len(system)]
        slowest[members] = decays[members].min(initial=np.inf)
    return slowest


def _probed(
    setup: Setup, costs: stalls.Costs, is_polled: Flags, is_modelled: bool
) -> Iterator[Runaway]:
    """The infinite moments that show when the policy meets staged stalls."""
    system = setup.system
    profile = setup.profile
    try:
        for escape in stalls.escapes(setup, costs, _sees_channel(system, profile)):
            stalled = [stall.source for stall in escape.stalls]
            why = f"grows faster than long {escape.stalls[0].what} become rare"
            if stalled != [escape.source]:
                why = f"grows faster than long {escape.stalls[0].what} of {name_sources(stalled)}"
                why += " become rare, and this policy lets it wait through them"
            is_sure = escape.is_seen and is_modelled
            yield Runaway(escape.order, not is_sure, escape.source, why)
            if is_sure and escape.order == 1:
                return
    except stalls.PolicyFailedError as error:
        why = f"grows exponentially, and the policy could not be tried at high ages ({error})"
        yield Runaway(1, True, int(costs.rates.argmax()), why)
        return
    if profile.is_of_the_zoo or system.servers > 1:
        return
    for n, shares in stalls.shares_at_random(setup, costs):
        for order in (1, 2):
            tails = _Tails(system, profile, is_polled, order, surely=False)
            if why := tails.of_attempts(n, costs.rates[n], tails.at_random(n, shares)):
                yield Runaway(order, True, n, why)


def _sees_channel(system: System, profile: Profile) -> bool:
    if profile.rule:
        return "channel" in profile.rule.observes
    return "channel" in system.observed and hasattr(profile.policy, "predict")


class _Tails:
    """What the model says of the ages' tails, against the `order`-th power of a cost.

    What holds `surely` takes a channel to be at its quickest, and a closed source to be skipped.
    """

    def __init__(
        self, system: System, profile: Profile, is_polled: Flags, order: int, surely: bool
    ) -> None:
        self._system = system
        self._profile = profile
        self._order = order
        self._surely = surely
        self._sees_channel = _sees_channel(system, profile)
        self._served = functools.cache(log_growth)
        self._steps = functools.cache(self._growth_of_steps)
        decays = np.array([self._service_decay(source) for source in modelled_sources(system)])
        self._long_polls = slowest_wait(system, profile, is_polled, decays)

    def cause(self, n: int, rate: float) -> str:
        """Why source n's cost lacks the moment, or `""`."""
        system = self._system
        profile = self._profile
        source = modelled_sources(system)[n]
        for decay, what in ((self._long_polls[n], "service times"), spell_decay(system, source)):
            if self._order * rate * ROUNDING >= decay:
                return f"grows faster than long {what} become rare"
        spacings = []
        if profile.is_pattern:
            spacings += [
                self._in_pattern(n, order) for order in profile.policy.orders if n in order
            ]
        elif profile.shares is not None and profile.shares[n]:
            spacings.append(self.at_random(n, profile.shares))
        spacings.append(self._at_once(n))  # no policy tries again sooner than these
        if source.max_credit is not None and source.duty_cycle < 1:
            spacings.append(self._on_credit(source))
        for spacing in spacings:
            if why := self.of_attempts(n, rate, spacing):
                return why
        return ""

    def of_attempts(self, n: int, rate: float, growth: Callable[[float], float]) -> str:
        """Why failed attempts leave it without the moment. `growth` is that of their `Spacing`."""
        source = modelled_sources(self._system)[n]
        if (in_all := growth(self._order * rate)) == math.inf:
            return "grows faster than long gaps between its polls become rare"
        gentle = _GENTLE / float(self._system.slots.max())
        spacing = Spacing(growth(gentle) / gentle, growth)
        odds = failure_odds(source, spacing.mean, self._sees_channel, source.relay_loss)
        log_chance = odds.per_attempt - odds.per_time * spacing.mean
        is_near = log_chance + in_all * 1.001 >= 0  # spares most sources a rate of their own
        if not (is_near and is_outgrown(odds, spacing, self._order * rate)):
            return ""
        factor = math.exp(min(growth(rate), _HIGHEST_LOG))
        percent = 100 * math.exp(log_chance)
        return f"grows {factor:.3g}-fold with each attempt, of which {percent:.3g}% fail"

    def at_random(self, n: int, shares: Floats) -> Callable[[float], float]:
        """The growth between source n's attempts, where polls are drawn with these shares.

        Every server must draw other sources throughout, so each takes a part of the rate.
        """
        others = np.flatnonzero((shares > 0) & (np.arange(len(shares)) != n))
        own = self._at_once(n)

        def growth(rate: float) -> float:
            rate /= self._system.servers
            steps = np.minimum(self._steps(rate)[others], _HIGHEST_LOG)
            room = shares[n] - float(shares[others] @ np.expm1(steps))
            return own(rate) + math.log(shares[n] / room) if room > 0 else math.inf

        return growth

    def _in_pattern(self, n: int, order: Ints) -> Callable[[float], float]:
        """The growth between source n's attempts in one server's pattern."""
        system = self._system
        polls = np.bincount(order, minlength=len(system) + 1)
        waits = polls[-1] * idle_slot(system) + trips_after(system, order).sum()
        others = np.flatnonzero((polls[:-1] > 0) & (np.arange(len(system)) != n))
        own = self._at_once(n)

        def growth(rate: float) -> float:
            between = polls[others] @ self._steps(rate)[others] + rate * waits
            return own(rate) + float(between / polls[n])

        return growth

    def _at_once(self, n: int) -> Callable[[float], float]:
        """The growth between source n's attempts, if each follows the last at once."""
        source = modelled_sources(self._system)[n]
        lost = self._loss(source)
        dropped = (1 - lost) * source.relay_loss
        return lambda rate: self._poll(source, rate, lost / (lost + dropped) if dropped else 1.0)

    def _on_credit(self, source: Source) -> Callable[[float], float]:
        """The growth between attempts, where each one's service must be earned back."""
        stretch = self._slowdown(source) / source.duty_cycle
        return lambda rate: self._served(source.service, rate * stretch)

    def _growth_of_steps(self, rate: float) -> Floats:
        """The log of the growth over a step that chooses each source, or waits if it is closed."""
        system = self._system
        polls = np.array([self._poll(s, rate, self._loss(s)) for s in modelled_sources(system)])
        is_pattern = self._profile.is_pattern
        may_skip = "credit" in system.features if is_pattern else masks_actions(system)
        if self._surely and may_skip:
            return np.asarray(np.minimum(polls, rate * idle_slot(system)))
        return polls

    def _poll(self, source: Source, rate: float, failing: float) -> float:
        """The log of the growth over a poll that fails with this chance."""
        growth = self._served(source.service, rate * self._slowdown(source))
        if source.timeout and failing == 1:
            growth = rate * source.timeout
        elif source.timeout and failing:
            timed_out = math.log(failing) + rate * source.timeout
            growth = float(np.logaddexp(timed_out, math.log1p(-failing) + growth))
        return growth + rate * self._system.poll_time

    def _loss(self, source: Source) -> float:
        return 1 - (1 - source.loss) * (1 - self._of_channel(source, "loss", 0.0))

    def _slowdown(self, source: Source) -> float:
        return self._of_channel(source, "slowdown", 1.0)

    def _of_channel(self, source: Source, key: str, unset: float) -> float:
        if not source.channel:
            return unset
        values = source.channel[key]
        return float(min(values) if self._surely else steady_state(source.channel) @ values)

    def _service_decay(self, source: Source) -> float:
        """A poll meets a channel's slowest state now and then, unless the policy can avoid it."""
        slowdowns = source.channel["slowdown"] if source.channel else [1.0]
        slowdown = min(slowdowns) if self._surely and self._sees_channel else max(slowdowns)
        return tail_rate(source.service) / float(slowdown)


class Moments(NamedTuple):
    """What the objective lacks under a policy. With any warning, no interval has an upper end."""

    is_infinite: bool
    warnings: list[str]


def missing_moments(setup: Setup, is_polled: Flags) -> Moments:
    """The moments that the objective lacks, under a policy that polls these sources."""
    if objective_of(setup.system) not in (AGE_POWER, FEATURE_COST):
        return Moments(False, [])
    of_powers = _of_powers(setup.system, setup.profile, is_polled)
    if (found := gravest(setup, is_polled)) is None:
        return of_powers
    is_infinite = of_powers.is_infinite or (found.order == 1 and not found.is_unsure)
    return Moments(is_infinite, [found.warning, *of_powers.warnings])


def has_unbounded_cost(system: System) -> Flags:
    """For each source, whether its cost grows without bound as its age does."""
    return np.array([growth.power > 0 for growth in growths(system)])


def without_upper_end(estimate: Estimate) -> Estimate:
    if not math.isfinite(estimate.mean):
        return estimate
    return Estimate(estimate.mean, estimate.low, math.inf, estimate.exact)


def cut_off(system: System, objective: Estimate) -> list[str]:
    """The warning for an objective so high that the ceiling on costs may have lowered it."""
    if objective_of(system) is not FEATURE_COST or not CEILING * 1e-20 < objective.mean < np.inf:
        return []
    return [f"a cost is cut off at {CEILING:g}, so the true objective may be far higher"]


def _of_powers(system: System, profile: Profile, is_polled: Flags) -> Moments:
    """The moments that costs lack which grow as a power of the age.

    A poll whose moments end at the order a has outlasted x for a share x^(1−a) of the time.
    """
    distinct = {id(source.service): source.service for source in modelled_sources(system)}
    found = {key: tail_exponent(service) for key, service in distinct.items()}
    own = np.array([found[id(source.service)] for source in modelled_sources(system)])
    own = own / _EXPONENT_ROUNDING
    waited_for = 1 + slowest_wait(system, profile, is_polled, own - 1)
    powers = np.array([0.0 if growth.rate else growth.power for growth in growths(system)])
    for moment, so in ((1, "is infinite"), (2, "has no variance, and its interval no upper end")):
        lacking = (moment * (powers + 1) >= waited_for) & (system.weights > 0)
        if not lacking.any():
            continue
        power = powers[lacking].max()
        needed = moment * (power + 1)
        heavy = np.flatnonzero(is_polled & (own <= needed)).tolist()
        kind = "an age_power of" if objective_of(system) is AGE_POWER else "a cost of the power"
        warning = (
            f"service times of {name_sources(heavy)} have no finite moment of order {needed:g}, so "
            f"with {kind} {power:g} the cost {so}"
        )
        return Moments(moment == 1, [warning])
    return Moments(False, [])
