"""A leaner way through Numba's compiler, which cuts the wait on first use by half.

Numba optimises every function and makes machine code for it, then does both again inside each
caller. A kernel's subroutines are never called from Python, so here that is done once, for the
kernel. This overrides private methods, so other releases of Numba than those tried get its usual
way.
"""

import gc
from typing import Any

import numba
from llvmlite import binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

TESTED_NUMBA = numba.version_info.short in [(0, 68)]


class _SubroutineLibrary(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self.codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        whole: Any = self._final_module
        self._final_module = whole.clone()
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"
        super()._finalize_final_module()
        self._final_module = whole


class _KernelLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        # The hot loops are written as vectors. The rest are short, and unrolling only bloats them.
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization = options.loop_unrolling = False
        builder = llvm.create_pass_builder(self.codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class SubroutineCompiler(Compiler):
    """Compiles a function as far as LLVM's IR, for kernels to link."""

    library_class: Any = _SubroutineLibrary

    def compile_extra(self, func: Any) -> Any:
        if TESTED_NUMBA:
            self.state.library = self.library_class(self.state.targetctx.codegen(), func.__name__)
            self.state.library.enable_object_caching()
        # The compiler makes so many objects that collecting among PyTorch's would take seconds.
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(func)
        finally:
            if collecting:
                gc.enable()


class KernelCompiler(SubroutineCompiler):
    """Compiles a kernel, with all its subroutines, to machine code."""

    library_class = _KernelLibrary
