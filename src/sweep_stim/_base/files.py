"""Reads text in any common encoding, writes files atomically, and refuses to write over an input."""

from __future__ import annotations

import codecs
import contextlib
import errno
import os
import re
import shutil
import stat
import tempfile
from collections.abc import Hashable, Iterable, Iterator
from pathlib import Path
from typing import IO

PathLike = str | os.PathLike[str]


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
