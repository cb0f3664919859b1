"""`sinter.iter_collect` on a Dask cluster.

The client alone keeps the counts. Each batch is one future, read once, so a batch that Dask runs again
after losing a worker is still counted once.
"""

from __future__ import annotations

import contextlib
import importlib.metadata
import math
import queue
import time
import uuid
import warnings
from collections.abc import Generator, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import sinter

from sweep_stim.collection import worker
from sweep_stim.collection.ledger import Account, Ledger
from sweep_stim.collection.sampler import TaskSampler
from sweep_stim.collection.tasks import circuit_of, describe, edited, named

try:
    import cloudpickle
    import distributed
except ImportError:
    raise ValueError('A cluster needs Dask. Install it from the checkout with: pip install ".[cluster]"') from None

_BATCH_SECONDS = 2.0  # Dask's few milliseconds for each batch are then negligible, and a lost batch costs little.
_FIRST_BATCH_SHOTS = 100  # As in sinter's command.
_MAX_GROWTH = 16  # A batch is at most this many times as large as the last, as in sinter.
_MIN_SHARE_SHOTS = 1024  # sinter's largest batch. Dividing fewer shots among the workers gains nothing.
_BATCHES_PER_WORKER = 2  # One to run, and one waiting so that the worker is never idle.
_MAX_DEATHS = 3  # The run stops once this many batches of one task have each killed several workers.
_CONNECT_SECONDS = 5
_POLL_SECONDS = 0.5
_WORKER_COUNT_SECONDS = 1.0  # How often the scheduler is asked for the number of workers.
_TASKS_SHOWN = 8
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


def iter_collect(
    client: distributed.Client, ledger: Ledger, samplers: Mapping[str, TaskSampler]
) -> Generator[sinter.Progress, None, None]:
    """Enters the workers' counts in the ledger and yields them. While none come, it yields a status twice a second."""
    with contextlib.closing(_ClusterRun(client, ledger)) as run:
        run.check_workers()
        for account in ledger.accounts:
            run.add(account, samplers[account.task.decoder])
        while run.unfinished:
            run.keep_workers_busy()
            new_stats = run.take_next_result()
            yield sinter.Progress(new_stats=new_stats, status_message=run.status())


