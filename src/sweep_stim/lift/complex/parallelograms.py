"""Lays out a lattice of quadrilaterals, with or without boundaries, by taking each face for a parallelogram.

1. Opposite edges of a face are equal. That sorts the edges into *sheets*: on the cubic lattice, a sheet is all the
   edges that one plane cuts. (In the theory of cube complexes, that plane is called a hyperplane.)
2. Two sheets cross if they share a face. Sheets that touch at a vertex and never cross are parallel, which sorts the
   sheets into *families*.
3. Each family gets an axis of its own. The space is then cut down until the edges at each vertex in the bulk sum to
   zero, which takes the four families of the rhombic lattice to three dimensions.

Where only thin regions join two pieces, no face relates their axes, so each piece comes out in a space of its own. A
repair then turns them into one.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from sweep_stim._base import limits
from sweep_stim._base.arrays import Floats, Indices, Integers, Mask, mask_of
from sweep_stim._base.graphs import components, graph, signed_components
from sweep_stim._base.ragged import Ragged
from sweep_stim.lift.complex.coordinates import fit_frame
from sweep_stim.lift.complex.skeleton import Opposites, Skeleton
from sweep_stim.lift.repairs import NotALattice, Repair, repair

# A model is refused if it has more families than the first limit, and fitting their axes would take more steps than
# the second, which is some seconds' worth. A small lattice can have many: each lone vertex in a thin region adds some.
_MAX_FAMILIES = 4 * limits.MAX_DIMENSION
_MAX_WORK = 2**28
_MAX_TURNS = 4  # Faces to pass on the way around a vertex to the edge straight ahead. The rhombic lattice needs 3.
_UNRELATED_VOTE = 0.01  # The vote that two edges are in line, if no faces relate them. Each path of faces votes 1.
_ZERO_EIGENVALUE = 1e-6  # The sums at vertices are whole numbers, so any less is rounding.
_DECIMALS = 6  # Two vectors are the same if they agree to this many decimals.
_NEGLIGIBLE = 10.0**-_DECIMALS
_MAX_ROTATIONS = 10_000  # The ways to lay one piece on another that are tried. The rhombic lattice has 336.


class _Ends(NamedTuple):
    """The ends of edges that are at a vertex, and not beyond a rough boundary.

    Attributes:
        edge, side, vertex: Shape (ends,): each end's edge, whether it is its first end (0) or its second (1), and
            its vertex.
        outward: Shape (ends,): 1 if the edge points away from the vertex, and -1 if it points towards it.
        at_vertex: The ends at each vertex.
    """

    edge: Indices
    side: Indices
    vertex: Indices
    outward: Integers
    at_vertex: Ragged

    def sums(self, vectors: Floats) -> Floats:
        """For each vertex, the sum of the edges' vectors, each pointing away from it."""
        outgoing = vectors[self.edge] * self.outward[:, None]
        out: Floats = self.at_vertex.reduce(np.add, outgoing[self.at_vertex.items], 0)
        return out


class _Families(NamedTuple):
    """Each edge's family and its sign within it, the pairs of families that cross, and each family's axis."""

    of_edge: Indices
    sign: Integers
    crossings: set[tuple[int, int]]
    axes: Floats


def parallelogram_vectors(skeleton: Skeleton, opposites: Opposites | None) -> Floats:
    """The vector of each edge, of shape (edges, d). The edges of a family with no vertex get 0.

    Args:
        opposites: For a lattice from which vertices have been taken out, the edges that must be equal.
    """
    if not len(skeleton.walks.steps(1)[0]):
        raise NotALattice("no face has a corner")
    ends = _ends(skeleton)
    family, sign, crossings = _families(skeleton, ends, opposites or skeleton.walks.opposites())
    has_vertex = mask_of(family[ends.edge], int(family.max()) + 1)
    count = int(np.count_nonzero(has_vertex))
    if count > _MAX_FAMILIES and count**2 * len(family) > _MAX_WORK:
        raise NotALattice("the faces do not line up in a few directions, as those of a lattice do")
    axes: Floats = np.zeros((len(has_vertex), count))
    axes[has_vertex] = np.eye(count)

    is_trusted = np.ones(len(has_vertex), np.bool_)
    if opposites:
        is_trusted = _without_cut_off_families(is_trusted, family, crossings)
    in_bulk = _in_bulk(skeleton, ends, is_trusted[family])

    # The axes that remain are the null space of the sums of the edges at the vertices in the bulk.
    vectors: Floats = axes[family] * sign[:, None]
    sums = ends.sums(vectors)[in_bulk]
    eigenvalues, directions = np.linalg.eigh(sums.T @ sums)
    basis: Floats = directions[:, eigenvalues < _ZERO_EIGENVALUE]
    families = _Families(family, sign, crossings, axes @ basis)
    return _with_corner_sheets_aligned(vectors @ basis, families, ends, in_bulk)


