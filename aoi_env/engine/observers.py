"""Measures of a path. Each is compiled into the step only when it is asked for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from aoi_env._support.arrays import Floats, Records
from aoi_env._support.compiled import inlined, spliced, unsigned, usually, vectorised
from aoi_env.engine.area import area_under, compiled_area_under
from aoi_env.features.state import Fields, Model, Outcome, State, records


class Tally(NamedTuple):
    """What the observers keep of one path, or with a leading axis on each field, of many."""

    path: Any  # a record
    sources: Records

    @classmethod
    def blank(cls, observers: Sequence["Observer"], rows: int, sources: int) -> "Tally":
        per_path = tuple(field for observer in observers for field in observer.per_path)
        per_source = tuple(field for observer in observers for field in observer.per_source)
        return cls(
            records(rows, per_path or _UNUSED),
            records((rows, sources if per_source else 0), per_source or _UNUSED),
        )


_UNUSED = (("unused", "i8"),)  # numba has no record without fields


@spliced
def one_tally(tallies: Tally, row: int) -> Tally:
    return Tally(tallies.path[row], tallies.sources[row])


class Draws(NamedTuple):
    """One step's outcome at each stage. They differ only with several servers, or in scoring."""

    started: Outcome
    ended: Outcome
    scored: Outcome


@dataclass(frozen=True)
class Observer:
    """`record` sees each outcome, with the clock and the ages as they were before the step."""

    record: Callable[[Model, State, Tally, Outcome], None] | None = None
    per_path: Fields = ()
    per_source: Fields = ()
    summed: tuple[str, ...] = ()  # the fields that each batch of a run hands over, and restarts
    catch_up: Callable[[Model, Records, Floats], None] | None = None  # brings them up to these ages
    record_draws: Callable[[Model, State, Tally, Draws], None] | None = None


@vectorised
def _weighted_age(clock: float, born: Floats, weights: Floats) -> float:
    total = 0.0
    for n in range(len(born)):
        total += weights[n] * (clock - born[n])
    return total


@inlined
def _record_step(model: Model, state: State, tally: Tally, outcome: Outcome) -> None:
    tally.path.weighted_age = _weighted_age(state.path.clock, state.scored, model.weights)
    tally.path.step_area = compiled_area_under(tally.path.weighted_age, outcome.duration, 0.0)
    tally.path.step_cost = tally.path.step_area


@inlined
def _record_ages(model: Model, state: State, tally: Tally, outcome: Outcome) -> None:
    tally.path.time += outcome.duration
    if outcome.delivered:
        own = tally.sources[outcome.source]
        peak = state.path.clock - state.scored[outcome.source] + outcome.duration
        own.area += compiled_area_under(own.counted_age, peak - own.counted_age, 0.0)
        own.counted_age = outcome.duration - outcome.sampled
        own.peaks += peak
        own.deliveries += 1


def _count_up_to(model: Model, sources: Records, ages: Floats) -> None:
    sources["area"] += area_under(sources["counted_age"], ages - sources["counted_age"])
    sources["counted_age"] = ages


@inlined
def _record_polls(model: Model, state: State, tally: Tally, outcome: Outcome) -> None:
    if usually(outcome.source < unsigned(len(tally.sources))):
        own = tally.sources[outcome.source]
        own.polls += 1
        own.airtime += outcome.service


@inlined
def _record_gaps(model: Model, state: State, tally: Tally, outcome: Outcome) -> None:
    step = tally.path.steps
    tally.path.steps = step + 1
    if usually(outcome.source < unsigned(len(tally.sources))):
        own = tally.sources[outcome.source]
        own.longest_gap = max(own.longest_gap, step - own.last_poll)
        own.last_poll = step


# The weighted age before the last step, and the area under it during that step. O(N) a step.
LAST_STEP = Observer(
    _record_step, per_path=(("weighted_age", "f8"), ("step_area", "f8"), ("step_cost", "f8"))
)

# Each source's area is counted up to the moment when its age was `counted_age`. O(1) a step.
AGES = Observer(
    _record_ages,
    per_path=(("time", "f8"),),
    per_source=(("area", "f8"), ("counted_age", "f8"), ("peaks", "f8"), ("deliveries", "i8")),
    summed=("time", "area", "peaks", "deliveries"),
    catch_up=_count_up_to,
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
