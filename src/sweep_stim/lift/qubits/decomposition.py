"""The first step of stage 10: decomposes each error of the model into errors on single qubits."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Indices, Integers, Mask, mask_of, renumber
from sweep_stim._base.grouping import group
from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import Errors
from sweep_stim.lift.qubits.sums import NOT_A_SUM, PatternIndex, Sums, add_cell, index_patterns, no_sums_yet, peel

# An error is on one qubit, on none, or on several; or else it is no sum of qubits that the lift can find.
KINDS = ("data", "measurement", "hook", "unmodelled")
DATA, MEASUREMENT, HOOK, UNMODELLED = range(4)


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
