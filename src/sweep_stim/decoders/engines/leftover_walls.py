"""Removes the domain walls that are too large for `tiered-sweep`'s ordered statistics, in time linear in the lattice.

Only a large lattice near its threshold or above leaves such walls, and the shot is then likely to be lost.
"""

from __future__ import annotations

import numpy as np

from sweep_stim._base.arrays import Mask, Words, unpack
from sweep_stim._base.ragged import Ragged
from sweep_stim.automaton.automaton import Automaton
from sweep_stim.automaton.options import Options
from sweep_stim.decoders.engines.columns import detector_checks, qubit_columns
from sweep_stim.decoders.engines.rounds import decode_all_rounds
from sweep_stim.kernel.simd.repack import add_product, as_words, new_shots, transposed
from sweep_stim.lift import Lift
from sweep_stim.tiered.solvers.peeling import Peeling


class LeftoverWalls:
    """Sweeps the walls with an automaton. What that cannot remove winds around the torus, and is solved by peeling."""

    def __init__(self, lifted: Lift, options: Options) -> None:
        self._lift, self._columns = lifted, qubit_columns(lifted)
        self._checks_of_detector = Ragged.from_table(detector_checks(lifted)[:, None])
        self._automata = [Automaton(sector, options, with_correction=True) for sector in lifted.loop_sectors]
        # Peeling works on the cells that are swept. A colour code's own qubits would not peel.
        rows_of_cell, qubits_of_cell, rows_of_check, num_rows, num_qubits = [], [], [], 0, 0
        for sector in lifted.loop_sectors:
            rows_of_cell.append(sector.rows_of_cell.shifted(num_rows))
            rows_of_check.append(sector.rows_of_check.shifted(num_rows))
            qubits_of_cell.append(sector.qubits_of_cell.shifted(num_qubits))
            num_rows, num_qubits = num_rows + len(sector.check_of_row), num_qubits + sector.qubits.detectors.num_rows
        self._rows_of_check, self._qubits_of_cell = Ragged.stack(rows_of_check), Ragged.stack(qubits_of_cell)
        self._peeling, self._num_rows = Peeling(Ragged.stack(rows_of_cell), num_rows), num_rows

    def remove(self, events: Words) -> tuple[Words, Words, Mask]:
        """Returns the qubits to flip for each shot's residual events, their observables, and whether events remain."""
        shots, columns = len(events), self._columns
        packed = events.view(np.uint8)[:, : (self._lift.num_detectors + 7) // 8]
        swept = decode_all_rounds(self._lift, self._automata, [], packed, shots, by_shot=True)
        qubits = as_words(transposed(swept.correction, shots), columns.size)
        failed = unpack(swept.failed, shots) == 1
        for shot in np.flatnonzero(failed).tolist():
            failed[shot] = not self._fill_in(events[shot : shot + 1], qubits[shot : shot + 1])
        observables = new_shots(shots, self._lift.num_observables)
        add_product(observables, 0, columns.observables, qubits)
        return qubits, observables, failed

    def _fill_in(self, events: Words, qubits: Words) -> bool:
        """Flips more of one shot's qubits, in place, to cancel its residual syndrome. Returns whether that worked."""
        wall, rows = new_shots(1, self._columns.num_checks), new_shots(1, self._num_rows)
        add_product(wall, 0, self._checks_of_detector, events)
        add_product(wall, 0, self._columns.checks, qubits)
        add_product(rows, 0, self._rows_of_check, wall)
        cells, added = new_shots(1, self._qubits_of_cell.num_rows), np.zeros_like(qubits)
        self._peeling.solve(rows[0], cells[0])
        add_product(added, 0, self._qubits_of_cell, cells)
        add_product(wall, 0, self._columns.checks, added)
        qubits ^= added
        return not wall.any()
