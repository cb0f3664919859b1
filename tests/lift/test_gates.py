"""Transversal gates, in models that are written here from a block's check matrix, and in generated circuits."""

import functools
import itertools

import numpy as np
import pytest
import scipy.sparse
from helpers import build_model, circuit, decoder, disguised, mechanisms, model, sample, single_faults, stripped

import sweep_stim
from sweep_stim import explain, logical_circuit
from sweep_stim.dem.model import read_model
from sweep_stim.lattices import lattice
from sweep_stim.lift import lift, lift_model

RULES = ["sweep", "greedy-sweep", "majority-sweep"]
BOTH = "OBSERVABLE_INCLUDE(0) rec[-1] rec[-2]"
PROGRAMS = {
    "bell": f"RX 0; R 1; TICK; CX 0 1; TICK; MX 0 1; {BOTH}",
    "ghz": f"RX 0; R 1 2; TICK; CX 0 1; TICK; CX 1 2; TICK; MX 0 1 2; {BOTH} rec[-3]",
    "teleportation": f"RX 0; R 1; TICK; TICK; CX 0 1; TICK; MX 0; TICK; TICK; MX 1; {BOTH}",
    "other basis": "RX 0 1; TICK; CX 0 1; TICK; CX 0 1; TICK; M 1; TICK; MX 0; OBSERVABLE_INCLUDE(0) rec[-1]",
    "gates just before the readout": "RX 0 1; R 2 3; TICK; CX 0 3; TICK; CX 0 2 2 3 1 0; TICK; TICK; CX 1 0 2 1 2 3; "
    "M 2; MX 3; M 0; MX 1; OBSERVABLE_INCLUDE(0) rec[-1]",
    "ancillas": "RX 0; REPEAT 5 {; RX 1; TICK; CX 1 0; TICK; MX 1; OBSERVABLE_INCLUDE(1) rec[-1]; TICK; }; MX 0; "
    "OBSERVABLE_INCLUDE(0) rec[-1]",
}


class Computation:
    """Blocks of one code. Each layer is a list of gates: (control, target), or (block, None) for a translation."""

    def __init__(self, blocks, layers, *, size=3, name="cubic", before_gate=False):
        compiled = decoder(circuit(name, size, 1), "sweep")
        order = compiled.detector_checks
        checks, logicals = compiled.check_matrix.toarray()[order], compiled.observable_matrix.toarray()
        self.checks, self.logicals = (np.kron(np.eye(blocks, dtype=int), each) for each in (checks, logicals))
        self.blocks, self.before_gate = blocks, before_gate
        self.on_checks, self.on_qubits = [], []
        for layer in [[], *layers]:
            maps = [np.eye(n, dtype=int).reshape(blocks, n // blocks, n) for n in self.checks.shape]
            for block, target in layer:
                if target is None:
                    for each, image in zip(maps, translation(checks, size), strict=True):
                        each[block, image] = each[block].copy()
                else:
                    for each in maps:
                        each[target] ^= each[block]
            self.on_checks.append(scipy.sparse.csc_array(maps[0].reshape(len(self.checks), -1)))
            self.on_qubits.append(scipy.sparse.csc_array(maps[1].reshape(self.checks.shape[1], -1)))

    def model(self, p, *, resets=True):
        """A detector is m(t) + A m(t - 1) or, in the frame before the gate, the inverse of A times that."""
        errors, (size, _), flips = [], self.checks.shape, self.logicals
        identity, following = scipy.sparse.identity(size, dtype=int, format="csc"), None
        for t, (gate, on_qubits) in reversed(list(enumerate(zip(self.on_checks, self.on_qubits, strict=True)))):
            frame = inverse(gate) if self.before_gate else identity
            for detectors, observables in zip((frame @ self.checks).T % 2, flips.T, strict=True):
                errors.append((p, t * size + np.flatnonzero(detectors), np.flatnonzero(observables)))
            if following is not None:
                both = scipy.sparse.vstack([frame, following]).toarray() % 2
                errors += [(p, t * size + np.flatnonzero(each), []) for each in both.T]
            flips, following = flips @ on_qubits % 2, frame @ gate
        measurement_errors = [each for _, each, _ in errors if each[-1] // size > each[0] // size]
        for later, earlier in () if resets else zip(measurement_errors, measurement_errors[size:], strict=False):
            errors.append((p, np.setxor1d(earlier, later), []))  # A wrong readout spoils two rounds' values.
        return build_model(errors)


def inverse(gate):
    """Some power of the gate is its inverse."""
    identity = power = scipy.sparse.identity(gate.shape[0], dtype=int, format="csc")
    while ((following := scipy.sparse.csc_array((power @ gate).toarray() % 2)) != identity).nnz:
        power = following
    return power


def translation(checks, size):
    """Where a step along each axis takes the checks and the qubits of the cubic lattice."""
    centres = np.rint(2 * lattice("cubic", size).centres[1]).astype(int) % (2 * size)
    index = {tuple(each): i for i, each in enumerate(centres)}
    image = np.array([index[tuple((each + 2) % (2 * size))] for each in centres])
    qubits = {frozenset(np.flatnonzero(column)): i for i, column in enumerate(checks.T)}
    return image, [qubits[frozenset(image[np.flatnonzero(column)])] for column in checks.T]


LAYERS = {
    "every round": (2, [[(0, 1)], [(1, 0)], [(0, 1)], []]),
    "fan out": (4, [[(0, 1), (0, 2), (0, 3)], [(1, 0), (2, 0)], [(3, 2)], []]),
    "translations": (2, [[(0, 1)], [(0, None)], [(1, 0), (1, None)], [(0, 1)], []]),
}


@functools.cache
def computation(name, before_gate=False):
    return Computation(*LAYERS[name], before_gate=before_gate).model(0.01)


def assert_corrects_every_fault(source, name="majority-sweep"):
    events, flips = single_faults(source)
    predictions, converged = decoder(source, name).decode_batch(events, return_converged=True)
    assert flips.any() and np.array_equal(predictions, flips) and converged.all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "before_gate"), list(itertools.product(LAYERS, [False, True])))
def test_every_rule_corrects_every_fault_in_either_frame(name, before_gate):
    for rule in RULES:
        assert_corrects_every_fault(computation(name, before_gate), rule)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["bcc", "open-cubic"])
