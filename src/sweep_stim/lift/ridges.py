"""Finds the cells one dimension below the checks: for checks on edges, the vertices.

The boundary of a boundary is empty, so each cell meets the checks around a ridge twice or not at all.
A ridge is a smallest set of checks with that property.
"""

from __future__ import annotations

import numpy as np

from sweep_stim._base import limits
from sweep_stim._base.arrays import Indices, Integers
from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.ragged import Ragged

_PATIENCE = 400  # Choices to try before a search accepts its best. With none, it tries ten times as many.
_WORK, _WORK_PER_CHECK = 1e8, 2e5  # Steps before it gives up on a model: a second, and more for each check placed.


def find_ridges(cells: Ragged, num_checks: int, per_check: int, most_checks: int = limits.MAX_VERTEX_DEGREE) -> Ragged:
    """The ridges of each check: at most `per_check`, and fewer at a rough boundary.

    Ridges are numbered as they are found. None has more than `most_checks`.
    """
    # A slot is a place in `cells.items`: one check of one cell.
    slots = Ragged.from_pairs(cells.items, np.arange(len(cells.items)), num_checks)
    ridges = np.full((num_checks, per_check), -1)
    # Start in the bulk: at a check with the most cells, and the heaviest.
    bulk = np.argsort(-slots.reduce(np.add, cells.sizes[cells.owners[slots.items]], 0), kind="stable")
    state = (
        np.zeros(len(cells.items), np.int64),  # For each slot, a bit for each slot that it shares a ridge with.
        np.full(cells.num_rows, -1),
        np.zeros(num_checks, np.int64),
        np.zeros(limits.MAX_VERTEX_DEGREE + 1, np.int64),
        np.zeros((5, limits.MAX_VERTEX_DEGREE * (limits.MAX_CELL_WEIGHT + 1)), np.int64),
        np.zeros(1, np.int64),
    )
    room, (queue, queued) = np.full(num_checks, per_check), np.zeros((2, num_checks), np.int64)
    heaviest = int(cells.sizes.max(initial=0))
    _find_all((*cells, *slots, cells.owners), state, bulk, heaviest, most_checks, room, queue, queued, ridges)
    return Ragged.from_table(ridges)


# Each cell's checks, each check's slots, and each slot's cell.
_Incidence = tuple[Indices, Indices, Indices, Indices, Indices]
# The corners that are known; how the set meets each cell; how often each check is barred from it; the best set so
# far; scratch space; and the steps taken.
_State = tuple[Integers, Indices, Integers, Indices, Integers, Integers]


