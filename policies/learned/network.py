"""The forward pass of every agent, as a compiled rule.

Each shortlisted source's row of inputs is embedded. The mean of those vectors gives a context,
together with the first of them and the embedded overall row if the inputs have one. A second layer
then scores each source in that context, and the score moves its merit away from its prior's.
`evaluation/training/` has the same networks in torch.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils

from aoi_env._jit.addresses import intrinsic
from aoi_env._jit.compiled import helper, specialise, unsigned
from aoi_env._util.arrays import Floats, Observation
from aoi_env.model.system import System
from policies.rule import Decide, Memory, Rule, Seen

Weights = dict[str, np.ndarray]
LEARNED_LIMIT = 12.0  # of what the network adds to a merit, or takes from it
_LANES = 8  # hidden widths are padded to a multiple of this


class InputRows(ABC):
    """What one kind of agent sees: a row for each shortlisted source, and then an overall row.

    Attributes:
        shortlist: The most sources that it lists.
        per_source: The names in a source's row, with `prior`. `is_open`, or else `present`, tells
            whether the source may be chosen.
        overall: The names in the overall row: none, or `may_idle`, `idle_prior` and any others.
        describe: The compiled `(seen, tables, memory, scratch, listed, rows)`, which fills `listed`
            with the shortlist, best first, and `rows` with the inputs.
        merit: The compiled `(prior, score)`, which keeps the score within `LEARNED_LIMIT`.
        remember: The compiled `(seen, tables, memory, source)`, called with each source chosen.
    """

    shortlist: ClassVar[int]
    per_source: ClassVar[tuple[str, ...]]
    overall: ClassVar[tuple[str, ...]] = ()
    describe: ClassVar[Any]
    merit: ClassVar[Any]
    remember: ClassVar[Any]

    @abstractmethod
    def layers(self, system: System, weights: Weights) -> Weights:
        """The network for this system among an agent's stored weights, by the names in `Layers`."""

    @abstractmethod
    def rule(self, system: System, decide: Decide, layers: "Layers", room: int) -> Rule:
        """The rule with the tables `(own, layers)`, and `room` more scratch than `describe`'s."""


class Layers(NamedTuple):
    """A network as flat arrays, with a row of each matrix for each input. Absent ones are empty."""

    embed: Observation
    embed_bias: Observation
    overall: Observation
    overall_bias: Observation
    context: Observation
    context_bias: Observation
    own: Observation
    head: Observation
    idle: Observation
    idle_head: Observation


def rule_of(system: System, inputs: InputRows, weights: Weights) -> Rule:
    """The rule that takes the action of highest merit."""
    stored = inputs.layers(system, weights)
    layers = Layers._make(_flattened(stored, name) for name in Layers._fields)
    hidden = len(layers.head)
    kind = type(inputs)
    return inputs.rule(system, _highest_merit(kind, hidden), layers, _room(kind, hidden))


def _flattened(weights: Mapping[str, np.ndarray], name: str) -> Observation:
    """One of torch's arrays, with each hidden vector padded by zeros."""
    key = name.replace("_bias", ".bias") if name.endswith("_bias") else f"{name}.weight"
    if key not in weights:
        return np.empty(0, np.float32)
    values = weights[key].astype(np.float32)
    if name.endswith(("_bias", "head")):
        return np.pad(values.ravel(), (0, -values.size % _LANES))
    hidden = len(values)
    spare = -hidden % _LANES
    if name in ("embed", "overall"):
        return np.pad(values.T, ((0, 0), (0, spare))).ravel()
    blocks = values.T.reshape(-1, hidden, hidden)
    return np.pad(blocks, ((0, 0), (0, spare), (0, spare))).ravel()


