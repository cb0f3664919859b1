"""Sweep directions, and the future of each vertex along one."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
from scipy.sparse import csgraph

from sweep_stim._base.arrays import Array, ranks
from sweep_stim._base.graphs import graph
from sweep_stim._base.grouping import group
from sweep_stim._base.ragged import Ragged
from sweep_stim.lift.embedding import Embedding, generic
from sweep_stim.lift.pipeline import LoopSector


def sweep_directions(sector: LoopSector, chosen: npt.ArrayLike | None) -> Array:
    """The directions to cycle through, in the embedding's axes: the user's, or the lattice's own.

    A torus needs one. Boundaries trap walls that move one way only, so there all of them take turns
    (Vasmer, Browne and Kubica, arXiv:2004.07247).
    """
    embedding = sector.embedding
    if chosen is None:
        directions = _natural_directions(embedding)
        return directions if sector.has_boundaries else directions[:1]
    if embedding.frame is None:
        raise ValueError(
            "A direction is given in detector coordinates, and this model's are not its checks' positions. "
            "Leave the direction out to have one chosen."
        )
    given = np.atleast_2d(np.asarray(chosen, float))
    if given.shape[1] != embedding.frame.shape[1]:
        raise ValueError(
            f"The direction needs {embedding.frame.shape[1]} numbers, one for each spatial coordinate; "
            f"got {given.shape[1]}."
        )
    directions = given @ embedding.frame.T
    for direction, vector in zip(given, directions, strict=True):
        heights = np.abs(embedding.vectors @ vector)
        heights[~embedding.vectors.any(axis=1)] = heights.max()
        if heights.min() <= (1e-4 if len(embedding.types) else 1e-12) * heights.max():
            cause = f"The sweep direction {tuple(direction.tolist())} is perpendicular to an edge"
            checks = sector.skeleton.checks_at(heights.argmin(keepdims=True))
            raise sector.refusal(cause, "Tilt it, or leave it out to have one chosen.", checks)
    out: Array = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    return out


def _natural_directions(embedding: Embedding) -> Array:
    """The edges that no edge is perpendicular to, or else the diagonals; the nearest to (1, ..., 1) first."""
    types, frame, d = embedding.types, embedding.frame, embedding.dimension
    options = np.vstack([types, -types])
    options = options[(np.abs(options @ types.T) > 0.01).all(axis=1)]
    if not len(options):
        basis = np.eye(d)
        if 0 < len(types) <= 10:
            basis = types
        elif frame is not None and np.linalg.matrix_rank(frame[:, :d]) == d:
            basis = frame[:, :d].T * (1 + 1e-3 * generic(d))[:, None]
        options = np.array(list(itertools.product((1, -1), repeat=len(basis)))) @ basis
        options = options[np.abs(options).max(axis=1) > 1e-6]
    options = options / np.linalg.norm(options, axis=1, keepdims=True)
    if len(types):
        reach = np.abs(options @ types.T).sum(axis=1)
        options = options[reach > 0.999 * reach.max()]
    target = generic(d) if frame is None else frame @ (1 + 0.1 * generic(frame.shape[1]))
    options = options[np.argsort(-options @ target, kind="stable")]
    options = options[np.r_[True, np.abs(np.diff(options, axis=0)).max(axis=1) > 1e-6]]
    half = len(options) // 2
    return np.stack([options[:half], options[::-1][:half]], axis=1).reshape(-1, d)


@dataclass(frozen=True, eq=False)
class Futures:
    """What starts at each vertex, along one direction. Each row is in the same order at like vertices.

    Attributes:
        cells: The k-cells in the vertex's future that contain it, the lowest first.
        checks: The same for (k-1)-cells.
        ridges: The same for (k-2)-cells: for k = 2, the vertex itself.
        other_checks: The other (k-1)-cells that contain the vertex.
        heights: How far along the direction each vertex is, in shortest steps.
        span: The most steps that one edge climbs.
    """

    cells: Ragged
    checks: Ragged
    ridges: Ragged
    other_checks: Ragged
    heights: Array
    span: int


def orient(sector: LoopSector, direction: Array) -> Futures:
    skeleton, embedding = sector.skeleton, sector.embedding
    size, frame = skeleton.num_vertices, embedding.frame
    climb = embedding.vectors @ direction
    tail, head = np.where((climb > 0)[:, None], skeleton.ends, skeleton.ends[:, ::-1]).T
    across = generic(embedding.dimension) if frame is None else frame @ generic(frame.shape[1])
    rise, side = np.abs(climb), np.sign(climb) * (embedding.vectors @ across) / np.linalg.norm(across)

    stars = [Ragged.identity(size)] * 3
    for level in range(min(3, skeleton.k)):
        edges = skeleton.edges_of(level)
        cell, low = edges.owners, tail[edges.items]
        leaves = (low >= 0) & ~np.isin(cell * (size + 1) + low, cell * (size + 1) + head[edges.items])
        lowest = edges.keep(leaves)
        vertex = lowest.reduce(np.maximum, tail[lowest.items], -1)
        whole = edges.reduce(np.logical_and, (low >= 0) & (head[edges.items] >= 0), True)
        split = vertex != lowest.reduce(np.minimum, tail[lowest.items], -1)
        if (bad := whole & (split | (vertex < 0))).any():
            raise sector.refusal(
                "The Sweep Rule is undefined here: a cell has no single lowest vertex along the sweep direction",
                "Try another direction, or a lattice of convex cells.",
                skeleton.checks_at(edges.row(int(bad.argmax()))),
            )
        # Height decides the order, and a generic sideways direction breaks ties.
        top = lowest.reduce(np.maximum, rise[lowest.items], 0)
        keys = [ranks(lowest.reduce(np.add, values[lowest.items], 0), 1e-4) for values in (-side, rise)]
        order = np.lexsort([*keys, ranks(top, 1e-4)])
        order = order[(vertex[order] >= 0) & ~split[order]]
        stars[level] = Ragged.from_pairs(vertex[order], order, size)
        if level == 1:
            around = edges.through(skeleton.levels[-1]).distinct()
            past = around.keep(around.items != vertex[around.owners]).transposed(size)
    step = max(rise[rise > 0].min(initial=np.inf), rise.max() / 8)
    heights = _heights(skeleton.ends, np.sign(climb) * np.round(rise / step), size)
    return Futures(stars[0], stars[1], stars[2], past, heights, round(rise.max() / step))


def _heights(ends: Array, climb: Array, size: int) -> Array:
    """Sums the climbs along a spanning forest."""
    inner = (ends >= 0).all(axis=1)
    (a, b), climb = ends[inner].T, climb[inner]
    adjacency = graph(size, a, b)
    roots = group(csgraph.connected_components(adjacency, directed=False)[1].astype(np.int64))[0]
    forest = graph(size + 1, np.r_[a, roots], np.r_[b, np.full(len(roots), size)])
    parent = csgraph.breadth_first_order(forest, size, directed=False)[1]
    parent[size] = size
    heights = np.zeros(size + 1, np.int64)
    for child, other, sign in ((b, a, 1), (a, b, -1)):
        heights[child[parent[child] == other]] = sign * climb[parent[child] == other]
    while (parent != size).any():
        heights, parent = heights + heights[parent], parent[parent]
    return heights[:size]


def diameter(sector: LoopSector) -> int:
    """The number of edges between two vertices far apart, counting one step out to each rough boundary."""
    ends = sector.skeleton.ends
    adjacency = graph(sector.skeleton.num_vertices, *ends[(ends >= 0).all(axis=1)].T)
    far = 0
    for _ in range(2):
        distances = csgraph.dijkstra(adjacency, directed=False, indices=far, unweighted=True)
        far = int(np.where(np.isfinite(distances), distances, -1).argmax())
    return int(distances[far]) + 2 * int((ends < 0).any())
