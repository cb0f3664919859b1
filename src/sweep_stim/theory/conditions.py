"""The paper's conditions (i) to (v) on a lattice, and the threshold that they prove."""

from __future__ import annotations

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from sweep_stim._base.gf2 import independent
from sweep_stim.theory.causal import CausalStructure, NoDiamond, Point

_MAX_WALLS = 2**12


@dataclass(frozen=True)
class Counterexample:
    """`condition` is "i" or "ii". For (ii), `wall` is the (k-1)-cells at `vertices[0]` that cannot be pushed on."""

    condition: str
    vertices: tuple[int, ...]
    wall: tuple[int, ...]
    reason: str


@dataclass(frozen=True)
class Constants:
    """The constants of conditions (iii) to (v), and the most k-cells at one vertex.

    >>> f"{Constants(dimension=3, c_b=24, c_d=2, c_p=3, star=36).threshold_bound:.1e}"
    '3.5e-16'
    """

    dimension: int
    c_b: float
    c_d: float
    c_p: float
    star: int

    @property
    def threshold_bound(self) -> float:
        """The paper's lower bound on the threshold with perfect measurements, for Q = 6 c_D c_P."""
        return float(1 / (((12 * self.c_d * self.c_p) ** self.dimension * self.c_b) ** 2 * self.star))


def check_conditions(order: CausalStructure, k: int = 2, *, radius: int = 2) -> Counterexample | None:
    """Tests (i) on pairs of vertices up to `radius` apart, and (ii) on every local wall, at each type of vertex.

    Returns:
        The first counterexample, or None.
    """
    for vertex in _representatives(order):
        origin = order.points([vertex])[0]
        try:
            for other in _ball(order, origin, radius):
                vertices: tuple[int, ...] = (vertex, other[0])
                order.diamond_of([origin, other])
            vertices = (vertex,)
            if wall := _stuck_wall(order, vertex, k):
                reason = f"No {k}-cells in the future of vertex {vertex} match this wall within its diamond."
                return Counterexample("ii", vertices, wall, reason)
        except NoDiamond as failure:
            return Counterexample("i", vertices, (), str(failure))
    return None


def _stuck_wall(order: CausalStructure, vertex: int, k: int) -> tuple[int, ...]:
    facets = order.lattice.facets[k]
    bit = {check: 1 << i for i, check in enumerate(order.star(k - 1)[vertex])}
    local = {cell: sum(bit.get(check, 0) for check in facets.row(cell).tolist()) for cell in order.star(k)[vertex]}
    future = sum(bit[check] for check in order.future_star(vertex, k - 1))
    # Eliminate the past checks first: the sums of cells that are left lie wholly in the future.
    shift = len(bit)
    basis = [
        wall for wall in independent([(wall & ~future) << shift | wall for wall in local.values()]) if not wall >> shift
    ]
    if 2 ** len(basis) > _MAX_WALLS:
        raise ValueError(f"Vertex {vertex} has 2^{len(basis)} local walls, too many to test. Use a smaller k or d.")
    walls = [0]
    for each in basis:
        walls += [wall ^ each for wall in walls]
    cells = {cell: set(order.corners(vertex, k, [cell])) for cell in order.future_star(vertex, k)}
    for wall in walls[1:]:
        checks = tuple(check for check in bit if wall & bit[check])
        diamond = order.diamond_of(order.corners(vertex, k - 1, checks))
        inside = [local[cell] for cell, corners in cells.items() if corners <= diamond]
        if len(independent([*inside, wall])) > len(independent(inside)):
            return checks
    return ()


def measure_constants(order: CausalStructure, k: int = 2, *, radius: int = 2) -> Constants:
    """The least constants that hold within `radius` of each type of vertex. A larger region may need more.

    c_B is from a greedy cover, and c_D from the diamonds of pairs and triples of vertices.
    """
    d = order.lattice.dimension
    ball = functools.cache(lambda point, r: _ball(order, point, r))

    def distance(a: Point, b: Point) -> int:
        start = (a[0],) + (0,) * d
        end = (b[0], *(y - x for x, y in zip(a[1:], b[1:], strict=True)))
        return next(r for r in itertools.count() if end in ball(start, r))

    def diameter(points: set[Point]) -> int:
        return max(distance(a, b) for a, b in itertools.combinations(points, 2))

    c_b = c_d = c_p = 1.0
    for vertex in _representatives(order):
        origin = order.points([vertex])[0]
        for large, small in itertools.combinations(range(radius + 1, 0, -1), 2):
            left, count = set(ball(origin, large)), 0
            while left:  # B(r) holds the cells at the vertices nearer than r, so it reaches to distance r.
                centre = max(sorted(ball(min(left), small)), key=lambda point: len(left & ball(point, small)))
                left, count = left - ball(centre, small), count + 1
            c_b = max(c_b, count / (large / small) ** d)
        near, far = (sorted(ball(origin, r) - {origin}) for r in (1, radius))
        for others in [*itertools.combinations(far, 1), *itertools.combinations(near, 2)]:
            c_d = max(c_d, diameter(order.diamond_of([origin, *others])) / diameter({origin, *others}))
        for other in far:
            longest = order.path_lengths(origin, other)[1]
            c_p = max(c_p, longest / distance(origin, other) if np.isfinite(longest) else 1)
    return Constants(d, c_b, c_d, c_p, max(map(len, order.star(k))))


def _representatives(order: CausalStructure) -> list[int]:
    if not order.lattice.periods.any():
        return list(range(order.lattice.num_cells(0)))
    return [int(vertex) for vertex in np.unique(order.lattice.types[0], return_index=True)[1]]


def _ball(order: CausalStructure, centre: Point, radius: int) -> set[Point]:
    found, frontier = {centre}, {centre}
    for _ in range(radius):
        frontier = {other for point in frontier for way in (1, -1) for other in order.neighbours(point, way)} - found
        found |= frontier
    return found
