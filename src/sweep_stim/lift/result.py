"""What the lift hands to the decoders."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sweep_stim._base.arrays import Indices
from sweep_stim._base.limits import Refusal
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import Errors
from sweep_stim.lift.lattice import Lattice
from sweep_stim.lift.timeline import Timeline


@dataclass(frozen=True, eq=False, kw_only=True)
class LoopSector(Lattice):
    """Checks whose syndromes are domain walls, and the lattice that they are swept on.

    Attributes:
        errors: The model's errors, on detectors numbered `stored round * num_checks + check`.
        qubits_of_error: The qubits that each of `errors` flips.
        qubits: The checks and observables that each qubit's error flips.
        kinds: How many errors there are of each kind.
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
        rows = np.flatnonzero(self.sources >= 0)
        return Ragged.from_pairs(self.sources[rows], rows, self.num_checks)

    @property
    def detectors_of_rows(self) -> Indices:
        """Shape (stored rounds, rows): the detector that is added to each row, or -1."""
        return np.where(self.sources >= 0, self.timeline.detectors[:, self.sources], -1)

    def refusal(self, cause: str, advice: str, rows: Indices) -> Refusal:
        """A refusal that names a detector of each of the given rows."""
        checks = self.sources[rows]
        return Refusal(cause, advice, self.timeline.first_detectors(checks[checks >= 0]))


@dataclass(frozen=True, eq=False)
class PointSector:
    """Detectors whose syndromes are points, and their errors on indices into `detectors`."""

    detectors: Indices
    errors: Errors


@dataclass(frozen=True, eq=False)
class Lift:
    """What a model holds.

    Attributes:
        unread: How many detectors no decoder reads, by reason.
        undetectable: How many errors flip an observable and no detector that is read.
        rounds_apart: Whether one code's rounds came out as separate sectors, since no error or coordinate joins them.
    """

    num_detectors: int
    num_observables: int
    loop_sectors: list[LoopSector]
    point_sector: PointSector | None
    unread: dict[str, int]
    undetectable: int
    rounds_apart: bool = False
