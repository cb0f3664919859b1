"""Writes the ladder's solutions in the columns of a correction: the lattice's qubits, or else the model's errors."""

from __future__ import annotations

import numpy as np

from sweep_stim._base.arrays import Indices, Mask, Words, mask_of
from sweep_stim._base.grouping import positions_of
from sweep_stim._base.ragged import Ragged
from sweep_stim.belief.min_sum import log_odds, message_unit, quantised
from sweep_stim.dem.model import Errors, Model, first_detectors
from sweep_stim.kernel.simd.repack import add_product, new_shots
from sweep_stim.lift import Lift
from sweep_stim.tiered.solvers.ordered_statistics import Solver


class Corrections:
    """Most error components are known sums of columns. Ordered statistics finds columns for what is left over.

    With no lattice, that includes the sectors that were matched or that gave only side information. On a lattice, the
    columns cover the loop sectors alone. The observables count as checks, so that a correction flips those that were
    predicted.

    Args:
        columns: The checks and observables that each column flips, and its probability.
        check_of_detector: The check that each detector measures, or -1.
        known, columns_of_known: Errors on the checks, and the columns that sum to each.
        shared: The observables that a sector with no columns flips too. They do not count as checks.
    """

    def __init__(
        self, columns: Errors, check_of_detector: Indices, known: Errors, columns_of_known: Ragged, shared: Indices
    ) -> None:
        self.columns, self.size, self._check_of_detector = columns, len(columns.probabilities), check_of_detector
        self._known_hashes = known.hashes()
        self._columns_of_known = Ragged.stack([columns_of_known, Ragged.from_lists([[]])])  # The last is for no match.

        num_checks = int(max(check_of_detector.max(initial=-1), columns.detectors.items.max(initial=-1))) + 1
        flipped = columns.observables.keep(~np.isin(columns.observables.items, shared))
        is_covered = mask_of(flipped.items, int(flipped.items.max(initial=-1)) + 1)
        self._num_rows = num_checks + len(is_covered)
        self._rows_of_detector = Ragged.from_table(check_of_detector[:, None])
        self._rows_of_observable = Ragged.from_sizes(is_covered, num_checks + np.flatnonzero(is_covered))
        self._rows_of_column = columns.detectors.hstack(flipped, num_checks)
        odds = log_odds(columns.probabilities)
        self._solver = Solver(
            self._rows_of_column, self._num_rows, quantised(odds, message_unit(odds, columns.detectors))
        )

    @staticmethod
    def on_lattice(lifted: Lift, check_of_detector: Indices) -> Corrections:
        """The columns are the qubits of each loop sector in turn."""
        columns = known = Errors(Ragged.from_lists([]), Ragged.from_lists([]), np.zeros(0))
        qubits_of_known, first_check = [Ragged.from_lists([])], 0
        for sector in lifted.loop_sectors:
            qubits_of_known.append(
                sector.qubits_of_error.relabelled(
                    len(columns.probabilities) + np.arange(len(sector.qubits.probabilities))
                )
            )
            checks = first_check + np.arange(sector.num_checks)
            columns = columns.followed_by(sector.qubits.relabelled(checks))
            known = known.followed_by(sector.errors.relabelled(np.tile(checks, len(sector.timeline.detectors))))
            first_check += sector.num_checks
        shared = lifted.point_sector.errors.observables.items if lifted.point_sector else np.zeros(0, np.int64)
        return Corrections(columns, check_of_detector, known, Ragged.stack(qubits_of_known), shared)

    @staticmethod
    def without_lattice(model: Model) -> Corrections:
        """The columns are the distinct errors of a model that is not shortened, in order of their first detectors."""
        errors = model.errors.take(model.errors.detectors.sizes > 0).relabelled(model.detectors)
        errors = errors.take(np.argsort(first_detectors(errors), kind="stable"))
        each_error = Ragged.identity(len(errors.probabilities))
        return Corrections(errors, np.arange(model.num_detectors), errors, each_error, np.zeros(0, np.int64))

    def columns_of(self, components: Errors, first_detector: int) -> Ragged:
        """The columns of each component, or none if it is not known. Their detectors count from `first_detector`."""
        on_checks = components.relabelled(self._check_of_detector[first_detector:])
        return self._columns_of_known.take(
            positions_of(on_checks.hashes(), self._known_hashes) % self._columns_of_known.num_rows
        )

    def complete(self, corrections: Words, events: Words, predictions: Words) -> Mask:
        """Gives each correction its shot's syndrome and prediction. Returns the shots for which no columns do that."""
        unsatisfied = new_shots(len(events), self._num_rows)
        add_product(unsatisfied, 0, self._rows_of_detector, events)
        add_product(unsatisfied, 0, self._rows_of_observable, predictions)
        add_product(unsatisfied, 0, self._rows_of_column, corrections)
        impossible = np.zeros(len(events), np.bool_)
        for shot in np.flatnonzero(unsatisfied.any(axis=1)).tolist():
            impossible[shot] = not self._solver.solve(unsatisfied[shot], corrections[shot])
        return impossible
