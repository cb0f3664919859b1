"""Rebuilds a 3D colour code's lattice, in which qubits are tetrahedra and checks are edges.

The vertices have four colours, all different in each tetrahedron, so each edge has one of six pairs of colours. Each
boundary of the code is a single vertex, and the edges between boundaries have no checks.
"""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np

from sweep_stim._base.arrays import Indices, Integers, Mask, mask_of
from sweep_stim._base.graphs import components
from sweep_stim._base.grouping import group
from sweep_stim._base.ragged import Ragged
from sweep_stim.lift.repairs import NotALattice, Repair, repair

# The colours at the ends of each of a tetrahedron's six edges. Edges i and 5 - i are opposite.
_COLOUR_PAIRS = np.array(list(itertools.combinations(range(4), 2)))
# For each colour, the three edges of the triangle that lacks it.
_PAIRS_WITHOUT_COLOUR = np.array([np.flatnonzero(np.all(colour != _COLOUR_PAIRS, axis=1)) for colour in range(4)])
_NOT_TETRAHEDRA = (
    "the qubits share checks three at a time, so they are not faces, and they are not four-coloured tetrahedra"
)
_MAX_SEEDS = 64  # This many qubits are tried as the first tetrahedron. Only one beside a defect fails.


class Tetrahedra(NamedTuple):
    """A colour code's lattice. The first tetrahedra are the model's qubits, and the first edges are its checks.

    Attributes:
        edges: Shape (tetrahedra, 6): the edges of each, in the order of `_COLOUR_PAIRS`.
        ends: Shape (edges, 2): the vertices of each.
        colours: Shape (vertices,): the colour of each, from 0 to 3.
        is_boundary: Shape (vertices,): whether each stands for a boundary.
        qubits: For each tetrahedron, the qubits whose errors together have its effect. That is its own qubit, unless
            that has no noise.
    """

    edges: Indices
    ends: Indices
    colours: Indices
    is_boundary: Mask
    qubits: Ragged

    def triangles(self) -> tuple[Ragged, Indices]:
        """The edges of each triangle, in lexicographic order, and the triangles of each tetrahedron."""
        faces = Ragged.from_table(np.sort(self.edges[:, _PAIRS_WITHOUT_COLOUR], axis=2).reshape(-1, 3))
        first, index = group(faces.hashes())
        order = faces.take(first).sort_order()
        return faces.take(first[order]), np.argsort(order)[index].reshape(-1, 4)


def find_tetrahedra(qubits: Ragged, num_checks: int) -> Tetrahedra:
    """The whole lattice, with the edges of dead checks and the tetrahedra of noiseless qubits put back."""
    pair = _pairs_of_colours(qubits, num_checks)
    edges = np.full((qubits.num_rows, 6), -1)
    edges[qubits.row_indices, pair[qubits.items]] = qubits.items
    corners = _corners(qubits, pair)
    corners = _with_loose_corners_on_boundaries(corners, edges)
    colours = np.empty(corners.max() + 1, np.int64)
    colours[corners] = np.arange(4)

    # An edge with no check is known by its two ends, and is numbered after the checks.
    ends_in_qubit, is_dead = corners[:, _COLOUR_PAIRS], edges < 0
    dead, number = np.unique(ends_in_qubit[is_dead], axis=0, return_inverse=True)
    edges[is_dead] = num_checks + number.ravel()
    ends = np.empty((num_checks + len(dead), 2), np.int64)
    ends[edges] = ends_in_qubit
    found = Tetrahedra(edges, ends, colours, _on_cycles(dead, len(colours)), Ragged.identity(qubits.num_rows))
    return _with_noiseless_qubits(found)


