"""numba pipelines that leave out the work which this project's functions do not need."""

from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler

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
