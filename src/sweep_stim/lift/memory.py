"""Stages 3 to 10 for a memory: a sector whose checks each continue into themselves from round to round.

`projection` runs stages 3 to 5. For a colour code, `complex/colour` does the work of stages 7 to 9.
"""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Floats, Mask, mask_of
from sweep_stim._base.limits import Refusal
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import Errors, Model, first_detectors
from sweep_stim.lift import reasons
from sweep_stim.lift.cells import as_faces, as_tetrahedra, without_boundary_hooks
from sweep_stim.lift.certificate import certify
from sweep_stim.lift.complex.colour import colour_lattice
from sweep_stim.lift.complex.defects import find_bridges, find_merged_vertices
from sweep_stim.lift.complex.descent import find_skeleton
from sweep_stim.lift.complex.embedding import Embedding, embed_contracted
from sweep_stim.lift.complex.skeleton import Skeleton
from sweep_stim.lift.decomposition import UNMODELLED, count_kinds, decompose
from sweep_stim.lift.projection import ProjectedSector, project_sectors
from sweep_stim.lift.repairs import as_refusal, recording
from sweep_stim.lift.result import Lattice, LoopSector, PointSector
from sweep_stim.lift.sectors import Sectors, restricted_to, split_sectors
from sweep_stim.lift.ties import untie
from sweep_stim.lift.timeline import NeedsEveryRound

# How often stage 6 may return to stage 2: to separate code blocks, then the two bases of each, then leftover checks.
_MAX_RETURNS = 3
_CHECKS_OF_A_TRIANGLE = 3  # Neighbouring tetrahedra of a 3D colour code share that many.
_MAX_IMBALANCE = 0.01  # The edges at a vertex sum to zero within this. A missing edge would leave about 1.
_DIRECTION_DECIMALS = 4  # Edges have the same direction if their products with the edge types agree this far.


class Attempt(NamedTuple):
    """The outcome of an attempt to lift some sectors.

    Attributes:
        is_needed: Which detectors are in a sector that an observable depends on.
        unread: How many of those no sector reads, by reason.
        refusals: Why some sectors did not lift.
    """

    loop_sectors: list[LoopSector]
    point_sector: PointSector | None
    is_needed: Mask
    unread: Counter[str]
    refusals: list[Refusal]

    @property
    def is_complete(self) -> bool:
        """Whether every error is accounted for. A sector with gates can pass for several memories, but not for that."""
        return not self.refusals and not any(sector.kinds["unmodelled"] for sector in self.loop_sectors)


class _Division(NamedTuple):
    """How stages 2 to 6 divide the model.

    Attributes:
        errors: The error components. Each lies within one sector.
        is_swept: Which detectors are in a loop sector that an observable depends on.
        is_matched: Which detectors are in a point sector that an observable depends on.
        projected: The loop sectors that are swept, with their rounds and qubits.
    """

    errors: Errors
    is_swept: Mask
    is_matched: Mask
    projected: list[ProjectedSector]


def lift_memories(model: Model, sectors: Sectors, *, with_points: bool) -> Attempt:
    """Lifts all the sectors as memories, or none."""
    try:
        with recording():  # The repairs count only if the lift succeeds.
            division = _divide(model, sectors)  # Stages 3 to 6.
            point_sector = gather_points(model, division.errors, division.is_matched) if with_points else None
            loop_sectors = [lift_projected(model, each) for each in division.projected]  # Stages 7 to 10.
    except Refusal as refusal:
        return refused(model, refusal)
    unread = sum((each.unread for each in division.projected), Counter[str]())
    return Attempt(loop_sectors, point_sector, division.is_swept | division.is_matched, unread, [])


def lift_one_memory(model: Model, sectors: Sectors, number: int) -> Attempt:
    own = sectors.errors.take(sectors.of_detector[first_detectors(sectors.errors)] == number)
    return lift_memories(model, sectors._replace(errors=own), with_points=False)


def refused(model: Model, refusal: Refusal) -> Attempt:
    return Attempt([], None, np.zeros(len(model.detectors), np.bool_), Counter(), [refusal])


def _divide(model: Model, sectors: Sectors) -> _Division:
    """Runs stages 3 to 5, and returns to stage 2 whenever stage 6 separates some sectors."""
    division = _project(model, sectors)
    for _ in range(_MAX_RETURNS):
        untied = untie(division.errors, division.projected, len(model.detectors))
        if untied is None:
            break
        division = _project(model, split_sectors(untied, len(model.detectors)))
    return division


def _project(model: Model, sectors: Sectors) -> _Division:
    """Runs stages 3 to 5 once."""
    is_needed, is_point_like = in_sectors_with_observables(sectors), sectors.is_points[sectors.of_detector]
    is_swept, is_matched = is_needed & ~is_point_like, is_needed & is_point_like
    if not is_swept.any() and model.errors.observables.items.size:
        raise reasons.only_points(model, is_needed)
    return _Division(sectors.errors, is_swept, is_matched, project_sectors(model, sectors, is_swept))