def _pairs_of_colours(qubits: Ragged, num_checks: int) -> Indices:
    """Each check's pair of colours, as an index into `_COLOUR_PAIRS`.

    The pairs spread from one tetrahedron by two rules, which missing qubits cannot break. Checks that share a qubit
    have different pairs. Checks that share two qubits lie in a triangle, so their pairs are not opposite.
    """
    matrix = qubits.matrix(num_checks)
    shared = (matrix.T @ matrix).tocsr()
    allowed = np.full(num_checks, 0b111111)  # A bit for each pair that a check may still have.
    newest = _first_tetrahedron(qubits, shared)
    allowed[newest] = 1 << np.arange(6)
    is_decided = mask_of(newest, num_checks)
    while len(newest):
        neighbours = shared[newest].tocoo()
        source, other = newest[neighbours.row], neighbours.col
        pair = _index_of_bit(allowed[source])
        banned = (1 << pair) | np.where(neighbours.data > 1, 1 << (5 - pair), 0)
        np.bitwise_and.at(allowed, other, np.where(other == source, -1, ~banned))
        if not allowed[other].all():
            raise NotALattice(_NOT_TETRAHEDRA, other[allowed[other] == 0])
        newest = np.unique(other[(np.bitwise_count(allowed[other]) == 1) & ~is_decided[other]])
        is_decided[newest] = True
    if not is_decided.all():
        raise NotALattice(_NOT_TETRAHEDRA, np.flatnonzero(~is_decided))
    return _index_of_bit(allowed)


def _index_of_bit(powers_of_two: Integers) -> Indices:
    indices: Indices = np.bitwise_count(powers_of_two - 1).astype(np.int64)
    return indices


def _first_tetrahedron(qubits: Ragged, shared: Any) -> Indices:
    """The checks of a qubit that has six, each opposite exactly one other, in the order of `_COLOUR_PAIRS`."""
    for qubit in np.flatnonzero(qubits.sizes == 6)[:_MAX_SEEDS]:
        checks = qubits.row(qubit)
        is_opposite = shared[checks][:, checks].toarray() == 1
        if (is_opposite.sum(axis=1) == 1).all():
            first, second = np.nonzero(np.triu(is_opposite))
            # The three checks that a neighbour shares are a triangle: with colours 0, 1 and 2, pairs 0, 1 and 3.
            neighbours = qubits.take(qubits.reduce(np.add, np.isin(qubits.items, checks) * 1, 0) == 3)
            if neighbours.num_rows:
                in_triangle = np.isin(checks, neighbours.row(0))
                inside = np.where(in_triangle[first], first, second)
                outside = first + second - inside
                return checks[[inside[0], inside[1], outside[2], inside[2], outside[1], outside[0]]]
    raise NotALattice(_NOT_TETRAHEDRA, qubits.items[:6])


def _corners(qubits: Ragged, pair: Indices) -> Indices:
    """Shape (qubits, 4): the vertex of each colour. The qubits of a check have the same vertices of its colours."""
    example = np.empty(len(pair), np.int64)
    example[qubits.items] = qubits.row_indices
    colours = _COLOUR_PAIRS[pair[qubits.items]]
    left, right = ((4 * qubit[:, None] + colours).ravel() for qubit in (qubits.row_indices, example[qubits.items]))
    return components(4 * qubits.num_rows, left, right).reshape(-1, 4)


@repair(Repair.LOOSE_CORNERS)
def _with_loose_corners_on_boundaries(corners: Indices, edges: Indices) -> Indices:
    """Puts each corner whose three edges all lack checks on the boundary of its colour, since no check places it."""
    ends_at = (_COLOUR_PAIRS[:, :, None] == np.arange(4)).any(axis=1)  # Shape (edges, corners).
    is_loose = ~((edges >= 0) @ ends_at)
    if not is_loose.any():
        return corners
    # A boundary is the vertex of its colour that most edges with no check end at.
    num_dead = np.bincount(corners[:, _COLOUR_PAIRS][edges < 0].ravel(), minlength=corners.max() + 1)
    boundary = corners[num_dead[corners].argmax(axis=0), np.arange(4)]
    return np.unique(np.where(is_loose, boundary, corners), return_inverse=True)[1].reshape(-1, 4)


