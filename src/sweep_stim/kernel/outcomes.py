"""The results of a batch of shots, gathered from the blocks and sectors that decode it."""

from __future__ import annotations

import warnings

import numpy as np

from sweep_stim._base.arrays import Bits, Floats, Indices, Mask, PackedBits, Words, pack, unpack
from sweep_stim.kernel.layouts import transposed


class Outcomes:
    """Each array holds packed shots along its last axis, as the kernel's rows do.

    Attributes:
        predictions: Shape (observables, ceil(shots / 8)).
        correction: Shape (qubits, ceil(shots / 8)). It has no rows unless it was asked for.
        failed: Shape (ceil(shots / 8),): the shots whose syndrome was not removed.
        tiers: Shape (shots,), not packed: the tier that decided each shot, or None if the decoder has no tiers.
        confidence, weights: Shape (shots,), not packed. They are None unless they were asked for.
    """

    def __init__(self, shots: int, num_observables: int, num_qubits: int = 0) -> None:
        self.shots, width = shots, (shots + 7) // 8
        self.predictions: PackedBits = np.zeros((num_observables, width), np.uint8)
        self.correction: PackedBits = np.zeros((num_qubits, width), np.uint8)
        self.failed: PackedBits = np.zeros(width, np.uint8)
        self.tiers: Indices | None = None
        self.confidence: Floats | None = None
        self.weights: Floats | None = None

    def add_block(
        self, start: int, outputs: PackedBits, observables: Indices, first_qubit: int, failed: PackedBits | None
    ) -> None:
        """Adds one sector's results for the block of shots that begins at `start`, a multiple of 8.

        Args:
            outputs: A row for each of `observables`, and then one for each qubit from `first_qubit` on.
        """
        width = min(outputs.shape[1], len(self.failed) - start // 8)
        columns = slice(start // 8, start // 8 + width)
        flips, qubits = outputs[: len(observables), :width], outputs[len(observables) :, :width]
        self.predictions[observables, columns] ^= flips
        self.correction[first_qubit : first_qubit + len(qubits), columns] = qubits
        if failed is not None:
            self.failed[columns] |= failed[:width]

    def add_predictions(self, observables: Indices, flips: Bits, impossible: Mask) -> None:
        """Adds a matching's bits of shape (shots, len(observables)), and the shots that it could not match."""
        self.predictions[observables] ^= pack(flips.T)
        self.failed |= pack(impossible)
        self.warn_if_impossible(impossible)

    @staticmethod
    def warn_if_impossible(impossible: Mask) -> None:
        if impossible.any():
            warnings.warn(
                "Matching found shots that no errors of this model can produce, and counts them as not converged. "
                "Check that the shots come from the same circuit as the model.",
                stacklevel=2,
            )

    def set_shots(self, start: int, predictions: Words, correction: Words, failed: Mask) -> None:
        """Sets the results of the shots from `start`, a multiple of 8, on. Each array has a row for each of them."""
        columns = slice(start // 8, (start + len(failed) + 7) // 8)
        self.failed[columns] = pack(failed)
        for rows, bits in ((self.predictions, predictions), (self.correction, correction)):
            if len(rows):
                rows[:, columns] = transposed(bits.view(np.uint8), len(rows))

    def by_shot(self, rows: PackedBits, bit_packed: bool = False) -> PackedBits:
        """`predictions` or `correction` with a row for each shot: a byte for each bit, unless `bit_packed`."""
        bits = np.ascontiguousarray(unpack(rows, self.shots).T)
        return pack(bits) if bit_packed else bits
