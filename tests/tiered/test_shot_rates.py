"""`error_rates=` on a model's decoder."""

import numpy as np
import pytest
import stim
from helpers import circuit, decoder, has_syndromes, mechanisms, model, sample, single_faults

TIERED = "tiered-sweep"
pytestmark = pytest.mark.filterwarnings("ignore:.*skips its automaton", "ignore:.*no detector")


def generated(task, rounds, p):
    noise = dict.fromkeys(["after_clifford_depolarization", "before_measure_flip_probability"], p)
    return stim.Circuit.generated(task, distance=3, rounds=rounds, **noise)


MODELS = {
    "a lattice": lambda: model(circuit("cubic", 4, 2, 0.09)),
    "a loop": lambda: model(circuit("cubic", 3, 34, 0.04)),
    "both bases": lambda: model(circuit("cubic", 3, 2, 0.03, noise="depolarizing", basis="both")),
    "heralds": lambda: model(circuit("cubic", 3, 2, 0.25, q=0.01, erasure=1)),
    "heralds, both bases": lambda: model(circuit("cubic", 3, 1, 0.15, noise="depolarizing", basis="both", erasure=0.9)),
    "decomposed, with a loop": lambda: model(
        generated("surface_code:rotated_memory_z", 36, 0.004), decompose_errors=True
    ),
    "no lattice": lambda: model(generated("color_code:memory_xyz", 3, 0.005)),
}


def rates_of(dem):
    return np.array([p for p, _, _ in mechanisms(dem)])


def shots_with(dem, rates, random):
    """The events and the flips of shots whose errors have these rates."""
    occurred = (random.random(rates.shape) < rates).astype(np.float32)
    return ((occurred @ each.astype(np.float32) % 2).astype(bool) for each in single_faults(dem))


@pytest.mark.parametrize("name", MODELS)
def test_the_models_own_rates_decode_about_as_well_as_none(name):
    dem = MODELS[name]()
    compiled, (events, flips) = decoder(dem, TIERED), sample(dem, 150)
    without, with_rates = (
        (compiled.decode_batch(events, error_rates=rates) != flips).any(axis=1) for rates in (None, rates_of(dem))
    )
    lost, gained = (with_rates & ~without).sum(), (without & ~with_rates).sum()
    assert lost - gained <= 2 * np.sqrt(lost + gained)


@pytest.mark.parametrize("name", MODELS)
def test_each_shot_follows_its_own_rates(name):
    """A few errors are erased, a few are all but certain, and the rest all but never occur."""
    dem, random = MODELS[name](), np.random.default_rng(1)
    share = dem.num_detectors / dem.num_errors
    rates = random.choice([0.5, 0.9999, 1e-6], (70, dem.num_errors), p=[0.04 * share, 0.1 * share, 1 - 0.14 * share])
    compiled, (events, flips) = decoder(dem, TIERED), shots_with(dem, rates, random)
    asked = dict.fromkeys(["return_correction", "return_converged", "return_confidence", "return_weights"], True)
    predictions, corrections, converged, _, _ = found = compiled.decode_batch(events, error_rates=rates, **asked)
    assert (predictions != flips).any(axis=1).sum() <= flips.any(axis=1).sum() / 5 > 0
    assert converged.all() and has_syndromes(compiled, events, corrections).all()
    covered = compiled.observable_matrix.sum(axis=1) > 0
    assert np.array_equal(predictions.T[covered], (compiled.observable_matrix @ corrections.T % 2)[covered])
    np.testing.assert_equal(compiled.decode_batch(events, error_rates=rates, num_threads=2, **asked), found)
    np.testing.assert_equal(compiled.decode(events[66], error_rates=rates[66], **asked), [each[66] for each in found])


def test_there_is_a_column_for_each_error_instruction_even_if_it_is_impossible_or_repeats_another():
    dem = stim.DetectorErrorModel("""
        error(0.1) D0
        error(0) D0 L0
        error(0.1) D1 ^ D1
        repeat 2 {
            error(0.001) D0 D1 ^ D1 L1
        }
        error(0.9) L2
    """)
    compiled = decoder(dem, TIERED)
    assert compiled.decode([1, 0]).tolist() == [0, 0, 1]
    for rates, expected, weight in [
        ([0.1, 0.2, 0.5, 0, 0, 0], [1, 0, 0], np.log(4)),
        ([0.2, 0, 0.5, 0.15, 0.15, 0], [0, 1, 0], np.log(0.745 / 0.255)),
        ([0.2, 0, 0, 0.1, 0.1, 0.8], [0, 0, 1], 0),
        ([0.2, 0.9, 0, 0, 0, 0], [1, 0, 0], -np.log(9)),
    ]:
        predictions, found = compiled.decode([1, 0], error_rates=rates, return_weights=True)
        assert predictions.tolist() == expected and found == pytest.approx(weight, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "rates", "message"),
    [
        (TIERED, np.zeros(5), r"shape \(3, 81\); got \(5,\)"),
        (TIERED, np.zeros((2, 81)), r"shape \(3, 81\); got \(2, 81\)"),
        (TIERED, 0.1, "a column for each error instruction"),
        (TIERED, np.full(81, 1.5), "from 0 to 1"),
        (TIERED, np.full(81, np.nan), "from 0 to 1"),
        (TIERED, np.full(81, "0.1"), "from 0 to 1"),
        ("belief-sweep", np.zeros(81), "Use tiered-sweep"),
    ],
)
def test_what_is_refused(name, rates, message):
    with pytest.raises(ValueError, match=message):
        decoder(circuit("cubic", 3, 1), name).decode_batch(np.zeros((3, 81)), error_rates=rates)


def test_the_models_own_rates_give_about_its_own_confidence():
    built = circuit("cubic", 4, 8, 0.008, noise="depolarizing", basis="z")
    compiled, events = decoder(built, TIERED), sample(built, 100)[0]
    usual, own = (
        compiled.decode_batch(events, return_confidence=True, error_rates=rates)[1]
        for rates in (None, rates_of(model(built)))
    )
    assert np.median(usual) > 5 and np.mean(abs(own - usual) < 1) > 0.9
