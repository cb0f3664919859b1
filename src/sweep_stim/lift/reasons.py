"""Says what a model is, when it is not a lattice to sweep. Another code or tool is named only on evidence for it."""

from __future__ import annotations

import numpy as np

from sweep_stim._base.arrays import Indices, Mask
from sweep_stim._base.graphs import components
from sweep_stim._base.grouping import exceeds_half, group, most, reaches_half, scramble
from sweep_stim._base.limits import PlainMatching, Refusal
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import Errors, Model
from sweep_stim.lift.cells import Overlaps, Patterns
from sweep_stim.lift.repairs import NUM_EXAMPLES, WHAT_SWEEP_DECODES, NotALattice

_GATES_THAT_ARE_FOLLOWED = (
    "Gates are followed if they are transversal, the blocks are equal, every measurement is noisy, and the detectors "
    "are declared in order of time."
)


def only_points(model: Model, is_needed: Mask) -> Refusal:
    """The refusal for a model whose observables depend only on point sectors, whose detectors `is_needed` marks."""
    # The model's own errors are judged, since splitting them between sectors can hide those that join two blocks.
    errors = model.errors.relabelled(np.where(is_needed, np.arange(len(is_needed)), -1)).merged()
    hyperedges = _undecomposable_triples(errors).detectors
    if hyperedges.num_rows:
        return Refusal(
            "Found no loop-like syndromes that an observable depends on, and no matching graph either: some errors "
            "flip three detectors, and are not two lighter errors side by side, as in a colour code or "
            "after a logical gate between blocks with point-like syndromes",
            WHAT_SWEEP_DECODES,
            model.real_detectors(hyperedges.row(0)),
        )
    return PlainMatching(
        "No observable depends on loop-like syndromes: the errors that matter flip detectors in pairs, as in a "
        "surface code, a repetition code or the point sector of a 3D toric code",
        "Decode it with pymatching (sinter collect --decoders pymatching), or keep the other basis.",
        model.real_detectors(np.flatnonzero(is_needed)[:NUM_EXAMPLES]),
    )


def points_with_gates(model: Model, is_needed: Mask) -> Refusal | None:
    """The refusal for the marked detectors of a model with gates, unless they are a matching graph."""
    errors = model.errors.relabelled(np.where(is_needed, np.arange(len(is_needed)), -1)).merged()
    hyperedges = _undecomposable_triples(errors).detectors
    if not hyperedges.num_rows:
        return None
    return Refusal(
        "An observable depends on syndromes that are not loops on a lattice, and logical gates keep them from being "
        "matched: an error that a gate spreads flips three detectors",
        "The automata follow gates through the loop-like syndromes only, so keep the observables of that basis.",
        model.real_detectors(hyperedges.row(0)),
    )


def irregular_gates(model: Model, detectors: Indices) -> Refusal:
    """The refusal for a sector, with these detectors, whose gates could be followed only in part."""
    return Refusal(
        "Found no lattice to sweep: the model has logical gates, and some of its measurement errors do not lead from "
        "one round of a block's checks to whole rounds of the next",
        _GATES_THAT_ARE_FOLLOWED,
        model.real_detectors(detectors[:NUM_EXAMPLES]),
    )


def with_hint_of_gates(refusal: Refusal) -> Refusal:
    """Adds to the refusal of a memory that the model may have gates. Some codes with no lattice give the same sign."""
    advice = f"The cause may be logical gates. {_GATES_THAT_ARE_FOLLOWED} {refusal.advice}"
    return type(refusal)(refusal.cause, advice, refusal.detectors)


def too_little_noise(model: Model) -> Refusal | None:
    """The reason to give for a model whose few errors leave most detectors alone, as injected errors do."""
    flips = model.errors.detectors
    num_flipped = int(model.multiplicity(np.arange(len(model.detectors))).sum())
    if reaches_half(num_flipped, model.num_detectors) or flips.num_rows >= num_flipped:
        return None
    shown = "one qubit" if flips.num_rows == 1 else f"{flips.num_rows:,} errors"
    return Refusal(
        f"The model shows only {shown}, and so no lattice: no error flips {model.num_detectors - num_flipped:,} of "
        f"its {model.num_detectors:,} detectors",
        "Build the decoder from a noisy circuit, and then give it the detection events of this one.",
        model.real_detectors(np.arange(min(len(model.detectors), NUM_EXAMPLES))),
    )


