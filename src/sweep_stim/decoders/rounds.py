"""Runs a batch through each sector's automaton, block by block: all its rounds at once, or as they arrive."""

from __future__ import annotations

import numpy as np

from sweep_stim._base.arrays import Indices, PackedBits
from sweep_stim.automaton.automaton import Automaton
from sweep_stim.kernel.events import block_of, by_detector
from sweep_stim.kernel.outcomes import Outcomes
from sweep_stim.kernel.rows import SHOTS
from sweep_stim.lift import Lift
from sweep_stim.matching.matchers import Matcher


def decode_all_rounds(
    lifted: Lift, automata: list[Automaton], matchers: list[Matcher], packed: PackedBits, shots: int, *, by_shot: bool
) -> Outcomes:
    """Decodes whole shots, laid out as for `Engine.decode`."""
    first_qubits = _first_qubits(automata)
    outcomes = Outcomes(shots, lifted.num_observables, first_qubits[-1])
    for automaton, first_qubit in zip(automata, first_qubits, strict=False):
        stored, offsets = automaton.timeline.rounds()
        for start in range(0, shots, SHOTS):
            events = block_of(packed, start, min(SHOTS, shots - start), by_shot=by_shot)
            if by_shot and automaton.is_scattered:
                events = by_detector(events, lifted.num_detectors)
            run = automaton.start()
            run.feed(events, 0, stored, offsets)
            failed = run.finish()
            outcomes.add_block(start, run.outputs(), automaton.observables, first_qubit, failed)
    for matcher in matchers:
        outcomes.add_predictions(*matcher.predict(packed, shots, by_shot=by_shot))
    return outcomes


class RoundByRound:
    """A batch whose detectors arrive in order. Each round is swept as soon as it is complete.

    Attributes:
        fed: How many detectors have arrived.
    """

    def __init__(self, lifted: Lift, automata: list[Automaton], matchers: list[Matcher], shots: int) -> None:
        self.num_detectors, self.shots, self.fed = lifted.num_detectors, shots, 0
        self._num_observables, self._automata, self._matchers = lifted.num_observables, automata, matchers
        self._runs = {a: {start: a.start() for start in range(0, shots, SHOTS)} for a in automata}
        self._rounds = dict.fromkeys(automata, 0)
        self._spans = {a: _spans(a.timeline.detectors) for a in automata}
        self._held = np.zeros((0, (shots + 7) // 8), np.uint8)  # A row for each detector up to `fed`.
        self._finished: Outcomes | None = None

    @property
    def next_round(self) -> range:
        """The detectors that complete the next round. Empty once all have been fed."""
        ends = [span[1] for automaton in self._automata if (span := self._pending(automaton))]
        is_last = all(self._rounds[a] >= a.timeline.num_rounds - 1 for a in self._automata)
        return range(self.fed, self.num_detectors if is_last else min(ends))

    def feed(self, rows: PackedBits) -> None:
        """Takes the next detectors, of shape (detectors, ceil(shots / 8))."""
        self._held = np.concatenate([self._held, rows]) if len(self._held) else rows
        self.fed += len(rows)
        first, needed = self.fed - len(self._held), self.fed
        for automaton, runs in self._runs.items():
            round_ = self._rounds[automaton]
            stored, offsets = automaton.timeline.rounds(round_, round_ + len(self._held))
            complete = np.logical_and.accumulate(self._spans[automaton][1, stored] + offsets <= self.fed)
            for start, run in runs.items():
                events = block_of(self._held, start, min(SHOTS, self.shots - start), by_shot=False, first=first)
                run.feed(events, round_, stored[complete], offsets[complete])
            self._rounds[automaton] += int(complete.sum())
            span = self._pending(automaton)
            needed = min(needed, span[0]) if span else needed
        if not self._matchers:  # PyMatching needs every round.
            self._held = self._held[max(needed - first, 0) :].copy()

    def so_far(self) -> Outcomes:
        """What the rounds that are complete have flipped."""
        return self._finished or self._gather(finish=False)

    def finish(self) -> Outcomes:
        """Sweeps until the syndrome is gone. Every detector must have been fed."""
        if self._finished is None:
            self._finished = self._gather(finish=True)
            for matcher in self._matchers:
                self._finished.add_predictions(*matcher.predict(self._held, self.shots, by_shot=False))
        return self._finished

    def _pending(self, automaton: Automaton) -> tuple[int, int] | None:
        """The first detector that any round to come reads, and one past the last that the next reads."""
        round_ = self._rounds[automaton]
        stored, offsets = automaton.timeline.rounds(round_, round_ + 1)
        if not len(stored):
            return None
        low, high = self._spans[automaton][:, stored[0]] + offsets[0]
        return int(low), int(high)

    def _gather(self, *, finish: bool) -> Outcomes:
        first_qubits = _first_qubits(self._automata)
        outcomes = Outcomes(self.shots, self._num_observables, first_qubits[-1])
        for automaton, first_qubit in zip(self._automata, first_qubits, strict=False):
            for start, run in self._runs[automaton].items():
                failed = run.finish() if finish else None
                outcomes.add_block(start, run.outputs(), automaton.observables, first_qubit, failed)
        return outcomes


def _first_qubits(automata: list[Automaton]) -> list[int]:
    """Where each sector's columns start in a correction, and then their total."""
    counts = [automaton.num_outputs - len(automaton.observables) for automaton in automata]
    return [int(first) for first in np.cumsum([0, *counts])]


def _spans(detectors: Indices) -> Indices:
    """Shape (2, stored rounds): the first detector that a round or any later one reads, and one past its last."""
    lowest = np.where(detectors >= 0, detectors, np.iinfo(np.int64).max).min(axis=1)
    return np.stack([np.minimum.accumulate(lowest[::-1])[::-1], detectors.max(axis=1) + 1])
