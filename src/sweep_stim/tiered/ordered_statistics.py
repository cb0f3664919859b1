"""Completes a hard decision to an exact solution, by flipping its least reliable variables.

This is ordered statistics decoding of order 0 (Fossorier and Lin, 1995), with the Gaussian elimination done only where
checks are unsatisfied, as in localised statistics decoding (Hillmann et al., arXiv:2406.18655). So its time follows the
size of the completion, and not that of the graph.

A row of the elimination is a sum of checks. Each step takes a row that is unsatisfied, makes its least reliable
variable a pivot, and adds the row to the others that hold that variable. Only those additions are stored, as in a
sparse LU factorisation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Indices, Integers, Words
from sweep_stim._base.jit import jit_in_place, jit_inline
from sweep_stim._base.ragged import Ragged
from sweep_stim._base.threads import Workspaces
from sweep_stim.kernel.simd import highest_bit, lowest_bit

SOLVED, TOO_LARGE, IMPOSSIBLE, OUT_OF_MEMORY = range(4)
_ODD, _LISTED = 1, 2  # The flags of an item that is being summed modulo 2.
NO_LIMIT = 2**31
_ENTRIES_PER_CHECK = 8


class Elimination(NamedTuple):
    """The solver's memory. Every call leaves it clean.

    Attributes:
        is_unsatisfied, is_queued, queue: Of the rows that have no pivot. A row has the number of its first check.
        step_of_row: The step at which each row got its pivot, or -1.
        rows, pivots, is_flipped: For each step: its row, its variable, and whether the solution flips that.
        starts, entries: For each step, the rows that held its variable. Those with an earlier pivot make up U, and
            the others, to which the step's row was added, make up L.
        newest_entry, older_entry, step_of_entry: For each row, a linked list of its entries in L.
        pending: A bit for each step that a substitution has yet to visit.
        row_flags, row_list, variable_flags, variable_list: For summing rows and variables modulo 2.
        growth, grown: How much of each variable's reliability the rows around it have used up, and which have any.
    """

    is_unsatisfied: Integers
    is_queued: Integers
    queue: Indices
    step_of_row: Indices
    rows: Indices
    pivots: Indices
    is_flipped: Integers
    starts: Indices
    entries: Indices
    newest_entry: Indices
    older_entry: Indices
    step_of_entry: Indices
    pending: Words
    row_flags: Integers
    row_list: Indices
    variable_flags: Integers
    variable_list: Indices
    growth: Integers
    grown: Indices

    @staticmethod
    def empty(num_checks: int, num_variables: int, num_entries: int = 0) -> Elimination:
        num_entries = max(num_entries, _ENTRIES_PER_CHECK * (num_checks + 1))

        def filled(size: int, value: int = 0) -> Indices:
            return np.full(size + 1, value, np.int32 if value else np.uint32)

        return Elimination(
            is_unsatisfied=filled(num_checks),
            is_queued=filled(num_checks),
            queue=filled(num_checks),
            step_of_row=filled(num_checks, -1),
            rows=filled(num_checks),
            pivots=filled(num_checks),
            is_flipped=filled(num_checks),
            starts=filled(num_checks),
            entries=filled(num_entries),
            newest_entry=filled(num_checks, -1),
            older_entry=filled(num_entries, -1),
            step_of_entry=filled(num_entries),
            pending=np.zeros(num_checks // 64 + 1, np.uint64),
            row_flags=np.zeros(num_checks, np.uint8),
            row_list=filled(num_checks),
            variable_flags=np.zeros(num_variables, np.uint8),
            variable_list=filled(num_variables),
            growth=np.zeros(num_variables + 1, np.uint8),
            grown=filled(num_variables),
        )


class Solver:
    """`complete` for one matrix and fixed reliabilities."""

    def __init__(self, checks_of_variable: Ragged, num_checks: int, reliability: Integers) -> None:
        self._matrix = checks_of_variable.compact(), checks_of_variable.transposed(num_checks).compact()
        # With a stride, as a lane of beliefs has, it needs no kernel of its own.
        self._reliability = reliability.repeat(2)[::2]
        self._sizes, self._eliminations = (num_checks, len(reliability)), Workspaces[Elimination]()

    def solve(self, unsatisfied: Words, solution: Words, checks_per_row: int = NO_LIMIT) -> bool:
        """Returns whether it found a solution. With no limit, it does if there is one."""
        arguments = *self._matrix, self._reliability, unsatisfied, solution, checks_per_row, NO_LIMIT
        with self._eliminations.borrow(lambda: Elimination.empty(*self._sizes)) as work:
            while (status := complete(*arguments, work)) == OUT_OF_MEMORY:
                work = Elimination.empty(*self._sizes, 2 * len(work.entries))
        return status == SOLVED


@jit_in_place
def complete(
    checks_of_variable: Ragged,
    variables_of_check: Ragged,
    reliability: Integers,
    unsatisfied: Words,
    solution: Words,
    checks_per_row: int,
    most_steps: int,
    work: Elimination,
) -> int:
    """Flips bits of `solution` so that it meets every check. Returns `SOLVED`, or why it has flipped none.

    Args:
        reliability: A byte for each variable, whose sign is not read.
        unsatisfied: A bit for each check that `solution` does not meet.
        checks_per_row: It gives up when a row sums more checks than this, since the completion is then not local.
        most_steps: It also gives up after this many steps, or at once if there are more unsatisfied checks.
    """
    head = tail = 0
    for word in range(len(unsatisfied)):
        bits = unsatisfied[word]
        while bits:
            tail = _toggle_row(work, 64 * word + lowest_bit(bits), tail)
            bits &= bits - np.uint64(1)
    status, steps, num_grown = SOLVED if tail <= most_steps else TOO_LARGE, 0, 0
    while head != tail:
        row = work.queue[head]
        head, work.is_queued[row] = (head + 1) % len(work.queue), 0
        is_unsatisfied, work.is_unsatisfied[row] = work.is_unsatisfied[row], 0
        if status != SOLVED or not is_unsatisfied:  # After a failure, the loop only empties the queue.
            continue
        num_checks = _checks_of_row(work, row, steps)
        if num_checks > checks_per_row or steps == most_steps:
            status = TOO_LARGE
            continue
        pivot, num_grown = _least_reliable(work, num_checks, variables_of_check, reliability, num_grown)
        if pivot < 0:
            status = IMPOSSIBLE
        elif work.starts[steps] + len(work.rows) > len(work.entries):
            status = OUT_OF_MEMORY
        else:
            tail = _eliminate(work, row, pivot, checks_of_variable, steps, tail)
            steps += 1
    if status == SOLVED:
        _substitute_back(work, steps, solution)
    for entry in range(work.starts[steps]):
        work.newest_entry[work.entries[entry]] = -1
    for step in range(steps):
        work.step_of_row[work.rows[step]] = -1
    for i in range(num_grown):
        work.growth[work.grown[i]] = 0
    return status


@jit_inline
def _toggle_row(work: Elimination, row: int, tail: int) -> int:
    """Changes whether a row is satisfied, and queues it. Returns the queue's new end."""
    work.is_unsatisfied[row] ^= 1
    if work.is_queued[row]:
        return tail
    work.is_queued[row], work.queue[tail] = 1, row
    return (tail + 1) % len(work.queue)


