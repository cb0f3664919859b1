"""Finds some solution of a syndrome by peeling, which on a lattice takes time in proportion to its size.

A check with one variable left fixes that variable. When there is no such check, a variable beside those that are fixed
already is set to zero. On a lattice that only chooses a gauge, so the order serves every syndrome.
"""

from __future__ import annotations

import numpy as np

from sweep_stim._base.arrays import Indices, Integers, Words, pack, unpack
from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.ragged import Ragged
from sweep_stim.kernel.simd.repack import as_words
from sweep_stim.tiered.solvers.ordered_statistics import Solver

_LARGEST_ROW = 256  # A wall that ordered statistics can fill within this limit gets the smaller filling that it finds.


class Peeling:
    """The order of peeling for one matrix. Ordered statistics satisfies the checks that a choice of zeros leaves."""

    def __init__(self, checks_of_variable: Ragged, num_checks: int) -> None:
        self._checks, self._num_checks, count = checks_of_variable, num_checks, checks_of_variable.num_rows
        variables_of_check = checks_of_variable.transposed(num_checks)
        self._order, self._fixing_check = np.full((2, count), -1)
        ready, frontier = np.zeros(num_checks + 1, np.int64), np.zeros(len(variables_of_check.items) + 1, np.int64)
        left, is_fixed = variables_of_check.sizes, np.zeros(count, np.uint8)
        _find_order(
            checks_of_variable, variables_of_check, left, is_fixed, ready, frontier, self._order, self._fixing_check
        )
        self._solver = Solver(checks_of_variable, num_checks, np.ones(count, np.int8))

    def solve(self, unsatisfied: Words, solution: Words) -> bool:
        """Flips bits of `solution` so as to meet the checks, each a bit of `unsatisfied`. Returns whether it could."""
        if self._solver.solve(unsatisfied, solution, _LARGEST_ROW):
            return True
        syndrome, flips = unpack(unsatisfied.view(np.uint8), self._num_checks), np.zeros(len(self._order), np.uint8)
        _peel(self._checks, self._order, self._fixing_check, syndrome, flips)
        peeled = as_words(pack(flips)[None], len(flips))[0]
        is_solved = self._solver.solve(as_words(pack(syndrome)[None], self._num_checks)[0], peeled)
        if is_solved:
            solution ^= peeled
        return is_solved


@jit_in_place
def _find_order(
    checks: Ragged,
    variables: Ragged,
    left: Integers,
    is_fixed: Integers,
    ready: Indices,
    frontier: Indices,
    order: Indices,
    fixing_check: Indices,
) -> None:
    """Lists the variables in `order`, each beside the check that fixes it, or -1 if it is set to zero.

    Args:
        left: How many of each check's variables are not fixed.
        ready, frontier: A stack for the checks with one left, and a queue for the variables of the checks reached.
    """
    num_ready = head = tail = unreached = done = 0
    for check in range(len(left)):
        ready[num_ready] = check
        num_ready += left[check] == 1
    while done < len(order):
        if num_ready:
            num_ready -= 1
            fixing, variable = ready[num_ready], -1
            for candidate in variables.items[variables.starts[fixing] : variables.starts[fixing + 1]]:
                variable = variable if is_fixed[candidate] else candidate
        elif head < tail:
            fixing, variable, head = -1, frontier[head], head + 1
        else:
            fixing, variable, unreached = -1, unreached, unreached + 1
        if variable < 0 or is_fixed[variable]:
            continue
        is_fixed[variable], order[done], fixing_check[done], done = 1, variable, fixing, done + 1
        for check in checks.items[checks.starts[variable] : checks.starts[variable + 1]]:
            start, stop = variables.starts[check], variables.starts[check + 1]
            for edge in range(start, stop if left[check] == stop - start else start):
                frontier[tail], tail = variables.items[edge], tail + 1
            left[check] -= 1
            ready[num_ready] = check
            num_ready += left[check] == 1


@jit_in_place
def _peel(checks: Ragged, order: Indices, fixing_check: Indices, syndrome: Integers, flips: Integers) -> None:
    for i in range(len(order)):
        if fixing_check[i] >= 0 and syndrome[fixing_check[i]]:
            flips[order[i]] = 1
            for check in checks.items[checks.starts[order[i]] : checks.starts[order[i] + 1]]:
                syndrome[check] ^= 1
