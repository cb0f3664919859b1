"""Stage 9: gives each edge a vector, from which every sweep direction orders the vertices.

The complex itself fixes the vectors up to a linear map: `parallelograms` lays out a lattice of quadrilaterals, and
harmonic forms lay out any other torus. Detector coordinates are used only where they agree with the complex.

The faces at a dead check's contracted edge have lost a side, so they are no longer parallelograms or triangles. Each
remaining edge is therefore given the vector that it had in the lattice before the contraction.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sweep_stim._base import limits
from sweep_stim._base.arrays import Floats, Indices, Mask, ranks
from sweep_stim._base.graphs import components
from sweep_stim._base.grouping import group, scramble
from sweep_stim._base.ragged import Ragged
from sweep_stim.lift.complex.coordinates import LENGTH_TOLERANCE, fit_frame, measure_edges
from sweep_stim.lift.complex.defects import in_whole_faces, original_vertices
from sweep_stim.lift.complex.parallelograms import in_one_space, parallelogram_vectors
from sweep_stim.lift.complex.skeleton import Opposites, Skeleton, harmonic_forms, make_skeleton, with_ends
from sweep_stim.lift.repairs import NUM_EXAMPLES, NotALattice, Repair, record, repair

_FLAT_AREA = 1e-10  # A corner is flat if its squared area is below this, where edges are about 1 long.
_NO_VARIANCE = 1e-7  # The edges do not span an axis if their variance along it is below this share of the largest.
_SAME_COMPONENT = 3 * LENGTH_TOLERANCE  # Components of two edge vectors count as equal within this.
_MAX_TYPE_MISFIT = 0.03  # On a regular lattice, no edge differs from the first of its type by more.
# A regular lattice has few types of edge: one for every 4 edges at most, though it may always have 8 and never 256.
_EDGES_PER_TYPE, _FEW_EDGE_TYPES, _MAX_EDGE_TYPES = 4, 8, 255
_GENERIC_DECAY = 0.9  # Each part of the generic direction is exp(-0.9) times the one before, which is irrational.


@dataclass(frozen=True, eq=False)
class Embedding:
    """The edges' vectors, in axes that make the lattice isotropic.

    Attributes:
        vectors: Shape (edges, d), from each edge's first end to its second.
        types: The distinct vectors, up to sign; none if the lattice is irregular.
        frame: `vectors @ frame` are the vectors in detector coordinates, or None if those are not positions.
        nearest_frame: `frame` if there is one. Otherwise it is an approximate fit to the coordinates, or None.
    """

    vectors: Floats
    types: Floats
    frame: Floats | None
    nearest_frame: Floats | None

    @property
    def dimension(self) -> int:
        return int(self.vectors.shape[1])


def embed(skeleton: Skeleton, coordinates: Floats, opposites: Opposites | None = None) -> Embedding:
    """Lays the complex out so that no corner of a face is flat, or raises `NotALattice`.

    Args:
        coordinates: A row for each check, with NaN for the unknown.
        opposites: As for `parallelogram_vectors`.
    """
    vectors, is_from_coordinates = _edge_vectors(skeleton, coordinates, opposites)
    if not is_from_coordinates and (flat := _flat_corners(skeleton, vectors)).size:
        raise NotALattice(
            "the lattice cannot be laid out in space: it is too small, or not that of a toric code",
            skeleton.checks_at(flat[:2]),
        )
    isotropic, types = _isotropic(vectors)
    dimension = isotropic.shape[1]
    if dimension > limits.MAX_DIMENSION:
        raise NotALattice(f"the lattice has {dimension} dimensions, past the limit of {limits.MAX_DIMENSION}")
    if is_from_coordinates:
        frame = np.linalg.lstsq(isotropic, vectors)[0]
        return Embedding(isotropic, types, frame, nearest_frame=frame)
    return Embedding(isotropic, types, None, nearest_frame=fit_frame(skeleton, isotropic, coordinates, dimension))


def _edge_vectors(skeleton: Skeleton, coordinates: Floats, opposites: Opposites | None) -> tuple[Floats, bool]:
    """The edges' vectors, and whether they are in detector coordinates, as they are if those make no corner flat."""
    measured = measure_edges(skeleton, coordinates)
    if skeleton.walks.are_quadrilaterals:
        layout = parallelogram_vectors(skeleton, opposites)
        layout = in_one_space(layout, skeleton, coordinates)
        fitted = _fitted_to_coordinates(layout, measured)
        return (layout, False) if _flat_corners(skeleton, fitted).size else (fitted, True)
    if np.isfinite(measured).all() and not _flat_corners(skeleton, measured).size:
        return measured, True
    return _harmonic_layout(skeleton), False


