import functools
import itertools
import json
import pickle
import re
import tracemalloc
import warnings

import numpy as np
import pinned_tiered
import pytest
import sinter
import stim
from helpers import (
    build_model,
    circuit,
    decoder,
    disguised,
    failure_rate,
    has_syndromes,
    mechanisms,
    model,
    plan_of,
    sample,
)

import sweep_stim
from sweep_stim.decoders.table import DECODERS
from sweep_stim.tiered.settings import LadderSettings

TIERED = "tiered-sweep"
NO_LATTICE = "ignore:.*skips its automaton"
GATE_NOISE = dict.fromkeys(["after_clifford_depolarization", "before_measure_flip_probability"], 0.005)


def failures(source, names, shots):
    events, flips = sample(source, shots)
    with warnings.catch_warnings(action="ignore"):
        return [(decoder(source, name).decode_batch(events) != flips).any(axis=1).sum() for name in names]


# A seed gives other shots on another processor, so each of these tiers is expected in 15 shots or more.
@pytest.mark.parametrize(
    ("memory", "tiers"),
    [
        (circuit("cubic", 4, 3, 0.05), {0, 1}),
        (circuit("cubic", 4, 33, 0.085), {2}),
        (circuit("cubic", 4, 3, 0.015, noise="circuit"), {2}),
        (circuit("bcc", 4, 1, 0.19, code="colour"), {2}),
        (circuit("tetrahedral", 11, 1, 0.25, code="colour"), {3}),
        (circuit("open-cubic", 5, 3, 0.04), {0, 1}),
        (circuit("hypercubic", 3, 2, 0.07, noise="depolarizing", basis="both"), {2}),
        (disguised(circuit("cubic", 4, 3, 0.05), shuffle=True), {0, 1}),
    ],
    ids=range(8),
)
def test_every_tier_gives_the_right_syndrome_whatever_the_batch(memory, tiers):
    compiled, events = decoder(memory, TIERED), sample(memory, 90)[0]
    asked = {"return_correction": True, "return_converged": True, "return_tiers": True}
    predictions, corrections, converged, found = together = compiled.decode_batch(events, **asked)
    assert tiers <= set(found.tolist()) and converged.all()
    assert has_syndromes(compiled, events, corrections).all()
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
    [circuit("cubic", 4, 33, 0.085), circuit("cubic", 3, 3, 0.011, noise="circuit"), circuit("cubic", 6, 1, 0.2)],
    ids=range(3),
)
def test_near_threshold_it_is_as_accurate_as_belief_sweep(memory):
    tiered, belief = failures(memory, [TIERED, "belief-sweep"], 128 if memory.num_detectors > 5000 else 600)
    assert belief > 10 and tiered <= 1.1 * belief + 5


@pytest.mark.parametrize("rounds", [1, 30])
def test_it_reads_heralds(rounds):
    memory = circuit("cubic", 4, rounds, 0.3 if rounds == 1 else 0.2, q=0.01, erasure=1)
    tiered, belief = failures(memory, [TIERED, "belief-sweep"], 256)
    assert belief > 6 and tiered <= 2
    with pytest.warns(UserWarning, match="heralds or flags.*tiered-sweep reads them"):
        decoder(memory, "belief-sweep")


def test_it_reads_correlations_between_the_bases():
    memory = circuit("cubic", 4, 4, 0.02, noise="depolarizing", basis="both")
    tiered, belief = failures(memory, [TIERED, "belief-sweep"], 1500)
    assert tiered < 0.75 * belief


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


def peak_bytes(function, *arguments):
    """The most memory that a call holds at once. A first call loads the kernels, and builds what is kept for later."""
    function(*arguments)
    tracemalloc.start()
    try:
        function(*arguments)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("arguments", [{}, {"noise": "depolarizing", "basis": "both"}], ids=["loops", "both bases"])
def test_memory_does_not_grow_with_the_rounds(arguments):
    def stream_all(compiled, events):
        stream = compiled.stream(len(events))
        while part := stream.next_round:
            stream.feed(events[:, part.start : part.stop])
            stream.predictions()

    # Compiling builds the tables of every distinct window. With these lengths, the last windows are alike.
    short, long = (model(circuit("cubic", 4, rounds, 0.0005, **arguments)) for rounds in (70, 430))
    assert peak_bytes(decoder, long, TIERED) < 1.05 * peak_bytes(decoder, short, TIERED)
    first, second = (peak_bytes(stream_all, decoder(dem, TIERED), sample(dem, 128)[0]) for dem in (short, long))
    assert second - first < (long.num_detectors - short.num_detectors) * 128 / 8 / 4  # A quarter of the added bits.