@dataclass(eq=False)
class _ClusterTask:
    """The state of one task on the cluster.

    Attributes:
        job: The pickled `worker.Job`, which the cluster holds.
        batch: The most shots to ask for in the next batch.
        name: The key under which a worker keeps the compiled task.
        running, pending_shots: How many of its futures have not come back yet, and the shots that they hold.
        deaths: How many of its futures Dask gave up on, because they killed their workers.
    """

    account: Account
    job: distributed.Future
    batch: int
    name: str = field(default_factory=lambda: uuid.uuid4().hex)
    pending_shots: int = 0
    running: int = 0
    deaths: int = 0
    is_checked: bool = False  # Whether a worker has compiled it.

    @property
    def batch_seconds(self) -> float:
        return float(min(_BATCH_SECONDS, self.account.task.collection_options.max_batch_seconds or math.inf))

    def next_batch(self, slots: int) -> int:
        """How many shots to ask for next. It is 0 if the batches under way are expected to reach a limit."""
        account = self.account
        pending_errors = self.pending_shots * account.errors / max(account.shots, 1)
        if account.errors_left <= pending_errors:
            return 0
        unassigned_shots = max(account.shots_left - self.pending_shots, 0)
        share = max(unassigned_shots // max(slots, 1), _MIN_SHARE_SHOTS)  # So that the workers finish together.
        return min(self.batch, unassigned_shots, share)

    def pace(self, result: sinter.AnonTaskStats) -> None:
        """Sizes the next batch by the speed of the last."""
        in_time = result.shots * self.batch_seconds / result.seconds if result.seconds else math.inf
        self.batch = max(1, int(min(_MAX_GROWTH * self.batch, in_time)))


class _ClusterRun:
    """The tasks that still need shots, and the futures that are out."""

    def __init__(self, client: distributed.Client, ledger: Ledger) -> None:
        self._client, self._ledger = client, ledger
        self.unfinished: list[_ClusterTask] = []
        self._running: dict[distributed.Future, tuple[_ClusterTask, int]] = {}
        self._finished: queue.SimpleQueue[distributed.Future] = queue.SimpleQueue()
        self._workers, self._workers_counted_at = 0, -math.inf

    def check_workers(self) -> None:
        """Catches a worker without the package, which could not even load the check in `worker`."""
        with self._calling_scheduler():
            found = self._client.run(importlib.metadata.version, "sweep-stim", on_error="return")
        for address, version in found.items():
            if isinstance(version, importlib.metadata.PackageNotFoundError):
                raise ValueError(f"The worker at {address} does not have sweep-stim. Install it there, and restart it.")
        with self._calling_scheduler():
            self._client.run(worker.check_versions, worker.versions())

    def add(self, account: Account, sampler: TaskSampler) -> None:
        """Puts a task on the cluster, and asks for its `strong_id`."""
        # The workers may not see the client's files, nor its script: cloudpickle carries a class defined there.
        job = cloudpickle.dumps(worker.Job(edited(account.task, circuit=circuit_of(account.task)), sampler))
        # Scattered data would be lost with its worker, so it is submitted, though Dask warns if it is large.
        with self._calling_scheduler(), warnings.catch_warnings(action="ignore"):
            held = self._client.submit(bytes, job, pure=False)
        task = _ClusterTask(account, held, account.task.collection_options.start_batch_size or _FIRST_BATCH_SHOTS)
        self.unfinished.append(task)
        self._submit(task, 0, worker.identify)

    def keep_workers_busy(self) -> None:
        """Asks for batches of the earliest tasks that want any, so that each worker compiles few tasks."""
        if time.monotonic() > self._workers_counted_at + _WORKER_COUNT_SECONDS:
            with self._calling_scheduler():
                self._workers, self._workers_counted_at = len(self._client.nthreads()), time.monotonic()
        if not all(task.is_checked for task in self.unfinished):  # A refusal should come before any work.
            return
        slots, error_key = _BATCHES_PER_WORKER * self._workers, self._ledger.error_key
        for task in self.unfinished:
            while len(self._running) <= slots and (shots := task.next_batch(slots)):
                errors = task.account.errors_left
                self._submit(task, shots, worker.sample, task.name, shots, errors, error_key, task.batch_seconds)

    def take_next_result(self) -> tuple[sinter.TaskStats, ...]:
        """Waits a little for a future, and returns its counts if it has any.

        A task's first future finds its `strong_id`, its second compiles it, and all the later ones sample it.
        """
        future = self._wait()
        if future is None:
            return ()
        task, shots = self._running.pop(future)
        task.pending_shots -= shots
        task.running -= 1
        with self._calling_scheduler():
            error = future.exception()
            result = future.result() if error is None else None
        new_stats: tuple[sinter.TaskStats, ...] = ()
        if isinstance(error, distributed.KilledWorker):
            self._note_death(task)
        elif error is not None:
            raise named(error, task.account.task)
        elif task.account.strong_id is None:
            self._ledger.identify(task.account, str(result))
            if not task.account.is_met:
                self._submit(task, 0, worker.check, task.name)
        elif not task.is_checked:
            task.is_checked = True
        else:
            new_stats = (self._record(task, result),)
        if task.account.is_met and not task.running:
            self.unfinished.remove(task)
        return new_stats

    def status(self) -> str:
        waiting = "Waiting for a worker to join..."
        lines = [f"{len(self.unfinished)} tasks left on {self._workers} workers:" if self._workers else waiting]
        for account in (task.account for task in self.unfinished[:_TASKS_SHOWN]):
            errors = "" if math.isinf(account.errors_left) else f" errors_left={max(account.errors_left, 0)}"
            shots = f"shots_left={max(account.shots_left, 0)}"
            lines.append(f"  {account.task.decoder} {shots}{errors} {account.task.json_metadata}")
        return "\n".join(lines)

    def close(self) -> None:
        for future in self._running:
            future.release()

    def _submit(self, task: _ClusterTask, shots: int, function: Any, *arguments: Any) -> None:
        with self._calling_scheduler():
            future = self._client.submit(function, worker.versions(), task.job, *arguments, pure=False)
            self._running[future] = task, shots
            future.add_done_callback(self._finished.put)
        task.pending_shots += shots
        task.running += 1

    def _wait(self) -> distributed.Future | None:
        future = None
        with contextlib.suppress(queue.Empty):
            future = self._finished.get(timeout=_POLL_SECONDS)
        if self._client.status != "running":
            raise ValueError(f"Lost the Dask scheduler (the client is {self._client.status}). {_RESUME}")
        return future

    def _note_death(self, task: _ClusterTask) -> None:
        """A batch has killed every worker that Dask gave it to. Its shots are asked for again if they are needed."""
        task.deaths += 1
        if not task.account.is_met and (task.deaths >= _MAX_DEATHS or not task.is_checked):
            raise ValueError(f"Workers keep dying on {describe(task.account.task)}. Give them more memory. {_RESUME}")

    def _record(self, task: _ClusterTask, result: sinter.AnonTaskStats) -> sinter.TaskStats:
        stat = task.account.stats_of(result)
        self._ledger.record(stat)
        task.pace(result)
        return stat

    @contextlib.contextmanager
    def _calling_scheduler(self) -> Iterator[None]:
        """Surrounds each call to the scheduler, and nothing else, so that no other error is blamed on it."""
        try:
            yield
        except Exception as error:  # What a closed client raises depends on Dask's version.
            if self._client.status == "running" and not isinstance(error, OSError | distributed.CancelledError):
                raise
            raise ValueError(f"Lost the Dask scheduler ({error}). {_RESUME}") from None
