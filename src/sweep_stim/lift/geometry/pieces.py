"""A repair of stage 9: puts the pieces of a lattice in one space.

Where only thin regions join two pieces, no face relates their axes, so each piece comes out in a space of its own.
"""

from __future__ import annotations

import itertools

import numpy as np
import scipy.linalg

from sweep_stim._base.arrays import Floats
from sweep_stim._base.graphs import components
from sweep_stim.lift.complex.skeleton import Skeleton
from sweep_stim.lift.geometry.coordinates import fit_frame
from sweep_stim.lift.repairs import Repair, repair

_DECIMALS = 6  # Two vectors are the same if they agree to this many decimals.
_NEGLIGIBLE = 10.0**-_DECIMALS
_MAX_ROTATIONS = 10_000  # The ways to lay one piece on another that are tried. The rhombic lattice has 336.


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
