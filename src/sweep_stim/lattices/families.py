"""The built-in lattices, by name and size.

Most are data: the cells in one unit cell and, for an open lattice, a region to cut out. A builder's `periods` has
shape (d, d), in Hermite normal form, and its `sides` has shape (d,). Both count steps of the size L.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
import numpy.typing as npt
from scipy.spatial import Delaunay

from sweep_stim._base.arrays import Floats, Indices, Integers
from sweep_stim._base.ragged import Ragged
from sweep_stim.lattices import torus
from sweep_stim.lattices.complex import CellComplex
from sweep_stim.lattices.table import DEFAULT_DIMENSION, family_of
from sweep_stim.lattices.tiling import enforce_cell_limit, from_cells, periodic

Size = int | Sequence[int]
_DISPLACEMENTS = (0.15, 0.85)  # Each point moves within this range along each axis, so that no two come close.
_WIDEST_CIRCLE = 3  # No Delaunay triangle of the displaced grid has a circumcircle this wide.
_SMALLEST_TRIANGULATION = 5  # On a smaller torus, a triangle can reach half way round.
# A bcc vertex's height along any of these, modulo 4, is its colour. So each side has vertices of one colour.
_OUTWARD = np.array([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)])


def lattice(
    name: str,
    size: int | Sequence[int] | None = None,
    *,
    dimension: int | None = None,
    periods: npt.ArrayLike | None = None,
) -> CellComplex:
    """Builds a lattice by name.

    Args:
        name: One of `NAMES`.
        size: The linear size L, or one size for each axis. On a twisted torus it multiplies the periods, and
            defaults to 1.
        dimension: For "hypercubic" and "freudenthal", which default to 4.
        periods: An integer matrix of shape (d, d), whose rows are the periods of a twisted torus. L times the
            identity gives the torus of size L.

    >>> lattice("bcc", 3)
    <CellComplex: 54 0-cells, 378 1-cells, 648 2-cells, 324 3-cells>
    >>> lattice("square", periods=[(3, 1), (-1, 3)])
    <CellComplex: 10 0-cells, 20 1-cells, 10 2-cells>
    """
    family = family_of(name)
    if family.dimension is not None and dimension not in (None, family.dimension):
        raise ValueError(f"The {name} lattice is {family.dimension}D. For {dimension}D, use hypercubic or freudenthal.")
    if periods is not None and not family.is_periodic:
        raise ValueError(f"The {name} lattice has boundaries, and so no periods. Give it a size alone.")
    if periods is not None and family.periods is not None:
        raise ValueError(f"The {name} lattice has periods of its own. For others, use hypercubic.")
    dimension = family.dimension or dimension
    periods = family.periods if periods is None else periods

    if periods is not None:
        shape = _twisted_periods(periods, 1 if size is None else size, dimension)
    elif size is None:
        raise ValueError(f"The {name} lattice needs a size, such as {family.sizes[0]}.")
    elif family.is_periodic:
        shape = _straight_periods(size, dimension)
    else:
        shape = _sides_of(size, dimension)
    built: CellComplex = globals()[family.builder](shape)
    return built


def _sides_of(size: Size, dimension: int | None) -> Integers:
    """The size along each axis, shape (d,)."""
    sides = np.asarray(size)
    if sides.ndim > 1:
        raise ValueError(f"size must be one number, or one for each axis; got {size}. Give a matrix as periods.")
    if sides.ndim == 0:
        sides = np.full(torus.checked_dimension(DEFAULT_DIMENSION if dimension is None else dimension), sides)
    if dimension not in (None, len(sides)):
        raise ValueError(f"size must be one number, or {dimension} of them; got {size}.")
    torus.checked_dimension(len(sides))
    if sides.dtype.kind not in "iu" or sides.min() < 2:
        raise ValueError(f"size must be a whole number, at least 2; got {size}.")
    enforce_cell_limit(math.prod(sides.tolist()))
    return sides.astype(np.int64)


def _straight_periods(size: Size, dimension: int | None) -> Integers:
    """The periods of a torus that is not twisted, shape (d, d)."""
    return np.diag(_sides_of(size, dimension))


def _twisted_periods(periods: npt.ArrayLike, multiple: Size, dimension: int | None) -> Integers:
    """A multiple of the periods, shape (d, d), in Hermite normal form."""
    if not isinstance(multiple, int | np.integer) or multiple < 1:
        raise ValueError(
            f"On a twisted torus, size multiplies the periods: it is one whole number, at least 1; got {multiple}."
        )
    rows = torus.hermite_form(
        [[int(multiple) * entry for entry in row] for row in torus.integer_rows(periods, dimension)]
    )
    enforce_cell_limit(math.prod(row[axis] for axis, row in enumerate(rows)))
    return np.array(rows, np.int64)


def hypercubic(periods: Integers) -> CellComplex:
    """The torus of unit cubes: the square lattice in 2D, the cubic one in 3D."""
    cube = np.array(list(itertools.product((0, 1), repeat=len(periods))))
    return periodic([cube], 1, periods)


def freudenthal(periods: Integers) -> CellComplex:
    """The hypercubic torus with each cube cut into d! simplices around its long diagonal."""
    return periodic(_simplices(np.eye(len(periods), dtype=int)), 1, periods)


def bcc(periods: Integers) -> CellComplex:
    """The body-centred cubic torus: vertices (2Z)^3 and (2Z+1)^3, 2 L^3 of them, joined by tetrahedra."""
    return periodic(_bcc_tetrahedra(), 2, periods)


def _bcc_tetrahedra() -> list[Integers]:
    """The corners, shape (4, 3), of the 12 tetrahedra in the bcc lattice's unit cell, a cube of side 2."""
    return [cell + origin for origin in (0, 1) for cell in _simplices(1 - 2 * np.eye(3, dtype=int))]