@jit_inline
def _checks_of_row(work: Elimination, row: int, steps: int) -> int:
    """Lists in `row_list` the checks that a row sums, by going back through the steps. Returns how many."""
    pending, count, word = work.pending, 0, steps >> 6
    while True:
        work.row_list[count] = row
        count += 1
        entry = work.newest_entry[row]
        while entry >= 0:
            _toggle_bit(pending, work.step_of_entry[entry])
            entry = work.older_entry[entry]
        while word >= 0 and not pending[word]:
            word -= 1
        if word < 0:
            return count
        step = 64 * word + highest_bit(pending[word])
        _toggle_bit(pending, step)
        row = work.rows[step]


@jit_inline
def _least_reliable(
    work: Elimination, num_checks: int, variables_of_check: Ragged, reliability: Integers, num_grown: int
) -> tuple[int, int]:
    """The least reliable variable of the sum of the listed checks, or -1; and the new length of `grown`.

    The others lose as much reliability as it had left, like the edges around a growing cluster in union-find
    decoding. So a completion spreads evenly, and does not wander along a path of ties.
    """
    starts, variables = variables_of_check
    flags, listed, growth, count = work.variable_flags, work.variable_list, work.growth, 0
    for check in work.row_list[:num_checks]:
        for edge in range(np.uint64(starts[check]), np.uint64(starts[check + 1])):
            count = _toggle_listed(flags, listed, count, variables[edge])
    least, num_odd = 1 << 62, 0  # The reliability that is left, above the variable's number.
    for i in range(np.uint64(count)):
        variable = listed[i]
        is_odd, flags[variable] = flags[variable] & _ODD, 0
        listed[np.uint64(num_odd)] = variable
        num_odd += is_odd
    for i in range(np.uint64(num_odd)):
        variable = listed[i]
        left = abs(np.int64(reliability[variable])) + 1 - growth[variable]
        least = min(least, (left << 32) | variable)
    pivot, used = (least & 0xFFFFFFFF) if num_odd else -1, least >> 32
    for i in range(np.uint64(num_odd if used else 0)):
        variable = listed[i]
        work.grown[np.uint64(num_grown)] = variable
        num_grown += not growth[variable]
        growth[variable] += used
    return pivot, num_grown


