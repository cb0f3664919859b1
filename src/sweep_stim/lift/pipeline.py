"""Runs the lift, from a detector error model to the sectors that the decoders work on. Its stages are:

1. `heralds` sets aside the heralds and flags.
2. `sectors` divides the detectors into sectors that decode independently.
3. `rounds` finds each detector's check and round.
4. `cells` projects each error onto space.
5. It then decides which of the projected errors are on a single qubit. Those are the cells of the complex.
6. `ties` looks for sectors that stage 2 took for one. If there are any, the lift returns to stage 2.
7. `complex/descent` finds the vertices, as the smallest sets of checks that multiply to the identity.
8. `complex/defects` finds the dead checks and thin regions.
9. `complex/embedding` lays the lattice out in space.
10. `decomposition` writes each error as a sum of cells, and `certificate` checks the result against the model.

`memory` runs stages 3 to 10. Where logical gates join several blocks, `gates` takes the place of stage 3, and makes a
memory of one block for the other stages. Most stages are a plain method followed by repairs, which `repairs` lists.

The lattice depends on which errors exist, and not on their probabilities. Those only choose between corrections that
have the same syndrome, and say which errors may be odd ones.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import numpy as np
import stim

from sweep_stim._base import limits
from sweep_stim._base.arrays import Mask, mask_of
from sweep_stim._base.limits import Refusal
from sweep_stim.dem.folded import FoldedModel
from sweep_stim.dem.model import Errors, Model, read_model
from sweep_stim.lift import reasons
from sweep_stim.lift.block_rounds import has_sign_of_gates
from sweep_stim.lift.gates import GatedSectors, lift_with_gates
from sweep_stim.lift.heralds import set_aside_heralds
from sweep_stim.lift.memory import (
    Attempt,
    gather_points,
    in_sectors_with_observables,
    lift_memories,
    lift_one_memory,
    refused,
)
from sweep_stim.lift.repairs import Repair, record, recording
from sweep_stim.lift.result import Lift, LoopSector
from sweep_stim.lift.sectors import Sectors, split_sectors
from sweep_stim.lift.ties import find_odd_errors
from sweep_stim.lift.timeline import NeedsEveryRound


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
        gain = len(without.loop_sectors) - len(without.refusals) - (len(found.loop_sectors) - len(found.refusals))
        if gain > 0 or (gain == 0 and not found.is_complete):
            found, used = without, used_without
    is_herald &= ~found.is_needed  # Random checks can pass for flags.
    if is_herald.any() and any(sector.has_gates for sector in found.loop_sectors):
        flips = model.errors.detectors  # A real one fires together with detectors that are read.
        is_read = flips.reduce(np.logical_or, found.is_needed[flips.items], False)
        is_herald &= mask_of(flips.take(is_read).items, len(is_herald))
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


def _find_sectors(model: Model, errors: Errors, *, with_points: bool) -> Attempt:
    """Lifts the model as a memory or, if that leaves some errors unexplained, sector by sector and with gates."""
    try:
        sectors = split_sectors(errors, len(model.detectors))  # Stage 2.
    except Refusal as refusal:
        return refused(model, refusal)
    is_swept = in_sectors_with_observables(sectors) & ~sectors.is_points[sectors.of_detector]
    swept = np.unique(sectors.of_detector[is_swept]).tolist()
    is_divisible = 0 < len(swept) <= limits.MAX_SECTORS

    # It takes long to find that a model with gates is no memory, so one with a sign of them is tried for gates first.
    if is_divisible and has_sign_of_gates(model.errors, is_swept):
        with recording(keep=False) as used:
            gated = lift_with_gates(model, sectors.of_detector, swept)
        if gated.spreads_errors:
            record(*used)
            left = set(swept) - set(sectors.of_detector[gated.is_lifted].tolist()) | set(gated.failed)
            alone = {each: lift_one_memory(model, sectors, each) for each in sorted(left)}
            return _combined(model, sectors, alone, gated, with_points=with_points)

    together = lift_memories(model, sectors, with_points=with_points)
    if together.is_complete or not is_divisible:
        return together
    with recording(keep=False) as used:
        alone = {each: together if len(swept) == 1 else lift_one_memory(model, sectors, each) for each in swept}
        suspects = [each for each in swept if not alone[each].is_complete]
        gated = lift_with_gates(model, sectors.of_detector, suspects)
    if not together.refusals and not gated.spreads_errors:
        num_joined = len(np.unique(sectors.of_detector[gated.is_lifted & is_swept]))
        num_sectors = len(swept) - num_joined + len(gated.loop_sectors)
        if gated.failed or num_sectors >= len(together.loop_sectors):  # No permutation had cut a block's rounds apart.
            return together
    record(*used)
    return _combined(model, sectors, alone, gated, with_points=with_points)


def _without_odd_errors(model: Model, is_odd: Mask) -> Attempt:
    """Lifts the rest of the model, and counts each odd error as not modelled in the loop sectors that it touches."""
    rest = replace(model, errors=model.errors.take(~is_odd))
    found = _find_sectors(rest, set_aside_heralds(rest.errors, len(model.detectors))[0], with_points=False)
    odd = model.errors.detectors.take(is_odd).relabelled(model.detectors)
    for sector in found.loop_sectors:
        touches = odd.reduce(np.logical_or, np.isin(odd.items, sector.timeline.detectors), False)
        sector.kinds["unmodelled"] += int(np.count_nonzero(touches))
    return found


def _combined(
    model: Model, sectors: Sectors, alone: dict[int, Attempt], gated: GatedSectors, *, with_points: bool
) -> Attempt:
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
        elif each in joined:
            refusals.append(reasons.irregular_gates(model, np.flatnonzero(is_member)))
        elif has_sign_of_gates(model.errors, is_member):
            refusals += map(reasons.with_hint_of_gates, alone[each].refusals)
        else:
            refusals += alone[each].refusals

    is_needed, point_sector = in_sectors_with_observables(sectors), None
    is_matched = is_needed & sectors.is_points[sectors.of_detector] & ~gated.is_lifted
    if with_points and gated.spreads_errors:
        is_left = is_matched | (np.isin(sectors.of_detector, failed) & ~gated.is_lifted)
        refusals[:0] = filter(None, [reasons.points_with_gates(model, is_left)])
    if with_points and not refusals:
        point_sector = gather_points(model, sectors.errors, is_matched)
    loop_sectors = [sector for found in kept for sector in found.loop_sectors] + gated.loop_sectors
    unread = sum((found.unread for found in kept), Counter[str]())
    return Attempt(loop_sectors, point_sector, is_needed | gated.is_lifted, unread, refusals)


def _count_unread(model: Model, is_herald: Mask, found: Attempt) -> dict[str, int]:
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
