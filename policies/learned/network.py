"""The forward pass of every agent, as a compiled rule.

Each shortlisted source's row of inputs is embedded. The mean of those vectors gives a context,
together with the first of them and the embedded overall row if the inputs have one. A second layer
then scores each source in that context, and the score moves its merit away from its prior's.
`evaluation/training/` has the same networks in torch.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils

from aoi_env._jit.addresses import array_at, intrinsic, singles_at
from aoi_env._jit.compiled import helper, merged, signed, specialise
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
        """The network for this system among an agent's weights, by the names in `_LAYERS`."""

    @abstractmethod
    def rule(self, system: System, decide: Decide, layers: Observation, room: int) -> Rule:
        """The rule with the tables `(own, layers)`, and `room` more scratch than `describe`'s."""


_LAYERS = (
    *("embed", "embed_bias", "overall", "overall_bias", "context", "context_bias"),
    *("own", "head", "idle", "idle_head"),
)
_singles = array_at(np.dtype(np.float32))
_floats = array_at(np.dtype(float))


def rule_of(system: System, inputs: InputRows, weights: Weights) -> Rule:
    """The rule that takes the action of highest merit. Its layers lie end to end in one array."""
    stored = inputs.layers(system, weights)
    layers = {name: _flattened(stored, name) for name in _LAYERS}
    kind = type(inputs)
    decide = _highest_merit(kind, tuple(map(len, layers.values())))
    room = _room(kind, len(layers["head"]))
    return inputs.rule(system, decide, np.concatenate([*layers.values()]), room)


def _flattened(weights: Mapping[str, np.ndarray], name: str) -> Observation:
    """One of torch's arrays, flat, with a row for each input, and zeros to pad hidden vectors."""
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
def _dense_layer(width: int, hidden: int, is_rectified: bool = True) -> Any:
    """The compiled `dense(matrix, bias, inputs, outputs)`, which takes addresses of float32.

    All the sums are in one LLVM vector, since numba's own SIMD loop keeps one register of sums, and
    so waits on each multiplication.
    """

    def plain(matrix: int, bias: int, inputs: int, outputs: int) -> None:
        rows = _singles(matrix, width * hidden).reshape(width, hidden)
        sums = _singles(bias, hidden) + _singles(inputs, width) @ rows
        _singles(outputs, hidden)[:] = np.maximum(sums, 0) if is_rectified else sums

    def generate(context: Any, builder: Any, signature: Any, addresses: Any) -> None:
        vector = ir.VectorType(ir.FloatType(), hidden)
        lanes = ir.VectorType(cgutils.int32_t, hidden)
        matrix = builder.inttoptr(addresses[0], vector.element.as_pointer())
        bias = builder.inttoptr(addresses[1], vector.as_pointer())
        inputs = builder.inttoptr(addresses[2], vector.element.as_pointer())
        outputs = builder.inttoptr(addresses[3], vector.as_pointer())

        sums = cgutils.alloca_once_value(builder, builder.load(bias, align=4))
        with cgutils.for_range(builder, cgutils.intp_t(width)) as loop:
            value = builder.load(builder.gep(inputs, [loop.index]))
            first = builder.insert_element(vector(None), value, cgutils.int32_t(0))
            spread = builder.shuffle_vector(first, first, lanes(None))
            start = builder.gep(matrix, [builder.mul(loop.index, cgutils.intp_t(hidden))])
            row = builder.load(builder.bitcast(start, vector.as_pointer()), align=4)
            product = builder.fmul(spread, row, flags=["contract"])
            builder.store(builder.fadd(builder.load(sums), product, flags=["contract"]), sums)
        result = builder.load(sums)
        if is_rectified:
            zeros = vector(None)
            result = builder.select(builder.fcmp_ordered(">", result, zeros), result, zeros)
        builder.store(result, outputs, align=4)

    def dense(typing: Any, matrix: Any, bias: Any, inputs: Any, outputs: Any) -> Any:
        return numba.void(numba.int64, numba.int64, numba.int64, numba.int64), generate

    return intrinsic(dense, plain)


