"""What a feature of real networks adds to the step. These are compiled into it."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aoi_env._support.arrays import Floats
from aoi_env.features.state import Fields, Model, Outcome, State
from aoi_env.model.system import System

Hook = Callable[[Model, State, Outcome], Outcome]
Allows = Callable[[Model, State, int], bool]
Pack = Callable[[System, "Numbers"], Mapping[str, ArrayLike]]
Upkeep = Callable[[Model, State, int], None]  # called for each source


class Numbers:
    """Builds `Model.numbers`. Sources that share a large table share its place."""

    def __init__(self) -> None:
        self._places: dict[Hashable, tuple[int, int]] = {}
        self._tables: list[Sequence[float] | Floats] = []
        self._size = 0

    def place(self, key: Hashable, table: Sequence[float] | Floats) -> tuple[int, int]:
        """Where the table starts and stops."""
        if key not in self._places:
            self._places[key] = self._size, self._size + len(table)
            self._tables.append(table)
            self._size += len(table)
        return self._places[key]

    def joined(self) -> Floats:
        return np.concatenate(self._tables, dtype=float)


class CoreField(NamedTuple):
    """A value for each source that a scheduler may observe."""

    name: str
    read: Callable[[Model, State, int], float]
    is_time: bool = False  # if so, it is observed over the source's `age_scale`
    is_signed: bool = False


@dataclass(frozen=True, eq=False)
class CoreFeature:
    """Its hooks run where `name` is in `system.features`, and then for every source.

    Each hook returns the outcome, revised or not. Every feature's `serve` runs before any
    `deliver`, and so on. The first four see a poll that starts. The last two see what ends the
    step, which may be a wait, or with several servers another poll.
    """

    name: str
    parameters: Fields = ()  # of `model.sources[n]`
    pack: Pack = lambda system, numbers: {}  # a column for each parameter
    state: Fields = ()  # of `state.sources[n]`, zero at the start of an episode
    station: Fields = ()  # likewise of `state.station[n]`
    instants: tuple[str, ...] = ()  # those of its fields that move back with the clock
    observed: tuple[CoreField, ...] = ()  # shown where the assumed system has the feature
    write: Callable[..., None] | None = None  # in place of `observed`: writes fields and the mask
    start: Upkeep | None = None  # at the start of an episode
    backdate: Upkeep | None = None  # after that, if the episode is to start in mid-run
    reseed: Upkeep | None = None  # draws anew all that follows the last look at a source
    shift: Upkeep | None = None  # anything else to do before the clock returns to 0
    allows: Allows | None = None  # whether a source may be polled now
    approach: Upkeep | None = None  # adds to `state.path.poll_time`, for the source to be polled
    serve: Hook | None = None  # how long the service takes
    deliver: Hook | None = None  # whether the update arrives
    settle: Hook | None = None  # what follows from those
    finish: Hook | None = None  # what its end brings
    score: Hook | None = None  # what it does to the ages that are scored; only observers see this
