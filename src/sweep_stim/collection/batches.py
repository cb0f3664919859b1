"""Shares out the shots of a collection among its workers, in batches, and hands their counts on to be saved.

A task's first call finds its `strong_id`, its second compiles it, and all the later ones sample it. No task is sampled
until every one is compiled, so that a refusal stops the collection at once and not hours into it.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import time
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import sinter

from sweep_stim.collection.ledger import Account, Ledger
from sweep_stim.collection.sampler import SampledTask, TaskSampler
from sweep_stim.collection.tasks import describe, named
from sweep_stim.collection.workers import Job, LocalWorkers, Reply, WorkerDiedError, Workers

_BATCH_SECONDS = 2.0  # Dask's few milliseconds for each batch are then negligible, and a lost batch costs little.
_FIRST_BATCH_SHOTS = 100  # As in sinter's command.
_MAX_GROWTH = 16  # The batches under way hold at most about this many times the shots so far.
_MIN_SHARE_SHOTS = 256  # Dividing fewer shots among the workers gains nothing.
_MAX_DEATHS = 3  # On a cluster, the collection stops once this many batches of one task have killed their workers.
# A task's batches are added up into one row, until the first has waited for this share of the time so far, within
# these bounds. So the file stays short, as sinter's does.
_UNSAVED_SHARE, _MIN_UNSAVED_SECONDS, _MAX_UNSAVED_SECONDS = 0.4, 1.0, 120.0
_TASKS_SHOWN = 8


def job_for(task: sinter.Task, sampler: TaskSampler) -> Job:
    return Job(describe(task), functools.partial(SampledTask, task, sampler))


@dataclass(eq=False)
class _TaskState:
    """How far the workers are with one task.

    Attributes:
        calls, pending_shots: How many of its calls have not come back yet, and the shots that they hold.
        timely_shots: How many shots a batch has time for, at the speed of the last batch.
        deaths: How many of its calls killed their workers.
        unsaved: The counts that have not been handed on.
    """

    account: Account
    job: Job
    calls: int = 0
    pending_shots: int = 0
    timely_shots: float = math.inf
    deaths: int = 0
    unsaved: sinter.AnonTaskStats = field(default_factory=sinter.AnonTaskStats)

    def seconds_up_to(self, most: float) -> float:
        """That time, or the task's own `max_batch_seconds` if that is less."""
        return float(min(most, self.account.task.collection_options.max_batch_seconds or math.inf))

    def next_batch(self, sharers: int) -> int:
        """How many shots to ask for next. It is 0 if the batches under way are expected to reach a limit.

        Args:
            sharers: About how many batches of the task run at once. They should end together.
        """
        account = self.account
        to_error_limit = account.errors_left * account.shots / account.errors if account.errors else math.inf
        unassigned = account.shots_left - self.pending_shots
        wanted = min(unassigned, to_error_limit - self.pending_shots)
        if account.is_met or wanted <= 0:
            return 0
        first = account.task.collection_options.start_batch_size or _FIRST_BATCH_SHOTS
        grown = max(_MAX_GROWTH * account.shots / sharers, first)
        return math.ceil(min(unassigned, max(wanted / sharers, _MIN_SHARE_SHOTS), grown, self.timely_shots))


