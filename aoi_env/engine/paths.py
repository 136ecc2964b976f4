"""Independent sample paths of one system: their model, state and tallies."""

from collections.abc import Callable

import numpy as np

from aoi_env._support.arrays import Flags, Floats, Streams
from aoi_env._support.compiled import in_turn, kernel, specialise
from aoi_env._support.streams import branch
from aoi_env.engine import costs, sampling
from aoi_env.engine.observers import Observer, Tally
from aoi_env.engine.step import EVERY_DRAWN, FEATURES, Step, features_of, gate_of, step_with
from aoi_env.features.feature import Feature, Gate, Numbers, Pack, Upkeep
from aoi_env.features.relay import RELAY
from aoi_env.features.state import Model, State, one_path, records
from aoi_env.model.links import idle_slot
from aoi_env.model.system import System

_MID_EPISODE = np.uint64(0xD1B54A32D192ED03)  # any constant, to part two uses of one root


class Paths:
    """In each episode, a row draws its sources' streams from its entry in `roots`.

    With `history` the state has each source's last poll and failures. With `may_idle` the step
    takes N as a wait. With `every_feature` the step has the unused ones too, so that work on many
    unlike systems compiles once.
    """

    def __init__(
        self,
        system: System,
        rows: int,
        observers: tuple[Observer, ...],
        history: bool = False,
        may_idle: bool = False,
        every_feature: bool = False,
    ) -> None:
        self.system, self.may_idle, self._history = system, may_idle, history
        self._every_feature = every_feature
        self.model = _model_of(system, self.features)
        self.state = _blank_state(system, self.features, rows)
        self.tally = Tally.blank(observers, rows, len(system))
        self.roots = np.zeros(rows, np.uint64)
        self._observers = observers

    @property
    def features(self) -> tuple[Feature, ...]:
        return EVERY_DRAWN if self._every_feature else features_of(self.system, self._history)

    @property
    def step(self) -> Step:
        return step_with(self.features, self._observers, self.may_idle)

    @property
    def gate(self) -> Gate:
        return gate_of(self.features)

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
            self.state.sources[chosen] = 0
        hooks = [feature.start for feature in self.features]
        hooks += [feature.backdate for feature in self.features if backdate]
        _starter(tuple(filter(None, hooks)))(self.model, self.state, self.roots, chosen)

    def reseed(self, rows: Flags, roots: Streams) -> None:
        """Give the chosen rows another future from now on, without ending their episodes."""
        self.roots[rows] = roots
        hooks = tuple(feature.reseed for feature in self.features if feature.reseed)
        _starter(hooks)(self.model, self.state, self.roots ^ _MID_EPISODE, rows)

    def harvest(self, row: int) -> dict[str, Floats]:
        """The observers' sums for a row since its last harvest."""
        path, sources = self.tally.path[row : row + 1], self.tally.sources[row]
        ages = self.state.path["clock"][row] - self.state.scored[row]
        sums = {}
        for observer in self._observers:
            if observer.catch_up:
                observer.catch_up(self.model, sources, ages)
            for key in observer.summed:
                column = (path if key in path.dtype.names else sources)[key]
                sums[key] = column.astype(float)
                column[:] = 0
        return sums


# Records have the fields of all features, so that one compiled helper serves every system.
def _model_of(system: System, features: tuple[Feature, ...]) -> Model:
    parameters = (field for feature in FEATURES for field in feature.parameters)
    sources, numbers = (
        records(len(system), (*sampling.PARAMETERS, *costs.PARAMETERS, *parameters)),
        Numbers(),
    )
    packs: list[Pack] = [sampling.pack, costs.pack, *(feature.pack for feature in features)]
    for pack in packs:
        for key, column in pack(system, numbers).items():
            sources[key] = column
    horizon = 64 * float(system.slots.sum())
    times = system.poll_time, idle_slot(system), system.servers, horizon
    return Model(sources, numbers.joined(), system.weights.copy(), *times)


def _blank_state(system: System, features: tuple[Feature, ...], rows: int) -> State:
    fields = tuple(field for feature in FEATURES for field in feature.state)
    has_state = any(feature.state for feature in features)
    born = np.zeros((rows, len(system)))
    return State(
        path=records(rows, (("clock", "f8"), ("server", "i8"))),
        born=born,
        scored=born.copy() if RELAY in features else born,
        streams=np.zeros((rows, len(system)), np.uint64),
        sources=records((rows, len(system) if has_state else 0), fields),
    )


@specialise
def _starter(hooks: tuple[Upkeep, ...]) -> Callable[[Model, State, Streams, Flags], None]:
    start_source = in_turn(hooks)

    @kernel
    def start(model: Model, paths: State, roots: Streams, chosen: Flags) -> None:
        for row in range(len(roots)):
            if chosen[row]:
                state = one_path(paths, row)
                branch(roots, row, state.streams)
                for n in range(len(state.born)):
                    start_source(model, state, n)

    return start
