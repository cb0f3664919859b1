"""sinter's CSV files: read however they were saved, and appended to without losing a count."""

from __future__ import annotations

import contextlib
import csv
import io
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import sinter

from sweep_stim._base.files import PathLike, check_writable, decode_text, replacing


def read_stats(*paths: PathLike) -> list[sinter.TaskStats]:
    """The statistics in sinter CSV files, added up by task."""
    return combine(stat for path in paths for stat in _read(Path(path))[1])


def combine(stats: Iterable[sinter.TaskStats]) -> list[sinter.TaskStats]:
    total: dict[str, sinter.TaskStats] = {}
    for stat in stats:
        total[stat.strong_id] = total[stat.strong_id] + stat if stat.strong_id in total else stat
    return list(total.values())


def _read(path: Path) -> tuple[str, list[sinter.TaskStats]]:
    """The file's whole lines as plain text, and their statistics."""
    try:
        text = decode_text(path.read_bytes())
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is not UTF-8 or UTF-16 (see byte {error.start}). Save it as UTF-8.") from None
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(", \t") and line[0] != "#"]
    header = lines[0][1] if lines else sinter.CSV_HEADER
    columns = [name.strip() for name in next(csv.reader([header]))]
    if not {"shots", "errors", "discards", "seconds", "decoder", "strong_id", "json_metadata"} <= set(columns):
        if "\n" in text or not sinter.CSV_HEADER.startswith(text):
            raise ValueError(f"{path} is not a sinter CSV file: its first line should be\n{sinter.CSV_HEADER}")
        header = sinter.CSV_HEADER
    kept, stats = [header], []
    for number, line in lines[1:]:
        try:
            fields = next(csv.reader([line], strict=True))
            if [field.strip() for field in fields] == columns:
                continue
            if len(fields) != len(columns):
                raise ValueError(f"it has {len(fields)} fields, not {len(columns)}")
            stats += sinter.read_stats_from_csv_files(io.StringIO(f"{','.join(columns)}\n{line}\n"))
            kept.append(line)
        except (ValueError, AssertionError, TypeError, csv.Error) as error:
            if number != lines[-1][0] or text.endswith("\n"):
                raise ValueError(
                    f"Line {number} of {path} is not a sinter record ({error}). Mend or delete it."
                ) from None
            warnings.warn(f"The last line of {path} was cut off while being written, and is not counted.", stacklevel=1)
    if header.replace(" ", "") != sinter.CSV_HEADER.replace(" ", ""):  # Appended lines need today's columns.
        kept = [sinter.CSV_HEADER, *(stat.to_csv_line() for stat in stats)]
    comments = [line for line in text.split("\n") if line.startswith("#")]
    return "\n".join(comments + kept) + "\n", stats


@contextlib.contextmanager
def appending(path: PathLike) -> Iterator[Callable[[sinter.TaskStats], None]]:
    """A function that adds a line to the file. The file is not touched before the first."""
    check_writable(path)
    with contextlib.ExitStack() as stack:
        handle = None

        def append(stat: sinter.TaskStats) -> None:
            nonlocal handle
            if handle is None:
                _prepare(Path(path))
                handle = stack.enter_context(open(path, "ab", buffering=0))
            handle.write(f"{stat.to_csv_line()}\n".encode())

        yield append
        if handle is not None:
            os.fsync(handle.fileno())


def _prepare(path: Path) -> None:
    """Makes the file plain UTF-8 that ends with a whole line, as sinter needs."""
    with warnings.catch_warnings(action="ignore"):
        clean = (_read(path)[0] if path.exists() else sinter.CSV_HEADER + "\n").encode()
    if not path.exists() or path.read_bytes() != clean:
        with replacing(path) as draft:
            draft.write_bytes(clean)
