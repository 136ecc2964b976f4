"""A numba pipeline for helpers, which only compiled code calls.

numba optimises each function and makes machine code of it, and then does both again inside every
caller. Only the caller's copy ever runs, so this skips the rest.
"""

from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler


class _LinkOnlyLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    def _optimize_final_module(self) -> None:
        """Callers link in the shared module. The other one is left with no code to emit."""
        self._shared_module = self._final_module.clone()
        for function in self._shared_module.functions:
            if not function.is_declaration and function.linkage == binding.Linkage.external:
                function.linkage = "linkonce_odr"
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"


class HelperPipeline(compiler.Compiler):  # type: ignore[misc]
    def __init__(self, typing: Any, target: Any, library: Any, *rest: Any) -> None:
        library = _LinkOnlyLibrary(target.codegen(), "helper")
        library.enable_object_caching()
        super().__init__(typing, target, library, *rest)
