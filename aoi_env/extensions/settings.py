"""The values that a source or a system gives to the keys of features."""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from aoi_env._support import by_value
from aoi_env._support.errors import InputError, unknown
from aoi_env._support.frozen import FrozenDict, plain
from aoi_env.extensions.feature import Feature, defined, digest_of
from aoi_env.extensions.key import Key
from aoi_env.extensions.network_keys import KEYS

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
            return _rebuilt, (by_value.dumps(dict(self), functions), self.features)
        return Settings, (dict(self), self.features)

    def changed(self, given: Mapping[str, Any], owner: str, others: Iterable[str]) -> "Settings":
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


def _rebuilt(pickled: bytes, features: tuple[Feature, ...]) -> Settings:
    return Settings(by_value.loads(pickled), features)
