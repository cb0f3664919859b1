"""Passes that flip single cells by the majority of their checks."""

from __future__ import annotations

import numpy as np

from sweep_stim._base.arrays import Indices, Words
from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.ragged import Ragged
from sweep_stim.automaton.directions import Futures
from sweep_stim.kernel.moves import ALL, ALL_BUT_ONE
from sweep_stim.kernel.program import Layer
from sweep_stim.lift import LoopSector

_KIND_OF_EXCEPTIONS = {0: ALL, 1: ALL_BUT_ONE}


def cell_classes(sector: LoopSector, futures: Futures) -> Indices:
    """The class of each cell. Cells of one class share no check, so they can flip at once.

    The classes are a greedy colouring. Cells are taken in order of their place in their lowest vertex's future, and
    then of that vertex's height, which keeps the classes few on a regular lattice.
    """
    checks_of_cell, starting = sector.skeleton.levels[0], futures.cells
    last = checks_of_cell.num_rows  # Cells with no lowest vertex keep this value, and so are coloured last.
    place, height = np.full((2, checks_of_cell.num_rows), last)
    place[starting.items] = starting.column_indices
    height[starting.items] = futures.heights[starting.row_indices] % (futures.span + 1)
    return colour_greedily(checks_of_cell, np.lexsort((height, place)))


def cell_pass(checks_of_cell: Ragged, classes: Indices, exceptions: int) -> list[Layer]:
    """Class by class, flips each cell whose checks are all set, with at most this many exceptions."""
    if exceptions not in _KIND_OF_EXCEPTIONS:
        raise ValueError(f"The kernel has passes with 0 or 1 exceptions; got {exceptions}.")
    is_small = checks_of_cell.sizes <= 2  # On a cell with two checks, all but one is no majority.
    itself = Ragged.identity(checks_of_cell.num_rows)
    layers = []
    for each in np.unique(classes):
        for kind, picked in ((_KIND_OF_EXCEPTIONS[exceptions], ~is_small), (ALL, is_small)):
            cells = np.flatnonzero(picked & (classes == each))
            layers.append(Layer(kind, cells, checks_of_cell.take(cells), itself.take(cells)))
    return layers


def colour_greedily(rows: Ragged, order: Indices) -> Indices:
    """Gives each row, in `order`, the lowest colour that no row with an item in common has."""
    sharing = np.bincount(rows.items, minlength=1)
    most_colours = min(int(rows.reduce(np.add, sharing[rows.items], 0).max(initial=0)), rows.num_rows) + 1
    taken = np.zeros((len(sharing), most_colours // 64 + 1), np.uint64)  # For each item, a bit for each colour.
    colours = np.zeros(rows.num_rows, np.int64)
    _colour(rows.starts, rows.items, order, taken, colours)
    return colours


@jit_in_place
def _colour(starts: Indices, items: Indices, order: Indices, taken: Words, colours: Indices) -> None:
    for row in order:
        colour, i = 0, starts[row]
        while i < starts[row + 1]:
            if taken[items[i], colour // 64] >> np.uint64(colour % 64) & np.uint64(1):
                colour, i = colour + 1, starts[row]
            else:
                i += 1
        colours[row] = colour
        for i in range(starts[row], starts[row + 1]):
            taken[items[i], colour // 64] |= np.uint64(1) << np.uint64(colour % 64)
