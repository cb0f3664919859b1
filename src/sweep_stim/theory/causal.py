"""The causal structure that a sweep direction gives a lattice, and the paper's conditions (i) to (v) on it."""

from __future__ import annotations

import functools
import heapq
import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from sweep_stim._base.arrays import Floats, Indices
from sweep_stim._base.gf2 import Span
from sweep_stim.lattices import CellComplex

# On a torus the order is only local, so it is worked out in the plane that covers the torus. A point
# there is a vertex, followed by how many times it is carried around each axis.
Point = tuple[int, ...]
FUTURE, PAST = 1, -1  # A "way" to follow edges. It is also the sign of the change in height.

_TILT = 1e-3  # The default direction leans this far from the diagonal, so that no edge is level.
_LEVEL = 1e-12  # An edge that rises by less, for a direction of unit size, is perpendicular but for rounding.
_SAME_HEIGHT = 1e-9  # Heights that differ by less are equal but for rounding.
_CACHE_SIZE = 2**15  # Checking the paper's conditions visits several times fewer points than this.
_SEARCH_REACH = 4  # A bound is sought within this many times its vertices' spread. The paper's c_D is 2 on bcc.
_MAX_WALLS = 2**12  # Each local wall at a vertex needs its own diamond, so this many take some seconds.


class NoDiamond(ValueError):
    """The vertices have no unique supremum or infimum."""


