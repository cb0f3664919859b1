"""sinter's CSV files: added up with no shot counted twice, and appended to with nothing lost."""

from __future__ import annotations

import contextlib
import csv
import io
import itertools
import os
import shutil
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import sinter

from sweep_stim._base.files import PathLike, check_writable, identity, replacing
from sweep_stim.collection.spreadsheet import COLUMNS, Sheet, read_sheet


def read_stats(*paths: PathLike) -> list[sinter.TaskStats]:
    """Reads sinter CSV files, as sinter or a spreadsheet saved them.

    Args:
        *paths: The files. One that is named more than once, by any path, counts once.

    Returns:
        The statistics of each task, that is of each `strong_id`, added up over the rows and files.

    Raises:
        ValueError: A line cannot be read, or could be read in two ways. The message names it.
    """
    files = {identity(path) or path: Path(path) for path in paths}.values()
    rows: dict[Path, list[sinter.TaskStats]] = {}
    for path in files:
        sheet = read_sheet(path)
        if sheet.is_cut_off:
            warnings.warn(f"The last line of {path} was cut off while being written, and is not counted.", stacklevel=2)
        rows[path] = sheet.stats
    _warn_of_copies(rows)
    return combine(itertools.chain.from_iterable(rows.values()))


def _warn_of_copies(rows: dict[Path, list[sinter.TaskStats]]) -> None:
    """Two runs can give the same row by chance, so a file that looks like a copy is still counted."""
    for (first, ones), (second, others) in itertools.combinations(rows.items(), 2):
        if ones and others and all(one == other for one, other in zip(ones, others, strict=False)):
            warnings.warn(
                f"{first} and {second} begin with the same rows, and both are counted. "
                "If one is a copy of the other, leave it out.",
                stacklevel=3,
            )


def combine(stats: Iterable[sinter.TaskStats]) -> list[sinter.TaskStats]:
    """Adds up the statistics that have the same `strong_id`."""
    total: dict[str, sinter.TaskStats] = {}
    for stat in stats:
        earlier = total.get(stat.strong_id)
        try:
            total[stat.strong_id] = stat if earlier is None else earlier + stat
        except ValueError:
            raise ValueError(
                f"Rows with the strong_id {stat.strong_id} differ in their decoder or metadata, one having "
                f"{stat.decoder} and {stat.json_metadata}. Edit all the rows of a task alike."
            ) from None
    return list(total.values())


@contextlib.contextmanager
def appending(path: PathLike) -> Iterator[Callable[[sinter.TaskStats], None]]:
    """Gives a function that adds a line to the file. The file is not touched before the first."""
    check_writable(path)
    with contextlib.ExitStack() as stack:
        handle = None
        columns: list[str | None] = []

        def append(stat: sinter.TaskStats) -> None:
            nonlocal handle, columns
            if handle is None:
                columns = _prepare(Path(path))
                handle = stack.enter_context(open(path, "ab", buffering=0))
            handle.write(f"{_line(stat, columns)}\n".encode())

        yield append
        if handle is not None and Path(path).is_file():
            os.fsync(handle.fileno())


def _line(stat: sinter.TaskStats, columns: list[str | None]) -> str:
    """sinter's line, in the file's order of columns, with the user's own left empty."""
    cells = dict(zip(COLUMNS, next(csv.reader([stat.to_csv_line()])), strict=True))
    return _joined(cells[column] if column else "" for column in columns)


def _joined(cells: Iterable[str]) -> str:
    line = io.StringIO()
    csv.writer(line).writerow(cells)
    return line.getvalue().removesuffix("\r\n")


def _prepare(path: Path) -> list[str | None]:
    """Makes the file one that sinter can read and that lines can be added to, and returns its columns."""
    is_new = not path.is_file() or not path.stat().st_size
    sheet = Sheet() if is_new else read_sheet(path)
    if not is_new and _is_plain(path.read_bytes(), sheet):
        return sheet.columns
    own = [index for index, column in enumerate(sheet.columns) if column is None and _is_used(sheet, index)]
    lines = [*sheet.comments, _extended(sinter.CSV_HEADER, sheet.names, own)]
    lines += [_extended(_exact_line(stat), cells, own) for stat, cells in zip(sheet.stats, sheet.rows, strict=True)]
    with replacing(path) as draft:
        draft.write_bytes("".join(f"{line}\n" for line in lines).encode(errors="replace"))
        backup = None if is_new else _back_up(path)
    if backup:
        warnings.warn(f"{path} is rewritten as plain CSV, to be added to. The original is in {backup}.", stacklevel=1)
    return [*COLUMNS, *(None for _ in own)]


def _is_plain(data: bytes, sheet: Sheet) -> bool:
    """Whether the file has every column, ends with a whole line, and but for its comments is one that sinter reads."""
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
    """sinter's line, except that it would round the seconds."""
    shots, errors, discards, _, rest = stat.to_csv_line().split(",", 4)
    return f"{shots},{errors},{discards},{stat.seconds!r:>8},{rest}"


def _extended(line: str, cells: list[str], own: list[int]) -> str:
    """One of sinter's lines, followed by the cells in the user's own columns."""
    return line + _joined(["", *(cells[index] if index < len(cells) else "" for index in own)]) if own else line


def _back_up(path: Path) -> Path:
    """Copies the file to a new name, which does not end in .csv lest "*.csv" count its shots twice."""
    names = (path.with_name(f"{path.name}.bak{number or ''}") for number in itertools.count())
    backup = next(name for name in names if not os.path.lexists(name))
    shutil.copy2(path, backup)
    return backup
