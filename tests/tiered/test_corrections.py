"""The columns of tiered-sweep's corrections, with and without `full_correction`."""

import numpy as np
import pytest
import stim
from helpers import circuit, decoder, has_syndromes, model, sample

from sweep_stim import logical_circuit
from sweep_stim.cli import main

TIERED = "tiered-sweep"
NOISE = dict.fromkeys(["after_clifford_depolarization", "before_measure_flip_probability"], 0.005)
CNOTS = "R 0 1; TICK; REPEAT 15 {; CX 0 1; TICK; CX 1 0; TICK; }; M 0 1; OBSERVABLE_INCLUDE(0) rec[-1]"
pytestmark = pytest.mark.filterwarnings("ignore:.*skips its automaton")


def both_bases(p, noise="depolarizing", rounds=3, size=3, **more):
    return circuit("cubic", size, rounds, p, noise=noise, basis="both", **more)


def surface_code(rounds=3):
    return stim.Circuit.generated("surface_code:rotated_memory_z", distance=5, rounds=rounds, **NOISE)


MEMORIES = {
    "both bases": lambda: both_bases(0.02, size=4),
    "both bases, circuit noise": lambda: both_bases(0.002, "circuit"),
    "both bases, in windows": lambda: both_bases(0.01, rounds=36),
    "only Y errors": lambda: stim.Circuit(str(both_bases(0.04, rounds=1)).replace("DEPOLARIZE1", "Y_ERROR")),
    "points alone": lambda: circuit("cubic", 3, 3, 0.02, noise="bit-flip", basis="z"),
    "Z basis, circuit noise": lambda: circuit("cubic", 3, 3, 0.002, noise="circuit", basis="z"),
    "X basis, circuit noise": lambda: circuit("cubic", 3, 3, 0.002, noise="circuit"),
    "surface code": surface_code,
    "surface code, in windows": lambda: surface_code(40),
}


@pytest.mark.parametrize("name", MEMORIES)
def test_a_full_correction_has_the_whole_syndrome_and_the_prediction_and_is_made_of_paulis(name):
    memory = MEMORIES[name]()
    compiled, (events, flips) = decoder(memory, TIERED, full_correction=True), sample(memory, 60)
    predictions, corrections, converged = compiled.decode_batch(events, return_correction=True, return_converged=True)
    assert converged.all() and (compiled.detector_checks >= 0).all()
    assert has_syndromes(compiled, events, corrections).all()
    assert np.array_equal(compiled.observable_matrix @ corrections.T % 2, predictions.T)
    assert np.array_equal(predictions, compiled.decode_batch(events))
    assert (predictions != flips).sum() < flips.sum() / 2

    # Stim says what the Paulis flip, in a circuit where they are the only errors.
    located = compiled.correction_qubits(memory)
    for shot in np.argsort(-predictions.sum(axis=1, dtype=int))[:3]:
        paulis = located.pauli_string(corrections[shot])
        errors = "\n".join(f"{'IXYZ'[paulis[qubit]]}_ERROR(1) {qubit}" for qubit in paulis.pauli_indices())
        before, after = memory[: located.position].without_noise(), memory[located.position :].without_noise()
        own_events, own_flips = sample(before + stim.Circuit(errors) + after, 1)
        assert np.array_equal(own_flips[0], predictions[shot])
        assert has_syndromes(compiled, own_events, corrections[[shot]]).all()


@pytest.mark.parametrize(
    "dem",
    [
        stim.DetectorErrorModel("repeat 100 {\nerror(0.02) D0 D1 L0\nshift_detectors 1\n}"),
        model(stim.Circuit.generated("color_code:memory_xyz", distance=3, rounds=40, **NOISE)),
        model(logical_circuit(CNOTS, "cubic", size=3, p=0.003, noise="bit-flip")),
        model(logical_circuit(CNOTS, "cubic", size=3, p=0.003, noise="depolarizing")),
    ],
    ids=["measurement errors flip the observable", "the checks take turns", "gates on points", "gates on both"],
)
def test_a_full_correction_needs_no_rounds_that_repeat_their_checks(dem):
    compiled, events = decoder(dem, TIERED, full_correction=True), sample(dem, 30)[0]
    predictions, corrections, converged = compiled.decode_batch(events, return_correction=True, return_converged=True)
    assert converged.all() and has_syndromes(compiled, events, corrections).all()
    assert predictions.any() and np.array_equal(compiled.observable_matrix @ corrections.T % 2, predictions.T)


def test_a_full_correction_holds_an_error_that_always_occurs():
    dem = stim.DetectorErrorModel("error(1) D0 D1 D2 L0\ndetector D3")
    compiled = decoder(dem, TIERED, full_correction=True)
    found = compiled.decode([1, 1, 1, 0], return_correction=True, return_converged=True)
    assert [each.tolist() for each in found] == [[1], [1], True]


def test_without_the_option_the_columns_are_the_lattices_qubits_or_else_the_models_errors():
    for memory in both_bases(0.02), both_bases(0.002, "circuit"):
        ours, automaton = decoder(memory, TIERED), decoder(memory, "majority-sweep")
        assert ours.check_matrix.shape == (81, 81) and (ours.check_matrix != automaton.check_matrix).nnz == 0
        assert np.array_equal(ours.detector_checks, automaton.detector_checks)
    dem = model(surface_code())
    assert decoder(dem, TIERED).check_matrix.shape == (dem.num_detectors, dem.num_errors)


def test_predict_writes_a_full_correction(tmp_path):
    memory, files = (
        both_bases(0.02),
        {name: str(tmp_path / name) for name in ("circuit", "in", "out", "correction_out")},
    )
    events = sample(memory, 20)[0]
    memory.to_file(files["circuit"])
    stim.write_shot_data_file(data=events, path=files["in"], format="01", num_detectors=memory.num_detectors)
    flags = [f"--{name}={path}" for name, path in files.items()]
    assert main(["predict", f"--decoder={TIERED}:full_correction=1", *flags]) == 0
    predictions, corrections = (np.genfromtxt(files[name], int, delimiter=1) for name in ("out", "correction_out"))
    compiled = decoder(memory, TIERED, full_correction=True)
    assert corrections.shape == (20, 162) and has_syndromes(compiled, events, corrections).all()
    assert np.array_equal(compiled.observable_matrix @ corrections.T % 2, predictions.T)
