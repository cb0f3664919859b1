"""Finds the ridges: the cells one dimension below the checks. For checks on edges, the ridges are the vertices.

The boundary of a boundary is empty, so each cell meets the checks around a ridge twice or not at all. Those checks
multiply to the identity, and so form a metacheck. A ridge is found as a smallest set of checks with that property.

The search for one through a given check is branch and bound. A cell is *open* if the set meets it once, and *closed* if
the set meets it twice. The search grows the set by closing the open cell that has the fewest ways to be closed, and is
done when no cell is open. It is depth first, and keeps its own stack in `SearchState`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base import limits
from sweep_stim._base.arrays import Indices, Integers, Mask
from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.ragged import Ragged

# The search gives up on a model after this many steps: about a second's worth, and more for each check that it places.
_MAX_STEPS, _MAX_STEPS_PER_CHECK = 1e8, 2e5
# On a regular lattice, a new ridge has at most this many times the checks of the largest so far. A larger set would be
# a slice through the lattice.
_MAX_SIZE_RATIO = 2
MISSED = -1  # In `SearchState.met_at`: the set has no check of this cell.
# A search stops after this many choices if it has found a set, and after the second number if it has not.
_CHOICES_TO_IMPROVE, _CHOICES_TO_FIND = 400, 4000
_MAX_OPTIONS = limits.MAX_VERTEX_DEGREE * (limits.MAX_CELL_WEIGHT + 1)
_SCRATCH = _MAX_OPTIONS - limits.MAX_CELL_WEIGHT  # From here on, `options` is scratch space for one cell's options.


class _Found(NamedTuple):
    """For each check: its ridges so far, padded with -1, and how many more it has room for."""

    ridges: Indices
    room: Integers


def find_ridges(cells: Ragged, num_checks: int, per_check: int, max_checks: int = limits.MAX_VERTEX_DEGREE) -> Ragged:
    """The ridges of each check: at most `per_check`, and fewer at a rough boundary.

    Ridges are numbered as they are found. None has more than `max_checks`.
    """
    # The search starts in the bulk, where the cells of a check have the greatest total weight.
    bulk_first = np.argsort(-np.bincount(cells.items, cells.sizes[cells.row_indices], num_checks), kind="stable")
    found = _Found(np.full((num_checks, per_check), -1), np.full(num_checks, per_check))
    queue, is_queued = np.zeros(num_checks, np.int64), np.zeros(num_checks, np.bool_)
    incidence, search = incidence_of(cells, num_checks), new_search(cells, num_checks)
    _find_all(incidence, search, found, bulk_first, queue, is_queued, int(cells.sizes.max(initial=0)), max_checks)
    return Ragged.from_table(found.ridges)


@jit_in_place
def _find_all(
    incidence: Incidence,
    search: SearchState,
    found: _Found,
    seeds: Indices,
    queue: Indices,
    is_queued: Mask,
    heaviest_cell: int,
    max_checks: int,
) -> None:
    """Fills in `found` breadth first, since the corners that a ridge uses up leave its neighbours few choices.

    Args:
        seeds: The checks from which to start, whenever the queue is empty.
        queue, is_queued: Scratch space, with an entry for each check.
        heaviest_cell: The greatest number of checks in one cell.
    """
    # Only a lattice of simplices can be irregular, and a simplex has one facet more than each of its facets has.
    is_regular = heaviest_cell > found.ridges.shape[1] + 1
    head = tail = num_ridges = largest = num_placed = 0
    for seed in seeds:
        tail = _enqueue(queue, is_queued, tail, seed)
        while head < tail:
            check = queue[head]
            head += 1
            while found.room[check]:
                if search.work[0] > _MAX_STEPS + _MAX_STEPS_PER_CHECK * num_placed:
                    return
                limit = min(max_checks, _MAX_SIZE_RATIO * largest) if largest and is_regular else max_checks
                size = _deepening_search(incidence, search, check, max(largest, 2), limit)
                # A large set whose cells have all lost checks is the outside of a rough boundary, and no ridge.
                if not size or (size > largest > 0 and _heaviest_cell(incidence, search.best[:size]) < heaviest_cell):
                    break
                for member in search.best[:size]:
                    _place(incidence, search, found, member, num_ridges)
                    tail = _enqueue(queue, is_queued, tail, member)
                num_ridges, largest, num_placed = num_ridges + 1, max(largest, size), num_placed + size


@jit_in_place
def _enqueue(queue: Indices, is_queued: Mask, tail: int, check: int) -> int:
    """Adds a check that has not been queued before. Returns the new length."""
    if is_queued[check]:
        return tail
    queue[tail], is_queued[check] = check, True
    return tail + 1


@jit_in_place
def _deepening_search(incidence: Incidence, search: SearchState, check: int, bound: int, limit: int) -> int:
    """Raises the bound by half at a time up to the limit, since a tight bound makes a short search."""
    while True:
        size = smallest_even_set(incidence, search, check, bound)
        if size or bound >= limit:
            return size
        bound = min(bound + (bound + 1) // 2, limit)


@jit_in_place
def _heaviest_cell(incidence: Incidence, checks: Indices) -> int:
    """The greatest weight among the cells at these checks."""
    heaviest = 0
    for check in checks:
        for i in range(incidence.slot_starts[check], incidence.slot_starts[check + 1]):
            cell = incidence.cell_of[incidence.slots[i]]
            heaviest = max(heaviest, incidence.cell_starts[cell + 1] - incidence.cell_starts[cell])
    return heaviest


@jit_in_place
def _place(incidence: Incidence, search: SearchState, found: _Found, check: int, ridge: int) -> None:
    """Puts a check at a ridge. Two checks of a cell meet at one ridge only, so later searches avoid that corner."""
    found.ridges[check, found.ridges.shape[1] - found.room[check]] = ridge
    found.room[check] -= 1
    search.barred[check] += found.room[check] == 0
    for i in range(incidence.slot_starts[check], incidence.slot_starts[check + 1]):
        slot = incidence.slots[i]
        cell = incidence.cell_of[slot]
        other = search.met_at[cell]  # This pairs the slots, and is clear again after the ridge's last check.
        search.met_at[cell] = slot if other == MISSED else MISSED
        if other != MISSED:
            search.used_corners[slot] |= 1 << (other - incidence.cell_starts[cell])
            search.used_corners[other] |= 1 << (slot - incidence.cell_starts[cell])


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
