"""An agent's network, in compiled code. `evaluation/training/networks.py` has its torch twin."""

import math
import os
from typing import Any

import numpy as np

from aoi_env._support.arrays import Floats, Observation
from aoi_env._support.compiled import helper, vectorised
from aoi_env.model.system import System
from policies.indices.blocking import plan_turns
from policies.learned import storage
from policies.learned.shortlist import INPUTS, PRIOR, SHORTLIST, SystemTables, describe
from policies.protocol.policy import Policy
from policies.protocol.rule import Memory, Rule, Seen, lazy_rule, overwrite_closed

# A source's merit is PRIOR_GAIN × its prior, plus a learned part within ±LEARNED_LIMIT. The prior's
# range exceeds twice that limit, so a source that is left waiting always wins in the end.
PRIOR_GAIN = 12.0
LEARNED_LIMIT = 12.0


class Agent(Policy):
    """Polls the shortlisted source of highest merit. `record` tells how the weights were made."""

    def __init__(
        self, system: System, weights: storage.Weights, record: dict[str, Any] | None = None
    ) -> None:
        super().__init__(system)
        self.weights = weights
        self.record = record or {}

    @lazy_rule
    def rule(self) -> Rule:
        told = self.system.told
        tables, size = SystemTables.of(told, plan_turns(told)), len(self.system)
        layers = tuple(np.array(self.weights[key], np.float32, order="C") for key in storage.LAYERS)
        hidden = len(self.weights["embed.bias"])
        floats = SHORTLIST * (INPUTS + hidden) + 2 * hidden
        return Rule(
            _highest_merit,
            (tables, layers),
            observes=["scaled_ages"],
            scratch_size=2 * size + SHORTLIST + floats,
            work=150 + size / 2,
        )


def ppo(system: System, path: str | os.PathLike[str] | None = None) -> Agent:
    return Agent(system, *storage.read_as("ppo", path))


def dqn(system: System, path: str | os.PathLike[str] | None = None) -> Agent:
    return Agent(system, *storage.read_as("dqn", path))


@vectorised
def _add_layer(matrix: Observation, inputs: Observation, outputs: Observation) -> None:
    for j in range(len(outputs)):
        total = np.float32(0)
        for i in range(len(inputs)):
            total += matrix[j, i] * inputs[i]
        outputs[j] += total


@helper
def _highest_merit(seen: Seen, tables: Any, memory: Memory, scratch: Floats) -> int:
    system, (embed, embed_bias, own, own_bias, context, head) = tables
    size, hidden = len(seen.scaled_ages), len(embed_bias)
    sources = scratch[2 * size : 2 * size + SHORTLIST]
    floats = scratch[2 * size + SHORTLIST :].view(np.float32)
    shared, mixed, floats = floats[:hidden], floats[hidden : 2 * hidden], floats[2 * hidden :]
    rows, embedded = floats[: SHORTLIST * INPUTS], floats[SHORTLIST * INPUTS :]
    overwrite_closed(seen.scaled_ages, seen.mask, 0.0)
    describe(system, seen.scaled_ages, scratch, sources, rows)

    listed = min(size, SHORTLIST)
    for j in range(hidden):
        mixed[j], shared[j] = 0.0, own_bias[j]
    for place in range(listed):
        vector = embedded[place * hidden : (place + 1) * hidden]
        for j in range(hidden):
            vector[j] = embed_bias[j]
        _add_layer(embed, rows[place * INPUTS : (place + 1) * INPUTS], vector)
        for j in range(hidden):
            vector[j] = max(vector[j], np.float32(0))
            mixed[j] += vector[j] / np.float32(listed)
    _add_layer(context, mixed, shared)

    best, best_merit = 0, -math.inf
    for place in range(listed):
        for j in range(hidden):
            mixed[j] = shared[j]
        _add_layer(own, embedded[place * hidden : (place + 1) * hidden], mixed)
        learned = 0.0
        for j in range(hidden):
            learned += head[0, j] * max(mixed[j], np.float32(0))
        merit = PRIOR_GAIN * rows[place * INPUTS + PRIOR]
        merit += LEARNED_LIMIT * math.tanh(learned / LEARNED_LIMIT)
        if merit > best_merit:
            best, best_merit = place, merit
    return int(sources[best])
