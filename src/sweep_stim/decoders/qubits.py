"""Says which qubit and Pauli each column of a correction is, by trying each in the circuit."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
import numpy.typing as npt
import stim

from sweep_stim._base.arrays import Indices
from sweep_stim.dem.sources import from_any_stim, model_of

_PAULIS = "XZY"  # In order of preference, where two have the same effect.
# An error that `_probe` has tagged with its position, qubit and Pauli, and then what it flips.
_PROBE = re.compile(r"^ *error\[(\d+) (\d+) (\w)\]\S* (.*)", re.MULTILINE)


class CorrectionQubits(NamedTuple):
    """The qubit and the Pauli of each column of a correction.

    Attributes:
        qubits: Shape (columns,): each column's qubit, as numbered in the circuit.
        paulis: Shape (columns,): "X", "Y" or "Z".
        position: The correction acts between `circuit[:position]` and `circuit[position:]`. It is the latest place
            that will do: in a memory experiment, just before the final measurement, and after any change of basis.
            If a column is of the basis that this measurement cannot see, it is before the last round, or its loop.
    """

    qubits: Indices
    paulis: npt.NDArray[np.str_]
    position: int

    def pauli_string(self, correction: npt.ArrayLike) -> stim.PauliString:
        """The operator that one shot's correction, of shape (columns,), stands for."""
        bits = np.asarray(correction)
        if bits.shape != self.qubits.shape:
            raise ValueError(f"Give one shot's correction, unpacked, of shape {self.qubits.shape}; got {bits.shape}.")
        size = int(self.qubits.max(initial=-1)) + 1
        xs, zs = (np.bincount(self.qubits[(bits != 0) & (self.paulis != other)], minlength=size) for other in "ZX")
        return stim.PauliString.from_numpy(xs=xs % 2 == 1, zs=zs % 2 == 1)


class HasColumns(Protocol):
    """The properties of a compiled decoder that say what each column of its corrections flips."""

    @property
    def num_detectors(self) -> int: ...

    @property
    def check_matrix(self) -> Any: ...

    @property
    def observable_matrix(self) -> Any: ...

    @property
    def detector_checks(self) -> Indices: ...


_Pauli = tuple[int, str]  # A qubit, and "X", "Y" or "Z".
_Column = tuple[frozenset[int], frozenset[int]]  # Rows of the check matrix, summed over the rounds; and observables.


class _Effect(NamedTuple):
    """The checks and observables that a Pauli flips, among those that corrections can flip; and how many others."""

    column: _Column = (frozenset(), frozenset())
    num_others: int = 0


def correction_qubits(decoder: HasColumns, circuit: stim.Circuit) -> CorrectionQubits:
    """The qubit and Pauli of each column of the decoder's corrections.

    Args:
        decoder: Compiled for the circuit's model.
        circuit: With or without its noise.

    Raises:
        ValueError: The circuit is another one, or some column is no single qubit's error.

    >>> import sweep_stim
    >>> circuit = sweep_stim.memory_circuit("cubic", size=3, rounds=2, p=0.01)
    >>> found = correction_qubits(sweep_stim.compile_decoder_for_dem(circuit.detector_error_model()), circuit)
    >>> len(set(found.qubits)), set(found.paulis.tolist()), circuit[found.position].name
    (81, {'Z'}, 'MX')
    """
    circuit = from_any_stim(circuit)
    if not isinstance(circuit, stim.Circuit):
        raise ValueError(f"Expected the stim.Circuit, since a model names no qubits; got {type(circuit).__name__}.")
    if circuit.num_detectors != decoder.num_detectors:
        raise ValueError(
            f"The circuit has {circuit.num_detectors} detectors and the decoder's model has {decoder.num_detectors}. "
            "Pass the circuit that the model came from."
        )
    columns = list(zip(_column_sets(decoder.check_matrix), _column_sets(decoder.observable_matrix), strict=True))
    # Walk back from the end of the circuit, until every column is the effect of some Pauli at one position.
    effects: dict[_Pauli, _Effect] = defaultdict(_Effect)
    candidates: dict[_Column, set[_Pauli]] = {column: set() for column in columns}
    missing = set(columns)
    for position, changed in _effects_from_the_end(circuit, decoder):
        for pauli, effect in changed.items():
            before, effects[pauli] = effects[pauli].column, effect
            if before in candidates:
                candidates[before].discard(pauli)
                if not candidates[before]:
                    missing.add(before)
            if effect.column in candidates:
                candidates[effect.column].add(pauli)
                missing.discard(effect.column)
        if not missing:
            chosen = [_least_disturbing(candidates[column], effects) for column in columns]
            qubits = np.array([qubit for qubit, _ in chosen], np.int64)
            return CorrectionQubits(qubits, np.array([name for _, name in chosen], np.str_), position)
    raise ValueError(
        "At no place in this circuit is every column of the correction one qubit's error. Either the model came from "
        "another circuit, or it has no lattice, and then the columns are its errors: to locate those, use Stim's "
        "explain_detector_error_model_errors."
    )


