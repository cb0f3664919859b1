"""Converts between layouts of shots. With each shot's bits together, any shots can be picked out of a batch.

A 512 x 512 bit transpose is made in three passes, each of which works on eight rows in registers.
Each takes `(source, start, stride, target, to, step)`: the rows are a stride apart in the source, and a step apart
in the target. A pass trades three bits of a row's number for three bits of the position within the row.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from sweep_stim._base.arrays import Indices, Mask, PackedBits, Words
from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.ragged import Ragged
from sweep_stim.kernel.simd import AS_BYTES, AS_WORDS, ROW_BYTES, WORDS, count_bits, load_word, lowest_bit, operation

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_LANE_BYTES = 16  # A lane is here 128 bits, which every processor with vectors can interleave in one instruction.
_FEW_BITS = 40  # Up to this many set bits of a 64 x 64 block are quicker to move one by one than to transpose.


def new_shots(shots: int, bits: int) -> Words:
    """Zeros of shape (shots, ceil(bits / 64)). Bit i of a shot is bit `i % 64` of its word `i // 64`."""
    return np.zeros((shots, -(-bits // 64)), np.uint64)


def as_words(packed: PackedBits, bits: int) -> Words:
    """A copy of the first `bits` bits of each row, padded with zeros to whole words."""
    words = new_shots(len(packed), bits)
    words.view(np.uint8)[:, : (bits + 7) // 8] = packed[:, : (bits + 7) // 8]
    if bits % 64:
        words[:, -1] &= np.uint64((1 << bits % 64) - 1)
    return words


def transposed(packed: PackedBits, bits: int) -> PackedBits:
    """Transposes a packed bit matrix, from shape (rows, ceil(bits / 8)) to shape (bits, ceil(rows / 8))."""
    if bits == 1:  # A lone shot would pay for blocks of 64 x 64 bits.
        return np.packbits(packed[:, :1].T & 1, axis=1, bitorder="little")
    words = as_words(packed, bits)
    out = new_shots(64 * words.shape[1], len(words))
    _transpose(words, out, np.empty(64, np.uint64))
    return out.view(np.uint8)[:bits, : (len(words) + 7) // 8]


def add_product(target: Words, to: int, matrix: Ragged, source: Words, *, rows: Indices | None = None) -> None:
    """Adds a matrix product over GF(2) to `target`, shot by shot.

    For each bit i that is set in `source`, it toggles the bits `to + matrix.row(i)` of `target`.

    Args:
        rows: The row of `target` for each shot of `source`, if they differ.
    """
    _add_product(target, to, matrix.starts, matrix.items, source, np.arange(len(source)) if rows is None else rows)


def bits_between(shots: Words | PackedBits, start: int, stop: int, out: Words | None = None) -> Words:
    """A copy of each shot's bits from `start` to `stop`. It overwrites `out`, if that is given."""
    packed = np.ascontiguousarray(shots).view(np.uint8)
    packed.flags.writeable = False  # So that one kernel serves all arrays.
    out = new_shots(len(shots), stop - start) if out is None else out
    assert 0 <= start <= stop <= 8 * packed.shape[1] and out.shape == (len(shots), -((start - stop) // 64))
    _copy_bits(packed, start, stop, out)
    return out


@jit_in_place
def _copy_bits(packed: PackedBits, start: int, stop: int, out: Words) -> None:
    first, shift, last = start >> 3, np.uint64(start & 7), out.shape[1] - 1
    for shot in range(len(packed) if stop > start else 0):
        source, target = packed[shot, first:], out[shot]
        for word in range(np.uint64(last)):
            at = np.uint64(8) * word
            # The same word, read one byte later, has the bits that the shift leaves out.
            target[word] = (
                np.uint64(load_word(source, at)) >> shift
                | np.uint64(load_word(source, at + np.uint64(1))) << np.uint64(8) - shift
            )
        target[last] = source[8 * last] >> shift  # A whole word might reach past the end of the array.
        for byte in range(1, ((stop + 7) >> 3) - first - 8 * last):
            target[last] |= np.uint64(source[8 * last + byte]) << np.uint64(8 * byte) - shift
        target[last] &= ~np.uint64(0) >> np.uint64((start - stop) & 63)


def has_any(shots: Words, picked: Indices, mask: Words) -> Mask:
    """Which of the picked shots have a bit in common with the mask. It copies no shot."""
    found = np.zeros(len(picked), np.bool_)
    _find_any(shots, picked, mask, found)
    return found


@jit_in_place
def _find_any(shots: Words, picked: Indices, mask: Words, found: Mask) -> None:
    for place, shot in enumerate(picked):
        for word in range(len(mask)):
            if shots[shot, word] & mask[word]:
                found[place] = True
                break


@jit_in_place
def into_lanes(shots: Words, picked: Indices, copies: int, words: Words) -> None:
    """Gives each picked shot `copies` neighbouring bits of a word: word i receives bit i of each of the shots."""
    for i in range(len(words)):
        words[i] = 0
    for place, shot in enumerate(picked):
        own_bits = ~np.uint64(0) >> np.uint64(64 - copies) << np.uint64(place * copies)
        for word in range(shots.shape[1]):
            bits = shots[shot, word]
            while bits:
                words[64 * word + lowest_bit(bits)] |= own_bits
                bits &= bits - np.uint64(1)


def out_of_lanes(words: Words, shots: Words) -> None:
    """The reverse of `into_lanes`, with a shot for each lane. The shots must start as zeros."""
    _out_of_lanes(words, shots, np.empty(64, np.uint64))


@jit_in_place
def _out_of_lanes(words: Words, shots: Words, block: Words) -> None:
    used = ~np.uint64(0) >> np.uint64(64 - len(shots))
    for word in range((len(words) + 63) >> 6):
        some, count = words[64 * word : 64 * word + 64], 0
        for i in range(len(some)):
            count += count_bits(some[i] & used)
        if count > _FEW_BITS:
            for i in range(64):
                block[i] = some[i] if i < len(some) else np.uint64(0)
            transpose_block(block)
            for lane in range(len(shots)):
                shots[lane, word] = block[lane]
        elif count:
            for i in range(len(some)):
                bits = some[i] & used
                while bits:
                    shots[lowest_bit(bits), word] |= np.uint64(1) << np.uint64(i)
                    bits &= bits - np.uint64(1)


@jit_in_place
def _transpose(words: Words, out: Words, block: Words) -> None:
    """Transposes 64 x 64 bits at a time. Eight neighbouring groups of rows fill a cache line of the output together."""
    for first in range(0, out.shape[1], 8):
        for word in range(words.shape[1]):
            for group in range(first, min(first + 8, out.shape[1])):
                for i in range(64):
                    block[i] = words[64 * group + i, word] if 64 * group + i < len(words) else np.uint64(0)
                transpose_block(block)
                for i in range(64):
                    out[64 * word + i, group] = block[i]


@jit_in_place
def transpose_block(block: Words) -> None:
    """Transposes 64 x 64 bits in place, by swapping the off-diagonal quarters of ever smaller squares."""
    width, low_halves = 32, np.uint64(0xFFFFFFFF)
    for _ in range(6):  # The width halves from 32 to 1.
        shift = np.uint64(width)
        for pair in range(32):
            i = np.uint64(pair + (pair & -width))
            differing = (block[i] >> shift ^ block[i + shift]) & low_halves
            block[i] ^= differing << shift
            block[i + shift] ^= differing
        width >>= 1
        low_halves ^= low_halves << np.uint64(width)


@jit_in_place
def _add_product(target: Words, to: int, starts: Indices, items: Indices, source: Words, rows: Indices) -> None:
    stop, one = len(starts) - 1, np.uint64(1)
    for shot in range(len(source)):
        for word in range((stop + 63) >> 6):
            bits = source[shot, word] if starts[64 * word] < starts[min(64 * word + 64, stop)] else np.uint64(0)
            while bits:
                row, bits = 64 * word + lowest_bit(bits), bits & bits - one
                if row >= stop:
                    break
                for i in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                    place = np.uint64(to + items[i])
                    target[rows[shot], place >> np.uint64(6)] ^= one << (place & np.uint64(63))


def _pass(exchange: Callable[[Any, Any, Any, int], tuple[Any, Any]]) -> Any:
    """Makes a pass on eight rows. It applies `exchange` to the pairs of rows that are 4 apart, then 2, and then 1."""

    def transpose(builder: Any, source: Any, start: Any, stride: Any, target: Any, to: Any, step: Any) -> None:
        def address(data: Any, base: Any, gap: Any, i: int) -> Any:
            offset = builder.add(base, builder.mul(gap, _I64(i)))
            return builder.bitcast(builder.gep(data, [offset]), AS_WORDS.as_pointer())

        rows = [builder.load(address(source, start, stride, i), align=1) for i in range(8)]
        for apart in (4, 2, 1):
            for i in range(8):
                if not i & apart:
                    rows[i], rows[i + apart] = exchange(builder, rows[i], rows[i + apart], apart)
        for i, row in enumerate(rows):
            builder.store(row, address(target, to, step, i), align=1)

    return operation(types.none)(transpose)


def _exchange_bits(builder: Any, a: Any, b: Any, width: int) -> tuple[Any, Any]:
    """Swaps the odd `width`-bit fields of a with the even ones of b."""
    even = AS_WORDS([sum(1 << bit for bit in range(64) if not bit & width)] * WORDS)
    shift = AS_WORDS([width] * WORDS)
    differing = builder.and_(builder.xor(builder.lshr(a, shift), b), even)
    return builder.xor(a, builder.shl(differing, shift)), builder.xor(b, differing)


def _interleave_bytes(builder: Any, a: Any, b: Any, _: int) -> tuple[Any, Any]:
    """Takes bytes from a and b in turn: first from the low half of each lane, and then from the high."""
    a, b = builder.bitcast(a, AS_BYTES), builder.bitcast(b, AS_BYTES)

    def from_half(skipped: int) -> Any:
        lanes, pairs = range(0, ROW_BYTES, _LANE_BYTES), range(_LANE_BYTES // 2)
        picks = [lane + skipped + i + side for lane in lanes for i in pairs for side in (0, ROW_BYTES)]
        return builder.bitcast(builder.shuffle_vector(a, b, ir.VectorType(_I32, ROW_BYTES)(picks)), AS_WORDS)

    return from_half(0), from_half(_LANE_BYTES // 2)


def _exchange_words(builder: Any, a: Any, b: Any, width: int) -> tuple[Any, Any]:
    """Swaps the odd fields of `width` words in a with the even ones of b."""
    low = [i + WORDS - width if i & width else i for i in range(WORDS)]
    picks = ir.VectorType(_I32, WORDS)
    return builder.shuffle_vector(a, b, picks(low)), builder.shuffle_vector(a, b, picks([i + width for i in low]))


transpose_bits, transpose_bytes, transpose_words = map(_pass, (_exchange_bits, _interleave_bytes, _exchange_words))


def transposed_row(column: int) -> int:
    """The row in which a column ends up, after passes on rows that are 1, 8 and 64 apart.

    Interleaving takes the highest three bits of a byte's place in its lane, and leaves the lowest to the last pass.
    """
    byte, bit = divmod(column, 8)
    lane, place = divmod(byte, _LANE_BYTES)
    return 64 * (2 * lane + place % 2) + 8 * (place // 2) + bit
