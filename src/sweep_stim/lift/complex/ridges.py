"""Finds the ridges: the cells one dimension below the checks. For checks on edges, the ridges are the vertices.

The boundary of a boundary is empty, so each cell meets the checks around a ridge twice or not at all. Those checks
multiply to the identity, and so form a metacheck. A ridge is found as a smallest set of checks with that property.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base import limits
from sweep_stim._base.arrays import Indices, Integers, Mask
from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.ragged import Ragged
from sweep_stim.lift.complex.even_sets import (
    MISSED,
    Incidence,
    SearchState,
    incidence_of,
    new_search,
    smallest_even_set,
)

# The search gives up on a model after this many steps: about a second's worth, and more for each check that it places.
_MAX_STEPS, _MAX_STEPS_PER_CHECK = 1e8, 2e5
# On a regular lattice, a new ridge has at most this many times the checks of the largest so far. A larger set would be
# a slice through the lattice.
_MAX_SIZE_RATIO = 2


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
