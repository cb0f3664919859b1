"""Runs tasks in this process, for a run so short that starting workers would take most of its time."""

from __future__ import annotations

from collections.abc import Generator, Iterable, Mapping

import sinter

from sweep_stim.collection.ledger import Ledger
from sweep_stim.collection.sampler import TaskSampler, sample_until
from sweep_stim.collection.tasks import as_on_a_worker, circuit_of, naming
from sweep_stim.decoders.table import NAMES, split_name

# Detectors times shots. Near threshold, belief propagation decodes this many in the two seconds that workers need to
# start.
_SHORT_RUN_DETECTORS = 3e7


def is_short(tasks: Iterable[sinter.Task]) -> bool:
    """Whether the tasks, each with its decoder and `max_shots`, will be quick. Only our decoders' speed is known."""
    detectors = 0
    for task in tasks:
        if split_name(task.decoder)[0] not in NAMES:
            return False
        detectors += circuit_of(task).num_detectors * task.collection_options.max_shots
    return detectors <= _SHORT_RUN_DETECTORS


def iter_collect(ledger: Ledger, samplers: Mapping[str, TaskSampler]) -> Generator[sinter.Progress, None, None]:
    """Yields each task's counts, having entered them in the ledger.

    Every task is compiled before any is sampled, so that a refusal comes at once. A short run's tasks are small enough
    to be held together.
    """
    compiled = {}
    for account in ledger.accounts:
        with naming(account.task):
            task = as_on_a_worker(account.task)
            ledger.identify(account, task.strong_id())
            if not account.is_met:
                compiled[account] = samplers[task.decoder].compiled_sampler_for_task(task)
    for account, sampler in compiled.items():
        with naming(account.task):
            total = sample_until(sampler, account.shots_left, account.errors_left, ledger.error_key)
        stat = account.stats_of(total)
        ledger.record(stat)
        yield sinter.Progress(new_stats=(stat,), status_message=ledger.summary())
