"""numba's compiler, less the work that a first call would wait for in vain, and with a safe cache.

All use of numba's private classes is here. If any of it fails, `dispatch` does without.
"""

import contextlib
import functools
import gc
import inspect
import operator
import pickle
import secrets
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from types import FunctionType

import numba
from llvmlite import binding
from llvmlite import ir as llvm
from numba import types
from numba.core import caching, cgutils, codegen, compiler, ir, registry, serialize
from numba.core.base import BaseContext
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import FunctionPass, PassManager, register_pass
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from stochproc.compiled import cache

_NEEDLESS_PASSES = (
    # Kernels have no closures, no expressions of whole arrays and no overloads to be inlined.
    "inline_closure_likes",
    "nopython_rewrites",
    "inline_overloads",
    "inline_inlinables",
    # This adds a statement to release each variable, and kernels count no references.
    "ir_legalization",
)

_ArgumentTypes = Sequence[types.Type]


def dispatcher(function: FunctionType, is_kernel: bool, **options: object) -> "_Dispatcher":
    """Return what `numba.njit` would, for a kernel or a subroutine."""
    options |= {"nopython": True, "no_cfunc_wrapper": True, "no_cpython_wrapper": not is_kernel}
    return _Dispatcher(function, targetoptions=options, pipeline_class=_Compiler)


class _Dispatcher(registry.CPUDispatcher):
    _cache: caching.NullCache

    def get_call_template(self, args: _ArgumentTypes, kws: Mapping[str, types.Type]) -> object:
        # A constant argument needs no version of its own, as the optimiser folds it in anyway.
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)

    def compile(self, sig: _ArgumentTypes) -> object:
        if self.targetoptions["no_cpython_wrapper"]:
            return super().compile(sig)
        # Kernels hold machine instructions, so they cannot run as Python: they compile regardless.
        with (
            global_compiler_lock,
            _replaced(numba.config, "DISABLE_JIT", False),
            _no_garbage_collection(),
            _remembered_call_types(),
        ):
            return super().compile(sig)

    def enable_caching(self) -> None:
        if not isinstance(self._cache, caching.NullCache):
            raise TypeError("numba keeps its cache in another way.")
        with contextlib.suppress(RuntimeError):  # No folder can be written.
            self._cache = _Cache(self.py_func)


class _Cache(caching.NullCache):
    """A file for each signature. numba's own numbers its files through an index, with no lock."""

    def __init__(self, function: FunctionType) -> None:
        self._function, self._source = function, Path(inspect.getfile(function))
        self._format = caching.CompileResultCacheImpl(function)

    @property
    def cache_path(self) -> str:
        return str(self._format.locator.get_cache_path())

    def _file(self, signature: _ArgumentTypes, target: codegen.Codegen) -> Path:
        arguments = [cache.described(argument) for argument in signature]
        label = cache.label(self._function, arguments, target.magic_tuple())
        return Path(self.cache_path, f"{self._source.stem}.{label}.nbc")

    def load_overload(
        self, sig: _ArgumentTypes, target_context: BaseContext
    ) -> compiler.CompileResult | None:
        target_context.refresh()
        with contextlib.suppress(OSError, pickle.PickleError):
            if data := cache.read(self._file(sig, target_context.codegen())):
                return self._format.rebuild(target_context, pickle.loads(data))
        return None

    def save_overload(self, sig: _ArgumentTypes, cres: compiler.CompileResult) -> None:
        with contextlib.suppress(OSError, pickle.PickleError):
            file = self._file(sig, cres.codegen)
            if self._format.check_cachable(cres):
                cache.prune(file.parent, self._source.parent)
                cache.write(file, serialize.dumps(self._format.reduce(cres)))


@contextlib.contextmanager
def _replaced(owner: object, name: str, value: object) -> Iterator[None]:
    """Change a part of numba. Its lock keeps other threads from compiling meanwhile."""
    original = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, original)


