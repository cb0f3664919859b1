"""The built-in lattices. Each is data: the cells of one unit of the torus, and for open ones a region."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial import Delaunay

from sweep_stim._base.arrays import Array
from sweep_stim.lattices.complex import CellComplex
from sweep_stim.lattices.tiling import from_cells, periodic

Size = int | Sequence[int]
MAX_DIMENSION = 6
MAX_CELLS = 10**7


def hypercubic(size: Size, dimension: int | None = None) -> CellComplex:
    """The torus of unit cubes: the square lattice in 2D, the cubic one in 3D (the default)."""
    sides = sides_of(size, dimension)
    return _torus([np.array(list(itertools.product((0, 1), repeat=len(sides))))], 1, sides)


def freudenthal(size: Size, dimension: int | None = None) -> CellComplex:
    """The hypercubic torus with each cube cut into d! simplices around its long diagonal."""
    sides = sides_of(size, dimension)
    return _torus(_simplices(np.eye(len(sides), dtype=int)), 1, sides)


def bcc(size: Size) -> CellComplex:
    """The body-centred cubic torus: vertices (2Z)^3 and (2Z+1)^3, 2 L^3 of them, joined by tetrahedra."""
    tetrahedra = _simplices(1 - 2 * np.eye(3, dtype=int))
    return _torus([cell + origin for origin in (0, 1) for cell in tetrahedra], 2, sides_of(size, 3))


def rhombic(size: Size) -> CellComplex:
    """The torus of L^3 / 2 rhombic dodecahedra, with 3 L^3 faces. L is even."""
    sides = sides_of(size, 3)
    if any(side % 2 for side in sides):
        raise ValueError(f"The rhombic lattice repeats every 2 steps, so its size must be even; got {size}.")
    axes = 2 * np.eye(3, dtype=int)
    solid = np.vstack([list(itertools.product((-1, 1), repeat=3)), axes, -axes])
    centres = [(0, 0, 0), (0, 2, 2), (2, 0, 2), (2, 2, 0)]
    return _torus([solid + centre for centre in centres], 4, [side // 2 for side in sides])


def parallelograms(size: Size) -> CellComplex:
    """The paper's 2D lattice of three kinds of parallelogram, 6 L^2 of them on a torus."""
    spokes = np.array([(0, 2), (-1, -1), (1, -1)])
    cells = [np.array([(0, 0), a, b, a + b]) for a, b in itertools.combinations(spokes, 2)]
    return periodic([cell + origin for origin in ((0, 0), (1, 3)) for cell in cells], (2, 6), sides_of(size, 2))


def triangulation(size: Size, *, seed: int = 0) -> CellComplex:
    """An irregular 2D torus: the Delaunay triangulation of an L x L grid of randomly displaced points."""
    sides = np.array(sides_of(size, 2, smallest=5))
    points = np.indices(tuple(sides)).reshape(2, -1).T + np.random.default_rng(seed).uniform(
        0.15, 0.85, (sides.prod(), 2)
    )
    copies = np.vstack([points + sides * shift for shift in itertools.product((-1, 0, 1), repeat=2)])
    # No triangle's circle is as wide as 3, so farther copies cannot matter.
    near = np.flatnonzero(((copies > -3) & (copies < sides + 3)).all(axis=1))
    triangles = near[Delaunay(copies[near]).simplices]
    middles = copies[triangles].mean(axis=1)
    inside = ((middles >= 0) & (middles < sides)).all(axis=1)
    return from_cells(points, np.unique(np.sort(triangles[inside] % len(points)), axis=0), periods=sides)


def open_cubic(size: Size) -> CellComplex:
    """The 3D surface code's lattice: L layers of L x L faces, with rough boundaries across x and y."""
    a, b, c = sides_of(size, 3)
    torus = hypercubic((a + 1, b + 1, c + 1))
    x, y, z = torus.centres[0].T
    return torus.cut(within=z < c, touching=(x > 0) & (x < a) & (y > 0) & (y < b))


def rotated_cubic(size: Size) -> CellComplex:
    """The rotated 3D surface code's lattice: open cubic, with its sides turned by 45 degrees about z."""
    a, b, c = sides_of(size, 3)
    torus = hypercubic((a + b + 2, a + b + 2, c + 1))
    x, y, z = torus.centres[0].T
    u, v = x + y - (a + b + 2), x - y + b // 2
    return torus.cut(within=(v >= 0) & (v <= b), touching=(u > -a // 2) & (u < a // 2) & (z > 0) & (z < c))


def open_rhombic(size: Size) -> CellComplex:
    """The rhombic lattice in a box of side L, with rough boundaries across x and y."""
    a, b, c = sides_of(size, 3)
    torus = rhombic([side + 2 + side % 2 for side in (a, b, c)])
    x, y, z = torus.centres[0].T
    return torus.cut(within=z <= 2 * c, touching=(x > 0) & (x < 2 * a) & (y > 0) & (y < 2 * b))


def sides_of(size: Size, dimension: int | None, *, default: int = 3, smallest: int = 2) -> list[int]:
    sides = np.asarray(size)
    if sides.ndim == 0:
        sides = np.full(default if dimension is None else min(max(dimension, 0), MAX_DIMENSION + 1), sides)
    if not 2 <= sides.size <= MAX_DIMENSION:
        raise ValueError(f"The dimension must be from 2 to {MAX_DIMENSION}; got {dimension or sides.size}.")
    if sides.ndim != 1 or dimension not in (None, len(sides)):
        raise ValueError(f"size must be one number, or {dimension} of them; got {size}.")
    if sides.dtype.kind not in "iu" or sides.min() < smallest:
        raise ValueError(f"size must be a whole number, at least {smallest}; got {size}.")
    if math.prod(sides.tolist()) > MAX_CELLS:
        raise ValueError(f"Size {size} is past the limit of {MAX_CELLS:,} cells. Use a smaller size.")
    return [int(side) for side in sides]


def _torus(cells: list[Array], unit: int, sides: list[int]) -> CellComplex:
    if len(cells) * math.prod(sides) > MAX_CELLS:
        raise ValueError(f"Size {sides} is past the limit of {MAX_CELLS:,} cells. Use a smaller size.")
    return periodic(cells, [unit] * len(sides), sides)


def _simplices(steps: Array) -> list[Array]:
    """One simplex for each order in which the steps can be taken."""
    return [np.cumsum([0 * steps[0], *order], axis=0) for order in itertools.permutations(steps)]
