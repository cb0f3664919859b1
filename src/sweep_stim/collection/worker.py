"""What a Dask worker runs. It uses sinter's own samplers, so a task means the same on a cluster."""

from __future__ import annotations

import pickle
import tempfile
import threading
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import sinter
import stim
from sinter._collection._collection_worker_state import _fill_in_task
from sinter._collection._mux_sampler import MuxSampler
from sinter._collection._sampler_ramp_throttled import RampThrottledSampler

from sweep_stim import _version

_KEPT = 8  # Compiled tasks. The client works through its tasks in order, so older ones are finished.
_compiled: dict[str, tuple[Any, Any]] = {}
_lock = threading.Lock()


@dataclass(frozen=True)
class Job:
    """A task, with the settings that sinter's samplers take."""

    task: sinter.Task
    custom_decoders: dict[str, Any]
    count_observable_error_combos: bool
    count_detection_events: bool


def versions() -> dict[str, str]:
    """Stim's version matters too: `strong_id` hashes the model that it derives."""
    return {"sweep-stim": _version.__version__, "stim": stim.__version__}


def identify(expected: dict[str, str], job: bytes) -> str:
    """The task's `strong_id`."""
    check_versions(expected)
    return str(_fill_in_task(pickle.loads(job).task).strong_id())


def sample(
    expected: dict[str, str], job: bytes, name: str, shots: int, errors: int, error_key: str | None, seconds: float
) -> sinter.AnonTaskStats:
    """Samples until it has `shots` shots or `errors` errors, or `seconds` have passed.

    Each compiled task has a random stream of its own, which Stim seeds from the operating system.
    """
    check_versions(expected)
    with _lock:
        if name not in _compiled:
            if len(_compiled) >= _KEPT:
                del _compiled[next(iter(_compiled))]
            _compiled[name] = _compile(pickle.loads(job))
        sampler, total = _compiled[name][0], sinter.AnonTaskStats()
        deadline = time.monotonic() + seconds
        while True:
            total += sampler.sample(shots - total.shots)
            seen = total.errors if error_key is None else total.custom_counts[error_key]
            if total.shots >= shots or seen >= errors or time.monotonic() > deadline:
                return total


def _compile(job: Job) -> tuple[Any, Any]:
    """The sampler, and the folder that it may use for as long as it is kept."""
    folder = tempfile.TemporaryDirectory()
    sampler = MuxSampler(
        custom_decoders=job.custom_decoders,
        count_observable_error_combos=job.count_observable_error_combos,
        count_detection_events=job.count_detection_events,
        tmp_dir=Path(folder.name),
    )
    most = min(job.task.collection_options.max_batch_size or 1024, 1024)
    return RampThrottledSampler(sampler, 1, most).compiled_sampler_for_task(_fill_in_task(job.task)), folder


def check_versions(expected: dict[str, str]) -> None:
    for package, version in versions().items():
        if version != expected[package]:
            raise ValueError(
                f"A worker has {package} {version}, and this client has {expected[package]}. "
                "Install the same version on both, and restart the worker."
            )
