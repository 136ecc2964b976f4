"""Measured samples as a service time, with when they were taken."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, cast

import numpy as np

from aoi_env._util import checks
from aoi_env._util.arrays import Floats, read_only
from aoi_env._util.errors import MAX_FILE_BYTES, MAX_TIME, InputError
from aoi_env.model.service import Parts, Service

LOST_MARK = -1.0  # in a trace, an update that never arrived

Times = Sequence[float] | Floats


def check_clock(clock: Times, attempts: int) -> Floats:
    """Each attempt's sampling instant, and then the instant at which the log begins again."""
    times = _times("clock", clock, most=np.inf)
    if len(times) not in (attempts, attempts + 1) or (np.diff(times) < 0).any():
        raise InputError(
            f"clock must have a reading for each of the {attempts} attempts, and never fall",
            "clock",
        )
    if len(times) == attempts:
        times = times - times[0]
        times = np.append(times, times[-1] * attempts / max(1, attempts - 1))
    if not times[0] < times[-1] <= MAX_TIME:
        raise InputError(f"clock must move on, by at most {MAX_TIME:g}", "clock")
    return read_only(times)


def check_failure_times(failure_times: Times, losses: int) -> Floats:
    """0 stands for a failure whose duration was not recorded."""
    times = _times("failure_times", failure_times, most=MAX_TIME)
    if len(times) != losses:
        raise InputError(
            f"failure_times must have a time for each of the {losses} losses", "failure_times"
        )
    return read_only(times)


