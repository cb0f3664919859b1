"""Corrections with exactly the right syndrome, for what belief propagation and sweeping leave."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from sweep_stim._base.arrays import Floats, Mask, Words, pack, unpack
from sweep_stim._base.gf2 import Echelon
from sweep_stim._base.ragged import Ragged
from sweep_stim.kernel.repack import as_words

_LSD_ITERATIONS = 30  # Of `ldpc`'s own min-sum, whose beliefs tell LSD where to grow.
_LSD_SCALING = 0.625  # As in `ldpc`'s own sinter decoder.
_NEVER = 1e-30  # The probability of a detector firing with no error at all.


class LocalisedStatistics:
    """`ldpc`'s BP+LSD, for a model with no lattice.

    Args:
        detectors, probabilities: Of each error.
    """

    def __init__(self, detectors: Ragged, probabilities: Floats, num_detectors: int) -> None:
        self.num_errors, self.num_detectors = detectors.num_rows, num_detectors
        # LSD never returns from a syndrome that no errors make, so each detector may also fire alone.
        columns = Ragged.stack([detectors, Ragged.identity(num_detectors)])
        self._matrix = scipy.sparse.csr_matrix(columns.matrix(num_detectors).T, dtype=np.uint8)
        self._probabilities = np.r_[np.clip(probabilities, _NEVER, 1 - 1e-12), np.full(num_detectors, _NEVER)]

    def solve(self, syndromes: Words) -> tuple[Words, Mask]:
        """The errors of each shot, and whether its syndrome is one that no errors make."""
        from ldpc import BpLsdDecoder  # It takes a second to import, and most runs never get here.

        decoder = BpLsdDecoder(
            self._matrix,
            error_channel=self._probabilities.tolist(),
            max_iter=_LSD_ITERATIONS,
            bp_method="minimum_sum",
            ms_scaling_factor=_LSD_SCALING,
            schedule="serial",
        )
        found = np.array([decoder.decode(shot).copy() for shot in unpack(syndromes.view(np.uint8), self.num_detectors)])
        return as_words(pack(found), self.num_errors), found[:, self.num_errors :].sum(axis=1) > 0


class Elimination:
    """Fills in any wall of a lattice, by one Gaussian elimination that all shots share.

    What sweeping cannot remove winds around the torus. That is common near threshold, where LSD on such a wall takes
    a hundred times as long as belief propagation does on the shot.

    Args:
        checks: Of each qubit.
    """

    def __init__(self, checks: Ragged, num_checks: int) -> None:
        self.num_qubits, self.num_checks = checks.num_rows, num_checks
        # Each row keeps track of its qubits, in the columns before the checks.
        rows = Ragged.identity(self.num_qubits).beside(checks, self.num_qubits)
        self._echelon = Echelon(rows, self.num_qubits + num_checks)

    def solve(self, syndromes: Words) -> tuple[Words, Mask]:
        """The qubits of each shot, and whether its syndrome is one that no qubits make."""
        vectors = np.zeros((len(syndromes), self.num_qubits + self.num_checks), np.bool_)
        vectors[:, self.num_qubits :] = unpack(syndromes.view(np.uint8), self.num_checks)
        reduced = self._echelon.reduce(vectors, down_to=self.num_qubits)
        return as_words(pack(reduced), self.num_qubits), reduced[:, self.num_qubits :].sum(axis=1) > 0
