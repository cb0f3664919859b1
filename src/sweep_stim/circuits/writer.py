"""Writes a program on blocks of a code as a noisy circuit's text, which Stim parses far faster than it appends.

sinter resumes a stored run only if the circuit is the same, so the text for given arguments must never change.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Floats, Indices
from sweep_stim._base.ragged import Ragged
from sweep_stim.circuits.codes import Code, Fold
from sweep_stim.circuits.program import GATES, PREPARATIONS, READOUTS, Program, Step
from sweep_stim.circuits.schedule import Layer
from sweep_stim.circuits.table import Noise

_FLIP = {"X": "Z_ERROR", "Z": "X_ERROR"}  # What spoils a qubit that was prepared in each basis.
_MAX_LOOKBACK = 2**24 - 1
_MAX_PASSES = 1000  # A loop that has not become periodic after this many passes is refused.


class Outcome(NamedTuple):
    """One block's measurements of all its checks of one Pauli type, or in a readout of all its data qubits."""

    first_record: int
    pauli: str
    is_readout: bool = False


class Expectations:
    """What each live block's checks should give when they are next measured.

    A transversal gate acts alike on every check, so one sum stands for all of a block's checks of one Pauli type.
    Its terms are earlier outcomes, and unknowns, which are numbered. An unknown stands for the random values that
    a preparation leaves in the checks of the other type. A term of the other type is read through the fold.
    """

    def __init__(self, paulis: Sequence[str]) -> None:
        self._paulis = paulis
        self._sums: dict[tuple[int, str], frozenset[Outcome | int]] = {}
        self._unknowns = itertools.count()

    def prepare(self, block: int, basis: str | None) -> None:
        """With no basis, all the block's checks are random."""
        for pauli in self._paulis:
            self._sums[block, pauli] = frozenset(() if pauli == basis else [next(self._unknowns)])

    def discard(self, block: int) -> None:
        for pauli in self._paulis:
            del self._sums[block, pauli]

    def cnot(self, control: int, target: int) -> None:
        for pauli in self._paulis:
            changed, added = (control, target) if pauli == "X" else (target, control)
            self._sums[changed, pauli] ^= self._sums[added, pauli]

    def hadamard(self, block: int) -> None:
        self._sums[block, "X"], self._sums[block, "Z"] = self._sums[block, "Z"], self._sums[block, "X"]

    def measure(self, block: int, outcome: Outcome) -> list[Outcome] | None:
        """The earlier outcomes whose sum should equal this one, latest first, or None if it is random."""
        expected = self._sums[block, outcome.pauli]
        self._sums[block, outcome.pauli] = frozenset([outcome])
        unknowns = [term for term in expected if isinstance(term, int)]
        if not unknowns:
            return sorted((term for term in expected if isinstance(term, Outcome)), reverse=True)
        # The outcome reveals one unknown, which gates may have spread to other blocks.
        revealed = max(unknowns)
        for key, terms in self._sums.items():
            if revealed in terms:
                self._sums[key] = terms ^ expected ^ {outcome}
        return None

    def shift(self, num_records: int) -> None:
        """Makes every outcome later by this many measurements."""
        self._sums = {key: frozenset(_later(term, num_records) for term in terms) for key, terms in self._sums.items()}

    def seen_from(self, record: int) -> Hashable:
        """A value that is equal at two places in the circuit if the same detectors follow from both."""
        unknowns = sorted({term for terms in self._sums.values() for term in terms if isinstance(term, int)})
        return frozenset(
            (key, unknowns.index(term) if isinstance(term, int) else _later(term, -record))
            for key, terms in self._sums.items()
            for term in terms
        )


def _later(term: Outcome | int, num_records: int) -> Outcome | int:
    return term if isinstance(term, int) else term._replace(first_record=term.first_record + num_records)