class CausalStructure:
    """The partial order of a lattice's vertices, which are given by number.

    On a torus, the vertices passed to one call must lie within half the torus of the first.

    Args:
        lattice: Any cell complex.
        direction: The sweep direction, shape (d,), perpendicular to no edge. Defaults to one near (1, ..., 1).

    Attributes:
        vertices_of: `vertices_of(k)[cell]` lists a k-cell's vertices.
        star: `star(k)[vertex]` lists the k-cells that contain a vertex.

    >>> from sweep_stim.lattices import lattice
    >>> order = CausalStructure(lattice("square", 8))
    >>> order.supremum([1, 8]), sorted(order.diamond([1, 8]))
    (9, [0, 1, 8, 9])
    """

    def __init__(self, lattice: CellComplex, direction: npt.ArrayLike | None = None) -> None:
        self.lattice = lattice
        tilted = 1 + _TILT * np.exp(-np.arange(lattice.dimension))
        self.direction: Floats = tilted if direction is None else np.asarray(direction, float)
        if self.direction.shape != (lattice.dimension,) or not np.isfinite(self.direction).all():
            raise ValueError(f"direction must be {lattice.dimension} finite numbers; got {direction!r}.")
        self._positions = lattice.centres[0]
        self._heights = (self._positions @ self.direction).tolist()
        self._period_heights = (lattice.period_vectors @ self.direction).tolist()
        self._turns_per_length = np.linalg.pinv(lattice.period_vectors)
        # Diamonds overlap, so the same points are asked about again and again.
        self._height = functools.lru_cache(_CACHE_SIZE)(self._find_height)
        self._neighbours = functools.lru_cache(_CACHE_SIZE)(self._find_neighbours)
        self._adjacent = self._orient_edges()
        rises = [self.height(p) - self._heights[v] for v, points in enumerate(self._adjacent[FUTURE]) for p in points]
        self._longest_edge = max(rises, default=0.0)
        self.vertices_of = functools.cache(lambda k: lattice.faces(k, 0).lists())
        self.star = functools.cache(lambda k: lattice.faces(k, 0).transposed(lattice.num_cells(0)).lists())

    def _orient_edges(self) -> dict[int, list[list[Point]]]:
        """Each vertex's neighbours in the future and in the past, as points relative to the vertex's first copy."""
        neighbours: dict[int, list[list[Point]]] = {way: [[] for _ in self._heights] for way in (FUTURE, PAST)}
        level = _LEVEL * np.abs(self.direction).max()
        # An edge with one end leaves through a rough boundary.
        edges = {edge: ends for edge, ends in enumerate(self.lattice.facets[1].lists()) if len(ends) == 2}
        steps = [(edge, *pair) for edge, ends in edges.items() for pair in (ends, ends[::-1])]
        _, starts, others = np.array(steps, np.int64).reshape(-1, 3).T
        for (edge, vertex, _), there in zip(steps, self._nearest_copies(others, starts), strict=True):
            rise = self.height(there) - self._heights[vertex]
            if abs(rise) <= level:
                raise ValueError(f"The sweep direction is perpendicular to edge {edge}, {edges[edge]}. Tilt it.")
            neighbours[FUTURE if rise > 0 else PAST][vertex].append(there)
        return neighbours

    def future(self, vertex: int, steps: int | None = None) -> set[int]:
        """The vertices that succeed `vertex`, itself included, within `steps` edges (required on a torus)."""
        return self._cone(vertex, steps, FUTURE)

    def past(self, vertex: int, steps: int | None = None) -> set[int]:
        """The vertices that precede `vertex`, as for `future`."""
        return self._cone(vertex, steps, PAST)

    def supremum(self, vertices: Iterable[int]) -> int:
        """The earliest vertex that succeeds them all. Raises `NoDiamond` if there is no single one."""
        return self.bound(self.points(vertices), FUTURE)[0]

    def infimum(self, vertices: Iterable[int]) -> int:
        """The latest vertex that precedes them all. Raises `NoDiamond` if there is no single one."""
        return self.bound(self.points(vertices), PAST)[0]

    def diamond(self, vertices: Iterable[int]) -> set[int]:
        """The vertices of the causal diamond: the future of the infimum and the past of the supremum."""
        return {point[0] for point in self.diamond_of(self.points(vertices))}

    def distance(self, u: int, w: int) -> float:
        """The causal distance: the length of the shortest causal path, or infinity if there is none."""
        return self.path_lengths(*self.points([u, w]))[0]

    def longest_path(self, u: int, w: int) -> float:
        """The length of the longest causal path, or infinity if there is none."""
        return self.path_lengths(*self.points([u, w]))[1]

    def future_star(self, vertex: int, k: int) -> list[int]:
        """The k-cells that contain `vertex` and lie in its future."""
        cells = self.star(k)[vertex]
        return [c for c in cells if min(map(self.height, self.corners(vertex, k, [c]))) >= self._heights[vertex]]

    def trailing_vertices(self, wall: Iterable[int], k: int = 2) -> set[int]:
        """The vertices at which a domain wall, a set of (k-1)-cells, lies wholly in the future."""
        wall = set(wall)
        touched = {vertex for check in wall for vertex in self.vertices_of(k - 1)[check]}
        return {v for v in touched if wall.intersection(self.star(k - 1)[v]) <= set(self.future_star(v, k - 1))}

    # The rest works on points of the covering plane.

    def points(self, vertices: Iterable[int]) -> list[Point]:
        """The points of the covering plane that are copies of the vertices, and nearest to the first.

        A point is a vertex, followed by how many times it is carried round each of the torus's periods.
        """
        numbers = np.array(list(vertices), np.int64)
        if not len(numbers) or numbers.min() < 0 or numbers.max() >= len(self._heights):
            raise ValueError(f"Expected vertices from 0 to {len(self._heights) - 1}; got {numbers.tolist()}.")
        return self._nearest_copies(numbers, numbers[:1])

    def _nearest_copies(self, vertices: Indices, origins: Indices) -> list[Point]:
        """Each vertex's copy that is nearest to its origin, or to the only one."""
        offsets = self._positions[vertices] - self._positions[origins]
        turns = np.round((self.lattice.shortest(offsets) - offsets) @ self._turns_per_length).astype(np.int64)
        return [tuple(row) for row in np.column_stack([vertices, turns]).tolist()]

    def corners(self, vertex: int, k: int, cells: Iterable[int]) -> list[Point]:
        """The points of some k-cells that contain `vertex`."""
        return self.points([vertex, *(corner for cell in cells for corner in self.vertices_of(k)[cell])])

    def height(self, point: Point) -> float:
        """How far along the sweep direction a point lies."""
        return self._height(point)

    def _find_height(self, point: Point) -> float:
        return float(self._heights[point[0]] + sum(n * h for n, h in zip(point[1:], self._period_heights, strict=True)))

    def neighbours(self, point: Point, way: int) -> Iterator[Point]:
        """The points one edge into the future (`way` = 1) or the past (-1)."""
        return iter(self._neighbours(point, way))

    def _find_neighbours(self, point: Point, way: int) -> list[Point]:
        steps = self._adjacent[way][point[0]]
        return [(vertex, *(a + b for a, b in zip(point[1:], turns, strict=True))) for vertex, *turns in steps]

    def bound(self, points: Iterable[Point], way: int) -> Point:
        """The supremum (`way` = 1) or the infimum (-1) of some points. Raises `NoDiamond` if there is no one."""
        inputs = frozenset(points)
        bounds = list(itertools.islice(self._minimal_bounds(inputs, way), 2))
        if len(bounds) == 1:
            return bounds[0]
        which = "nothing nearby bounds them"
        if bounds:
            which = f"vertices {bounds[0][0]} and {bounds[1][0]} both bound them, and neither precedes the other"
        name = "supremum" if way == FUTURE else "infimum"
        raise NoDiamond(f"Vertices {sorted(point[0] for point in inputs)} have no {name}: {which}.")

    def _minimal_bounds(self, inputs: frozenset[Point], way: int) -> Iterator[Point]:
        """The points that follow all the inputs, and no other such point, in order of height."""
        # For each point that is reached, a bit for each input that it follows, and one more if it follows a bound.
        follows = {point: 1 << i for i, point in enumerate(inputs)}
        after_a_bound = 1 << len(inputs)
        all_inputs = after_a_bound - 1
        heap = sorted((way * self.height(point), point) for point in inputs)
        horizon = heap[-1][0] + _SEARCH_REACH * (self._spread(inputs) + self._longest_edge)
        while heap and heap[0][0] <= horizon:
            height, point = heapq.heappop(heap)
            if follows[point] == all_inputs:
                yield point
                if point in inputs:
                    return  # Every other bound follows this input.
                follows[point] |= after_a_bound
                horizon = height + 2 * self._longest_edge  # A second bound is sought only within two edges.
            inherited = follows[point]
            for other in self._neighbours(point, way):
                if other in follows:
                    follows[other] |= inherited
                else:
                    follows[other] = inherited
                    heapq.heappush(heap, (way * self._height(other), other))

    def _spread(self, points: Iterable[Point]) -> float:
        """An upper bound on the difference in height across the points' bounding box."""
        positions = [self._positions[point[0]] + point[1:] @ self.lattice.period_vectors for point in points]
        return float(np.ptp(positions, axis=0).sum() * np.abs(self.direction).max())

    def diamond_of(self, points: Iterable[Point]) -> set[Point]:
        """The causal diamond of some points."""
        points = list(points)
        return self._between(self.bound(points, PAST), self.bound(points, FUTURE))

    def path_lengths(self, a: Point, b: Point) -> tuple[float, float]:
        """The lengths of the shortest and the longest causal path, or infinities if there is none."""
        low, high = sorted((a, b), key=self.height)
        lengths = {low: (0.0, 0.0)}
        for point in sorted(self._between(low, high), key=self.height)[1:]:
            before = [lengths[other] for other in self.neighbours(point, PAST) if other in lengths]
            lengths[point] = 1 + min(each[0] for each in before), 1 + max(each[1] for each in before)
        return lengths.get(high, (math.inf, math.inf))

    def _between(self, low: Point, high: Point) -> set[Point]:
        return self._reachable(low, FUTURE, self.height(high)) & self._reachable(high, PAST, self.height(low))

    def _reachable(self, start: Point, way: int, height: float = math.nan, steps: float = math.inf) -> set[Point]:
        """The points that follow `start` within so many steps, and are not beyond the height."""
        found, frontier = {start}, {start}
        while frontier and steps > 0:
            ahead = {other for point in frontier for other in self.neighbours(point, way)} - found
            frontier = {point for point in ahead if not way * (self.height(point) - height) > _SAME_HEIGHT}
            found, steps = found | frontier, steps - 1
        return found

    def _cone(self, vertex: int, steps: int | None, way: int) -> set[int]:
        if steps is None and self.lattice.periods.any():
            raise ValueError("On a torus every vertex is eventually in the future and the past. Give steps.")
        reached = self._reachable(self.points([vertex])[0], way, steps=math.inf if steps is None else steps)
        return {point[0] for point in reached}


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
