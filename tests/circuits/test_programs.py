"""`logical_circuit` and `css_code`, checked by Stim: its flows, its determinism and its search for logical errors."""

from collections import Counter

import numpy as np
import pytest
import scipy.sparse
import stim
from helpers import failure_rate, model, random_program

from sweep_stim import logical_circuit, memory_circuit
from sweep_stim.circuits import css_code, toric_code
from sweep_stim.circuits.program import read_program
from sweep_stim.circuits.table import NOISE_MODELS
from sweep_stim.lattices import lattice

pytestmark = pytest.mark.filterwarnings("ignore:.*hook errors")

BELL = "RX 0\nR 1\nTICK\nCX 0 1\nTICK\nMX 0 1\nOBSERVABLE_INCLUDE(0) rec[-1] rec[-2]"
HAMMING = np.array([[0, 0, 0, 1, 1, 1, 1], [0, 1, 1, 0, 0, 1, 1], [1, 0, 1, 0, 1, 0, 1]])
STEANE = css_code(HAMMING, HAMMING[::-1])
TWISTED_2D = toric_code(lattice("square", periods=[(3, 1), (-1, 3)]), 1)


@pytest.mark.parametrize("noise", ["depolarizing", "circuit"])
def test_random_programs_declare_every_deterministic_parity_and_no_other(noise):
    observed = 0
    for seed in range(40):
        program = random_program(seed)
        built = logical_circuit(program, STEANE, p=0.01, noise=noise)
        assert model(built).num_observables == program.num_observables  # Stim refuses one that is random.
        # A block that is read out before any round is not yet a code state, and has more parities than its checks.
        projected = logical_circuit(str(program).replace("M", "TICK; M"), STEANE, p=0, noise=noise)
        assert not projected.missing_detectors()
        observed += program.num_observables > 0
    assert observed > 20


@pytest.mark.parametrize("noise", NOISE_MODELS)
def test_loops_are_the_unrolled_circuit_and_detectors_are_labelled_in_time_order(noise):
    more = {"erasure": 0.2} | ({"bias": 10} if NOISE_MODELS[noise].channel == "DEPOLARIZE1" else {})
    for seed in range(8):
        program = random_program([list(NOISE_MODELS).index(noise), seed])
        built = logical_circuit(program, TWISTED_2D, p=0.01, noise=noise, **more)
        assert model(built).num_observables == 2 * program.num_observables
        labels = [tuple(each) for each in built.get_detector_coordinates().values() if each]
        assert len(set(labels)) == len(labels)
        assert [each[-1] for each in labels] == sorted(each[-1] for each in labels)
        # Unrolling can put steps from both sides of a brace into one layer, which changes only the noise and the TICKs.
        looped, unrolled = (
            logical_circuit(each, TWISTED_2D, p=0, noise=noise) for each in (program, program.flattened())
        )
        assert parities(looped) == parities(unrolled)


def parities(circuit):
    """Each detector's coordinates and each observable's index, with its measurements counted from the start."""
    found, count = Counter(), 0
    for each in circuit.flattened():
        count += each.num_measurements
        if each.name in ("DETECTOR", "OBSERVABLE_INCLUDE"):
            found[tuple(each.gate_args_copy()), frozenset(count + rec.value for rec in each.targets_copy())] += 1
    return found


def test_a_long_loop_stays_folded_though_its_blocks_are_reused():
    def teleports(count):
        include = "OBSERVABLE_INCLUDE(0) rec[-1]"
        body = f"R 1; TICK; CX 0 1; MX 0; {include}; R 0; CX 1 0; TICK; MX 1; {include}"
        program = f"RX 0; REPEAT {count} {{ {body} }}; MX 0; {include}"
        return logical_circuit(program, "cubic", size=2, p=0.01)

    short, long = teleports(11), teleports(10**9 + 1)
    assert model(short).num_observables == 3
    assert str(long).count("\n") == str(short).count("\n")
    assert long.num_ticks - short.num_ticks == (10**9 - 10) * (teleports(12).num_ticks - short.num_ticks)


def test_an_observable_reaches_back_across_a_loop():
    program = "RX 0; R 1; CX 0 1; MX 0; REPEAT 9 { RX 2; TICK; M 2 }; MX 1; OBSERVABLE_INCLUDE(2) rec[-1] rec[-11]"
    built = logical_circuit(program, STEANE, p=0.01)
    assert "REPEAT" in str(built)
    assert model(built).num_observables == 3