class CircuitWriter:
    """Writes one circuit. Qubits are numbered block by block: data, X ancillas, Z ancillas. Reference qubits follow.

    Args:
        kept: The Paulis whose checks are measured even if they detect none of the noise.
        fold: The code's fold, if the program has a Hadamard.
    """

    def __init__(
        self,
        program: Program,
        code: Code,
        noise: Noise,
        schedule: Callable[[Code, Sequence[str]], list[Layer]],
        kept: str,
        fold: Fold | None = None,
    ) -> None:
        self._program, self._code, self._noise, self._fold = program, code, noise, fold
        self._paulis = [pauli for pauli in "XZ" if pauli in kept + noise.model.detected_by]
        self._logicals = dict(code.logicals)
        if fold is not None:  # The Hadamard then exchanges the two operators of each number, as it does on one qubit.
            self._logicals["Z"] = code.logicals["X"].relabelled_mod2(fold.qubits)

        self._data = np.arange(code.num_qubits)  # These and the ancillas are numbered within a block.
        self._block_size = code.num_qubits
        self._ancillas: dict[str, Indices] = {}
        for pauli in self._paulis if noise.model.with_ancillas else ():
            self._ancillas[pauli] = self._block_size + np.arange(code.checks[pauli].supports.num_rows)
            self._block_size += len(self._ancillas[pauli])
        self._first_qubit = {block: i * self._block_size for i, block in enumerate(program.blocks)}
        self._layers = schedule(code, self._paulis) if self._ancillas else []
        self._detector_prefixes = {pauli: _detector_prefixes(code.checks[pauli].centres) for pauli in self._paulis}
        self._has_block_coordinate = program.steps.count(*PREPARATIONS) > 1

        self._lines: list[str] = []
        self._num_measured = 0
        self._expectations = Expectations(self._paulis)
        self._live: dict[int, int] = {}  # Each live block's coordinate.
        self._ended: set[int] = set()  # The coordinates of the blocks that have been read out in this round.
        self._readouts: list[Outcome] = []

    def text(self) -> str:
        """The circuit of the program."""
        self._run(self._program.steps.body)
        return "\n".join(self._lines)

    def text_in_bell_pairs(self) -> str:
        """The circuit of a memory's program, with perfect measurements in place of its preparation and readout.

        Each logical qubit then forms a Bell pair with a noiseless reference qubit, which keeps both bases.
        """
        self._live[0] = 0
        self._expectations.prepare(0, None)
        self._measure_perfectly()
        self._run(self._program.named("REPEAT")[1:])
        self._await_readout([0])
        self._measure_perfectly()
        return "\n".join(self._lines)

    # The program's steps.

    def _run(self, steps: Iterable[Step]) -> None:
        for layer in _simultaneous(steps):
            step, blocks = layer[0], [each.targets[0] for each in layer if each.targets]
            if step.name in PREPARATIONS:
                self._prepare_blocks(PREPARATIONS[step.name], blocks)
            elif step.name in READOUTS:
                self._read_out(READOUTS[step.name], blocks)
            elif step.name in GATES:
                self._transversal_gates(layer)
            elif step.name == "TICK":
                self._round()
            elif step.name == "REPEAT":
                self._loop(step)
            else:
                self._include_in_observables(step)

    def _loop(self, loop: Step) -> None:
        """Writes passes until one starts as an earlier one did. Those between are then the body of a `REPEAT`."""
        starts: dict[Hashable, tuple[int, int, int, int]] = {}
        passes, lookback = 0, loop.lookback
        while (state := self._state(lookback)) not in starts:
            if passes == loop.number:
                return
            if passes == _MAX_PASSES:
                raise loop.refusal(
                    f"its detectors and observables do not repeat within {_MAX_PASSES:,} passes. Give the loop a "
                    "TICK, and let its observables use only its own recent readouts."
                )
            starts[state] = passes, len(self._lines), self._num_measured, len(self._readouts)
            self._run(loop.body)
            passes += 1
        first_pass, first_line, first_record, first_readout = starts[state]
        repeats, passes_left = divmod(loop.number - first_pass, passes - first_pass)
        if self._lines[first_line:]:
            self._lines[first_line:] = [f"REPEAT {repeats} {{", *self._lines[first_line:], "}"]
        self._skip(repeats - 1, self._num_measured - first_record, self._readouts[first_readout:])
        for _ in range(passes_left):
            self._run(loop.body)

    def _state(self, lookback: int) -> Hashable:
        """All that decides the text of the next steps, if their observables reach `lookback` readouts back."""
        readouts = tuple(_later(each, -self._num_measured) for each in self._readouts[::-1][:lookback])
        expectations = self._expectations.seen_from(self._num_measured)
        return expectations, readouts, frozenset(self._live.items()), frozenset(self._ended)

    def _skip(self, repeats: int, num_records: int, readouts: list[Outcome]) -> None:
        """Moves past further repeats of a body that makes this many measurements, with these readouts among them."""
        reached = self._program.steps.lookback if readouts else 0  # No observable names an earlier repeat's readouts.
        for repeat in range(max(repeats - reached, 0) + 1, repeats + 1):
            self._readouts += [
                each._replace(first_record=each.first_record + repeat * num_records) for each in readouts
            ]
        self._expectations.shift(repeats * num_records)
        self._num_measured += repeats * num_records

    def _prepare_blocks(self, pauli: str, blocks: list[int]) -> None:
        self._prepare(pauli, self._qubits(blocks, self._data))
        for block in blocks:
            self._expectations.prepare(block, pauli)
            # A block that is read out and prepared again in one round would give two detectors the same coordinates.
            coordinates = itertools.count(block, max(self._first_qubit) + 1)
            self._live[block] = next(each for each in coordinates if each not in self._ended)

    def _transversal_gates(self, layer: list[Step]) -> None:
        """One layer of gates between the data qubits of blocks. The other live blocks wait through it."""
        cnots = [step.targets for step in layer if step.name == "CX"]
        hadamards = [step.targets[0] for step in layer if step.name == "H"]
        assert len(cnots) + len(hadamards) == len(layer), "Each gate that a program allows must be written here."
        pairs = np.column_stack([self._qubits([pair[end] for pair in cnots], self._data) for end in (0, 1)])
        p = self._noise.p if self._ancillas else 0.0
        self._lines.append("TICK")
        self._gate("CX", pairs)
        self._faults(pairs, p)
        for control, target in cnots:
            self._expectations.cnot(control, target)
        if self._fold is not None:
            self._gate("H", self._qubits(hadamards, self._data))
            self._faults(self._qubits(hadamards, self._data), p * self._noise.model.hadamard_rate)
            # The swaps only rename the qubits, so they have no noise.
            swaps = np.column_stack([self._data, self._fold.qubits])[self._data < self._fold.qubits]
            self._gate("SWAP", self._qubits(hadamards, swaps))
            for block in hadamards:
                self._expectations.hadamard(block)
        waiting = sorted(self._live.keys() - {block for step in layer for block in step.targets})
        self._faults(self._qubits(waiting, self._data), p * self._noise.model.idle_rate)

    def _round(self) -> None:
        """One noisy measurement of every check. Nothing is measured after the checks, so every round looks alike."""
        blocks = sorted(self._live)
        self._lines.append("TICK")
        if blocks and self._ancillas:
            self._detectors(self._extract_syndrome(blocks))
        elif blocks:
            self._faults(self._qubits(blocks, self._data), self._noise.p)
            self._detectors(self._measure_checks(blocks, self._noise.q))
        self._lines.append(f"SHIFT_COORDS({'0, ' * (self._code.lattice.dimension + self._has_block_coordinate)}1)")
        self._ended.clear()

    def _await_readout(self, blocks: list[int]) -> None:
        """Without ancillas, a readout is a round of its own: noise on the data, and a perfect measurement."""
        if not self._ancillas:
            self._faults(self._qubits(blocks, self._data), self._noise.p)
        self._lines.append("TICK")

    def _read_out(self, pauli: str, blocks: list[int]) -> None:
        self._await_readout(blocks)
        outcomes = [(block, each._replace(is_readout=True)) for block, each in self._measure(pauli, blocks, self._data)]
        self._detectors(outcomes)
        for block, outcome in outcomes:
            self._readouts.append(outcome)
            self._expectations.discard(block)
            self._ended.add(self._live.pop(block))

    def _include_in_observables(self, step: Step) -> None:
        count = self._logicals["X"].num_rows
        records = Ragged.from_lists([[]] * count)
        for readout in (self._readouts[-back] for back in step.targets):
            records = records.hstack(self._logicals[readout.pauli], readout.first_record)
        if self._num_measured - records.items.min(initial=self._num_measured) > _MAX_LOOKBACK:
            raise step.refusal(
                f"Stim can look back only {_MAX_LOOKBACK:,} measurements. Include each readout right after it is made."
            )
        self._observables(records, first=step.number * count)

    # Measuring the checks.

    def _extract_syndrome(self, blocks: list[int]) -> list[tuple[int, Outcome]]:
        """Resets the ancillas, couples them to the data, and measures them."""
        data, every_qubit = self._qubits(blocks, self._data), self._qubits(blocks, np.arange(self._block_size))
        idle_rate = self._noise.p * self._noise.model.idle_rate
        readout_idle_rates = idle_rate, self._noise.p * self._noise.model.readout_idle_rate
        for pauli, ancillas in self._ancillas.items():
            self._prepare(pauli, self._qubits(blocks, ancillas))
        for rate in readout_idle_rates:
            self._faults(data, rate)
        for layer in self._layers:
            within_block = np.vstack([self._controls_and_targets(pauli, each) for pauli, each in layer.items()])
            pairs = self._qubits(blocks, within_block)
            self._lines.append("TICK")
            self._gate("CX", pairs)
            self._faults(pairs, self._noise.p)
            self._faults(np.setdiff1d(every_qubit, pairs), idle_rate)
        self._lines.append("TICK")
        for rate in readout_idle_rates:
            self._erasures(data, rate)
        outcomes = [
            each for pauli, ancillas in self._ancillas.items() for each in self._measure(pauli, blocks, ancillas)
        ]
        for rate in readout_idle_rates:
            self._channel(*self._noise.pauli_channel(1, rate), data)
        return outcomes

    def _controls_and_targets(self, pauli: str, couplings: Indices) -> Indices:
        ancillas, data = self._ancillas[pauli][couplings[:, 0]], couplings[:, 1]
        return np.column_stack([ancillas, data] if pauli == "X" else [data, ancillas])

    def _measure_checks(self, blocks: list[int], rate: float) -> list[tuple[int, Outcome]]:
        outcomes = []
        for pauli, block in itertools.product(self._paulis, blocks):
            outcomes.append((block, Outcome(self._num_measured, pauli)))
            self._measure_products(pauli, self._code.checks[pauli].supports.shifted(self._first_qubit[block]), rate)
        return outcomes

    def _measure_perfectly(self) -> None:
        """Measures each logical operator of block 0 jointly with its reference qubit, and then every check."""
        for i, (pauli, logicals) in enumerate(self._logicals.items()):
            with_references = logicals.hstack(Ragged.identity(logicals.num_rows), self._block_size)
            self._observables(self._measure_products(pauli, with_references, 0), first=i * logicals.num_rows)
        self._detectors(self._measure_checks([0], 0))

    def _detectors(self, outcomes: list[tuple[int, Outcome]]) -> None:
        """A detector for each check of each block, unless its outcome is random."""
        for block, outcome in outcomes:
            expected = self._expectations.measure(block, outcome)
            if expected is not None:
                records = self._records(outcome, outcome.pauli)
                for term in expected:
                    records = records.hstack(self._records(term, outcome.pauli))
                block_and_round = f", {self._live[block]}, 0) " if self._has_block_coordinate else ", 0) "
                self._annotate([each + block_and_round for each in self._detector_prefixes[outcome.pauli]], records)

    def _records(self, outcome: Outcome, pauli: str) -> Ragged:
        """For each check of this Pauli type, the measurements whose parity is its part of the outcome."""
        supports = self._code.checks[outcome.pauli].supports
        records = (supports if outcome.is_readout else Ragged.identity(supports.num_rows)).shifted(outcome.first_record)
        return records if pauli == outcome.pauli or self._fold is None else records.take(self._fold.checks[pauli])

    # Lines of text.

    def _qubits(self, blocks: list[int], within_block: Indices) -> Indices:
        """The same qubits, shape (n,), or pairs of qubits, shape (n, 2), of each block in turn."""
        return np.concatenate([within_block[:0], *(within_block + self._first_qubit[block] for block in blocks)])

    def _prepare(self, pauli: str, qubits: Indices) -> None:
        self._gate(f"R{pauli}", qubits)
        if self._ancillas:
            self._channel(_FLIP[pauli], [self._noise.p * self._noise.model.reset_rate], qubits)

    def _faults(self, locations: Indices, rate: float) -> None:
        """Noise on qubits, shape (n,), or on the pairs of two-qubit gates, shape (n, 2)."""
        self._erasures(locations, rate)
        self._channel(*self._noise.pauli_channel(locations.ndim, rate), locations)

    def _erasures(self, locations: Indices, rate: float) -> None:
        if erasure_rate := self._noise.erasure_rate(locations.ndim, rate):
            self._channel("HERALDED_ERASE", [erasure_rate], locations)
            self._annotate(["DETECTOR "] * locations.size, Ragged.singletons(self._new_records(locations.size)))

    def _measure(self, pauli: str, blocks: list[int], within_block: Indices) -> list[tuple[int, Outcome]]:
        self._gate(_with_rate(f"M{pauli}", self._noise.q if self._ancillas else 0), self._qubits(blocks, within_block))
        first_records = self._num_measured + len(within_block) * np.arange(len(blocks))
        self._num_measured += len(within_block) * len(blocks)
        return [(block, Outcome(int(first), pauli)) for block, first in zip(blocks, first_records, strict=True)]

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


