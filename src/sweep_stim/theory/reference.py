"""The paper's definitions, literally and slowly, with sets. The kernel is tested against them bit for bit."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from sweep_stim._base.arrays import Floats
from sweep_stim.theory.causal import CausalStructure

Chain = frozenset[int]  # Cells of one dimension, by number.

# The paper leaves ties open. The decoders break those between cells of one height along (1, r, r^2, ...).
_SIDEWAYS_RATIO = np.exp(-0.9)
_DECIMALS = 7  # Heights that agree to this many places are equal but for rounding.


class SweepRule:
    """The Sweep Rule, or the Greedy Sweep Rule, for spins on the k-cells of a periodic lattice.

    A chain is a frozenset of cells by number. A domain wall `sigma` is a chain of (k-1)-cells.

    Args:
        order: The lattice and its sweep direction.
        k: The dimension of the cells that hold the spins.
        greedy: Whether a vertex acts on part of its wall when it is not trailing.

    >>> from sweep_stim.lattices import lattice
    >>> rule = SweepRule(CausalStructure(lattice("square", 8)), greedy=False)
    >>> rule.step(rule.boundary([27]))
    frozenset({27})
    """

    def __init__(self, order: CausalStructure, k: int = 2, *, greedy: bool) -> None:
        self.order, self.k, self.greedy = order, k, greedy
        self._facets = [frozenset(row) for row in order.lattice.facets[k].lists()]
        self._future = functools.cache(order.future_star)
        self._faces_joining = functools.cache(self._find_faces_joining)
        self._rank = functools.cache(self._find_rank)
        self._corners = functools.cache(lambda v, cell: order.corners(v, k, [cell]))

    def boundary(self, cells: Iterable[int]) -> Chain:
        """The domain wall of some k-cells: the (k-1)-cells that lie on an odd number of them."""
        return functools.reduce(frozenset.__xor__, (self._facets[cell] for cell in cells), frozenset())

    def at(self, v: int, sigma: Chain) -> Chain:
        """The restriction of a domain wall to the neighbourhood of v."""
        return sigma.intersection(self.order.star(self.k - 1)[v])

    def choices(self, v: int, sigma: Chain) -> list[Chain]:
        """Every phi(v) that the rule allows. Each choice among them defines one rule of the family."""
        local = self.at(v, sigma)
        if not local or not (self.greedy or local <= set(self._future(v, self.k - 1))):
            return [frozenset()]
        boundaries = {phi: self.at(v, self.boundary(phi)) for phi in self._inside_diamond(v, local)}
        if not self.greedy:
            return [phi for phi, wall in boundaries.items() if wall == local] or [frozenset()]
        contained = {phi: len(local ^ wall) for phi, wall in boundaries.items() if wall <= local}
        least = min(contained.values())
        return [phi for phi, left in contained.items() if left == least]

    def phi(self, v: int, sigma: Chain) -> Chain:
        """The k-cells that vertex v flips, one of its `choices`.

        For k = 2 it is the decoders' choice: pair off the future edges, the nearest pairs first and then the
        highest, and join each pair by the fewest and lowest faces.
        """
        if self.k > 2:
            return self.choices(v, sigma)[0]
        local = self.at(v, sigma)
        edges = sorted(local.intersection(self._future(v, 1)), key=lambda e: self._rank(v, 1, e), reverse=True)
        if not self.greedy and (len(edges) < len(local) or len(edges) % 2):
            return frozenset()
        phi, paired = frozenset[int](), set[int]()
        for pair in sorted(itertools.combinations(edges, 2), key=lambda pair: len(self._faces_joining(v, pair))):
            if paired.isdisjoint(pair):
                phi, paired = phi ^ self._faces_joining(v, pair), paired.union(pair)
        return phi

    def step(self, sigma: Chain) -> Chain:
        """The cells to flip when the rule is applied to every vertex at once."""
        vertices = {v for check in sigma for v in self.order.vertices_of(self.k - 1)[check]}
        return frozenset(cell for v in vertices for cell in self.phi(v, sigma))

    def decode(self, rounds: Sequence[Iterable[int]], t_max: int) -> tuple[Chain, bool]:
        """The Sweep Decoder: one step after each noisy round, and then steps until the wall is gone.

        Args:
            rounds: For each round, the checks that changed. The last round is perfect.
            t_max: The paper's T_max: the wall must be gone within T_max - 1 steps after the last round.

        Returns:
            The correction, and False for FAIL.
        """
        sigma = rho = frozenset[int]()
        for changed in rounds[:-1]:
            sigma = sigma.symmetric_difference(changed)
            sigma, rho = self._advance(sigma, rho)
        sigma = sigma.symmetric_difference(rounds[-1])
        t = 1
        while sigma and t < t_max:
            sigma, rho = self._advance(sigma, rho)
            t += 1
        return rho, not sigma

    def _advance(self, sigma: Chain, rho: Chain) -> tuple[Chain, Chain]:
        """The wall and the correction after one step."""
        flipped = self.step(sigma)
        return sigma ^ self.boundary(flipped), rho ^ flipped

    def _inside_diamond(self, v: int, wall: Iterable[int]) -> Iterator[Chain]:
        """Each set of future cells at v whose diamond is within the wall's, the smallest first."""
        diamond = self.order.diamond_of(self.order.corners(v, self.k - 1, wall))
        cells = [c for c in self._future(v, self.k) if diamond.issuperset(self._corners(v, c))]
        cells.sort(key=lambda cell: self._rank(v, self.k, cell))
        for size in range(len(cells) + 1):
            for picked in sorted(itertools.combinations(range(len(cells)), size), key=lambda each: each[::-1]):
                yield frozenset(cells[i] for i in picked)

    def _find_faces_joining(self, v: int, pair: tuple[int, int]) -> Chain:
        """The fewest and lowest future faces at v whose wall there is this pair of edges."""
        return next(phi for phi in self._inside_diamond(v, pair) if self.at(v, self.boundary(phi)) == set(pair))

    def _find_rank(self, v: int, k: int, cell: int) -> tuple[float, ...]:
        """A sort key for an edge or a face at v, from the vectors of its edges at v.

        It compares their greatest height, then the sum of their heights, and then their sum along a fixed direction.
        """
        lattice = self.order.lattice
        edges = [cell] if k == 1 else list(self.at(v, self._facets[cell]))
        vectors: Floats = lattice.shortest(lattice.centres[1][edges] - lattice.centres[0][v])
        heights = vectors @ self.order.direction
        sideways = vectors.sum(axis=0) @ _SIDEWAYS_RATIO ** np.arange(lattice.dimension)
        return tuple(np.round([heights.max(), heights.sum(), -sideways], _DECIMALS))
