"""Finds equal things in linear time, by 64-bit hashes, and takes majority votes.

The lift asks what holds for most errors or checks, so that a few stray ones cannot mislead it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from sweep_stim._base.arrays import Hashes, Indices, Integers, Mask
from sweep_stim._base.jit import jit_in_place


def scramble(values: Integers) -> Hashes:
    """A pseudo-random 64-bit word for each integer."""
    words = values.astype(np.int64, order="C")
    _scramble_all(words.reshape(-1))
    return words


@jit_in_place
def _scramble_all(words: Hashes) -> None:
    for i in range(len(words)):
        words[i] = scrambled(words[i])


@jit_in_place
def scrambled(value: int) -> np.int64:
    """`scramble` for one integer, in a kernel. It is Vigna's SplitMix64."""
    # The offset keeps small integers, negative ones too, from hashing to 0, which stands for nothing.
    x = (np.uint64(value) + np.uint64(1 << 62)) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(x ^ (x >> np.uint64(31)))


@jit_in_place
def slot_of(table: Indices, hashes: Hashes, wanted: int) -> int:
    """The slot of `table` that holds the index of `wanted` in `hashes`, or else the empty one (-1) where it belongs."""
    slot = wanted & (len(table) - 1)
    while table[slot] >= 0 and hashes[table[slot]] != wanted:
        slot = (slot + 1) & (len(table) - 1)
    return slot


@jit_in_place
def _fill(table: Indices, hashes: Hashes, first: Indices) -> None:
    for i in range(len(hashes)):
        slot = slot_of(table, hashes, hashes[i])
        if table[slot] < 0:
            table[slot] = i
        first[i] = table[slot]


def hash_table(hashes: Hashes) -> tuple[Indices, Indices]:
    """A table for `slot_of`, and the first index at which each hash occurs."""
    table = np.full(2 << len(hashes).bit_length(), -1)  # A power of two, and less than half full.
    first = np.empty(len(hashes), np.int64)
    _fill(table, hashes, first)
    return table, first


def group(hashes: Hashes) -> tuple[Indices, Indices]:
    """The first index of each distinct hash, and each entry's place in that list.

    >>> group(scramble(np.array([7, 3, 7])))
    (array([0, 1]), array([0, 1, 0]))
    """
    first = hash_table(hashes)[1]
    is_first = first == np.arange(len(first))
    return np.flatnonzero(is_first), (np.cumsum(is_first) - 1)[first]


def positions_of(wanted: Hashes, known: Hashes) -> Indices:
    """The first position of each wanted hash among the known ones, or -1."""
    positions = np.empty(len(wanted), np.int64)
    _look_up(hash_table(known)[0], known, wanted, positions)
    return positions


@jit_in_place
def _look_up(table: Indices, known: Hashes, wanted: Hashes, positions: Indices) -> None:
    for i in range(len(wanted)):
        positions[i] = table[slot_of(table, known, wanted[i])]


def exceeds_half(part: Any, whole: Any) -> Any:
    """The majority test: whether `part` is more than half of `whole`. Arrays are compared entry by entry."""
    return 2 * part > whole


def reaches_half(part: Any, whole: Any) -> Any:
    """Like `exceeds_half`, but a tie passes."""
    return np.logical_not(exceeds_half(whole - part, whole))


def most(mask: Mask) -> bool:
    """Whether more than half of the entries are set."""
    return bool(exceeds_half(np.count_nonzero(mask), len(mask)))


def commonest(subjects: Indices, votes: Indices, size: int) -> Indices:
    """The commonest vote on each of `size` subjects, where `votes[i]` is cast on `subjects[i]`.

    A tie goes to the lowest value, and a subject with no vote gets -1.
    """
    span = int(votes.max(initial=0)) + 1
    keys, counts = np.unique(subjects * span + votes, return_counts=True)
    subject, value = np.divmod(keys, span)
    order = np.lexsort((-counts, subject))
    decided, best = np.unique(subject[order], return_index=True)
    winners = np.full(size, -1)
    winners[decided] = value[order[best]]
    return winners
