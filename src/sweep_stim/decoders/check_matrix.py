"""Decoding for users who have a check matrix and no circuit."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import numpy.typing as npt
import scipy.sparse

from sweep_stim._base import limits
from sweep_stim._base.arrays import Array, Bits, Floats, Probabilities
from sweep_stim._base.ragged import Ragged
from sweep_stim._base.threads import decode_in_pieces
from sweep_stim.belief.min_sum import log_odds
from sweep_stim.decoders.matrix_blocks import (
    LEAST_ERROR_RATE,
    MatchedBlocks,
    Request,
    Submatrix,
    SweptBlock,
    columns_of,
    distinct_columns,
    move_to_likeliest,
    split_blocks,
    times,
)
from sweep_stim.decoders.table import DECODERS, parse_decoder, require_confidence
from sweep_stim.dem.model import Errors
from sweep_stim.tiered.forward_pass import confidence_of

_SHOTS_AT_ONCE = 2048  # This bounds the memory for per-shot error rates, which are copied several times.

# The arguments of PyMatching and of the ldpc package, each with what to pass here in its place.
_FROM_WEIGHT = "as probabilities: 1 / (1 + exp(weight))"
_OUR_NAMES = {
    **dict.fromkeys(["weights", "spacelike_weights"], f"error_rates, {_FROM_WEIGHT}"),
    **dict.fromkeys(["error_probabilities", "error_rate", "error_channel", "channel_probs"], "error_rates"),
    "timelike_weights": f"measurement_error_rates, {_FROM_WEIGHT}",
    **dict.fromkeys(["measurement_error_probabilities", "measurement_error_probability"], "measurement_error_rates"),
    "faults_matrix": "logicals, and call predict_batch",
    "repetitions": "rounds, and give the syndromes as measured, of shape (rounds, checks), and not their differences",
}


def from_check_matrix(
    check_matrix: Any,
    decoder: str = "tiered-sweep",
    *,
    error_rates: npt.ArrayLike = 0.01,
    logicals: Any = None,
    rounds: int = 1,
    measurement_error_rates: npt.ArrayLike | None = None,
    coordinates: npt.ArrayLike | None = None,
    **options: Any,
) -> CheckMatrixDecoder:
    """Compiles a decoder whose corrections are in the column order of a check matrix H.

    Rows and columns may be repeated, empty, or in any order. A block of H whose columns have at most two checks,
    such as the other basis of a 3D code, goes to PyMatching.

    Args:
        check_matrix: H, dense or sparse, of 0s and 1s and of shape (checks, qubits).
        decoder: Any decoder but the matching ones, which give no correction. The default needs no lattice.
        error_rates: The chance of each qubit's error in one round, up to 0.5: one number, or shape (qubits,).
        logicals: Dense or sparse, of shape (observables, qubits): the logical operators that errors can flip.
            "tiered-sweep" needs them to trust its automaton, and is slower without.
        rounds: Rounds of errors. Each ends with a noisy measurement, except the last, whose measurement is perfect.
        measurement_error_rates: One number, or shape (checks,). Defaults to the mean error rate.
        coordinates: The checks' centres, shape (checks, d), to which the `direction` option refers.
        **options: As for `compile_decoder_for_dem`.

    Raises:
        ValueError: An argument is wrong, or the decoder needs a lattice and H has none.

    >>> import numpy as np
    >>> from sweep_stim.lattices import lattice
    >>> H = lattice("cubic", 4).boundary(2)
    >>> error = np.arange(H.shape[1]) == 17
    >>> np.flatnonzero(from_check_matrix(H).decode(H @ error % 2)).tolist()
    [17]
    """
    for foreign in options.keys() & _OUR_NAMES.keys():
        raise ValueError(f"from_check_matrix has no argument {foreign}. Pass {_OUR_NAMES[foreign]}.")
    if not isinstance(decoder, str):
        raise ValueError(
            f'The second argument is a decoder\'s name, such as "tiered-sweep"; got a {type(decoder).__name__}. '
            "Pass probabilities as error_rates=, and logical operators as logicals=."
        )
    settings = parse_decoder(decoder, options)
    if DECODERS[settings.name].rule is None:
        raise ValueError(f"{decoder} predicts observables only. For a correction, use tiered-sweep or an automaton.")
    if not isinstance(rounds, int | np.integer) or not 1 <= rounds <= limits.MAX_ROUNDS:
        raise ValueError(f"rounds must be a whole number from 1 to {limits.MAX_ROUNDS:,}; got {rounds!r}.")
    if rounds == 1 and measurement_error_rates is not None:
        raise ValueError("The only measurement of 1 round is perfect. Drop measurement_error_rates, or add rounds.")

    matrix = _binary_matrix("The check matrix", check_matrix)
    num_checks, num_qubits = matrix.shape
    logical_matrix = None if logicals is None else _logical_matrix(logicals, num_qubits)
    rates = _rates("error_rates", error_rates, num_qubits, "qubit")
    if measurement_error_rates is None:
        measurement_error_rates = rates.mean()
    flipped = Ragged.from_lists([[]] * num_qubits) if logical_matrix is None else columns_of(logical_matrix)
    whole = Submatrix(
        checks=np.arange(num_checks),
        qubits=np.arange(num_qubits),
        errors=Errors(columns_of(matrix), flipped, np.maximum(rates, LEAST_ERROR_RATE)),
        measurement_error_rates=_rates("measurement_error_rates", measurement_error_rates, num_checks, "check"),
        coordinates=_coordinates(coordinates, num_checks),
        rounds=int(rounds),
        duplicates=Ragged.identity(num_qubits),
    )
    loops, points = split_blocks(distinct_columns(whole, by_logicals=DECODERS[settings.name].has_confidence))
    swept = [SweptBlock(block, settings) for block in loops]
    for message in dict.fromkeys(message for block in swept for message in block.warnings):
        warnings.warn(message, stacklevel=2)
    parts: list[SweptBlock | MatchedBlocks] = [*swept]
    if len(points.qubits):
        parts.append(MatchedBlocks(points, settings))
    return CheckMatrixDecoder(matrix, logical_matrix, int(rounds), parts, settings.name, whole)


class CheckMatrixDecoder:
    """A decoder for one check matrix. Make it with `from_check_matrix`.

    Attributes:
        check_matrix: H, sparse, of shape (checks, qubits).
        logicals: Sparse, of shape (observables, qubits), or None if none were given.
        rounds: The number of syndromes in a shot.
    """

    def __init__(
        self,
        check_matrix: Any,
        logicals: Any,
        rounds: int,
        parts: list[SweptBlock | MatchedBlocks],
        decoder: str,
        submatrix: Submatrix,
    ) -> None:
        self.check_matrix, self.logicals, self.rounds, self._parts = check_matrix, logicals, rounds, parts
        self._decoder, self._submatrix = decoder, submatrix

    def decode(
        self,
        syndrome: npt.ArrayLike,
        *,
        return_converged: bool = False,
        return_confidence: bool = False,
        return_weights: bool = False,
        error_rates: npt.ArrayLike | None = None,
        measurement_error_rates: npt.ArrayLike | None = None,
    ) -> Any:
        """Decodes one shot, of shape (checks,) or (rounds, checks). Returns what `decode_batch` does, for that shot."""
        out = self.decode_batch(
            self._as_shots(syndrome, batched=False),
            return_converged=return_converged,
            return_confidence=return_confidence,
            return_weights=return_weights,
            error_rates=error_rates,
            measurement_error_rates=measurement_error_rates,
        )
        return (out[0][0], *(each[0].item() for each in out[1:])) if isinstance(out, tuple) else out[0]

    def decode_batch(
        self,
        syndromes: npt.ArrayLike,
        *,
        return_converged: bool = False,
        return_confidence: bool = False,
        return_weights: bool = False,
        error_rates: npt.ArrayLike | None = None,
        measurement_error_rates: npt.ArrayLike | None = None,
        num_threads: int = 1,
    ) -> Any:
        """Finds the qubits to flip.

        Args:
            syndromes: Bits of shape (shots, checks), or (shots, rounds, checks): the outcomes as they were measured,
                and not their differences.
            return_converged: Also returns a bool for each shot: whether `H @ correction % 2` is its last syndrome.
            return_confidence, return_weights: As for `CompiledDecoder.decode_batch`. Confidence needs `logicals`.
            error_rates, measurement_error_rates: Probabilities from 0 to 0.5 that broadcast against
                (shots, rounds, qubits) and (shots, rounds, checks), in place of those given to `from_check_matrix`.
                With one round, shape (shots, qubits) also serves. The last round's measurement stays perfect. Only
                the decoders that use belief propagation take them.
            num_threads: How many threads share the shots. The results are the same for any number.

        Returns:
            The corrections, uint8 of shape (shots, qubits); or a tuple of them and whatever else was asked for, in
            the order above.
        """
        shots = self._as_shots(syndromes, batched=True)
        rates = self._shot_rates(error_rates, measurement_error_rates, len(shots))
        if return_confidence or return_weights:
            require_confidence(self._decoder)
        if return_confidence and self.logicals is None:
            raise ValueError("Confidence compares logical outcomes. Pass logicals to from_check_matrix.")
        request = Request(return_confidence, return_weights, *rates)
        corrections, converged, confidence, weights = decode_in_pieces(
            lambda some: self._decode(shots[some], request.of_shots(some)),
            len(shots),
            num_threads,
            most_shots=_SHOTS_AT_ONCE,
        )
        extras = (
            [converged] * return_converged + [confidence * converged] * return_confidence + [weights] * return_weights
        )
        return (corrections, *extras) if extras else corrections

    def predict_batch(self, syndromes: npt.ArrayLike, *, num_threads: int = 1) -> Bits:
        """The logical operators that each shot's correction flips, uint8 of shape (shots, observables)."""
        if self.logicals is None:
            raise ValueError("There is nothing to predict. Pass logicals to from_check_matrix, or use decode_batch.")
        return times(self.decode_batch(syndromes, num_threads=num_threads), self.logicals)

    def _decode(self, syndromes: Bits, request: Request) -> list[Array]:
        """The corrections, whether each converged, the lowest confidence of any block, and the sum of their weights."""
        shots, events = len(syndromes), syndromes.copy()
        events[:, 1:] = syndromes[:, 1:] != syndromes[:, :-1]
        corrections = np.zeros((shots, self.check_matrix.shape[1]), np.uint8)
        weights = np.zeros(shots)
        confidence = confidence_of(self._lightest_undetectable(request, shots), weights)
        for part in self._parts if shots else []:
            corrected = part.correct(events[:, :, part.checks].reshape(shots, -1), request)
            corrections[:, part.qubits] = corrected.corrections
            if request.error_rates is not None:
                move_to_likeliest(corrections, part.duplicates, request.error_rates)
            if corrected.confidence is not None and part.has_logicals:
                confidence = np.minimum(confidence, corrected.confidence)
            if corrected.weights is not None:
                weights += corrected.weights
        if request.with_weights and self.rounds == 1:  # The correction is then all the errors, and is weighed exactly.
            rates = self._submatrix.errors.probabilities if request.error_rates is None else request.error_rates[:, 0]
            weights = (corrections * log_odds(rates)).sum(axis=1)
        converged = (times(corrections, self.check_matrix) == syndromes[:, -1]).all(axis=1)
        return [corrections, converged, confidence, weights]

    def _lightest_undetectable(self, request: Request, shots: int) -> Floats:
        """In each shot, the least weight of a column that flips logical operators and no check. No block has those."""
        errors = self._submatrix.errors
        columns = np.flatnonzero((errors.detectors.sizes == 0) & (errors.observables.sizes > 0))
        if not len(columns):
            return np.full(shots, np.inf)
        rates = errors.probabilities[None, None] if request.error_rates is None else request.error_rates
        return np.broadcast_to(log_odds(rates[:, :, columns].max(axis=(1, 2))), shots)

    def _shot_rates(
        self, of_qubits: npt.ArrayLike | None, of_checks: npt.ArrayLike | None, shots: int
    ) -> tuple[Probabilities | None, Probabilities | None]:
        """Checks that the decoder can use per-shot error rates, and broadcasts them to their full shapes."""
        if of_qubits is None and of_checks is None:
            return None, None
        if not DECODERS[self._decoder].reads_probabilities:
            readers = ", ".join(name for name, entry in DECODERS.items() if entry.reads_probabilities)
            raise ValueError(
                f"{self._decoder} reads no probability, so it takes no error rates. Use one of: {readers}."
            )
        if of_checks is not None and self.rounds == 1:
            raise ValueError("The only measurement of 1 round is perfect. Drop measurement_error_rates, or add rounds.")
        if of_checks is not None and not self._submatrix.measurement_error_rates.all():
            raise ValueError(
                "This decoder was compiled with some measurement_error_rates of 0, so it lacks those errors. Give "
                "from_check_matrix a typical rate above 0, and the zeros here."
            )
        num_checks, num_qubits = self.check_matrix.shape
        return (
            _broadcast_rates("error_rates", of_qubits, (shots, self.rounds, num_qubits), "qubits"),
            _broadcast_rates("measurement_error_rates", of_checks, (shots, self.rounds, num_checks), "checks"),
        )

    def _as_shots(self, syndromes: npt.ArrayLike, *, batched: bool) -> Bits:
        """Checks the syndromes, and returns them with shape (shots, rounds, checks)."""
        bits, num_checks = _as_array(syndromes), self.check_matrix.shape[0]
        shapes = [(self.rounds, num_checks)] if self.rounds > 1 else [(num_checks,), (1, num_checks)]
        if bits.shape[batched:] not in shapes:
            wanted = ", ".join(["shots"] * batched + [str(length) for length in shapes[0]])
            other = "For one shot, use decode." if batched else "For many shots, use decode_batch."
            raise ValueError(
                f"With {num_checks} checks and rounds={self.rounds}, syndromes must have shape ({wanted}); "
                f"got {bits.shape}. {other}"
            )
        if not ((bits == 0) | (bits == 1)).all():
            raise ValueError("A syndrome holds only 0s and 1s. Take it modulo 2, as in H @ error % 2.")
        return np.asarray(bits, np.uint8).reshape(len(bits) if batched else 1, self.rounds, num_checks)

    def __repr__(self) -> str:
        num_checks, num_qubits = self.check_matrix.shape
        return f"<CheckMatrixDecoder: {num_checks} checks, {num_qubits} qubits, rounds={self.rounds}>"


