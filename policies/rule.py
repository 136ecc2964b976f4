"""`Rule`: a decision in compiled form, with what it observes and what it remembers."""

import functools
from collections import namedtuple
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.typing import ArrayLike, NDArray

from aoi_env._jit.compiled import inlined
from aoi_env._jit.foreign import foreign, is_foreign, reason_of
from aoi_env._jit.intrinsics import IS_COMPILING, pointer_to
from aoi_env._util import checks
from aoi_env._util.arrays import Flags, Floats, Ints, Observation, read_only
from aoi_env._util.errors import InputError, brief, unknown
from aoi_env.engine.observation import AGE, Observed
from aoi_env.engine.state import record_type
from aoi_env.engine.variants import observable, shown_bits
from aoi_env.envs.simulator import bad_action
from aoi_env.envs.spaces import FIELDS, MASK, SERVER, read_view
from aoi_env.model.system import System, fields_to_read, known_fields, shown_fields

Memory = NDArray[Any]
_ACTION_FIELDS = frozenset(["mask", "credit", "server"])
_OF_THE_STEP = 7  # the first fields of `Seen`


class Seen(NamedTuple):
    """What a rule observes, with an entry per source. What it has not asked for is `None`.

    It gets `mask`, `credit` and `server` unasked too wherever a source can be closed, and may
    elsewhere. A field of your own `Feature` is an attribute too.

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
        for name in set(observes) - {*Seen._fields, *known_fields()}:
            raise unknown("field to observe", name, dict.fromkeys([*Seen._fields, *known_fields()]))
        vars(self).update(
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
        if self.KEY not in vars(policy):
            vars(policy)[self.KEY] = self._build(policy)
        return vars(policy)[self.KEY]


def bad_decision(action: int, system: System, rule: Rule) -> InputError:
    """The error for a rule that returned something which is not one of its actions."""
    if action == len(system) and not rule.idles:
        return InputError(
            f"the rule returned {action}, which is no source; if that is meant as a wait, "
            "give its Rule idles=True"
        )
    return bad_action(action, system, rule.idles)


def check_compiles(rule: Rule, seen: Seen, memory: Memory) -> None:
    """A user's `decide` is tried alone, so that its faults are told apart from ours."""
    if not (IS_COMPILING and is_foreign(rule.decide)):
        return
    decide: Any = rule.decide
    try:
        types = tuple(map(numba.typeof, (seen, rule.tables, memory, np.empty(0))))
        decide.compile(types)
    except Exception as error:  # numba lets plain errors through too
        raise InputError(
            "numba cannot compile the rule's decide(seen, tables, memory, scratch), in which "
            f"tables are read-only and seen has only {list(rule.observes)}: {reason_of(error)}"
        ) from None
    returned = decide.overloads[types].signature.return_type
    if not isinstance(returned, numba.types.Integer | numba.types.Boolean):
        raise InputError(f"the rule's decide must always return a whole number, not {returned}")


@inlined
def overwrite_closed(values: Any, mask: Flags | None, value: float) -> None:
    """A closed source's score becomes NaN, which never wins; or its age 0."""
    if mask is not None:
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


# From an observation to what a rule sees. `predict`, the evaluator and training all go this way.
#
# So a rule meets the same float32 values under each, and gives the same trajectory.

_CREDIT = "credit"


class RuleInput(NamedTuple):
    """The writer fills `observed` for one path, and `unscale` then completes `seen`."""

    seen: Seen  # its scaled ages and its mask are views of `observed`
    observed: Observed
    age_scale: Floats
    since_poll: Observation  # views too, and empty if they are not written
    failures: Observation
    credit: Observation
    further: Observation  # the fields of `Feature`s, one after another
    further_scale: Floats | None
    further_seen: Floats | None  # `seen` has views of it

    @classmethod
    def blank(
        cls,
        rule: Rule,
        system: System,
        age_scale: Floats,
        has_mask: bool = True,
        writes_mask: bool = True,
        writes_credit: bool = True,
    ) -> "RuleInput":
        """With `has_mask`, `seen` has the mask, credit and server: open, 0 and 0 unless written."""
        size, names = len(age_scale), _names(rule, writes_credit)
        further = fields_to_read(system, rule.feature_fields) if rule.feature_fields else {}
        shown = shown_bits([*names, *further], shown_fields(system) if further else ())
        observed = Observed.blank(shown, 1, 1 / age_scale, writes_mask)
        views = dict(zip(names, observed.values.reshape(-1, size), strict=False))
        mask = observed.mask.view(bool) if writes_mask else np.ones(size + 1, bool)
        history: Any = np.zeros((2, size)) if rule.reads_history else (None, None)
        actions: Any = (mask, np.zeros(size), np.zeros(1, np.int64)) if has_mask else [None] * 3
        ages: Any = np.zeros(size) if "ages" in rule.observes else None
        values = np.zeros((len(further), size))
        parts = {name: np.zeros(size) for name in rule.feature_fields} | dict(
            zip(further, values, strict=True)
        )
        seen = seen_type(*parts)(ages, views.get(AGE.name), *history, *actions, **parts)
        rest: Any = [views.get(name, observed.values[:0]) for name in (*FIELDS[1:], _CREDIT)]
        scales = np.ravel([age_scale**field.is_time for field in further.values()])
        rest.append(observed.values[len(names) * size :])
        rest += (scales, values.ravel()) if further else (None, None)
        return cls(seen, observed, np.array(age_scale), *rest)


