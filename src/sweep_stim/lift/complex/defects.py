"""Stage 8: finds the vertices that dead checks have merged, and the regions that are too thin to hold a vertex.

A dead check is one with no detector. The lift reads it as a contracted edge, whose two ends have become one vertex,
and the automaton sweeps the contracted lattice. The faces at that edge are *short*: they have lost a side. The other
faces are *whole*.

In a thin region, such as the shell of a hollow code, each cell has two checks. So a chain of errors shows only at its
two ends, as in a 2D toric code, and no vertex can sweep it. A *bridge* is such a chain of cells. The automaton flips it
when the checks at both its ends are set.
"""

from __future__ import annotations

import numpy as np

from sweep_stim._base import limits
from sweep_stim._base.arrays import Indices, Integers, Mask, mask_of
from sweep_stim._base.graphs import components, row_components
from sweep_stim._base.grouping import group
from sweep_stim._base.ragged import Ragged
from sweep_stim.lift.complex.skeleton import Skeleton, harmonic_forms, with_ends
from sweep_stim.lift.repairs import Repair, record, repair

_MAX_MERGED_SHARE = 0.1  # Large vertices or short faces that are commoner than this belong to the lattice itself.
_LONGEST_BRIDGE = 8  # This counts cells. The number of bridges at a check grows as its square.
_MAX_CELLS_IN_BRIDGES = limits.MAX_MOVES // 8


@repair(Repair.LOOSE_ENDS)
def with_loose_ends_joined(skeleton: Skeleton) -> Skeleton:
    """Joins the edges' loose ends into vertices, if that makes a torus. Otherwise they lie on a rough boundary.

    An end is loose if it has no vertex. That happens because the search misses the large vertices of dead checks.
    """
    if (skeleton.ends >= 0).all():
        return skeleton
    faces = skeleton.edges_of_face
    has_loose_end = faces.reduce(np.logical_or, skeleton.ends[faces.items, 1] < 0, False)
    closed, _ = with_ends(faces, _join(faces.take(has_loose_end), skeleton.ends))
    if not 0 < closed.degrees.max(initial=0) <= limits.MAX_VERTEX_DEGREE:
        return skeleton
    # A torus has at least two non-contractible loops. Contracting a lattice's rough boundaries leaves it fewer.
    return closed if harmonic_forms(closed, 2).shape[1] == 2 else skeleton


def _join(faces: Ragged, ends: Indices) -> Indices:
    """Makes each loose end a vertex, and fuses vertices until every face meets each of them evenly."""
    ends, is_dangling = ends.copy(), (ends[:, 0] >= 0) & (ends[:, 1] < 0)
    ends[is_dangling, 1] = ends.max() + 1 + np.arange(np.count_nonzero(is_dangling))
    num_vertices = int(ends.max()) + 1
    while True:
        # The vertices that a face meets an odd number of times are the ends of the gaps in its boundary.
        gap_ends = faces.compose(Ragged.from_table(ends)).mod2()
        without_ends = faces.keep(ends[faces.items, 0] < 0)
        has_one_gap = gap_ends.sizes == 2
        if (lacks_corner := has_one_gap & (without_ends.sizes == 0)).any():  # The gap's ends are one vertex.
            ends = _fused(ends, gap_ends.take(lacks_corner), num_vertices)
        elif (lacks_edge := has_one_gap & (without_ends.sizes == 1)).any():  # The edge with no ends spans the gap.
            ends[without_ends.take(lacks_edge).items] = gap_ends.take(lacks_edge).items.reshape(-1, 2)
        else:
            return _fused(ends, gap_ends, num_vertices)


def _fused(ends: Indices, groups: Ragged, num_vertices: int) -> Indices:
    """The edges' ends once each group of vertices has become one vertex. An end of -1 stays so."""
    fused: Indices = np.append(row_components(groups, num_vertices), -1)[ends]
    return fused


