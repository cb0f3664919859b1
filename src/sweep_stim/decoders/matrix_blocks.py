"""Splits a check matrix into independent blocks, and decodes each to a correction on its own columns."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from sweep_stim._base import gf2, limits
from sweep_stim._base.arrays import Bits, Floats, Hashes, Indices, Probabilities, mask_of, pack, renumber
from sweep_stim._base.graphs import row_components
from sweep_stim._base.grouping import group, positions_of, scramble
from sweep_stim._base.limits import Refusal
from sweep_stim._base.ragged import Ragged
from sweep_stim.belief.shot_priors import ShotPriors
from sweep_stim.decoders.engines.engine import SoftOptions
from sweep_stim.decoders.table import DECODERS, RECOMMENDED, Settings, parse_decoder
from sweep_stim.dem.model import Errors, chance_of_odd, phenomenological_model
from sweep_stim.matching.graph import CheckMatrixGraph

LEAST_ERROR_RATE = 1e-12  # Stands for an error rate of 0, so that the qubit stays in the lattice.


class Submatrix(NamedTuple):
    """Some rows and columns of H.

    Attributes:
        checks, qubits: The numbers of those rows and columns in H.
        errors: The error of each of `qubits`. Its detectors are indices into `checks`.
        duplicates: For each of `qubits`, the columns of H that it stands for, as `distinct_columns` merged them.
    """

    checks: Indices
    qubits: Indices
    errors: Errors
    measurement_error_rates: Probabilities
    coordinates: Floats
    rounds: int
    duplicates: Ragged

    def restricted_to(self, columns: Indices) -> Submatrix:
        """The given columns, and the rows that they touch."""
        errors = self.errors.take(columns)
        rows = mask_of(errors.detectors.items, len(self.checks))
        return Submatrix(
            self.checks[rows],
            self.qubits[columns],
            errors.relabelled(renumber(rows)),
            self.measurement_error_rates[rows],
            self.coordinates[rows],
            self.rounds,
            self.duplicates.take(columns),
        )


class Request(NamedTuple):
    """What is asked of a batch, beside its corrections.

    Attributes:
        error_rates, measurement_error_rates: Shapes (shots, rounds, qubits) and (shots, rounds, checks), on all the
            columns and rows of H; or None, for the rates that the decoder was compiled with.
    """

    with_confidence: bool
    with_weights: bool
    error_rates: Probabilities | None
    measurement_error_rates: Probabilities | None

    @property
    def has_rates(self) -> bool:
        return self.error_rates is not None or self.measurement_error_rates is not None

    def of_shots(self, shots: slice) -> Request:
        of_qubits, of_checks = (None if rates is None else rates[shots] for rates in self[2:])
        return self._replace(error_rates=of_qubits, measurement_error_rates=of_checks)


class Corrected(NamedTuple):
    """A block's correction of each shot, and what else was asked for."""

    corrections: Bits
    confidence: Floats | None = None
    weights: Floats | None = None


def distinct_columns(submatrix: Submatrix, *, by_logicals: bool) -> Submatrix:
    """Merges the columns that have the same checks into the likeliest of them, and drops those with no checks.

    With `by_logicals`, columns that flip different logical operators stay apart, so that a decoder can see a tie.
    """
    errors = submatrix.errors
    by_likelihood = np.argsort(-errors.probabilities, kind="stable")
    firsts, kind = group((errors.hashes() if by_logicals else errors.detectors.hashes())[by_likelihood])
    kept, probabilities = by_likelihood[firsts], errors.probabilities.copy()
    probabilities[kept] = chance_of_odd(kind, errors.probabilities[by_likelihood], len(firsts))
    duplicates = Ragged.from_pairs(kept[kind], submatrix.qubits[by_likelihood], len(kind))
    merged = submatrix._replace(errors=errors._replace(probabilities=probabilities), duplicates=duplicates)
    return merged.restricted_to(np.sort(kept[errors.detectors.sizes[kept] > 0]))


def move_to_likeliest(corrections: Bits, duplicates: Ragged, error_rates: Probabilities) -> None:
    """Moves each flip to the column that is likeliest in its own shot, among those that were merged."""
    for columns in map(np.array, duplicates.take(duplicates.sizes > 1).lists()):
        flips = corrections[:, columns].max(axis=1)
        corrections[:, columns] = 0
        corrections[np.arange(len(flips)), columns[error_rates[:, :, columns].sum(axis=1).argmax(axis=1)]] = flips


def split_blocks(submatrix: Submatrix) -> tuple[list[Submatrix], Submatrix]:
    """Returns each connected block that is not a matching graph, and one submatrix of all the blocks that are."""
    columns = submatrix.errors.detectors
    block = row_components(columns, len(submatrix.checks))[columns.first_items]
    loop_like = np.unique(block[columns.sizes > 2])
    limits.enforce(len(loop_like), limits.MAX_SECTORS, "independent blocks")
    loops = [submatrix.restricted_to(np.flatnonzero(block == each)) for each in loop_like]
    return loops, submatrix.restricted_to(np.flatnonzero(~np.isin(block, loop_like)))


