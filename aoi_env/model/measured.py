"""Measured samples as a service time."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from aoi_env._support import checks
from aoi_env._support.arrays import Floats, read_only
from aoi_env._support.errors import InputError
from aoi_env._support.limits import MAX_FILE_BYTES, MAX_TIME
from aoi_env.model.service import Service

LOST_MARK = -1.0  # in a trace, an update that never arrived


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Measured(Service):
    """Draws from measured samples. The moments are the samples' own, dividing by n.

    `lost` gives the places, among all attempts, of those that were lost. With `replay` a
    simulation takes the attempts in their order, from a place that the seed picks.
    """

    # Fields, for Gymnasium's specs, but built only on demand: a long tuple is large.
    samples: tuple[float, ...] = cached_property(lambda self: tuple(self.values.tolist()))  # type: ignore[assignment]
    lost: tuple[int, ...] = cached_property(
        lambda self: tuple(np.where(self.trace < 0)[0].tolist())
    )  # type: ignore[assignment]
    replay: bool = False
    distribution: str = field(default="measured", init=False)

    def __init__(
        self, samples: Sequence[float] | Floats, lost: Sequence[int] = (), replay: bool = False
    ) -> None:
        values = _numbers("samples", samples)
        bad = np.flatnonzero(~((values >= 0) & (values <= MAX_TIME)))
        if bad.size:
            raise InputError(
                f"samples must be finite times of 0 or more, but sample {bad[0]} is "
                f"{values[bad[0]]:g}",
                "samples",
            )
        places = np.sort(_numbers("lost", lost)) if len(lost) else np.empty(0)
        attempts = len(values) + len(places)
        if not (np.isin(places, np.arange(attempts)).all() and np.diff(places).all()):
            raise InputError(f"lost must be distinct places from 0 to {attempts - 1}", "lost")
        trace = np.insert(values, places.astype(int) - np.arange(len(places)), LOST_MARK)
        self.__dict__.update(
            _values=read_only(values), _trace=read_only(trace), replay=checks.flag("replay", replay)
        )
        mean = checks.duration("mean", float(values.mean()))
        super().__init__(mean, float(np.var((values - values[0]) / mean)))

    @classmethod
    def from_trace(cls, trace: Sequence[float] | Floats, replay: bool = False) -> "Measured":
        """From every attempt in order, with −1 for each that was lost."""
        attempts = _numbers("trace", trace)
        lost = attempts == LOST_MARK
        return cls(attempts[~lost], np.flatnonzero(lost).tolist(), replay)

    def taken(self, in_order: bool) -> "Measured":
        """The same samples, replayed or drawn at random. They are not copied."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), replay=in_order)
        vars(twin).pop("digest", None)
        return twin

    @property
    def values(self) -> Floats:
        values: Floats = self.__dict__["_values"]
        return values

    @property
    def trace(self) -> Floats:
        trace: Floats = self.__dict__["_trace"]
        return trace

    @property
    def loss(self) -> float:
        """The share of attempts that were lost."""
        return (len(self.trace) - len(self.values)) / len(self.trace)

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.trace.tobytes() + bytes([self.replay])).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Measured) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"<Measured: {len(self.values):,} samples, mean {self.mean:g}, scov {self.scov:g}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_trace, (self.trace, self.replay)

    def to_dict(self, trace: str | None = None) -> dict[str, Any]:
        """With `trace`, that name stands for the samples, which the caller stores."""
        if trace:
            stored: dict[str, Any] = {"trace": trace}
        else:
            stored = {"samples": self.values.tolist()}
            stored |= {"lost": list(self.lost)} if self.loss else {}
        return {**super().to_dict(), **stored, **({"replay": True} if self.replay else {})}

    def _random_sampler(self) -> tuple[str, Floats]:
        return "samples", self.values


def _numbers(key: str, given: Sequence[float] | Floats) -> Floats:
    checks.listable(key, given, MAX_FILE_BYTES // 8)
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError, OverflowError):
        values = np.empty(0)
    if values.ndim != 1 or values.size == 0:
        raise InputError(f"{key} must be a list of at least one number", key)
    return values