@pytest.mark.parametrize(
    "memory",
    [
        circuit("cubic", 3, 40, 0.007, noise="circuit"),
        circuit("cubic", 4, 40, 0.015, noise="depolarizing", basis="both"),
        stim.Circuit.generated("surface_code:rotated_memory_z", distance=3, rounds=80, **GATE_NOISE),
    ],
    ids=["circuit noise", "both bases", "surface code"],
)
def test_a_loop_decodes_as_its_unrolled_form_does(memory):
    """Windows advance by whole iterations of a loop, which may be two rounds. Only then can the two forms differ."""
    forms, (events, flips) = (model(memory), model(memory).flattened()), sample(memory, 40)

    def are_cut_alike(window):
        looped, flat = ([(at, each.size) for at, each in plan_of(dem, window=window).windows] for dem in forms)
        return looped == flat and len(flat) > 3

    window = next(filter(are_cut_alike, [8, 9, 10]))
    looped, flat = (decoder(dem, TIERED, window=window).decode_batch(events, return_tiers=True) for dem in forms)
    assert flips.any()
    np.testing.assert_equal(looped, flat)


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
    assert tiers.min() > 0 and has_syndromes(compiled, events, corrections).all()
    assert (predictions != flips).any(axis=1).mean() < flips.any(axis=1).mean() / 3
    assert "The automaton is skipped" in str(sweep_stim.explain(source, TIERED))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("errors", [["D0 D1", "D1"], ["D0 D1 D2", "D1", "D2"], ["D0 D1", "D1", "D2 L0", "D2"]])
def test_a_correction_has_the_syndrome_of_the_sectors_that_no_observable_depends_on(errors):
    dem = stim.DetectorErrorModel("\n".join(f"error(0.1) {each}" for each in [*errors, "L0"]))
    compiled = sweep_stim.compile_decoder_for_dem(dem, TIERED)
    events = np.array(list(itertools.product([0, 1], repeat=dem.num_detectors)), np.uint8)
    _, corrections, converged = compiled.decode_batch(events, return_correction=True, return_converged=True)
    assert converged.all() and has_syndromes(compiled, events, corrections).all()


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


def test_the_other_basis_reweights_the_errors():
    memory = sweep_stim.memory_circuit("hadamard-4d", rounds=4, p=0.005, noise="circuit")
    compiled, (events, flips) = decoder(memory, TIERED), sample(memory, 1500)
    is_own = compiled.detector_checks >= 0
    one_basis = build_model((p, [d for d in ds if is_own[d]], obs) for p, ds, obs in mechanisms(model(memory)))
    one_basis.append("detector", [], [stim.target_relative_detector_id(memory.num_detectors - 1)])
    reweighted = (compiled.decode_batch(events) != flips).any(axis=1).sum()
    plain = (decoder(one_basis, TIERED).decode_batch(events & is_own) != flips).any(axis=1).sum()
    assert plain > 20 and reweighted < 0.85 * plain


@pytest.mark.filterwarnings(NO_LATTICE)
def test_on_a_small_dense_code_it_finds_the_lightest_correction():
    random = np.random.default_rng(3)
    checks, rates = random.integers(0, 2, (10, 18)), random.uniform(0.02, 0.15, 18)
    weights, everything = np.log(1 / rates - 1), np.arange(2**18)[:, None] >> np.arange(18) & 1
    lightest = np.full(2**10, np.inf)
    np.minimum.at(lightest, everything @ checks.T % 2 @ (1 << np.arange(10)), everything @ weights)
    syndromes = (random.random((500, 18)) < rates) @ checks.T % 2
    found = sweep_stim.from_check_matrix(checks, error_rates=rates).decode_batch(syndromes)
    assert np.array_equal(found @ checks.T % 2, syndromes)
    assert np.isclose(found @ weights, lightest[syndromes @ (1 << np.arange(10))]).mean() > 0.97


