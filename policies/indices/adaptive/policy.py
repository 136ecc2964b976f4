"""The policy: the index, with constants that a short simulation has chosen."""

import numpy as np

from aoi_env.model.system import System
from policies.indices.adaptive.tables import tables_of
from policies.indices.adaptive.tuning import Tables, rule_of, tuned
from policies.protocol.policy import Policy
from policies.protocol.rule import Rule, lazy_rule


def as_modelled(system: System) -> System:
    told = system.told.without("replay")
    return told.without("age_power") if told.objective == "deadline" else told


class AdaptiveIndex(Policy):
    """Weighs what a poll would gain by the chance that it succeeds, and backs off from silence."""

    name = "adaptive-index"

    def __init__(self, system: System) -> None:
        super().__init__(system)
        told = as_modelled(system)
        self.tables: Tables = tuned(told, tables_of(told), np.array(self.age_scale))

    @lazy_rule
    def rule(self) -> Rule:
        return rule_of(self.tables)
