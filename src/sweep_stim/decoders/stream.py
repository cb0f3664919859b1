"""Decoding round by round."""

from __future__ import annotations

from typing import Any

import numpy.typing as npt

from sweep_stim._base.arrays import Bits
from sweep_stim.decoders.engines.rounds import RoundByRound
from sweep_stim.decoders.shots import as_bits, one_or_all, results
from sweep_stim.kernel.run.events import rows_of_bits


class Stream:
    """Takes a batch's detectors in the model's order, and sweeps each round as soon as it is complete.

    It holds only the detectors of unfinished rounds, unless a sector goes to PyMatching, which needs
    them all. A call that raises `ValueError` changes nothing. One thread may use a stream at a time. Make it with
    `CompiledDecoder.stream`.

    >>> import sweep_stim
    >>> circuit = sweep_stim.memory_circuit("cubic", size=4, rounds=3, p=0.01)
    >>> events = circuit.compile_detector_sampler(seed=1).sample(10)
    >>> stream = sweep_stim.compile_decoder_for_dem(circuit.detector_error_model()).stream(10)
    >>> while stream.next_round:
    ...     stream.feed(events[:, stream.next_round])
    >>> stream.finish().shape
    (10, 3)
    """

    def __init__(self, batch: RoundByRound, with_correction: bool) -> None:
        self._batch, self._with_correction = batch, with_correction

    @property
    def next_round(self) -> range:
        """The detectors that complete the next round. Empty once all have been fed."""
        return self._batch.next_round

    def feed(self, detection_events: npt.ArrayLike) -> None:
        """Takes the next detectors, any number of them, as bits of shape (shots, detectors)."""
        bits, batch = as_bits(detection_events), self._batch
        remaining = batch.num_detectors - batch.fed
        if bits.ndim != 2 or len(bits) != batch.shots:
            raise ValueError(
                f"This stream has {batch.shots} shots, so feed takes shape ({batch.shots}, detectors); got shape "
                f"{bits.shape}. The next round has {len(self.next_round)} detectors."
            )
        if bits.shape[1] and batch.is_finished:
            raise ValueError("This stream has finished. For more shots, start another with decoder.stream.")
        if bits.shape[1] > remaining:
            raise ValueError(
                f"Only {remaining} of the model's {batch.num_detectors} detectors remain; got {bits.shape[1]}, and "
                "took none of them. Feed each detector once, without the observables, and then call finish."
            )
        batch.feed(rows_of_bits(bits))

    def predictions(self) -> Bits:
        """The observables that the correction so far flips, of shape (shots, observables).

        Point-like syndromes are matched provisionally, in a window of the last 8 to 12 rounds, so a call in each round
        costs the same however many came before. Once the last detector has arrived, they are all matched together.
        """
        outcomes = self._batch.predicted_so_far()
        return outcomes.by_shot(outcomes.predictions)

    def correction(self) -> Bits:
        """The qubits flipped so far, of shape (shots, qubits)."""
        self._require_correction()
        outcomes = self._batch.so_far()
        return outcomes.by_shot(outcomes.correction)

    def finish(self, *, return_correction: bool = False, return_converged: bool = False) -> Any:
        """Sweeps until the syndrome is gone, and returns what `decode_batch` would with the same arguments."""
        batch = self._batch
        if batch.fed < batch.num_detectors:
            raise ValueError(f"Only {batch.fed} of {batch.num_detectors} detectors have been fed. Feed the rest first.")
        if return_correction:
            self._require_correction()
        return one_or_all(results(batch.finish(), False, return_correction, return_converged))

    def _require_correction(self) -> None:
        if not self._with_correction:
            raise ValueError("This stream tracks observables only. Start it with with_correction=True.")