@pytest.mark.filterwarnings(NO_LATTICE)
@pytest.mark.parametrize("seed", range(4))
def test_every_valid_syndrome_of_a_dense_matrix_converges(seed):
    random = np.random.default_rng(seed)
    checks = random.integers(0, 2, (30, 60))
    syndromes = (random.random((50, 60)) < 0.1) @ checks.T % 2
    assert sweep_stim.from_check_matrix(checks).decode_batch(syndromes, return_converged=True)[1].all()


@pytest.mark.filterwarnings(NO_LATTICE)
def test_larger_colour_codes_fail_less_on_bit_flips():
    memories = [circuit("tetrahedral", d, 1, 0.01, noise="bit-flip", code="colour", basis="z") for d in (3, 5, 9)]
    small, medium, large = (failures(memory, [TIERED], 12_000)[0] for memory in memories)
    assert large < 0.8 * min(small, medium) and large < 60


@pytest.mark.filterwarnings(NO_LATTICE)
@pytest.mark.parametrize("looped", [True, False])
def test_without_a_lattice_windows_decode_as_well_as_the_whole_model(looped):
    dem = model(
        stim.Circuit.generated(
            "color_code:memory_xyz",
            distance=5,
            rounds=42,
            before_round_data_depolarization=0.02,
            before_measure_flip_probability=0.01,
        )
    )
    events, flips = sample(dem, 400)
    windowed, whole = decoder(dem if looped else dem.flattened(), TIERED, window=8), decoder(dem, TIERED, window=256)
    predictions, corrections, converged = windowed.decode_batch(events, return_correction=True, return_converged=True)
    assert converged.all() and has_syndromes(windowed, events, corrections).all()
    assert np.array_equal(predictions.T, windowed.observable_matrix @ corrections.T % 2)
    assert (predictions != flips).sum() <= 1.3 * (whole.decode_batch(events) != flips).sum() + 8 < flips.sum()


@pytest.mark.parametrize("name", [TIERED, "belief-sweep", "local-belief-sweep"])
@pytest.mark.parametrize("bad", [0.2, 0.45, 0.5])
def test_one_bad_qubit_does_not_set_the_scale_of_every_message(name, bad):
    dem = model(circuit("cubic", 4, 4, 0.006, noise="circuit"))
    _, detectors, observables = max(mechanisms(dem), key=lambda error: (len(error[1]) == 4, error[0]))
    with_bad_qubit = build_model([(bad, detectors, observables)]) + dem
    assert failure_rate(with_bad_qubit, name, 1000) < (0.03 if name == "local-belief-sweep" else 0.004)


@pytest.mark.parametrize("name", [TIERED, "belief-sweep", "local-belief-sweep"])
def test_a_correction_that_misses_its_syndrome_is_not_converged(name):
    dem = model(circuit("cubic", 4, 3, 0.01)).flattened() + stim.DetectorErrorModel("error(0.2) D575 D516 D446")
    with pytest.warns(UserWarning, match="not errors of qubits or measurements"):
        compiled = decoder(dem, name)
    events, flips = sample(dem, 500)
    predictions, corrections, converged = compiled.decode_batch(events, return_correction=True, return_converged=True)
    assert np.array_equal(converged, has_syndromes(compiled, events, corrections)) and 50 < (~converged).sum() < 150
    assert np.array_equal(converged, compiled.decode_batch(events, return_converged=True)[1])
    assert (predictions != flips).any(axis=1).sum() <= 2


@pytest.mark.parametrize("name", [TIERED, "majority-sweep", "mwpm"])
def test_one_impossible_point_syndrome_spoils_only_its_own_shot(name):
    memory = circuit("cubic", 3, 1, 0.02, noise="depolarizing", basis="both")
    compiled, events = decoder(memory, name), sample(memory, 20)[0]
    expected, converged = compiled.decode_batch(events, return_converged=True)
    events[7, np.flatnonzero(decoder(memory).detector_checks < 0)[0]] ^= True
    with pytest.warns(UserWarning, match="no errors of this model can produce"):
        predictions, still_converged = compiled.decode_batch(events, return_converged=True)
    assert np.array_equal(still_converged, converged & (np.arange(20) != 7))
    assert np.array_equal(np.delete(predictions, 7, 0), np.delete(expected, 7, 0))


def test_the_options_trade_time_for_accuracy():
    memory = circuit("cubic", 4, 1, 0.19)
    cheap, usual = (failure_rate(memory, name, 1500) for name in (f"{TIERED}:ensemble=4:iterations=1", TIERED))
    assert usual < cheap


