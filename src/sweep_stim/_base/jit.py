"""Numba compilation: lazy, and cached on disk under a key that covers all the source that a kernel can contain."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

F = TypeVar("F", bound=Callable[..., Any])

_PACKAGE = Path(__file__).resolve().parent.parent
# Imports within the package are absolute, which ruff enforces. A name that is imported may be a module too.
_IMPORT = re.compile(r"^ *(?:from sweep_stim([\w.]*) import (\([^)]*\)|.*)|import sweep_stim([\w.]*))", re.MULTILINE)


def jit(function: F) -> F:
    """Compiles `function` at its first call."""
    kernel = numba.njit(nogil=True)(function)
    # With no folder to write in, or no source to read, each process compiles for itself.
    with contextlib.suppress(RuntimeError, OSError):
        kernel._cache = _CacheKeyedOnImports(function)
    return cast(F, kernel)


class _CacheKeyedOnImports(FunctionCache):
    """Numba's own cache follows one file, though a kernel inlines functions and constants from others."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = _source_stamp(Path(function.__code__.co_filename).resolve())
        self._cache_file = IndexDataCacheFile(self.cache_path, self._impl.filename_base, stamp)


@functools.cache
def _source_stamp(path: Path) -> str:
    """A hash of a file, and of every file of the package that it imports, however indirectly."""
    sources: dict[Path, str] = {}
    waiting = [path]
    while waiting:
        if (file := waiting.pop()) not in sources:
            sources[file], imported = _read(file)
            waiting += imported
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
