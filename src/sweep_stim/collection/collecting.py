"""Collects sinter's statistics: checks the request, starts the workers, and saves and shows what they count."""

from __future__ import annotations

import contextlib
import dataclasses
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import sinter

from sweep_stim._base.files import PathLike, check_outputs, identity
from sweep_stim._base.interrupts import repeating_lost_interrupts, unwinding_on_sigterm
from sweep_stim._base.progress import Progress
from sweep_stim.collection.appending import appending, check_readable
from sweep_stim.collection.batches import Dispatcher, job_for
from sweep_stim.collection.ledger import Ledger
from sweep_stim.collection.reading import combine, read_stats
from sweep_stim.collection.sampler import TaskSampler, compile_kernels
from sweep_stim.collection.tasks import check_circuits, circuit_of, edited, entries_for, with_decoders, with_limits
from sweep_stim.collection.workers import Workers, check_worker_choices, start_workers
from sweep_stim.decoders.for_sinter import decoder_behind
from sweep_stim.decoders.revisions import warning_once

_THIS_PROCESS = object()  # Stands in for a client.


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Options:
    """The arguments of `sinter.collect` that say how many shots to take, and how."""

    num_workers: int | None = None
    max_shots: int | None = None
    max_errors: int | None = None
    start_batch_size: int | None = None
    max_batch_size: int | None = None
    max_batch_seconds: float | None = None
    count_observable_error_combos: bool = False
    count_detection_events: bool = False
    custom_error_count_key: str | None = None
    allowed_cpu_affinity_ids: Iterable[int] | None = None
    hint_num_tasks: int | None = None  # Not needed: the tasks are counted.

    def limits(self) -> sinter.CollectionOptions:
        names = (field.name for field in dataclasses.fields(sinter.CollectionOptions))
        return sinter.CollectionOptions(**{name: getattr(self, name, None) for name in names})


def collect(
    *,
    tasks: Iterable[sinter.Task],
    decoders: Iterable[str] | None = None,
    client: Any = None,
    num_workers: int | None = None,
    custom_decoders: Mapping[str, sinter.Decoder | sinter.Sampler] | None = None,
    save_resume_filepath: PathLike | None = None,
    existing_data_filepaths: Iterable[PathLike] = (),
    print_progress: bool = False,
    progress_callback: Callable[[sinter.Progress], None] | None = None,
    **options: Any,
) -> list[sinter.TaskStats]:
    """`sinter.collect` with our decoders loaded. In a script, call it under `if __name__ == "__main__":`.

    Args:
        tasks: The circuits, with their metadata.
        decoders: Names for the tasks that name none: ours, which may carry options as in "sweep:t_max=20",
            sinter's, or those of `custom_decoders`.
        client: A `distributed.Client` whose workers take the shots. Without one, processes on this machine do.
        num_workers: How many processes. None or 0 means one for each core.
        custom_decoders: Your own decoders and samplers, by name.
        save_resume_filepath: A CSV file to add the counts to. Those already in it count towards the limits.
            Other collections may add to it at the same time.
        existing_data_filepaths: More files that count towards the limits, and are only read.
        print_progress: Shows a bar on a terminal or in a notebook, and a line now and then in a log.
        progress_callback: Called with each `sinter.Progress`.
        **options: `max_shots`, which is required unless each task has its own, `max_errors`, and the other
            arguments of `sinter.collect`.

    Returns:
        The statistics of each task, with those already in the files.

    Raises:
        ValueError: An argument, a file or a task is refused. The message names it.
        OSError: A row could not be written, or a worker died or raised one.

    >>> import sinter, sweep_stim
    >>> task = sinter.Task(circuit=sweep_stim.memory_circuit("cubic", size=4, rounds=4, p=0.01))
    >>> (stat,) = collect(tasks=[task], decoders=["greedy-sweep"], max_shots=1000, num_workers=1)
    >>> stat.decoder, stat.shots
    ('greedy-sweep', 1000)
    """
    in_process, client = client is _THIS_PROCESS, None if client is _THIS_PROCESS else client
    settings = _Options(num_workers=num_workers, **options)
    check_worker_choices(client, settings.num_workers, settings.allowed_cpu_affinity_ids)
    tasks = with_limits(with_decoders(tasks, decoders), settings.limits())
    has_error_limit = any(task.collection_options.max_errors is not None for task in tasks)
    if settings.custom_error_count_key is not None and not has_error_limit:
        raise ValueError("--custom_error_count_key chooses what --max_errors counts. Give both, or neither.")
    samplers = {
        name: TaskSampler(entry, settings.count_observable_error_combos, settings.count_detection_events)
        for name, entry in entries_for(tasks, custom_decoders or {}).items()
    }
    existing = _read_existing(save_resume_filepath, existing_data_filepaths, tasks)
    check_circuits(tasks)

    ours = {name: decoder_behind(sampler.entry) for name, sampler in samplers.items()}
    ledger = Ledger(tasks, existing, settings.custom_error_count_key, ours)
    with (
        unwinding_on_sigterm(),
        repeating_lost_interrupts(),
        warning_once(),
        _dispatcher(ledger, samplers, settings, client, in_process) as dispatcher,
    ):
        new = _save_and_report(dispatcher, ledger, save_resume_filepath, print_progress, progress_callback)
    stats = combine([*existing, *new])
    if (key := ledger.error_key) is not None and new and not any(stat.custom_counts[key] for stat in stats):
        warnings.warn(f"No shot had the custom count {key!r}, so max_errors stopped nothing.", stacklevel=2)
    return stats


