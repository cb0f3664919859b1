"""Samples a model of independent errors into rows. It takes one slab, a range of nearby detectors, at a time.

A likely error gets a whole row of random bits. Rare ones cost time only in the shots where they happen: a group of
them gets a Poisson number of *hits*, each of which toggles one of its errors in one shot.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from sweep_stim._base.arrays import Floats, Indices, Integers, PackedBits, Probabilities, Words
from sweep_stim._base.jit import jit_in_place, jit_inline
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.mechanisms import Loop, Mechanisms, Part, with_long_stretches
from sweep_stim.kernel.simd import (
    ROW_BYTES,
    SHOTS,
    WORDS,
    Row,
    add_words,
    every_byte,
    is_any,
    load,
    new_rows,
    rotate_words,
    shift_words,
    store,
    toggle,
)

# A slab is enough work to hide the cost of a call from Python, and its rows (512 KiB) stay in the cache.
SLAB_DETECTORS = 8192
_PAST_LAST_DETECTOR = 2**62  # Stands for infinity among detector numbers.

# A reader takes the rows of the detectors that no later error flips, and the number of the first of them. It returns
# the first detector that it wants to see again.
Reader = Callable[[PackedBits, int], int]
# From this probability on, a row of random bits is the quicker way, as measured. It must stay above 2**-10, so
# that a float's binary digits all fit in a word, with a zero after them.
LIKELY = 0.005
# `_biased_row` compares this many digits before it tests whether it is done. Each digit decides half of the shots that
# remain, so by then 7 rows in 8 are done.
_DIGITS_AT_ONCE = 12
_GENERATOR_ROWS = 4  # The state of xoshiro256++, for each of the 8 words of a row.
_SCRATCH = _GENERATOR_ROWS * WORDS  # After the state comes a row through which words are read one by one.

_State: TypeAlias = tuple[Row, Row, Row, Row]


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
        self._buffer = _Buffer(num_observables)

    def sample(self, source: NoiseSource, read: Reader) -> PackedBits:
        """Shows every detector to `read`, in order. Returns the observables' flips, of shape (observables, 64)."""
        buffer = self._buffer
        buffer.clear()
        for slab, offset, complete in _in_order(self._slabs, 0, self._num_detectors):
            buffer.extend_to(slab.stop + offset)
            source.add(slab.noise, buffer.words, self._num_observables, offset - buffer.first)
            if buffer.wanted < complete < self._num_detectors:
                buffer.show(read, complete)
        buffer.show(read, self._num_detectors)
        return buffer.observables()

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


class _Buffer:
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
        while shown < complete:  # A long stretch without noise is shown in steps, so that the buffer stays small.
            shown = min(complete, self.stop + SLAB_DETECTORS)
            self.extend_to(shown)
            rows = self.words[self._place(self.wanted) : self._place(shown)]
            self.wanted = read(rows.view(np.uint8).reshape(-1, ROW_BYTES), self.wanted)

    def observables(self) -> PackedBits:
        return self.words[: self._num_observables * WORDS].view(np.uint8).reshape(-1, ROW_BYTES).copy()

    def _place(self, detector: int) -> int:
        return (self._num_observables + detector - self.first) * WORDS


class Noise(NamedTuple):
    """Errors laid out for the kernel: the likely ones first, and then the rare ones in groups of one probability.

    Attributes:
        starts, targets: For each error, the rows that it flips, as offsets in words.
        digits: Shape (likely errors,): the first 64 binary digits of each probability. The last repeats for ever.
        groups: Shape (groups + 1,): the first error of each group, and the end of the last.
        mean_hits: Shape (groups,): the mean number of hits on each group's errors, over 512 shots.
    """

    starts: Indices
    targets: Indices
    digits: Words
    groups: Indices
    mean_hits: Floats

    @staticmethod
    def of(rows: Ragged, probabilities: Probabilities) -> Noise:
        """Lays errors out, given the rows that each flips and its probability."""
        is_likely = probabilities >= LIKELY
        # Errors of one weight go together, so that the processor predicts the length of the kernel's inner loop.
        order = np.lexsort((rows.sizes, np.where(is_likely, -1.0, probabilities)))
        rows, probabilities, num_likely = rows.take(order), probabilities[order], int(is_likely.sum())
        likely, rare = probabilities[:num_likely], probabilities[num_likely:]

        is_new = (np.diff(rare, prepend=-1.0) != 0) | (np.diff(rows.sizes[num_likely:], prepend=-1) != 0)
        groups = np.append(np.flatnonzero(is_new), len(rare))
        # A Poisson number of hits with mean m is odd with probability (1 - exp(-2 m)) / 2.
        mean_hits = -np.log1p(-2 * rare[is_new]) / 2 * np.diff(groups) * SHOTS
        starts, targets = rows.starts.astype(np.uint32), (rows.items * WORDS).astype(np.uint64)
        return Noise(starts, targets, _binary_digits(likely), groups + num_likely, mean_hits)


