"""One source's problem with time cut into cells of one width, always in the source's favour.

A poll is moved back to the start of its cell, and each duration is rounded down to whole cells. A
sample that may have been taken anywhere in a cell counts as taken at the cell's end. So the width
decides how close the bound is, and never whether it holds.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from aoi_env._util.arrays import Floats, Ints
from aoi_env.features.channel import steady_state, transitions_of
from aoi_env.model.service import Service
from aoi_env.model.service_maths import exceeded_with, parts_at
from aoi_env.theory.relaxation.problems import Problem

_AGES_TRIED: Floats = 2.0 ** np.arange(4, 14.1, 0.125)
_E_FOLDS = 8.0  # of each exponential tail, that the ages cover
_MEAN_LEFT_OUT = 1e-3  # the share of the mean service time that lies beyond them
_ON_THE_DOT = 1 - 1e-9  # three tenths are three whole cells of a tenth, whatever the rounding


class Layout(NamedTuple):
    """The size of a problem's cells, and how many of them it follows."""

    width: float
    ages: int  # beyond these the next poll meets the best conditions
    durations: int  # the most lengths of a poll that are told apart
    window: int  # with outages, the most cells for which the link stays unknown


class Cells(NamedTuple):
    """A problem in whole cells. A mode is a state of the channel, and there is at least one."""

    layout: Layout
    costs: Floats  # by mode and age: what that cell of age adds, once a poll in that mode delivers
    success: Floats  # by mode
    usage: Floats  # by mode: the exact mean of the server's time that a poll takes
    lengths: Ints  # the numbers of cells after which the source can sample again
    delivered: Floats  # by mode and length: its chance, given that the poll delivers
    failed: Floats  # by mode and length: the chance of that length and a failure
    unanswered: Floats  # by length: its chance, given that the link is down
    sample_ages: Ints  # by the age at a poll: that of the sample which the poll delivers


def layout_of(problem: Problem, usual_gap: float, work: float) -> Layout | None:
    """The finest cells in which one pass over the states takes about so many steps.

    `None` if the channel moves too often for each of its moves to have a cell.
    """
    reach = _service_reach(problem.service) * _slowdowns(problem).max()
    longest_poll = problem.poll_time + max(reach, problem.timeout)
    oldest = 1.5 * usual_gap / (1 - problem.relay_loss if problem.hides_relay else 1.0)
    period = _unit_of(problem) if problem.channel else problem.period
    last_age = _rounded_up(oldest + longest_poll + _E_FOLDS * longest_wait(problem) + 2 * period)
    # A link that is down is probed at gaps that grow with the root of a probe's length.
    probe_gap = usual_gap * math.sqrt(max(problem.timeout / least_turn(problem), 1.0))
    window = min(_rounded_up(3 * probe_gap + longest_poll), last_age)
    durations = int(np.clip(work ** (1 / 3) / 2, 8, 128))
    widths = last_age / _AGES_TRIED
    lengths = np.minimum(reach / widths, durations) if problem.service.scov else 0.0
    steps = _AGES_TRIED * _steps_at_each_age(problem, widths, usual_gap, window, 2 + lengths)
    width = float(widths[steps <= work].min(initial=widths[0]))
    unit = _unit_of(problem)
    if problem.channel and 2 * unit < width:
        return None
    if problem.gap and problem.period and unit >= width:
        width = unit
    elif unit >= width or problem.channel:
        width = unit / max(math.floor(unit / width), 1)
    ages = max(math.ceil(last_age / width), 4)
    return Layout(width, ages, durations, min(math.ceil(window / width), ages))


def _rounded_up(time: float) -> float:
    """Prices that are close then share their cells."""
    return float(2.0 ** (math.ceil(4 * math.log2(time)) / 4))


def _slowdowns(problem: Problem) -> Floats:
    return np.array(problem.channel["slowdown"] if problem.channel else [problem.slowdown], float)


def _replies(problem: Problem) -> Floats:
    """The chance that a poll is answered, in each mode."""
    faded: Floats = np.array(problem.channel["loss"] if problem.channel else [0.0])
    return (1 - problem.loss) * (1 - faded)