def collect_in_process(**arguments: Any) -> list[sinter.TaskStats]:
    """Collects as `collect` does, but in this process, so that a short collection waits for no workers."""
    return collect(client=_THIS_PROCESS, **arguments)


def _read_existing(saved: PathLike | None, others: Iterable[PathLike], tasks: list[sinter.Task]) -> list[Any]:
    """Checks that the file to add to is safe to write, and reads the statistics that count towards the limits."""
    paths = [Path(others)] if isinstance(others, str | Path) else [Path(path) for path in others]
    files = [identity(path) or path for path in (*paths, saved) if path is not None]
    if len(set(files)) < len(files):
        raise ValueError("The same CSV file is given twice, so its shots would count twice. Give it once.")
    check_outputs(outputs=[("the CSV", saved)], inputs=[("the circuit", task.circuit_path) for task in tasks])
    for task in tasks if saved is not None else ():
        check_readable(task.json_metadata)
    if saved is not None and Path(saved).is_file():
        paths.append(Path(saved))
    return read_stats(*paths)


@contextlib.contextmanager
def _dispatcher(
    ledger: Ledger, samplers: dict[str, TaskSampler], settings: _Options, client: Any, in_process: bool
) -> Iterator[Dispatcher]:
    """Starts the workers, and ends them after the block."""
    tasks = [account.task for account in ledger.accounts]
    with contextlib.ExitStack() as stack:
        if client is None:  # A worker that is killed could not delete a folder of its own.
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            samplers = {name: dataclasses.replace(sampler, folder=folder) for name, sampler in samplers.items()}
        else:  # The workers may not see the client's files.
            tasks = [edited(task, circuit=circuit_of(task)) for task in tasks]
        jobs = [job_for(task, samplers[task.decoder]) for task in tasks]
        if in_process:
            workers = Workers(kept=len(jobs))  # A short collection's tasks are small enough to be held together.
        else:
            workers = start_workers(jobs, 1, client, settings.num_workers, settings.allowed_cpu_affinity_ids)
        stack.callback(workers.close)
        if client is None and len(workers.names()) > 1:
            for name in samplers:  # The workers are still importing, and will find the kernels on disk.
                compile_kernels(name.partition(":")[0])
        yield Dispatcher(workers, ledger, jobs, is_cluster=client is not None)


def _save_and_report(
    dispatcher: Dispatcher,
    ledger: Ledger,
    path: PathLike | None,
    print_progress: bool,
    callback: Callable[[sinter.Progress], None] | None,
) -> list[sinter.TaskStats]:
    """Saves and shows each row as it comes, and returns them all."""
    rows: list[sinter.TaskStats] = []

    def save(row: sinter.TaskStats) -> None:
        if append:
            append(row)
        rows.append(row)
        if callback:
            callback(sinter.Progress(new_stats=(row,), status_message=dispatcher.status()))

    def show(is_waiting: bool) -> None:
        if callback and is_waiting:
            callback(sinter.Progress(new_stats=(), status_message=dispatcher.status()))
        if print_progress:
            done, total = ledger.work()
            note = ledger.summary() if done else dispatcher.status().partition("\n")[0].rstrip(":")
            bar.update(done, total=total, note=note)

    file = contextlib.nullcontext() if path is None else appending(path)
    with file as append, Progress("Collecting", enabled=print_progress) as bar:
        dispatcher.run(save, show)
    return rows
