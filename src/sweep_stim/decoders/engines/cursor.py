"""Which detectors each round of a timeline reads, for code that receives or samples the detectors in order."""

from __future__ import annotations

import math
import weakref
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Indices, Mask
from sweep_stim.lift.time.timeline import Timeline

_PAGE_ROUNDS = 1024  # Rounds are listed a page at a time, so that memory does not grow with their number.
_PAST_LAST_DETECTOR = 2**62


class _Page(NamedTuple):
    """Consecutive rounds, as `Timeline.rounds` lists them. Each array has shape (rounds,).

    Attributes:
        firsts: The first detector that the round or any later one reads.
        ends: One past the last detector that the round or any earlier one of the page reads.
    """

    stored: Indices
    offsets: Indices
    firsts: Indices
    ends: Indices


class _Pages:
    """What all the cursors of a timeline share."""

    def __init__(self, timeline: Timeline) -> None:
        detectors = timeline.detectors
        lowest = np.where(detectors >= 0, detectors, _PAST_LAST_DETECTOR).min(axis=1)
        for segment in timeline.segments:
            if segment.repeats > 1 and segment.length:  # A loop's next iteration also comes later.
                period = lowest[segment.first : segment.first + segment.length]
                np.minimum(period, period.min() + segment.stride, out=period)
        self._firsts = np.minimum.accumulate(lowest[::-1])[::-1]
        self._ends = detectors.max(axis=1) + 1
        self.first_page = self.page(timeline, 0)

    def page(self, timeline: Timeline, first_round: int) -> _Page:
        stored, offsets = timeline.rounds(first_round, first_round + _PAGE_ROUNDS)
        ends = np.maximum.accumulate(self._ends[stored] + offsets)
        return _Page(stored, offsets, self._firsts[stored] + offsets, ends)


_PAGES: weakref.WeakKeyDictionary[Timeline, _Pages] = weakref.WeakKeyDictionary()


class RoundCursor:
    """Walks through a timeline's rounds as their detectors arrive.

    Attributes:
        remaining: How many rounds are not yet complete. `first_needed` and `end_of_next` need at least one.
    """

    def __init__(self, timeline: Timeline) -> None:
        if timeline not in _PAGES:
            _PAGES[timeline] = _Pages(timeline)
        self._timeline, self._page = timeline, _PAGES[timeline].first_page
        self._round, self.remaining = 0, timeline.num_rounds

    @property
    def first_needed(self) -> int:
        """The first detector that any round to come reads."""
        return int(self._page.firsts[self._round % _PAGE_ROUNDS])

    @property
    def end_of_next(self) -> int:
        """One past the last detector that the next round needs."""
        return int(self._page.ends[self._round % _PAGE_ROUNDS])

    def advance(self, arrived: int) -> Iterator[tuple[int, Indices, Indices]]:
        """Moves past the rounds that the first `arrived` detectors complete.

        Yields:
            Consecutive rounds, as the number of the first, their stored rounds, and their detectors' offsets.
        """
        while self.remaining and self.end_of_next <= arrived:
            page, start = self._page, self._round % _PAGE_ROUNDS
            stop = int(page.ends.searchsorted(arrived, side="right"))
            yield self._round, page.stored[start:stop], page.offsets[start:stop]
            self._round, self.remaining = self._round + stop - start, self.remaining - (stop - start)
            if stop == _PAGE_ROUNDS:
                self._page = _PAGES[self._timeline].page(self._timeline, self._round)


def may_be_read(timelines: list[Timeline], detectors: Indices, stride: int, span: int) -> Mask:
    """For each detector d: False only if no round reads any of d, d + stride, ..., d + span."""
    is_read = np.zeros(len(detectors), np.bool_)
    if not len(detectors):
        return is_read
    low, high = detectors.min(), detectors.max() + span
    for timeline in timelines:
        for segment in timeline.segments:
            table = timeline.detectors[segment.first : segment.first + segment.length]
            read = table[table >= 0] + segment.offset
            read_span = (segment.repeats - 1) * segment.stride
            read = read[(read <= high) & (read + read_span >= low)]
            # Two arithmetic progressions can meet only if they agree modulo the common divisor of their strides.
            period = math.gcd(stride, segment.stride if read_span else 0) or _PAST_LAST_DETECTOR
            is_read |= np.isin(detectors % period, read % period)
    return is_read
