"""Ragged arrays: lists of lists of integers, which also serve as sparse matrices over GF(2)."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import scipy.sparse

from sweep_stim._base.arrays import Array, Hashes, Indices, Integers, Mask
from sweep_stim._base.grouping import scrambled
from sweep_stim._base.jit import jit_in_place


class Ragged(NamedTuple):
    """A list of integer lists: row `i` is `items[starts[i]:starts[i + 1]]`.

    With sorted rows free of repeats, it is a sparse matrix over GF(2).

    Attributes:
        starts: Shape (rows + 1,).
        items: Shape (starts[-1],). They are indices, except that a model's arguments are floats.

    >>> faces = Ragged.from_lists([[0, 1], [1, 2]])
    >>> Ragged.from_lists([[0, 1]]).compose(faces).mod2().lists()
    [[0, 2]]
    """

    starts: Indices
    items: Array

    @staticmethod
    def from_sizes(sizes: Integers | Mask, items: Indices) -> Ragged:
        """Cuts `items` into rows of these sizes."""
        starts = np.zeros(len(sizes) + 1, np.int64)
        np.add.accumulate(sizes, dtype=np.int64, out=starts[1:])
        return Ragged(starts, np.ascontiguousarray(items, np.int64))

    @staticmethod
    def from_lists(rows: Iterable[Iterable[int]]) -> Ragged:
        lists = [list(row) for row in rows]
        sizes = np.array([len(row) for row in lists], np.int64)
        return Ragged.from_sizes(sizes, np.array([item for row in lists for item in row], np.int64))

    @staticmethod
    def from_table(table: Indices) -> Ragged:
        """One row for each row of a 2D array, without its negative entries."""
        return Ragged.from_sizes((table >= 0).sum(axis=1), table[table >= 0])

    @staticmethod
    def from_pairs(rows: Indices, items: Indices, num_rows: int) -> Ragged:
        """Puts `items[i]` in row `rows[i]`, keeping their order."""
        order = np.argsort(rows, kind="stable")
        return Ragged.from_sizes(np.bincount(rows, minlength=num_rows), items[order])

    @staticmethod
    def identity(size: int) -> Ragged:
        """Row i holds i."""
        return Ragged(np.arange(size + 1), np.arange(size))

    @staticmethod
    def singletons(items: Indices) -> Ragged:
        """Row i holds only `items[i]`."""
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
    def sizes(self) -> Integers:
        """Shape (rows,): how many items each row has."""
        return self.starts[1:] - self.starts[:-1]

    @property
    def row_indices(self) -> Indices:
        """The row of each item."""
        return np.arange(self.num_rows).repeat(self.sizes)

    @property
    def column_indices(self) -> Indices:
        """How far along its own row each item is."""
        columns: Indices = np.arange(len(self.items)) - self.starts[self.row_indices]
        return columns

    @property
    def first_items(self) -> Indices:
        """The first item of each row. No row may be empty."""
        first: Indices = self.items[self.starts[:-1]]
        return first

    def row(self, index: int) -> Array:
        return self.items[self.starts[index] : self.starts[index + 1]]

    def lists(self) -> list[list[int]]:
        items, starts = self.items.tolist(), self.starts.tolist()
        return [items[starts[i] : starts[i + 1]] for i in range(self.num_rows)]

    def table(self) -> Indices:
        """A 2D array with the same rows, padded with -1."""
        out = np.full((self.num_rows, max(int(self.sizes.max(initial=0)), 1)), -1)
        out[self.row_indices, self.column_indices] = self.items
        return out

    def positions(self, rows: Indices) -> Indices:
        """The positions in `items` of the given rows' items, row after row."""
        return self._positions_by_row(rows).items

    def _positions_by_row(self, rows: Indices) -> Ragged:
        firsts = _as_int64(self.starts[:-1][rows])
        sizes = self.starts[1:][rows] - firsts
        out = Ragged.from_sizes(sizes, np.empty(sizes.sum(), np.int64))
        _count_up(firsts, sizes, out.items)
        return out

    def take(self, rows: Indices | Mask) -> Ragged:
        """The rows picked by an index array or a mask."""
        if rows.dtype == np.bool_:
            sizes = self.sizes
            return Ragged.from_sizes(sizes[rows], self.items[rows.repeat(sizes)])
        starts, positions = self._positions_by_row(cast(Indices, rows))
        return Ragged(starts, _as_int64(self.items[positions]))

    def keep(self, mask: Mask) -> Ragged:
        """The same rows with only the items that `mask` picks."""
        return Ragged(np.concatenate([[0], np.cumsum(mask)])[self.starts], self.items[mask])

    def hstack(self, other: Ragged, offset: int = 0) -> Ragged:
        """Appends to each row the same row of `other`, with `offset` added to the appended items."""
        rows = np.concatenate([self.row_indices, other.row_indices])
        return Ragged.from_pairs(rows, np.concatenate([self.items, other.items + offset]), self.num_rows)

    def transposed(self, num_items: int) -> Ragged:
        """For each item below `num_items`: the rows that hold it, in increasing order."""
        sizes = np.bincount(self.items, minlength=num_items)
        out = Ragged.from_sizes(sizes, np.empty(len(self.items), np.int64))
        _transpose(_as_int64(self.starts), _as_int64(self.items), out.starts.copy(), out.items)
        return out

    def mod2(self) -> Ragged:
        """Each row as a sum over GF(2): sorted, with repeats cancelled in pairs and negative items dropped."""
        return _summed_mod2(self.starts, np.array(self.items, np.int64))

    def shifted(self, offset: int) -> Ragged:
        """The same rows with `offset` added to each item."""
        return Ragged(self.starts, self.items + offset)

    def compact(self) -> Ragged:
        """The same rows with unsigned 32-bit items, which a kernel reads fastest."""
        return Ragged(self.starts, self.items.astype(np.uint32))

    def relabelled(self, labels: Indices) -> Ragged:
        """Renames item i to `labels[i]`."""
        return Ragged(self.starts, labels[self.items])

    def relabelled_mod2(self, labels: Indices) -> Ragged:
        """Renames item i to `labels[i]`, or drops it if that is negative, and then takes `mod2`."""
        return _summed_mod2(self.starts, _as_int64(labels[self.items]))

    def compose(self, other: Ragged) -> Ragged:
        """Replaces each item i by row i of `other`. Followed by `mod2`, it is the matrix product over GF(2)."""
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
        """Reduces `values`, one for each item, along each row. A row with no items gives `empty`."""
        filled = self.sizes > 0
        if filled.all():
            return ufunc.reduceat(values, self.starts[:-1], axis=0).astype(values.dtype, copy=False)
        out = np.full((self.num_rows, *values.shape[1:]), empty, values.dtype)
        out[filled] = ufunc.reduceat(values, self.starts[:-1][filled], axis=0)
        return out

    def any(self, is_picked: Mask) -> Mask:
        """Which rows hold an item that the mask picks."""
        found: Mask = self.reduce(np.logical_or, is_picked[self.items], False)
        return found

    def hashes(self) -> Hashes:
        """64 bits for each row. The hash of a sum of rows is the XOR of their hashes."""
        out = np.empty(self.num_rows, np.int64)
        _hash_rows(_as_int64(self.starts), _as_int64(self.items), out)
        return out

    def sort_order(self) -> Indices:
        """The indices that put the rows in lexicographic order."""
        return np.lexsort(self.table().T[::-1])


