"""Moves a loop sector's observables onto its lattice planes.

A face crosses a plane twice or not at all, so on the edges that cross a plane its error flips a pair of
checks. Each such cut is a 2D toric code, and gives its own estimate of the observables that lie across it.

Adding a check to an observable does not change its value on a corrected state, but it changes which faces flip it.
The *gauge* of a cut says which checks to add so that only faces that cross the cut do so. A set, or sum, of
observables is written as a bit mask.
"""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import numpy as np

from sweep_stim._base import gf2
from sweep_stim._base.arrays import Indices, Integers, Mask, mask_of
from sweep_stim._base.graphs import spanning_edges
from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.limits import Refusal
from sweep_stim._base.ragged import Ragged

MAX_OBSERVABLES = 62  # A mask is an int64.
_FEW_OBSERVABLES = 10  # With at most this many observables, every sum of them is tried.


class Cut(NamedTuple):
    """A set of checks, and the observables rewritten to lie on the faces that cross it.

    Attributes:
        checks: The checks that cross the plane.
        gauge: Shape (the sector's checks,): the observables that each check is added to.
        obstructions: The sets of observables that faces away from the cut still flip in that gauge.
    """

    checks: Indices
    gauge: Integers
    obstructions: tuple[int, ...]

    def carries(self, observables: int) -> bool:
        """Whether a sum of observables is flipped only by faces that cross the cut."""
        return not any(gf2.is_odd(observables & mask) for mask in self.obstructions)


def cuts_along(planes: list[Indices], faces: Ragged, masks: Integers, ends: Indices, has_gaps: Mask) -> list[Cut]:
    """The cut along each plane.

    Args:
        planes: The checks that cross each plane.
        faces: The checks of each face.
        masks: Shape (faces,): the observables that each face flips.
        ends: Shape (checks, 2): each check's vertices, with -1 beyond a rough boundary.
        has_gaps: Shape (checks,): whether each lacks a detector in some round. The gauge avoids those if it can.
    """
    faces_of_check = faces.transposed(len(ends))
    cuts = []
    for checks in planes:
        crossing = mask_of(faces_of_check.take(checks).items, faces.num_rows)
        gauge = np.zeros(len(ends), np.int64)
        known = _free_checks(ends, checks, has_gaps)
        _push_onto_cut(*faces, *faces_of_check, masks, crossing, known, gauge, faces.sizes, np.zeros_like(gauge))
        left_over = gauged(masks, faces, gauge)[~crossing]
        cuts.append(Cut(checks, gauge, tuple(np.unique(left_over[left_over != 0]).tolist())))
    return cuts


def gauged(masks: Integers, checks: Ragged, gauge: Integers) -> Integers:
    """The observables that each error flips, once each check c has been added to the observables `gauge[c]`."""
    return np.asarray(masks ^ checks.reduce(np.bitwise_xor, gauge[checks.items], 0))


def best_sums(cuts: list[Cut], num_observables: int) -> gf2.Span:
    """A basis of the observables, made of the sums that most cuts carry, so that each gets many votes."""
    # Cuts with the same obstructions carry the same sums, so one example of each kind is enough.
    alike = Counter(cut.obstructions for cut in cuts)
    examples = {cut.obstructions: cut for cut in cuts}
    if num_observables <= _FEW_OBSERVABLES:
        candidates = set(range(1, 1 << num_observables))
    else:
        candidates = {1 << i for i in range(num_observables)}
        for obstructions in alike:
            candidates.update(gf2.orthogonal_basis(obstructions, num_observables))
    voters = {each: sum(n for kind, n in alike.items() if examples[kind].carries(each)) for each in candidates}
    sums = gf2.Span(each for each in sorted(candidates, key=lambda each: (-voters[each], each)) if voters[each])
    if len(sums.basis) < num_observables:
        raise Refusal(
            "Matching needs lattice planes that cut across every observable, and this lattice has none",
            "Use majority-sweep or belief-sweep.",
        )
    return sums


def _free_checks(ends: Indices, cut: Indices, has_gaps: Mask) -> Mask:
    """The checks whose gauge can be set to 0: those of the cut, and a spanning forest of the others.

    The checks at a vertex multiply to the identity, which leaves one free choice for each vertex.
    """
    is_free = mask_of(cut, len(ends))
    others = np.r_[np.flatnonzero(~is_free & has_gaps), np.flatnonzero(~is_free & ~has_gaps)]
    left, right = ends[others].T + 1  # All that is beyond the rough boundaries counts as one vertex.
    is_free[others] = spanning_edges(int(ends.max()) + 2, left, right)
    return is_free


@jit_in_place
def _push_onto_cut(
    starts: Indices,
    items: Indices,
    face_starts: Indices,
    faces: Indices,
    masks: Integers,
    crossing: Mask,
    known: Mask,
    gauge: Integers,
    unknown: Integers,
    stack: Indices,
) -> None:
    """Solves for the gauge by peeling: a face off the cut must flip no observable, which fixes its last unknown check.

    Args:
        starts, items, face_starts, faces: Ragged arrays of each face's checks, and of each check's faces.
        masks, crossing: For each face, its observables, and whether it crosses the cut.
        known, gauge: For each check, whether its gauge is known, and that gauge. Both are filled in.
        unknown: For each face, how many of its checks are still to be visited.
        stack: Scratch space, with room for every check.
    """
    depth = 0
    for check in range(len(gauge)):
        if known[check]:
            stack[depth] = check
            depth += 1
    for free in range(len(gauge) + 1):
        while depth:
            depth -= 1
            solved = stack[depth]
            for face in faces[face_starts[solved] : face_starts[solved + 1]]:
                unknown[face] -= 1
                if unknown[face] == 1 and not crossing[face]:
                    value, last = masks[face], -1
                    for check in items[starts[face] : starts[face + 1]]:
                        value ^= gauge[check]
                        last = last if known[check] else check
                    if last >= 0:
                        gauge[last], known[last], stack[depth] = value, True, last
                        depth += 1
        if free < len(gauge) and not known[free]:  # Peeling is stuck. This check closes a loop around the torus.
            known[free], stack[0], depth = True, free, 1  # Its gauge is a free choice too, and stays 0.
