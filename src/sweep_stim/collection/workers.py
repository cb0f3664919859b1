"""Runs calls in this process or in processes on this machine, for collections and estimates. See also `cluster`.

A job is a function that makes something costly, such as a compiled decoder. A call applies another function to that
thing. Each worker makes it at its first call on the job, and keeps it for the next.
"""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import pickle
import queue
import signal
import sys
import threading
import traceback
import uuid
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import stim

from sweep_stim import _version
from sweep_stim._base.interrupts import EndsWithParent

RESUME = "What is already written is safe: run the same command again to resume."
_POLL_SECONDS = 0.5
_IMPORTABLE = "Define a decoder of your own at the top level of a module or a script, not in a function or a notebook."
_UNGUARDED_STATUS = 86  # Any exit status that Python itself does not use.
_UNGUARDED = (
    "Each worker process imports your script, and so would start collecting too. Put the code that collects "
    'under the line `if __name__ == "__main__":` and run it again.'
)
_made: dict[str, Any] = {}  # In a worker: what its latest jobs made, by their keys, with the latest last.
_lock = threading.Lock()  # A Dask worker may have several threads.


class WorkerDiedError(ChildProcessError, ValueError):
    """A worker process ended during a call. Callers may catch it as an `OSError` or as a `ValueError`."""


@dataclass(frozen=True, eq=False)
class Job:
    """Something for workers to make and keep.

    Attributes:
        name: What messages call it.
        make: Makes it. This is pickled, and unpickled only once the worker's versions are known to agree.
    """

    name: str
    make: Callable[[], Any]
    key: str = field(default_factory=lambda: uuid.uuid4().hex)


class Reply(NamedTuple):
    """What comes back from a call: its value or else its error, and the text and category of each warning."""

    value: Any = None
    error: BaseException | None = None
    warned: Sequence[tuple[str, type[Warning]]] = ()

    def result(self) -> Any:
        if self.error is not None:
            raise self.error
        return self.value


