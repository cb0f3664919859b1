"""What the lift hands to the decoders: the sectors, each with its lattice and its gates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Indices
from sweep_stim._base.limits import Refusal
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import Errors
from sweep_stim.lift.complex.embedding import Embedding
from sweep_stim.lift.complex.skeleton import Skeleton, make_skeleton
from sweep_stim.lift.repairs import Repair
from sweep_stim.lift.timeline import Timeline


@dataclass(frozen=True, eq=False, kw_only=True)
class Lattice:
    """A cell complex with a geometry. The automaton keeps one bit of syndrome, called a row, for each (k-1)-cell.

    In a toric code the rows are the checks and the k-cells are the qubits. In a colour code they differ.

    Attributes:
        skeleton: The complex. For a colour code it holds the three restricted lattices, and any boundary lattice.
        embedding: A vector for each edge.
        check_of_row: Shape (rows,): the check that feeds each row, or -1 for a row that only the flips of cells set.
        rows_of_cell: The rows that flipping each k-cell toggles: those of its boundary and, in a colour code, any that
            it has in the boundary lattice. See `complex/colour`.
        qubits_of_cell: The qubits that each k-cell flips.
        cells_of_qubit: The k-cells that stand for each qubit's error.
        bridges: Chains of k-cells that no vertex can sweep, the shortest first: see `complex/defects`.
        num_vertices: How many vertices the code's own lattice has.
        num_merged_vertices: How many of those stand for several, because the checks between them are dead.
        has_defects: Whether the lattice has dead checks or lacks some cells.
    """

    skeleton: Skeleton
    embedding: Embedding
    check_of_row: Indices
    rows_of_cell: Ragged
    qubits_of_cell: Ragged
    cells_of_qubit: Ragged
    bridges: Ragged
    is_colour_code: bool
    num_vertices: int
    num_merged_vertices: int
    has_boundaries: bool
    has_defects: bool

    @property
    def traps_walls(self) -> bool:
        """Whether a domain wall that moves in one direction only can be stuck for good."""
        return self.has_boundaries or self.has_defects


def side_by_side(lattice: Lattice, copies: int) -> Lattice:
    """Several copies of a lattice, as one that is not connected."""
    levels, num_cells = lattice.skeleton.levels, lattice.rows_of_cell.num_rows
    sizes = [*(level.num_rows for level in levels[1:]), lattice.skeleton.num_vertices]
    check, num_checks = lattice.check_of_row, int(lattice.check_of_row.max()) + 1
    return Lattice(
        skeleton=make_skeleton([tiled(level, copies, size) for level, size in zip(levels, sizes, strict=True)]),
        embedding=replace(lattice.embedding, vectors=np.tile(lattice.embedding.vectors, (copies, 1))),
        check_of_row=np.where(check < 0, -1, check + num_checks * np.arange(copies)[:, None]).ravel(),
        rows_of_cell=tiled(lattice.rows_of_cell, copies, len(check)),
        qubits_of_cell=tiled(lattice.qubits_of_cell, copies, lattice.cells_of_qubit.num_rows),
        cells_of_qubit=tiled(lattice.cells_of_qubit, copies, num_cells),
        bridges=tiled(lattice.bridges, copies, num_cells),
        is_colour_code=lattice.is_colour_code,
        num_vertices=lattice.num_vertices * copies,
        num_merged_vertices=lattice.num_merged_vertices * copies,
        has_boundaries=lattice.has_boundaries,
        has_defects=lattice.has_defects,
    )


def tiled(rows: Ragged, copies: int, num_items: int) -> Ragged:
    """The rows again and again, each time on the next `num_items` items."""
    return Ragged.stack([rows.shifted(copy * num_items) for copy in range(copies)])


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
