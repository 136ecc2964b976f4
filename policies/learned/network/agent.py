"""The policy: the network over `adaptive-index`, unless a trial shows that it does harm."""

import logging
import os

import numpy as np

from aoi_env._support import checks, progress
from aoi_env.model.system import System
from policies.design_cache import cached
from policies.indices.adaptive import guard, index, tuning
from policies.indices.adaptive.policy import as_modelled, prior_of
from policies.indices.adaptive.tables import IndexTables
from policies.learned import storage
from policies.learned.network import decision
from policies.learned.network.tables import NetworkTables
from policies.protocol.policy import Policy
from policies.protocol.rule import Rule, lazy_rule
from policies.protocol.trials import Trial

log = logging.getLogger(__name__)

_TRIAL_SEEDS = range(1000, 1008)  # apart from those that tuned the index
_MOST_DOUBT = 0.015  # of the objective


def tables_over(system: System, prior: IndexTables) -> NetworkTables:
    """The network reads the index, even where a pattern did better than that."""
    return NetworkTables.made(as_modelled(system), prior.sources, prior.constants)


class NetworkAgent(Policy):
    """Polls the shortlisted source of highest merit, or idles.

    With `check`, a short run on the assumed system sets it beside `adaptive-index`. If it is worse
    there, or further over a budget, the index decides alone, and `uses_network` is false. So it
    does on a system that is too large or too slow for a short run to judge.
    `record` tells how the weights were made.
    """

    name = storage.NETWORK

    def __init__(
        self, system: System, path: str | os.PathLike[str] | None = None, check: bool = True
    ) -> None:
        super().__init__(system)
        self.weights, self.record = storage.read_as(storage.NETWORK, path)
        self._prior = prior_of(system)
        self.tables = tables_over(system, self._prior)
        self.uses_network = not checks.flag("check", check) or self._does_no_harm()

    @lazy_rule
    def rule(self) -> Rule:
        if self.uses_network:
            return decision.rule_of(self.tables, self.weights)
        return index.rule_of(self._prior)

    def _does_no_harm(self) -> bool:
        weights = tuple(sorted(self.weights.items()))
        if cached(storage.NETWORK, self.system.told, weights, lambda: [self._wins_a_trial()])[0]:
            return True
        log.info(f"{self.name} did not pass its trial on {self.system.name}, and follows its index")
        return False

    def _wins_a_trial(self) -> bool:
        search = tuning.Search(as_modelled(self.system), np.array(self.age_scale))
        if not search.is_affordable:
            return False
        rules = index.rule_of(self._prior), decision.rule_of(self.tables, self.weights)
        with progress.task(f"trying {self.name}"):
            theirs, ours = (search.runs(rule, search.steps // 2, _TRIAL_SEEDS) for rule in rules)
        needed = guard.time_to_judge(search.system, self._prior)
        if sum(run.time for run in ours) < needed:  # too short to show any harm
            return False
        prior, network = Trial.mean_of(theirs), Trial.mean_of(ours)
        rises = [a.objective - b.objective for a, b in zip(ours, theirs, strict=True)]
        # The network gets the benefit of the doubt, as outages make short runs noisier than a gain.
        doubt = min(np.std(rises, ddof=1) / len(rises) ** 0.5, _MOST_DOUBT * prior.objective)
        found = search.excess(network), network.objective - doubt
        return found <= (search.excess(prior), prior.objective)
