"""The decoder and the stream that users hold. They check the shots that come in, and lay out the results."""

from __future__ import annotations

import functools
import warnings
from typing import Any, overload

import numpy as np
import numpy.typing as npt
import sinter
import stim

from sweep_stim._base.arrays import Array, Bits, Indices, PackedBits, Probabilities, pack, unpack
from sweep_stim._base.threads import decode_in_pieces
from sweep_stim.decoders.engines.engine import Engine, SoftOptions, Streamed
from sweep_stim.decoders.qubits import CorrectionQubits, correction_qubits
from sweep_stim.decoders.table import DECODERS, RECOMMENDED, parse_decoder, require_confidence
from sweep_stim.kernel.events import rows_of_bits
from sweep_stim.kernel.outcomes import Outcomes


def compile_decoder_for_dem(
    dem: stim.DetectorErrorModel, decoder: str = "greedy-sweep", **options: Any
) -> CompiledDecoder:
    """Finds the lattice in a detector error model, and compiles a decoder for it.

    Args:
        dem: The model, decomposed or not.
        decoder: "tiered-sweep", which is the one to use unless you are studying another; the automata "sweep",
            "greedy-sweep", "majority-sweep", "local-belief-sweep" and "belief-sweep"; "mwpm" or "mwpm-correlated".
            The name may carry options, as in "belief-sweep:window=4".
        **options: For the automata. "tiered-sweep" takes only the last four.
            direction: The sweep direction in the detectors' spatial coordinates, or a list of directions
                to cycle through. By default, one along the lattice's diagonal, or all of them in turn if
                the lattice has boundaries.
            sweeps_per_round: Steps of the rule after each noisy round. Defaults to 1.
            t_max: The paper's T_max: a shot FAILs unless T_max - 1 steps after the last round remove its
                syndrome. Defaults to 8 times the lattice's diameter, and more when directions cycle.
            tie_break: Which future checks a vertex pushes on when it cannot push on all: the "highest"
                (the default), the "lowest", a "scattered" pseudo-random choice, or none ("idle").
            update_order: "simultaneous" (the default), or "sublattices": the even
                vertices and then the odd ones.
            window, iterations: For "belief-sweep": the rounds held at once (16), and the iterations
                in each of the two runs on a window (32). For "local-belief-sweep": the rounds held at once (2), and
                the iterations in each round (6). For "tiered-sweep": about how many rounds a decoding window
                holds (16), and the iterations of each run of its largest ensemble (32).
            ensemble: For "tiered-sweep": how many runs that ensemble has, a power of two from 4 to 128 (64).
            full_correction: For "tiered-sweep": a correction covers every sector, and not only those with a lattice.
                It then has the shot's whole syndrome, apart from heralds, and flips the predicted observables.

    Raises:
        Refusal: The decoder cannot decode this model. The message says why, and what can.
        ValueError: An option is wrong.

    >>> import sweep_stim
    >>> circuit = sweep_stim.memory_circuit("cubic", size=6, rounds=4, p=0.002)
    >>> decoder = sweep_stim.compile_decoder_for_dem(circuit.detector_error_model(), "tiered-sweep")
    >>> events, flips = circuit.compile_detector_sampler(seed=1).sample(100, separate_observables=True)
    >>> bool((decoder.decode_batch(events) == flips).all())
    True
    """
    return CompiledDecoder(parse_decoder(decoder, options).compile(dem))


