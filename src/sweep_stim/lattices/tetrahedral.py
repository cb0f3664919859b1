"""The lattice of the tetrahedral colour code: a big tetrahedron of the bcc lattice, with one vertex for each side."""

from __future__ import annotations

import itertools

import numpy as np

from sweep_stim._base.arrays import Floats, Indices, Integers
from sweep_stim._base.ragged import Ragged
from sweep_stim.lattices import torus
from sweep_stim.lattices.complex import CellComplex
from sweep_stim.lattices.families import bcc_tetrahedra
from sweep_stim.lattices.sizes import enforce_cell_limit

# A bcc vertex's height along any of these, modulo 4, is its colour. So each side has vertices of one colour.
_OUTWARD = np.array([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)])


def tetrahedral(sides: Integers) -> CellComplex:
    """A ball of (d^3 + d) / 2 tetrahedra, for a code of odd distance d.

    All the vertices on one side of the big tetrahedron count as one, so the ball's surface is four triangles.
    """
    distance = int(sides[0])
    if (sides != distance).any() or distance % 2 == 0:
        raise ValueError("The tetrahedral lattice's size is its code's distance: one odd number, such as 3, 5 or 7.")
    enforce_cell_limit(distance**3)
    # The sides have the four colours. Moving one out by 4 keeps its colour, and adds 2 to the distance.
    side_heights = np.array([2 * (distance - 1), 1, 2, 3])
    corners = _tetrahedra_below(side_heights, distance)
    return _simplicial_complex(_vertex_numbers(corners, side_heights), corners.astype(float))


def _tetrahedra_below(side_heights: Integers, distance: int) -> Integers:
    """The corners, shape (tetrahedra, 4, 3), of the bcc tetrahedra that cross none of the four sides."""
    # The big tetrahedron has one corner beside the origin, and reaches about `distance` along each axis.
    origins = 2 * torus.grid_points(np.diag([distance // 2 + 5] * 3)) - 4
    kept = []
    for tetrahedron in bcc_tetrahedra():
        tops = origins @ _OUTWARD.T + (tetrahedron @ _OUTWARD.T).max(axis=0)
        kept.append(origins[(tops <= side_heights).all(axis=1), None] + tetrahedron)
    return np.concatenate(kept)


def _vertex_numbers(corners: Integers, side_heights: Integers) -> Indices:
    """Each corner's vertex, shape (tetrahedra, 4). The inner vertices come first, and then the four sides."""
    on_side = corners @ _OUTWARD.T == side_heights
    is_inner = ~on_side.any(axis=-1)
    inner, inner_numbers = np.unique(corners[is_inner], axis=0, return_inverse=True)
    numbers: Indices = len(inner) + on_side.argmax(axis=-1)
    numbers[is_inner] = inner_numbers.ravel()
    return numbers


def _simplicial_complex(tetrahedra: Indices, corners: Floats) -> CellComplex:
    """The complex of all the tetrahedra's faces. A face that stands for several bcc cells has their mean centre."""
    order = np.argsort(tetrahedra, axis=1)
    tetrahedra, corners = np.take_along_axis(tetrahedra, order, 1), np.take_along_axis(corners, order[..., None], 1)
    cell_of: dict[tuple[int, ...], Indices] = {}  # For each choice of corners, that face of every tetrahedron.
    facets, centres = [], []
    for k in range(4):
        choices = list(itertools.combinations(range(4), k + 1))
        faces = np.concatenate([tetrahedra[:, choice] for choice in choices])
        _, firsts, cells = np.unique(faces, axis=0, return_index=True, return_inverse=True)
        cells = cells.ravel()
        cell_of |= zip(choices, cells.reshape(len(choices), -1), strict=True)

        face_centres = np.concatenate([corners[:, choice].mean(axis=1) for choice in choices])
        centres.append(np.column_stack([np.bincount(cells, axis) / np.bincount(cells) for axis in face_centres.T]))
        if k == 0:
            facets.append(Ragged.from_lists([[]] * len(firsts)))
        else:
            bounds = [np.column_stack([cell_of[each] for each in itertools.combinations(c, k)]) for c in choices]
            facets.append(Ragged.from_table(np.concatenate(bounds)[firsts]).mod2())
    types = tuple(np.arange(len(each)) for each in centres)  # No translation maps the ball to itself.
    return CellComplex(tuple(facets), tuple(centres), types, np.zeros(3))
