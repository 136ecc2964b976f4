"""The index policies of the literature."""

import math

from aoi_env.compiled import inlined
from aoi_env.system import System
from policies.index import IndexPolicy, SourceView


@inlined
def _age(age: float, source: SourceView) -> float:
    return age


@inlined
def _weighted_age(age: float, source: SourceView) -> float:
    return age * math.sqrt(source.weight * source.success / source.slot)


@inlined
def _whittle_index(age: float, source: SourceView) -> float:
    return source.weight * age * (source.success * age / source.slot + 2 - source.success)


def max_age(system: System) -> IndexPolicy:
    """Maximum age first (Bedewy et al., 2021)."""
    return IndexPolicy(system, _age)


def max_weight(system: System) -> IndexPolicy:
    """`x sqrt(w u / s')`."""
    return IndexPolicy(system, _weighted_age)


def whittle(system: System) -> IndexPolicy:
    """`u w x (x + (2/u − 1) s') / s'`: the index of Kadota et al. (2018), for unequal slots."""
    return IndexPolicy(system, _whittle_index)
