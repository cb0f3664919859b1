"""Writes a memory experiment's text, which Stim parses far faster than it appends instructions.

sinter resumes a stored run only if the circuit is the same, so the text for given arguments must never change.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from sweep_stim._base.arrays import Floats, Indices
from sweep_stim._base.ragged import Ragged
from sweep_stim.circuits.codes import Code
from sweep_stim.circuits.noise import Noise
from sweep_stim.circuits.schedule import Layer

_FLIP = {"X": "Z_ERROR", "Z": "X_ERROR"}  # What spoils a qubit that was prepared in each basis.
Outcomes = dict[str, Ragged]  # For each Pauli, the measurements whose parity is each check's outcome.


class MemoryWriter:
    """Writes one experiment. Qubits are numbered: data, X ancillas, Z ancillas, reference qubits.

    Args:
        kept: The Paulis whose logical operators are the observables: "X", "Z" or "XZ".
    """

    def __init__(
        self, code: Code, noise: Noise, kept: str, schedule: Callable[[Code, Sequence[str]], list[Layer]]
    ) -> None:
        self._code, self._noise, self._kept = code, noise, kept
        self._paulis = [pauli for pauli in "XZ" if pauli in kept + noise.model.detected_by]
        self._data = np.arange(code.num_qubits)
        self._num_qubits = code.num_qubits
        self._ancillas: dict[str, Indices] = {}
        for pauli in self._paulis if noise.model.with_ancillas else ():
            self._ancillas[pauli] = self._num_qubits + np.arange(code.checks[pauli].supports.num_rows)
            self._num_qubits += len(self._ancillas[pauli])
        self._layers = schedule(code, self._paulis) if self._ancillas else []
        self._detector_prefixes = {pauli: _detector_prefixes(code.checks[pauli].centres) for pauli in self._paulis}

        self._lines: list[str] = []
        self._num_measured = 0  # With the body of a REPEAT counted once, since records count back from the latest.
        self._previous: Outcomes = {}

    def experiment(self, rounds: int) -> str:
        """Preparation, the noisy measurements of the checks, and readout."""
        # To keep both bases, each logical qubit forms a Bell pair with a noiseless reference qubit.
        in_bell_pairs = len(self._kept) == 2
        # Without ancillas, the readout is the last round's measurement.
        cycles = rounds if self._ancillas else rounds - 1
        if in_bell_pairs:
            self._previous = self._measure_perfectly()
        else:
            self._prepare(self._kept, self._data)
            if cycles:  # The first cycle has none before it to compare with, so it stands outside the loop.
                self._cycle()
                cycles -= 1
        if cycles:
            self._lines.append(f"REPEAT {cycles} {{")
            self._cycle()
            self._lines.append("}")
        if not self._ancillas:
            self._faults(self._data, self._noise.p)
        self._lines.append("TICK")
        if in_bell_pairs:
            self._detectors(self._measure_perfectly())
        else:
            self._read_out()
        return "\n".join(self._lines)

    def _prepare(self, pauli: str, qubits: Indices) -> None:
        self._gate(f"R{pauli}", qubits)
        if self._ancillas:
            self._channel(_FLIP[pauli], [self._noise.p * self._noise.model.reset_rate], qubits)

    def _cycle(self) -> None:
        """One noisy measurement of every check. Nothing is measured after the checks, so every cycle looks alike."""
        self._lines.append("TICK")
        if self._ancillas:
            outcomes = self._extract_syndrome()
        else:
            self._faults(self._data, self._noise.p)
            outcomes = self._measure_checks(self._noise.q)
        self._detectors(outcomes)
        self._lines.append(f"SHIFT_COORDS({'0, ' * self._code.lattice.dimension}1)")

    def _extract_syndrome(self) -> Outcomes:
        """Resets the ancillas, couples them to the data, and measures them."""
        idle_rate = self._noise.p * self._noise.model.idle_rate
        readout_idle_rates = idle_rate, self._noise.p * self._noise.model.readout_idle_rate
        for pauli, ancillas in self._ancillas.items():
            self._prepare(pauli, ancillas)
        for rate in readout_idle_rates:
            self._faults(self._data, rate)
        for layer in self._layers:
            pairs = np.vstack([self._controls_and_targets(pauli, couplings) for pauli, couplings in layer.items()])
            self._lines.append("TICK")
            self._gate("CX", pairs)
            self._faults(pairs, self._noise.p)
            self._faults(np.setdiff1d(np.arange(self._num_qubits), pairs), idle_rate)
        self._lines.append("TICK")
        for rate in readout_idle_rates:
            self._erasures(self._data, rate)
        outcomes = {
            pauli: Ragged.singletons(self._measure(pauli, ancillas)) for pauli, ancillas in self._ancillas.items()
        }
        for rate in readout_idle_rates:
            self._channel(*self._noise.pauli_channel(1, rate), self._data)
        return outcomes

    def _controls_and_targets(self, pauli: str, couplings: Indices) -> Indices:
        ancillas, data = self._ancillas[pauli][couplings[:, 0]], couplings[:, 1]
        return np.column_stack([ancillas, data] if pauli == "X" else [data, ancillas])

    def _measure_perfectly(self) -> Outcomes:
        """Measures each logical operator jointly with its reference qubit, and then every check."""
        for i, (pauli, logicals) in enumerate(self._code.logicals.items()):
            with_references = logicals.hstack(Ragged.identity(logicals.num_rows), self._num_qubits)
            self._observables(self._measure_products(pauli, with_references, 0), first=i * logicals.num_rows)
        return self._measure_checks(0)

    def _read_out(self) -> None:
        records = self._measure(self._kept, self._data)
        checks, logicals = self._code.checks[self._kept].supports, self._code.logicals[self._kept]
        self._detectors({self._kept: Ragged(checks.starts, records[checks.items])})
        self._observables(Ragged(logicals.starts, records[logicals.items]))

    def _detectors(self, outcomes: Outcomes) -> None:
        """A detector for each check whose outcome is known: from the cycle before, or from the preparation."""
        for pauli, records in outcomes.items():
            if pauli in self._previous:
                self._annotate(self._detector_prefixes[pauli], records.hstack(self._previous[pauli]))
            elif pauli == self._kept:
                self._annotate(self._detector_prefixes[pauli], records)
        self._previous = outcomes

    def _faults(self, locations: Indices, rate: float) -> None:
        """Noise on qubits, shape (n,), or on the pairs of two-qubit gates, shape (n, 2)."""
        self._erasures(locations, rate)
        self._channel(*self._noise.pauli_channel(locations.ndim, rate), locations)

    def _erasures(self, locations: Indices, rate: float) -> None:
        if erasure_rate := self._noise.erasure_rate(locations.ndim, rate):
            self._channel("HERALDED_ERASE", [erasure_rate], locations)
            self._annotate(["DETECTOR "] * locations.size, Ragged.singletons(self._new_records(locations.size)))

    def _measure(self, pauli: str, qubits: Indices) -> Indices:
        self._gate(_with_rate(f"M{pauli}", self._noise.q if self._ancillas else 0), qubits)
        return self._new_records(len(qubits))

    def _measure_checks(self, rate: float) -> Outcomes:
        return {pauli: self._measure_products(pauli, self._code.checks[pauli].supports, rate) for pauli in self._paulis}

    def _measure_products(self, pauli: str, supports: Ragged, rate: float) -> Ragged:
        self._lines.append(f"{_with_rate('MPP', rate)} {' '.join(_format_rows(supports, pauli + '{}', '*'))}")
        return Ragged.singletons(self._new_records(supports.num_rows))

    def _new_records(self, count: int) -> Indices:
        self._num_measured += count
        return np.arange(self._num_measured - count, self._num_measured)

    def _observables(self, records: Ragged, first: int = 0) -> None:
        self._annotate([f"OBSERVABLE_INCLUDE({first + i}) " for i in range(records.num_rows)], records)

    def _annotate(self, prefixes: Iterable[str], records: Ragged) -> None:
        """Writes a line for each row of measurements: its prefix, such as `DETECTOR`, and then their `rec` targets."""
        lookbacks = Ragged(records.starts, self._num_measured - records.items)
        targets = _format_rows(lookbacks, "rec[-{}]", " ")
        self._lines += [prefix + each for prefix, each in zip(prefixes, targets, strict=True)]

    def _channel(self, name: str, rates: list[float], qubits: Indices) -> None:
        if any(rates):
            self._gate(f"{name}({', '.join(map(repr, rates))})", qubits)

    def _gate(self, name: str, qubits: Indices) -> None:
        if qubits.size:
            self._lines.append(f"{name} {' '.join(map(str, qubits.ravel().tolist()))}")


def _with_rate(measurement: str, rate: float) -> str:
    return f"{measurement}({rate!r})" if rate else measurement


def _format_rows(rows: Ragged, template: str, separator: str) -> list[str]:
    """Each row's items, put into the template and joined. Each number is formatted once, for speed."""
    lowest = int(rows.items.min()) if len(rows.items) else 0
    formatted = np.array([template.format(i) for i in range(lowest, rows.items.max(initial=0) + 1)], object)
    words, starts = formatted[rows.items - lowest].tolist(), rows.starts.tolist()
    return [separator.join(words[starts[i] : starts[i + 1]]) for i in range(rows.num_rows)]


def _detector_prefixes(centres: Floats) -> list[str]:
    """The start of each check's `DETECTOR` line. Its coordinates are the check's centre and then the round."""
    values, inverse = np.unique(centres, return_inverse=True)
    words = np.array([f"{value:.12g}" for value in values], object)[inverse.reshape(centres.shape)]
    return [f"DETECTOR({', '.join(row)}, 0) " for row in words.tolist()]
