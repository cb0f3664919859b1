"""The lattice of a 3D colour code: three toric codes, and with boundaries a 2D one.

The method is the Restriction Decoder of Kubica and Delfosse, arXiv:1905.07393. One colour is kept, and each of the
other three is dropped in turn. The triangles that the three sweeps flip then enclose tetrahedra around each vertex
of the kept colour, and either side of them will do, since the two differ by a stabilizer.

At the boundary of the kept colour they differ by a logical operator, so the smaller must be chosen. The triangles
there are a domain wall on a 2D *boundary lattice*, whose cells are that boundary's qubits. It is swept too.

A *row* is one bit of the automaton's syndrome, as in `Lattice`. A check has a row in each restricted lattice that has
its edge.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Floats, Indices, Integers, Mask, mask_of, renumber
from sweep_stim._base.graphs import breadth_first_forest, components
from sweep_stim._base.grouping import group
from sweep_stim._base.ragged import Ragged
from sweep_stim.lift.complex.descent import find_skeleton
from sweep_stim.lift.complex.embedding import Embedding, embed, generic_direction
from sweep_stim.lift.complex.skeleton import Skeleton, pinned_positions, with_ends
from sweep_stim.lift.complex.tetrahedra import Tetrahedra, find_tetrahedra
from sweep_stim.lift.repairs import NotALattice, Repair, record
from sweep_stim.lift.result import Lattice

_KEPT_COLOUR, _DROPPED_COLOURS = 0, (1, 2, 3)
# The boundaries go at alternate corners of a cube, so that its diagonals, the sweep directions, point at them.
_BOUNDARIES = np.array([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)], float)
_TILT = 0.01  # The axes are stretched unequally, or by symmetry many edges would be perpendicular to a diagonal.


class _Part(NamedTuple):
    """One of the complexes that are swept side by side.

    Attributes:
        faces: The rows of each of its cells.
        edges: For each row, the edge of the whole lattice that it runs along.
        ends: Shape (rows, 2), in the whole lattice's vertex numbers, with -1 for a boundary.
        origins: The triangle or tetrahedron that each of its cells is.
    """

    faces: Ragged
    edges: Indices
    ends: Indices
    origins: Indices


def colour_lattice(qubits: Ragged, coordinates: Floats) -> Lattice:
    """The lattice to sweep, from the checks of each qubit and the coordinates of each check."""
    num_checks = len(coordinates)
    whole = find_tetrahedra(qubits, num_checks)
    triangles, triangles_of = whole.triangles()
    has_boundaries = bool(whole.is_boundary.any())
    whole, embedding = _between_boundaries(whole) if has_boundaries else _on_a_torus(whole, triangles, coordinates)

    restricted = [_restricted(whole, triangles, dropped, num_checks) for dropped in _DROPPED_COLOURS]
    swept = np.concatenate([part.origins for part in restricted])  # The triangle of each restricted lattice's cells.
    boundary, row_of_triangle = _boundary_lattice(whole, triangles, triangles_of, swept)
    skeleton, signs, edges = _side_by_side([*restricted, boundary], len(whole.colours))
    first_boundary_row = len(edges) - len(boundary.edges)

    # An inner triangle flips qubits itself. One at the kept colour's boundary only toggles its row in the boundary
    # lattice, whose own cells then flip the qubits.
    is_inner = row_of_triangle[swept] < 0
    extra_row = np.full(skeleton.checks_of_cell.num_rows, -1)
    extra_row[: len(swept)] = np.where(is_inner, -1, first_boundary_row + row_of_triangle[swept])
    tetrahedra_of_cell = Ragged.stack([_fill(triangles_of, swept, is_inner), Ragged.singletons(boundary.origins)])
    cells_of_tetrahedron = _cells_of_tetrahedra(triangles_of, swept, boundary.origins)

    dead = _dead_edges(whole, num_checks)
    return Lattice(
        skeleton=skeleton,
        embedding=replace(embedding, vectors=embedding.vectors[edges] * signs[:, None]),
        check_of_row=np.where(np.arange(len(edges)) < first_boundary_row, edges, -1),
        rows_of_cell=skeleton.checks_of_cell.hstack(Ragged.from_table(extra_row[:, None])),
        qubits_of_cell=tetrahedra_of_cell.compose(whole.qubits).mod2(),
        cells_of_qubit=Ragged.from_table(cells_of_tetrahedron[: qubits.num_rows]),
        bridges=Ragged.from_lists([]),
        is_colour_code=True,
        num_vertices=int(np.count_nonzero(~whole.is_boundary)) - len(dead),
        num_merged_vertices=len(np.unique(components(len(whole.colours), *dead.T)[dead])),
        has_boundaries=has_boundaries,
        has_defects=len(dead) > 0,
    )


def _dead_edges(whole: Tetrahedra, num_checks: int) -> Indices:
    """The ends of each edge whose check is dead. Such edges are recorded as a repair, since they are contracted."""
    unchecked = whole.ends[num_checks:]
    dead: Indices = unchecked[~whole.is_boundary[unchecked].all(axis=1)]  # No edge between boundaries has a check.
    if len(dead):
        record(Repair.DEAD_CHECKS)
    return dead


def _on_a_torus(whole: Tetrahedra, triangles: Ragged, coordinates: Floats) -> tuple[Tetrahedra, Embedding]:
    """Lays out the triangles as those of a toric code, whose numbering of the vertices decides the kept colour."""
    skeleton = find_skeleton(triangles, len(whole.ends))
    if skeleton.k != 2 or (skeleton.ends < 0).any() or skeleton.num_vertices != len(whole.colours):
        raise NotALattice("the colour code's tetrahedra do not close into a lattice")
    # A vertex's colour is the one that all its edges have.
    colour_bits = (1 << whole.colours[whole.ends]).sum(axis=1)
    star = skeleton.vertices_of_edge.transposed(skeleton.num_vertices)
    colours = group(star.reduce(np.bitwise_and, colour_bits[star.items], 0))[1]
    unknown = np.full((len(whole.ends) - len(coordinates), coordinates.shape[1]), np.nan)
    return whole._replace(ends=skeleton.ends, colours=colours), embed(skeleton, np.vstack([coordinates, unknown]))


def _between_boundaries(whole: Tetrahedra) -> tuple[Tetrahedra, Embedding]:
    """Stretches the lattice between its four boundaries."""
    boundaries = np.flatnonzero(whole.is_boundary)
    boundaries = boundaries[np.argsort(whole.colours[boundaries])]
    if whole.colours[boundaries].tolist() != [0, 1, 2, 3]:
        raise NotALattice(
            f"the colour code has {len(boundaries)} boundaries, or a loop of checks with no detectors",
            advice="Sweep decodes a 3D colour code on a torus, or with one boundary of each colour.",
        )
    positions = pinned_positions(whole.ends, boundaries, _BOUNDARIES)
    vectors = positions[whole.ends[:, 1]] - positions[whole.ends[:, 0]]
    vectors *= 1 + _TILT * generic_direction(3)
    return whole, Embedding(vectors / np.median(np.linalg.norm(vectors, axis=1)), vectors[:0], None, None)


def _restricted(whole: Tetrahedra, triangles: Ragged, dropped: int, num_checks: int) -> _Part:
    """The restricted lattice without the vertices of one colour. Its edges that have no check are contracted."""
    remains = (whole.colours[whole.ends] != dropped).all(axis=1)
    is_row = remains & (np.arange(len(remains)) < num_checks)
    faces = triangles.relabelled_mod2(renumber(is_row))
    is_cell = triangles.reduce(np.logical_and, remains[triangles.items], True) & (faces.sizes > 0)
    vertex = components(len(whole.colours), *whole.ends[remains & ~is_row].T)
    vertex[np.isin(vertex, vertex[whole.is_boundary])] = -1
    return _Part(faces.take(is_cell), np.flatnonzero(is_row), vertex[whole.ends[is_row]], np.flatnonzero(is_cell))


def _boundary_lattice(
    whole: Tetrahedra, triangles: Ragged, triangles_of: Indices, swept: Indices
) -> tuple[_Part, Indices]:
    """The 2D lattice at the kept colour's boundary, which a torus lacks; and each triangle's row in it, or -1."""
    ends_on_boundary = (whole.is_boundary & (whole.colours == _KEPT_COLOUR))[whole.ends].any(axis=1)
    is_row = mask_of(swept, triangles.num_rows) & triangles.reduce(
        np.logical_or, ends_on_boundary[triangles.items], False
    )
    sides = triangles.take(is_row).items
    edges = sides[~ends_on_boundary[sides]]  # Of each triangle, the edge that faces the boundary.
    faces = Ragged.from_table(renumber(is_row)[triangles_of]).mod2()
    ends = np.where(whole.is_boundary[whole.ends[edges]], -1, whole.ends[edges])
    return _Part(faces.take(faces.sizes > 0), edges, ends, np.flatnonzero(faces.sizes > 0)), renumber(is_row)


def _side_by_side(parts: list[_Part], num_vertices: int) -> tuple[Skeleton, Integers, Indices]:
    """Joins the parts into one complex. Also returns each row's sign, as `with_ends` does, and each row's edge."""
    first_rows = np.cumsum([0, *(len(part.edges) for part in parts[:-1])])
    faces = [part.faces.shifted(row) for part, row in zip(parts, first_rows, strict=True)]
    ends = [np.where(part.ends < 0, -1, part.ends + i * num_vertices) for i, part in enumerate(parts)]
    return *with_ends(Ragged.stack(faces), np.vstack(ends)), np.concatenate([part.edges for part in parts])


def _cells_of_tetrahedra(triangles_of: Indices, swept: Indices, on_boundary: Indices) -> Indices:
    """Shape (tetrahedra, 5): the cell of each of its triangles, and then its own in the boundary lattice; or -1."""
    cell_of_triangle = np.full(triangles_of.max() + 1, -1)
    cell_of_triangle[swept] = np.arange(len(swept))
    boundary_cell = np.full(len(triangles_of), -1)
    boundary_cell[on_boundary] = len(swept) + np.arange(len(on_boundary))
    return np.column_stack([cell_of_triangle[triangles_of], boundary_cell])


def _fill(triangles_of: Indices, swept: Indices, is_inner: Mask) -> Ragged:
    """The tetrahedra that each of the swept triangles flips, so that a closed set of them flips its inside.

    Around each vertex of the kept colour, take a spanning tree of the tetrahedra. A tetrahedron is inside when its
    path to the root crosses an odd number of the triangles. Those at the boundary flip none.
    """
    sides = Ragged.from_table(triangles_of).transposed(int(triangles_of.max()) + 1).take(swept[is_inner])
    if (sides.sizes != 2).any():
        raise NotALattice("the colour code has a hole: some of its triangles do not lie between two qubits")
    paths = breadth_first_forest(len(triangles_of), *sides.items.reshape(-1, 2).T).paths()
    return Ragged(paths.starts, np.flatnonzero(is_inner)[paths.items]).transposed(len(swept))
