"""What compiled code needs and numba lacks, written in LLVM. Each has a twin in plain Python."""

import hashlib
import struct
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeVar

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils
from numba.cpython.unsafe import numbers

IS_COMPILING = not numba.config.DISABLE_JIT
_CACHE_LINE = 64  # bytes

T = TypeVar("T")


class PointerType(numba.types.Type):  # type: ignore[misc]
    """To a named tuple, whose fields compiled code reads through it as if it were the tuple.

    A field that is a named tuple itself is read as a pointer.
    """

    def __init__(self, target: Any) -> None:
        self.target = target
        # The full name has thousands of letters, and would go into every symbol and message.
        short = hashlib.sha256(str(target).encode()).hexdigest()[:12]
        super().__init__(f"{target.instance_class.__name__}_{short}*")

    @property
    def key(self) -> Any:
        return self.target


@numba.extending.register_model(PointerType)
class _PointerModel(numba.extending.models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, models: Any, kind: PointerType) -> None:
        super().__init__(models, kind, models.lookup(kind.target).get_value_type().as_pointer())


@numba.extending.infer_getattr
class _Fields(numba.core.typing.templates.AttributeTemplate):  # type: ignore[misc]
    key = PointerType

    def generic_resolve(self, kind: PointerType, name: str) -> Any:
        field = dict(zip(kind.target.fields, kind.target, strict=True)).get(name)
        return PointerType(field) if isinstance(field, numba.types.BaseNamedTuple) else field


@numba.extending.lower_getattr_generic(PointerType)  # type: ignore[untyped-decorator]
def _field(context: Any, builder: Any, kind: PointerType, pointer: Any, name: str) -> Any:
    place = kind.target.fields.index(name)
    field = cgutils.gep_inbounds(builder, pointer, 0, place)
    is_tuple = isinstance(kind.target[place], numba.types.BaseNamedTuple)
    return field if is_tuple else builder.load(field)


class _Resident:
    """numba would unpack each array of a tuple at every call, in code compiled for every kernel."""

    _types: ClassVar[dict[object, PointerType]] = {}  # `typeof` takes as long as 1,000 steps

    def __init__(self, value: Any) -> None:
        kinds: list[object] = []
        words: list[bytes] = []
        _lay_out(value, kinds, words)
        if (key := tuple(kinds)) not in self._types:
            self._types[key] = PointerType(numba.typeof(value))
        self._kept = value, (memory := np.frombuffer(b"".join(words), np.int64))
        self._numba_type_, self.address = self._types[key], memory.ctypes.data


def _lay_out(parts: tuple[Any, ...], kinds: list[object], words: list[bytes]) -> None:
    """Adds each part's kind, and its compiled words. So a truth value must end its tuple."""
    kinds.append(type(parts))
    for part in parts:
        if isinstance(part, np.ndarray):
            fields = 0, 0, part.size, part.itemsize, part.ctypes.data, *part.shape, *part.strides
            kinds.append((part.dtype, part.ndim, part.flags.num))
            words.append(struct.pack(f"{len(fields)}q", *fields))
        elif isinstance(part, tuple):
            _lay_out(part, kinds, words)
        else:
            kinds.append(type(part))
            words.append(struct.pack("d" if isinstance(part, float) else "q", part or 0))


@numba.extending.unbox(PointerType)  # type: ignore[untyped-decorator]
def _address_of(kind: PointerType, resident: Any, c: Any) -> Any:
    number = c.pyapi.object_getattr_string(resident, "address")
    pointer = c.builder.bitcast(c.pyapi.long_as_voidptr(number), c.context.get_value_type(kind))
    c.pyapi.decref(number)
    return numba.extending.NativeValue(pointer)


def intrinsic(typer: Callable[..., Any], plain: Callable[..., Any]) -> Any:
    return numba.extending.intrinsic(typer) if IS_COMPILING else plain


