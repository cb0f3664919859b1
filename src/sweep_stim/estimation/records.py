"""What is kept of each run, and the file of runs, whose format docs/rare_failures.md describes.

The file has a line of JSON for each run. A line is added whole or not at all, and processes may share the file.
"""

from __future__ import annotations

import dataclasses
import functools
import io
import itertools
import json
import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import stim

from sweep_stim._base.files import (
    PathLike,
    append_record,
    check_writable,
    decode_text,
    identity,
    read_at,
    rewriting,
    sync,
)
from sweep_stim._base.ragged import Ragged
from sweep_stim.estimation.splitting import interpolated
from sweep_stim.estimation.strata import Stratum

FORMAT = "sweep-stim-runs"
VERSION = 1  # Raise it when a key is removed or changes its meaning. Adding one does not.
_LINE_START = f'{{"format":"{FORMAT}"'
_NOT_STORED = ("strata", "light_sets")
_OPTIONAL = ("unreached", "num_strata")  # Release 0.3 did not write these.


@dataclass(frozen=True, kw_only=True)
class Run:
    """What every kind of run records.

    Attributes:
        seed: The seed of its random numbers. Two records of one task with the same seed are the same run.
        decodes, seconds: How many shots it decoded, and how long it took.
        lightest: The lightest failing set that it met, as the text of a detector error model. Empty if it met none.
    """

    seed: int = 0
    decodes: int = 0
    seconds: float = 0.0
    lightest: str = ""


@dataclass(frozen=True, kw_only=True)
class SamplingRun(Run):
    """The failures among shots that were sampled directly, at `scale` times the noise."""

    scale: float
    shots: int
    failures: int


@dataclass(frozen=True, kw_only=True)
class SurveyRun(Run):
    """The plan for the runs of splitting.

    Attributes:
        scale, rate: The scale at which runs start, and about the failure rate there. None if there is none.
        unreached: The observables of a failure that is common at no scale, if other failures are.
        strata, light_sets: The strata, and the small failing sets by the positions of their errors. These are not
            stored, since they may differ between versions. A resumed estimate runs a new survey.
    """

    scale: float | None
    rate: float | None
    unreached: str = ""
    strata: Sequence[Stratum] = ()
    light_sets: Ragged | None = None


@dataclass(frozen=True, kw_only=True)
class SplittingRun(Run):
    """One independent estimate by splitting.

    Attributes:
        scales: The scale of the noise at each level, falling to 1.
        rates: The failure rate at each of those scales.
        largest_family: The share of the last rate that descends from one of the run's first shots.
        light_rate: The rate of the failures that hold one of the survey's light sets, measured without splitting.
        light_rate_by_splitting: The rate of the same failures, as splitting found it.
        num_strata: How many strata it followed. It is 0 for a run of release 0.3, which followed all failures as one.
    """

    scales: list[float]
    rates: list[float]
    largest_family: float
    light_rate: float
    light_rate_by_splitting: float
    num_strata: int = 0

    def rate_at(self, scale: float) -> float:
        return interpolated(self.scales, self.rates, scale)


@dataclass(frozen=True, kw_only=True)
class UnfinishedRun(Run):
    """A run that was given up when the time ran out. Only its time counts."""


KINDS: dict[str, type[Run]] = {
    "sampling": SamplingRun,
    "survey": SurveyRun,
    "splitting": SplittingRun,
    "unfinished": UnfinishedRun,
}


@dataclass(frozen=True, kw_only=True)
class Subject:
    """What is estimated. Runs are combined only if their subjects have the same `task`.

    Attributes:
        task: A hash of the circuit's text and of the other fields.
        decoder: The decoder's name.
        revision: The decoder's revision if it is ours, and else 1.
        population: How many shots a run of splitting follows.
        metadata: The user's description of the circuit.
    """

    task: str
    decoder: str
    revision: int
    population: int
    metadata: Any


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
    kind = next(name for name, cls in KINDS.items() if type(run) is cls)
    values = {"format": FORMAT, "version": VERSION, **dataclasses.asdict(subject), "kind": kind}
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
    names = (each.name for each in dataclasses.fields(cls) if each.name not in _NOT_STORED)
    return cls(**{name: values[name] for name in names if name in values or name not in _OPTIONAL})


def _has_valid_values(subject: Subject, run: Run) -> bool:
    """Whether every value has its type, and lies in its range."""
    counts, amounts, shares = [run.seed, run.decodes, subject.revision, subject.population], [run.seconds], []
    texts = [subject.task, subject.decoder, run.lightest]
    if isinstance(run, SamplingRun):
        counts += [run.failures, run.shots - run.failures]
        amounts.append(run.scale - 1)
    elif isinstance(run, SurveyRun):
        texts.append(run.unreached)
        amounts += [each for each in (run.scale, run.rate) if each is not None]
    elif isinstance(run, SplittingRun):
        if not len(run.scales) == len(run.rates) >= 2 or run.scales[-1] != 1:
            return False
        counts.append(run.num_strata)
        amounts += [higher - lower for higher, lower in itertools.pairwise(run.scales)]
        amounts += [*run.rates, run.light_rate, run.light_rate_by_splitting]
        shares.append(run.largest_family)
    return (
        all(0 <= number < math.inf for number in (*counts, *amounts))
        and all(count % 1 == 0 for count in counts)
        and all(0 <= share <= 1 for share in shares)
        and all(isinstance(text, str) for text in texts)
        and _is_failing_set(run.lightest)
    )


@functools.lru_cache(2**10)
def _is_failing_set(text: str) -> bool:
    """Whether the text is a model of nothing but errors that can occur."""
    try:
        return all(each.type == "error" and each.args_copy()[0] > 0 for each in stim.DetectorErrorModel(text))
    except (ValueError, IndexError, RuntimeError):  # Stim raises each of these for some bad texts.
        return False
