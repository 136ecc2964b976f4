"""The least cost of a source from one delivery to the next, for each kind of problem in cells.

The area under the cost is the sum, over the deliveries, of `C(old age) − C(new age)`, where C is
the cost's integral and both ages are taken as the delivery is made. So waiting costs nothing
here, and all is paid at a delivery. Ages only rise until then, so one pass from the oldest age
down is exact.

Each pass is given `Charges`, and the value of each state in which a delivery leaves the source.
It writes those values anew, from the best that the source can do until its next delivery.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aoi_env._jit.compiled import helper, kernel
from aoi_env._util.arrays import Floats, Ints
from aoi_env.theory.relaxation.cells import Cells, cells_in, channel_moves
from aoi_env.theory.relaxation.problems import Axis, Problem


class Charges(NamedTuple):
    """What a source pays, at one price and against one average cost."""

    price: float  # of the server's time
    accrued: Floats  # by mode and age: the cost up to that age, less the average for that time
    at_best: Floats  # by age: the value of a source whose next poll meets the best conditions


class Cycle(NamedTuple):
    """A problem's pass, and the shape of the values that it renews in place."""

    shape: tuple[int, ...]
    renew: Callable[[Charges, Floats], None]


def cycle_of(problem: Problem, cells: Cells) -> Cycle:
    if problem.gap:
        return _with_samples(problem, cells)
    if problem.outage_share:
        return _with_outages(problem, cells)
    return _with_channel(problem, cells)


def _with_channel(problem: Problem, cells: Cells) -> Cycle:
    """The source sees its mode, and the phase of the channel's period. Most have one of each."""
    phases = cells_in(problem.channel["period"], cells.layout) if problem.channel else 1
    moves = channel_moves(problem, cells.lengths, phases)
    next_mode = channel_moves(problem, np.zeros(1, int), 1)[0, 1]
    values = np.empty((cells.layout.ages + cells.lengths[-1] + 1, phases, len(cells.success)))

    def renew(charges: Charges, starts: Floats) -> None:
        ages = cells.layout.ages
        values[ages:] = charges.at_best[ages : len(values), None, None]
        _pass_with_channel(cells, charges, next_mode, moves, values, starts)

    return Cycle((cells.sample_ages.max() + 1, *values.shape[1:]), renew)


@helper
def _after_a_poll(
    lengths: Ints, chances: Floats, moves: Floats, values: Floats, age: int, phase: int, mode: int
) -> float:
    """The values at the ends of a poll, summed by their chances. `moves` goes by length."""
    _, phases, modes = values.shape
    total = 0.0
    for k in range(len(lengths)):
        if chances[mode, k] > 0:
            later = phase + lengths[k] % phases
            if phase + lengths[k] < phases:
                total += chances[mode, k] * values[age + lengths[k], later, mode]
                continue
            extra_moves = 1 if later >= phases else 0
            for reached in range(modes):
                chance = chances[mode, k] * moves[k, extra_moves, mode, reached]
                total += chance * values[age + lengths[k], later - extra_moves * phases, reached]
    return total


@kernel
def _pass_with_channel(
    cells: Cells, charges: Charges, next_mode: Floats, moves: Floats, values: Floats, starts: Floats
) -> None:
    _, phases, modes = values.shape
    for age in range(cells.layout.ages - 1, -1, -1):
        sample_age = cells.sample_ages[age]
        for phase in range(phases):
            for mode in range(modes):
                if phase + 1 < phases:
                    best = values[age + 1, phase + 1, mode]
                else:
                    best = 0.0
                    for reached in range(modes):
                        best += next_mode[mode, reached] * values[age + 1, 0, reached]
                if sample_age < age and cells.success[mode] > 0:
                    delivery = charges.accrued[mode, age] + starts[sample_age, phase, mode]
                    poll = charges.price * cells.usage[mode] + cells.success[mode] * delivery
                    # A failure within the cell changes nothing, so the poll is then repeated.
                    values[age, phase, mode] = 0.0
                    if cells.success[mode] < 1:
                        poll += _after_a_poll(
                            cells.lengths, cells.failed, moves, values, age, phase, mode
                        )
                    repeated = cells.failed[mode, 0] if cells.lengths[0] == 0 else 0.0
                    best = min(best, poll / (1 - repeated))
                values[age, phase, mode] = best
    for age in range(len(starts)):
        for phase in range(phases):
            for mode in range(modes):
                later = _after_a_poll(
                    cells.lengths, cells.delivered, moves, values, age, phase, mode
                )
                starts[age, phase, mode] = later - charges.accrued[mode, age]


