import pickle
import warnings

import numpy as np
import pytest
import stim
from helpers import build_model, circuit, decoder, disguised, failure_rate, mechanisms, model, sample

import sweep_stim
from sweep_stim.belief import effort
from sweep_stim.belief.tries import Try

TIERED = "tiered-sweep"
NO_LATTICE = "ignore:.*skips its automaton"


def syndromes_match(compiled, events, corrections):
    read = compiled.detector_checks >= 0
    syndromes = np.zeros((compiled.check_matrix.shape[0], len(events)), int)
    np.add.at(syndromes, compiled.detector_checks[read], events[:, read].T)
    return ~((compiled.check_matrix @ corrections.T + syndromes) % 2).any(axis=0)


def failures(source, names, shots):
    events, flips = sample(source, shots)
    with warnings.catch_warnings(action="ignore"):
        return [(decoder(source, name).decode_batch(events) != flips).any(axis=1).sum() for name in names]


# A seed gives other shots on another processor, so each of these tiers is expected in 15 shots or more.
@pytest.mark.parametrize(
    ("memory", "tiers"),
    [
        (circuit("cubic", 4, 3, 0.05), {0, 1, 2}),
        (circuit("cubic", 4, 45, 0.09), {2, 3}),
        (circuit("cubic", 4, 3, 0.015, noise="circuit"), {2, 3}),
        (circuit("bcc", 4, 1, 0.19, code="colour"), {2}),
        (circuit("open-cubic", 5, 3, 0.04), {0, 1, 2}),
        (circuit("hypercubic", 3, 2, 0.07, noise="depolarizing", basis="both"), {1, 2}),
        (disguised(circuit("cubic", 4, 3, 0.05), shuffle=True), {0, 1, 2}),
    ],
    ids=range(7),
)
def test_every_tier_gives_the_right_syndrome_whatever_the_batch(memory, tiers):
    compiled, events = decoder(memory, TIERED), sample(memory, 140)[0]
    asked = {"return_correction": True, "return_converged": True, "return_tiers": True}
    predictions, corrections, converged, found = together = compiled.decode_batch(events, **asked)
    assert tiers <= set(found.tolist()) and converged.all()
    assert syndromes_match(compiled, events, corrections).all()
    assert np.array_equal(predictions.T, compiled.observable_matrix @ corrections.T % 2)
    assert np.array_equal(pickle.loads(pickle.dumps(compiled)).decode_batch(events[::-3]), predictions[::-3])
    for whole, alone in zip(together, compiled.decode(events[77], **asked), strict=True):
        assert np.array_equal(whole[77], alone)
    assert compiled.decode_batch(events[:0]).shape == (0, compiled.num_observables)


def test_at_low_noise_the_automaton_decides_nearly_every_shot():
    memory = circuit("cubic", 8, 4, 0.01)
    events, flips = sample(memory, 600)
    predictions, tiers = decoder(memory, TIERED).decode_batch(events, return_tiers=True)
    assert np.array_equal(predictions, flips) and (tiers == 0).mean() > 0.97


def test_the_automaton_is_not_sure_of_the_shots_that_it_gets_wrong():
    memory = circuit("cubic", 4, 4, 0.04)
    events, flips = sample(memory, 60_000)
    wrong = (decoder(memory, "majority-sweep").decode_batch(events) != flips).any(axis=1)
    predictions, tiers = decoder(memory, TIERED).decode_batch(events[wrong], return_tiers=True)
    assert wrong.sum() > 300 and tiers.min() > 0 and (predictions != flips[wrong]).any(axis=1).sum() <= 2


@pytest.mark.parametrize(
    "memory",
    [circuit("cubic", 4, 40, 0.085), circuit("cubic", 3, 3, 0.011, noise="circuit"), circuit("cubic", 6, 1, 0.2)],
    ids=range(3),
)
def test_near_threshold_it_is_as_accurate_as_belief_sweep(memory):
    tiered, belief = failures(memory, [TIERED, "belief-sweep"], 256 if memory.num_detectors > 5000 else 1500)
    assert belief > 50 and tiered <= 1.2 * belief


@pytest.mark.parametrize("rounds", [1, 30])
def test_it_reads_heralds(rounds):
    memory = circuit("cubic", 4, rounds, 0.3 if rounds == 1 else 0.2, q=0.01, erasure=1)
    tiered, belief = failures(memory, [TIERED, "belief-sweep"], 256)
    assert belief > 15 and tiered <= 2
    with pytest.warns(UserWarning, match="heralds or flags.*tiered-sweep reads them"):
        decoder(memory, "belief-sweep")


