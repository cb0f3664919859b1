"""Windows and streams, in memories and through gates."""

import functools
import itertools

import numpy as np
import pytest
import stim
from helpers import circuit, decoder, has_syndromes, model, plan_of, random_program, sample, single_faults, stripped
from hypothesis import given, settings
from hypothesis import strategies as st

import sweep_stim
from sweep_stim.tiered.settings import Ensemble, LadderSettings

TIERED = "tiered-sweep"
EVERYTHING = {"return_correction": True, "return_converged": True}
pytestmark = pytest.mark.filterwarnings("ignore:.*skips its automaton")


def generated(task, distance, rounds, p):
    noise = dict.fromkeys(["after_clifford_depolarization", "before_measure_flip_probability"], p)
    return stim.Circuit.generated(task, distance=distance, rounds=rounds, **noise)


def cnots(layers, p, basis="X", lattice="cubic", size=4, **more):
    """A CNOT in every round, each way in turn."""
    steps = f"R{basis} 0 1; TICK; REPEAT {layers // 2} {{; CX 0 1; TICK; CX 1 0; TICK; }}; M{basis} 0 1"
    program = f"{steps}; OBSERVABLE_INCLUDE(0) rec[-1]; OBSERVABLE_INCLUDE(1) rec[-2]"
    return sweep_stim.logical_circuit(program, lattice, size=size, p=p, **more)


# Each has several windows, and enough noise that shots take different rungs in them.
MODELS = {
    "cubic": (lambda: circuit("cubic", 4, 42, 0.03), {}),
    "short windows": (lambda: circuit("cubic", 4, 9, 0.03), {"window": 2}),
    "circuit noise": (lambda: circuit("cubic", 4, 12, 0.003, noise="circuit"), {"window": 4}),
    "both bases": (lambda: circuit("cubic", 4, 14, 0.008, noise="depolarizing", basis="both"), {"window": 5}),
    "full correction": (
        lambda: circuit("cubic", 4, 14, 0.008, noise="depolarizing", basis="both"),
        {"window": 5, "full_correction": True},
    ),
    "erasure": (lambda: circuit("cubic", 3, 14, 0.03, noise="depolarizing", basis="both", erasure=0.7), {"window": 5}),
    "open boundaries": (lambda: circuit("open-cubic", 5, 14, 0.02), {"window": 4}),
    "colour code": (lambda: circuit("tetrahedral", 7, 14, 0.02, code="colour"), {"window": 4}),
    "no coordinates": (lambda: stripped(circuit("cubic", 4, 14, 0.03)).flattened(), {"window": 4}),
    "surface code": (lambda: generated("surface_code:rotated_memory_x", 3, 30, 0.004), {"window": 6}),
    "no lattice": (lambda: generated("color_code:memory_xyz", 3, 30, 0.002), {"window": 6}),
    "gates": (lambda: cnots(12, 0.012), {"window": 4}),
    "gates on points": (lambda: cnots(12, 0.003, "Z", size=3, noise="depolarizing"), {"window": 5}),
}


@functools.cache
def decoded(name):
    make, options = MODELS[name]
    dem = model(make())
    compiled, (events, flips) = decoder(dem, TIERED, **options), sample(dem, 70)
    return compiled, plan_of(dem, **options).windows, events, flips, compiled.decode_batch(events, **EVERYTHING)


@pytest.mark.parametrize("name", MODELS)
def test_a_correction_is_carried_through_the_windows(name):
    compiled, windows, events, flips, (predictions, corrections, converged) = decoded(name)
    assert len(list(windows)) >= 3 and converged.all() and has_syndromes(compiled, events, corrections).all()
    assert np.array_equal(predictions, compiled.decode_batch(events))
    covered = compiled.observable_matrix.sum(axis=1) > 0
    assert np.array_equal(predictions.T[covered], (compiled.observable_matrix @ corrections.T % 2)[covered])
    assert (predictions != flips).sum() < flips.sum() / 3


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=4)
@given(cuts=st.lists(st.floats(0, 1), max_size=8), shots=st.sampled_from([1, 0, 9, 70]), with_correction=st.booleans())
def test_a_stream_fed_in_any_pieces_gives_the_batchs_results(name, cuts, shots, with_correction):
    compiled, _, events, _, (predictions, corrections, converged) = decoded(name)
    stream = compiled.stream(shots, with_correction=with_correction)
    for piece in np.split(events[:shots], sorted(int(cut * events.shape[1]) for cut in cuts), axis=1):
        stream.feed(piece)
        assert stream.predictions().shape == predictions[:shots].shape
    expected = [predictions, *[corrections] * with_correction, converged]
    for _ in range(2):
        found = stream.finish(return_correction=with_correction, return_converged=True)
        np.testing.assert_equal(list(found), [each[:shots] for each in expected])
    assert np.array_equal(stream.predictions(), predictions[:shots])


def test_a_stream_of_more_shots_than_are_decoded_at_once():
    memory = generated("repetition_code:memory", 3, 30, 0.02)
    compiled, events = decoder(memory, TIERED, window=6), sample(memory, 5001)[0]
    stream = compiled.stream(5001, with_correction=True)
    while stream.next_round:
        stream.feed(events[:, stream.next_round])
    np.testing.assert_equal(stream.finish(**EVERYTHING), compiled.decode_batch(events, **EVERYTHING))


