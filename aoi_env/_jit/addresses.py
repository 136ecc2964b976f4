"""Memory and functions by their addresses, in compiled code and in its plain Python twin.

Nothing here checks an address or an index. Whoever hands one out must keep what it points to.
"""

import ctypes
import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numpy.typing import DTypeLike

from aoi_env._util.arrays import Records

IS_COMPILING = not numba.config.DISABLE_JIT

Fields = tuple[tuple[str, Any], ...]  # a name and a NumPy type for each


class _PlainRecord(np.void):  # type: ignore[misc]
    """Without the compiler too, a field is an attribute, even if NumPy has a method of its name."""

    def __getattribute__(self, name: str) -> Any:
        is_field = name in super().__getattribute__("dtype").fields
        return self[name] if is_field else super().__getattribute__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value


@functools.cache
def record_type(fields: Fields | np.dtype[Any]) -> np.dtype[Any]:
    """The type of a record. It is cached, because numba recognises a type by its identity."""
    plain = fields if isinstance(fields, np.dtype) else np.dtype(list(fields), align=True)
    return plain if IS_COMPILING else np.dtype((_PlainRecord, plain))


def struct(**fields: Any) -> np.dtype[Any]:
    """The type of a record with these fields, laid out as C would."""
    return record_type(tuple(fields.items()))


def records(shape: int | tuple[int, ...], fields: Fields) -> Records:
    return np.zeros(shape, record_type(fields))


def intrinsic(typer: Callable[..., Any], plain: Callable[..., Any] | None) -> Any:
    """A function that is written in LLVM, or its plain twin where nothing is compiled."""
    return numba.extending.intrinsic(typer) if IS_COMPILING else plain


def _plain_array(address: int, size: int, dtype: np.dtype[Any]) -> Any:
    memory: Any = (ctypes.c_char * (int(size) * dtype.itemsize)).from_address(int(address))
    return np.frombuffer(memory, dtype)


@functools.cache
def record_at(dtype: np.dtype[Any]) -> Callable[..., Any]:
    """The function `(address, index=0)`, which gives a record of the array at that address."""
    size = dtype.itemsize

    def plain(address: int, index: int = 0) -> Any:
        return _plain_array(int(address) + int(index) * size, 1, dtype)[0]

    def typer(typing: Any, address: Any, index: Any = None) -> Any:
        is_indexed = isinstance(index, numba.types.Integer)

        def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            place = given[0]
            if is_indexed:
                place = builder.add(place, builder.mul(given[1], place.type(size)))
            return builder.inttoptr(place, context.get_value_type(signature.return_type))

        index_type = numba.int64 if is_indexed else numba.types.Omitted(None)
        return numba.from_dtype(dtype)(numba.int64, index_type), generate

    return intrinsic(typer, plain)  # type: ignore[no-any-return]


def _pointer_to(dtype: DTypeLike) -> Callable[[int], Any]:
    """The function that turns an address into a pointer, which is indexed as in C."""
    kind = numba.types.CPointer(numba.from_dtype(dtype))
    plain_kind = ctypes.POINTER(np.ctypeslib.as_ctypes_type(dtype))

    def typer(typing: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            return builder.inttoptr(given[0], context.get_value_type(kind))

        return kind(numba.int64), generate

    return intrinsic(typer, lambda address: ctypes.cast(int(address), plain_kind))  # type: ignore[no-any-return]


floats_at = _pointer_to(np.float64)
singles_at = _pointer_to(np.float32)
ints_at = _pointer_to(np.int64)
words_at = _pointer_to(np.uint64)
flags_at = _pointer_to(np.int8)


@functools.cache
def array_at(dtype: np.dtype[Any], is_writable: bool = True) -> Callable[[int, int], Any]:
    """The function `(address, size)`, which gives an array whose indices numba can check."""

    def plain(address: int, size: int) -> Any:
        array = _plain_array(address, size, dtype)
        array.flags.writeable = is_writable
        return array

    def typer(typing: Any, address: Any, size: Any) -> Any:
        kind = numba.types.Array(numba.from_dtype(dtype), 1, "C", readonly=not is_writable)

        def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            array = context.make_array(kind)(context, builder)
            data = builder.inttoptr(given[0], array.data.type)
            itemsize = given[1].type(dtype.itemsize)
            context.populate_array(
                array,
                data=data,
                shape=[given[1]],
                strides=[itemsize],
                itemsize=itemsize,
                meminfo=None,
            )
            return array._getvalue()

        return kind(numba.int64, numba.int64), generate

    return intrinsic(typer, plain)  # type: ignore[no-any-return]


def _call(typing: Any, function: Any, *arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        # numba's convention: pointers for the result and for an error, and then the arguments.
        kind = context.call_conv.get_function_type(numba.int64, [numba.int64] * len(arguments))
        with builder.goto_entry_block():
            result, error = (builder.alloca(pointer.pointee) for pointer in kind.args[:2])
        values = [builder.extract_value(given[1], k) for k in range(len(arguments))]
        builder.call(builder.inttoptr(given[0], kind.as_pointer()), [result, error, *values])
        return builder.load(result)

    words = numba.types.StarArgTuple.from_types([numba.int64] * len(arguments))
    return numba.int64(numba.int64, words), generate


def _plain_call(function: int, *arguments: int) -> int:
    return int(PLAIN_FUNCTIONS[function](*map(int, arguments)))


# Without the compiler, a function's address is its place here. No function has the address 0.
PLAIN_FUNCTIONS: list[Any] = [None]
# `call(address, *arguments)` calls a `CFunction`.
call: Callable[..., int] = intrinsic(_call, _plain_call)


def _rarely(typing: Any, condition: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        flag = given[0].type
        kind = ir.FunctionType(flag, [flag, flag])
        expect = builder.module.declare_intrinsic("llvm.expect", [flag], kind)
        return builder.call(expect, [given[0], flag(0)])

    return numba.boolean(numba.boolean), generate


# Marks a condition as mostly false, so that the other case runs on without a jump.
rarely: Callable[[Any], bool] = intrinsic(_rarely, bool)


def address_of(array: Any) -> int:
    """The address of an array's first item, in Python. Compiled code has `array.ctypes.data`."""
    return int(array.ctypes.data)