def _success(problem: Problem) -> Floats:
    return _replies(problem) * (1.0 if problem.hides_relay else 1 - problem.relay_loss)


def _usage(problem: Problem) -> Floats:
    served = problem.service.mean * _slowdowns(problem)
    failure = problem.timeout or served
    return np.asarray(problem.poll_time + failure + _replies(problem) * (served - failure))


def least_turn(problem: Problem) -> float:
    """The least mean of the server's time that the polls up to a delivery can take."""
    success = _success(problem)
    return float((_usage(problem)[success > 0] / success[success > 0]).min())


def shortest_delivery(problem: Problem) -> float:
    """The time in which no source has more than one delivery, on average."""
    return float(problem.poll_time + problem.service.mean * _slowdowns(problem).min())


@functools.lru_cache(maxsize=64)
def _service_reach(service: Service) -> float:
    times = service.mean * 2.0 ** np.arange(0, 10, 0.25)
    is_far_enough = parts_at(service, times).mean_below >= (1 - _MEAN_LEFT_OUT) * service.mean
    return float(times[is_far_enough.argmax() if is_far_enough.any() else -1])


def longest_wait(problem: Problem) -> float:
    """The mean of the longest exponential tail of the age: of retries, outages or samples."""
    failure = 1 - _success(problem)
    attempt = _usage(problem)
    if problem.channel:
        attempt_time = max(float(steady_state(problem.channel) @ attempt), _unit_of(problem))
        moves = _moves_after(problem, round(attempt_time / _unit_of(problem)))
        still_failing = float(np.abs(np.linalg.eigvals(failure[:, None] * moves)).max())
    else:
        attempt_time = max(float(attempt[0]), problem.timeout)
        still_failing = float(failure[0])
    retries = attempt_time / -math.log(np.clip(still_failing, 1e-300, 1 - 1e-12))
    return max(retries, problem.outage_time, problem.gap)


def _unit_of(problem: Problem) -> float:
    """The time that should be a whole number of cells."""
    if problem.channel:
        return float(problem.channel["period"])
    return problem.period or problem.service.mean * problem.slowdown


def _steps_at_each_age(
    problem: Problem, widths: Floats, usual_gap: float, window: float, lengths: Floats | float
) -> Floats:
    """Roughly, in a pass over cells of each width. A failed poll has so many lengths."""
    terms = 2 + lengths * (_success(problem).min() < 1)
    if problem.channel:
        period = _unit_of(problem)
        modes = len(_slowdowns(problem))
        crossing = min(float(_usage(problem).max()) / period, 1.0)  # polls that outlast a period
        # The solver needs more passes if a period holds many deliveries.
        passes = 1 + min(period / usual_gap, 8.0)
        states = modes * np.maximum(period / widths, 1.0)
        return np.asarray(states * terms * (1 + modes * crossing) * passes)
    if problem.outage_share:
        return 2 * window / widths + 4 * lengths
    if problem.gap:
        return np.asarray(_AGES_TRIED / 2 * (1 + terms / 8))  # these sums are vectorised
    return _AGES_TRIED / 16  # the time to set it up counts most


def _moves_after(problem: Problem, moves: int) -> Floats:
    if not problem.channel:
        return np.ones((1, 1))
    return np.linalg.matrix_power(transitions_of(problem.channel), moves)


def cells_in(period: float, layout: Layout) -> int:
    """The number of cells in a period, or 0 if it is not a whole number of them."""
    count = round(period / layout.width)
    return count if math.isclose(count * layout.width, period, rel_tol=1e-12) else 0


def channel_moves(problem: Problem, lengths: Ints, phases: int) -> Floats:
    """The chances of the next mode after each length's whole periods, and after one more."""
    counts = lengths[:, None] // phases + np.arange(2)
    distinct, places = np.unique(counts, return_inverse=True)
    powers = np.array([_moves_after(problem, count) for count in distinct.tolist()])
    return np.asarray(powers[places.reshape(counts.shape)])


