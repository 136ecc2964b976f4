"""`Feature`: new keys, state, dynamics, costs and observed fields for a system."""

from __future__ import annotations

import functools
import importlib
import keyword
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import TYPE_CHECKING, Any, NamedTuple

from aoi_env._util import user_code
from aoi_env._util.checks import FrozenDict, plain
from aoi_env._util.digests import code_digest
from aoi_env._util.errors import InputError, brief, place_of, unknown
from aoi_env.features.keys import Key

if TYPE_CHECKING:
    from aoi_env import System


# Each hook, with the arguments that it takes.
HOOKS = {
    "start": ("source", "step"),
    "allows": ("source", "step"),
    "approach": ("source", "step", "poll"),
    "serve": ("source", "step", "poll"),
    "finish": ("source", "step", "poll"),
    "cost": ("source", "step", "duration"),
    "reseed": ("source", "step"),
    "backdate": ("source", "step"),
    "tick": ("source", "step"),
}
READ = "source", "step"

# The built-in features are of two groups. The first makes the paper's model a real network, and the
# formulas, the indices and the padded observation know each of it by name. Its keys are written and
# digested in this order. The second poses other problems, and most tools treat it as a user's.
OF_NETWORKS = (
    *("timeout", "outage", "arrivals", "relay", "deadline", "age_power", "duty_cycle", "credit"),
    *("cutoff", "replay"),
)
OF_PROBLEMS = "tick", "cost", "channel", "queue", "bernoulli", "observed", "travel"
# All of them, in the order in which their hooks run. Each is defined in a module of its name.
BUILT_IN = (
    *("cutoff", "timeout", "replay", "outage", "arrivals", "credit", "relay"),
    *("deadline", "age_power", "duty_cycle", *OF_PROBLEMS),
)

# Whose a key is. Each is the name of the attribute of `Feature` that lists such keys.
OF_SOURCE = "keys"
OF_SYSTEM = "system_keys"
_OPEN_KEY = "arrivals"  # the one key to which several features give words

_TAKEN_NAMES = "loss", "servers", "history", *BUILT_IN
_TAKEN_KEYS = """service weight loss name extra_keys mean scov variance std second_moment
distribution parameters samples lost trace replay count clock failure_times link replays
replays_losses replays_outages replays_waits to_dict format sources traces poll_time idle_time
assumed servers objective unit names weights means variances success slots features scores_aoi
column told digest replaying without only weighted from_moments"""
_TAKEN_FIELDS = """age ages scaled_ages since_poll failures mask action_mask credit server present
weight mean variance success slot interval parameter scov age_scale periodic loss poll_time
idle_time by_deadline count index cost"""