class _Link(NamedTuple):
    """The chances of a link over cells. Its state is 0 if it is up, and 1 if it is down."""

    down_after: Floats  # by its state, and by the number of cells that pass
    stays_up: float  # throughout one cell
    stays_down: float
    unanswered_usage: float  # of the server's time, by a poll while it is down


def _with_outages(problem: Problem, cells: Cells) -> Cycle:
    """A poll tells the source whether the link is down at the end of that cell.

    It is told so for nothing after a window of cells without a poll. In a cell in which the link
    changes, a poll is free, and delivers if the source likes.
    """
    width, ages, _, window = cells.layout
    share = problem.outage_share
    down_time = problem.outage_time
    remembered = np.exp(-width * np.arange(window + 1) / (down_time * (1 - share)))
    link = _Link(
        down_after=share + np.outer(np.arange(2) - share, remembered),
        stays_up=math.exp(-width * share / (down_time * (1 - share))),
        stays_down=math.exp(-width / down_time),
        unanswered_usage=problem.poll_time + problem.timeout if problem.timeout else cells.usage[0],
    )
    polled, told = np.empty((2, 2, ages + window + 1))
    best = np.empty((2, window + 2))

    def renew(charges: Charges, starts: Floats) -> None:
        polled[:, ages:] = told[:, ages:] = charges.at_best[ages : ages + window + 1]
        _pass_with_outages(cells, charges, link, polled, told, best, starts)

    return Cycle((cells.sample_ages.max() + 1, 2), renew)


@helper
def _by_the_link(values: Floats, age: int, chance_of_down: float) -> float:
    return float(values[0, age] + chance_of_down * (values[1, age] - values[0, age]))


@helper
def _once_free(lengths: Ints, chances: Floats, best: Floats, shortest: int) -> float:
    """The best values after a poll, summed by the chances of its lengths from `shortest` on."""
    total = 0.0
    for k in range(len(lengths)):
        if lengths[k] >= shortest:
            total += chances[k] * best[min(max(lengths[k], 1), len(best) - 1)]
    return total


@kernel
def _pass_with_outages(
    cells: Cells,
    charges: Charges,
    link: _Link,
    polled: Floats,
    told: Floats,
    best: Floats,
    starts: Floats,
) -> None:
    """`polled` and `told` are the values of a poll and of free news, by the link's state before it.

    `best[state, wait]` is the value of a source that knows the state at the end of this cell, and
    cannot poll for `wait` cells.
    """
    window = cells.layout.window
    lengths = cells.lengths
    for age in range(cells.layout.ages - 1, -1, -1):
        for state in range(2):
            least = _by_the_link(told, age + window + 1, link.down_after[state, window])
            best[state, window + 1] = least
            for wait in range(window, 0, -1):
                poll = _by_the_link(polled, age + wait, link.down_after[state, wait - 1])
                least = min(least, poll)
                best[state, wait] = least
            told[state, age + 1] = least
            if age < len(starts):
                later = _once_free(lengths, cells.delivered[0], best[state], 0)
                starts[age, state] = later - charges.accrued[0, age]

        if_up = charges.accrued[0, age] + starts[cells.sample_ages[age], 0]
        if_down = charges.accrued[0, age] + starts[cells.sample_ages[age], 1]
        while_up = charges.price * cells.usage[0] + cells.success[0] * if_up
        while_up += _once_free(lengths, cells.failed[0], best[0], 1)
        repeated = cells.failed[0, 0] if lengths[0] == 0 else 0.0
        while_up += repeated * min(best[0, 1], while_up / (1 - repeated))
        while_down = charges.price * link.unanswered_usage
        while_down += _once_free(lengths, cells.unanswered, best[1], 0)
        ends_up = min(best[0, 1], if_up)
        ends_down = min(best[1, 1], if_down)

        falls = link.down_after[0, 1]
        rises = 1 - link.down_after[1, 1]
        polled[0, age] = link.stays_up * while_up + falls * ends_down
        polled[0, age] += (1 - link.stays_up - falls) * ends_up
        polled[1, age] = link.stays_down * while_down + rises * ends_up
        polled[1, age] += (1 - link.stays_down - rises) * ends_down


