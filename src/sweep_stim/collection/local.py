"""Runs tasks on sinter's worker processes, which it watches, because sinter waits for ever on one that has died."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import multiprocessing
import multiprocessing.connection
import multiprocessing.queues
import os
import pickle
import sys
import time
from collections.abc import Generator, Iterable, Mapping
from typing import Any

import sinter
from sinter._collection._collection_manager import CollectionManager

from sweep_stim._base.interrupts import EndsWithParent
from sweep_stim.collection.ledger import Ledger
from sweep_stim.collection.sampler import TaskSampler
from sweep_stim.collection.tasks import describe, edited, entries_for, named, naming, with_model
from sweep_stim.decoders.table import FUSED, NAMES

_FLUSH_SECONDS = 120  # sinter's longest wait before a worker reports.
_POLL_SECONDS = 0.005
_MOST_HANDLES = 60  # On Windows, Python 3.11 can wait for no more than 63 handles at once.
# Small batches have kernels of their own. In four calls a batch grows from one shot to this many, and so compiles all.
_WARMING_SHOTS, _WARMING_CALLS = 1024, 4
_CHECKING = "only check "  # A decoder's `_Checker` is registered under its name with this prefix.
_IMPORTABLE = "Define a decoder of your own at the top level of a module or a script, not in a function or a notebook."
_UNGUARDED_STATUS = 86  # Any exit status that Python itself does not use.
_UNGUARDED = (
    "Each worker process imports your script, and so would start collecting too. Put the code that collects "
    'under the line `if __name__ == "__main__":` and run it again.'
)


def exit_if_imported_by_worker() -> None:
    """Ends a worker that is running the user's script, with a status that tells its parent why."""
    # This is the mark that multiprocessing's own check looks for, on a process that is still starting.
    if getattr(multiprocessing.current_process(), "_inheriting", False):
        print(f"sweep-stim: {_UNGUARDED}", file=sys.stderr)
        raise SystemExit(_UNGUARDED_STATUS)


def iter_collect(
    ledger: Ledger,
    samplers: Mapping[str, TaskSampler],
    limits: sinter.CollectionOptions,
    *,
    num_workers: int | None,
    allowed_cpu_affinity_ids: Iterable[int] | None,
) -> Generator[sinter.Progress, None, None]:
    """Yields the workers' counts as they come, having entered them in the ledger."""
    _check_picklable(samplers)
    cores = _usable_cores(allowed_cpu_affinity_ids)
    num_workers = num_workers or len(cores)
    reports: list[sinter.TaskStats | None] = []
    with _Manager(
        ledger,
        collection_options=limits,
        custom_decoders={},
        num_workers=num_workers,
        allowed_cpu_affinity_ids=cores,
        worker_flush_period=limits.max_batch_seconds or _FLUSH_SECONDS,
        progress_callback=reports.append,
    ) as manager:
        for name, sampler in samplers.items():
            manager.custom_decoders[name] = dataclasses.replace(sampler, folder=manager.tmp_dir)
            manager.custom_decoders[_CHECKING + name] = _Checker(manager.custom_decoders[name])
        yield sinter.Progress(new_stats=(), status_message=f"Starting {num_workers} workers...")
        manager.start_workers()
        if num_workers > 1:
            for name in samplers:  # The workers are still importing, and will find the kernels on disk.
                _compile_kernels(name.partition(":")[0])
        manager.identify_tasks()
        if len(manager.task_states) > 1:  # A lone task is compiled first in any case.
            yield sinter.Progress(new_stats=(), status_message=f"Checking {len(manager.task_states)} tasks...")
            manager.check_tasks()
        manager.start_sampling()
        while manager.task_states:
            manager.process_message()
            for stat in filter(None, reports):
                ledger.record(stat)
                yield sinter.Progress(new_stats=(stat,), status_message=manager.status_message())
            reports.clear()