def _on_cycles(edges: Indices, size: int) -> Mask:
    """The vertices that are left when leaves are pruned. Dead checks make trees, and boundaries make cycles."""
    while len(edges) and (is_leaf := np.bincount(edges.ravel()) == 1).any():
        edges = edges[~is_leaf[edges].any(axis=1)]
    return mask_of(edges, size)


@repair(Repair.NOISELESS_QUBITS)
def _with_noiseless_qubits(found: Tetrahedra) -> Tetrahedra:
    """Puts back the tetrahedra that no error shows.

    The tetrahedra at a vertex multiply to a stabilizer, so a missing one has the effect of all the others together.
    """
    missing = _missing_tetrahedra(found)
    if not len(missing):
        return found
    edges = np.vstack([found.edges, missing])
    corners = Ragged.from_table(found.ends[edges[:, [0, 5]]].reshape(-1, 4))  # Two opposite edges reach all four.
    stars = corners.transposed(len(found.colours))
    qubits = Ragged.stack([found.qubits, Ragged.from_lists([()] * len(missing))])
    is_known = np.arange(len(edges)) < len(found.edges)
    while not is_known.all():  # Each pass solves for the tetrahedra that are the only unknown one at some vertex.
        unknown = stars.keep(~is_known[stars.items])
        vertices = np.flatnonzero((unknown.sizes == 1) & ~found.is_boundary)
        solved, first = np.unique(unknown.take(vertices).items, return_index=True)
        if not len(solved):
            raise NotALattice("too many neighbouring qubits have no noise", edges[~is_known][0])
        sums = stars.take(vertices[first]).compose(qubits).mod2()
        qubits = qubits.hstack(Ragged.from_pairs(solved[sums.row_indices], sums.items, len(edges)))
        is_known[solved] = True
    return found._replace(edges=edges, qubits=qubits)


def _missing_tetrahedra(found: Tetrahedra) -> Indices:
    """The six edges of each missing tetrahedron.

    It shows as two adjacent triangles that each lack a tetrahedron on one side, and whose tips an edge joins.
    """
    triangles_of = found.triangles()[1]
    exposed, lacking_colour = np.nonzero(np.bincount(triangles_of.ravel())[triangles_of] == 1)
    open_at = _open_triangles_by_edge(found, exposed, lacking_colour)
    if not open_at:
        return found.edges[:0]
    edge_between = {(a, b): edge for edge, (a, b) in enumerate(found.ends.tolist())}
    missing = set()
    for one, other in itertools.chain.from_iterable(itertools.combinations(each, 2) for each in open_at.values()):
        edges = np.maximum(one, other)
        if np.count_nonzero(edges < 0) == 1:  # The triangles give five edges, and the sixth joins their tips.
            corners = np.empty(4, np.int64)
            corners[_COLOUR_PAIRS[edges >= 0]] = found.ends[edges[edges >= 0]]
            a, b = corners[_COLOUR_PAIRS[edges.argmin()]].tolist()
            edges[edges.argmin()] = edge_between.get((a, b), -1)
            missing.add(tuple(edges.tolist()))
    missing -= set(map(tuple, found.edges[exposed].tolist()))
    return np.array(sorted(edges for edges in missing if min(edges) >= 0), np.int64).reshape(-1, 6)


def _open_triangles_by_edge(found: Tetrahedra, exposed: Indices, lacking_colour: Indices) -> dict[int, list[Indices]]:
    """The triangles at each edge that have only one tetrahedron, except for those between three boundaries.

    Triangle i is the one of tetrahedron `exposed[i]` that has no vertex of `lacking_colour[i]`. It is returned as that
    tetrahedron's six edges, with -1 for the three that it does not have.
    """
    open_at: dict[int, list[Indices]] = {}
    for edges, colour in zip(found.edges[exposed], lacking_colour, strict=True):
        triangle = np.where((colour != _COLOUR_PAIRS).all(axis=1), edges, -1)
        if not found.is_boundary[found.ends[triangle[triangle >= 0]]].all():
            for edge in triangle[triangle >= 0].tolist():
                open_at.setdefault(edge, []).append(triangle)
    return open_at
