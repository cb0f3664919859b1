"""Adds rows to a sinter CSV file. Each row is written whole or not at all, and several runs may share the file."""

from __future__ import annotations

import contextlib
import csv
import io
import itertools
import os
import re
import shutil
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import sinter

from sweep_stim._base.files import PathLike, append_whole, check_writable, identity, replacing, sync, write_all
from sweep_stim._base.locks import locked_for_appending
from sweep_stim.collection.records import combine
from sweep_stim.collection.spreadsheet import COLUMNS, Sheet, parse_sheet

_HEADER = f"{sinter.CSV_HEADER}\n".encode()
_THROUGH_HEADER = re.compile(rb"(#.*\n)*.*\n")  # Any comment lines, and then the header.


@contextlib.contextmanager
def appending(path: PathLike) -> Iterator[Callable[[sinter.TaskStats], None]]:
    """Gives a function that adds a row to the file. The file is not touched until the first row is added."""
    check_writable(path)
    writer = _DeviceWriter(Path(path)) if identity(path) is None else _FileWriter(Path(path))
    with contextlib.closing(writer):
        yield writer.append


class _DeviceWriter:
    """Writes to a pipe or a device, which cannot be read back and must stay open between rows."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file: io.FileIO | None = None

    def append(self, stat: sinter.TaskStats) -> None:
        if self._file is None:
            self._file = io.FileIO(self._path, "a")
            write_all(self._file, _HEADER)
        write_all(self._file, _row(stat, COLUMNS))

    def close(self) -> None:
        if self._file is not None:
            self._file.close()


class _FileWriter:
    """Locks the file for each row, since between two rows another run or the user may have changed it."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._start = b""  # The file up to the end of its header, when it was last read.
        self._columns: list[str | None] = []

    def append(self, stat: sinter.TaskStats) -> None:
        try:
            while not self._try_to_append(stat):
                pass
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot add a row to {self._path}: {error.strerror or error}. The rows already written are safe, "
                "and the same command resumes.",
            ) from None

    def close(self) -> None:
        if self._start:
            with contextlib.suppress(FileNotFoundError):
                sync(self._path)

    def _try_to_append(self, stat: sinter.TaskStats) -> bool:
        """Returns False if the file first had to be replaced, so that the new one must be locked."""
        with locked_for_appending(self._path) as file:
            if not file.seek(0, os.SEEK_END):
                append_whole(file, _HEADER + _row(stat, COLUMNS))
                self._remember(_HEADER, COLUMNS)
                return True
            if not self._has_known_layout(file):
                file.seek(0)
                data = file.readall()
                sheet = parse_sheet(data, self._path)
                if not _is_plain(data, sheet):
                    self._rewrite(file, data, sheet)
                    return False
                self._remember(data, sheet.columns)
            append_whole(file, _row(stat, self._columns))
            return True

    def _has_known_layout(self, file: io.FileIO) -> bool:
        """Whether the header is the same and the last line is whole. Parsing the file for each row would be slow."""
        file.seek(-1, os.SEEK_END)
        ends_a_line = file.read(1) == b"\n"
        file.seek(0)
        return ends_a_line and bool(self._start) and file.read(len(self._start)) == self._start

    def _remember(self, data: bytes, columns: Iterable[str | None]) -> None:
        start = _THROUGH_HEADER.match(data)
        assert start is not None
        self._start, self._columns = start[0], list(columns)

    def _rewrite(self, file: io.FileIO, original: bytes, sheet: Sheet) -> None:
        """Replaces the file by one that sinter can read and that rows can be added to, and keeps the original."""
        # The user's own columns are kept, after sinter's.
        own = [index for index, column in enumerate(sheet.columns) if column is None and _is_used(sheet, index)]
        lines = [*sheet.comments, _extended(sinter.CSV_HEADER, sheet.names, own)]
        lines += [_extended(_exact_line(stat), cells, own) for stat, cells in zip(sheet.stats, sheet.rows, strict=True)]
        data = "".join(f"{line}\n" for line in lines).encode(errors="replace")
        with replacing(self._path) as draft:
            draft.write_bytes(data)
            backup = _back_up(self._path, original)
            if sys.platform == "win32":  # There an open file cannot be replaced.
                file.close()
        self._remember(data, [*COLUMNS, *(None for _ in own)])
        message = f"{self._path} is rewritten as plain CSV, to be added to. The original is in {backup}."
        warnings.warn(message, stacklevel=1)


def _row(stat: sinter.TaskStats, columns: Iterable[str | None]) -> bytes:
    """sinter's line for the statistics, in the file's order of columns, with the user's own columns left empty."""
    cells = dict(zip(COLUMNS, next(csv.reader([stat.to_csv_line()])), strict=True))
    return f"{_joined(cells[column] if column else '' for column in columns)}\n".encode()


def _joined(cells: Iterable[str]) -> str:
    line = io.StringIO()
    csv.writer(line).writerow(cells)
    return line.getvalue().removesuffix("\r\n")


def _is_plain(data: bytes, sheet: Sheet) -> bool:
    """Whether the file has every column, ends with a whole line, and is read correctly by sinter, comments aside."""
    if not data.endswith(b"\n") or not set(COLUMNS) <= set(sheet.columns):
        return False
    try:
        lines = [line for line in io.StringIO(data.decode(), newline=None) if not line.startswith("#")]
        return bool(sinter.read_stats_from_csv_files(io.StringIO("".join(lines))) == combine(sheet.stats))
    except (ValueError, TypeError, AssertionError, csv.Error):
        return False


def _is_used(sheet: Sheet, index: int) -> bool:
    return any(cells[index] for cells in (sheet.names, *sheet.rows) if index < len(cells))


def _exact_line(stat: sinter.TaskStats) -> str:
    """sinter's line for the statistics, but with every digit of the seconds, which sinter would round."""
    shots, errors, discards, _, rest = stat.to_csv_line().split(",", 4)
    return f"{shots},{errors},{discards},{stat.seconds!r:>8},{rest}"


def _extended(line: str, cells: list[str], own: list[int]) -> str:
    """One of sinter's lines, followed by the cells in the user's own columns."""
    return line + _joined(["", *(cells[index] if index < len(cells) else "" for index in own)]) if own else line


def _back_up(path: Path, data: bytes) -> Path:
    """Copies the file to a new name. That does not end in .csv, or "*.csv" would count its shots twice."""
    names = (path.with_name(f"{path.name}.bak{number or ''}") for number in itertools.count())
    backup = next(name for name in names if not os.path.lexists(name))
    with replacing(backup) as draft:
        draft.write_bytes(data)
        shutil.copystat(path, draft)
    return backup