@helper(simd=True)
def _dot(one: int, other: int, size: int) -> float:
    """The inner product of the float32 vectors at two addresses."""
    total = np.float32(0)
    for j in range(size):
        total += singles_at(one)[j] * singles_at(other)[j]
    return float(total)


def width_of(kind: type[InputRows]) -> int:
    """The number of inputs in all the rows."""
    return kind.shortlist * len(kind.per_source) + len(kind.overall)


def _room(kind: type[InputRows], hidden: int) -> int:
    """The scratch of the forward pass: the shortlist, and then the rows and vectors in float32."""
    return kind.shortlist + (width_of(kind) + (kind.shortlist + 4) * hidden + 1) // 2


@specialise
def _highest_merit(kind: type[InputRows], sizes: tuple[int, ...]) -> Decide:
    """The forward pass of a network whose `_LAYERS` have these sizes."""
    describe = kind.describe
    merit_of = kind.merit
    remember = kind.remember
    shortlist = kind.shortlist
    hidden = sizes[_LAYERS.index("head")]
    room = _room(kind, hidden)
    width = width_of(kind)
    has_overall = bool(kind.overall)
    prior = kind.per_source.index("prior")
    is_open = kind.per_source.index("is_open" if "is_open" in kind.per_source else "present")

    # Offsets in bytes, of the layers and then in the scratch. Slices are slow to compile.
    starts = itertools.accumulate((4 * size for size in sizes[:-1]), initial=0)
    embed, embed_bias, whole, whole_bias, context, context_bias, own, head, idle, idle_head = starts
    row_size = 4 * len(kind.per_source)
    vector_size = 4 * hidden
    last_row = shortlist * row_size
    shared = 4 * width
    mixed = shared + vector_size
    overall = mixed + vector_size
    mean = overall + vector_size
    embedded = mean + vector_size
    pooled = overall if has_overall else mean

    embed_source = _dense_layer(len(kind.per_source), hidden)
    embed_overall = _dense_layer(len(kind.overall), hidden)
    find_context = _dense_layer(3 * hidden if has_overall else hidden, hidden, False)
    mix = _dense_layer(hidden, hidden)

    @merged
    def highest_merit(seen: Seen, parts: Any, memory: Memory, scratch: Floats) -> int:
        tables = parts[0]
        layers = parts[1].ctypes.data
        size = len(seen.scaled_ages)
        count = min(size, signed(shortlist))
        listed = scratch  # which begins with it
        rows = scratch.ctypes.data + 8 * shortlist
        rest = _floats(scratch.ctypes.data + 8 * room, len(scratch) - room)
        describe(seen, tables, memory, rest, listed, _singles(rows, width))

        means = singles_at(rows + mean)
        for j in range(hidden):
            means[j] = 0.0
        for place in range(count):
            vector = rows + embedded + place * vector_size
            embed_source(layers + embed, layers + embed_bias, rows + place * row_size, vector)
            for j in range(hidden):
                means[j] += singles_at(vector)[j] * np.float32(1 / shortlist)
        if has_overall:
            embed_overall(layers + whole, layers + whole_bias, rows + last_row, rows + overall)
        find_context(layers + context, layers + context_bias, rows + pooled, rows + shared)

        best = int(listed[0])
        highest = -math.inf
        for place in range(count):
            row = singles_at(rows + place * row_size)
            if row[is_open]:
                mix(
                    layers + own, rows + shared, rows + embedded + place * vector_size, rows + mixed
                )
                merit = merit_of(row[prior], _dot(layers + head, rows + mixed, signed(hidden)))
                if merit > highest:
                    best = int(listed[place])
                    highest = merit
        row = singles_at(rows + last_row)
        if has_overall and row[0]:
            mix(layers + idle, rows + shared, rows + overall, rows + mixed)
            if merit_of(row[1], _dot(layers + idle_head, rows + mixed, signed(hidden))) > highest:
                return size
        remember(seen, tables, memory, best)
        return best

    return highest_merit
