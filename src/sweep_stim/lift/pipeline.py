"""Runs the stages of the lift in order, from a detector error model to the sectors that the decoders work on.

1. `sectors/heralds` sets aside the heralds and flags.
2. `sectors/split` divides the detectors into sectors that decode independently.
3. `time/rounds` finds each detector's check and round.
4. `qubits/patterns` projects each error onto space.
5. `qubits/cells` decides which of the projected errors are on a single qubit. Those are the cells of the complex.
6. `sectors/ties` looks for sectors that stage 2 took for one. If there are any, the lift returns to stage 2.
7. `complex/descent` finds the vertices, as the smallest sets of checks that multiply to the identity.
8. `complex/dead_checks` and `complex/thin_regions` find the defects.
9. `geometry/embedding` lays the lattice out in space.
10. `qubits/decomposition` writes each error as a sum of cells, and `certificate` checks the result against the model.

`projection` runs stages 3 to 5. `toric` runs stages 7 to 9 for a toric code, and `colour` does their work for a colour
code. Most stages are a plain method followed by repairs, all of which `repairs` lists.

The lattice depends on which errors exist, and not on their probabilities. Those only choose between corrections
that have the same syndrome.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import stim

from sweep_stim._base import limits
from sweep_stim._base.arrays import Mask, mask_of
from sweep_stim._base.limits import Refusal
from sweep_stim.dem.folded import FoldedModel
from sweep_stim.dem.model import Errors, Model, first_detectors, read_model
from sweep_stim.lift import reasons
from sweep_stim.lift.certificate import certify
from sweep_stim.lift.colour.restriction import colour_lattice
from sweep_stim.lift.failure import as_refusal
from sweep_stim.lift.gates.block_rounds import has_sign_of_gates
from sweep_stim.lift.gates.sector import GatedSectors, lift_with_gates
from sweep_stim.lift.lattice import Lattice
from sweep_stim.lift.projection import ProjectedSector, project_sectors
from sweep_stim.lift.qubits.bursts import as_faces, as_tetrahedra
from sweep_stim.lift.qubits.cells import without_boundary_hooks
from sweep_stim.lift.qubits.decomposition import UNMODELLED, count_kinds, decompose
from sweep_stim.lift.repairs import Repair, record, recording
from sweep_stim.lift.result import Lift, LoopSector, PointSector
from sweep_stim.lift.sectors.heralds import set_aside_heralds
from sweep_stim.lift.sectors.odd_errors import find_odd_errors
from sweep_stim.lift.sectors.split import Sectors, restricted_to, split_sectors
from sweep_stim.lift.sectors.ties import untie
from sweep_stim.lift.time.timeline import NeedsEveryRound
from sweep_stim.lift.toric import toric_lattice

# How often stage 6 may return to stage 2: to separate code blocks, then the two bases of each, then leftover checks.
_MAX_RETURNS = 3
_CHECKS_OF_A_TRIANGLE = 3  # Neighbouring tetrahedra of a 3D colour code share that many.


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


class _Found(NamedTuple):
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


def lift(dem: stim.DetectorErrorModel | FoldedModel, *, shorten: bool = True) -> Lift:
    """Finds the lattice in a detector error model, or raises a `Refusal` that says why there is none.

    With `shorten`, a `repeat` block is unrolled only until it repeats, so time and memory do not grow with its rounds.
    The model is still read in full if it has a point sector to match, or if the block does not repeat whole rounds.
    """
    try:
        return lift_model(read_model(dem, shorten=shorten))
    except NeedsEveryRound:
        return lift_model(read_model(dem, shorten=False))


def lift_model(model: Model, *, partial: bool = False) -> Lift:
    """Lifts a model that has been read already. It raises `NeedsEveryRound` if a shortened one must be read in full.

    With `partial` it refuses nothing, and builds no point sector. It returns the loop sectors that lift, and
    `Lift.refusals` has the cause for each that does not. It also leaves out a few odd errors, if that helps.
    """
    with recording() as used:
        errors, is_herald = set_aside_heralds(model.errors, len(model.detectors))  # Stage 1.
        found = _find_sectors(model, errors, with_points=not partial)
    is_past_limit = any(isinstance(refusal, limits.PastLimit) for refusal in found.refusals)
    if partial and not is_past_limit and (is_odd := find_odd_errors(model.errors, len(model.detectors))).any():
        with recording() as used_without:
            record(Repair.ODD_ERRORS)
            without = _without_odd_errors(model, is_odd)
        if len(without.refusals) <= len(found.refusals) and len(without.loop_sectors) >= len(found.loop_sectors):
            found, used = without, used_without
    is_herald &= ~found.is_needed  # Random checks can pass for flags.
    refusals = [_with_plainest_cause(model, refusal) for refusal in found.refusals]
    if refusals and not partial:
        raise refusals[0]
    return Lift(
        num_detectors=model.num_detectors,
        num_observables=model.num_observables,
        loop_sectors=found.loop_sectors,
        point_sector=found.point_sector,
        unread=_count_unread(model, is_herald, found),
        undetectable=int(np.count_nonzero(errors.detectors.sizes == 0)),
        rounds_apart=_are_rounds_apart(found.loop_sectors),
        num_heralds=_count_detectors(model, is_herald),
        repairs=tuple(each for each in Repair if each in used),
        refusals=tuple(refusal.cause for refusal in refusals),
    )


def _with_plainest_cause(model: Model, refusal: Refusal) -> Refusal:
    """Two causes can make any stage fail, and they tell the user more than that stage's own message does."""
    if isinstance(refusal, limits.PastLimit):
        return refusal
    return reasons.too_little_noise(model) or reasons.planar_colour_code(model) or refusal


