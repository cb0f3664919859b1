"""Numba compilation: at a kernel's first call, and once for all processes."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar, cast

import numba

from sweep_stim._base.kernel_cache import attach_cache

F = TypeVar("F", bound=Callable[..., Any])


def jit_in_place(function: F) -> F:
    """Compiles a kernel at its first call. It must neither make nor return an array, nor call a kernel that does.

    It then needs no reference counts, which can take a third of the time of a kernel that calls others.
    """
    return _kernel(function)


def jit_inline(function: F) -> F:
    """Like `jit_in_place`, for a short step of a hot loop. LLVM would otherwise call one that takes many arrays."""
    return _kernel(function, forceinline=True)


def _without_reference_counts() -> dict[str, bool]:
    """Numba's option to turn reference counts off, or no option if this version lacks it. It changes no result."""
    with contextlib.suppress(Exception):
        from numba.core.cpu import CPUTargetOptions

        if hasattr(CPUTargetOptions, "_nrt"):
            return {"_nrt": False}
    return {}


def _kernel(function: F, **options: Any) -> F:
    if numba.config.DISABLE_JIT:
        return cast(F, _refuse_to_interpret)
    kernel = numba.njit(function, nogil=True, **options, **_without_reference_counts())
    attach_cache(kernel)
    return cast(F, kernel)


def _refuse_to_interpret(*arguments: Any, **keywords: Any) -> NoReturn:
    raise ValueError(
        "NUMBA_DISABLE_JIT is set, but sweep-stim's kernels are correct only when compiled: they rely on Numba's "
        "integer types and on vector instructions. Unset it, or set NUMBA_DISABLE_JIT=0."
    )
