"""Array types and the small graph routines that every stage shares."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import numpy.typing as npt
import scipy.sparse
from scipy.sparse import csgraph

from sweep_stim._jit import jit

Array: TypeAlias = npt.NDArray[Any]


class Ragged(NamedTuple):
    """A list of integer lists: row `i` is `items[starts[i]:starts[i + 1]]`.

    With sorted rows free of repeats, it is a sparse matrix over GF(2).
    """

    starts: Array
    items: Array

    @staticmethod
    def from_sizes(sizes: Array, items: Array) -> Ragged:
        starts = np.zeros(len(sizes) + 1, np.int64)
        np.cumsum(sizes, out=starts[1:])
        return Ragged(starts, np.ascontiguousarray(items, np.int64))

    @staticmethod
    def from_lists(rows: Iterable[Iterable[int]]) -> Ragged:
        lists = [list(row) for row in rows]
        sizes = np.array([len(row) for row in lists], np.int64)
        return Ragged.from_sizes(sizes, np.array([item for row in lists for item in row], np.int64))

    @staticmethod
    def from_table(table: Array) -> Ragged:
        """One row for each row of a 2D array, without its negative entries."""
        return Ragged.from_sizes((table >= 0).sum(axis=1), table[table >= 0])

    @staticmethod
    def from_pairs(rows: Array, items: Array, num_rows: int) -> Ragged:
        """Puts `items[i]` in row `rows[i]`, keeping their order."""
        order = np.argsort(rows, kind="stable")
        return Ragged.from_sizes(np.bincount(rows, minlength=num_rows), items[order])

    @staticmethod
    def identity(size: int) -> Ragged:
        return Ragged(np.arange(size + 1), np.arange(size))

    @staticmethod
    def stack(parts: Sequence[Ragged]) -> Ragged:
        """The rows of each part in turn."""
        return Ragged.from_sizes(
            np.concatenate([part.sizes for part in parts]), np.concatenate([part.items for part in parts])
        )

    @property
    def num_rows(self) -> int:
        return len(self.starts) - 1

    @property
    def sizes(self) -> Array:
        return np.diff(self.starts)

    @property
    def owners(self) -> Array:
        """The row of each item."""
        return np.repeat(np.arange(self.num_rows), self.sizes)

    def row(self, index: int) -> Array:
        return self.items[self.starts[index] : self.starts[index + 1]]

    def lists(self) -> list[list[int]]:
        items, starts = self.items.tolist(), self.starts.tolist()
        return [items[starts[i] : starts[i + 1]] for i in range(self.num_rows)]

    def table(self) -> Array:
        """A 2D array with the same rows, padded with -1."""
        out = np.full((self.num_rows, max(int(self.sizes.max(initial=0)), 1)), -1)
        owners = self.owners
        out[owners, np.arange(len(owners)) - self.starts[owners]] = self.items
        return out

    def positions(self, rows: Array) -> Array:
        """Where the items of the given rows are."""
        sizes = self.starts[rows + 1] - self.starts[rows]
        first: Array = np.repeat(self.starts[rows] - np.cumsum(sizes) + sizes, sizes)
        return first + np.arange(len(first))

    def take(self, rows: Array) -> Ragged:
        """The rows picked by an index array or a mask."""
        if rows.dtype == np.bool_:
            return Ragged.from_sizes(self.sizes[rows], self.items[np.repeat(rows, self.sizes)])
        return Ragged.from_sizes(self.starts[rows + 1] - self.starts[rows], self.items[self.positions(rows)])

    def keep(self, mask: Array) -> Ragged:
        """The same rows with only the items that `mask` picks."""
        return Ragged(np.concatenate([[0], np.cumsum(mask)])[self.starts], self.items[mask])

    def beside(self, other: Ragged, offset: int = 0) -> Ragged:
        """Each row followed by the same row of `other`, with `offset` added to its items."""
        rows = np.concatenate([self.owners, other.owners])
        return Ragged.from_pairs(rows, np.concatenate([self.items, other.items + offset]), self.num_rows)

    def transposed(self, num_items: int) -> Ragged:
        return Ragged(*_transpose(self.starts, self.items, num_items))

    def xor(self, labels: Array | None = None) -> Ragged:
        """Sorts each row and cancels pairs, after renaming by `labels`; a negative label drops its item."""
        return Ragged(*_cancel(self.starts, self.items.copy() if labels is None else labels[self.items]))

    def through(self, other: Ragged) -> Ragged:
        """Replaces each item by that row of `other`. Follow with `xor` for the matrix product."""
        picked = other.take(self.items)
        return Ragged(picked.starts[self.starts], picked.items)

    def matrix(self, num_items: int) -> Any:
        """The SciPy sparse matrix that counts each item in each row."""
        ones = np.ones(len(self.items), np.int32)
        return scipy.sparse.csr_array((ones, self.items, self.starts), (self.num_rows, num_items), copy=True)

    def distinct(self) -> Ragged:
        """Each row as a sorted set."""
        matrix = self.matrix(int(self.items.max(initial=0)) + 1)
        matrix.sum_duplicates()
        return Ragged(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64))

    def reduce(self, ufunc: np.ufunc, values: Array, empty: Any) -> Array:
        """Folds `values`, one for each item, along each row."""
        out = np.full((self.num_rows, *values.shape[1:]), empty, values.dtype)
        filled = self.sizes > 0
        out[filled] = ufunc.reduceat(values, self.starts[:-1][filled], axis=0)
        return out

    def hashes(self) -> Array:
        """64 bits for each row. The hash of a sum of rows is the XOR of their hashes."""
        return self.reduce(np.bitwise_xor, scramble(self.items), 0)

    def sort_order(self) -> Array:
        """The rows in lexicographic order."""
        return np.lexsort(self.table().T[::-1])


def scramble(values: Array) -> Array:
    """A pseudo-random 64-bit word for each integer (Vigna's SplitMix64)."""
    x = (values.astype(np.uint64) + np.uint64(1 << 62)) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    out: Array = (x ^ (x >> np.uint64(31))).view(np.int64)
    return out


@jit
def _transpose(starts: Array, items: Array, num_items: int) -> tuple[Array, Array]:
    out_starts = np.zeros(num_items + 2, np.int64)
    for item in items:
        out_starts[item + 2] += 1
    for i in range(num_items):
        out_starts[i + 2] += out_starts[i + 1]
    out = np.zeros(len(items), np.int64)
    for row in range(len(starts) - 1):
        for i in range(starts[row], starts[row + 1]):
            out[out_starts[items[i] + 1]] = row
            out_starts[items[i] + 1] += 1
    return out_starts[:-1], out


@jit
def _cancel(starts: Array, items: Array) -> tuple[Array, Array]:
    out_starts = np.zeros(len(starts), np.int64)
    n = 0
    for row in range(len(starts) - 1):
        low, high = starts[row], starts[row + 1]
        gap = high - low
        while gap > 1:  # Shell sort: rows are short, and NumPy's sort is slow to compile.
            gap = gap // 3 + 1 if gap > 8 else 1
            for i in range(low + gap, high):
                item, j = items[i], i
                while j - gap >= low and items[j - gap] > item:
                    items[j] = items[j - gap]
                    j -= gap
                items[j] = item
        for i in range(low, high):
            if n > out_starts[row] and items[n - 1] == items[i]:
                n -= 1
            elif items[i] >= 0:
                items[n] = items[i]
                n += 1
        out_starts[row + 1] = n
    return out_starts, items[:n]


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


def renumber(mask: Array) -> Array:
    """Consecutive numbers for the entries that `mask` picks, and -1 for the rest."""
    return np.where(mask, np.cumsum(mask) - 1, -1)


def mask_of(indices: Array, size: int) -> Array:
    mask = np.zeros(size, np.bool_)
    mask[indices] = True
    return mask


def ranks(values: Array, tolerance: float = 1e-6) -> Array:
    """Numbers the distinct values in increasing order; values within `tolerance` count as one."""
    order = np.argsort(values, kind="stable")
    out = np.zeros(len(values), np.int64)
    out[order[1:]] = np.cumsum(np.diff(values[order]) > tolerance)
    return out


def graph(size: int, left: Array, right: Array) -> Any:
    """The sparse adjacency matrix of the edges (left[i], right[i])."""
    ends = (left.astype(np.int32), right.astype(np.int32))
    return scipy.sparse.csr_array((np.ones(len(left)), ends), shape=(size, size))


def components(size: int, left: Array, right: Array) -> Array:
    """The connected component of each node, numbered in order of their first nodes."""
    labels: Array = csgraph.connected_components(graph(size, left, right), directed=False)[1]
    return labels.astype(np.int64)


def row_components(rows: Ragged, size: int) -> Array:
    """The connected components of the items, where each row joins its own."""
    return components(size, rows.items, rows.items[np.repeat(rows.starts[:-1], rows.sizes)])


def signed_components(size: int, left: Array, right: Array, agree: Array) -> tuple[Array, Array]:
    """Components, and signs that are equal across an edge exactly where `agree` is set.

    The sign is 0 throughout a component that has no such choice.
    """
    across = 2 * right + ~agree
    labels = components(2 * size, np.r_[2 * left, 2 * left + 1], np.r_[across, across ^ 1]).reshape(-1, 2)
    return np.unique(labels.min(axis=1), return_inverse=True)[1], np.sign(labels[:, 1] - labels[:, 0])
