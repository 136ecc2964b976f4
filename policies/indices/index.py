"""Index policies: poll the source whose index, a function of its age, is highest."""

from collections import namedtuple
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.typing import ArrayLike

from aoi_env._jit.compiled import helper, merged, specialise
from aoi_env._jit.foreign import all_names, foreign, reason_of
from aoi_env._util import checks
from aoi_env._util.arrays import Floats, Observation
from aoi_env._util.digests import attributes_in
from aoi_env._util.errors import InputError, NotApplicableError, brief
from aoi_env.model.links import Links
from aoi_env.model.shown import features_behind, known_fields
from aoi_env.model.system import System
from policies.argmax import first_highest
from policies.indices.tables import THETA, Turns, plan_turns
from policies.policy import Policy
from policies.rule import Decide, Memory, Rule, Seen, lazy_rule, overwrite_closed, seen_type


class SourceView(NamedTuple):
    """What an index may know about a source.

    Attributes:
        weight: Normalised, so that all sum to 1.
        mean: Of its service time.
        variance: Of its service time.
        success: One less its `loss`.
        slot: The polling time plus `mean`.
        interval: Its ideal time between deliveries.
        parameter: The policy's own number to tune; 0 by default.
    """

    weight: float
    mean: float
    variance: float
    success: float
    slot: float
    interval: float
    parameter: float


class LinkView(NamedTuple):
    """`SourceView` and more, which an index gets if it names any of the further fields.

    It may also name `channel`, `gain`, `queued` and `travel`, which are as in `Seen`, and the
    fields of your own `Feature`.

    Attributes:
        timeout: As assumed, and 0 if it is not set.
        outage_share: Likewise.
        outage_time: Likewise.
        since_poll: The time since its last sampling instant.
        failures: Its failed polls in a row.
    """

    weight: float
    mean: float
    variance: float
    success: float
    slot: float
    interval: float
    parameter: float
    timeout: float
    outage_share: float
    outage_time: float
    since_poll: float
    failures: float


INDEX_FEATURES = frozenset(["loss", "servers"])
_Columns = namedtuple("_Columns", LinkView._fields[:-2])  # type: ignore[misc]
Index = Callable[[float, Any], float]


class IndexPolicy(Policy):
    """Polls the source of highest index. `index_policy` is the short way to make one.

    Args:
        system: From `aoi_env.load_system`.
        index: `index(age, source)`, a plain formula in floats, which numba compiles. `source` is a
            `SourceView` or a `LinkView`. An index of NaN counts as the lowest.
        parameter: A number, or one for each source, that the index reads as `source.parameter`.

    Raises:
        InputError: For a bad argument; or at first use, if the index cannot be compiled.
    """

    def __init__(self, system: System, index: Index, parameter: ArrayLike = 0.0) -> None:
        super().__init__(system)
        if not hasattr(getattr(index, "py_func", index), "__globals__"):
            raise InputError(f"index must be a function of an age and a source, not {brief(index)}")
        self._index = foreign(index)
        link_fields = set(LinkView._fields) - set(SourceView._fields)
        self._reads_links = bool(all_names(self._index) & link_fields)
        self._further = tuple(sorted(all_names(self._index, attributes_in) & known_fields().keys()))
        self.accounts_for = INDEX_FEATURES | ({"timeout", "outage"} if self._reads_links else set())
        self.accounts_for |= features_behind(system.told, self._further)
        try:
            self._parameter = np.full(len(system), parameter, dtype=float)
        except (TypeError, ValueError):
            raise InputError(
                f"parameter must be a number, or one for each source, not {brief(parameter)}"
            ) from None

    @lazy_rule
    def rule(self) -> Rule:
        """The compiled decision."""
        system = self.system.told
        sources = system.weights, system.means, system.variances, system.success, system.slots
        columns = _Columns._make((*sources, self.age_scale, self._parameter, *Links.of(system)))
        observes = ["since_poll", "failures"] if self._reads_links else []
        decide = _highest_of(self._index, self._reads_links, self._further)
        return _index_rule(system, decide, columns, *observes, *self._further)


class QuadraticIndexPolicy(Policy):
    """The index `square·x² + linear·x + constant`, with coefficients per source.

    The zoo's indices all have this form, and so share one compiled loop.
    """

    def __init__(
        self,
        system: System,
        square: Floats | float,
        linear: Floats | float,
        constant: Floats | float,
    ) -> None:
        super().__init__(system)
        # In terms of the observation, which is what a decision starts from.
        scale = self.age_scale
        self.coefficients = np.array([square * scale**2, linear * scale, constant * scale**0])

    @lazy_rule
    def rule(self) -> Rule:
        return _index_rule(self.system, _highest_quadratic, self.coefficients)


def index_policy(index: Index) -> Callable[..., IndexPolicy]:
    """Decorate a formula to get batched, compiled policies.

    Args:
        index: As for `IndexPolicy`.

    Returns:
        A maker `(system, parameter=0)`, which goes wherever a policy is expected.

    Example:
        >>> @policies.index_policy
        ... def oldest(age, source):
        ...     return age
        >>> round(evaluation.evaluate("slotted:n=2", oldest, steps=32_000).aoi.mean, 6)
        2.0
    """

    def make(system: System, parameter: ArrayLike = 0.0) -> IndexPolicy:
        policy = IndexPolicy(system, index, parameter)
        policy.name = index.__name__
        return policy

    make.__name__ = index.__name__
    make.__doc__ = index.__doc__
    return make