class SweptBlock:
    """One block, decoded through a detector error model in which detector `round * checks + i` is check i."""

    def __init__(self, submatrix: Submatrix, settings: Settings) -> None:
        self.checks, self.qubits, self._submatrix = submatrix.checks, submatrix.qubits, submatrix
        self.duplicates = submatrix.duplicates
        self.has_logicals = len(submatrix.errors.observables.items) > 0
        self._errors = _with_product_of_checks(submatrix.errors, len(self.checks))
        # The checks of one round are told apart by their centres, or else by their numbers.
        labels = submatrix.coordinates if submatrix.coordinates.shape[1] else self.checks[:, None].astype(float)
        has_equal_columns = len(group(self._errors.detectors.hashes())[0]) < len(self.qubits)
        settings = replace(
            settings, is_check_matrix=True, has_logicals=self.has_logicals, has_equal_columns=has_equal_columns
        )
        try:
            model = phenomenological_model(self._errors, submatrix.measurement_error_rates, labels, submatrix.rounds)
            engine = settings.compile(model)
        except Refusal as refusal:
            rows = self.checks[np.array(refusal.detectors, np.int64) % len(self.checks)]
            raise Refusal(refusal.cause, f"{refusal.advice} (Di stands for row i of H.)", np.unique(rows)) from None
        self._engine, self.warnings = engine, engine.warnings

        # The compiled decoder has rows and columns of its own, and may leave out checks that repeat others. To
        # translate its corrections, each of its columns is written as a sum of columns of H.
        columns, row_of_detector = engine.columns(), engine.detector_checks()
        detectors = np.flatnonzero(row_of_detector >= 0)
        check_of_row = np.full(columns.num_checks, -1)
        check_of_row[row_of_detector[detectors]] = detectors % len(self.checks)
        is_read = mask_of(detectors % len(self.checks), len(self.checks))
        theirs = columns.checks.relabelled_mod2(check_of_row)
        ours = submatrix.errors.detectors.keep(is_read[submatrix.errors.detectors.items])
        sums = as_sums_of(ours, theirs, len(self.checks))
        if has_equal_columns:  # Only their logicals tell them apart.
            wanted = Errors(theirs, columns.observables, np.zeros(columns.size))
            same = positions_of(wanted.hashes(), self._errors._replace(detectors=ours).hashes())
            sums = Ragged.from_table(same[:, None]).hstack(sums.keep(same[sums.row_indices] < 0))
        self._qubits_of_column = sums.matrix(len(self.qubits)).T

    def correct(self, events: Bits, request: Request) -> Corrected:
        packed, shots = pack(events), len(events)
        rates = self._own_rates(request, shots) if request.has_rates else None
        if DECODERS[self._engine.name].has_confidence:
            # The model lists each round's qubits and then its measurements, of which the last round has none.
            listed = np.concatenate(rates, axis=2).reshape(shots, -1)[:, : -len(self.checks)] if rates else None
            soft = SoftOptions(request.with_confidence, request.with_weights, listed)
            outcomes = self._engine.decode_softly(packed, shots, soft, by_shot=True, with_correction=True)
        elif rates:
            kinds = [rates[0].reshape(shots, -1), rates[1][:, :-1].reshape(shots, -1)]
            outcomes = self._engine.decode_with_priors(packed, ShotPriors.of(self._error_hashes, kinds))
        else:
            outcomes = self._engine.decode(packed, shots, by_shot=True, with_correction=True)
        corrections = times(outcomes.by_shot(outcomes.correction), self._qubits_of_column)
        return Corrected(corrections, outcomes.confidence, outcomes.weights)

    def _own_rates(self, request: Request, shots: int) -> tuple[Probabilities, Probabilities]:
        """The rates of this block's qubits and checks, each with axes for the shots and the rounds."""
        submatrix, (_, _, of_qubits, of_checks) = self._submatrix, request
        if of_qubits is None:
            of_qubits = np.broadcast_to(submatrix.errors.probabilities, (shots, submatrix.rounds, len(self.qubits)))
        elif len(submatrix.duplicates.items) == len(self.qubits):
            of_qubits = of_qubits[:, :, self.qubits]
        else:
            duplicates = submatrix.duplicates
            of_qubits = chance_of_odd(duplicates.row_indices, of_qubits[:, :, duplicates.items], len(self.qubits))
        if of_checks is None:
            of_checks = np.broadcast_to(submatrix.measurement_error_rates, (shots, submatrix.rounds, len(self.checks)))
        else:
            of_checks = of_checks[:, :, self.checks]
        return of_qubits, of_checks

    @functools.cached_property
    def _error_hashes(self) -> Hashes:
        """As `ShotPriors` takes them, for each qubit's error in each round, and then each check's in each noisy one."""
        count, rounds = len(self.checks), self._submatrix.rounds
        on_qubits = [self._errors.detectors.shifted(count * round_) for round_ in range(rounds)]
        misread = Ragged.from_table(np.arange(count * (rounds - 1))[:, None] + np.array([0, count]))
        return Ragged.stack([*on_qubits, misread]).hashes()


