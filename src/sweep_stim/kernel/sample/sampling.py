"""Samples a model of independent errors into rows. It takes one slab, a range of nearby detectors, at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import PackedBits
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.mechanisms import Loop, Mechanisms, Part, with_long_stretches
from sweep_stim.kernel.sample.noise import Noise, NoiseSource
from sweep_stim.kernel.simd.rows import ROW_BYTES, WORDS, new_rows

# A slab is enough work to hide the cost of a call from Python, and its rows (512 KiB) stay in the cache.
SLAB_DETECTORS = 8192
_PAST_LAST_DETECTOR = 2**62  # Stands for infinity among detector numbers.

# A reader takes the rows of the detectors that no later error flips, and the number of the first of them. It returns
# the first detector that it wants to see again.
Reader = Callable[[PackedBits, int], int]


class _Slab(NamedTuple):
    """Errors whose detectors all lie from `first` up to `stop`. They may flip any observable."""

    noise: Noise
    first: int
    stop: int


class _SlabLoop(NamedTuple):
    """A loop of the model. `first` is the lowest detector that it flips."""

    body: list[_Slab | _SlabLoop]
    repeats: int
    stride: int
    first: int


class ModelSampler:
    """Samples 512 shots at a time, and holds only the detectors that are being drawn or are yet to be read.

    Args:
        parts: The model's errors.
        slab_detectors: About how many detectors are drawn at once.
    """

    def __init__(
        self, parts: list[Part], num_detectors: int, num_observables: int, slab_detectors: int = SLAB_DETECTORS
    ) -> None:
        self._num_detectors, self._num_observables = num_detectors, num_observables
        self._slab_detectors = slab_detectors
        self.widest_slab = 0
        self._slabs = self._as_slabs(with_long_stretches(parts, least=2 * slab_detectors))
        self._window = _Window(num_observables)

    def sample(self, source: NoiseSource, read: Reader) -> PackedBits:
        """Shows every detector to `read`, in order. Returns the observables' flips, of shape (observables, 64)."""
        window = self._window
        window.clear()
        for slab, offset, complete in _in_order(self._slabs, 0, self._num_detectors):
            window.extend_to(slab.stop + offset)
            source.add(slab.noise, window.words, self._num_observables, offset - window.first)
            if window.wanted < complete < self._num_detectors:
                window.show(read, complete)
        window.show(read, self._num_detectors)
        return window.observables()

    def _as_slabs(self, parts: list[Part]) -> list[_Slab | _SlabLoop]:
        slabs: list[_Slab | _SlabLoop] = []
        for part in parts:
            if not isinstance(part, Loop):
                slabs += self._cut(part)
            elif body := self._as_slabs(part.body):
                slabs.append(_SlabLoop(body, part.repeats, part.stride, min(each.first for each in body)))
        return slabs

    def _cut(self, errors: Mechanisms) -> Iterator[_Slab]:
        """Sorts the errors into slabs by the first detector that each flips."""
        errors = errors.take((errors.probabilities > 0) & (errors.targets.sizes > 0))
        items = errors.targets.items
        firsts = errors.targets.reduce(
            np.minimum, np.where(items >= 0, items, _PAST_LAST_DETECTOR), _PAST_LAST_DETECTOR
        )
        order = np.argsort(firsts, kind="stable")
        # Errors that flip only observables sort last, and join the last slab.
        slab_of = np.minimum(firsts[order], items.max(initial=0)) // self._slab_detectors
        for members in np.split(order, np.flatnonzero(np.diff(slab_of)) + 1) if len(order) else ():
            (starts, targets), probabilities = errors.take(members)
            rows = Ragged(starts, np.where(targets >= 0, targets + self._num_observables, ~targets))
            slab = _Slab(Noise.of(rows, probabilities), int(firsts[members[0]]), int(targets.max()) + 1)
            self.widest_slab = max(self.widest_slab, slab.stop - slab.first)
            yield slab if slab.first < _PAST_LAST_DETECTOR else slab._replace(stop=-_PAST_LAST_DETECTOR)


def _in_order(slabs: list[_Slab | _SlabLoop], offset: int, following: int) -> Iterator[tuple[_Slab, int, int]]:
    """Each slab in turn, the offset of its detectors, and the lowest detector that any later slab flips.

    Args:
        following: The lowest detector that is flipped after all of `slabs`.
    """
    lowest_after = [following]
    for later in slabs[:0:-1]:
        lowest_after.append(min(lowest_after[-1], later.first + offset))
    for part, after in zip(slabs, reversed(lowest_after), strict=False):
        if isinstance(part, _Slab):
            yield part, offset, after
            continue
        for turn in range(part.repeats):
            shift = offset + turn * part.stride
            next_turn = part.first + shift + part.stride if turn + 1 < part.repeats else _PAST_LAST_DETECTOR
            yield from _in_order(part.body, shift, min(after, next_turn))


class _Window:
    """The sampler's buffer: a row for each observable, and then for each detector from `first` up to `stop`.

    Attributes:
        wanted: The first detector that the reader has not finished with.
    """

    def __init__(self, num_observables: int) -> None:
        self._num_observables = num_observables
        self.words = new_rows(num_observables)
        self.first = self.wanted = self.stop = 0

    def clear(self) -> None:
        self.words[: self._num_observables * WORDS] = 0
        self.first = self.wanted = self.stop = 0

    def extend_to(self, stop: int) -> None:
        """Adds rows of zeros up to detector `stop`. Where there is no room, it drops the rows already read."""
        if stop <= self.stop:
            return
        if self._place(stop) > len(self.words):
            fixed, kept = self._num_observables * WORDS, self.words[self._place(self.wanted) : self._place(self.stop)]
            self.first = self.wanted
            if self._place(stop) > len(self.words):  # Doubling keeps the copying linear.
                old, self.words = self.words, new_rows(self._num_observables + 2 * (stop - self.first))
                self.words[:fixed] = old[:fixed]
            self.words[fixed : fixed + len(kept)] = kept
        self.words[self._place(self.stop) : self._place(stop)] = 0
        self.stop = stop

    def show(self, read: Reader, complete: int) -> None:
        """Lets the reader see the detectors that it still wants, up to `complete`."""
        shown = -1
        while shown < complete:  # A long stretch without noise is shown in steps, so that the window stays small.
            shown = min(complete, self.stop + SLAB_DETECTORS)
            self.extend_to(shown)
            rows = self.words[self._place(self.wanted) : self._place(shown)]
            self.wanted = read(rows.view(np.uint8).reshape(-1, ROW_BYTES), self.wanted)

    def observables(self) -> PackedBits:
        return self.words[: self._num_observables * WORDS].view(np.uint8).reshape(-1, ROW_BYTES).copy()

    def _place(self, detector: int) -> int:
        return (self._num_observables + detector - self.first) * WORDS
