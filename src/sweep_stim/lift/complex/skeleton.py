"""A cell complex, the walk around each of its faces, and its harmonic forms and functions.

The harmonic ones count the ways around a torus, and they lay a lattice out.
In a harmonic layout, each vertex lies at the mean of its neighbours.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import cg

from sweep_stim._base.arrays import Floats, Indices, Integers, Mask, mask_of, renumber
from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.ragged import Ragged

# How an edge can come next in the walk around a face. The highest of these is preferred.
_STARTS_CYCLE, _STARTS_AT_BOUNDARY, _CONTINUES_WALK = range(3)
# The limits of conjugate gradients, which need a few steps for each edge along the lattice's width.
_PRECISION, _MAX_STEPS = 1e-11, 5000
_VANISHED = 1e-5  # A random form has a part of about 1 along each harmonic one, and rounding leaves far less.


class Opposites(NamedTuple):
    """Pairs of edges that face each other across a quadrilateral, and whether they point the same way."""

    left: Indices
    right: Indices
    agree: Mask


class Walks(NamedTuple):
    """The edges of each face in order: a cycle, or at a rough boundary one or more paths.

    Attributes:
        edges: The edges of each walk. A position in `edges.items` is called a place.
        forward: For each edge of each walk, whether the walk goes from its first end to its second.
        closed: Shape (walks,): whether each is a cycle.
        face: Shape (walks,): the face that each goes around.
    """

    edges: Ragged
    forward: Mask
    closed: Mask
    face: Indices

    def steps(self, ahead: int) -> tuple[Indices, Indices]:
        """Each place in a walk that has a place `ahead` steps later, and that later place."""
        walk, here = self.edges.row_indices, np.arange(len(self.edges.items))
        past_end = here + ahead >= self.edges.starts[walk + 1]
        valid = ~past_end | self.closed[walk]
        return here[valid], (here + ahead - past_end * self.edges.sizes[walk])[valid]

    def corners(self) -> tuple[Indices, Indices, Indices]:
        """For each corner: its walk, and the ends by which the walk arrives and leaves, each as `2 * edge + side`."""
        here, there = self.steps(1)
        edges = self.edges.items
        return (
            self.edges.row_indices[here],
            2 * edges[here] + self.forward[here],
            2 * edges[there] + ~self.forward[there],
        )

    def opposites(self, picked: Mask | None = None) -> Opposites:
        """The edges that are two steps apart, in all the walks or the picked ones."""
        here, there = self.steps(2)
        if picked is not None:
            here, there = (each[picked[self.edges.row_indices[here]]] for each in (here, there))
        return Opposites(self.edges.items[here], self.edges.items[there], self.forward[here] != self.forward[there])

    @property
    def are_quadrilaterals(self) -> bool:
        sizes = self.edges.sizes
        return bool(sizes.max() <= 4 and (sizes[self.closed] == 4).all())


@dataclass(frozen=True, eq=False)
class Skeleton:
    """A cell complex from its k-cells down.

    Attributes:
        levels: The boundary maps: the facets of each k-cell, then of each (k-1)-cell, and so on to the vertices of
            each edge.
        ends: Shape (edges, 2): the two vertices of each edge, with -1 for one beyond a rough boundary. An edge's
            first end has side 0 and its second has side 1, so that `2 * edge + side` indexes `ends.ravel()`.
        walks: The edges of each 2-cell, in order around it.
    """

    levels: list[Ragged]
    ends: Indices
    walks: Walks

    @property
    def k(self) -> int:
        return len(self.levels)

    @property
    def checks_of_cell(self) -> Ragged:
        return self.levels[0]

    @property
    def ridges_of_check(self) -> Ragged:
        return self.levels[1]

    @property
    def edges_of_face(self) -> Ragged:
        """For k = 2, this is `checks_of_cell`."""
        return self.levels[-2]

    @property
    def vertices_of_edge(self) -> Ragged:
        """For k = 2, this is `ridges_of_check`."""
        return self.levels[-1]

    @property
    def degrees(self) -> Integers:
        """Shape (vertices,): how many edges each vertex has."""
        return np.bincount(self.vertices_of_edge.items)

    @property
    def num_vertices(self) -> int:
        return int(self.ends.max()) + 1

    @property
    def is_dangling(self) -> Mask:
        """Which edges have exactly one end."""
        out: Mask = (self.ends[:, 0] >= 0) & (self.ends[:, 1] < 0)
        return out

    def edges_of(self, level: int) -> Ragged:
        """The edges of each cell (level 0), of each check (level 1), and so on."""
        if level == self.k - 1:
            return Ragged.identity(len(self.ends))
        return self.levels[level].compose(self.edges_of(level + 1)).distinct()

    def checks_at(self, edges: Indices) -> Indices:
        """The checks that contain the given edges, to name in a refusal."""
        checks = self.edges_of(1)
        return np.unique(checks.row_indices[np.isin(checks.items, edges)])


def make_skeleton(levels: list[Ragged]) -> Skeleton:
    """Builds the complex by walking around each face. It is for `descent` to check that the walks are closed."""
    faces, table = levels[-2], levels[-1].table()
    ends = np.column_stack([table, np.full(len(table), -1)])[:, :2].copy()
    order = np.zeros(len(faces.items), np.int64)
    used, forward, begins = np.zeros((3, len(faces.items)), np.bool_)
    _walk_faces(*faces, ends, used, order, forward, begins)
    starts = np.r_[np.flatnonzero(begins), len(order)]
    # A walk is a cycle unless it starts from beyond a rough boundary.
    closed = ends[order[starts[:-1]], 1 - forward[starts[:-1]]] >= 0
    return Skeleton(levels, ends, Walks(Ragged(starts, order), forward, closed, faces.row_indices[starts[:-1]]))


def with_ends(faces: Ragged, ends: Indices) -> tuple[Skeleton, Integers]:
    """Builds a complex of faces from its edges' ends, of shape (edges, 2).

    Either end may be -1, and the vertices need not be numbered consecutively.

    Returns:
        The complex, and a sign for each edge: -1 if it was reversed to put its missing end second, or else 1.
    """
    ends = np.where(ends[:, :1] == ends[:, 1:], -1, ends)  # A loop has no boundary.
    number = np.append(renumber(mask_of(ends[ends >= 0], int(ends.max()) + 1)), -1)
    return make_skeleton([faces, Ragged.from_table(number[ends])]), np.where(ends[:, 0] < 0, -1, 1)


@jit_in_place
def _walk_faces(
    starts: Indices, items: Indices, ends: Indices, used: Mask, order: Indices, forward: Mask, begins: Mask
) -> None:
    """Lists the edges of each face in `order`, and marks where each walk `begins`.

    Args:
        starts, items: A ragged array of each face's edges.
        used: Scratch space, which marks the entries of `items` that have been listed.
        order, forward, begins: The results, with an entry for each place of the walks.
    """
    for face in range(len(starts) - 1):
        vertex = -1
        for place in range(starts[face], starts[face + 1]):
            pick, best = -1, -1
            for i in range(starts[face], starts[face + 1]):
                a, b = ends[items[i], 0], ends[items[i], 1]
                if vertex >= 0 and (a == vertex or b == vertex):
                    priority = _CONTINUES_WALK
                else:
                    priority = _STARTS_AT_BOUNDARY if b < 0 else _STARTS_CYCLE
                if not used[i] and priority > best:
                    pick, best = i, priority
            edge = items[pick]
            used[pick], order[place], begins[place] = True, edge, best != _CONTINUES_WALK
            forward[place] = ends[edge, 0] == vertex if best == _CONTINUES_WALK else best == _STARTS_CYCLE
            vertex = ends[edge, 1] if forward[place] else ends[edge, 0]


def harmonic_forms(skeleton: Skeleton, max_forms: int) -> Floats:
    """Orthonormal values for the edges, of shape (edges, forms), that sum to zero around faces and at vertices.

    There is one for each way around a torus, and they are its coordinates. At most `max_forms` are found.
    """
    walks, num_edges = skeleton.walks, len(skeleton.ends)
    curl = scipy.sparse.csr_array(
        (2.0 * walks.forward - 1, walks.edges.items, walks.edges.starts), (walks.edges.num_rows, num_edges)
    )
    gradient = _gradient(skeleton.ends)
    laplacian = curl.T @ curl + gradient @ gradient.T
    forms: Floats = np.zeros((num_edges, 0))
    random = np.random.default_rng(0)
    while forms.shape[1] < max_forms:
        # What is left of a random form, without its part in the Laplacian's image and the forms so far, is a new one.
        form = random.standard_normal(num_edges)
        step, unfinished = cg(laplacian, laplacian @ form, rtol=_PRECISION, maxiter=_MAX_STEPS)
        form -= step
        form -= forms @ (forms.T @ form)
        if unfinished or np.linalg.norm(form) < _VANISHED:
            break
        forms = np.column_stack([forms, form / np.linalg.norm(form)])
    return forms


def pinned_positions(ends: Indices, pinned: Indices, places: Floats) -> Floats:
    """Each vertex's position, when the `pinned` ones are held at `places`, of shape (len(pinned), d)."""
    gradient = _gradient(ends)
    laplacian = (gradient.T @ gradient).tocsr()
    positions = np.zeros((laplacian.shape[0], places.shape[1]))
    positions[pinned] = places
    free = np.setdiff1d(np.arange(len(positions)), pinned)
    right_sides = -(laplacian @ positions)[free]
    for axis, right_side in enumerate(right_sides.T):
        positions[free, axis] = cg(laplacian[free][:, free], right_side, rtol=_PRECISION, maxiter=_MAX_STEPS)[0]
    return positions


def _gradient(ends: Indices) -> scipy.sparse.csr_array:
    """Shape (edges, vertices): each edge's second end less its first."""
    starts = np.r_[0, np.cumsum((ends >= 0).sum(axis=1))]
    signs = np.broadcast_to([-1.0, 1.0], ends.shape)
    return scipy.sparse.csr_array((signs[ends >= 0], ends[ends >= 0], starts))
