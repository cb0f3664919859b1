import itertools
import math
from collections import Counter

import numpy as np
import pytest
from helpers import circuit, mechanisms, model

from sweep_stim.circuits import memory_circuit
from sweep_stim.circuits.schedule import colour_edges
from sweep_stim.circuits.table import NOISE_MODELS, biased_shares

pytestmark = pytest.mark.filterwarnings("ignore:.*hook errors")


def rates(built):
    return {(tuple(detectors), tuple(observables)): p for p, detectors, observables in mechanisms(model(built))}


def instructions(built, name):
    return [part for part in built.flattened() if part.name == name]


def is_deterministic(built):
    model(built)  # Stim refuses detectors and observables that are random.
    return not built.without_noise().compile_detector_sampler(seed=1).sample(16, append_observables=True).any()


def test_the_bias_is_the_ratio_of_z_to_the_others():
    assert biased_shares(1, 9) == pytest.approx([0.05, 0.05, 0.9])
    assert biased_shares(1, 0) == [0.5, 0.5, 0]
    assert np.flatnonzero(biased_shares(2, math.inf)).tolist() == [2, 11, 14]  # IZ, ZI and ZZ


@pytest.mark.parametrize("noise", ["depolarizing", "circuit"])
def test_a_bias_of_one_half_is_depolarizing(noise):
    plain, biased = (rates(circuit(size=2, rounds=2, p=1e-4, noise=noise, bias=bias)) for bias in (None, 0.5))
    assert biased == pytest.approx(plain, rel=0.01)


def test_an_infinite_bias_is_phase_flips():
    biased, flips = circuit(size=3, rounds=1, noise="depolarizing", bias=math.inf), circuit(size=3, rounds=1)
    assert rates(biased) == pytest.approx(rates(flips))


@pytest.mark.parametrize("basis", ["x", "both"])
@pytest.mark.parametrize("noise", ["phase-flip", "circuit"])
def test_heralds_fire_at_the_erased_share_and_no_other_fault_comes_without_one(noise, basis):
    built = circuit("square", 3, 3, 0.002, q=0, noise=noise, basis=basis, erasure=1)
    for reset_flips in ("Z_ERROR(0.002)", "X_ERROR(0.002)"):
        built = type(built)(str(built).replace(reset_flips, "I"))
    is_herald = np.array([not place for place in built.get_detector_coordinates().values()])
    events, flips = built.compile_detector_sampler(seed=1).sample(20_000, separate_observables=True)
    expected = sum(
        each.gate_args_copy()[0] * len(each.targets_copy()) for each in instructions(built, "HERALDED_ERASE")
    )
    assert events[:, is_herald].sum() / len(events) == pytest.approx(expected, rel=0.12)
    unheralded = ~events[:, is_herald].any(axis=1)
    assert events[:, ~is_herald].any()
    assert not events[unheralded].any()
    assert not flips[unheralded].any()


def test_erasures_take_their_share_of_each_locations_rate():
    built = circuit(size=2, rounds=1, p=0.04, noise="circuit", erasure=0.25)
    found = {
        name: {each.gate_args_copy()[0] for each in instructions(built, name)}
        for name in ("DEPOLARIZE2", "HERALDED_ERASE")
    }
    assert found == {"DEPOLARIZE2": {0.03}, "HERALDED_ERASE": {0.01, 0.005}}
    assert circuit(erasure=0) == circuit()
    assert instructions(circuit(rounds=1, p=0.7, erasure=1), "HERALDED_ERASE")[0].gate_args_copy() == [0.7]


@pytest.mark.parametrize("noise", NOISE_MODELS)
@pytest.mark.parametrize("basis", ["x", "z", "both"])
@pytest.mark.parametrize("arguments", [{"lattice": "tetrahedral", "code": "colour"}, {"erasure": 0.5, "size": 2}])
def test_every_noise_model_makes_a_valid_circuit(noise, basis, arguments):
    assert is_deterministic(circuit(**{"size": 3, **arguments}, noise=noise, basis=basis))


