import itertools

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from sweep_stim.lattices import from_cells, lattice, torus, triangulation

MATRICES = st.lists(st.integers(-4, 4), min_size=9, max_size=9).map(lambda entries: np.reshape(entries, (3, 3)))


def counts(built):
    return [built.num_cells(k) for k in range(built.dimension + 1)]


def is_whole(array):
    return np.allclose(array, np.round(array))


def test_the_hermite_form_of_the_hadamard_matrix():
    hadamard = [[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]]
    assert torus.hermite_form(hadamard) == [[1, 1, 1, 1], [0, 2, 0, 2], [0, 0, 2, 2], [0, 0, 0, 4]]


@settings(max_examples=25, derandomize=True, deadline=None)
@given(MATRICES)
def test_the_hermite_form_has_the_same_periods_and_shortest_finds_the_shortest(matrix):
    assume(round(np.linalg.det(matrix)))
    form = np.array(torus.hermite_form(matrix.tolist()), float)
    assert is_whole(form @ np.linalg.inv(matrix))
    assert is_whole(matrix @ np.linalg.inv(form))

    points = np.random.default_rng(1).uniform(-3, 3, (8, 3))
    found = torus.shortest(points, form)
    assert is_whole((found - points) @ np.linalg.inv(matrix))
    nearby = np.array(list(itertools.product(range(-4, 5), repeat=3))) @ matrix
    assert np.allclose(np.linalg.norm(found[:, None] + nearby, axis=2).min(axis=1), np.linalg.norm(found, axis=1))


def test_a_turn_around_one_axis_moves_along_the_next():
    periods = np.array([[2, 1], [0, 3]])
    assert torus.wrap(np.array([[2, 1], [2, 0], [-1, 0]]), periods).tolist() == [[0, 0], [0, 2], [1, 1]]


@pytest.mark.parametrize(
    ("name", "periods"),
    [
        ("square", [(4, 1), (-1, 3)]),
        ("parallelograms", [(3, 1), (0, 2)]),
        ("triangulation", [(5, 2), (-2, 6)]),
        ("cubic", [(3, 1, 0), (0, 3, 1), (1, 0, 3)]),
        ("bcc", [(2, 1, 1), (0, 3, 1), (1, 0, 3)]),
        ("rhombic", [(4, 2, 0), (0, 4, 2), (2, 0, 4)]),
        ("freudenthal", [(3, 1, 0), (0, 3, 1), (1, 0, 3)]),
    ],
)
def test_a_twisted_torus_is_locally_the_straight_one(name, periods):
    d = len(periods)
    twisted, straight = lattice(name, periods=periods), lattice(name, 6, dimension=d)
    volume = round(abs(np.linalg.det(periods)))
    assert [n * 6**d for n in counts(twisted)] == [n * volume for n in counts(straight)]
    assert (np.bincount(twisted.facets[d].items) == 2).all()
    assert not any(((twisted.boundary(k - 1) @ twisted.boundary(k)).data % 2).any() for k in range(2, d + 1))
    ends = twisted.centres[0][twisted.facets[1].table()]
    assert np.allclose(twisted.shortest(ends - twisted.centres[1][:, None]).sum(axis=1), 0)


def test_a_diagonal_matrix_is_a_size_and_a_size_multiplies_the_periods():
    for k in range(4):
        assert (
            lattice("bcc", periods=np.diag([2, 3, 4])).facets[k].lists() == lattice("bcc", (2, 3, 4)).facets[k].lists()
        )
    assert counts(lattice("hadamard-4d")) == [16, 64, 96, 64, 16]
    assert lattice("hadamard-4d", 2).num_cells(0) == 16 * 2**4
    assert triangulation(2, periods=[(3, 1), (0, 3)], seed=4).num_cells(0) == 36


def test_a_users_twisted_torus_equals_the_built_in_one():
    periods = [(5, 2), (0, 5)]
    points = list(itertools.product(range(5), repeat=2))

    def number(x, y):
        return x % 5 * 5 + (y - 2 * (x // 5)) % 5

    squares = [[number(x + i, y + j) for i in (0, 1) for j in (0, 1)] for x, y in points]
    own, built_in = from_cells(points, squares, periods=periods), lattice("square", periods=periods)
    for k in range(3):
        assert sorted(own.centres[k].tolist()) == sorted(built_in.centres[k].tolist())


@pytest.mark.parametrize("periods", [(4, 4), [(4, 2), (0, 9)]])
def test_a_cell_that_reaches_half_way_round_is_refused(periods):
    with pytest.raises(ValueError, match=r"Cell 0.*half the torus"):
        from_cells([(0, 0), (2, 1), (0, 1)], [(0, 1, 2)], periods=periods)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("square", {"periods": [(1, 2), (2, 4)]}, "singular"),
        ("cubic", {"periods": np.zeros((3, 3))}, "singular"),
        ("square", {"periods": [(1.5, 0), (0, 4)]}, "whole numbers"),
        ("square", {"periods": [(3, 0), (4,)]}, "square matrix"),
        ("cubic", {"periods": [(3, 1), (0, 3)]}, "needs 3 periods"),
        ("square", {"periods": [(10**9, 1), (0, 10**12)]}, "limit"),
        ("square", {"periods": [(3, 1), (0, 3)], "size": (2, 3)}, "multiplies"),
        ("square", {"size": [(3, 1), (0, 3)]}, "as periods"),
        ("rhombic", {"periods": [(4, 1, 0), (0, 4, 0), (0, 0, 4)]}, "even"),
        ("open-cubic", {"periods": np.eye(3)}, "boundaries"),
        ("hadamard-4d", {"periods": np.eye(4)}, "its own"),
        ("cubic", {}, "needs a size"),
    ],
)
def test_bad_periods(name, arguments, message):
    with pytest.raises(ValueError, match=message):
        lattice(name, **arguments)
