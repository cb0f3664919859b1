"""Removes the domain walls that are too large for ordered statistics, in time linear in the lattice.

Only a large lattice near its threshold or above leaves such walls, and the shot is then likely to be lost. They are
swept by an automaton. What that cannot remove winds around the torus, and is solved by peeling: a check with one
variable left fixes that variable, and when there is no such check, a variable beside those that are fixed already is
set to zero. On a lattice that only chooses a gauge, so the order serves every syndrome.
"""

from __future__ import annotations

import functools

import numpy as np

from sweep_stim._base.arrays import Indices, Integers, Mask, Words, pack, unpack
from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.ragged import Ragged
from sweep_stim.automaton.automaton import Automaton
from sweep_stim.automaton.options import Options
from sweep_stim.kernel.layouts import add_product, as_words, new_shots, transposed
from sweep_stim.kernel.simd import ROW_BYTES, SHOTS
from sweep_stim.lift import LoopSector
from sweep_stim.tiered.metachecks import locate
from sweep_stim.tiered.ordered_statistics import Solver
from sweep_stim.tiered.windows import Window

_LARGEST_ROW = 256  # A wall that ordered statistics can fill within this limit gets the smaller filling that it finds.


class LeftoverWalls:
    """The walls of one sector of a memory."""

    def __init__(self, sector: LoopSector, options: Options) -> None:
        self.sector, self._options = sector, options

    @functools.cached_property
    def _solvers(self) -> tuple[Automaton, Peeling]:
        """Few runs ever leave a wall, so these are built only then. A colour code's own qubits would not peel."""
        automaton = Automaton(self.sector, self._options, with_correction=True)
        return automaton, Peeling(self.sector.rows_of_cell, len(self.sector.check_of_row))

    def postponement(self, window: Window) -> Ragged:
        """The map that moves each event of the committed detectors to the same check's first detector after them.

        A row has both detectors. The next window then sees any wall that this one has left.
        """
        check, size = locate([self.sector], window.start, window.size)[0], window.committed_size
        later, backwards = np.full(self.sector.num_checks + 1, -1), np.arange(size, window.size)[::-1]
        later[check[backwards]] = backwards  # A check's earliest detector is written last, and so stays.
        target = np.where(check[:size] >= 0, later[check[:size]], -1)
        return Ragged.from_table(np.column_stack([np.where(target >= 0, np.arange(size), -1), target]))

    def remove(self, window: Window, events: Words) -> tuple[Words, Mask]:
        """The qubits to flip for the events that each shot has left in the last window, and whether any remain."""
        sector, (automaton, peeling), count = self.sector, self._solvers, len(events)
        walls, num_qubits = new_shots(count, sector.num_checks), sector.qubits.detectors.num_rows
        add_product(walls, 0, Ragged.from_table(locate([sector], window.start, window.size)[0][:, None]), events)
        qubits = new_shots(count, num_qubits)
        for start in range(0, count, SHOTS):
            run, rows = automaton.start(), self._on_rows(walls[start : start + SHOTS])
            by_row = transposed(rows.view(np.uint8), automaton.num_checks)
            run.state.view(np.uint8).reshape(-1, ROW_BYTES)[: len(by_row), : by_row.shape[1]] = by_row
            run.finish()
            qubits[start : start + SHOTS] = as_words(transposed(run.outputs()[-num_qubits:], len(rows)), num_qubits)
        add_product(walls, 0, sector.qubits.detectors, qubits)

        cells, filled = new_shots(count, sector.qubits_of_cell.num_rows), np.zeros_like(qubits)
        for shot in np.flatnonzero(walls.any(axis=1)).tolist():
            peeling.solve(self._on_rows(walls[shot : shot + 1])[0], cells[shot])
        add_product(filled, 0, sector.qubits_of_cell, cells)
        add_product(walls, 0, sector.qubits.detectors, filled)
        qubits ^= filled
        return qubits, np.asarray(walls.any(axis=1))

    def _on_rows(self, walls: Words) -> Words:
        rows = new_shots(len(walls), len(self.sector.check_of_row))
        add_product(rows, 0, self.sector.rows_of_check, walls)
        return rows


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