def test_gates_on_lattices_whose_qubits_have_as_few_checks_as_a_measurement_error(name):
    assert_corrects_every_fault(Computation(2, [[(0, 1)], [(1, 0)], []], size=4, name=name).model(0.01))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("before_gate", [False, True])
def test_ancillas_that_are_not_reset(before_gate):
    assert_corrects_every_fault(Computation(*LAYERS["every round"], before_gate=before_gate).model(0.01, resets=False))


@pytest.mark.parametrize("name", LAYERS)
def test_the_syndrome_of_a_fault_continues_as_the_gates_say_and_in_both_frames_alike(name):
    """A qubit's error leaves a syndrome for good, and a measurement error leaves one check set for one round."""
    for before_gate in (False, True):
        dem = computation(name, before_gate)
        (sector,), (events, _) = lift(dem).loop_sectors, single_faults(dem)
        syndromes, weights = np.zeros((len(events), sector.num_checks), int), []
        for stored, detectors in enumerate(sector.timeline.detectors):
            carried, added, as_events = (each.matrix(sector.num_checks) for each in sector.continuation(stored))
            assert not stored or not ((as_events @ added - carried).data % 2).any()
            syndromes = (syndromes @ carried + events[:, detectors].astype(int) @ added) % 2
            weights.append(syndromes.sum(axis=1))
        weights = np.transpose(weights)
        first_weights = weights[np.arange(len(weights)), (weights > 0).argmax(axis=1)]
        is_measurement = weights.sum(axis=1) == 1
        assert is_measurement.sum() == sector.kinds["measurement"] == (len(weights.T) - 1) * sector.num_checks
        assert (first_weights[~is_measurement] == 4).all() and weights[~is_measurement, -1].all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "noise"), [*itertools.product(PROGRAMS, ["phase-flip"]), ("ghz", "circuit")])
def test_blocks_that_come_and_go(name, noise):
    dem = model(logical_circuit(PROGRAMS[name], "cubic", size=4, p=0.001, noise=noise))
    assert_corrects_every_fault(dem if noise == "circuit" else stripped(dem))


@pytest.mark.filterwarnings("error:.*model")
@pytest.mark.parametrize(("name", "size"), [("open-cubic", 3), ("rotated-cubic", 5)])
def test_boundaries_under_circuit_noise(name, size):
    program = f"RX 0 1; TICK; CX 0 1; TICK; CX 1 0; TICK; MX 0 1; {BOTH}"
    (report,) = explain(logical_circuit(program, name, size=size, p=0.001, noise="circuit")).sectors
    assert (report.blocks, report.gates, report.errors["unmodelled"]) == (2, 2, 0)


def test_gates_that_cannot_be_followed_are_named_as_the_cause():
    assert "logical gates" in explain(disguised(computation("every round"), shuffle=True)).refusal


def test_a_block_that_is_measured_makes_room_for_the_next():
    report = explain(logical_circuit(PROGRAMS["ancillas"], "cubic", size=3, p=0.001))
    assert [(each.blocks, each.gates) for each in report.sectors] == [(2, 5)]
    assert "blocks: 2, joined by 5 transversal gates" in str(report)