def _times(key: str, given: Times, most: float) -> Floats:
    try:
        times = np.array(given, dtype=float)
    except (TypeError, ValueError, OverflowError):
        times = np.array(np.nan)
    if times.ndim != 1 or not (np.isfinite(times) & (times >= 0) & (times <= most)).all():
        raise InputError(f"{key} must be a list of finite times of 0 or more", key)
    return times


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Measured(Service):
    """Draws from measured samples. The moments are the samples' own, dividing by n.

    Args:
        samples: The service times of the attempts that were delivered.
        lost: The places, among all attempts, of those that were lost.
        replay: Simulate the attempts in their order, from a place that the seed picks.
        clock: The instant of each attempt. A replay then follows time.
        failure_times: For a replay, the duration of each lost attempt, or 0 where it is unknown.

    Example:
        >>> service = aoi_env.Measured([1, 2, 3], lost=[1])
        >>> service.mean, service.loss, service.trace.tolist()
        (2.0, 0.25, [1.0, -1.0, 2.0, 3.0])
    """

    # Fields, for Gymnasium's specs, but built only on demand: a long tuple is large.
    samples: tuple[float, ...] = cached_property(lambda self: tuple(self.values.tolist()))  # type: ignore[assignment]
    lost: tuple[int, ...] = cached_property(lambda self: _tuple(np.flatnonzero(self.trace < 0)))  # type: ignore[assignment]
    replay: bool = False
    clock: tuple[float, ...] | None = property(lambda self: _tuple(self.instants))  # type: ignore[assignment]
    failure_times: tuple[float, ...] | None = property(lambda self: _tuple(self.waits))  # type: ignore[assignment]
    distribution: str = field(default="measured", init=False)

    def __init__(
        self,
        samples: Sequence[float] | Floats,
        lost: Sequence[int] = (),
        replay: bool = False,
        *,
        clock: Times | None = None,
        failure_times: Times | None = None,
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
        is_place = (places >= 0) & (places < attempts) & (places == np.floor(places))
        if not (is_place.all() and np.diff(places).all()):
            raise InputError(f"lost must be distinct places from 0 to {attempts - 1}", "lost")
        trace = np.insert(values, places.astype(int) - np.arange(len(places)), LOST_MARK)
        replay = checks.flag("replay", replay)
        instants = None if clock is None else check_clock(clock, attempts)
        waits = None if failure_times is None else check_failure_times(failure_times, len(places))
        self.__dict__.update(_values=read_only(values), _trace=read_only(trace), replay=replay)
        self.__dict__.update(_instants=instants, _waits=waits)
        mean = checks.duration("mean", float(values.mean()))
        super().__init__(mean, float(np.var((values - values[0]) / mean)))

    @classmethod
    def from_trace(
        cls,
        trace: Sequence[float] | Floats,
        replay: bool = False,
        clock: Times | None = None,
        failure_times: Times | None = None,
    ) -> "Measured":
        """The same, from one list.

        Args:
            trace: Every attempt's time in order, with −1 for each that was lost.
            replay: As for the class.
            clock: As for the class.
            failure_times: As for the class.

        Returns:
            The service time.
        """
        attempts = _numbers("trace", trace)
        lost = attempts == LOST_MARK
        places = np.flatnonzero(lost).tolist()
        return cls(attempts[~lost], places, replay, clock=clock, failure_times=failure_times)

    def taken(self, in_order: bool) -> "Measured":
        """The same samples, which are not copied.

        Args:
            in_order: Whether they are replayed, or drawn at random.

        Returns:
            The service time.
        """
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__, replay=in_order)
        twin.__dict__.pop("digest", None)
        return twin

    @property
    def values(self) -> Floats:
        """`samples` as an array."""
        return cast("Floats", self.__dict__["_values"])

    @property
    def trace(self) -> Floats:
        """Every attempt's time in order, with −1 for each that was lost."""
        return cast("Floats", self.__dict__["_trace"])

    @property
    def instants(self) -> Floats | None:
        """`clock` as an array, which ends with the instant at which the log begins again."""
        return cast("Floats | None", self.__dict__["_instants"])

    @property
    def waits(self) -> Floats | None:
        """`failure_times` as an array."""
        return cast("Floats | None", self.__dict__["_waits"])

    @property
    def timeout(self) -> float | None:
        """The mean duration of the failures that have one."""
        if self.waits is None or not self.waits.any():
            return None
        return float(self.waits[self.waits > 0].mean())

    @property
    def timing(self) -> dict[str, Floats]:
        """Those of `clock` and `failure_times` that it has."""
        lists = {"clock": self.instants, "failure_times": self.waits}
        return {key: times for key, times in lists.items() if times is not None}

    @property
    def loss(self) -> float:
        """The share of attempts that were lost."""
        return (len(self.trace) - len(self.values)) / len(self.trace)

    @cached_property
    def digest(self) -> str:
        """A hash of its attempts and their timing."""
        digest = hashlib.sha256(self.trace.tobytes() + bytes([self.replay]))
        for key, times in self.timing.items():
            digest.update(key.encode() + times.tobytes())
        return digest.hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Measured) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"<Measured: {len(self.values):,} samples, mean {self.mean:g}, scov {self.scov:g}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_trace, (self.trace, self.replay, self.instants, self.waits)

    def to_dict(self, trace: str | None = None) -> dict[str, Any]:
        """Its keys in a system file.

        Args:
            trace: A name to stand for the samples, which the caller then stores.

        Returns:
            Plain data.
        """
        if trace:
            stored: dict[str, Any] = {"trace": trace}
            stored |= {key: f"{trace}-{key}" for key in self.timing}
        else:
            stored = {"samples": self.values.tolist()}
            stored |= {"lost": list(self.lost)} if self.loss else {}
            stored |= {key: times.tolist() for key, times in self.timing.items()}
        return {**super().to_dict(), **stored, **({"replay": True} if self.replay else {})}

    def _random_sampler(self) -> tuple[str, Floats]:
        return "samples", self.values

    def _drawn_moments(self) -> tuple[float, float]:
        return self.mean, self.second_moment

    def _parts_at(self, caps: Floats) -> Parts:
        edges, places = np.unique(caps, return_inverse=True)
        bins = np.searchsorted(edges, self.values)

        def moment_below(order: int) -> Any:
            sums = np.bincount(bins, self.values**order, len(edges)).cumsum()
            return sums[places] / len(self.values)

        return Parts(1 - moment_below(0), moment_below(1), moment_below(2))

    def _exceeded_with(self, chances: Floats) -> Any:
        return np.quantile(self.values, 1 - chances, method="higher")

    def _tail_exponent(self) -> float:
        return math.inf

    def _tail_rate(self) -> float:
        return math.inf

    def _log_growth(self, rate: float) -> float:
        import scipy

        chances = np.full(len(self.values), 1 / len(self.values))
        return float(scipy.special.logsumexp(rate * self.values, b=chances))

    def _forgotten_during(self, memory: float) -> float:
        return float(-np.expm1(-self.values / memory).mean())

    def _atoms_at(self, tails: Floats, widths: Floats) -> tuple[Floats, Floats]:
        """The samples themselves, each with the same weight."""
        return self.values, np.ones(len(self.values))

    def _lattice_times(self) -> Floats:
        return self.values


def _tuple(times: Any) -> tuple[float, ...] | None:
    return None if times is None else tuple(times.tolist())


def _numbers(key: str, given: Sequence[float] | Floats) -> Floats:
    checks.listable(key, given, MAX_FILE_BYTES // 8)
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError, OverflowError):
        values = np.empty(0)
    if values.ndim != 1 or values.size == 0:
        raise InputError(f"{key} must be a list of at least one number", key)
    return values
