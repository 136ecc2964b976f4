"""Independent sample paths of one system: their model, state and tallies."""

from collections.abc import Callable

import numpy as np

from aoi_env._support.arrays import Flags, Floats, Streams
from aoi_env._support.compiled import in_turn, kernel, specialise
from aoi_env._support.streams import branch
from aoi_env.engine import sampling
from aoi_env.engine.observers import Observer, Tally
from aoi_env.engine.step import FEATURES, Step, features_of, step_with
from aoi_env.features.feature import Feature, Numbers
from aoi_env.features.state import Model, State, one_path, records
from aoi_env.model.system import System

_MID_EPISODE = np.uint64(0xD1B54A32D192ED03)  # any constant, to part two uses of one root


class Paths:
    """In each episode, a row draws its sources' streams from its entry in `roots`."""

    def __init__(self, system: System, rows: int, observers: tuple[Observer, ...]) -> None:
        self.system = system
        self.model = _model_of(system)
        self.state = _blank_state(system, rows)
        self.tally = Tally.blank(observers, rows, len(system))
        self.roots = np.zeros(rows, np.uint64)
        self._observers = observers

    @property
    def step(self) -> Step:
        return step_with(features_of(self.system), self._observers)

    @property
    def ages(self) -> Floats:
        ages: Floats = self.state.path["clock"][:, None] - self.state.born
        return ages

    def restart(self, rows: Flags | None = None, ages: Floats | float = 0.0) -> None:
        """Begin a new episode in the chosen rows, or in all."""
        chosen = np.ones(len(self.roots), bool) if rows is None else rows
        self.state.path["clock"][chosen] = 0.0
        self.state.born[chosen] = -np.broadcast_to(ages, self.state.born.shape)[chosen]
        if self.state.sources.size:
            self.state.sources[chosen] = 0
        start = _starter(features_of(self.system))
        start(self.model, self.state, self.roots, chosen)

    def reseed(self, rows: Flags, roots: Streams) -> None:
        """Give the chosen rows another future from now on, without ending their episodes."""
        self.roots[rows] = roots
        _starter(())(self.model, self.state, self.roots ^ _MID_EPISODE, rows)

    def harvest(self, row: int) -> dict[str, Floats]:
        """The observers' sums for a row since its last harvest."""
        path, sources = self.tally.path[row : row + 1], self.tally.sources[row]
        ages = self.state.path["clock"][row] - self.state.born[row]
        sums = {}
        for observer in self._observers:
            if observer.catch_up:
                observer.catch_up(sources, ages)
            for key in observer.summed:
                column = (path if key in path.dtype.names else sources)[key]
                sums[key] = column.astype(float)
                column[:] = 0
        return sums


# Records have the fields of all features, so that one compiled helper serves every system.
def _model_of(system: System) -> Model:
    parameters = (field for feature in FEATURES for field in feature.parameters)
    sources, numbers = records(len(system), (*sampling.PARAMETERS, *parameters)), Numbers()
    for pack in (sampling.pack, *(feature.pack for feature in features_of(system))):
        for key, column in pack(system, numbers).items():
            sources[key] = column
    horizon = 64 * float(system.slots.sum())
    return Model(sources, numbers.joined(), system.weights.copy(), system.poll_time, horizon)


def _blank_state(system: System, rows: int) -> State:
    fields = tuple(field for feature in FEATURES for field in feature.state)
    has_state = any(feature.state for feature in features_of(system))
    return State(
        path=records(rows, (("clock", "f8"),)),
        born=np.zeros((rows, len(system))),
        streams=np.zeros((rows, len(system)), np.uint64),
        sources=records((rows, len(system) if has_state else 0), fields),
    )


@specialise
def _starter(features: tuple[Feature, ...]) -> Callable[[Model, State, Streams, Flags], None]:
    start_source = in_turn([feature.start for feature in features if feature.start])

    @kernel
    def start(model: Model, paths: State, roots: Streams, chosen: Flags) -> None:
        for row in range(len(roots)):
            if chosen[row]:
                state = one_path(paths, row)
                branch(roots, row, state.streams)
                for n in range(len(state.born)):
                    start_source(model, state, n)

    return start
