"""Stim circuits for memory experiments."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real

import numpy as np
import stim

from sweep_stim import lattices
from sweep_stim._base.arrays import Array
from sweep_stim._base.ragged import Ragged
from sweep_stim.circuits.codes import Code, colour_code, toric_code
from sweep_stim.circuits.schedule import cnot_layers
from sweep_stim.circuits.table import BASES as BASES
from sweep_stim.circuits.table import CODES as CODES
from sweep_stim.circuits.table import NOISE
from sweep_stim.circuits.table import NOISE_MODELS as NOISE_MODELS

_FLIP = {"X": "Z_ERROR", "Z": "X_ERROR"}


def memory_circuit(
    lattice: str | lattices.CellComplex,
    *,
    size: int | Sequence[int] | None = None,
    rounds: int,
    p: float,
    q: float | None = None,
    noise: str = "phase-flip",
    basis: str | None = None,
    code: str = "toric",
    k: int | None = None,
    dimension: int | None = None,
) -> stim.Circuit:
    """A memory experiment. Each detector's coordinates are its check's centre and then its round.

    Args:
        lattice: A name from `sweep_stim.lattices.NAMES`, or a cell complex.
        size: The linear size L of a named lattice, or one size for each axis.
        rounds: The paper's N_cyc: layers of data noise, each followed by a noisy measurement except
            the last, which is perfect. 1 is code capacity. With circuit noise: cycles of syndrome
            extraction before a noisy readout of the data, as in `stim gen`.
        p: The error rate.
        q: The measurement error rate. Defaults to p.
        noise: "phase-flip", "bit-flip", "depolarizing" or "circuit".
        basis: "x" keeps the logical X operators, which phase flips threaten, and "z" the logical Z.
            "both" keeps the two, in Bell pairs with noiseless reference qubits. Defaults to "z" for
            bit flips and to "x" otherwise.
        code: "toric" or "colour".
        k: The toric code's qubits are on k-cells. Defaults to 2.
        dimension: Of a hypercubic or Freudenthal lattice. Defaults to 4.

    >>> memory_circuit("cubic", size=4, rounds=5, p=0.01).num_detectors
    960
    """
    basis = basis or ("z" if noise == "bit-flip" else "x")
    q = p if q is None else q
    for name, value, choices in (("noise", noise, NOISE_MODELS), ("basis", basis, BASES), ("code", code, CODES)):
        if value not in choices:
            raise ValueError(f"{name} must be one of {', '.join(choices)}; got {value!r}.")
    for name, rate in (("p", p), ("q", q)):
        if not isinstance(rate, Real) or not 0 <= float(rate) <= 0.5:
            raise ValueError(f"{name} must be a probability from 0 to 0.5 (1% is 0.01); got {rate!r}.")
    if not isinstance(rounds, int | np.integer) or rounds < 1:
        raise ValueError(f"rounds must be a whole number, at least 1; got {rounds!r}.")
    if isinstance(lattice, str):
        if size is None:
            raise ValueError(f"The {lattice} lattice needs a size, such as size=8.")
        lattice = lattices.lattice(lattice, size, dimension=dimension)
    elif size is not None or dimension is not None:
        raise ValueError("A cell complex has its own size and dimension: leave those arguments out.")
    if code == "colour" and k is not None:
        raise ValueError("The colour code's qubits are always tetrahedra: leave k out.")
    built = colour_code(lattice) if code == "colour" else toric_code(lattice, 2 if k is None else k)
    writer = _Writer(built, noise, "XZ" if basis == "both" else basis.upper(), float(p), float(q))
    return stim.Circuit(writer.experiment(int(rounds) - (noise != "circuit")))


class _Writer:
    """Writes the circuit's text, which Stim parses far faster than it appends instructions."""

    def __init__(self, code: Code, noise: str, kept: str, p: float, q: float) -> None:
        self.code, self.kept, self.p, self.q = code, kept, p, q
        self.channel, detecting = NOISE[noise]
        self.with_ancillas = noise == "circuit"
        self.counts = {
            pauli: checks.supports.num_rows for pauli, checks in code.checks.items() if pauli in kept + detecting
        }
        self.total = sum(self.counts.values())
        self.first = {"X": 0, "Z": self.counts.get("X", 0)}
        self.data = np.arange(code.num_qubits)
        self.heads = {pauli: _detector_heads(code.checks[pauli].centres) for pauli in self.counts}
        self.shift = f"SHIFT_COORDS({'0, ' * code.lattice.dimension}1)"

    def experiment(self, cycles: int) -> str:
        """Preparation, `cycles` noisy measurements of the checks, and readout."""
        both = len(self.kept) == 2
        lines = self._perfect_measurement() if both else self._prepare(self.kept, self.data)
        measured = both
        if cycles:
            cycle = self._extraction() if self.with_ancillas else self._noisy_measurement()
            later = "\n".join([*cycle, *self._comparisons(), self.shift])
            if not both:
                lines += [*cycle, *self._detectors(self.kept, self._records(self.kept, 0)), self.shift]
                cycles -= 1
            if cycles:
                lines.append(f"REPEAT {cycles} {{\n{later}\n}}")
            measured = True
        if not self.with_ancillas:
            lines.append(_gate(self.channel, self.data, self.p))
        return "\n".join(lines + (self._bell_readout() if both else self._readout(measured)))

    def _prepare(self, pauli: str, qubits: Array) -> list[str]:
        return [_gate(f"R{pauli}", qubits), _gate(_FLIP[pauli], qubits, self.p * self.with_ancillas)]

    def _products(self, pauli: str, supports: Ragged, rate: float) -> str:
        names = np.array([f"{pauli}{q}" for q in range(supports.items.max(initial=0) + 1)], object)
        return f"MPP{f'({rate!r})' if rate else ''} " + " ".join(_join(supports, names[supports.items], "*"))

    def _noisy_measurement(self) -> list[str]:
        products = [self._products(pauli, self.code.checks[pauli].supports, self.q) for pauli in self.counts]
        return ["TICK", _gate(self.channel, self.data, self.p), *products]

    def _extraction(self) -> list[str]:
        """Resets the ancillas, couples the X checks and then the Z checks, and measures the ancillas."""
        ancillas = {pauli: len(self.data) + self.first[pauli] + np.arange(n) for pauli, n in self.counts.items()}
        data_idles = _gate("DEPOLARIZE1", self.data, self.p)
        lines = ["TICK", *(line for item in ancillas.items() for line in self._prepare(*item)), data_idles]
        for pauli, qubits in ancillas.items():
            for layer in cnot_layers(self.code, pauli):
                pairs = np.column_stack([qubits[layer[:, 0]], layer[:, 1]])[:, :: 1 if pauli == "X" else -1]
                idle = np.setdiff1d(np.arange(len(self.data) + self.total), pairs)
                lines += ["TICK", _gate("CX", pairs), _gate("DEPOLARIZE2", pairs, self.p)]
                lines.append(_gate("DEPOLARIZE1", idle, self.p))
        measure = [_gate(f"M{pauli}", qubits, self.q or None) for pauli, qubits in ancillas.items()]
        return [*lines, "TICK", *measure, data_idles]

    def _perfect_measurement(self) -> list[str]:
        """Measures each logical operator jointly with its reference qubit, and then every check."""
        lines = []
        for i, (pauli, logicals) in enumerate(self.code.logicals.items()):
            n = logicals.num_rows
            joint = logicals.beside(Ragged.identity(n), len(self.data) + self.total * self.with_ancillas)
            lines.append(self._products(pauli, joint, 0))
            lines += [f"OBSERVABLE_INCLUDE({i * n + j}) rec[{j - n}]" for j in range(n)]
        return lines + [self._products(pauli, self.code.checks[pauli].supports, 0) for pauli in self.counts]

    def _bell_readout(self) -> list[str]:
        between = 2 * self.code.logicals["X"].num_rows
        return ["TICK", *self._perfect_measurement(), *self._comparisons(between)]

    def _readout(self, measured: bool) -> list[str]:
        n = len(self.data)
        supports = self.code.checks[self.kept].supports
        records = Ragged(supports.starts, n - supports.items)
        if measured:
            records = records.beside(self._records(self.kept, n))
        lines = ["TICK", _gate(f"M{self.kept}", self.data, self.q * self.with_ancillas or None)]
        lines += self._detectors(self.kept, records)
        for i, support in enumerate(self.code.logicals[self.kept].lists()):
            lines.append(f"OBSERVABLE_INCLUDE({i}) " + " ".join(f"rec[{q - n}]" for q in support))
        return lines

    def _records(self, pauli: str, since: int) -> Ragged:
        """How far back each check's outcome is, when `since` measurements have followed its cycle."""
        n = self.counts[pauli]
        return Ragged(np.arange(n + 1), since + self.total - self.first[pauli] - np.arange(n))

    def _comparisons(self, between: int = 0) -> list[str]:
        return [
            line
            for pauli in self.counts
            for line in self._detectors(
                pauli, self._records(pauli, 0).beside(self._records(pauli, self.total + between))
            )
        ]

    def _detectors(self, pauli: str, records: Ragged) -> list[str]:
        names = np.array([f"rec[-{i}]" for i in range(records.items.max(initial=0) + 1)], object)
        targets = _join(records, names[records.items], " ")
        return [head + tail for head, tail in zip(self.heads[pauli], targets, strict=True)]


def _gate(name: str, qubits: Array, rate: float | None = None) -> str:
    if rate == 0 or not qubits.size:
        return ""
    return f"{name}{'' if rate is None else f'({rate!r})'} " + " ".join(map(str, qubits.ravel().tolist()))


def _join(rows: Ragged, words: Array, separator: str) -> list[str]:
    flat, starts = words.tolist(), rows.starts.tolist()
    return [separator.join(flat[starts[i] : starts[i + 1]]) for i in range(rows.num_rows)]


def _detector_heads(centres: Array) -> list[str]:
    values, inverse = np.unique(centres, return_inverse=True)
    words = np.array([f"{value:.12g}" for value in values], object)[inverse.reshape(centres.shape)]
    return [f"DETECTOR({', '.join(row)}, 0) " for row in words.tolist()]
