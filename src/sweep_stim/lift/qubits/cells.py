"""Stage 5: decides which patterns are cells, that is, errors on a single qubit of the lattice.

The other candidates are errors on several qubits: hook errors, which spread from an ancilla, and *bursts*, which are
any other correlated errors. Each is a sum of cells. That alone does not identify it, since a cell is a sum of others
too: a face of a cube is the sum of the other five. But two cells of a toric code share one check at most, whereas a
sum of cells shares more with one of its terms:

    +---+---+    The faces A and B share one edge. The hook error A + B flips the six outer edges,
    | A | B |    and so it shares three checks with A.
    +---+---+

The plain method ranks the candidates by how much they look like one qubit's error, and accepts them in that order. It
rejects a candidate that is a sum of better-ranked cells, if it also shares two checks with a better-ranked cell or is
rarer than a qubit's error. So candidates that all rank alike, as a colour code's tetrahedra do, are all accepted.
Two repairs follow here, and `bursts` has a third.
"""

from __future__ import annotations

import numpy as np

from sweep_stim._base import limits
from sweep_stim._base.arrays import Indices, Integers, Mask, mask_of
from sweep_stim._base.grouping import group, scramble
from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.ragged import Ragged
from sweep_stim.lift.qubits.patterns import Patterns
from sweep_stim.lift.qubits.sums import PatternIndex, Sums, add_cell, index_patterns, no_sums_yet, peel
from sweep_stim.lift.repairs import Repair, repair
from sweep_stim.lift.votes import exceeds_half

_STEPS_PER_NEIGHBOUR = 20  # The estimated work on two patterns that share a check, for the limit on dense models.


def find_cells(patterns: Patterns, num_checks: int) -> Mask:
    """Which patterns are cells."""
    flips = patterns.effects.detectors
    work = _STEPS_PER_NEIGHBOUR * np.square(np.bincount(flips.items)).sum()
    limits.enforce_search(work, int(patterns.num_errors @ flips.sizes))
    is_cell = _accept_by_rank(patterns, num_checks)
    return _without_scattered_errors(is_cell, patterns, num_checks)


def is_rare(patterns: Patterns) -> Mask:
    """Which patterns come from fewer errors than a qubit's pattern does.

    At a boundary a hook error can share just one check with each cell, and then only its rarity gives it away.
    """
    weight = patterns.effects.detectors.sizes
    if patterns.can_span_rounds.any():  # Under circuit noise, the error of a qubit with two checks can span rounds.
        return ~patterns.can_span_rounds & (weight > 1)
    usual = np.median(patterns.num_errors[patterns.can_be_cell])
    is_rare_pair: Mask = (weight == 2) & ~exceeds_half(patterns.num_errors, usual)
    return is_rare_pair


def _accept_by_rank(patterns: Patterns, num_checks: int) -> Mask:
    """The plain method."""
    rank = _ranks(patterns)
    candidates = np.flatnonzero(patterns.can_be_cell)
    best_first = candidates[np.argsort(rank[candidates], kind="stable")]
    if not len(best_first) or rank[best_first[0]] == rank[best_first[-1]]:  # No candidate outranks another.
        return patterns.can_be_cell
    index, sums = index_patterns(patterns.effects, num_checks), no_sums_yet(np.zeros(len(rank), np.bool_), num_checks)
    _accept_in_turn(index, sums, best_first, rank, is_rare(patterns), np.full(len(rank), -1))
    return sums.is_cell


def _ranks(patterns: Patterns) -> Integers:
    """A rank for each pattern, which is lower the more it looks like a cell. Three tests decide, in this order.

    1. It can span two rounds. A qubit's error can fall between any two of its gates, whereas a hook error
       has one place in the schedule.
    2. It has fewer checks.
    3. It comes from more than half as many errors as the commonest pattern that ties with it so far. The test is that
       coarse so that a few lines missing from the model do not put one qubit behind the others.
    """
    weight = patterns.effects.detectors.sizes
    never_spans_rounds = ~patterns.can_span_rounds & (weight > 1)
    rank: Integers = never_spans_rounds * (limits.MAX_ERROR_WEIGHT + 1) + weight
    max_errors = np.zeros(rank.max() + 1, np.int64)
    np.maximum.at(max_errors, rank, patterns.num_errors * patterns.can_be_cell)
    has_few_errors: Mask = ~exceeds_half(patterns.num_errors, max_errors[rank])
    return 2 * rank + has_few_errors


