"""The built-in lattices. Each is data: the cells in one unit cell and, for an open lattice, a region to cut out.

`periods` has shape (d, d), in Hermite normal form, and `sides` has shape (d,). Both count steps of the size L.
"""

from __future__ import annotations

import itertools

import numpy as np
import numpy.typing as npt
from scipy.spatial import Delaunay

from sweep_stim._base.arrays import Integers
from sweep_stim.lattices import sizes, torus
from sweep_stim.lattices.complex import CellComplex
from sweep_stim.lattices.tiling import from_cells, periodic

_DISPLACEMENTS = (0.15, 0.85)  # Each point moves within this range along each axis, so that no two come close.
_WIDEST_CIRCLE = 3  # No Delaunay triangle of the displaced grid has a circumcircle this wide.
_SMALLEST_TRIANGULATION = 5  # On a smaller torus, a triangle can reach half way round.


def hypercubic(periods: Integers) -> CellComplex:
    """The torus of unit cubes: the square lattice in 2D, the cubic one in 3D."""
    cube = np.array(list(itertools.product((0, 1), repeat=len(periods))))
    return periodic([cube], 1, periods)


def freudenthal(periods: Integers) -> CellComplex:
    """The hypercubic torus with each cube cut into d! simplices around its long diagonal."""
    return periodic(_simplices(np.eye(len(periods), dtype=int)), 1, periods)


def bcc(periods: Integers) -> CellComplex:
    """The body-centred cubic torus: vertices (2Z)^3 and (2Z+1)^3, 2 L^3 of them, joined by tetrahedra."""
    return periodic(bcc_tetrahedra(), 2, periods)


def bcc_tetrahedra() -> list[Integers]:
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


def triangulation(size: sizes.Size, *, seed: int = 0, periods: npt.ArrayLike | None = None) -> CellComplex:
    """An irregular 2D torus: the Delaunay triangulation of a grid of randomly displaced points.

    Args:
        size: The grid's side L, at least 5, or its two sides. With `periods`, it multiplies them.
        seed: Fixes the displacements.
        periods: An integer matrix of shape (2, 2), whose rows are the periods of a twisted torus.
    """
    if periods is None:
        return delaunay(sizes.straight_periods(size, 2), seed)
    return delaunay(sizes.twisted_periods(periods, size, 2), seed)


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
