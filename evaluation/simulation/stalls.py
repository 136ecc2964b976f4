"""The ways in which a source can go without a delivery for long, and how unlikely each is.

In a stall of k attempts and length t, the log of the chance is about `k·per_attempt − t·per_time`.
A cost that grows as `exp(rate·t)` has no mean if it makes up for that.
"""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env._support.limits import MAX_TIME
from aoi_env.extensions.channel import steady_state, transitions_of
from aoi_env.extensions.sample_times import poisson_gap
from aoi_env.model.service import Deterministic
from aoi_env.model.service_tails import tail_rate
from aoi_env.model.source import Source
from aoi_env.model.system import System, modelled_sources

ROUNDING = 1 + 1e-5  # of a cost's rate. Just at the threshold, the mean is infinite.
_NEVER = 1e-12  # as the chance that a staged stall ends
_NO_SAMPLE, _ENDLESS_POLL = 1e12, 1e7  # in the longest slots
_LONGER = 1.01  # by which a spacing is stretched, to see how the chance of a failure moves


class Odds(NamedTuple):
    per_attempt: float  # the log of the chance that an attempt brings nothing
    per_time: float  # the rate at which the stall ends, whether or not it is polled


class Spacing(NamedTuple):
    """The time T from one failed attempt on a source to the next."""

    mean: float
    log_growth: Callable[[float], float]  # log E[exp(rate · T)]


class Stall(NamedTuple):
    source: int
    what: str  # in the plural, for a warning
    odds: Callable[[float], Odds]  # by the mean time between attempts
    keys: Mapping[str, Any]  # the source's, with which the stall never ends

    @classmethod
    def of_failures(cls, system: System, n: int, sees_channel: bool) -> "Stall":
        source = modelled_sources(system)[n]
        odds = functools.partial(failure_odds, source, sees_channel=sees_channel)
        return cls(n, "runs of failures", odds, {"loss": 1 - _NEVER})

    def decay(self, spacing: Spacing) -> float:
        """The rate at which its chance falls with its length."""
        odds = self.odds(spacing.mean)
        low = odds.per_time
        high = odds.per_time - odds.per_attempt / spacing.mean  # if the spacing did not vary
        for _ in range(30 if high < math.inf else 0):
            middle = (low + high) / 2
            if is_outgrown(odds, spacing, middle):
                high = middle
            else:
                low = middle
        return high


def is_outgrown(odds: Odds, spacing: Spacing, rate: float) -> bool:
    excess = rate * ROUNDING - odds.per_time
    if excess < 0 or odds.per_attempt == -math.inf:
        return False
    return odds.per_attempt + spacing.log_growth(excess) >= 0


def stalls_of(system: System, n: int, sees_channel: bool) -> list[Stall]:
    """Those that source n can have. A long poll is one only if other servers go on meanwhile."""
    source, slot = modelled_sources(system)[n], float(system.slots.max())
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
    """Of the slowest spells in which no policy can get an update: their decay, and their name."""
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
    """Of a run of failures: the tangent to the log of the chance of each, against the spacing.

    `dropped` is the chance that an update which does get through is lost afterwards.
    """
    here, further = (
        _log_failure(source, time, sees_channel, dropped) for time in (spacing, _LONGER * spacing)
    )
    if here == -math.inf:
        return Odds(-math.inf, 0.0)
    slope = (here - further) / ((_LONGER - 1) * spacing)
    per_time = min(max(slope, 0.0), -here / spacing)
    return Odds(min(here + per_time * spacing, 0.0), per_time)


def _of_the_link(system: System, n: int, sees_channel: bool) -> Iterator[Stall]:
    source = modelled_sources(system)[n]
    channel = source.channel
    losses = np.array(channel["loss"] if channel else [0.0])
    if source.loss or source.outage_share or (losses.min() if sees_channel else losses.max()):
        yield Stall.of_failures(system, n, sees_channel)
    if not (sees_channel and losses.any()):
        return
    worst, moves = int(losses.argmax()), transitions_of(channel)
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
