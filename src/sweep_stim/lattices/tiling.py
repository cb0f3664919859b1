"""Builds a cell complex from its top cells, which are convex polytopes, and repeats it over a torus."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
from scipy.spatial import ConvexHull

from sweep_stim._base.arrays import Floats, Indices, Integers, Mask, mask_of
from sweep_stim._base.grouping import group
from sweep_stim._base.ragged import Ragged
from sweep_stim.lattices import torus
from sweep_stim.lattices.complex import CellComplex

MAX_CELLS = 10**7  # Of the top dimension. Their faces then take several GiB.
_FLAT = 1e-9  # A thickness below this, relative to a polytope's width, is rounding error.
_JUST_OVER_ONE = 1 + 1e-6  # Stretches a displacement of exactly half a period into one that wraps.


def from_cells(
    positions: npt.ArrayLike, cells: Iterable[Sequence[int]], *, periods: npt.ArrayLike | None = None
) -> CellComplex:
    """Makes a lattice from vertex positions and d-dimensional cells.

    Args:
        positions: Shape (vertices, d).
        cells: The vertices of each cell, in any order. Cells are convex and meet face to face.
        periods: The torus's length along each axis, or 0 for an open axis. For a twisted torus, an integer
            matrix of shape (d, d) whose rows are the periods. A cell must be less than half as long as the torus.

    >>> from_cells([(0, 0), (1, 0), (0, 1), (1, 1)], [(0, 1, 2), (1, 2, 3)])
    <CellComplex: 4 0-cells, 5 1-cells, 2 2-cells>
    """
    points = np.asarray(positions, float)
    if points.ndim != 2 or points.shape[1] < 2 or not np.isfinite(points).all():
        raise ValueError(f"positions must be finite, of shape (vertices, d) with d >= 2; got {points.shape}.")
    period_vectors = _period_vectors(periods, points.shape[1])
    vertices = _vertex_lists(cells, len(points))
    unwrapped = Polytopes(vertices, _turns_to_first_corner(vertices, points, period_vectors))
    _refuse_long_cells(vertices, unwrapped.points(points, period_vectors), period_vectors)
    if not (used := mask_of(vertices.items, len(points))).all():
        raise ValueError(f"Vertex {used.argmin()} is in no cell. Remove it, or add its cells.")
    return _tile(points, unwrapped, period_vectors, np.eye(points.shape[1], dtype=np.int64))


def periodic(cells: Sequence[Integers], unit: int | Sequence[int], periods: Integers) -> CellComplex:
    """Repeats cells over a torus.

    Args:
        cells: The integer corners, shape (corners, d), of each cell in the unit cell.
        unit: The unit cell's length, or its length along each axis.
        periods: Shape (d, d), in Hermite normal form, counted in unit cells.
    """
    enforce_cell_limit(len(cells) * int(periods.diagonal().prod()))
    unit_cells, corners = np.divmod(np.vstack(cells), unit)
    sites, numbers = np.unique(corners, axis=0, return_inverse=True)
    vertices = Ragged.from_sizes(np.array([len(cell) for cell in cells]), numbers.ravel())
    return _tile(sites.astype(float), Polytopes(vertices, unit_cells), np.eye(len(periods)) * unit, periods)


def enforce_cell_limit(count: int) -> None:
    if count > MAX_CELLS:
        raise ValueError(f"A lattice of this size is past the limit of {MAX_CELLS:,} cells. Use a smaller size.")


def _period_vectors(periods: npt.ArrayLike | None, dimension: int) -> Floats:
    if periods is not None and np.ndim(periods) == 2:
        return np.array(torus.hermite_form(torus.integer_rows(periods, dimension)), float)
    lengths = np.zeros(dimension) if periods is None else np.asarray(periods, float)
    if lengths.shape != (dimension,) or not (np.isfinite(lengths) & (lengths >= 0)).all():
        raise ValueError(f"periods must be {dimension} lengths, with 0 for an open axis; got {periods!r}.")
    return np.diag(lengths)


def _vertex_lists(cells: Iterable[Sequence[int]], num_vertices: int) -> Ragged:
    rows = [np.asarray(cell) for cell in cells]
    if not rows:
        raise ValueError("A lattice needs at least one cell.")
    for number, row in enumerate(rows):
        if row.ndim != 1 or row.dtype.kind not in "iu" or not 0 < len(row) == len(set(row.tolist())):
            raise ValueError(f"Cell {number}, {row.tolist()}, must list distinct vertex numbers.")
    vertices = Ragged.from_lists(row.tolist() for row in rows)
    is_unknown = (vertices.items < 0) | (vertices.items >= num_vertices)
    _refuse(vertices, is_unknown, f"names a vertex outside 0..{num_vertices - 1}.")
    return vertices


def _turns_to_first_corner(vertices: Ragged, points: Floats, periods: Floats) -> Integers:
    """The periods, shape (corners, d), that bring each corner of a cell nearest to the cell's first."""
    corners = points[vertices.items]
    from_first = corners - corners[vertices.starts[vertices.row_indices]]
    moved = torus.shortest(from_first, periods) - from_first
    return np.asarray(np.round(moved @ np.linalg.pinv(periods)), np.int64)


