import numpy as np
import pytest
from small_models import errors

from sweep_stim.lift.rounds import find_rounds


@pytest.mark.parametrize(
    "edges",
    [
        ["D0 D3", "D1 D4", "D2 D5", "D3 D6", "D4 D7", "D5 D8"],
        ["D0 D3", "D1 D4", "D2 D5", "D3 D6", "D4 D7", "D5 D8", "D0 D6", "D1 D7", "D2 D8"],
    ],
    ids=["reset", "no reset"],
)
def test_timelike_edges_give_the_rounds(edges):
    found = find_rounds(errors("D0 D1 D2", "D3 D4 D5", "D6 D7 D8", *edges), np.zeros((9, 0)))
    assert (found.check.tolist(), found.round.tolist()) == ([0, 1, 2] * 3, [0, 0, 0, 1, 1, 1, 2, 2, 2])


def test_the_round_is_the_coordinate_that_timelike_edges_change():
    coordinates = np.array([(t, label) for t in (10.0, 20.0) for label in (5, 6, 7)])
    found = find_rounds(errors("D0 D1 D2", "D3 D4 D5", "D0 D3", "D1 D4", "D2 D5"), coordinates)
    assert (found.round.tolist(), found.coordinates.ravel().tolist()) == ([0, 0, 0, 1, 1, 1], [5, 6, 7] * 2)
    assert not found.are_inferred
