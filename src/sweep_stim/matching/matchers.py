"""PyMatching: on point-like syndromes as they are, and on loop-like ones through every cut, by majority.

A stream's predictions before its last round come from matching in a sliding window.
The window ends at the latest detector, and an error that reaches past it becomes an edge to the boundary. When the
window is full, the edges matched in its oldest rounds are committed, and it moves on. Windows with the
same errors share a graph, so the rounds of a loop need no new ones.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sweep_stim._base import limits
from sweep_stim._base.arrays import Bits, Indices, Integers, Mask, PackedBits, mask_of, parity_of, renumber, unpack
from sweep_stim._base.graphs import row_components
from sweep_stim._base.grouping import group, scramble
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import Errors
from sweep_stim.lift import LoopSector, PointSector
from sweep_stim.matching.cuts import MAX_OBSERVABLES, Cut, best_sums, cuts_along, gauged, lattice_planes
from sweep_stim.matching.graph import MatchingGraph, Subproblem, as_edges

_FAST_OBSERVABLES = 64  # PyMatching slows down past this many.
_BATCH_BYTES = 2**21  # PyMatching gets this many unpacked detection events at a time, since Ctrl-C must wait for it.
_LEAST_ABSENCE = 1e-9  # An error of probability 1 is taken to be absent this often, so that its edge stays usable.
_COMMITTED_ROUNDS, _BUFFER_ROUNDS = 4, 8  # A full window commits to its first 4 rounds, having seen 8 more.
_MOST_GRAPHS = 48  # A stream that is fed round by round needs about one for each round of a full window.


class Given(NamedTuple):
    """What the errors of probability above 1/2 flip together: detectors, and a bit for each observable."""

    detectors: Indices
    flips: Bits


@dataclass(eq=False)
class Matcher:
    """Predicts a sector's observables by majorities of votes, which are the observables of its matching graphs.

    Attributes:
        observables: The observables that it predicts.
        parities: Sparse, of shape (votes, detectors): the detectors to add to each vote.
        votes_of_majority: The votes over which each majority is taken, of which the first breaks a tie. A majority
            decides one sum of observables.
        solution: Shape (majorities, observables): the majorities that sum to each observable.
        given: What the errors that are taken as given flip.
    """

    graphs: list[MatchingGraph]
    observables: Indices
    parities: Any
    votes_of_majority: Ragged
    solution: Integers
    given: Given

    def predict(self, packed: PackedBits, shots: int, *, by_shot: bool) -> tuple[Indices, Bits, Mask]:
        """The observables; bits of shape (shots, len(observables)) for their flips; and which shots are impossible.

        Args:
            packed: Shape (shots, ceil(detectors / 8)) if `by_shot`, and otherwise (detectors, ceil(shots / 8)).
        """
        flips = np.zeros((shots, len(self.observables)), np.uint8)
        impossible, width = np.zeros(shots, np.bool_), self.parities.shape[1]
        step = max(_BATCH_BYTES // width // 8, 1) * 8
        for start in range(0, shots, step):
            count = min(step, shots - start)
            if by_shot:
                events = unpack(packed[start : start + count], width)
            else:
                events = np.ascontiguousarray(unpack(packed[:width, start // 8 : (start + step) // 8], count).T)
            events[:, self.given.detectors] ^= 1
            votes, impossible_by_graph = zip(*(graph.decode(events) for graph in self.graphs), strict=True)
            flips[start : start + count] = self._majorities(np.hstack(votes).T, events).T @ self.solution & 1
            impossible[start : start + count] = np.any(impossible_by_graph, axis=0)
        return self.observables, flips ^ self.given.flips, impossible

    def _majorities(self, votes: Bits, events: Bits) -> Bits:
        """The majorities, of shape (majorities, shots), given the votes, of shape (votes, shots)."""
        if self.parities.nnz:
            votes = votes ^ (self.parities @ events.T & 1)
        groups = self.votes_of_majority
        ones = groups.reduce(np.add, votes[groups.items].astype(np.int64), 0)
        tie_break = votes[groups.first_items]
        return np.asarray(2 * ones + tie_break > groups.sizes[:, None])


def point_matcher(sector: PointSector, *, correlated: bool) -> Matcher:
    """Builds the matcher of a point sector, which has one graph and one vote for each observable."""
    observables, errors = on_flipped_observables(in_canonical_order(sector.errors))
    errors, given = taking_likely_errors_as_given(errors, sector.detectors, len(observables))
    count = len(observables)
    whole = Subproblem(np.arange(errors.detectors.num_rows), errors, sector.detectors, count)
    no_parities = Ragged.from_lists([[]] * count).matrix(int(sector.detectors.max()) + 1)
    graph = MatchingGraph.joining([whole], correlated=correlated)
    return Matcher([graph], observables, no_parities, Ragged.identity(count), np.eye(count, dtype=np.int64), given)


def loop_matcher(sector: LoopSector, *, correlated: bool) -> Matcher:
    """Builds the matcher of a loop sector, with a graph on every cut and a majority vote on each sum of observables."""
    table = sector.timeline.detectors
    observables, errors = on_flipped_observables(in_canonical_order(sector.errors))
    errors, given = taking_likely_errors_as_given(errors, table.ravel(), len(observables))
    bit_of, own_bit = _observable_bits(errors, len(observables))

    # Finds the cuts, and a basis of sums of observables on which they can vote.
    face_masks = _masks(sector.qubits.observables, _spread(own_bit, observables))
    has_gaps = np.asarray((table < 0).any(axis=0))
    cuts = cuts_along(lattice_planes(sector), sector.qubits.detectors, face_masks, sector.skeleton.ends, has_gaps)
    sums = best_sums(cuts, int(np.count_nonzero(own_bit)))
    # Correlated matching also learns from the cuts that have no vote.
    cuts = [cut for cut in cuts if correlated or any(map(cut.carries, sums.basis))]

    # Each cut is a matching problem in each set of joined rounds, and votes on the sums that it carries.
    graphs: list[MatchingGraph] = []
    parities: list[Indices] = []
    majorities: list[list[int]] = []
    for own_errors, own_table in _independent_rounds(errors, table):
        rounds = _JoinedRounds(own_errors, own_table, own_bit)
        votes_on: dict[int, list[int]] = {each: [] for each in sums.basis}
        problems = []
        for cut in cuts:
            carried = [each for each in sums.basis if cut.carries(each)]
            problems.append(rounds.problem(cut, carried))
            for each in carried:
                votes_on[each].append(len(parities))
                parities.append(rounds.gauge_detectors(cut, each))
        graphs += _graphs(problems, correlated)
        majorities += votes_on.values()

    # Each observable is written in that basis, and its flips are added up over the sets of rounds.
    in_basis = np.array([sums.express(bit) for bit in bit_of.tolist()], np.int64)
    solution = np.tile(in_basis >> np.arange(len(sums.basis))[:, None] & 1, (len(majorities) // len(sums.basis), 1))
    added = Ragged.from_sizes(np.array([len(row) for row in parities]), np.concatenate(parities))
    parity_matrix = added.matrix(int(table.max()) + 1).astype(np.uint8)
    return Matcher(graphs, observables, parity_matrix, Ragged.from_lists(majorities), solution, given)


class _JoinedRounds:
    """Rounds that are matched together. Their errors flip places `round * checks + check` of `table`."""

    def __init__(self, errors: Errors, table: Indices, own_bit: Integers) -> None:
        self._errors, self._table = errors, table
        self._masks = _masks(errors.observables, own_bit)
        self._errors_at = errors.detectors.transposed(table.size)

    def problem(self, cut: Cut, sums: list[int]) -> Subproblem:
        """The cut through all these rounds, with a vote on each of the sums of observables."""
        num_rounds, num_checks = self._table.shape
        is_node = np.tile(mask_of(cut.checks, num_checks), num_rounds) & (self._errors_at.sizes > 0)
        sources = np.unique(self._errors_at.take(is_node).items)
        places = self._errors.detectors.take(sources)
        masks = gauged(self._masks[sources], Ragged(places.starts, places.items % num_checks), cut.gauge)
        flips_vote = np.bitwise_count(masks[:, None] & np.array(sums, np.int64)) % 2 == 1
        votes = Ragged.from_table(np.where(flips_vote, np.arange(len(sums)), -1))
        errors = Errors(places.relabelled_mod2(renumber(is_node)), votes, self._errors.probabilities[sources])
        return Subproblem(sources, errors, self._table.ravel()[is_node], len(sums))

    def gauge_detectors(self, cut: Cut, observables: int) -> Indices:
        """The detectors that were added to a sum of observables to move it onto the cut."""
        detectors: Indices = self._table[:, np.bitwise_count(cut.gauge & observables) % 2 == 1].ravel()
        return detectors[detectors >= 0]


def _independent_rounds(errors: Errors, table: Indices) -> Iterator[tuple[Errors, Indices]]:
    """The errors and the table of detectors of each set of rounds that errors join.

    After a perfect measurement, the rounds are separate problems. One majority for them all would let cuts that fail
    in different rounds outvote the rest, though each round's majority was right.
    """
    num_rounds, num_checks = table.shape
    rounds = Ragged(errors.detectors.starts, errors.detectors.items // num_checks)
    set_of_round = row_components(rounds, num_rounds)
    set_of_error = set_of_round[rounds.first_items]
    members = Ragged.from_pairs(set_of_error, np.arange(rounds.num_rows), num_rounds)
    for each in np.flatnonzero(members.sizes).tolist():
        own_rounds, own = np.flatnonzero(set_of_round == each), errors.take(members.row(each))
        round_, check = np.divmod(own.detectors.items, num_checks)
        places = Ragged(own.detectors.starts, np.searchsorted(own_rounds, round_) * num_checks + check)
        yield own._replace(detectors=places), table[own_rounds]


def _graphs(problems: list[Subproblem], correlated: bool) -> list[MatchingGraph]:
    """Packs the problems into as few graphs as PyMatching decodes quickly. Correlated problems must all be in one."""
    most_votes = max(problem.num_votes for problem in problems)
    each = len(problems) if correlated else max(_FAST_OBSERVABLES // most_votes, 1)
    return [MatchingGraph.joining(problems[i : i + each], correlated=correlated) for i in range(0, len(problems), each)]


def in_canonical_order(errors: Errors) -> Errors:
    """PyMatching breaks ties by the order of its edges, which must not depend on how the model is written."""
    return errors.take(np.lexsort((errors.hashes(), errors.detectors.first_items)))


def on_flipped_observables(errors: Errors) -> tuple[Indices, Errors]:
    """The observables that some error flips, and the errors with those numbered from 0."""
    observables, numbers = np.unique(errors.observables.items, return_inverse=True)
    return observables, errors._replace(observables=Ragged(errors.observables.starts, numbers))


def taking_likely_errors_as_given(errors: Errors, detectors: Indices, num_observables: int) -> tuple[Errors, Given]:
    """Replaces each error of probability p > 1/2 by one that always happens and one of probability 1 - p.

    Matching then has no negative weights. Returns the new errors, and what those that always happen flip.
    """
    is_likely = errors.probabilities > 0.5
    likely = errors.take(is_likely)
    fires = parity_of(likely.detectors.items, len(detectors))
    flips = parity_of(likely.observables.items, num_observables)
    probabilities = np.where(is_likely, np.maximum(1 - errors.probabilities, _LEAST_ABSENCE), errors.probabilities)
    return errors._replace(probabilities=probabilities), Given(detectors[fires], flips)


def _observable_bits(errors: Errors, num_observables: int) -> tuple[Integers, Integers]:
    """Gives each observable a bit in a mask. Observables that the same errors flip are duplicates, and share a bit.

    Returns each observable's bit, and a copy with 0 for every duplicate but the first, so that the bits do not cancel.
    """
    originals, original_of = group(errors.observables.transposed(num_observables).hashes())
    limits.enforce(len(originals), MAX_OBSERVABLES, "distinct observables in one sector, for matching")
    bits = 1 << original_of
    return bits, bits * mask_of(originals, num_observables)


def _spread(values: Integers, positions: Indices) -> Integers:
    """An array with the values at the given positions, and zeros elsewhere."""
    spread = np.zeros(int(positions.max()) + 1, np.int64)
    spread[positions] = values
    return spread


def _masks(observables: Ragged, own_bit: Integers) -> Integers:
    """Each row of observables as a bit mask."""
    return np.asarray(observables.reduce(np.bitwise_xor, own_bit[observables.items], 0))


class _Window(NamedTuple):
    """The nodes from `start` to `stop`. It commits to the edges that begin before `next_start`."""

    start: int
    next_start: int
    stop: int


class ProvisionalMatcher:
    """What all the streams of a point sector share. Node i is the sector's detector i.

    Args:
        round_ends: One past the last detector of each round, in increasing order.

    Attributes:
        observables: Those that it predicts.
        full_windows: The windows that commit, in turn.
    """

    def __init__(self, sector: PointSector, round_ends: Indices) -> None:
        self.detectors, size = sector.detectors, len(sector.detectors)
        in_order = sector.errors.take(np.argsort(sector.errors.detectors.first_items, kind="stable"))
        self.observables, errors = on_flipped_observables(in_order)
        self._errors, given = taking_likely_errors_as_given(errors, np.arange(size), len(self.observables))
        self._first_nodes, self._is_given = errors.detectors.first_items, mask_of(given.detectors, size)
        self._likely = errors.take(errors.probabilities > 0.5)
        self.full_windows = self._full_windows(np.searchsorted(self.detectors, round_ends))
        self._graphs: dict[tuple[int, int, int], MatchingGraph] = {}

    def _full_windows(self, round_ends: Indices) -> list[_Window]:
        """A window holds the whole of each error that it may commit to, however the detectors are ordered."""
        nodes = self._errors.detectors
        reach = np.r_[0, np.maximum.accumulate(nodes.reduce(np.maximum, nodes.items, 0)) + 1]
        windows, start = [], 0
        for last in range(_COMMITTED_ROUNDS - 1, len(round_ends) - _BUFFER_ROUNDS, _COMMITTED_ROUNDS):
            next_start = int(round_ends[last])
            stop = max(round_ends[last + _BUFFER_ROUNDS], reach[np.searchsorted(self._first_nodes, next_start)])
            if next_start > start:
                windows.append(_Window(start, next_start, int(stop)))
            start = next_start
        return windows

    def match(self, window: _Window, rows: PackedBits, carried: Bits) -> tuple[Bits, Mask]:
        """The votes of `_graph`, and which shots are impossible.

        Args:
            rows: Shape (detectors, ceil(shots / 8)).
            carried: Shape (shots, some nodes from the window's start on): what the committed edges flip.
        """
        nodes = slice(window.start, window.stop)
        events = unpack(rows[self.detectors[nodes]], len(carried)).T
        events[:, self._is_given[nodes]] ^= 1
        events[:, : carried.shape[1]] ^= carried
        return self._graph(window).decode(events)

    def given_flips(self, stop: int) -> Bits:
        """The observables that the errors of probability above 1/2 flip, among those that begin before a node."""
        flipped = self._likely.observables.take(self._likely.detectors.first_items < stop).items
        return (np.bincount(flipped, minlength=len(self.observables)) % 2).astype(np.uint8)

    def _graph(self, window: _Window) -> MatchingGraph:
        """Its votes are the observables that the committed edges flip, and then their nodes in the next window."""
        start, next_start, stop = window
        errors = self._errors.take(np.arange(*np.searchsorted(self._first_nodes, [start, stop])))
        errors = errors._replace(detectors=errors.detectors.keep(errors.detectors.items < stop).shifted(-start))
        contents = scramble(errors.hashes() ^ errors.probabilities.view(np.int64)).sum()
        key = int(contents), next_start - start, stop - start
        if (graph := self._graphs.get(key)) is None:
            errors, num_votes = in_canonical_order(errors.merged()), len(self.observables)
            if next_start < stop:
                errors = _committing(errors, next_start - start, num_votes)
                num_votes = max(num_votes, int(errors.observables.items.max(initial=0)) + 1)
            problem = Subproblem(np.arange(errors.detectors.num_rows), errors, np.arange(stop - start), num_votes)
            if len(self._graphs) >= _MOST_GRAPHS:
                self._graphs.clear()
            graph = self._graphs[key] = MatchingGraph.joining([problem], correlated=False)
        return graph


def _committing(errors: Errors, next_start: int, num_observables: int) -> Errors:
    """The errors' edges. Only those that begin before `next_start` flip votes, with one more for an end past it."""
    ends, votes, probabilities = [], [], []
    for edges, p in zip(as_edges(errors), errors.probabilities.tolist(), strict=True):
        for edge in edges:
            carried = [num_observables + end - next_start for end in edge.ends if end >= next_start]
            ends.append(edge.ends)
            votes.append([*edge.votes, *carried] if len(carried) < len(edge.ends) else [])
            probabilities.append(p)
    return Errors(Ragged.from_lists(ends), Ragged.from_lists(votes), np.array(probabilities))


class ProvisionalMatching:
    """One stream's place among the windows, and what it has committed to."""

    def __init__(self, matcher: ProvisionalMatcher, shots: int) -> None:
        self._matcher, self._windows_done, self._start = matcher, 0, 0
        self._flips = np.zeros((shots, len(matcher.observables)), np.uint8)
        self._carried: Bits = np.zeros((shots, 0), np.uint8)
        self._impossible = np.zeros(shots, np.bool_)

    def predict(self, rows: PackedBits) -> tuple[Indices, Bits, Mask]:
        """As `Matcher.predict`, from all the detectors so far, of shape (detectors, ceil(shots / 8))."""
        matcher, count = self._matcher, len(self._matcher.observables)
        arrived = int(np.searchsorted(matcher.detectors, len(rows)))
        while self._windows_done < len(matcher.full_windows):
            if (window := matcher.full_windows[self._windows_done]).stop > arrived:
                break
            self._commit(window, rows)
        flips, impossible = matcher.match(_Window(self._start, arrived, arrived), rows, self._carried)
        flips = self._flips ^ flips[:, :count] ^ matcher.given_flips(arrived)
        return matcher.observables, flips, self._impossible | impossible

    def _commit(self, window: _Window, rows: PackedBits) -> None:
        votes, impossible = self._matcher.match(window, rows, self._carried)
        flips, newly_carried = np.hsplit(votes, [self._flips.shape[1]])
        still_carried = self._carried[:, window.next_start - window.start :]
        carried = np.zeros((len(votes), max(newly_carried.shape[1], still_carried.shape[1])), np.uint8)
        for part in (newly_carried, still_carried):
            carried[:, : part.shape[1]] ^= part
        self._flips, self._carried, self._impossible = self._flips ^ flips, carried, self._impossible | impossible
        self._windows_done, self._start = self._windows_done + 1, window.next_start
