"""The detectors of each round. The rounds of a `repeat` block are stored once, however often they run."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Indices
from sweep_stim.dem.folded import ShortenedRepeat

_MAX_NAMED = 64  # A refusal looks up the detectors of this many checks at most.


class NeedsEveryRound(Exception):
    """The model must be read in full, since a sector is matched or a `repeat` block does not repeat whole rounds."""


class Segment(NamedTuple):
    """A stretch of the experiment, in which `length` stored rounds from `first` on run `repeats` times.

    The first run has `offset` added to its detectors, and each later run is `stride` detectors further on.
    """

    first: int
    length: int
    repeats: int
    offset: int
    stride: int


@dataclass(frozen=True, eq=False)
class Timeline:
    """The detector of each check in each round.

    Attributes:
        detectors: Shape (stored rounds, checks): each check's detector before its segment's offset is added, or -1.
        segments: The stretches of the experiment, in order.
    """

    detectors: Indices
    segments: list[Segment]

    @staticmethod
    def of_one_round(detectors: Indices) -> Timeline:
        return make_timeline(detectors[None], [])

    @property
    def num_rounds(self) -> int:
        return sum(segment.length * segment.repeats for segment in self.segments)

    def first_detectors(self, checks: Indices) -> Indices:
        """The earliest detector of each of the first few checks, to name in a refusal."""
        table = self.detectors[:, checks[:_MAX_NAMED]]
        offsets = np.concatenate([np.full(segment.length, segment.offset) for segment in self.segments])
        first = (table >= 0).argmax(axis=0)
        detectors: Indices = table[first, np.arange(table.shape[1])] + offsets[first]
        return detectors

    def rounds(self, start: int = 0, stop: int | None = None) -> tuple[Indices, Indices]:
        """For each round in a range: the stored round that it repeats, and its detectors' offset."""
        stop = self.num_rounds if stop is None else stop
        stored, offsets = [], []
        for first, length, repeats, offset, stride in self.segments:
            turn, place = np.divmod(np.arange(max(start, 0), min(stop, length * repeats)), max(length, 1))
            stored.append(first + place)
            offsets.append(offset + turn * stride)
            start, stop = start - length * repeats, stop - length * repeats
        return np.concatenate(stored), np.concatenate(offsets)


def make_timeline(detectors: Indices, repeats: list[ShortenedRepeat]) -> Timeline:
    """Puts back the iterations that were cut from each block. Raises `NeedsEveryRound` unless its rounds repeat."""
    present = detectors >= 0
    lowest, highest = np.where(present, detectors, np.iinfo(np.int64).max).min(axis=1), detectors.max(axis=1)
    segments, done, offset = [], 0, 0
    for start, stride, extra in repeats:
        # The block's period is the rounds whose last detector lies in the iteration that begins at detector `start`.
        first = int(np.argmax(highest >= start)) if highest.max() >= start else len(detectors)
        length = int(np.count_nonzero((highest >= start) & (highest < start + stride)))
        period, following = slice(first, first + length), slice(first + length, first + 2 * length)

        is_periodic = np.array_equal(np.where(present[period], detectors[period] + stride, -1), detectors[following])
        is_in_order = first >= done and (lowest[following.start :] >= start).all()
        is_within_a_round = not length and ((detectors >= start) & (detectors < start + stride)).any()
        if not is_periodic or not is_in_order or is_within_a_round:
            raise NeedsEveryRound
        segments += [Segment(done, first - done, 1, offset, 0), Segment(first, length, extra + 1, offset, stride)]
        done, offset = first + length, offset + extra * stride
    return Timeline(detectors, [*segments, Segment(done, len(detectors) - done, 1, offset, 0)])
