"""Stage 3: finds the check that each detector belongs to, and its round.

If the errors confirm that one coordinate counts the rounds, the other coordinates label the checks. Otherwise both
are inferred from the measurement errors.

Time-like edges join the detectors of one check into a chain. A walk along each chain puts its detectors in order,
and the errors on qubits then align the chains, since such an error flips its checks in about the same round.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Floats, Indices, Integers, Mask, mask_of, ranks
from sweep_stim._base.graphs import components, row_components
from sweep_stim._base.grouping import exceeds_half, group, most, scramble
from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import Errors
from sweep_stim.lift.repairs import Repair, repair
from sweep_stim.lift.timelike_edges import count_gate_shifts, find_timelike_edges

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


def follow_measurement_errors(errors: Errors, num_detectors: int) -> tuple[Indices, Indices]:
    """Each detector's check and round. Later rounds are those with higher detector numbers.

    If most detectors have no measurement error, each is a check of its own in round 0.
    """
    flips = errors.detectors
    is_pair = (flips.sizes == 2) & (errors.observables.sizes == 0)
    pairs, qubit_errors = flips.take(is_pair), _lightest_qubit_errors(errors, num_detectors)
    is_timelike = find_timelike_edges(pairs, qubit_errors, num_detectors)
    edges, other_pairs = pairs.items.reshape(-1, 2)[is_timelike], pairs.take(~is_timelike)
    if most(~mask_of(edges, num_detectors)):
        return np.arange(num_detectors), np.zeros(num_detectors, np.int64)
    check = components(num_detectors, *edges.T)

    check = _with_broken_chains_joined(check, qubit_errors.detectors, other_pairs)
    edges = _without_skipped_rounds(edges, qubit_errors, num_detectors)

    spacelike = Ragged.stack([qubit_errors.detectors, other_pairs, flips.take((flips.sizes == 2) & ~is_pair)])
    return check, _align_chains(check, edges, spacelike)


def _lightest_qubit_errors(errors: Errors, num_detectors: int) -> Errors:
    """Of the errors on three detectors or more, those that are the lightest at some detector. Few hooks are."""
    heavy = errors.take(errors.detectors.sizes > 2)
    flips = heavy.detectors
    lightest = np.full(num_detectors, flips.sizes.max(initial=0))
    np.minimum.at(lightest, flips.items, flips.sizes[flips.row_indices])
    return heavy.take(flips.sizes <= flips.reduce(np.maximum, lightest[flips.items], 0))


@repair(Repair.BROKEN_CHAINS)
def _with_broken_chains_joined(chain: Indices, qubit_errors: Ragged, other_pairs: Ragged) -> Indices:
    """Joins the parts of a chain that lacks a measurement error, given each detector's chain.

    Two errors that touch the same chains but for one are on the same qubit, so the two that differ are one check's.
    """
    while True:
        lengths = np.bincount(chain)
        if lengths.min() == lengths.max():
            return chain
        left, right = _interchangeable_chains(qubit_errors.relabelled_mod2(chain))
        # Adding the error of a qubit with two checks also replaces one chain by another, but those are two checks.
        a, b = chain[other_pairs.items].reshape(-1, 2).T
        share_a_qubit = np.isin(left * len(lengths) + right, np.r_[a * len(lengths) + b, b * len(lengths) + a])
        # The two parts must fit into the experiment, whose length is known if most chains are unbroken.
        longest = lengths.max()
        fit = lengths[left] + lengths[right] <= longest if most(lengths[chain] == longest) else True
        joins = (left != right) & (np.minimum(lengths[left], lengths[right]) < longest) & fit & ~share_a_qubit
        if not joins.any():
            return chain
        chain = components(len(lengths), left[joins], right[joins])[chain]


def _interchangeable_chains(chains_of_error: Ragged) -> tuple[Indices, Indices]:
    """Pairs of chains such that replacing one by the other turns an error on three chains or more into another."""
    heavy = chains_of_error.take(chains_of_error.sizes > 2)
    first, index = group(heavy.hashes()[heavy.row_indices] ^ scramble(heavy.items))  # Each hash leaves one chain out.
    return heavy.items, heavy.items[first[index]]


@repair(Repair.SKIPPED_ROUNDS)
def _without_skipped_rounds(edges: Indices, qubit_errors: Errors, num_detectors: int) -> Indices:
    """Drops the time-like edges that skip a round, if circuit noise shows which: they shift no error past a gate."""
    if (
        len(edges) == num_detectors - components(num_detectors, *edges.T).max() - 1
    ):  # The edges form no cycle, so none skips a round.
        return edges
    consecutive = edges[count_gate_shifts(Ragged.from_table(edges), qubit_errors, num_detectors) > 0]
    return consecutive if most(mask_of(consecutive, num_detectors)) else edges


def _align_chains(check: Indices, edges: Indices, spacelike: Ragged) -> Indices:
    """The round of each detector.

    In each block of checks that the `spacelike` errors connect, the longest chain numbers the rounds. Its numbers
    then spread outward from check to check.
    """
    num_detectors, lengths = len(check), np.bincount(check)
    members = Ragged.from_pairs(check, np.arange(num_detectors), len(lengths))
    num_edges = np.bincount(check[edges[:, 0]], minlength=len(lengths))
    place, degree = _places_along_chains(check, members, edges)
    is_path = (num_edges == lengths - 1) & (members.reduce(np.maximum, degree[members.items], 0) <= 2)

    block = row_components(Ragged(spacelike.starts, check[spacelike.items]), len(lengths))
    longest_first = np.lexsort((-num_edges, -lengths))
    seeds = longest_first[np.unique(block[longest_first], return_index=True)[1]]
    num_rounds = lengths[seeds][block]

    round_ = np.full(num_detectors, -1)
    errors_at = spacelike.transposed(num_detectors)
    newest = members.take(seeds).items
    round_[newest] = place[newest]
    while len(newest):  # Each pass numbers the checks that share an error with those numbered last.
        near = spacelike.take(errors_at.take(newest).items).items
        frontier = np.unique(check[near[round_[near] < 0]])
        detectors = members.take(frontier)
        newest = detectors.items
        estimates = _mean_rounds(errors_at.take(newest).compose(spacelike).distinct(), round_)
        round_[newest] = _rounds_of(detectors, estimates, place[newest], is_path[frontier], num_rounds[frontier])

    return _in_forward_order(round_, block[check], num_rounds[check])


def _in_forward_order(round_: Indices, block: Indices, num_rounds: Integers) -> Indices:
    """Reverses each block whose rounds fall as its detector numbers rise, since a walk may start at either end.

    Each argument has an entry for each detector.
    """
    from_middle = 2 * round_ - num_rounds + 1
    runs_backwards = np.bincount(block, from_middle * np.arange(len(round_), dtype=float)) < 0
    return np.where(runs_backwards[block], num_rounds - 1 - round_, round_)


def _places_along_chains(check: Indices, members: Ragged, edges: Indices) -> tuple[Indices, Integers]:
    """Each detector's place on a walk along its chain, and the number of its time-like edges."""
    neighbours = Ragged.from_pairs(edges.ravel(), edges[:, ::-1].ravel(), len(check))
    place, degree = np.full(len(check), -1), neighbours.sizes
    ends_first = np.lexsort((degree, check))
    _walk_chains(members.starts, ends_first, *neighbours, degree.copy(), place)
    return place, degree


