"""Index policies: poll the source whose index, a function of its age, is highest."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import NamedTuple

import numba
import numpy as np
from numpy.typing import ArrayLike

from aoi_env._support.arrays import Floats, Observation, Streams
from aoi_env._support.compiled import foreign, inlined, specialise
from aoi_env._support.errors import InputError, brief
from aoi_env.model.system import System
from policies.protocol.argmax import first_highest
from policies.protocol.policy import Policy, Rule


class SourceView(NamedTuple):
    """What an index may know about a source."""

    weight: float
    mean: float
    variance: float
    success: float
    slot: float  # polling time plus mean
    interval: float  # the ideal time between deliveries
    parameter: float  # the policy's own number, if it has one


Index = Callable[[float, SourceView], float]


class IndexPolicy(Policy):
    """Compiles `index(age, source)`, a plain formula in floats. `parameter` may be per source."""

    def __init__(self, system: System, index: Index, parameter: ArrayLike = 0.0) -> None:
        super().__init__(system)
        self._index = index
        try:
            self._parameter = np.full(len(system), parameter, dtype=float)
        except (TypeError, ValueError):
            raise InputError(
                f"parameter must be a number, or one for each source, not {brief(parameter)}"
            ) from None

    @cached_property
    def rule(self) -> Rule:  # type: ignore[override]
        system = self.system
        columns = SourceView._make(
            [
                system.weights,
                system.means,
                system.variances,
                system.success,
                system.slots,
                self.age_scale,
                self._parameter,
            ]
        )
        return Rule(
            specialise(_highest_index, index=_compile_index(self._index)),
            (np.array(columns),),
            reads_ages=True,
            scratch_size=len(system),
            work=1 + len(system) / 8,
        )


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

    @cached_property
    def rule(self) -> Rule:  # type: ignore[override]
        size = len(self.system)
        return Rule(_highest_quadratic, (self.coefficients,), True, size, work=1 + size / 8)


def index_policy(index: Index) -> Callable[..., IndexPolicy]:
    """Decorate a formula `index(age, source)` to get a maker of batched, compiled policies."""

    def make(system: System, parameter: ArrayLike = 0.0) -> IndexPolicy:
        policy = IndexPolicy(system, index, parameter)
        policy.name = index.__name__
        return policy

    make.__name__, make.__doc__ = index.__name__, index.__doc__
    return make


@cache
def _compile_index(formula: Index) -> Index:
    compiled = foreign(formula)
    if compiled is not formula:
        try:
            float(compiled(1.0, SourceView._make([1.0] * len(SourceView._fields))))
        except (numba.core.errors.NumbaError, TypeError) as error:
            reason = " ".join(str(error).split("\n\n")[0].splitlines()[-2:])
            raise InputError(
                f"the index {formula.__name__} must be a formula that numba can compile, from an "
                f"age and a source ({', '.join(SourceView._fields)}) to a number; a "
                f"function that it calls needs @numba.njit: {reason}"
            ) from None
    return compiled


def index(age: float, source: SourceView) -> float:
    """Stands for a policy's formula, until `specialise` puts that in."""
    raise NotImplementedError


@inlined
def score_quadratic(coefficients: Floats, values: Floats | Observation, scores: Floats) -> None:
    for n in range(len(values)):
        x = values[n]
        scores[n] = (coefficients[0, n] * x + coefficients[1, n]) * x + coefficients[2, n]


@inlined
def _highest_quadratic(
    observation: Observation, tables: tuple[Floats], memory: Streams, scratch: Floats
) -> int:
    score_quadratic(tables[0], observation, scratch)
    return first_highest(scratch)


@inlined
def _highest_index(
    observation: Observation, tables: tuple[Floats], memory: Streams, scratch: Floats
) -> int:
    c = tables[0]
    for n in range(len(observation)):
        source = SourceView(c[0, n], c[1, n], c[2, n], c[3, n], c[4, n], c[5, n], c[6, n])
        score = index(observation[n] * source.interval, source)
        scratch[n] = score if score == score else -np.inf  # an undefined index never wins
    return first_highest(scratch)
