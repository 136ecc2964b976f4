"""Independent sample paths of one system: their model, state and tallies."""

import functools
import itertools
import math
from collections.abc import Callable, Collection, Iterable
from typing import Any, cast

import numpy as np

from aoi_env._jit.compiled import bits_of, each_enabled, kernel, specialise, unsigned
from aoi_env._jit.intrinsics import pointer_to, resident
from aoi_env._jit.streams import branch
from aoi_env._util import checks
from aoi_env._util.arrays import Flags, Floats, Records, Streams
from aoi_env._util.errors import InputError
from aoi_env.engine import measures, step
from aoi_env.engine.dispatch import HOOK_FIELDS, count_costs
from aoi_env.engine.forwarding import EXTENSIONS
from aoi_env.engine.hooks import Extension
from aoi_env.engine.observation import Observe, Observed
from aoi_env.engine.reseeding import check_polls_can_be_redrawn, poll_redrawer
from aoi_env.engine.state import CoreFeature, Model, Numbers, Pack, State, Upkeep, one_path, records
from aoi_env.engine.station import RELAY
from aoi_env.engine.step import FixedFlags, Observer, Step, Tally, World, one_tally
from aoi_env.engine.variants import FEATURES, LEAN, OBSERVERS, Variant
from aoi_env.model.links import idle_slot
from aoi_env.model.objectives import FEATURE_COST
from aoi_env.model.system import System, further_features

# Some arrays as one run of bytes, which is much quicker to save and restore than each array.


class Memory:
    def __init__(self, arrays: Iterable[Any]) -> None:
        distinct = {id(array): array for array in arrays if array.size}.values()
        self._parts = [array.reshape(-1).view(np.uint8).data for array in distinct]
        ends = itertools.pairwise(itertools.accumulate(map(len, self._parts), initial=0))
        self._places = list(zip(self._parts, itertools.starmap(slice, ends), strict=True))

    def snapshot(self) -> bytes:
        return b"".join(self._parts)

    def restore(self, snapshot: bytes) -> None:
        if len(snapshot) != self._places[-1][1].stop:
            raise InputError("the state is of an environment with other arguments")
        for part, place in self._places:
            part[:] = snapshot[place]


Batch = dict[str, Floats]  # the observers' sums over a stretch of one path

_MID_EPISODE = np.uint64(0xD1B54A32D192ED03)  # any constant, to part two uses of one root
_NO_ROOTS = np.empty(0, np.uint64)