def test_color_is_colour():
    assert circuit("bcc", 2, code="color") == circuit("bcc", 2, code="colour")


def test_without_idling_only_gates_resets_and_measurements_fail():
    built = circuit(size=2, noise="circuit-no-idle")
    assert not instructions(built, "DEPOLARIZE1")
    assert instructions(built, "DEPOLARIZE2") == instructions(circuit(size=2, noise="circuit"), "DEPOLARIZE2")


def test_the_hadamard_code_is_extracted_in_depth_eight():
    built = memory_circuit("hadamard-4d", rounds=1, p=0.001, noise="circuit", basis="both")
    layers = [[target.value for target in each.targets_copy()] for each in instructions(built, "CX")]
    assert [len(set(layer)) for layer in layers] == [len(layer) for layer in layers] == [2 * 96] * 8
    assert is_deterministic(built)


@pytest.mark.parametrize(
    "arguments",
    [
        {"size": 3},
        {"size": 2, "k": 1},
        {"lattice": "rotated-cubic"},
        {"size": 1, "periods": [(2, 1, 0), (0, 2, 1), (1, 0, 2)]},
    ],
)
def test_any_lattice_of_cubes_can_be_interleaved(arguments):
    built = circuit(**arguments, rounds=2, noise="circuit", schedule="interleaved")
    assert len(instructions(built, "CX")) == 2 * 6
    assert is_deterministic(built)


def test_a_bipartite_graph_needs_as_many_colours_as_its_degree():
    edges = [*itertools.product((0, 1, 2), (-1, -2, -3)), (0, -1)]
    colours = colour_edges(edges)
    assert set(colours) == {0, 1, 2, 3}
    assert (
        max(Counter((node, colour) for edge, colour in zip(edges, colours, strict=True) for node in edge).values()) == 1
    )


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"bias": 10}, "no bias"),
        ({"bias": -1, "noise": "circuit"}, "bias is"),
        ({"erasure": 1.5}, "erasure is"),
        ({"erasure": 1, "p": 0.7}, "q, which defaults to p"),
        ({"schedule": "interleaved"}, "no CNOTs"),
        ({"schedule": "interleaved", "noise": "circuit", "lattice": "bcc"}, "unit cubes"),
        ({"lattice": "tetrahedral", "size": 3, "code": "toric"}, "Set code to 'colour'"),
        ({"lattice": "bcc", "code": "color", "k": 2}, "leave k out"),
    ],
)
def test_arguments_that_would_do_nothing_or_make_no_sense(bad, message):
    with pytest.raises(ValueError, match=message):
        circuit(**bad)


def test_si1000_has_its_published_rates():
    p, data = 1e-3, set(range(24))
    built = circuit(size=2, rounds=1, p=p, noise="si1000")
    uniform = circuit(size=2, rounds=1, p=p, noise="circuit")
    assert built.without_noise() == uniform.without_noise()
    for name, multiple in {"DEPOLARIZE2": 1, "X_ERROR": 2, "Z_ERROR": 2, "M": 5, "MX": 5}.items():
        assert {each.gate_args_copy()[0] for each in instructions(built, name)} == {multiple * p}

    def idling(source, rate):
        channels = [each for each in instructions(source, "DEPOLARIZE1") if each.gate_args_copy() == [rate]]
        return Counter(target.value for each in channels for target in each.targets_copy())

    assert idling(built, p / 10) == idling(uniform, p)
    assert idling(built, 2 * p) == dict.fromkeys(data, 2)  # Through the reset and the measurement.
    assert instructions(circuit(size=2, p=p, q=0.03, noise="si1000"), "MX")[0].gate_args_copy() == [0.03]
    with pytest.raises(ValueError, match="defaults to 5p"):
        circuit(size=2, rounds=1, p=0.11, noise="si1000")
