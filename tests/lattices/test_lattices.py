import itertools
import math

import numpy as np
import pytest

from sweep_stim.circuits import colour_code, toric_code
from sweep_stim.lattices import NAMES, from_cells, lattice


@pytest.mark.parametrize("name", NAMES)
def test_the_boundary_of_a_boundary_is_empty(name):
    built = lattice(name, {"hypercubic": 3, "freudenthal": 3, "tetrahedral": 5, "hadamard-4d": 1}.get(name, 6))
    for k in range(2, built.dimension + 1):
        assert built.boundary(k).nnz > 0
        assert not ((built.boundary(k - 1) @ built.boundary(k)).data % 2).any()


@pytest.mark.parametrize(
    ("name", "size", "counts"),
    [
        ("cubic", (3, 4, 5), [60, 180, 180, 60]),
        ("bcc", 3, [54, 14 * 27, 24 * 27, 12 * 27]),
        ("rhombic", 4, [96, 256, 192, 32]),
        ("parallelograms", 3, [54, 108, 54]),
        ("triangulation", 6, [36, 108, 72]),
    ],
)
def test_cell_counts(name, size, counts):
    built = lattice(name, size)
    assert [built.num_cells(k) for k in range(built.dimension + 1)] == counts


def dense(rows, width):
    return rows.matrix(width).toarray()


CODES = [("hypercubic", d, k) for d in (2, 3, 4, 5) for k in range(1, min(d, 3) + 1)]
CODES += [("freudenthal", 3, 2), ("freudenthal", 4, 2), ("bcc", 3, 2), ("bcc", 3, "colour")]


@pytest.mark.parametrize(("name", "d", "k"), CODES)
def test_logical_operators_pair_up_and_commute_with_the_checks(name, d, k):
    built = lattice(name, 4 if name == "bcc" else 2 + (d < 4), dimension=d)
    code = colour_code(built) if k == "colour" else toric_code(built, k)
    hx, hz = (dense(code.checks[pauli].supports, code.num_qubits) for pauli in "XZ")
    x, z = (dense(code.logicals[pauli], code.num_qubits) for pauli in "XZ")
    assert np.array_equal(x @ z.T % 2, np.eye(9 if k == "colour" else math.comb(d, k)))
    assert not any((a @ b.T.astype(float) % 2).any() for a, b in ((hx, hz), (hx, z), (hz, x)))


@pytest.mark.parametrize("name", ["open-cubic", "rotated-cubic", "open-rhombic"])
@pytest.mark.parametrize("size", [4, 5, (4, 5, 6)])
def test_an_open_lattice_holds_one_qubit(name, size):
    assert toric_code(lattice(name, size)).logicals["X"].num_rows == 1


def test_a_users_torus_equals_the_built_in_one():
    points = list(itertools.product(range(5), repeat=2))
    squares = [[(x + i) % 5 * 5 + (y + j) % 5 for i in (0, 1) for j in (0, 1)] for x, y in points]
    own, built_in = from_cells(points, squares, periods=(5, 5)), lattice("square", 5)
    for k in range(3):
        assert sorted(own.centres[k].tolist()) == sorted(built_in.centres[k].tolist())


def test_cells_of_different_shapes_share_their_faces():
    """A cube, with a pyramid on top, a tetrahedron on one side of that, and a longer box below."""
    cube = list(itertools.product((0, 2), repeat=3))
    points = [*cube, (1, 1, 3), (1, -1, 4), *((x, y, -5) for x, y, _ in cube[::2])]
    house = from_cells(points, [(8, 1, 3, 5, 7), range(8), (9, 8, 5, 1), (0, 2, 4, 6, 10, 11, 12, 13)])
    assert [house.num_cells(k) for k in range(4)] == [14, 12 + 4 + 3 + 8, 6 + 4 + 3 + 5, 4]
    assert house.facets[3].sizes.tolist() == [5, 6, 4, 6]
    faces = house.faces(2, 0).lists()
    shared = [faces[i] for i in np.flatnonzero(np.bincount(house.facets[3].items) == 2)]
    assert sorted(shared) == [[0, 2, 4, 6], [1, 3, 5, 7], [1, 5, 8]]


SQUARE = [(0, 0), (2, 0), (0, 2), (2, 2)]


@pytest.mark.parametrize(
    ("positions", "cells", "message"),
    [
        (SQUARE, [(0, 1, 2), (1, 2, 7)], r"Cell 1, \[1, 2, 7\], names a vertex outside"),
        (SQUARE, [(0, 1, 1)], "Cell 0.*distinct"),
        (SQUARE, [(0, 1, 2), (1, 3)], "Cell 1.*flat"),
        (SQUARE, [(0, 1, 2), (0, 1, 3)], r"Cells \[0, 1\] overlap"),
        (SQUARE, [(0, 1, 2)], "Vertex 3 is in no cell"),
        ([*SQUARE, (1, 1)], [(0, 1, 2, 3, 4)], "Cell 0.*not strictly convex"),
        (SQUARE, [(0, 1, 2), 3], "Cell 1.*distinct"),
        ([0, 1], [(0, 1)], "positions"),
    ],
)
def test_a_malformed_complex_is_refused_by_name(positions, cells, message):
    with pytest.raises(ValueError, match=message):
        from_cells(positions, cells)


def test_sizes_that_do_not_fit_the_lattice():
    with pytest.raises(ValueError, match="even size"):
        colour_code(lattice("bcc", 3))
    with pytest.raises(ValueError, match="must be even"):
        lattice("rhombic", 5)
    with pytest.raises(ValueError, match="limit"):
        lattice("cubic", 10**6)
