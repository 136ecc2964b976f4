"""What compiled code needs and numba lacks, written in LLVM. Each has a twin in plain Python."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numba
from llvmlite import binding, ir
from numba.core import cgutils

IS_COMPILING = not numba.config.DISABLE_JIT
_CACHE_LINE = 64  # bytes

T = TypeVar("T")


class Pointer(Generic[T]):
    """From `pointer_to`. It is valid until the compiled function that made it returns."""


def _intrinsic(typer: Callable[..., Any], plain: Callable[..., Any]) -> Any:
    return numba.extending.intrinsic(typer) if IS_COMPILING else plain


def _expect_true(typing: Any, condition: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        flag = ir.IntType(1)
        kind = ir.FunctionType(flag, [flag, flag])
        expect = builder.module.declare_intrinsic("llvm.expect", [flag], kind)
        return builder.call(expect, [arguments[0], flag(1)])

    return numba.boolean(numba.boolean), generate


def _store_on_stack(typing: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = cgutils.alloca_once(builder, context.get_data_type(value))
        context.pack_value(builder, value, arguments[0], pointer)
        return pointer

    return numba.types.CPointer(value)(value), generate


def _load(typing: Any, pointer: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.unpack_value(builder, pointer.dtype, arguments[0])

    return pointer.dtype(pointer), generate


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
prefetch: Callable[[Any, int], None] = _intrinsic(_prefetch, lambda array, index: None)
# Marks a condition as nearly always true, so that the rare branch pays for saving registers.
usually: Callable[[Any], bool] = _intrinsic(_expect_true, bool)
# A tuple of arrays is dozens of words. A pointer to it costs nothing to pass in a loop.
pointer_to: Callable[[T], Pointer[T]] = _intrinsic(_store_on_stack, lambda value: value)
pointee: Callable[[Pointer[T]], T] = _intrinsic(_load, lambda pointer: pointer)


def external_call(compiled: Any, symbol: str) -> Any:
    """A function for compiled code, which calls numba's result `compiled` by this symbol."""
    returned, parameters = compiled.signature.return_type, compiled.signature.args
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    binding.add_symbol(symbol, address)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        convention, values = context.call_conv, cgutils.unpack_tuple(builder, arguments[0])
        kind = convention.get_function_type(returned, parameters)
        callee = cgutils.get_or_insert_function(builder.module, kind, symbol)
        status, result = convention.call_function(builder, callee, returned, parameters, values)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    def call(typing: Any, *arguments: Any) -> Any:
        return returned(numba.types.StarArgTuple.from_types(parameters)), generate

    return numba.extending.intrinsic(call)
