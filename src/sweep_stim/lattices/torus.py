"""A torus, which is space modulo some periods: reading the periods, and working with its points.

Periods are the rows of an upper triangular matrix of shape (d, d), with a row of zeros for an axis that does not
wrap. The box whose sides are the diagonal then holds each point of the torus once, however it is twisted.
"""

from __future__ import annotations

import itertools
import re

import numpy as np
import numpy.typing as npt

from sweep_stim._base.arrays import Array, Floats, Indices, Integers

MAX_DIMENSION = 6  # A 7D cube has 5,040 simplices.
_ROUNDING = 1e-9  # Positions are averages of a few small numbers, and so far more exact than this.
_DECIMALS = 12  # A displacement on a twisted torus is rounded to this many places, so that equal ones compare equal.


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
    checked_dimension(len(matrix))
    return [[int(entry) for entry in row] for row in matrix]


def _split_rows(text: str) -> list[list[str]]:
    rows = [row.replace(",", " ").split() for row in re.split(r"[/;\[\]()]", text)]
    return [row for row in rows if row]


def checked_dimension(dimension: int) -> int:
    if not 2 <= dimension <= MAX_DIMENSION:
        raise ValueError(f"The dimension must be from 2 to {MAX_DIMENSION}; got {dimension}.")
    return dimension


def hermite_form(periods: list[list[int]]) -> list[list[int]]:
    """The Hermite normal form: the upper triangular basis whose diagonal is positive and largest in each column."""
    rows = [list(row) for row in periods]

    def reduce(target: int, axis: int) -> None:
        times = rows[target][axis] // rows[axis][axis]
        rows[target] = [a - times * b for a, b in zip(rows[target], rows[axis], strict=True)]

    for axis in range(len(rows)):
        for below in range(axis + 1, len(rows)):
            while rows[below][axis]:  # Euclid's algorithm, on whole rows.
                rows[axis], rows[below] = rows[below], rows[axis]
                reduce(below, axis)
        if not rows[axis][axis]:
            raise ValueError(
                "The matrix of periods is singular: its rows are linearly dependent, so they close no torus. "
                "Give rows whose determinant is not 0."
            )
        if rows[axis][axis] < 0:
            rows[axis] = [-entry for entry in rows[axis]]
        for above in range(axis):
            reduce(above, axis)
    return rows


def is_twisted(periods: Array) -> bool:
    return bool(np.triu(periods, 1).any())


def wrap(points: Array, periods: Array) -> Array:
    """The same points of the torus, shape (..., d), within its box."""
    wrapped = points.copy()
    for axis in np.flatnonzero(periods.diagonal()):
        turns, wrapped[..., axis] = np.divmod(wrapped[..., axis], periods[axis, axis])
        wrapped[..., axis + 1 :] -= turns[..., None] * periods[axis, axis + 1 :]
    return wrapped


def grid_points(periods: Integers) -> Integers:
    """The integer points of the torus, shape (determinant, d)."""
    return np.indices(tuple(periods.diagonal())).reshape(len(periods), -1).T


def grid_numbers(points: Integers, periods: Integers) -> Indices:
    """Where integer points, shape (..., d), are among the `grid_points`."""
    return np.asarray(np.ravel_multi_index(tuple(np.moveaxis(wrap(points, periods), -1, 0)), periods.diagonal()))


def shortest(displacements: Floats, periods: Floats) -> Floats:
    """The shortest displacements, shape (..., d), that equal the given ones on the torus."""
    if not is_twisted(periods):
        lengths = periods.diagonal()
        turns = np.round(displacements / np.where(lengths > 0, lengths, np.inf))
        return np.asarray(displacements - turns * lengths)
    # Equal displacements start from the same point of the box, so that they break a tie the same way.
    best = (wrap(displacements + _ROUNDING, periods) - _ROUNDING).reshape(-1, len(periods))
    basis = _short_basis(periods)
    best -= np.floor(best @ np.linalg.inv(basis) + 0.5 + _ROUNDING) @ basis
    steps = _nearby_periods(basis)
    improved = True
    while improved:
        improved = False
        for step in steps:
            is_nearer = 2 * best @ step > step @ step + _ROUNDING
            best[is_nearer] -= step
            improved |= bool(is_nearer.any())
    return np.round(best, _DECIMALS).reshape(np.shape(displacements))


def shortest_period(periods: Array) -> float:
    """The length of the shortest way around a torus that wraps along every axis."""
    return float(np.linalg.norm(_nearby_periods(_short_basis(periods)), axis=1).min())


def _short_basis(periods: Array) -> Floats:
    """A basis of the same periods in which no row gets shorter by adding a multiple of another."""
    basis = periods.astype(float)
    improved = True
    while improved:
        improved = False
        for i, j in itertools.permutations(range(len(basis)), 2):
            overlap = basis[i] @ basis[j] / (basis[j] @ basis[j])
            if abs(overlap) > 0.5 + _ROUNDING:
                basis[i] -= np.round(overlap) * basis[j]
                improved = True
    return basis


def _nearby_periods(basis: Floats) -> Floats:
    """The non-zero sums of the basis's rows, with coefficients -1, 0 and 1."""
    signs = np.array([each for each in itertools.product((-1, 0, 1), repeat=len(basis)) if any(each)])
    return np.asarray(signs @ basis)