def test_what_it_refuses():
    with pytest.raises(ValueError, match="t_max is an option of sweep"):
        decoder(circuit(), TIERED, t_max=3)
    with pytest.raises(ValueError, match="ensemble must be one of 4, 8"):
        decoder(circuit(), TIERED, ensemble=5)
    with pytest.raises(ValueError, match="has no tiers"):
        decoder(circuit()).decode_batch(sample(circuit(), 1)[0], return_tiers=True)


def test_a_small_memory_budget_shortens_the_windows_or_is_refused():
    count = functools.partial(
        sweep_stim.count_failures, circuit("cubic", 6, 30, 0.06), shots=64, seed=1, progress=False
    )
    with pytest.raises(ValueError, match="more than the memory budget") as refusal:
        count(decoder=TIERED, memory_budget=1e6)
    needed = float(re.search(r"takes ([\d,]+) bytes", str(refusal.value))[1].replace(",", ""))
    with warnings.catch_warnings(action="error"):
        assert count(decoder=TIERED, memory_budget=needed).failures == 0
    with pytest.warns(UserWarning, match=r"decodes \d+ rounds at a time in place of 16"):
        assert count(decoder=TIERED, memory_budget=0.85 * needed).failures <= 1
    with pytest.raises(ValueError, match="more than the memory budget"):
        count(decoder=f"{TIERED}:window=16", memory_budget=0.85 * needed)


@pytest.mark.parametrize(
    "memory",
    [circuit("cubic", 5, 30, 0.13), circuit("bcc", 4, 2, 0.25, code="colour"), circuit("open-cubic", 6, 3, 0.2)],
    ids=range(3),
)
def test_walls_too_large_for_the_last_solver_are_swept_and_filled_in(memory, monkeypatch):
    no_completions = LadderSettings(ensemble=4, iterations=4, ensemble_checks_per_row=0, last_checks_per_row=0)
    monkeypatch.setattr(LadderSettings, "of", lambda options: no_completions)
    compiled, events = decoder(memory, TIERED), sample(memory, 40)[0]
    asked = {"return_correction": True, "return_converged": True, "return_tiers": True}
    predictions, corrections, converged, tiers = compiled.decode_batch(events, **asked)
    assert (tiers == 3).sum() > 30 and converged.all() and has_syndromes(compiled, events, corrections).all()
    assert np.array_equal(predictions.T, compiled.observable_matrix @ corrections.T % 2)
    assert np.array_equal(compiled.decode_batch(events[::-7]), predictions[::-7])


def test_near_threshold_a_large_lattice_does_as_well_as_belief_sweep():
    """An ensemble whose members can freeze into wrong domains fails about three times as often here."""
    tiered, belief = failures(circuit("cubic", 8, 8, 0.1), [TIERED, "belief-sweep"], 128)
    assert belief > 5 and tiered <= belief + 6


def in_a_plane(size, axis, round_, subsets):
    """The shots in which each set of a plane's faces errs in one of 8 rounds, and the observables that they flip."""
    lattice = sweep_stim.lattices.lattice("cubic", size)
    faces = lattice.boundary(2).toarray()[:, lattice.centres[2][:, axis] == 0].T
    sets = np.vstack([np.eye(size**2, dtype=int), subsets])
    events = np.zeros((len(sets), 8, faces.shape[1]), np.uint8)
    events[:, round_] = sets @ faces % 2
    singles, events = np.split(events.reshape(len(sets), -1), [size**2])
    of_one_face = decoder(circuit("cubic", size, 8, 0.01), "greedy-sweep").decode_batch(singles)
    assert of_one_face.any()
    return events, sets[size**2 :] @ of_one_face % 2


def subsets_of_16(size):
    return [np.isin(range(16), each) for each in itertools.combinations(range(16), size)]


@pytest.mark.parametrize(("axis", "round_"), [(0, 0), (2, 7)])
def test_no_six_errors_in_a_plane_defeat_it_at_distance_16(axis, round_):
    events, flips = in_a_plane(4, axis, round_, subsets_of_16(6))
    assert np.array_equal(decoder(circuit("cubic", 4, 8, 0.01), TIERED).decode_batch(events), flips)


