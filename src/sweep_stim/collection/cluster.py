"""`sinter.iter_collect` on a Dask cluster.

The client alone keeps the counts. Each batch is one future, read once, so a batch that Dask runs again
after losing a worker is still counted once.
"""

from __future__ import annotations

import importlib.metadata
import pickle
import queue
import time
import uuid
import warnings
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any

import sinter

from sweep_stim.collection import worker
from sweep_stim.dem.sources import read_circuit

try:
    import distributed
except ImportError:
    raise ValueError('A cluster needs Dask. Install it from the checkout with: pip install ".[cluster]"') from None

_BATCH_SECONDS = 2.0
_CONNECT_SECONDS = 5
_MAX_DEATHS = 3  # Of one task's batches, each of which Dask has already tried on several workers.
_UNLIMITED = 2**62
_RESUME = "Counts already written are safe: run the same command again to resume."


def connect(address: str) -> distributed.Client:
    """A client of the scheduler at `address`. TLS settings come from Dask's configuration."""
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise ValueError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Start one with `dask scheduler`, "
            "or leave out --scheduler to run on this machine."
        ) from None


@dataclass(eq=False)
class _Task:
    """A task's progress. `promised` shots are in batches that have not come back."""

    task: sinter.Task
    job: Any
    batch: int
    shots_left: int
    errors_left: int
    name: str = field(default_factory=lambda: uuid.uuid4().hex)
    strong_id: str | None = None
    promised: int = 0
    running: int = 0
    deaths: int = 0
    error_rate: float = 0.0

    @property
    def is_done(self) -> bool:
        return self.strong_id is not None and min(self.shots_left, self.errors_left) <= 0 and not self.running

    @property
    def wanted(self) -> int:
        """Shots to ask for next: none if those under way should reach a limit."""
        if self.strong_id is None or self.errors_left <= self.promised * self.error_rate:
            return 0
        return max(min(self.batch, self.shots_left - self.promised), 0)

    def count(self, stats: Any, error_key: str | None) -> None:
        errors = stats.errors if error_key is None else stats.custom_counts[error_key]
        self.shots_left, self.errors_left = self.shots_left - stats.shots, self.errors_left - errors
        self.error_rate = errors / max(stats.shots, 1)


