"""A batch of paths as an agent meets them. The environments are thin adapters of this."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from aoi_env._jit.addresses import call
from aoi_env._jit.compiled import kernel, unchecked
from aoi_env._jit.streams import new_streams
from aoi_env._util import checks
from aoi_env._util.arrays import Flags, Floats, Ints, Observation
from aoi_env._util.errors import MAX_SOURCES, MAX_TIME, InputError, brief, unknown
from aoi_env.engine.layout import path_at
from aoi_env.engine.model import WORD
from aoi_env.engine.observation import compress, observe, write_row
from aoi_env.engine.paths import Paths
from aoi_env.engine.step import step
from aoi_env.engine.users_hooks import check_nothing_is_foreseen
from aoi_env.envs.reference import follow_patterns
from aoi_env.envs.spaces import PaddedLayout
from aoi_env.envs.tasks import NetworkTask, PollingTask, Task, rewarded_step, task_at
from aoi_env.files.load import SystemLike, load_system
from aoi_env.model.catalogue import RandomSystems, random_systems
from aoi_env.model.shown import shown_fields
from aoi_env.model.system import System

Sampler = Callable[[np.random.Generator], SystemLike]

_BYTES_A_ROW = 400  # of its infos and flags
_BYTES_A_VALUE = 32  # of an observation, with its spaces
_BYTES_A_TASK = 50_000  # of a sampled system
_BYTES_A_SOURCE = 2000  # likewise


class Steps(NamedTuple):
    """One step of every row."""

    observations: Any
    rewards: Floats
    durations: Floats
    areas: Floats
    costs: Floats
    delivered: Flags


class EnvState(NamedTuple):
    """What `get_state` returns. It never changes, so it may be set any number of times."""

    system: System  # of the first copy
    kind: tuple[Any, ...]  # two snapshots can be of one size, and yet mean other things
    paths: bytes
    tasks: tuple[Task, ...]  # of each copy, where a sampler drew them
    episodes: Any = None  # how far a vector's episodes have come


class Simulator:
    """Paths with a task for each. With a sampler, each draws a new system for every episode.

    Attributes:
        no_step: The info after a reset.
    """

    def __init__(
        self,
        make_task: Callable[[System], Task],
        system: System,
        rows: int,
        sampler: Sampler | None = None,
        source_info: bool = False,
    ) -> None:
        task = make_task(system)
        self.layout = layout = task.layout
        each = _BYTES_A_ROW + _BYTES_A_VALUE * layout.floats + WORD * task.model.words
        if sampler:
            each += _BYTES_A_TASK + _BYTES_A_SOURCE * layout.sources
        checks.fits_in_memory(f"{rows:,} environments", rows * each)
        self.paths = Paths(task.model, rows)
        self.tasks = [task] * rows
        self.sampler = sampler
        self.source_info = source_info
        self._make_task = make_task
        self._parameters = {
            name: np.tile(values, (rows, 1))
            for name, values in layout.parameters(system, task.age_scale).items()
        }
        self.no_step: dict[str, Any] = {"duration": 0.0, "area": 0.0, "delivered": False}
        if layout.may_idle:
            self.no_step["cost"] = 0.0
        if source_info:
            self.no_step |= dict.fromkeys(["airtime", "late"], np.zeros(layout.sources))

    @classmethod
    def of_polling(cls, system: SystemLike, rows: int, reward: str) -> "Simulator":
        return cls(functools.partial(PollingTask, reward=reward), load_system(system), rows)

    @classmethod
    def of_network(
        cls, system: Any, rows: int, reward: str, max_sources: int | None, source_info: bool
    ) -> "Simulator":
        """`system` may be a sampler. The spaces then have the fields of its first system."""
        sampler = _sampler_in(system)
        size = _padded_size(sampler, max_sources)
        first = load_system(sampler(np.random.default_rng(0)) if sampler else system)
        source_info = checks.flag("source_info", source_info)
        make_task = functools.partial(
            NetworkTask,
            reward=reward,
            source_info=source_info,
            padded=PaddedLayout.for_up_to(size, shown_fields(first)) if size else None,
            is_sampled=sampler is not None,
        )
        return cls(make_task, first, rows, sampler, source_info)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name not in _LINKED}

    @property
    def max_sources(self) -> int | None:
        """The size to which observations are padded, if they are."""
        return self.layout.sources if isinstance(self.layout, PaddedLayout) else None

    def observation_space(self) -> gymnasium.Space[Any]:
        return self.layout.declared_space(self.tasks[0].system)

    def ages_of(self, row: int) -> Floats:
        """The exact ages of one path, in time units."""
        paths = self.paths if len(self.tasks) == 1 else self.paths.row(row)
        return paths.ages[0]  # type: ignore[no-any-return]

    # Episodes.

    def begin(self, rows: Flags | None = None, ages: Any = None) -> None:
        """Start an episode in the chosen rows, or in all.

        `ages` are as a user gave them. Without them, a task's reference schedule runs first.
        """
        chosen = np.arange(len(self.tasks)) if rows is None else np.flatnonzero(rows)
        if not len(chosen):
            return
        if self.sampler:
            drawn = {row: self._drawn_task(self.sampler, row) for row in chosen.tolist()}
            ages = self._checked_ages(ages, {len(task.system) for task in drawn.values()})
            for row, task in drawn.items():
                self.assign(row, task)
        else:
            ages = self._checked_ages(ages, {len(self.tasks[0].system)})

        is_warm = ages is None and self.tasks[0].reference is not None
        self.paths.restart(chosen, ages, backdate=is_warm)
        if is_warm:
            distinct = chosen.tolist() if self.sampler else [0]
            references: list[Any] = [self.tasks[row].reference for row in distinct]
            follow_patterns(self.paths, chosen, [(r.patterns, r.warmup) for r in references])
            self.paths.run("count", chosen)
            self.paths.header["step_cost"][chosen] = 0.0
            if self.source_info:
                self._take_lateness()

    def assign(self, row: int, task: Task) -> None:
        """Give a row another task. It must be restarted or restored before its next step."""
        self.tasks[row] = task
        self.paths.assign(row, task.model)
        for name, values in self.layout.parameters(task.system, task.age_scale).items():
            self._parameters[name][row] = values
        self._unlink()

    def take_over(self, paths: Paths) -> None:
        """Go on with another path of this one's system, which something else measures."""
        self.paths = paths
        self.tasks = [self.tasks[0].on(paths.models[0])]
        self._unlink()

    def _drawn_task(self, sampler: Sampler, row: int) -> Task:
        """The system comes from the row's root, which each episode moves on."""
        generator = np.random.default_rng(int(self.paths.roots[row]))
        return self._make_task(load_system(sampler(generator)))

    def _checked_ages(self, given: Any, sizes: set[int]) -> Floats | None:
        """Ages for all rows or for each, where the rows' systems have these sizes."""
        if given is None:
            return None
        try:
            ages = np.array(given, dtype=float)
        except (TypeError, ValueError):
            ages = np.empty(0)
        for size in sorted(sizes):
            has_shape = ages.shape in ((size,), (len(self.tasks), size))
            if not (has_shape and np.all((ages >= 0) & (ages <= MAX_TIME**2))):
                raise InputError(
                    f"ages must be {size} finite numbers of 0 or more, one per source, "
                    f"not {brief(given)}"
                )
        return ages

    # Observations and steps.

    def observe(self) -> Any:
        """Every row, as the agent gets them."""
        values, mask = self._observed(self.layout.width)
        return self._view(values, mask)

    def masks(self) -> Flags:
        """The open actions, with a row per path."""
        return self._observed(0)[1].view(bool).reshape(len(self.tasks), -1)  # type: ignore[no-any-return]

    def step(self, actions: Any, resting: Flags) -> Steps:
        """Step each row that is not `resting`. With any bad action, nothing moves."""
        rows = len(self.tasks)
        layout = self.layout
        sources = np.asarray(actions)
        if sources.shape != (rows,) or sources.dtype.kind not in "iu":
            raise InputError(
                f"actions must be {rows} whole numbers, one per environment, "
                f"not {sources.dtype} of shape {sources.shape}"
            )
        values = np.zeros(rows * layout.width, np.float32)
        mask = np.zeros(rows * layout.actions, np.int8) if layout.may_idle else _NO_MASK
        sums = np.zeros((4, rows))
        delivered = np.zeros(rows, bool)
        checked = np.ascontiguousarray(sources, np.int64)
        status = self._step_rows(checked, resting, values, mask, sums, delivered)
        if status == _HOOK_FAILED:
            raise self.paths.mistake()
        if status != _STEPPED:
            raise self.bad_action(sources[status].item())
        return Steps(self._view(values, mask), sums[0], sums[1], sums[2], sums[3], delivered)

    def step_alone(self, action: int) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Step the only row with a checked action, and answer as a Gymnasium `Env` does."""
        layout = self.layout
        values = np.zeros(layout.width, np.float32)
        mask = np.zeros(layout.actions, np.int8) if layout.may_idle else _NO_MASK
        reward, duration, area, cost, delivered, fault = self._step_one(action, values, mask)
        if fault:
            raise self.paths.mistake()
        info = {"duration": duration, "area": area, "delivered": delivered}
        if not layout.may_idle:
            return values, reward, False, False, info
        info["cost"] = cost
        if self.source_info:
            info |= one_row(self.take_source_info())
        view = layout.view_of_one(values, mask)
        for name, rows in self._parameters.items():
            view[name] = rows[0].copy()
        return view, reward, False, False, info

    def take_source_info(self, resting: Flags | None = None) -> dict[str, Floats]:
        """Each source's airtime and time late in the step just taken, with a row per path."""
        polls = self.paths.header["poll"]
        tasks = self.tasks if self.sampler else self.tasks[:1]
        has_polled = polls["source"] < [len(task.system) for task in tasks]
        rows = np.flatnonzero(has_polled if resting is None else has_polled & ~resting)
        airtime = np.zeros((len(self.tasks), self.layout.sources))
        airtime[rows, polls["source"][rows]] = polls["service"][rows]
        return {"airtime": airtime, "late": self._take_lateness()}

    def bad_action(self, action: object) -> InputError:
        return bad_action(action, self.layout.sources, self.layout.may_idle)

    def _take_lateness(self) -> Floats:
        late = np.zeros((len(self.tasks), self.layout.sources))
        groups = [(slice(None), self.paths)]
        if self.sampler:
            timed = [row for row, task in enumerate(self.tasks) if "late" in task.model.costs]
            groups = [(slice(row, row + 1), self.paths.row(row)) for row in timed]
        for rows, paths in groups:
            if "late" in paths.models[0].costs:
                sums = paths.array("late sums")
                late[rows, : sums.shape[1]] = sums
                sums[:] = 0
        return late

    def _observed(self, width: int) -> tuple[Observation, Any]:
        writers = self._writers
        layout = self.layout
        return observe(self.paths, writers, layout.sources, width, as_network=layout.may_idle)

    def _view(self, values: Observation, mask: Any) -> Any:
        view = self.layout.view_of_many(values, mask)
        for name, rows in self._parameters.items():
            view[name] = rows.copy()
        return view

    # These hold addresses, so copies and pickles leave them out.

    @functools.cached_property
    def _writers(self) -> Ints:
        return np.array([task.writer for task in self.tasks])

    @functools.cached_property
    def _step_one(self) -> Callable[..., Any]:
        row = self.tasks[0].address, int(self.paths.addresses[0])
        fixed = *self._functions(), *row, self.layout.sources
        function = unchecked(_step_one, *fixed, 0, np.empty(0, np.float32), _NO_MASK)
        return functools.partial(function, *fixed)

    @functools.cached_property
    def _step_rows(self) -> Callable[..., int]:
        rows = np.array([task.address for task in self.tasks]), self.paths.addresses
        sizes = self.layout.sources, self.layout.actions
        return functools.partial(_step_rows, *self._functions(), *rows, *sizes)

    def _functions(self) -> tuple[int, int]:
        return step.address, compress.address if self.layout.may_idle else 0

    def _unlink(self) -> None:
        for name in _LINKED:
            self.__dict__.pop(name, None)

    # Saved states.

    def state(self, episodes: Any = None) -> EnvState:
        tasks = tuple(self.tasks) if self.sampler else ()
        return EnvState(self.tasks[0].system, self._kind, self.paths.snapshot(), tasks, episodes)

    def restore(self, state: EnvState, reseeding: np.random.Generator | None) -> None:
        """Go back to a state. With a generator, draw another future from it."""
        system = self.tasks[0].system
        if not (self.sampler or state.system is system or state.system == system):
            raise InputError(f"the state is of another system, {state.system.name}")
        if state.kind[0] != self._kind[0]:
            raise InputError("the state is of another kind of environment")
        if state.kind != self._kind:
            raise InputError("the state is of an environment with other arguments")
        if reseeding:
            for task in state.tasks or self.tasks[:1]:
                check_nothing_is_foreseen(task.system)
        for row, task in enumerate(state.tasks):
            if task is not self.tasks[row]:
                self.assign(row, task)
        self.paths.restore(state.paths)
        if reseeding:
            self.reseed(reseeding)

    def reseed(self, generator: np.random.Generator) -> None:
        """Give every row another future from now on."""
        self.paths.reseed(new_streams(generator, len(self.tasks)))

    @functools.cached_property
    def _kind(self) -> tuple[Any, ...]:
        """What must be the same for a state to fit. A sampler's states bring their tasks."""
        task = self.tasks[0]
        kind = type(task).__name__, len(self.tasks), self.source_info
        if self.sampler:
            return *kind, self._make_task.keywords  # type: ignore[attr-defined]
        return *kind, task.model.words