def _check_picklable(samplers: Mapping[str, TaskSampler]) -> None:
    for name, sampler in samplers.items():
        try:
            pickle.dumps(sampler)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise ValueError(f"The decoder {name} cannot be sent to a worker ({error}). {_IMPORTABLE}") from None


def _usable_cores(allowed: Iterable[int] | None) -> list[int]:
    """The cores to pin workers to. sinter would pass over a wrong one in silence."""
    can_pin = hasattr(os, "sched_getaffinity")
    cores = sorted(os.sched_getaffinity(0) if can_pin else range(os.cpu_count() or 1))
    if allowed is None:
        return cores
    if not can_pin:
        raise ValueError("This system cannot pin workers to cores. Leave out --allowed_cpu_affinity_ids.")
    if usable := sorted(set(allowed).intersection(cores)):
        return usable
    raise ValueError(f"--allowed_cpu_affinity_ids names none of the cores that this process may use: {cores}.")


@functools.cache
def _compile_kernels(name: str) -> None:
    """Runs one of our decoders on a tiny circuit, so that Numba compiles here and not in every worker."""
    if name.removesuffix(FUSED) not in NAMES:
        return
    from sweep_stim.circuits import memory_circuit  # Imported late, since every worker imports this module.

    task = with_model(sinter.Task(circuit=memory_circuit("cubic", size=3, rounds=3, p=0.05), decoder=name))
    with contextlib.suppress(ValueError):  # The name may be that of a decoder of the user's own.
        sampler = TaskSampler(entries_for([task], {})[name], False, False).compiled_sampler_for_task(task)
        for _ in range(_WARMING_CALLS):
            sampler.sample(_WARMING_SHOTS)


@dataclasses.dataclass(frozen=True)
class _Checker(sinter.Sampler):
    """Makes a worker check a task that it is given no shots of. sinter has no message of its own for that."""

    sampler: TaskSampler

    def compiled_sampler_for_task(self, task: sinter.Task) -> sinter.CompiledSampler:
        self.sampler.check(edited(task, decoder=task.decoder.removeprefix(_CHECKING)))
        return _NeverSampled()


class _NeverSampled(sinter.CompiledSampler):
    def sample(self, suggested_shots: int) -> sinter.AnonTaskStats:
        raise AssertionError("A task that is only checked gets no shots.")


class _Manager(CollectionManager):
    """sinter's manager, with its workers watched, and with what each task needs taken from the ledger."""

    def __init__(self, ledger: Ledger, **options: Any) -> None:
        tasks = [account.task for account in ledger.accounts]
        super().__init__(tasks=tasks, existing_data=ledger.existing, custom_error_count_key=ledger.error_key, **options)
        self._ledger = ledger
        self.existing_data: dict[str, Any] = {}  # The ledger credits the stored rows, so sinter must not.

    def start_workers(self) -> None:
        # `EndsWithParent` must reach every worker. sinter sends them this dictionary, and ignores an unused entry.
        self.custom_decoders[None] = self.exit_stack.enter_context(contextlib.closing(EndsWithParent()))
        super().start_workers()
        self.shared_worker_output_queue: Any = _WatchedQueue(self.shared_worker_output_queue, self)

    def hard_stop(self) -> None:
        # sinter would fail on the workers that an interrupt has kept from starting, and hide that interrupt.
        self.worker_states: list[Any] = [each for each in self.worker_states if each.process and each.process.pid]
        super().hard_stop()

    def identify_tasks(self) -> None:
        """Has the workers find each task's `strong_id`, and keeps the tasks that still need shots."""
        try:
            self._compute_task_ids()
        finally:
            # For a task that is given twice, the ledger's message replaces sinter's, which quotes the whole circuit.
            if all(self.task_strong_ids):
                for account, strong_id in zip(self._ledger.accounts, self.task_strong_ids, strict=True):
                    self._ledger.identify(account, strong_id)
        # sinter would cap the errors at the shots, though a custom count can grow faster than they do.
        for account in self._ledger.accounts:
            if account.is_met:
                self.task_states.pop(account.strong_id, None)
            else:
                state = self.task_states[account.strong_id]
                state.shots_left = state.shots_unassigned = account.shots_left
                state.errors_left = state.assigned_soft_error_flush_threshold = min(account.errors_left, sys.maxsize)

    def check_tasks(self) -> None:
        """Has the workers compile every task, so that one which is refused stops the run now and not hours into it."""
        waiting, idle = list(self.task_states.values())[::-1], list(self.worker_states)
        while waiting or len(idle) < self.num_workers:
            if waiting and idle:
                state, worker = waiting.pop(), idle.pop()
                task = edited(state.partial_task, decoder=_CHECKING + state.partial_task.decoder)
                worker.assigned_work_key = state.strong_id  # An error from this worker can then name its task.
                worker.send_message(("change_job", (task, sinter.CollectionOptions(), 1)))
            else:  # A worker answers once it has compiled its task.
                _, index, _ = self.shared_worker_output_queue.get()
                idle.append(self.worker_states[index])
                idle[-1].assigned_work_key = None

    def start_sampling(self) -> None:
        self._distribute_work()