@pytest.mark.parametrize("noise", ["phase-flip", "circuit"])
@pytest.mark.parametrize(("basis", "prepare", "measure"), [("x", "RX", "MX"), ("z", "R", "M")])
def test_a_memory_is_a_program(noise, basis, prepare, measure):
    program = f"{prepare} 5; REPEAT {3 + (noise == 'circuit')} {{ TICK }}; {measure} 5; OBSERVABLE_INCLUDE(0) rec[-1]"
    arguments = {"p": 0.01, "noise": noise}
    memory = memory_circuit("cubic", size=3, rounds=4, basis=basis, **arguments)
    assert logical_circuit(program, "cubic", size=3, **arguments) == memory
    assert memory_circuit(toric_code(lattice("cubic", 3)), rounds=4, basis=basis, **arguments) == memory


def operator(pauli, qubits):
    return stim.PauliString("*".join(f"{pauli}{qubit}" for qubit in qubits))


def gates_of(program, code):
    """The circuit without its preparations, in which block b's data qubits start at b times their number."""
    return stim.Circuit("\n".join(str(each) for each in logical_circuit(program, code, p=0) if each.name != "R"))


def test_a_cnot_is_one_on_each_logical_qubit():
    code = toric_code(lattice("cubic", 2))
    gates, n = gates_of("R 0 1; CX 1 0", code), code.num_qubits
    for x, z in zip(*(map(np.array, code.logicals[pauli].lists()) for pauli in "XZ"), strict=True):
        assert gates.has_flow(stim.Flow(input=operator("X", x + n), output=operator("X", [*x, *x + n])))
        assert gates.has_flow(stim.Flow(input=operator("Z", z), output=operator("Z", [*z, *z + n])))


@pytest.mark.parametrize(("name", "size"), [("hadamard-4d", 1), ("hypercubic", 2), ("hypercubic", (2, 2, 3, 2))])
def test_the_4d_hadamard_exchanges_the_checks_and_each_pair_of_observables(name, size):
    code = toric_code(lattice(name, size))
    tableau = gates_of("R 0; H 0", code).to_tableau()
    checks = {
        pauli: {str(operator(pauli, row) * stim.PauliString(code.num_qubits)) for row in each.supports.lists()}
        for pauli, each in code.checks.items()
    }
    assert {str(tableau(stim.PauliString(check))) for check in checks["X"]} == checks["Z"]
    assert tableau * tableau == stim.Tableau(code.num_qubits)
    # This parity is deterministic only if each Z that is read out is the image of the X of the same number.
    program = "RX 0; R 1; CX 0 1; TICK; H 0; TICK; M 0; MX 1; OBSERVABLE_INCLUDE(0) rec[-1] rec[-2]"
    built = logical_circuit(program, name, size=size, p=0.001, noise="circuit").without_noise()
    assert model(built).num_observables == 6
    records = built.compile_sampler(seed=1).sample(200)[:, -code.num_qubits :]
    readouts = records @ code.logicals["X"].matrix(code.num_qubits).T % 2
    assert len(np.unique(readouts, axis=0)) > 50  # Each half is six random bits.


def test_a_fold_can_be_given():
    matrices = [TWISTED_2D.checks[pauli].supports.matrix(20) for pauli in "XZ"]
    program = "RX 0; TICK; H 0; TICK; M 0; OBSERVABLE_INCLUDE(0) rec[-1]"
    with pytest.raises(ValueError, match=r"Line 1 .*'H 0'.*css_code takes one as fold"):
        logical_circuit(program, css_code(*matrices), p=0.01)
    swaps = gates_of("R 0; H 0", TWISTED_2D)[-1].target_groups()
    fold = np.arange(20)
    for a, b in swaps:
        fold[[a.value, b.value]] = b.value, a.value
    assert model(logical_circuit(program, css_code(*matrices, fold=fold), p=0.01)).num_observables == 2


