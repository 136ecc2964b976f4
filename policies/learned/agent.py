"""`ppo`, `dqn` and `network-ppo`: stored weights and one kind of inputs, as a policy."""

import logging
import os
from typing import Any

import numpy as np

from aoi_env._util import checks, progress
from aoi_env.envs.scaling import age_scale
from aoi_env.model.system import System
from policies.design_cache import cached
from policies.indices import adaptive, adaptive_rule
from policies.indices.tables import IndexTables
from policies.learned import network, storage
from policies.learned.age_inputs import AgeRows
from policies.learned.network import InputRows, Weights
from policies.learned.network_inputs import NetworkRows, tables_over
from policies.policy import Policy
from policies.rule import Rule, lazy_rule
from policies.trials import Trial

log = logging.getLogger(__name__)

_TRIAL_SEEDS = range(1000, 1008)  # apart from those that tuned the index
_MOST_DOUBT = 0.015  # of the objective


class Agent(Policy):
    """Polls the shortlisted source of highest merit, or idles if its inputs allow for that.

    Attributes:
        inputs: What its network sees.
        weights: The network's arrays, as they are stored.
        record: How the weights were made.
        fallback: The tables of `adaptive-index`, if that decides in the network's place.
    """

    def __init__(
        self,
        system: System,
        inputs: InputRows,
        weights: Weights,
        record: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(system)
        self.inputs = inputs
        self.weights = weights
        self.record = record or {}
        self.fallback: IndexTables | None = None

    @property
    def uses_network(self) -> bool:
        """Whether the network decides. It is false once a trial has set the network aside."""
        return self.fallback is None

    @lazy_rule
    def rule(self) -> Rule:
        """The compiled decision."""
        if self.fallback is not None:
            return adaptive_rule.rule_of(self.fallback)
        return network.rule_of(self.system, self.inputs, self.weights)


def ppo(system: System, path: str | os.PathLike[str] | None = None) -> Agent:
    """The agent for the paper's systems that PPO trained: the shipped one, or that at `path`."""
    return Agent(system, AgeRows(), *storage.read_as("ppo", path))


def dqn(system: System, path: str | os.PathLike[str] | None = None) -> Agent:
    """The agent for the paper's systems that DQN trained: the shipped one, or that at `path`."""
    return Agent(system, AgeRows(), *storage.read_as("dqn", path))


def network_ppo(
    system: System, path: str | os.PathLike[str] | None = None, check: bool = True
) -> Agent:
    """The agent for real networks, which revises the choices of `adaptive-index`.

    With `check`, short runs on the assumed system set it beside that index. If it is worse there,
    or further over a budget, the index decides alone. So it does on a system that is too large or
    too slow for short runs to judge.
    """
    weights, record = storage.read_as(storage.NETWORK, path)
    prior = adaptive.prior_of(system)
    agent = Agent(system, NetworkRows(tables_over(system, prior)), weights, record)
    if not checks.flag("check", check):
        return agent
    key = tuple(sorted(weights.items()))
    if not cached(storage.NETWORK, system.told, key, lambda: [_wins_a_trial(agent, prior)])[0]:
        log.info(f"network-ppo did not pass its trial on {system.name}, and follows its index")
        agent.fallback = prior
    return agent


def _wins_a_trial(agent: Agent, prior: IndexTables) -> bool:
    system = adaptive.as_modelled(agent.system)
    search = adaptive.Search(system, np.array(age_scale(agent.system)))
    if not search.is_affordable:
        return False
    rules = [adaptive_rule.rule_of(prior), agent.rule]
    with progress.task("trying network-ppo"):
        left = search.contenders(rules, search.steps // 2, _TRIAL_SEEDS, prior)
    if len(left) == 1:
        return 1 in left
    theirs, ours = left.values()
    if sum(run.time for run in ours) < adaptive.time_to_judge(system, prior):
        return False  # too short to show any harm
    index = Trial.mean_of(theirs)
    learned = Trial.mean_of(ours)
    rises = [a.objective - b.objective for a, b in zip(ours, theirs, strict=True)]
    # The network gets the benefit of the doubt, as outages make short runs noisier than a gain.
    doubt = min(np.std(rises, ddof=1) / len(rises) ** 0.5, _MOST_DOUBT * index.objective)
    return search.rank(learned._replace(objective=learned.objective - doubt)) <= search.rank(index)
