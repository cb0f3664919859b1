"""Stage 9: gives each edge a vector, from which every sweep direction orders the vertices.

The complex itself fixes the vectors up to a linear map. Coordinates are used only where they agree with it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sweep_stim._base import limits
from sweep_stim._base.arrays import Floats, Indices, ranks
from sweep_stim._base.graphs import components
from sweep_stim._base.grouping import group, scramble
from sweep_stim._base.ragged import Ragged
from sweep_stim.lift.coordinates import TOLERANCE, fit_frame, measure_edges
from sweep_stim.lift.failure import NotALattice
from sweep_stim.lift.harmonic import harmonic_forms
from sweep_stim.lift.parallelograms import parallelogram_vectors
from sweep_stim.lift.pieces import in_one_space
from sweep_stim.lift.skeleton import Opposites, Skeleton, make_skeleton

_MAX_EDGE_TYPES = 255


@dataclass(frozen=True, eq=False)
class Embedding:
    """The edges' vectors, in axes that make the lattice isotropic.

    Attributes:
        vectors: Shape (edges, d), from each edge's first end to its second.
        types: The distinct vectors, up to sign; none if the lattice is irregular.
        frame: `vectors @ frame` are the vectors in detector coordinates, if those are geometry.
        nearest_frame: `frame`, or else the best fit to coordinates that do not reveal every edge, if it is good.
    """

    vectors: Floats
    types: Floats
    frame: Floats | None
    nearest_frame: Floats | None

    @property
    def dimension(self) -> int:
        return int(self.vectors.shape[1])


def embed(skeleton: Skeleton, coordinates: Floats, opposites: Opposites | None = None) -> Embedding:
    """No corner of a face is flat in the result.

    Args:
        coordinates: A row for each check, with NaN for the unknown.
        opposites: As for `parallelogram_vectors`.
    """
    measured = measure_edges(skeleton, coordinates)
    known = np.isfinite(measured).all(axis=1)
    if skeleton.walks.are_quadrilaterals:
        vectors = in_one_space(skeleton, parallelogram_vectors(skeleton, opposites), coordinates)
        fitted = vectors @ np.linalg.lstsq(vectors[known], measured[known])[0]
        misfit = np.abs(fitted - measured)[known].max(axis=0, initial=0)
        measured = fitted * (misfit <= TOLERANCE * np.abs(fitted).max(axis=0))
        is_geometry = _flat_corners(skeleton, measured).size == 0
    else:
        is_geometry = bool(known.all()) and _flat_corners(skeleton, measured).size == 0
        vectors = measured if is_geometry else _harmonic_layout(skeleton)
    if is_geometry:
        vectors = measured
    elif (flat := _flat_corners(skeleton, vectors)).size:
        raise NotALattice(
            "the lattice cannot be laid out in space: it is too small, or not that of a toric code",
            skeleton.checks_at(flat[:2]),
        )
    vectors, types = _isotropic(vectors)
    if vectors.shape[1] > limits.MAX_DIMENSION:
        raise NotALattice(f"the lattice has {vectors.shape[1]} dimensions, past the limit of {limits.MAX_DIMENSION}")
    frame = np.linalg.lstsq(vectors, measured)[0] if is_geometry else None
    return Embedding(
        vectors, types, frame, frame if is_geometry else fit_frame(skeleton, vectors, coordinates, vectors.shape[1])
    )


def _harmonic_layout(skeleton: Skeleton) -> Floats:
    if skeleton.is_dangling.any():
        raise NotALattice(
            "the lattice has boundaries and faces that are not quadrilaterals, so it can be oriented only by "
            "detector coordinates, and those are not its checks' centres",
            skeleton.checks_at(np.flatnonzero(skeleton.is_dangling)[:4]),
            advice="Give each detector its check's centre and then its round as coordinates.",
        )
    return harmonic_forms(_with_holes_filled(skeleton), limits.MAX_DIMENSION + 1)


def _with_holes_filled(skeleton: Skeleton) -> Skeleton:
    """On a surface, the hole that a noiseless qubit leaves is one more way around. Its edges have one face each."""
    faces, ends = skeleton.levels[-2], skeleton.ends
    num_faces = np.bincount(faces.items)
    rim = np.flatnonzero((num_faces == 1) & (ends[:, 0] >= 0))
    if skeleton.k != 2 or num_faces.max() > 2 or not len(rim):
        return skeleton
    hole = np.unique(components(skeleton.num_vertices, *ends[rim].T)[ends[rim, 0]], return_inverse=True)[1]
    return make_skeleton([Ragged.stack([faces, Ragged.from_pairs(hole, rim, hole.max() + 1)]), skeleton.levels[1]])


def _flat_corners(skeleton: Skeleton, vectors: Floats) -> Indices:
    """The edges that have no length, or run parallel to the next edge of a face."""
    if vectors.shape[1] < 2 or not vectors.any():
        return np.arange(len(vectors))
    vectors = _whiten(vectors, vectors)
    walks = skeleton.walks
    here, there = walks.steps(1)
    has_area = (~walks.closed | (walks.edges.sizes > 2))[walks.edges.owners[here]]  # Not a contracted triangle.
    first, second = walks.edges.items[here[has_area]], walks.edges.items[there[has_area]]
    squares = np.square(vectors).sum(axis=1)
    area = squares[first] * squares[second] - np.square(np.sum(vectors[first] * vectors[second], axis=1))
    out: Indices = first[area <= 1e-10 * squares.mean() ** 2]
    return out


def _whiten(vectors: Floats, sample: Floats) -> Floats:
    """`vectors` in the axes in which `sample` has unit variance in every direction that it spans."""
    scale = np.abs(sample).max(axis=0)
    scale = np.where(scale > 0, scale, 1)
    weights, basis = np.linalg.eigh((sample / scale).T @ (sample / scale) / len(sample))
    spanned = weights > 1e-7 * weights.max()
    out: Floats = vectors / scale @ (basis[:, spanned] / np.sqrt(weights[spanned]))
    return out


def _isotropic(vectors: Floats) -> tuple[Floats, Floats]:
    vectors = _whiten(vectors, vectors)
    sign = np.sign(vectors @ generic(vectors.shape[1]))[:, None]
    hashes = np.zeros(len(vectors), np.int64)
    for column in (vectors * sign).T:
        hashes = scramble(hashes + ranks(column, 3 * TOLERANCE))
    first, kind = group(hashes)
    types = (vectors * sign)[first]
    if len(first) > min(_MAX_EDGE_TYPES, max(len(vectors) / 4, 8)) or np.abs(types[kind] * sign - vectors).max() > 0.03:
        return vectors, vectors[:0]
    real = types.any(axis=1)  # An edge with no vertex has no vector.
    types = _whiten(types, types[real])
    return types[kind] * sign, types[real]


def generic(dimension: int) -> Floats:
    """A direction that no edge of a regular lattice is perpendicular to, with its largest part first."""
    out: Floats = np.exp(-0.9 * np.arange(dimension))
    return out
