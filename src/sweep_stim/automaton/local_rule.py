"""The rule at one vertex, as an ordered list of moves.

A move fires where all its trigger checks are set, and flips its cells, which clears those checks. Checks,
cells and ridges are numbered within the vertex's future, the lowest first, and sets of them are bit masks.
"""

from __future__ import annotations

import functools
import heapq
import itertools
import operator
import random
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from sweep_stim._base.gf2 import independent, members

LOWEST_FIRST, HIGHEST_FIRST = 0, -1
_MAX_TABLE_RANK = 8  # A star with at most 2^8 closed domain walls, as in any 3D lattice, gets a move for each.
_COST_PER_CELL = 1 / 256  # Added to each cell's cost, so that among equally cheap paths the shortest wins.


class Star(NamedTuple):
    """The future of a vertex: the cells, checks and ridges whose lowest vertex it is.

    Attributes:
        cells, ridges: For each, a mask of its checks that are in this future.
        costs: For each cell, how many other checks it has. Flipping the cell adds those to the domain wall.
    """

    cells: tuple[int, ...]
    ridges: tuple[int, ...]
    costs: tuple[int, ...]


class Move(NamedTuple):
    """A move flips `cells` if all the checks of `triggers` are set.

    With `only_if_closed`, the domain wall must also be closed: it must meet every ridge of the star evenly.
    """

    triggers: int
    cells: int
    only_if_closed: bool = False


class LocalRule(NamedTuple):
    """A star's moves. `is_complete` is the paper's condition (ii): they can clear every closed wall from the star."""

    moves: list[Move]
    is_complete: bool


@functools.lru_cache(maxsize=4096)
def local_rule(star: Star, preference: int) -> LocalRule:
    """The moves of a star, in the order in which they are tried.

    Args:
        preference: Which checks are cleared first when not all can be: `LOWEST_FIRST`, `HIGHEST_FIRST`, or a
            positive number for a shuffle with that seed.
    """
    best_first = functools.partial(sorted, key=functools.partial(_sort_key, star, _ranks(star, preference)))
    pairings, is_complete = _pair_off(star, best_first)
    if len(star.ridges) <= 1:  # For k = 2 the one ridge is the vertex, and the closed walls are made of pairs.
        return LocalRule(pairings, is_complete)

    basis = independent(star.cells)
    if len(basis) > _MAX_TABLE_RANK:  # Too many closed walls to list: pair off a closed one, or flip single cells.
        singles = best_first(Move(checks, 1 << cell) for cell, checks in enumerate(star.cells))
        return LocalRule([move._replace(only_if_closed=True) for move in pairings] + singles, is_complete)
    # Otherwise each closed wall, which is a sum of the cells' boundaries, gets a move of its own.
    walls = [_sum(basis[i] for i in members(picked)) for picked in range(1, 1 << len(basis))]
    return LocalRule(best_first(Move(wall, _cells_to_flip(wall, pairings, star)) for wall in walls), is_complete)


def _ranks(star: Star, preference: int) -> list[int]:
    """Each check's rank in the tie-break. The lowest wins."""
    ranks = list(range(functools.reduce(operator.or_, star.ridges, 0).bit_length()))
    if preference == HIGHEST_FIRST:
        ranks.reverse()
    elif preference != LOWEST_FIRST:
        random.Random(preference).shuffle(ranks)
    return ranks


def _sort_key(star: Star, ranks: list[int], move: Move) -> tuple[int, int, list[int]]:
    """Sorts first the move that removes the most checks, then that adds the fewest, then that wins the tie-break."""
    added = sum(star.costs[cell] for cell in members(move.cells))
    return -move.triggers.bit_count(), added, sorted(ranks[check] for check in members(move.triggers))


def _pair_off(star: Star, best_first: Callable[[Iterable[Move]], list[Move]]) -> tuple[list[Move], bool]:
    """Lists moves that clear each ridge in turn by joining its checks in pairs, and says if every pair has a move.

    The moves for a ridge use only cells that leave the checks of the earlier ridges alone, so those stay cleared.
    """
    pairings, cleared, is_complete = [], 0, True
    for ridge in star.ridges:
        usable = {cell: checks & ridge for cell, checks in enumerate(star.cells) if not checks & cleared}
        paths = list(_shortest_paths(ridge & ~cleared, usable, star.costs))
        is_complete &= all(move.cells for move in paths)
        pairings += best_first(move for move in paths if move.cells)
        cleared |= ridge
    return pairings, is_complete


def _shortest_paths(checks: int, cells: dict[int, int], costs: tuple[int, ...]) -> Iterator[Move]:
    """Joins each pair of checks by its cheapest path of cells, with Dijkstra's algorithm.

    Ties go to the lowest cells, which stay in the pair's causal diamond. A pair with no path gets a move with no cells.
    """
    steps: dict[int, list[tuple[int, int]]] = {check: [] for check in members(checks)}
    for cell, ends in cells.items():
        if ends.bit_count() == 2:
            for a, b in itertools.permutations(members(ends)):
                steps[a].append((b, cell))
    for start in steps:
        paths: dict[int, int] = {}
        heap = [(0.0, 0, start)]
        while heap:
            length, path, check = heapq.heappop(heap)
            if check not in paths:
                paths[check] = path
                for other, cell in steps[check]:
                    heapq.heappush(heap, (length + costs[cell] + _COST_PER_CELL, path | 1 << cell, other))
        yield from (Move(1 << start | 1 << end, paths.get(end, 0)) for end in steps if end > start)


def _cells_to_flip(wall: int, pairings: list[Move], star: Star) -> int:
    """The cells that the pairings flip, in turn, to remove a closed wall."""
    flipped = 0
    for move in pairings:
        if wall & move.triggers == move.triggers:
            wall ^= _sum(star.cells[cell] for cell in members(move.cells))
            flipped ^= move.cells
    return flipped


def _sum(masks: Iterable[int]) -> int:
    return functools.reduce(operator.xor, masks, 0)