@dataclass(frozen=True)
class Field:
    """A number for each source, in `Network-v0`'s observation, and for rules and indices to read.

    Args:
        name: A Python name. Features that apply to different sources may share one.
        read: The hook `read(source, step)`, which returns it. It is 0 for a source to which the
            feature does not apply.
        is_time: If so, it is observed over the source's `age_scale`, as its age is.
        is_signed: Whether it may be below 0.
        shown: A function of the system, if a scheduler does not always see it. Without one, a rule
            reads 0 on a system that lacks the feature.
    """

    name: str
    read: Callable[..., Any]
    _: KW_ONLY
    is_time: bool = False
    is_signed: bool = False
    shown: Callable[[System], bool] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Feature:
    """Dynamics or a cost of your own. Once it is made, `Source` and `System` take its keys.

    A system has it if any of them is set. Its hooks are compiled with numba, and run for each
    source that sets one of its `keys`, or for all if the system sets one of its `system_keys`. They
    change `source` and `poll` in place. The manual's *Adding your own* lists what they can read.

    Args:
        name: As `system.features` gives it. It replaces an earlier feature of that name.
        keys: Of a source.
        system_keys: Of a system.
        state: The names of numbers that it keeps for each source. An episode starts them at 0.
        needs: The names of features without which it has no meaning.
        check: `check(system)`, in Python, raises `InputError` for a system that has no meaning.
        prepare: `prepare(system)`, in Python, returns a dict of further numbers for each source.
            Three names are special: `"applies"` picks the sources, `"table"` is an array for all of
            them to read, and `"memory"` is the size of one that each path may write.
        start: `start(source, step)`, as an episode begins.
        allows: `allows(source, step)` returns whether the source may be polled now.
        approach: `approach(source, step, poll)`, as a poll is decided, may add to `poll.poll_time`.
        serve: `serve(source, step, poll)`, at the sampling instant, may change `poll.service`,
            `poll.delivered`, `poll.sampled_at` and `poll.timeout`.
        finish: `finish(source, step, poll)`, as a poll ends.
        cost: `cost(source, step, duration)` returns the integral of the source's cost, 0 or more,
            from `step.now` on. It takes the place of the age in the objective `"age"`.
        fields: What it adds to the observation.
        reseed: `reseed(source, step)` draws anew whatever the feature has drawn of the future. It
            runs when an environment is given another future in mid-episode, as for a planner.
        backdate: `backdate(source, step)`, after `start`, returns the source's age where an episode
            is to begin in mid-run. `step.age` is what it would be otherwise.
        tick: `tick(source, step)`, at each multiple of the system's `tick`, polled or not.

    Raises:
        InputError: For a name that is taken, or a hook that is no function of those arguments.

    Example:
        >>> def wake(source, step, poll):
        ...     poll.poll_time += source.wake_time
        >>> sleep = aoi_env.Feature("sleep", keys=[aoi_env.Key("wake_time")], approach=wake)
        >>> aoi_env.System.from_moments([1, 1], wake_time=[2, None]).features
        frozenset({'sleep'})
    """

    name: str
    _: KW_ONLY
    keys: Sequence[Key] = ()
    system_keys: Sequence[Key] = ()
    state: Sequence[str] = ()
    needs: Sequence[str] = ()
    check: Callable[[System], None] | None = None
    prepare: Callable[[System], Mapping[str, Any]] | None = None
    start: Callable[..., None] | None = None
    allows: Callable[..., Any] | None = None
    approach: Callable[..., None] | None = None
    serve: Callable[..., None] | None = None
    finish: Callable[..., None] | None = None
    cost: Callable[..., float] | None = None
    fields: Sequence[Field] = ()
    reseed: Callable[..., None] | None = None
    backdate: Callable[..., float] | None = None
    tick: Callable[..., None] | None = None

    def __post_init__(self) -> None:
        kinds = {"keys": Key, "system_keys": Key, "state": str, "needs": str, "fields": Field}
        try:
            for name, kind in kinds.items():
                object.__setattr__(self, name, _listed(self, name, kind))
            if self.tick is not None and "tick" not in self.needs:
                object.__setattr__(self, "needs", (*self.needs, "tick"))
            _check_names(self)
            if not _is_being_built_in(self):
                _check_names_are_free(self)
            _check_hooks(self)
        except InputError as error:
            error.args = (f"the feature {brief(self.name)}{place_of()}: {error}",)
            raise
        _register(self)

    def __repr__(self) -> str:
        return f"<Feature {self.name!r}>"

    def __reduce__(self) -> tuple[Any, ...]:
        if is_built_in(self):
            return _named, (self.name,)
        given = {member.name: getattr(self, member.name) for member in fields(self)}
        return _rebuilt_feature, (user_code.dumps(given, list(functions_of(self))),)

    def __deepcopy__(self, memo: object) -> Feature:
        return self


_defined: dict[str, Feature] = {}


@functools.cache
def _define_built_in() -> None:
    for name in BUILT_IN:
        importlib.import_module(f"{__package__}.{name}")


def defined() -> Mapping[str, Feature]:
    """The registry: every feature by its name, whether built in or a user's."""
    _define_built_in()
    return _defined


def is_built_in(feature: Feature) -> bool:
    """Whether the feature is part of aoi-env, and not a user's."""
    return feature.name in BUILT_IN


def place_in_order(feature: Feature) -> tuple[int, str]:
    """A key to sort by. A user's hooks run last, and so see what the others have made of a poll."""
    place = BUILT_IN.index(feature.name) if is_built_in(feature) else len(BUILT_IN)
    return place, feature.name


def hooks_of(feature: Feature) -> dict[str, Callable[..., Any]]:
    """The hooks that the feature has, by name."""
    return {name: hook for name in HOOKS if (hook := getattr(feature, name)) is not None}


def functions_of(feature: Feature) -> Iterator[Callable[..., Any]]:
    """Every function that was given to the feature, to its keys or to its fields."""
    parsers = (key.parse for key in (*feature.keys, *feature.system_keys))
    of_fields = (each for field in feature.fields for each in (field.read, field.shown))
    yield from hooks_of(feature).values()
    yield from filter(None, [feature.check, feature.prepare, *parsers, *of_fields])


def digest_of(feature: Feature) -> str:
    """A text that changes with a user's code, and with the constants that it reads."""
    defaults = [key.default for key in (*feature.keys, *feature.system_keys)]
    return f"{feature.name} {defaults} {[code_digest(each) for each in functions_of(feature)]}"