def _fitted_to_coordinates(layout: Floats, measured: Floats) -> Floats:
    """The linear image of the layout that best fits the edges that were measured from coordinates.

    A column that does not fit is no position, and is set to 0.
    """
    is_known = np.isfinite(measured).all(axis=1)
    fitted = layout @ np.linalg.lstsq(layout[is_known], measured[is_known])[0]
    misfit = np.abs(fitted - measured)[is_known].max(axis=0, initial=0)
    positions: Floats = fitted * (misfit <= LENGTH_TOLERANCE * np.abs(fitted).max(axis=0))
    return positions


def _harmonic_layout(skeleton: Skeleton) -> Floats:
    """The edge vectors of a torus, with an axis for each independent way around it."""
    if skeleton.is_dangling.any():
        raise NotALattice(
            "the lattice has boundaries and faces that are not quadrilaterals, so it can be oriented only by "
            "detector coordinates, and those are not its checks' centres",
            skeleton.checks_at(np.flatnonzero(skeleton.is_dangling)[:NUM_EXAMPLES]),
            advice="Give each detector its check's centre and then its round as coordinates.",
        )
    return harmonic_forms(_with_holes_filled(skeleton), limits.MAX_DIMENSION + 1)


@repair(Repair.FILLED_HOLES)
def _with_holes_filled(skeleton: Skeleton) -> Skeleton:
    """Gives a face to each hole in a 2D lattice, since a hole would count as one more way around the torus.

    A qubit with no noise leaves such a hole. The edges on its rim have one face each.
    """
    faces, ends = skeleton.edges_of_face, skeleton.ends
    num_faces = np.bincount(faces.items)
    rim = np.flatnonzero((num_faces == 1) & (ends[:, 0] >= 0))
    if skeleton.k != 2 or num_faces.max() > 2 or not len(rim):
        return skeleton
    hole = np.unique(components(skeleton.num_vertices, *ends[rim].T)[ends[rim, 0]], return_inverse=True)[1]
    new_faces = Ragged.from_pairs(hole, rim, hole.max() + 1)
    return make_skeleton([Ragged.stack([faces, new_faces]), skeleton.vertices_of_edge])


def _flat_corners(skeleton: Skeleton, vectors: Floats) -> Indices:
    """The edges that have no length, or run parallel to the next edge of a face."""
    if vectors.shape[1] < 2 or not vectors.any():
        return np.arange(len(vectors))
    vectors = _whiten(vectors, vectors)
    walks = skeleton.walks
    here, there = walks.steps(1)
    # A triangle with a contracted edge is a closed walk of two edges, and is rightly flat.
    has_area = (~walks.closed | (walks.edges.sizes > 2))[walks.edges.row_indices[here]]
    first, second = walks.edges.items[here[has_area]], walks.edges.items[there[has_area]]
    squares = np.square(vectors).sum(axis=1)
    area = squares[first] * squares[second] - np.square(np.sum(vectors[first] * vectors[second], axis=1))
    out: Indices = first[area <= _FLAT_AREA * squares.mean() ** 2]
    return out


def _whiten(vectors: Floats, sample: Floats) -> Floats:
    """`vectors` in the axes in which `sample` has unit variance in every direction that it spans."""
    scale = np.abs(sample).max(axis=0)
    scale = np.where(scale > 0, scale, 1)
    variances, basis = np.linalg.eigh((sample / scale).T @ (sample / scale) / len(sample))
    spanned = variances > _NO_VARIANCE * variances.max()
    out: Floats = vectors / scale @ (basis[:, spanned] / np.sqrt(variances[spanned]))
    return out