@pytest.mark.parametrize("size", [4, 5, 6])
def test_no_early_tier_fills_in_the_larger_part_of_a_plane(size):
    """The errors are all the sets of 7 in 16, or the rest of the plane around a ragged blob of just over half of it."""
    rng, (rows, columns) = np.random.default_rng(size), np.divmod(np.arange(size**2), size)
    distances = np.hypot(rows - size // 2, columns - size // 2) + rng.normal(0, 0.7, (200, size**2))
    errors = subsets_of_16(7) if size == 4 else distances.argsort().argsort() > size**2 // 2
    # The ensembles are slow on these shots, and their answers do not matter here.
    compiled = decoder(circuit("cubic", size, 8, 0.01), TIERED, ensemble=4, iterations=1)
    for round_ in range(8):
        events, flips = in_a_plane(size, round_ % 3, round_, errors)
        predictions, tiers = compiled.decode_batch(events, return_tiers=True)
        is_early = tiers <= 1
        assert is_early.any() and np.array_equal(predictions[is_early], flips[is_early])


def test_on_a_colour_codes_points_its_corrections_are_lighter_than_bp_osds():
    from ldpc import BpOsdDecoder

    compiled = decoder(circuit("tetrahedral", 7, 1, 0.02, noise="bit-flip", code="colour", basis="z"), TIERED)
    checks = compiled.check_matrix.toarray().astype(np.uint8)
    syndromes = ((np.random.default_rng(1).random((300, checks.shape[1])) < 0.02) @ checks.T % 2).astype(np.uint8)
    peer = BpOsdDecoder(checks, error_rate=0.02, max_iter=30, osd_method="osd_cs", osd_order=7)
    theirs = np.array([peer.decode(syndrome).sum() for syndrome in syndromes])
    ours = compiled.decode_batch(syndromes, return_correction=True)[1].sum(axis=1)
    assert (ours > theirs).sum() < (ours < theirs).sum()


def test_two_errors_that_mislead_longer_runs_in_both_directions_are_corrected():
    memory = sweep_stim.memory_circuit("hadamard-4d", rounds=8, p=0.001, noise="circuit")
    events = np.isin(range(memory.num_detectors), [833, 863, 888, 889, 960, 990, 1006, 1007])
    assert decoder(memory, TIERED).decode(events).tolist() == [1, 0, 0, 0, 0, 0]


@pytest.mark.filterwarnings(NO_LATTICE)
def test_a_shot_that_sets_a_detector_which_no_error_flips_is_not_converged():
    compiled = decoder(stim.DetectorErrorModel("error(0.1) D0 D1 D2 L0\ndetector D3"), TIERED)
    assert compiled.decode_batch([[1, 1, 1, 0], [1, 1, 1, 1]], return_converged=True)[1].tolist() == [True, False]


@pytest.mark.filterwarnings(NO_LATTICE)
@pytest.mark.parametrize(
    "memory",
    [
        circuit("cubic", 4, 2, 0.001),
        circuit("cubic", 3, 2, 0.001, noise="bit-flip", basis="z"),
        circuit("cubic", 2, 2, 0.001),
    ],
    ids=["swept", "matched", "no lattice"],
)
def test_the_fused_form_also_sees_a_detector_that_no_error_flips(memory):
    """The model knows nothing of the noise on one more detector, which fires in every shot or in none."""
    for p in (0, 1):
        noisy = memory + stim.Circuit(f"M({p}) {memory.num_qubits}\nDETECTOR rec[-1]")
        task = sinter.Task(circuit=noisy, detector_error_model=model(memory + stim.Circuit("DETECTOR")))
        plain = decoder(task.detector_error_model, TIERED)
        _, converged, confidence = plain.decode_batch(
            sample(noisy, 100)[0], return_converged=True, return_confidence=True
        )
        assert (converged == (p == 0)).all() and (confidence.max() == 0) == p
        counted, selected = (
            sweep_stim.FusedSampler(TIERED, **options).compiled_sampler_for_task(task).sample(100)
            for options in ({}, {"discard_below": 0.01})
        )
        assert counted.custom_counts["fail"] == p * counted.shots
        assert selected.discards == selected.shots if p else selected.discards < 0.2 * selected.shots


@pytest.mark.parametrize("name", pinned_tiered.CASES)
def test_its_predictions_change_only_with_its_revision(name):
    recorded = json.loads(pinned_tiered.FILE.read_text())
    found = DECODERS[TIERED].revision, pinned_tiered.digest(name)
    advice = "If a release has this revision, raise it. Then run: python tests/pinned_tiered.py"
    assert found == (recorded["revision"], recorded["digests"][name]), advice
