"""Collects statistics through sinter, on this machine or on a Dask cluster."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Generator, Iterable, Mapping
from pathlib import Path
from typing import Any

import sinter

from sweep_stim._base.files import PathLike, check_outputs, identity
from sweep_stim._base.interrupts import repeating_lost_interrupts, unwinding_on_sigterm
from sweep_stim._base.progress import Progress
from sweep_stim.collection import in_process, local
from sweep_stim.collection.appending import appending, check_readable
from sweep_stim.collection.ledger import Ledger
from sweep_stim.collection.records import combine, read_stats
from sweep_stim.collection.sampler import TaskSampler
from sweep_stim.collection.tasks import check_circuits, entries_for, with_decoders
from sweep_stim.decoders.sinter.revisions import warning_once
from sweep_stim.decoders.sinter.sinter_files import decoder_behind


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


_Updates = Generator[sinter.Progress, None, None]
_Runner = Callable[[Ledger, dict[str, TaskSampler], _Options], _Updates]  # Samples what the ledger still needs.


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
        num_workers: How many processes. Defaults to one for each core.
        custom_decoders: Your own decoders and samplers, by name.
        save_resume_filepath: A CSV file to add the counts to. Those already in it count towards the limits.
            Other runs may add to it at the same time.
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
    if client is None:
        local.exit_if_imported_by_worker()
    return _collect_with(
        functools.partial(_on_cluster, client) if client is not None else _on_local_workers,
        tasks=tasks,
        decoders=decoders,
        num_workers=num_workers,
        custom_decoders=custom_decoders,
        save_resume_filepath=save_resume_filepath,
        existing_data_filepaths=existing_data_filepaths,
        print_progress=print_progress,
        progress_callback=progress_callback,
        **options,
    )


def collect_in_process(**arguments: Any) -> list[sinter.TaskStats]:
    """Collects as `collect` does with no client, but in this process, so that a short run waits for no workers."""
    local.exit_if_imported_by_worker()
    return _collect_with(_in_this_process, **arguments)


def _collect_with(
    runner: _Runner,
    *,
    tasks: Iterable[sinter.Task],
    decoders: Iterable[str] | None = None,
    custom_decoders: Mapping[str, sinter.Decoder | sinter.Sampler] | None = None,
    save_resume_filepath: PathLike | None = None,
    existing_data_filepaths: Iterable[PathLike] = (),
    print_progress: bool = False,
    progress_callback: Callable[[sinter.Progress], None] | None = None,
    **options: Any,
) -> list[sinter.TaskStats]:
    """Checks the request, credits what the files hold, and saves each batch that the runner yields."""
    settings = _Options(**options)
    names = [decoders] if isinstance(decoders, str) else list(dict.fromkeys(decoders or ()))
    tasks = with_decoders(tasks, names, settings.limits())
    _check_options(settings, tasks)
    samplers = {
        name: TaskSampler(entry, settings.count_observable_error_combos, settings.count_detection_events)
        for name, entry in entries_for(tasks, custom_decoders or {}).items()
    }
    existing = _read_existing(save_resume_filepath, existing_data_filepaths, tasks)
    check_circuits(tasks)

    ours = {name: decoder_behind(sampler.entry) for name, sampler in samplers.items()}
    ledger = Ledger(tasks, existing, settings.custom_error_count_key, ours)
    updates = runner(ledger, samplers, settings)
    with unwinding_on_sigterm(), repeating_lost_interrupts(), warning_once():
        new = _save_and_report(updates, ledger, save_resume_filepath, print_progress, progress_callback)
    stats = combine([*existing, *new])
    if (key := ledger.error_key) is not None and new and not any(stat.custom_counts[key] for stat in stats):
        warnings.warn(f"No shot had the custom count {key!r}, so max_errors stopped nothing.", stacklevel=2)
    return stats


def _check_options(settings: _Options, tasks: list[sinter.Task]) -> None:
    """Refuses the options that could have no effect."""
    if settings.num_workers is not None and settings.num_workers < 0:
        raise ValueError(f"num_workers must be at least 1; got {settings.num_workers}.")
    has_error_limit = any(task.collection_options.max_errors is not None for task in tasks)
    if settings.custom_error_count_key is not None and not has_error_limit:
        raise ValueError("--custom_error_count_key chooses what --max_errors counts. Give both, or neither.")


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


def _in_this_process(ledger: Ledger, samplers: dict[str, TaskSampler], settings: _Options) -> _Updates:
    return in_process.iter_collect(ledger, samplers)


def _on_local_workers(ledger: Ledger, samplers: dict[str, TaskSampler], settings: _Options) -> _Updates:
    workers, cores = settings.num_workers, settings.allowed_cpu_affinity_ids
    return local.iter_collect(ledger, samplers, settings.limits(), num_workers=workers, allowed_cpu_affinity_ids=cores)


def _on_cluster(client: Any, ledger: Ledger, samplers: dict[str, TaskSampler], settings: _Options) -> _Updates:
    if settings.num_workers is not None or settings.allowed_cpu_affinity_ids is not None:
        raise ValueError(
            "The number of processes and their cores belong to the cluster. Leave out --processes and "
            "--allowed_cpu_affinity_ids, and start the workers with dask worker --nworkers N --nthreads 1."
        )
    from sweep_stim.collection import cluster  # Dask is optional.

    return cluster.iter_collect(client, ledger, samplers)


def _save_and_report(
    updates: _Updates,
    ledger: Ledger,
    path: PathLike | None,
    print_progress: bool,
    callback: Callable[[sinter.Progress], None] | None,
) -> list[sinter.TaskStats]:
    """Saves and shows each batch as it comes, and returns them all."""
    batches = []
    with contextlib.ExitStack() as stack:
        append = None if path is None else stack.enter_context(appending(path))
        shown = stack.enter_context(Progress("Collecting", enabled=print_progress))
        stack.enter_context(contextlib.closing(updates))
        for progress in updates:
            for stat in progress.new_stats:
                if append:
                    append(stat)
                batches.append(stat)
            if callback:
                callback(progress)
            if print_progress:
                done, total = ledger.work()
                shown.update(done, total=total, note=ledger.summary() if progress.new_stats else _headline(progress))
    return batches


def _headline(progress: sinter.Progress) -> str:
    return str(progress.status_message).partition("\n")[0].rstrip(":")
