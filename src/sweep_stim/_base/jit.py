"""Numba compilation: at a kernel's first call, and once for all processes.

Numba's own cache follows one source file, though a kernel inlines functions and constants from others, and its index
can come to point at old code. Here there is no index. A file is named by a hash of all that its code depends on, and
starts with a checksum of that name and its contents. A file that is old, damaged or half written is thus never
loaded, and processes need no locks.

Numba has no public way to store compiled code, so this module uses its private one. Every such use may fail,
and the kernel is then compiled as if there were no cache.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import pickle
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn, TypeVar, cast

import llvmlite
import numba
import numpy as np

from sweep_stim._base import IMPORTED_AT

F = TypeVar("F", bound=Callable[..., Any])
_PACKAGE = Path(__file__).resolve().parent.parent
# Imports within the package are absolute, which ruff enforces. A name that is imported may be a module too.
_IMPORT = re.compile(r"^ *(?:from sweep_stim([\w.]*) import (\([^)]*\)|.*)|import sweep_stim([\w.]*))", re.MULTILINE)
# Any other of Numba's environment variables may change the code, as NUMBA_BOUNDSCHECK does.
_HARMLESS_SETTINGS = ("NUMBA_CACHE_DIR", "NUMBA_NUM_THREADS")

_MAX_BYTES = 64 * 2**20  # Room for all the kernels on several kinds of processor.
_CHECKSUM_BYTES = 32
_ONE_RUN_SECONDS = 20.0  # Processes that compile within this time of one another share one notice.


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


def attach_cache(kernel: Any) -> None:
    """Makes a function from `numba.njit` keep its code on disk, if this version of Numba allows it."""
    with contextlib.suppress(Exception):
        if kernel.py_func.__closure__ is None:  # A closure's code depends on values that no source file shows.
            # Only these two methods are replaced. The others belong to Numba's null cache, and do nothing.
            kernel._cache.load_overload = functools.partial(_load, kernel.py_func)
            kernel._cache.save_overload = functools.partial(_save, kernel.py_func)


def _load(function: Callable[..., Any], *request: Any, **_: Any) -> Any:
    """The stored kernel for Numba's request, which is the argument types and a target context, or None."""
    with contextlib.suppress(Exception):
        from numba.core.compiler import CompileResult

        argument_types, context = request
        path = _path(function, argument_types, context.codegen())
        data = path.read_bytes()
        checksum, contents = data[:_CHECKSUM_BYTES], data[_CHECKSUM_BYTES:]
        if checksum == _checksum(path, contents):
            context.refresh()
            compiled = CompileResult._rebuild(context, *pickle.loads(contents))
            if tuple(compiled.signature.args) == tuple(argument_types):  # Two types can have one name.
                with contextlib.suppress(OSError):
                    os.utime(path)  # Marks it as recently used.
                return compiled
    _announce_compiling()
    return None


def _save(function: Callable[..., Any], *result: Any, **_: Any) -> None:
    """Stores Numba's result, which is the argument types and the compiled kernel, if that is possible."""
    with contextlib.suppress(Exception):
        from numba.core.serialize import dumps

        argument_types, compiled = result
        if compiled.library.has_dynamic_globals:  # The code holds addresses that are valid only in this process.
            return
        path = _path(function, argument_types, compiled.codegen)
        contents = dumps(compiled._reduce())
        path.parent.mkdir(parents=True, exist_ok=True)
        _evict(path.parent, _MAX_BYTES - len(contents))
        path.write_bytes(_checksum(path, contents) + contents)


def _path(function: Callable[..., Any], argument_types: Any, codegen: Any) -> Path:
    """The one file that can hold this kernel, as this process would compile it."""
    code = function.__code__
    key = (
        _source_hash(Path(code.co_filename).resolve()),
        (function.__module__, function.__qualname__, code.co_firstlineno, str(argument_types)),
        codegen.magic_tuple(),  # The operating system, the processor and its features.
        (sys.version, numba.__version__, llvmlite.__version__, np.__version__),
        sorted(
            item for item in os.environ.items() if item[0].startswith("NUMBA_") and item[0] not in _HARMLESS_SETTINGS
        ),
    )
    return _folder() / f"{function.__name__}-{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.kernel"


def _checksum(path: Path, contents: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + contents).digest()


@functools.cache
def _folder() -> Path:
    """A folder in the place that Numba chooses for a cache. Numba raises an error if it can write in none."""
    return Path(numba.njit(_checksum, cache=True).stats.cache_path, "kernels")


def _evict(folder: Path, max_bytes: int) -> None:
    """Deletes the kernels that were used least recently, until the rest fit in `max_bytes`."""
    files = []
    for path in folder.glob("*.kernel"):
        with contextlib.suppress(OSError):  # Another process may be deleting too.
            status = path.stat()
            files.append((status.st_mtime, status.st_size, path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > max_bytes:
            with contextlib.suppress(OSError):
                path.unlink()


def _announce_compiling() -> None:
    """Tells whoever watches a terminal or a notebook why they wait: once, however many workers compile."""
    with contextlib.suppress(Exception):  # Standard error may be missing or closed.
        if sys.stderr.isatty() or "ipykernel" in sys.modules:
            try:
                marker = _folder().parent / "last-compile"
                is_announced = marker.exists() and abs(time.time() - marker.stat().st_mtime) < _ONE_RUN_SECONDS
                marker.touch()
            except (RuntimeError, OSError):
                _say_once("No folder can keep the result, so every run will wait: set NUMBA_CACHE_DIR to one.")
            else:
                if not is_announced:
                    _say_once("This takes some seconds, and happens once: the result is kept on disk.")


@functools.cache
def _say_once(outlook: str) -> None:
    print(f"sweep-stim is compiling its kernels. {outlook}", file=sys.stderr, flush=True)


@functools.cache
def _source_hash(path: Path) -> str:
    """A hash of a file, and of every file of the package that it imports, however indirectly.

    Raises:
        OSError: If a file cannot be read, or may no longer be the one that this process imported.
    """
    sources: dict[Path, str] = {}
    waiting = [path]
    while waiting:
        if (file := waiting.pop()) not in sources:
            sources[file], imported = _read(file)
            waiting += imported
            status = file.stat()
            if any(IMPORTED_AT <= changed <= time.time() for changed in (status.st_mtime, status.st_ctime)):
                raise OSError(f"{file} has changed since sweep-stim was imported.")
    return hashlib.sha256("\0".join(sources[file] for file in sorted(sources)).encode()).hexdigest()


@functools.cache
def _read(path: Path) -> tuple[str, list[Path]]:
    """A file's text, and the files of the package that it imports."""
    text = path.read_text(encoding="utf-8")
    modules = []
    for parent, names, whole in _IMPORT.findall(text):
        modules += [parent or whole, *(f"{parent}.{name}" for name in re.findall(r"\w+", names))]
    stems = [_PACKAGE.joinpath(*module.split(".")) for module in modules]
    return text, [file for stem in stems for file in (stem.with_suffix(".py"), stem / "__init__.py") if file.is_file()]