def _find_sectors(model: Model, errors: Errors, *, with_points: bool) -> _Found:
    """Lifts the model as a memory or, if that leaves some errors unexplained, sector by sector and with gates."""
    try:
        sectors = split_sectors(errors, len(model.detectors))  # Stage 2.
    except Refusal as refusal:
        return _refused(model, refusal)
    is_swept = _in_sectors_with_observables(sectors) & ~sectors.is_points[sectors.of_detector]
    swept = np.unique(sectors.of_detector[is_swept]).tolist()
    is_divisible = 0 < len(swept) <= limits.MAX_SECTORS

    # It takes long to find that a model with gates is no memory, so one with a sign of them is tried for gates first.
    if is_divisible and has_sign_of_gates(model.errors, is_swept):
        with recording(keep=False) as used:
            gated = lift_with_gates(model, sectors.of_detector, swept, _loop_sector)
        if gated.spreads_errors:
            record(*used)
            left = [each for each in swept if each in gated.failed]
            alone = {each: _lift_one(model, sectors, each) for each in left}
            return _combined(model, sectors, alone, gated, with_points=with_points)

    together = _lift_together(model, sectors, with_points=with_points)
    if together.is_complete or not is_divisible:
        return together
    with recording(keep=False) as used:
        alone = {each: together if len(swept) == 1 else _lift_one(model, sectors, each) for each in swept}
        suspects = [each for each in swept if not alone[each].is_complete]
        gated = lift_with_gates(model, sectors.of_detector, suspects, _loop_sector)
    if not together.refusals and not gated.spreads_errors:
        num_joined = len(np.unique(sectors.of_detector[gated.is_lifted & is_swept]))
        num_sectors = len(swept) - num_joined + len(gated.loop_sectors)
        if gated.failed or num_sectors >= len(together.loop_sectors):  # No permutation had cut a block's rounds apart.
            return together
    record(*used)
    return _combined(model, sectors, alone, gated, with_points=with_points)


def _without_odd_errors(model: Model, is_odd: Mask) -> _Found:
    """Lifts the rest of the model, and counts each odd error as not modelled in the loop sectors that it touches."""
    rest = replace(model, errors=model.errors.take(~is_odd))
    found = _find_sectors(rest, set_aside_heralds(rest.errors, len(model.detectors))[0], with_points=False)
    odd = model.errors.detectors.take(is_odd).relabelled(model.detectors)
    for sector in found.loop_sectors:
        touches = odd.reduce(np.logical_or, np.isin(odd.items, sector.timeline.detectors), False)
        sector.kinds["unmodelled"] += int(np.count_nonzero(touches))
    return found


def _refused(model: Model, refusal: Refusal) -> _Found:
    return _Found([], None, np.zeros(len(model.detectors), np.bool_), Counter(), [refusal])


def _lift_together(model: Model, sectors: Sectors, *, with_points: bool) -> _Found:
    """Lifts all the sectors as memories, or none."""
    try:
        with recording():  # The repairs count only if the lift succeeds.
            division = _divide(model, sectors)  # Stages 3 to 6.
            point_sector = _point_sector(model, division) if with_points else None
            loop_sectors = [_loop_sector(model, each) for each in division.projected]  # Stages 7 to 10.
    except Refusal as refusal:
        return _refused(model, refusal)
    unread = sum((each.unread for each in division.projected), Counter[str]())
    return _Found(loop_sectors, point_sector, division.is_swept | division.is_matched, unread, [])