@pytest.mark.parametrize(
    "program",
    [
        BELL,
        "RX 0; R 1; CX 0 1; REPEAT 2 { TICK; CX 1 0 }; M 0; TICK; M 1; OBSERVABLE_INCLUDE(0) rec[-1] rec[-2]",
        "RX 0; R 1; TICK; CX 0 1; H 0; TICK; M 0; TICK; MX 1; OBSERVABLE_INCLUDE(0) rec[-1] rec[-2]",
    ],
)
def test_gates_keep_the_codes_distance(program):
    built = logical_circuit(program, "square", size=4, k=1, p=0.01, noise="depolarizing")
    found = built.search_for_undetectable_logical_errors(
        dont_explore_detection_event_sets_with_size_above=4,
        dont_explore_edges_with_degree_above=4,
        dont_explore_edges_increasing_symptom_degree=False,
    )
    assert len(found) == 4


def test_detectors_are_in_the_frame_after_the_gate():
    """Each detector has one check of its own round, so a data error just before a round stays within its block."""
    built = logical_circuit("RX 0 1; TICK; CX 0 1; TICK; MX 0 1", "cubic", size=3, p=0.01, q=0.02)
    labels = built.get_detector_coordinates()
    flipped = Counter(
        (error.args_copy()[0], *sorted(tuple(labels[each.val][3:]) for each in error.targets_copy()))
        for error in model(built).flattened()
        if error.type == "error"
    )
    data = {(0.01, *[(block, t)] * 4): 81 for block in (0, 1) for t in range(3)}
    chains = [[(0, 0), (0, 1)], [(0, 1), (1, 0), (1, 1)], [(0, 1), (0, 2)], [(1, 1), (1, 2)]]
    assert flipped == data | {(0.02, *chain): 81 for chain in chains}


def test_gates_are_noisy_under_circuit_noise_and_the_other_blocks_wait():
    def gate_layer(noise):
        built = logical_circuit("R 0 1 2 3; CX 0 1; H 2", STEANE, p=0.01, noise=noise)
        parts = stim.Circuit(str(built).split("TICK")[1])
        return [(each.name, *each.gate_args_copy(), len(each.targets_copy())) for each in parts]

    assert gate_layer("depolarizing") == [("CX", 14), ("H", 7)]
    noisy = [("CX", 14), ("DEPOLARIZE2", 0.01, 14), ("H", 7)]
    assert gate_layer("circuit") == [*noisy, ("DEPOLARIZE1", 0.01, 14)]
    assert gate_layer("circuit-no-idle") == [*noisy, ("DEPOLARIZE1", 0.01, 7)]
    assert gate_layer("si1000") == [*noisy, ("DEPOLARIZE1", 0.001, 14)]


def test_a_bell_pair_is_decoded():
    built = logical_circuit(stim.Circuit(BELL), "cubic", size=3, p=0.02)
    assert built.compile_detector_sampler(seed=1).sample(200, separate_observables=True)[1].any(axis=1).mean() > 0.3
    assert failure_rate(built, "tiered-sweep", shots=200) < 0.02


@pytest.mark.parametrize(
    "text",
    [
        "\ufeff" + BELL.replace("\n", "\r\n") + "\r\n",
        BELL.replace("\n", "\r"),
        "# Bell {état}; one\n\n" + BELL.replace("\n", "\t# why }\n  "),
        BELL.lower().replace("cx 0", "CNOT[a#b]\u00a00").replace("mx 0 1", "MX 0\nMX 1").replace("r 1", "RZ 1"),
        str(read_program(BELL)),
    ],
)
def test_the_layout_of_a_program_changes_nothing(text):
    assert str(read_program(text)) == BELL.replace("\n", "; ")
    assert logical_circuit(text, STEANE, p=0.01) == logical_circuit(stim.Circuit(BELL), STEANE, p=0.01)