def test_it_reads_correlations_between_the_bases():
    memory = circuit("cubic", 4, 4, 0.02, noise="depolarizing", basis="both")
    tiered, belief = failures(memory, [TIERED, "belief-sweep"], 1500)
    assert tiered < 0.75 * belief


def test_second_opinions_hear_the_other_basis(monkeypatch):
    memory = sweep_stim.memory_circuit("hadamard-4d", rounds=6, p=0.0045, noise="circuit")
    monkeypatch.setattr(effort, "_FEW_FAULTS", 100)  # At a rate that takes few shots to measure.
    monkeypatch.setattr(effort, "_THOROUGH", ())
    (hinted,) = failures(memory, [TIERED], 2000)
    monkeypatch.setattr(effort, "_take_hints", lambda *arguments: None)
    (plain,) = failures(memory, [TIERED], 2000)
    assert plain > 30 and hinted < 0.8 * plain


def test_on_a_small_code_it_finds_lighter_explanations_than_the_first():
    memory = sweep_stim.memory_circuit("hadamard-4d", rounds=2, p=0.0035, noise="circuit-no-idle")
    events, flips = sample(memory, 40_000)
    wrong = (decoder(memory, "belief-sweep").decode_batch(events) != flips).any(axis=1)
    still = (decoder(memory, TIERED).decode_batch(events[wrong]) != flips[wrong]).any(axis=1)
    assert wrong.sum() > 20 and still.mean() < 0.5


def test_likely_errors_in_a_point_sector_are_not_assumed_twice():
    memory = circuit("cubic", 4, 1, 0.001, noise="depolarizing", basis="both")
    memory = stim.Circuit(str(memory).replace("DEPOLARIZE1", "X_ERROR(0.99) 0 48 96\nDEPOLARIZE1"))
    assert sample(memory, 100)[1].any(axis=1).mean() > 0.9 and failure_rate(memory, TIERED, 500) < 0.01


@pytest.mark.parametrize("kind", ["likely", "burst"])
def test_the_automaton_is_not_trusted_where_most_of_a_membrane_flips_easily(kind):
    plane = np.flatnonzero(sweep_stim.lattices.lattice("cubic", 4).centres[2][:, 2] == 0)[:14]
    noise = (
        "Z_ERROR(0.45) " + " ".join(map(str, plane))
        if kind == "likely"
        else "E(0.02) " + " ".join(f"Z{q}" for q in plane)
    )
    memory = stim.Circuit(str(circuit("cubic", 4, 1, 0.001)).replace("Z_ERROR", f"{noise}\nZ_ERROR"))
    assert failure_rate(memory, "majority-sweep", 3000) > 0.01 > 3 * failure_rate(memory, TIERED, 3000)


def test_memory_does_not_grow_with_the_rounds():
    sizes = []
    for rounds in (100, 1000):
        memory = circuit("cubic", 3, rounds, 0.03)
        compiled = decoder(memory, TIERED)
        compiled.decode_batch(sample(memory, 1)[0])
        sizes.append(len(pickle.dumps(compiled)))
    assert sizes[1] < 1.05 * sizes[0]


def test_a_loop_decodes_as_its_unrolled_form_does():
    dem = model(circuit("cubic", 3, 50, 0.008, noise="circuit"))
    events, flips = sample(dem, 128)
    looped, flat = (
        (decoder(each, TIERED).decode_batch(events) != flips).any(axis=1) for each in (dem, dem.flattened())
    )
    assert looped.mean() < 0.4 and abs(looped.mean() - flat.mean()) < 0.08


def without_redundancy():
    """The cubic torus with a random two thirds of its checks, so that hardly a vertex is whole."""
    dem, kept = model(circuit("cubic", 4, 1, 0.02)), np.random.default_rng(1).random(192) < 0.66
    return build_model((p, [d for d in detectors if kept[d]], flips) for p, detectors, flips in mechanisms(dem))


def colour_code_in_2d():
    return stim.Circuit.generated("color_code:memory_xyz", distance=5, rounds=3, before_round_data_depolarization=0.02)


