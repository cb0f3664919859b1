"""Errors that are likelier to occur than not.

A rule reads no probability, and takes every error to be rare. So these errors are assumed to have occurred, and
the rule decodes their rare absence.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sweep_stim._base.arrays import Mask, PackedBits, pack, parity_of
from sweep_stim.kernel.outcomes import Outcomes
from sweep_stim.lift import Lift


def has_likely_errors(lifted: Lift) -> bool:
    return any((sector.errors.probabilities > 0.5).any() for sector in lifted.loop_sectors)


@dataclass(frozen=True, eq=False)
class Expected:
    """The detectors, observables and qubits that the loop sectors' likely errors flip together."""

    detectors: Mask
    observables: Mask
    qubits: Mask

    @staticmethod
    def of(lifted: Lift) -> Expected:
        detectors = np.zeros(lifted.num_detectors, np.bool_)
        observables = np.zeros(lifted.num_observables, np.bool_)
        qubits = []
        for sector in lifted.loop_sectors:
            errors, table = sector.errors, sector.timeline.detectors
            stored, offsets = sector.timeline.rounds()
            is_likely = errors.probabilities > 0.5
            fires = parity_of(errors.detectors.take(is_likely).items, table.size).reshape(table.shape)
            for round_, offset in zip(stored.tolist(), offsets.tolist(), strict=True):
                detectors[table[round_, fires[round_]] + offset] = True
            # An error in a `repeat` block occurs once in each repetition, so it counts only if their number is odd.
            first_round = errors.detectors.first_items // sector.num_checks
            counts = is_likely & parity_of(stored, len(table))[first_round]
            observables ^= parity_of(errors.observables.take(counts).items, len(observables))
            qubits.append(parity_of(sector.qubits_of_error.take(counts).items, sector.qubits.detectors.num_rows))
        return Expected(detectors, observables, np.concatenate(qubits))

    def removed_from(self, packed: PackedBits, *, by_shot: bool) -> PackedBits:
        """Detection events, laid out as for `Engine.decode`, without those that are expected."""
        out: PackedBits = packed ^ (pack(self.detectors) if by_shot else _every_shot(self.detectors))
        return out

    def add_to(self, outcomes: Outcomes) -> None:
        outcomes.predictions ^= _every_shot(self.observables)
        if len(outcomes.correction):
            outcomes.correction ^= _every_shot(self.qubits)


def _every_shot(rows: Mask) -> PackedBits:
    return np.where(rows, 0xFF, 0).astype(np.uint8)[:, None]
