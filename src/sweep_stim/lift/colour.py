"""Recognises a 3D colour code, and restricts it to three toric codes.

The method is the Restriction Decoder of Kubica and Delfosse, arXiv:1905.07393. Qubits are tetrahedra and
checks are edges. One colour is kept, and each of the other three is dropped in turn.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse

from sweep_stim._base.arrays import Array, renumber
from sweep_stim._base.graphs import breadth_first_forest, components
from sweep_stim._base.ragged import Ragged
from sweep_stim.lift.failure import NotALattice
from sweep_stim.lift.skeleton import Skeleton, make_skeleton


class Triangles(NamedTuple):
    """The checks of each triangle, and the two tetrahedra that share it."""

    checks: Ragged
    tetrahedra: Array


class Restriction(NamedTuple):
    """The three restricted lattices as one complex, each edge's check, and each triangle's qubits."""

    skeleton: Skeleton
    checks: Array
    qubits: Ragged


def find_triangles(cells: Ragged, num_checks: int) -> Triangles | None:
    """The triangles, if each cell is a tetrahedron that shares three of its six checks with four others."""
    if (cells.sizes != 6).any() or np.bincount(cells.items).max() > 64:
        return None
    matrix = cells.matrix(num_checks)
    shared = scipy.sparse.triu(matrix @ matrix.T, 1).tocoo()
    pairs = np.column_stack([shared.row, shared.col])[shared.data == 3].astype(np.int64)
    if (np.bincount(pairs.ravel(), minlength=cells.num_rows) != 4).any():
        return None
    left, right = cells.table()[pairs[:, 0]], cells.table()[pairs[:, 1]]
    checks = Ragged.from_table(left[(left[:, :, None] == right[:, None, :]).any(axis=2)].reshape(-1, 3))
    order = checks.sort_order()
    return Triangles(checks.take(order), pairs[order])


def restrict(skeleton: Skeleton, cells: Ragged, triangles: Triangles) -> Restriction:
    ends = skeleton.ends
    corners = cells.through(skeleton.levels[1]).distinct()
    if skeleton.k != 2 or (ends < 0).any() or (corners.sizes != 4).any():
        raise NotALattice("each qubit has six checks, as in a colour code, but they are not a tetrahedron's edges")
    faces = triangles.checks.through(skeleton.levels[1]).distinct().table()
    opposite = corners.table().sum(axis=1)[triangles.tetrahedra] - faces.sum(axis=1)[:, None]
    colour = components(skeleton.num_vertices, *opposite.T)
    clash = corners.relabelled_mod2(colour).sizes != 4
    if colour.max() != 3 or clash.any():
        raise NotALattice("the tetrahedra's vertices cannot be four-coloured", cells.row(int(clash.argmax())))

    kept_faces = [(colour[faces] != dropped).all(axis=1) for dropped in (1, 2, 3)]
    kept_edges = np.stack([(colour[ends] != dropped).all(axis=1) for dropped in (1, 2, 3)])
    edge_number = renumber(kept_edges.ravel()).reshape(3, -1)
    vertex_number = renumber((colour != np.array([[1], [2], [3]])).ravel()).reshape(3, -1)
    levels = [
        Ragged.stack(
            [triangles.checks.take(kept).relabelled_mod2(edge_number[i]) for i, kept in enumerate(kept_faces)]
        ),
        Ragged.from_table(np.vstack([vertex_number[i][ends[kept]] for i, kept in enumerate(kept_edges)])),
    ]
    chosen = np.concatenate([np.flatnonzero(kept) for kept in kept_faces])
    qubits = _fill(triangles.tetrahedra[chosen], cells.num_rows)
    return Restriction(make_skeleton(levels), np.nonzero(kept_edges)[1], qubits)


def _fill(sides: Array, num_qubits: int) -> Ragged:
    """The tetrahedra that each triangle flips, so that a closed set of triangles flips its inside.

    Around each vertex of the kept colour, take a spanning tree of the tetrahedra. A tetrahedron is inside
    when its path to the root crosses an odd number of the triangles.
    """
    return breadth_first_forest(num_qubits, *sides.T).paths().transposed(len(sides))