_LINKED = "_writers", "_step_one", "_step_rows", "_kind"
_NO_MASK = np.empty(0, np.int8)
_STEPPED = -1
_HOOK_FAILED = -2


@kernel
def _step_one(
    step: int,
    compress: int,
    task: int,
    address: int,
    size: int,
    action: int,
    values: Observation,
    mask: Any,
) -> tuple[Any, ...]:
    stepped = rewarded_step(step, task, address, action)
    write_row(task_at(task).writer, address, values, mask, 0, 1, size)
    if compress:
        call(compress, values.ctypes.data, len(values))
    return (*stepped, path_at(address).fault)


@kernel
def _step_rows(
    step: int,
    compress: int,
    tasks: Ints,
    addresses: Ints,
    size: int,
    choices: int,
    actions: Ints,
    resting: Flags,
    values: Observation,
    mask: Any,
    sums: Floats,
    delivered: Flags,
) -> int:
    """It returns `_STEPPED`, `_HOOK_FAILED`, or the first row with a bad action."""
    rows = len(actions)
    for row in range(rows):
        if not (0 <= actions[row] < choices or resting[row]):
            return row
    faults = 0
    for row in range(rows):
        address = addresses[row]
        if not resting[row]:
            stepped = rewarded_step(step, tasks[row], address, actions[row])
            sums[0, row], sums[1, row], sums[2, row], sums[3, row], delivered[row] = stepped
        write_row(task_at(tasks[row]).writer, address, values, mask, row, rows, size)
        faults |= path_at(address).fault
    if compress:
        call(compress, values.ctypes.data, len(values))
    return _HOOK_FAILED if faults else _STEPPED


