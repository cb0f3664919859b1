"""Confidence, weights and each shot's own error rates, against exact sums, PyMatching and compiling again."""

import numpy as np
import pymatching
import pytest
import stim
from helpers import circuit, decoder, model, sample

import sweep_stim
from sweep_stim.lattices import lattice

TIERED = "tiered-sweep"
BELIEF_DECODERS = [TIERED, "belief-sweep", "local-belief-sweep"]
pytestmark = pytest.mark.filterwarnings("ignore:.*skips its automaton")
CUBIC = lattice("cubic", 4).boundary(2).toarray()
RING = np.eye(7, dtype=int) + np.roll(np.eye(7, dtype=int), 1, axis=1)
HAMMING = np.arange(1, 16) >> np.arange(4)[:, None] & 1


@pytest.mark.parametrize("checks", [RING, HAMMING], ids=["matched", "dense"])
def test_the_gap_and_the_weight_are_those_of_the_lightest_corrections(checks):
    count, random = checks.shape[1], np.random.default_rng(1)
    rates, logical = random.uniform(0.03, 0.1, count), np.ones(count, int)
    everything = np.arange(2**count)[:, None] >> np.arange(count) & 1
    syndromes, kind = np.unique(everything @ checks.T % 2, axis=0, return_inverse=True)
    lightest = np.full((len(syndromes), 2), np.inf)
    np.minimum.at(lightest, (kind.ravel(), everything @ logical % 2), everything @ np.log(1 / rates - 1))

    compiled = sweep_stim.from_check_matrix(checks, error_rates=rates, logicals=logical)
    corrections, confidence, weights = compiled.decode_batch(syndromes, return_confidence=True, return_weights=True)
    gaps, met_rival = np.abs(lightest[:, 0] - lightest[:, 1]), confidence < 50
    assert np.array_equal(corrections, compiled.decode_batch(syndromes)) and np.allclose(weights, lightest.min(axis=1))
    assert (confidence >= gaps - 1e-6).all() and met_rival.mean() > 0.5
    assert np.median((confidence - gaps)[met_rival]) < 0.5
    assert compiled.decode(syndromes[3], return_confidence=True)[1] == confidence[3]


def test_the_weights_are_pymatchings_on_a_long_repetition_code():
    memory = stim.Circuit.generated(
        "repetition_code:memory",
        distance=5,
        rounds=50,
        before_round_data_depolarization=0.03,
        before_measure_flip_probability=0.01,
    )
    events = sample(memory, 100)[0]
    expected = pymatching.Matching(model(memory)).decode_batch(events, return_weights=True)[1]
    weights = decoder(memory, TIERED).decode_batch(events, return_weights=True)[1]
    assert np.isclose(weights, expected, rtol=1e-4).mean() > 0.9 and (weights > expected - 1e-3).all()


@pytest.mark.parametrize(
    "memory",
    [
        sweep_stim.memory_circuit("hadamard-4d", rounds=3, p=0.0055, noise="circuit"),
        circuit("cubic", 4, 1, 0.13),
        circuit("cubic", 4, 2, 0.025, noise="depolarizing", basis="both"),
    ],
    ids=["small code", "automaton", "both bases"],
)
def test_confidence_ranks_the_failures_and_changes_nothing(memory):
    compiled, (events, flips) = decoder(memory, TIERED), sample(memory, 1000)
    predictions, confidence = compiled.decode_batch(events, return_confidence=True)
    assert np.array_equal(predictions, compiled.decode_batch(events))
    assert np.array_equal(confidence[::-97], compiled.decode_batch(events[::-97], return_confidence=True)[1])
    wrong = (predictions != flips).any(axis=1)[np.argsort(confidence)]
    assert wrong.sum() > 3 and wrong[200:].sum() < 0.45 * wrong.sum()
    assert confidence.min() >= 0 and confidence.max() <= 100


def analog_shots(shots, rounds, p, width):
    """Errors, Gaussian readout of +1 and -1 whose last round is perfect, and the chance that each sign is wrong."""
    random = np.random.default_rng(2)
    errors = np.cumsum(random.random((shots, rounds, CUBIC.shape[1])) < p, axis=1) % 2
    readout = 1 - 2 * (errors @ CUBIC.T % 2) + width * random.normal(size=(shots, rounds, len(CUBIC)))
    readout[:, -1] = 1 - 2 * (errors[:, -1] @ CUBIC.T % 2)
    return errors[:, -1], readout < 0, 1 / (1 + np.exp(2 * np.abs(readout) / width**2))


def is_logical_error(residuals):
    """A closed membrane is trivial if it crosses the lines through one face of each orientation evenly."""
    centres = lattice("cubic", 4).centres[2]
    lines = [(np.delete(centres, axis, 1) == 0.5).all(axis=1) for axis in range(3)]
    return (residuals @ np.transpose(lines) % 2).any(axis=1) | (residuals @ CUBIC.T % 2).any(axis=1)


