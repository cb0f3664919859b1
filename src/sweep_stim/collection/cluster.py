"""Runs calls on a Dask cluster.

Each call is one future, read once, so a call that Dask runs again after losing a worker still counts once.
"""

from __future__ import annotations

import contextlib
import functools
import importlib.metadata
import math
import time
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any

from sweep_stim.collection.workers import RESUME, Job, Reply, WorkerDiedError, Workers, answer, check_versions, versions

try:
    import cloudpickle
    import distributed
except ImportError:
    raise ValueError('A cluster needs Dask. Install it from the checkout with: pip install ".[cluster]"') from None

_CONNECT_SECONDS = 5
_WORKER_LIST_SECONDS = 1.0  # How often the scheduler is asked which workers there are.
_KEPT_JOBS = 8  # Dask may move a call to another worker, and other clients may share the workers.


class LostSchedulerError(ConnectionError, ValueError):
    """The scheduler no longer answers. Callers may catch it as an `OSError` or as a `ValueError`."""


def connect(address: str) -> distributed.Client:
    """A client of the scheduler at `address`. TLS settings come from Dask's configuration."""
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise ValueError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Start one with `dask scheduler`, "
            "or leave out --scheduler to run on this machine."
        ) from None


class ClusterWorkers(Workers):
    """The workers of a client's scheduler, which may come and go."""

    def __init__(self, jobs: Iterable[Job], client: distributed.Client) -> None:
        super().__init__(_KEPT_JOBS)
        self._client = client
        self._addresses: list[Hashable] = []
        self._listed_at = -math.inf
        self._check_workers()
        # The workers may not see the client's script, and cloudpickle carries a class that is defined there.
        pickles = {job: cloudpickle.dumps(job.make) for job in jobs}
        # Scattered data would be lost with its worker, so it is submitted, though Dask warns if it is large.
        with self._calling_scheduler(), warnings.catch_warnings(action="ignore"):
            self._held = {job: client.submit(bytes, data, pure=False) for job, data in pickles.items()}

    def names(self) -> Sequence[Hashable]:
        if time.monotonic() > self._listed_at + _WORKER_LIST_SECONDS:
            with self._calling_scheduler():
                self._addresses, self._listed_at = list(self._client.nthreads()), time.monotonic()
        return self._addresses

    def wait(self) -> tuple[Any, Reply] | None:
        ended = super().wait()
        if ended is None and self._client.status != "running":
            raise LostSchedulerError(f"Lost the Dask scheduler (the client is {self._client.status}). {RESUME}")
        return ended

    def close(self) -> None:
        for future in self._calls:
            future.release()

    def _check_workers(self) -> None:
        """Catches a worker without the package, which could not even load `check_versions`."""
        with self._calling_scheduler():
            found = self._client.run(importlib.metadata.version, "sweep-stim", on_error="return")
        for address, version in found.items():
            if isinstance(version, importlib.metadata.PackageNotFoundError):
                raise ValueError(f"The worker at {address} does not have sweep-stim. Install it there, and restart it.")
        with self._calling_scheduler():
            self._client.run(check_versions, versions())

    def _start(self, worker: Any, job: Job, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        call = functools.partial(answer, versions(), self._kept, job.key, function, arguments)
        with self._calling_scheduler(), warnings.catch_warnings(action="ignore"):
            return self._client.submit(call, self._held[job], pure=False, workers=[worker], allow_other_workers=True)

    def _reply_of(self, future: Any, job: Job) -> Reply:
        with self._calling_scheduler():
            try:
                return super()._reply_of(future, job)
            except distributed.KilledWorker:  # The call has killed every worker that Dask gave it to.
                return Reply(
                    error=WorkerDiedError(f"Workers keep dying on {job.name}. Give them more memory. {RESUME}")
                )
            except ImportError as error:  # A worker that joined late could not load `answer`.
                return Reply(error=ValueError(f"A worker lacks a module ({error}). Install it there, and restart it."))

    @contextlib.contextmanager
    def _calling_scheduler(self) -> Iterator[None]:
        """Surrounds each call to the scheduler, and nothing else, so that no other error is blamed on it."""
        try:
            yield
        except Exception as error:  # What a closed client raises depends on Dask's version.
            if self._client.status == "running" and not isinstance(error, OSError | distributed.CancelledError):
                raise
            raise LostSchedulerError(f"Lost the Dask scheduler ({error}). {RESUME}") from None
