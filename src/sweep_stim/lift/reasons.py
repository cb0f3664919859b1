"""Says what a model is, when it is not a lattice to sweep."""

from __future__ import annotations

import numpy as np

from sweep_stim._base.arrays import Indices
from sweep_stim._base.grouping import group, scramble
from sweep_stim._base.limits import PlainMatching, Refusal
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import Model
from sweep_stim.lift.cells import Overlaps
from sweep_stim.lift.failure import NotALattice
from sweep_stim.lift.patterns import Patterns

_PLANAR_COLOUR_CODE = "each qubit has three checks, as in a 2D colour code, whose syndromes are points"
_CHROMOBIUS = "Decode it with chromobius."


def plain_matching(detectors: Indices) -> Refusal:
    return PlainMatching(
        "No observable depends on loop-like syndromes: the errors that matter flip detectors in pairs, as in a "
        "surface code, a repetition code or the point sector of a 3D toric code",
        "Decode it with pymatching (sinter collect --decoders pymatching), or keep the other basis.",
        detectors,
    )


def too_little_noise(model: Model) -> Refusal | None:
    """The reason to give for a model whose few errors leave most detectors alone, as injected errors do."""
    flips = model.errors.detectors
    num_flipped = int(model.multiplicity(np.arange(len(model.detectors))).sum())
    if 2 * num_flipped >= model.num_detectors or flips.num_rows >= num_flipped:
        return None
    shown = "one qubit" if flips.num_rows == 1 else f"{flips.num_rows:,} errors"
    return Refusal(
        f"The model shows only {shown}, and so no lattice: no error flips {model.num_detectors - num_flipped:,} of "
        f"its {model.num_detectors:,} detectors",
        "Build the decoder from a noisy circuit, and then give it the detection events of this one.",
        model.real_detectors(np.arange(min(len(model.detectors), 4))),
    )


def planar_colour_code(model: Model) -> Refusal | None:
    """The reason to give for a 2D colour code, even one whose bases rotate so that it has no rounds to find.

    Its errors flip three detectors, and neighbours share two. On a lattice of triangles they do so only when they
    differ by a measurement error.
    """
    flips = model.errors.detectors
    triples, lighter = flips.take(flips.sizes == 3), flips.take(flips.sizes < 3).hashes()
    # Those of a surface code are two lighter errors side by side.
    alone = scramble(triples.items)
    is_split = np.isin(alone, lighter) & np.isin(triples.hashes()[triples.owners] ^ alone, lighter)
    triples = triples.take(~triples.reduce(np.logical_or, is_split, False))
    if 2 * len(np.unique(triples.items)) <= len(model.detectors):
        return None
    third = scramble(triples.items)
    first, index = group(triples.hashes()[triples.owners] ^ third)
    difference = third ^ third[first[index]]
    has_neighbour = (difference != 0) & ~np.isin(difference, lighter)
    if 2 * len(np.unique(triples.owners[has_neighbour])) <= triples.num_rows:
        return None
    return Refusal(
        f"Found no lattice to sweep: {_PLANAR_COLOUR_CODE}", _CHROMOBIUS, model.real_detectors(triples.row(0))
    )


def refuse_changing_observables(patterns: Patterns) -> None:
    if len(patterns.changed):
        raise NotALattice(
            "the same qubit's error flips different observables in different rounds, as after a logical gate, or when "
            "an observable takes in a check's measurement",
            patterns.effects.detectors.row(patterns.changed[0]),
            advice="Sweep decodes memory experiments, whose observables are read from the qubits at the end.",
        )


def refuse_colour_code_points(cells: Ragged, overlaps: Overlaps) -> None:
    """Refuses simplices whose checks are their vertices: neighbours then share all their checks but one."""
    weight = int(np.sort(cells.sizes)[cells.num_rows // 2])
    if overlaps.of_most_cells(cells.num_rows) != weight - 1:
        return
    if weight == 3:
        raise NotALattice(_PLANAR_COLOUR_CODE, cells.row(0), advice=_CHROMOBIUS)
    if weight == 4:
        raise NotALattice(
            "each qubit has four checks, as in the point sector of a 3D colour code",
            cells.row(0),
            advice="Keep the other basis, whose syndromes are loops, or use BP+OSD from the ldpc package.",
        )