@jit_in_place
def _find_all(
    incidence: _Incidence,
    state: _State,
    bulk: Indices,
    heaviest: int,
    most_checks: int,
    room: Integers,
    queue: Indices,
    queued: Integers,
    ridges: Indices,
) -> None:
    """Grows outward from each ridge found, because known corners leave its neighbours few choices."""
    starts, _, slot_starts, slots, cell_of = incidence
    corners, member, blocked, best, _, work = state
    per_check, head, tail = ridges.shape[1], 0, 0
    count = largest = done = 0
    for seed in bulk:
        if not queued[seed]:
            queue[tail], queued[seed] = seed, 1
            tail += 1
        while head < tail:
            check = queue[head]
            head += 1
            while room[check]:
                if work[0] > _WORK + _WORK_PER_CHECK * done:
                    return
                # Only simplices make irregular lattices. Elsewhere a much larger set is a slice of the lattice.
                limit = most_checks
                if largest and heaviest > per_check + 1:
                    limit = min(limit, 2 * largest)
                bound, size = max(largest, 2), 0
                while True:
                    size = _search(incidence, state, check, bound)
                    if size or bound >= limit:
                        break
                    bound = min(bound + (bound + 1) // 2, limit)
                light = True
                for c in best[:size]:
                    for slot in slots[slot_starts[c] : slot_starts[c + 1]]:
                        light &= starts[cell_of[slot] + 1] - starts[cell_of[slot]] < heaviest
                if not size or (light and size > largest > 0):  # That set is the outside of a rough boundary.
                    break
                for c in best[:size]:
                    ridges[c, per_check - room[c]] = count
                    room[c] -= 1
                    blocked[c] += room[c] == 0
                    for slot in slots[slot_starts[c] : slot_starts[c + 1]]:
                        cell, other = cell_of[slot], member[cell_of[slot]]
                        member[cell] = slot if other < 0 else -1
                        if other >= 0:
                            corners[slot] |= 1 << (other - starts[cell])
                            corners[other] |= 1 << (slot - starts[cell])
                    if not queued[c]:
                        queue[tail], queued[c] = c, 1
                        tail += 1
                count, largest, done = count + 1, max(largest, size), done + size


@jit_in_place
def _search(incidence: _Incidence, state: _State, seed: int, bound: int) -> int:
    """Branch and bound for the smallest ridge through `seed`, of at most `bound` checks.

    `member[cell]` is -1 if the set misses the cell, its slot if it meets it once, and below -1 if twice.
    Returns the size found, with the checks in `best`, or 0.
    """
    starts, items, slot_starts, slots, cell_of = incidence
    corners, member, blocked, best, scratch, work = state
    chosen, options, scores, first, cursor = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    size = found = tried = end = odd = 0
    most = 1
    check = seed
    while True:
        if check >= 0:  # Add it, and list the ways to close the cell that has the fewest.
            chosen[size] = check
            blocked[check] += 1
            most = max(most, slot_starts[check + 1] - slot_starts[check])
            for slot in slots[slot_starts[check] : slot_starts[check + 1]]:
                other = member[cell_of[slot]]
                member[cell_of[slot]] = slot if other == -1 else -2 - other
                odd += 1 if other == -1 else -1
            first[size] = cursor[size] = end
            size += 1
            tried += 1
            if not odd:
                found, bound = size, size - 1
                for i in range(size):
                    best[i] = chosen[i]
            elif size + (odd + most - 1) // most <= bound:
                fewest, top = limits.MAX_CELL_WEIGHT, 0
                for i in range(size - 1, -1, -1):
                    for slot in slots[slot_starts[chosen[i]] : slot_starts[chosen[i] + 1]]:
                        cell = cell_of[slot]
                        if member[cell] < 0 or not fewest:
                            continue
                        n, base, peak = 0, len(options) - limits.MAX_CELL_WEIGHT, 0
                        for option in items[starts[cell] : starts[cell + 1]]:
                            closes = -1 if blocked[option] else 0
                            for s in slots[slot_starts[option] : slot_starts[option + 1]]:
                                other = member[cell_of[s]]
                                if closes < 0 or other < -1:
                                    closes = -1
                                    break
                                if other >= 0:
                                    closes = -1 if corners[s] >> (other - starts[cell_of[s]]) & 1 else closes + 1
                                work[0] += 1
                            work[0] += 1
                            if closes > 0:
                                j = base + n
                                while j > base and scores[j - 1] < closes:
                                    options[j], scores[j] = options[j - 1], scores[j - 1]
                                    j -= 1
                                options[j], scores[j] = option, closes
                                n, peak = n + 1, max(peak, closes)
                        if n < fewest or (n == fewest and peak > top):
                            fewest, top = n, peak
                            for j in range(n):
                                options[end + j] = options[base + j]
                    if fewest <= 1:
                        break
                end += fewest
        level = size - 1
        if cursor[level] < end and size < bound and tried < (_PATIENCE if found else 10 * _PATIENCE):
            check = options[cursor[level]]
            cursor[level] += 1
            continue
        # Take the last check out. It stays blocked while its siblings are tried.
        for i in range(first[level], cursor[level]):
            blocked[options[i]] -= 1
        end, size, check = first[level], level, -1
        for slot in slots[slot_starts[chosen[level]] : slot_starts[chosen[level] + 1]]:
            other = member[cell_of[slot]]
            member[cell_of[slot]] = -1 if other >= 0 else -2 - other
            odd += -1 if other >= 0 else 1
        if not size:
            blocked[seed] -= 1
            return found