class MatchedBlocks:
    """The blocks that are matching graphs, which PyMatching decodes.

    PyMatching takes no per-shot error rates and gives no confidence, so tiered-sweep serves for those, and for weights.
    """

    def __init__(self, submatrix: Submatrix, settings: Settings) -> None:
        self._settings = settings if settings.name == RECOMMENDED else parse_decoder(RECOMMENDED, {})
        self.checks, self.qubits, self._submatrix = submatrix.checks, submatrix.qubits, submatrix
        self.duplicates = submatrix.duplicates
        self.has_logicals = len(submatrix.errors.observables.items) > 0
        measurement_error_rates = np.maximum(submatrix.measurement_error_rates, LEAST_ERROR_RATE)
        edges = distinct_columns(submatrix, by_logicals=False)  # Of parallel edges, the likeliest wins.
        self._graph = CheckMatrixGraph(edges.errors, measurement_error_rates, submatrix.rounds)
        self._column_of_edge = np.searchsorted(self.qubits, edges.qubits)

    def correct(self, events: Bits, request: Request) -> Corrected:
        if request.has_rates:
            return self._tiered_block.correct(events, request)
        corrections = self._graph.decode(events)
        if len(self._column_of_edge) < len(self.qubits):
            of_edges, corrections = corrections, np.zeros((len(events), len(self.qubits)), np.uint8)
            corrections[:, self._column_of_edge] = of_edges
        if not request.with_confidence and not request.with_weights:
            return Corrected(corrections)
        other, confidence, weights = self._tiered_block.correct(events, request)
        if confidence is not None:  # It is 0 where the two decoders disagree on a logical operator.
            logicals = self._submatrix.errors.observables
            logical_matrix = logicals.matrix(int(logicals.items.max(initial=0)) + 1).T
            confidence[times(other ^ corrections, logical_matrix).any(axis=1)] = 0
        return Corrected(corrections, confidence, weights)

    @functools.cached_property
    def _tiered_block(self) -> SweptBlock:
        return SweptBlock(self._submatrix, self._settings)


def _with_product_of_checks(errors: Errors, num_checks: int) -> Errors:
    """Puts one more observable first, since a sector that no observable depends on is not decoded.

    Any product of checks is a valid observable, and that of a pseudo-random half of them depends on every sector.
    """
    in_product = scramble(np.arange(num_checks)) < 0
    # A check that one column flips alone, and with no observable, could be taken for a herald and left unread.
    in_product[errors.detectors.take(errors.detectors.sizes == 1).items] = True
    product = errors.detectors.relabelled_mod2(np.where(in_product, 0, -1))
    return errors._replace(observables=product.hstack(errors.observables, 1))


def as_sums_of(columns: Ragged, wanted: Ragged, num_checks: int) -> Ragged:
    """For each wanted set of checks, nearby columns that sum to it. Nearly always it is one column, or none."""
    hashes = np.concatenate([[0], columns.hashes(), wanted.hashes()])  # The empty set comes first.
    firsts, kind = group(hashes)
    match = firsts[kind[1 + columns.num_rows :]] - 1
    sums = [[column] if column >= 0 else [] for column in match.tolist()]
    columns_at = columns.transposed(num_checks)
    for row in np.flatnonzero(match >= columns.num_rows).tolist():
        sums[row] = _nearest_sum(columns, columns_at, wanted.row(row))
    return Ragged.from_lists(sums)


def _nearest_sum(columns: Ragged, columns_at: Ragged, checks: Indices) -> list[int]:
    """Columns that sum to `checks`. It searches outwards, since a sum from far away could hold a logical operator."""
    span, target = gf2.Span(), sum(1 << check for check in checks.tolist())
    basis: list[int] = []
    seen = np.zeros(columns.num_rows, np.bool_)
    while (picked := span.express(target)) is None:
        nearby = np.unique(columns_at.take(checks).items)
        nearby = nearby[~seen[nearby]]
        if not len(nearby):
            raise Refusal("The lattice has a cell that no columns of H sum to", "Check H for a missing column.", checks)
        seen[nearby] = True
        basis += [each for each in nearby.tolist() if span.add(sum(1 << c for c in columns.row(each).tolist()))]
        checks = np.unique(columns.take(nearby).items)
    return [basis[i] for i in gf2.members(picked)]


def times(bits: Bits, matrix: Any) -> Bits:
    """`bits @ matrix.T` over GF(2). Sums of bytes wrap at an even number, which keeps their parity."""
    return np.ascontiguousarray((matrix.astype(np.uint8) @ bits.T).T & 1)


def columns_of(matrix: Any) -> Ragged:
    by_column = scipy.sparse.csc_array(matrix)
    return Ragged(by_column.indptr.astype(np.int64), by_column.indices.astype(np.int64)).mod2()