@contextlib.contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """Compiling makes millions of objects, nearly all of which stay alive."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():  # This makes them old without a look at each.
            gc.freeze()
            gc.unfreeze()
        if was_collecting:
            gc.enable()


def _remembered_call_types() -> contextlib.AbstractContextManager[None]:
    """numba tries every rule for ``+``, those for arrays too, several times at each ``+``."""
    resolve, known = types.BaseFunction.get_call_type, dict[object, Signature]()

    def remembered(
        function: types.Type, context: Context, args: _ArgumentTypes, kws: Mapping[str, types.Type]
    ) -> Signature:
        if kws:
            return resolve(function, context, args, kws)
        if (key := (function, context, *args)) not in known:
            known[key] = resolve(function, context, args, kws)
        return known[key]

    return _replaced(types.BaseFunction, "get_call_type", remembered)


class _Compiler(compiler.Compiler):
    def define_pipelines(self) -> list[PassManager]:
        # numba tells functions of one name apart by a counter, which starts anew in each process.
        # Code loaded from two files could then hold two functions under one symbol.
        state = self.state
        state.func_id.unique_id = secrets.randbits(64)
        kind = _SubroutineCode if state.flags.no_cpython_wrapper else _KernelCode
        state.library = kind(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        state.library.is_outlined = getattr(state.func_id.func, "is_outlined", False)
        (pipeline,) = super().define_pipelines()
        passes = [each for each in pipeline.passes if each[0].name() not in _NEEDLESS_PASSES]
        typing = [each[0].name() for each in passes].index("nopython_type_inference")
        passes.insert(typing, (_ExpandMinAndMax, "expand min and max"))
        pipeline.passes = passes
        pipeline.finalize()
        return [pipeline]


def _extreme(beats: Callable[[float, float], bool]) -> object:
    """Return `min` or `max` of several numbers, as a few instructions."""

    @intrinsic
    def extreme(typing: Context, *numbers: types.Type) -> object:
        kind = typing.unify_types(*numbers)

        def generate(
            context: BaseContext, builder: llvm.IRBuilder, _: Signature, packed: list[llvm.Value]
        ) -> llvm.Value:
            compare = context.get_function(beats, types.boolean(kind, kind))
            values = zip(cgutils.unpack_tuple(builder, packed[0]), numbers, strict=True)
            return functools.reduce(
                lambda best, value: builder.select(compare(builder, (value, best)), value, best),
                [context.cast(builder, value, given, kind) for value, given in values],
            )

        return kind(types.StarArgTuple.from_types(numbers)), generate

    return extreme


_EXTREMES = {"min": (min, _extreme(operator.lt)), "max": (max, _extreme(operator.gt))}


@register_pass(mutates_CFG=False, analysis_only=False)
class _ExpandMinAndMax(FunctionPass):
    """numba compiles a function for each set of types that `min` or `max` is given."""

    _name = "stochproc_expand_min_and_max"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: compiler.StateDict) -> bool:
        for block in state.func_ir.blocks.values():
            for call in block.find_exprs("call"):
                callee, *others = state.func_ir._definitions[call.func.name]  # noqa: SLF001
                if isinstance(callee, ir.Global) and not others and len(call.args) > 1:
                    builtin, expanded = _EXTREMES.get(callee.name, (None, None))
                    if callee.value is builtin:
                        callee.value = expanded
        return True


class _SubroutineCode(codegen.JITCodeLibrary):
    """The code of a subroutine, which only ever runs as part of a kernel.

    numba would optimise it and turn it into machine code, and do so again for each caller above it.
    """

    is_outlined: bool

    def add_ir_module(self, ir_module: llvm.Module) -> None:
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


class _KernelCode(codegen.JITCodeLibrary):
    """The code of a kernel, with its own copy of each subroutine."""

    def _optimize_final_module(self) -> None:
        # Nothing else calls these copies, so they may lose the arguments that they do not read.
        # Merely internal, each would still be found by name when other code is loaded.
        for function in self._final_module.functions:
            if function.linkage.name == "linkonce_odr":
                function.linkage = "private"
        super()._optimize_final_module()