@repair(Repair.CORNER_SHEETS)
def _with_corner_sheets_aligned(vectors: Floats, families: _Families, ends: _Ends, in_bulk: Mask) -> Floats:
    """Gives each family that misses the bulk the axis of a family in the bulk: the one that best balances the vertices.

    A sheet in a corner of the lattice may touch no parallel sheet, and so it has come out as a family of its own.
    """
    family, sign, crossings, axes = families
    vectors = vectors.copy()
    bulk_families = np.unique(family[ends.edge[in_bulk[ends.vertex]]]).tolist()
    for corner_family in np.setdiff1d(family[ends.edge], bulk_families).tolist():
        options = [
            way * axes[other] for other in bulk_families if (corner_family, other) not in crossings for way in (1, -1)
        ]
        imbalance, own = [], family == corner_family
        for option in options:
            vectors[own] = sign[own, None] * option
            imbalance.append(np.square(ends.sums(vectors)).sum())
        if options:
            vectors[own] = sign[own, None] * options[int(np.argmin(imbalance))]
    return vectors


def _ends(skeleton: Skeleton) -> _Ends:
    edge, side = np.nonzero(skeleton.ends >= 0)
    vertex = skeleton.ends[edge, side]
    return _Ends(edge, side, vertex, 1 - 2 * side, Ragged.from_pairs(vertex, np.arange(len(edge)), vertex.max() + 1))


@repair(Repair.CUT_OFF_FAMILIES)
def _without_cut_off_families(is_trusted: Mask, family: Indices, crossings: set[tuple[int, int]]) -> Mask:
    """Unmarks each family that a defect has parted from a larger one, so that its vertices do not count as bulk.

    Such a family does not cross the larger one, and some third family crosses both.
    """
    sizes = np.bincount(family)
    crossed: dict[int, set[int]] = {}
    for a, b in crossings:
        crossed.setdefault(a, set()).add(b)
    are_cut_off = np.zeros(len(sizes), np.bool_)
    for small, large in itertools.permutations(crossed, 2):
        are_cut_off[small] |= (
            sizes[small] < sizes[large] and large not in crossed[small] and bool(crossed[small] & crossed[large])
        )
    return is_trusted & ~are_cut_off


def _in_bulk(skeleton: Skeleton, ends: _Ends, is_trusted: Mask) -> Mask:
    """The vertices whose edges are all marked in `is_trusted`, and have as many faces as any edge has."""
    num_faces = np.bincount(skeleton.edges_of_face.items, minlength=len(skeleton.ends))
    star = ends.at_vertex
    in_bulk: Mask = star.reduce(
        np.logical_and, (is_trusted & (num_faces == num_faces.max()))[ends.edge[star.items]], False
    )
    return in_bulk


def _families(skeleton: Skeleton, ends: _Ends, opposites: Opposites) -> tuple[Indices, Integers, set[tuple[int, int]]]:
    """Each edge's family, the sign that makes it parallel to the rest, and the pairs of families that cross."""
    sheet, sign = signed_components(len(skeleton.ends), *opposites)
    walks, num_sheets = skeleton.walks, int(sheet.max()) + 1

    # A pair of sheets a and b is written `a * num_sheets + b`. They cross if they meet at a corner of a face, or if
    # their edges at some vertex are known not to be in line.
    left, right, votes = _collinear_ends(skeleton, ends)
    touching = sheet[ends.edge[left]] * num_sheets + sheet[ends.edge[right]]
    a, b = (sheet[walks.edges.items[places]] for places in walks.steps(1))
    crossings = np.unique(np.r_[a * num_sheets + b, b * num_sheets + a, touching[votes == 0]])

    # Two edges in line point the same way if one enters their vertex and the other leaves it.
    outward = sign[ends.edge] * ends.outward
    contacts, index = np.unique(2 * touching + (outward[left] != outward[right]), return_inverse=True)
    most_votes_first = contacts[np.argsort(-np.bincount(index, votes), kind="stable")]
    family, parity = _merge_parallel(num_sheets, crossings, most_votes_first)
    crossed = zip(*(family[each].tolist() for each in np.divmod(crossings, num_sheets)), strict=True)
    return family[sheet], sign * parity[sheet], set(crossed)


def _collinear_ends(skeleton: Skeleton, ends: _Ends) -> tuple[Indices, Indices, Floats]:
    """Each pair of ends at a vertex, and how strongly it looks like one straight line: 0 if it is not.

    Going around a vertex face by face, the edge straight ahead is the farthest, and has the most ways there.
    """
    number = np.full(skeleton.ends.size, -1)
    number[2 * ends.edge + ends.side] = np.arange(len(ends.edge))
    arriving, leaving = (number[each] for each in skeleton.walks.corners()[1:])
    turn = graph(len(ends.edge), np.r_[arriving, leaving], np.r_[leaving, arriving])
    others = ends.at_vertex.take(ends.vertex)
    left, right = (each[others.row_indices != others.items] for each in (others.row_indices, others.items))

    # `turn` joins two ends that form a corner of a face, so its powers count the paths around a vertex.
    distance, ways, paths = np.zeros(len(left)), np.zeros(len(left)), turn
    for steps in range(1, _MAX_TURNS + 1):
        count = paths[left, right]
        reached = (distance == 0) & (count > 0)
        distance[reached], ways[reached] = steps, count[reached]
        if distance.all():
            break
        paths = paths @ turn
    # The distance to the edge straight ahead is read at the vertices with most corners, which no boundary has cut.
    corners = np.bincount(ends.vertex[left], distance == 1)
    farthest = distance[corners[ends.vertex[left]] == corners.max()].max()
    is_nearer = (distance > 0) & (distance < farthest)
    return left, right, np.where(distance == farthest, ways, np.where(is_nearer, 0, _UNRELATED_VOTE))


