"""Finds the time-like edges of a model that has no usable coordinates.

A *pair* is an error that flips two detectors and no observable. A measurement error is a pair: it flips one check's
detectors in two rounds, and so is a time-like edge. But the error of a qubit with only two checks, at a boundary, is
a pair as well.

The method rests on the rounds being alike. Moving each detector of an error along a time-like edge leads to a *copy*:
the same qubit's error in the next round.

    round t + 1    a'   b'   c'   d'     the copy
                   |    |    |    |      four time-like edges, which each carry this copy
    round t        a    b    c    d      an error on one qubit

The plain method accepts each chain of pairs that carries copies and is as short as one check's detectors. Qubits
with two checks join such chains into larger components, which `_with_remaining_pairs_decided` repairs.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base import limits
from sweep_stim._base.arrays import Hashes, Indices, Integers, Mask, mask_of
from sweep_stim._base.graphs import components, graph
from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import Errors
from sweep_stim.lift.repairs import Repair, repair

_PASSES = 8  # Each pass over the undecided pairs reaches at least one check further into a corner of the lattice.
_UNDECIDED, _TIMELIKE, _NOT_TIMELIKE = 0, 1, -1  # The verdict on a pair.
_NO_PAIR = -1


class _PairGraph(NamedTuple):
    """The graph whose nodes are detectors and whose edges are pairs.

    Attributes:
        ends: Shape (pairs, 2): the two detectors of each pair, the lower first.
        starts, pairs: The pairs at detector d are `pairs[starts[d] : starts[d + 1]]`.
    """

    ends: Indices
    starts: Indices
    pairs: Indices


class _QubitErrors(NamedTuple):
    """The errors whose copies are looked for, as two ragged arrays.

    Attributes:
        starts, detectors: The detectors of each error.
        at_starts, at_detector: The errors at each detector.
        observables: A hash of each error's observables.
    """

    starts: Indices
    detectors: Indices
    at_starts: Indices
    at_detector: Indices
    observables: Hashes


def find_timelike_edges(pairs: Ragged, qubit_errors: Errors, num_detectors: int) -> Mask:
    """Which pairs are measurement errors.

    Args:
        pairs: The errors that flip two detectors and no observable.
        qubit_errors: Errors on three detectors or more. Their copies are the evidence.
    """
    copies = _count_copies(pairs, qubit_errors, num_detectors)
    if not copies.any():
        return copies > 0
    is_timelike = _in_chains_of_one_check(pairs, copies, qubit_errors.detectors, num_detectors)
    return _with_remaining_pairs_decided(is_timelike, pairs, copies, qubit_errors, num_detectors)


def count_gate_shifts(pairs: Ragged, qubit_errors: Errors, num_detectors: int) -> Integers:
    """For each pair, how many errors it turns into other errors of the model when it is added to them.

    With circuit noise, a qubit's error just after a gate differs from the error just before it in one detector only:
    that gate's check sees it a round later. So a time-like edge between consecutive rounds shifts every qubit of its
    check past a gate. Without circuit noise the counts are mostly 0.
    """
    hashes = qubit_errors.hashes()
    at_first_end = qubit_errors.detectors.transposed(num_detectors).take(pairs.items[::2])
    is_error = np.isin(hashes[at_first_end.items] ^ pairs.hashes()[at_first_end.row_indices], hashes)
    return np.bincount(at_first_end.row_indices[is_error], minlength=pairs.num_rows)


def _count_copies(pairs: Ragged, qubit_errors: Errors, num_detectors: int) -> Integers:
    """For each pair, how many errors it helps to carry to a copy."""
    pairs_at, errors_at = pairs.transposed(num_detectors), qubit_errors.detectors.transposed(num_detectors)
    # This estimates the steps of `_add_up_copies` and of `_judge_neighbours`, for the limit on dense models.
    work = np.sum(errors_at.sizes * (errors_at.sizes + pairs_at.sizes) * pairs_at.sizes / 4 + pairs_at.sizes**3)
    limits.enforce_search(work, len(pairs.items) + len(qubit_errors.detectors.items))
    pair_graph = _PairGraph(pairs.items.reshape(-1, 2), *pairs_at)
    errors = _QubitErrors(*qubit_errors.detectors, *errors_at, qubit_errors.observables.hashes())
    copies = np.zeros(pairs.num_rows, np.int64)
    _add_up_copies(pair_graph, errors, np.full(num_detectors, _NO_PAIR), np.full(num_detectors, -1), copies)
    return copies


def _in_chains_of_one_check(pairs: Ragged, copies: Integers, qubit_errors: Ragged, num_detectors: int) -> Mask:
    """The plain method: the pairs of each connected component that carries copies and holds only one check.

    The size of such a component is estimated as the smallest component that a typical error touches, since most
    qubits have a check that is away from the boundary.
    """
    ends = pairs.items.reshape(-1, 2)
    component = components(num_detectors, *ends.T)
    sizes = np.bincount(component)
    size_of_one_check = np.median(qubit_errors.reduce(np.minimum, sizes[component[qubit_errors.items]], 0))
    carries_copies = mask_of(component[ends[copies > 0, 0]], len(sizes))
    is_timelike: Mask = (carries_copies & (sizes <= size_of_one_check))[component[ends[:, 0]]]
    return is_timelike


@repair(Repair.TWO_CHECK_QUBITS)
def _with_remaining_pairs_decided(
    is_timelike: Mask, pairs: Ragged, copies: Integers, qubit_errors: Errors, num_detectors: int
) -> Mask:
    """Decides the remaining pairs one by one, those with the best evidence first."""
    if is_timelike.all():
        return is_timelike
    ends, shifts = pairs.items.reshape(-1, 2), count_gate_shifts(pairs, qubit_errors, num_detectors)

    # With no reset, a measurement error can also skip a round, so a check's own time-like edges form triangles.
    has_skips = bool(_closes_triangle(ends, is_timelike, num_detectors)[is_timelike].any())
    is_kept = np.ones(len(ends), np.bool_)
    if has_skips and shifts[is_timelike].any():  # Under circuit noise the skips shift nothing, and can be left out.
        is_kept, has_skips = is_timelike | (shifts > 0) | ~_closes_triangle(ends, shifts > 0, num_detectors), False

    # A round with no errors on qubits has no copies to show, and its only pairs are measurement errors.
    has_qubit_errors = mask_of(qubit_errors.detectors.items, num_detectors)
    lacks_qubit_errors = ~has_qubit_errors[ends[:, 0]] | ~has_qubit_errors[ends[:, 1]]

    verdicts = np.where(is_timelike, _TIMELIKE, np.where(is_kept, _UNDECIDED, _NOT_TIMELIKE))
    pairs_at = pairs.transposed(num_detectors)
    pair_graph = _PairGraph(ends, *pairs_at.keep(is_kept[pairs_at.items]))
    _accept_in_turn(
        pair_graph, _best_evidence_first(ends, shifts, copies), copies > 0, lacks_qubit_errors, has_skips, verdicts
    )
    is_accepted: Mask = verdicts == _TIMELIKE
    return is_accepted


def _best_evidence_first(ends: Indices, shifts: Integers, copies: Integers) -> Indices:
    """Orders the pairs by their gate shifts, then by whether their ends are the usual gap apart, then by copies."""
    # Most circuits number each round alike, so a time-like edge tends to have the commonest gap between its ends.
    gap = ends[:, 1] - ends[:, 0]
    has_usual_gap = (gap == np.bincount(gap).argmax()) & ((shifts > 0) | (copies == 0))
    return np.lexsort((ends[:, 1], ends[:, 0], -copies, ~has_usual_gap, -shifts))


def _closes_triangle(ends: Indices, is_side: Mask, num_detectors: int) -> Mask:
    """Which pairs have their ends joined by a path of two of the pairs that `is_side` picks."""
    sides = graph(num_detectors, *ends[is_side].T)
    sides = sides + sides.T
    is_joined: Mask = (sides @ sides)[ends[:, 0], ends[:, 1]] > 0
    return is_joined


@jit_in_place
def _pairs_at(pair_graph: _PairGraph, detector: int) -> range:
    """The positions in `pair_graph.pairs` of the pairs at a detector."""
    return range(pair_graph.starts[detector], pair_graph.starts[detector + 1])


@jit_in_place
def _other_end(pair_graph: _PairGraph, pair: int, detector: int) -> int:
    other: int = pair_graph.ends[pair, 0] + pair_graph.ends[pair, 1] - detector
    return other


@jit_in_place
def _add_up_copies(
    pair_graph: _PairGraph, errors: _QubitErrors, reached_by: Indices, reached_from: Indices, copies: Integers
) -> None:
    """Finds the copies of each error, and adds 1 to `copies` for each pair that leads to one.

    A copy may have more detectors than the error, as Y has where only the middle rounds measure both bases.

    Args:
        reached_by, reached_from: Scratch space. While an error is examined, each detector one pair away from it has
            that pair and that error. The pair is `_NO_PAIR` if two lead there, or if the error has the detector.
    """
    for error in range(len(errors.observables)):
        members = errors.detectors[errors.starts[error] : errors.starts[error + 1]]
        for detector in members:
            for i in _pairs_at(pair_graph, detector):
                neighbour = _other_end(pair_graph, pair_graph.pairs[i], detector)
                reached_by[neighbour] = _NO_PAIR if reached_from[neighbour] == error else pair_graph.pairs[i]
                reached_from[neighbour] = error
        for detector in members:
            reached_by[detector] = _NO_PAIR

        # Every copy has a neighbour of the error's first detector.
        for i in _pairs_at(pair_graph, members[0]):
            neighbour = _other_end(pair_graph, pair_graph.pairs[i], members[0])
            for other in errors.at_detector[errors.at_starts[neighbour] : errors.at_starts[neighbour + 1]]:
                copy = errors.detectors[errors.starts[other] : errors.starts[other + 1]]
                is_counted = len(copy) == len(members) and other < error  # It was found from the other side.
                if is_counted or len(copy) < len(members) or errors.observables[other] != errors.observables[error]:
                    continue
                if _leads_to(pair_graph, error, members, copy, reached_by, reached_from):
                    for detector in copy:
                        if reached_from[detector] == error and reached_by[detector] != _NO_PAIR:
                            copies[reached_by[detector]] += 1


@jit_in_place
def _leads_to(
    pair_graph: _PairGraph, error: int, members: Indices, copy: Indices, reached_by: Indices, reached_from: Indices
) -> bool:
    """Whether each of the error's detectors, `members`, has a pair that leads to one of the copy's.

    The detectors that the copy is reached from are compared with `members` by their number and their sum.
    """
    count, total = len(members), 0
    for detector in members:
        total += detector
    for detector in copy:
        if reached_from[detector] == error and reached_by[detector] != _NO_PAIR:
            count -= 1
            total -= _other_end(pair_graph, reached_by[detector], detector)
    return count == 0 and total == 0


@jit_in_place
def _accept_in_turn(
    pair_graph: _PairGraph,
    best_first: Indices,
    is_candidate: Mask,
    lacks_qubit_errors: Mask,
    has_skips: bool,
    verdicts: Integers,
) -> None:
    """Accepts each undecided candidate. The last pass also accepts the pairs in rounds with no errors on qubits."""
    for number in range(_PASSES):
        is_last = number == _PASSES - 1
        for pair in best_first:
            if verdicts[pair] == _UNDECIDED and (is_candidate[pair] or (lacks_qubit_errors[pair] and is_last)):
                verdicts[pair] = _TIMELIKE
                _judge_neighbours(pair_graph, pair, has_skips, is_candidate, verdicts)


@jit_in_place
def _judge_neighbours(
    pair_graph: _PairGraph, edge: int, has_skips: bool, is_candidate: Mask, verdicts: Integers
) -> None:
    """Draws the conclusions from a new time-like edge a-b, for each pair a-c and each pair b-d.

    b ----- d       If c-d is a pair, the four make a square: a qubit with two checks, its copy, and two time-like
    |       :       edges. So c-d becomes a candidate, and once it is accepted, a-c and b-d are rejected.
    a ----- c       If c is d, the three make a triangle. Then a-c and b-d are one qubit's error before and after
                    a gate, and are rejected, unless time-like edges that skip a round make triangles too.
    """
    a, b = pair_graph.ends[edge, 0], pair_graph.ends[edge, 1]
    for i in _pairs_at(pair_graph, a):
        for j in _pairs_at(pair_graph, b):
            ac, bd = pair_graph.pairs[i], pair_graph.pairs[j]
            if verdicts[ac] == _TIMELIKE or verdicts[bd] == _TIMELIKE:
                continue
            c, d = _other_end(pair_graph, ac, a), _other_end(pair_graph, bd, b)
            are_qubit_errors = c == d and not has_skips
            for k in _pairs_at(pair_graph, c):
                cd = pair_graph.pairs[k]
                if _other_end(pair_graph, cd, c) == d:
                    is_candidate[cd] = True
                    are_qubit_errors |= verdicts[cd] == _TIMELIKE
            if are_qubit_errors:
                verdicts[ac] = verdicts[bd] = _NOT_TIMELIKE