class CompiledDecoder(sinter.CompiledDecoder):
    """A decoder for one detector error model. Make it with `compile_decoder_for_dem`.

    Any number of threads may use it at once, and it can be pickled.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        for message in engine.warnings:
            warnings.warn(message, stacklevel=3)

    @property
    def num_detectors(self) -> int:
        """How many bits a shot has."""
        return self._engine.lift.num_detectors

    @property
    def num_observables(self) -> int:
        """How many bits a prediction has."""
        return self._engine.lift.num_observables

    @functools.cached_property
    def check_matrix(self) -> Any:
        """Sparse, of shape (checks, qubits): the checks that each column of a correction flips.

        Where "tiered-sweep" finds gates, or no lattice and `full_correction` is not set, the checks are the detectors
        and the columns the model's distinct errors.
        """
        columns = self._engine.columns()
        return columns.checks.matrix(columns.num_checks).T

    @functools.cached_property
    def observable_matrix(self) -> Any:
        """Sparse, of shape (observables, qubits): the observables that each column of a correction flips."""
        return self._engine.columns().observables.matrix(self.num_observables).T

    @functools.cached_property
    def detector_checks(self) -> Indices:
        """Shape (detectors,): each one's row in `check_matrix`, or -1 for a detector that is not swept."""
        return self._engine.detector_checks()

    @overload
    def decode(self, detection_events: npt.ArrayLike) -> Bits: ...

    @overload
    def decode(
        self,
        detection_events: npt.ArrayLike,
        *,
        return_correction: bool = False,
        return_converged: bool = False,
        return_tiers: bool = False,
        return_confidence: bool = False,
        return_weights: bool = False,
        error_rates: npt.ArrayLike | None = None,
    ) -> Any: ...

    def decode(
        self,
        detection_events: npt.ArrayLike,
        *,
        return_correction: bool = False,
        return_converged: bool = False,
        return_tiers: bool = False,
        return_confidence: bool = False,
        return_weights: bool = False,
        error_rates: npt.ArrayLike | None = None,
    ) -> Any:
        """Decodes one shot.

        Args:
            detection_events: Bits of shape (detectors,).
            return_correction, return_converged, return_tiers, return_confidence, return_weights: As for `decode_batch`.
            error_rates: Shape (errors,), and otherwise as for `decode_batch`.

        Returns:
            What `decode_batch` does, for that shot.
        """
        shot = np.asarray(detection_events)
        if shot.ndim != 1:
            raise ValueError(
                f"decode takes one shot, of shape ({self.num_detectors},); got {shot.shape}. "
                "For many shots, use decode_batch."
            )
        out = self.decode_batch(
            shot[None],
            return_correction=return_correction,
            return_converged=return_converged,
            return_tiers=return_tiers,
            return_confidence=return_confidence,
            return_weights=return_weights,
            error_rates=error_rates,
        )
        return tuple(part[0] for part in out) if isinstance(out, tuple) else out[0]

    @overload
    def decode_batch(
        self,
        shots: npt.ArrayLike,
        *,
        bit_packed_shots: bool = False,
        bit_packed_predictions: bool = False,
        num_threads: int = 1,
    ) -> PackedBits: ...

    @overload
    def decode_batch(
        self,
        shots: npt.ArrayLike,
        *,
        bit_packed_shots: bool = False,
        bit_packed_predictions: bool = False,
        return_correction: bool = False,
        return_converged: bool = False,
        return_tiers: bool = False,
        return_confidence: bool = False,
        return_weights: bool = False,
        num_threads: int = 1,
        error_rates: npt.ArrayLike | None = None,
    ) -> Any: ...

    def decode_batch(
        self,
        shots: npt.ArrayLike,
        *,
        bit_packed_shots: bool = False,
        bit_packed_predictions: bool = False,
        return_correction: bool = False,
        return_converged: bool = False,
        return_tiers: bool = False,
        return_confidence: bool = False,
        return_weights: bool = False,
        num_threads: int = 1,
        error_rates: npt.ArrayLike | None = None,
    ) -> Any:
        """Predicts which observables flipped. A shot that does not converge gets its best prediction.

        Args:
            shots: Bits of shape (shots, detectors).
            bit_packed_shots: `shots` is little-endian uint8 of shape (shots, ceil(detectors / 8)) instead.
            bit_packed_predictions: Packs the predictions and the correction in the same way.
            return_correction: Also returns the swept qubits to flip, of shape (shots, qubits).
                `check_matrix` says which qubit each column is.
            return_converged: Also returns a bool for each shot: False where its syndrome was not removed, which is the
                paper's FAIL. For "tiered-sweep" that happens if no correction has that syndrome, or if the shot reaches
                the cap on the work in one window.
            return_tiers: For "tiered-sweep", also returns the highest tier that each shot needed: 0 for the automaton,
                1 for a few iterations of belief propagation, 2 for many, and 3 for the last solver. Matching does not
                count, except that a model which needs nothing else reports 3.
            return_confidence: For "tiered-sweep", also returns a float for each shot, from 0 to 100: higher is safer.
                Below 50 it is the log-likelihood by which the lightest correction found with other observables, or
                with other errors across the end of a decoding window, is heavier.
                From 50 up none was found that near, and a lighter correction scores higher.
            return_weights: For "tiered-sweep", also returns the weight of the errors found in each shot: the sum of
                their ln((1 - p) / p), with p taken after any correlated reweighting. The automata weigh nothing, so
                where they run this takes a second pass, and need not be the weight of the returned correction.
            num_threads: How many threads share the shots. The results are the same for any number. PyMatching holds
                Python's global lock, so its share of the time does not shrink.
            error_rates: For "tiered-sweep", each shot's own probabilities in place of the model's, as loss, leakage or
                soft readout give them. Shape (shots, errors), with a column for each `error` instruction of
                `dem.flattened()`, in order; or shape (errors,) for all the shots.

        Returns:
            The predictions, uint8 of shape (shots, observables); or a tuple of them and whatever else was asked
            for, in the order above.
        """
        if return_tiers and not self._engine.has_tiers:
            raise ValueError(f"{self._engine.name} has no tiers. Leave return_tiers out, or use {RECOMMENDED}.")
        if return_confidence or return_weights:
            require_confidence(self._engine.name)
        batch = _checked_shots(shots, self.num_detectors, bit_packed_shots)
        rates = None if error_rates is None else self._checked_rates(error_rates, len(batch))
        with_correction = return_correction or (return_converged and self._engine.may_lack_correction)
        asked = return_correction, return_converged, return_tiers, return_confidence, return_weights

        def decode(some: slice) -> list[Array]:
            packed = batch[some] if bit_packed_shots else pack(_as_bits(batch[some]))
            soft = SoftOptions(return_confidence, return_weights, None if rates is None else rates[some])
            if return_confidence or return_weights or rates is not None:
                outcomes = self._engine.decode_softly(
                    packed, len(packed), soft, by_shot=True, with_correction=with_correction
                )
            else:
                outcomes = self._engine.decode(packed, len(packed), by_shot=True, with_correction=with_correction)
            return _results(outcomes, bit_packed_predictions, *asked)

        return _one_or_all(decode_in_pieces(decode, len(batch), num_threads))

    def _checked_rates(self, error_rates: npt.ArrayLike, shots: int) -> Probabilities:
        """The rates, with shape (shots, errors)."""
        if not DECODERS[self._engine.name].has_confidence:
            raise ValueError(f"{self._engine.name} takes no error rates with a model's shots. Use {RECOMMENDED}.")
        rates, shape = np.asarray(error_rates), (shots, self._engine.num_listed_errors())
        if rates.shape not in (shape, shape[1:], (1, shape[1])):
            raise ValueError(
                f"error_rates needs a column for each error instruction of dem.flattened(), and a row for each shot or "
                f"one for all: shape {shape}; got {rates.shape}."
            )
        if rates.dtype.kind not in "iuf" or not (rates.min(initial=0) >= 0 and rates.max(initial=0) <= 1):
            raise ValueError("error_rates must be probabilities from 0 to 1 (1% is 0.01, and an erasure 0.5).")
        return np.broadcast_to(rates.astype(float, copy=False), shape)

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: PackedBits) -> PackedBits:
        """sinter's interface: `decode_batch` with both sides bit-packed."""
        return self.decode_batch(bit_packed_detection_event_data, bit_packed_shots=True, bit_packed_predictions=True)

    def correction_qubits(self, circuit: stim.Circuit) -> CorrectionQubits:
        """The qubit and Pauli of each column of a correction.

        Args:
            circuit: The one that the model came from.
        """
        return correction_qubits(self, circuit)

    def stream(self, shots: int, *, with_correction: bool = False) -> Stream:
        """Starts decoding a batch round by round.

        Args:
            shots: How many shots the batch has.
            with_correction: Tracks the qubits that are flipped, and not only the observables.
        """
        if not isinstance(shots, int | np.integer) or shots < 0:
            raise ValueError(f"shots must be the number of shots in the batch; got {shots!r}.")
        tracks_correction = with_correction or self._engine.may_lack_correction  # `finish` needs it for `converged`.
        return Stream(self._engine.start(int(shots), with_correction=tracks_correction), with_correction)

    def __repr__(self) -> str:
        sizes = f"{self.num_detectors} detectors, {self.num_observables} observables"
        return f"<CompiledDecoder {self._engine.name}: {sizes}>"


