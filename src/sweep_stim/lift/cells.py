"""Stages 4 and 5: finds the cells, which are the qubits of the lattice, among the model's errors.

Stage 4 projects each error onto space, by summing its detectors over the rounds.
The result is the error's *pattern*: the checks that it leaves flipped, and its observables. All errors on one qubit
have the same pattern, whatever their round, and a measurement error has the empty pattern. A pattern that occurs
within a single round is a candidate for a cell, that is, for a qubit of the lattice.

Stage 5 decides which patterns are cells, that is, errors on a single qubit of the lattice.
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

Cells that still share two checks *overlap*. That shows a colour code, tied sectors, or a burst that passed for a cell,
as it does where one of its qubits has no noise of its own, or where it is as light and as common as a qubit's error.
One of the three repairs subtracts the known qubit from such a burst, to recover the other.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse

from sweep_stim._base import limits
from sweep_stim._base.arrays import Indices, Integers, Mask, mask_of
from sweep_stim._base.grouping import exceeds_half, group, hash_table, reaches_half, scramble
from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import Errors, first_detectors
from sweep_stim.lift.decomposition import PatternIndex, Sums, add_cell, index_patterns, no_sums_yet, peel
from sweep_stim.lift.repairs import NotALattice, Repair, record, repair
from sweep_stim.lift.rounds import spans

_STEPS_PER_NEIGHBOUR = 20  # The estimated work on two patterns that share a check, for the limit on dense models.
_MAX_PASSES = 4  # Each pass subtracts one qubit from each burst.
_EDGES_OF_A_TETRAHEDRON = 6


class Patterns(NamedTuple):
    """The distinct patterns, sorted so that their order does not depend on how the model is written.

    Attributes:
        effects: The checks and observables of each pattern. Its probability is that of its likeliest error within
            one round.
        of_error: Shape (errors,): the pattern of each error.
        can_be_cell: Whether the pattern is a candidate for a cell. No two candidates have the same checks.
        can_span_rounds: Whether a candidate also comes from an error that spans two rounds. Under circuit noise a
            qubit's error does so when it falls between two of the qubit's gates.
        num_errors: How many errors have the pattern.
        changed: The patterns that replace another in some rounds, with the same checks and different observables.
    """

    effects: Errors
    of_error: Indices
    can_be_cell: Mask
    can_span_rounds: Mask
    num_errors: Integers
    changed: Indices


def distinct_checks(errors: Errors, check: Indices, round_: Indices) -> tuple[Mask, Mask]:
    """Returns which checks are read, and which of the others repeat a check that is read.

    A metacheck is not read, because no error within one round flips it. A check repeats another if the same errors
    flip both.
    """
    in_space = errors.detectors.take(spans(errors.detectors, round_) == 0).relabelled_mod2(check)
    in_space = in_space.take(group(in_space.hashes())[0])
    errors_at = in_space.transposed(int(check.max()) + 1)
    # An error on one check is left out of the comparison, since it may be that check's own measurement error.
    compared = errors_at.keep(in_space.sizes[errors_at.items] > 1)
    first_alike = hash_table(compared.hashes())[1]
    is_repeat = (compared.sizes > 1) & (first_alike != np.arange(errors_at.num_rows))
    return (errors_at.sizes > 0) & ~is_repeat, is_repeat


def find_patterns(errors: Errors, check: Indices, round_: Indices) -> Patterns:
    """The patterns of the errors, given each detector's check and round."""
    num_checks, num_rounds = int(check.max()) + 1, int(round_.max()) + 1
    in_one_round = spans(errors.detectors, round_) == 0
    effects, of_error = _distinct_projections(errors, check, in_one_round)
    num_errors, preferred = np.bincount(of_error), _likeliest_with_same_checks(effects)

    can_be_cell = mask_of(of_error[in_one_round], len(num_errors))
    can_be_cell = _with_one_for_each_syndrome(can_be_cell, preferred)
    can_be_cell = _without_lone_measurement_errors(can_be_cell, effects, num_errors, num_checks, num_rounds)

    can_span_rounds = mask_of(of_error[~in_one_round], len(num_errors)) & can_be_cell
    can_span_rounds = _only_under_circuit_noise(can_span_rounds, effects, num_checks)

    changed = _changed_patterns(preferred, of_error[in_one_round], round_[first_detectors(errors)[in_one_round]])
    return Patterns(effects, of_error, can_be_cell, can_span_rounds, num_errors, changed)