def _expect_true(typing: Any, condition: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        flag = ir.IntType(1)
        kind = ir.FunctionType(flag, [flag, flag])
        expect = builder.module.declare_intrinsic("llvm.expect", [flag], kind)
        return builder.call(expect, [arguments[0], flag(1)])

    return numba.boolean(numba.boolean), generate


def _count_ones(typing: Any, word: Any) -> Any:
    return word(word), lambda context, builder, _, given: builder.ctpop(given[0])


def _store_on_stack(typing: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        copied = builder.load(arguments[0]) if is_pointer else arguments[0]
        return cgutils.alloca_once_value(builder, copied)

    is_pointer = isinstance(value, PointerType)
    return (value if is_pointer else PointerType(value))(value), generate


def _load(typing: Any, pointer: Any) -> Any:
    return pointer.target(pointer), lambda context, builder, _, given: builder.load(given[0])


def _pointer_in(typing: Any, addresses: Any, index: Any, like: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(addresses)(context, builder, arguments[0]).data
        return builder.inttoptr(builder.load(builder.gep(data, [arguments[1]])), arguments[2].type)

    return like(addresses, index, like), generate


def addresses_of(residents: Sequence[Any]) -> Any:
    """For `pointer_in`. They must be of one type, and the caller must keep them."""
    if not IS_COMPILING:
        return residents
    assert all(each._numba_type_ == residents[0]._numba_type_ for each in residents)
    return np.array([each.address for each in residents])


def _prefetch(typing: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        start = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        word, size = cgutils.int32_t, context.get_abi_sizeof(data.type.pointee)
        kind = ir.FunctionType(ir.VoidType(), [start.type, word, word, word])
        fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for offset in (*range(0, size, _CACHE_LINE), size - 1):
            builder.call(fetch, [builder.gep(start, [word(offset)]), word(0), word(3), word(1)])

    return numba.void(array, index), generate


# `prefetch(array, index)` starts to load an item of a contiguous array. Any index is safe.
prefetch: Callable[[Any, int], None] = intrinsic(_prefetch, lambda array, index: None)
# Marks a condition as nearly always true, so that the rare branch pays for saving registers.
usually: Callable[[Any], bool] = intrinsic(_expect_true, bool)
count_ones: Callable[[int], int] = intrinsic(_count_ones, int.bit_count)
# Of a word that is not 0.
trailing_zeros: Callable[[int], int] = (
    numbers.trailing_zeros if IS_COMPILING else lambda word: (~word & word - 1).bit_count()
)
# numba passes a tuple of arrays as dozens of words, which is slow to compile and to call with.
# This copies a tuple, or what a pointer points to, into the calling function's stack frame.
pointer_to: Callable[[T], T] = intrinsic(_store_on_stack, lambda value: value)
# From Python, a tuple goes to a kernel as `resident(tuple)`, a pointer, which is then `loaded`.
resident: Callable[[Any], Any] = _Resident if IS_COMPILING else lambda value: value
loaded: Callable[[T], T] = intrinsic(_load, lambda value: value)
# `pointer_in(addresses_of(residents), index, residents[0])` is `residents[index]`.
pointer_in: Callable[[Any, int, T], T] = intrinsic(_pointer_in, lambda listed, k, like: listed[k])


def _checked_call(
    context: Any, builder: Any, callee: Any, returned: Any, parameters: Any, packed: Any
) -> Any:
    convention, values = context.call_conv, cgutils.unpack_tuple(builder, packed)
    status, result = convention.call_function(builder, callee, returned, parameters, values)
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return result


def external_call(compiled: Any, symbol: str) -> Any:
    """A function for compiled code, which calls numba's result `compiled` by this symbol."""
    returned, parameters = compiled.signature.return_type, compiled.signature.args
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    binding.add_symbol(symbol, address)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = context.call_conv.get_function_type(returned, parameters)
        callee = cgutils.get_or_insert_function(builder.module, kind, symbol)
        return _checked_call(context, builder, callee, returned, parameters, arguments[0])

    def call(typing: Any, *arguments: Any) -> Any:
        return returned(numba.types.StarArgTuple.from_types(parameters)), generate

    return numba.extending.intrinsic(call)


def _call_at(typing: Any, address: Any, *arguments: Any) -> Any:
    parameters = tuple(map(numba.types.unliteral, arguments))

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        kind = context.call_conv.get_function_type(parameters[-1], parameters)
        callee = builder.inttoptr(given[0], kind.as_pointer())
        return _checked_call(context, builder, callee, parameters[-1], parameters, given[1])

    return parameters[-1](numba.int64, numba.types.StarArgTuple.from_types(parameters)), generate


PLAIN_FUNCTIONS: list[Callable[..., Any]] = []  # without the compiler, an address is a place here
# `call_at(address, *arguments)` returns the type of its last argument. Nothing checks the types.
call_at: Callable[..., Any] = intrinsic(_call_at, lambda at, *given: PLAIN_FUNCTIONS[at](*given))


Flagged = Sequence[tuple[int, Callable[..., Any]]]  # functions, each with the bit that enables it


def calls_in_turn(calls: Flagged, revises: bool) -> Any:
    """`call(enabled, *arguments)`. If it `revises`, each result replaces the last argument."""

    def plain(enabled: int, *arguments: Any) -> Any:
        for bit, function in calls:
            if enabled & bit:
                result = function(*arguments)
                arguments = (*arguments[:-1], result) if revises else arguments
        return arguments[-1]

    def call(typing: Any, enabled: Any, *parameters: Any) -> Any:
        kinds = [numba.typeof(function) for _, function in calls]
        signatures = [typing.resolve_function_type(kind, parameters, {}) for kind in kinds]

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            *values, last = cgutils.unpack_tuple(builder, arguments[1])
            last = cgutils.alloca_once_value(builder, last)

            def emit(start: int, stop: int) -> None:
                """In halves, so that one branch skips a run of functions that are all off."""
                bits = arguments[0].type(sum({bit for bit, _ in calls[start:stop]}))
                with builder.if_then(cgutils.is_true(builder, builder.and_(arguments[0], bits))):
                    if stop - start > 1:
                        emit(start, (start + stop) // 2)
                        emit((start + stop) // 2, stop)
                    elif stop > start:
                        callee = context.get_function(kinds[start], signatures[start])
                        result = callee(builder, [*values, builder.load(last)])
                        if revises:
                            builder.store(result, last)

            emit(0, len(calls))
            return builder.load(last)

        packed = numba.types.StarArgTuple.from_types(parameters)
        return parameters[-1](numba.int64, packed), generate

    return intrinsic(call, plain)
