"""Stalls: the ways in which a source can go long without a delivery, and what a policy then does.

In a stall of k attempts and length t, the log of the chance is about `k·per_attempt − t·per_time`.
A cost that grows as `exp(rate·t)` has no mean if it makes up for that.

No run would meet the long stalls that matter, so a policy is probed in one that is staged never to
end. Its real chance falls as `exp(−θt)`, where θ follows from how often the policy then polls the
stalled source. If some age grows as `c·t` meanwhile, that age has a tail no lighter than
`exp(−θx/c)`. So a cost of the rate r has no mean if `c·r ≥ θ`, and no variance if `2c·r ≥ θ`. The
age may be the stalled source's own, or that of one which waits for it.
"""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from aoi_env._util.arrays import Flags, Floats
from aoi_env._util.errors import MAX_TIME
from aoi_env.features.channel import steady_state, transitions_of
from aoi_env.features.cost import CEILING
from aoi_env.features.sample_times import poisson_gap
from aoi_env.model.service import Deterministic
from aoi_env.model.service_maths import log_growth, tail_rate
from aoi_env.model.source import Source
from aoi_env.model.system import System, modelled_sources
from evaluation.simulation.drivers import Driver, make_driver
from evaluation.simulation.plan import Setup

ROUNDING = 1 + 1e-5  # of a cost's rate. Just at the threshold, the mean is infinite.
_NEVER = 1e-12  # as the chance that a staged stall ends
_NO_SAMPLE = 1e12  # in the longest slots, as a staged wait for a sample
_ENDLESS_POLL = 1e7  # likewise, as a staged service time
_BISECTIONS = 30
_LONGER = 1.01  # by which a spacing is stretched, to see how the chance of a failure moves


class Odds(NamedTuple):
    """How the log of a stall's chance falls with its attempts, and with its length."""

    per_attempt: float  # the log of the chance that an attempt brings nothing
    per_time: float  # the rate at which the stall ends, whether or not it is polled


class Spacing(NamedTuple):
    """The time T from one failed attempt on a source to the next."""

    mean: float
    log_growth: Callable[[float], float]  # log E[exp(rate · T)]


class Stall(NamedTuple):
    """One way in which one source can go without a delivery."""

    source: int
    what: str  # in the plural, for a warning
    odds: Callable[[float], Odds]  # by the mean time between attempts
    keys: Mapping[str, Any]  # the source's, with which the stall never ends

    @classmethod
    def of_failures(cls, system: System, n: int, sees_channel: bool) -> "Stall":
        """The stall in which every poll of source n fails."""
        source = modelled_sources(system)[n]
        odds = functools.partial(failure_odds, source, sees_channel=sees_channel)
        return cls(n, "runs of failures", odds, {"loss": 1 - _NEVER})

    def decay(self, spacing: Spacing) -> float:
        """The rate at which its chance falls with its length."""
        odds = self.odds(spacing.mean)
        low = odds.per_time
        high = odds.per_time - odds.per_attempt / spacing.mean  # if the spacing did not vary
        if not high < math.inf:
            return high
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            if is_outgrown(odds, spacing, middle):
                high = middle
            else:
                low = middle
        return high


def is_outgrown(odds: Odds, spacing: Spacing, rate: float) -> bool:
    """Whether a cost that grows at this rate makes up for how rare long stalls are."""
    excess = rate * ROUNDING - odds.per_time
    if excess < 0 or odds.per_attempt == -math.inf:
        return False
    return odds.per_attempt + spacing.log_growth(excess) >= 0


def stalls_of(system: System, n: int, sees_channel: bool) -> list[Stall]:
    """The stalls that source n can have. A long poll is one only if other servers go on."""
    source = modelled_sources(system)[n]
    slot = float(system.slots.max())
    found = list(_of_the_link(system, n, sees_channel))
    if gap := _random_gap(system, source):
        keys = {"arrival_interval": min(_NO_SAMPLE * max(slot, gap), MAX_TIME)}
        found.append(Stall(n, "waits for a sample", _always(Odds(0.0, 1 / gap)), keys))
    if source.relay_loss:
        # The base station sees none of these. Only an update that reaches it can be dropped.
        odds = Odds((1 - source.loss) * math.log(source.relay_loss), 0.0)
        found.append(Stall(n, "losses at the relay", _always(odds), {"relay_loss": 1 - _NEVER}))
    if system.servers > 1 and (rate := tail_rate(source.service)) < math.inf:
        endless = {"service": Deterministic(min(_ENDLESS_POLL * slot, MAX_TIME))}
        found.append(Stall(n, "service times", _always(Odds(0.0, rate)), endless))
    return found


