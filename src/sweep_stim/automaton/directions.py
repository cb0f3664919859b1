"""Chooses the sweep directions of a sector."""

from __future__ import annotations

import itertools

import numpy as np
import numpy.typing as npt

from sweep_stim._base.arrays import Floats
from sweep_stim.lift import LoopSector
from sweep_stim.lift.complex.embedding import Embedding, generic_direction

_MAX_TYPES_TO_SUM = 10  # Trying every sign of n kinds of edge takes 2^n sums.
_PERPENDICULAR = 0.01  # Two types of edge, each about 1 long, are perpendicular if their product is below this.
_AS_STEEP = 0.999  # A direction ties with the best if the edges climb this share as much along it.
_ROUNDING = 1e-6  # Vectors that differ by less are equal.
_TILT_OF_AXES = 1e-3  # The axes are stretched unevenly by this much, so that no edge is perpendicular to their sum.
_TILT_OF_DIAGONAL = 0.1  # (1, ..., 1) is tilted by this much, so that no two directions are equally near it.
# An edge is level if it climbs less than this share of the steepest. Rounded coordinates need the looser bound.
_LEVEL_IF_REGULAR, _LEVEL_IF_IRREGULAR = 1e-4, 1e-12


def sweep_directions(sector: LoopSector, chosen: npt.ArrayLike | None) -> Floats:
    """The directions to cycle through: the user's, or the lattice's own.

    A torus needs one. Boundaries and defects trap walls that move one way only, so there all of them take turns
    (Vasmer, Browne and Kubica, arXiv:2004.07247).

    Args:
        chosen: One or more directions in detector coordinates, or None.

    Returns:
        Unit vectors of shape (directions, d), in the embedding's axes.
    """
    if chosen is not None:
        return _chosen_directions(sector, np.atleast_2d(np.asarray(chosen, float)))
    directions = _natural_directions(sector.embedding)
    return directions if sector.traps_walls else directions[:1]


def _chosen_directions(sector: LoopSector, given: Floats) -> Floats:
    frame = sector.embedding.nearest_frame
    if frame is None:
        raise ValueError(
            "A direction is given in detector coordinates, and this model's are not its checks' positions on the "
            "lattice that is swept. Leave the direction out to have one chosen."
        )
    if given.shape[1] != frame.shape[1]:
        raise ValueError(
            f"The direction needs {frame.shape[1]} numbers, one for each spatial coordinate; got {given.shape[1]}."
        )
    directions = given @ frame.T
    for as_given, direction in zip(given, directions, strict=True):
        _refuse_if_an_edge_is_level(sector, direction, as_given)
    return _unit(directions)


def _refuse_if_an_edge_is_level(sector: LoopSector, direction: Floats, as_given: Floats) -> None:
    """The paper orders the two ends of every edge, so none may be perpendicular to the direction."""
    embedding = sector.embedding
    climbs = np.abs(embedding.vectors @ direction)
    climbs[~embedding.vectors.any(axis=1)] = climbs.max()  # An edge with no vertex has no vector.
    if climbs.min() <= (_LEVEL_IF_REGULAR if len(embedding.types) else _LEVEL_IF_IRREGULAR) * climbs.max():
        cause = f"The sweep direction {tuple(as_given.tolist())} is perpendicular to an edge"
        checks = sector.skeleton.checks_at(np.array([climbs.argmin()]))
        raise sector.refusal(cause, "Tilt it, or leave it out to have one chosen.", checks)


def _natural_directions(embedding: Embedding) -> Floats:
    """The directions that suit a lattice.

    The candidates run along the edges that are perpendicular to no other or, if there are none, along the diagonals.
    An edge's climb is its component along a direction. The candidates with the greatest total climb are kept.
    """
    types = embedding.types
    along_edges = np.vstack([types, -types])
    along_edges = along_edges[(np.abs(along_edges @ types.T) > _PERPENDICULAR).all(axis=1)]
    options = _unit(along_edges if len(along_edges) else _diagonals(embedding))
    if len(types):
        total_climb = np.abs(options @ types.T).sum(axis=1)
        options = options[total_climb > _AS_STEEP * total_climb.max()]
    return _in_turn(options, embedding)


def _diagonals(embedding: Embedding) -> Floats:
    """Sums the types of edge with every choice of signs. On an irregular lattice it sums the axes instead."""
    frame, d = embedding.frame, embedding.dimension
    if 0 < len(embedding.types) <= _MAX_TYPES_TO_SUM:
        basis = embedding.types
    elif frame is not None and np.linalg.matrix_rank(frame[:, :d]) == d:
        basis = frame[:, :d].T * (1 + _TILT_OF_AXES * generic_direction(d))[:, None]
    else:
        basis = np.eye(d)
    sums: Floats = np.array(list(itertools.product((1, -1), repeat=len(basis)))) @ basis
    nonzero: Floats = sums[np.abs(sums).max(axis=1) > _ROUNDING]
    return nonzero


def _in_turn(directions: Floats, embedding: Embedding) -> Floats:
    """The distinct directions, the nearest to (1, ..., 1) first, and each followed by its opposite."""
    frame, d = embedding.frame, embedding.dimension
    target = (
        generic_direction(d) if frame is None else frame @ (1 + _TILT_OF_DIAGONAL * generic_direction(frame.shape[1]))
    )
    directions = directions[np.argsort(-directions @ target, kind="stable")]
    directions = directions[np.r_[True, np.abs(np.diff(directions, axis=0)).max(axis=1) > _ROUNDING]]
    half = len(directions) // 2  # Sorting has put each direction's opposite at the same distance from the other end.
    return np.stack([directions[:half], directions[::-1][:half]], axis=1).reshape(-1, d)


def _unit(vectors: Floats) -> Floats:
    out: Floats = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    return out
