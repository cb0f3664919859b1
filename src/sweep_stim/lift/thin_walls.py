"""Finds the chains of cells in the walls of a hollow code that are too thin to hold a vertex.

There each cell has two checks, and a chain of errors shows only at its two ends, as in a 2D toric code. No vertex
can sweep it. A bridge is such a chain, for the automaton to flip when both its ends are set.
"""

from __future__ import annotations

import numpy as np

from sweep_stim._base import limits
from sweep_stim._base.grouping import group
from sweep_stim._base.ragged import Ragged
from sweep_stim.lift.skeleton import Skeleton

_LONGEST_BRIDGE = 8  # Cells. The bridges of each check grow as its square.


def find_bridges(skeleton: Skeleton) -> Ragged:
    """The cells of each bridge: one shortest chain of two cells or more for each pair of ends, the shortest first."""
    cells = skeleton.levels[0]
    is_in_wall = skeleton.levels[1].sizes == 0
    steps = np.flatnonzero((cells.sizes <= 2) & cells.reduce(np.logical_or, is_in_wall[cells.items], False))
    steps_at = cells.take(steps).transposed(len(is_in_wall))
    chains = newest = Ragged.from_table(steps[:, None])
    for _ in range(_LONGEST_BRIDGE - 1):
        tips = newest.through(cells).mod2()
        limits.enforce(steps_at.sizes[tips.items].sum() + len(chains.items), limits.MAX_MOVES // 8, "chains in walls")
        onward = tips.through(steps_at)
        longer = newest.take(onward.owners).beside(Ragged.from_table(steps[onward.items, None])).mod2()
        both = Ragged.stack([chains, longer])
        ends = both.through(cells).mod2()
        first = group(ends.hashes())[0]
        newest = both.take(first[(first >= chains.num_rows) & (ends.sizes[first] > 0)])
        chains = Ragged.stack([chains, newest])
    return chains.take(chains.sizes > 1)