@jit_inline
def _eliminate(work: Elimination, row: int, pivot: int, checks_of_variable: Ragged, step: int, tail: int) -> int:
    """Finds the rows that hold the pivot, by going forward through the steps, and adds `row` to those without one."""
    starts, checks = checks_of_variable
    entries, end, count = work.entries, work.starts[step], 0
    for check in checks[starts[pivot] : starts[pivot + 1]]:
        count = _toggle_in_column(work, check, count)
    for word in range((step + 63) >> 6):
        while work.pending[word]:
            earlier = 64 * word + lowest_bit(work.pending[word])
            _toggle_bit(work.pending, earlier)
            entries[end] = work.rows[earlier]
            end += 1
            for other in entries[work.starts[earlier] : work.starts[earlier + 1]]:
                if not 0 <= work.step_of_row[other] < earlier:
                    count = _toggle_in_column(work, other, count)
    for other in work.row_list[:count]:
        if work.row_flags[other] & _ODD and other != row:
            entries[end], work.step_of_entry[end], work.older_entry[end] = other, step, work.newest_entry[other]
            work.newest_entry[other] = end
            end += 1
            tail = _toggle_row(work, other, tail)
        work.row_flags[other] = 0
    work.step_of_row[row], work.rows[step], work.pivots[step], work.starts[step + 1] = step, row, pivot, end
    return tail


@jit_inline
def _toggle_in_column(work: Elimination, row: int, count: int) -> int:
    if work.step_of_row[row] < 0:
        return _toggle_listed(work.row_flags, work.row_list, count, row)
    _toggle_bit(work.pending, work.step_of_row[row])
    return count


@jit_inline
def _substitute_back(work: Elimination, steps: int, solution: Words) -> None:
    """Every row was unsatisfied when it got its pivot, which must therefore flip unless later ones do its work."""
    for step in range(steps):
        work.is_flipped[step] = 1
    for step in range(steps - 1, -1, -1):
        if work.is_flipped[step]:
            _toggle_bit(solution, work.pivots[step])
            for row in work.entries[work.starts[step] : work.starts[step + 1]]:
                if 0 <= work.step_of_row[row] < step:
                    work.is_flipped[work.step_of_row[row]] ^= 1


@jit_inline
def _toggle_listed(flags: Integers, listed: Indices, count: int, item: int) -> int:
    """Adds an item to a sum modulo 2, which lists each item once. Returns the list's new length."""
    listed[np.uint64(count)] = item
    count += not flags[item]
    flags[item] = (flags[item] ^ _ODD) | _LISTED
    return count


@jit_inline
def _toggle_bit(words: Words, bit: int) -> None:
    words[bit >> 6] ^= np.uint64(1) << np.uint64(bit & 63)
