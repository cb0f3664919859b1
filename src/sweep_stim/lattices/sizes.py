"""Checks the sizes and periods that users ask for."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

import numpy as np
import numpy.typing as npt

from sweep_stim._base.arrays import Integers
from sweep_stim.lattices.table import DEFAULT_DIMENSION
from sweep_stim.lattices.torus import hermite_form

Size = int | Sequence[int]
MAX_DIMENSION = 6  # A 7D cube has 5,040 simplices.
MAX_CELLS = 10**7  # Of the top dimension. Their faces then take several GiB.


def sides_of(size: Size, dimension: int | None) -> Integers:
    """The size along each axis, shape (d,)."""
    sides = np.asarray(size)
    if sides.ndim > 1:
        raise ValueError(f"size must be one number, or one for each axis; got {size}. Give a matrix as periods.")
    if sides.ndim == 0:
        sides = np.full(_checked_dimension(DEFAULT_DIMENSION if dimension is None else dimension), sides)
    if dimension not in (None, len(sides)):
        raise ValueError(f"size must be one number, or {dimension} of them; got {size}.")
    _checked_dimension(len(sides))
    if sides.dtype.kind not in "iu" or sides.min() < 2:
        raise ValueError(f"size must be a whole number, at least 2; got {size}.")
    enforce_cell_limit(math.prod(sides.tolist()))
    return sides.astype(np.int64)


def straight_periods(size: Size, dimension: int | None) -> Integers:
    """The periods of a torus that is not twisted, shape (d, d)."""
    return np.diag(sides_of(size, dimension))


def twisted_periods(periods: npt.ArrayLike, multiple: Size, dimension: int | None) -> Integers:
    """A multiple of the periods, shape (d, d), in Hermite normal form."""
    if not isinstance(multiple, int | np.integer) or multiple < 1:
        raise ValueError(
            f"On a twisted torus, size multiplies the periods: it is one whole number, at least 1; got {multiple}."
        )
    rows = hermite_form([[int(multiple) * entry for entry in row] for row in integer_rows(periods, dimension)])
    enforce_cell_limit(math.prod(row[axis] for axis, row in enumerate(rows)))
    return np.array(rows, np.int64)


def integer_rows(periods: npt.ArrayLike, dimension: int | None) -> list[list[int]]:
    """The rows of a square matrix of whole numbers, which may be text: "2,1/0,3", "2 1; 0 3" or "[[2,1],[0,3]]"."""
    try:
        matrix = np.asarray(_split_rows(periods) if isinstance(periods, str) else periods, float)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    is_square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1]
    if not is_square or not np.isfinite(matrix).all() or (matrix != np.round(matrix)).any():
        raise ValueError(f"periods must be a square matrix of whole numbers, such as 3,1/0,3 in 2D; got {periods!r}.")
    if dimension not in (None, len(matrix)):
        raise ValueError(f"A {dimension}D lattice needs {dimension} periods of {dimension} numbers; got {len(matrix)}.")
    _checked_dimension(len(matrix))
    return [[int(entry) for entry in row] for row in matrix]


def enforce_cell_limit(count: int) -> None:
    if count > MAX_CELLS:
        raise ValueError(f"A lattice of this size is past the limit of {MAX_CELLS:,} cells. Use a smaller size.")


def _split_rows(text: str) -> list[list[str]]:
    rows = [row.replace(",", " ").split() for row in re.split(r"[/;\[\]()]", text)]
    return [row for row in rows if row]


def _checked_dimension(dimension: int) -> int:
    if not 2 <= dimension <= MAX_DIMENSION:
        raise ValueError(f"The dimension must be from 2 to {MAX_DIMENSION}; got {dimension}.")
    return dimension
