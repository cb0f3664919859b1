"""Runs a batch through each sector's automaton, block by block: all its rounds at once, or as they arrive."""

from __future__ import annotations

import itertools
import math
import weakref
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Bits, Indices, Mask, PackedBits, pack
from sweep_stim.automaton.automaton import Automaton, BlockRun, SmallRun
from sweep_stim.belief.shot_priors import ShotPriors
from sweep_stim.belief.streaming import BeliefRun
from sweep_stim.kernel.events import block_of, by_detector
from sweep_stim.kernel.outcomes import Outcomes
from sweep_stim.kernel.simd import SHOTS
from sweep_stim.lift import Lift
from sweep_stim.lift.timeline import Timeline
from sweep_stim.matching.matchers import Matcher, ProvisionalMatcher, ProvisionalMatching

_PAGE_ROUNDS = 1024  # Rounds are listed a page at a time, so that memory does not grow with their number.
_PAST_LAST_DETECTOR = 2**62

# The measured cost of decoding one shot alone, for each detection event and for each detector. The unit is the cost of
# one detector in a whole block of shots.
_EVENT_COST = 1.2
_SCAN_COST = 1 / 100
_MAX_STREAMED_SINGLY = 8  # A stream's events are unknown. Near threshold, this many shots cost as much as a block.
MIN_DETECTORS_SINGLY = 4096  # With fewer detectors, a whole block takes no longer than the calls from Python.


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


def decode_all_rounds(
    lifted: Lift,
    automata: list[Automaton],
    matchers: list[Matcher],
    packed: PackedBits,
    shots: int,
    *,
    by_shot: bool,
    priors: ShotPriors | None = None,
) -> Outcomes:
    """Decodes whole shots, laid out as for `Engine.decode`. Only belief propagation takes the shots' own `priors`."""
    first_qubits = _first_qubits(automata)
    outcomes = Outcomes(shots, lifted.num_observables, first_qubits[-1])
    for automaton, first_qubit in zip(automata, first_qubits, strict=False):
        for start in range(0, shots, SHOTS):
            run = _run_block(automaton, lifted.num_detectors, packed, start, min(SHOTS, shots - start), by_shot, priors)
            failed = run.finish()
            outcomes.add_block(start, run.outputs(), automaton.observables, first_qubit, failed)
    for matcher in matchers:
        outcomes.add_predictions(*matcher.predict(packed, shots, by_shot=by_shot))
    return outcomes


def _run_block(
    automaton: Automaton,
    num_detectors: int,
    packed: PackedBits,
    start: int,
    shots: int,
    by_shot: bool,
    priors: ShotPriors | None,
) -> BlockRun | SmallRun:
    """Feeds every round of up to 512 shots."""
    rounds = RoundCursor(automaton.timeline).advance(num_detectors)
    few = packed[start : start + shots]  # These are the block's shots only if `by_shot`.
    if by_shot and _is_quicker_one_by_one(few) and (small := _start_small_run(automaton, shots)):
        for first, stored, offsets in rounds:
            small.feed(few, first, stored, offsets)
        return small
    events = block_of(packed, start, shots, by_shot=by_shot)
    if by_shot and automaton.has_spread_rounds:
        events = by_detector(events, num_detectors)
    run = automaton.start()
    if priors is not None and isinstance(run, BeliefRun):
        run.own_priors = priors.take(slice(start, start + shots))
    for first, stored, offsets in rounds:
        run.feed(events, first, stored, offsets)
    return run


def _is_quicker_one_by_one(packed: PackedBits) -> bool:
    """Whether these shots, of shape (shots, ceil(detectors / 8)), cost less one by one than as a block."""
    shots, detectors = len(packed), 8 * packed.shape[1]
    if shots * _SCAN_COST >= 1:
        return False
    return shots == 1 or _EVENT_COST * int(np.bitwise_count(packed).sum()) + _SCAN_COST * shots * detectors < detectors


def _start_small_run(automaton: Automaton, shots: int) -> SmallRun | None:
    """A run that takes the shots one by one. None for a small model, or a subclass, which runs more than a program."""
    if type(automaton) is not Automaton or automaton.num_checks * automaton.timeline.num_rounds < MIN_DETECTORS_SINGLY:
        return None
    return SmallRun.start(automaton, shots)