@pytest.mark.parametrize(
    ("program", "message"),
    [
        ("R 0\n# a phase\nS 0", "Line 3 .*'S 0'.*S is not among"),
        (stim.Circuit("R 0\nREPEAT 2 {\nTICK\nMR 0\n}"), "Line 4 .*MR is not among"),
        ("R 0\nM 0\nDETECTOR rec[-1]", "Line 3 .*DETECTOR is not among"),
        ("R 0\nT 0", "Line 2 .*Stim cannot read it"),
        ("R 0\nCX 0 0", "Line 2 .*Stim cannot read it"),
        ("R 0\nM \uff10", "Line 2 .*character"),
        ("R 0\nM(0.1) 0", "Line 2 .*no noise of its own"),
        ("R 0\nM !0", "Line 2 .*plain numbers"),
        ("R 0 1\nM 0\nCX rec[-1] 1", "Line 3 .*plain numbers"),
        ("R 0\nOBSERVABLE_INCLUDE(0) Z0", "Line 2 .*made of readouts"),
        ("R 0\nCX 0 1", "Line 2 .*block 1 has not been prepared"),
        ("M 0", "Line 1 .*block 0 has not been prepared"),
        ("R 0\nREPEAT 2 {\nM 0\n}", "Line 3 .*measured since"),
        ("R 0\nM 0\nOBSERVABLE_INCLUDE(0) rec[-2]", "Line 3 .*does not exist: 1 come"),
        ("R 0\nREPEAT 2 {\nTICK", "Line 2 .*no closing"),
        ("R 0\n}", "Line 2 .*no REPEAT is open"),
        ("R 0\nH 0", "Line 2 .*no fold-transversal Hadamard"),
        (BELL + "\nOBSERVABLE_INCLUDE(1) rec[-1]", "Line 8 .*observable 1 is not deterministic"),
        ("R 0\nM 0\nOBSERVABLE_INCLUDE(30000) rec[-1]", "Line 3 .*lower index"),
        ("R 0 1\nM 0\nREPEAT 2000 {\nTICK\nOBSERVABLE_INCLUDE(0) rec[-1]\n}", "Line 3 .*do not repeat"),
        ("R 0 1\nM 0\nREPEAT 10000000 {\nTICK\n}\nOBSERVABLE_INCLUDE(0) rec[-1]", "Line 6 .*Stim can look back"),
        ("# nothing", "no block"),
        (None, "stim.Circuit or its text"),
    ],
)
def test_a_refusal_gives_the_line_and_the_reason(program, message):
    with pytest.raises(ValueError, match=message):
        logical_circuit(program, "cubic", size=2, p=0.01)


@pytest.mark.parametrize("form", [np.ndarray.tolist, np.bool_, np.float32, scipy.sparse.coo_matrix])
def test_check_matrices_in_any_form_make_the_same_code(form):
    def memory(x_checks):
        return memory_circuit(css_code(x_checks, HAMMING), rounds=2, p=0.01, noise="circuit", basis="both")

    assert memory(form(HAMMING)) == memory(HAMMING)
    assert model(memory(form(np.vstack([HAMMING, HAMMING[:1], 0 * HAMMING])))).num_observables == 2


def test_a_code_from_matrices_has_the_errors_of_the_same_code_on_its_lattice():
    code = toric_code(lattice("cubic", 3))
    plain = css_code(*(code.checks[pauli].supports.matrix(code.num_qubits) for pauli in "XZ"))
    first, second = (memory_circuit(each, rounds=3, p=0.02) for each in (code, plain))
    assert model(second).num_errors == model(first).num_errors
    assert failure_rate(second, "greedy-sweep", shots=500) < 0.2
    repetition = css_code(np.zeros((0, 3)), [[1, 1, 0], [0, 1, 1]])
    assert len(memory_circuit(repetition, rounds=2, p=0.01, noise="circuit", basis="z").shortest_graphlike_error()) == 3


@pytest.mark.parametrize(
    ("x_checks", "z_checks", "fold", "message"),
    [
        ([[1, 1, 0]], [[1, 1, 0], [0, 1, 1]], None, "X check 0 and Z check 1 share an odd"),
        ([[1, 1]], [[1, 1, 0]], None, "have 2 and 3"),
        ([[1, 2]], [[1, 1]], None, "only 0 and 1; it has 2"),
        ([1, 1], [[1, 1]], None, "x_checks must be a matrix"),
        ([[1, 1]], [[1], [1, 1]], None, "z_checks must be a matrix"),
        ([[1, 1]], [[1, 1]], None, "no logical qubit"),
        (HAMMING, HAMMING, [1, 0, 2, 3, 4, 5, 6][::-1], "fold must"),
        (HAMMING, HAMMING, [0, 1], "fold must"),
    ],
)
def test_bad_check_matrices(x_checks, z_checks, fold, message):
    with pytest.raises(ValueError, match=message):
        css_code(x_checks, z_checks, fold=fold)


def test_a_code_takes_no_arguments_that_would_shape_it():
    for extra in ({"size": 3}, {"k": 1}, {"code": "toric"}):
        with pytest.raises(ValueError, match="A Code is complete"):
            memory_circuit(STEANE, rounds=1, p=0.01, **extra)
    with pytest.raises(ValueError, match="css_code makes a Code"):
        memory_circuit(HAMMING, rounds=1, p=0.01)
