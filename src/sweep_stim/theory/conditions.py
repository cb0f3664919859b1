"""The paper's conditions (i) to (v) on a lattice, and the threshold that they prove."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sweep_stim._base.gf2 import Span
from sweep_stim.theory.causal import FUTURE, PAST, CausalStructure, NoDiamond, Point

_MAX_WALLS = 2**12  # Each local wall at a vertex needs its own diamond, so this many take some seconds.


@dataclass(frozen=True)
class Counterexample:
    """Where a lattice fails one of the paper's conditions.

    Attributes:
        condition: "i" or "ii".
        vertices: For (i), vertices that have no diamond. For (ii), the one trailing vertex.
        wall: For (ii), the (k-1)-cells at that vertex that cannot be pushed on.
        reason: The same in words.
    """

    condition: str
    vertices: tuple[int, ...]
    wall: tuple[int, ...]
    reason: str


@dataclass(frozen=True)
class Constants:
    """The constants of conditions (iii) to (v), and the most k-cells at one vertex.

    Attributes:
        dimension: The lattice's, d.
        c_b: A ball of radius R is covered by c_B (R / r)^d balls of radius r.
        c_d: A set's diamond has at most c_D times its diameter.
        c_p: A causal path is at most c_P times as long as the distance between its ends.
        star: The most k-cells at one vertex.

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

    Args:
        order: The lattice and its sweep direction.
        k: The dimension of the cells that hold the spins.
        radius: In edges.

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
    """A trailing wall at the vertex that no future cells within its diamond match, or () if there is none."""
    # A wall at the vertex is a bit mask over the checks there.
    bit = {check: 1 << i for i, check in enumerate(order.star(k - 1)[vertex])}
    facets = order.lattice.facets[k]
    wall_of = {cell: sum(bit.get(check, 0) for check in facets.row(cell).tolist()) for cell in order.star(k)[vertex]}
    future = sum(bit[check] for check in order.future_star(vertex, k - 1))
    basis = _trailing_basis(list(wall_of.values()), future, len(bit))
    if 2 ** len(basis) > _MAX_WALLS:
        raise ValueError(f"Vertex {vertex} has 2^{len(basis)} local walls, too many to test. Use a smaller k or d.")
    corners = {cell: set(order.corners(vertex, k, [cell])) for cell in order.future_star(vertex, k)}
    for wall in _nonzero_sums(basis):
        checks = tuple(check for check in bit if wall & bit[check])
        diamond = order.diamond_of(order.corners(vertex, k - 1, checks))
        if wall not in Span(wall_of[cell] for cell in corners if corners[cell] <= diamond):
            return checks
    return ()


def _trailing_basis(walls: list[int], future: int, num_checks: int) -> list[int]:
    """A basis of the sums of `walls` that lie wholly within the mask `future`."""
    # Elimination clears the highest bits first, so a copy of the past checks goes above the rest.
    stacked = Span((wall & ~future) << num_checks | wall for wall in walls)
    return [wall for wall in stacked.echelon() if not wall >> num_checks]


def _nonzero_sums(basis: list[int]) -> list[int]:
    sums = [0]
    for each in basis:
        sums += [total ^ each for total in sums]
    return sums[1:]


def measure_constants(order: CausalStructure, k: int = 2, *, radius: int = 2) -> Constants:
    """The least constants that hold near each type of vertex. A larger region may need more.

    c_B is from a greedy cover, and c_D from the diamonds of pairs and triples of vertices.

    Args:
        order: The lattice and its sweep direction.
        k: The dimension of the cells that hold the spins.
        radius: Of the region, in edges.
    """
    metric = _Metric(order)
    origins = [order.points([vertex])[0] for vertex in _representatives(order)]
    c_b, c_d, c_p = (
        max([1.0, *(ratio for origin in origins for ratio in ratios(metric, origin, radius))])
        for ratios in (_covering_ratios, _diamond_ratios, _path_ratios)
    )
    return Constants(order.lattice.dimension, c_b, c_d, c_p, max(map(len, order.star(k))))


class _Metric:
    """Distance along the lattice's edges, whichever way they point."""

    def __init__(self, order: CausalStructure) -> None:
        self.order = order
        self.ball = functools.cache(functools.partial(_ball, order))
        self.distance = functools.cache(self._distance)

    def _distance(self, a: Point, b: Point) -> int:
        # Carried round the torus until `a` is at its origin, the pair can use that vertex's balls.
        start = (a[0],) + (0,) * self.order.lattice.dimension
        end = (b[0], *(y - x for x, y in zip(a[1:], b[1:], strict=True)))
        return next(radius for radius in itertools.count() if end in self.ball(start, radius))

    def diameter(self, points: set[Point]) -> int:
        return max(self.distance(a, b) for a, b in itertools.combinations(points, 2))


def _covering_ratios(metric: _Metric, origin: Point, radius: int) -> Iterator[float]:
    """The number of small balls in a greedy cover of a large one, divided by the ratio of their volumes."""
    # The paper's B(r) holds the cells at the vertices nearer than r, so it reaches to distance r.
    for large, small in itertools.combinations(range(radius + 1, 0, -1), 2):
        left, count = set(metric.ball(origin, large)), 0
        while left:
            candidates = [metric.ball(centre, small) for centre in sorted(metric.ball(min(left), small))]
            left = min((left - ball for ball in candidates), key=len)
            count += 1
        yield count / (large / small) ** metric.order.lattice.dimension


def _diamond_ratios(metric: _Metric, origin: Point, radius: int) -> Iterator[float]:
    """The ratio of a diamond's diameter to that of its vertices, for nearby pairs and for triples of neighbours."""
    near, far = (sorted(metric.ball(origin, reach) - {origin}) for reach in (1, radius))
    for others in [*itertools.combinations(far, 1), *itertools.combinations(near, 2)]:
        points = {origin, *others}
        yield metric.diameter(metric.order.diamond_of(points)) / metric.diameter(points)


def _path_ratios(metric: _Metric, origin: Point, radius: int) -> Iterator[float]:
    """The ratio of the longest causal path to the distance, for each nearby pair that has such a path."""
    for other in metric.ball(origin, radius) - {origin}:
        longest = metric.order.path_lengths(origin, other)[1]
        if np.isfinite(longest):
            yield longest / metric.distance(origin, other)


def _representatives(order: CausalStructure) -> list[int]:
    """One vertex of each type on a torus, and otherwise all."""
    if not order.lattice.periods.any():
        return list(range(order.lattice.num_cells(0)))
    return [int(vertex) for vertex in np.unique(order.lattice.types[0], return_index=True)[1]]


def _ball(order: CausalStructure, centre: Point, radius: int) -> set[Point]:
    """The points within `radius` edges of the centre, whichever way the edges point."""
    found, frontier = {centre}, {centre}
    for _ in range(radius):
        reached = {other for point in frontier for way in (FUTURE, PAST) for other in order.neighbours(point, way)}
        frontier = reached - found
        found |= frontier
    return found