def _with_samples(problem: Problem, cells: Cells) -> Cycle:
    """A state is the age and an earlier one, at which the newest sample came if that is seen.

    If it is not seen, the earlier age is that at which the source last looked.
    """
    ages = cells.layout.ages
    none_within = np.exp(-cells.layout.width * np.arange(ages + 2) / problem.gap)
    is_seen = problem.axis is Axis.GAIN
    values = np.empty((ages, ages))
    waits, polls = np.empty((2, ages))

    def renew(charges: Charges, starts: Floats) -> None:
        _pass_with_samples(cells, charges, none_within, is_seen, values, waits, polls, starts)

    return Cycle((ages,), renew)


@helper
def _add_later_values(
    totals: Floats,
    chance: float,
    age: int,
    length: int,
    none_within: Floats,
    is_seen: bool,
    values: Floats,
    at_best: Floats,
) -> None:
    """Adds, for each earlier age, the value `length` cells on. Samples may come meanwhile."""
    later = age + length
    if later >= len(values):
        for earlier in range(len(totals)):
            totals[earlier] += chance * at_best[later]
        return
    with_news = 0.0
    unchanged = 1.0
    if is_seen:
        unchanged = none_within[length]
        for ago in range(length):
            with_news += (none_within[ago] - none_within[ago + 1]) * values[later, later - ago]
    row = values[later]
    for earlier in range(len(totals)):
        totals[earlier] += chance * (with_news + unchanged * row[earlier])


@kernel
def _pass_with_samples(
    cells: Cells,
    charges: Charges,
    none_within: Floats,
    is_seen: bool,
    values: Floats,
    waits: Floats,
    polls: Floats,
    starts: Floats,
) -> None:
    at_best = charges.at_best
    lengths = cells.lengths
    success = cells.success[0]
    repeated = cells.failed[0, 0] if lengths[0] == 0 else 0.0
    for age in range(len(values) - 1, -1, -1):
        # After a delivery nothing newer is there, or nothing is known to be.
        column = values[:, 0 if is_seen else age :]
        waits[0] = 0.0
        for k in range(len(lengths)):
            length = max(lengths[k], 1)  # another poll in the same cell would bring no news
            chance = cells.delivered[0, k]
            _add_later_values(waits[:1], chance, age, length, none_within, is_seen, column, at_best)
        starts[age] = waits[0] - charges.accrued[0, age]

        for earlier in range(age + 1):
            waits[earlier] = 0.0
            polls[earlier] = charges.price * cells.usage[0] + success * charges.accrued[0, age]
        _add_later_values(waits[: age + 1], 1.0, age, 1, none_within, is_seen, values, at_best)
        for k in range(len(lengths)):
            if lengths[k] > 0 and cells.failed[0, k] > 0:
                chance = cells.failed[0, k]
                totals = polls[: age + 1]
                _add_later_values(
                    totals, chance, age, lengths[k], none_within, is_seen, values, at_best
                )
        found = 0.0  # the value of each sample that may have come since the last look
        for ago in range(age + 1):
            delivery = starts[ago] if is_seen else found + none_within[ago] * starts[age]
            poll = (polls[age - ago] + success * delivery) / (1 - repeated)
            values[age, age - ago] = min(waits[age - ago], poll)
            found += (none_within[ago] - none_within[ago + 1]) * starts[ago]