def rhombic(periods: Integers) -> CellComplex:
    """The torus of L^3 / 2 rhombic dodecahedra, with 3 L^3 faces. L is even."""
    if (periods % 2).any():
        raise ValueError("The rhombic lattice repeats every 2 steps, so its size, or each period, must be even.")
    axes = 2 * np.eye(3, dtype=int)
    solid = np.vstack([list(itertools.product((-1, 1), repeat=3)), axes, -axes])
    centres = [(0, 0, 0), (0, 2, 2), (2, 0, 2), (2, 2, 0)]
    return periodic([solid + centre for centre in centres], 4, periods // 2)


def parallelograms(periods: Integers) -> CellComplex:
    """The paper's 2D lattice of three kinds of parallelogram, 6 L^2 of them on a torus."""
    spokes = np.array([(0, 2), (-1, -1), (1, -1)])
    cells = [np.array([(0, 0), a, b, a + b]) for a, b in itertools.combinations(spokes, 2)]
    return periodic([cell + origin for origin in ((0, 0), (1, 3)) for cell in cells], (2, 6), periods)


def triangulation(size: Size, *, seed: int = 0, periods: npt.ArrayLike | None = None) -> CellComplex:
    """An irregular 2D torus: the Delaunay triangulation of a grid of randomly displaced points.

    Args:
        size: The grid's side L, at least 5, or its two sides. With `periods`, it multiplies them.
        seed: Fixes the displacements.
        periods: An integer matrix of shape (2, 2), whose rows are the periods of a twisted torus.
    """
    if periods is None:
        return delaunay(_straight_periods(size, 2), seed)
    return delaunay(_twisted_periods(periods, size, 2), seed)


def delaunay(periods: Integers, seed: int = 0) -> CellComplex:
    """The lattice of `triangulation`."""
    if torus.shortest_period(periods) < _SMALLEST_TRIANGULATION:
        raise ValueError(f"A triangulation's size, or shortest period, must be at least {_SMALLEST_TRIANGULATION}.")
    grid, sides = torus.grid_points(periods), periods.diagonal()
    displacements = np.random.default_rng(seed).uniform(*_DISPLACEMENTS, grid.shape)
    # The box with a margin of its periodic copies has the torus's triangles.
    padded = torus.grid_points(np.diag(sides + 2 * _WIDEST_CIRCLE)) - _WIDEST_CIRCLE
    originals = torus.grid_numbers(padded, periods)
    copies = padded + displacements[originals]
    triangles = Delaunay(copies).simplices
    centres = copies[triangles].mean(axis=1)
    in_box = ((centres >= 0) & (centres < sides)).all(axis=1)
    cells = np.unique(np.sort(originals[triangles[in_box]]), axis=0)
    return from_cells(grid + displacements, cells, periods=periods)


def open_cubic(sides: Integers) -> CellComplex:
    """The 3D surface code's lattice: L layers of L x L faces, with rough boundaries across x and y."""
    a, b, c = sides
    whole = hypercubic(np.diag(sides + 1))
    x, y, z = whole.centres[0].T
    return whole.cut(within=z < c, touching=(x > 0) & (x < a) & (y > 0) & (y < b))


def rotated_cubic(sides: Integers) -> CellComplex:
    """The rotated 3D surface code's lattice: open cubic, with its sides turned by 45 degrees about z."""
    a, b, c = sides
    whole = hypercubic(np.diag([a + b + 2, a + b + 2, c + 1]))
    x, y, z = whole.centres[0].T
    u, v = x + y - (a + b + 2), x - y + b // 2
    return whole.cut(within=(v >= 0) & (v <= b), touching=(u > -a // 2) & (u < a // 2) & (z > 0) & (z < c))


def open_rhombic(sides: Integers) -> CellComplex:
    """The rhombic lattice in a box of side L, with rough boundaries across x and y."""
    a, b, c = sides
    whole = rhombic(np.diag(sides + 2 + sides % 2))
    x, y, z = whole.centres[0].T
    return whole.cut(within=z <= 2 * c, touching=(x > 0) & (x < 2 * a) & (y > 0) & (y < 2 * b))


def _simplices(steps: Integers) -> list[Integers]:
    """One simplex for each order in which the steps can be taken."""
    return [np.cumsum([0 * steps[0], *order], axis=0) for order in itertools.permutations(steps)]


def tetrahedral(sides: Integers) -> CellComplex:
    """A ball of (d^3 + d) / 2 tetrahedra, for the tetrahedral colour code of odd distance d.

    It is a big tetrahedron of the bcc lattice. All the vertices on one of its sides count as one, so
    the ball's surface is four triangles.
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
    for tetrahedron in _bcc_tetrahedra():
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
