"""Point sectors and surface codes, against correlated PyMatching."""

import re

import numpy as np
import pymatching
import pytest
import stim
from helpers import circuit, decoder, model, plan_of, sample

import sweep_stim

TIERED = "tiered-sweep"


def wrong_shots(source, name, shots):
    events, flips = sample(source, shots)
    return int((decoder(source, name).decode_batch(events) != flips).any(axis=1).sum())


def surface_code(rounds):
    noise = dict.fromkeys(["after_clifford_depolarization", "before_measure_flip_probability"], 0.008)
    return stim.Circuit.generated("surface_code:rotated_memory_z", distance=5, rounds=rounds, **noise)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rounds", [4, 20])
def test_a_surface_code_goes_to_correlated_pymatching(rounds):
    memory = surface_code(rounds)
    decomposed, (events, flips) = model(memory, decompose_errors=True), sample(memory, 12_000 // rounds)
    peer = pymatching.Matching.from_detector_error_model(decomposed, enable_correlations=True)
    plain, correlated = ((peer.decode_batch(events, enable_correlations=each) != flips).sum() for each in (False, True))
    predictions = decoder(memory, TIERED).decode_batch(events)
    assert (predictions != flips).sum() <= min(1.1 * correlated + 10, plain)
    assert np.array_equal(decoder(decomposed, TIERED).decode_batch(events), predictions)
    report = str(sweep_stim.explain(memory, TIERED))
    assert "then correlated PyMatching" in report and "wrongly: 0 of" in report


@pytest.mark.parametrize(
    "memory", [surface_code(3), circuit("cubic", 3, 2, 0.004, noise="circuit", basis="z")], ids=range(2)
)
def test_a_matched_models_correction_has_its_syndrome_and_its_prediction(memory):
    compiled, events = decoder(memory, TIERED), sample(memory, 60)[0]
    predictions, corrections, converged = compiled.decode_batch(events, return_correction=True, return_converged=True)
    assert converged.all() and np.array_equal(predictions, compiled.decode_batch(events))
    assert np.array_equal(compiled.check_matrix @ corrections.T % 2, events.T)
    assert np.array_equal(compiled.observable_matrix @ corrections.T % 2, predictions.T)


@pytest.mark.parametrize("task", ["rotated_memory_x", "rotated_memory_z", "unrotated_memory_z"])
def test_the_smallest_surface_code_corrects_every_single_error(task):
    memory = stim.Circuit.generated(f"surface_code:{task}", distance=3, rounds=3, after_clifford_depolarization=0.01)
    report = sweep_stim.explain(memory, TIERED)
    assert report.single_faults_tried > 200 and report.single_faults_wrong == 0


@pytest.mark.filterwarnings("ignore:.*heralds")
@pytest.mark.parametrize(
    "memory",
    [
        circuit("cubic", 4, 3, 0.015, noise="depolarizing", basis="both"),
        circuit("cubic", 3, 3, 0.002, noise="circuit", basis="both"),
        circuit("cubic", 4, 40, 0.007, noise="depolarizing", basis="both"),
        circuit("cubic", 5, 1, 0.12, noise="depolarizing", basis="both", erasure=0.9),
    ],
    ids=["depolarizing", "circuit", "windows", "erasure"],
)
def test_the_loops_and_the_heralds_help_the_point_sector(memory):
    tiered, alone = (wrong_shots(memory, name, 800) for name in (TIERED, "majority-sweep"))
    assert alone > 25 and tiered < 0.7 * alone


def test_a_z_memory_uses_the_loops_that_no_observable_depends_on():
    memory = circuit("cubic", 4, 4, 0.002, noise="circuit", basis="z")
    assert "576 detectors that no observable depends on: side information" in plan_of(memory).describe()
    decomposed = model(memory, decompose_errors=True, ignore_decomposition_failures=True)
    events, flips = sample(memory, 500)
    plain = (pymatching.Matching.from_detector_error_model(decomposed).decode_batch(events) != flips).any(axis=1).sum()
    assert wrong_shots(memory, TIERED, 500) < 0.7 * plain


def test_larger_codes_fail_less_under_erasure():
    memories = (circuit("cubic", size, 1, 0.12, noise="depolarizing", basis="both", erasure=0.95) for size in (3, 6))
    small, large = (wrong_shots(memory, TIERED, 1500) for memory in memories)
    assert large < small / 2


def test_the_point_sectors_share_of_an_observable_adds_no_membrane_to_the_correction():
    """Each X observable is multiplied by a Z observable, as in a logical Y. The errors to correct stay the same."""
    memory = circuit("cubic", 4, 3, 0.03, noise="depolarizing", basis="both")
    dem, (events, _) = model(memory), sample(memory, 100)
    half = dem.num_observables // 2
    mixed = stim.DetectorErrorModel(re.sub(r"L(\d+)", lambda found: f"L{int(found[1]) % half}", str(dem)))
    plain, with_mixed = (decoder(each, TIERED).decode_batch(events, return_correction=True) for each in (dem, mixed))
    # Which shots go on to whole errors depends on the observables, so a few near ties may fall the other way.
    is_same = (with_mixed[0] == plain[0][:, :half] ^ plain[0][:, half:]).all(axis=1)
    assert is_same.mean() > 0.9 and plain[0][is_same, half:].any(axis=1).sum() > 20
    assert (with_mixed[1] ^ plain[1]).sum(axis=1).max() < 16  # A membrane has 16 faces.
