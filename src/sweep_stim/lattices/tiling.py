"""Builds a cell complex from its top cells, which are convex polytopes, and repeats it over a torus."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence

import numpy as np
import numpy.typing as npt
from scipy.spatial import ConvexHull

from sweep_stim._arrays import Array, Ragged
from sweep_stim.lattices.complex import CellComplex

# A corner is (vertex, *the unit cell it is in), and a polytope is its sorted corners.
Polytope = tuple[tuple[int, ...], ...]


def from_cells(
    positions: npt.ArrayLike, cells: Iterable[Sequence[int]], *, periods: npt.ArrayLike | None = None
) -> CellComplex:
    """Makes a lattice from vertex positions and d-dimensional cells.

    Args:
        positions: Shape (vertices, d).
        cells: The vertices of each cell, in any order. Cells are convex and meet face to face.
        periods: The torus's length along each axis, or 0 for an open axis. A cell must be less than
            half as long as the torus.

    >>> from_cells([(0, 0), (1, 0), (0, 1), (1, 1)], [(0, 1, 2), (1, 2, 3)])
    <CellComplex: 4 0-cells, 5 1-cells, 2 2-cells>
    """
    points = np.asarray(positions, float)
    if points.ndim != 2 or points.shape[1] < 2 or not np.isfinite(points).all():
        raise ValueError(f"positions must be finite, of shape (vertices, d) with d >= 2; got {points.shape}.")
    lengths = np.zeros(points.shape[1]) if periods is None else np.asarray(periods, float)
    if lengths.shape != points.shape[1:] or not (np.isfinite(lengths) & (lengths >= 0)).all():
        raise ValueError(f"periods must be {points.shape[1]} lengths, with 0 for an open axis; got {periods!r}.")
    polytopes = []
    for number, cell in enumerate(cells):
        vertices = np.asarray(cell)
        if not len(vertices) or vertices.dtype.kind not in "iu" or len(set(cell)) < len(vertices):
            raise ValueError(f"Cell {number}, {vertices.tolist()}, must list distinct vertex numbers.")
        if vertices.min() < 0 or vertices.max() >= len(points):
            raise ValueError(f"Cell {number}, {vertices.tolist()}, names a vertex outside 0..{len(points) - 1}.")
        turns = np.round((points[vertices[0]] - points[vertices]) / np.where(lengths > 0, lengths, np.inf))
        if (np.ptp(points[vertices] + turns * lengths, axis=0) >= lengths / 2)[lengths > 0].any():
            raise ValueError(f"Cell {number}, {vertices.tolist()}, spans half the torus. Use smaller cells.")
        polytopes.append(tuple(map(tuple, np.column_stack([vertices, turns.astype(int)]).tolist())))
    if not polytopes:
        raise ValueError("A lattice needs at least one cell.")
    return _tile(points, polytopes, lengths, (1,) * len(lengths))


def periodic(cells: Sequence[Array], unit: Sequence[int], size: Sequence[int]) -> CellComplex:
    """Repeats cells, given by their integer corners, `size` times with period `unit` along each axis."""
    sites = sorted({tuple(point) for cell in cells for point in (cell % unit).tolist()})
    polytopes = [
        tuple((sites.index(tuple(point % unit)), *(point // unit).tolist()) for point in cell) for cell in cells
    ]
    return _tile(np.array(sites, float), polytopes, np.array(unit, float), tuple(size))


def _tile(sites: Array, polytopes: list[Polytope], unit: Array, size: tuple[int, ...]) -> CellComplex:
    dimension = len(size)
    grid = np.indices(size).reshape(dimension, -1).T
    level = [_at_origin(polytope)[0] for polytope in polytopes]
    facets, centres, types = [], [], []
    for k in range(dimension, -1, -1):
        corners = [np.array([sites[c[0]] + unit * c[1:] for c in polytope]) for polytope in level]
        found = [
            [_at_origin(tuple(polytope[i] for i in facet)) for facet in _facets(points, k, number, polytope)]
            for number, (polytope, points) in enumerate(zip(level, corners, strict=True))
        ]
        below = sorted({facet for row in found for facet, _ in row})
        index = {facet: i for i, facet in enumerate(below)}
        motif = Ragged.from_lists([index[facet] for facet, _ in row] for row in found)
        shifts = np.array([shift for row in found for _, shift in row], np.int64).reshape(-1, dimension)
        middles = np.array([points.mean(axis=0) for points in corners])
        if k == dimension:
            sides = np.array([np.mean([sites[c[0]] + unit * c[1:] for c in f], axis=0) for f in below])
            _check_face_to_face(motif, middles[motif.owners] - sides[motif.items] - shifts * unit, below, sites, unit)
        homes = np.ravel_multi_index(tuple(np.moveaxis(grid[:, None] + shifts, 2, 0)), size, mode="wrap")
        items = (homes * len(below) + motif.items).ravel()
        facets.append(Ragged.from_sizes(np.tile(motif.sizes, len(grid)), items).xor())
        placed = (grid[:, None] * unit + middles).reshape(-1, dimension)
        centres.append(np.where(unit > 0, placed % np.where(unit > 0, unit * size, 1), placed))
        types.append(np.tile(np.arange(len(level)), len(grid)))
        if k == 0 and len(level) < len(sites):
            unused = min(set(range(len(sites))) - {polytope[0][0] for polytope in level})
            raise ValueError(f"Vertex {unused} is in no cell. Remove it, or add its cells.")
        level = below
    return CellComplex(tuple(facets[::-1]), tuple(centres[::-1]), tuple(types[::-1]), unit * size)


def _at_origin(polytope: Polytope) -> tuple[Polytope, tuple[int, ...]]:
    """The translate whose first corner is in unit cell 0, and the shift back."""
    corners = sorted(polytope)
    shift = corners[0][1:]
    return tuple((c[0], *(a - b for a, b in zip(c[1:], shift, strict=True))) for c in corners), shift


def _facets(points: Array, k: int, number: int, polytope: Polytope) -> list[tuple[int, ...]]:
    """The facets of a k-dimensional convex polytope, as indices into its corners."""
    if k == 0:
        return []
    if len(points) == k + 1 and k < points.shape[1]:
        return list(itertools.combinations(range(k + 1), k))
    name = f"Cell {number}, {[corner[0] for corner in polytope]},"
    axes, lengths, _ = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    if np.count_nonzero(lengths > 1e-9 * lengths[0]) != k:
        raise ValueError(f"{name} is flat. List only {k}-dimensional cells: their faces are derived.")
    hull = ConvexHull(axes[:, :k])
    if len(hull.vertices) < len(points):
        raise ValueError(f"{name} is not strictly convex. Split it into convex cells.")
    touching = np.abs(hull.equations[:, :-1] @ axes[:, :k].T + hull.equations[:, -1:]) < 1e-9
    return sorted({tuple(np.flatnonzero(row).tolist()) for row in touching})


def _check_face_to_face(motif: Ragged, inward: Array, faces: list[Polytope], sites: Array, unit: Array) -> None:
    """Each face has at most one cell on each of its sides."""
    uses = Ragged.from_pairs(motif.items, np.arange(len(motif.items)), len(faces))
    owners = motif.owners
    for face, used in zip(faces, uses.lists(), strict=True):
        points = np.array([sites[corner[0]] + unit * corner[1:] for corner in face])
        sides = np.sign(inward[used] @ np.linalg.svd(points - points[0])[2][-1])
        if len(set(sides.tolist())) < len(used):
            raise ValueError(
                f"Cells {owners[used].tolist()} overlap at their face {[corner[0] for corner in face]}. "
                "Cells must meet face to face: remove one."
            )
