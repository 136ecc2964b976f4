"""The policy: the index, with constants that a short simulation has chosen."""

import copy
import functools

import numpy as np

from aoi_env.envs.scaling import age_scale
from aoi_env.model.objectives import LATENESS
from aoi_env.model.system import System, objective_of
from policies.indices.adaptive.tables import tables_of
from policies.indices.adaptive.tuning import IndexTables, rule_of, tuned
from policies.protocol.policy import Policy
from policies.protocol.rule import Rule, lazy_rule


def as_modelled(system: System) -> System:
    told = system.told.without("replay")
    return told.without("age_power") if objective_of(told) is LATENESS else told


def prior_of(system: System, is_rough: bool = False) -> IndexTables:
    """The index's tables. `network-ppo` wants the same, so the last few are kept."""
    return copy.deepcopy(_tuned_for(system, is_rough))


@functools.lru_cache(maxsize=16)
def _tuned_for(system: System, is_rough: bool) -> IndexTables:
    told = as_modelled(system)
    return tuned(told, tables_of(told), np.array(age_scale(system)), is_rough)


class AdaptiveIndex(Policy):
    """Weighs what a poll would gain by the chance that it succeeds, and backs off from silence."""

    name = "adaptive-index"

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.tables = prior_of(system)

    @lazy_rule
    def rule(self) -> Rule:
        return rule_of(self.tables)
