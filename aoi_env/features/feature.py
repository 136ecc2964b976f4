"""`Feature`: new keys, state, dynamics, costs and observed fields for a system."""

from __future__ import annotations

import functools
import importlib
import keyword
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import TYPE_CHECKING, Any

from aoi_env._util import user_code
from aoi_env._util.checks import FrozenDict, plain
from aoi_env._util.errors import InputError, brief, place_of, unknown
from aoi_env._util.user_code import code_digest
from aoi_env.features.keys import KEYS, KEYS_BY_FEATURE, Key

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
}
READ = "source", "step"

_CORE_FEATURES = {*KEYS_BY_FEATURE, "loss", "replay", "servers", "history", "extensions"}
_TAKEN_KEYS = """service weight loss name extra_keys mean scov variance std second_moment
distribution parameters samples lost trace replay count clock failure_times link replays
replays_losses replays_outages replays_waits to_dict format sources traces poll_time idle_time
assumed servers objective unit names weights means variances success slots features scores_aoi
column told digest replaying without only weighted from_moments extensions"""
_TAKEN_FIELDS = """age ages scaled_ages since_poll failures mask action_mask credit server present
weight mean variance success slot interval parameter scov age_scale periodic loss poll_time
idle_time by_deadline count index start allows approach serve finish cost reseed"""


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
            `poll.delivered` and `poll.sampled_at`.
        finish: `finish(source, step, poll)`, as a poll ends.
        cost: `cost(source, step, duration)` returns the integral of the source's cost, 0 or more,
            from `step.now` on. It takes the place of the age in the objective `"age"`.
        fields: What it adds to the observation.
        reseed: `reseed(source, step)` draws anew whatever the feature has drawn of the future. It
            runs when an environment is given another future in mid-episode, as for a planner.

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

    def __post_init__(self) -> None:
        kinds = {"keys": Key, "system_keys": Key, "state": str, "needs": str, "fields": Field}
        try:
            vars(self).update({name: _listed(self, name, kind) for name, kind in kinds.items()})
            _check_names(self)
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
BUILT_IN = "tick", "cost", "channel", "queue", "bernoulli", "observed", "travel"  # as they run


@functools.cache
def _define_built_in() -> None:
    for name in BUILT_IN:
        importlib.import_module(f"{__package__}.{name}")


def defined() -> Mapping[str, Feature]:
    _define_built_in()
    return _defined


def is_built_in(feature: Feature) -> bool:
    return feature.name in BUILT_IN


def place_in_order(feature: Feature) -> tuple[int, str]:
    """A user's hooks run last, and so see what the others have made of a poll."""
    return BUILT_IN.index(feature.name) if is_built_in(feature) else len(BUILT_IN), feature.name


def hooks_of(feature: Feature) -> dict[str, Callable[..., Any]]:
    return {name: hook for name in HOOKS if (hook := getattr(feature, name)) is not None}


def functions_of(feature: Feature) -> Iterator[Callable[..., Any]]:
    parsers = (key.parse for key in (*feature.keys, *feature.system_keys))
    of_fields = (each for field in feature.fields for each in (field.read, field.shown))
    yield from hooks_of(feature).values()
    yield from filter(None, [feature.check, feature.prepare, *parsers, *of_fields])


def digest_of(feature: Feature) -> str:
    """Changes with a user's code, and with the constants that it reads."""
    defaults = [key.default for key in (*feature.keys, *feature.system_keys)]
    return f"{feature.name} {defaults} {[code_digest(each) for each in functions_of(feature)]}"


def _named(name: str) -> Feature:
    return defined()[name]


@functools.cache
def _rebuilt_feature(pickled: bytes) -> Feature:
    """Cached, so that a worker compiles the hooks once for all its tasks."""
    return Feature(**user_code.loads(pickled))


def _own_keys(feature: Feature) -> set[str]:
    return {key.name for key in (*feature.keys, *feature.system_keys)} - KEYS.keys()


def _register(feature: Feature) -> None:
    """The newest feature has its keys. What was made with an earlier one keeps that."""
    for other in list(_defined.values()):
        if _own_keys(other) & _own_keys(feature):
            del _defined[other.name]
    _defined[feature.name] = feature


def _listed(feature: Feature, name: str, kind: type) -> tuple[Any, ...]:
    given = getattr(feature, name)
    listed = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not all(isinstance(each, kind) for each in listed):
        wanted = "names" if kind is str else f"aoi_env.{kind.__name__}"
        raise InputError(f"{name} must be a list of {wanted}, not {brief(given)}")
    return listed


