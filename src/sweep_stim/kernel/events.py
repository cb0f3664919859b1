"""Brings detection events into rows, from either layout that Stim produces."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Array
from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.ragged import Ragged
from sweep_stim.kernel.rows import (
    SHOTS,
    WORDS,
    every_byte,
    load,
    new_rows,
    prefetch,
    store,
    toggle,
    transpose_bits,
    transpose_bytes,
    transpose_words,
)

# A tile is 512 detectors of 512 shots, in 8 groups of 64 rows. A spare row in each keeps the groups out
# of one another's cache sets. After them come a mask of the shots in use and a row to copy through.
_GROUP = 65 * WORDS
_MASK, _SPARE = 8 * _GROUP, 8 * _GROUP + WORDS
NO_TILE = -SHOTS  # What `add_round` is first told that the tile holds.
_AHEAD = 32  # Shots between a prefetch and its use.


class Events(NamedTuple):
    """Bit-packed detection events of up to 512 shots, as flat read-only bytes.

    Attributes:
        stride: Bytes from one shot to the next or, if not `by_shot`, from one detector to the next.
        first: The number of the first detector held.
        tile: Working memory.
    """

    data: Array
    stride: int
    by_shot: bool
    shots: int
    first: int
    tile: Array


class Feed(NamedTuple):
    """For each stored round, its detectors in increasing order, and the row that each is added to."""

    starts: Array
    detectors: Array
    rows: Array

    @staticmethod
    def of(table: Array) -> Feed:
        """From a table of the detector, or -1, for each round and row."""
        order = np.argsort(table, axis=1, kind="stable")
        table = np.take_along_axis(table, order, axis=1)
        starts, detectors = Ragged.from_table(table)
        return Feed(starts, detectors.astype(np.uint32), (order[table >= 0] * WORDS).astype(np.uint32))

    @property
    def is_scattered(self) -> bool:
        """Whether reading round by round would transpose the same tiles many times over."""
        tiles = self.detectors // SHOTS
        return bool(np.count_nonzero(np.diff(tiles)) > 2 * len(np.unique(tiles)) + 8)


def block_of(packed: Array, start: int, shots: int, *, by_shot: bool, first: int = 0) -> Events:
    """The shots from `start`, a multiple of 8, of a 2D byte array with a row for each shot or detector."""
    part = packed[start : start + shots] if by_shot else packed[:, start // 8 : (start + shots + 7) // 8]
    if part.strides[1] != 1 or part.strides[0] < part.shape[1]:
        part = np.array(part, order="C")
    length = (len(part) - 1) * part.strides[0] + part.shape[1] if part.size else 0
    data = np.lib.stride_tricks.as_strided(part, (length,), (1,), writeable=False)
    tile = new_rows(_SPARE // WORDS + 1)
    tile[_MASK:_SPARE] = np.packbits(np.arange(SHOTS) < shots, bitorder="little").view(np.uint64)
    return Events(data, part.strides[0], by_shot, shots, first, tile)


def by_detector(events: Events, num_detectors: int) -> Events:
    """The same events with a row for each detector."""
    rows = new_rows(num_detectors)
    feed = Feed.of(np.arange(num_detectors)[None])
    add_round(rows, events, feed, 0, events.first, NO_TILE)
    return block_of(rows.view(np.uint8).reshape(-1, 64), 0, events.shots, by_shot=False, first=events.first)


@jit_in_place
def add_round(state: Array, events: Events, feed: Feed, stored: int, offset: int, held: int) -> int:
    """XORs one round into `state`. `held` is the first detector in the tile; returns its new value."""
    data, stride, tile = events.data, events.stride, events.tile
    detectors, rows = feed.detectors, feed.rows
    offset -= events.first
    if events.by_shot:
        for i in range(np.uint64(feed.starts[stored]), np.uint64(feed.starts[stored + 1])):
            place = detectors[i] + offset - held
            if not 0 <= place < SHOTS:
                held = (detectors[i] + offset) & -SHOTS
                place = detectors[i] + offset - held
                _transpose_tile(data, held // 8, stride, events.shots, tile)
            toggle(state, rows[i], load(tile, (place + (place >> 6)) * WORDS))
    else:
        mask = load(tile, _MASK)
        for i in range(np.uint64(feed.starts[stored]), np.uint64(feed.starts[stored + 1])):
            start = (detectors[i] + offset) * stride
            if start + 64 <= len(data):
                toggle(state, rows[i], load(data, start) & mask)
            else:
                _copy_row(data, start, tile, _SPARE)
                toggle(state, rows[i], load(tile, _SPARE) & mask)
    return held


@jit_in_place
def _copy_row(data: Array, start: int, tile: Array, to: int) -> None:
    """Copies 64 bytes, with zeros for those past the end of `data`."""
    if start + 64 <= len(data):
        store(tile, to, load(data, start))
    else:
        store(tile, to, every_byte(0))
        for i in range(len(data) - start):
            tile[to + i // 8] |= np.uint64(data[start + i]) << np.uint64(i % 8 * 8)


@jit_in_place
def _transpose_tile(data: Array, byte: int, stride: int, shots: int, tile: Array) -> None:
    """A 512 x 512 bit transpose, as three passes of 8 x 8: on bits, on bytes and on words."""
    for group in range(8):
        base = group * _GROUP
        if 64 * group >= shots:
            for row in range(64):
                store(tile, base + row * WORDS, every_byte(0))
            continue
        for shot in range(64 * group, 64 * group + 64, 8):
            start, to = shot * stride + byte, base + shot % 64 * WORDS
            if shot + 8 <= shots and start + 7 * stride + 64 <= len(data):
                ahead = (
                    start + _AHEAD * stride if shot + _AHEAD < shots else (shot + _AHEAD - shots) * stride + byte + 64
                )
                for i in range(8):
                    prefetch(data, ahead + i * stride + 63)
                transpose_bits(data, start, stride, tile, to, WORDS)
            else:
                for i in range(8):
                    _copy_row(data, start + i * stride if shot + i < shots else len(data), tile, to + i * WORDS)
                transpose_bits(tile, to, WORDS, tile, to, WORDS)
        for at in range(base, base + 8 * WORDS, WORDS):
            transpose_bytes(tile, at, 8 * WORDS, tile, at, 8 * WORDS)
    for at in range(0, 64 * WORDS, WORDS):
        transpose_words(tile, at, _GROUP, tile, at, _GROUP)
