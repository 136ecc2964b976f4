"""`Rule`: a decision in compiled form, with what it observes and what it remembers."""

import functools
from collections import namedtuple
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aoi_env._jit.addresses import record_type
from aoi_env._jit.compiled import helper
from aoi_env._jit.foreign import foreign
from aoi_env._util import checks
from aoi_env._util.arrays import Flags, Floats, Ints, Observation, read_only
from aoi_env._util.errors import InputError, brief, unknown
from aoi_env.envs.spaces import read_view
from aoi_env.model.shown import known_fields

Memory = NDArray[Any]
_ACTION_FIELDS = frozenset(["mask", "credit", "server"])
_OF_THE_STEP = 7  # the first fields of `Seen`


class Seen(NamedTuple):
    """What a rule observes, with an entry per source. What it has not asked for is `None`.

    It always gets `mask`, `credit` and `server`. A field of your own `Feature` is an attribute too.

    Attributes:
        ages: In time units, to the precision of an observation.
        scaled_ages: As the environment gives them.
        since_poll: The time since the last sampling instant.
        failures: Failed polls in a row.
        mask: For each of the N + 1 actions, whether it is open.
        credit: In time units; 0 for a source without a budget.
        server: One number: the server that is free.
        channel: The number of its channel's state, where that is `observed`.
        gain: How far a delivery would lower its age, where samples are `observed`.
        queued: How many samples wait, likewise.
        travel: The free server's time to get there; 0 where there is no travel.
    """

    ages: Floats
    scaled_ages: Observation
    since_poll: Floats
    failures: Floats
    mask: Flags
    credit: Floats
    server: Ints
    channel: Floats = None  # type: ignore[assignment]
    gain: Floats = None  # type: ignore[assignment]
    queued: Floats = None  # type: ignore[assignment]
    travel: Floats = None  # type: ignore[assignment]


class Needs(NamedTuple):
    """What a rule asks of the loop that follows it."""

    scaled_ages: bool
    ages: bool
    history: bool
    idling: bool


Decide = Callable[[Seen, Any, Memory, Floats], int]


@dataclass(frozen=True, eq=False)
class Rule:
    """Compiles `decide(seen, tables, memory, scratch)`, which returns the source to poll.

    Args:
        decide: A function that numba can compile. Its globals count as they are now.
        tables: What it reads and never changes: numbers and arrays, alone or in tuples.
        observes: The fields of `seen` that it reads: any of `"ages"`, `"scaled_ages"`,
            `"since_poll"`, `"failures"`, `"mask"`, `"credit"`, `"server"`, `"channel"`, `"gain"`,
            `"queued"`, `"travel"` and the fields of your own `Feature`; or none.
        memory: What each path remembers at its start: an array of any shape and type, or a
            function from a NumPy `Generator` to one. `decide` changes it in place.
        scratch_size: The floats of working space that it gets, which hold nothing between calls.
        work: The rough cost of a decision, in plain steps. It shortens a default run.
        idles: Whether it may return N, which waits for the system's `idle_time`.

    Raises:
        InputError: For a bad argument; or at first use, if `decide` cannot be compiled.
    """

    decide: Decide
    tables: Any = ()
    observes: Sequence[str] = ("ages",)
    memory: ArrayLike | Callable[[np.random.Generator], ArrayLike] = ()
    scratch_size: int = 0
    work: float = 1.0
    idles: bool = False

    def __post_init__(self) -> None:
        if not hasattr(getattr(self.decide, "py_func", self.decide), "__globals__"):
            raise InputError(f"decide must be a plain function, not {brief(self.decide)}")
        if hasattr(self.decide, "__self__"):
            raise InputError("decide cannot be a method; put what it needs into tables")
        observes = (self.observes,) if isinstance(self.observes, str) else tuple(self.observes)
        known = dict.fromkeys([*Seen._fields, *known_fields()])
        for name in observes:
            if name not in known:
                raise unknown("field to observe", name, known)
        self.__dict__.update(
            decide=foreign(self.decide),
            tables=_unchangeable(self.tables),
            observes=observes,
            scratch_size=checks.whole("scratch_size", self.scratch_size, 0),
            work=max(1.0, checks.finite("work", self.work)),
            idles=checks.flag("idles", self.idles),
        )

    @property
    def reads_ages(self) -> bool:
        """Whether it observes any age or history. If not, the age-agnostic bound holds for it."""
        return not _ACTION_FIELDS.issuperset(self.observes)

    @property
    def reads_gates(self) -> bool:
        """Whether it observes `mask`, `credit` or `server`."""
        return not _ACTION_FIELDS.isdisjoint(self.observes)

    @property
    def reads_history(self) -> bool:
        """Whether it observes `since_poll` or `failures`."""
        return not {"since_poll", "failures"}.isdisjoint(self.observes)

    @property
    def feature_fields(self) -> list[str]:
        """Those that it observes which a `Feature` shows, in the observation's order."""
        return sorted({*self.observes} - {*Seen._fields[:_OF_THE_STEP]})

    @property
    def needs(self) -> "Needs":
        """What it asks of the loop that follows it."""
        return Needs(self.reads_ages, "ages" in self.observes, self.reads_history, self.idles)

    def initial_memory(self, rows: int, seed: int) -> Memory:
        """What it remembers at the start.

        Args:
            rows: The number of paths.
            seed: For a `memory` that is a function.

        Returns:
            A row for each path.
        """
        if not callable(self.memory):
            return np.repeat(_plain_array(self.memory)[None], rows, axis=0)
        # A child seed keeps these draws apart from those of an environment with the same seed.
        generator = np.random.default_rng(seed).spawn(1)[0]
        return np.stack([_plain_array(self.memory(generator)) for _ in range(rows)])


class lazy_rule:
    """Makes a method the `rule` of a policy: built on first use, and left out of copies."""

    KEY = "_built_rule"

    def __init__(self, build: Callable[[Any], Rule]) -> None:
        self._build = build

    def __get__(self, policy: Any, owner: type | None = None) -> Any:
        if policy is None:
            return self
        if self.KEY not in policy.__dict__:
            policy.__dict__[self.KEY] = self._build(policy)
        return policy.__dict__[self.KEY]


@helper
def overwrite_closed(values: Any, mask: Flags, value: float) -> None:
    """A closed source's score becomes NaN, which never wins; or its age 0."""
    for n in range(len(values)):
        values[n] = values[n] if mask[n] else value


def _unchangeable(tables: Any) -> Any:
    if isinstance(tables, np.ndarray):
        return read_only(tables.view())
    if isinstance(tables, tuple):
        return getattr(tables, "_make", tuple)([_unchangeable(table) for table in tables])
    return tables


def _plain_array(memory: ArrayLike) -> Memory:
    array = np.atleast_1d(memory)
    if array.dtype.kind not in "biufcV" or array.dtype.hasobject:
        raise InputError(f"memory must be an array of numbers or records, not {brief(memory)}")
    if array.dtype.names:  # so that its fields are attributes without the compiler too
        return array.view(record_type(array.dtype))
    return array


@functools.cache
def seen_type(*names: str) -> Any:
    """`Seen`, with a further attribute for each of these fields that is of a user's feature."""
    if not (users := [name for name in names if name not in Seen._fields]):
        return Seen
    return namedtuple("Seen", [*Seen._fields, *users], defaults=[None] * (len(users) + 4))


def fields_in(observation: Any) -> list[Observation]:
    """The linear ages of either environment's observation, and the history if it has that."""
    is_view = isinstance(observation, Mapping)
    return read_view(observation) if is_view else [np.array(observation, np.float32, order="C")]
