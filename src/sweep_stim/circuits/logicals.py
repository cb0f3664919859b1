"""Logical operators of a CSS code, by sparse elimination over GF(2)."""

import numpy as np

from sweep_stim._base.arrays import Array, mask_of
from sweep_stim._base.jit import jit
from sweep_stim._base.ragged import Ragged


def independent(checks: Ragged, relations: Ragged) -> Ragged:
    """Drops a check for each independent relation, which is a set of checks that sum to nothing.

    The rest have the same span. Reducing a redundant check to nothing costs far more than this.
    """
    return checks.take(_echelon(relations.starts, relations.items, checks.num_rows)[1] == 0)


def logical_operators(x_checks: Ragged, z_checks: Ragged, num_qubits: int) -> tuple[Ragged, Ragged]:
    """The supports of the logical X and Z operators. X_i anticommutes with Z_j only for i = j.

    Reducing the X checks first makes the logical X operators thin, so that a leftover syndrome seldom
    touches them.
    """
    x_rows = _echelon(x_checks.starts, x_checks.items, num_qubits)
    x_pivot = x_rows[1] > 0
    rest = z_checks.keep(~x_pivot[z_checks.items])
    rest = rest.take(np.argsort(-rest.reduce(np.minimum, rest.items, 0), kind="stable"))
    z_rows = _echelon(rest.starts, rest.items, num_qubits)
    seeds = [mask_of(np.array([q]), num_qubits) for q in np.flatnonzero(~x_pivot & (z_rows[1] == 0))]
    xs, zs = (
        Ragged.from_lists(np.flatnonzero(_complete(*rows, seed.copy())).tolist() for seed in seeds)
        for rows in (z_rows, x_rows)
    )
    return xs, zs


@jit
def _echelon(starts: Array, items: Array, size: int) -> tuple[Array, Array, Array]:
    """For each column, the start and length in a pool of the reduced row that ends there."""
    first, length = np.zeros(size, np.int64), np.zeros(size, np.int64)
    pool, used = np.zeros(len(items) + size, np.int64), 0
    row, merged = np.zeros(size, np.int64), np.zeros(size, np.int64)
    for r in range(len(starts) - 1):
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
        if n:
            if used + n > len(pool):
                grown = np.zeros(2 * len(pool), np.int64)
                for i in range(used):
                    grown[i] = pool[i]
                pool = grown
            for i in range(n):
                pool[used + i] = row[i]
            first[row[n - 1]], length[row[n - 1]] = used, n
            used += n
    return first, length, pool


@jit
def _complete(first: Array, length: Array, pool: Array, support: Array) -> Array:
    """Sets each pivot so that the support meets its row evenly."""
    for column in range(len(first)):
        for i in range(first[column], first[column] + length[column] - 1):
            support[column] ^= support[pool[i]]
    return support
