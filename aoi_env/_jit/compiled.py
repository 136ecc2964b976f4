"""How the project compiles its hot loops. With `NUMBA_DISABLE_JIT=1` they run as plain Python."""

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack
from types import FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import binding
from numba.core import codegen, compiler, event

from aoi_env._jit import cache, intrinsics
from aoi_env._jit.intrinsics import IS_COMPILING, Flagged, PointerType
from aoi_env._util import progress

# numba pipelines that leave out the work which this project's functions do not need.

# For array expressions, closures, overloads that inline, and `with`. Our code has none of them.
_UNNEEDED = "NopythonRewrites", "InlineClosureLikes", "InlineOverloads", "WithLifting"


class Pipeline(compiler.Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [each for each in pipeline.passes if each[0].__name__ not in _UNNEEDED]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        return super().compile_extra(function)

    # CPython maps and unmaps a block whenever calls cross the end of one, as numba's deep ones do
    # all the time. A large frame gets a larger block, which has room for them.
    compile_extra.__code__ = compile_extra.__code__.replace(co_stacksize=2**14)


class _LinkOnlyLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    """For helpers: numba would optimise and emit each, though only its callers' copies ever run."""

    def _optimize_final_module(self) -> None:
        """Callers link in the shared module. The other one is left with no code to emit."""
        self._shared_module = self._final_module.clone()
        for function in self._shared_module.functions:
            if not function.is_declaration and function.linkage == binding.Linkage.external:
                function.linkage = "linkonce_odr"
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"


class HelperPipeline(Pipeline):
    def __init__(self, typing: Any, target: Any, library: Any, *rest: Any) -> None:
        library = _LinkOnlyLibrary(target.codegen(), "helper")
        library.enable_object_caching()
        super().__init__(typing, target, library, *rest)


F = TypeVar("F", bound=Callable[..., Any])

_INTRINSICS = cache.stamp_of(intrinsics.external_call, {})  # changes with their file

# Without numba's runtime, passing an array to a helper costs no reference counting. The price is
# that such code cannot allocate arrays.
_LEAN: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "pipeline_class": Pipeline}
_INNER = {**_LEAN, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_HELPER = {**_INNER, "pipeline_class": HelperPipeline}


def kernel(function: F, **options: Any) -> F:
    """Compile a function that Python calls. It gets its arrays from the caller."""
    if not IS_COMPILING:  # random streams overflow by design
        return np.errstate(all="ignore")(function)
    return _compile(function, {**_LEAN, "no_cfunc_wrapper": True, **options})


def long_kernel(function: F) -> F:
    """A kernel during which other threads may run. Letting them costs as much as a few steps."""
    return kernel(function, nogil=True)


def helper(function: F) -> F:
    """Compile a function that only compiled code calls."""
    return _compile(function, _HELPER)


def inlined(function: F) -> F:
    """Compile a helper into the body of each of its callers."""
    return _compile(function, {**_HELPER, "forceinline": True})


def spliced(function: F) -> F:
    """Inline a helper before its types are known.

    One that returns a record must be, and so must one that `vectorised` code shares with other
    code, or it would round as whichever was compiled first.
    """
    return _compile(function, {**_HELPER, "inline": "always"})


def vectorised(function: F) -> F:
    """An inlined helper whose sums and maxima may be reordered, so that they use SIMD.

    It is optimised alone first. Within a large caller, its loops would not be unrolled.
    """
    flags = {"reassoc", "contract", "nnan", "nsz"}
    return _compile(function, {**_INNER, "forceinline": True, "fastmath": flags})


def compiled_twins(
    module: ModuleType, replacing: Mapping[str, Any], compilers: Mapping[str, Callable[[Any], Any]]
) -> dict[str, Any]:
    """A module's names, with each plain function compiled so that it calls the others' twins.

    They are `inlined`, unless `compilers` names another way. Callees must be defined first.
    """
    twins = {**vars(module), **replacing}
    for name, plain in vars(module).items():
        if isinstance(plain, FunctionType) and name not in replacing:
            twins[name] = compilers.get(name, inlined)(FunctionType(plain.__code__, twins))
    return twins


def specialise(factory: F) -> F:
    """Mark a function that builds compiled code round its arguments, once for each set of them.

    Passing functions to compiled code would do the same, but numba cannot cache the result.
    """
    return cast(F, functools.cache(factory))


def linked(function: F, *examples: Any) -> F:
    """Compile a helper once, for arguments like these. Callers get its address, not a copy of it.

    Each argument that is a tuple must be passed through `pointer_to`.
    """
    if not IS_COMPILING:
        return function
    types = _by_pointer(examples)
    dispatcher = _compiled_alone(function, types)
    text = f"{_INTRINSICS} {dispatcher.stamp} {cache.spell_type(types)}"
    stamp = dispatcher.stamp and cache.digest(text)
    call = intrinsics.external_call(
        dispatcher.overloads[types], f"aoi_env_{stamp or id(dispatcher)}"
    )
    call.stamp = stamp
    return cast(F, call)


def address_of(function: Callable[..., Any], *examples: Any) -> int:
    """Compile a helper as `linked` does, for `call_at`. Its last argument goes by value."""
    if not IS_COMPILING:
        intrinsics.PLAIN_FUNCTIONS.append(np.errstate(all="ignore")(function))
        return len(intrinsics.PLAIN_FUNCTIONS) - 1
    types = *_by_pointer(examples[:-1]), numba.typeof(examples[-1])
    dispatcher = _compiled_alone(function, types)
    compiled = dispatcher.overloads[types]
    assert compiled.signature.return_type == types[-1]
    _addressed.append(dispatcher)
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


_addressed: list[Any] = []  # kept, so that their code is


def _by_pointer(examples: tuple[Any, ...]) -> tuple[Any, ...]:
    types = map(numba.typeof, examples)
    return tuple(PointerType(t) if isinstance(t, numba.types.BaseTuple) else t for t in types)


def _compiled_alone(function: Any, types: tuple[Any, ...]) -> Any:
    source = function.py_func
    twin = FunctionType(source.__code__, source.__globals__, closure=source.__closure__)
    dispatcher: Any = _compile(twin, _INNER)
    dispatcher.compile(types)
    return dispatcher


def each_enabled(functions: Sequence[Callable[..., None] | None]) -> Callable[..., None]:
    """The compiled `call(enabled, *arguments)`. Function k runs if bit k of `enabled` is set."""
    return in_turn([(1 << k, function) for k, function in enumerate(functions) if function])


def in_turn(calls: Flagged, revises: bool = False) -> Callable[..., Any]:
    """As `calls_in_turn`, with the stamp by which its callers are cached."""
    call = intrinsics.calls_in_turn(calls, revises)
    stamps = [getattr(function, "stamp", None) for _, function in calls]
    text = f"{_INTRINSICS} {revises} {[bit for bit, _ in calls]} {stamps}"
    call.stamp = cache.digest(text) if all(stamps) else None
    return cast(Callable[..., Any], call)


def bits_of(chosen: Collection[Any], listed: Sequence[Any]) -> int:
    """The `enabled` that selects these among the listed."""
    return sum(1 << place for place, item in enumerate(listed) if item in chosen)


def unchecked(compiled: F, *arguments: Any) -> F:
    """A kernel without the check of its arguments' types, which can cost more than a step.

    Every call must pass exactly the types of `arguments`.
    """
    if not IS_COMPILING:
        return compiled
    return cast(F, cast(Any, compiled).compile(tuple(map(numba.typeof, arguments))))


# An index of this type is not checked for wrapping around.
unsigned = cast(Callable[[Any], int], np.uint64 if IS_COMPILING else int)
# numba would compile a helper anew for each constant that it is given as it stands.
signed = cast(Callable[[Any], int], np.int64 if IS_COMPILING else int)


class _Waiting(event.Listener):  # type: ignore[misc]
    """Shows the outermost of nested compilations as a task. numba makes them take turns."""

    def __init__(self) -> None:
        self._depth, self._task = 0, ExitStack()

    def on_start(self, started: Any) -> None:
        self._depth += 1
        if self._depth == 1:
            self._task.enter_context(progress.task(progress.COMPILING))

    def on_end(self, ended: Any) -> None:
        self._depth -= 1
        if self._depth == 0:
            self._task.close()


event.register("numba:compile", _Waiting())


def _compile(function: F, options: dict[str, Any]) -> F:
    stamp = cache.stamp_of(function, options)
    function.__qualname__ = f"{function.__name__}_{stamp}"
    compiled = numba.njit(**options)(function)
    compiled.stamp = stamp
    if stamp and IS_COMPILING:
        cache.enable(compiled)
    return cast(F, compiled)
