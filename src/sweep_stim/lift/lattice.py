"""What is swept: a cell complex in space, and how it stands for a code's checks and qubits."""

from __future__ import annotations

from dataclasses import dataclass

from sweep_stim._base.arrays import Indices
from sweep_stim._base.ragged import Ragged
from sweep_stim.lift.embedding import Embedding
from sweep_stim.lift.skeleton import Skeleton


@dataclass(frozen=True, eq=False, kw_only=True)
class Lattice:
    """A row is a (k-1)-cell of the complex: the automaton keeps one bit of syndrome for each.

    Attributes:
        skeleton: The complex. For a colour code, its three restricted lattices and any facet.
        sources: Shape (rows,): the check behind each, or -1 for a row that only other cells flip.
        rows_of_cell: The rows that flipping each k-cell toggles: its own, and any that it hands on to a facet.
        qubits_of_cell: The qubits that each k-cell flips.
        cells_of_qubit: The k-cells that stand for each qubit's error.
        bridges: Chains of k-cells that no vertex can sweep, the shortest first: see `thin_walls`.
        num_vertices: Of the code's own lattice.
        num_merged_vertices: How many of those stand for several, because the checks between them are dead.
        has_defects: Whether it has dead checks or lacks some cells.
    """

    skeleton: Skeleton
    embedding: Embedding
    sources: Indices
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
        """Whether a wall that moves in one direction only can be stuck for good."""
        return self.has_boundaries or self.has_defects
