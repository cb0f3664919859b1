import numpy as np
import pytest
from helpers import circuit, disguised, model, plan_of

from sweep_stim._base.ragged import Ragged
from sweep_stim.lift import lift
from sweep_stim.tiered.membranes import MembranesOfErrors, MembraneTest, count_recent_flips, flat_membranes
from sweep_stim.tiered.metachecks import locate
from sweep_stim.tiered.sectors import Role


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
        test = MembraneTest.of(Ragged.from_lists(picked), rows, fifths / 5)
        for turn in range(5):
            history.append(history[-1] ^ (rng.random((200, 512)) < rng.uniform(0, 0.6, 512)))
            rows[:] = np.packbits(history[-1], bitorder="little").view(np.uint64)
            unsure = np.zeros(8, np.uint64)
            count_recent_flips(test, turn, unsure)
            recent = history[-1] ^ history[-3]
            expected = np.any([5 * recent[qubits].sum(axis=0) >= fifths * len(qubits) for qubits in picked], axis=0)
            assert 0 < expected.sum() < 512
            assert np.array_equal(np.unpackbits(unsure.view(np.uint8), bitorder="little"), expected)


def plane_and_round(places):
    """Those of a face's error, from its detectors' coordinates. A measurement error has none."""
    (axis,) = np.flatnonzero(np.ptp(places[:, :3], axis=0) == 0) if len(places) == 4 else [None]
    return None if axis is None else (axis, int(places[0, axis]), int(places[0, 3]))


@pytest.mark.parametrize("size", [4, 5])
def test_it_flags_the_solutions_that_cover_half_of_a_plane_in_two_consecutive_rounds(size):
    dem, rng = model(circuit("cubic", size, 20)), np.random.default_rng(size)
    plan = plan_of(dem, window=8)
    places = np.array(list(dem.get_detector_coordinates().values()))
    windows, lattices = list(plan.windows), plan.lift.loop_sectors
    assert len(windows) > 1
    for start, window in windows:
        checks = plan.split.problem(window, Role.LATTICE, 1.0).variables.checks
        coverage = MembranesOfErrors(lattices).in_window(checks, *locate(lattices, window.start, window.size))
        variables = checks.lists()
        solutions = rng.random((200, len(variables))) < rng.uniform(0.05, 0.2, (200, 1))
        counts = np.zeros((3, size, 20, 200), int)
        for variable, detectors in enumerate(variables):
            if where := plane_and_round(places[start + np.array(detectors)]):
                counts[where] += solutions[:, variable]
        expected = (2 * (counts[:, :, 1:] + counts[:, :, :-1]) >= size**2).any(axis=(0, 1, 2))
        padded = np.pad(solutions, [(0, 0), (0, -len(variables) % 64)])
        words, shots = np.packbits(padded, axis=1, bitorder="little").view(np.uint64), np.arange(1, 200, 2)
        assert 0 < expected[shots].sum() < len(shots)
        assert np.array_equal(coverage.covers_half(words, shots), expected[shots])