@dataclasses.dataclass
class _WatchedQueue:
    """Stands in for the queue of the workers' messages, and raises an error for a worker that has failed."""

    queue: multiprocessing.queues.SimpleQueue[Any]
    manager: CollectionManager

    def get(self) -> Any:
        while self.queue.empty():
            ended = self._ended_worker()
            if ended is None:
                time.sleep(_POLL_SECONDS)
            elif self.queue.empty():  # A worker that raises an error reports it, and only then ends.
                raise self._death_of(ended)
        kind, worker, body = message = self.queue.get()
        if kind == "stopped_due_to_exception":
            raise self._failure_of(worker, traceback=body[-2], error=body[-1])
        return message

    def _ended_worker(self) -> int | None:
        sentinels = [worker.process.sentinel for worker in self.manager.worker_states]
        for start in range(0, len(sentinels), _MOST_HANDLES):
            if ended := multiprocessing.connection.wait(sentinels[start : start + _MOST_HANDLES], 0):
                return sentinels.index(ended[0])
        return None

    def _task_of(self, worker: int) -> sinter.Task | None:
        state = self.manager.task_states.get(self.manager.worker_states[worker].assigned_work_key)
        return None if state is None else state.partial_task

    def _death_of(self, worker: int) -> Exception:
        process, task = self.manager.worker_states[worker].process, self._task_of(worker)
        process.join()
        if process.exitcode == _UNGUARDED_STATUS:
            return ValueError(_UNGUARDED)
        if task is None and process.exitcode > 0:
            return ChildProcessError(
                "A worker could not start, for the reason that it printed. It must be able to import your script: "
                f'run that from a file, with its work under `if __name__ == "__main__":`. {_IMPORTABLE}'
            )
        return ChildProcessError(
            f"A worker died with status {process.exitcode}{f' on {describe(task)}' if task else ''}. If memory ran "
            "out, use fewer processes. Counts already written are safe: run the same command again to resume."
        )

    def _failure_of(self, worker: int, traceback: str, error: BaseException) -> BaseException:
        task = self._task_of(worker)
        if task is None:
            self._derive_the_missing_models()
        elif isinstance(error, ValueError | NotImplementedError | OSError):
            return named(error, task)
        failure = RuntimeError(f"A worker failed{f' on {describe(task)}' if task else ''}:\n{traceback}")
        failure.__cause__ = error
        return failure

    def _derive_the_missing_models(self) -> None:
        """Repeats Stim's refusal here, to name its circuit, which sinter does not. Like sinter, it goes last first."""
        for task, strong_id in zip(self.manager.partial_tasks[::-1], self.manager.task_strong_ids[::-1], strict=True):
            if strong_id is None:
                with naming(task):
                    with_model(task).strong_id()
