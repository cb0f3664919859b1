"""Linear algebra over GF(2): on Python's integers as bit masks where vectors are few, and on sparse rows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from sweep_stim._base.arrays import Indices, Integers, Mask
from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.ragged import Ragged


def members(mask: int) -> Iterator[int]:
    """The positions of the mask's set bits, lowest first."""
    while mask:
        yield (mask & -mask).bit_length() - 1
        mask &= mask - 1


def is_odd(mask: int) -> bool:
    return mask.bit_count() % 2 == 1


class Span:
    """The linear span of some bit masks, which Gaussian elimination keeps in echelon form.

    Attributes:
        basis: The masks that were independent of those before them, in order.
    """

    def __init__(self, masks: Iterable[int] = ()) -> None:
        self.basis: list[int] = []
        self._by_leading_bit: dict[int, tuple[int, int]] = {}  # A sum, and the mask of the basis vectors in it.
        for mask in masks:
            self.add(mask)

    def add(self, mask: int) -> bool:
        """Adds a mask, and returns whether it made the span larger."""
        rest, used = self._reduce(mask)
        if rest:
            self._by_leading_bit[rest.bit_length()] = (rest, used | 1 << len(self.basis))
            self.basis.append(mask)
        return bool(rest)

    def express(self, mask: int) -> int | None:
        """The basis vectors that sum to `mask`, as a mask of their positions, or None if none do."""
        rest, used = self._reduce(mask)
        return None if rest else used

    def echelon(self) -> list[int]:
        """Another basis, in which each mask has a different leading bit."""
        return [mask for mask, _ in self._by_leading_bit.values()]

    def __contains__(self, mask: int) -> bool:
        return not self._reduce(mask)[0]

    def _reduce(self, mask: int) -> tuple[int, int]:
        used = 0
        while mask.bit_length() in self._by_leading_bit:
            other, among = self._by_leading_bit[mask.bit_length()]
            mask, used = mask ^ other, used ^ among
        return mask, used


def independent(masks: Iterable[int]) -> list[int]:
    """A basis of the masks' span, each with a different leading bit."""
    return Span(masks).echelon()


def orthogonal_basis(masks: Iterable[int], num_bits: int) -> list[int]:
    """A basis of the orthogonal complement: the masks of `num_bits` bits that overlap every given mask evenly."""
    basis = [1 << bit for bit in range(num_bits)]
    for mask in masks:
        odd = [each for each in basis if is_odd(each & mask)]
        basis = [each for each in basis if each not in odd] + [each ^ odd[0] for each in odd[1:]]
    return basis


class Echelon:
    """The echelon form of a sparse matrix with sorted rows. A reduced row's pivot is its last column.

    Attributes:
        is_pivot: Shape (columns,): whether each column is the pivot of some row. The other columns are free.
    """

    def __init__(self, rows: Ragged, num_columns: int) -> None:
        # The reduced row that ends at column c is pool[first[c] : first[c] + length[c]].
        first, length, row, merged = (np.zeros(num_columns, np.int64) for _ in range(4))
        pool, done, used = np.zeros(0, np.int64), 0, 0
        while done < rows.num_rows:  # A kernel cannot allocate, so it returns whenever the pool must grow.
            pool = np.pad(pool, (0, len(pool) + len(rows.items) + num_columns))
            done, used = _add_rows(rows.starts, rows.items, done, first, length, pool, used, row, merged)
        self._reduced = (first, length, pool)
        self.is_pivot: Mask = length > 0

    def null_vector(self, free_column: int) -> Indices:
        """The support of the one null vector that is set at `free_column` and at no other free column."""
        support = np.zeros(len(self.is_pivot), np.bool_)
        support[free_column] = True
        _set_pivots(*self._reduced, support)
        return np.flatnonzero(support)


@jit_in_place
def _add_rows(
    starts: Indices,
    items: Indices,
    done: int,
    first: Indices,
    length: Integers,
    pool: Indices,
    used: int,
    row: Indices,
    merged: Indices,
) -> tuple[int, int]:
    """Reduces the rows from `done` on, until the pool is full. Returns how far it got in the rows and in the pool."""
    for r in range(done, len(starts) - 1):
        n = starts[r + 1] - starts[r]
        for i in range(n):
            row[i] = items[starts[r] + i]
        while n and length[row[n - 1]]:
            i, j, m = 0, first[row[n - 1]], 0
            end = j + length[row[n - 1]]
            while i < n:  # Both rows end at the same column, so they run out together.
                a, b = row[i], pool[j]
                merged[m] = min(a, b)
                m += a != b
                i += a <= b
                j = min(j + (b <= a), end - 1)
            row, merged, n = merged, row, m
        if used + n > len(pool):
            return r, used
        if n:
            for i in range(n):
                pool[used + i] = row[i]
            first[row[n - 1]], length[row[n - 1]] = used, n
            used += n
    return len(starts) - 1, used


@jit_in_place
def _set_pivots(first: Indices, length: Integers, pool: Indices, support: Mask) -> None:
    """Back substitution: sets each pivot in `support` so that `support` overlaps the pivot's row evenly."""
    for column in range(len(first)):
        for i in range(first[column], first[column] + length[column] - 1):
            support[column] ^= support[pool[i]]