class Paths:
    """In each episode, a row draws its sources' streams from its entry in `roots`.

    It has the system's features, and any `extra` ones, such as a scheduler's history. With
    `may_idle` the step takes N as a wait. Attributes that hold compiled code are cached
    properties, and so are left out of copies.
    """

    def __init__(
        self,
        system: System,
        rows: int,
        observers: tuple[Observer, ...],
        extra: Collection[CoreFeature] = (),
        may_idle: bool = False,
    ) -> None:
        self.system, self.may_idle = system, may_idle
        features = [each for each in FEATURES if each.name in system.features or each in extra]
        numbers = Numbers()
        self.extension = _extension_of(system, numbers)
        if self.extension:
            features.append(EXTENSIONS)
        self.is_lean = not may_idle and LEAN.covers(features, observers)
        self._extra_observers = tuple(each for each in observers if each not in OBSERVERS)
        variant = self._variant
        self._summed = [key for observer in observers for key in observer.summed]
        hooks = self.extension.hooks if self.extension else records(0, HOOK_FIELDS)
        floats = self.extension.size if self.extension else 0
        blank_state = functools.partial(_blank_state, system, features, not self.is_lean, floats)
        blank_tally = functools.partial(_blank_tally, variant, observers, len(system))
        self.bytes_per_row = _bytes_per_row(blank_state(0), blank_tally(0))
        checks.fits_in_memory("the simulated paths, with their queues,", rows * self.bytes_per_row)
        self.state: State = blank_state(rows)
        enabled = bits_of(features, variant.features)
        self.model: Model = _model_of(system, features, enabled, numbers, hooks, self.state)
        self.tally: Tally = blank_tally(rows)
        self.world: World = World(self.model, self.state, self.tally)
        self.roots = np.zeros(rows, np.uint64)
        if self.extension:
            self.extension.link(self.world)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self.extension:
            self.extension.link(self.world)

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), functools.cached_property)
        }

    @functools.cached_property
    def _variant(self) -> Variant:
        return LEAN if self.is_lean else Variant.full(self._extra_observers)

    @functools.cached_property
    def pointer(self) -> World:
        return cast(World, resident(self.world))

    @functools.cached_property
    def step(self) -> Step:
        return self._variant.compiled(self.world)[0]

    @functools.cached_property
    def writer(self) -> Observe:
        return self._variant.compiled(self.world)[1]

    @property
    def lean_flags(self) -> FixedFlags:
        return (self.model.features, self.tally.enabled) if self.is_lean else None

    @property
    def actions(self) -> int:
        return len(self.system) + self.may_idle

    @property
    def ages(self) -> Floats:
        ages: Floats = self.state.path["clock"][:, None] - self.state.born
        return ages

    def restart(
        self, rows: Flags | None = None, ages: Floats | float = 0.0, backdate: bool = False
    ) -> None:
        """Begin a new episode in the chosen rows, or in all.

        With `backdate`, features add to the ages what their starting state implies.
        """
        chosen = np.ones(len(self.roots), bool) if rows is None else rows
        self.state.path["clock"][chosen] = 0.0
        self.state.born[chosen] = -np.broadcast_to(ages, self.state.born.shape)[chosen]
        if self.state.sources.size:
            self.state.sources[chosen], self.state.station[chosen] = 0, 0
        if self.extension:
            self.state.extension[chosen, : len(self.extension.first)] = self.extension.first
        for stage in ("start", "backdate") if backdate else ("start",):
            self._for_each_source(stage, chosen, self.roots if stage == "start" else _NO_ROOTS)

    def reseed(self, rows: Flags, roots: Streams) -> None:
        """Give the chosen rows another future from now on, without ending their episodes."""
        check_polls_can_be_redrawn(self.system)
        self.roots[rows] = roots
        self._for_each_source("reseed", rows, self.roots ^ _MID_EPISODE)
        if self.system.servers > 1:
            poll_redrawer(self._variant.features)(self.pointer, rows)

    def observe(
        self, shown: int, per_age: Floats, as_network: bool = False, world: World | None = None
    ) -> Observed:
        """Of every row, in new arrays. Another `world` may hold a copy of some rows.

        With `as_network` it has the mask, and is compressed.
        """
        rows = len((world or self.world).paths.born)
        observed = Observed.blank(shown, rows, per_age, as_network, as_network)
        _writing(self.writer)(resident(world) if world else self.pointer, observed)
        return observed

    def end_batch(self, row: int) -> Batch:
        """The observers' sums for a row since its last batch."""
        _batch_ender(self._variant.observers)(self.pointer, row, row + 1)
        sums = {}
        for key, column in self._summed_columns.items():
            sums[key] = np.array(column[row], float, ndmin=1)
            column[row] = 0
        return sums | self.take_costs(row)

    def end_batches(self) -> Batch:
        """The same for every row, without the features' costs."""
        _batch_ender(self._variant.observers)(self.pointer, 0, len(self.roots))
        sums = {key: np.array(column, float) for key, column in self._summed_columns.items()}
        for column in self._summed_columns.values():
            column[:] = 0
        return sums

    @functools.cached_property
    def memory(self) -> Memory:
        """All that a step can change, with the random streams."""
        return Memory([*self.state, *self.tally[:-1], self.roots])

    def take_costs(self, row: int) -> Batch:
        """What features have counted for a row since the last time, if they set the objective."""
        if not (self.extension and self.extension.counts_cost):
            return {}
        count_costs(self.pointer, row)
        counted = self.extension.run_costs(self.state.extension[row])
        sums, counted[:] = counted.copy(), 0
        return {FEATURE_COST.summed_as: sums}

    def copy_features(self, row: int, other: "Paths") -> None:
        """Give a row the features' state of another's first. It keeps the costs that it counted."""
        if self.extension:
            run_costs = self.extension.run_costs(self.state.extension[row])
            counted = run_costs.copy()
            self.state.extension[row] = other.state.extension[0]
            run_costs[:] = counted

    @functools.cached_property
    def _summed_columns(self) -> dict[str, Any]:
        arrays = {name: array for array in self.tally[:-1] for name in array.dtype.names}
        return {key: arrays[key][key] for key in self._summed}

    def _for_each_source(self, stage: str, chosen: Flags, roots: Streams) -> None:
        hooks = tuple(getattr(feature, stage) for feature in self._variant.features)
        _starter(hooks)(self.pointer, roots, chosen)


