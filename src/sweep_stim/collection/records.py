"""Reads sinter's CSV files, and adds them up with no shot counted twice."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterable
from pathlib import Path

import sinter

from sweep_stim._base.files import PathLike, identity
from sweep_stim.collection.spreadsheet import parse_sheet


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
        sheet = parse_sheet(path.read_bytes(), path)
        if sheet.is_cut_off:
            warnings.warn(f"The last line of {path} was cut off while being written, and is not counted.", stacklevel=2)
        rows[path] = sheet.stats
    _warn_of_copies(rows)
    return combine(itertools.chain.from_iterable(rows.values()))


def _warn_of_copies(rows: dict[Path, list[sinter.TaskStats]]) -> None:
    """Warns if one file looks like a copy of another. Both still count, since rows can be equal by chance."""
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
