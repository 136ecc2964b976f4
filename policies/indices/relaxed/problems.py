"""Each source's decision problem in terms of what the scheduler observes, and what it cannot."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
import scipy

from aoi_env._util.arrays import Floats
from aoi_env.features.channel import steady_state, transitions_of
from aoi_env.model.service_maths import time_grid
from aoi_env.model.source import Source
from aoi_env.model.system import System
from aoi_env.theory.relaxation.problems import Axis, Problem

# What decides a poll's success unseen: a source's outages, and a channel that is not observed.
#
# Together they are one Markov chain in continuous time. The rule keeps a belief over all its
# states. The index is solved for a `Link` of two states, and read at the same chance of success.

_TOO_BRIEF = 0.3  # of the time between two attempts: a state that is kept no longer is forgotten
_FIRST_LAG = 0.05  # in the chain's shortest memory
_LAST_LAG = 12.0  # in its longest
_LAG_RATIO = 1.4
_MOST_LAGS = 48


class Link(NamedTuple):
    """A link that is good or bad, for exponential spells."""

    good_share: float  # of the time
    memory: float  # the time in which it forgets its state, down to 1/e
    best: float  # the chance that it lets a poll through while it is good
    worst: float

    def good_after(self, good: Any, elapsed: Any) -> Floats:
        """The chance that it is good, so long after that chance was `good`."""
        kept = np.exp(-elapsed / self.memory)
        return np.asarray(self.good_share + (good - self.good_share) * kept)


class HiddenChain(NamedTuple):
    """The states that last from one attempt to the next. If none does, there is a single state."""

    steady: Floats
    success: Floats  # in each state, apart from the source's own loss
    lags: Floats  # rising times, from 0
    moves: Floats  # for each lag, the matrix of transitions over that time

    @property
    def mean_success(self) -> float:
        return float(self.steady @ self.success)

    @property
    def forecasts(self) -> Floats:
        """For each lag and state, the chance of success that much later."""
        return self.moves @ self.success

    def success_after_reply(self, lag: float) -> float:
        replied = self.steady * self.success / self.mean_success
        return float(np.interp(lag, self.lags, self.forecasts @ replied))

    def as_link(self) -> Link:
        """With the same mean and range of success, and the memory of its slowest part.

        A link that is taken to be slower than it is loses little, as its index is then close to
        the chance of success times a sure link's. One that is taken to be faster is probed late.
        """
        best = float(self.success.max())
        worst = float(self.success.min())
        mean = self.mean_success
        covariances = (self.forecasts - mean) @ (self.steady * (self.success - mean))
        covariances = np.maximum(covariances, 0.0)
        first_moment = scipy.integrate.trapezoid(self.lags * covariances, self.lags)
        memory = float(first_moment / scipy.integrate.trapezoid(covariances, self.lags))
        return Link((mean - worst) / (best - worst), memory, best, worst)


class _Part(NamedTuple):
    """The outages or the channel."""

    steady: Floats
    success: Floats
    rates: Floats  # its generator
    longest_memory: float

    def moves_over(self, lags: Floats) -> Floats:
        # The exponential of a huge matrix would lose its digits.
        lags = np.minimum(lags, 3 * _LAST_LAG * self.longest_memory)
        moves = np.maximum(scipy.linalg.expm(lags[:, None, None] * self.rates), 0.0)
        return np.asarray(moves / moves.sum(axis=2, keepdims=True))


def hidden_chain(source: Source, sees_channel: bool, retry_time: float) -> HiddenChain:
    """`retry_time` is how soon one attempt can follow another."""
    channel = None if sees_channel else source.channel
    return _chain(source.outage_share, source.outage_time, channel, retry_time)


@functools.lru_cache(maxsize=256)
def _chain(
    outage_share: float,
    outage_time: float | None,
    channel: Mapping[str, Any] | None,
    retry_time: float,
) -> HiddenChain:
    parts = []
    if outage_share and outage_time:
        parts.append(_outages(outage_share, outage_time))
    if channel and len(channel["loss"]) > 1:
        parts.append(_fading(channel, retry_time))
    lasting = []
    success: Floats = np.ones(1)
    if channel and len(channel["loss"]) == 1:
        success -= channel["loss"][0]
    for part in parts:
        if part.longest_memory > _TOO_BRIEF * retry_time and np.ptp(part.success) > 1e-6:
            lasting.append(part)
        else:
            success *= part.steady @ part.success
    lags = _lags(lasting)
    steady: Floats = np.ones(1)
    moves = np.ones((len(lags), 1, 1))
    for part in lasting:
        steady = np.outer(steady, part.steady).ravel()
        success = np.outer(success, part.success).ravel()
        pairs = zip(moves, part.moves_over(lags), strict=True)
        moves = np.array([np.kron(first, second) for first, second in pairs])
    return HiddenChain(steady, success, lags, moves)


def _outages(share: float, outage_time: float) -> _Part:
    recovery = 1 / outage_time
    breakdown = recovery * share / (1 - share)
    rates = np.array([[-breakdown, breakdown], [recovery, -recovery]])
    steady = np.array([1 - share, share])
    return _Part(steady, np.array([1.0, 0.0]), rates, 1 / (recovery + breakdown))


def _fading(channel: Mapping[str, Any], retry_time: float) -> _Part:
    """The scheduler has no clock, so it takes the channel's moves to come at random times."""
    change = transitions_of(channel) - np.eye(len(channel["loss"]))
    fading = max(float(np.sort(-np.linalg.eigvals(change).real)[1]), 1e-12)  # in one move
    pace = 1 / channel["period"]
    if channel["period"] <= 2 * retry_time:
        # Attempts are whole moves apart, and k of those leave (1 − fading) ** k of a state.
        pace *= -math.log1p(-min(fading, 0.99)) / min(fading, 0.99)
    success = 1 - np.array(channel["loss"])
    return _Part(steady_state(channel), success, pace * change, 1 / (pace * fading))