def _simultaneous(steps: Iterable[Step]) -> Iterator[list[Step]]:
    """Groups steps in a row that act on different blocks, and are all gates or else all the same operation."""
    layer: list[Step] = []
    busy: set[int] = set()
    for step in steps:
        name = layer[0].name if layer else None
        is_alike = name in GATES if step.name in GATES else name == step.name and name in (*PREPARATIONS, *READOUTS)
        if layer and not (is_alike and busy.isdisjoint(step.targets)):
            yield layer
            layer, busy = [], set()
        layer.append(step)
        busy.update(step.targets)
    if layer:
        yield layer


def _with_rate(measurement: str, rate: float) -> str:
    return f"{measurement}({rate!r})" if rate else measurement


def _format_rows(rows: Ragged, template: str, separator: str) -> list[str]:
    """Each row's items, put into the template and joined. Each number is formatted once, for speed."""
    numbers, inverse = np.unique(rows.items, return_inverse=True)
    formatted = np.array([template.format(number) for number in numbers.tolist()], object)
    words, starts = formatted[inverse].tolist(), rows.starts.tolist()
    return [separator.join(words[starts[i] : starts[i + 1]]) for i in range(rows.num_rows)]


def _detector_prefixes(centres: Floats) -> list[str]:
    """The start of each check's `DETECTOR` line, up to the end of its centre."""
    values, inverse = np.unique(centres, return_inverse=True)
    words = np.array([f"{value:.12g}" for value in values], object)[inverse.reshape(centres.shape)]
    return [f"DETECTOR({', '.join(row)}" for row in words.tolist()]
