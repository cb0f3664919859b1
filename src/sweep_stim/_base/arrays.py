"""Type aliases that say what an array holds, and small conversions between such arrays."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

Indices: TypeAlias = npt.NDArray[np.integer[Any]]  # Positions in another array. -1 stands for none.
Integers: TypeAlias = npt.NDArray[np.integer[Any]]  # Counts, heights and other whole quantities.
Mask: TypeAlias = npt.NDArray[np.bool_]  # Picks entries of another array.
Floats: TypeAlias = npt.NDArray[np.floating[Any]]  # Positions, vectors and measurements.
Probabilities: TypeAlias = npt.NDArray[np.floating[Any]]
Hashes: TypeAlias = npt.NDArray[np.int64]  # 64 pseudo-random bits that stand for a value.
Bits: TypeAlias = npt.NDArray[np.uint8 | np.bool_]  # One 0 or 1 in each entry.
PackedBits: TypeAlias = npt.NDArray[np.uint8]  # Eight bits a byte along the last axis, lowest first, as in Stim.
Words: TypeAlias = npt.NDArray[np.uint64]  # The kernel's rows: 64 shots a word.
Array: TypeAlias = npt.NDArray[Any]  # Only for routines that take any of these.


def renumber(mask: Array) -> Array:
    """Consecutive numbers for the entries that `mask` picks, and -1 for the rest."""
    return np.where(mask, np.cumsum(mask) - 1, -1)


def mask_of(indices: Array, size: int) -> Array:
    """A mask of `size` entries that is set at the given indices."""
    mask = np.zeros(size, np.bool_)
    mask[indices] = True
    return mask


def parity_of(indices: Array, size: int) -> Mask:
    """A mask of `size` entries that is set at the indices that occur an odd number of times."""
    is_odd: Mask = np.bincount(indices, minlength=size) % 2 == 1
    return is_odd


def ranks(values: Array, tolerance: float = 1e-6) -> Array:
    """Numbers the distinct values in increasing order; values within `tolerance` count as one."""
    order = np.argsort(values, kind="stable")
    out = np.zeros(len(values), np.int64)
    out[order[1:]] = np.cumsum(np.diff(values[order]) > tolerance)
    return out


def pack(bits: Array) -> Array:
    return np.packbits(bits, axis=-1, bitorder="little")


def unpack(packed: Array, count: int) -> Array:
    return np.unpackbits(packed, axis=-1, count=count, bitorder="little")