def _combined(
    model: Model, sectors: Sectors, alone: dict[int, _Found], gated: GatedSectors, *, with_points: bool
) -> _Found:
    """Puts the sectors with gates together with those that were lifted `alone`, as memories."""
    if gated.loop_sectors and model.repeats:
        raise NeedsEveryRound
    # Gates can join what stage 2 took for several sectors, and their lifts as memories then no longer count.
    joined = set(sectors.of_detector[gated.is_lifted].tolist())
    kept = [found for each, found in alone.items() if each not in joined]
    failed = [each for each, found in alone.items() if (each in gated.failed if each in joined else found.refusals)]
    refusals = []
    for each in failed:
        is_member = sectors.of_detector == each
        if refusal := gated.failed.get(each):
            refusals.append(refusal)
        elif each in joined or has_sign_of_gates(model.errors, is_member):
            refusals.append(reasons.irregular_gates(model, np.flatnonzero(is_member)))
        else:
            refusals += alone[each].refusals

    is_needed, point_sector = _in_sectors_with_observables(sectors), None
    is_matched = is_needed & sectors.is_points[sectors.of_detector] & ~gated.is_lifted
    if with_points and gated.spreads_errors:
        is_left = is_matched | (np.isin(sectors.of_detector, failed) & ~gated.is_lifted)
        refusals[:0] = filter(None, [reasons.points_with_gates(model, is_left)])
    if with_points and not refusals:
        point_sector = _point_sector(model, _Division(sectors.errors, is_needed & ~is_matched, is_matched, []))
    loop_sectors = [sector for found in kept for sector in found.loop_sectors] + gated.loop_sectors
    unread = sum((found.unread for found in kept), Counter[str]())
    return _Found(loop_sectors, point_sector, is_needed | gated.is_lifted, unread, refusals)


def _lift_one(model: Model, sectors: Sectors, number: int) -> _Found:
    own = sectors.errors.take(sectors.of_detector[first_detectors(sectors.errors)] == number)
    return _lift_together(model, sectors._replace(errors=own), with_points=False)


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
    is_needed, is_point_like = _in_sectors_with_observables(sectors), sectors.is_points[sectors.of_detector]
    is_swept, is_matched = is_needed & ~is_point_like, is_needed & is_point_like
    if not is_swept.any() and model.errors.observables.items.size:
        raise reasons.only_points(model, is_needed)
    return _Division(sectors.errors, is_swept, is_matched, project_sectors(model, sectors, is_swept))


def _in_sectors_with_observables(sectors: Sectors) -> Mask:
    """Which detectors are in a sector whose errors flip an observable. The other sectors need no decoding."""
    sector_of_error = sectors.of_detector[first_detectors(sectors.errors)]
    has_observable: Mask = mask_of(sector_of_error[sectors.errors.observables.sizes > 0], len(sectors.is_points))
    return has_observable[sectors.of_detector]


def _point_sector(model: Model, division: _Division) -> PointSector | None:
    """Gathers all the detectors that are matched into one sector."""
    if not division.is_matched.any():
        return None
    if model.repeats:  # Matching needs every round.
        raise NeedsEveryRound
    members, errors = restricted_to(division.errors, division.is_matched)
    return PointSector(model.detectors[members], errors)


def _loop_sector(model: Model, projected: ProjectedSector) -> LoopSector:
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


def _count_unread(model: Model, is_herald: Mask, found: _Found) -> dict[str, int]:
    """How many detectors no sector reads, for each reason that applies."""
    unread = Counter(
        {
            "flipped by no error": model.num_detectors - _count_detectors(model, np.ones_like(is_herald)),
            "heralds or flags": _count_detectors(model, is_herald),
            "in a sector that no observable depends on": _count_detectors(model, ~is_herald & ~found.is_needed),
        }
    )
    return dict(+unread + found.unread)  # A `Counter`'s plus drops the reasons whose count is 0.


def _count_detectors(model: Model, is_counted: Mask) -> int:
    """How many detectors the marked ones stand for, with each `repeat` block in full."""
    return int(model.multiplicity(np.flatnonzero(is_counted)).sum())


def _are_rounds_apart(sectors: list[LoopSector]) -> bool:
    """Whether two sectors that each have one round flip the same observables, as the rounds of one code do."""
    observables = [
        np.unique(each.qubits.observables.items).tobytes() for each in sectors if each.timeline.num_rounds == 1
    ]
    return len(set(observables)) < len(observables)
