"""Stage 7: descends from the cells and their checks to the vertices, one dimension at a time.

The plain method is `find_ridges`, once for each dimension. Dead checks can mislead it, so where some faces have lost
checks, three repairs follow: see `_from_polygons`.
"""

from __future__ import annotations

import numpy as np

from sweep_stim._base import limits
from sweep_stim._base.arrays import mask_of
from sweep_stim._base.grouping import most
from sweep_stim._base.ragged import Ragged
from sweep_stim.lift.complex.defects import with_loose_ends_joined
from sweep_stim.lift.complex.ridges import find_ridges
from sweep_stim.lift.complex.skeleton import Skeleton, make_skeleton
from sweep_stim.lift.repairs import NotALattice, Repair, recording, repair

_MAX_SEARCHES = 4  # One for the slices across each axis of a 3D torus, and the last for its vertices.


def find_skeleton(cells: Ragged, num_checks: int) -> Skeleton:
    """Reads the cells as polygons, or else as cubes or simplices of higher dimension.

    In the result each face is one closed walk, unless a rough boundary has cut it.
    """
    weight = int(cells.sizes.max())
    try:
        with recording():  # The repairs of an attempt that fails are not reported.
            return _from_polygons(cells, num_checks)
    except NotALattice:
        for shape in _solids(weight, is_uniform=cells.sizes.min() == weight):
            try:
                return _from_solids(cells, num_checks, shape)
            except NotALattice:
                continue
        raise


def _solids(weight: int, *, is_uniform: bool) -> list[list[int]]:
    """The hypercube and the simplex that have `weight` facets, if there are such.

    Each is given as the number of facets that its faces have in each dimension, from the checks down to the edges.
    A cube is [4, 2], and a tetrahedron is [3, 2].
    """
    shapes = []
    if 4 < weight <= 2 * limits.MAX_DIMENSION and weight % 2 == 0:
        shapes.append(list(range(weight - 2, 0, -2)))
    if 4 <= weight <= 2 * limits.MAX_DIMENSION and is_uniform:
        shapes.append(list(range(weight - 1, 1, -1)))
    return shapes


def _from_polygons(faces: Ragged, num_checks: int) -> Skeleton:
    """The complex for k = 2, in which the checks are edges and their ridges are the vertices."""
    skeleton = _with_vertices(faces, num_checks)
    if faces.sizes.min() < faces.sizes.max():  # Some faces have lost checks, to boundaries or to dead checks.
        skeleton = _without_oversized_vertices(skeleton)
        skeleton = _without_slices(skeleton)
        skeleton = with_loose_ends_joined(skeleton)
    return _checked(skeleton)


def _from_solids(cells: Ragged, num_checks: int, shape: list[int]) -> Skeleton:
    """The complex for k > 2, given a shape from `_solids`. The ridges of each level are the next one's checks."""
    levels = [cells]
    for num_facets in shape:
        levels.append(_ridges(levels[-1], num_checks, num_facets))
        if cells.sizes.min() == cells.sizes.max() and (levels[-1].sizes < num_facets).any():
            raise NotALattice("the cells are not cubes or simplices")
        num_checks = int(levels[-1].items.max()) + 1
    return _checked(make_skeleton(levels))


def _with_vertices(faces: Ragged, num_edges: int, max_degree: int = limits.MAX_VERTEX_DEGREE) -> Skeleton:
    """The plain method for k = 2: it finds two vertices for each edge, with at most `max_degree` edges each."""
    return make_skeleton([faces, _ridges(faces, num_edges, 2, max_degree)])


def _ridges(cells: Ragged, num_checks: int, per_check: int, max_checks: int = limits.MAX_VERTEX_DEGREE) -> Ragged:
    """Like `find_ridges`, but raises `NotALattice` if there are none."""
    ridges = find_ridges(cells, num_checks, per_check, max_checks)
    if not len(ridges.items):
        raise NotALattice(
            "no small set of checks multiplies to the identity, as those at a vertex do",
            cells.row(0),
            advice="If this is a toric code with only its independent checks, give the redundant ones detectors too.",
        )
    return ridges


