"""Stage 3: finds the check that each detector belongs to, and its round.

If the errors confirm that one coordinate counts the rounds, the other coordinates label the checks. Otherwise
`chains` infers both from the measurement errors.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Floats, Indices, Integers, ranks
from sweep_stim._base.grouping import group, scramble
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import Errors
from sweep_stim.lift.time.chains import follow_measurement_errors
from sweep_stim.lift.votes import exceeds_half, most

_SAME_COORDINATE = 1e-12  # Coordinates are equal if they differ by less than this share of the largest.
_LONGEST_SPAN = 2  # The detectors of one error are this many rounds apart at most, as when ancillas are not reset.


class Rounds(NamedTuple):
    """Where and when each detector is.

    Attributes:
        check, round: Shape (detectors,). No two detectors have the same check and round.
        coordinates: Each detector's coordinates, without the one that counts rounds.
        are_inferred: Whether there are several rounds, and no coordinate counts them.
    """

    check: Indices
    round: Indices
    coordinates: Floats
    are_inferred: bool = False

    def take(self, detectors: Indices) -> Rounds:
        return Rounds(self.check[detectors], self.round[detectors], self.coordinates[detectors], self.are_inferred)


def find_rounds(errors: Errors, coordinates: Floats) -> Rounds:
    """Tries each column of `coordinates` as the round, starting with the last, and then falls back on the errors."""
    # Each column's distinct values are numbered from 0, so a column that is constant becomes all 0.
    columns = [
        ranks(column, _SAME_COORDINATE * np.abs(column).max()) for column in np.nan_to_num(coordinates.T, nan=-1.0)
    ]
    last_column_first = sorted(range(len(columns)), key=lambda column: column != len(columns) - 1)
    for time in last_column_first:
        if columns[time].any():
            label = _labels(columns[:time] + columns[time + 1 :], len(coordinates))
            if _counts_rounds(errors, columns[time], label, len(columns) - 1):
                return Rounds(label, columns[time], np.delete(coordinates, time, axis=1))
    check, round_ = follow_measurement_errors(errors, len(coordinates))
    if not round_.any():  # With one round, a constant last or first coordinate is that round's number.
        for constant in last_column_first[:2]:
            if not columns[constant].any():
                return Rounds(check, round_, np.delete(coordinates, constant, axis=1))
    return Rounds(check, round_, coordinates, bool(round_.any()))


def spans(flips: Ragged, values: Integers) -> Integers:
    """For each error, the greatest value among its detectors less the least."""
    of_item = values[flips.items]
    out: Integers = flips.reduce(np.maximum, of_item, 0) - flips.reduce(np.minimum, of_item, 0)
    return out


def _labels(columns: list[Integers], num_detectors: int) -> Indices:
    """A number for each detector, which is the same for those that agree in all the columns."""
    hashes = np.zeros(num_detectors, np.int64)
    for column in columns:
        hashes = scramble(hashes + column)
    return group(hashes)[1]


def _counts_rounds(errors: Errors, time: Integers, label: Indices, num_other_columns: int) -> bool:
    """Whether the errors confirm that `time` is each detector's round and `label` is its check."""
    flips, num_detectors = errors.detectors, len(time)
    if (
        len(group(scramble(label * num_detectors + time))[0]) < num_detectors
    ):  # Two detectors would have the same check and round.
        return False
    span = spans(flips, time)
    is_pair = flips.sizes == 2
    is_timelike = is_pair & (spans(flips, label) == 0)
    # An error on a qubit shows by the next round. Along an axis of space, most such errors reach further.
    if most(span[~is_timelike] > 1):
        return False
    if not is_timelike.any():
        return _qubit_errors_recur(errors, span, label, num_other_columns)
    num_expected = num_detectors - label.max() - 1  # A time-like edge should lead to each detector but a check's first.
    joins_most_rounds = exceeds_half(np.count_nonzero(is_timelike), num_expected)
    return bool(joins_most_rounds or (most(is_timelike[is_pair]) and span.max() <= _LONGEST_SPAN))


def _qubit_errors_recur(errors: Errors, span: Integers, label: Indices, num_other_columns: int) -> bool:
    """The test for a model with no time-like edges: whether the same errors occur in several supposed rounds.

    Such a model has perfect measurements, or measurement errors that flip metachecks too.
    """
    within_round = errors.take(span == 0).relabelled(label)
    first, index = group(within_round.hashes())
    distinct, recurs = within_round.take(first), np.bincount(index) > 1
    if errors.observables.items.size:  # Two blocks of a code differ from two rounds in their observables.
        recurs = recurs[distinct.observables.sizes > 0]
    if not most(recurs):
        return False
    if not span.any():
        return True
    # Errors also recur along the last axis of an open 3D lattice. Its layers are 2D, with two qubits to a check.
    is_beyond_2d = num_other_columns > 2 and np.bincount(distinct.detectors.items).max() > 2
    # With metachecks, an error between rounds flips more than two detectors.
    return bool(is_beyond_2d and span.max() <= _LONGEST_SPAN and not span[errors.detectors.sizes == 2].any())
