"""What the lift hands to the decoders."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sweep_stim._base.arrays import Indices
from sweep_stim._base.limits import Refusal
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import Errors
from sweep_stim.lift.lattice import Lattice
from sweep_stim.lift.repairs import Repair
from sweep_stim.lift.time.timeline import Timeline


@dataclass(frozen=True, eq=False, kw_only=True)
class LoopSector(Lattice):
    """Checks whose syndromes are domain walls, and the lattice that they are swept on.

    Attributes:
        timeline: The detector of each check in each round.
        errors: The model's errors, on detectors numbered `stored round * num_checks + check`.
        qubits_of_error: The qubits that each of `errors` flips.
        qubits: The checks and observables that each qubit's error flips.
        kinds: How many errors there are of each of the kinds in `decomposition.KINDS`.
    """

    timeline: Timeline
    errors: Errors
    qubits_of_error: Ragged
    qubits: Errors
    kinds: dict[str, int]

    @property
    def num_checks(self) -> int:
        return int(self.timeline.detectors.shape[1])

    @property
    def rows_of_check(self) -> Ragged:
        """The rows that each check's detectors are added to: one, or up to two in a colour code."""
        rows = np.flatnonzero(self.check_of_row >= 0)
        return Ragged.from_pairs(self.check_of_row[rows], rows, self.num_checks)

    @property
    def detectors_of_rows(self) -> Indices:
        """Shape (stored rounds, rows): the detector that is added to each row, or -1."""
        return np.where(self.check_of_row >= 0, self.timeline.detectors[:, self.check_of_row], -1)

    def refusal(self, cause: str, advice: str, rows: Indices) -> Refusal:
        """A refusal that names a detector of each of the given rows."""
        checks = self.check_of_row[rows]
        return Refusal(cause, advice, self.timeline.first_detectors(checks[checks >= 0]))


@dataclass(frozen=True, eq=False)
class PointSector:
    """The detectors whose syndromes are points, and their errors. The errors name detectors by their index here."""

    detectors: Indices
    errors: Errors


@dataclass(frozen=True, eq=False)
class Lift:
    """The sectors that the lift found in a model, and what it set aside.

    Attributes:
        unread: How many detectors the sectors leave out, by reason. The reasons are text for display only.
        undetectable: How many errors flip an observable and no detector that is read.
        rounds_apart: Whether one code's rounds came out as separate sectors, since no error or coordinate joins them.
        num_heralds: How many of the unread detectors are heralds or flags.
        repairs: The repairs that the stages used.
    """

    num_detectors: int
    num_observables: int
    loop_sectors: list[LoopSector]
    point_sector: PointSector | None
    unread: dict[str, int]
    undetectable: int
    rounds_apart: bool = False
    num_heralds: int = 0
    repairs: tuple[Repair, ...] = ()