@pytest.mark.parametrize(
    ("name", "rounds"), [(TIERED, 4), (TIERED, 24), ("belief-sweep", 24), ("local-belief-sweep", 4)]
)
def test_analog_readout_fails_less_than_hard_decisions(name, rounds):
    shots, p = (300, 0.1) if rounds == 4 else (100, 0.08)
    errors, syndromes, misread = analog_shots(shots, rounds, p, 0.78)
    compiled = sweep_stim.from_check_matrix(CUBIC, name, error_rates=p, measurement_error_rates=0.1, rounds=rounds)
    analog = compiled.decode_batch(syndromes, measurement_error_rates=misread)
    hard = is_logical_error(compiled.decode_batch(syndromes) ^ errors).sum()
    assert hard > 8 and is_logical_error(analog ^ errors).sum() < hard / 2
    assert np.array_equal(analog[77], compiled.decode(syndromes[77], measurement_error_rates=misread[77]))


@pytest.mark.parametrize("name", BELIEF_DECODERS[1:])
def test_rates_that_all_shots_share_decode_as_compiling_with_them_does(name):
    syndromes = analog_shots(600, 5, 0.06, 0.6)[1]
    compiled = sweep_stim.from_check_matrix(CUBIC, name, error_rates=0.06, measurement_error_rates=0.04, rounds=5)
    other = sweep_stim.from_check_matrix(CUBIC, name, error_rates=0.001, rounds=5)
    given = other.decode_batch(syndromes, error_rates=0.06, measurement_error_rates=0.04)
    assert np.array_equal(given, compiled.decode_batch(syndromes))


@pytest.mark.parametrize("name", BELIEF_DECODERS)
@pytest.mark.parametrize("checks", [CUBIC, np.repeat(RING, 2, axis=1)], ids=["swept", "matched, with repeats"])
def test_erasure_flags_keep_a_correction_on_the_erased_qubits(name, checks):
    random = np.random.default_rng(3)
    is_erased = random.random((100, checks.shape[1])) < 0.15
    syndromes = (is_erased & (random.random(is_erased.shape) < 0.5)) @ checks.T % 2
    corrections, converged = sweep_stim.from_check_matrix(checks, name).decode_batch(
        syndromes, error_rates=0.5 * is_erased, return_converged=True
    )
    assert converged.all() and (corrections & ~is_erased).any(axis=1).mean() < 0.1


@pytest.mark.parametrize(
    ("name", "compiled_with", "asked", "message"),
    [
        ("majority-sweep", {}, {"error_rates": 0.1}, "reads no probability"),
        ("belief-sweep", {}, {"return_weights": True}, "Use tiered-sweep"),
        (TIERED, {}, {"return_confidence": True}, "Pass logicals"),
        (TIERED, {}, {"error_rates": np.zeros(5)}, r"\(shots, rounds, qubits\) = \(3, 2, 192\); got \(5,\)"),
        (TIERED, {}, {"error_rates": 0.6}, "from 0 to 0.5"),
        (TIERED, {}, {"measurement_error_rates": np.nan}, "from 0 to 0.5"),
        (TIERED, {"measurement_error_rates": 0}, {"measurement_error_rates": 0.1}, "lacks those errors"),
    ],
)
def test_what_is_refused(name, compiled_with, asked, message):
    compiled = sweep_stim.from_check_matrix(CUBIC, name, rounds=2, **compiled_with)
    with pytest.raises(ValueError, match=message):
        compiled.decode_batch(np.zeros((3, 2, 192)), **asked)


def test_an_automaton_has_no_confidence():
    with pytest.raises(ValueError, match="Use tiered-sweep"):
        decoder(circuit()).decode_batch(sample(circuit(), 1)[0], return_confidence=True)


def test_an_erased_codeword_leaves_no_confidence_even_with_no_events():
    compiled = sweep_stim.from_check_matrix(HAMMING, error_rates=0.01, logicals=np.ones(15, int))
    rates = np.full((2, 15), 0.01)
    rates[0, :3] = 0.5  # The first three columns sum to zero.
    confidence = compiled.decode_batch(np.zeros((2, 4)), error_rates=rates, return_confidence=True)[1]
    assert confidence[0] == 0 and confidence[1] == pytest.approx(3 * np.log(99), rel=0.05)


def test_no_confidence_exceeds_the_weight_of_a_short_logical_operator():
    program = "R 0 1; REPEAT 2 {; TICK; CX 0 1; TICK; CX 1 0; }; M 0 1; OBSERVABLE_INCLUDE(0) rec[-1]"
    built = sweep_stim.logical_circuit(program, "cubic", size=3, p=0.006, noise="depolarizing")
    confidence = decoder(built, TIERED).decode_batch(sample(built, 200)[0], return_confidence=True)[1]
    three_bit_flips = 3 * np.log(1 / 0.004 - 1)
    assert 5 < confidence.max() < three_bit_flips + 1
