"""Matching is a fair baseline: it is no worse where the problem is only written differently."""

import re

import numpy as np
import pytest
import stim
from helpers import MATCHERS, build_model, circuit, decoder, mechanisms, model, sample, single_faults, stripped

import sweep_stim

LATTICES = [("cubic", 4), ("bcc", 3), ("rhombic", 4), ("open-cubic", 4)]


def with_flips(lattice, size, p):
    """X and Z errors, so that there is a point sector too. Measurements fail at a fixed low rate."""
    text = str(circuit(lattice, size, rounds=3, p=0.25, q=0.01, noise="depolarizing", basis="both"))
    return stim.Circuit(re.sub(r"DEPOLARIZE1\(0.25\)(.*)", rf"X_ERROR({p})\1\nZ_ERROR({p})\1", text))


@pytest.mark.parametrize("name", MATCHERS)
@pytest.mark.parametrize(("lattice", "size"), LATTICES)
def test_an_error_that_nearly_always_happens_is_as_easy_as_one_that_seldom_does(name, lattice, size):
    rare, common = with_flips(lattice, size, 1 / 64), with_flips(lattice, size, 63 / 64)
    events, _ = sample(rare, 100)
    fired, flipped = sample(stim.Circuit(str(with_flips(lattice, size, 1)).replace("MPP(0.01)", "MPP")), 1)
    expected = decoder(rare, name).decode_batch(events) ^ flipped
    assert np.array_equal(decoder(common, name).decode_batch(events ^ fired), expected)


@pytest.mark.parametrize("name", MATCHERS)
def test_errors_that_always_happen(name):
    certain = with_flips("open-cubic", 3, 1)
    events, flips = sample(certain, 50)
    assert flips.any()
    assert np.array_equal(decoder(certain, name).decode_batch(events), flips)


@pytest.mark.parametrize("name", MATCHERS)
@pytest.mark.parametrize(("lattice", "size"), LATTICES)
def test_perfectly_measured_rounds_are_as_easy_together_as_apart(name, lattice, size):
    rounds, p = 6, 0.03 if lattice == "bcc" else 0.08
    whole = circuit(lattice, size, rounds, p, q=0)
    events, flips = sample(whole, 300)
    each = decoder(circuit(lattice, size, 1, p), name).decode_batch(events.reshape(300 * rounds, -1))
    apart = (each.reshape(300, rounds, -1).sum(axis=1) % 2 != flips).any(axis=1).sum()
    for labels in (model, stripped):
        together = (decoder(labels(whole), name).decode_batch(events) != flips).any(axis=1).sum()
        assert together <= apart + 3 * np.sqrt(apart + 1), labels.__name__


def without_detectors(built, checks, rounds):
    """The circuit with no detector for some checks in some rounds. Also, which detectors are left."""
    lines = str(built.flattened()).splitlines()
    detectors = np.array([i for i, line in enumerate(lines) if line.startswith("DETECTOR")]).reshape(3, -1)
    dead = set(detectors[rounds][:, checks].ravel().tolist())
    kept = stim.Circuit("\n".join(line for i, line in enumerate(lines) if i not in dead))
    return kept, ~np.isin(detectors.ravel(), list(dead))


@pytest.mark.filterwarnings("ignore:.*heralds or flags")
@pytest.mark.parametrize(("labels", "outages"), [(model, [[0, 1, 2], [1]]), (stripped, [[0, 1, 2]])])
@pytest.mark.parametrize(
    ("lattice", "size", "p"), [("cubic", 4, 0.03), ("bcc", 3, 0.025), ("rhombic", 4, 0.06), ("open-cubic", 5, 0.04)]
)
def test_a_check_with_no_detector_costs_little(labels, outages, lattice, size, p):
    intact = circuit(lattice, size, 3, p)
    events, flips = sample(intact, 600)
    before = (decoder(labels(intact), "mwpm").decode_batch(events) != flips).any(axis=1).sum()
    for rounds in outages:
        damaged, is_left = without_detectors(intact, [50, 131], rounds)
        after = (decoder(labels(damaged), "mwpm").decode_batch(events[:, is_left]) != flips).any(axis=1).sum()
        assert after <= before + 3 * np.sqrt(before + 2), rounds


@pytest.mark.parametrize(("name", "mode"), [("mwpm", "PyMatching"), ("mwpm-correlated", "correlated PyMatching")])
def test_explain_names_the_mode_of_matching(name, mode):
    memory = sweep_stim.memory_circuit("cubic", size=3, rounds=2, p=0.01, noise="depolarizing", basis="both")
    assert f"point-like syndromes -> {mode}" in str(sweep_stim.explain(memory, name))


def test_explain_suggests_another_decoder_only_for_a_model_with_no_lattice():
    memory = stim.Circuit.generated("repetition_code:memory", distance=3, rounds=3, after_reset_flip_probability=0.01)
    assert str(sweep_stim.explain(memory, "mwpm")).endswith("explain it with --decoder tiered-sweep.")
    too_large = sweep_stim.explain(stim.DetectorErrorModel("error(0.1) D0 L100000"), "mwpm")
    assert too_large.refusal and too_large.suggested_decoder is None


@pytest.mark.filterwarnings("ignore:.*may not correct them")
@pytest.mark.parametrize("name", [*MATCHERS, "majority-sweep"])
def test_a_rare_twin_with_other_observables_does_not_displace_a_point_like_error(name):
    dem = model(circuit("cubic", 4, 2, 0.01, noise="depolarizing", basis="both"))
    points = [each for each in mechanisms(dem) if len(each[1]) == 2 and each[1][1] < 256 and each[1][0] >= 192]
    assert len(points) == 192
    twins = build_model([(1e-6, detectors, sorted({*flips} ^ {4})) for _, detectors, flips in points])
    events, flips = single_faults(dem)
    assert np.array_equal(decoder(twins + dem, name).decode_batch(events), flips)