def in_sectors_with_observables(sectors: Sectors) -> Mask:
    """Which detectors are in a sector whose errors flip an observable. The other sectors need no decoding."""
    sector_of_error = sectors.of_detector[first_detectors(sectors.errors)]
    has_observable: Mask = mask_of(sector_of_error[sectors.errors.observables.sizes > 0], len(sectors.is_points))
    return has_observable[sectors.of_detector]


def gather_points(model: Model, errors: Errors, is_matched: Mask) -> PointSector | None:
    """Gathers all the detectors that are matched into one sector."""
    if not is_matched.any():
        return None
    if model.repeats:  # Matching needs every round.
        raise NeedsEveryRound
    members, errors = restricted_to(errors, is_matched)
    return PointSector(model.detectors[members], errors)


def lift_projected(model: Model, projected: ProjectedSector) -> LoopSector:
    """Runs stages 7 to 10 for one sector."""
    grid, patterns = projected.grid, projected.patterns
    with as_refusal(projected.timeline, projected.rounds_are_inferred):
        reasons.refuse_colour_code_points(projected.cells.detectors, projected.overlaps)
        # Wrongly inferred rounds also make observables seem to change, so they must first give a lattice.
        if not projected.rounds_are_inferred:
            reasons.refuse_changing_observables(patterns)
        qubits, lattice = _qubits_and_lattice(projected)
        reasons.refuse_changing_observables(patterns)

        kinds, qubits_of_error = decompose(patterns.effects, patterns.of_error, qubits, grid.num_checks)
        occurrences = model.multiplicity(grid.detectors)[first_detectors(projected.errors)]
        sector = LoopSector(
            **vars(lattice),
            timeline=projected.timeline,
            errors=projected.errors.relabelled(grid.round * grid.num_checks + grid.check),
            qubits_of_error=qubits_of_error,
            qubits=qubits,
            kinds=count_kinds(kinds, occurrences),
        )
        certify(sector, kinds != UNMODELLED)
    return sector


def _qubits_and_lattice(projected: ProjectedSector) -> tuple[Errors, Lattice]:
    """Tells a colour code from a toric code, applies the repairs of stage 5 that suit it, and runs stages 7 to 9."""
    grid, patterns, cells = projected.grid, projected.patterns, projected.cells
    if projected.overlaps.typical(cells.detectors.num_rows) == _CHECKS_OF_A_TRIANGLE:
        cells = patterns.effects.take(without_boundary_hooks(projected.is_cell, patterns))
        qubits = as_tetrahedra(cells, grid.num_checks)
        return qubits, colour_lattice(qubits.detectors, grid.coordinates)
    qubits = as_faces(cells, projected.overlaps, grid.num_checks)
    return qubits, toric_lattice(qubits.detectors, grid.coordinates)


def toric_lattice(qubits: Ragged, coordinates: Floats) -> Lattice:
    """The lattice, from the checks of each qubit and the coordinates of each check."""
    skeleton = find_skeleton(qubits, len(coordinates))
    is_merged = find_merged_vertices(skeleton)
    embedding = embed_contracted(skeleton, is_merged, coordinates)
    lacks_cells = _lacks_cells(skeleton, embedding)
    has_boundaries = bool(skeleton.is_dangling.any()) or (
        lacks_cells and not _is_closed(skeleton, embedding, is_merged)
    )
    return Lattice(
        skeleton=skeleton,
        embedding=embedding,
        check_of_row=np.arange(len(coordinates)),
        rows_of_cell=skeleton.checks_of_cell,
        qubits_of_cell=Ragged.identity(qubits.num_rows),
        cells_of_qubit=Ragged.identity(qubits.num_rows),
        bridges=find_bridges(skeleton),
        is_colour_code=False,
        num_vertices=skeleton.num_vertices,
        num_merged_vertices=int(np.count_nonzero(is_merged)),
        has_boundaries=has_boundaries,
        has_defects=bool(lacks_cells or is_merged.any() or (skeleton.ends < 0).any()),
    )


def _lacks_cells(skeleton: Skeleton, embedding: Embedding) -> bool:
    """Whether some check has only one cell, or fewer than others of its direction."""
    degrees = np.bincount(skeleton.checks_of_cell.items)
    if degrees.min() < 2 or skeleton.k > 2 or not len(embedding.types):
        return bool(degrees.min() < 2)
    products = np.abs(embedding.vectors @ embedding.types.T).round(_DIRECTION_DECIMALS)
    direction = np.unique(products, axis=0, return_inverse=True)[1].ravel()
    num_direction_degree_pairs = len(np.unique(direction * (degrees.max() + 1) + degrees))
    return bool(num_direction_degree_pairs > direction.max() + 1)


def _is_closed(skeleton: Skeleton, embedding: Embedding, is_merged: Mask) -> bool:
    """Whether each vertex has edges all around it. A smooth boundary takes some away, and noiseless qubits do not."""
    edges, sides = np.nonzero(skeleton.ends >= 0)
    sums = np.zeros((skeleton.num_vertices, embedding.dimension))
    np.add.at(sums, skeleton.ends[edges, sides], embedding.vectors[edges] * (1 - 2 * sides)[:, None])
    is_balanced = bool(np.abs(sums[~is_merged]).max(initial=0) < _MAX_IMBALANCE)
    # Where the cells fill space, one that is missing leaves a real hole.
    return is_balanced and skeleton.k < embedding.dimension
