"""The agent's network, compiled. `evaluation/training/network/policy.py` has its torch twin."""

import math
from typing import Any, NamedTuple

import numpy as np

from aoi_env._support.arrays import Floats, Observation
from aoi_env._support.compiled import helper, specialise, vectorised
from policies.indices.adaptive import index, tuning
from policies.learned.network import inputs
from policies.learned.network.inputs import INPUTS, OVERALL, SHORTLIST, WIDTH, Tables
from policies.learned.storage import Weights
from policies.protocol.rule import Decide, Memory, Rule, Seen

LEARNED_LIMIT = 12.0  # of what the network adds to a logit


class Layers(NamedTuple):
    """Each matrix has a row for each input. All widths are padded to a multiple of 8."""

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

    @classmethod
    def of(cls, weights: Weights) -> "Layers":
        hidden = len(weights["embed.bias"])
        spare = -hidden % 8

        def matrix(key: str, is_hidden: bool = True) -> Observation:
            blocks = np.split(weights[key].T, weights[key].shape[1] // hidden if is_hidden else 1)
            return np.vstack([np.pad(b, ((0, spare * is_hidden), (0, spare))) for b in blocks])

        def vector(key: str) -> Observation:
            return np.pad(weights[key].ravel(), (0, spare))

        layers = (
            matrix("embed.weight", False),
            vector("embed.bias"),
            matrix("overall.weight", False),
            vector("overall.bias"),
            matrix("context.weight"),
            vector("context.bias"),
            matrix("own.weight"),
            vector("head.weight"),
            matrix("idle.weight"),
            vector("idle_head.weight"),
        )
        return cls._make(np.array(layer, np.float32).ravel() for layer in layers)


def rule_of(tables: Tables, weights: Weights) -> Rule:
    part = f"{inputs.KINDS[tables.kind]}."
    own = {key.removeprefix(part): layer for key, layer in weights.items() if key.startswith(part)}
    layers, prior = Layers.of(own), tuning.rule_of((tables.of, tables.k))
    hidden, size = len(layers.head), len(tables.fixed)
    return Rule(
        _highest_merit(hidden),
        (tables, layers),
        prior.observes,
        prior.memory,
        scratch_size=size + 3 * SHORTLIST + (WIDTH + (SHORTLIST + 5) * hidden) // 2,
        work=100 + 2 * size,
        idles=prior.idles or tables.may_idle,
    )


@specialise
def _dense(width: int, hidden: int) -> Any:
    """Sizes that are known when it compiles let it keep the sums in registers."""

    @vectorised
    def dense(
        matrix: Observation, values: Observation, bias: Observation, out: Observation
    ) -> None:
        for j in range(hidden):
            total = bias[j]
            for i in range(width):
                total += values[i] * matrix[i * hidden + j]
            out[j] = total

    return dense


@vectorised
def _rectify(values: Observation) -> None:
    for j in range(len(values)):
        values[j] = max(values[j], np.float32(0))


@vectorised
def _merit(prior: float, head: Observation, values: Observation) -> float:
    learned = np.float32(0)
    for j in range(len(head)):
        learned += head[j] * max(values[j], np.float32(0))
    return inputs.PRIOR_GAIN * prior + float(
        learned / math.sqrt(1 + (learned / LEARNED_LIMIT) ** 2)
    )


@specialise
def _highest_merit(hidden: int) -> Decide:
    embed, overall = _dense(INPUTS, hidden), _dense(OVERALL, hidden)
    context, square = _dense(3 * hidden, hidden), _dense(hidden, hidden)

    @helper
    def highest_merit(seen: Seen, given: Any, balances: Memory, scratch: Floats) -> int:
        tables, layers = given
        size = len(seen.ages)
        count, end = min(size, SHORTLIST), size + 3 * SHORTLIST
        listed, floats = scratch[:SHORTLIST], scratch[end:].view(np.float32)
        rows, last, floats = floats[:WIDTH], floats[WIDTH - OVERALL : WIDTH], floats[WIDTH:]
        shared, mixed, pooled = floats[:hidden], floats[hidden : 2 * hidden], floats[2 * hidden :]
        mean, embedded = pooled[hidden : 2 * hidden], pooled[2 * hidden :]  # the first follows on
        inputs.describe(seen, tables, balances, scratch[SHORTLIST:end], listed, rows)

        overall(layers.overall, last, layers.overall_bias, pooled)
        for place in range(count):
            embed(
                layers.embed, rows[place * INPUTS :], layers.embed_bias, embedded[place * hidden :]
            )
        for j in range(hidden):
            mean[j] = 0.0
        _rectify(pooled[: (2 + count) * hidden])
        for place in range(count):
            for j in range(hidden):
                mean[j] += embedded[place * hidden + j] * np.float32(1 / SHORTLIST)
        context(layers.context, pooled, layers.context_bias, shared)

        best, highest = size, -math.inf
        for place in range(count):
            if rows[place * INPUTS + inputs.OPEN]:
                square(layers.own, embedded[place * hidden :], shared, mixed)
                merit = _merit(rows[place * INPUTS + inputs.PRIOR], layers.head, mixed)
                if merit > highest:
                    best, highest = int(listed[place]), merit
        if last[inputs.MAY_IDLE]:
            square(layers.idle, pooled, shared, mixed)
            if _merit(last[inputs.IDLE_PRIOR], layers.idle_head, mixed) > highest:
                best = size
        if best < size:
            index.charge(tables.of, balances, best, seen.since_poll[best])
        return best

    return highest_merit
