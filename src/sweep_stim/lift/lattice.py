"""The lattice that an automaton sweeps: a cell complex in space, and its relation to a code's checks and qubits."""

from __future__ import annotations

from dataclasses import dataclass

from sweep_stim._base.arrays import Indices
from sweep_stim._base.ragged import Ragged
from sweep_stim.lift.complex.skeleton import Skeleton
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
