"""Circuits as people run them, with and without coordinates, and the reasons given for those that cannot be swept."""

import re

import numpy as np
import pytest
import stim
from helpers import build_model, circuit, decoder, failure_rate, mechanisms, model, phenomenological, sample, stripped

from sweep_stim import explain
from sweep_stim._base.graphs import spanning_edges
from sweep_stim._base.limits import PastLimit, PlainMatching
from sweep_stim.circuits import toric_code
from sweep_stim.lattices import lattice
from sweep_stim.lift import lift

pytestmark = pytest.mark.filterwarnings("ignore:.*heralds or flags")


def rewritten(source, pattern, replacement):
    return stim.Circuit(re.sub(pattern, replacement, str(source)))


def found(source):
    return [
        (each.embedding.dimension, each.qubits.detectors.num_rows, each.num_checks, each.has_boundaries)
        for each in lift(model(source)).loop_sectors
    ]


NOISES = {
    "pure Y": lambda: rewritten(
        circuit("cubic", 3, 1, 0.01, noise="depolarizing", basis="both"), "DEPOLARIZE1", "Y_ERROR"
    ),
    "Y in rounds": lambda: rewritten(circuit("cubic", 3, 5, 0.005, noise="depolarizing"), "DEPOLARIZE1", "Y_ERROR"),
    "Y at gates": lambda: rewritten(circuit("cubic", 3, 3, 0.0005, noise="circuit"), "DEPOLARIZE[12]", "Y_ERROR"),
    "erasure": lambda: circuit("cubic", 3, 2, 0.002, noise="circuit", erasure=1),
}


@pytest.mark.parametrize("name", NOISES)
def test_any_noise_shows_the_same_lattice(name):
    for dem in (model(NOISES[name]()), stripped(NOISES[name]())):
        assert found(dem) == [(3, 81, 81, False)]
        assert failure_rate(dem, "majority-sweep") < 0.03


def test_rates_do_not_shape_the_lattice():
    dem, random = model(circuit("rotated-cubic", 5, 2, 0.001, noise="circuit")), np.random.default_rng(0)
    errors = [(10 ** random.uniform(-9, -0.4), *effect) for _, *effect in mechanisms(dem)]
    (plain,), (uneven,) = (lift(each).loop_sectors for each in (stripped(dem), build_model(errors)))
    assert np.array_equal(plain.timeline.detectors, uneven.timeline.detectors)
    assert plain.qubits.detectors.lists() == uneven.qubits.detectors.lists()
    assert np.array_equal(plain.embedding.vectors, uneven.embedding.vectors)


def test_point_checks_with_one_round_are_not_heralds():
    memory = rewritten(circuit("cubic", 4, 3, 0.01, noise="depolarizing"), "DEPOLARIZE1", "Y_ERROR")
    assert lift(model(memory)).unread == {"in a sector that no observable depends on": 64}


def test_an_error_on_scattered_checks_is_no_qubit():
    dem = model(circuit("cubic", 4, 3)).flattened() + stim.DetectorErrorModel("error(0.2) D575 D516 D446")
    assert lift(dem).loop_sectors[0].kinds == {"data": 576, "measurement": 384, "hook": 0, "unmodelled": 1}


def test_a_check_with_perfect_measurements_keeps_its_rounds():
    errors = [
        error for error in mechanisms(model(circuit("cubic", 3, 4))) if len(error[1]) > 2 or error[1][0] % 81 != 5
    ]
    (sector,) = lift(build_model(errors)).loop_sectors
    assert np.array_equal(sector.timeline.detectors, np.arange(324).reshape(4, 81))


def test_rounds_apart_are_reported():
    perfect = circuit("cubic", 3, 3, q=0)
    assert [lift(dem).rounds_apart for dem in (model(perfect), stripped(perfect))] == [False, True]


