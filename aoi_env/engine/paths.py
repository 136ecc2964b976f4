"""A batch of independent sample paths, of which each may have a system of its own."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aoi_env._jit.addresses import address_of, call, floats_at, ints_at, words_at
from aoi_env._jit.compiled import CFunction, kernel
from aoi_env._jit.streams import next_word, word_at
from aoi_env._util import checks
from aoi_env._util.arrays import Floats, Ints, Records, Streams
from aoi_env._util.errors import InputError
from aoi_env.engine.layout import KEPT_WORDS, PATH, ROOT_PLACE, model_at, path_at, run_all
from aoi_env.engine.model import WORD, Model
from aoi_env.engine.users_hooks import check_polls_can_be_redrawn

Sums = dict[str, Floats]  # the costs and measures of a stretch of one path, by name

_MID_EPISODE = np.uint64(0xD1B54A32D192ED03)  # any constant, to part two uses of one root


@kernel
def _for_each(function: int, addresses: Ints, arguments: Ints) -> int:
    """Call a function with each path and its argument. It returns whether any has a fault."""
    faults = 0
    for row in range(len(addresses)):
        call(function, addresses[row], arguments[row])
        faults |= path_at(addresses[row]).fault
    return faults


@CFunction
def _clear(address: int, ages: int) -> int:
    """Make a path blank, with the ages that lie at this address."""
    model = model_at(path_at(address).model)
    for k in range(KEPT_WORDS, model.blank_count):
        ints_at(address)[k] = ints_at(model.blank)[k]
    for n in range(model.size):
        floats_at(address + model.born)[n] = -floats_at(ages)[n]
        floats_at(address + model.polled_at)[n] = -floats_at(ages)[n]
    return 0


@CFunction
def _seed_and_run(address: int, chain: int) -> int:
    """Start every stream of a path anew from the next word of its root, and then run a chain."""
    model = model_at(path_at(address).model)
    key = next_word(words_at(address), ROOT_PLACE // WORD)
    for k in range(model.stream_count):
        words_at(address + model.streams)[k] = word_at(key, ints_at(model.salts)[k])
    run_all(chain, address)
    return 0


@CFunction
def _run(address: int, chain: int) -> int:
    run_all(chain, address)
    return 0


class Paths:
    """Each path is a row of `memory`. What it draws in an episode follows from its root.

    Attributes:
        models: The model of each row.
        addresses: The address of each row.
        header: The `PATH` of each row.
    """

    def __init__(self, model: Model, rows: int) -> None:
        checks.fits_in_memory("the simulated paths, with their queues,", rows * WORD * model.words)
        self.models = [model] * rows
        self._take_memory(np.zeros((rows, model.words), np.int64))

    def __len__(self) -> int:
        return len(self.models)

    def __getstate__(self) -> tuple[list[Model], Ints]:
        return self.models, self.memory

    def __setstate__(self, state: tuple[list[Model], Ints]) -> None:
        self.models, memory = state
        self._take_memory(np.require(memory, requirements=["C", "W", "A"]))

    def _take_memory(self, memory: Ints) -> None:
        self.memory = memory
        self.addresses = address_of(memory) + memory.strides[0] * np.arange(len(memory))
        self.header: Records = np.ndarray(len(memory), PATH, memory, 0, memory.strides[:1])
        self._clocks = self.header["clock"][:, None]
        self._views: dict[str, Any] = {}
        self.header["model"] = [model.address for model in self.models]
        self._are_alike = len(set(self.models)) == 1

    def assign(self, row: int, model: Model) -> None:
        """Give a row another system. It must be restarted or restored before its next step."""
        if model.words > self.memory.shape[1]:
            checks.fits_in_memory("the simulated paths", len(self) * WORD * model.words)
            further = model.words - self.memory.shape[1]
            self._take_memory(np.pad(self.memory, ((0, 0), (0, further))))
        self.memory[row, KEPT_WORDS:] = 0
        self.models[row] = model
        self.header["model"][row] = model.address
        self._views.clear()
        self._are_alike = False

    def row(self, row: int) -> "Paths":
        """One path as a batch of its own, which shares its memory with this one."""
        alone = Paths.__new__(Paths)
        alone.__setstate__(([self.models[row]], self.memory[row : row + 1]))
        return alone

    def array(self, name: str) -> Any:
        """A view of one of `Model.arrays`, with a row for each path. They must be of one model."""
        if name not in self._views:
            place, dtype, count = self.models[0].arrays[name]
            strides = self.memory.strides[0], dtype.itemsize
            self._views[name] = np.ndarray((len(self), count), dtype, self.memory, place, strides)
        return self._views[name]

    @property
    def roots(self) -> Streams:
        """A view of each path's root."""
        return self.header["root"]  # type: ignore[no-any-return]

    @property
    def ages(self) -> Floats:
        """The ages at the base station, with a row for each path. They must be of one model."""
        return self._clocks - self.array("born at")  # type: ignore[no-any-return]

    @property
    def scored_ages(self) -> Floats:
        """The same where they are scored, which is behind any relay."""
        return self._clocks - self.array("scored at")  # type: ignore[no-any-return]

    def restart(
        self, chosen: Ints | None = None, ages: Floats | None = None, backdate: bool = False
    ) -> None:
        """Begin a new episode in the rows with these numbers, or in all.

        `ages` are for all paths or have a row for each, and are by default 0. With `backdate`,
        features add to them what their starting state implies.
        """
        if chosen is None:
            chosen = np.arange(len(self))
        if ages is None:
            ages = np.zeros(self.memory.shape[1])  # longer than any path's ages
        ages = np.ascontiguousarray(ages, float)
        stride = ages.strides[0] if ages.ndim == 2 else 0
        self.call(_clear, chosen, address_of(ages) + stride * chosen)
        self.call(_seed_and_run, chosen, self._chains("start", chosen))
        if backdate:
            self.run("backdate", chosen)

    def reseed(self, roots: Streams) -> None:
        """Give every row another future from now on, within its episode."""
        chosen = np.arange(len(self))
        for model in dict.fromkeys(self.models):
            check_polls_can_be_redrawn(model.system)
        self.roots[:] = roots ^ _MID_EPISODE
        self.call(_seed_and_run, chosen, self._chains("reseed", chosen))
        self.roots[:] = roots  # later episodes are those that a reset with them would begin

    def run(self, stage: str, chosen: Ints) -> None:
        """Run the hooks of a stage for every source of the rows with these numbers."""
        self.call(_run, chosen, self._chains(stage, chosen))

    def call(self, function: CFunction, chosen: Ints | None, arguments: ArrayLike) -> None:
        """Call `function(path, argument)` for the rows with these numbers, or for all.

        There is an argument for each of them, or one for all.
        """
        addresses = self.addresses if chosen is None else self.addresses[chosen]
        each = np.empty_like(addresses)
        each[:] = arguments
        if _for_each(function.address, addresses, each):
            raise self.mistake()

    def mistake(self) -> InputError:
        """The error for the first fault of any path. All faults are then cleared."""
        faults = self.header["fault"]
        row = int(np.flatnonzero(faults)[0])
        error = self.models[row].mistake(int(faults[row]))
        faults[:] = 0
        return error

    def take_sums(self, row: int) -> Sums:
        """A row's costs and measures since they were last taken. All must be of one model."""
        model = self.models[row]
        self.run("close", np.array([row]))
        columns = {name: self.array(f"{name} sums")[row] for name in model.costs}
        for measure in model.measures:
            of_path = self.array(f"{measure.name} of the path")[row]
            of_sources = self.array(measure.name)[row]
            for name in measure.summed:
                columns[name] = of_path[name] if name in of_path.dtype.names else of_sources[name]
        sums = {name: column.astype(float) for name, column in columns.items()}
        for column in columns.values():
            column[:] = 0
        return sums

    def snapshot(self) -> bytes:
        """All that a step can change, with the random streams."""
        return self.memory[:, 1:].tobytes()

    def restore(self, snapshot: bytes) -> None:
        """Go back to a snapshot of as many paths, with the same models."""
        words = np.frombuffer(snapshot, np.int64).reshape(len(self), -1)
        width = min(words.shape[1], self.memory.shape[1] - 1)
        self.memory[:, 1 : 1 + width] = words[:, :width]

    def _chains(self, stage: str, chosen: Ints) -> list[int]:
        rows = [0] if self._are_alike else chosen.tolist()
        return [self.models[row].chain_of(stage) for row in rows]
