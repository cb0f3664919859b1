"""Tier 1's membrane test: whether a solution's errors cover half of a flat membrane within two consecutive rounds.

A few iterations of min-sum can fill in the larger part of a plane in both orders of the checks, when the errors were
the rest of it. The two runs then agree and are wrong, after 15 faults where the distance is 36.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Indices, Mask, Words
from sweep_stim._base.grouping import group, positions_of
from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.ragged import Ragged
from sweep_stim.kernel.simd.words import lowest_bit
from sweep_stim.lift import LoopSector
from sweep_stim.tiered.membranes import flat_membranes


class Coverage(NamedTuple):
    """Where the variables of one window lie on the flat membranes.

    Attributes:
        places: For each variable, `round * len(areas) + membrane`, once for each of its qubits on that membrane.
        areas: How many qubits each membrane has.
    """

    places: Ragged
    areas: Indices
    num_rounds: int

    def covers_half(self, solutions: Words, shots: Indices) -> Mask:
        """Which of these shots fail the test. `solutions` has a bit for each shot and variable."""
        fails = np.zeros(len(shots), np.bool_)
        if len(self.places.items):
            counts = np.empty((self.num_rounds + 1) * len(self.areas), np.int64)
            _count_errors(*self.places, self.areas, solutions, shots, counts, fails)
        return fails


class MembranesOfErrors:
    """The flat membranes that each error of the loop sectors lies on. An error is known by the checks that it flips."""

    def __init__(self, sectors: list[LoopSector]) -> None:
        checks, membranes = [Ragged.from_lists([])], [Ragged.from_lists([])]
        self._areas: Indices = np.zeros(0, np.int64)
        first_check = 0
        for sector in sectors:
            flat, qubits = flat_membranes(sector), sector.qubits.detectors
            on_qubits = sector.qubits_of_error.take(group(sector.qubits_of_error.hashes())[0])
            flipped = on_qubits.compose(qubits).mod2()
            is_detected = flipped.sizes > 0
            checks.append(flipped.take(is_detected).shifted(first_check))
            on_membranes = on_qubits.take(is_detected).compose(flat.transposed(qubits.num_rows))
            membranes.append(on_membranes.shifted(len(self._areas)))
            self._areas = np.r_[self._areas, flat.sizes]
            first_check += sector.num_checks
        self._hashes = Ragged.stack(checks).hashes()
        self._membranes = Ragged.stack([*membranes, Ragged.from_lists([[]])])  # The last row is for any other error.

    def in_window(self, variables: Ragged, check_of_detector: Indices, round_of_detector: Indices) -> Coverage:
        """`variables` has the detectors of each. One belongs to the round of its first detector."""
        found = positions_of(variables.relabelled_mod2(check_of_detector).hashes(), self._hashes)
        membranes = self._membranes.take(found % self._membranes.num_rows)
        rounds = round_of_detector[variables.items[variables.starts[membranes.row_indices]]]
        places = Ragged(membranes.starts, rounds * len(self._areas) + membranes.items)
        return Coverage(places.compact(), self._areas, int(round_of_detector.max(initial=0)) + 1)


@jit_in_place
def _count_errors(
    starts: Indices, places: Indices, areas: Indices, solutions: Words, shots: Indices, counts: Indices, fails: Mask
) -> None:
    for i, shot in enumerate(shots):
        counts.fill(0)
        for word in range(solutions.shape[1]):
            bits = solutions[shot, word]
            while bits:
                variable = 64 * word + lowest_bit(bits)
                for at in range(starts[variable], starts[variable + 1]):
                    counts[places[at]] += 1
                bits &= bits - np.uint64(1)
        for first in range(0, len(counts) - len(areas), len(areas)):
            for membrane, area in enumerate(areas):
                fails[i] |= 2 * (counts[first + membrane] + counts[first + len(areas) + membrane]) >= area
