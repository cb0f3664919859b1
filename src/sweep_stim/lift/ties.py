"""Stage 6: separates sectors that are tied, which means that stage 2 took them for one.

Pure Y noise ties the X checks to the Z checks, since every error flips both. The errors then show no split, but the
way in which the checks overlap on qubits does. The stage divides a sector's checks into *subsectors*.
It is all a repair: on most models it finds only one.

One *odd* error, whose detectors lie far apart, is also enough to tie two sectors. A partial lift leaves those out.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse

from sweep_stim._base.arrays import Indices, Mask, mask_of
from sweep_stim._base.graphs import row_components, signed_components
from sweep_stim._base.grouping import commonest, exceeds_half, most
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import Errors
from sweep_stim.lift.cells import Overlaps
from sweep_stim.lift.projection import ProjectedSector
from sweep_stim.lift.repairs import Repair, record
from sweep_stim.lift.sectors import find_parts, split_errors

_SMALLEST_COLOUR_CHECK = 4  # No check of a 3D colour code has fewer qubits.
_MAX_TRIED = 64
_NEAR = 3  # This many other errors join the ends of a measurement error: a qubit's, a measurement's and a qubit's.


def untie(errors: Errors, sectors: list[ProjectedSector], num_detectors: int) -> Errors | None:
    """Splits the errors of each sector that is really several, or returns None if no sector is."""
    is_changed = False
    for sector in sectors:
        cells, grid = sector.cells, sector.grid
        can_span_rounds = sector.patterns.can_span_rounds[sector.is_cell]
        qubits = cells.take(_tied_qubits(cells.detectors, sector.overlaps, can_span_rounds))
        subsector, used = find_subsectors(cells.detectors, qubits.detectors, grid.num_checks), Repair.TIED_SECTORS
        if not subsector.any():
            subsector = _foreign_checks(cells.detectors, sector.overlaps, grid.num_checks).astype(np.int64)
            used = Repair.FOREIGN_CHECKS
        if subsector.any():
            record(used)
            subsector_of_detector = np.zeros(num_detectors, np.int64)
            subsector_of_detector[grid.detectors] = subsector[grid.check]
            evidence = qubits if qubits.detectors.num_rows else cells
            errors, is_changed = split_errors(errors, subsector_of_detector, evidence, subsector), True
    return errors if is_changed else None


def find_subsectors(cells: Ragged, qubits: Ragged, num_checks: int) -> Indices:
    """The subsector of each check, numbered from 0. All are 0 if the cells really are of one sector.

    In a toric code, two checks of one basis share one qubit at most. Checks of different bases commute, so where they
    meet they share two. The graph of checks that share two qubits is therefore bipartite, with one part for each basis.

    Args:
        cells: The checks of each cell.
        qubits: The checks of the cells that `_tied_qubits` picks.
    """
    # Blocks that only hook errors join are separate sectors too. A check that is in no cell goes with the first cell.
    subsector = row_components(cells, num_checks)
    subsector[~mask_of(cells.items, num_checks)] = subsector[cells.items[0]]
    if subsector.min() == subsector.max() and qubits.num_rows:
        matrix = qubits.matrix(num_checks)
        shared = scipy.sparse.coo_array(matrix.T @ matrix)
        left, right, num_shared = (each[shared.row != shared.col] for each in (shared.row, shared.col, shared.data))
        subsector = _bipartition(left[num_shared > 1], right[num_shared > 1], num_checks)
        if subsector.max() < 1:
            subsector = _colour_code_bases(qubits, left, right, num_shared, num_checks)
        subsector = _spread_to_neighbours(subsector, qubits)
        subsector = _spread_to_neighbours(subsector, cells)
    return np.unique(np.maximum(subsector, 0), return_inverse=True)[1]


def _tied_qubits(cells: Ragged, overlaps: Overlaps, can_span_rounds: Mask) -> Mask:
    """Picks one cell for each qubit: its Y error, and not the X or Z component that lies inside it.

    Under circuit noise it also leaves out hook errors. It picks nothing if no cells overlap, since nothing is tied.
    """
    if not len(overlaps.left):
        return np.zeros(cells.num_rows, np.bool_)
    inner = [each[overlaps.shared == cells.sizes[each]] for each in (overlaps.left, overlaps.right)]
    is_outermost = ~mask_of(np.concatenate(inner), cells.num_rows)
    if can_span_rounds.any():
        is_outermost &= can_span_rounds
    return is_outermost


def _foreign_checks(cells: Ragged, overlaps: Overlaps, num_checks: int) -> Mask:
    """The checks that are flipped only together with a whole smaller cell. They are the other basis's, on a Y error.

    Stage 2 leaves them in this sector if the model lacks the error's Z component in one round and has it in others.
    """
    inner, outer = np.r_[overlaps.left, overlaps.right], np.r_[overlaps.right, overlaps.left]
    is_inside = np.tile(overlaps.shared, 2) == cells.sizes[inner]
    contains_no_cell = ~mask_of(outer[is_inside], cells.num_rows)
    return mask_of(cells.items, num_checks) & ~mask_of(cells.take(contains_no_cell).items, num_checks)


def _bipartition(left: Indices, right: Indices, num_checks: int) -> Indices:
    """Colours the largest component of a graph with 0 and 1, if it is bipartite and has most nodes. Others get -1."""
    component, sign = signed_components(num_checks, left, right, np.zeros(len(left), np.bool_))
    is_placed = (component == np.bincount(component).argmax()) & (sign != 0)
    return np.where(is_placed & most(is_placed), sign > 0, -1)


def _colour_code_bases(qubits: Ragged, left: Indices, right: Indices, num_shared: Indices, num_checks: int) -> Indices:
    """Puts a 3D colour code's checks on vertices in subsector 1.

    Such a check contains all the qubits of each check on one of its edges. Checks `left[i]` and `right[i]` share
    `num_shared[i]` qubits.
    """
    degree = np.bincount(qubits.items, minlength=num_checks)
    contains = (num_shared == degree[right]) & (num_shared >= _SMALLEST_COLOUR_CHECK) & (degree[left] > num_shared)
    is_vertex = mask_of(left[contains], num_checks)
    most_are_contained = exceeds_half(len(np.unique(right[contains])), num_checks)
    subsector: Indices = (is_vertex & most_are_contained).astype(np.int64)
    return subsector


def _spread_to_neighbours(subsector: Indices, cells: Ragged) -> Indices:
    """Gives each check that has no subsector yet the commonest one among its neighbours."""
    cells_at = cells.transposed(len(subsector))
    while len(unplaced := np.flatnonzero(subsector < 0)):
        neighbours = cells_at.take(unplaced).compose(cells).mod2()  # The other basis's checks come twice, and cancel.
        neighbours = neighbours.keep(subsector[neighbours.items] >= 0)
        if not len(neighbours.items):
            break
        subsector[unplaced] = commonest(neighbours.row_indices, subsector[neighbours.items], len(unplaced))
    return subsector


def find_odd_errors(errors: Errors, num_detectors: int) -> Mask:
    """Of the errors whose probabilities few others share, those whose detectors are not near one another."""
    flips, is_odd = errors.detectors, np.zeros(len(errors.probabilities), np.bool_)
    _, index, counts = np.unique(errors.probabilities, return_inverse=True, return_counts=True)
    uncommon = np.flatnonzero((counts[index] <= _MAX_TRIED) & (flips.sizes > 1))
    if not len(uncommon):
        return is_odd
    errors_at = flips.transposed(num_detectors)
    is_elementary = np.zeros(len(is_odd), np.bool_)  # Y errors would bring the two bases near each other.
    is_elementary[flips.sizes > 0] = find_parts(errors.take(flips.sizes > 0), num_detectors)[:, 0] < 0
    errors_at = errors_at.keep(is_elementary[errors_at.items])
    uncommon = uncommon[is_elementary[uncommon]]
    for error in uncommon[np.lexsort((errors.probabilities[uncommon], counts[index[uncommon]]))][:_MAX_TRIED]:
        own = flips.row(error)
        if errors_at.take(own).sizes.min() <= 2:  # Such a detector may need the error to be attached at all.
            continue
        reached = own[:1]
        for _ in range(_NEAR):
            others = np.unique(errors_at.take(reached).items)
            reached = np.unique(flips.take(others[others != error]).items)
            if np.isin(own, reached).all():
                break
        else:
            is_odd[error] = True
    return is_odd