def planar_colour_code(model: Model) -> Refusal | None:
    """The reason to give for a 2D colour code, even one whose bases rotate so that it has no rounds to find.

    Its errors flip a detector of each colour, and neighbours share two. On a lattice of triangles they do so only
    when they differ by a measurement error. Small codes of other families can be coloured too, so the detectors must
    also have positions in a plane.
    """
    if model.coordinates.shape[1] < 2:
        return None
    flips = model.errors.detectors
    triples = _undecomposable_triples(model.errors).detectors
    if not exceeds_half(len(np.unique(triples.items)), len(model.detectors)):
        return None
    # Two triples that share two detectors differ by a pair of detectors. They are neighbours unless that is an error.
    third = scramble(triples.items)
    difference = third ^ third[_first_with_same_rest(triples)]
    has_neighbour = (difference != 0) & ~np.isin(difference, flips.take(flips.sizes < 3).hashes())
    if not most(triples.reduce(np.logical_or, has_neighbour, False)) or not _are_colourable(triples):
        return None
    return Refusal(
        "Found no lattice to sweep: each qubit has a check of each of three colours, as in a 2D colour code, whose "
        "syndromes are points",
        "chromobius decodes such a code, given each detector's basis and colour as its 4th coordinate.",
        model.real_detectors(triples.row(0)),
    )


def refuse_changing_observables(patterns: Patterns) -> None:
    """Refuses a code in which one qubit's error flips different observables in different rounds."""
    if len(patterns.changed):
        raise changing_observables(patterns.effects.detectors.row(patterns.changed[0]))


def changing_observables(checks: Indices) -> NotALattice:
    """The failure for a qubit with these checks."""
    return NotALattice(
        "the same qubit's error flips different observables in different rounds, as when an observable takes in a "
        "check's measurement, or after a logical gate that the lift cannot follow",
        checks,
        advice="Sweep needs observables that are read from the qubits of a block when it is measured.",
    )


def refuse_colour_code_points(cells: Ragged, overlaps: Overlaps) -> None:
    """Refuses simplices whose checks are their vertices: neighbours then share all their checks but one."""
    shared, heaviest = overlaps.typical(cells.num_rows), int(cells.sizes.max())
    typical_weight = int(np.sort(cells.sizes)[cells.num_rows // 2])  # Boundaries can take a check from most qubits.
    are_triangles = shared == 2 and typical_weight == 3
    are_tetrahedra = shared == 3 and 4 in (typical_weight, heaviest)
    if not (are_triangles or are_tetrahedra):
        return
    simplices = cells.take(cells.sizes == heaviest)
    has_neighbour = _first_with_same_rest(simplices) != np.arange(len(simplices.items))
    most_have_neighbours = exceeds_half(np.count_nonzero(has_neighbour), simplices.num_rows)
    if heaviest == 4 and most_have_neighbours and _are_colourable(simplices):
        raise NotALattice(
            "each qubit has a check of each of four colours, as in the point sector of a 3D colour code",
            simplices.row(0),
            advice="Sweep decodes the other basis, whose syndromes are loops.",
        )
    raise NotALattice(
        "most qubits share all their checks but one with another, where two faces share only one", simplices.row(0)
    )


def _undecomposable_triples(errors: Errors) -> Errors:
    """The errors on three detectors that are not two lighter errors side by side, observables included."""
    sizes = errors.detectors.sizes
    triples, singles, pairs = (errors.take(sizes == size) for size in (3, 1, 2))
    inside = triples.detectors.compose(singles.detectors.transposed(int(errors.detectors.items.max(initial=0)) + 1))
    decomposes = np.isin(triples.hashes()[inside.row_indices] ^ singles.hashes()[inside.items], pairs.hashes())
    return triples.take(~inside.reduce(np.logical_or, decomposes, False))


def _first_with_same_rest(simplices: Ragged) -> Indices:
    """For each check of each simplex: the first such entry whose simplex has the same other checks."""
    first, index = group(simplices.hashes()[simplices.row_indices] ^ scramble(simplices.items))
    return first[index]


def _are_colourable(simplices: Ragged) -> bool:
    """Whether each simplex can have one check of each colour, as in a colour code.

    Where two simplices share all their checks but one, the two checks that differ must have the same colour.
    """
    checks = simplices.items
    colour = components(int(checks.max()) + 1, checks, checks[_first_with_same_rest(simplices)])
    return bool((Ragged(simplices.starts, colour[checks]).distinct().sizes == simplices.sizes).all())