def _refuse_long_cells(vertices: Ragged, corners: Floats, periods: Floats) -> None:
    """Refuses a cell if the torus has a shorter way between two of its corners, which would make it ambiguous."""
    if not periods.any():
        return
    others = Ragged(vertices.starts, np.arange(len(corners))).take(vertices.row_indices)
    between = (corners[others.items] - corners[others.row_indices]) * _JUST_OVER_ONE
    wraps = np.asarray(~np.isclose(torus.shortest(between, periods), between).all(axis=1))
    _refuse(vertices, others.reduce(np.logical_or, wraps, False), "spans half the torus. Use smaller cells.")


def _refuse(vertices: Ragged, bad_corners: Mask, cause: str) -> None:
    if bad_corners.any():
        raise ValueError(f"{_cell_name(vertices, vertices.row_indices[bad_corners.argmax()])} {cause}")


def _tile(sites: Floats, cells: Polytopes, unit: Floats, repeats: Integers) -> CellComplex:
    """Finds the cells of each dimension in one unit cell, from the top down, and copies them all over the torus.

    Args:
        sites: Shape (vertices, d): the positions of the vertices in the unit cell.
        cells: The d-cells of the unit cell.
        unit: Shape (d, d): its rows are the unit cell's edges.
        repeats: Shape (d, d): its rows are the torus's periods, counted in unit cells.
    """
    dimension, grid, periods = len(unit), torus.grid_points(repeats), repeats @ unit
    corner_order = np.lexsort([*cells.unit_cells.T[::-1], cells.vertices.items, cells.vertices.row_indices])
    level = _at_origin(cells, Ragged(cells.vertices.starts, corner_order))[0]
    facets, centres, types = [], [], []
    for k in range(dimension, -1, -1):
        points = level.points(sites, unit)
        local_centres = _centres_of(level, points)
        centres.append(torus.wrap((grid @ unit)[:, None] + local_centres, periods).reshape(-1, dimension))
        types.append(np.tile(np.arange(len(local_centres)), len(grid)))
        if k == 0:
            break
        parents, corners = _facets_of(level, points, k)
        found, shifts = _at_origin(level, corners)
        level, numbers = _distinct(found)
        if k == dimension:
            parent_centres = local_centres[parents] - shifts @ unit
            _check_face_to_face(level, level.points(sites, unit), numbers, parents, parent_centres)
        unit_cells = torus.grid_numbers(grid[:, None] + shifts, repeats)
        items = (unit_cells * level.vertices.num_rows + numbers).ravel()
        facets.append(Ragged.from_sizes(np.tile(np.bincount(parents), len(grid)), items).mod2())
    facets.append(Ragged.from_sizes(np.zeros_like(types[-1]), types[-1][:0]))
    twists = np.triu(periods, 1) if torus.is_twisted(periods) else None
    return CellComplex(tuple(facets[::-1]), tuple(centres[::-1]), tuple(types[::-1]), periods.diagonal().copy(), twists)


# The faces of convex polytopes. `points` has shape (corners, d).


class Polytopes(NamedTuple):
    """Polytopes in a space that is tiled by copies of a unit cell.

    Attributes:
        vertices: For each corner of each polytope, which of the unit cell's vertices it is.
        unit_cells: Shape (corners, d): the integer coordinates of the copy of the unit cell that holds each corner.
    """

    vertices: Ragged
    unit_cells: Integers

    def points(self, sites: Floats, unit: Floats) -> Floats:
        """The corners' positions, given the vertices' in unit cell 0 and the unit cell's edges as rows."""
        return np.asarray(sites[self.vertices.items] + self.unit_cells @ unit)


def _cell_name(vertices: Ragged, number: int) -> str:
    return f"Cell {number}, {vertices.row(number).tolist()},"


def _centres_of(cells: Polytopes, points: Floats) -> Floats:
    return cells.vertices.reduce(np.add, points, 0) / cells.vertices.sizes[:, None]