def _as_int64(values: Integers) -> Integers:
    """Converts to the one type that the kernels take, since any other would make Numba compile them again."""
    return np.ascontiguousarray(values, np.int64)


def _summed_mod2(starts: Indices, items: Indices) -> Ragged:
    """Does the work of `Ragged.mod2`, and overwrites `items`."""
    out_starts = np.zeros(len(starts), np.int64)
    _cancel(_as_int64(starts), items, out_starts)
    return Ragged(out_starts, items[: out_starts[-1]])


@jit_in_place
def _hash_rows(starts: Indices, items: Indices, out: Hashes) -> None:
    for row in range(len(out)):
        total = np.int64(0)
        for i in range(starts[row], starts[row + 1]):
            total ^= scrambled(items[i])
        out[row] = total


@jit_in_place
def _count_up(firsts: Indices, sizes: Integers, out: Indices) -> None:
    """Fills `out` with a run of consecutive numbers from each of `firsts`."""
    filled = 0
    for run in range(len(firsts)):
        for i in range(sizes[run]):
            out[filled + i] = firsts[run] + i
        filled += sizes[run]


@jit_in_place
def _transpose(starts: Indices, items: Indices, next_place: Indices, out: Indices) -> None:
    for row in range(len(starts) - 1):
        for i in range(starts[row], starts[row + 1]):
            out[next_place[items[i]]] = row
            next_place[items[i]] += 1


@jit_in_place
def _cancel(starts: Indices, items: Indices, out_starts: Indices) -> None:
    """Sorts each row, and moves the items that do not cancel to the front of `items`."""
    kept = 0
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
            if kept > out_starts[row] and items[kept - 1] == items[i]:
                kept -= 1
            elif items[i] >= 0:
                items[kept] = items[i]
                kept += 1
        out_starts[row + 1] = kept