def staged(system: System, stalls: list[Stall]) -> System:
    """The system in which these stalls never end. A policy is not told of that."""
    sources = list(modelled_sources(system))
    for stall in stalls:
        sources[stall.source] = replace(sources[stall.source], **stall.keys)
    return replace(system, sources=tuple(sources), assumed=system.told)


def spell_decay(system: System, source: Source) -> tuple[float, str]:
    """The decay rate and the name of the slowest spells in which no policy gets an update."""
    spells = [(math.inf, "")]
    if gap := _random_gap(system, source):
        spells.append((1 / gap, "waits for a sample"))
    if source.outage_share:
        spells.append((1 / (source.outage_time or math.inf), "outages"))
    if channel := source.channel:
        is_dead = np.array(channel["loss"]) == 1
        stays = _log_radius(transitions_of(channel) * is_dead)
        spells.append((-stays / channel["period"], "bad spells of its channel"))
    return min(spells)


def failure_odds(source: Source, spacing: float, sees_channel: bool, dropped: float = 0.0) -> Odds:
    """The odds of a run of failures, whose attempts are about `spacing` apart.

    They are the tangent to the log of each failure's chance, as a function of the spacing.
    `dropped` is the chance that an update which does get through is lost afterwards.
    """
    here = _log_failure(source, spacing, sees_channel, dropped)
    further = _log_failure(source, _LONGER * spacing, sees_channel, dropped)
    if here == -math.inf:
        return Odds(-math.inf, 0.0)
    slope = (here - further) / ((_LONGER - 1) * spacing)
    per_time = min(max(slope, 0.0), -here / spacing)
    return Odds(min(here + per_time * spacing, 0.0), per_time)


def _of_the_link(system: System, n: int, sees_channel: bool) -> Iterator[Stall]:
    """Runs of failures, and for a policy that sees the channel, spells in its worst state."""
    source = modelled_sources(system)[n]
    channel = source.channel
    losses = np.array(channel["loss"] if channel else [0.0])
    if source.loss or source.outage_share or (losses.min() if sees_channel else losses.max()):
        yield Stall.of_failures(system, n, sees_channel)
    if not (sees_channel and losses.any()):
        return
    worst = int(losses.argmax())
    moves = transitions_of(channel)
    if stays := moves[worst, worst]:
        pinned = _NEVER * moves
        pinned[:, worst] += 1 - _NEVER
        keys = {"loss": 1 - _NEVER, "channel": {**channel, "transitions": pinned}}
        fails = 1 - (1 - source.loss) * (1 - losses[worst])
        odds = Odds(math.log(fails), -math.log(stays) / channel["period"])
        yield Stall(n, "bad spells of the channel", _always(odds), keys)


def _always(odds: Odds) -> Callable[[float], Odds]:
    return lambda spacing: odds


def _random_gap(system: System, source: Source) -> float:
    """The mean of an exponential wait for a sample, or 0 if there is none."""
    if source.arrivals == "bernoulli":
        return poisson_gap(source, system.tick)
    return 0.0 if source.arrivals == "periodic" else source.arrival_interval or 0.0


def _log_failure(source: Source, spacing: float, sees_channel: bool, dropped: float) -> float:
    """The log of the chance that an attempt fails, deep in a run of evenly spaced failures.

    That is the spectral radius of the link's moves between attempts, times each state's chance of
    a failure. A policy that sees the channel is taken to find it at its best.
    """
    channel = source.channel
    losses = np.array(channel["loss"] if channel else [0.0])
    losses = losses.min(keepdims=True) if sees_channel else losses
    fails = 1 - (1 - source.loss) * (1 - dropped) * (1 - losses)
    if source.outage_share:
        fails = _with_outages(source, spacing, fails)
    if len(fails) == 1:
        return math.log(fails[0]) if fails[0] else -math.inf
    if not (worst := float(fails.max())):
        return -math.inf
    moves = transitions_of(channel)
    periods = spacing / float(channel["period"])
    if periods < 1:  # each state meets several attempts
        return math.log(worst) + periods * _log_radius(moves * (fails / worst) ** (1 / periods))
    if periods > 1e9:
        return math.log(steady_state(channel) @ fails)
    whole, part = divmod(periods, 1)
    fewer = np.linalg.matrix_power(moves, int(whole))
    more = fewer @ moves
    if np.linalg.eigvals(moves).real.min() < -1e-9:
        # The chain swings, and only attempts that keep exactly in step would meet one side of it.
        return min(_log_radius(fewer * fails), _log_radius(more * fails))
    return _log_radius(((1 - part) * fewer + part * more) * fails)


