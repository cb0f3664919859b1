import numpy as np
import pytest
from helpers import circuit, disguised, model

from sweep_stim._base.ragged import Ragged
from sweep_stim.lift import lift
from sweep_stim.tiered.membranes import MembraneTest, flat_membranes


@pytest.mark.parametrize(
    ("lattice", "size", "count", "area"),
    [
        ("cubic", 4, 3 * 4, 4**2),
        ("cubic", 5, 3 * 5, 5**2),
        ("open-cubic", 5, 5, 5**2),
        ("hypercubic", 4, 6 * 4**2, 4**2),
    ],
)
@pytest.mark.parametrize("hide", [False, True])
def test_every_plane_of_faces_is_found_with_or_without_coordinates(lattice, size, count, area, hide):
    dem = model(circuit(lattice, size, 2))
    (sector,) = lift(disguised(dem, shuffle=True, coordinates=lambda place: []) if hide else dem).loop_sectors
    membranes = flat_membranes(sector)
    assert membranes.sizes.tolist() == [area] * count
    assert len(set(membranes.items.tolist())) == area * count


@pytest.mark.parametrize("lattice", ["cubic", "bcc"])
def test_each_membrane_is_a_logical_operator(lattice):
    (sector,) = lift(model(circuit(lattice, 4, 2))).loop_sectors
    membranes = flat_membranes(sector).lists()
    assert membranes
    for qubits in membranes:
        checks, observables = (each.take(np.array(qubits)).items for each in sector.qubits[:2])
        assert not (np.bincount(checks) % 2).any() and (np.bincount(observables) % 2).any()


@pytest.mark.parametrize("fifths", [2, 3])
def test_it_flags_the_shots_whose_flips_since_the_call_before_last_cover_the_share_of_a_membrane(fifths):
    rng = np.random.default_rng(0)
    membranes = [rng.choice(200, size, replace=False).tolist() for size in (1, 2, 7, 16, 25, 130)]
    for picked in [[each] for each in membranes] + [membranes[2:]]:
        rows, history = np.zeros(200 * 8, np.uint64), [np.zeros((200, 512), np.bool_)] * 2
        test = MembraneTest(Ragged.from_lists(picked), rows, fifths / 5)
        for _ in range(5):
            history.append(history[-1] ^ (rng.random((200, 512)) < rng.uniform(0, 0.6, 512)))
            rows[:] = np.packbits(history[-1], bitorder="little").view(np.uint64)
            unsure = np.zeros(8, np.uint64)
            test.mark_unsure(unsure)
            recent = history[-1] ^ history[-3]
            expected = np.any([5 * recent[qubits].sum(axis=0) >= fifths * len(qubits) for qubits in picked], axis=0)
            assert 0 < expected.sum() < 512
            assert np.array_equal(np.unpackbits(unsure.view(np.uint8), bitorder="little"), expected)