def _at_origin(cells: Polytopes, corners: Ragged) -> tuple[Polytopes, Integers]:
    """Makes a polytope of each row of corners, with its first corner in unit cell 0. Also returns the shifts back."""
    unit_cells = cells.unit_cells[corners.items]
    shifts = unit_cells[corners.starts[:-1]]
    vertices = Ragged(corners.starts, cells.vertices.items[corners.items])
    return Polytopes(vertices, unit_cells - shifts[corners.row_indices]), shifts


def _distinct(cells: Polytopes) -> tuple[Polytopes, Indices]:
    """The different polytopes in lexicographic order, and each one's place among them."""
    digits = np.column_stack([cells.vertices.items, cells.unit_cells - cells.unit_cells.min()])
    codes = Ragged(cells.vertices.starts, np.ravel_multi_index(tuple(digits.T), digits.max(axis=0) + 1))
    firsts, numbers = group(codes.hashes())
    order = codes.take(firsts).sort_order()
    kept = firsts[order]
    return Polytopes(cells.vertices.take(kept), cells.unit_cells[codes.positions(kept)]), np.argsort(order)[numbers]


def _facets_of(cells: Polytopes, points: Floats, k: int) -> tuple[Indices, Ragged]:
    """The facets of k-dimensional convex polytopes: the polytope that each bounds, and its corners."""
    parents, parts = [], []
    for size in np.unique(cells.vertices.sizes).tolist():
        members = np.flatnonzero(cells.vertices.sizes == size)
        shapes = points[cells.vertices.positions(members)].reshape(len(members), size, -1)
        shapes = shapes - shapes[:, :1]
        if k == points.shape[1]:
            lengths = np.linalg.svd(shapes, compute_uv=False)
            flat = np.count_nonzero(lengths > _FLAT * lengths[:, :1], axis=1) != k
            if flat.any():
                name = _cell_name(cells.vertices, members[flat.argmax()])
                raise ValueError(f"{name} is flat. List only {k}-dimensional cells: their faces are derived.")
        if size == k + 1:  # Any k corners of a simplex are a facet.
            shape_index, facets_of_shape = np.zeros_like(members), [list(itertools.combinations(range(size), k))]
        else:  # Translates have the same facets, so each shape needs one hull.
            _, firsts, shape_index = np.unique(shapes, axis=0, return_index=True, return_inverse=True)
            facets_of_shape = [_hull(shapes[i], k, _cell_name(cells.vertices, members[i])) for i in firsts]
        counts = np.array([len(facets) for facets in facets_of_shape])
        picked = Ragged.from_sizes(counts, np.arange(counts.sum())).take(shape_index.ravel())
        corners = Ragged.from_lists(itertools.chain(*facets_of_shape)).take(picked.items)
        parents.append(members[picked.row_indices])
        parts.append(Ragged(corners.starts, corners.items + cells.vertices.starts[parents[-1]][corners.row_indices]))
    bounded = np.concatenate(parents)
    order = np.argsort(bounded, kind="stable")
    return bounded[order], Ragged.stack(parts).take(order)


def _hull(points: Floats, k: int, name: str) -> list[tuple[int, ...]]:
    """The facets of one k-dimensional polytope, as indices into its corners."""
    axes = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[0][:, :k]
    hull = ConvexHull(axes)
    if len(hull.vertices) < len(points):
        raise ValueError(f"{name} is not strictly convex. Split it into convex cells.")
    touching = np.abs(hull.equations[:, :-1] @ axes.T + hull.equations[:, -1:]) < _FLAT
    return sorted({tuple(np.flatnonzero(row).tolist()) for row in touching})


def _check_face_to_face(
    faces: Polytopes, points: Floats, numbers: Indices, parents: Indices, cell_centres: Floats
) -> None:
    """Requires each face to have at most one cell on each side. Cell `parents[i]` has face `numbers[i]`."""
    centres = _centres_of(faces, points)
    offsets = points - centres[faces.vertices.row_indices]
    normals = np.linalg.eigh(faces.vertices.reduce(np.add, offsets[:, :, None] * offsets[:, None], 0))[1][:, :, 0]
    above = ((cell_centres - centres[numbers]) * normals[numbers]).sum(axis=1) > 0
    overlapping = np.flatnonzero(np.bincount(2 * numbers + above) > 1) // 2
    if len(overlapping):
        raise ValueError(
            f"Cells {parents[numbers == overlapping[0]].tolist()} overlap at their face "
            f"{faces.vertices.row(overlapping[0]).tolist()}. Cells must meet face to face: remove one."
        )