@functools.cache
def seen_type(*names: str) -> Any:
    if not (users := [name for name in names if name not in Seen._fields]):
        return Seen
    return namedtuple("Seen", [*Seen._fields, *users], defaults=[None] * (len(users) + 4))


def _names(rule: Rule, credit: bool) -> list[str]:
    wanted = {AGE.name: rule.reads_ages, _CREDIT: credit}
    wanted |= dict.fromkeys(FIELDS[1:], rule.reads_history)
    return [name for name in observable() if wanted.get(name)]


def fields_in(observation: Any) -> list[Observation]:
    """The linear ages of either environment's observation, and the history if it has that."""
    is_view = isinstance(observation, Mapping)
    return read_view(observation) if is_view else [np.array(observation, np.float32, order="C")]


class Rows(NamedTuple):
    """The observations of several paths, with the credit."""

    values: Observation  # by field, path and source, as the writer lays them out
    mask: Any
    server: Ints

    @classmethod
    def of(
        cls, rule: Rule, system: System, observation: Any, fields: dict[str, Observation]
    ) -> "Rows":
        """`fields` are the linear ages and history. `Polling-v0` has no idle action."""
        view = observation if isinstance(observation, Mapping) else {}
        rows, size = fields[AGE.name].shape
        mask, server = np.ones((rows, size + 1), np.int8), np.empty(rows, np.int64)
        credit = read_view(view, (_CREDIT,))[0] if _CREDIT in view else 0
        fields = fields | {_CREDIT: np.empty((rows, size), np.float32)}
        try:
            mask[:], fields[_CREDIT][:] = np.array(view.get(MASK, True), bool), credit
            server[:] = np.argmax(view.get(SERVER, [1]), axis=-1)
        except ValueError:
            raise InputError(
                f"the observation's mask, credit or server is not for {size} sources"
            ) from None
        mask[:, -1] &= bool(view) or not rule.reads_gates
        further = fields_to_read(system, rule.feature_fields) if rule.feature_fields else {}
        listed = [fields[name] for name in _names(rule, True)]
        listed += [each.reshape(rows, size) for each in read_view(view, tuple(further))]
        return cls(np.stack(listed), mask, server)


@inlined
def _convert(scaled: Observation, age_scale: Floats | None, values: Floats | None) -> None:
    if values is not None:
        for n in range(len(scaled)):
            values[n] = scaled[n] if age_scale is None else scaled[n] * age_scale[n]


@inlined
def _set_server(seen: Ints | None, server: int) -> None:
    if seen is not None:
        seen[0] = server


@inlined
def unscale(given: RuleInput, server: int) -> None:
    seen = given.seen
    _convert(seen.scaled_ages, given.age_scale, seen.ages)
    _convert(given.since_poll, given.age_scale, seen.since_poll)
    _convert(given.failures, None, seen.failures)
    _convert(given.credit, given.age_scale, seen.credit)
    _convert(given.further, given.further_scale, given.further_seen)
    _set_server(seen.server, server)


@inlined
def load_row(given: RuleInput, rows: Rows, row: int) -> None:
    fields, _, size = rows.values.shape
    for field in range(fields):
        for n in range(size):
            given.observed.values[field * size + n] = rows.values[field, row, n]
    for k in range(rows.mask.shape[1]):
        given.observed.mask[k] = rows.mask[row, k]
    unscale(pointer_to(given), rows.server[row])
