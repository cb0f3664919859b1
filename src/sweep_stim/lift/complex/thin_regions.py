"""Stage 8: finds the bridges in regions that are too thin to hold a vertex, such as the shell of a hollow code.

There each cell has two checks, so a chain of errors shows only at its two ends, as in a 2D toric code, and no vertex
can sweep it. A *bridge* is such a chain of cells. The automaton flips it when the checks at both its ends are set.
"""

from __future__ import annotations

import numpy as np

from sweep_stim._base import limits
from sweep_stim._base.grouping import group
from sweep_stim._base.ragged import Ragged
from sweep_stim.lift.complex.skeleton import Skeleton
from sweep_stim.lift.repairs import Repair, record

_LONGEST_BRIDGE = 8  # This counts cells. The number of bridges at a check grows as its square.
_MAX_CELLS_IN_BRIDGES = limits.MAX_MOVES // 8


def find_bridges(skeleton: Skeleton) -> Ragged:
    """The cells of each bridge: one shortest chain of two cells or more for each pair of ends, the shortest first."""
    cells = skeleton.checks_of_cell
    has_no_vertex = skeleton.ridges_of_check.sizes == 0
    thin_cells = np.flatnonzero((cells.sizes <= 2) & cells.reduce(np.logical_or, has_no_vertex[cells.items], False))
    thin_cells_at = cells.take(thin_cells).transposed(len(has_no_vertex))
    chains = newest = Ragged.from_table(thin_cells[:, None])
    for _ in range(_LONGEST_BRIDGE - 1):  # Each pass extends the newest chains by one cell at either end.
        tips = newest.compose(cells).mod2()
        limits.enforce(
            thin_cells_at.sizes[tips.items].sum() + len(chains.items), _MAX_CELLS_IN_BRIDGES, "chains in thin regions"
        )
        extensions = tips.compose(thin_cells_at)
        longer = (
            newest.take(extensions.row_indices).hstack(Ragged.from_table(thin_cells[extensions.items, None])).mod2()
        )
        both = Ragged.stack([chains, longer])
        ends = both.compose(cells).mod2()
        first = group(ends.hashes())[0]  # Of chains with the same ends, the first is a shortest one.
        newest = both.take(first[(first >= chains.num_rows) & (ends.sizes[first] > 0)])
        chains = Ragged.stack([chains, newest])
    bridges = chains.take(chains.sizes > 1)
    if bridges.num_rows:
        record(Repair.THIN_REGIONS)
    return bridges