def _named(name: str) -> Feature:
    return defined()[name]


@functools.cache
def _rebuilt_feature(pickled: bytes) -> Feature:
    """Cached, so that a worker compiles the hooks once for all its tasks."""
    return Feature(**user_code.loads(pickled))


def _own_keys(feature: Feature) -> set[str]:
    return {key.name for key in (*feature.keys, *feature.system_keys)} - {_OPEN_KEY}


def _register(feature: Feature) -> None:
    """The newest feature has its keys. What was made with an earlier one keeps that."""
    for other in list(_defined.values()):
        if _own_keys(other) & _own_keys(feature):
            del _defined[other.name]
    _defined[feature.name] = feature
    keys_of.cache_clear()
    _arranged.cache_clear()


def _listed(feature: Feature, name: str, kind: type) -> tuple[Any, ...]:
    given = getattr(feature, name)
    listed = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not all(isinstance(each, kind) for each in listed):
        wanted = "names" if kind is str else f"aoi_env.{kind.__name__}"
        raise InputError(f"{name} must be a list of {wanted}, not {brief(given)}")
    return listed


def _check_names(feature: Feature) -> None:
    names = [key.name for key in (*feature.keys, *feature.system_keys)] + list(feature.state)
    shown = [field.name for field in feature.fields]
    for name in (feature.name, *names, *shown):
        is_name = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
        if not is_name or name.startswith("_"):
            raise InputError(f"{brief(name)} must be a Python name that starts with a letter")
    for name in (*names, *shown):
        if names.count(name) > 1 or shown.count(name) > 1:
            raise InputError(f"it has the name {name!r} twice; choose another for one")
    for keys in (feature.keys, feature.system_keys):
        for key in keys:
            if key.needs and all(other.name != key.needs for other in keys):
                raise InputError(f"{key.name} needs {brief(key.needs)}; list that key beside it")


def _is_being_built_in(feature: Feature) -> bool:
    """Whether this is our own definition, and not a user's under the same name."""
    is_loading = f"{__package__}.{feature.name}" in sys.modules and feature.name not in _defined
    return is_built_in(feature) and is_loading


def _check_names_are_free(feature: Feature) -> None:
    if not any(key.enables for key in (*feature.keys, *feature.system_keys)):
        raise InputError("it needs a key, by which a source or a system gets it")
    keys = {key.name for key in feature.keys if not (key.name == _OPEN_KEY and key.words)}
    keys |= {key.name for key in feature.system_keys}
    taken_keys = {*_TAKEN_KEYS.split(), _OPEN_KEY}
    taken_fields = {*_TAKEN_FIELDS.split(), *network_keys()}
    for name in BUILT_IN:
        taken_keys |= _own_keys(_named(name))
        taken_fields |= {field.name for field in _named(name).fields}
    for what, taken in (
        ("name", {feature.name}.intersection(_TAKEN_NAMES)),
        ("key", keys & taken_keys),
        ("field", {field.name for field in feature.fields} & taken_fields),
    ):
        if taken:
            raise InputError(f"aoi-env has the {what} {min(taken)!r} already; choose another")


def _check_hooks(feature: Feature) -> None:
    wanted = [(name, hook, HOOKS[name]) for name, hook in hooks_of(feature).items()]
    wanted += [(f"the field {field.name}", field.read, READ) for field in feature.fields]
    for name, hook, arguments in wanted:
        code = getattr(getattr(hook, "py_func", hook), "__code__", None)
        if code is None or hasattr(hook, "__self__") or code.co_argcount != len(arguments):
            raise InputError(
                f"{name} must be a plain function of ({', '.join(arguments)}), not "
                + (f"the one{place_of(hook)}" if code else brief(hook))
            )


class Declared(NamedTuple):
    """A key in the registry. A word that another feature has added to it belongs to that one."""

    key: Key
    feature: Feature
    added_words: Mapping[str, Feature]


@functools.lru_cache(maxsize=256)
def keys_of(owner: str, held: tuple[Feature, ...] = ()) -> Mapping[str, Declared]:
    """Each key of a source or of a system. The `held` features prevail over later definitions."""
    found: dict[str, Declared] = {}
    users = [feature for feature in (*defined().values(), *held) if not is_built_in(feature)]
    for feature in (*map(_named, BUILT_IN), *users):
        for key in getattr(feature, owner):
            if key.name == _OPEN_KEY and key.name in found:
                first = found[key.name]
                words = tuple(dict.fromkeys([*first.key.words, *key.words]))
                new = [word for word in key.words if word not in network_keys()[key.name].words]
                added = {**first.added_words, **dict.fromkeys(new, feature)}
                found[key.name] = Declared(replace(first.key, words=words), first.feature, added)
            else:
                found[key.name] = Declared(key, feature, {})
    return found


