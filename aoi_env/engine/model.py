"""A system in compiled form: where each array lies in a path, and the hooks of each stage."""

import ctypes
import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from aoi_env._jit.addresses import address_of
from aoi_env._jit.compiled import CFunction
from aoi_env._util import checks
from aoi_env._util.errors import InputError
from aoi_env.engine import station, ticks
from aoi_env.engine.layout import HOOK, MODEL, PATH, STAGES
from aoi_env.engine.measures import TALLY, Measure
from aoi_env.engine.parts import Part, parts_of
from aoi_env.engine.sampling import source_records
from aoi_env.engine.step import recentre
from aoi_env.engine.users_hooks import MISTAKE_COUNT, POLL_CHECKERS, message_of
from aoi_env.features.feature import is_built_in
from aoi_env.model.links import idle_slot
from aoi_env.model.system import System, objective_of

WORD = 8  # bytes
_ROUNDS_TO_HORIZON = 64  # of polls of every source


class Array(NamedTuple):
    """Where an array lies in each path."""

    place: int  # in bytes from the path's start
    dtype: np.dtype[Any]
    count: int  # type: ignore[assignment]


class Hook(NamedTuple):
    """A function, with the fields of its `HOOK` that are not 0."""

    function: CFunction
    fields: Mapping[str, Any]


