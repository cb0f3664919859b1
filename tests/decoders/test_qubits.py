import re

import numpy as np
import pytest
import stim
from helpers import circuit, decoder

from sweep_stim.decoders.qubits import correction_qubits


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


def test_another_circuit_is_refused():
    compiled = decoder(circuit(size=(3, 3, 4)))
    with pytest.raises(ValueError, match="the circuit that the model came from"):
        correction_qubits(compiled, circuit(size=3))
    with pytest.raises(ValueError, match="another circuit"):
        correction_qubits(compiled, circuit(size=(4, 3, 3)))
