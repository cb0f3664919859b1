"""Collects a grid of sizes, error rates and decoders, and keeps other experiments' rows out of the results."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import sinter

from sweep_stim._base.files import PathLike
from sweep_stim.analysis.experiment import Experiment
from sweep_stim.collection import collect
from sweep_stim.collection.tasks import distinct_names, edited, strong_id_of


def collect_suppression(
    experiment: Experiment,
    *,
    decoders: Sequence[str],
    sizes: Sequence[int],
    rates: Sequence[float],
    rounds: int | None = 16,
    max_shots: int = 1_000_000,
    max_errors: int | None = 200,
    path: PathLike | None = None,
    **options: Any,
) -> list[sinter.TaskStats]:
    """Collects failures at every size and error rate, for `analyse_suppression`.

    Args:
        experiment: The code and its noise.
        decoders: Their names, which may carry options.
        sizes: Lambda needs at least three.
        rates: The error rates, below the threshold.
        rounds: None means a program's own, or else the size. But a shot's first rounds fail less than the rest, so
            rounds that grow with the size bend the curve.
        max_shots: Each point stops at this many shots,
        max_errors: or at this many failures.
        path: A sinter CSV file to resume from and add to.
        **options: `num_workers`, `client` and others, as for `sweep_stim.collection.collect`.
    """
    tasks = grid_tasks(experiment, sizes, rates, rounds)
    return collect_grid(tasks, decoders, path, max_shots=max_shots, max_errors=max_errors, **options)


def grid_tasks(
    experiment: Experiment, sizes: Sequence[int], rates: Sequence[float], rounds: int | None
) -> list[sinter.Task]:
    if not len(sizes) or not len(rates):
        raise ValueError("There is nothing to collect. Give at least one size and one error rate.")
    rounds = experiment.rounds if rounds is None else rounds
    if rounds is None and 1 in sizes:
        warnings.warn("The rounds default to the size, so L=1 runs a single round. Give --rounds.", stacklevel=3)
    return [
        experiment.task(size, size if rounds is None else rounds, p)
        for size in dict.fromkeys(sizes)
        for p in dict.fromkeys(rates)
    ]


def collect_grid(
    tasks: list[sinter.Task], decoders: Sequence[str], path: PathLike | None, **options: Any
) -> list[sinter.TaskStats]:
    """The statistics of each task with each decoder, in that order."""
    names = required_names(decoders)
    collected = collect(tasks=tasks, decoders=names, save_resume_filepath=path, **options)
    stats = []
    for task in tasks:
        for name in names:
            alike = [stat for stat in collected if (stat.decoder, stat.json_metadata) == (name, task.json_metadata)]
            # The task has just been run, so a lone match is its own.
            stats += alike if len(alike) == 1 else rows_of(task, alike)
    return stats


def required_names(decoders: Sequence[str]) -> list[str]:
    if not (names := distinct_names(decoders)):
        raise ValueError('No decoder was named. Pass decoders=["greedy-sweep"].')
    return names


def rows_of(task: sinter.Task, stats: list[sinter.TaskStats]) -> list[sinter.TaskStats]:
    """The statistics that come from this task's own circuit, and not from another with the same metadata."""
    return [stat for stat in stats if stat.strong_id == strong_id_of(edited(task, decoder=stat.decoder))]
