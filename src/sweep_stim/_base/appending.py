"""Adds records to a file that several processes may share. A record is written whole or not at all.

The lock is the operating system's, on the file itself. So it ends with its process, holds under every name of the
file, and leaves no lock file behind.
"""

from __future__ import annotations

import contextlib
import errno
import io
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

from sweep_stim._base.files import PathLike, replacing, write_all

_NOT_SUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)
_WINDOWS_LOCK_OFFSET = 2**40  # Windows keeps readers out of a locked range, so the range lies beyond the data.


def append_record(path: PathLike, noun: str, text_for: Callable[[io.FileIO], bytes | None]) -> None:
    """Locks the file, which it creates if need be, and adds a record.

    Args:
        path: The file.
        noun: What an error's message calls a record.
        text_for: Looks at the locked file, which another process or the user may have changed since the last record,
            and returns the bytes to add. If the file cannot be added to as it is, it repairs it by `rewriting` and
            returns None, and is then called with the new file.
    """
    try:
        while True:
            with _locked(path) as file:
                if (data := text_for(file)) is not None:
                    return _append_whole(file, data)
    except OSError as error:
        raise OSError(
            error.errno,
            f"Cannot add a {noun} to {path}: {error.strerror or error}. The {noun}s already written are safe, and the "
            "same command resumes.",
        ) from None


@contextlib.contextmanager
def rewriting(path: PathLike, locked: io.FileIO) -> Iterator[Path]:
    """`replacing`, for a file that `append_record` holds."""
    with replacing(path) as draft:
        yield draft
        if sys.platform == "win32":  # There an open file cannot be replaced.
            _close(locked)


def read_at(file: io.FileIO, offset: int, size: int = -1) -> bytes:
    """Up to `size` bytes from `offset` on. A negative offset counts from the end."""
    file.seek(max(file.seek(0, os.SEEK_END) + offset, 0) if offset < 0 else offset)
    return file.read(size)


def _append_whole(file: io.FileIO, data: bytes) -> None:
    """Appends all of `data` or none of it: if the disk fills, the file is cut back to its old size."""
    size = file.seek(0, os.SEEK_END)
    try:
        write_all(file, data)
    except OSError:
        with contextlib.suppress(OSError):
            file.truncate(size)
        raise


@contextlib.contextmanager
def _locked(path: PathLike) -> Iterator[io.FileIO]:
    """Opens or creates a file, unbuffered, to read and append. It waits until no other such block holds the file."""
    while True:
        with open(path, "a+b", buffering=0) as file, contextlib.ExitStack() as stack:
            stack.callback(_close, file)
            try:
                _lock(file)
            except OSError as error:
                if error.errno in _NOT_SUPPORTED:
                    warnings.warn(
                        f"The file system of {path} has no locks. Runs that add to it at the same time may lose "
                        "rows, so give each its own file.",
                        stacklevel=1,
                    )
                elif error.errno != errno.ESTALE:
                    raise
            if _is_still_at(path, file):  # The last holder may have replaced it.
                yield file
                return


def _lock(file: io.FileIO) -> None:
    """Waits for the lock."""
    if sys.platform == "win32":
        import msvcrt

        file.seek(_WINDOWS_LOCK_OFFSET)
        while True:
            try:
                return msvcrt.locking(file.fileno(), msvcrt.LK_LOCK, 1)
            except OSError as error:
                if error.errno != errno.EDEADLOCK:  # That error only says that ten seconds have passed.
                    raise
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX)


def _close(file: io.FileIO) -> None:
    """Closing a file releases its lock, but on Windows only after some time."""
    if sys.platform == "win32" and not file.closed:
        import msvcrt

        with contextlib.suppress(OSError):  # It may never have been locked.
            file.seek(_WINDOWS_LOCK_OFFSET)
            msvcrt.locking(file.fileno(), msvcrt.LK_UNLCK, 1)
    file.close()


def _is_still_at(path: PathLike, file: io.FileIO) -> bool:
    try:
        return os.path.samestat(os.fstat(file.fileno()), os.stat(path))
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ESTALE):  # The latter is how NFS reports a replaced file.
            return False
        raise
