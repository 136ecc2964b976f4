"""`network-ppo`: a network over `adaptive-index`, unless a trial shows that it does harm."""

import logging
import math
import os
from typing import Any, NamedTuple

import numpy as np

from aoi_env._jit.compiled import helper, inlined, specialise, unsigned
from aoi_env._jit.intrinsics import pointer_to
from aoi_env._util import checks, progress
from aoi_env._util.arrays import Floats, Observation
from aoi_env.model.system import System
from policies.design_cache import cached
from policies.indices import adaptive, adaptive_rule
from policies.indices.adaptive import as_modelled, prior_of
from policies.indices.adaptive_rule import record_choice
from policies.indices.tables import IndexTables
from policies.learned import network_inputs, storage
from policies.learned.agent import dense_layer, layers_of, read_out, rectify
from policies.learned.network_inputs import (
    INPUTS,
    OVERALL,
    SCRATCH,
    SHORTLIST,
    WIDTH,
    NetworkTables,
)
from policies.learned.storage import Weights
from policies.policy import Policy
from policies.rollout import Trial
from policies.rule import Decide, Memory, Rule, Seen, lazy_rule

# The agent's network, compiled. `evaluation/training/network_policy.py` has its torch twin.

LEARNED_LIMIT = 12.0  # of what the network adds to a logit


class Layers(NamedTuple):
    embed: Observation
    embed_bias: Observation
    overall: Observation
    overall_bias: Observation
    context: Observation  # from the overall row, the mean of the list, and its first
    context_bias: Observation
    own: Observation
    head: Observation
    idle: Observation
    idle_head: Observation


def rule_of(tables: NetworkTables, weights: Weights) -> Rule:
    layers = layers_of(Layers, weights, f"{network_inputs.KINDS[tables.kind]}.")
    prior = adaptive_rule.rule_of(tables.prior)
    hidden, size = len(layers.head), len(tables.fixed)
    return Rule(
        _highest_merit(hidden),
        (tables, layers),
        prior.observes,
        prior.memory,
        scratch_size=size + SHORTLIST + SCRATCH + (WIDTH + (SHORTLIST + 5) * hidden) // 2,
        work=100 + 2 * size,
        idles=prior.idles or tables.may_idle,
    )


@inlined
def _merit(prior: float, head: Observation, values: Observation) -> float:
    learned = read_out(head, values)
    return network_inputs.PRIOR_GAIN * prior + learned / math.sqrt(
        1 + (learned / LEARNED_LIMIT) ** 2
    )


@specialise
def _highest_merit(hidden: int) -> Decide:
    embed, overall = dense_layer(INPUTS, hidden), dense_layer(OVERALL, hidden)
    context, square = dense_layer(3 * hidden, hidden), dense_layer(hidden, hidden)

    @helper
    def highest_merit(seen: Seen, given: Any, memory: Memory, scratch: Floats) -> int:
        tables, layers = given
        size = len(seen.ages)
        count, end = min(size, SHORTLIST), size + SHORTLIST + SCRATCH
        listed, floats = scratch[:SHORTLIST], scratch[end:].view(np.float32)
        rows, last, floats = floats[:WIDTH], floats[WIDTH - OVERALL : WIDTH], floats[WIDTH:]
        shared, mixed, pooled = floats[:hidden], floats[hidden : 2 * hidden], floats[2 * hidden :]
        mean, embedded = pooled[hidden : 2 * hidden], pooled[2 * hidden :]  # the first follows on
        work = scratch[SHORTLIST:end]
        network_inputs.describe(pointer_to(seen), pointer_to(tables), memory, work, listed, rows)

        overall(layers.overall, last, layers.overall_bias, pooled)
        for place in range(count):
            vector = embedded[place * hidden :]
            embed(layers.embed, rows[place * INPUTS :], layers.embed_bias, vector)
        for j in range(hidden):
            mean[j] = 0.0
        rectify(pooled[: (2 + count) * hidden])
        for place in range(count):
            for j in range(hidden):
                mean[j] += embedded[unsigned(place * hidden + j)] * np.float32(1 / SHORTLIST)
        context(layers.context, pooled, layers.context_bias, shared)

        best, highest = size, -math.inf
        for place in range(count):
            if rows[place * INPUTS + network_inputs.OPEN]:
                square(layers.own, embedded[place * hidden :], shared, mixed)
                merit = _merit(rows[place * INPUTS + network_inputs.PRIOR], layers.head, mixed)
                if merit > highest:
                    best, highest = int(listed[place]), merit
        if last[network_inputs.MAY_IDLE]:
            square(layers.idle, pooled, shared, mixed)
            if _merit(last[network_inputs.IDLE_PRIOR], layers.idle_head, mixed) > highest:
                best = size
        if best < size:
            source, since_poll = tables.sources[best], seen.since_poll[best]
            record_choice(source, tables.constants, memory[best], since_poll, seen.failures[best])
        return best

    return highest_merit


# The policy: the network over `adaptive-index`, unless a trial shows that it does harm.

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
            return rule_of(self.tables, self.weights)
        return adaptive_rule.rule_of(self._prior)

    def _does_no_harm(self) -> bool:
        weights = tuple(sorted(self.weights.items()))
        if cached(storage.NETWORK, self.system.told, weights, lambda: [self._wins_a_trial()])[0]:
            return True
        log.info(f"{self.name} did not pass its trial on {self.system.name}, and follows its index")
        return False

    def _wins_a_trial(self) -> bool:
        search = adaptive.Search(as_modelled(self.system), np.array(self.age_scale))
        if not search.is_affordable:
            return False
        rules = adaptive_rule.rule_of(self._prior), rule_of(self.tables, self.weights)
        with progress.task(f"trying {self.name}"):
            theirs, ours = (search.runs(rule, search.steps // 2, _TRIAL_SEEDS) for rule in rules)
        needed = adaptive.time_to_judge(search.system, self._prior)
        if sum(run.time for run in ours) < needed:  # too short to show any harm
            return False
        prior, network = Trial.mean_of(theirs), Trial.mean_of(ours)
        rises = [a.objective - b.objective for a, b in zip(ours, theirs, strict=True)]
        # The network gets the benefit of the doubt, as outages make short runs noisier than a gain.
        doubt = min(np.std(rises, ddof=1) / len(rises) ** 0.5, _MOST_DOUBT * prior.objective)
        found = search.excess(network), network.objective - doubt
        return found <= (search.excess(prior), prior.objective)
