"""Stage 3: which check each detector belongs to, and in which round."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Floats, Indices, Integers, ranks
from sweep_stim._base.grouping import group, scramble
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import Errors
from sweep_stim.lift.chains import follow_measurement_errors


class Rounds(NamedTuple):
    """Each detector's check and round, and its coordinates without the one that counts rounds."""

    check: Indices
    round: Indices
    coordinates: Floats
    are_inferred: bool = False  # There are several, and no coordinate counts them.

    def take(self, detectors: Indices) -> Rounds:
        return Rounds(self.check[detectors], self.round[detectors], self.coordinates[detectors], self.are_inferred)


def find_rounds(errors: Errors, coordinates: Floats) -> Rounds:
    """No two detectors get the same check and round. A measurement error flips one check's detectors.

    A coordinate is taken for the round where the errors bear that out. Otherwise the errors alone decide.
    """
    columns = [ranks(column, 1e-12 * np.abs(column).max()) for column in np.nan_to_num(coordinates.T, nan=-1.0)]
    last_then_first = sorted(range(len(columns)), key=lambda column: column != len(columns) - 1)
    for clock in last_then_first:
        if columns[clock].any():
            label = _labels(columns[:clock] + columns[clock + 1 :], len(coordinates))
            if _is_clock(errors, columns[clock], label, len(columns) - 1):
                return Rounds(label, columns[clock], np.delete(coordinates, clock, axis=1))
    check, round_ = follow_measurement_errors(errors, len(coordinates))
    if not round_.any():  # A single round's number is a constant, last or first.
        for constant in last_then_first[:2]:
            if not columns[constant].any():
                return Rounds(check, round_, np.delete(coordinates, constant, axis=1))
    return Rounds(check, round_, coordinates, bool(round_.any()))


def spans(flips: Ragged, values: Integers) -> Integers:
    """For each error, the greatest value among its detectors less the least."""
    of_item = values[flips.items]
    out: Integers = flips.reduce(np.maximum, of_item, 0) - flips.reduce(np.minimum, of_item, 0)
    return out


def _labels(columns: list[Integers], size: int) -> Indices:
    hashes = np.zeros(size, np.int64)
    for column in columns:
        hashes = scramble(hashes + column)
    return group(hashes)[1]


def _is_clock(errors: Errors, time: Integers, label: Indices, num_other_columns: int) -> bool:
    """Whether `time` can be the round and `label` the check."""
    flips, size = errors.detectors, len(time)
    if len(group(scramble(label * size + time))[0]) < size:
        return False
    span = spans(flips, time)
    is_pair = flips.sizes == 2
    is_link = is_pair & (spans(flips, label) == 0)
    # An error on a qubit shows by the next round. Along an axis of space, most cells reach further.
    if 2 * np.count_nonzero(span[~is_link] > 1) > np.count_nonzero(~is_link):
        return False
    if is_link.any():
        twice_links = 2 * np.count_nonzero(is_link)
        are_most_pairs = twice_links > np.count_nonzero(is_pair) and span.max() <= 2
        return bool(twice_links > size - label.max() - 1 or are_most_pairs)

    # Measurements are perfect, or their errors flip metachecks too. Errors on qubits must then recur.
    within_round = errors.take(span == 0).relabelled(label)
    first, index = group(within_round.hashes())
    cells, recurs = within_round.take(first), np.bincount(index) > 1
    if errors.observables.items.size:  # Two copies of a code are told from two rounds by their observables.
        recurs = recurs[cells.observables.sizes > 0]
    if 2 * np.count_nonzero(recurs) <= len(recurs):
        return False
    if not span.any():
        return True
    # The last axis of an open 3D lattice looks the same, but leaves a 2D lattice: two cells to a check at most.
    is_beyond_2d = num_other_columns > 2 and np.bincount(cells.detectors.items).max() > 2
    # With metachecks no error between rounds is a pair, so every pair is a cell.
    return bool(is_beyond_2d and span.max() <= 2 and not span[is_pair].any())
