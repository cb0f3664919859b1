"""Passes that flip single cells by the majority of their checks."""

from __future__ import annotations

import numpy as np

from sweep_stim._base import limits
from sweep_stim._base.arrays import Indices
from sweep_stim._base.jit import jit
from sweep_stim._base.ragged import Ragged
from sweep_stim.automaton.futures import Futures
from sweep_stim.automaton.stars import places_in_rows
from sweep_stim.kernel.assemble import Layer
from sweep_stim.kernel.program import ALL, ALL_BUT_ONE
from sweep_stim.lift import LoopSector

_KIND_OF_EXCEPTIONS = {0: ALL, 1: ALL_BUT_ONE}
# A greedy colouring uses at most one colour more than a cell has neighbours.
_COLOUR_WORDS = limits.MAX_CELL_WEIGHT * limits.MAX_CHECK_DEGREE // 64 + 1


def cell_classes(sector: LoopSector, futures: Futures) -> Indices:
    """The class of each cell. Cells of one class share no check, so they can flip at once.

    Cells are coloured shape by shape and height by height, which keeps the classes few on a regular lattice.
    """
    checks_of_cell, starting = sector.skeleton.levels[0], futures.cells
    last = checks_of_cell.num_rows  # For cells with no lowest vertex.
    shape, height = np.full((2, checks_of_cell.num_rows), last)
    shape[starting.items] = places_in_rows(starting)
    height[starting.items] = futures.heights[starting.owners] % (futures.span + 1)
    return colour_greedily(*checks_of_cell, np.lexsort((height, shape)), len(sector.sources))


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


@jit
def colour_greedily(starts: Indices, checks: Indices, order: Indices, num_checks: int) -> Indices:
    """Gives each cell, in `order`, the lowest colour that no cell on any of its checks has."""
    colours = np.zeros(len(order), np.int64)
    taken = np.zeros((num_checks, _COLOUR_WORDS), np.uint64)  # A bit for each colour.
    for cell in order:
        colour, i = 0, starts[cell]
        while i < starts[cell + 1]:
            if taken[checks[i], colour // 64] >> np.uint64(colour % 64) & np.uint64(1):
                colour, i = colour + 1, starts[cell]
            else:
                i += 1
        colours[cell] = colour
        for i in range(starts[cell], starts[cell + 1]):
            taken[checks[i], colour // 64] |= np.uint64(1) << np.uint64(colour % 64)
    return colours
