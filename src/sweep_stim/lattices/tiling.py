"""Builds a cell complex from its top cells, which are convex polytopes, and repeats it over a torus."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
from scipy.spatial import ConvexHull

from sweep_stim._base.arrays import Array, mask_of
from sweep_stim._base.grouping import group
from sweep_stim._base.ragged import Ragged
from sweep_stim.lattices.complex import CellComplex


class _Polytopes(NamedTuple):
    """The vertices at each polytope's corners, and for each corner the unit cell that it is in."""

    vertices: Ragged
    homes: Array

    def points(self, sites: Array, unit: Array) -> Array:
        out: Array = sites[self.vertices.items] + unit * self.homes
        return out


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
    rows = [np.asarray(cell) for cell in cells]
    if not rows:
        raise ValueError("A lattice needs at least one cell.")
    for number, row in enumerate(rows):
        if row.ndim != 1 or row.dtype.kind not in "iu" or not 0 < len(row) == len(set(row.tolist())):
            raise ValueError(f"Cell {number}, {row.tolist()}, must list distinct vertex numbers.")
    vertices = Ragged.from_lists(row.tolist() for row in rows)

    def refuse(corners: Array, fault: str) -> None:
        if corners.any():
            raise ValueError(f"{_name(vertices, vertices.owners[corners.argmax()])} {fault}")

    refuse((vertices.items < 0) | (vertices.items >= len(points)), f"names a vertex outside 0..{len(points) - 1}.")
    corners = points[vertices.items]
    turns = np.round((corners[vertices.starts[vertices.owners]] - corners) / np.where(lengths > 0, lengths, np.inf))
    corners += turns * lengths
    spans = corners - vertices.reduce(np.minimum, corners, 0)[vertices.owners]
    refuse((spans >= lengths / 2)[:, lengths > 0].any(axis=1), "spans half the torus. Use smaller cells.")
    if not (used := mask_of(vertices.items, len(points))).all():
        raise ValueError(f"Vertex {used.argmin()} is in no cell. Remove it, or add its cells.")
    return _tile(points, _Polytopes(vertices, turns.astype(int)), lengths, (1,) * len(lengths))


def periodic(cells: Sequence[Array], unit: Sequence[int], size: Sequence[int]) -> CellComplex:
    """Repeats cells, given by their integer corners, `size` times with period `unit` along each axis."""
    homes, corners = np.divmod(np.vstack(cells), unit)
    sites, numbers = np.unique(corners, axis=0, return_inverse=True)
    vertices = Ragged.from_sizes(np.array([len(cell) for cell in cells]), numbers.ravel())
    return _tile(sites.astype(float), _Polytopes(vertices, homes), np.array(unit, float), tuple(size))


def _tile(sites: Array, cells: _Polytopes, unit: Array, size: tuple[int, ...]) -> CellComplex:
    dimension = len(size)
    grid = np.indices(size).reshape(dimension, -1).T
    order = np.lexsort([*cells.homes.T[::-1], cells.vertices.items, cells.vertices.owners])
    level = _at_origin(cells, Ragged(cells.vertices.starts, order))[0]
    facets, centres, types = [], [], []
    for k in range(dimension, -1, -1):
        points, count = level.points(sites, unit), level.vertices.num_rows
        middles = _middles(level, points)
        placed = (grid[:, None] * unit + middles).reshape(-1, dimension)
        centres.append(np.where(unit > 0, placed % np.where(unit > 0, unit * size, 1), placed))
        types.append(np.tile(np.arange(count), len(grid)))
        if k == 0:
            break
        owners, corners = _facets(level, points, k)
        found, shifts = _at_origin(level, corners)
        level, numbers = _distinct(found)
        if k == dimension:
            _check_face_to_face(level, level.points(sites, unit), numbers, owners, middles[owners] - shifts * unit)
        homes = np.ravel_multi_index(tuple(np.moveaxis(grid[:, None] + shifts, 2, 0)), size, mode="wrap")
        items = (homes * level.vertices.num_rows + numbers).ravel()
        facets.append(Ragged.from_sizes(np.tile(np.bincount(owners), len(grid)), items).mod2())
    facets.append(Ragged.from_sizes(np.zeros_like(types[-1]), types[-1][:0]))
    return CellComplex(tuple(facets[::-1]), tuple(centres[::-1]), tuple(types[::-1]), unit * size)


def _name(vertices: Ragged, number: int) -> str:
    return f"Cell {number}, {vertices.row(number).tolist()},"