def _lags(parts: list[_Part]) -> Floats:
    if not parts:
        return np.array([0.0, 1.0])
    first = _FIRST_LAG / max(-part.rates.diagonal().min() for part in parts)
    last = _LAST_LAG * max(part.longest_memory for part in parts)
    count = min(math.ceil(math.log(last / first, _LAG_RATIO)), _MOST_LAGS)
    return np.append(0.0, np.geomspace(first, last, count))


# Each source's decision problem in terms of what the scheduler observes, and the grids for it.

_ROUNDS = 40  # the grid's end, in usual gaps
_SPELLS = 14  # and in mean outages, or waits for samples
_BACKLOGS = 5  # and in the times that a full queue takes to pass
_STEEPEST = 1e8  # the cost there, over that at a usual age; beyond it the solver would lose digits
_JUST_BEFORE = 1e-4  # of a period
_MOST_PLACES = 64  # a longer queue is modelled as one of this length
_BELIEF_RATIO = 2.2
_MOST_LOW_BELIEFS = 8


@dataclass(frozen=True)
class SeenProblem(Problem):
    """Beside the age, a state holds the `channel` and the `axis`, or a belief in the `link`."""

    places: int = 0  # of a queue whose samples are not observed
    link: Link | None = None


class SourceModel(NamedTuple):
    """A table cannot hold a belief beside anything else, so a link may have a problem apart."""

    main: SeenProblem
    of_link: SeenProblem | None  # the same source alone with its link; it may be the main one
    hidden: HiddenChain
    usual_success: float  # of the link, as the main problem takes it


def shut_until(age: Any, gap: float, places: float) -> Any:
    """Up to which age a queue admitted nothing after the sample that it has just delivered.

    That sample is `age` old, and so has waited through up to `places` deliveries. If it filled the
    queue, the next one had to wait for the first of those. This is exact for a single place, and
    for a queue that is always full or never. A result below 0 stands for 0.
    """
    return (age + gap) / places - gap


