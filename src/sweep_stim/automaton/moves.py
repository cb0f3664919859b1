"""Lays the Sweep Rule and the Greedy Sweep Rule out over a lattice, as layers of moves on its checks and cells.

A vertex's *star* is the part of its future that the rule reads and flips: the cells, checks and ridges that start
there. The vertices are grouped by the shape of their star, so that the rule is worked out once for each shape.

The rule at one vertex is an ordered list of moves.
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
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sweep_stim._base import limits
from sweep_stim._base.arrays import Hashes, Indices, Integers, Mask, mask_of
from sweep_stim._base.gf2 import independent, members
from sweep_stim._base.grouping import group, scramble
from sweep_stim._base.ragged import Ragged
from sweep_stim.automaton.directions import Futures
from sweep_stim.automaton.options import RULES, SUBLATTICES_OF_UPDATE_ORDER, Options
from sweep_stim.kernel.moves import ALL, SET_IF_ALL, SET_IF_EVEN, SET_IF_NONE
from sweep_stim.kernel.program import Layer
from sweep_stim.lift import LoopSector

_SHUFFLES = 24  # The scattered tie-break picks among this many orders. Each costs one more rule for each shape.
_WORDS_PER_MOVE = 8  # An estimate, to refuse before allocating: a header, two triggers and five rows to flip.
LOWEST_FIRST, HIGHEST_FIRST = 0, -1
_MAX_TABLE_RANK = 8  # A star with at most 2^8 closed domain walls, as in any 3D lattice, gets a move for each.
_COST_PER_CELL = 1 / 256  # Added to each cell's cost, so that among equally cheap paths the shortest wins.


@dataclass(frozen=True, eq=False)
class Stars:
    """What the rule at each vertex can read and flip.

    Attributes:
        lowest_vertex: Shape (checks,): the vertex whose future each check is in, or -1.
        place: Shape (checks,): each check's number within that future.
        checks_of_cell: For each entry of `futures.cells`, the cell's checks that are in the same future.
        checks_of_ridge: For each entry of `futures.ridges`, the ridge's checks that are in the same future.
        costs: For each entry of `futures.cells`, how many other checks the cell has. Flipping it adds them to the wall.
    """

    futures: Futures
    lowest_vertex: Indices
    place: Indices
    checks_of_cell: Ragged
    checks_of_ridge: Ragged
    costs: Integers

    @property
    def num_vertices(self) -> int:
        return self.futures.checks.num_rows

    def at(self, vertex: int) -> Star:
        """One vertex's future, with its checks numbered within it."""
        cells = range(*self.futures.cells.starts[vertex : vertex + 2])
        ridges = range(*self.futures.ridges.starts[vertex : vertex + 2])
        return Star(
            cells=tuple(self._as_mask(self.checks_of_cell.row(cell)) for cell in cells),
            ridges=tuple(self._as_mask(self.checks_of_ridge.row(ridge)) for ridge in ridges),
            costs=tuple(int(self.costs[cell]) for cell in cells),
        )

    def _as_mask(self, checks: Indices) -> int:
        return sum(1 << place for place in self.place[checks].tolist())


def future_stars(sector: LoopSector, futures: Futures) -> Stars:
    """Restricts each cell and ridge that starts at a vertex to the checks that start there too."""
    checks_of_cell, ridges_of_check = sector.skeleton.levels[:2]
    checks_of_ridge = ridges_of_check.transposed(int(ridges_of_check.items.max()) + 1)
    lowest_vertex, place = np.full((2, ridges_of_check.num_rows), -1)
    lowest_vertex[futures.checks.items] = futures.checks.row_indices
    place[futures.checks.items] = futures.checks.column_indices

    def within_future(starting: Ragged, checks_of: Ragged) -> Ragged:
        checks = checks_of.take(starting.items)
        return checks.keep(lowest_vertex[checks.items] == starting.row_indices[checks.row_indices])

    of_cell = within_future(futures.cells, checks_of_cell)
    of_ridge = within_future(futures.ridges, checks_of_ridge)
    costs = checks_of_cell.sizes[futures.cells.items] - of_cell.sizes
    return Stars(futures, lowest_vertex, place, of_cell, of_ridge, costs)


def distinct_shapes(stars: Stars, preferences: Integers) -> tuple[Indices, Indices]:
    """Groups the vertices that have equal `Star`s and equal tie-break preferences, and so the same rule.

    Returns:
        One vertex of each shape, and the shape of each vertex.
    """
    cells = stars.checks_of_cell.relabelled_mod2(stars.place).hashes()
    ridges = stars.checks_of_ridge.relabelled_mod2(stars.place).hashes()
    signature = _hash_in_order(stars.futures.cells, scramble(cells + stars.costs))
    signature = scramble(signature) ^ _hash_in_order(stars.futures.ridges, ridges)
    return group(scramble(signature + preferences))