def _middles(cells: _Polytopes, points: Array) -> Array:
    return cells.vertices.reduce(np.add, points, 0) / cells.vertices.sizes[:, None]


def _at_origin(cells: _Polytopes, corners: Ragged) -> tuple[_Polytopes, Array]:
    """A polytope for each row of corners, moved to have its first in unit cell 0, and the shifts back."""
    homes = cells.homes[corners.items]
    shifts = homes[corners.starts[:-1]]
    return _Polytopes(
        Ragged(corners.starts, cells.vertices.items[corners.items]), homes - shifts[corners.owners]
    ), shifts


def _distinct(cells: _Polytopes) -> tuple[_Polytopes, Array]:
    """The different polytopes in lexicographic order, and each one's place among them."""
    digits = np.column_stack([cells.vertices.items, cells.homes - cells.homes.min()])
    codes = Ragged(cells.vertices.starts, np.ravel_multi_index(tuple(digits.T), digits.max(axis=0) + 1))
    firsts, numbers = group(codes.hashes())
    order = codes.take(firsts).sort_order()
    kept = firsts[order]
    return _Polytopes(cells.vertices.take(kept), cells.homes[codes.positions(kept)]), np.argsort(order)[numbers]


def _facets(cells: _Polytopes, points: Array, k: int) -> tuple[Array, Ragged]:
    """The facets of k-dimensional convex polytopes: the polytope that each bounds, and its corners."""
    owners, parts = [], []
    for size in np.unique(cells.vertices.sizes).tolist():
        members = np.flatnonzero(cells.vertices.sizes == size)
        shapes = points[cells.vertices.positions(members)].reshape(len(members), size, -1)
        shapes = shapes - shapes[:, :1]
        if k == points.shape[1]:
            lengths = np.linalg.svd(shapes, compute_uv=False)
            flat = np.count_nonzero(lengths > 1e-9 * lengths[:, :1], axis=1) != k
            if flat.any():
                name = _name(cells.vertices, members[flat.argmax()])
                raise ValueError(f"{name} is flat. List only {k}-dimensional cells: their faces are derived.")
        if size == k + 1:
            kinds, patterns = np.zeros_like(members), [list(itertools.combinations(range(size), k))]
        else:  # Translates have the same facets, so each shape needs one hull.
            _, firsts, kinds = np.unique(shapes, axis=0, return_index=True, return_inverse=True)
            patterns = [_hull(shapes[i], k, _name(cells.vertices, members[i])) for i in firsts]
        counts = np.array([len(pattern) for pattern in patterns])
        picked = Ragged.from_sizes(counts, np.arange(counts.sum())).take(kinds.ravel())
        corners = Ragged.from_lists(itertools.chain(*patterns)).take(picked.items)
        owners.append(members[picked.owners])
        parts.append(Ragged(corners.starts, corners.items + cells.vertices.starts[owners[-1]][corners.owners]))
    bounded = np.concatenate(owners)
    order = np.argsort(bounded, kind="stable")
    return bounded[order], Ragged.stack(parts).take(order)


def _hull(points: Array, k: int, name: str) -> list[tuple[int, ...]]:
    """The facets of one k-dimensional polytope, as indices into its corners."""
    axes = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[0][:, :k]
    hull = ConvexHull(axes)
    if len(hull.vertices) < len(points):
        raise ValueError(f"{name} is not strictly convex. Split it into convex cells.")
    touching = np.abs(hull.equations[:, :-1] @ axes.T + hull.equations[:, -1:]) < 1e-9
    return sorted({tuple(np.flatnonzero(row).tolist()) for row in touching})


def _check_face_to_face(faces: _Polytopes, points: Array, numbers: Array, owners: Array, middles: Array) -> None:
    """Each face has at most one cell on each of its sides. Cell `owners[i]` has face `numbers[i]`."""
    centres = _middles(faces, points)
    spokes = points - centres[faces.vertices.owners]
    normals = np.linalg.eigh(faces.vertices.reduce(np.add, spokes[:, :, None] * spokes[:, None], 0))[1][:, :, 0]
    above = ((middles - centres[numbers]) * normals[numbers]).sum(axis=1) > 0
    crowded = np.flatnonzero(np.bincount(2 * numbers + above) > 1) // 2
    if len(crowded):
        raise ValueError(
            f"Cells {owners[numbers == crowded[0]].tolist()} overlap at their face "
            f"{faces.vertices.row(crowded[0]).tolist()}. Cells must meet face to face: remove one."
        )
