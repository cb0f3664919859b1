"""Slices a loop sector into matching graphs.

A face crosses a plane twice or not at all, so on the edges that cross a plane its error flips a pair of
checks. Each such cut is a 2D toric code, and gives its own estimate of the observables that lie across it.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Array, mask_of
from sweep_stim._base.graphs import components
from sweep_stim._base.grouping import group, scramble
from sweep_stim._base.jit import jit
from sweep_stim._base.limits import Refusal
from sweep_stim._base.ragged import Ragged
from sweep_stim.lift import LoopSector
from sweep_stim.lift.embedding import sheets

MAX_OBSERVABLES = 62


class Cut(NamedTuple):
    """A set of checks, and the observables rewritten to lie on the faces that cross it.

    Sets of observables are bit masks. `gauge[c]` is the set that check c is added to. A sum of observables
    lies on the cut if it meets every mask in `obstructions` evenly.
    """

    checks: Array
    gauge: Array
    obstructions: list[int]


def find_cuts(sector: LoopSector, masks: Array) -> list[Cut]:
    """The cuts of a sector, given the observables that each of its qubits flips."""
    if sector.is_colour_code or sector.skeleton.k != 2:
        raise Refusal(
            "Matching needs errors on faces, which cross a plane twice; these qubits are solid cells",
            "Use majority-sweep or belief-sweep, and compare with BP+OSD from the ldpc package.",
        )
    faces, size = sector.qubits.detectors, sector.num_checks
    at = faces.transposed(size)
    cuts = []
    for checks in _planes(sector):
        crossing = mask_of(at.take(checks).items, faces.num_rows)
        gauge = np.zeros(size, np.int64)
        _push_onto_cut(*faces, *at, masks, crossing, _spanning_edges(sector, checks), gauge)
        rest = (masks ^ faces.reduce(np.bitwise_xor, gauge[faces.items], 0))[~crossing]
        cuts.append(Cut(checks, gauge, np.unique(rest[rest != 0]).tolist()))
    return cuts


def _planes(sector: LoopSector) -> list[Array]:
    """The checks that cross each lattice plane, and on parallelograms each sheet of parallel edges."""
    walks, size = sector.skeleton.walks, sector.num_checks
    edges, walk = walks.edges.items, walks.edges.owners
    labellings = [sheets(sector.skeleton)[0]] if walks.are_quadrilaterals else []
    for normal in _normals(sector.embedding.types):
        climb = np.round(sector.embedding.vectors @ normal).astype(np.int64)
        steps = climb[edges] * (2 * walks.forward - 1)
        # Within a face, edges cross the same plane when their middles are at the same height.
        middles = (2 * np.cumsum(steps) - steps)[steps != 0]
        first, index = group(scramble(scramble(walk[steps != 0]) + middles))
        crossing = edges[steps != 0]
        labellings.append(np.where(climb != 0, components(size, crossing, crossing[first[index]]), -1))
    planes = Ragged.stack(
        [Ragged.from_lists([])]
        + [Ragged.from_pairs(each[each >= 0], np.flatnonzero(each >= 0), size) for each in labellings]
    )
    planes = planes.take(planes.sizes > 0)
    return [planes.row(i) for i in group(planes.hashes())[0]]


def _normals(types: Array) -> list[Array]:
    """The directions along which every edge climbs by 0 or 1."""
    normals: list[Array] = []
    for picked in itertools.islice(itertools.combinations(range(len(types)), types.shape[1] - 1), 50_000):
        _, spread, axes = np.linalg.svd(types[list(picked)])
        normal = axes[-1] / np.abs(types @ axes[-1]).max()
        is_new = all(abs(other @ normal) < 0.999 * np.linalg.norm(other) * np.linalg.norm(normal) for other in normals)
        if is_new and spread.min() > 0.01 and np.allclose(types @ normal, np.round(types @ normal), atol=0.01):
            normals.append(normal)
    return normals


def _spanning_edges(sector: LoopSector, cut: Array) -> Array:
    """Edges whose gauge is free to choose: first those of the cut, then a spanning forest of the others."""
    ends = sector.skeleton.ends + 1
    return _forest(ends, np.flatnonzero(~mask_of(cut, len(ends))), mask_of(cut, len(ends)))


@jit
def _forest(ends: Array, edges: Array, chosen: Array) -> Array:
    leader = np.arange(ends.max() + 1)
    for edge in edges:
        a, b = ends[edge, 0], ends[edge, 1]
        while leader[a] != a:
            leader[a] = a = leader[leader[a]]
        while leader[b] != b:
            leader[b] = b = leader[leader[b]]
        if a != b:
            leader[max(a, b)], chosen[edge] = min(a, b), True
    return chosen


@jit
def _push_onto_cut(
    starts: Array, items: Array, at_starts: Array, at: Array, masks: Array, crossing: Array, known: Array, gauge: Array
) -> None:
    """Solves for the checks to add to the observables, one face with a single unknown check at a time."""
    unknown = starts[1:] - starts[:-1]
    stack, depth = np.zeros(len(gauge), np.int64), 0
    for check in range(len(gauge)):
        if known[check]:
            stack[depth] = check
            depth += 1
    for free in range(len(gauge) + 1):
        while depth:
            depth -= 1
            solved = stack[depth]
            for face in at[at_starts[solved] : at_starts[solved + 1]]:
                unknown[face] -= 1
                if unknown[face] == 1 and not crossing[face]:
                    value, last = masks[face], -1
                    for check in items[starts[face] : starts[face + 1]]:
                        value ^= gauge[check]
                        last = last if known[check] else check
                    if last >= 0:
                        gauge[last], known[last], stack[depth] = value, True, last
                        depth += 1
        if free < len(gauge) and not known[free]:  # It closes a loop around the torus, and is free too.
            known[free], stack[0], depth = True, free, 1
