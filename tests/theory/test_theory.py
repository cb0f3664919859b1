import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.image import imread
from PIL import Image

from sweep_stim.lattices import from_cells, lattice
from sweep_stim.theory import (
    CausalStructure,
    NoisyAutomaton,
    SweepRule,
    animate,
    check_conditions,
    draw,
    measure_constants,
)

CUBIC = CausalStructure(lattice("cubic", 9))
POINTS = st.tuples(*[st.integers(2, 5)] * 3)


def number(point):
    return int(np.ravel_multi_index(tuple(point), (9, 9, 9)))


@given(st.lists(POINTS, min_size=1, max_size=4))
def test_on_the_cubic_lattice_the_diamond_is_the_bounding_box(points):
    vertices, low, high = list(map(number, points)), np.min(points, axis=0), np.max(points, axis=0)
    assert (CUBIC.infimum(vertices), CUBIC.supremum(vertices)) == (number(low), number(high))
    assert CUBIC.diamond(vertices) == set(map(number, itertools.product(*map(range, low, high + 1))))


@given(POINTS, POINTS)
def test_causal_distance(a, b):
    step = np.subtract(b, a)
    expected = np.abs(step).sum() if (step >= 0).all() or (step <= 0).all() else math.inf
    assert CUBIC.distance(number(a), number(b)) == expected
    assert (number(b) in CUBIC.future(number(a), 4)) == ((step >= 0).all() and step.sum() <= 4)
    assert (number(b) in CUBIC.past(number(a), 4)) == ((step <= 0).all() and step.sum() >= -4)


def test_a_twisted_torus_has_the_same_local_order_as_a_straight_one():
    order = CausalStructure(lattice("cubic", 1, periods=[[5, 2, 1], [0, 5, 3], [0, 0, 5]]))
    for vertex in range(125):
        ahead = order.future(vertex, 1) - {vertex}
        assert len(ahead) == 3 and order.infimum(ahead) == vertex and len(order.diamond(ahead)) == 8


def test_only_the_lowest_corner_of_a_face_is_trailing():
    face = CUBIC.future_star(number((3, 3, 3)), 2)[0]
    assert CUBIC.trailing_vertices(CUBIC.lattice.facets[2].row(face).tolist()) == {number((3, 3, 3))}


@pytest.mark.parametrize("name", ["cubic", "bcc", "rhombic", "parallelograms"])
def test_the_papers_lattices_are_causal(name):
    assert check_conditions(CausalStructure(lattice(name, 4))) is None


def test_a_counterexample_to_the_existence_of_diamonds():
    # Vertices 2 and 3 are both last, so nothing succeeds the two of them.
    order = CausalStructure(from_cells([(0, 0), (0, 1), (-1, 2), (1, 3)], [(0, 1, 2), (0, 1, 3)]), (0, 1))
    found = check_conditions(order)
    assert found.condition == "i"
    with pytest.raises(ValueError, match="no supremum"):
        order.supremum([2, 3])


def test_a_counterexample_to_the_local_condition():
    order = CausalStructure(lattice("bcc", 4), (5, 2, 1))
    found = check_conditions(order)
    assert found.condition == "ii"
    assert found.vertices[0] in order.trailing_vertices(found.wall)
    assert SweepRule(order, greedy=False).choices(found.vertices[0], frozenset(found.wall)) == [frozenset()]


def test_the_bcc_constants_are_the_papers():
    constants = measure_constants(CausalStructure(lattice("bcc", 4)))
    assert (constants.c_d, constants.c_p, constants.star) == (2, 3, 36)
    assert 1 <= constants.c_b <= 24
    assert 1e-16 < constants.threshold_bound < 1e-10


@pytest.mark.parametrize("name", ["square", "triangulation"])
def test_two_phases_coexist_at_low_noise_even_under_bias(name):
    built = lattice(name, 16)

    def late(p, spin):
        return NoisyAutomaton(built, p=p, bias=0.3, spin=spin, replicas=8, seed=4).step(150)[-30:].mean()

    assert late(0.02, 1) > 0.8
    assert late(0.02, -1) < -0.8
    assert abs(late(0.2, 1) - late(0.2, -1)) < 0.1


def test_memory_time_grows_with_size_and_is_seeded():
    def times(size):
        return NoisyAutomaton(lattice("square", size), p=0.09, replicas=40, seed=1).memory_time(400)

    assert np.array_equal(times(5), times(5))
    assert 2 * np.median(times(5)) < np.median(times(12))


@pytest.mark.parametrize(("name", "size"), [("triangulation", 8), ("cubic", 5), ("open-cubic", 4)])
def test_pictures_show_the_wall_until_it_is_gone(name, size, tmp_path):
    built = lattice(name, size)
    errors = np.argsort(np.linalg.norm(built.centres[2] - built.centres[2].mean(axis=0), axis=1))[:4]

    def red(picture):
        return np.count_nonzero((picture[:440, :, 0] > 0.6) & (picture[:440, :, 1] < 0.3))

    draw(built, errors).savefig(tmp_path / "still.png")
    assert red(imread(tmp_path / "still.png")) > 50
    animate(built, errors).save(tmp_path / "sweep.gif", writer="pillow")
    with Image.open(tmp_path / "sweep.gif") as frames:
        frames.seek(frames.n_frames - 1)
        assert red(np.array(frames.convert("RGB")) / 255) == 0