def _least_disturbing(paulis: set[_Pauli], effects: dict[_Pauli, _Effect]) -> _Pauli:
    """The Pauli that flips the least else. If several do, one on a data qubit rather than on an ancilla.

    A data qubit on a boundary can flip the same one check as that check's ancilla does. But a Pauli leaves a fresh
    ancilla as it is, and all three disturb a data qubit.
    """

    def rank(pauli: _Pauli) -> tuple[int, ...]:
        qubit, name = pauli
        num_harmless = sum(effects[qubit, each] == _Effect() for each in _PAULIS)
        return effects[pauli].num_others, num_harmless, _PAULIS.index(name), qubit

    return min(paulis, key=rank)


def _effects_from_the_end(circuit: stim.Circuit, decoder: HasColumns) -> Iterator[tuple[int, dict[_Pauli, _Effect]]]:
    """Each operation's position, last first, with the effect of each Pauli on its qubits just before it.

    A Pauli's effect changes only at an operation on its qubit. The answer is usually at the last operation, so the
    operations are probed in batches that double.
    """
    yield len(circuit), {}
    operations = _operations_from_the_end(circuit)
    size = 1
    while batch := dict(operation for _, operation in zip(range(size), operations, strict=False)):
        found = _probe(circuit, batch, decoder)
        for position, qubits in batch.items():
            paulis = [(qubit, name) for qubit in qubits for name in _PAULIS]
            yield position, {pauli: found.get((position, pauli), _Effect()) for pauli in paulis}
        size *= 2


def _operations_from_the_end(circuit: stim.Circuit) -> Iterator[tuple[int, set[int]]]:
    """The position and the qubits of each gate, measurement, reset, loop and observable with Pauli targets."""
    for position in reversed(range(len(circuit))):
        if qubits := _qubits_of(circuit[position]):
            yield position, qubits


def _qubits_of(instruction: stim.CircuitInstruction | stim.CircuitRepeatBlock) -> set[int]:
    if isinstance(instruction, stim.CircuitRepeatBlock):
        return set().union(*map(_qubits_of, instruction.body_copy()))
    gate = stim.gate_data(instruction.name)
    if not (gate.is_unitary or gate.is_reset or gate.produces_measurements or gate.name == "OBSERVABLE_INCLUDE"):
        return set()
    return {target.qubit_value for target in instruction.targets_copy()} - {None}


def _probe(
    circuit: stim.Circuit, operations: dict[int, set[int]], decoder: HasColumns
) -> dict[tuple[int, _Pauli], _Effect]:
    """Puts a tagged error of each kind before each operation, in a circuit with no other noise, and reads its model."""
    probed, done = stim.Circuit(), 0
    for position in sorted(operations):
        probed += circuit[done:position].without_noise()
        errors = [f"{name}_ERROR[{position} {q} {name}](0.1) {q}" for q in operations[position] for name in _PAULIS]
        probed.append_from_stim_program_text("\n".join(errors))
        done = position
    probed += circuit[done:].without_noise()

    corrected = set(decoder.observable_matrix.nonzero()[0].tolist())
    effects = {}
    for position, qubit, name, targets in _PROBE.findall(str(model_of(probed).flattened())):
        rows = Counter(int(decoder.detector_checks[int(each[1:])]) for each in targets.split() if each[0] == "D")
        observables = frozenset(int(each[1:]) for each in targets.split() if each[0] == "L")
        checks = frozenset(row for row, count in rows.items() if row >= 0 and count % 2)
        num_others = rows[-1] + len(observables - corrected)
        effects[int(position), (int(qubit), name)] = _Effect((checks, observables & corrected), num_others)
    return effects


def _column_sets(matrix: Any) -> list[frozenset[int]]:
    return [frozenset(column) for column in matrix.T.tolil().rows]