def _hash_in_order(rows: Ragged, hashes: Hashes) -> Hashes:
    """One hash for each row, which depends on the hashes of its items and on their order."""
    return rows.reduce(np.add, scramble(hashes + rows.column_indices), 0)


@dataclass(frozen=True, eq=False)
class VertexMoves:
    """The moves of every vertex, with those of one vertex together and in order.

    Attributes:
        vertices: Shape (moves,): the vertex that makes each.
        triggers: The checks, and then the conditions, that must all be set for each to fire.
        cells: The cells that each flips.
        only_if_closed: Shape (moves,): the moves that are right only for a wall that does not end at the vertex.
        conditions: Rows that are worked out before the moves, as in `Layer`.
        num_rows: How many checks and conditions there are so far. Conditions are numbered in turn after the checks.
    """

    vertices: Indices
    triggers: Ragged
    cells: Ragged
    only_if_closed: Mask
    num_rows: int
    conditions: tuple[tuple[int, Ragged], ...] = ()

    def with_conditions(self, kind: int, reads: Ragged) -> tuple[VertexMoves, Indices]:
        """Adds a condition for each row of `reads`, and gives their numbers."""
        numbers = self.num_rows + np.arange(reads.num_rows)
        return replace(
            self, conditions=(*self.conditions, (kind, reads)), num_rows=self.num_rows + len(numbers)
        ), numbers

    def requiring(self, condition_of_vertex: Indices, *, where: Mask) -> VertexMoves:
        """For each move that `where` picks, adds the condition of the move's vertex to its triggers."""
        conditions = Ragged.from_sizes(where, condition_of_vertex[self.vertices[where]])
        return replace(self, triggers=self.triggers.hstack(conditions))


def sweep_layers(sector: LoopSector, futures: Futures, options: Options, variant: int = 0) -> list[Layer]:
    """One step of the Sweep Rule or the Greedy Sweep Rule. `variant` seeds the scattered tie-break."""
    stars = future_stars(sector, futures)
    rules, rule_of_vertex = _local_rules(stars, _preferences(options.tie_break, stars.num_vertices, variant))
    moves = _place(rules, rule_of_vertex, stars, _visiting_order(sector, stars))
    moves = _only_where_allowed(moves, stars, options)
    return _by_update_order(moves, futures.heights, options.update_order)


def vertices_breaking_condition_ii(sector: LoopSector, futures: Futures) -> Indices:
    """The vertices whose future can hold a closed wall that no cells in that future can clear."""
    stars = future_stars(sector, futures)
    rules, rule_of_vertex = _local_rules(stars, np.full(stars.num_vertices, HIGHEST_FIRST))
    is_complete = np.array([rule.is_complete for rule in rules], np.bool_)
    return np.flatnonzero(~is_complete[rule_of_vertex])


def _preferences(tie_break: str, num_vertices: int, variant: int) -> Integers:
    """Each vertex's `preference`, as `local_rule` takes it."""
    if tie_break == "scattered":
        shuffles: Integers = 1 + scramble(scramble(np.arange(num_vertices)) + variant) % _SHUFFLES
        return shuffles
    return np.full(num_vertices, LOWEST_FIRST if tie_break == "lowest" else HIGHEST_FIRST)


def _local_rules(stars: Stars, preferences: Integers) -> tuple[list[LocalRule], Indices]:
    """The rule of each distinct shape of star, and the index of each vertex's rule. A regular lattice has few."""
    examples, shape_of_vertex = distinct_shapes(stars, preferences)
    return [local_rule(stars.at(vertex), int(preferences[vertex])) for vertex in examples.tolist()], shape_of_vertex


def _visiting_order(sector: LoopSector, stars: Stars) -> Indices:
    """The vertices in the order of their checks in memory, up or down.

    The result is the same either way. But a check that is written before its own vertex has read it must be
    copied first, so this picks the way that needs fewer copies.
    """
    futures = stars.futures
    address = futures.checks.reduce(np.minimum, futures.checks.items, 0)
    written = sector.skeleton.levels[0].take(futures.cells.items)
    writer, reader = futures.cells.row_indices[written.row_indices], stars.lowest_vertex[written.items]
    mostly_writes_ahead = np.sign(address[reader] - address[writer]).sum() > 0
    return np.argsort(-address if mostly_writes_ahead else address, kind="stable")


