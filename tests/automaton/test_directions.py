import itertools

import numpy as np
import pytest
from helpers import circuit, failure_rate, model

from sweep_stim import Refusal, memory_circuit
from sweep_stim.automaton.directions import sweep_directions
from sweep_stim.lattices import from_cells
from sweep_stim.lift import lift


def signs_of_directions(source, chosen=None):
    (sector,) = lift(model(source)).loop_sectors
    in_coordinates = sweep_directions(sector, chosen) @ np.linalg.pinv(sector.embedding.nearest_frame).T
    return np.sign(in_coordinates).astype(int).tolist()


def test_a_torus_has_one_diagonal():
    assert signs_of_directions(circuit("cubic", 3, 1)) == [[1, 1, 1]]


def test_boundaries_have_every_diagonal_each_followed_by_its_opposite():
    signs = signs_of_directions(circuit("open-cubic", 3, 1))
    assert sorted(map(tuple, signs)) == list(itertools.product((-1, 1), repeat=3))
    assert np.array_equal(signs[::2], np.negative(signs[1::2]))


def test_a_direction_must_climb_every_edge():
    with pytest.raises(Refusal, match="perpendicular to an edge"):
        signs_of_directions(circuit("cubic", 3, 1), (1, 1, 0))


def test_hexagonal_prisms_take_a_direction():
    height, vertices, prisms = np.sqrt(3), {}, []
    periods = np.array([9, 3 * height, 4])
    for i, j, k, shifted in itertools.product(range(3), range(3), range(4), (0, 1)):
        centre = np.array([3 * i + 1.5 * shifted, height * (j + shifted / 2), k])
        corners = [(np.cos(turn), np.sin(turn), z) for turn in np.arange(6) * np.pi / 3 for z in (0, 1)]
        places = np.round((centre + corners + 1e-9) % periods, 6)
        prisms.append([vertices.setdefault(tuple(place), len(vertices)) for place in places])
    memory = memory_circuit(from_cells(list(vertices), prisms, periods=periods), rounds=1, p=0.02)
    assert signs_of_directions(memory, (3, -1, 2)) == [[1, -1, 1]]
    assert failure_rate(memory, direction=(3, -1, 2)) < 0.05
    with pytest.raises(Refusal, match="perpendicular to an edge"):
        signs_of_directions(memory, (0, 1, 1))