class Workers:
    """Runs calls in this process, one at a time. Its subclasses send them elsewhere. Close it after use.

    Args:
        kept: For how many jobs a worker keeps what they made.
    """

    def __init__(self, kept: int) -> None:
        self._kept = kept
        self._calls: dict[Any, tuple[Hashable, Job, Any]] = {}  # The worker, the job and the tag of each future.
        self._ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._made: dict[str, Any] = {}
        self._warnings: dict[tuple[str, type[Warning]], dict[Job, None]] = defaultdict(dict)
        self._given_warnings: set[tuple[str, type[Warning]]] = set()

    def names(self) -> Sequence[Hashable]:
        """What each of the workers that there are now is called."""
        return [0]

    def free(self, depth: int = 1) -> list[Hashable]:
        """The workers that have under `depth` calls, each as often as it has room for one."""
        load = Counter(worker for worker, _, _ in self._calls.values())
        return [worker for level in range(depth) for worker in self.names() if load[worker] <= level]

    def submit(self, worker: Hashable, job: Job, tag: Any, function: Callable[..., Any], *arguments: Any) -> None:
        """Has a worker call `function(job.make(), *arguments)`. `wait` returns the tag with the reply."""
        future = self._start(worker, job, function, arguments)
        self._calls[future] = worker, job, tag
        future.add_done_callback(self._ended.put)

    def wait(self) -> tuple[Any, Reply] | None:
        """The tag and the reply of the next call to end. None if none does within half a second."""
        try:
            future = self._ended.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            return None
        _, job, tag = self._calls.pop(future)
        reply = self._reply_of(future, job)
        for warning in set(reply.warned) - self._given_warnings:
            self._warnings[warning][job] = None
        return tag, reply

    def give_warnings(self, *, name_jobs: bool) -> None:
        """Gives the calls' new warnings in this process. Each text comes once, however many jobs and workers had it."""
        for (text, category), (first, *others) in self._warnings.items():
            self._given_warnings.add((text, category))
            where = f"{first.name}{f' and {len(others)} more' if others else ''}: " if name_jobs else ""
            warnings.warn(where + text, category, stacklevel=1)
        self._warnings.clear()

    def close(self) -> None:
        """Gives up the calls under way."""

    def _start(self, worker: Any, job: Job, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        future: Future[Reply] = Future()
        future.set_result(_call(self._made, self._kept, job.key, job.make, function, arguments))
        return future

    def _reply_of(self, future: Any, job: Job) -> Reply:
        reply: Reply = future.result()
        return reply


class LocalWorkers(Workers):
    """Processes on this machine, which end when this one does.

    Args:
        jobs: All the jobs that they may be given.
        kept: As for `Workers`.
        count: How many processes. None or 0 means one for each core.
        allowed_cores: The cores that they may use. Defaults to those that this process may.
    """

    def __init__(
        self, jobs: Iterable[Job], kept: int, count: int | None, allowed_cores: Iterable[int] | None = None
    ) -> None:
        super().__init__(kept)
        self._pickles = {job: _pickled(job) for job in jobs}
        cores = _usable_cores(allowed_cores)
        count = count or len(cores)
        # Pinned to a few of many cores, the workers of two commands would share the same ones.
        pins = hasattr(os, "sched_setaffinity") and (allowed_cores is not None or count >= len(cores))
        context, self._lifeline = multiprocessing.get_context("spawn"), EndsWithParent()
        self._threads = ThreadPoolExecutor(count)  # Each waits for one worker's reply.
        self._processes: list[tuple[Any, Connection]] = []
        try:
            for index in range(count):
                ours, theirs = context.Pipe()
                core = cores[index % len(cores)] if pins else None
                process = context.Process(target=_serve, args=(theirs, core, self._lifeline))
                with theirs:  # Then only the worker holds that end, and ours shows at once when it has died.
                    process.start()
                self._processes.append((process, ours))
        except BaseException:
            self.close()
            raise

    def names(self) -> Sequence[Hashable]:
        return range(len(self._processes))

    def close(self) -> None:
        for process, _ in self._processes:
            process.kill()
        self._lifeline.close()
        self._threads.shutdown(cancel_futures=True)
        for process, connection in self._processes:
            process.join()
            connection.close()

    def _start(self, worker: Any, job: Job, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        request = (versions(), self._kept, job.key, function, arguments, self._pickles[job])
        process, connection = self._processes[worker]
        return self._threads.submit(_exchange, process, connection, request, job)


def check_worker_choices(client: Any, num_workers: int | None, allowed_cores: Iterable[int] | None = None) -> None:
    """Refuses a wrong choice of workers. It also ends a worker that is running the user's script, and says why."""
    # This is the mark that multiprocessing's own check looks for, on a process that is still starting.
    if client is None and getattr(multiprocessing.current_process(), "_inheriting", False):
        print(f"sweep-stim: {_UNGUARDED}", file=sys.stderr)
        raise SystemExit(_UNGUARDED_STATUS)
    if num_workers is not None and num_workers < 0:
        raise ValueError(f"num_workers must be at least 1, or 0 or None for one on each core; got {num_workers}.")
    if client is not None and (num_workers is not None or allowed_cores is not None):
        raise ValueError(
            "The number of processes and their cores belong to the cluster. Leave out "
            f"{'--allowed_cpu_affinity_ids' if num_workers is None else '--processes'}, and start the workers with "
            "dask worker --nworkers N --nthreads 1."
        )


def start_workers(
    jobs: Sequence[Job], kept: int, client: Any, num_workers: int | None, allowed_cores: Iterable[int] | None = None
) -> Workers:
    """The workers of a Dask client, or if that is None, new `LocalWorkers`."""
    if client is None:
        return LocalWorkers(jobs, kept, num_workers, allowed_cores)
    from sweep_stim.collection.cluster import ClusterWorkers  # Dask is optional.

    return ClusterWorkers(jobs, client)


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


def answer(
    expected: dict[str, str], kept: int, key: str, function: Callable[..., Any], arguments: tuple[Any, ...], job: bytes
) -> Reply:
    """Makes one call in a worker of another process, and gives a reply that can be sent back."""

    def make() -> Any:
        check_versions(expected)
        try:
            unpickled = pickle.loads(job)
        except (ImportError, AttributeError) as error:
            advice = f"Install its module on the workers. {_IMPORTABLE}"
            raise ValueError(f"A worker cannot load the decoder ({error}). {advice}") from None
        return unpickled()

    with _lock:
        value, error, warned = _call(_made, kept, key, make, function, arguments)
    if error is not None:
        where = "".join(traceback.format_exception(error))  # A pickle holds no traceback.
        if not _can_be_sent(error):
            error = next(each for each in type(error).__mro__ if each.__module__ == "builtins")(str(error))
        error.add_note(f"In the worker:\n{where}")
    return Reply(value, error, [(text, kind if _can_be_sent(kind) else UserWarning) for text, kind in warned])


def _call(
    made: dict[str, Any], kept: int, key: str, make: Callable[[], Any], function: Any, arguments: tuple[Any, ...]
) -> Reply:
    with warnings.catch_warnings(record=True) as caught:
        try:
            while key not in made and len(made) >= kept:
                del made[next(iter(made))]
            made[key] = made.pop(key) if key in made else make()
            reply = Reply(function(made[key], *arguments))
        except Exception as error:  # The caller raises it again.
            reply = Reply(error=error)
    return reply._replace(warned=[(str(each.message), each.category) for each in caught])


def _can_be_sent(value: object) -> bool:
    try:
        pickle.loads(pickle.dumps(value))
    except Exception:  # A user's class may raise anything.
        return False
    return True


def _pickled(job: Job) -> bytes:
    try:
        return pickle.dumps(job.make)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise ValueError(f"For {job.name}, the decoder cannot be sent to a worker ({error}). {_IMPORTABLE}") from None


def _usable_cores(allowed: Iterable[int] | None) -> list[int]:
    can_pin = hasattr(os, "sched_getaffinity")
    cores = sorted(os.sched_getaffinity(0) if can_pin else range(os.cpu_count() or 1))
    if allowed is None:
        return cores
    if not can_pin:
        raise ValueError("This system cannot pin workers to cores. Leave out --allowed_cpu_affinity_ids.")
    if usable := sorted(set(allowed).intersection(cores)):
        return usable
    raise ValueError(f"--allowed_cpu_affinity_ids names none of the cores that this process may use: {cores}.")


def _serve(connection: Connection, core: int | None, lifeline: object) -> None:
    """The life of a local worker. The lifeline is an `EndsWithParent`, which did its work on being unpickled."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent.
    if core is not None:
        os.sched_setaffinity(0, {core})
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            connection.send(answer(*connection.recv()))


def _exchange(process: Any, connection: Connection, request: tuple[Any, ...], job: Job) -> Reply:
    try:
        connection.send(request)
        reply: Reply = connection.recv()
        return reply
    except (EOFError, OSError):
        process.join()
    if process.exitcode == _UNGUARDED_STATUS:
        return Reply(error=WorkerDiedError(_UNGUARDED))
    advice = "If memory ran out, use fewer processes."
    if process.exitcode == 1:  # Python's status after a traceback.
        advice = (
            "If it could not start, for the reason that it printed: it must be able to import your script, so run that "
            f'from a file, with its work under `if __name__ == "__main__":`. {_IMPORTABLE}'
        )
    return Reply(
        error=WorkerDiedError(f"A worker died with status {process.exitcode} on {job.name}. {advice} {RESUME}")
    )
