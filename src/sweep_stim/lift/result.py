"""What the lift hands to the decoders."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Indices
from sweep_stim._base.limits import Refusal
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import Errors
from sweep_stim.lift.lattice import Lattice
from sweep_stim.lift.repairs import Repair
from sweep_stim.lift.time.timeline import Timeline


class Continuation(NamedTuple):
    """How the syndrome s goes on when a round's detectors d arrive: it becomes `carried(s) + added(d)`.

    Each attribute has a row for each of the sector's checks. In a memory all three are the identity.

    Attributes:
        carried: The checks that each check continues into; none if its block was measured or reset.
        added: The checks that the detector in each column of the timeline toggles.
        as_events: For each check, the columns of this round whose detectors have the effect of its being set before.
    """

    carried: Ragged
    added: Ragged
    as_events: Ragged


class GateLayer(NamedTuple):
    """What happens to the blocks when one round's detectors arrive.

    Attributes:
        carried, added, as_events: Those of `Continuation`, block by block. Each has shape (terms, 3): the block that a
            term goes to, the block that it comes from, and the permutation that takes the checks there.
        measured: The blocks that are read out in this round, and whose syndromes must then be removed.
        observables: For each logical operator in `LoopSector.qubits`, the observables that it flips in this round.
    """

    carried: Indices
    added: Indices
    as_events: Indices
    measured: Indices
    observables: Ragged


class Gates(NamedTuple):
    """The logical gates between the blocks of a sector.

    Attributes:
        num_blocks: How many blocks lie side by side. One that is measured makes room for one that is prepared later.
        num_gates: How often a gate spreads one block's errors to others.
        permutations: Shape (permutations, checks of one block). The first is the identity.
        layers: One for each round.
    """

    num_blocks: int
    num_gates: int
    permutations: Indices
    layers: list[GateLayer]

    def on_checks(self, terms: Indices) -> Ragged:
        """The checks that each check goes to, given the terms of a `GateLayer`."""
        size, (to, source, permutation) = self.permutations.shape[1], terms.T[:, :, None]
        sources, targets = source * size + np.arange(size), to * size + self.permutations[permutation[:, 0]]
        return Ragged.from_pairs(sources.ravel(), targets.ravel(), self.num_blocks * size).mod2()


@dataclass(frozen=True, eq=False, kw_only=True)
class LoopSector(Lattice):
    """Checks whose syndromes are domain walls, and the lattice that they are swept on.

    Attributes:
        timeline: The detector of each check in each round.
        errors: The model's errors, on detectors numbered `stored round * num_checks + check`.
        qubits_of_error: The qubits that each of `errors` flips.
        qubits: The checks and observables that each qubit's error flips. With gates, the observables change from
            round to round, so logical operators of the qubit's own block stand in for them: see `GateLayer`.
        kinds: How many errors there are of each of the kinds in `decomposition.KINDS`.
        gates: None for a memory. Otherwise the checks, cells and qubits are those of all the blocks, side by side.
    """

    timeline: Timeline
    errors: Errors
    qubits_of_error: Ragged
    qubits: Errors
    kinds: dict[str, int]
    gates: Gates | None = None

    @property
    def num_checks(self) -> int:
        return int(self.timeline.detectors.shape[1])

    @property
    def has_gates(self) -> bool:
        """Whether logical gates act between the rounds."""
        return self.gates is not None

    def continuation(self, stored_round: int) -> Continuation:
        """How the syndrome goes on when the detectors of this stored round arrive."""
        if self.gates is None:
            identity = Ragged.identity(self.num_checks)
            return Continuation(identity, identity, identity)
        layer = self.gates.layers[stored_round]
        return Continuation(*map(self.gates.on_checks, (layer.carried, layer.added, layer.as_events)))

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
        refusals: In a partial lift, the cause for each loop sector that did not lift.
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
    refusals: tuple[str, ...] = ()
