"""Keeps count of what each task of a collection still needs, and finds `strong_id` collisions.

Those are different tasks that have the same decoder and metadata. Their counts describe different circuits or models,
so they are never added up. Collecting warns of a collision and leaves the other task's rows alone. Fitting cannot tell
which task was meant, and so refuses.
"""

from __future__ import annotations

import json
import math
import statistics
import warnings
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import sinter

from sweep_stim.collection.tasks import describe
from sweep_stim.decoders.revisions import warn_of_earlier_revision

CAUSE = "Either the circuit differs, or Stim wrote its model differently, as another version or platform can."


@dataclass(eq=False)
class Account:
    """One task's limits, less what the files held and what this collection has taken."""

    task: sinter.Task
    shots_left: int
    errors_left: float  # Infinite if there is no limit.
    strong_id: str | None = None  # Known once a worker has derived the model.
    shots: int = 0  # These three count this collection alone.
    errors: int = 0
    seconds: float = 0.0

    @property
    def is_met(self) -> bool:
        return self.strong_id is not None and min(self.shots_left, self.errors_left) <= 0

    def stats_of(self, batch: sinter.AnonTaskStats) -> sinter.TaskStats:
        """A batch's counts under this task's name."""
        return sinter.TaskStats(
            strong_id=self.strong_id,
            decoder=self.task.decoder,
            json_metadata=self.task.json_metadata,
            shots=batch.shots,
            errors=batch.errors,
            discards=batch.discards,
            seconds=batch.seconds,
            custom_counts=batch.custom_counts,
        )

    def expected_seconds(self) -> float:
        """The total time that the workers will spend on the task, if it goes on as it began."""
        if self.is_met:
            return self.seconds
        fraction = max(self.shots / (self.shots + self.shots_left), self.errors / (self.errors + self.errors_left))
        return self.seconds / fraction


class Ledger:
    """Holds an `Account` for each task of a collection, and credits it with stored rows and new batches.

    Args:
        tasks: Each with its decoder and its limits.
        existing: The statistics in the files, one for each `strong_id`.
        error_key: The custom count that `max_errors` applies to, or None for the errors.
        our_decoders: For each decoder's name in the tasks, which of ours it stands for, if any.
    """

    def __init__(
        self,
        tasks: list[sinter.Task],
        existing: Iterable[sinter.TaskStats],
        error_key: str | None,
        our_decoders: Mapping[str, str | None] | None = None,
    ) -> None:
        self._our_decoders = our_decoders or {}
        self.existing = {stat.strong_id: stat for stat in existing}
        self.error_key = error_key
        self.accounts = []
        for task in tasks:
            limits = task.collection_options
            max_errors = math.inf if limits.max_errors is None else limits.max_errors
            self.accounts.append(Account(task, limits.max_shots, max_errors))
        self._by_id: dict[str, Account] = {}

    def identify(self, account: Account, strong_id: str) -> None:
        """Gives an account its task's `strong_id`, and credits it with what the files hold under that."""
        if strong_id in self._by_id:
            raise ValueError(f"Cannot run {describe(account.task)}: it is given twice. Give it once.")
        account.strong_id, self._by_id[strong_id] = strong_id, account
        if (stat := self.existing.get(strong_id)) is not None:
            account.shots_left -= stat.shots
            account.errors_left -= self.errors_in(stat)
            if decoder := self._our_decoders.get(account.task.decoder):
                warn_of_earlier_revision(decoder, stat)
        if len(self._by_id) == len(self.accounts):
            self._warn_of_strong_id_collisions()

    def record(self, stat: sinter.TaskStats) -> None:
        """Counts a batch of this collection."""
        account, errors = self._by_id[stat.strong_id], self.errors_in(stat)
        account.shots += stat.shots
        account.errors += errors
        account.seconds += stat.seconds
        account.shots_left -= stat.shots
        account.errors_left -= errors

    def errors_in(self, stat: sinter.TaskStats) -> int:
        return int(stat.errors if self.error_key is None else stat.custom_counts[self.error_key])

    def work(self) -> tuple[float, float]:
        """The workers' seconds so far, and those expected in all. A task not yet begun is taken to be average."""
        begun = [account.expected_seconds() for account in self.accounts if account.shots]
        waiting = sum(not account.shots and not account.is_met for account in self.accounts)
        expected = sum(begun) + waiting * statistics.fmean(begun or [1.0])
        return sum(account.seconds for account in self.accounts), expected

    def summary(self) -> str:
        met, shots = sum(account.is_met for account in self.accounts), sum(account.shots for account in self.accounts)
        return f"{met} of {len(self.accounts)} tasks done, {shots:,} shots"

    def _warn_of_strong_id_collisions(self) -> None:
        """Warns of stored rows that look like a task's but do not count towards it, so that no work seems lost."""
        own = [account.stats_of(sinter.AnonTaskStats()) for account in self.accounts]
        groups = find_collisions([*own, *self.existing.values()])
        stored = [group for group in groups if any(row.strong_id not in self._by_id for row in group)]
        tasks = [self._by_id[row.strong_id].task for group in stored for row in group if row.strong_id in self._by_id]
        if tasks:
            more = f" and {len(tasks) - 1} more" if len(tasks) > 1 else ""
            warnings.warn(
                f"For {describe(tasks[0])}{more}, the CSV holds rows with the same decoder and metadata but another "
                f"strong_id, which do not count towards this collection. {CAUSE} Use a new CSV or other metadata "
                "to keep them apart.",
                stacklevel=1,
            )


def label_of(stat: sinter.TaskStats) -> Hashable:
    """The decoder and the metadata, in a form that does not change when they are saved and read again."""
    return stat.decoder, json.dumps(json.loads(json.dumps(stat.json_metadata)), sort_keys=True)


def find_collisions(rows: Iterable[Any], label: Callable[[Any], Hashable] = label_of) -> list[list[Any]]:
    """Each group of rows that share a label and differ in their `strong_id`, with one row for each `strong_id`.

    Args:
        rows: sinter's statistics, or anything else that has a `strong_id`.
        label: What a reader would take to identify a row's task.
    """
    groups: dict[Hashable, dict[str, Any]] = defaultdict(dict)
    for row in rows:
        groups[label(row)].setdefault(row.strong_id, row)
    return [list(group.values()) for group in groups.values() if len(group) > 1]
