"""The causal structure that a sweep direction gives a lattice."""

from __future__ import annotations

import functools
import heapq
import math
from collections.abc import Iterable, Iterator

import numpy as np
import numpy.typing as npt

from sweep_stim._base.arrays import Array
from sweep_stim.lattices import CellComplex

# On a torus the order is only local, so it is worked out in the plane that covers the torus. A point
# there is a vertex, followed by how many times it is carried around each axis.
Point = tuple[int, ...]


class NoDiamond(ValueError):
    """The vertices have no unique supremum or infimum."""


class CausalStructure:
    """The partial order of a lattice's vertices, which are given by number.

    On a torus, the vertices passed to one call must lie within half the torus of the first.

    Args:
        direction: The sweep direction, perpendicular to no edge. Defaults to one close to (1, ..., 1).

    >>> from sweep_stim.lattices import lattice
    >>> order = CausalStructure(lattice("square", 8))
    >>> order.supremum([1, 8]), sorted(order.diamond([1, 8]))
    (9, [0, 1, 8, 9])
    """

    def __init__(self, lattice: CellComplex, direction: npt.ArrayLike | None = None) -> None:
        self.lattice = lattice
        tilted = 1 + 1e-3 * np.exp(-np.arange(lattice.dimension))
        self.direction: Array = tilted if direction is None else np.asarray(direction, float)
        if self.direction.shape != (lattice.dimension,) or not np.isfinite(self.direction).all():
            raise ValueError(f"direction must be {lattice.dimension} finite numbers; got {direction!r}.")
        self._positions = lattice.centres[0]
        self._heights = (self._positions @ self.direction).tolist()
        self._turn_heights = (lattice.periods * self.direction).tolist()
        # For the future (1) and the past (-1): each vertex's neighbours, as points when it is at the origin.
        self._next: dict[int, list[list[Point]]] = {way: [[] for _ in self._heights] for way in (1, -1)}
        self._longest_edge = 0.0
        for edge, ends in enumerate(lattice.facets[1].lists()):
            if len(ends) == 2:
                for vertex, other in (ends, ends[::-1]):
                    here, there = self.points([vertex, other])
                    rise = self.height(there) - self.height(here)
                    if abs(rise) <= 1e-12 * np.abs(self.direction).max():
                        raise ValueError(f"The sweep direction is perpendicular to edge {edge}, {ends}. Tilt it.")
                    self._next[1 if rise > 0 else -1][vertex].append(there)
                    self._longest_edge = max(self._longest_edge, rise)
        self.vertices_of = functools.cache(lambda k: lattice.faces(k, 0).lists())
        self.star = functools.cache(lambda k: lattice.faces(k, 0).transposed(lattice.num_cells(0)).lists())

    def future(self, vertex: int, steps: int | None = None) -> set[int]:
        """The vertices that succeed `vertex`, itself included, within `steps` edges (required on a torus)."""
        return self._cone(vertex, steps, 1)

    def past(self, vertex: int, steps: int | None = None) -> set[int]:
        """The vertices that precede `vertex`, as for `future`."""
        return self._cone(vertex, steps, -1)

    def supremum(self, vertices: Iterable[int]) -> int:
        """The earliest vertex that succeeds them all. Raises `NoDiamond` if there is no single one."""
        return self.bound(self.points(vertices), 1)[0]

    def infimum(self, vertices: Iterable[int]) -> int:
        """The latest vertex that precedes them all. Raises `NoDiamond` if there is no single one."""
        return self.bound(self.points(vertices), -1)[0]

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
        """The copies of the vertices that are nearest to the first."""
        numbers = np.array(list(vertices), np.int64)
        if not len(numbers) or numbers.min() < 0 or numbers.max() >= len(self._heights):
            raise ValueError(f"Expected vertices from 0 to {len(self._heights) - 1}; got {numbers.tolist()}.")
        periods = np.where(self.lattice.periods > 0, self.lattice.periods, np.inf)
        turns = np.round((self._positions[numbers[0]] - self._positions[numbers]) / periods).astype(np.int64)
        return [tuple(row) for row in np.column_stack([numbers, turns]).tolist()]

    def corners(self, vertex: int, k: int, cells: Iterable[int]) -> list[Point]:
        """The points of some k-cells that contain `vertex`."""
        return self.points([vertex, *(corner for cell in cells for corner in self.vertices_of(k)[cell])])

    def height(self, point: Point) -> float:
        return float(self._heights[point[0]] + sum(n * h for n, h in zip(point[1:], self._turn_heights, strict=True)))

    def neighbours(self, point: Point, way: int) -> Iterator[Point]:
        for vertex, *turns in self._next[way][point[0]]:
            yield (vertex, *(a + b for a, b in zip(point[1:], turns, strict=True)))

    def bound(self, points: Iterable[Point], way: int) -> Point:
        """The supremum (`way` = 1) or infimum (-1). Visits points by height, noting which inputs they follow."""
        follows = {point: 1 << i for i, point in enumerate(set(points))}
        inputs, everything = list(follows), (1 << len(follows)) - 1
        after_best = everything + 1
        heap = sorted((way * self.height(point), point) for point in follows)
        spread = np.ptp([self._positions[p[0]] + self.lattice.periods * p[1:] for p in inputs], axis=0).sum()
        horizon = heap[-1][0] + 4 * (spread * np.abs(self.direction).max() + self._longest_edge)
        best = None
        while heap and heap[0][0] <= horizon:
            height, point = heapq.heappop(heap)
            if follows[point] == everything:
                if best is not None:
                    break
                best, horizon = point, height + 2 * self._longest_edge
                follows[point] |= after_best
            for other in self.neighbours(point, way):
                if other not in follows:
                    heapq.heappush(heap, (way * self.height(other), other))
                follows[other] = follows.get(other, 0) | follows[point]
        else:
            if best is not None:
                return best
        which = (
            f"vertices {best[0]} and {point[0]} both bound them, and neither precedes the other"
            if best
            else "nothing nearby bounds them"
        )
        raise NoDiamond(
            f"Vertices {sorted(p[0] for p in inputs)} have no {'supremum' if way > 0 else 'infimum'}: {which}."
        )

    def diamond_of(self, points: Iterable[Point]) -> set[Point]:
        points = list(points)
        return self._between(self.bound(points, -1), self.bound(points, 1))

    def path_lengths(self, a: Point, b: Point) -> tuple[float, float]:
        """The shortest and the longest causal path."""
        low, high = sorted((a, b), key=self.height)
        lengths = {low: (0.0, 0.0)}
        for point in sorted(self._between(low, high), key=self.height)[1:]:
            before = [lengths[other] for other in self.neighbours(point, -1) if other in lengths]
            lengths[point] = 1 + min(each[0] for each in before), 1 + max(each[1] for each in before)
        return lengths.get(high, (math.inf, math.inf))

    def _between(self, low: Point, high: Point) -> set[Point]:
        return self._reach(low, 1, self.height(high)) & self._reach(high, -1, self.height(low))

    def _reach(self, start: Point, way: int, height: float = math.nan, steps: float = math.inf) -> set[Point]:
        found, frontier = {start}, {start}
        while frontier and steps > 0:
            ahead = {other for point in frontier for other in self.neighbours(point, way)} - found
            frontier = {point for point in ahead if not way * (self.height(point) - height) > 1e-9}
            found, steps = found | frontier, steps - 1
        return found

    def _cone(self, vertex: int, steps: int | None, way: int) -> set[int]:
        if steps is None and self.lattice.periods.any():
            raise ValueError("On a torus every vertex is eventually in the future and the past. Give steps.")
        reached = self._reach(self.points([vertex])[0], way, steps=math.inf if steps is None else steps)
        return {point[0] for point in reached}