@repair(Repair.OVERSIZED_VERTICES)
def _without_oversized_vertices(skeleton: Skeleton) -> Skeleton:
    """If some vertex has more edges than two typical vertices together, searches again with a bound on the size.

    The first search has no such bound on a lattice of triangles, which can be irregular. Beside a dead check it can
    then run on through several vertices.
    """
    faces, degrees = skeleton.edges_of_face, skeleton.degrees
    two_vertices = 2 * int(np.median(degrees))
    if faces.sizes.max() > 3 or degrees.max() <= two_vertices:
        return skeleton
    # The bound is one less than the size of two merged vertices, which have lost both ends of the edge between them.
    return _with_vertices(faces, len(skeleton.ends), max_degree=two_vertices - 3)


@repair(Repair.TORUS_SLICES)
def _without_slices(skeleton: Skeleton) -> Skeleton:
    """Searches again, for smaller vertices, while some vertex cuts across a face.

    Every face meets a slice through the torus evenly too, and a slice can be smaller than the vertex that dead
    checks make of several.
    """
    faces = skeleton.edges_of_face
    for _ in range(_MAX_SEARCHES - 1):
        walks = skeleton.walks
        cuts_across = walks.closed & (walks.edges.sizes < faces.sizes[walks.face])
        if not cuts_across.any():
            break
        degrees = skeleton.degrees
        edges = walks.edges.take(cuts_across)
        # In each walk that is cut short, the vertex with most edges is taken to be the slice.
        smallest_slice = edges.reduce(np.maximum, degrees[skeleton.ends[edges.items]].max(axis=1), 0).min()
        if smallest_slice <= np.median(degrees):
            break
        skeleton = _with_vertices(faces, len(skeleton.ends), max_degree=int(smallest_slice) - 1)
    return skeleton


def _checked(skeleton: Skeleton) -> Skeleton:
    """Returns the complex, or raises `NotALattice` unless its checks have vertices and its faces are loops."""
    _require_vertices(skeleton)
    _require_closed_faces(skeleton)
    return skeleton


def _require_vertices(skeleton: Skeleton) -> None:
    faces, has_vertex = skeleton.edges_of_face, skeleton.ends[:, 0] >= 0
    has_no_ridge = skeleton.ridges_of_check.sizes == 0
    # A thin region has no vertices, but its cells have only two checks, so it does not count here.
    in_polygon = mask_of(faces.take(faces.sizes > 2).items, len(has_vertex))
    if most(~has_vertex[in_polygon]) or (most(has_no_ridge) and skeleton.k > 2):
        raise NotALattice(
            "most checks lie at no vertex: they are in no small set that multiplies to the identity",
            np.flatnonzero(has_no_ridge),
            advice="If this is a toric code with few of its redundant checks, give the others detectors too.",
        )


def _require_closed_faces(skeleton: Skeleton) -> None:
    """Requires each face to be one closed walk along its edges.

    If some faces have lost checks, those may be open. So may a minority of the others, which a rough boundary cuts.
    """
    faces, walks = skeleton.edges_of_face, skeleton.walks
    num_with_vertex = faces.reduce(np.add, (skeleton.ends[faces.items, 0] >= 0).astype(np.int64), 0)
    goes_around_face = walks.closed & (walks.edges.sizes == num_with_vertex[walks.face])
    has_all_checks = faces.sizes == faces.sizes.max()
    is_open = mask_of(walks.face[~walks.closed], faces.num_rows)
    if has_all_checks.all():
        is_bad = ~goes_around_face | (walks.edges.sizes < 3)
    elif most(is_open & has_all_checks):
        is_bad = ~goes_around_face
    else:
        is_bad = walks.closed & ~goes_around_face
    if is_bad.any():
        raise NotALattice(
            "a qubit's checks do not form a loop around a face, so either the syndromes are not loops or this model "
            "does not show them as loops",
            faces.row(walks.face[is_bad][0]) if skeleton.k == 2 else (),
        )
