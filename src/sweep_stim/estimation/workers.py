"""Where runs happen: in this process, in processes on this machine, or on a Dask cluster."""

from __future__ import annotations

import concurrent.futures
import functools
import multiprocessing
import os
import pickle
import signal
import threading
import warnings
from concurrent.futures import Future
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from sweep_stim._base.interrupts import EndsWithParent
from sweep_stim.collection.worker import check_versions, versions
from sweep_stim.estimation.decoding import Decoding
from sweep_stim.estimation.records import Run
from sweep_stim.estimation.runs import Work

Job = tuple[Any, Any]  # The arguments of `Decoding`.
_MAX_COMPILED_JOBS = 4  # Tasks are worked through in order, so older ones are finished.
_POLL_SECONDS = 0.5
_RESUME = "The runs already written are safe: run the same command again to resume."
_lock = threading.Lock()  # A Dask worker may have several threads, and a trial counts its decodes.


class Workers:
    """Runs work in this process, one piece at a time. Its subclasses send it elsewhere."""

    def __init__(self, jobs: list[Job]) -> None:
        self._trial = functools.lru_cache(_MAX_COMPILED_JOBS)(lambda job: Decoding(*jobs[job]))

    def slots(self) -> int:
        """How many runs to have under way."""
        return 1

    def submit(self, job: int, work: Work) -> Future[Run]:
        future: Future[Run] = Future()
        try:
            future.set_result(work.perform(self._trial(job)))
        except ValueError as refusal:
            future.set_exception(refusal)
        return future

    def wait(self, futures: list[Future[Run]]) -> list[Future[Run]]:
        """The futures that have ended, after a short wait for the first."""
        return list(concurrent.futures.wait(futures, _POLL_SECONDS, concurrent.futures.FIRST_COMPLETED).done)

    def result(self, future: Future[Run]) -> Run:
        return future.result()

    def close(self) -> None:
        """Gives up the runs under way."""


class LocalWorkers(Workers):
    def __init__(self, jobs: list[Job], count: int) -> None:
        try:
            self._jobs = [pickle.dumps(job) for job in jobs]
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise ValueError(
                f"A decoder cannot be sent to a worker ({error}). Define it at the top level of a module or a script, "
                "or pass num_workers=1."
            ) from None
        self._count, self._lifeline = count, EndsWithParent()
        self._pool = concurrent.futures.ProcessPoolExecutor(
            count, multiprocessing.get_context("spawn"), _start_worker, (self._lifeline,)
        )

    def slots(self) -> int:
        return self._count

    def submit(self, job: int, work: Work) -> Future[Run]:
        try:
            return self._pool.submit(_perform, versions(), self._jobs[job], work)
        except BrokenProcessPool:
            raise self._death() from None

    def result(self, future: Future[Run]) -> Run:
        try:
            return future.result()
        except BrokenProcessPool:
            raise self._death() from None

    def close(self) -> None:
        self._lifeline.close()  # This ends the workers at once.
        self._pool.shutdown(cancel_futures=True)

    @staticmethod
    def _death() -> OSError:
        return ChildProcessError(
            "A worker died. If memory ran out, use fewer processes. A script must do its work under "
            f'`if __name__ == "__main__":`. {_RESUME}'
        )


class ClusterWorkers(Workers):
    def __init__(self, jobs: list[Job], client: Any) -> None:
        import cloudpickle  # Dask is optional. This carries a decoder that is defined in the user's script.

        self._client, self._jobs = client, [cloudpickle.dumps(job) for job in jobs]
        self._executor = client.get_executor(pure=False)

    def slots(self) -> int:
        return max(len(self._call_scheduler(self._client.nthreads)), 1)

    def submit(self, job: int, work: Work) -> Future[Run]:
        with warnings.catch_warnings(action="ignore"):  # Dask warns of a large circuit.
            future: Future[Run] = self._call_scheduler(
                self._executor.submit, _perform, versions(), self._jobs[job], work
            )
        return future

    def wait(self, futures: list[Future[Run]]) -> list[Future[Run]]:
        done = super().wait(futures)
        if not done and self._client.status != "running":
            raise self._loss(f"the client is {self._client.status}")
        return done

    def result(self, future: Future[Run]) -> Run:
        import distributed

        try:
            run: Run = self._call_scheduler(future.result)
        except distributed.KilledWorker:
            raise ValueError(f"Workers keep dying. Give them more memory. {_RESUME}") from None
        except ImportError as error:
            raise ValueError(f"A worker lacks a module ({error}). Install what this client has there.") from None
        return run

    def close(self) -> None:
        if self._client.status == "running":
            self._executor.shutdown(wait=False)

    def _call_scheduler(self, function: Any, *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:  # What a closed client raises depends on Dask's version.
            if self._client.status == "running" and not isinstance(error, OSError | concurrent.futures.CancelledError):
                raise
            raise self._loss(repr(error)) from None

    @staticmethod
    def _loss(reason: str) -> OSError:
        return ConnectionError(f"Lost the Dask scheduler ({reason}). {_RESUME}")


def start_workers(jobs: list[Job], client: Any, num_workers: int | None) -> Workers:
    if client is not None:
        if num_workers is not None:
            raise ValueError("The number of processes belongs to the cluster. Leave out --processes.")
        return ClusterWorkers(jobs, client)
    if num_workers is None:
        num_workers = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if num_workers < 1:
        raise ValueError(f"num_workers must be at least 1; got {num_workers}.")
    return Workers(jobs) if num_workers == 1 else LocalWorkers(jobs, num_workers)


def _start_worker(_: object) -> None:
    """Leaves Ctrl-C to the parent. The argument is an `EndsWithParent`, which did its work on being unpickled."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@functools.lru_cache(_MAX_COMPILED_JOBS)
def _compiled(job: bytes) -> Decoding:
    return Decoding(*pickle.loads(job))


def _perform(expected: dict[str, str], job: bytes, work: Work) -> Run:
    check_versions(expected)
    with _lock:
        return work.perform(_compiled(job))
