"""Adds rows to a sinter CSV file. Each row is written whole or not at all, and processes may share the file."""

from __future__ import annotations

import contextlib
import csv
import dataclasses
import functools
import io
import itertools
import json
import os
import re
import shutil
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import sinter

from sweep_stim._base.files import (
    PathLike,
    append_record,
    check_writable,
    identity,
    read_at,
    replacing,
    rewriting,
    sync,
    write_all,
)
from sweep_stim.collection.reading import COLUMNS, Sheet, combine, parse_sheet

_HEADER = f"{sinter.CSV_HEADER}\n".encode()
_LONGEST_CELL = 2**17  # Characters. It is the default limit of Python's CSV reader, which sinter uses.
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
        write_all(self._file, _rows(stat, COLUMNS))

    def close(self) -> None:
        if self._file is not None:
            self._file.close()


class _FileWriter:
    """Locks the file for each row, since between two rows another process or the user may have changed it."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._start = b""  # The file up to the end of its header, when it was last read.
        self._columns: list[str | None] = []

    def append(self, stat: sinter.TaskStats) -> None:
        append_record(self._path, "row", functools.partial(self._text_for, stat))

    def close(self) -> None:
        if self._start:
            with contextlib.suppress(FileNotFoundError):
                sync(self._path)

    def _text_for(self, stat: sinter.TaskStats, file: io.FileIO) -> bytes | None:
        last = read_at(file, -1)
        if not last:
            self._remember(_HEADER, COLUMNS)
            return _HEADER + _rows(stat, COLUMNS)
        # Parsing the file for each row would be slow. It is enough that the header is the same and the last line whole.
        if last != b"\n" or not self._start or read_at(file, 0, len(self._start)) != self._start:
            data = read_at(file, 0)
            sheet = parse_sheet(data, self._path)
            if not _is_plain(data, sheet):
                self._rewrite(file, data, sheet)
                return None
            self._remember(data, sheet.columns)
        return _rows(stat, self._columns)

    def _remember(self, data: bytes, columns: Iterable[str | None]) -> None:
        start = _THROUGH_HEADER.match(data)
        assert start is not None
        self._start, self._columns = start[0], list(columns)

    def _rewrite(self, file: io.FileIO, original: bytes, sheet: Sheet) -> None:
        """Replaces the file by one that sinter can read and that rows can be added to, and keeps the original."""
        # The user's own columns are kept, after sinter's.
        own = [index for index, column in enumerate(sheet.columns) if column is None and _is_used(sheet, index)]
        lines = [*sheet.comments, _extended(sinter.CSV_HEADER, sheet.names, own)]
        for stat, cells in zip(sheet.stats, sheet.rows, strict=True):
            lines += [_extended(_exact_line(part), cells, own) for part in readable_parts(stat)]
        data = "".join(f"{line}\n" for line in lines).encode(errors="replace")
        with rewriting(self._path, file) as draft:
            draft.write_bytes(data)
            backup = _back_up(self._path, original)
        self._remember(data, [*COLUMNS, *(None for _ in own)])
        message = f"{self._path} is rewritten as plain CSV, to be added to. The original is in {backup}."
        warnings.warn(message, stacklevel=1)


def readable_parts(stat: sinter.TaskStats) -> list[sinter.TaskStats]:
    """The statistics as rows that add up to them, with no cell too long for sinter's reader. Mostly there is one row.

    The first row has the shots, and the others only the custom counts that did not fit.
    """
    groups, room = [Counter[str]()], _LONGEST_CELL
    for key, count in stat.custom_counts.items():
        length = len(json.dumps({key: int(count)}))
        if length > room and groups[-1]:
            groups.append(Counter())
            room = _LONGEST_CELL
        groups[-1][key] = count
        room -= length
    empty = dataclasses.replace(stat, shots=0, errors=0, discards=0, seconds=0)
    return [dataclasses.replace(empty if i else stat, custom_counts=group) for i, group in enumerate(groups)]


def check_readable(metadata: object) -> None:
    """Refuses metadata that would make a row which sinter cannot read."""
    if (length := len(json.dumps(metadata, separators=(",", ":")))) > _LONGEST_CELL:
        raise ValueError(
            f"A task's metadata takes {length:,} characters, and sinter reads at most {_LONGEST_CELL:,} in one cell of "
            "a CSV file. Shorten it."
        )


def _rows(stat: sinter.TaskStats, columns: Sequence[str | None]) -> bytes:
    """sinter's lines for the statistics, in the file's order of columns, with the user's own columns left empty."""
    lines = csv.reader(part.to_csv_line() for part in readable_parts(stat))
    records = (dict(zip(COLUMNS, cells, strict=True)) for cells in lines)
    return "".join(f"{_joined(each[column] if column else '' for column in columns)}\n" for each in records).encode()


def _joined(cells: Iterable[str]) -> str:
    line = io.StringIO()
    csv.writer(line).writerow(cells)
    return line.getvalue().removesuffix("\r\n")


def _is_plain(data: bytes, sheet: Sheet) -> bool:
    """Whether the file has every column, ends with a whole line, and is read correctly by sinter, comments aside."""
    if not data.endswith(b"\n") or not set(COLUMNS) <= set(sheet.columns):
        return False
    if any(len(cell) > _LONGEST_CELL for cells in sheet.rows for cell in cells):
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
