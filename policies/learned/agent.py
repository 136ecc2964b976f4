"""An agent's network, in compiled code. `evaluation/training/networks.py` has its torch twin."""

import math
import os
from typing import Any, NamedTuple

import numpy as np

from aoi_env._support.arrays import Floats, Observation
from aoi_env._support.compiled import helper, specialise, unsigned
from aoi_env._support.intrinsics import pointer_to
from aoi_env.model.system import System
from policies.indices.blocking import plan_turns
from policies.learned import storage
from policies.learned.dense import dense_layer, layers_of, read_out, rectify
from policies.learned.shortlist import INPUTS, PRIOR, SHORTLIST, SystemTables, describe
from policies.protocol.policy import Policy
from policies.protocol.rule import Decide, Memory, Rule, Seen, lazy_rule, overwrite_closed

# A source's merit is PRIOR_GAIN × its prior, plus a learned part within ±LEARNED_LIMIT. The prior's
# range exceeds twice that limit, so a source that is left waiting always wins in the end.
PRIOR_GAIN = 12.0
LEARNED_LIMIT = 12.0


class _Layers(NamedTuple):
    embed: Observation
    embed_bias: Observation
    own: Observation
    own_bias: Observation
    context: Observation
    head: Observation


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
        assumed = self.system.told
        tables, size = SystemTables.of(assumed, plan_turns(assumed)), len(self.system)
        layers = layers_of(_Layers, self.weights)
        hidden = len(layers.head)
        floats = SHORTLIST * (INPUTS + hidden) + 2 * hidden
        decide, room, work = _highest_merit(hidden), 2 * size + SHORTLIST + floats, 150 + size / 2
        return Rule(decide, (tables, layers), ["scaled_ages"], scratch_size=room, work=work)


def ppo(system: System, path: str | os.PathLike[str] | None = None) -> Agent:
    return Agent(system, *storage.read_as("ppo", path))


def dqn(system: System, path: str | os.PathLike[str] | None = None) -> Agent:
    return Agent(system, *storage.read_as("dqn", path))


@specialise
def _highest_merit(hidden: int) -> Decide:
    embed, square = dense_layer(INPUTS, hidden), dense_layer(hidden, hidden)

    @helper
    def highest_merit(seen: Seen, tables: Any, memory: Memory, scratch: Floats) -> int:
        system, layers = tables
        size = len(seen.scaled_ages)
        sources = scratch[2 * size : 2 * size + SHORTLIST]
        floats = scratch[2 * size + SHORTLIST :].view(np.float32)
        shared, mixed, floats = floats[:hidden], floats[hidden : 2 * hidden], floats[2 * hidden :]
        rows, embedded = floats[: SHORTLIST * INPUTS], floats[SHORTLIST * INPUTS :]
        overwrite_closed(seen.scaled_ages, seen.mask, 0.0)
        describe(pointer_to(system), seen.scaled_ages, scratch, sources, rows)
        listed = min(size, SHORTLIST)

        for place in range(listed):
            vector = embedded[place * hidden :]
            embed(layers.embed, rows[place * INPUTS :], layers.embed_bias, vector)
        rectify(embedded[: listed * hidden])
        for j in range(hidden):
            mixed[j] = 0.0
        for place in range(listed):
            for j in range(hidden):
                mixed[j] += embedded[unsigned(place * hidden + j)] / np.float32(listed)
        square(layers.context, mixed, layers.own_bias, shared)

        best, best_merit = 0, -math.inf
        for place in range(listed):
            square(layers.own, embedded[place * hidden :], shared, mixed)
            learned = LEARNED_LIMIT * math.tanh(read_out(layers.head, mixed) / LEARNED_LIMIT)
            merit = PRIOR_GAIN * rows[place * INPUTS + PRIOR] + learned
            if merit > best_merit:
                best, best_merit = place, merit
        return int(sources[best])

    return highest_merit