@pytest.mark.parametrize("name", ["cubic", "both bases", "surface code", "no lattice", "gates"])
def test_predictions_lag_by_at_most_a_window(name):
    (compiled, windows), events = decoded(name)[:2], single_faults(MODELS[name][0]())[0][::23]
    final, first_events = compiled.decode_batch(events), events.argmax(axis=1)
    stream, num_checked = compiled.stream(len(events)), 0
    while part := stream.next_round:
        stream.feed(events[:, part])
        is_old, is_to_come = first_events < part.stop - windows.longest, first_events >= part.stop
        assert np.array_equal(stream.predictions()[is_old], final[is_old])
        assert not stream.predictions()[is_to_come].any()
        num_checked += final[is_old].sum() * (part.stop < compiled.num_detectors)
    assert num_checked > 5


@pytest.mark.filterwarnings("ignore:.*no detector")
@pytest.mark.parametrize("rounds", [60, 61, 301])
def test_errors_that_are_likely_or_undetectable_count_once_in_each_iteration_of_a_loop(rounds):
    body = "error(0.99) D0 L0\nerror(1e-9) D0 D1\nerror(0.9995) L1\nshift_detectors 1"
    dem = stim.DetectorErrorModel(f"error(0.1) L2\nrepeat {rounds} {{\n{body}\n}}\nerror(1e-9) D0")
    gap = min(2 * np.arctanh(0.999**rounds), np.log(9))
    for each in (dem, dem.flattened()):
        predictions, confidence = decoder(each, TIERED).decode(np.arange(rounds + 1) < rounds, return_confidence=True)
        assert predictions.tolist() == [rounds % 2, rounds % 2, 0] and confidence == pytest.approx(gap, rel=1e-4)


@pytest.mark.parametrize(
    ("memory", "shots"),
    [
        (generated("surface_code:rotated_memory_z", 3, 45, 0.004), 1000),
        (circuit("cubic", 3, 36, 0.006, noise="depolarizing", basis="both"), 500),
        (cnots(24, 0.07, size=3), 100),
    ],
    ids=["surface code", "both bases", "gates"],
)
def test_windows_fail_about_as_seldom_as_one_window(memory, shots):
    events, flips = sample(memory, shots)
    assert len(list(plan_of(memory).windows)) > 1
    windowed, whole = (
        (decoder(memory, TIERED, **options).decode_batch(events) != flips).any(axis=1)
        for options in ({}, {"window": 128})
    )
    lost, gained = (windowed & ~whole).sum(), (whole & ~windowed).sum()
    assert whole.sum() > 2 and lost - gained <= 0.1 * whole.sum() + 3 * np.sqrt(lost + gained)


def test_a_shot_that_reaches_the_cap_on_work_is_answered_and_not_converged(monkeypatch):
    memory = generated("color_code:memory_xyz", 5, 20, 0.01)
    events = sample(memory, 20)[0]
    events[::2] = False
    assert decoder(memory, TIERED, window=6, ensemble=4).decode_batch(events, return_converged=True)[1].all()

    low_cap = LadderSettings(window=6, last_checks_per_row=0)
    monkeypatch.setattr(LadderSettings, "of", lambda options: low_cap)
    monkeypatch.setattr(LadderSettings, "rungs", lambda self, small_area: [Ensemble(2, 1, checks_per_row=0)])
    compiled = decoder(memory, TIERED)
    predictions, converged, confidence = compiled.decode_batch(events, return_converged=True, return_confidence=True)
    assert converged[::2].all() and not predictions[::2].any()
    assert converged[1::2].sum() < 5 and not confidence[~converged].any()
    stream = compiled.stream(20)
    stream.feed(events)
    np.testing.assert_equal(stream.finish(return_converged=True), (predictions, converged))


@functools.cache
def programs():
    """The first few random programs that fill several short windows, and no more."""
    circuits = (
        sweep_stim.logical_circuit(random_program(seed, ["CX"]), "cubic", size=4, p=0.002) for seed in range(99)
    )
    return list(itertools.islice((each for each in circuits if 3000 < each.num_detectors < 7000), 5))


@pytest.mark.parametrize("number", range(5))
def test_random_programs_keep_the_automaton_and_correct_single_faults_in_every_window(number):
    dem = model(programs()[number])
    compiled, (events, flips) = decoder(dem, TIERED, window=4), (each[::7] for each in single_faults(dem))
    predictions, converged, tiers = compiled.decode_batch(events, return_converged=True, return_tiers=True)
    assert converged.all() and np.array_equal(predictions, flips)
    assert (tiers == 0).mean() > 0.95


def test_hooks_that_a_gate_copies_to_another_block_do_not_cost_the_automaton():
    dem = model(cnots(2, 0.001, noise="circuit"))
    events, flips = (each[::11] for each in single_faults(dem))
    predictions, tiers = decoder(dem, TIERED).decode_batch(events, return_tiers=True)
    assert np.array_equal(predictions, flips) and (tiers == 0).mean() > 0.9
