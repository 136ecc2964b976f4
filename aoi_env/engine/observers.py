"""Measures of a path. The step has them all, and runs those that were asked for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from aoi_env._support.arrays import Records
from aoi_env._support.compiled import inlined, spliced, unsigned
from aoi_env._support.intrinsics import usually
from aoi_env.features.state import Fields, Model, Outcome, State
from aoi_env.model.objectives import area_under

compiled_area_under = inlined(area_under)


class Tally(NamedTuple):
    """What the observers keep of one path, or with a leading axis on each array, of many."""

    path: Any  # a record
    sources: Records  # empty unless an enabled observer has such fields
    histograms: Records  # likewise
    enabled: int  # a bit for each of the step's observers


@spliced
def one_tally(tallies: Tally, row: int) -> Tally:
    return Tally(tallies.path[row], tallies.sources[row], tallies.histograms[row], tallies.enabled)


class Outcomes(NamedTuple):
    """One step's outcome at each stage. They differ only with several servers, or in scoring."""

    started: Outcome
    ended: Outcome
    scored: Outcome


@dataclass(frozen=True, eq=False)
class Observer:
    """`record` sees each step, with the clock and the ages as they were before it."""

    record: Callable[[Model, State, Tally, Outcomes], None]
    per_path: Fields = ()
    per_source: Fields = ()
    histograms: Fields = ()  # per source too, but so large that they are stored apart
    summed: tuple[str, ...] = ()  # the fields that each batch of a run hands over, and restarts
    end_batch: Callable[[Model, State, Tally, int], None] | None = None  # counts up to now


def float_fields(*names: str) -> Fields:
    return tuple((name, "f8") for name in names)


@inlined
def scored_age(state: State, n: int) -> float:
    return float(state.path.clock - state.scored[n])


@inlined
def is_poll(tally: Tally, source: int) -> Any:
    return usually(source < unsigned(len(tally.sources)))


@inlined
def _add_area(tally: Tally, n: int, peak: float, restart: float) -> None:
    sums = tally.sources[n]
    sums.area += compiled_area_under(sums.counted_age, peak - sums.counted_age, 0.0)
    sums.counted_age = restart


@inlined
def _record_ages(model: Model, state: State, tally: Tally, outcomes: Outcomes) -> None:
    outcome = outcomes.scored
    tally.path.time += outcome.duration
    if outcome.delivered:
        sums, peak = tally.sources[outcome.source], scored_age(state, outcome.source)
        peak += outcome.duration
        _add_area(tally, outcome.source, peak, outcome.duration - outcome.sampled)
        sums.peaks += peak
        sums.deliveries += 1


@inlined
def _end_ages(model: Model, state: State, tally: Tally, n: int) -> None:
    _add_area(tally, n, scored_age(state, n), scored_age(state, n))


@inlined
def _record_polls(model: Model, state: State, tally: Tally, outcomes: Outcomes) -> None:
    if is_poll(tally, outcomes.scored.source):
        sums = tally.sources[outcomes.scored.source]
        sums.polls += 1
        sums.airtime += outcomes.scored.service


@inlined
def _record_gaps(model: Model, state: State, tally: Tally, outcomes: Outcomes) -> None:
    step = tally.path.steps
    tally.path.steps = step + 1
    if is_poll(tally, outcomes.scored.source):
        gaps = tally.sources[outcomes.scored.source]
        gaps.longest_gap = max(gaps.longest_gap, step - gaps.last_poll)
        gaps.last_poll = step


# Each source's area is counted up to the moment when its age was `counted_age`. O(1) a step.
AGES = Observer(
    _record_ages,
    per_path=float_fields("time"),
    per_source=(*float_fields("area", "counted_age", "peaks"), ("deliveries", "i8")),
    summed=("time", "area", "peaks", "deliveries"),
    end_batch=_end_ages,
)

POLLS = Observer(
    _record_polls, per_source=(("polls", "i8"), ("airtime", "f8")), summed=("polls", "airtime")
)

# In steps. They show starvation, which for a fixed schedule is known without them.
GAPS = Observer(
    _record_gaps,
    per_path=(("steps", "i8"),),
    per_source=(("last_poll", "i8"), ("longest_gap", "i8")),
)