def model_of(system: System, source: Source, plain: Problem) -> SourceModel:
    problem = SeenProblem(**{each.name: getattr(plain, each.name) for each in fields(plain)})
    problem = _with_samples(system, source, replace(problem, relay_loss=0.0))
    sees_channel = "channel" in system.observed
    if source.channel:
        slowdown = float(steady_state(source.channel) @ source.channel["slowdown"])
        problem = replace(problem, slowdown=slowdown)
    retry_time = min(problem.slot, problem.poll_time + (problem.timeout or np.inf))
    hidden = hidden_chain(source, sees_channel, retry_time)
    usual_success = hidden.success_after_reply(float(system.slots.sum()) / system.servers)
    channel = source.channel if sees_channel else None
    main = replace(problem, loss=1 - (1 - problem.loss) * usual_success, channel=channel)
    if len(hidden.steady) == 1:
        return SourceModel(main, None, hidden, usual_success)
    of_link = replace(problem, link=hidden.as_link())
    if not (channel or problem.gap or problem.places):
        return SourceModel(of_link, of_link, hidden, usual_success)
    # Its age is the time since the last reply, and its samples are as old as they are on average.
    lag = problem.lag + problem.gap + problem.period / 2
    of_link = replace(of_link, lag=lag, gap=0.0, period=0.0, places=0, axis=Axis.NONE)
    return SourceModel(main, of_link, hidden, usual_success)


def _with_samples(system: System, source: Source, problem: SeenProblem) -> SeenProblem:
    sees_samples = "samples" in system.observed
    if source.queue and sees_samples:  # the age does not tell the phase of a backlog
        return replace(problem, period=0.0, gap=source.arrival_interval, axis=Axis.GAIN)
    if source.queue:
        problem = replace(problem, places=min(source.queue, _MOST_PLACES))
    if problem.gap:
        axis = Axis.GAIN if sees_samples else Axis.LOOKED
        return replace(problem, gap=source.arrival_interval, axis=axis)
    return problem


def age_grid(problem: SeenProblem, points: int, shortest: float, longest: float) -> Floats:
    """For sources whose usual gaps lie between these. Ticks and periods fall on its points."""
    typical = max(problem.slot, shortest / 2)
    sample_gap = problem.gap + problem.period
    last = max(
        _ROUNDS * max(longest, typical),
        _SPELLS * max(_longest_spell(problem), sample_gap, problem.timeout),
        _BACKLOGS * problem.places * max(longest, typical, sample_gap),
    )
    if isinstance(problem.cost, float) and problem.cost < np.inf:
        last = max(last, 2 * problem.cost)
    ages = time_grid(4 * points, typical, last)
    costs = problem.curve.at(ages + problem.lag)
    usual = float(np.interp(2 * typical, ages, costs)) or np.inf
    last = max(ages[costs <= _STEEPEST * usual].max(), 4 * typical)
    ages = time_grid(points, typical, last)
    if unit := problem.period or problem.tick:
        ages = _snapped(ages, unit)
    if problem.period:  # a poll gains a whole period more at a multiple than just before it
        is_resolved = (np.diff(ages) < 0.75 * unit) & (_off(ages[1:], unit) < 1e-9)
        ages = np.union1d(ages, ages[1:][is_resolved] - _JUST_BEFORE * unit)
    return ages


def belief_grid(problem: SeenProblem) -> Floats:
    """Chances that the link is good. They are dense near 0, where a failure leaves the belief."""
    if problem.link is None:
        return np.ones(1)
    usual = problem.link.good_share
    lowest = min(float(problem.link.good_after(0.0, problem.slot)), 0.2 * usual)
    count = min(int(np.log(0.4 * usual / lowest) / np.log(_BELIEF_RATIO)) + 2, _MOST_LOW_BELIEFS)
    low = np.geomspace(lowest, 0.4 * usual, count)
    return np.unique([0.0, *low, 0.6 * usual, 0.8 * usual, usual, (usual + 1) / 2, 1.0])


def _longest_spell(problem: SeenProblem) -> float:
    """The mean time for which it may be better to wait out a state."""
    if problem.link:
        return problem.link.memory / problem.link.good_share
    if problem.channel and len(problem.channel["loss"]) > 1:
        leaving = 1 - transitions_of(problem.channel).diagonal()
        return float(problem.channel["period"] / max(leaving.min(), 1e-12))
    return 0.0


def _off(ages: Floats, unit: float) -> Floats:
    return np.asarray(np.abs(ages / unit - np.round(ages / unit)))


def _snapped(ages: Floats, unit: float) -> Floats:
    """The nearest point moves to each multiple, and where points are sparse, all of them do."""
    multiples = np.round(ages / unit)
    off = _off(ages, unit)
    is_nearest = off <= np.gradient(ages) / unit / 2 + 1e-9
    moved = np.where(is_nearest, multiples * unit, ages)
    return np.unique(np.append(moved[:-1], np.ceil(ages[-1] / unit) * unit))