@pytest.mark.parametrize(
    "source", [without_redundancy(), circuit("cubic", 2, 3, 0.005), colour_code_in_2d()], ids=range(3)
)
def test_it_needs_no_lattice_and_says_so_once(source):
    assert TIERED in sweep_stim.explain(source).refusal
    with pytest.warns(UserWarning, match="skips its automaton") as caught:
        compiled = decoder(source, TIERED)
        events, flips = sample(source, 500)
        predictions, corrections, tiers = compiled.decode_batch(events, return_correction=True, return_tiers=True)
    assert sum("skips" in str(each.message) for each in caught) == 1
    assert tiers.min() > 0 and syndromes_match(compiled, events, corrections).all()
    assert (predictions != flips).any(axis=1).mean() < flips.any(axis=1).mean() / 3
    assert "The automaton is skipped" in str(sweep_stim.explain(source, TIERED))


@pytest.mark.filterwarnings(NO_LATTICE)
def test_without_a_lattice_lsd_mends_what_belief_leaves(monkeypatch):
    for name in ("_QUICK_BOTH_WAYS", "_SECOND_OPINIONS", "_THOROUGH"):
        monkeypatch.setattr(effort, name, (Try(1),))
    compiled, (events, flips) = decoder(colour_code_in_2d(), TIERED), sample(colour_code_in_2d(), 300)
    predictions, corrections, tiers = compiled.decode_batch(events, return_correction=True, return_tiers=True)
    assert (tiers == 3).sum() > 10 and syndromes_match(compiled, events, corrections).all()
    assert (predictions != flips).mean() < 0.05


def test_a_syndrome_that_no_errors_make_is_not_converged():
    events = np.zeros((2, 192), bool)
    events[1, 5] = True
    assert decoder(circuit(rounds=1), TIERED).decode_batch(events, return_converged=True)[1].tolist() == [True, False]


@pytest.mark.filterwarnings(NO_LATTICE)
@pytest.mark.parametrize("bits", [3, 4, 5])
def test_a_hamming_code_is_not_taken_for_matching(bits):
    checks = np.arange(1, 2**bits) >> np.arange(bits)[:, None] & 1
    assert np.array_equal(sweep_stim.from_check_matrix(checks).decode_batch(checks.T), np.eye(2**bits - 1))


@pytest.mark.parametrize("name", [TIERED, "sweep"])
def test_a_noiseless_model_is_warned_of(name):
    with pytest.warns(UserWarning, match="every prediction is zero"):
        decoder(circuit().without_noise(), name)


def test_what_it_refuses():
    surface = stim.Circuit.generated(
        "surface_code:rotated_memory_z", distance=3, rounds=3, after_clifford_depolarization=0.01
    )
    with pytest.raises(sweep_stim.Refusal, match="pymatching"):
        decoder(surface, TIERED)
    with pytest.raises(ValueError, match=r"cannot stream.*belief-sweep"):
        decoder(circuit(), TIERED).stream(1)
    with pytest.raises(ValueError, match="no options"):
        decoder(circuit(), TIERED, t_max=3)
    with pytest.raises(ValueError, match="has no tiers"):
        decoder(circuit()).decode_batch(sample(circuit(), 1)[0], return_tiers=True)


def test_the_fused_form_reports_its_tiers():
    memory = circuit("cubic", 4, 3, 0.035)
    counted = sweep_stim.count_failures(memory, f"{TIERED}-fused", shots=3000, seed=1, progress=False)
    tiers = decoder(memory, TIERED).decode_batch(sample(memory, 3000)[0], return_tiers=True)[1]
    found = [counted.custom_counts[f"tier_{name}"] for name in ("automaton", "quick_belief", "long_belief", "last")]
    assert sum(found) == 3000 and np.abs(found - np.bincount(tiers, minlength=4)).max() < 150
    assert counted.failures <= 1 and failure_rate(memory, "majority-sweep") > 0


def test_explain_counts_the_single_faults_that_a_decoder_gets_wrong():
    memory = circuit("cubic", 4, 2, 0.01)
    assert "Single faults decoded wrongly: 0 of 576" in str(sweep_stim.explain(memory))
    idle = sweep_stim.explain(memory, t_max=1, sweeps_per_round=0)  # It never moves, and so predicts no flip.
    assert idle.single_faults_wrong == sum(bool(flips) for _, _, flips in mechanisms(model(memory))) > 0
