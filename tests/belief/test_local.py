"""`local-belief-sweep` is a cellular automaton, and a strong one."""

import numpy as np
import pytest
from helpers import circuit, decoder, model, sample

import sweep_stim
from sweep_stim.decoders.table import parse_decoder

LENGTH = 600


def spread_of_one_change(compiled, events, z):
    """How far flipping one detector moves the correction in the first two rounds. Check i lies at `z[i]`."""
    z_of_check = np.zeros(len(z))
    z_of_check[compiled.detector_checks[: len(z)]] = z
    qubits = compiled.check_matrix.tocsc()
    changed = events.copy()
    changed[:, np.abs(z - LENGTH / 2).argmin()] ^= True
    corrections = []
    for each in (events, changed):
        stream = compiled.stream(64, with_correction=True)
        stream.feed(each[:, : 2 * len(z)])
        corrections.append(stream.correction())
    moved = (corrections[0] != corrections[1]).any(axis=0)
    return np.abs(z_of_check[qubits.indices[qubits.indptr[:-1]]][moved] - LENGTH / 2).max()


def test_one_detector_changes_nothing_outside_its_light_cone():
    long_and_thin = circuit("cubic", (4, 4, LENGTH), 3, 0.09)
    dem, events = model(long_and_thin), sample(long_and_thin, 64)[0]
    z = np.array([place[2] for place in long_and_thin.get_detector_coordinates(range(48 * LENGTH)).values()])
    # A class moves news by at most one cell. There are 8 classes of constraints in each of 2 rounds, and then 4
    # passes over 6 classes of cells and a sweep.
    iterations = 2
    local = decoder(dem, "local-belief-sweep", iterations=iterations)
    whole = decoder(dem, "belief-sweep", window=2, iterations=16)
    assert 1 < spread_of_one_change(local, events, z) <= iterations * 2 * 8 + 4 * 6 + 1
    assert spread_of_one_change(whole, events, z) > 200  # It chooses between whole guesses.


@pytest.mark.parametrize("size", [4, 8, 12])
def test_its_classes_do_not_grow_with_the_lattice(size):
    (automaton,) = parse_decoder("local-belief-sweep", {}).compile(model(circuit(size=size))).automata()
    assert automaton.classes.max() + 1 <= 8


def test_it_holds_noise_that_majority_sweep_cannot():
    memory = circuit("cubic", 8, 256, 0.065)
    rates = [
        sweep_stim.count_failures(memory, f"{name}-fused", shots=128, seed=1, progress=False).rate
        for name in ("local-belief-sweep", "majority-sweep")
    ]
    assert rates[0] < 0.03 and rates[1] > 0.8
