"""Matching in a sliding window, for a stream's predictions before its last round.

The window ends at the latest detector, and an error that reaches past it becomes an edge to the boundary. When the
window is full, the edges matched in its oldest rounds are committed, and it moves on. Windows with the
same errors share a graph, so the rounds of a loop need no new ones.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Bits, Indices, Mask, PackedBits, mask_of, unpack
from sweep_stim._base.grouping import scramble
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import Errors
from sweep_stim.lift import PointSector
from sweep_stim.matching.graph import MatchingGraph, Subproblem, as_edges
from sweep_stim.matching.matchers import in_canonical_order, on_flipped_observables, taking_likely_errors_as_given

_COMMITTED_ROUNDS, _BUFFER_ROUNDS = 4, 8  # A full window commits to its first 4 rounds, having seen 8 more.
_MOST_GRAPHS = 48  # A stream that is fed round by round needs about one for each round of a full window.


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
