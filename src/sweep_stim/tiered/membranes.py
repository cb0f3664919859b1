"""The flat logical operators of a lattice, and tier 0's test that a correction covers well under half of each.

Errors that stretch across a plane of the lattice leave the same wall as the rest of that plane would. A sweep sees only
the wall, and may fill in the rest from every direction although it is heavier. Opposed sweeps then agree and are wrong,
after 6 faults where the distance is 16. Such a correction gives itself away by how much of the membrane it covers.
"""

from __future__ import annotations

import numpy as np

from sweep_stim._base.arrays import Floats, Indices, Words
from sweep_stim._base.graphs import components
from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.ragged import Ragged
from sweep_stim.kernel.simd.rows import WORDS, every_byte, load, store
from sweep_stim.kernel.simd.words import highest_bit
from sweep_stim.lift import LoopSector
from sweep_stim.lift.geometry.embedding import generic_direction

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


class MembraneTest:
    """Follows one block's correction through the rounds.

    Over many rounds, harmless flips would cover half of every membrane. So each call counts only the flips since the
    call before last, and a wall that is removed between two calls, or across one, is seen whole. A wall that
    lasts longer is stuck around the lattice, and only further errors can close it.

    Args:
        membranes: The qubits of each.
        correction: A row for each qubit, which the automaton goes on changing.
        share: How much of a membrane the flips must cover for a shot to fail.
    """

    def __init__(self, membranes: Ragged, correction: Words, share: float) -> None:
        self._membranes, self._correction = membranes, correction
        self._limits = np.ceil(share * membranes.sizes).astype(np.int64)
        self._earlier = list(np.zeros((2, len(correction)), np.uint64))
        self._counter = np.empty(_MAX_DIGITS * WORDS, np.uint64)

    def mark_unsure(self, unsure: Words) -> None:
        """Sets the bit of each shot whose recent flips cover that share of some membrane."""
        _count_flips(*self._membranes, self._limits, self._correction, self._earlier[0], self._counter, unsure)
        self._earlier.reverse()


@jit_in_place
def _count_flips(
    starts: Indices, qubits: Indices, limits: Indices, now: Words, earlier: Words, counter: Words, unsure: Words
) -> None:
    """Counts in binary, with a row for each digit, and then copies `now` to `earlier`.

    The count starts at minus the membrane's limit, so that it overflows on reaching the limit.
    """
    overflows = load(unsure, 0)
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
    for at in range(0, len(now), WORDS):
        store(earlier, at, load(now, at))