class StreamedPoints:
    """A stream's point-like syndromes. They are matched in windows until the last arrives, and then all at once.

    Attributes:
        rows: Shape (detectors, ceil(shots / 8)), to be filled in as they arrive.
    """

    def __init__(self, matcher: Matcher, provisional: ProvisionalMatcher, num_detectors: int, shots: int) -> None:
        self.rows = np.zeros((num_detectors, (shots + 7) // 8), np.uint8)
        self._matcher, self._provisional, self._shots = matcher, ProvisionalMatching(provisional, shots), shots
        self._final: tuple[Indices, Bits, Mask] | None = None

    def predict(self, arrived: int) -> tuple[Indices, Bits, Mask]:
        """As `Matcher.predict`, from the first `arrived` detectors."""
        if arrived < len(self.rows):
            return self._provisional.predict(self.rows[:arrived])
        self._final = self._final or self._matcher.predict(self.rows, self._shots, by_shot=False)
        return self._final


class RoundByRound:
    """A batch whose detectors arrive in order. Each round is swept as soon as it is complete.

    Attributes:
        fed: How many detectors have arrived.
    """

    def __init__(self, lifted: Lift, automata: list[Automaton], points: StreamedPoints | None, shots: int) -> None:
        self.num_detectors, self.shots, self.fed = lifted.num_detectors, shots, 0
        self._num_observables, self._automata = lifted.num_observables, automata
        self._points = points
        self._runs = [_start_runs(automaton, shots) for automaton in automata]
        self._cursors = [RoundCursor(automaton.timeline) for automaton in automata]
        self._held: list[PackedBits] = []  # The rows of the latest detectors, up to `fed`.
        self._finished: Outcomes | None = None

    @property
    def is_finished(self) -> bool:
        return self._finished is not None

    @property
    def next_round(self) -> range:
        """The detectors that complete the next round. Empty once all have been fed."""
        if all(cursor.remaining <= 1 for cursor in self._cursors):
            return range(self.fed, self.num_detectors)
        return range(self.fed, min(cursor.end_of_next for cursor in self._cursors if cursor.remaining))

    def feed(self, rows: PackedBits) -> None:
        """Takes the next detectors, of shape (detectors, ceil(shots / 8))."""
        held = np.concatenate([*self._held, rows]) if self._held else rows
        first = self.fed + len(rows) - len(held)
        wanted = self.read(held, first)
        self._held = [held[wanted - first :].copy()] if wanted < self.fed else []

    def read(self, rows: PackedBits, first: int) -> int:
        """Like `feed`, for a caller who holds the detectors that are needed again, which spares a copy.

        Args:
            rows: Shape (detectors, ceil(shots / 8)): the detectors from number `first` on.

        Returns:
            The first detector that the next call must include.
        """
        if self._points:
            self._points.rows[self.fed : first + len(rows)] = rows[self.fed - first :, : (self.shots + 7) // 8]
        self.fed = first + len(rows)
        for cursor, runs in zip(self._cursors, self._runs, strict=True):
            for round_, stored, offsets in cursor.advance(self.fed):
                for start, run in runs.items():
                    if isinstance(run, SmallRun):
                        run.feed(_few_by_shot(rows, self.shots), round_, stored, offsets - first)
                    else:
                        events = block_of(rows, start, min(SHOTS, self.shots - start), by_shot=False, first=first)
                        run.feed(events, round_, stored, offsets)
        return max(first, min([self.fed, *(cursor.first_needed for cursor in self._cursors if cursor.remaining)]))

    def so_far(self) -> Outcomes:
        """What the rounds that are complete have flipped."""
        return self._finished or self._gather(finish=False)

    def predicted_so_far(self) -> Outcomes:
        """As `so_far`, with the predictions from matching the point-like syndromes that have arrived."""
        outcomes = self.so_far()
        if self._points and not self.is_finished:
            outcomes.add_predictions(*self._points.predict(self.fed))
        return outcomes

    def finish(self) -> Outcomes:
        """Sweeps until the syndrome is gone. Every detector must have been fed."""
        if self._finished is None:
            matched = [self._points.predict(self.fed)] if self._points else []  # First, as it may be interrupted.
            self._finished = self._gather(finish=True)
            for each in matched:
                self._finished.add_predictions(*each)
        return self._finished

    def _gather(self, *, finish: bool) -> Outcomes:
        first_qubits = _first_qubits(self._automata)
        outcomes = Outcomes(self.shots, self._num_observables, first_qubits[-1])
        for automaton, runs, first_qubit in zip(self._automata, self._runs, first_qubits, strict=False):
            for start, run in runs.items():
                failed = run.finish() if finish else None
                outcomes.add_block(start, run.outputs(), automaton.observables, first_qubit, failed)
        return outcomes


def round_ends(lifted: Lift) -> Indices:
    """One past the last detector of each round: of the sector with the most, or of all if each sector is one round."""
    ends = [np.zeros(0, np.int64)]
    for sector in lifted.loop_sectors:
        stored, offsets = sector.timeline.rounds()
        ends.append(np.maximum.accumulate(sector.timeline.detectors.max(axis=1)[stored] + offsets + 1))
    return np.unique(np.concatenate(ends)) if lifted.rounds_apart else max(ends, key=len)


def _start_runs(automaton: Automaton, shots: int) -> dict[int, BlockRun | SmallRun]:
    """The run of each block, by its first shot."""
    if 0 < shots <= _MAX_STREAMED_SINGLY and (small := _start_small_run(automaton, shots)):
        return {0: small}
    return {start: automaton.start() for start in range(0, shots, SHOTS)}


def _few_by_shot(rows: PackedBits, shots: int) -> PackedBits:
    """Turns rows for each detector into rows for each shot, for up to 8 shots."""
    each_bit = (1 << np.arange(shots, dtype=np.uint8))[:, None]
    return pack(rows[:, 0] & each_bit)


def _first_qubits(automata: list[Automaton]) -> list[int]:
    """Where each sector's columns start in a correction, and then their total."""
    counts = [automaton.num_outputs - len(automaton.observables) for automaton in automata]
    return list(itertools.accumulate(counts, initial=0))
