"""Draws independent errors for 512 shots at once, and flips the rows that they touch.

A likely error gets a whole row of random bits. Rare ones cost time only in the shots where they happen: a group of
them gets a Poisson number of *hits*, each of which toggles one of its errors in one shot.
"""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np

from sweep_stim._base.arrays import Floats, Indices, Integers, Probabilities, Words
from sweep_stim._base.jit import jit_in_place, jit_inline
from sweep_stim._base.ragged import Ragged
from sweep_stim.kernel.simd.rows import (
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

# From this probability on, a row of random bits is the quicker way, as measured. It must stay above 2**-10, so
# that a float's binary digits all fit in a word, with a zero after them.
LIKELY = 0.005
# `_biased_row` compares this many digits before it tests whether it is done. Each digit decides half of the shots that
# remain, so by then 7 rows in 8 are done.
_DIGITS_AT_ONCE = 12
_GENERATOR_ROWS = 4  # The state of xoshiro256++, for each of the 8 words of a row.
_SCRATCH = _GENERATOR_ROWS * WORDS  # After the state comes a row through which words are read one by one.

_State: TypeAlias = tuple[Row, Row, Row, Row]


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