@jit_in_place
def _accept_in_turn(
    index: PatternIndex, sums: Sums, best_first: Indices, rank: Integers, is_rare: Mask, last_met: Indices
) -> None:
    """Adds each candidate to `sums` as a cell, unless it is suspect and is a sum of better-ranked cells."""
    for pattern in best_first:
        is_suspect = is_rare[pattern] or _overlaps_a_better_cell(index, sums, pattern, rank, last_met)
        # `add_cell` has already recorded a hook error as a sum, whereas a burst must be peeled.
        is_rejected = is_suspect and (
            sums.rank_as_sum[pattern] < rank[pattern] or peel(index, sums, pattern, rank, rank[pattern]) > 0
        )
        if not is_rejected:
            add_cell(index, sums, pattern, rank[pattern])


@jit_in_place
def _overlaps_a_better_cell(index: PatternIndex, sums: Sums, pattern: int, rank: Integers, last_met: Indices) -> bool:
    """Whether the pattern shares two checks with a better-ranked cell.

    `last_met` is scratch space. For each cell, it holds the last pattern that was found to share a check with it.
    """
    for check in index.checks[index.starts[pattern] : index.starts[pattern + 1]]:
        for cell in index.at_check[index.at_starts[check] : index.at_starts[check + 1]]:
            if sums.is_cell[cell] and rank[cell] < rank[pattern]:
                if last_met[cell] == pattern:
                    return True
                last_met[cell] = pattern
    return False


@repair(Repair.SCATTERED_ERRORS)
def _without_scattered_errors(is_cell: Mask, patterns: Patterns, num_checks: int) -> Mask:
    """Drops the supposed cells whose checks lie far apart, in a lattice that is complete without them.

    Such an error overlaps no cell, so the plain method accepts it. It is suspect if each of its checks has more cells
    than is usual, and it is dropped if no two of those checks are close. A pattern with few errors is judged more
    strictly: it is suspect if each check has two other cells, and one distant check is enough to drop it.
    """
    cells = np.flatnonzero(is_cell)
    if not len(cells):
        return is_cell
    flips, num_errors = patterns.effects.detectors.take(cells), patterns.num_errors[cells]
    cells_at = flips.transposed(num_checks)
    least_degree = flips.reduce(np.minimum, cells_at.sizes[flips.items], 0)
    has_few_errors = ~exceeds_half(num_errors, np.median(num_errors)) & ~patterns.can_span_rounds[cells]
    usual_degree = np.where(has_few_errors, 2, np.median(cells_at.sizes))
    suspects = np.flatnonzero((flips.sizes > 2) & (least_degree > usual_degree))
    num_close = _count_close_checks(suspects, flips, cells_at)
    is_scattered = num_close < np.where(has_few_errors[suspects], flips.sizes[suspects], 1)
    is_kept: Mask = ~mask_of(cells[suspects[is_scattered]], len(is_cell))
    return is_cell & is_kept


def _count_close_checks(suspects: Indices, cells: Ragged, cells_at: Ragged) -> Integers:
    """For each suspect, how many of its checks are close to another of them.

    Two checks are close if the other cells give them a neighbour in common, as they do at each corner of a real cell.
    """
    checks = cells.take(suspects)
    at_check = cells_at.take(checks.items)
    other_cells = at_check.keep(at_check.items != suspects[checks.row_indices][at_check.row_indices])
    neighbours = other_cells.compose(cells).distinct()  # It has a row for each check of each suspect.
    suspect = checks.row_indices[neighbours.row_indices]
    index = group(scramble(suspect * cells_at.num_rows + neighbours.items))[1]
    is_close = neighbours.reduce(np.logical_or, np.bincount(index)[index] > 1, False)
    num_close: Integers = checks.reduce(np.add, is_close * 1, 0)
    return num_close


@repair(Repair.BOUNDARY_HOOKS)
def without_boundary_hooks(is_cell: Mask, patterns: Patterns) -> Mask:
    """Drops the rare cells of a colour code, even though the plain method found no sum of other cells for them."""
    return is_cell & ~is_rare(patterns)
