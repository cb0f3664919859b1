"""Finds the planes of a loop sector's lattice, and moves its observables onto them.

A face crosses a plane twice or not at all, so on the edges that cross a plane its error flips a pair of
checks. Each such cut is a 2D toric code, and gives its own estimate of the observables that lie across it.

Adding a check to an observable does not change its value on a corrected state, but it changes which faces flip it.
The *gauge* of a cut says which checks to add so that only faces that cross the cut do so. A set, or sum, of
observables is written as a bit mask.
"""

from __future__ import annotations

import itertools
from collections import Counter
from typing import NamedTuple

import numpy as np

from sweep_stim._base import gf2
from sweep_stim._base.arrays import Floats, Indices, Integers, Mask, mask_of
from sweep_stim._base.graphs import components, spanning_edges
from sweep_stim._base.grouping import group, scramble
from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.limits import Refusal
from sweep_stim._base.ragged import Ragged
from sweep_stim.lift import LoopSector
from sweep_stim.lift.complex.skeleton import Walks

_MAX_PLANES_TRIED = 50_000  # Choices of d - 1 edge types. The 5D Freudenthal lattice has 31,465.
_TOLERANCE = 0.01  # Edges are about 1 long, and their types are exact to a few thousandths.
_PARALLEL = 0.999  # Two normals are parallel if the cosine of their angle reaches this.

MAX_OBSERVABLES = 62  # A mask is an int64.
_FEW_OBSERVABLES = 10  # With at most this many observables, every sum of them is tried.


def lattice_planes(sector: LoopSector) -> list[Indices]:
    """The checks that cross each lattice plane. If the faces are parallelograms, each of `_sheets` is a plane too."""
    if sector.is_colour_code or sector.skeleton.k != 2:
        raise Refusal(
            "Matching needs errors on faces, which cross a plane twice; these qubits are solid cells",
            "Use majority-sweep or belief-sweep.",
        )
    walks, size = sector.skeleton.walks, sector.num_checks
    vectors = sector.embedding.vectors
    labellings = [_sheets(walks, vectors)] if _are_parallelograms(walks, vectors) else []
    for normal in plane_normals(sector.embedding.types):
        labellings.append(_parallel_planes(walks, np.round(vectors @ normal).astype(np.int64)))
    planes = Ragged.stack(
        [Ragged.from_lists([])]
        + [Ragged.from_pairs(each[each >= 0], np.flatnonzero(each >= 0), size) for each in labellings]
    )
    planes = planes.take(planes.sizes > 0)
    return [planes.row(i) for i in group(planes.hashes())[0]]


def plane_normals(types: Floats) -> list[Floats]:
    """The normals along which every type of edge climbs by 0 or 1, up to sign. `types` has shape (types, d)."""
    normals: list[Floats] = []
    for picked in itertools.islice(itertools.combinations(types, types.shape[1] - 1), _MAX_PLANES_TRIED):
        _, spread, axes = np.linalg.svd(np.array(picked))
        normal = axes[-1] / np.abs(types @ axes[-1]).max()
        spans_a_plane = spread.min() > _TOLERANCE
        climbs_whole_steps = np.allclose(types @ normal, np.round(types @ normal), atol=_TOLERANCE)
        if spans_a_plane and climbs_whole_steps and not any(_are_parallel(normal, other) for other in normals):
            normals.append(normal)
    return normals


def _are_parallel(a: Floats, b: Floats) -> bool:
    return bool(abs(a @ b) >= _PARALLEL * np.linalg.norm(a) * np.linalg.norm(b))


def _steps(walks: Walks, vectors: Floats) -> Floats:
    """The vector of each edge of each walk, pointing the way that the walk goes."""
    return np.asarray(vectors[walks.edges.items] * np.where(walks.forward, 1, -1)[:, None])


def _are_parallelograms(walks: Walks, vectors: Floats) -> bool:
    """Whether every face has four edges, apart from those that have lost some to a boundary or a dead check."""
    gaps = walks.edges.reduce(np.add, _steps(walks, vectors), 0)
    is_whole = walks.closed & (np.abs(gaps).max(axis=1) < _TOLERANCE) & (walks.edges.sizes > 2)
    return bool(walks.edges.sizes.max() <= 4 and (walks.edges.sizes[is_whole] == 4).all())


def _sheets(walks: Walks, vectors: Floats) -> Indices:
    """Labels each edge by its sheet: the parallel edges that it reaches by crossing faces to their opposite edges.

    Edges count as opposite by their vectors, since a dead check may have made them adjacent.
    """
    edges, steps = walks.edges.items, _steps(walks, vectors)
    here, there = np.hstack([walks.steps(1), walks.steps(2)])
    is_opposite = np.abs(steps[here] + steps[there]).max(axis=1) < _TOLERANCE
    return components(len(vectors), edges[here[is_opposite]], edges[there[is_opposite]])


def _parallel_planes(walks: Walks, climbs: Integers) -> Indices:
    """The plane that each edge crosses, given how far it climbs, or -1 if it is level."""
    edges, walk = walks.edges.items, walks.edges.row_indices
    steps = climbs[edges] * (2 * walks.forward - 1)
    # A face that does not close has lost a climbing edge to a dead check, so the heights around it are unknown.
    is_broken = walks.closed & (walks.edges.reduce(np.add, steps, 0) != 0)
    steps = np.where(is_broken[walk], 0, steps)
    # Within a face, edges cross the same plane when their middles are at the same height.
    middles = (2 * np.cumsum(steps) - steps)[steps != 0]
    first, index = group(scramble(scramble(walk[steps != 0]) + middles))
    crossing = edges[steps != 0]
    return np.where(climbs != 0, components(len(climbs), crossing, crossing[first[index]]), -1)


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
