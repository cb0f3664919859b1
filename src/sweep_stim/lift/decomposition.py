"""The first step of stage 10: decomposes each error of the model into errors on single qubits.

Two searches, which stage 5 uses too, recognise a pattern as a sum of cells without solving a linear system. `add_cell`
finds every pattern that is the sum of two patterns already known to be sums, which covers hook errors. `peel` subtracts
cells from one pattern greedily, which covers bursts on neighbouring qubits.

A pattern's hash is linear: the hash of a sum is the XOR of the hashes. So one look-up tells whether the sum of two
patterns is a pattern of the model.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Hashes, Indices, Integers, Mask, mask_of, renumber
from sweep_stim._base.grouping import group, hash_table, slot_of
from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import Errors

# An error is on one qubit, on none, or on several; or else it is no sum of qubits that the lift can find.
KINDS = ("data", "measurement", "hook", "unmodelled")
DATA, MEASUREMENT, HOOK, UNMODELLED = range(4)
NOT_A_SUM = 2**62  # In `Sums.rank_as_sum`. It is worse than any rank.
_MAX_PEELED = 32  # A burst on more cells than this is not decomposed.


class PatternIndex(NamedTuple):
    """The patterns, arranged for look-up.

    Attributes:
        starts, checks: A ragged array of each pattern's checks.
        at_starts, at_check: A ragged array of the patterns at each check.
        hashes, table: The hash of each pattern's checks and observables, and a table of those for `slot_of`.
    """

    starts: Indices
    checks: Indices
    at_starts: Indices
    at_check: Indices
    hashes: Hashes
    table: Indices


class Sums(NamedTuple):
    """What is known so far about each pattern.

    Attributes:
        is_cell: Whether the pattern is a cell.
        rank_as_sum: The rank of the cell whose addition made the pattern a known sum, or else `NOT_A_SUM`. A cell
            counts as a sum of itself.
        terms: Shape (patterns, 2): two known sums that add up to the pattern, or -1.
        peeled: The cells that the last call of `peel` subtracted.
        stack, in_remainder: Scratch space, with an entry for each pattern and for each check.
    """

    is_cell: Mask
    rank_as_sum: Integers
    terms: Indices
    peeled: Indices
    stack: Indices
    in_remainder: Mask


def index_patterns(effects: Errors, num_checks: int) -> PatternIndex:
    flips, hashes = effects.detectors, effects.hashes()
    return PatternIndex(*flips, *flips.transposed(num_checks), hashes, hash_table(hashes)[0])


def no_sums_yet(is_cell: Mask, num_checks: int) -> Sums:
    """The state before any call of `add_cell`. It shares the array `is_cell`."""
    size = len(is_cell)
    peeled, stack = np.zeros(_MAX_PEELED, np.int64), np.zeros(size, np.int64)
    return Sums(
        is_cell, np.full(size, NOT_A_SUM), np.full((size, 2), -1), peeled, stack, np.zeros(num_checks, np.bool_)
    )


@jit_in_place
def add_cell(index: PatternIndex, sums: Sums, cell: int, rank: int) -> None:
    """Records a cell, and then every pattern that becomes the sum of two known sums. Add cells in order of rank.

    That finds the hook errors of an ancilla however long they are, since each has one cell more than the last.
    """
    rank_as_sum, stack = sums.rank_as_sum, sums.stack
    sums.is_cell[cell], rank_as_sum[cell] = True, rank
    stack[0], depth = cell, 1
    while depth:
        depth -= 1
        a = stack[depth]
        for check in index.checks[index.starts[a] : index.starts[a + 1]]:
            for b in index.at_check[index.at_starts[check] : index.at_starts[check + 1]]:
                # Here a + b = c, and a is a known sum. If just one of b and c is known too, the other follows.
                c = index.table[slot_of(index.table, index.hashes, index.hashes[a] ^ index.hashes[b])]
                if c < 0 or b == a or (rank_as_sum[b] == NOT_A_SUM) == (rank_as_sum[c] == NOT_A_SUM):
                    continue
                known, new = (b, c) if rank_as_sum[c] == NOT_A_SUM else (c, b)
                if not sums.is_cell[new]:
                    rank_as_sum[new] = rank
                    sums.terms[new, 0], sums.terms[new, 1] = a, known
                    stack[depth] = new
                    depth += 1


@jit_in_place
def peel(index: PatternIndex, sums: Sums, pattern: int, rank: Integers, rank_limit: int) -> int:
    """Subtracts cells from a pattern greedily, using only those whose rank is below `rank_limit`.

    Returns:
        How many cells add up to the pattern, observables included, or 0 if the search fails. Those cells are the
        first entries of `sums.peeled`.
    """
    remainder, count = index.hashes[pattern], np.int64(0)
    _toggle_checks(index, sums, pattern)
    while remainder and count < len(sums.peeled):
        cell = _best_to_subtract(index, sums, pattern, count, rank, rank_limit)
        if cell < 0:
            break
        _toggle_checks(index, sums, cell)
        remainder ^= index.hashes[cell]
        sums.peeled[count] = cell
        count += 1

    # Toggling everything a second time clears the scratch space.
    _toggle_checks(index, sums, pattern)
    for cell in sums.peeled[:count]:
        _toggle_checks(index, sums, cell)
    return 0 if remainder else int(count)


@jit_in_place
def _toggle_checks(index: PatternIndex, sums: Sums, pattern: int) -> None:
    for check in index.checks[index.starts[pattern] : index.starts[pattern + 1]]:
        sums.in_remainder[check] = not sums.in_remainder[check]


@jit_in_place
def _best_to_subtract(
    index: PatternIndex, sums: Sums, pattern: int, num_peeled: np.int64, rank: Integers, rank_limit: int
) -> int:
    """The unused cell that leaves the lightest remainder, or -1 if every such cell would make it heavier."""
    best, best_gain = -1, -1
    for i in range(num_peeled + 1):  # Each check of the remainder comes from a peeled cell or from the pattern.
        source = sums.peeled[i] if i < num_peeled else pattern
        for check in index.checks[index.starts[source] : index.starts[source + 1]]:
            if not sums.in_remainder[check]:
                continue
            for cell in index.at_check[index.at_starts[check] : index.at_starts[check + 1]]:
                if not sums.is_cell[cell] or rank[cell] >= rank_limit:
                    continue
                gain = 0  # The checks that the cell clears, less those that it sets.
                for other in index.checks[index.starts[cell] : index.starts[cell + 1]]:
                    gain += 1 if sums.in_remainder[other] else -1
                for used in sums.peeled[:num_peeled]:
                    if used == cell:
                        gain = -1
                if gain > best_gain:
                    best, best_gain = cell, gain
    return best


class Decomposition(NamedTuple):
    """For each of the model's errors: its kind, as an index into `KINDS`, and the cells that it flips."""

    kinds: Indices
    cells: Ragged


