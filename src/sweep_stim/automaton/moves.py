"""Lays the rules out over a lattice, as layers of moves on its checks and cells."""

from __future__ import annotations

import numpy as np

from sweep_stim._base import limits
from sweep_stim._base.arrays import Array, mask_of
from sweep_stim._base.gf2 import members
from sweep_stim._base.grouping import group, scramble
from sweep_stim._base.jit import jit
from sweep_stim._base.ragged import Ragged
from sweep_stim.automaton.local_rule import Star, local_rule
from sweep_stim.automaton.options import RULES, Options
from sweep_stim.automaton.orientation import Futures
from sweep_stim.kernel.assemble import Layer
from sweep_stim.kernel.program import ALL, SET_IF_ALL, SET_IF_EVEN, SET_IF_NONE
from sweep_stim.lift import LoopSector

_SHUFFLES = 24


def sweep_layers(sector: LoopSector, futures: Futures, options: Options, variant: int) -> list[Layer]:
    """One step of the Sweep Rule or the Greedy Sweep Rule. `variant` seeds the scattered tie-break."""
    levels, size = sector.skeleton.levels, futures.checks.num_rows
    num_checks = len(sector.sources)
    # A cell's or ridge's checks that start at its own lowest vertex, numbered within that vertex's future.
    home, place = np.full((2, num_checks), -1)
    home[futures.checks.items] = futures.checks.owners
    place[futures.checks.items] = np.arange(len(futures.checks.items)) - futures.checks.starts[futures.checks.owners]
    of_ridge = levels[1].transposed(int(levels[1].items.max()) + 1)
    local: list[Ragged] = []
    signature: Array = np.zeros(size, np.int64)
    for starting, checks in ((futures.cells, levels[0]), (futures.ridges, of_ridge)):
        rows = checks.take(starting.items)
        local.append(rows.keep(home[rows.items] == starting.owners[rows.owners]))
        position = np.arange(len(starting.items)) - starting.starts[starting.owners]
        signature = scramble(signature) ^ starting.reduce(
            np.add, scramble(local[-1].relabelled_mod2(place).hashes() + position), 0
        )

    costs = Ragged(futures.cells.starts, levels[0].sizes[futures.cells.items] - local[0].sizes)
    signature ^= costs.reduce(np.add, scramble(local[0].relabelled_mod2(place).hashes() + costs.items), 0)
    preference: Array = np.full(size, 0 if options.tie_break == "lowest" else -1)
    if options.tie_break == "scattered":
        preference = 1 + scramble(scramble(np.arange(size)) + variant) % _SHUFFLES
    examples, kind = group(scramble(signature + preference))
    rules = []
    for vertex in examples.tolist():
        masks = (
            tuple(
                sum(1 << p for p in place[rows.row(i)].tolist()) for i in range(*starting.starts[vertex : vertex + 2])
            )
            for starting, rows in zip((futures.cells, futures.ridges), local, strict=True)
        )
        rules.append(
            local_rule(Star(next(masks), next(masks), tuple(costs.row(vertex).tolist())), int(preference[vertex]))
        )
        if not rules[-1].is_complete and not sector.has_boundaries:
            raise sector.refusal(
                "The Sweep Rule is undefined here: no cells in a vertex's future join its future checks, which "
                "breaks the paper's condition (ii)",
                "Try another direction, or subdivide the cells at these detectors.",
                futures.checks.row(vertex),
            )
    moves = [move for rule in rules for move in rule.moves]
    of_kind = Ragged.from_sizes(np.array([len(rule.moves) for rule in rules]), np.arange(len(moves)))
    limits.enforce(8 * of_kind.sizes[kind].sum(), limits.MAX_MOVES, "words of moves")

    order = _latest_first(futures, levels[0], home)
    picked = of_kind.take(kind[order])
    vertex = order[picked.owners]
    reads, cells = (
        _placed(Ragged.from_lists(members(move[field]) for move in moves).take(picked.items), starting, vertex)
        for field, starting in enumerate((futures.checks, futures.cells))
    )

    gates: list[tuple[int, Ragged]] = []

    def add_gate(gate_kind: int, rows: Ragged) -> int:
        gates.append((gate_kind, rows))
        return num_checks + sum(each.num_rows for _, each in gates[:-1])

    if options.rule.needs_trailing_vertex:
        reads = reads.beside(Ragged.identity(size).take(vertex), add_gate(SET_IF_NONE, futures.other_checks))
    if_closed = np.array([move.if_closed for move in moves], np.bool_)[picked.items]
    if_closed |= options.rule.needs_closed_wall or options.tie_break == "idle"
    if if_closed.any():
        closed = add_gate(SET_IF_EVEN, local[1])
        if sector.skeleton.k > 2:  # Then a vertex has several ridges.
            closed = add_gate(SET_IF_ALL, Ragged(futures.ridges.starts, closed + np.arange(local[1].num_rows)))
        reads = reads.beside(Ragged.from_sizes(if_closed, vertex[if_closed]), closed)

    turn = futures.heights[vertex] % (2 if options.update_order == "sublattices" else 1)
    return [
        Layer(ALL, vertex[turn == t], reads.take(turn == t), cells.take(turn == t), tuple(gates))
        for t in np.unique(turn)
    ]


