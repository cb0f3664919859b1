"""Tells an experiment's own rows in a CSV file from those of other circuits with the same metadata."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import sinter

from sweep_stim.analysis.experiment import Experiment
from sweep_stim.collection.ledger import CAUSE, find_collisions
from sweep_stim.collection.tasks import edited, strong_id_of


def rows_of(task: sinter.Task, stats: list[sinter.TaskStats]) -> list[sinter.TaskStats]:
    """The statistics that come from this task's own circuit, and not from another with the same metadata."""
    return [stat for stat in stats if stat.strong_id == strong_id_of(edited(task, decoder=stat.decoder))]


class StoredRows:
    """Checks the many rows that a threshold search resumes from.

    Checking a row means deriving its circuit's model, which is slow. So a few rows are checked first, and the rest
    only if one of those comes from another circuit.

    Args:
        experiment: The experiment that is being collected.
        stats: The file's rows before the run. Any later rows come from this experiment.
        usual_rates: The error rates that our own runs take.
    """

    def __init__(self, experiment: Experiment, stats: list[sinter.TaskStats], usual_rates: Sequence[float]) -> None:
        self._experiment, self._usual_rates = experiment, usual_rates
        self._unchecked = {stat.strong_id for stat in stats}
        self._foreign: set[str] = set()

    def without_strong_id_collisions(self, stats: list[sinter.TaskStats]) -> list[sinter.TaskStats]:
        """Drops the rows of other circuits, and warns when it first finds some."""
        known = len(self._foreign)
        self._check(self._suspects(stats))
        if len(self._foreign) > known:
            self._check(stats)
            warnings.warn(
                f"{len(self._foreign)} tasks in the file have this experiment's decoder and metadata but another "
                f"strong_id. {CAUSE} They stay in the file, and are not used.",
                stacklevel=3,
            )
        return [stat for stat in stats if stat.strong_id not in self._foreign]

    def _suspects(self, stats: list[sinter.TaskStats]) -> list[sinter.TaskStats]:
        """The rows to check first: one of each curve, those that share a point, and those at unusual error rates."""
        one_of_each = {(stat.decoder, *case_of(stat)[:2]): stat for stat in reversed(stats)}
        colliding = [stat for group in find_collisions(stats) for stat in group]
        unusual = [stat for stat in stats if case_of(stat)[2] not in self._usual_rates]
        return [*one_of_each.values(), *colliding, *unusual]

    def _check(self, stats: list[sinter.TaskStats]) -> None:
        for stat in stats:
            if stat.strong_id in self._unchecked:
                self._unchecked.remove(stat.strong_id)
                if not rows_of(self._experiment.task(*case_of(stat)), [stat]):
                    self._foreign.add(stat.strong_id)


def case_of(stat: sinter.TaskStats) -> tuple[int, int, float]:
    """The size, the rounds and the error rate in the metadata of one of an `Experiment`'s rows."""
    return int(stat.json_metadata["L"]), int(stat.json_metadata["rounds"]), stat.json_metadata["p"]
