"""Numba compilation: at the first call, as quickly as Numba allows, and once for all processes."""

from __future__ import annotations

import contextlib
import gc
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import codegen, compiler, types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from sweep_stim._base.kernel_cache import KernelCache, announce_compiling

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {"nopython": True, "nogil": True, "no_cfunc_wrapper": True}


def jit(function: F) -> F:
    """Compiles `function` at its first call."""
    return cast(F, function if numba.config.DISABLE_JIT else _Kernel(function, targetoptions=_OPTIONS))


def jit_in_place(function: F) -> F:
    """Like `jit`, for a kernel that neither makes nor returns an array, and calls none that does.

    It then needs no reference counts, and is quicker both to compile and to call.
    """
    options = _OPTIONS | {"_nrt": False}
    return cast(F, function if numba.config.DISABLE_JIT else _Kernel(function, targetoptions=options))


class _Kernel(CPUDispatcher):
    """A function as Python calls it. Other kernels get a `_Subroutine` instead."""

    def __init__(self, py_func: Callable[..., Any], locals: Any = None, targetoptions: Any = None) -> None:
        self._subroutine = _Subroutine(py_func, {}, dict(targetoptions), _SubroutineCompiler)
        super().__init__(py_func, {}, dict(targetoptions), _KernelCompiler)
        # With no folder to write in, or no source to read, each process compiles for itself.
        with contextlib.suppress(RuntimeError, OSError):
            self._cache = KernelCache(py_func)

    @property
    def _numba_type_(self) -> Any:
        return types.Dispatcher(self._subroutine)

    def compile(self, sig: Any) -> Any:
        with global_compiler_lock, contextlib.ExitStack() as stack:
            if isinstance(self._cache, KernelCache) and not self._is_stored(sig):
                stack.enter_context(self._cache.locked())
            if not self._is_stored(sig):  # Another process may have compiled it while this one waited.
                announce_compiling()
                stack.enter_context(_without_garbage_collection())
            return super().compile(sig)

    def _is_stored(self, sig: Any) -> bool:
        return isinstance(self._cache, KernelCache) and self._cache.holds(sig, self.targetctx.codegen())


class _Subroutine(CPUDispatcher):
    """A function as other kernels call it. Its code is optimized, made native and stored only inside its callers."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        # Numba would compile a copy for each constant that is passed, and for each variable's first value.
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)

    def add_overload(self, cres: Any) -> None:
        # With no native code there is no entry point, but callers need some key by which to find the library.
        cres = cres._replace(entry_point=object())
        self.targetctx.insert_user_function(cres.entry_point, cres.fndesc, [cres.library])
        self.overloads[tuple(cres.signature.args)] = cres


class _KernelCompiler(compiler.Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _KernelLibrary(self.state.targetctx.codegen(), "kernel")
        self.state.library.enable_object_caching()


class _SubroutineCompiler(compiler.Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.flags.no_compile = self.state.flags.no_cpython_wrapper = True
        self.state.library = _SubroutineLibrary(self.state.targetctx.codegen(), "subroutine")


class _KernelLibrary(codegen.JITCodeLibrary):
    """Skips two things that LLVM does, which take long and make no kernel faster.

    One is its pass over each function alone, whose work is done again on the whole module. The other is unrolling
    loops of unknown length, which here mostly run over the few checks of one cell.
    """

    def add_ir_module(self, module: Any) -> None:
        hint = module.add_metadata([ir.MetaDataString(module, "llvm.loop.unroll.runtime.disable")])
        for function in module.functions:
            earlier = set()
            for block in function.blocks:
                earlier.add(block)
                if any(target in earlier for target in block.terminator.operands if isinstance(target, ir.Block)):
                    loop = ir.values.MDValue(module, [], name=str(len(module.metadata)))
                    loop.operands = (loop, hint)  # LLVM tells loops apart by nodes that name themselves.
                    block.terminator.set_metadata("llvm.loop", loop)
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout


class _SubroutineLibrary(_KernelLibrary):
    """Also skips the whole module's pass and the native code, which are done again inside each caller."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Numba makes millions of objects, and searching them for cycles takes a tenth of a compile."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