def _extension_of(system: System, numbers: Numbers) -> Extension | None:
    has_any = further_features(system) or further_features(system.told)
    extension = Extension(system, numbers) if has_any else None
    return extension if extension and len(extension.hooks) else None


# Records have the fields of all features, so that one compiled helper serves every system.
def _model_of(
    system: System,
    features: list[CoreFeature],
    enabled: int,
    numbers: Numbers,
    hooks: Records,
    paths: State,
) -> Model:
    parameters = (field for feature in FEATURES for field in feature.parameters)
    sources = records(len(system), (*step.PARAMETERS, *measures.PARAMETERS, *parameters))
    packs: list[Pack] = [step.pack, measures.pack, *(feature.pack for feature in features)]
    for pack in packs:
        for key, column in pack(system, numbers).items():
            sources[key] = column
    arrays = sources, numbers.joined(), system.weights.copy(), measures.cost_parameters(system)
    horizon = 64 * float(system.slots.sum())
    times = system.poll_time, idle_slot(system)
    return Model(*arrays, hooks, paths, *times, system.servers, horizon, enabled)


def _blank_state(
    system: System, features: list[CoreFeature], has_records: bool, floats: int, rows: int
) -> State:
    born, shape = np.zeros((rows, len(system))), (rows, len(system) if has_records else 0)
    path = records(rows, (("clock", "f8"), ("server", "i8"), ("poll_time", "f8"), ("row", "i8")))
    path["row"] = np.arange(rows)
    return State(
        path=path,
        born=born,
        scored=born.copy() if RELAY in features else born,
        streams=np.zeros((rows, len(system)), np.uint64),
        sources=records(shape, tuple(field for each in FEATURES for field in each.state)),
        station=records(shape, tuple(field for each in FEATURES for field in each.station)),
        extension=np.zeros((rows, floats)),
    )


def _blank_tally(variant: Variant, enabled: Collection[Observer], size: int, rows: int) -> Tally:
    def array(kind: str, *shape: int) -> Records:
        fields = (field for each in (*OBSERVERS, *enabled) for field in getattr(each, kind))
        is_used = any(getattr(observer, kind) for observer in enabled)
        return records((rows, *(n * is_used for n in shape)), tuple(dict.fromkeys(fields)))

    arrays = array("per_path"), array("per_source", size), array("histograms", size)
    return Tally(*arrays, bits_of(enabled, variant.observers))


def _bytes_per_row(state: State, tally: Tally) -> int:
    return sum(array.itemsize * math.prod(array.shape[1:]) for array in (*state, *tally[:-1]))


@specialise
def _starter(hooks: tuple[Upkeep | None, ...]) -> Callable[[World, Streams, Flags], None]:
    start_source = each_enabled(hooks)

    @kernel
    def start(world: World, roots: Streams, chosen: Flags) -> None:
        """Without `roots`, the streams go on."""
        for row in range(len(chosen)):
            if chosen[row]:
                state = pointer_to(one_path(world.paths, row))
                if len(roots):
                    branch(roots, row, state.streams)
                for n in range(len(state.born)):
                    start_source(world.model.features, world.model, state, unsigned(n))

    return start


@specialise
def _writing(observe: Observe) -> Callable[[World, Observed], None]:
    @kernel
    def write(world: World, observed: Observed) -> None:
        observe(world, pointer_to(observed))

    return write


@specialise
def _batch_ender(observers: tuple[Observer, ...]) -> Callable[[World, int, int], None]:
    end_source = each_enabled(tuple(observer.end_batch for observer in observers))

    @kernel
    def end_batch(world: World, first: int, stop: int) -> None:
        for row in range(first, stop):
            model, state = world.model, pointer_to(one_path(world.paths, row))
            tally = pointer_to(one_tally(world.tallies, row))
            for n in range(len(state.born)):
                end_source(tally.enabled, model, state, tally, unsigned(n))

    return end_batch