@functools.cache
def network_keys() -> Mapping[str, Key]:
    """A source's keys for real networks, in the order in which they are written."""
    return {key.name: key for name in OF_NETWORKS for key in _named(name).keys}


class Settings(FrozenDict):
    """The keys that a source or a system has set, with the features that they give it.

    It holds those features, so a later definition cannot change them.
    """

    __slots__ = ("features",)

    def __init__(self, values: Any = (), features: Iterable[Feature] = ()) -> None:
        super().__init__(values)
        self.features = tuple(features)

    def __eq__(self, other: object) -> bool:
        if dict.__eq__(self, other) is not True:
            return False
        ours = self.features
        theirs = getattr(other, "features", ours)
        return ours == theirs or [*map(digest_of, ours)] == [*map(digest_of, theirs)]

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = FrozenDict.__hash__

    def __reduce__(self) -> tuple[Any, ...]:
        if functions := [value for value in self.values() if callable(value)]:
            return _rebuilt_settings, (user_code.dumps(dict(self), functions), self.features)
        return Settings, (dict(self), self.features)

    def changed(self, given: Mapping[str, Any], owner: str, others: Iterable[str] = ()) -> Settings:
        """These settings with the given values, which are checked. `None` unsets a key.

        `others` are the further keywords that a message may suggest.
        """
        values = dict(self)
        known = keys_of(owner, self.features)
        for name, value in given.items():
            if name not in known:
                raise TypeError(_unknown_keyword(name, owner, [*others, *known]))
            key = known[name].key
            if value is None or (checked := key.check(value)) == key.default:
                values.pop(name, None)
            else:
                values[name] = checked
        if not values:
            return NO_SETTINGS
        names, features = _arranged(owner, self.features, tuple(values), values.get(_OPEN_KEY))
        return Settings({name: values[name] for name in names}, features)

    def value_of(self, name: str, owner: str) -> Any:
        """The key's value or its default, as `__getattr__` gives it."""
        if name in self:
            return self[name]
        if name.startswith("_") or name not in (known := keys_of(owner, self.features)):
            raise AttributeError(f"there is no attribute or key {name!r}")
        return known[name].key.default

    def described(self) -> dict[str, Any]:
        """The values as plain data, in which a function is its name."""
        return {
            name: getattr(value, "__name__", "function") if callable(value) else plain(value)
            for name, value in self.items()
        }

    def check_storable(self) -> None:
        """Refuse a value that no file could hold."""
        for name, value in self.items():
            if callable(value):
                raise InputError(
                    f"a {name} that is a Python function cannot be stored; write it as a formula",
                    name,
                )


NO_SETTINGS = Settings()


@functools.lru_cache(maxsize=1024)  # many sources set the same few keys
def _arranged(
    owner: str, held: tuple[Feature, ...], names: tuple[str, ...], open_word: Any
) -> tuple[list[str], tuple[Feature, ...]]:
    """The names of keys that are set, in their written order, and the features that they give."""
    known = keys_of(owner, held)
    ordered = [name for name in network_keys() if name in names]
    ordered += sorted({*names} - {*ordered})
    features = {}
    for name in ordered:
        if name not in known:  # it enables nothing, and its feature is no longer defined
            continue
        key, feature, added_words = known[name]
        if key.needs and key.needs not in names:
            needed = filter(None, [key.needs, known[key.needs].key.meaning])
            raise InputError(f"{name} needs {', '.join(needed)}", name)
        if key.enables:
            feature = added_words.get(open_word, feature)
            features[feature.name] = feature
    return ordered, tuple(sorted(features.values(), key=place_in_order))


def _unknown_keyword(name: str, owner: str, choices: list[str]) -> str:
    if owner == OF_SOURCE and name in keys_of(OF_SYSTEM):
        return f"{name} is a key of the System"
    if owner == OF_SYSTEM and name in keys_of(OF_SOURCE):
        return f"{name} is a key of each Source"
    return str(unknown("keyword", name, dict.fromkeys(choices)))


def _rebuilt_settings(pickled: bytes, features: tuple[Feature, ...]) -> Settings:
    return Settings(user_code.loads(pickled), features)
