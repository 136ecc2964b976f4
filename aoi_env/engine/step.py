"""The step: the only copy of the dynamics. Both environments and the evaluator run it."""

import math
from collections import namedtuple
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from aoi_env._jit.compiled import (
    each_enabled,
    helper,
    in_turn,
    inlined,
    specialise,
    spliced,
    unsigned,
)
from aoi_env._jit.intrinsics import pointer_to, usually
from aoi_env._jit.streams import exponential, gamma, normal, uniform
from aoi_env._util.arrays import Floats, Records, Streams
from aoi_env.engine.state import (
    Allows,
    CoreFeature,
    Fields,
    Model,
    Numbers,
    Outcome,
    State,
    Upkeep,
    one_path,
    served,
)
from aoi_env.engine.station import RELAY
from aoi_env.model.objectives import area_under
from aoi_env.model.system import System, modelled_sources

# Service times laid out as arrays, and the compiled code that draws them.

# The methods of `Service.sampler`, each with its number.
_METHOD: Any = namedtuple(
    "_METHOD",
    "constant exponential gamma lognormal uniform pareto hyperexponential geometric samples "
    "quantiles",
)(*range(10))

# A source's numbers are `numbers[start:stop]`. The first is repeated as `scale`, for speed.
PARAMETERS = (("method", "i8"), ("start", "i8"), ("stop", "i8"), ("scale", "f8"))


def pack(system: System, numbers: Numbers) -> dict[str, tuple[float, ...]]:
    known: dict[int, tuple[float, ...]] = {}
    for source in modelled_sources(system):
        if (key := id(source.service)) not in known:
            # A replayed source draws nothing here: its feature supplies the time.
            method, table = ("constant", [0.0]) if source.replays else source.service.sampler()
            known[key] = getattr(_METHOD, method), *numbers.place(key, table), table[0]
    columns = zip(*(known[id(source.service)] for source in modelled_sources(system)), strict=True)
    return {name: column for (name, _), column in zip(PARAMETERS, columns, strict=True)}


@helper
def _invert(table: Floats, chance: float) -> float:
    knots = len(table) // 2
    low, high = 0, knots - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if table[middle] <= chance else (low, middle)
    share = (chance - table[low]) / (table[high] - table[low])
    return float(table[knots + low] + share * (table[knots + high] - table[knots + low]))


@helper
def _draw_other(method: int, numbers: Floats, streams: Streams, n: int) -> float:
    if method == _METHOD.samples:
        return float(numbers[int(uniform(streams, n) * len(numbers))])
    if method == _METHOD.quantiles:
        return _invert(numbers, uniform(streams, n))
    scale, shape = float(numbers[0]), float(numbers[1])
    if method == _METHOD.lognormal:
        return scale * math.exp(shape * normal(streams, n, 1.0))
    if method == _METHOD.uniform:
        return scale + shape * uniform(streams, n)
    if method == _METHOD.pareto:
        return scale * math.exp(exponential(streams, n) / shape)
    if method == _METHOD.hyperexponential:
        chance = shape if uniform(streams, n) < shape else 1 - shape
        return scale / chance * exponential(streams, n)
    return scale * (1 + math.floor(exponential(streams, n) / shape))


@inlined
def draw_service(source: Records, numbers: Floats, streams: Streams, n: int) -> float:
    if usually(source.method == _METHOD.exponential):
        return float(source.scale * exponential(streams, n))
    if usually(source.method == _METHOD.constant):
        return float(source.scale)
    if source.method == _METHOD.gamma:
        return float(source.scale * gamma(streams, n, numbers[unsigned(source.start + 1)]))
    return _draw_other(source.method, numbers[source.start : source.stop], streams, n)


# Measures of a path. The step has them all, and runs those that were asked for.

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
AGES: Observer = Observer(
    _record_ages,
    per_path=float_fields("time"),
    per_source=(*float_fields("area", "counted_age", "peaks"), ("deliveries", "i8")),
    summed=("time", "area", "peaks", "deliveries"),
    end_batch=_end_ages,
)

POLLS: Observer = Observer(
    _record_polls, per_source=(("polls", "i8"), ("airtime", "f8")), summed=("polls", "airtime")
)

# In steps. They show starvation, which for a fixed schedule is known without them.
GAPS: Observer = Observer(
    _record_gaps,
    per_path=(("steps", "i8"),),
    per_source=(("last_poll", "i8"), ("longest_gap", "i8")),
)