def _with_outages(source: Source, spacing: float, fails: Floats) -> Floats:
    """The larger eigenvalue of the chain of up and down, for each chance of a failure while up."""
    share = source.outage_share
    kept = math.exp(-spacing / ((source.outage_time or 0.0) * (1 - share)))
    stays_up = 1 - share * (1 - kept)
    stays_down = 1 - (1 - share) * (1 - kept)
    half_trace = (stays_up * fails + stays_down) / 2
    return np.asarray(half_trace + np.sqrt(np.maximum(half_trace**2 - kept * fails, 0.0)))


def _log_radius(matrix: Floats) -> float:
    radius = float(np.abs(np.linalg.eigvals(matrix)).max())
    return math.log(radius) if radius else -math.inf


_MOST_STALLS = 12
_ROW = 1000  # of the seed's paths, beyond those of a run and its replications
_LOOKS = 32  # at the ages, while a probe's length doubles
_LEAST_STEPS = 2500
_PATIENCE = 8  # how much longer a probe may go on, where an age seems to run away
_RISING = 0.25  # of the time, as an age that seems to have no bound
_THROUGHOUT = 0.98  # of the time, as an age that has grown since the first few polls
_ROUNDS_TO_SHOW_DRAWS = 400


class Costs(NamedTuple):
    """How each source's cost grows with its age."""

    rates: Floats  # 0 unless its cost counts, and grows exponentially
    ceiling_ages: Floats  # at which that cost is cut off


class Escape(NamedTuple):
    """A source whose cost outgrows some stalls."""

    source: int
    order: int  # of the first moment that is infinite
    is_seen: bool  # whether its age was followed up to the cost's ceiling
    stalls: list[Stall]


class _Window(NamedTuple):
    """What a probe found while its length last doubled."""

    decay: float  # θ
    time: float  # since the probe began
    slopes: Floats  # c: the highest age over time
    proven: Floats  # the same, of the ages that have passed the ceiling in any window


class PolicyFailedError(Exception):
    """The policy raised an error before a probe could tell anything."""


def escapes(setup: Setup, costs: Costs, sees_channel: bool) -> Iterator[Escape]:
    """Stage the likeliest stalls in turn, and yield the costs that outgrow them."""
    for stalls in _worth_staging(setup.system, costs, sees_channel):
        window = _probe(setup, stalls, costs)
        slopes = np.where(window.slopes >= _RISING, window.slopes, 0.0)
        for order in (1, 2):
            for is_seen, known in ((True, window.proven), (False, slopes)):
                outgrows = _outgrow(order * costs.rates * known, window.decay)
                if outgrows.any():
                    yield Escape(int(outgrows.argmax()), order, is_seen, stalls)


def shares_at_random(setup: Setup, costs: Costs) -> Iterator[tuple[int, Floats]]:
    """The sources that a policy leaves to chance however old they are, with its shares of polls.

    Their longest gap between polls is then that of geometric ones, far above the mean gap.
    """
    system = setup.system
    counted = np.argsort(-costs.rates)[: min(np.count_nonzero(costs.rates), 2)]
    for n in counted.tolist():
        try:
            driver = _driver(setup, [Stall.of_failures(system, n, sees_channel=False)])
            steps = min(_ROUNDS_TO_SHOW_DRAWS * len(system), _budget(driver))
            _advance(driver, steps)
            tallies = driver.paths.tallies[0]
            tallies["polls"] = 0
            tallies["longest_gap"] = 0
            _advance(driver, steps)
        except PolicyFailedError:
            continue
        polls = int(tallies["polls"][n])
        if 30 <= polls < steps:
            geometric = math.log(polls) / -math.log1p(-polls / steps)
            if tallies["longest_gap"][n] > 1 + 0.7 * geometric:
                yield n, tallies["polls"] / steps