def _index_rule(system: System, decide: Decide, tables: Any, *also_observes: str) -> Rule:
    size = len(system)
    observes = ["scaled_ages", *also_observes]
    return Rule(decide, tables, observes, scratch_size=size, work=1 + size / 8)


def _check_compiles(index: Index, view: Any) -> None:
    names = dict.fromkeys([*LinkView._fields, *known_fields()])
    try:
        float(index(1.0, view._make([1.0] * len(view._fields))))
    except (numba.core.errors.NumbaError, TypeError, AttributeError) as error:
        raise InputError(
            f"the index {index.__name__} must be a formula that numba can compile, from an "
            f"age and a source ({', '.join(names)}) to a number; a "
            f"function that it calls needs @numba.njit: {reason_of(error)}"
        ) from None


@helper
def quadratic(coefficients: Floats, n: int, x: Any) -> Any:
    return (coefficients[0, n] * x + coefficients[1, n]) * x + coefficients[2, n]


@helper
def score_quadratic(coefficients: Floats, values: Floats | Observation, scores: Floats) -> None:
    for n in range(len(values)):
        scores[n] = quadratic(coefficients, n, values[n])


@merged
def _highest_quadratic(seen: Seen, coefficients: Floats, memory: Memory, scratch: Floats) -> int:
    for n in range(len(scratch)):
        score = quadratic(coefficients, n, seen.scaled_ages[n])
        scratch[n] = score if seen.mask[n] else np.nan
    return first_highest(scratch)


@helper
def _source_view(columns: Any, seen: Seen, n: int) -> SourceView:
    weight, mean, variance, success, slot, interval, tuned = columns[:7]
    return SourceView(weight[n], mean[n], variance[n], success[n], slot[n], interval[n], tuned[n])


@helper
def _link_view(columns: Any, seen: Seen, n: int) -> LinkView:
    link = columns.timeout[n], columns.outage_share[n], columns.outage_time[n]
    history = seen.since_poll[n], seen.failures[n]
    return LinkView(*(_source_view(columns, seen, n)[:] + link + history))


def _with_field(view: Any, view_of: Any, name: str, place: int) -> tuple[Any, Any]:
    """The same view with one more field, which `seen` has at this place."""
    wider: Any = namedtuple(view.__name__, [*view._fields, name])  # type: ignore[misc]

    def wider_view(columns: Any, seen: Any, n: int) -> Any:
        return wider(*(view_of(columns, seen, n)[:] + (seen[place][n],)))  # noqa: RUF005

    return wider, foreign(wider_view)


@specialise
def _highest_of(index: Index, reads_links: bool, further: tuple[str, ...]) -> Decide:
    view, view_of = (LinkView, _link_view) if reads_links else (SourceView, _source_view)
    for name in further:
        view, view_of = _with_field(view, view_of, name, seen_type(*further)._fields.index(name))
    _check_compiles(index, view)

    @helper
    def highest_index(seen: Seen, columns: Any, memory: Memory, scratch: Floats) -> int:
        for n in range(len(scratch)):
            source = view_of(columns, seen, n)
            score = index(seen.scaled_ages[n] * source.interval, source)
            scratch[n] = score if score == score else -np.inf  # an undefined index never wins
        overwrite_closed(scratch, seen.mask, np.nan)
        return first_highest(scratch)

    return highest_index


def max_age(system: System) -> QuadraticIndexPolicy:
    """Maximum age first (Bedewy et al., 2021)."""
    return QuadraticIndexPolicy(system, 0.0, 1.0, 0.0)


def max_weight(system: System) -> QuadraticIndexPolicy:
    """`x sqrt(w u / s')`."""
    factors = np.sqrt(system.weights * system.success / system.slots)
    return QuadraticIndexPolicy(system, 0.0, factors, 0.0)


def whittle(system: System) -> QuadraticIndexPolicy:
    """`u w x (x + (2/u − 1) s') / s'`: the index of Kadota et al. (2018), for unequal slots."""
    weights = system.weights
    success = system.success
    return QuadraticIndexPolicy(
        system, weights * success / system.slots, weights * (2 - success), 0
    )


def edf(system: System) -> QuadraticIndexPolicy:
    """Earliest deadline first (Liu and Layland, 1973): the least `deadline − x`.

    A source without a deadline gets twice the longest.
    """
    if "deadline" not in system.features:
        raise NotApplicableError("no source has a deadline; use max-age")
    longest = 2 * system.column("deadline").max()
    return QuadraticIndexPolicy(system, 0.0, 1.0, longest - system.column("deadline", longest))


def variance_index(
    system: System, theta: float = THETA, blocking: bool = False
) -> QuadraticIndexPolicy:
    """`(u w x (x + (2/u − 2 + θ) s') − v) / s'`. At θ = 1 and v = 0 it is Whittle's index.

    With `blocking`, a poll also pays for holding up sources that are due more often than it lasts.
    """
    turns = plan_turns(system) if checks.flag("blocking", blocking) else None
    return QuadraticIndexPolicy(system, *coefficients(system, checks.finite("theta", theta), turns))


def coefficients(
    system: System, theta: float, turns: Turns | None
) -> tuple[Floats, Floats, Floats]:
    """Of x², x and 1."""
    return (
        system.weights * system.success / system.slots,
        system.weights * (2 + (theta - 2) * system.success),
        -system.variances / system.slots - (turns.blocking / turns.means if turns else 0),
    )