def cells_of(problem: Problem, layout: Layout, highest_cost: float) -> Cells:
    """A problem in whole cells.

    Costs are cut off at `highest_cost`, beyond which the solver would lose its digits.
    """
    served = _chances_of_lengths(problem, layout, problem.poll_time)
    unanswered = served
    if problem.timeout:
        timed_out = (problem.poll_time + problem.timeout) / layout.width / _ON_THE_DOT
        unanswered = np.zeros_like(served)
        unanswered[:, min(int(timed_out), layout.ages)] = 1.0
    lengths = _usual_lengths(np.vstack([served, unanswered[:1]]), layout.durations)
    served = np.add.reduceat(served, lengths, axis=1)
    unanswered = np.add.reduceat(unanswered, lengths, axis=1)
    replies = _replies(problem)
    success = _success(problem)
    failed = (1 - replies)[:, None] * unanswered + (replies - success)[:, None] * served

    return Cells(
        layout=layout,
        costs=_delayed_costs(problem, layout, highest_cost),
        success=success,
        usage=_usage(problem),
        lengths=lengths,
        delivered=served,
        failed=failed,
        unanswered=unanswered[0],
        sample_ages=_sample_ages(problem, layout),
    )


def _delayed_costs(problem: Problem, layout: Layout, highest_cost: float) -> Floats:
    """The mean area under the cost over each cell of age, one service time later, by mode."""
    ages = layout.width * np.arange(3 * layout.ages + 2) + problem.lag - _freshness(problem, layout)
    # No real age is below this one, and a cost may do anything there.
    least_service = exceeded_with(problem.service, np.ones(1))[0] * _slowdowns(problem).min()
    youngest = problem.lag + least_service
    areas = problem.curve.up_to(np.maximum(ages, youngest))
    areas += problem.curve.at(youngest) * np.minimum(ages - youngest, 0.0)
    costs = np.minimum(np.diff(areas), highest_cost * layout.width)
    delays = _chances_of_lengths(problem, layout, 0.0)
    delayed = [np.correlate(costs, np.trim_zeros(chances, "b")) for chances in delays]
    return np.array([row[: 2 * layout.ages + 1] for row in delayed])


def _freshness(problem: Problem, layout: Layout) -> float:
    """How much newer a sample can be than the start of its cell."""
    if problem.period and cells_in(problem.period, layout):
        return 0.0
    # A Bernoulli sample is a Poisson one that is put off to the next tick.
    return layout.width + (problem.period if problem.gap else 0.0)


def _sample_ages(problem: Problem, layout: Layout) -> Ints:
    ages = np.arange(layout.ages)
    if problem.hides_relay:
        return (problem.relay_loss * ages).astype(int)
    return ages % (cells_in(problem.period, layout) or 1)


def _chances_of_lengths(problem: Problem, layout: Layout, lead: float) -> Floats:
    """The chance of each whole number of cells in `lead` plus a service, by mode.

    The numbers go up to the last age.
    """
    slowdowns, places = np.unique(_slowdowns(problem), return_inverse=True)
    edges = _ON_THE_DOT * layout.width * np.arange(1, layout.ages + 1) - lead
    reached = np.zeros((len(slowdowns), layout.ages + 2))
    reached[:, :-1] = 1.0
    for row, slowdown in zip(reached, slowdowns, strict=True):
        farthest = 4 * _service_reach(problem.service) * slowdown
        is_within = (edges > 0) & (edges <= farthest)
        if is_within.any():
            row[1:-1][is_within] = parts_at(problem.service, edges[is_within] / slowdown).beyond
        row[1:-1][edges > farthest] = 0.0
    return np.maximum(-np.diff(reached), 0.0)[places]


def _usual_lengths(chances: Floats, most: int) -> Ints:
    """About so many lengths, down to which the others are rounded. Long ones get their share."""
    possible = np.flatnonzero(chances.sum(axis=0))
    if len(possible) <= most:
        return possible
    by_time = chances * np.arange(1, chances.shape[1] + 1)
    shares = (chances + by_time / by_time.sum(axis=1, keepdims=True)).sum(axis=0)
    # The square root spaces them so that the least time is lost in all.
    weights = np.sqrt(shares).cumsum()
    spread = np.searchsorted(weights, weights[-1] * np.arange(1, most) / most)
    return np.unique([possible[0], *spread, *chances.argmax(axis=1)])