@specialise
def _dense_layer(hidden: int, is_rectified: bool) -> Any:
    """The compiled `dense(matrix, bias, floats, start, target)`.

    It reads its inputs from `floats[start:]`, and writes its outputs to `floats[target:]`. All the
    sums are in one LLVM vector, since numba's own SIMD loop keeps one register of sums, and so
    waits on each multiplication.
    """

    def plain(matrix: Any, bias: Any, floats: Any, start: int, target: int) -> None:
        rows = matrix.reshape(-1, hidden)
        sums = bias[:hidden] + floats[start : start + len(rows)] @ rows
        floats[target : target + hidden] = np.maximum(sums, 0) if is_rectified else sums

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        matrix, bias, floats = (
            context.make_array(signature.args[k])(context, builder, arguments[k]) for k in range(3)
        )
        width = builder.udiv(matrix.nitems, cgutils.intp_t(hidden))
        values = builder.gep(floats.data, [arguments[3]])
        vector = ir.VectorType(ir.FloatType(), hidden)
        lanes = ir.VectorType(cgutils.int32_t, hidden)

        def vector_at(array: Any, place: Any) -> Any:
            return builder.bitcast(builder.gep(array.data, [place]), vector.as_pointer())

        biases = builder.load(vector_at(bias, cgutils.intp_t(0)), align=4)
        sums = cgutils.alloca_once_value(builder, biases)
        with cgutils.for_range(builder, width) as loop:
            value = builder.load(builder.gep(values, [loop.index]))
            first = builder.insert_element(vector(None), value, cgutils.int32_t(0))
            spread = builder.shuffle_vector(first, first, lanes(None))
            row = vector_at(matrix, builder.mul(loop.index, cgutils.intp_t(hidden)))
            product = builder.fmul(spread, builder.load(row, align=4), flags=["contract"])
            builder.store(builder.fadd(builder.load(sums), product, flags=["contract"]), sums)
        result = builder.load(sums)
        if is_rectified:
            zeros = vector(None)
            result = builder.select(builder.fcmp_ordered(">", result, zeros), result, zeros)
        builder.store(result, vector_at(floats, arguments[4]), align=4)

    def dense(typing: Any, matrix: Any, bias: Any, floats: Any, start: Any, target: Any) -> Any:
        return numba.void(matrix, bias, floats, numba.intp, numba.intp), generate

    return intrinsic(dense, plain)


@helper(simd=True)
def _read_out(head: Observation, floats: Observation, start: int) -> float:
    total = np.float32(0)
    for j in range(len(head)):
        total += head[j] * floats[unsigned(start + j)]
    return float(total)


def width_of(kind: type[InputRows]) -> int:
    """The number of inputs in all the rows."""
    return kind.shortlist * len(kind.per_source) + len(kind.overall)


def _room(kind: type[InputRows], hidden: int) -> int:
    """The scratch of the forward pass: the shortlist, and then the rows and vectors in float32."""
    return kind.shortlist + (width_of(kind) + (kind.shortlist + 4) * hidden + 1) // 2


@specialise
def _highest_merit(kind: type[InputRows], hidden: int) -> Decide:
    describe = kind.describe
    merit_of = kind.merit
    remember = kind.remember
    shortlist = kind.shortlist
    room = _room(kind, hidden)
    has_overall = bool(kind.overall)
    row_width = len(kind.per_source)
    prior = kind.per_source.index("prior")
    is_open = kind.per_source.index("is_open" if "is_open" in kind.per_source else "present")

    # Where things lie among the floats. Slices would be plainer, but each is slow to compile.
    last_row = shortlist * row_width
    shared = width_of(kind)
    mixed = shared + hidden
    overall = mixed + hidden
    mean = overall + hidden
    embedded = mean + hidden
    pooled = overall if has_overall else mean

    linear = _dense_layer(hidden, False)
    rectified = _dense_layer(hidden, True)

    @helper(inline=False)
    def highest_merit(seen: Seen, parts: Any, memory: Memory, scratch: Floats) -> int:
        tables = parts[0]
        layers = parts[1]
        size = len(seen.scaled_ages)
        count = min(size, shortlist)
        listed = scratch  # which begins with it
        floats = scratch[shortlist:room].view(np.float32)
        describe(seen, tables, memory, scratch[room:], listed, floats)

        for j in range(hidden):
            floats[mean + j] = 0.0
        for place in range(count):
            vector = embedded + place * hidden
            rectified(layers.embed, layers.embed_bias, floats, place * row_width, vector)
            for j in range(hidden):
                floats[mean + j] += floats[unsigned(vector + j)] * np.float32(1 / shortlist)
        if has_overall:
            rectified(layers.overall, layers.overall_bias, floats, last_row, overall)
        linear(layers.context, layers.context_bias, floats, pooled, shared)
        bias = floats[shared:]

        best = int(listed[0])
        highest = -math.inf
        for place in range(count):
            row = place * row_width
            if floats[row + is_open]:
                rectified(layers.own, bias, floats, embedded + place * hidden, mixed)
                merit = merit_of(floats[row + prior], _read_out(layers.head, floats, mixed))
                if merit > highest:
                    best = int(listed[place])
                    highest = merit
        if has_overall and floats[last_row]:
            rectified(layers.idle, bias, floats, overall, mixed)
            if merit_of(floats[last_row + 1], _read_out(layers.idle_head, floats, mixed)) > highest:
                return size
        remember(seen, tables, memory, best)
        return best

    return highest_merit
