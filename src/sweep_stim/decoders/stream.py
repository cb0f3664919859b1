"""Decoding round by round."""

from __future__ import annotations

from typing import Any

import numpy as np
import numpy.typing as npt

from sweep_stim._arrays import Array
from sweep_stim.automaton.automaton import Automaton
from sweep_stim.automaton.events import block_of
from sweep_stim.automaton.rows import SHOTS
from sweep_stim.decoders.matching import Matcher
from sweep_stim.decoders.shots import Tally, as_bits, pack
from sweep_stim.lift import Lift


class Stream:
    """Takes a batch's detectors in the model's order, and sweeps each round as soon as it is complete.

    It holds only the detectors of unfinished rounds, unless a sector goes to PyMatching, which needs
    them all. Make it with `CompiledDecoder.stream`.

    >>> import sweep_stim
    >>> circuit = sweep_stim.memory_circuit("cubic", size=4, rounds=3, p=0.01)
    >>> events = circuit.compile_detector_sampler(seed=1).sample(10)
    >>> stream = sweep_stim.compile_decoder_for_dem(circuit.detector_error_model()).stream(10)
    >>> while stream.next_round:
    ...     stream.feed(events[:, stream.next_round])
    >>> stream.finish().shape
    (10, 3)
    """

    def __init__(
        self, lifted: Lift, automata: list[Automaton], matchers: list[Matcher], shots: int, with_correction: bool
    ) -> None:
        if not isinstance(shots, int | np.integer) or shots < 0:
            raise ValueError(f"shots must be the number of shots in the batch; got {shots!r}.")
        self._num_detectors, self._num_observables = lifted.num_detectors, lifted.num_observables
        self._automata, self._matchers = automata, matchers
        self._shots, self._with_correction = int(shots), with_correction
        self._runs = {a: {start: a.start() for start in range(0, shots, SHOTS)} for a in automata}
        self._rounds = dict.fromkeys(automata, 0)
        self._spans = {a: _spans(a.timeline.detectors) for a in automata}
        self._held = np.zeros((0, (shots + 7) // 8), np.uint8)  # A row for each detector up to `_fed`.
        self._fed = 0
        self._result: Tally | None = None

    @property
    def next_round(self) -> range:
        """The detectors that complete the next round. Empty once all have been fed."""
        ends = [span[1] for automaton in self._automata if (span := self._pending(automaton))]
        is_last = all(self._rounds[a] >= a.timeline.num_rounds - 1 for a in self._automata)
        return range(self._fed, self._num_detectors if is_last else min(ends))

    def feed(self, detection_events: npt.ArrayLike) -> None:
        """Takes the next detectors, any number of them, as bits of shape (shots, detectors)."""
        bits = as_bits(detection_events)
        remaining = self._num_detectors - self._fed
        if bits.ndim != 2 or len(bits) != self._shots or bits.shape[1] > remaining:
            raise ValueError(
                f"Expected {self._shots} shots of at most the {remaining} detectors that remain; got shape "
                f"{bits.shape}. The next round has {len(self.next_round)} detectors."
            )
        self._feed_rows(pack(np.ascontiguousarray(bits.T)))

    def _feed_rows(self, rows: Array) -> None:
        """Takes a row of packed shots for each of the next detectors."""
        self._held = np.concatenate([self._held, rows]) if len(self._held) else rows
        self._fed += len(rows)
        first, needed = self._fed - len(self._held), self._fed
        for automaton, runs in self._runs.items():
            round_ = self._rounds[automaton]
            stored, offsets = automaton.timeline.rounds(round_, round_ + len(self._held))
            complete = np.logical_and.accumulate(self._spans[automaton][1, stored] + offsets <= self._fed)
            for start, run in runs.items():
                events = block_of(self._held, start, min(SHOTS, self._shots - start), by_shot=False, first=first)
                run.feed(events, round_, stored[complete], offsets[complete])
            self._rounds[automaton] += int(complete.sum())
            span = self._pending(automaton)
            needed = min(needed, span[0]) if span else needed
        if not self._matchers:
            self._held = self._held[max(needed - first, 0) :].copy()

    def predictions(self) -> Array:
        """The observables that the correction so far flips, of shape (shots, observables)."""
        tally = self._result or self._tally(finish=False)
        return tally.by_shot(tally.predictions, False)

    def correction(self) -> Array:
        """The qubits flipped so far, of shape (shots, qubits)."""
        self._require_correction()
        tally = self._result or self._tally(finish=False)
        return tally.by_shot(tally.correction, False)

    def finish(self, *, return_correction: bool = False, return_converged: bool = False) -> Any:
        """Sweeps until the syndrome is gone, and returns what `decode_batch` would."""
        if self._fed < self._num_detectors:
            raise ValueError(f"Only {self._fed} of {self._num_detectors} detectors have been fed. Feed the rest first.")
        if return_correction:
            self._require_correction()
        return self._finished().results(False, return_correction, return_converged)

    def _finished(self) -> Tally:
        if self._result is None:
            self._result = self._tally(finish=True)
            for matcher in self._matchers:
                self._result.add_predictions(*matcher.predict(self._held, self._shots, by_shot=False))
        return self._result

    def _require_correction(self) -> None:
        if not self._with_correction:
            raise ValueError("This stream tracks observables only. Start it with with_correction=True.")

    def _pending(self, automaton: Automaton) -> tuple[int, int] | None:
        """The first detector that any round to come reads, and one past the last that the next reads."""
        round_ = self._rounds[automaton]
        stored, offsets = automaton.timeline.rounds(round_, round_ + 1)
        if not len(stored):
            return None
        low, high = self._spans[automaton][:, stored[0]] + offsets[0]
        return int(low), int(high)

    def _tally(self, *, finish: bool) -> Tally:
        tally = Tally(self._shots, self._num_observables, self._automata)
        for runs in self._runs.values():
            for start, run in runs.items():
                tally.add(run, start, run.finish() if finish else None)
        return tally


def _spans(detectors: Array) -> Array:
    lowest = np.where(detectors >= 0, detectors, np.iinfo(np.int64).max).min(axis=1)
    return np.stack([np.minimum.accumulate(lowest[::-1])[::-1], detectors.max(axis=1) + 1])