def _isotropic(vectors: Floats) -> tuple[Floats, Floats]:
    """The vectors in axes that make them isotropic, and their distinct types if the lattice is regular."""
    vectors = _whiten(vectors, vectors)
    sign = np.sign(vectors @ generic_direction(vectors.shape[1]))[:, None]  # It gives opposite vectors the same type.
    hashes = np.zeros(len(vectors), np.int64)
    for column in (vectors * sign).T:
        hashes = scramble(hashes + ranks(column, _SAME_COMPONENT))
    first, type_of_edge = group(hashes)
    types = (vectors * sign)[first]
    max_types = min(_MAX_EDGE_TYPES, max(len(vectors) / _EDGES_PER_TYPE, _FEW_EDGE_TYPES))
    if len(first) > max_types or np.abs(types[type_of_edge] * sign - vectors).max() > _MAX_TYPE_MISFIT:
        return vectors, vectors[:0]
    is_nonzero = types.any(axis=1)  # An edge with no vertex has no vector.
    types = _whiten(types, types[is_nonzero])
    return types[type_of_edge] * sign, types[is_nonzero]


def generic_direction(dimension: int) -> Floats:
    """A direction that no edge of a regular lattice is perpendicular to, with its largest part first."""
    out: Floats = np.exp(-_GENERIC_DECAY * np.arange(dimension))
    return out


def embed_contracted(skeleton: Skeleton, is_merged: Mask, coordinates: Floats) -> Embedding:
    """Like `embed`, for a complex in which `is_merged` marks the vertices that dead checks have merged."""
    if not is_merged.any():
        return embed(skeleton, coordinates)
    record(Repair.DEAD_CHECKS)
    if skeleton.edges_of_face.sizes.max() == 3:
        return _embed_triangles(skeleton, is_merged, coordinates)
    return _embed_quadrilaterals(skeleton, is_merged, coordinates)


def _embed_quadrilaterals(skeleton: Skeleton, is_merged: Mask, coordinates: Floats) -> Embedding:
    """Leaves the merged vertices out, since parallelograms can be laid out around a hole.

    The whole faces at those vertices still tell which edges are parallel.
    """
    faces, walks = skeleton.edges_of_face, skeleton.walks
    punctured, signs = with_ends(faces, np.where(np.append(is_merged, True)[skeleton.ends], -1, skeleton.ends))
    whole, left_over = walks.opposites(in_whole_faces(skeleton)), punctured.walks.opposites()
    agree = whole.agree == (signs[whole.left] == signs[whole.right])
    both = Opposites(
        np.r_[left_over.left, whole.left], np.r_[left_over.right, whole.right], np.r_[left_over.agree, agree]
    )
    embedding = embed(punctured, coordinates, both)
    return replace(embedding, vectors=embedding.vectors * signs[:, None])


def _embed_triangles(skeleton: Skeleton, is_merged: Mask, coordinates: Floats) -> Embedding:
    """Puts the dead edges back if each short face shows one. Otherwise the layout bends around them."""
    restored = _with_dead_edges(skeleton, is_merged) or skeleton
    unknown = np.full((len(restored.ends) - len(coordinates), coordinates.shape[1]), np.nan)
    embedding = embed(restored, np.vstack([coordinates, unknown]))
    return replace(embedding, vectors=embedding.vectors[: len(coordinates)])


def _with_dead_edges(skeleton: Skeleton, is_merged: Mask) -> Skeleton | None:
    """Splits each merged vertex into the original ones, and closes the triangles between those with new edges.

    The new edges come last. Returns None unless each triangle that lost an edge has exactly one gap to close.
    """
    walks, ends = skeleton.walks, skeleton.ends.ravel()
    split = np.where(np.append(is_merged, False)[ends], skeleton.num_vertices + original_vertices(skeleton), ends)
    walk, arrives, leaves = walks.corners()
    is_gap = split[arrives] != split[leaves]
    num_gaps = np.bincount(walk[is_gap], minlength=len(walks.closed))
    if (num_gaps[walks.closed & (walks.edges.sizes == 2)] != 1).any():
        return None
    is_closable = is_gap & (num_gaps[walk] == 1)
    gaps = np.sort(np.column_stack([split[arrives], split[leaves]])[is_closable], axis=1)
    dead, edge = np.unique(gaps, axis=0, return_inverse=True)
    closed = walks.edges.take(walk[is_closable]).hstack(Ragged.from_table(edge.reshape(-1, 1)), len(skeleton.ends))
    faces = Ragged.stack([walks.edges.take(num_gaps == 0), closed])
    return with_ends(faces, np.vstack([split.reshape(-1, 2), dead]))[0]