def _as_array(values: Any) -> Any:
    """A plain array, from a sparse matrix or from a subclass such as the galois package's."""
    return values.toarray() if scipy.sparse.issparse(values) else np.asarray(values)


def _binary_matrix(name: str, values: Any) -> Any:
    if not scipy.sparse.issparse(values):
        values = np.asarray(values)
    if values.ndim != 2 or values.dtype.kind not in "biuf" or not values.shape[1]:
        raise ValueError(f"{name} must be a 2D array or sparse matrix of 0s and 1s, with a column for each qubit.")
    matrix = scipy.sparse.csr_array(values, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if (matrix.data != 1).any():
        entry = matrix.data[matrix.data != 1][0]
        raise ValueError(f"{name} must hold only 0s and 1s, and holds {entry}. Take it modulo 2.")
    return matrix.astype(np.uint8)


def _logical_matrix(logicals: Any, num_qubits: int) -> Any:
    matrix = _binary_matrix("logicals", np.atleast_2d(_as_array(logicals)))
    if matrix.shape[1] != num_qubits:
        raise ValueError(f"logicals must have shape (observables, {num_qubits}), as H has; got {matrix.shape}.")
    return matrix


def _rates(name: str, values: npt.ArrayLike, count: int, each: str) -> Probabilities:
    rates = np.asarray(values, float)
    if rates.shape not in ((), (count,)):
        raise ValueError(f"{name} must be one number, or {count} of them, one for each {each}; got {rates.shape}.")
    return np.broadcast_to(_as_probabilities(name, rates), count)


def _broadcast_rates(
    name: str, values: npt.ArrayLike | None, shape: tuple[int, int, int], what: str
) -> Probabilities | None:
    if values is None:
        return None
    rates = _as_probabilities(name, values)
    try:
        return np.broadcast_to(rates[:, None] if rates.ndim == 2 and shape[1] == 1 else rates, shape)
    except ValueError:
        raise ValueError(
            f"{name} must broadcast against (shots, rounds, {what}) = {shape}; got {rates.shape}."
        ) from None


def _as_probabilities(name: str, values: npt.ArrayLike) -> Probabilities:
    rates = np.asarray(values)
    if rates.dtype.kind not in "iuf" or not (rates.min(initial=0) >= 0 and rates.max(initial=0) <= 0.5):
        raise ValueError(f"{name} must be probabilities from 0 to 0.5 (1% is 0.01, and an erasure 0.5).")
    return rates.astype(float, copy=False)


def _coordinates(values: npt.ArrayLike | None, num_checks: int) -> Floats:
    coordinates = np.zeros((num_checks, 0)) if values is None else np.asarray(values, float)
    if coordinates.ndim != 2 or len(coordinates) != num_checks or not np.isfinite(coordinates).all():
        raise ValueError(f"coordinates must be finite, of shape ({num_checks}, d); got {coordinates.shape}.")
    return coordinates