class Dispatcher:
    """Keeps the workers busy until the ledger needs no more shots.

    Args:
        workers, ledger: Who samples, and what is needed.
        jobs: One from `job_for` for each of the ledger's accounts.
        is_cluster: Whether the workers are Dask's. There each gets a second call to start on at once, and one that dies
            is replaced.
    """

    def __init__(self, workers: Workers, ledger: Ledger, jobs: Sequence[Job], *, is_cluster: bool) -> None:
        self._workers, self._ledger, self._is_cluster = workers, ledger, is_cluster
        self._unfinished = dict.fromkeys(map(_TaskState, ledger.accounts, jobs))  # An ordered set.
        self._unidentified, self._num_unchecked = deque(self._unfinished), len(jobs)
        self._to_compile: deque[_TaskState] = deque()
        self._latest: dict[Hashable, _TaskState] = {}  # What each worker was given last, and so has at hand.
        self._unsaved_since: dict[_TaskState, float] = {}
        self._began, self._num_workers = time.monotonic(), 0

    def run(self, save: Callable[[sinter.TaskStats], None], show: Callable[[bool], None]) -> None:
        """Calls `save` with each new row. It calls `show` after each step, with whether that waited in vain."""
        try:
            while self._unfinished:
                self._keep_workers_busy()
                if ended := self._workers.wait():
                    (task, shots), reply = ended
                    self._take(task, shots, reply)
                if not self._num_unchecked:  # By then a warning can say how many tasks it concerns.
                    self._workers.give_warnings(name_jobs=True)
                self._save(save, only_due=True)
                show(ended is None)
        except BaseException:
            with contextlib.suppress(Exception):  # Saving may be what failed, and the first error is the one to report.
                self._save(save, only_due=False)
            raise

    def status(self) -> str:
        count, waiting = self._num_workers, "Waiting for a worker to join..."
        lines = [f"{len(self._unfinished)} tasks left on {count} workers:" if count else waiting]
        for task in itertools.islice(self._unfinished, _TASKS_SHOWN):
            account = task.account
            errors = "" if math.isinf(account.errors_left) else f" errors_left={max(account.errors_left, 0)}"
            shots = f"shots_left={max(account.shots_left, 0)}"
            lines.append(f"  {account.task.decoder} {shots}{errors} {account.task.json_metadata}")
        return "\n".join(lines)

    def _keep_workers_busy(self) -> None:
        depth, self._num_workers = 2 if self._is_cluster else 1, len(self._workers.names())
        sharers = math.ceil(depth * self._num_workers / len(self._unfinished))
        for worker in self._workers.free(depth):
            if not self._num_unchecked:
                if (task := self._task_to_sample(worker, sharers)) is None:
                    return
                account, shots = task.account, task.next_batch(sharers)
                # The first batch ends as soon as it can, to show the speed and the failure rate.
                seconds = task.seconds_up_to(_BATCH_SECONDS) if account.shots else 0.0
                limits = shots, account.errors_left, self._ledger.error_key, seconds
                self._submit(worker, task, shots, SampledTask.sample, *limits)
            elif self._to_compile:
                self._submit(worker, self._to_compile.popleft(), 0, SampledTask.compile)
            elif self._unidentified:
                self._submit(worker, self._unidentified.popleft(), 0, SampledTask.strong_id)

    def _task_to_sample(self, worker: Hashable, sharers: int) -> _TaskState | None:
        """The worker's latest task, which it need not compile again; or else the first with the fewest workers."""
        if (latest := self._latest.get(worker)) and latest.next_batch(sharers):
            return latest
        wanting = (task for task in self._unfinished if task.next_batch(sharers))
        # A task with no worker is among the first few, so there is no need to look at them all.
        return min(itertools.islice(wanting, 2 * len(self._latest) + 1), key=lambda task: task.calls, default=None)

    def _submit(self, worker: Hashable, task: _TaskState, shots: int, function: Any, *arguments: Any) -> None:
        self._workers.submit(worker, task.job, (task, shots), function, *arguments)
        self._latest[worker] = task
        task.calls += 1
        task.pending_shots += shots

    def _take(self, task: _TaskState, shots: int, reply: Reply) -> None:
        """Acts on the reply to a call, which asked for that many shots."""
        account = task.account
        task.calls -= 1
        task.pending_shots -= shots
        if reply.error is not None:
            self._raise_unless_bearable(task, reply.error, is_batch=shots > 0)
        elif shots:
            self._record(task, reply.value)
        elif account.strong_id is None:
            self._ledger.identify(account, reply.value)
            if account.is_met or len(self._ledger.accounts) == 1:  # A lone task's first batch compiles it in any case.
                self._num_unchecked -= 1
            else:
                self._to_compile.append(task)
        else:
            self._num_unchecked -= 1
        if account.is_met and not task.calls:
            del self._unfinished[task]

    def _raise_unless_bearable(self, task: _TaskState, error: BaseException, *, is_batch: bool) -> None:
        """A cluster may lose a few batches with their workers. Their shots are asked for again if they are needed."""
        if isinstance(error, WorkerDiedError):
            task.deaths += 1
            if self._is_cluster and is_batch and (task.deaths < _MAX_DEATHS or task.account.is_met):
                return
            raise error
        if isinstance(self._workers, LocalWorkers) and not isinstance(
            error, ValueError | NotImplementedError | OSError
        ):
            raise RuntimeError(f"A worker failed on {task.job.name}: {error!r}") from error  # As sinter would.
        raise named(error, task.account.task)

    def _record(self, task: _TaskState, batch: sinter.AnonTaskStats) -> None:
        self._ledger.record(task.account.stats_of(batch))
        task.unsaved += batch
        self._unsaved_since.setdefault(task, time.monotonic() - batch.seconds)
        if batch.seconds and batch.shots:
            task.timely_shots = batch.shots * task.seconds_up_to(_BATCH_SECONDS) / batch.seconds

    def _save(self, save: Callable[[sinter.TaskStats], None], *, only_due: bool) -> None:
        now = time.monotonic()
        patience = min(max(_UNSAVED_SHARE * (now - self._began), _MIN_UNSAVED_SECONDS), _MAX_UNSAVED_SECONDS)
        for task, since in list(self._unsaved_since.items()):
            if not only_due or task not in self._unfinished or now - since >= task.seconds_up_to(patience):
                row, task.unsaved = task.account.stats_of(task.unsaved), sinter.AnonTaskStats()
                del self._unsaved_since[task]
                save(row)