def _worth_staging(system: System, costs: Costs, sees_channel: bool) -> list[list[Stall]]:
    """The likeliest stalls, those of the fastest costs, and one that can take up every server."""
    sources = modelled_sources(system)
    stalls = [stall for n in range(len(system)) for stall in stalls_of(system, n, sees_channel)]
    decays = {id(stall): _decay_at_once(system, stall) for stall in stalls}
    stalls.sort(key=lambda stall: decays[id(stall)])
    distinct: dict[tuple[Source, str], Stall] = {}
    for stall in stalls:
        distinct.setdefault((replace(sources[stall.source], name=""), stall.what), stall)
    likeliest = list(distinct.values())
    chosen = likeliest[: _MOST_STALLS // 2]
    others = likeliest[_MOST_STALLS // 2 :]
    others.sort(key=lambda stall: -costs.rates[stall.source] / (decays[id(stall)] or 1e-300))
    groups = [[stall] for stall in chosen + others[: _MOST_STALLS // 2]]

    of_each_source: dict[int, Stall] = {}
    for stall in stalls:
        of_each_source.setdefault(stall.source, stall)
    together = list(of_each_source.values())[: system.servers]
    # Long polls on every server stop all decisions, so that there is nothing to ask the policy.
    if len(together) == system.servers > 1 and not all("service" in s.keys for s in together):
        groups.append(together)
    return groups


def _decay_at_once(system: System, stall: Stall) -> float:
    """A stall's decay rate if each attempt follows the last at once."""
    slot = float(system.slots[stall.source])
    odds = stall.odds(slot)
    return odds.per_time - odds.per_attempt / slot


def _probe(setup: Setup, stalls: list[Stall], costs: Costs) -> _Window:
    """Run until the stall is less likely than the ceiling is high, and no age is in doubt."""
    driver = _driver(setup, stalls)
    _advance(driver, max(4 * len(setup.system), 2 * _LOOKS))
    window = _doubled(setup.system, driver, stalls, costs, np.zeros(len(setup.system)))
    while not _outgrow(costs.rates * window.proven, window.decay).any():
        in_doubt = _outgrow(2 * costs.rates * window.slopes, window.decay) & (window.proven == 0)
        if window.decay * window.time >= math.log(CEILING) and not in_doubt.any():
            break
        is_rising = (window.slopes[in_doubt] >= _RISING).any()
        if driver.paths.steps >= _budget(driver) * (_PATIENCE if is_rising else 1):
            break
        try:
            window = _doubled(setup.system, driver, stalls, costs, window.proven)
        except PolicyFailedError:  # such as an overflow, at ages that it was not written for
            break
    return window


def _doubled(
    system: System, driver: Driver, stalls: list[Stall], costs: Costs, proven: Floats
) -> _Window:
    """Double a probe's length, and look at the ages on the way."""
    paths = driver.paths
    began = float(paths.times[0])
    before = paths.tallies[0].copy()
    slopes = np.zeros(len(system))
    stride = paths.steps // _LOOKS
    for _ in range(_LOOKS):
        _advance(driver, stride)
        time = float(paths.times[0])
        ages = paths.scored_ages[0]
        now = np.where(ages >= _THROUGHOUT * time, 1.0, ages / time)
        slopes = np.maximum(slopes, now)
        proven = np.maximum(proven, np.where(ages >= costs.ceiling_ages, now, 0.0))
    decay = 0.0
    for stall in stalls:
        after = paths.tallies[0, stall.source]
        attempts = max(int(after["polls"] - before["polls"][stall.source]), 1)
        airtime = float(after["airtime"] - before["airtime"][stall.source])
        source = modelled_sources(system)[stall.source]
        decay += stall.decay(_spacing(source, (time - began) / attempts, airtime / attempts))
    return _Window(decay, time, slopes, proven)


def _spacing(source: Source, between: float, airtime: float) -> Spacing:
    """The spacing of attempts. Only their own service varies, as a policy may go by the clock."""
    if source.timeout or source.channel:
        return Spacing(between, lambda rate: rate * between)
    rest = max(between - airtime, 0.0)
    served = functools.partial(log_growth, source.service)
    return Spacing(rest + source.service.mean, lambda rate: rate * rest + served(rate))


def _outgrow(rates: Floats, decay: float) -> Flags:
    return (rates > 0) & (rates >= decay)


def _driver(setup: Setup, stalls: list[Stall]) -> Driver:
    with _guarded():
        system = staged(setup.system, stalls)
        return make_driver(setup._replace(system=system, tails=False, first_row=_ROW))


def _budget(driver: Driver) -> int:
    """The steps of a probe that finds nothing."""
    return max(driver.chunk // 8, _LEAST_STEPS, 32 * len(driver.paths.system))


def _advance(driver: Driver, steps: int) -> None:
    with _guarded():
        driver.advance(steps)


@contextmanager
def _guarded() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception as error:  # a user's policy or feature may raise anything
        raise PolicyFailedError(str(error)) from error
