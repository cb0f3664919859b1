"""Collects statistics through sinter, on this machine or on a Dask cluster."""

from __future__ import annotations

import contextlib
import os
import sys
import time
from collections.abc import Callable, Generator, Iterable, Mapping
from pathlib import Path
from typing import Any

import sinter

from sweep_stim._base.files import PathLike
from sweep_stim.collection.records import appending, combine, read_stats
from sweep_stim.decoders.for_sinter import entry_for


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
    """`sinter.collect` with our decoders loaded, by names that may carry options.

    Args:
        client: A `distributed.Client` whose workers take the shots. Without one, sinter does.
        num_workers: sinter's processes. Defaults to one for each core.
        **options: `max_shots`, `max_errors` and the other arguments of `sinter.collect`.

    Returns:
        The statistics of each task, with those already in the files.
    """
    tasks, names = list(tasks), [decoders] if isinstance(decoders, str) else list(decoders or ())
    if not names and any(task.decoder is None for task in tasks):
        raise ValueError('No decoder was named. Pass decoders=["greedy-sweep"], or give each task one.')
    entries = dict(custom_decoders or {})
    for name in {*names, *(task.decoder for task in tasks)} - {None, *entries, *sinter.BUILT_IN_SAMPLERS}:
        entries[name] = entry_for(name)
    if options.get("max_shots") is None and any(task.collection_options.max_shots is None for task in tasks):
        raise ValueError("sinter needs a limit on the shots. Give max_shots (--max_shots).")
    paths = [Path(path) for path in existing_data_filepaths]
    if save_resume_filepath is not None and Path(save_resume_filepath).exists():
        paths.append(Path(save_resume_filepath))
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("The same CSV file is given twice, so its shots would count twice. Give it once.")
    stats = read_stats(*paths)

    options |= {"tasks": tasks, "decoders": names or None, "custom_decoders": entries}
    options["additional_existing_data"] = list(stats)
    if client is None:
        updates = _iter_locally(num_workers=num_workers or os.cpu_count() or 1, **options)
    elif num_workers is not None or options.pop("allowed_cpu_affinity_ids", None) is not None:
        raise ValueError(
            "The number of processes and their cores belong to the cluster. Leave out --processes and "
            "--allowed_cpu_affinity_ids, and start the workers with dask worker --nworkers N --nthreads 1."
        )
    else:
        from sweep_stim.collection.cluster import iter_collect

        updates = iter_collect(client, **options)
    with contextlib.ExitStack() as stack:
        append = stack.enter_context(appending(save_resume_filepath)) if save_resume_filepath else None
        stack.enter_context(contextlib.closing(updates))
        shown = 0.0
        for progress in updates:
            for stat in progress.new_stats:
                if append:
                    append(stat)
                stats.append(stat)
            if progress_callback:
                progress_callback(progress)
            if print_progress and time.monotonic() > shown + (0.5 if sys.stderr.isatty() else 5):
                shown = time.monotonic()
                print(progress.status_message, file=sys.stderr, flush=True)
    return combine(stats)


def _iter_locally(**options: Any) -> Generator[sinter.Progress, None, None]:
    try:
        yield from sinter.iter_collect(**options)
    except RuntimeError as error:
        if isinstance(error.__cause__, ValueError | NotImplementedError):  # A worker refused its task.
            raise ValueError(str(error.__cause__)) from None
        raise
