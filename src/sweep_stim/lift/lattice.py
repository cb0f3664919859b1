"""The lattice that an automaton sweeps: a cell complex in space, and its relation to a code's checks and qubits."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sweep_stim._base.arrays import Indices
from sweep_stim._base.ragged import Ragged
from sweep_stim.lift.complex.skeleton import Skeleton, make_skeleton
from sweep_stim.lift.geometry.embedding import Embedding


@dataclass(frozen=True, eq=False, kw_only=True)
class Lattice:
    """A cell complex with a geometry. The automaton keeps one bit of syndrome, called a row, for each (k-1)-cell.

    In a toric code the rows are the checks and the k-cells are the qubits. In a colour code they differ.

    Attributes:
        skeleton: The complex. For a colour code it holds the three restricted lattices, and any boundary lattice.
        embedding: A vector for each edge.
        check_of_row: Shape (rows,): the check that feeds each row, or -1 for a row that only the flips of cells set.
        rows_of_cell: The rows that flipping each k-cell toggles: those of its boundary and, in a colour code, any that
            it has in the boundary lattice. See `colour/restriction`.
        qubits_of_cell: The qubits that each k-cell flips.
        cells_of_qubit: The k-cells that stand for each qubit's error.
        bridges: Chains of k-cells that no vertex can sweep, the shortest first: see `thin_regions`.
        num_vertices: How many vertices the code's own lattice has.
        num_merged_vertices: How many of those stand for several, because the checks between them are dead.
        has_defects: Whether the lattice has dead checks or lacks some cells.
    """

    skeleton: Skeleton
    embedding: Embedding
    check_of_row: Indices
    rows_of_cell: Ragged
    qubits_of_cell: Ragged
    cells_of_qubit: Ragged
    bridges: Ragged
    is_colour_code: bool
    num_vertices: int
    num_merged_vertices: int
    has_boundaries: bool
    has_defects: bool

    @property
    def traps_walls(self) -> bool:
        """Whether a domain wall that moves in one direction only can be stuck for good."""
        return self.has_boundaries or self.has_defects


def side_by_side(lattice: Lattice, copies: int) -> Lattice:
    """Several copies of a lattice, as one that is not connected."""
    levels, num_cells = lattice.skeleton.levels, lattice.rows_of_cell.num_rows
    sizes = [*(level.num_rows for level in levels[1:]), lattice.skeleton.num_vertices]
    check, num_checks = lattice.check_of_row, int(lattice.check_of_row.max()) + 1
    return Lattice(
        skeleton=make_skeleton([tiled(level, copies, size) for level, size in zip(levels, sizes, strict=True)]),
        embedding=replace(lattice.embedding, vectors=np.tile(lattice.embedding.vectors, (copies, 1))),
        check_of_row=np.where(check < 0, -1, check + num_checks * np.arange(copies)[:, None]).ravel(),
        rows_of_cell=tiled(lattice.rows_of_cell, copies, len(check)),
        qubits_of_cell=tiled(lattice.qubits_of_cell, copies, lattice.cells_of_qubit.num_rows),
        cells_of_qubit=tiled(lattice.cells_of_qubit, copies, num_cells),
        bridges=tiled(lattice.bridges, copies, num_cells),
        is_colour_code=lattice.is_colour_code,
        num_vertices=lattice.num_vertices * copies,
        num_merged_vertices=lattice.num_merged_vertices * copies,
        has_boundaries=lattice.has_boundaries,
        has_defects=lattice.has_defects,
    )


def tiled(rows: Ragged, copies: int, num_items: int) -> Ragged:
    """The rows again and again, each time on the next `num_items` items."""
    return Ragged.stack([rows.shifted(copy * num_items) for copy in range(copies)])