def find_merged_vertices(skeleton: Skeleton) -> Mask:
    """The vertices at which dead checks have been contracted, on a lattice of triangles or quadrilaterals.

    The whole faces at such a vertex fall into separate groups, one for each of its original vertices.
    """
    weights = skeleton.edges_of_face.sizes
    if skeleton.k != 2 or weights.max() > 4 or weights.min() == weights.max():
        return np.zeros(skeleton.num_vertices, np.bool_)
    original, degrees = original_vertices(skeleton), skeleton.degrees
    is_merged = _on_short_faces(skeleton, original, degrees)

    # A boundary can cut open all the short faces at a merged vertex. It then has more edges than any unmerged vertex.
    ends = skeleton.ends.ravel()
    num_originals = Ragged.from_pairs(ends[ends >= 0], original[ends >= 0], len(degrees)).distinct().sizes
    is_large = degrees > degrees[num_originals == 1].max(initial=0)
    if skeleton.is_dangling.any() and weights.max() == 4 and np.mean(is_large & ~is_merged) <= _MAX_MERGED_SHARE:
        is_merged |= is_large
    return is_merged


def _on_short_faces(skeleton: Skeleton, original: Indices, degrees: Integers) -> Mask:
    """Marks the merged vertex of each closed, short face.

    That is the corner at which the face passes from one original vertex to another. If there are several such
    corners or none, it is the one whose vertex has most edges.
    """
    walks = skeleton.walks
    is_short = walks.closed & (walks.edges.sizes < skeleton.edges_of_face.sizes.max())
    corners = walks.corners()
    walk, arrives, leaves = (each[is_short[corners[0]]] for each in corners)
    vertex, changes_original = skeleton.ends.ravel()[arrives], original[arrives] != original[leaves]
    corners_of_walk = Ragged.from_pairs(walk, np.arange(len(walk)), len(is_short))
    stands_out = changes_original & (degrees[vertex] > corners_of_walk.reduce(np.minimum, degrees[vertex], 0)[walk])
    # A merged vertex has more edges than the face's other vertices, except at a boundary. So the short faces belong
    # to the lattice itself only if no vertex stands out and they are common too.
    if not stands_out.any() and np.count_nonzero(is_short) > _MAX_MERGED_SHARE * np.count_nonzero(walks.closed):
        return np.zeros(len(degrees), np.bool_)
    score = degrees[vertex] + changes_original * (degrees.max() + 1)
    return mask_of(vertex[score == corners_of_walk.reduce(np.maximum, score, 0)[walk]], len(degrees))


def in_whole_faces(skeleton: Skeleton) -> Mask:
    """Which walks go around a face that has lost no edge, and in which no edge has become a loop."""
    walks, weights = skeleton.walks, skeleton.edges_of_face.sizes
    is_whole: Mask = np.where(walks.closed, walks.edges.sizes, weights[walks.face]) == weights.max()
    return is_whole


def original_vertices(skeleton: Skeleton) -> Indices:
    """The vertex that each end of an edge had before any contraction. An end is numbered `2 * edge + side`.

    Two ends had the same vertex if they meet at a corner of a whole face.
    """
    walks = skeleton.walks
    walk, arrives, leaves = walks.corners()
    is_whole = in_whole_faces(skeleton)[walk]
    return components(skeleton.ends.size, arrives[is_whole], leaves[is_whole])


def find_bridges(skeleton: Skeleton) -> Ragged:
    """The cells of each bridge: one shortest chain of two cells or more for each pair of ends, the shortest first."""
    cells = skeleton.checks_of_cell
    has_no_vertex = skeleton.ridges_of_check.sizes == 0
    thin_cells = np.flatnonzero((cells.sizes <= 2) & cells.reduce(np.logical_or, has_no_vertex[cells.items], False))
    thin_cells_at = cells.take(thin_cells).transposed(len(has_no_vertex))
    chains = newest = Ragged.from_table(thin_cells[:, None])
    for _ in range(_LONGEST_BRIDGE - 1):  # Each pass extends the newest chains by one cell at either end.
        tips = newest.compose(cells).mod2()
        limits.enforce(
            thin_cells_at.sizes[tips.items].sum() + len(chains.items), _MAX_CELLS_IN_BRIDGES, "chains in thin regions"
        )
        extensions = tips.compose(thin_cells_at)
        longer = (
            newest.take(extensions.row_indices).hstack(Ragged.from_table(thin_cells[extensions.items, None])).mod2()
        )
        both = Ragged.stack([chains, longer])
        ends = both.compose(cells).mod2()
        first = group(ends.hashes())[0]  # Of chains with the same ends, the first is a shortest one.
        newest = both.take(first[(first >= chains.num_rows) & (ends.sizes[first] > 0)])
        chains = Ragged.stack([chains, newest])
    bridges = chains.take(chains.sizes > 1)
    if bridges.num_rows:
        record(Repair.THIN_REGIONS)
    return bridges
