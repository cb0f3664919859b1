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
from sweep_stim.lift.geometry.embedding import generic_direction

_SAME_HEIGHT = 1e-4  # Edges are about 1 long, and coordinates in Stim's files have six digits.
_MAX_SPAN = 8  # Keeps heights coarse on an irregular lattice, whose flattest edge hardly climbs.


@dataclass(frozen=True, eq=False)
class Futures:
    """The cells in the future of each vertex, along one direction.

    Vertices that a translation maps to one another list their cells in the same order.

    Attributes:
        cells: For each vertex, the k-cells whose lowest vertex it is, the lowest first.
        checks: The same for (k-1)-cells.
        ridges: The same for (k-2)-cells: for k = 2, the vertex itself.
        other_checks: The other (k-1)-cells that contain the vertex.
        heights: Shape (vertices,): how far along the direction each is, in shortest steps.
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


class _Arrows(NamedTuple):
    """The edges, each oriented from its past end, `tail`, to its future end, `head`.

    `rise` is an edge's component along the sweep direction. `sideways` is that along a generic one, and breaks ties.
    """

    tail: Indices
    head: Indices
    rise: Floats
    sideways: Floats


class _Bottoms(NamedTuple):
    """Where each cell starts.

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
    arrows = _arrows(sector, climbs)
    edges = [skeleton.edges_of(level) for level in range(min(3, skeleton.k))]
    bottoms = [_bottoms(each, arrows, size) for each in edges]
    undefined = _undefined_vertices(sector, edges, bottoms)
    cells, checks, *ridges = (_by_lowest_vertex(each, arrows, size) for each in bottoms)

    corners = edges[1].compose(skeleton.levels[-1]).distinct()
    other_checks = corners.keep(corners.items != bottoms[1].vertex[corners.row_indices]).transposed(size)

    rise = arrows.rise
    step = max(rise[rise > 0].min(initial=np.inf), rise.max() / _MAX_SPAN)
    heights = _heights(skeleton.ends, (np.sign(climbs) * np.round(rise / step)).astype(np.int64), size)
    span = round(rise.max() / step)
    return Futures(
        cells, checks, ridges[0] if ridges else Ragged.identity(size), other_checks, heights, span, undefined
    )


def _arrows(sector: LoopSector, climbs: Floats) -> _Arrows:
    ends, embedding = sector.skeleton.ends, sector.embedding
    tail, head = np.where((climbs > 0)[:, None], ends, ends[:, ::-1]).T
    frame = embedding.frame
    across = generic_direction(embedding.dimension) if frame is None else frame @ generic_direction(frame.shape[1])
    return _Arrows(tail, head, np.abs(climbs), np.sign(climbs) * (embedding.vectors @ across) / np.linalg.norm(across))


def _bottoms(edges: Ragged, arrows: _Arrows, size: int) -> _Bottoms:
    """A cell's lowest vertex is the one that its edges leave and never reach."""
    cell, tail, head = edges.row_indices, arrows.tail[edges.items], arrows.head[edges.items]
    is_reached = np.isin(cell * (size + 1) + tail, cell * (size + 1) + head)
    leaving = edges.keep((tail >= 0) & ~is_reached)
    vertex = leaving.reduce(np.maximum, arrows.tail[leaving.items], -1)
    is_single = (vertex >= 0) & (vertex == leaving.reduce(np.minimum, arrows.tail[leaving.items], -1))
    # A cell that a rough boundary cuts may well have lost its lowest vertex.
    is_whole = edges.reduce(np.logical_and, (tail >= 0) & (head >= 0), True)
    return _Bottoms(np.where(is_single, vertex, -1), leaving, is_whole & ~is_single)


def _undefined_vertices(sector: LoopSector, edges: list[Ragged], bottoms: list[_Bottoms]) -> Indices:
    """The vertices of the cells that have no single lowest vertex. Refuses the direction if there are too many."""
    skeleton = sector.skeleton
    at_fault = Ragged.stack([each.take(bottom.is_undefined) for each, bottom in zip(edges, bottoms, strict=True)])
    vertices = np.unique(skeleton.ends[at_fault.items])
    if len(vertices) > limits.MAX_UNDEFINED_SHARE * skeleton.num_vertices:
        raise sector.refusal(
            "The Sweep Rule is undefined here: a cell has no single lowest vertex along the sweep direction",
            "Try another direction, or a lattice of convex cells.",
            skeleton.checks_at(at_fault.row(0)),
        )
    return vertices


def _by_lowest_vertex(bottoms: _Bottoms, arrows: _Arrows, size: int) -> Ragged:
    """The cells that start at each vertex, sorted by their steepest edge there, their total rise, and `sideways`."""
    leaving = bottoms.edges
    steepest = leaving.reduce(np.maximum, arrows.rise[leaving.items], 0)
    rise, sideways = (leaving.reduce(np.add, each[leaving.items], 0) for each in (arrows.rise, arrows.sideways))
    order = np.lexsort([ranks(key, _SAME_HEIGHT) for key in (-sideways, rise, steepest)])
    order = order[bottoms.vertex[order] >= 0]
    return Ragged.from_pairs(bottoms.vertex[order], order, size)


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