def _merge_parallel(num_sheets: int, crossings: Indices, contacts: Indices) -> tuple[Indices, Integers]:
    """Joins touching sheets into families in turn, so that no two in a family cross.

    Args:
        crossings: The sheets a and b that cross, as `a * num_sheets + b`.
        contacts: The sheets that touch, as twice that number, plus 1 if their signs agree.

    Returns:
        Each sheet's family, and the sign that makes it parallel to the rest of the family.
    """
    family, parity = list(range(num_sheets)), [1] * num_sheets
    members = [[i] for i in range(num_sheets)]
    crosses = [set(row) for row in Ragged.from_pairs(*np.divmod(crossings, num_sheets), num_sheets).lists()]
    for contact in contacts.tolist():
        a, b = sorted(divmod(contact // 2, num_sheets), key=lambda s: -len(members[family[s]]))
        kept, joined = family[a], family[b]
        if kept == joined or joined in crosses[kept]:
            continue
        flip = parity[a] * parity[b] * (1 if contact % 2 else -1)
        for member in members[joined]:
            family[member], parity[member] = kept, parity[member] * flip
        members[kept] += members[joined]
        for other in list(crosses[joined]):
            crosses[other].add(kept)
        crosses[kept] |= crosses[joined]
    return np.unique(family, return_inverse=True)[1], np.array(parity)


@repair(Repair.SEPARATE_PIECES)
def in_one_space(vectors: Floats, skeleton: Skeleton, coordinates: Floats) -> Floats:
    """Turns edge vectors in which each piece has axes of its own into vectors of shape (edges, d).

    The coordinates decide how the pieces lie, if they can. Otherwise any way that makes their edges parallel will
    do, because a lattice with boundaries is swept along every direction in turn.
    """
    inner = skeleton.ends[:, 1] >= 0
    if not vectors.size or not components(skeleton.num_vertices, *skeleton.ends[inner].T).any():
        return vectors
    # Vertices are of one piece if an edge joins them, or they have edges with the same vector.
    edges, sides = np.nonzero(skeleton.ends >= 0)
    edge_type = np.unique(np.abs(vectors).round(_DECIMALS), axis=0, return_inverse=True)[1].ravel()
    num_types = int(edge_type.max()) + 1
    piece = components(num_types + skeleton.num_vertices, edge_type[edges], num_types + skeleton.ends[edges, sides])[
        edge_type
    ]
    labels, sizes = np.unique(piece[vectors.any(axis=1)], return_counts=True)
    if len(labels) < 2:
        return vectors

    largest, *others = labels[np.argsort(-sizes, kind="stable")]
    main = _in_own_axes(vectors[piece == largest])
    frame = fit_frame(skeleton, vectors, coordinates, main.shape[1])
    if frame is not None:
        return _in_own_axes(vectors @ frame)
    combined = np.zeros((len(vectors), main.shape[1]))
    combined[piece == largest] = main
    for other in others:
        combined[piece == other] = _aligned_with(_in_own_axes(vectors[piece == other]), _distinct_vectors(main))
    return combined


def _distinct_vectors(vectors: Floats) -> Floats:
    """The distinct vectors and their opposites."""
    both = np.vstack([vectors, -vectors])
    rounded = both.round(_DECIMALS) + 0.0  # The addition turns -0.0 into 0.0.
    distinct: Floats = both[np.unique(rounded, axis=0, return_index=True)[1]]
    return distinct


def _in_own_axes(vectors: Floats) -> Floats:
    """The vectors in axes that span just them, scaled so that the distinct vectors spread equally along each."""
    _, spread, axes = np.linalg.svd(_distinct_vectors(vectors), full_matrices=False)
    spanned = spread > _NEGLIGIBLE * spread.max()
    out: Floats = vectors @ (axes[spanned].T / spread[spanned])
    return out


def _aligned_with(vectors: Floats, targets: Floats) -> Floats:
    """The vectors after a linear map that takes each to one of `targets`, or else after a generic one."""
    distinct = _distinct_vectors(vectors)
    basis = distinct[scipy.linalg.qr(distinct.T, pivoting=True)[2][: vectors.shape[1]]]
    for picked in itertools.islice(itertools.permutations(range(len(targets)), len(basis)), _MAX_ROTATIONS):
        linear_map = np.linalg.solve(basis, targets[list(picked)])
        misses = np.linalg.norm((distinct @ linear_map)[:, None] - targets, axis=2).min(axis=1)
        if misses.max() < _NEGLIGIBLE and np.linalg.matrix_rank(linear_map, _NEGLIGIBLE) == min(linear_map.shape):
            return vectors @ linear_map
    return vectors @ np.random.default_rng(0).standard_normal((vectors.shape[1], targets.shape[1]))