def iter_collect(
    client: distributed.Client,
    *,
    tasks: list[sinter.Task],
    decoders: list[str] | None,
    custom_decoders: dict[str, Any],
    additional_existing_data: list[sinter.TaskStats],
    count_observable_error_combos: bool = False,
    count_detection_events: bool = False,
    custom_error_count_key: str | None = None,
    hint_num_tasks: int | None = None,
    **limits: Any,
) -> Generator[sinter.Progress, None, None]:
    existing = {stat.strong_id: stat for stat in additional_existing_data}
    versions, key = worker.versions(), custom_error_count_key
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    running: dict[Any, tuple[_Task, int]] = {}
    states: list[_Task] = []
    seen: set[str] = set()

    def submit(state: _Task, shots: int, function: Any, *arguments: Any) -> None:
        future = client.submit(function, versions, state.job, *arguments, pure=False)
        running[future] = state, shots
        state.promised, state.running = state.promised + shots, state.running + 1
        future.add_done_callback(finished.put)

    try:
        _check_workers(client)
        for task in _with_decoders(tasks, decoders, sinter.CollectionOptions(**limits)):
            job = worker.Job(task, custom_decoders, count_observable_error_combos, count_detection_events)
            with warnings.catch_warnings(action="ignore"):  # Scattered data would be lost with its worker.
                held = client.submit(bytes, pickle.dumps(job), pure=False)
            options = task.collection_options
            errors = _UNLIMITED if options.max_errors is None else options.max_errors
            states.append(_Task(task, held, options.start_batch_size or 100, options.max_shots, errors))
            submit(states[-1], 0, worker.identify)
        workers, asked = 0, 0.0
        while states:
            if time.monotonic() > asked + 1:
                workers, asked = len(client.nthreads()), time.monotonic()
            for state in states:
                if len(running) > 2 * workers:
                    break
                seconds = min(_BATCH_SECONDS, state.task.collection_options.max_batch_seconds or _BATCH_SECONDS)
                while len(running) <= 2 * workers and (shots := state.wanted):
                    # The last shots are shared out, so that the workers finish together.
                    shots = min(shots, max((state.shots_left - state.promised) // max(2 * workers, 1), 1024))
                    submit(state, shots, worker.sample, state.name, shots, state.errors_left, key, seconds)
            new: tuple[sinter.TaskStats, ...] = ()
            try:
                future = finished.get(timeout=0.5)
            except queue.Empty:
                future = None
            if client.status != "running":
                raise ConnectionError(f"the client is {client.status}")
            if future is not None:
                state, shots = running.pop(future)
                state.promised, state.running = state.promised - shots, state.running - 1
                try:
                    result = future.result()
                except distributed.KilledWorker:
                    state.deaths += 1
                    if state.deaths >= _MAX_DEATHS or state.strong_id is None:
                        cause = f"Workers keep dying on the task {state.task.json_metadata}. Give them more memory."
                        raise ValueError(f"{cause} {_RESUME}") from None
                    continue
                if state.strong_id is not None:
                    new = (_record(state, result, key),)
                elif result in seen:
                    raise ValueError(f"The task {state.task.json_metadata} is given twice. Give it once.")
                else:
                    state.strong_id = result
                    seen.add(result)
                    if result in existing:
                        state.count(existing[result], key)
                if state.is_done:
                    states.remove(state)
            yield sinter.Progress(new_stats=new, status_message=_status(states, workers))
    except NotImplementedError as error:  # sinter's samplers refuse options with this.
        raise ValueError(str(error)) from None
    except Exception as error:  # What a closed client raises depends on Dask's version.
        if client.status == "running" and not isinstance(error, OSError | distributed.CancelledError):
            raise
        raise ValueError(f"Lost the Dask scheduler ({error}). {_RESUME}") from None
    finally:
        for future in running:
            future.release()


def _record(state: _Task, result: sinter.AnonTaskStats, error_key: str | None) -> sinter.TaskStats:
    state.count(result, error_key)
    state.batch = max(1, min(16 * state.batch, int(result.shots * _BATCH_SECONDS / max(result.seconds, 1e-6))))
    return sinter.TaskStats(
        strong_id=state.strong_id,
        decoder=state.task.decoder,
        json_metadata=state.task.json_metadata,
        shots=result.shots,
        errors=result.errors,
        discards=result.discards,
        seconds=result.seconds,
        custom_counts=result.custom_counts,
    )


def _check_workers(client: distributed.Client) -> None:
    """Catches a worker without the package, which could not even load the check in `worker`."""
    for address, found in client.run(importlib.metadata.version, "sweep-stim", on_error="return").items():
        if isinstance(found, importlib.metadata.PackageNotFoundError):
            raise ValueError(f"The worker at {address} does not have sweep-stim. Install it there, and restart it.")
    client.run(worker.check_versions, worker.versions())


def _with_decoders(tasks: list[sinter.Task], decoders: list[str] | None, limits: Any) -> list[sinter.Task]:
    return [
        sinter.Task(
            circuit=task.circuit if task.circuit is not None else read_circuit(task.circuit_path),
            decoder=decoder,
            detector_error_model=task.detector_error_model,
            postselection_mask=task.postselection_mask,
            postselected_observables_mask=task.postselected_observables_mask,
            json_metadata=task.json_metadata,
            collection_options=task.collection_options.combine(limits),
        )
        for task in tasks
        for decoder in ([task.decoder] if task.decoder else decoders or [])
    ]


def _status(states: list[_Task], workers: int) -> str:
    lines = [f"{len(states)} tasks left on {workers} workers:" if workers else "Waiting for a worker to join..."]
    for state in states[:8]:
        errors = "" if state.errors_left > _UNLIMITED // 2 else f" errors_left={max(state.errors_left, 0)}"
        lines.append(f"  {state.task.decoder} shots_left={max(state.shots_left, 0)}{errors} {state.task.json_metadata}")
    return "\n".join(lines)
