"""Ragged arrays: lists of lists of integers, which also serve as sparse matrices over GF(2)."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from sweep_stim._base.arrays import Array, Indices
from sweep_stim._base.grouping import scramble
from sweep_stim._base.jit import jit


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
    def singletons(items: Indices) -> Ragged:
        """A row for each item."""
        return Ragged(np.arange(len(items) + 1), items)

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

    def mod2(self) -> Ragged:
        """Each row as a sum over GF(2): sorted, with repeats cancelled in pairs and negative items dropped."""
        return Ragged(*_cancel(self.starts, self.items.copy()))

    def relabelled(self, labels: Indices) -> Ragged:
        """Renames item i to `labels[i]`."""
        return Ragged(self.starts, labels[self.items])

    def relabelled_mod2(self, labels: Array) -> Ragged:
        """Renames item i to `labels[i]`, or drops it if that is negative, and then takes `mod2`."""
        return Ragged(*_cancel(self.starts, labels[self.items]))

    def through(self, other: Ragged) -> Ragged:
        """Replaces each item by that row of `other`. Follow with `mod2` for the matrix product."""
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
