"""Stage 6: descends from the cells to the vertices, and checks that the result is a cell complex."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sweep_stim._base import limits
from sweep_stim._base.arrays import Array
from sweep_stim._base.jit import jit
from sweep_stim._base.ragged import Ragged
from sweep_stim.lift.failure import NotALattice
from sweep_stim.lift.ridges import find_ridges


class Walks(NamedTuple):
    """The edges of each face in order: a cycle, or at a rough boundary one or more paths.

    `forward` tells, for each edge of each walk, whether the walk goes from its first end to its second.
    """

    edges: Ragged
    forward: Array
    closed: Array

    def steps(self, ahead: int) -> tuple[Array, Array]:
        """Each place in a walk that has a place `ahead` steps later, and that later place."""
        walk, here = self.edges.owners, np.arange(len(self.edges.items))
        past_end = here + ahead >= self.edges.starts[walk + 1]
        valid = ~past_end | self.closed[walk]
        return here[valid], (here + ahead - past_end * self.edges.sizes[walk])[valid]

    @property
    def are_quadrilaterals(self) -> bool:
        sizes = self.edges.sizes
        return bool(sizes.max() <= 4 and (sizes[self.closed] == 4).all())


@dataclass(frozen=True, eq=False)
class Skeleton:
    """A cell complex from its k-cells down.

    Attributes:
        levels: The facets of each k-cell, then of each (k-1)-cell, and so on to the vertices of each edge.
        ends: The two vertices of each edge, with -1 for one beyond a rough boundary.
    """

    levels: list[Ragged]
    ends: Array
    walks: Walks

    @property
    def k(self) -> int:
        return len(self.levels)

    @property
    def num_vertices(self) -> int:
        return int(self.ends.max()) + 1

    def edges_of(self, level: int) -> Ragged:
        """The edges of each cell (level 0), of each check (level 1), and so on."""
        if level == self.k - 1:
            return Ragged.identity(len(self.ends))
        return self.levels[level].through(self.edges_of(level + 1)).distinct()

    def checks_at(self, edges: Array) -> Array:
        """The checks that contain the given edges, to name in a refusal."""
        checks = self.edges_of(1)
        return np.unique(checks.owners[np.isin(checks.items, edges)])


def find_skeleton(cells: Ragged, num_checks: int) -> Skeleton:
    """Reads the cells as polygons, or failing that as cubes or simplices of higher dimension."""
    degrees = np.bincount(cells.items, minlength=num_checks)
    weight = int(cells.sizes.max())
    if weight > limits.MAX_CELL_WEIGHT:
        cause = f"one qubit has {weight} checks, past the limit of {limits.MAX_CELL_WEIGHT}"
        raise NotALattice(cause, cells.row(int(cells.sizes.argmax())))
    if degrees.max() > limits.MAX_CHECK_DEGREE:
        cause = f"one check has {degrees.max()} qubits, past the limit of {limits.MAX_CHECK_DEGREE}"
        raise NotALattice(cause, [int(degrees.argmax())])
    # How many facets a cell has in each dimension, from the checks down to the edges.
    shapes = [[2]]
    is_closed = cells.sizes.min() == weight
    if 4 <= weight <= 2 * limits.MAX_DIMENSION:
        if weight % 2 == 0 and weight > 4:
            shapes.append(list(range(weight - 2, 0, -2)))
        if is_closed:
            shapes.append(list(range(weight - 1, 1, -1)))
    failures = []
    for shape in shapes:
        try:
            return _descend(cells, num_checks, shape)
        except NotALattice as failure:
            failures.append(failure)
    raise failures[0]


def _descend(cells: Ragged, size: int, shape: list[int]) -> Skeleton:
    levels = [cells]
    for facets in shape:
        levels.append(find_ridges(levels[-1], size, facets))
        if len(shape) > 1 and cells.sizes.min() == cells.sizes.max() and (levels[-1].sizes < facets).any():
            raise NotALattice("the cells are not cubes or simplices")
        size = int(levels[-1].items.max(initial=-1)) + 1
        if np.bincount(levels[-1].items).max(initial=0) > limits.MAX_VERTEX_DEGREE or not size:
            raise NotALattice(
                "no small set of checks multiplies to the identity, as those at a vertex do", cells.row(0)
            )
    if np.mean(levels[1].sizes == 0) > 0.25:
        raise NotALattice("too many checks lie at no vertex", np.flatnonzero(levels[1].sizes == 0))
    return make_skeleton(levels)


def make_skeleton(levels: list[Ragged]) -> Skeleton:
    """Walks around each face. Only the faces at a rough boundary, which have lost edges, may stay open."""
    faces, table = levels[-2], levels[-1].table()
    ends = np.column_stack([table, np.full(len(table), -1)])[:, :2].copy()
    order, forward, begins = (np.zeros(len(faces.items), t) for t in (np.int64, np.bool_, np.bool_))
    _walk_faces(*faces, ends, order, forward, begins)
    starts = np.r_[np.flatnonzero(begins), len(order)]
    closed = ends[order[starts[:-1]], 1 - forward[starts[:-1]]] >= 0
    face = faces.owners[starts[:-1]]
    sizes, weight = np.diff(starts), faces.sizes
    whole = closed & (sizes == weight[face]) & (sizes > 2)
    bad = closed & ~whole
    if weight.min() == weight.max() or not whole.any():
        bad = ~whole
    elif np.count_nonzero(weight[face[~closed]] == weight.max()) > faces.num_rows / 2:
        bad |= ~closed
    if bad.any():
        raise NotALattice(
            "a qubit's checks do not form a loop around a face, so the syndromes are not loops",
            faces.row(face[bad][0]) if len(levels) == 2 else (),
        )
    return Skeleton(levels, ends, Walks(Ragged(starts, order), forward, closed))


@jit
def _walk_faces(starts: Array, items: Array, ends: Array, order: Array, forward: Array, begins: Array) -> None:
    used = np.zeros(len(items), np.bool_)
    for face in range(len(starts) - 1):
        vertex = -1
        for place in range(starts[face], starts[face + 1]):
            # Go on from the last vertex; or start at an open end; or start anywhere.
            pick, rank = -1, -1
            for i in range(starts[face], starts[face + 1]):
                a, b = ends[items[i], 0], ends[items[i], 1]
                merit = 2 if vertex >= 0 and (a == vertex or b == vertex) else 1 if b < 0 else 0
                if not used[i] and merit > rank:
                    pick, rank = i, merit
            edge = items[pick]
            used[pick], order[place], begins[place] = True, edge, rank < 2
            forward[place] = ends[edge, 0] == vertex if rank == 2 else rank == 0
            vertex = ends[edge, 1] if forward[place] else ends[edge, 0]
