"""How a move is written in 32-bit words, and how it is made on rows."""

from __future__ import annotations

import numpy as np

from sweep_stim._base.arrays import Indices, Integers, Words
from sweep_stim._base.jit import jit_in_place
from sweep_stim.kernel.compile.moves import ALL, ALL_BUT_ONE, SET_IF_ALL, SET_IF_EVEN, SET_IF_NONE
from sweep_stim.kernel.simd.rows import Row, every_byte, load, toggle

# An instruction is a header, which holds its kind and two numbers, and then rows as offsets in words. For a move,
# the numbers count the rows that it reads and writes. For the kind ROUTINE, they are the routine's number and the
# count of the rows that follow, for one or more sites.
ROUTINE = SET_IF_EVEN + 1
FIRST_SHIFT, SECOND_SHIFT = 3, 15
KIND_MASK, MAX_FIRST, MAX_SECOND = (
    2**FIRST_SHIFT - 1,
    2 ** (SECOND_SHIFT - FIRST_SHIFT) - 1,
    2 ** (32 - SECOND_SHIFT) - 1,
)


def headers(kind: int, first: Integers, second: Integers) -> Integers:
    """A header for each pair of numbers."""
    return kind | first.astype(np.int64) << FIRST_SHIFT | second.astype(np.int64) << SECOND_SHIFT


@jit_in_place
def make_move(state: Words, words: Indices, at: np.uint64) -> tuple[Row, np.uint64]:
    """Makes the move at a position in `words`. Returns the bits that it toggled, and the next position."""
    header, one = words[at], np.uint64(1)  # Unsigned indices spare Numba's check for negative ones.
    kind, reads = header & KIND_MASK, at + one
    writes = reads + np.uint64(header >> FIRST_SHIFT & MAX_FIRST)
    end = writes + np.uint64(header >> SECOND_SHIFT)
    ones = every_byte(-1)
    if header & (1 << SECOND_SHIFT) - 1 == ALL | 2 << FIRST_SHIFT:  # A pair of checks, as nearly all moves read.
        fire = load(state, words[reads]) & load(state, words[reads + one])
    else:
        all_but_one, every, some, odd = ones, ones, every_byte(0), every_byte(0)
        for i in range(reads, writes):
            row = load(state, words[i])
            all_but_one, every, some, odd = all_but_one & row | every, every & row, some | row, odd ^ row
        fire = every
        if kind == ALL_BUT_ONE:
            fire = all_but_one
        elif kind == SET_IF_NONE:
            fire = some ^ ones
        elif kind == SET_IF_EVEN:
            fire = odd ^ ones
        if kind >= SET_IF_ALL:
            fire ^= load(state, words[writes])  # A gate overwrites its row, by toggling the bits that differ.
    for i in range(writes, end):
        toggle(state, words[i], fire)
    return fire, end
