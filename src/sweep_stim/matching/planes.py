"""Finds the planes of a loop sector's lattice, each as the checks that cross it."""

from __future__ import annotations

import itertools

import numpy as np

from sweep_stim._base.arrays import Floats, Indices, Integers
from sweep_stim._base.graphs import components
from sweep_stim._base.grouping import group, scramble
from sweep_stim._base.limits import Refusal
from sweep_stim._base.ragged import Ragged
from sweep_stim.lift import LoopSector
from sweep_stim.lift.complex.skeleton import Walks

_MAX_PLANES_TRIED = 50_000  # Choices of d - 1 edge types. The 5D Freudenthal lattice has 31,465.
_TOLERANCE = 0.01  # Edges are about 1 long, and their types are exact to a few thousandths.
_PARALLEL = 0.999  # Two normals are parallel if the cosine of their angle reaches this.


def lattice_planes(sector: LoopSector) -> list[Indices]:
    """The checks that cross each lattice plane. If the faces are parallelograms, each of `_sheets` is a plane too."""
    if sector.is_colour_code or sector.skeleton.k != 2:
        raise Refusal(
            "Matching needs errors on faces, which cross a plane twice; these qubits are solid cells",
            "Use majority-sweep or belief-sweep, and compare with BP+OSD from the ldpc package.",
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
