"""Finds equal things in linear time, by 64-bit hashes."""

from __future__ import annotations

import numpy as np

from sweep_stim._base.arrays import Array
from sweep_stim._base.jit import jit


def scramble(values: Array) -> Array:
    """A pseudo-random 64-bit word for each integer (Vigna's SplitMix64)."""
    x = (values.astype(np.uint64) + np.uint64(1 << 62)) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    out: Array = (x ^ (x >> np.uint64(31))).view(np.int64)
    return out


@jit
def slot_of(table: Array, hashes: Array, wanted: int) -> int:
    """The slot of `table` that holds the index of `wanted` in `hashes`, or -1 if it is absent."""
    slot = wanted & (len(table) - 1)
    while table[slot] >= 0 and hashes[table[slot]] != wanted:
        slot = (slot + 1) & (len(table) - 1)
    return slot


@jit
def _fill(table: Array, hashes: Array, first: Array) -> None:
    for i in range(len(hashes)):
        slot = slot_of(table, hashes, hashes[i])
        if table[slot] < 0:
            table[slot] = i
        first[i] = table[slot]


def hash_table(hashes: Array) -> tuple[Array, Array]:
    """A table for `slot_of`, and the first index at which each hash occurs."""
    table = np.full(2 << len(hashes).bit_length(), -1)
    first = np.empty(len(hashes), np.int64)
    _fill(table, hashes, first)
    return table, first


def group(hashes: Array) -> tuple[Array, Array]:
    """The first index of each distinct hash, and each entry's place in that list."""
    first = hash_table(hashes)[1]
    is_first = first == np.arange(len(first))
    return np.flatnonzero(is_first), (np.cumsum(is_first) - 1)[first]
