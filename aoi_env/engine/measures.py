"""Measures of a path, which the evaluator adds to its step: the sums of a run, and the tails."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from aoi_env._jit.addresses import floats_at, record_at, struct
from aoi_env._jit.compiled import CFunction, helper, twin
from aoi_env._util.arrays import Floats
from aoi_env.engine.layout import hook_at, model_at, path_at
from aoi_env.model.objectives import area_under
from aoi_env.model.system import System, objective_of


class Measure(NamedTuple):
    """Hooks that watch a path, with a record for the path (`own`) and for each source (`records`).

    They see the clock and the ages as they were before the step.
    """

    name: str  # of its records in `Model.arrays`
    per_path: np.dtype[Any]
    per_source: np.dtype[Any]
    summed: tuple[str, ...]  # the fields that each batch of a run hands over, and restarts
    of_path: Mapping[str, Any] | None = None  # the fields that do not start at 0
    of_sources: Mapping[str, Any] | None = None
    started: CFunction | None = None  # sees each poll as it starts
    ended: CFunction | None = None  # sees what ends each step, which may be a wait
    close: CFunction | None = None  # counts up to now, as a batch ends
    reads: tuple[str, str] | None = None  # an array and its field, as the hooks' `column`


def objective_sums(system: System, sums: Mapping[str, Floats]) -> Floats:
    """Each source's integral of the objective, among the sums of a batch."""
    return sums[objective_of(system).summed_as]


compiled_area_under = twin(area_under)


@helper
def scored_age(address: int, n: int) -> Any:
    """The age of source n where it is scored, at the start of the step."""
    path = path_at(address)
    return path.clock - floats_at(address + model_at(path.model).scored)[n]


TALLY = "the tally"
_TALLY_OF_PATH = struct(time=float)
_TALLY = struct(
    area=float,
    counted_age=float,  # the area is counted up to the moment when the source had this age
    peaks=float,
    deliveries=np.int64,
    polls=np.int64,
    airtime=float,
    square_airtime=float,
    last_poll=np.int64,  # these two are in steps, and show starvation
    longest_gap=np.int64,
)
tally_at = record_at(_TALLY)


@helper
def tally_step(address: int, n: int) -> None:
    """The tally's hook `ended`. Every evaluated step needs it, so the step calls it directly."""
    path = path_at(address)
    model = model_at(path.model)
    poll = path.poll
    duration = poll.duration
    if n < model.size:
        sums = tally_at(address + model.tally, n)
        if poll.lowers_age:
            peak = scored_age(address, n) + duration
            sums.area += compiled_area_under(sums.counted_age, peak - sums.counted_age, 0.0)
            sums.counted_age = duration - poll.scored_sample
            sums.peaks += peak
            sums.deliveries += 1
        service = poll.service
        sums.polls += 1
        sums.airtime += service
        sums.square_airtime += service * service
        gap = path.steps - sums.last_poll
        sums.last_poll += gap
        if gap > sums.longest_gap:
            sums.longest_gap = gap
    floats_at(address + model.tallied_time)[0] += duration


@CFunction
def _close_tally(hook: int, address: int, first: int, stop: int, out: int) -> int:
    for n in range(first, stop):
        sums = tally_at(address + hook_at(hook).records, n)
        age = scored_age(address, n)
        sums.area += compiled_area_under(sums.counted_age, age - sums.counted_age, 0.0)
        sums.counted_age = age
    return 0


def tally(system: System) -> Measure:
    """The time, and each source's area under its age, its peaks, its polls and its airtime."""
    return Measure(
        TALLY,
        _TALLY_OF_PATH,
        _TALLY,
        summed=("time", "area", "peaks", "deliveries", "polls", "airtime", "square_airtime"),
        of_sources={"counted_age": first_ages(system)},
        close=_close_tally,
    )


def first_ages(system: System) -> Floats:
    """The scored ages of a path that starts from ages of 0."""
    return system.column("relay_delay") if "relay" in system.features else np.zeros(len(system))


TAIL_BINS = 3000
_BIN_WIDTH = 0.008  # each edge is 0.8% above the last, up to 10¹⁰ times the first
TAIL_FIELDS = "tail_counts", "tail_sums"
_TAIL = struct(
    youngest=float,
    counted_age=float,
    tail_counts=(float, TAIL_BINS),
    tail_sums=(float, TAIL_BINS),
)
_tail_at = record_at(_TAIL)


def youngest_ages(system: System) -> Floats:
    """The upper edge of each source's first bin."""
    return system.slots / 20


def tail_edges(youngest: float) -> Floats:
    """The lower edges of the bins."""
    return np.append(0, youngest * np.exp(_BIN_WIDTH * np.arange(TAIL_BINS - 1)))


@helper
def _add_tooth(tail: Any, peak: float, restart: float) -> None:
    """From a to b, the time above x is `(b − x)₊ − (a − x)₊`. So the ends are all that it keeps."""
    for age, sign in ((tail.counted_age, -1.0), (peak, 1.0)):
        place = 0
        if age > tail.youngest:
            place = int(min(1 + math.log(age / tail.youngest) / _BIN_WIDTH, TAIL_BINS - 1.0))
        tail.tail_counts[place] += sign
        tail.tail_sums[place] += sign * age
    tail.counted_age = restart


@CFunction
def _tail_step(hook: int, address: int, n: int, stop: int, out: int) -> int:
    poll = path_at(address).poll
    if poll.lowers_age:
        tail = _tail_at(address + hook_at(hook).records, n)
        _add_tooth(tail, scored_age(address, n) + poll.duration, poll.duration - poll.scored_sample)
    return 0


@CFunction
def _close_tails(hook: int, address: int, first: int, stop: int, out: int) -> int:
    for n in range(first, stop):
        age = scored_age(address, n)
        _add_tooth(_tail_at(address + hook_at(hook).records, n), age, age)
    return 0


def tails(system: System) -> Measure:
    """A histogram for each source, from which the time above any age follows."""
    return Measure(
        "the tails",
        struct(unused=float),
        _TAIL,
        summed=TAIL_FIELDS,
        of_sources={"youngest": youngest_ages(system), "counted_age": first_ages(system)},
        ended=_tail_step,
        close=_close_tails,
    )
