"""Finds the cells that share more than one check.

Two cells of a toric code never do. So an overlap shows a colour code, tied sectors, or a burst that passed for a cell.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse

from sweep_stim._base import limits
from sweep_stim._base.arrays import Indices, Integers
from sweep_stim._base.ragged import Ragged
from sweep_stim.lift.failure import NotALattice


class Overlaps(NamedTuple):
    """Cells `left[i]` and `right[i]` share `shared[i]` checks, which is two or more. Each pair is listed once."""

    left: Indices
    right: Indices
    shared: Integers

    def typical(self, num_cells: int) -> int:
        """The most checks that a typical cell shares with another: 1 in a toric code, and 3 in a 3D colour code."""
        largest = np.ones(num_cells, np.int64)
        np.maximum.at(largest, np.r_[self.left, self.right], np.r_[self.shared, self.shared])
        return int(np.sort(largest)[num_cells // 2])


def find_overlaps(cells: Ragged, num_checks: int) -> Overlaps:
    """The overlaps, given each cell's checks. Raises `NotALattice` if the cells are too dense to be a lattice's."""
    degrees = np.bincount(cells.items, minlength=num_checks)
    if cells.sizes.max() > limits.MAX_CELL_WEIGHT:
        cause = f"one qubit has {cells.sizes.max()} checks, past the limit of {limits.MAX_CELL_WEIGHT}"
        raise NotALattice(cause, cells.row(int(cells.sizes.argmax())))
    if degrees.max() > limits.MAX_CHECK_DEGREE:
        cause = f"one check has {degrees.max()} qubits, past the limit of {limits.MAX_CHECK_DEGREE}"
        raise NotALattice(cause, [int(degrees.argmax())])
    matrix = cells.matrix(num_checks)
    shared = scipy.sparse.coo_array(matrix @ matrix.T)
    picked = (shared.data > 1) & (shared.row < shared.col)
    return Overlaps(*(each[picked].astype(np.int64) for each in (shared.row, shared.col, shared.data)))
