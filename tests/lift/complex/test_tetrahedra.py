import numpy as np
from helpers import circuit, model
from small_models import without

from sweep_stim.lattices import lattice
from sweep_stim.lift import lift
from sweep_stim.lift.complex.tetrahedra import find_tetrahedra


def test_a_missing_tetrahedron_is_put_back_as_the_rest_of_a_star():
    qubits = lattice("bcc", 4).faces(3, 1)
    found = find_tetrahedra(qubits.take(np.arange(1, 768)), 896)
    assert np.bincount(found.colours).tolist() == [32] * 4 and not found.is_boundary.any()
    assert sorted(found.edges[767]) == sorted(qubits.row(0))
    assert len(found.qubits.row(767)) == 23


def test_a_corner_qubit_keeps_its_four_vertices_when_one_of_its_three_checks_is_dead():
    (sector,) = lift(model(circuit("tetrahedral", 5, 1, code="colour"))).loop_sectors
    qubits = sector.qubits.detectors
    whole = find_tetrahedra(qubits, sector.num_checks)
    for corner in np.flatnonzero(qubits.sizes == 3):
        found = find_tetrahedra(without(qubits, qubits.row(corner)[:1]), sector.num_checks - 1)
        assert (len(found.colours), found.is_boundary.sum()) == (len(whole.colours), 4)
