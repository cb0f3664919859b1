import numpy as np
import pytest
from small_models import CUBIC, effects, errors

from sweep_stim.lift.heralds import find_heralds
from sweep_stim.lift.sectors import split_sectors
from sweep_stim.lift.ties import find_subsectors


def test_a_herald_has_the_four_paulis_of_a_qubit():
    erased = errors("D0", "D0 D1 D2 D3", "D0 D4", "D0 D1 D2 D3 D4", "D1 D2", "D2 D3", "D3 D4")
    assert np.flatnonzero(find_heralds(erased, 5)).tolist() == [0]


def test_x_is_inferred_from_y_and_z():
    found = split_sectors(errors("D0 D1 D2 L0", "D0 D1 D2 D3 D4 L0 L1"), 5)
    assert effects(found.errors) == [([0, 1, 2], [0]), ([3, 4], [1])]
    assert found.errors.probabilities == pytest.approx([0.18, 0.1])
    assert (found.of_detector.tolist(), found.is_points.tolist()) == ([0, 0, 0, 1, 1], [False, True])


def test_a_stray_error_does_not_tie_sectors():
    first, second = ["D0 D1 D2", "D1 D2 D3", "D0 D2 D3"], ["D4 D5 D6", "D5 D6 D7", "D4 D6 D7"]
    found = split_sectors(errors(*first, *second, "D0 D1 D4 D5"), 8)
    assert found.of_detector.tolist() == [0] * 4 + [1] * 4
    assert ([0, 1], []) in effects(found.errors) and ([4, 5], []) in effects(found.errors)


def test_pure_y_has_the_edges_in_one_subsector_and_the_cubes_in_the_other():
    qubits = CUBIC.facets[2].hstack(CUBIC.facets[3].transposed(192), 192)
    subsector = find_subsectors(qubits, qubits, 256)
    assert (subsector[:192] == subsector[0]).all() and (subsector[192:] == 1 - subsector[0]).all()
