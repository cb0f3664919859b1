"""Convex polytopes in a periodic space, and their facets. `points` has shape (corners, d)."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull

from sweep_stim._base.arrays import Floats, Indices, Integers
from sweep_stim._base.grouping import group
from sweep_stim._base.ragged import Ragged

_FLAT = 1e-9  # A thickness below this, relative to a polytope's width, is rounding error.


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


def cell_name(vertices: Ragged, number: int) -> str:
    return f"Cell {number}, {vertices.row(number).tolist()},"


def centres_of(cells: Polytopes, points: Floats) -> Floats:
    return cells.vertices.reduce(np.add, points, 0) / cells.vertices.sizes[:, None]


def at_origin(cells: Polytopes, corners: Ragged) -> tuple[Polytopes, Integers]:
    """Makes a polytope of each row of corners, with its first corner in unit cell 0. Also returns the shifts back."""
    unit_cells = cells.unit_cells[corners.items]
    shifts = unit_cells[corners.starts[:-1]]
    vertices = Ragged(corners.starts, cells.vertices.items[corners.items])
    return Polytopes(vertices, unit_cells - shifts[corners.row_indices]), shifts


def distinct(cells: Polytopes) -> tuple[Polytopes, Indices]:
    """The different polytopes in lexicographic order, and each one's place among them."""
    digits = np.column_stack([cells.vertices.items, cells.unit_cells - cells.unit_cells.min()])
    codes = Ragged(cells.vertices.starts, np.ravel_multi_index(tuple(digits.T), digits.max(axis=0) + 1))
    firsts, numbers = group(codes.hashes())
    order = codes.take(firsts).sort_order()
    kept = firsts[order]
    return Polytopes(cells.vertices.take(kept), cells.unit_cells[codes.positions(kept)]), np.argsort(order)[numbers]


def facets_of(cells: Polytopes, points: Floats, k: int) -> tuple[Indices, Ragged]:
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
                name = cell_name(cells.vertices, members[flat.argmax()])
                raise ValueError(f"{name} is flat. List only {k}-dimensional cells: their faces are derived.")
        if size == k + 1:  # Any k corners of a simplex are a facet.
            shape_index, facets_of_shape = np.zeros_like(members), [list(itertools.combinations(range(size), k))]
        else:  # Translates have the same facets, so each shape needs one hull.
            _, firsts, shape_index = np.unique(shapes, axis=0, return_index=True, return_inverse=True)
            facets_of_shape = [_hull(shapes[i], k, cell_name(cells.vertices, members[i])) for i in firsts]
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


def check_face_to_face(
    faces: Polytopes, points: Floats, numbers: Indices, parents: Indices, cell_centres: Floats
) -> None:
    """Requires each face to have at most one cell on each side. Cell `parents[i]` has face `numbers[i]`."""
    centres = centres_of(faces, points)
    offsets = points - centres[faces.vertices.row_indices]
    normals = np.linalg.eigh(faces.vertices.reduce(np.add, offsets[:, :, None] * offsets[:, None], 0))[1][:, :, 0]
    above = ((cell_centres - centres[numbers]) * normals[numbers]).sum(axis=1) > 0
    overlapping = np.flatnonzero(np.bincount(2 * numbers + above) > 1) // 2
    if len(overlapping):
        raise ValueError(
            f"Cells {parents[numbers == overlapping[0]].tolist()} overlap at their face "
            f"{faces.vertices.row(overlapping[0]).tolist()}. Cells must meet face to face: remove one."
        )
