"""Groups the vertices by the shape of their star, so that the rule is worked out once for each shape.

A vertex's star is the part of its future that the rule reads and flips: the cells, checks and ridges that start there.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sweep_stim._base.arrays import Hashes, Indices, Integers
from sweep_stim._base.grouping import group, scramble
from sweep_stim._base.ragged import Ragged
from sweep_stim.automaton.futures import Futures
from sweep_stim.automaton.local_rule import Star
from sweep_stim.lift import LoopSector


@dataclass(frozen=True, eq=False)
class Stars:
    """What the rule at each vertex can read and flip.

    Attributes:
        lowest_vertex: Shape (checks,): the vertex whose future each check is in, or -1.
        place: Shape (checks,): each check's number within that future.
        checks_of_cell: For each entry of `futures.cells`, the cell's checks that are in the same future.
        checks_of_ridge: For each entry of `futures.ridges`, the ridge's checks that are in the same future.
        costs: For each entry of `futures.cells`, how many other checks the cell has. Flipping it adds them to the wall.
    """

    futures: Futures
    lowest_vertex: Indices
    place: Indices
    checks_of_cell: Ragged
    checks_of_ridge: Ragged
    costs: Integers

    @property
    def num_vertices(self) -> int:
        return self.futures.checks.num_rows

    def at(self, vertex: int) -> Star:
        """One vertex's future, with its checks numbered within it."""
        cells = range(*self.futures.cells.starts[vertex : vertex + 2])
        ridges = range(*self.futures.ridges.starts[vertex : vertex + 2])
        return Star(
            cells=tuple(self._as_mask(self.checks_of_cell.row(cell)) for cell in cells),
            ridges=tuple(self._as_mask(self.checks_of_ridge.row(ridge)) for ridge in ridges),
            costs=tuple(int(self.costs[cell]) for cell in cells),
        )

    def _as_mask(self, checks: Indices) -> int:
        return sum(1 << place for place in self.place[checks].tolist())


def future_stars(sector: LoopSector, futures: Futures) -> Stars:
    """Restricts each cell and ridge that starts at a vertex to the checks that start there too."""
    checks_of_cell, ridges_of_check = sector.skeleton.levels[:2]
    checks_of_ridge = ridges_of_check.transposed(int(ridges_of_check.items.max()) + 1)
    lowest_vertex, place = np.full((2, ridges_of_check.num_rows), -1)
    lowest_vertex[futures.checks.items] = futures.checks.row_indices
    place[futures.checks.items] = futures.checks.column_indices

    def within_future(starting: Ragged, checks_of: Ragged) -> Ragged:
        checks = checks_of.take(starting.items)
        return checks.keep(lowest_vertex[checks.items] == starting.row_indices[checks.row_indices])

    of_cell = within_future(futures.cells, checks_of_cell)
    of_ridge = within_future(futures.ridges, checks_of_ridge)
    costs = checks_of_cell.sizes[futures.cells.items] - of_cell.sizes
    return Stars(futures, lowest_vertex, place, of_cell, of_ridge, costs)


def distinct_shapes(stars: Stars, preferences: Integers) -> tuple[Indices, Indices]:
    """Groups the vertices that have equal `Star`s and equal tie-break preferences, and so the same rule.

    Returns:
        One vertex of each shape, and the shape of each vertex.
    """
    cells = stars.checks_of_cell.relabelled_mod2(stars.place).hashes()
    ridges = stars.checks_of_ridge.relabelled_mod2(stars.place).hashes()
    signature = _hash_in_order(stars.futures.cells, scramble(cells + stars.costs))
    signature = scramble(signature) ^ _hash_in_order(stars.futures.ridges, ridges)
    return group(scramble(signature + preferences))


def _hash_in_order(rows: Ragged, hashes: Hashes) -> Hashes:
    """One hash for each row, which depends on the hashes of its items and on their order."""
    return rows.reduce(np.add, scramble(hashes + rows.column_indices), 0)