def _sampler_in(system: Any) -> Sampler | None:
    """A spec that went through JSON has `random_systems` as a dict."""
    if isinstance(system, Mapping) and system.keys() == {"sources", "features"}:
        return random_systems(**system)
    return system if callable(system) else None


def _padded_size(sampler: Sampler | None, max_sources: int | None) -> int | None:
    most = sampler.sources[1] if isinstance(sampler, RandomSystems) else None
    if max_sources is not None:
        return checks.whole("max_sources", max_sources, most or 1, MAX_SOURCES)
    if sampler and most is None:
        raise InputError("give max_sources, the most sources that a system may have")
    return most


def starting_ages(options: Mapping[str, Any] | None, *others: str) -> Any:
    """The ages among the options of a reset, if any. `others` are its further options."""
    known = ["ages", *others]
    for key in options or {}:
        if key not in known:
            raise unknown("reset option", key, known)
    if options and options.get("ages", ()) is None:
        raise InputError("ages must be finite numbers of 0 or more, one per source, not None")
    return (options or {}).get("ages")


def checked_state(state: Any) -> EnvState:
    if not isinstance(state, EnvState):
        raise InputError(f"set_state takes what get_state returned, not {brief(state)}")
    return state


def one_row(observations: Any, row: int = 0) -> Any:
    if isinstance(observations, dict):
        return {key: rows[row] for key, rows in observations.items()}
    return observations[row]


def check_generator(generator: np.random.Generator) -> np.random.Generator:
    if not isinstance(generator, np.random.Generator):
        raise InputError(f"np_random must be a NumPy Generator, not {brief(generator)}")
    return generator


def bad_action(action: object, sources: int, may_idle: bool = False) -> InputError:
    idle = f", or {sources} to idle" if may_idle else ""
    cure = f"give a whole number from 0 to {sources - 1}{idle}"
    return InputError(f"action {brief(action)} is not a source; {cure}")
