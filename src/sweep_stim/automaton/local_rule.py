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
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from sweep_stim._base.gf2 import independent, members

_MAX_TABLE_RANK = 8


class Star(NamedTuple):
    """The future of a vertex: the checks of each cell and of each ridge, among those that start there.

    `costs` counts each cell's other checks, which it adds to the wall. Cells at a boundary have fewer.
    """

    cells: tuple[int, ...]
    ridges: tuple[int, ...]
    costs: tuple[int, ...]


class Move(NamedTuple):
    """`if_closed` moves apply only where the wall meets every ridge of the star evenly."""

    triggers: int
    cells: int
    if_closed: bool = False


class LocalRule(NamedTuple):
    """`is_complete` is the paper's condition (ii): every closed wall in the future can be pushed on."""

    moves: list[Move]
    is_complete: bool


@functools.lru_cache(maxsize=4096)
def local_rule(star: Star, preference: int) -> LocalRule:
    """The moves of a star.

    Args:
        preference: Which checks are pushed on first when not all can be: 0 for the lowest, -1 for the
            highest, and any other number for a shuffle with that seed.
    """
    size = functools.reduce(operator.or_, star.ridges, 0).bit_length()
    rank = list(range(size))
    if preference < 0:
        rank.reverse()
    elif preference:
        random.Random(preference).shuffle(rank)

    def order(move: Move) -> tuple[int, int, list[int]]:
        return (
            -move.triggers.bit_count(),
            sum(star.costs[cell] for cell in members(move.cells)),
            sorted(rank[c] for c in members(move.triggers)),
        )

    # Clear the ridges in turn, by joining their checks in pairs. For k = 2 there is one: the vertex.
    pairings, cleared, is_complete = [], 0, True
    for ridge in star.ridges:
        cells = {c: checks & ridge for c, checks in enumerate(star.cells) if not checks & cleared}
        paths = list(_shortest_paths(ridge & ~cleared, cells, star.costs))
        is_complete &= all(move.cells for move in paths)
        pairings += sorted((move for move in paths if move.cells), key=order)
        cleared |= ridge
    if len(star.ridges) <= 1:
        return LocalRule(pairings, is_complete)

    basis = independent(star.cells)
    if len(basis) > _MAX_TABLE_RANK:  # Too many closed walls to list.
        singles = sorted((Move(checks, 1 << c) for c, checks in enumerate(star.cells)), key=order)
        return LocalRule([move._replace(if_closed=True) for move in pairings] + singles, is_complete)
    walls = [_sum(basis[i] for i in members(picked)) for picked in range(1, 1 << len(basis))]
    return LocalRule(sorted((Move(wall, _fill(wall, pairings, star)) for wall in walls), key=order), is_complete)


def _shortest_paths(checks: int, cells: dict[int, int], costs: tuple[int, ...]) -> Iterator[Move]:
    """Joins each pair of checks by the cheapest cells, and the lowest, which keeps them in its diamond."""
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
                    heapq.heappush(heap, (length + costs[cell] + 1 / 256, path | 1 << cell, other))
        yield from (Move(1 << start | 1 << end, paths.get(end, 0)) for end in steps if end > start)


def _fill(wall: int, pairings: list[Move], star: Star) -> int:
    flipped = 0
    for move in pairings:
        if wall & move.triggers == move.triggers:
            wall ^= _sum(star.cells[cell] for cell in members(move.cells))
            flipped ^= move.cells
    return flipped


def _sum(masks: Iterable[int]) -> int:
    return functools.reduce(operator.xor, masks, 0)