def _check_names(feature: Feature) -> None:
    keys = *feature.keys, *feature.system_keys
    names = [*(key.name for key in keys), *feature.state]
    shown = [field.name for field in feature.fields]
    for name in (feature.name, *names, *shown):
        is_name = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
        if not is_name or name.startswith("_"):
            raise InputError(f"{brief(name)} must be a Python name that starts with a letter")
    if not keys:
        raise InputError("it needs a key, by which a source or a system gets it")
    for name in (name for each in (names, shown) for name in each if each.count(name) > 1):
        raise InputError(f"it has the name {name!r} twice; choose another for one")
    is_ours = feature.name not in _defined and f"{__package__}.{feature.name}" in sys.modules
    built_in = [] if is_ours and is_built_in(feature) else [defined()[name] for name in BUILT_IN]
    added_to = {key.name for key in feature.keys if key.words and KEYS.get(key.name, key).words}
    taken_keys = {*_TAKEN_KEYS.split(), *KEYS.keys() - added_to}.union(*map(_own_keys, built_in))
    taken_fields = {*_TAKEN_FIELDS.split(), *KEYS}
    taken_fields |= {field.name for each in built_in for field in each.fields}
    for what, taken in (
        ("name", {feature.name} & {*_CORE_FEATURES, *(each.name for each in built_in)}),
        ("key", {key.name for key in keys} & taken_keys),
        ("field", {*shown} & taken_fields),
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


# The values that a source or a system gives to the keys of features.

OF_SOURCE, OF_SYSTEM = "keys", "system_keys"


class Settings(FrozenDict):
    """The keys that are set. It holds their features, which a later definition cannot change."""

    def __init__(self, values: Any = (), features: Iterable[Feature] = ()) -> None:
        super().__init__(values)
        self.features = tuple(features)

    def __eq__(self, other: object) -> bool:
        ours, theirs = self.features, getattr(other, "features", self.features)
        is_same_code = ours == theirs or [*map(digest_of, ours)] == [*map(digest_of, theirs)]
        return dict.__eq__(self, other) is True and is_same_code

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = FrozenDict.__hash__

    def __reduce__(self) -> tuple[Any, ...]:
        if functions := [value for value in self.values() if callable(value)]:
            return _rebuilt_settings, (user_code.dumps(dict(self), functions), self.features)
        return Settings, (dict(self), self.features)

    def changed(self, given: Mapping[str, Any], owner: str, others: Iterable[str]) -> Settings:
        """`None` unsets a key. `others` are the further keywords that a message may suggest."""
        values, known = dict(self), keys_of(owner, self.features)
        for name, value in given.items():
            if name not in known:
                raise TypeError(_unknown_keyword(name, owner, [*others, *known]))
            key = known[name][1]
            values[name] = key.default if value is None else key.check(value)
            if values[name] == key.default:
                del values[name]
        features = {known[name][0].name: known[name][0] for name in values}
        return Settings(sorted(values.items()), map(features.__getitem__, sorted(features)))

    def value_of(self, name: str, owner: str) -> Any:
        """For `__getattr__`: the key's value, or its default."""
        if name in self:
            return self[name]
        if name.startswith("_") or name not in (known := keys_of(owner, self.features)):
            raise AttributeError(f"there is no attribute or key {name!r}")
        return known[name][1].default

    def described(self) -> dict[str, Any]:
        """As plain data, in which a function is its name."""
        named = {k: getattr(v, "__name__", "function") for k, v in self.items() if callable(v)}
        return {name: plain(value) for name, value in self.items()} | named

    def check_storable(self) -> None:
        for name in (name for name, value in self.items() if callable(value)):
            raise InputError(
                f"a {name} that is a Python function cannot be stored; write it as a formula", name
            )


NO_SETTINGS = Settings()


def keys_of(owner: str, held: tuple[Feature, ...] = ()) -> Mapping[str, tuple[Feature, Key]]:
    """Each key of a source or of a system, with its feature."""
    return _keys_of(owner, *defined().values(), *held)


@functools.lru_cache(maxsize=256)
def _keys_of(owner: str, *features: Feature) -> Mapping[str, tuple[Feature, Key]]:
    return {key.name: (each, key) for each in features for key in getattr(each, owner)}


def with_added_words(key: Key) -> Key:
    """One of the network's own keys, which also takes the words that features add."""
    added = keys_of(OF_SOURCE).get(key.name)
    return replace(key, words=(*key.words, *added[1].words)) if added else key


def _unknown_keyword(name: str, owner: str, choices: list[str]) -> str:
    if name in keys_of(OF_SYSTEM if owner == OF_SOURCE else OF_SOURCE).keys() - KEYS.keys():
        return f"{name} is a key of {'the System' if owner == OF_SOURCE else 'each Source'}"
    return str(unknown("keyword", name, dict.fromkeys(choices)))


def _rebuilt_settings(pickled: bytes, features: tuple[Feature, ...]) -> Settings:
    return Settings(user_code.loads(pickled), features)