class World(NamedTuple):
    """A system and its paths."""

    model: Model
    paths: State
    tallies: Tally


Step = Callable[[World, int, int], Outcome]
FixedFlags = tuple[int, int] | None  # the bits of the features and of the observers


@specialise
def step_with(features: tuple[CoreFeature, ...], observers: tuple[Observer, ...]) -> Step:
    """The compiled `step(world, row, action)`. Its caller has checked the action.

    In the full step, action N waits, and so does an attempt on a closed source.
    """
    revise = poll_reviser(features)
    finish, score = _in_order(features, "finish"), _in_order(features, "score")
    allows, is_relayed = _allowed_by(features), RELAY in features
    approach = each_enabled([feature.approach for feature in features])
    is_full = any(feature.allows for feature in features)
    record = each_enabled(tuple(observer.record for observer in observers))
    shift = in_turn([(1 << k, move) for k, each in enumerate(features) for move in _shifts(each)])

    @inlined
    def step(world: World, row: int, action: int) -> Outcome:
        model, state = world.model, pointer_to(one_path(world.paths, unsigned(row)))
        tally = pointer_to(one_tally(world.tallies, unsigned(row)))
        source, idle = unsigned(action), unsigned(len(model.weights))
        if not usually(state.path.clock <= model.horizon):
            for n in range(idle):
                state.born[n] -= state.path.clock
                shift(model.features, model, state, n)
            state.path.clock = 0.0
        start = state.path.clock
        if is_full and (source == idle or not allows(model, state, source)):
            started = Outcome(idle, 0.0, model.idle_time, 0.0, False)
        else:
            service = draw_service(model.sources[source], model.numbers, state.streams, source)
            poll_time = model.poll_time
            if is_full:
                state.path.poll_time = poll_time
                approach(model.features, model, state, source)
                poll_time = state.path.poll_time
            started = revise(model.features, model, state, served(poll_time, source, service))
        ended = finish(model.features, model, state, started)
        scored = score(model.features, model, state, ended)
        outcomes = Outcomes(started, ended, scored)
        record(tally.enabled, model, state, tally, outcomes)
        if ended.delivered:
            born = start + ended.sampled
            state.born[ended.source] = max(born, state.born[ended.source]) if is_full else born
        if is_relayed and scored.delivered:
            state.scored[ended.source] = start + scored.sampled
        state.path.clock = start + ended.duration
        return ended

    return step


@specialise
def flag_setter(flags: FixedFlags) -> Callable[[World], World]:
    """Makes a world's flags constants, so that a loop which inlines the step has no such branch."""
    is_constant, (features, observers) = flags is not None, flags or (0, 0)

    @inlined
    def with_flags(world: World) -> World:
        model, paths, tallies = world
        if is_constant:
            return World(Model(*model[:-1], features), paths, Tally(*tallies[:-1], observers))
        return world

    return with_flags


def poll_reviser(features: tuple[CoreFeature, ...]) -> Callable[..., Outcome]:
    """The compiled `revise(enabled, model, state, outcome)`, for a poll that starts."""
    return _in_order(features, "serve", "deliver", "settle")


def _shifts(feature: CoreFeature) -> list[Upkeep]:
    def moving_back(name: str) -> Upkeep:
        @inlined
        def of_station(model: Model, state: State, n: int) -> None:
            state.station[n][name] -= state.path.clock

        @inlined
        def of_source(model: Model, state: State, n: int) -> None:
            state.sources[n][name] -= state.path.clock

        return of_station if name in dict(feature.station) else of_source

    return [*map(moving_back, feature.instants), *filter(None, [feature.shift])]


def _in_order(features: tuple[CoreFeature, ...], *stages: str) -> Callable[..., Outcome]:
    hooks = [(1 << k, getattr(each, stage)) for stage in stages for k, each in enumerate(features)]
    return in_turn([(bit, hook) for bit, hook in hooks if hook], revises=True)


@specialise
def _allowed_by(features: tuple[CoreFeature, ...]) -> Allows:
    """The compiled test of whether a source may be polled now."""
    if not features:
        return always
    earlier, last, bit = _allowed_by(features[:-1]), features[-1].allows, 1 << len(features) - 1
    if last is None:
        return earlier

    @inlined
    def allows(model: Model, state: State, n: int) -> bool:
        return earlier(model, state, n) and (model.features & bit == 0 or last(model, state, n))

    return allows


@inlined
def always(model: Model, state: State, n: int) -> bool:
    return True