def decompose(patterns: Errors, pattern_of_error: Indices, cells: Errors, num_checks: int) -> Decomposition:
    """Writes each error as a sum of cells, observables included. Of equal sums, it prefers the likeliest cells."""
    # A cell that was recovered from a burst is no pattern of the model, so the two lists are merged.
    both = patterns.followed_by(cells)
    first, index = group(both.hashes())
    effects, pattern_of_cell = both.take(first), index[patterns.detectors.num_rows :]
    is_cell = mask_of(pattern_of_cell, len(first))
    kinds = np.where(is_cell, DATA, np.where(effects.hashes() == 0, MEASUREMENT, UNMODELLED))

    terms = Ragged.from_sizes(is_cell, np.flatnonzero(is_cell))  # Each cell is its own only term.
    others = np.flatnonzero(kinds == UNMODELLED)
    if len(others):
        likeliest_first = pattern_of_cell[np.lexsort((cells.detectors.sizes, -cells.probabilities))]
        terms = terms.hstack(_terms_of(others, effects, is_cell, likeliest_first, num_checks))
        kinds[others[terms.sizes[others] > 0]] = HOOK
        while not is_cell[terms.items].all():  # Each pass replaces the terms that are sums by their own terms.
            terms = terms.compose(terms).mod2()

    cell_number = renumber(is_cell)
    cell_number[pattern_of_cell] = np.arange(len(pattern_of_cell))
    return Decomposition(kinds[pattern_of_error], terms.relabelled_mod2(cell_number).take(pattern_of_error))


def count_kinds(kinds: Indices, occurrences: Integers) -> dict[str, int]:
    """How many errors there are of each of `KINDS`, given each error's kind and how often the model repeats it."""
    return dict(zip(KINDS, np.bincount(kinds, occurrences, len(KINDS)).astype(int).tolist(), strict=True))


def _terms_of(others: Indices, effects: Errors, is_cell: Mask, cells: Indices, num_checks: int) -> Ragged:
    """For each pattern in `others` that is a sum of cells, the patterns that add up to it. The other rows are empty.

    A hook error gets two terms, which may be sums themselves. A burst gets its cells. Sums of the earlier entries of
    `cells` are preferred.
    """
    index, sums = index_patterns(effects, num_checks), no_sums_yet(is_cell.copy(), num_checks)
    _add_cells(index, sums, cells)
    rest = others[sums.rank_as_sum[others] == NOT_A_SUM]
    equal_ranks = np.zeros(len(is_cell), np.int64)  # Any cell may be peeled.
    bursts = Ragged.from_lists(
        sums.peeled[: peel(index, sums, each, equal_ranks, 1)].tolist() for each in rest.tolist()
    )
    return Ragged.from_table(sums.terms).hstack(Ragged.from_pairs(rest[bursts.row_indices], bursts.items, len(is_cell)))


@jit_in_place
def _add_cells(index: PatternIndex, sums: Sums, cells: Indices) -> None:
    for rank in range(len(cells)):
        add_cell(index, sums, cells[rank], rank)
