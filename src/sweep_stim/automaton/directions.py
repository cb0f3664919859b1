"""Chooses the sweep directions of a sector, and finds the future of each vertex along one."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from sweep_stim._base import limits
from sweep_stim._base.arrays import Floats, Indices, Integers, Mask, ranks
from sweep_stim._base.graphs import breadth_first_forest, distances_from
from sweep_stim._base.ragged import Ragged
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
_SAME_HEIGHT = 1e-4  # Edges are about 1 long, and coordinates in Stim's files have six digits.
_MAX_SPAN = 8  # The most steps that an edge may climb. An irregular lattice's flattest edge is too small a step.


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


@dataclass(frozen=True, eq=False)
class Futures:
    """The cells in the future of each vertex, along one direction.

    Vertices that a translation maps to one another list their cells in the same order.

    Attributes:
        cells: For each vertex, the k-cells whose lowest vertex it is, the lowest first.
        checks: For each vertex, the (k-1)-cells whose lowest vertex it is.
        ridges: For each vertex, the (k-2)-cells whose lowest vertex it is: for k = 2, the vertex itself.
        other_checks: For each vertex, the (k-1)-cells that contain it and are not in its future.
        heights: Shape (vertices,): how far along the direction each is, in steps. A step is the least that an edge
            climbs, unless that would make `span` too large.
        span: The most steps that one edge climbs.
        undefined_vertices: The vertices of the cells that have no single lowest vertex. No vertex sweeps those cells.
    """

    cells: Ragged
    checks: Ragged
    ridges: Ragged
    other_checks: Ragged
    heights: Integers
    span: int
    undefined_vertices: Indices


class _OrientedEdges(NamedTuple):
    """The edges, each oriented from its past end, `tail`, to its future end, `head`.

    `rise` is an edge's component along the sweep direction. `sideways`, along a generic direction, breaks ties.
    """

    tail: Indices
    head: Indices
    rise: Floats
    sideways: Floats


class _LowestVertices(NamedTuple):
    """The lowest vertex of each cell of one dimension.

    Attributes:
        vertex: The cell's lowest vertex, or -1.
        edges: The cell's edges that leave that vertex.
        is_undefined: Whether the cell has no single lowest vertex, although no boundary cuts it.
    """

    vertex: Indices
    edges: Ragged
    is_undefined: Mask


def orient(sector: LoopSector, direction: Floats) -> Futures:
    """Gives each cell, check and ridge to its lowest vertex. `direction` has shape (d,), in the embedding's axes."""
    skeleton, size = sector.skeleton, sector.skeleton.num_vertices
    climbs = sector.embedding.vectors @ direction
    oriented = _oriented_edges(sector, climbs)
    # Levels 0, 1 and 2 are the cells, checks and ridges. For k = 2 a ridge is a vertex, so level 2 is left out.
    edges = [skeleton.edges_of(level) for level in range(min(3, skeleton.k))]
    lowest = [_lowest_vertices(each, oriented, size) for each in edges]
    undefined = _undefined_vertices(sector, edges, lowest)
    cells, checks, *ridges = (_by_lowest_vertex(each, oriented, size) for each in lowest)

    corners = edges[1].compose(skeleton.levels[-1]).distinct()
    other_checks = corners.keep(corners.items != lowest[1].vertex[corners.row_indices]).transposed(size)

    rise = oriented.rise
    step = max(rise[rise > 0].min(initial=np.inf), rise.max() / _MAX_SPAN)
    heights = _heights(skeleton.ends, (np.sign(climbs) * np.round(rise / step)).astype(np.int64), size)
    span = round(rise.max() / step)
    return Futures(
        cells, checks, ridges[0] if ridges else Ragged.identity(size), other_checks, heights, span, undefined
    )


def _oriented_edges(sector: LoopSector, climbs: Floats) -> _OrientedEdges:
    ends, embedding = sector.skeleton.ends, sector.embedding
    tail, head = np.where((climbs > 0)[:, None], ends, ends[:, ::-1]).T
    frame = embedding.frame
    across = generic_direction(embedding.dimension) if frame is None else frame @ generic_direction(frame.shape[1])
    sideways = np.sign(climbs) * (embedding.vectors @ across) / np.linalg.norm(across)
    return _OrientedEdges(tail, head, np.abs(climbs), sideways)


def _lowest_vertices(edges: Ragged, oriented: _OrientedEdges, size: int) -> _LowestVertices:
    """A cell's lowest vertex is the one that its edges leave and never reach."""
    cell, tail, head = edges.row_indices, oriented.tail[edges.items], oriented.head[edges.items]
    is_reached = np.isin(cell * (size + 1) + tail, cell * (size + 1) + head)
    leaving = edges.keep((tail >= 0) & ~is_reached)
    vertex = leaving.reduce(np.maximum, oriented.tail[leaving.items], -1)
    is_single = (vertex >= 0) & (vertex == leaving.reduce(np.minimum, oriented.tail[leaving.items], -1))
    # A cell that a rough boundary cuts may well have lost its lowest vertex.
    is_whole = edges.reduce(np.logical_and, (tail >= 0) & (head >= 0), True)
    return _LowestVertices(np.where(is_single, vertex, -1), leaving, is_whole & ~is_single)


def _undefined_vertices(sector: LoopSector, edges: list[Ragged], lowest: list[_LowestVertices]) -> Indices:
    """The vertices of the cells that have no single lowest vertex. Refuses the direction if there are too many."""
    skeleton = sector.skeleton
    edges_at_fault = Ragged.stack([each.take(low.is_undefined) for each, low in zip(edges, lowest, strict=True)])
    vertices = np.unique(skeleton.ends[edges_at_fault.items])
    if len(vertices) > limits.MAX_UNDEFINED_SHARE * skeleton.num_vertices:
        raise sector.refusal(
            "The Sweep Rule is undefined here: a cell has no single lowest vertex along the sweep direction",
            "Try another direction, or a lattice of convex cells.",
            skeleton.checks_at(edges_at_fault.row(0)),
        )
    return vertices


def _by_lowest_vertex(lowest: _LowestVertices, oriented: _OrientedEdges, size: int) -> Ragged:
    """The cells that start at each vertex, sorted by their steepest edge there, their total rise, and `sideways`."""
    leaving = lowest.edges
    steepest = leaving.reduce(np.maximum, oriented.rise[leaving.items], 0)
    rise, sideways = (leaving.reduce(np.add, each[leaving.items], 0) for each in (oriented.rise, oriented.sideways))
    order = np.lexsort([ranks(key, _SAME_HEIGHT) for key in (-sideways, rise, steepest)])
    order = order[lowest.vertex[order] >= 0]
    return Ragged.from_pairs(lowest.vertex[order], order, size)


def _heights(ends: Indices, steps: Integers, size: int) -> Integers:
    """Each vertex's height. The steps are summed along a spanning forest, since around a torus they do not cancel."""
    inner = (ends >= 0).all(axis=1)
    return breadth_first_forest(size, *ends[inner].T).heights(steps[inner])


def diameter(sector: LoopSector) -> int:
    """The number of edges between two vertices far apart, counting one step out to each rough boundary."""
    ends = sector.skeleton.ends
    inner = ends[(ends >= 0).all(axis=1)]
    far = 0
    for _ in range(2):  # The first pass finds a vertex at an extreme, and the second the farthest from it.
        distances = distances_from(far, sector.skeleton.num_vertices, *inner.T)
        far = int(np.where(np.isfinite(distances), distances, -1).argmax())
    return int(distances[far]) + 2 * int((ends < 0).any())