def _mean_rounds(neighbours: Ragged, round_: Indices) -> Floats:
    """For each row of detectors, the mean of the rounds that are known so far, or NaN if none is."""
    known = neighbours.keep(round_[neighbours.items] >= 0)
    totals = known.reduce(np.add, round_[known.items].astype(float), np.nan)
    means: Floats = totals / np.maximum(known.sizes, 1)
    return means


def _rounds_of(checks: Ragged, estimates: Floats, place: Integers, is_path: Mask, num_rounds: Integers) -> Indices:
    """Gives distinct rounds to the detectors of each check.

    Args:
        checks: The detectors of each check.
        estimates, place: For each of those detectors: its neighbours' mean round, which errors that span two rounds
            blur; and its place along its chain.
        is_path: For each check, whether its chain is one path. The path then gives the order, and the estimates
            give only its direction.
        num_rounds: For each check, the rounds of its block.
    """
    check, is_known = checks.row_indices, np.isfinite(estimates)
    num_known = np.bincount(check, is_known)

    # The direction is the sign of the covariance of places and estimates. A lone estimate is compared with the middle.
    mean = np.bincount(check, np.nan_to_num(estimates)) / num_known
    centred_place = place - (checks.sizes[check] - 1) / 2
    from_middle = np.where(is_known, estimates - ((num_rounds - 1) / 2)[check], 0)
    from_mean = np.where(is_known, estimates - mean[check], 0)
    trend = np.bincount(check, centred_place * np.where(num_known[check] > 1, from_mean, from_middle))
    along_path = np.where(trend < 0, -1, 1)[check] * centred_place

    by_estimates = (~is_path & (num_known == checks.sizes))[check]
    order = np.lexsort((np.where(by_estimates, estimates, along_path), check))
    rank = np.empty(len(check), np.int64)
    rank[order] = np.arange(len(check)) - checks.starts[check]

    # A check that is missing from some rounds starts as late as its estimates suggest.
    start = np.round(np.bincount(check, np.where(is_known, estimates - rank, 0)) / num_known).astype(np.int64)
    rounds: Indices = rank + np.clip(start, 0, num_rounds - checks.sizes)[check]
    return rounds


@jit_in_place
def _walk_chains(
    check_starts: Indices,
    members: Indices,
    starts: Indices,
    neighbours: Indices,
    num_unvisited: Integers,
    place: Integers,
) -> None:
    """Fills in `place` by a walk along each chain, which starts at the first of the check's `members`.

    Where edges skip a round there is a choice. The walk then goes to the neighbour that has the fewest unvisited
    neighbours of its own, and among those to the one with the most edges.
    """
    for check in range(len(check_starts) - 1):
        node, next_member = -1, check_starts[check]
        for step in range(check_starts[check + 1] - check_starts[check]):
            while node < 0:  # The walk is at its start, or at a break in the chain.
                node = members[next_member] if place[members[next_member]] < 0 else -1
                next_member += 1
            place[node], best, least = step, -1, 0
            for other in neighbours[starts[node] : starts[node + 1]]:
                num_unvisited[other] -= 1
                cost = num_unvisited[other] * len(place) - (starts[other + 1] - starts[other])
                if place[other] < 0 and (best < 0 or cost < least or (cost == least and other < best)):
                    best, least = other, cost
            node = best