def _placed(local: Ragged, starting: Ragged, vertex: Array) -> Ragged:
    return Ragged(local.starts, starting.items[starting.starts[vertex[local.owners]] + local.items])


def _latest_first(futures: Futures, cells: Ragged, home: Array) -> Array:
    """The vertices in memory order, up or down: whichever writes fewer checks before they are read."""
    key = futures.checks.reduce(np.minimum, futures.checks.items, 0)
    written = cells.take(futures.cells.items)
    ahead = key[home[written.items]] - key[futures.cells.owners[written.owners]]
    return np.argsort(-key if np.sign(ahead).sum() > 0 else key, kind="stable")


def clearing_layer(sector: LoopSector, futures: list[Futures]) -> Layer:
    """The moves, of any direction, that push a wall off a rough boundary and add nothing to it.

    They are made at every step. Otherwise a wall in a corner can be pulled away each time just before the
    direction that would remove it. A cell with no lowest vertex in any direction is also cleared here.
    """
    cells = sector.skeleton.levels[0]
    layers = [layer for each in futures for layer in sweep_layers(sector, each, Options(rule=RULES["greedy-sweep"]), 0)]
    unswept = ~mask_of(np.concatenate([each.cells.items for each in futures]), cells.num_rows)
    flipped = Ragged.stack([Ragged.identity(cells.num_rows).take(unswept), *(layer.cells for layer in layers)])
    reads = Ragged.stack([cells.take(unswept), *(layer.reads for layer in layers)])
    picked = np.flatnonzero(flipped.through(cells).mod2().hashes() == reads.hashes())
    picked = picked[np.argsort(flipped.sizes[picked], kind="stable")]
    picked = picked[group(reads.hashes()[picked])[0]]
    return Layer(ALL, np.zeros(len(picked), np.int64), reads.take(picked), flipped.take(picked))


def cell_classes(sector: LoopSector, futures: Futures) -> Array:
    """Colours the cells so that those of one colour share no check, with few colours on a regular lattice."""
    cells, starting = sector.skeleton.levels[0], futures.cells
    shape, height = np.full((2, cells.num_rows), cells.num_rows)
    shape[starting.items] = np.arange(len(starting.items)) - starting.starts[starting.owners]
    height[starting.items] = futures.heights[starting.owners] % (futures.span + 1)
    return _colour_greedily(*cells, np.lexsort((height, shape)), len(sector.sources))


def cell_layers(sector: LoopSector, classes: Array, kind: int) -> list[Layer]:
    """Flips each cell whose checks are all set, or all but one, class by class."""
    cells = sector.skeleton.levels[0]
    layers = []
    for colour in np.unique(classes):
        # On a cell with two checks, all but one is no majority.
        for each, picked in ((kind, cells.sizes > 2), (ALL, cells.sizes <= 2)):
            sites = np.flatnonzero(picked & (classes == colour))
            layers.append(Layer(each, sites, cells.take(sites), Ragged.identity(cells.num_rows).take(sites)))
    return layers


@jit
def _colour_greedily(starts: Array, checks: Array, order: Array, num_checks: int) -> Array:
    colours = np.zeros(len(order), np.int64)
    taken = np.zeros((num_checks, 33), np.uint64)  # A bit for each colour that the limits allow.
    for cell in order:
        colour, i = 0, starts[cell]
        while i < starts[cell + 1]:
            if taken[checks[i], colour // 64] >> np.uint64(colour % 64) & np.uint64(1):
                colour, i = colour + 1, starts[cell]
            else:
                i += 1
        colours[cell] = colour
        for check in checks[starts[cell] : starts[cell + 1]]:
            taken[check, colour // 64] |= np.uint64(1) << np.uint64(colour % 64)
    return colours
