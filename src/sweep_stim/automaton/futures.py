"""The future of each vertex along a sweep direction."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sweep_stim._base import limits
from sweep_stim._base.arrays import Floats, Indices, Integers, Mask, ranks
from sweep_stim._base.graphs import breadth_first_forest, distances_from
from sweep_stim._base.ragged import Ragged
from sweep_stim.lift import LoopSector
from sweep_stim.lift.complex.embedding import generic_direction

_SAME_HEIGHT = 1e-4  # Edges are about 1 long, and coordinates in Stim's files have six digits.
_MAX_SPAN = 8  # The most steps that an edge may climb. An irregular lattice's flattest edge is too small a step.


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
