import re
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
import stim
from helpers import circuit, decoder

from sweep_stim import memory_circuit
from sweep_stim.circuits import colour_code, toric_code
from sweep_stim.decoders.qubits import correction_qubits
from sweep_stim.lattices import lattice


def read_out_in_z(built):
    """As other tools write it: a change of basis, and then each qubit measured on its own."""
    lines = str(built).splitlines()
    last = max(i for i, line in enumerate(lines) if line.startswith("MX"))
    qubits = lines[last].split()[1:]
    lines[last : last + 1] = [f"H {' '.join(qubits)}", *(f"M {qubit}\nTICK" for qubit in qubits)]
    return stim.Circuit("\n".join(lines))


def deformed(built):
    """Qubits renumbered, and every other one in the Y basis, where its error is an X."""
    lines = []
    for line in str(built.flattened()).splitlines():
        name, *targets = line.split()
        if name == "MX" or name == "RX" or name.startswith("Z_ERROR"):
            odd = {"MX": "MY", "RX": "RY"}.get(name, name.replace("Z_", "X_"))
            lines += [f"{odd if int(qubit) % 2 else name} {500 - int(qubit)}" for qubit in targets]
        else:
            lines.append(re.sub(r"X(\d+)", lambda m: f"{'XY'[int(m[1]) % 2]}{500 - int(m[1])}", line))
    return stim.Circuit("\n".join(lines))


def with_pauli_observables(rounds, *, observables_last):
    """A memory that never measures its qubits: the checks are measured, and the observables have Pauli targets."""
    code = toric_code(lattice("cubic", 3))
    checks, qubits = code.checks["X"].supports.lists(), " ".join(map(str, range(81)))
    products = " ".join("*".join(f"X{qubit}" for qubit in check) for check in checks)
    detectors = [f"DETECTOR rec[{i - 81}] rec[{i - 162}]" for i in range(81)]
    observables = [
        f"OBSERVABLE_INCLUDE({i}) {' '.join(f'X{qubit}' for qubit in logical)}"
        for i, logical in enumerate(code.logicals["X"].lists())
    ]
    noisy_round = [f"Z_ERROR(0.02) {qubits}", f"MPP(0.02) {products}", *detectors]
    ends = [[f"MPP {products}", *detectors], observables][:: 1 if observables_last else -1]
    lines = [f"MPP {products}", *observables, *noisy_round * (rounds - 1), noisy_round[0], *ends[0], *ends[1]]
    return stim.Circuit("\n".join(lines))


CIRCUITS = {
    "circuit noise": lambda: circuit(size=3, p=0.003, noise="circuit"),
    "both bases in 4D": lambda: circuit("hypercubic", 3, 2, 0.01, noise="depolarizing", basis="both"),
    "colour code": lambda: circuit("bcc", 4, 2, 0.005, code="colour"),
    "boundaries": lambda: circuit("rotated-cubic", 4, 3, 0.003, noise="circuit"),
    "read out in Z": lambda: read_out_in_z(circuit(size=3)),
    "deformed": lambda: deformed(circuit(size=3)),
}


@pytest.mark.parametrize("name", CIRCUITS)
def test_applying_the_correction_in_stim_clears_the_syndrome_and_the_observables(name):
    built = CIRCUITS[name]()
    compiled = decoder(built, "majority-sweep")
    found = correction_qubits(compiled, built)

    def run(corrections):
        simulator = stim.FlipSimulator(batch_size=64, num_qubits=built.num_qubits, seed=1)
        simulator.do(built[: found.position])
        for shot, correction in enumerate(corrections):
            pauli_string = found.pauli_string(correction)
            for qubit in pauli_string.pauli_indices():
                mask = np.zeros((built.num_qubits, 64), bool)
                mask[qubit, shot] = True
                simulator.broadcast_pauli_errors(pauli=pauli_string[qubit], mask=mask)
        simulator.do(built[found.position :].without_noise())
        return simulator.get_detector_flips().T, simulator.get_observable_flips().T

    events, flips = run([])
    _, corrections, converged = compiled.decode_batch(events, return_correction=True, return_converged=True)
    after, flips_after = run(corrections)
    of_check = compiled.detector_checks[:, None] == np.arange(compiled.check_matrix.shape[0])
    assert flips.any(axis=1).mean() > 0.1
    assert converged.mean() > 0.9
    assert not (after[converged] @ of_check.astype(float) % 2).any()
    assert flips_after.any(axis=1).mean() < 0.05


