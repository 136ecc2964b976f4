"""The policy: the index, with constants that a short simulation has chosen."""

import copy
import functools

import numpy as np
from numpy.typing import ArrayLike

from aoi_env.envs.scaling import age_scale
from aoi_env.model.objectives import LATENESS
from aoi_env.model.schedules import Patterns
from aoi_env.model.system import System, objective_of
from policies.design_cache import cached
from policies.indices.adaptive.index import rule_of
from policies.indices.adaptive.tables import (
    BY_AGE,
    BY_TURN,
    Constants,
    IndexTables,
    tables_of,
    with_urgency,
)
from policies.indices.adaptive.tuning import tuned
from policies.protocol.policy import Policy
from policies.protocol.rule import Rule, lazy_rule


def as_modelled(system: System) -> System:
    assumed = system.told.without("replay")
    return assumed.without("age_power") if objective_of(assumed) is LATENESS else assumed


def prior_of(system: System, is_rough: bool = False) -> IndexTables:
    """The index's tables. A rough tuning is for training, whose systems never come again."""
    return copy.deepcopy(_tuned_for(system, is_rough))


@functools.lru_cache(maxsize=16)  # `network-ppo` wants the same, with a cache folder or without
def _tuned_for(system: System, is_rough: bool) -> IndexTables:
    assumed = as_modelled(system)
    tables = tables_of(assumed)

    def tune() -> list[ArrayLike]:
        found = tuned(assumed, tables, np.array(age_scale(system)), is_rough)
        return [found.sources.urgency, np.array(found.constants), found.order, *found.patterns]

    parts = tune() if is_rough else cached("adaptive-index", system.told, (), tune)
    urgency, chosen, order, *slots = map(np.asarray, parts)
    sources = with_urgency(tables, urgency).sources
    return IndexTables(sources, Constants(*chosen.tolist()), Patterns(*slots), int(order))


class AdaptiveIndex(Policy):
    """Weighs what a poll would gain by the chance that it succeeds, and backs off from silence."""

    name = "adaptive-index"

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.tables = prior_of(system)

    @property
    def follows_a_pattern(self) -> bool:
        """Whether a pattern did better in its trial. The index takes over if a source dies."""
        return len(self.tables.patterns.polls) > 0

    @property
    def follows(self) -> str:
        """What did best in its trial: "index", "pattern", "max-age" or "shared-queue"."""
        if self.follows_a_pattern:
            return "pattern"
        return {BY_AGE: "max-age", BY_TURN: "shared-queue"}.get(self.tables.order, "index")

    @lazy_rule
    def rule(self) -> Rule:
        return rule_of(self.tables)