class Model:
    """What all the paths of one system share. It never changes, so copies share it too.

    Attributes:
        arrays: Each array of a path, by name.
        costs: The names under which a run sums its costs: any of `"cost"` and `"late"`.
        words: The size of a path.
        address: Of its `MODEL`, which holds in this process only.
    """

    def __init__(
        self, system: System, measures: Sequence[Measure] = (), parts: list[Part] | None = None
    ) -> None:
        self.system = system
        self.measures = measures
        self.parts = parts_of(system) if parts is None else parts
        self.costs = sorted({part.summed_as for part in self.parts if part.counts_cost})
        self.arrays: dict[str, Array] = {}
        self.words = 0
        self._kept: dict[bytes, int] = {}  # the values that it keeps, with their addresses
        self._numbers: dict[tuple[str, str], int] = {}  # of hooks, by their stages and descriptions
        self._chains: dict[str, int] = {}
        self._initial: dict[str, Any] = {}

        fields = self._lay_out()
        fields |= {stage: self.chain_of(stage) for stage in STAGES}
        if TALLY in self.arrays:
            fields |= self._places(tally=TALLY, tallied_time=f"{TALLY} of the path")
        fields["shows_polls"] = bool(fields["serve"] or fields["finish"])
        self.address = self._keep_record(MODEL, fields)

    def __reduce__(self) -> tuple[Any, ...]:
        # With its parts, since a user's `prepare` need not give the same twice.
        return Model, (self.system, self.measures, self.parts)

    def __deepcopy__(self, memo: object) -> "Model":
        return self

    def keep(self, values: ArrayLike) -> int:
        """The address of a read-only copy of these values, which lasts as long as the model.

        Equal values are kept once, so a model does not grow with each further use of it.
        """
        data = np.asarray(values).tobytes()
        pointer = ctypes.c_char_p(data)
        return self._kept.setdefault(data, ctypes.c_size_t.from_buffer(pointer).value)

    def link(self, hooks: Sequence[Hook]) -> int:
        """Compile these hooks, and give the address of a chain of them, or 0 if there are none."""
        chain = 0
        for hook in reversed(hooks):
            links = {"function": hook.function.address, "next": chain}
            chain = self._keep_record(HOOK, {**hook.fields, **links})
        return chain

    def chain_of(self, stage: str) -> int:
        """The hooks of one of `STAGES`, or of `start`, `backdate`, `reseed`, `count` or `close`.

        `count` brings the costs up to now, and `close` the measures too. A stage is compiled when
        it is first asked for.
        """
        if stage not in self._chains:
            self._chains[stage] = self.link(self._hooks_of(stage))
        return self._chains[stage]

    def hooks_to_run(self, part: Part, stage: str, function: Any, label: str = "") -> list[Hook]:
        """A function of a feature, after what brings that feature's ticks and cost up to now."""
        if function is None:
            return []
        hook = self._hook(part, stage, function, label or stage)
        if stage in ("start", "backdate", "finish"):
            return [hook]
        return [*self._ticking(part, ticks.ticks_up_to_now), *self._counting(part), hook]

    def mistake(self, fault: int) -> InputError:
        """The error for a path's `fault`."""
        number, mistake = divmod(fault - 1, MISTAKE_COUNT)
        stage, what = list(self._numbers)[number]
        return InputError(f"{what} {message_of(stage, mistake)}")

    def _keep_record(self, dtype: np.dtype[Any], fields: Mapping[str, Any]) -> int:
        """The address of a record with these fields. Its other fields are 0."""
        values = [fields.get(name, 0) for name in dtype.names or ()]
        return self.keep(np.array(tuple(values), dtype))

    # What runs at each stage.

    def _hooks_of(self, stage: str) -> list[Hook]:
        match stage:
            case "start" | "backdate":
                hooks = self._of_features(stage) + self._of_relay(station.start_relay)
                return [*hooks, Hook(recentre, {})]
            case "recentre":
                return [Hook(recentre, {})]
            case "allows":
                return self._of_servers(station.close_busy) + self._of_features(stage)
            case "approach" | "serve":
                return self._of_features(stage)
            case "started" | "ended":
                return self._of_measures(stage)
            case "hand_over":
                return self._of_servers(station.hand_over)
            case "finish":
                before = self._of_ticks(ticks.ticks_before_end) + self._of_costs()
                return before + self._of_features(stage) + self._of_relay(station.forward)
            case "between":
                return self._of_ticks(ticks.ticks_up_to_now)
            case "reseed":
                return self._of_features(stage) + self._of_servers(station.redraw_polls)
            case "count":
                return self._of_costs()
            case "close":
                return self._of_costs() + self._of_measures(stage)
        raise KeyError(stage)

    def _of_features(self, stage: str) -> list[Hook]:
        hooks = []
        for part in self.parts:
            hooks += self.hooks_to_run(part, stage, getattr(part.feature, stage))
        return hooks

    def _of_costs(self) -> list[Hook]:
        return [hook for part in self.parts for hook in self._counting(part)]

    def _of_ticks(self, ticker: CFunction) -> list[Hook]:
        return [hook for part in self.parts for hook in self._ticking(part, ticker)]

    def _of_servers(self, function: CFunction) -> list[Hook]:
        if self.system.servers == 1:
            return []
        places = self._places(records="each server", instants="server times", own="is busy")
        return [Hook(function, places)]

    def _of_relay(self, function: CFunction) -> list[Hook]:
        if "relay" not in self.system.features:
            return []
        columns = [self.system.column(f"relay_{name}") for name in station.RELAYED.names or ()]
        return [Hook(function, {"table": self.keep(np.column_stack(columns))})]

    def _of_measures(self, stage: str) -> list[Hook]:
        hooks = []
        for measure in self.measures:
            if function := getattr(measure, stage):
                fields = self._places(records=measure.name, own=f"{measure.name} of the path")
                if measure.reads and measure.reads[0] in self.arrays:
                    place, dtype, _ = self.arrays[measure.reads[0]]
                    fields["column"] = place + dtype.fields[measure.reads[1]][1]  # type: ignore[index]
                    fields["stride"] = dtype.itemsize
                hooks.append(Hook(function, fields))
        return hooks

    def _hook(self, part: Part, stage: str, function: Any, label: str) -> Hook:
        what = part.describe(label, function)
        name = part.name
        fields = self._places(records=name, streams=f"{name} streams", own=f"{name} memory")
        fields["own_count"] = part.memory
        fields["applies"] = self.keep(part.applies)
        fields["table"] = address_of(part.table)  # not copied, since it may be a long trace
        fields["table_count"] = len(part.table)
        number = self._numbers.setdefault((stage, what), len(self._numbers))
        fields["fault"] = 1 + MISTAKE_COUNT * number
        hook = Hook(part.entry(stage, function, what), fields)
        if stage in POLL_CHECKERS and not is_built_in(part.feature):
            checking = {"inner": self.link([hook]), "fault": fields["fault"]}
            return Hook(POLL_CHECKERS[stage], checking)
        return hook

    def _counting(self, part: Part) -> list[Hook]:
        """The hook that counts a part's cost, if it has one."""
        if not part.counts_cost:
            return []
        function, fields = self._hook(part, "cost", part.feature.cost, "cost")
        summed_as = part.summed_as
        further = self._places(column=f"{summed_as} sums", instants=f"{summed_as} counted until")
        further["applies"] = self.keep(part.costs)
        further["weight"] = summed_as == objective_of(self.system).summed_as
        return [Hook(function, {**fields, **further})]

    def _ticking(self, part: Part, ticker: CFunction) -> list[Hook]:
        """The hook that runs a part's ticks, if it has any."""
        if part.feature.tick is None:
            return []
        each_tick = [*self._counting(part), self._hook(part, "tick", part.feature.tick, "tick")]
        fields = self._places(own=f"{part.name} ticks")
        fields["table"] = self.keep([float(self.system.tick)])
        fields["inner"] = self.link(each_tick)
        return [Hook(ticker, fields)]

    def _places(self, **names: str) -> dict[str, Any]:
        return {field: self.arrays[name].place for field, name in names.items()}

    # The layout of a path.

    def _lay_out(self) -> dict[str, Any]:
        """Place every array. It returns the fields of the `MODEL`, but for its chains."""
        system = self.system
        self._add("the path", PATH, 1)
        instant_count = self._add_instants()
        salts = self._add_streams()
        self._add_records()
        blank_count = self.words
        for part in self.parts:  # last, since no episode clears it
            self._add(f"{part.name} memory", float, part.memory)
        checks.fits_in_memory(
            "a simulated path, with its queues,", WORD * (self.words + blank_count)
        )

        return {
            "size": len(system),
            "servers": system.servers,
            "poll_time": system.poll_time,
            "idle_time": idle_slot(system),
            "horizon": _ROUNDS_TO_HORIZON * system.slots.sum(),
            "sources": self.keep(source_records(system, self.keep)),
            "weights": self.keep(system.weights),
            **self._places(born="born at", scored="scored at", polled_at="polled at"),
            **self._places(failures="failed polls", streams="own streams"),
            "instant_count": instant_count,
            "stream_count": len(salts),
            "salts": self.keep(salts),
            "blank": self.keep(self._blank(blank_count)),
            "blank_count": blank_count,
        }

    def _add(self, name: str, dtype: DTypeLike, count: int, initial: Any = None) -> None:
        """A feature's records have its name. Other names have a space, so none can clash."""
        array = Array(WORD * self.words, np.dtype(dtype), count)
        self.arrays[name] = array
        self.words += -(-array.dtype.itemsize * count // WORD)
        if initial is not None:
            self._initial[name] = initial

    def _add_instants(self) -> int:
        """Add the times on the clock, and return how many there are."""
        size = len(self.system)
        first = self.words
        self._add("born at", float, size)
        if "relay" in self.system.features:
            self._add("scored at", float, size)
        else:
            self.arrays["scored at"] = self.arrays["born at"]
        self._add("polled at", float, size)
        for summed_as in self.costs:
            self._add(f"{summed_as} counted until", float, size)
        if self.system.servers > 1:
            self._add("server times", station.SERVER_TIMES, self.system.servers)
        return self.words - first

    def _add_streams(self) -> Any:
        """Add the random streams, and return their salts.

        A salt depends on the feature's name and the source's number alone. So a source meets the
        same draws whatever other features the system has.
        """
        numbers = np.arange(len(self.system))
        self._add("own streams", np.uint64, len(numbers))
        salts = [numbers]
        for part in self.parts:
            self._add(f"{part.name} streams", np.uint64, 2 * len(numbers))
            salt = (1 + zlib.crc32(part.name.encode())) << 30
            salts += [salt + 2 * numbers, salt + 2 * numbers + 1]
        return np.concatenate(salts)

    def _add_records(self) -> None:
        size = len(self.system)
        self._add("failed polls", float, size)
        for summed_as in self.costs:
            self._add(f"{summed_as} sums", float, size)
        for part in self.parts:
            self._add(part.name, part.records.dtype, size, part.records)
            if part.feature.tick:
                self._add(f"{part.name} ticks", np.int64, size)
        if self.system.servers > 1:
            servers = np.zeros(self.system.servers, station.SERVER)
            servers["poll"]["source"] = size
            servers["previous"] = np.arange(len(servers))
            self._add("each server", station.SERVER, len(servers), servers)
            self._add("is busy", np.bool_, size)
        for measure in self.measures:
            self._add(f"{measure.name} of the path", measure.per_path, 1, measure.of_path)
            self._add(measure.name, measure.per_source, size, measure.of_sources)

    def _blank(self, words: int) -> Any:
        """The start of a path as each episode finds it."""
        blank = np.zeros(words, np.int64)
        for name, initial in self._initial.items():
            place, dtype, count = self.arrays[name]
            array = np.ndarray(count, dtype, blank, place)
            if isinstance(initial, Mapping):
                for field, values in initial.items():
                    array[field] = values
            else:
                array[:] = initial
        return blank
