"""Reads text as people save it, and writes files whole or not at all."""

from __future__ import annotations

import codecs
import contextlib
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

PathLike = str | os.PathLike[str]


def decode_text(data: bytes, errors: str = "strict") -> str:
    """UTF-8, or what a byte-order mark says, with "\\n" for each line ending."""
    encoding = "utf-8-sig"
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    return re.sub(r"\r+\n?", "\n", data.decode(encoding, errors))


def check_writable(path: PathLike) -> None:
    """Fails now, and not after the work is done."""
    path = Path(path)
    if path.is_dir():
        raise ValueError(f"Cannot write {path}: it is a folder. Give a file name.")
    if not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}: there is no folder {path.parent}. Create it first.")


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary file that takes the place of `path` once the block has succeeded."""
    check_writable(path)
    is_device = Path(path).exists() and not Path(path).is_file()
    target = Path(path).resolve()
    with tempfile.TemporaryDirectory(dir=None if is_device else target.parent, prefix=".writing-") as folder:
        draft = Path(folder) / Path(path).name
        yield draft
        if is_device:
            Path(path).write_bytes(draft.read_bytes())
            return
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
