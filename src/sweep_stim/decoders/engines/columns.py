"""What the columns of a correction are."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sweep_stim._base.arrays import Indices
from sweep_stim._base.ragged import Ragged
from sweep_stim.decoders.table import RECOMMENDED
from sweep_stim.lift import Lift


@dataclass(frozen=True, eq=False)
class Columns:
    """The checks and the observables that each column flips."""

    checks: Ragged
    observables: Ragged
    num_checks: int

    @property
    def size(self) -> int:
        return self.checks.num_rows


def require_fixed_qubits(lifted: Lift) -> None:
    """Refuses to give a correction on the qubits if logical gates change what a qubit's error flips."""
    if any(sector.has_gates for sector in lifted.loop_sectors):
        raise ValueError(
            "The model has logical gates, so a qubit's error flips different checks and observables in different "
            f"rounds, and the automata give no correction on the qubits. {RECOMMENDED} gives one."
        )


def qubit_columns(lifted: Lift) -> Columns:
    """The qubits of each loop sector in turn, with the checks numbered likewise."""
    require_fixed_qubits(lifted)
    checks, observables, num_checks = [Ragged.from_lists([])], [Ragged.from_lists([])], 0
    for sector in lifted.loop_sectors:
        checks.append(Ragged(sector.qubits.detectors.starts, sector.qubits.detectors.items + num_checks))
        observables.append(sector.qubits.observables)
        num_checks += sector.num_checks
    return Columns(Ragged.stack(checks), Ragged.stack(observables), num_checks)


def detector_checks(lifted: Lift) -> Indices:
    """Shape (detectors,): each detector's check, or -1 if it is in no loop sector."""
    checks, first = np.full(lifted.num_detectors, -1), 0
    for sector in lifted.loop_sectors:
        stored, offsets = sector.timeline.rounds()
        table = sector.timeline.detectors[stored]
        rounds, check = np.nonzero(table >= 0)
        checks[table[rounds, check] + offsets[rounds]] = first + check
        first += sector.num_checks
    return checks
