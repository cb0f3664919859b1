"""What a Dask worker runs."""

from __future__ import annotations

import dataclasses
import pickle
import tempfile
import threading
from pathlib import Path

import sinter
import stim

from sweep_stim import _version
from sweep_stim.collection.sampler import TaskSampler, sample_until
from sweep_stim.collection.tasks import with_model

_MAX_COMPILED_TASKS = 8  # The client works through its tasks in order, so older ones are finished.
# Each sampler is kept with the folder that it may write in, which is deleted when it is dropped.
_compiled: dict[str, tuple[sinter.CompiledSampler, tempfile.TemporaryDirectory[str]]] = {}
_lock = threading.Lock()


@dataclasses.dataclass(frozen=True)
class Job:
    """A task, and how to sample it. It travels as a pickle, which is opened only once the versions agree."""

    task: sinter.Task
    sampler: TaskSampler


def versions() -> dict[str, str]:
    """The versions that a client and its workers must share. Stim derives the model that `strong_id` hashes."""
    return {"sweep-stim": _version.__version__, "stim": stim.__version__}


def check_versions(expected: dict[str, str]) -> None:
    for package, version in versions().items():
        if version != expected[package]:
            raise ValueError(
                f"A worker has {package} {version}, and this client has {expected[package]}. "
                "Install the same version on both, and restart the worker."
            )


def identify(expected: dict[str, str], job: bytes) -> str:
    """The task's `strong_id`."""
    return str(with_model(_open(expected, job).task).strong_id())


def check(expected: dict[str, str], job: bytes, name: str) -> None:
    """Compiles a job as `sample` does, and so raises its refusal before any job is sampled."""
    with _lock:
        _compile(name, _open(expected, job))


def sample(
    expected: dict[str, str], job: bytes, name: str, shots: int, errors: float, error_key: str | None, seconds: float
) -> sinter.AnonTaskStats:
    """Samples one batch of a job, with the limits of `sample_until`.

    The task is compiled once and kept under `name`, with a random stream that the operating system seeds.
    """
    with _lock:
        if name not in _compiled:
            _compile(name, _open(expected, job))
        return sample_until(_compiled[name][0], shots, errors, error_key, seconds)


def _open(expected: dict[str, str], job: bytes) -> Job:
    check_versions(expected)
    try:
        opened: Job = pickle.loads(job)
    except ImportError as error:
        raise ValueError(f"A worker cannot load the decoder ({error}). Install its module on the workers.") from None
    return opened


def _compile(name: str, job: Job) -> None:
    if len(_compiled) >= _MAX_COMPILED_TASKS:
        del _compiled[next(iter(_compiled))]
    folder = tempfile.TemporaryDirectory()
    sampler = dataclasses.replace(job.sampler, folder=Path(folder.name))
    _compiled[name] = sampler.compiled_sampler_for_task(with_model(job.task)), folder
