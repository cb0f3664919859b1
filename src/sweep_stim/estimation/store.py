"""The file of runs: a line of JSON for each. A line is added whole or not at all, and processes may share the file."""

from __future__ import annotations

import dataclasses
import io
import json
import math
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from sweep_stim._base.appending import append_record, read_at, rewriting
from sweep_stim._base.files import PathLike, check_writable, decode_text, identity, sync
from sweep_stim.estimation.records import KINDS, Run, SamplingRun, SplittingRun, Subject

FORMAT = "sweep-stim-runs"
VERSION = 1  # Raise it when a key is removed or changes its meaning. Adding one does not.
_LINE_START = f'{{"format":"{FORMAT}"'
_KIND_OF = {cls: kind for kind, cls in KINDS.items()}
_NOT_STORED = ("levels", "light_sets")

Stored = dict[str, tuple[Subject, list[Run]]]  # By task.


def holds_runs(path: PathLike) -> bool:
    """Whether it is a file of runs and not a sinter CSV file. A pipe, which could be read only once, is not."""
    if not Path(path).is_file():
        return False
    with open(path, "rb") as file:
        return decode_text(file.read(256), "replace").lstrip().startswith("{")


def check_storable(path: PathLike) -> None:
    check_writable(path)
    if Path(path).suffix.lower() == ".csv":
        raise ValueError(
            f"Estimates are not shot counts, and are kept out of sinter's CSV files. In place of {path}, give a "
            "name that ends in .jsonl."
        )
    if identity(path) is None:
        raise ValueError(f"{path} is a pipe or a device, and runs must be read back. Give a file.")


def read_runs(paths: Iterable[PathLike]) -> Stored:
    """Each task's runs. A run that appears twice, as in copies of a file, counts once."""
    stored: Stored = {}
    seen = set()
    for path in paths:
        for subject, run in _parse(Path(path).read_bytes(), path)[0]:
            if (subject.task, run.seed) not in seen:
                seen.add((subject.task, run.seed))
                stored.setdefault(subject.task, (subject, []))[1].append(run)
    return stored


def append_run(path: PathLike, subject: Subject, run: Run) -> None:
    values = {"format": FORMAT, "version": VERSION, **dataclasses.asdict(subject), "kind": _KIND_OF[type(run)]}
    values |= {name: value for name, value in vars(run).items() if name not in _NOT_STORED}
    line = f"{json.dumps(values, separators=(',', ':'))}\n".encode()

    def text_for(file: io.FileIO) -> bytes | None:
        if read_at(file, 0, 1) + read_at(file, -1) in (b"", b"{\n"):
            return line
        lines = _parse(read_at(file, 0), path)[1]  # An editor has saved it, or a crash has cut its last line.
        with rewriting(path, file) as draft:
            draft.write_bytes("".join(f"{each}\n" for each in lines).encode())
        return None

    append_record(path, "run", text_for)
    sync(path)


def _parse(data: bytes, path: PathLike) -> tuple[list[tuple[Subject, Run]], list[str]]:
    """The runs, and their lines."""
    lines = [line.strip() for line in decode_text(data, "replace").split("\n")]
    runs, kept = [], []
    for number, line in enumerate(lines, start=1):
        if not line:
            continue
        try:
            values = json.loads(line)
        except ValueError:
            if number == len(lines) and _LINE_START.startswith(line[: len(_LINE_START)]):
                warnings.warn(f"The last line of {path} was cut short, so its run is left out.", stacklevel=1)
                continue
            values = None
        runs.append(_run_of(values, f"Line {number} of {path}"))
        kept.append(line)
    return runs, kept


def _run_of(values: Any, where: str) -> tuple[Subject, Run]:
    if not isinstance(values, dict) or values.get("format") != FORMAT:
        raise ValueError(
            f"{where} is not a run that sweep-stim estimate wrote. Give another file, or if the line is damaged, "
            "delete it."
        )
    if values.get("version") != VERSION:
        raise ValueError(
            f"{where} has format version {values.get('version')}, and this sweep-stim reads version {VERSION}. "
            "Upgrade sweep-stim."
        )
    try:
        subject, run = (_from_values(cls, values) for cls in (Subject, KINDS[values["kind"]]))
        if _has_valid_values(subject, run):
            return subject, run
    except (KeyError, TypeError):
        pass
    raise ValueError(f"{where} lacks a value, or has an impossible one. Delete that line.")


def _from_values(cls: Any, values: dict[str, Any]) -> Any:
    return cls(**{each.name: values[each.name] for each in dataclasses.fields(cls) if each.name not in _NOT_STORED})


def _has_valid_values(subject: Subject, run: Run) -> bool:
    """Whether the texts are strings, and every number that cannot be negative is finite and at least 0."""
    numbers: list[float] = [run.seed, run.decodes, run.seconds, subject.revision, subject.population]
    if isinstance(run, SamplingRun):
        numbers += [run.scale - 1, run.failures, run.shots - run.failures]
    if isinstance(run, SplittingRun):
        if len(run.scales) != len(run.rates) or run.scales[-1:] != [1]:
            return False
        numbers += [*run.scales, *run.rates, run.largest_family, run.light_rate, run.light_rate_by_splitting]
    texts = (subject.task, subject.decoder, run.lightest)
    return all(0 <= number < math.inf for number in numbers) and all(isinstance(text, str) for text in texts)
