"""The flat logical operators of a lattice, and the tests that a correction covers well under half of each.

Errors that stretch across a plane of the lattice leave the same wall as the rest of that plane would. A sweep sees only
the wall, and may fill in the rest from every direction although it is heavier. Opposed sweeps then agree and are wrong,
after 6 faults where the distance is 16. Such a correction gives itself away by how much of the membrane it covers.
A few iterations of min-sum can do the same in both orders of the checks, after 15 faults where the distance is 36.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Floats, Indices, Mask, Words
from sweep_stim._base.graphs import components
from sweep_stim._base.grouping import group, positions_of
from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.ragged import Ragged
from sweep_stim.kernel.simd import WORDS, every_byte, highest_bit, load, lowest_bit, store
from sweep_stim.lift import LoopSector
from sweep_stim.lift.complex.embedding import generic_direction

_SAME_PLANE = 0.02  # The projectors onto two cells' planes are equal if no entry differs by more.
_MAX_DIGITS = 32  # Of a count of qubits, in binary.


def flat_membranes(sector: LoopSector) -> Ragged:
    """The qubits of each logical operator that is a flat sheet of cells. An irregular lattice may have none."""
    checks_of_cell, projectors = sector.skeleton.levels[0], _projectors(sector)
    # Sorting the cells around each check by a generic function of their planes puts coplanar ones side by side.
    direction = generic_direction(sector.embedding.dimension)
    cells, checks = checks_of_cell.row_indices, checks_of_cell.items
    order = np.lexsort(((projectors @ direction @ direction)[cells], checks))
    is_pair = checks[order[:-1]] == checks[order[1:]]
    left, right = cells[order[:-1]][is_pair], cells[order[1:]][is_pair]
    is_flat = np.abs(projectors[left] - projectors[right]).max(axis=(1, 2), initial=0) < _SAME_PLANE

    sheet = components(checks_of_cell.num_rows, left[is_flat], right[is_flat])
    sheets = Ragged.from_pairs(sheet, np.arange(len(sheet)), int(sheet.max()) + 1).compose(sector.qubits_of_cell).mod2()
    has_syndrome = sheets.compose(sector.qubits.detectors).mod2().sizes > 0
    flips_observable = sheets.compose(sector.qubits.observables).mod2().sizes > 0
    return sheets.take(flips_observable & ~has_syndrome)


def _projectors(sector: LoopSector) -> Floats:
    """Shape (cells, d, d): the projector onto the span of each cell's edges."""
    vectors, dimension = sector.embedding.vectors, sector.embedding.dimension
    outer_products = (vectors[:, :, None] * vectors[:, None, :]).reshape(len(vectors), -1)
    spreads = sector.skeleton.edges_of(0).matrix(len(vectors)) @ outer_products
    axes = np.linalg.eigh(spreads.reshape(-1, dimension, dimension))[1][:, :, -sector.skeleton.k :]
    projectors: Floats = axes @ axes.transpose(0, 2, 1)
    return projectors


class MembraneTest(NamedTuple):
    """The automaton's test, which follows one block's correction through the rounds. Make it with `of`.

    Over many rounds, harmless flips would cover half of every membrane. So each count takes only the flips since the
    count before last, and a wall that is removed between two counts, or across one, is seen whole. A wall that
    lasts longer is stuck around the lattice, and only further errors can close it.

    Attributes:
        starts, qubits, limits: The qubits of each membrane, and how many of them a shot may not flip.
        correction: A row for each qubit, which the automaton goes on changing.
        earlier: Shape (2, ...): the correction at the last two counts.
        counter: A row for each binary digit of a count.
    """

    starts: Indices
    qubits: Indices
    limits: Indices
    correction: Words
    earlier: Words
    counter: Words

    @staticmethod
    def of(membranes: Ragged, correction: Words, share: float) -> MembraneTest:
        """`share` is how much of a membrane the flips must cover for a shot to fail."""
        limits, size = np.ceil(share * membranes.sizes).astype(np.int64), len(correction) * (membranes.num_rows > 0)
        scratch = np.zeros((2, size), np.uint64), np.empty(_MAX_DIGITS * WORDS, np.uint64)
        return MembraneTest(*membranes, limits, correction, *scratch)


@jit_in_place
def count_recent_flips(test: MembraneTest, turn: int, unsure: Words) -> None:
    """Sets the bit of each shot whose flips since the turn before last reach the limit of some membrane.

    It counts in binary, from minus the limit, so that the count overflows on reaching it.
    """
    starts, qubits, limits, now, _, counter = test
    earlier, overflows = test.earlier[turn % 2], load(unsure, 0)
    for membrane, limit in enumerate(limits):
        num_digits = highest_bit(np.uint64(2 * limit - 1))
        for digit in range(num_digits):
            store(counter, digit * WORDS, every_byte(-(-limit >> digit & 1)))
        for qubit in qubits[starts[membrane] : starts[membrane + 1]]:
            carry = load(now, qubit * WORDS) ^ load(earlier, qubit * WORDS)
            for at in range(0, num_digits * WORDS, WORDS):
                digits = load(counter, at)
                store(counter, at, digits ^ carry)
                carry &= digits
            overflows |= carry
    store(unsure, 0, overflows)
    for at in range(0, len(earlier), WORDS):
        store(earlier, at, load(now, at))


class Coverage(NamedTuple):
    """Min-sum's test: whether a solution covers half of a flat membrane within two consecutive rounds.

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
