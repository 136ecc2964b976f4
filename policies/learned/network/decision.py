"""The agent's network, compiled. `evaluation/training/network/policy.py` has its torch twin."""

import math
from typing import Any, NamedTuple

import numpy as np

from aoi_env._support.arrays import Floats, Observation
from aoi_env._support.compiled import helper, inlined, specialise, unsigned
from aoi_env._support.intrinsics import pointer_to
from policies.indices.adaptive import index
from policies.indices.adaptive.compiled import record_choice
from policies.learned.dense import dense_layer, layers_of, read_out, rectify
from policies.learned.network import fields, inputs
from policies.learned.network.fields import INPUTS, OVERALL, SHORTLIST, WIDTH
from policies.learned.network.inputs import SCRATCH
from policies.learned.network.tables import NetworkTables
from policies.learned.storage import Weights
from policies.protocol.rule import Decide, Memory, Rule, Seen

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
    layers = layers_of(Layers, weights, f"{fields.KINDS[tables.kind]}.")
    prior = index.rule_of(tables.prior)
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
    return fields.PRIOR_GAIN * prior + learned / math.sqrt(1 + (learned / LEARNED_LIMIT) ** 2)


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
        inputs.describe(pointer_to(seen), pointer_to(tables), memory, work, listed, rows)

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
            if rows[place * INPUTS + fields.OPEN]:
                square(layers.own, embedded[place * hidden :], shared, mixed)
                merit = _merit(rows[place * INPUTS + fields.PRIOR], layers.head, mixed)
                if merit > highest:
                    best, highest = int(listed[place]), merit
        if last[fields.MAY_IDLE]:
            square(layers.idle, pooled, shared, mixed)
            if _merit(last[fields.IDLE_PRIOR], layers.idle_head, mixed) > highest:
                best = size
        if best < size:
            source, since_poll = tables.sources[best], seen.since_poll[best]
            record_choice(source, tables.constants, memory[best], since_poll, seen.failures[best])
        return best

    return highest_merit