class Stream:
    """Takes a batch's detectors in the model's order, and sweeps each round as soon as it is complete.

    "tiered-sweep" decodes each window as soon as it is complete, and holds one window. The other decoders hold only the
    detectors of unfinished rounds, unless a sector goes to PyMatching, which needs them all. A call that raises
    `ValueError` changes nothing. One thread may use a stream at a time. Make it with `CompiledDecoder.stream`.

    >>> import sweep_stim
    >>> circuit = sweep_stim.memory_circuit("cubic", size=4, rounds=3, p=0.01)
    >>> events = circuit.compile_detector_sampler(seed=1).sample(10)
    >>> stream = sweep_stim.compile_decoder_for_dem(circuit.detector_error_model()).stream(10)
    >>> while stream.next_round:
    ...     stream.feed(events[:, stream.next_round])
    >>> stream.finish().shape
    (10, 3)
    """

    def __init__(self, batch: Streamed, with_correction: bool) -> None:
        self._batch, self._with_correction = batch, with_correction

    @property
    def next_round(self) -> range:
        """The detectors that complete the next round. Empty once all have been fed."""
        return self._batch.next_round

    def feed(self, detection_events: npt.ArrayLike) -> None:
        """Takes the next detectors, any number of them, as bits of shape (shots, detectors)."""
        bits, batch = _as_bits(detection_events), self._batch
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

        A call in each round costs the same however many came before. "tiered-sweep" lags by up to a window. The other
        decoders match point-like syndromes provisionally, in a window of the last 8 to 12 rounds, and all together once
        the last detector has arrived.
        """
        outcomes = self._batch.predicted_so_far()
        return outcomes.by_shot(outcomes.predictions)

    def correction(self) -> Bits:
        """The qubits flipped so far, of shape (shots, qubits).

        With gates, "tiered-sweep" finds it in a pass of its own, so until the end its observables can differ from
        `predictions()`.
        """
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
        return _one_or_all(_results(batch.finish(), False, return_correction, return_converged))

    def _require_correction(self) -> None:
        if not self._with_correction:
            raise ValueError("This stream tracks observables only. Start it with with_correction=True.")


def _as_bits(shots: npt.ArrayLike) -> Bits:
    """Checks that the shots are zeros and ones, and returns them as an array."""
    bits = np.asarray(shots)
    is_bits = bits.dtype == np.bool_ or not bits.size
    if not is_bits and bits.dtype.kind in "iuf":
        is_bits = bool(bits.min() >= 0 and bits.max() <= 1 and (bits.dtype.kind != "f" or not (bits % 1).any()))
    if not is_bits:
        raise ValueError(
            f"Detection events must be 0 or 1, and these {bits.dtype} values are not. "
            "If they are bit-packed, use decode_batch with bit_packed_shots=True."
        )
    return bits if bits.dtype in (np.bool_, np.uint8) else bits.astype(np.bool_)


def _checked_shots(shots: npt.ArrayLike, num_detectors: int, bit_packed: bool) -> Array:
    """Checks the shape of the shots, and the type of bit-packed ones. `_as_bits` checks the values of the others."""
    array = np.asarray(shots)
    num_bytes = (num_detectors + 7) // 8
    width = num_bytes if bit_packed else num_detectors
    if array.ndim != 2 or array.shape[1] != width:
        advice = "Sample them from the circuit that this model came from, with separate_observables=True."
        if array.ndim == 1:
            advice = "For one shot, use decode."
        elif array.ndim == 2 and array.shape[1] in (num_bytes, num_detectors):
            advice = f"They look {'unpacked' if bit_packed else 'bit-packed'}: pass bit_packed_shots={not bit_packed}."
        raise ValueError(
            f"The model has {num_detectors} detectors, so shots must have shape (shots, {width}); "
            f"got {array.shape}. {advice}"
        )
    if bit_packed and array.dtype != np.uint8:
        raise ValueError(f"Bit-packed shots must be uint8; got {array.dtype}. Sample them with bit_packed=True.")
    return array


def _results(
    outcomes: Outcomes,
    bit_packed: bool,
    return_correction: bool,
    return_converged: bool,
    return_tiers: bool = False,
    return_confidence: bool = False,
    return_weights: bool = False,
) -> list[Array]:
    """The predictions and whatever else was asked for, with a row for each shot."""
    out: list[Any] = [outcomes.by_shot(outcomes.predictions, bit_packed)]
    if return_correction:
        out.append(outcomes.by_shot(outcomes.correction, bit_packed))
    if return_converged:
        out.append(unpack(outcomes.failed, outcomes.shots) == 0)
    if return_tiers:
        out.append(outcomes.tiers)
    if return_confidence:
        out.append(outcomes.confidence)
    if return_weights:
        out.append(outcomes.weights)
    return out


def _one_or_all(arrays: list[Array]) -> Any:
    """The predictions themselves if nothing else was asked for, and otherwise a tuple."""
    return arrays[0] if len(arrays) == 1 else tuple(arrays)
