"""Stage 8: reads a check with no detector as a contracted edge, whose two ends have become one vertex.

The contracted lattice is the one to sweep. Its faces there have lost an edge, so it is laid out in space through
the lattice that it came from.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sweep_stim._base import limits
from sweep_stim._base.arrays import Floats, Indices, Mask, mask_of
from sweep_stim._base.graphs import components, row_components
from sweep_stim._base.ragged import Ragged
from sweep_stim.lift.embedding import Embedding, embed
from sweep_stim.lift.harmonic import harmonic_forms
from sweep_stim.lift.skeleton import Skeleton, with_ends


def with_loose_ends_joined(skeleton: Skeleton) -> Skeleton:
    """Gathers the ends that have no vertex into vertices, if that makes a torus. Otherwise they are a boundary.

    The search for vertices misses the large ones that dead checks make.
    """
    if (skeleton.ends >= 0).all():
        return skeleton
    faces = skeleton.levels[0]
    ends = _join(faces.take(faces.reduce(np.logical_or, skeleton.ends[faces.items, 1] < 0, False)), skeleton.ends)
    closed, _ = with_ends(faces, ends)
    if not 0 < np.bincount(closed.levels[1].items).max(initial=0) <= limits.MAX_VERTEX_DEGREE:
        return skeleton
    # Every loop can slide into a rough boundary, so with those contracted no way around is left.
    return closed if harmonic_forms(closed, 2).shape[1] == 2 else skeleton


def _join(faces: Ragged, ends: Indices) -> Indices:
    """Makes each loose end a vertex, and fuses vertices until every face meets each of them evenly."""
    ends, is_dangling = ends.copy(), (ends[:, 0] >= 0) & (ends[:, 1] < 0)
    ends[is_dangling, 1] = ends.max() + 1 + np.arange(np.count_nonzero(is_dangling))
    size = int(ends.max()) + 1
    while True:
        odd = faces.through(Ragged.from_table(ends)).mod2()
        unplaced = faces.keep(ends[faces.items, 0] < 0)
        has_one_gap = odd.sizes == 2
        if (is_corner := has_one_gap & (unplaced.sizes == 0)).any():
            ends = np.append(row_components(odd.take(is_corner), size), -1)[ends]
        elif (is_bridged := has_one_gap & (unplaced.sizes == 1)).any():
            ends[unplaced.take(is_bridged).items] = odd.take(is_bridged).items.reshape(-1, 2)
        else:
            fused: Indices = np.append(row_components(odd, size), -1)[ends]
            return fused


def find_merged_vertices(skeleton: Skeleton) -> Mask:
    """The vertices at which dead checks have been contracted, on a lattice of triangles or quadrilaterals.

    The whole faces at such a vertex fall into a piece for each of the vertices that it is made of, and it has more
    edges than the other corners of the faces that have lost one.
    """
    walks, size = skeleton.walks, skeleton.num_vertices
    full = skeleton.levels[0].sizes.max()
    is_short = walks.closed & (walks.edges.sizes < full)
    if skeleton.k != 2 or full > 4 or not is_short.any():
        return np.zeros(size, np.bool_)
    walk, arrives, leaves = (each[is_short[walks.corners()[0]]] for each in walks.corners())
    piece, vertex = _pieces(skeleton), skeleton.ends.ravel()[arrives]
    degree, crosses = np.bincount(skeleton.levels[1].items)[vertex], piece[arrives] != piece[leaves]
    corners = Ragged.from_pairs(walk, np.arange(len(walk)), len(is_short))
    if not (crosses & (degree > corners.reduce(np.minimum, degree, 0)[walk])).any():
        return np.zeros(size, np.bool_)  # The lattice has both kinds of face.
    merit = degree + crosses * (degree.max() + 1)
    return mask_of(vertex[merit == corners.reduce(np.maximum, merit, 0)[walk]], size)


def embed_contracted(skeleton: Skeleton, is_merged: Mask, coordinates: Floats) -> Embedding:
    """The vectors that the edges had before any was contracted."""
    if not is_merged.any():
        return embed(skeleton, coordinates)
    if skeleton.levels[0].sizes.max() == 3:
        restored = _with_dead_edges(skeleton, is_merged)
        unknown = np.full((len(restored.ends) - len(coordinates), coordinates.shape[1]), np.nan)
        embedding = embed(restored, np.vstack([coordinates, unknown]))
        return replace(embedding, vectors=embedding.vectors[: len(coordinates)])
    # Parallelograms can be laid out around holes, so the merged vertices are simply left out.
    punctured, signs = with_ends(
        skeleton.levels[0], np.where(np.append(is_merged, True)[skeleton.ends], -1, skeleton.ends)
    )
    embedding = embed(punctured, coordinates)
    return replace(embedding, vectors=_from_opposite_edges(skeleton, embedding.vectors * signs[:, None]))


def _pieces(skeleton: Skeleton) -> Indices:
    """For each end, as 2 * edge + which end: its class, where the corners of whole faces join ends."""
    walks = skeleton.walks
    walk, arrives, leaves = walks.corners()
    is_whole = walks.edges.sizes[walk] == skeleton.levels[0].sizes.max()
    return components(skeleton.ends.size, arrives[is_whole], leaves[is_whole])


def _with_dead_edges(skeleton: Skeleton, is_merged: Mask) -> Skeleton:
    """Splits each merged vertex into its pieces, and closes the triangles between them with new edges, put last."""
    walks, ends = skeleton.walks, skeleton.ends.ravel()
    split = np.where(np.append(is_merged, False)[ends], skeleton.num_vertices + _pieces(skeleton), ends)
    walk, arrives, leaves = walks.corners()
    is_gap = split[arrives] != split[leaves]
    num_gaps = np.bincount(walk[is_gap], minlength=len(walks.closed))
    is_mended = is_gap & (num_gaps[walk] == 1)
    gaps = np.sort(np.column_stack([split[arrives], split[leaves]])[is_mended], axis=1)
    dead, edge = np.unique(gaps, axis=0, return_inverse=True)
    mended = walks.edges.take(walk[is_mended]).beside(Ragged.from_table(edge.reshape(-1, 1)), len(skeleton.ends))
    faces = Ragged.stack([walks.edges.take((num_gaps == 0) & (walks.edges.sizes != 2)), mended])
    return with_ends(faces, np.vstack([split.reshape(-1, 2), dead]))[0]


def _from_opposite_edges(skeleton: Skeleton, vectors: Floats) -> Floats:
    """Fills in each edge between two merged vertices, which has no vector yet, from one opposite it."""
    walks = skeleton.walks
    here, there = walks.steps(2)
    in_square = walks.edges.sizes[walks.edges.owners[here]] == 4
    edges, sign = walks.edges.items, 2 * walks.forward - 1
    while True:
        is_known = np.abs(vectors).sum(axis=1) > 0
        fills = in_square & ~is_known[edges[here]] & is_known[edges[there]]
        if not fills.any():
            return vectors
        vectors[edges[here[fills]]] = -(sign[here] * sign[there])[fills, None] * vectors[edges[there[fills]]]
