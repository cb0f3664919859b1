"""Branch and bound for the smallest set of checks, through a given one, that every cell meets twice or not at all.

A cell is *open* if the set meets it once, and *closed* if the set meets it twice. The search grows the set by closing
the open cell that has the fewest ways to be closed, and is done when no cell is open. It is depth first, and keeps its
own stack in `SearchState`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base import limits
from sweep_stim._base.arrays import Indices, Integers
from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.ragged import Ragged

MISSED = -1  # In `SearchState.met_at`: the set has no check of this cell.
# A search stops after this many choices if it has found a set, and after the second number if it has not.
_CHOICES_TO_IMPROVE, _CHOICES_TO_FIND = 400, 4000
_MAX_OPTIONS = limits.MAX_VERTEX_DEGREE * (limits.MAX_CELL_WEIGHT + 1)
_SCRATCH = _MAX_OPTIONS - limits.MAX_CELL_WEIGHT  # From here on, `options` is scratch space for one cell's options.


class Incidence(NamedTuple):
    """Which checks lie in which cells. A slot is one check of one cell, numbered by its position in `checks`.

    Attributes:
        cell_starts, checks: A ragged array of each cell's checks.
        slot_starts, slots: A ragged array of each check's slots.
        cell_of: The cell of each slot.
    """

    cell_starts: Indices
    checks: Indices
    slot_starts: Indices
    slots: Indices
    cell_of: Indices


class SearchState(NamedTuple):
    """The memory of a search. The caller may change `used_corners` and `barred` between searches.

    Attributes:
        used_corners: For each slot, a bit for each slot of its cell with which it already shares a ridge. Two such
            slots form a corner of the cell, and no later set may have both.
        barred: For each check, how many reasons keep it out of the set.
        met_at: For each cell: `MISSED`; the slot at which it is open; or, once it is closed, `_toggled` of that slot.
        chosen: The set, in the order of choice.
        options: The checks that may follow each of `chosen`, one list after another.
        scores: How many open cells each option closes, while it is being ranked.
        first_option, next_option: For each of `chosen`: where its list starts, and how far that has been tried.
        best: The smallest set so far.
        work: Shape (1,): the steps taken by all searches.
    """

    used_corners: Integers
    barred: Integers
    met_at: Indices
    chosen: Indices
    options: Indices
    scores: Integers
    first_option: Indices
    next_option: Indices
    best: Indices
    work: Integers


def incidence_of(cells: Ragged, num_checks: int) -> Incidence:
    slots = Ragged.from_pairs(cells.items, np.arange(len(cells.items)), num_checks)
    return Incidence(cells.starts, cells.items, slots.starts, slots.items, cells.row_indices)


def new_search(cells: Ragged, num_checks: int) -> SearchState:
    used_corners, barred, work = (np.zeros(size, np.int64) for size in (len(cells.items), num_checks, 1))
    chosen, first_option, next_option, best = np.zeros((4, limits.MAX_VERTEX_DEGREE + 1), np.int64)
    options, scores = np.zeros((2, _MAX_OPTIONS), np.int64)
    met_at = np.full(cells.num_rows, MISSED)
    return SearchState(used_corners, barred, met_at, chosen, options, scores, first_option, next_option, best, work)


@jit_in_place
def smallest_even_set(incidence: Incidence, search: SearchState, seed: int, bound: int) -> int:
    """The size of the smallest set through `seed` of at most `bound` checks, or 0. Leaves it in `search.best`."""
    chosen, first_option, next_option = search.chosen, search.first_option, search.next_option
    size = found = tried = num_options = num_open = 0
    max_degree = 1  # The most cells at any check so far, which estimates how many one more check can close.
    check = seed
    while True:
        if check >= 0:  # The search goes one level deeper. It is -1 after backtracking.
            num_open += _add(incidence, search, check)
            max_degree = max(max_degree, incidence.slot_starts[check + 1] - incidence.slot_starts[check])
            chosen[size], first_option[size], next_option[size] = check, num_options, num_options
            size, tried = size + 1, tried + 1
            if not num_open:
                found, bound = size, size - 1
                for i in range(size):
                    search.best[i] = chosen[i]
            elif size + (num_open + max_degree - 1) // max_degree <= bound:  # The bound can still be met.
                num_options += _list_options(incidence, search, size, num_options)

        last = size - 1
        may_go_on = tried < (_CHOICES_TO_IMPROVE if found else _CHOICES_TO_FIND)
        if next_option[last] < num_options and size < bound and may_go_on:
            check = search.options[next_option[last]]
            next_option[last] += 1
            continue

        # The search backtracks. The last check stays barred while its siblings are tried, and its options are freed.
        for i in range(first_option[last], next_option[last]):
            search.barred[search.options[i]] -= 1
        num_open += _take_out(incidence, search, chosen[last])
        num_options, size, check = first_option[last], last, -1
        if not size:
            search.barred[seed] -= 1
            return found


@jit_in_place
def _toggled(met: int) -> int:
    """Turns the entry of an open cell in `met_at` into that of a closed one, which is below `MISSED`, and back."""
    return -2 - met


@jit_in_place
def _add(incidence: Incidence, search: SearchState, check: int) -> int:
    """Puts a check in the set, and bars it. Returns how many more cells are open."""
    search.barred[check] += 1
    opened = 0
    for i in range(incidence.slot_starts[check], incidence.slot_starts[check + 1]):
        slot = incidence.slots[i]
        cell = incidence.cell_of[slot]
        met = search.met_at[cell]
        search.met_at[cell] = slot if met == MISSED else _toggled(met)
        opened += 1 if met == MISSED else -1
    return opened


@jit_in_place
def _take_out(incidence: Incidence, search: SearchState, check: int) -> int:
    """Undoes `_add`, except that the check stays barred. Returns how many more cells are open."""
    opened = 0
    for i in range(incidence.slot_starts[check], incidence.slot_starts[check + 1]):
        cell = incidence.cell_of[incidence.slots[i]]
        met = search.met_at[cell]
        search.met_at[cell] = MISSED if met >= 0 else _toggled(met)
        opened += -1 if met >= 0 else 1
    return opened


@jit_in_place
def _list_options(incidence: Incidence, search: SearchState, size: int, start: int) -> int:
    """Lists, from `start` on, the ways to close the open cell that has the fewest. Returns how many there are."""
    fewest, best_score = limits.MAX_CELL_WEIGHT, 0
    for place in range(size - 1, -1, -1):
        check = search.chosen[place]
        for i in range(incidence.slot_starts[check], incidence.slot_starts[check + 1]):
            cell = incidence.cell_of[incidence.slots[i]]
            if search.met_at[cell] < 0 or not fewest:
                continue
            count = _rank_options(incidence, search, cell)
            score = search.scores[_SCRATCH] if count else 0
            if count < fewest or (count == fewest and score > best_score):
                fewest, best_score = count, score
                for j in range(count):
                    search.options[start + j] = search.options[_SCRATCH + j]
        if fewest <= 1:
            break
    return fewest


@jit_in_place
def _rank_options(incidence: Incidence, search: SearchState, cell: int) -> int:
    """Ranks the checks that can close a cell, with those that close the most first. Returns how many there are."""
    options, scores, count = search.options, search.scores, 0
    for slot in range(incidence.cell_starts[cell], incidence.cell_starts[cell + 1]):
        check = incidence.checks[slot]
        score = _cells_closed(incidence, search, check)
        if not score:
            continue
        place = _SCRATCH + count
        while place > _SCRATCH and scores[place - 1] < score:
            options[place], scores[place] = options[place - 1], scores[place - 1]
            place -= 1
        options[place], scores[place] = check, score
        count += 1
    return count


@jit_in_place
def _cells_closed(incidence: Incidence, search: SearchState, check: int) -> int:
    """How many open cells a check would close; or 0 if it is barred, meets a closed cell, or repeats a corner."""
    search.work[0] += 1
    if search.barred[check]:
        return 0
    closed = 0
    for i in range(incidence.slot_starts[check], incidence.slot_starts[check + 1]):
        slot = incidence.slots[i]
        cell = incidence.cell_of[slot]
        met = search.met_at[cell]
        if met < MISSED:
            return 0
        search.work[0] += 1
        if met >= 0:
            if search.used_corners[slot] >> (met - incidence.cell_starts[cell]) & 1:
                return 0
            closed += 1
    return closed
