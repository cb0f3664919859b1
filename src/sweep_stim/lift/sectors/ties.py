"""Stage 6: separates sectors that are tied, which means that stage 2 took them for one.

Pure Y noise ties the X checks to the Z checks, since every error flips both. The errors then show no split, but the
way in which the checks overlap on qubits does. The whole stage is a repair: on most models it finds one side only.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse

from sweep_stim._base.arrays import Indices, Mask, mask_of
from sweep_stim._base.graphs import row_components, signed_components
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import Errors
from sweep_stim.lift.projection import ProjectedSector
from sweep_stim.lift.qubits.overlaps import Overlaps
from sweep_stim.lift.repairs import Repair, record
from sweep_stim.lift.sectors.split import split_errors
from sweep_stim.lift.votes import commonest, exceeds_half, most

_SMALLEST_COLOUR_CHECK = 4  # Qubits.


def untie(errors: Errors, sectors: list[ProjectedSector], num_detectors: int) -> Errors | None:
    """Splits the errors of each sector that is really several, or returns None if no sector is."""
    is_changed = False
    for sector in sectors:
        cells, grid = sector.cells, sector.grid
        is_seen_split = sector.patterns.is_seen_split[sector.is_cell]
        qubits = cells.take(_tied_qubits(cells.detectors, sector.overlaps, is_seen_split))
        side, used = find_sides(cells.detectors, qubits.detectors, grid.num_checks), Repair.TIED_SECTORS
        if not side.any():
            side = _foreign_checks(cells.detectors, sector.overlaps, grid.num_checks).astype(np.int64)
            used = Repair.FOREIGN_CHECKS
        if side.any():
            record(used)
            side_of_detector = np.zeros(num_detectors, np.int64)
            side_of_detector[grid.detectors] = side[grid.check]
            evidence = qubits if qubits.detectors.num_rows else cells
            errors, is_changed = split_errors(errors, side_of_detector, evidence, side), True
    return errors if is_changed else None


def find_sides(cells: Ragged, qubits: Ragged, num_checks: int) -> Indices:
    """The side of each check, numbered from 0. Each side is a sector, so all are 0 if the cells are of one sector.

    In a toric code, two checks of one basis share one qubit at most. Checks of different bases commute, so where they
    meet they share two. The graph of checks that share two qubits is therefore bipartite, with a basis on each side.

    Args:
        cells: The checks of each cell.
        qubits: The checks of the cells that `_tied_qubits` picks.
    """
    # Blocks that only hook errors join are separate sectors too. A check that is in no cell goes with the first cell.
    side = row_components(cells, num_checks)
    side[~mask_of(cells.items, num_checks)] = side[cells.items[0]]
    if side.min() == side.max() and qubits.num_rows:
        matrix = qubits.matrix(num_checks)
        shared = scipy.sparse.coo_array(matrix.T @ matrix)
        left, right, count = (each[shared.row != shared.col] for each in (shared.row, shared.col, shared.data))
        side = _two_sides(left[count > 1], right[count > 1], num_checks)
        if side.max() < 1:
            side = _colour_code_sides(qubits, left, right, count, num_checks)
        side = _spread(_spread(side, qubits), cells)
    return np.unique(np.maximum(side, 0), return_inverse=True)[1]


def _tied_qubits(cells: Ragged, overlaps: Overlaps, is_seen_split: Mask) -> Mask:
    """Picks one cell for each qubit: its Y error, and not the X or Z component that lies inside it.

    Under circuit noise it also leaves out hook errors. It picks nothing if no cells overlap, since nothing is tied.
    """
    if not len(overlaps.left):
        return np.zeros(cells.num_rows, np.bool_)
    inner = [each[overlaps.shared == cells.sizes[each]] for each in (overlaps.left, overlaps.right)]
    is_whole = ~mask_of(np.concatenate(inner), cells.num_rows)
    if is_seen_split.any():
        is_whole &= is_seen_split
    return is_whole


def _foreign_checks(cells: Ragged, overlaps: Overlaps, num_checks: int) -> Mask:
    """The checks that are flipped only together with a whole smaller cell. They are the other basis's, on a Y error.

    Stage 2 leaves them in this sector if the model lacks the error's Z component in one round and has it in others.
    """
    inner, outer = np.r_[overlaps.left, overlaps.right], np.r_[overlaps.right, overlaps.left]
    is_inside = np.tile(overlaps.shared, 2) == cells.sizes[inner]
    is_plain = ~mask_of(outer[is_inside], cells.num_rows)
    return mask_of(cells.items, num_checks) & ~mask_of(cells.take(is_plain).items, num_checks)


def _two_sides(left: Indices, right: Indices, size: int) -> Indices:
    """Colours the largest component of a graph with 0 and 1, if it is bipartite and has most nodes. Others get -1."""
    component, sign = signed_components(size, left, right, np.zeros(len(left), np.bool_))
    is_placed = (component == np.bincount(component).argmax()) & (sign != 0)
    return np.where(is_placed & most(is_placed), sign > 0, -1)


def _colour_code_sides(qubits: Ragged, left: Indices, right: Indices, count: Indices, size: int) -> Indices:
    """Puts a 3D colour code's checks on vertices on side 1. Each holds all the qubits of the checks on its edges.

    Checks `left[i]` and `right[i]` share `count[i]` qubits.
    """
    degree = np.bincount(qubits.items, minlength=size)
    holds = (count == degree[right]) & (count >= _SMALLEST_COLOUR_CHECK) & (degree[left] > count)
    is_vertex = mask_of(left[holds], size)
    most_are_held = exceeds_half(len(np.unique(right[holds])), size)
    side: Indices = (is_vertex & most_are_held).astype(np.int64)
    return side


def _spread(side: Indices, cells: Ragged) -> Indices:
    """Gives each check that has no side yet the commonest side among its neighbours."""
    at = cells.transposed(len(side))
    while len(unplaced := np.flatnonzero(side < 0)):
        neighbours = at.take(unplaced).compose(cells).mod2()  # The other basis's checks come twice, and cancel.
        neighbours = neighbours.keep(side[neighbours.items] >= 0)
        if not len(neighbours.items):
            break
        side[unplaced] = commonest(neighbours.row_indices, side[neighbours.items], len(unplaced))
    return side
