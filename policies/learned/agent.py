"""An agent's network, in compiled code. `evaluation/training/networks.py` has its torch twin."""

import math
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils

from aoi_env._jit.cache import stamp_of
from aoi_env._jit.compiled import helper, specialise, unsigned, vectorised
from aoi_env._jit.intrinsics import intrinsic, pointer_to
from aoi_env._util.arrays import Floats, Observation
from aoi_env.model.system import System
from policies.indices.tables import plan_turns
from policies.learned import storage
from policies.learned.age_inputs import INPUTS, PRIOR, SHORTLIST, SystemTables, describe
from policies.policy import Policy
from policies.rule import Decide, Memory, Rule, Seen, lazy_rule, overwrite_closed

# A network's layers, in the form in which compiled code is quickest with them.

_LANES = 8  # hidden widths are padded to a multiple of this


def layers_of(kind: Any, weights: Mapping[str, Observation], prefix: str = "") -> Any:
    """A named tuple of this `kind`, whose fields are torch's layers, and `_bias` for a bias."""

    def flat(name: str) -> Observation:
        key = name.replace("_bias", ".bias") if name.endswith("_bias") else f"{name}.weight"
        values = weights[prefix + key]
        if name.endswith(("_bias", "head")):
            return np.pad(values.ravel(), (0, -values.size % _LANES)).astype(np.float32)
        return _as_matrix(values, takes_hidden=name not in ("embed", "overall"))

    return kind._make(map(flat, kind._fields))


def _as_matrix(weights: Observation, takes_hidden: bool) -> Observation:
    """Flat, with a row for each input. The inputs may be one or more hidden vectors."""
    hidden, width = weights.shape
    spare = -hidden % _LANES
    blocks = np.split(weights.T, width // hidden if takes_hidden else 1)
    padded = [np.pad(block, ((0, spare * takes_hidden), (0, spare))) for block in blocks]
    return np.vstack(padded).astype(np.float32).ravel()


@specialise
def dense_layer(width: int, hidden: int) -> Any:
    """The compiled `dense(matrix, values, bias, out)`, with all the sums in one LLVM vector.

    numba's own SIMD loop keeps one register of sums, and so waits on each multiplication.
    """

    def plain(matrix: Any, values: Any, bias: Any, out: Any) -> None:
        out[:hidden] = bias[:hidden] + values[:width] @ matrix.reshape(width, hidden)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        matrix, values, bias, out = (
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(signature.args, arguments, strict=True)
        )
        vector, lanes = (ir.VectorType(kind, hidden) for kind in (ir.FloatType(), cgutils.int32_t))
        bias, out = (builder.bitcast(data, vector.as_pointer()) for data in (bias, out))
        sums = cgutils.alloca_once_value(builder, builder.load(bias, align=4))
        with cgutils.for_range(builder, cgutils.intp_t(width)) as loop:
            value = builder.load(builder.gep(values, [loop.index]))
            first = builder.insert_element(vector(None), value, cgutils.int32_t(0))
            start = builder.gep(matrix, [builder.mul(loop.index, cgutils.intp_t(hidden))])
            row = builder.load(builder.bitcast(start, out.type), align=4)
            spread = builder.shuffle_vector(first, first, lanes(None))
            product = builder.fmul(spread, row, flags=["contract"])
            builder.store(builder.fadd(builder.load(sums), product, flags=["contract"]), sums)
        builder.store(builder.load(sums), out, align=4)

    def dense(typing: Any, matrix: Any, values: Any, bias: Any, out: Any) -> Any:
        return numba.void(matrix, values, bias, out), generate

    layer = intrinsic(dense, plain)
    layer.stamp = stamp_of(generate, {})  # with the sizes
    return layer


@vectorised
def rectify(values: Observation) -> None:
    for j in range(len(values)):
        values[j] = max(values[j], np.float32(0))


@vectorised
def read_out(head: Observation, values: Observation) -> float:
    """The last layer, on `values` that are not rectified yet."""
    total = np.float32(0)
    for j in range(len(head)):
        total += head[j] * max(values[j], np.float32(0))
    return float(total)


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
