from small_models import effects, errors, in_one_round

from sweep_stim.lattices import lattice
from sweep_stim.lift.cells import as_faces, as_tetrahedra, find_cells, find_overlaps
from sweep_stim.lift.decomposition import KINDS, decompose


def test_a_burst_is_decomposed_into_cells():
    squares = ["D0 D1 D2 D3", "D3 D4 D5 D6 L0", "D6 D7 D8 D9"]
    patterns, size = in_one_round(*squares, "D0 D1 D2 D4 D5 D7 D8 D9 L0")
    cells = patterns.effects.take(find_cells(patterns, size))
    assert effects(cells) == effects(errors(*squares))
    decomposed = decompose(patterns.effects, patterns.of_error, cells, size)
    assert [KINDS[kind] for kind in decomposed.kinds] == ["data", "data", "data", "hook"]
    assert decomposed.cells.lists() == [[0], [1], [2], [0, 1, 2]]


def test_the_floor_of_a_cube_at_a_rough_boundary_is_a_cell_though_it_is_the_sum_of_lighter_ones():
    patterns, size = in_one_round("D0 D1 D2 D3", "D0 D4 D5", "D1 D5 D6", "D2 D6 D7", "D3 D4 D7")
    assert find_cells(patterns, size).all()


def test_a_qubit_seen_only_in_a_hook_is_recovered():
    cells = errors("D0 D1 D2 D3", "D0 D1 D2 D4 D5 D6 L0")
    assert effects(as_faces(cells, find_overlaps(cells.detectors, 7), 7)) == [([0, 1, 2, 3], []), ([3, 4, 5, 6], [0])]


def test_a_tetrahedron_seen_only_in_a_burst_is_recovered():
    qubits = [set(edges) for edges in lattice("bcc", 4).faces(3, 1).lists()]
    neighbour = next(each for each in qubits if len(each & qubits[0]) == 3)
    seen = errors(*(" ".join(f"D{edge}" for edge in each) for each in [qubits[0] ^ neighbour, *qubits[1:]]))
    assert sorted(as_tetrahedra(seen, 896).detectors.lists()) == sorted(map(sorted, qubits))
