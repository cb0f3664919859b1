"""A repair of stage 5: if a two-qubit error was mistaken for a qubit, subtracts the known qubit to recover the other.

Such a burst passes for a cell where one of its qubits has no noise of its own, or where the burst is as light and as
common as a qubit's error.
"""

from __future__ import annotations

import numpy as np

from sweep_stim._base.arrays import Indices, Integers, mask_of
from sweep_stim._base.grouping import group
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import Errors
from sweep_stim.lift.qubits.overlaps import Overlaps, find_overlaps
from sweep_stim.lift.repairs import Repair, record

_MAX_PASSES = 4  # Each pass subtracts one qubit from each burst.
_EDGES_OF_A_TETRAHEDRON = 6


def as_faces(cells: Errors, overlaps: Overlaps, num_checks: int) -> Errors:
    """Repairs a toric code's cells: where one contains most of a lighter one, the lighter one is subtracted from it.

    At a boundary a burst can be as light as a qubit's error. The burst is then the one that overlaps more cells or,
    failing that, the one whose checks have more cells.
    """
    for _ in range(_MAX_PASSES):
        flips, weight = cells.detectors, cells.detectors.sizes
        num_overlaps = np.bincount(np.r_[overlaps.left, overlaps.right], minlength=flips.num_rows)
        total_degree = flips.reduce(np.add, np.bincount(flips.items)[flips.items], 0)
        rank = np.argsort(np.lexsort((total_degree, num_overlaps, weight)))
        is_left_first = rank[overlaps.left] < rank[overlaps.right]
        light, heavy = np.where(is_left_first, (overlaps.left, overlaps.right), (overlaps.right, overlaps.left))
        gain = 2 * overlaps.shared - weight[light]  # How many checks fewer the heavy cell would have.
        if not (gain > 0).any():
            break
        cells = _with_best_subtracted(cells, heavy, light, gain, num_checks)
        overlaps = find_overlaps(cells.detectors, num_checks)
    return cells


def as_tetrahedra(cells: Errors, num_checks: int) -> Errors:
    """Repairs a colour code's cells: where one is no tetrahedron, a neighbour is subtracted to make it one.

    Any two edges of a tetrahedron also lie in a neighbouring tetrahedron, unless they are opposite. So it has three
    pairs of checks to itself, or fewer if some edges lack checks. A burst on two tetrahedra has six edges too, but it
    has nine pairs to itself.
    """
    cells = cells.take(cells.detectors.sizes <= _EDGES_OF_A_TETRAHEDRON)
    for _ in range(_MAX_PASSES):
        flips = cells.detectors
        known = np.sort(_pairs(flips, num_checks).items)
        num_unshared = _count_unshared(flips, [flips], known, num_checks)
        is_suspect = num_unshared > _max_opposite_pairs(flips)
        if not is_suspect.any():
            break
        overlaps = find_overlaps(flips, num_checks)
        cell, neighbour = np.r_[overlaps.left, overlaps.right], np.r_[overlaps.right, overlaps.left]
        cell, neighbour = cell[is_suspect[cell]], neighbour[is_suspect[cell]]

        # Each neighbour is subtracted from its suspect on trial, and the same test is put to the rest.
        rests = flips.take(cell).hstack(flips.take(neighbour)).mod2()
        is_cell = np.isin(rests.hashes(), flips.hashes())
        rest_if_cell = rests.keep(is_cell[rests.row_indices])
        unshared_in_rest = _count_unshared(rests, [flips.take(cell), rest_if_cell], known, num_checks)
        is_tetrahedron = (rests.sizes <= _EDGES_OF_A_TETRAHEDRON) & (unshared_in_rest <= _max_opposite_pairs(rests))
        gain = np.where(is_tetrahedron, num_unshared[cell] - unshared_in_rest, 0)
        if not (gain > 0).any():
            break
        cells = _with_best_subtracted(cells, cell, neighbour, gain, num_checks)
    return cells


def _max_opposite_pairs(tetrahedra: Ragged) -> Integers:
    """The most pairs of opposite edges that each tetrahedron can have among its checks."""
    return tetrahedra.sizes // 2


def _with_best_subtracted(cells: Errors, cell: Indices, neighbour: Indices, gain: Integers, num_checks: int) -> Errors:
    """Subtracts from each `cell` the `neighbour` of greatest positive gain. The result is sorted, with no repeats."""
    record(Repair.BURSTS)
    best = np.flatnonzero(gain > 0)
    best = best[np.argsort(-gain[best], kind="stable")]
    best = best[np.unique(cell[best], return_index=True)[1]]
    rests = cells.take(cell[best]).plus(cells.take(neighbour[best]))
    cells = cells.take(~mask_of(cell[best], cells.detectors.num_rows))
    cells = cells.followed_by(rests.take(rests.detectors.sizes > 0))
    cells = cells.take(group(cells.detectors.hashes())[0])
    return cells.take(cells.detectors.hstack(cells.observables, num_checks).sort_order())


def _pairs(rows: Ragged, num_checks: int) -> Ragged:
    """Each row's pairs of checks a < b, as `a * num_checks + b`."""
    partners = rows.take(rows.row_indices)
    first, second = rows.items[partners.row_indices], partners.items
    row = rows.row_indices[partners.row_indices]
    return Ragged.from_pairs(row[first < second], (first * num_checks + second)[first < second], rows.num_rows)


def _count_unshared(rows: Ragged, ignored: list[Ragged], known: Indices, num_checks: int) -> Integers:
    """For each row, how many of its pairs of checks lie in no cell. The cells in that row of `ignored` do not count.

    Args:
        known: The pairs of all the cells, sorted and with repeats.
    """
    pairs = _pairs(rows, num_checks)
    num_cells = np.searchsorted(known, pairs.items, "right") - np.searchsorted(known, pairs.items, "left")
    for cells in ignored:
        own = _pairs(cells, num_checks)
        num_cells -= np.isin(
            pairs.row_indices * num_checks**2 + pairs.items, own.row_indices * num_checks**2 + own.items
        )
    counts: Integers = np.bincount(pairs.row_indices[num_cells == 0], minlength=rows.num_rows)
    return counts