def test_each_qubit_appears_once_for_each_basis_that_is_swept():
    built = CIRCUITS["both bases in 4D"]()
    found = correction_qubits(decoder(built), built.without_noise())
    assert sorted(zip(found.qubits, found.paulis, strict=True)) == [(q, pauli) for q in range(486) for pauli in "XZ"]


@pytest.mark.parametrize("rounds", [1, 4])
@pytest.mark.parametrize("observables_last", [False, True])
def test_observables_with_pauli_targets(rounds, observables_last):
    built = with_pauli_observables(rounds, observables_last=observables_last)
    found = correction_qubits(decoder(built), built)
    assert sorted(zip(found.qubits, found.paulis, strict=True)) == [(qubit, "Z") for qubit in range(81)]
    assert found.position == max(i for i, each in enumerate(built) if each.name == "Z_ERROR") + 1


def renumbered(built):
    """The same circuit with its qubits in reverse, so that the ancillas come first."""
    last, lines = built.num_qubits - 1, str(built).splitlines()
    targets = re.compile(r"(?<=[ XYZ])\d+(?![^(]*\))")
    return stim.Circuit(
        "\n".join(s if "REPEAT" in s else targets.sub(lambda m: str(last - int(m[0])), s) for s in lines)
    )


@pytest.mark.filterwarnings("ignore:.*hook errors")
@pytest.mark.parametrize("basis", ["x", "z", "both"])
@pytest.mark.parametrize(("noise", "looped"), [("depolarizing", True), ("circuit", True), ("circuit", False)])
@pytest.mark.parametrize("name", ["cubic", "open-cubic", "tetrahedral"])
def test_columns_of_both_bases_are_found_on_the_data_qubits(name, noise, looped, basis):
    code = (colour_code if name == "tetrahedral" else toric_code)(lattice(name, 3))
    built, n = memory_circuit(code, rounds=3, p=0.001, noise=noise, basis=basis), code.num_qubits
    built = renumbered(built if looped else built.flattened())
    centres = [tuple(centre) for pauli in "XZ" for centre in code.checks[pauli].centres.round(6)]
    labels = np.array(list(built.get_detector_coordinates().values())).round(6)
    kept = {"x": "X", "z": "Z", "both": "XZ"}[basis]
    logicals = scipy.sparse.block_diag(
        [code.logicals[pauli].matrix(n)[: None if pauli in kept else 0] for pauli in "XZ"]
    )
    columns = SimpleNamespace(
        num_detectors=built.num_detectors,
        check_matrix=scipy.sparse.block_diag([code.checks[pauli].supports.matrix(n) for pauli in "XZ"]),
        observable_matrix=logicals,
        detector_checks=np.array([centres.index(tuple(label[:-1])) for label in labels]),
    )
    found = correction_qubits(columns, built)
    assert found.paulis.tolist() == ["Z"] * n + ["X"] * n
    # Two qubits with the same checks and observables have the same column, and either will do.
    table = scipy.sparse.vstack([columns.check_matrix, logicals]).toarray()
    qubits = built.num_qubits - 1 - found.qubits
    assert qubits.max() < n
    assert np.array_equal(table[:, qubits + np.repeat([0, n], n)], table)


def test_another_circuit_is_refused():
    compiled = decoder(circuit(size=(3, 3, 4)))
    with pytest.raises(ValueError, match="the circuit that the model came from"):
        correction_qubits(compiled, circuit(size=3))
    with pytest.raises(ValueError, match="another circuit"):
        correction_qubits(compiled, circuit(size=(4, 3, 3)))
