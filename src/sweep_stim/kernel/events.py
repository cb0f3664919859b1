"""Brings detection events into rows, from either layout that Stim produces."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Bits, Indices, PackedBits, Words
from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.ragged import Ragged
from sweep_stim.kernel.layouts import transpose_bits, transpose_bytes, transpose_words, transposed_row
from sweep_stim.kernel.simd import (
    ROW_BYTES,
    SHOTS,
    WORDS,
    Row,
    every_byte,
    load,
    new_rows,
    prefetch,
    store,
    toggle,
)

# Events that come shot by shot are transposed one tile at a time. A tile is 512 detectors of 512 shots, in 8 groups of
# 64 rows. A spare row in each group keeps the groups out of one another's cache sets. Before the tile come two rows:
# a mask of the shots in use, and scratch space for `_row_at`. These constants are offsets and sizes in words.
_MASK, _SPARE, _TILE = 0, WORDS, 2 * WORDS
_GROUP = 65 * WORDS
_PLACE_IN_TILE = np.array([_TILE + (row + row // 64) * WORDS for row in map(transposed_row, range(SHOTS))], np.uint16)
NO_TILE = -SHOTS  # The first value of `held` for `add_round`: the tile is empty.
_AHEAD = 96  # Shots between a prefetch and its use: the fewest that hid the memory's delay, as measured.


class Events(NamedTuple):
    """Bit-packed detection events of up to 512 shots, as flat read-only bytes.

    Attributes:
        data: The bytes. If `by_shot`, each shot's bits are together, and otherwise each detector's are.
        stride: Bytes from one shot to the next or, if not `by_shot`, from one detector to the next.
        shots: How many shots there are.
        first: The number of the first detector held.
        tile: Working memory.
    """

    data: PackedBits
    stride: int
    by_shot: bool
    shots: int
    first: int
    tile: Words


class Feed(NamedTuple):
    """Which row each detector is added to.

    Attributes:
        starts, detectors: A ragged array of each stored round's detectors, in increasing order.
        rows: The row of each of those detectors, as an offset in words.
    """

    starts: Indices
    detectors: Indices
    rows: Indices

    @staticmethod
    def of(table: Indices) -> Feed:
        """Builds the feed from a table of shape (stored rounds, rows) that holds detectors, or -1."""
        order = np.argsort(table, axis=1, kind="stable")
        table = np.take_along_axis(table, order, axis=1)
        starts, detectors = Ragged.from_table(table)
        return Feed(starts, detectors.astype(np.uint32), (order[table >= 0] * WORDS).astype(np.uint32))

    @staticmethod
    def of_pairs(rounds: Sequence[tuple[Indices, Indices]]) -> Feed:
        """Builds the feed from each stored round's detectors and their rows. A detector may come several times."""
        by_detector = [np.stack(pairs)[:, np.argsort(pairs[0], kind="stable")] for pairs in rounds]
        detectors, rows = np.hstack(by_detector)
        starts = np.cumsum([0, *(len(each) for each, _ in rounds)], dtype=np.int64)
        return Feed(starts, detectors.astype(np.uint32), (rows * WORDS).astype(np.uint32))

    @property
    def has_spread_rounds(self) -> bool:
        """Whether reading round by round would transpose the same tiles many times over."""
        tiles = self.detectors // SHOTS
        return bool(np.count_nonzero(np.diff(tiles)) > 2 * len(np.unique(tiles)) + 8)


def rows_of_bits(bits: Bits) -> PackedBits:
    """Turns shape (shots, detectors) into (detectors, ceil(shots / 8)), many times faster than `np.packbits`."""
    packed = bits[::8].view(np.uint8).copy()
    for place in range(1, min(len(bits), 8)):
        every_eighth = bits[place::8].view(np.uint8)
        packed[: len(every_eighth)] |= every_eighth * np.uint8(1 << place)
    return np.ascontiguousarray(packed.T)


