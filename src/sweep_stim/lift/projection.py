"""Runs stages 3 to 5, which take the errors of a loop sector from spacetime to the qubits and checks of a code."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import numpy as np

from sweep_stim._base import limits
from sweep_stim._base.arrays import Floats, Indices, Mask, renumber
from sweep_stim._base.graphs import components
from sweep_stim._base.grouping import group, scramble
from sweep_stim._base.limits import Refusal
from sweep_stim.dem.model import Errors, Model
from sweep_stim.lift.cells import Overlaps, Patterns, distinct_checks, find_cells, find_overlaps, find_patterns
from sweep_stim.lift.repairs import NUM_EXAMPLES, NotALattice, as_refusal
from sweep_stim.lift.rounds import Rounds, find_rounds
from sweep_stim.lift.sectors import Sectors, by_sector, restricted_to
from sweep_stim.lift.timeline import Timeline, make_timeline

# The table of checks by rounds may have this many entries for each detector, and this many more.
_TABLE_ENTRIES_PER_DETECTOR, _SPARE_TABLE_ENTRIES = 4, 2**20


class DetectorGrid(NamedTuple):
    """The detectors of one sector, arranged by check and round.

    Attributes:
        detectors: Shape (detectors,): the index of each in `Model.detectors`.
        check, round: Shape (detectors,): the check and the round of each.
        coordinates: Shape (checks, columns): the coordinates of each check.
    """

    detectors: Indices
    check: Indices
    round: Indices
    coordinates: Floats

    @property
    def num_checks(self) -> int:
        return len(self.coordinates)

    def with_checks(self, is_kept: Mask) -> DetectorGrid:
        """The grid of the marked checks alone. Its checks and rounds are numbered from 0, with no gaps."""
        picked = is_kept[self.check]
        round_ = np.unique(self.round[picked], return_inverse=True)[1]
        check = renumber(is_kept)[self.check[picked]]
        return DetectorGrid(self.detectors[picked], check, round_, self.coordinates[is_kept])


class ProjectedSector(NamedTuple):
    """A loop sector after stage 5. Its rounds and cells are known, and its lattice is not.

    Attributes:
        grid: The detectors that are read.
        errors: The sector's errors, which name detectors by their index in `grid`.
        timeline: The detector of each check in each round.
        patterns: The errors, projected onto space.
        is_cell: Which of the patterns are cells.
        overlaps: The cells that share more than one check.
        unread: How many of the sector's detectors are not read, by reason.
        rounds_are_inferred: Whether the rounds come from the errors, because no coordinate counts them.
    """

    grid: DetectorGrid
    errors: Errors
    timeline: Timeline
    patterns: Patterns
    is_cell: Mask
    overlaps: Overlaps
    unread: Counter[str]
    rounds_are_inferred: bool

    @property
    def cells(self) -> Errors:
        """The checks and observables that each cell flips."""
        return self.patterns.effects.take(self.is_cell)


def project_sectors(model: Model, sectors: Sectors, is_swept: Mask) -> list[ProjectedSector]:
    """Finds the rounds of all the detectors that `is_swept` marks, and then the cells of each of their sectors."""
    if not is_swept.any():
        return []
    detectors, errors = restricted_to(sectors.errors, is_swept)
    rounds = find_rounds(errors, model.coordinates[detectors])
    sector = _joined_across_rounds(sectors.of_detector[detectors], rounds.check)
    limits.enforce(sector.max() + 1, limits.MAX_SECTORS, "independent sectors")
    return [
        _project(model, detectors[members], own_errors, rounds.take(members))
        for members, own_errors in by_sector(errors, sector)
    ]


def _joined_across_rounds(sector: Indices, check: Indices) -> Indices:
    """Each detector's sector, once the sectors that share a check are joined.

    With perfect measurements no error joins two rounds, so stage 2 has made a sector of each round.
    """
    first_alike = [first[index] for first, index in (group(scramble(sector)), group(scramble(check)))]
    return components(len(sector), np.tile(np.arange(len(sector)), 2), np.concatenate(first_alike))


def _project(model: Model, detectors: Indices, errors: Errors, rounds: Rounds) -> ProjectedSector:
    """Runs stages 4 and 5 for one sector."""
    grid, errors, unread = _without_redundant_checks(model, _in_order_of_position(detectors, rounds), errors)
    return project(grid, errors, _timeline(model, grid), rounds_are_inferred=rounds.are_inferred)._replace(
        unread=unread
    )


def project(grid: DetectorGrid, errors: Errors, timeline: Timeline, *, rounds_are_inferred: bool) -> ProjectedSector:
    """Finds the patterns and the cells of a sector, all of whose detectors are read."""
    with as_refusal(timeline, rounds_are_inferred):
        patterns = find_patterns(errors, grid.check, grid.round)
        is_cell = find_cells(patterns, grid.num_checks)
        if not is_cell.any():
            raise NotALattice("no error flips a qubit's checks within one round")
        overlaps = find_overlaps(patterns.effects.detectors.take(is_cell), grid.num_checks)
    return ProjectedSector(grid, errors, timeline, patterns, is_cell, overlaps, Counter(), rounds_are_inferred)


def _in_order_of_position(detectors: Indices, rounds: Rounds) -> DetectorGrid:
    """Numbers the checks in order of their coordinates, and breaks ties by their first detectors."""
    first, check = group(scramble(rounds.check))
    # Single precision hides the rounding errors of shifted coordinates.
    positions = np.nan_to_num(rounds.coordinates[first] - rounds.coordinates[0]).astype(np.float32)
    order = np.lexsort([first, *positions.T[::-1]])
    return DetectorGrid(detectors, np.argsort(order)[check], rounds.round, rounds.coordinates[first[order]])


def _without_redundant_checks(
    model: Model, grid: DetectorGrid, errors: Errors
) -> tuple[DetectorGrid, Errors, Counter[str]]:
    """Leaves the metachecks and repeated checks out of the grid and the errors, and counts their detectors."""
    is_read, is_repeat = distinct_checks(errors, grid.check, grid.round)
    if not is_read.any():
        advice = "Give each detector its check's label and then its round as coordinates."
        raise Refusal("No error stays within one round", advice, model.real_detectors(grid.detectors[:NUM_EXAMPLES]))
    if not is_read.all():
        errors = errors.relabelled(renumber(is_read[grid.check])).merged()
        errors = errors.take(errors.detectors.sizes > 0)
    is_metacheck, multiplicity = ~is_read & ~is_repeat, model.multiplicity(grid.detectors)
    unread = Counter(
        {
            "repeats of another check": int(multiplicity[is_repeat[grid.check]].sum()),
            "metachecks": int(multiplicity[is_metacheck[grid.check]].sum()),
        }
    )
    return grid.with_checks(is_read), errors, unread


def _timeline(model: Model, grid: DetectorGrid) -> Timeline:
    """Tabulates the detectors by round and check, and restores the rounds that were cut from `repeat` blocks."""
    num_stored_rounds = int(grid.round.max()) + 1
    max_entries = _TABLE_ENTRIES_PER_DETECTOR * len(grid.detectors) + _SPARE_TABLE_ENTRIES
    limits.enforce(num_stored_rounds * grid.num_checks, max_entries, "checks times rounds")
    table = np.full((num_stored_rounds, grid.num_checks), -1)
    table[grid.round, grid.check] = model.detectors[grid.detectors]
    timeline = make_timeline(table, model.repeats)
    limits.enforce(timeline.num_rounds, limits.MAX_ROUNDS, "rounds")
    return timeline
