"""Compiled kernels on disk: keyed on all the source that they can contain, and written by one process at a time."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import re
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys

_PACKAGE = Path(__file__).resolve().parent.parent
# Imports within the package are absolute, which ruff enforces. A name that is imported may be a module too.
_IMPORT = re.compile(r"^ *(?:from sweep_stim([\w.]*) import (\([^)]*\)|.*)|import sweep_stim([\w.]*))", re.MULTILINE)

_PATIENCE_SECONDS = 120.0  # Far longer than any kernel takes: whoever holds a lock this long has been stopped.
_POLL_SECONDS = 0.05
_ONE_RUN_SECONDS = 20.0  # Processes that compile within this time of one another share one notice.


class KernelCache(FunctionCache):
    """Numba's own cache follows one file, though a kernel inlines functions and constants from others."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = _source_stamp(Path(function.__code__.co_filename).resolve())
        self._cache_file = IndexDataCacheFile(self.cache_path, self._impl.filename_base, stamp)

    def holds(self, signature: Any, codegen: Any) -> bool:
        """Whether the kernel is stored for these argument types and this processor."""
        with contextlib.suppress(OSError):
            return self._index_key(signature, codegen) in self._cache_file._load_index()
        return False

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The stored kernel, or None. Numba would first import all that it can compile, which only compiling needs."""
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Waits while another process compiles this kernel. Where files cannot be locked, it does not wait."""
        with contextlib.ExitStack() as stack:  # The lock goes when the file is closed, or the process dies.
            with contextlib.suppress(OSError):
                file = stack.enter_context(Path(self.cache_path, f"{self._impl.filename_base}.lock").open("a"))
                deadline = time.monotonic() + _PATIENCE_SECONDS
                while not _try_to_lock(file) and time.monotonic() < deadline:
                    time.sleep(_POLL_SECONDS)
            yield


def _try_to_lock(file: IO[str]) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True


def announce_compiling() -> None:
    """Tells whoever watches a terminal or a notebook why they wait: once, however many workers compile."""
    if sys.stderr is None or not (sys.stderr.isatty() or "ipykernel" in sys.modules):
        return
    try:
        cache = KernelCache(announce_compiling)  # Only for its folder and lock, which all processes agree on.
        with cache.locked():
            marker = Path(cache.cache_path, "last-compile")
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
