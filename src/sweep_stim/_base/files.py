"""Reads text in any common encoding, writes files atomically, and refuses to write over an input.

It also adds records to a file that several processes may share. A record is written whole or not at all.
The lock is the operating system's, on the file itself. So it ends with its process, holds under every name of the
file, and leaves no lock file behind.
"""

from __future__ import annotations

import codecs
import contextlib
import errno
import io
import os
import re
import shutil
import stat
import sys
import tempfile
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator
from pathlib import Path
from typing import IO

PathLike = str | os.PathLike[str]
_NOT_SUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)
_WINDOWS_LOCK_OFFSET = 2**40  # Windows keeps readers out of a locked range, so the range lies beyond the data.


def decode_text(data: bytes, errors: str = "strict") -> str:
    """Decodes UTF-8, or the encoding that a byte-order mark names, and turns each line ending into "\\n"."""
    encoding = "utf-8-sig"
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:  # UTF-16 without a mark: one byte of an ASCII character is zero.
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    return re.sub(r"\r+\n?", "\n", data.decode(encoding, errors))


def check_writable(path: PathLike) -> None:
    """Refuses a path that is a folder or lies in a missing folder, so that a run fails before it does its work."""
    path = Path(path)
    if path.is_dir():
        raise ValueError(f"Cannot write {path}: it is a folder. Give a file name.")
    if not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}: there is no folder {path.parent}. Create it first.")


def identity(file: PathLike | int) -> Hashable | None:
    """A value that all the names of one file share, through links, hard links and any spelling of the path.

    Args:
        file: A path, which need not exist yet, or an open file descriptor.

    Returns:
        None for a pipe or a device such as /dev/null, which holds nothing that could be overwritten.
    """
    # Following the links first also finds the file behind "missing/../file", which `replacing` would write.
    real = file if isinstance(file, int) else os.path.realpath(file)
    for name in (file, real):
        with contextlib.suppress(OSError):
            status = os.stat(name)
            if not stat.S_ISREG(status.st_mode):
                return None
            if status.st_ino:  # Some network drives give every file the inode number 0.
                return status.st_dev, status.st_ino
    return None if isinstance(real, int) else os.path.normcase(real)


def check_outputs(
    *, outputs: Iterable[tuple[str, PathLike | int | None]], inputs: Iterable[tuple[str, PathLike | int | None]] = ()
) -> None:
    """Refuses an output that is the same file as an input or as another output, or that cannot be written.

    A file that is read and then added to, such as a CSV to resume, is listed once, as an output.

    Args:
        outputs: Pairs of what the user calls a file, such as "--out", and its path or descriptor. None is skipped.
        inputs: Such pairs for the files that are only read.
    """
    taken = {identity(file): _describe(role, file) for role, file in inputs if file is not None}
    for role, file in outputs:
        if file is None:
            continue
        key = identity(file)
        if key is not None and key in taken:
            raise ValueError(
                f"{_describe(role, file)} is the same file as {taken[key]}, and would overwrite it. "
                f"Give {role} another file."
            )
        taken[key] = _describe(role, file)
        if not isinstance(file, int):
            check_writable(file)


def _describe(role: str, file: PathLike | int) -> str:
    return role if isinstance(file, int) else f"{role} {file}"


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary file that takes the place of `path` once the block has succeeded. Its name has no suffix."""
    check_writable(path)
    if Path(path).exists() and not Path(path).is_file():  # A pipe or a device.
        with tempfile.TemporaryDirectory() as folder:
            yield Path(folder, "draft")
            Path(path).write_bytes(Path(folder, "draft").read_bytes())
        return
    # Only their owner may read what `tempfile` makes, and on Windows also the files in its folders. So the draft is an
    # ordinary file beside the target. Nobody may read it who may not read the file that it replaces.
    target = Path(path).resolve()
    draft = target.with_name(f".writing-{os.urandom(8).hex()}")
    draft.touch((target.stat().st_mode & 0o666 | 0o600) if target.exists() else 0o666, exist_ok=False)
    try:
        yield draft
        sync(draft)
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
    with contextlib.suppress(PermissionError):  # Windows cannot open a folder, nor can anyone who may not list it.
        _sync(target.parent, os.O_RDONLY)  # Until then, a power cut could undo the renaming.


def sync(path: PathLike) -> None:
    """Waits until the file is on the disk. A network file system may report only now that it is full."""
    _sync(path, os.O_RDWR)


def _sync(path: PathLike, access: int) -> None:
    descriptor = os.open(path, access)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Some file systems do not support fsync.
            raise
    finally:
        os.close(descriptor)


def write_all(file: IO[bytes], data: bytes) -> None:
    """Writes every byte or raises `OSError`. An unbuffered file on a full disk takes only some, and raises nothing."""
    while data:
        data = data[file.write(data) :]
    file.flush()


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