def test_a_syndrome_that_is_stuck_in_a_block_measured_early_is_a_failure():
    built = logical_circuit(PROGRAMS["ancillas"], "cubic", size=3, p=0.001)
    compiled, events = decoder(built), np.zeros((2, built.num_detectors), bool)
    (sector,) = lift(model(built)).loop_sectors
    stored, layer = next((i, each) for i, each in enumerate(sector.gates.layers) if len(each.measured))
    events[1, sector.timeline.detectors[stored].reshape(2, -1)[layer.measured[0], 0]] = True
    assert compiled.decode_batch(events, return_converged=True)[1].tolist() == [True, False]


@pytest.mark.filterwarnings("error")
def test_colour_codes():
    program = f"RX 0 1; TICK; CX 0 1; TICK; CX 1 0; TICK; MX 0 1; {BOTH}"
    assert_corrects_every_fault(logical_circuit(program, "tetrahedral", size=5, p=0.001))


@pytest.mark.filterwarnings("error")
def test_a_hadamard_on_one_block_between_cnots():
    program = "RX 0 1; TICK; CX 0 1; TICK; H 0; TICK; H 1; TICK; CX 1 0; TICK; M 0 1; OBSERVABLE_INCLUDE(0) rec[-1]"
    assert_corrects_every_fault(logical_circuit(program, "hypercubic", size=3, p=0.001, noise="depolarizing"))


def test_gates_in_every_round_cost_little_accuracy():
    program = "RX 0 1; TICK; REPEAT 3 {; CX 0 1; TICK; CX 1 0; TICK; }; MX 0 1; OBSERVABLE_INCLUDE(0) rec[-1]"
    built = logical_circuit(program, "cubic", size=6, p=0.02)
    events, flips = sample(built, 1024)
    assert flips.any(axis=1).mean() > 0.5
    assert (decoder(built, "majority-sweep").decode_batch(events) != flips).any(axis=1).sum() <= 2
    assert sweep_stim.count_failures(built, "majority-sweep-fused", shots=1024, seed=1).failures <= 2


@pytest.mark.parametrize("shots", [1, 600])
def test_a_stream_gives_what_a_batch_does(shots):
    built = logical_circuit(PROGRAMS["ancillas"], "cubic", size=5, p=0.03)
    compiled, (events, _) = decoder(built), sample(built, shots)
    stream = compiled.stream(shots)
    while stream.next_round:
        stream.feed(events[:, stream.next_round])
    assert np.array_equal(stream.finish(), compiled.decode_batch(events))


@pytest.mark.parametrize("name", ["mwpm", "mwpm-correlated", "belief-sweep", "local-belief-sweep"])
def test_a_decoder_that_cannot_follow_gates_says_so(name):
    assert f"logical gates between its blocks, which {name} cannot" in explain(computation("fan out"), name).refusal


def test_a_correction_is_refused():
    dem = computation("every round")
    with pytest.raises(ValueError, match=r"logical gates.*tiered-sweep"):
        decoder(dem).decode_batch(np.zeros((1, dem.num_detectors), bool), return_correction=True)


def test_points_with_gates_are_refused_and_cost_a_partial_lift_nothing():
    program = "RX 0 1; R 2 3; TICK; CX 0 1 2 3; TICK; MX 0 1; M 2 3; OBSERVABLE_INCLUDE(0) rec[-1]; "
    program += "OBSERVABLE_INCLUDE(1) rec[-2]; OBSERVABLE_INCLUDE(2) rec[-3] rec[-4]"
    dem = model(logical_circuit(program, "cubic", size=3, p=0.001, noise="depolarizing"))
    assert "logical gates keep them from being matched" in explain(dem).refusal
    assert [each.has_gates for each in lift_model(read_model(dem, shorten=True), partial=True).loop_sectors] == [True]


@pytest.mark.parametrize("weight", [2, 3, 4])
def test_one_odd_error_costs_a_partial_lift_no_lattice(weight):
    first = mechanisms(computation("every round"))
    size = computation("every round").num_detectors
    second = [(p, np.add(detectors, size), np.add(flips, 6).astype(int)) for p, detectors, flips in first]
    odd = (1e-6, [7, size + 300, size + 301, 8][:weight], [])
    lifted = lift_model(read_model(build_model([*first, *second, odd]), shorten=True), partial=True)
    assert [(each.has_gates, each.kinds["unmodelled"]) for each in lifted.loop_sectors] == [(True, 1)] * 2


def test_an_observable_that_takes_in_a_measurement_is_refused():
    errors = [
        (p, each, set(flips) ^ ({0} if 200 in each else set()))
        for p, each, flips in mechanisms(computation("every round"))
    ]
    refusal = explain(build_model(errors)).refusal
    assert "logical gates" in refusal and "takes in a check's measurement" in refusal
