"""numba's compiler, less the work that a first call would wait for in vain."""

import gc
import secrets
from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler

# Kernels have no closures, no expressions of whole arrays and no overloads that ask to be inlined.
_NEEDLESS = ("inline_closure_likes", "nopython_rewrites", "inline_overloads", "inline_inlinables")


class Compiler(compiler.Compiler):
    """Compiles kernels and their subroutines."""

    def define_pipelines(self) -> Any:
        # numba tells functions of one name apart by a counter, which starts anew in each process.
        # Code loaded from two files could then hold two functions under one symbol.
        state = self.state
        state.func_id.unique_id = secrets.randbits(64)
        kind = _ForLinking if state.flags.no_cpython_wrapper else _ForRunning
        state.library = kind(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        state.library.is_outlined = getattr(state.func_id.func, "is_outlined", False)
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [each for each in pipeline.passes if each[0].name() not in _NEEDLESS]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, func: Any) -> Any:
        was_collecting = gc.isenabled()
        gc.disable()  # Compiling makes millions of objects, nearly all of which stay alive.
        try:
            return super().compile_extra(func)
        finally:
            if was_collecting:
                gc.enable()


class _ForLinking(codegen.JITCodeLibrary):
    """The code of a subroutine, which only ever runs as part of a kernel.

    numba would optimise it and turn it into machine code, and do so again for each caller above it.
    """

    is_outlined: bool

    def add_ir_module(self, ir_module: Any) -> None:
        for function in ir_module.functions if self.is_outlined else ():
            if not function.is_declaration and not function.linkage:
                function.attributes.add("noinline")
        super().add_ir_module(ir_module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        whole = self._get_module_for_linking()  # It keeps this copy, which is what callers get.
        # numba has yet to note the function's environment in a variable, so those are made real.
        kept = (str(each) for each in whole.global_variables if "NumbaEnv" in each.name)
        self._final_module = binding.parse_assembly("\n".join(kept))
        self._final_module.data_layout = whole.data_layout
        super()._finalize_final_module()


class _ForRunning(codegen.JITCodeLibrary):
    """The code of a kernel."""

    def _optimize_final_module(self) -> None:
        # Nothing else calls these copies, so they may lose the arguments that they do not read.
        # Merely internal, each would still be found by name when other code is loaded.
        for function in self._final_module.functions:
            if function.linkage.name == "linkonce_odr":
                function.linkage = "private"
        super()._optimize_final_module()