def _distinct_projections(errors: Errors, check: Indices, in_one_round: Mask) -> tuple[Errors, Indices]:
    """The plain method, which returns `Patterns.effects` and `Patterns.of_error`."""
    projected = errors.relabelled(check)  # Two detectors of one check cancel.
    first, of_error = group(projected.hashes())
    effects = projected.take(first)
    order = effects.detectors.hstack(effects.observables, len(check)).sort_order()
    effects, of_error = effects.take(order), np.argsort(order)[of_error]
    likeliest = np.zeros(len(first))
    np.maximum.at(likeliest, of_error[in_one_round], errors.probabilities[in_one_round])
    return effects._replace(probabilities=likeliest), of_error


def _likeliest_with_same_checks(effects: Errors) -> Indices:
    """For each pattern, the likeliest one that has the same checks. Most often that is the pattern itself."""
    order = np.argsort(-effects.probabilities, kind="stable")
    first, index = group(effects.detectors.hashes()[order])
    preferred = np.empty(len(order), np.int64)
    preferred[order] = order[first[index]]
    return preferred


@repair(Repair.AMBIGUOUS_OBSERVABLES)
def _with_one_for_each_syndrome(can_be_cell: Mask, preferred: Indices) -> Mask:
    """Of candidates that differ only in their observables, keeps the likeliest. No decoder can do better."""
    is_preferred: Mask = mask_of(preferred, len(preferred))
    return can_be_cell & is_preferred


@repair(Repair.LONE_MEASUREMENT_ERRORS)
def _without_lone_measurement_errors(
    can_be_cell: Mask, effects: Errors, num_errors: Integers, num_checks: int, num_rounds: int
) -> Mask:
    """Drops the candidates of one check that come from an error in a first or last measurement.

    A qubit with one check differs from those in two ways. Few checks have such a qubit, and its error occurs in most
    rounds or flips an observable.
    """
    is_lone: Mask = can_be_cell & (effects.detectors.sizes == 1)
    if reaches_half(np.count_nonzero(is_lone), num_checks):
        return can_be_cell & ~is_lone
    is_like_a_qubit: Mask = exceeds_half(num_errors, num_rounds) | (effects.observables.sizes > 0)
    return can_be_cell & (~is_lone | is_like_a_qubit)


@repair(Repair.STRAY_SPLIT_ERRORS)
def _only_under_circuit_noise(can_span_rounds: Mask, effects: Errors, num_checks: int) -> Mask:
    """Ignores the errors that span rounds unless half of the checks have one, as all do under circuit noise."""
    num_touched = len(np.unique(effects.detectors.take(can_span_rounds).items))
    return can_span_rounds if reaches_half(num_touched, num_checks) else np.zeros_like(can_span_rounds)


def _changed_patterns(preferred: Indices, pattern: Indices, round_: Indices) -> Indices:
    """The patterns that never share a round with their preferred one, given each error's pattern and round.

    Such a pattern replaces the preferred one, which shows that a qubit's observables change during the experiment.
    """
    is_other = preferred[pattern] != pattern
    if not is_other.any():
        return pattern[:0]
    round_key = round_ * len(preferred)  # Adding a pattern to this gives one number for the pattern and the round.
    shares_a_round = np.isin((round_key + preferred[pattern])[is_other], round_key + pattern)
    return np.setdiff1d(pattern[is_other], pattern[is_other][shares_a_round])


class Overlaps(NamedTuple):
    """Cells `left[i]` and `right[i]` share `shared[i]` checks, which is two or more. Each pair is listed once."""

    left: Indices
    right: Indices
    shared: Integers

    def typical(self, num_cells: int) -> int:
        """The most checks that a typical cell shares with another: 1 in a toric code, and 3 in a 3D colour code."""
        largest = np.ones(num_cells, np.int64)
        np.maximum.at(largest, np.r_[self.left, self.right], np.r_[self.shared, self.shared])
        return int(np.sort(largest)[num_cells // 2])


def find_overlaps(cells: Ragged, num_checks: int) -> Overlaps:
    """The overlaps, given each cell's checks. Raises `NotALattice` if the cells are too dense to be a lattice's."""
    degrees = np.bincount(cells.items, minlength=num_checks)
    if cells.sizes.max() > limits.MAX_CELL_WEIGHT:
        cause = f"one qubit has {cells.sizes.max()} checks, past the limit of {limits.MAX_CELL_WEIGHT}"
        raise NotALattice(cause, cells.row(int(cells.sizes.argmax())))
    if degrees.max() > limits.MAX_CHECK_DEGREE:
        cause = f"one check has {degrees.max()} qubits, past the limit of {limits.MAX_CHECK_DEGREE}"
        raise NotALattice(cause, [int(degrees.argmax())])
    matrix = cells.matrix(num_checks)
    shared = scipy.sparse.coo_array(matrix @ matrix.T)
    picked = (shared.data > 1) & (shared.row < shared.col)
    return Overlaps(*(each[picked].astype(np.int64) for each in (shared.row, shared.col, shared.data)))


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