def _binary_digits(probabilities: Probabilities) -> Words:
    digits = np.full(len(probabilities), 2**64 - 1, np.uint64)  # 1 is 0.111... in binary.
    digits[probabilities < 1] = np.ldexp(probabilities[probabilities < 1], 64).astype(np.uint64)
    return digits


class NoiseSource:
    """A stream of random errors, which follows from the state of `rng`."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._generator = new_rows(_GENERATOR_ROWS + 1)
        self._generator[:_SCRATCH] = rng.bit_generator.random_raw(_SCRATCH)

    def add(self, noise: Noise, rows: Words, fixed: int, shift: int) -> None:
        """Draws each error in each shot, and flips its rows. A row r >= `fixed` is found at r + `shift`."""
        hits = self._rng.poisson(noise.mean_hits) if len(noise.mean_hits) else np.zeros(0, np.int64)
        starts, targets, digits, groups, _ = noise
        _add_errors(rows, fixed * WORDS, shift * WORDS, starts, targets, digits, groups, hits, self._generator)


@jit_in_place
def _add_errors(
    rows: Words,
    fixed: int,
    shift: int,
    starts: Indices,
    targets: Indices,
    digits: Words,
    groups: Indices,
    hits: Integers,
    generator: Words,
) -> None:
    """Draws a row of bits for each likely error, and then places the hits of the rare ones."""
    state = load(generator, 0), load(generator, WORDS), load(generator, 2 * WORDS), load(generator, 3 * WORDS)
    for likely in range(len(digits)):
        happens, state = _biased_row(digits[likely], state)
        for i in range(starts[likely], starts[likely + 1]):
            toggle(rows, _moved(targets[i], fixed, shift), happens)

    # Each hit takes one random word. The highest 53 bits pick an error of the group, and the lowest 9 pick a shot.
    one = np.uint64(1)  # Unsigned indices spare Numba's check for negative ones.
    used = WORDS
    for group in range(len(hits)):
        scale = (groups[group + 1] - groups[group]) * 2.0**-53
        for _ in range(hits[group]):
            if used == WORDS:
                fresh, state = _random_row(state)
                store(generator, _SCRATCH, fresh)
                used = 0
            word = generator[np.uint64(_SCRATCH + used)]
            used += 1
            rare = np.uint64(groups[group] + int(np.int64(word >> np.uint64(11)) * scale))
            shot = np.int64(word) & SHOTS - 1
            for i in range(starts[rare], starts[rare + one]):
                rows[np.uint64(_moved(targets[i], fixed, shift) + (shot >> 6))] ^= one << np.uint64(shot & 63)

    store(generator, 0, state[0])
    store(generator, WORDS, state[1])
    store(generator, 2 * WORDS, state[2])
    store(generator, 3 * WORDS, state[3])


@jit_inline
def _biased_row(digits: np.uint64, state: _State) -> tuple[Row, _State]:
    """Draws a row whose bits are each set with the probability that has these binary digits.

    A bit is set where a uniform number is below the probability. The two are compared digit by digit.
    """
    happens, undecided, remaining = every_byte(0), every_byte(-1), np.int64(digits)
    compared = 0
    while compared < _DIGITS_AT_ONCE or is_any(undecided):
        differs, state = _random_row(state)
        decided = undecided & differs
        happens |= decided & every_byte(remaining >> 63)
        undecided ^= decided
        remaining = remaining << 1 | remaining & 1
        compared += 1
    return happens, state


@jit_inline
def _moved(target: np.uint64, fixed: int, shift: int) -> np.int64:
    """Where a target's row is, once the rows from word `fixed` on have been moved by `shift` words."""
    at = np.int64(target)
    return at + shift * (at >= fixed)


@jit_in_place
def _random_row(state: _State) -> tuple[Row, _State]:
    """Blackman and Vigna's xoshiro256++, in each word of a row. Returns 512 random bits, and the next state."""
    a, b, c, d = state
    output = add_words(rotate_words(add_words(a, d), 23), a)
    c, d = c ^ a, d ^ b
    return output, (a ^ d, b ^ c, c ^ shift_words(b, 17), rotate_words(d, 45))