def test_a_hollow_code_with_thin_walls():
    # A tube along z, one check thick, with a cap of vertices at each end. Everything else is a rough boundary.
    cubic = lattice("cubic", 7)
    inside = [
        ((centres[:, :2] > 0) & (centres[:, :2] < 6)).all(axis=1) & (centres[:, 2] <= 4) for centres in cubic.centres
    ]
    hole = [((centres >= (1, 1, 1)) & (centres <= (5, 5, 3))).all(axis=1) for centres in cubic.centres]
    edges, faces = (inside[k] & ~hole[k] for k in (1, 2))
    line = (cubic.centres[2][:, :2] == 0.5).all(axis=1)
    dem = phenomenological(cubic.boundary(2).toarray()[edges][:, faces], [line[faces]], 4, 0.015)
    assert found(dem) == [(3, faces.sum(), edges.sum(), True)]
    assert failure_rate(dem, "majority-sweep") < 0.01


@pytest.mark.parametrize("name", ["sweep", "greedy-sweep", "majority-sweep", "belief-sweep"])
def test_tetrahedral_corrections_clear_the_syndrome(name):
    memory = circuit("tetrahedral", 5, 1, 0.05, code="colour")
    compiled, (events, flips) = decoder(stripped(memory), name), sample(memory, 500)
    predictions, corrections, converged = compiled.decode_batch(events, return_correction=True, return_converged=True)
    assert converged.all() and (predictions != flips).mean() < 0.03
    assert np.array_equal((compiled.check_matrix @ corrections.T % 2)[compiled.detector_checks].T, events)
    assert np.array_equal((compiled.observable_matrix @ corrections.T % 2).T, predictions)


def test_larger_tetrahedral_codes_fail_less():
    rates = [failure_rate(circuit("tetrahedral", d, 1, 0.06, code="colour"), shots=4000) for d in (3, 7, 11)]
    assert rates[0] > 2 * rates[1] > 4 * rates[2]
    assert found(circuit("tetrahedral", 5, 2, 0.001, code="colour", noise="circuit")) == [(3, 65, 80, True)]


def test_one_injected_error_is_named():
    dem = stim.DetectorErrorModel("error(1) D0 D4 D5 D8 L0\ndetector D191")
    assert re.search("shows only one qubit.*noisy circuit", explain(dem).refusal)


def test_missing_redundant_checks_are_named():
    cubic = lattice("cubic", 4)
    checks = cubic.boundary(2).toarray()[~spanning_edges(64, *cubic.facets[1].table().T)]
    logical = toric_code(cubic, 2).logicals["X"].matrix(192).toarray()
    labels = {detector: divmod(detector, len(checks)) for detector in range(2 * len(checks))}
    with pytest.raises(ValueError, match="redundant"):
        lift(build_model(mechanisms(phenomenological(checks, logical, 2, 0.01)), labels))


def test_an_observable_that_takes_in_a_measurement_is_named():
    # The measurement of check 0 in round 1 sees every earlier error on that check's qubits.
    errors = [
        (p, flips, sorted({*flipped} ^ {0}) if len({0, 81} & {*flips}) == 1 else flipped)
        for p, flips, flipped in mechanisms(model(circuit("cubic", 3, 4)))
    ]
    with pytest.raises(ValueError, match="takes in a check's measurement"):
        lift(build_model(errors))


@pytest.mark.parametrize("noise", ["after_clifford_depolarization", "before_measure_flip_probability"])
@pytest.mark.parametrize("distance", [2, 3, 5])
def test_surface_codes_are_plain_matching(noise, distance):
    memory = stim.Circuit.generated("surface_code:rotated_memory_z", distance=distance, rounds=3, **{noise: 0.01})
    with pytest.raises(PlainMatching):
        lift(model(memory))


def test_a_limit_has_its_own_class():
    with pytest.raises(PastLimit):
        lift(stim.DetectorErrorModel("error(0.1) D0 D1 D4000000000 L0"))