def block_of(packed: PackedBits, start: int, shots: int, *, by_shot: bool, first: int = 0) -> Events:
    """Picks a block of shots out of a 2D byte array, which has a row for each shot or else for each detector.

    The block begins at shot `start`, which must be a multiple of 8.
    """
    part = packed[start : start + shots] if by_shot else packed[:, start // 8 : (start + shots + 7) // 8]
    if part.strides[1] != 1 or part.strides[0] < part.shape[1]:
        part = np.array(part, order="C")
    if part.flags.c_contiguous:  # The same as below, and quicker.
        data = part.reshape(-1)
        data.flags.writeable = False
    else:
        length = (len(part) - 1) * part.strides[0] + part.shape[1]
        data = np.lib.stride_tricks.as_strided(part, (length,), (1,), writeable=False)
    tile = new_rows((_TILE + 8 * _GROUP * by_shot) // WORDS)
    tile[_MASK:_SPARE] = np.frombuffer(((1 << int(shots)) - 1).to_bytes(ROW_BYTES, "little"), np.uint64)
    return Events(data, part.strides[0], by_shot, shots, first, tile)


def by_detector(events: Events, num_detectors: int) -> Events:
    """The same events with a row for each detector."""
    rows = new_rows(num_detectors)
    feed = Feed.of(np.arange(num_detectors)[None])
    add_round(rows, events, feed, 0, events.first, NO_TILE)
    return block_of(rows.view(np.uint8).reshape(-1, ROW_BYTES), 0, events.shots, by_shot=False, first=events.first)


@jit_in_place
def add_round(state: Words, events: Events, feed: Feed, stored: int, offset: int, held: int) -> int:
    """XORs the detectors of stored round `stored`, with `offset` added to their numbers, into `state`.

    `held` is the first detector of the tile that was last transposed. The result is its value for the next call.
    """
    data, stride, by_shot, shots, first, tile = events
    starts, detectors, rows = feed
    offset -= first
    # Unsigned indices spare Numba's check for negative ones.
    entries = range(np.uint64(starts[stored]), np.uint64(starts[stored + 1]))
    if by_shot:
        for i in entries:
            detector = detectors[i] + offset
            if detector & -SHOTS != held:
                held = detector & -SHOTS
                _transpose_tile(data, held // 8, stride, shots, tile)
            toggle(state, rows[i], load(tile, _PLACE_IN_TILE[detector & SHOTS - 1]))
    else:
        mask = load(tile, _MASK)
        for i in entries:
            toggle(state, rows[i], _row_at(data, (detectors[i] + offset) * stride, tile) & mask)
    return held


@jit_in_place
def _row_at(data: PackedBits, start: int, tile: Words) -> Row:
    """Loads 64 bytes, with zeros for those past the end of `data`."""
    if start + ROW_BYTES <= len(data):
        return load(data, start)
    store(tile, _SPARE, every_byte(0))
    for i in range(len(data) - start):
        tile[_SPARE + i // 8] |= np.uint64(data[start + i]) << np.uint64(i % 8 * 8)
    return load(tile, _SPARE)


@jit_in_place
def _transpose_tile(data: PackedBits, byte: int, stride: int, shots: int, tile: Words) -> None:
    """Fills the tile from the 64 bytes of each shot that start at `byte`."""
    for group in range(8):
        base = _TILE + group * _GROUP  # The first two passes stay within a group of 64 shots.
        for shot in range(64 * group, 64 * group + 64, 8):
            start, to = shot * stride + byte, base + shot % 64 * WORDS
            if shot + 8 <= shots and start + 7 * stride + ROW_BYTES <= len(data):
                ahead = start + _AHEAD * stride
                if shot + _AHEAD >= shots:  # Wraps around to the first shots of the next tile.
                    ahead += ROW_BYTES - shots * stride
                for i in range(8):
                    prefetch(data, ahead + i * stride + ROW_BYTES - 1)
                transpose_bits(data, start, stride, tile, to, WORDS)
            else:  # Near the end of the shots or the data, the rows are first copied and padded with zeros.
                for i in range(8):
                    row = _row_at(data, start + i * stride, tile) if shot + i < shots else every_byte(0)
                    store(tile, to + i * WORDS, row)
                if shot < shots:
                    transpose_bits(tile, to, WORDS, tile, to, WORDS)
        if 64 * group < shots:
            for at in range(base, base + 8 * WORDS, WORDS):
                transpose_bytes(tile, at, 8 * WORDS, tile, at, 8 * WORDS)
    for at in range(_TILE, _TILE + 64 * WORDS, WORDS):
        transpose_words(tile, at, _GROUP, tile, at, _GROUP)