def _place(rules: list[LocalRule], rule_of_vertex: Indices, stars: Stars, order: Indices) -> VertexMoves:
    """Gives each vertex the moves of its rule, renumbered to the lattice's own checks and cells."""
    templates = [move for rule in rules for move in rule.moves]
    of_rule = Ragged.from_sizes(np.array([len(rule.moves) for rule in rules]), np.arange(len(templates)))
    limits.enforce(_WORDS_PER_MOVE * of_rule.sizes[rule_of_vertex].sum(), limits.MAX_MOVES, "words of moves")
    of_vertex = of_rule.take(rule_of_vertex[order])
    vertices, template = order[of_vertex.row_indices], of_vertex.items

    def in_lattice(masks: list[int], future: Ragged) -> Ragged:
        places = Ragged.from_lists(members(mask) for mask in masks).take(template)
        return Ragged(places.starts, future.items[future.starts[vertices[places.row_indices]] + places.items])

    return VertexMoves(
        vertices=vertices,
        triggers=in_lattice([move.triggers for move in templates], stars.futures.checks),
        cells=in_lattice([move.cells for move in templates], stars.futures.cells),
        only_if_closed=np.array([move.only_if_closed for move in templates], np.bool_)[template],
        num_rows=len(stars.place),
    )


def _only_where_allowed(moves: VertexMoves, stars: Stars, options: Options) -> VertexMoves:
    """Adds the paper's two conditions on a vertex to the triggers of its moves."""
    if options.rule.needs_trailing_vertex:  # The wall has no part at the vertex outside its future.
        moves, is_trailing = moves.with_conditions(SET_IF_NONE, stars.futures.other_checks)
        moves = moves.requiring(is_trailing, where=np.ones(len(moves.vertices), np.bool_))
    needs_closed = moves.only_if_closed | (options.rule.needs_closed_wall or options.tie_break == "idle")
    if needs_closed.any():  # The wall does not end at the vertex: it meets each ridge there evenly.
        moves, is_closed = moves.with_conditions(SET_IF_EVEN, stars.checks_of_ridge)
        ridges = stars.futures.ridges
        if (ridges.sizes != 1).any():  # For k = 2 a vertex is its own one ridge.
            moves, is_closed = moves.with_conditions(SET_IF_ALL, Ragged(ridges.starts, is_closed))
        moves = moves.requiring(is_closed, where=needs_closed)
    return moves


def _by_update_order(moves: VertexMoves, heights: Integers, update_order: str) -> list[Layer]:
    """A layer for each sublattice. The vertices of one layer act at once."""
    sublattice = heights[moves.vertices] % SUBLATTICES_OF_UPDATE_ORDER[update_order]
    turns = [sublattice == each for each in np.unique(sublattice)]
    return [
        Layer(ALL, moves.vertices[turn], moves.triggers.take(turn), moves.cells.take(turn), moves.conditions)
        for turn in turns
    ]


def clearing_layer(sector: LoopSector, futures: list[Futures]) -> Layer:
    """The moves, of any direction, that push a wall off a rough boundary and add nothing to it.

    They are made at every step. Otherwise a wall in a corner can be pulled away each time just before the
    direction that would remove it. A cell with no lowest vertex in any direction is also cleared here.
    """
    checks_of_cell = sector.skeleton.levels[0]
    greedy = Options(rule=RULES["greedy-sweep"])
    layers = [layer for each in futures for layer in sweep_layers(sector, each, greedy)]
    is_unswept = ~mask_of(np.concatenate([each.cells.items for each in futures]), checks_of_cell.num_rows)
    unswept = Ragged.identity(checks_of_cell.num_rows).take(is_unswept)
    cells = Ragged.stack([unswept, *(layer.cells for layer in layers)])
    triggers = Ragged.stack([unswept.compose(checks_of_cell), *(layer.reads for layer in layers)])

    # A move adds nothing to the wall if the boundary of its cells is exactly its triggers.
    adds_nothing = np.flatnonzero(cells.compose(checks_of_cell).mod2().hashes() == triggers.hashes())
    fewest_cells_first = adds_nothing[np.argsort(cells.sizes[adds_nothing], kind="stable")]
    one_for_each_wall = fewest_cells_first[group(triggers.hashes()[fewest_cells_first])[0]]
    # The moves form one site, so that each sees the moves before it and no wall is cleared twice.
    sites = np.zeros(len(one_for_each_wall), np.int64)
    return Layer(ALL, sites, triggers.take(one_for_each_wall), cells.take(one_for_each_wall))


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
