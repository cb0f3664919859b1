"""Stage 5: tells the cells from the hooks and bursts that are their sums.

Two cells of a lattice share one check at most, where a sum of cells shares more with one of them. Every cell is a
sum of others too, around a volume, so being a sum is not enough to make a hook.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse

from sweep_stim._base import limits
from sweep_stim._base.arrays import Hashes, Indices, Integers, Mask, mask_of, renumber
from sweep_stim._base.grouping import group, hash_table, slot_of
from sweep_stim._base.jit import jit
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import Errors
from sweep_stim.lift.failure import NotALattice
from sweep_stim.lift.patterns import Patterns

KINDS = ("data", "measurement", "hook", "unmodelled")
DATA, MEASUREMENT, HOOK, UNMODELLED = range(4)

_MAX_PEELED = 32  # Cells in one burst.
_MAX_TRIMS = 4  # Passes, each of which takes one cell off each sum.
_NEVER = 2**62  # The rank of what is not known to be a sum of cells.


class Overlaps(NamedTuple):
    """Each pair of cells that share two checks or more, once, and how many they share."""

    left: Indices
    right: Indices
    shared: Integers

    def of_most_cells(self, num_cells: int) -> int:
        """The most checks that a typical cell shares with another: 1 on a toric code, and 3 on a 3D colour code."""
        most = np.ones(num_cells, np.int64)
        np.maximum.at(most, np.r_[self.left, self.right], np.r_[self.shared, self.shared])
        return int(np.sort(most)[num_cells // 2])


class Spelling(NamedTuple):
    """For each of the model's errors: its place in `KINDS`, and the cells that it flips."""

    kinds: Indices
    cells: Ragged


def find_cells(patterns: Patterns, num_checks: int) -> Mask:
    """Which patterns are cells: those that are not made of overlapping cells of a better rank."""
    flips, hashes = patterns.effects.detectors, patterns.effects.hashes()
    at = flips.transposed(num_checks)
    limits.enforce_search(20 * np.square(at.sizes).sum(), int(patterns.num_errors @ flips.sizes))
    rank = _ranks(patterns)
    order = np.flatnonzero(patterns.can_be_cell)
    order = order[np.argsort(rank[order], kind="stable")]
    is_cell = patterns.can_be_cell.copy()
    if len(order) and rank[order[0]] < rank[order[-1]]:
        is_cell[:] = False
        _choose((*flips, *at, hashes, hash_table(hashes)[0]), order, rank, _is_rare(patterns), is_cell)
    return is_cell


def _ranks(patterns: Patterns) -> Integers:
    """Cells come first: those seen split over two rounds, then the lightest, then those of the most errors.

    A fault on a qubit can fall between any two of its gates in any round. A hook has one place in the schedule.
    """
    weight = patterns.effects.detectors.sizes
    is_never_split = ~patterns.is_seen_split & (weight > 1)
    most = int(patterns.num_errors.max(initial=0)) + 1
    rank: Integers = (is_never_split * (limits.MAX_ERROR_WEIGHT + 1) + weight) * most + most - patterns.num_errors
    return rank


def _is_rare(patterns: Patterns) -> Mask:
    """The patterns with fewer errors than a qubit has. At a boundary a hook can share just one check with each cell."""
    if patterns.is_seen_split.any():
        return ~patterns.is_seen_split & (patterns.effects.detectors.sizes > 1)
    usual = np.median(patterns.num_errors[patterns.can_be_cell])
    is_rare: Mask = (patterns.effects.detectors.sizes == 2) & (2 * patterns.num_errors <= usual)
    return is_rare


def find_overlaps(cells: Ragged, num_checks: int) -> Overlaps:
    """Refuses cells that are too dense to be a lattice's."""
    degrees = np.bincount(cells.items, minlength=num_checks)
    if cells.sizes.max() > limits.MAX_CELL_WEIGHT:
        cause = f"one qubit has {cells.sizes.max()} checks, past the limit of {limits.MAX_CELL_WEIGHT}"
        raise NotALattice(cause, cells.row(int(cells.sizes.argmax())))
    if degrees.max() > limits.MAX_CHECK_DEGREE:
        cause = f"one check has {degrees.max()} qubits, past the limit of {limits.MAX_CHECK_DEGREE}"
        raise NotALattice(cause, [int(degrees.argmax())])
    matrix = cells.matrix(num_checks)
    shared = scipy.sparse.coo_array(matrix @ matrix.T)
    picked = (shared.data > 1) & (shared.row < shared.col)
    return Overlaps(*(each[picked].astype(np.int64) for each in (shared.row, shared.col, shared.data)))


def trimmed(cells: Errors, overlaps: Overlaps, num_checks: int) -> Errors:
    """A toric code's cells, once each that holds most of a lighter one has had it taken off.

    What is left is a qubit with no noise of its own, which the model shows only in a hook or a burst.
    """
    for _ in range(_MAX_TRIMS):
        weight = cells.detectors.sizes
        is_left_lighter = weight[overlaps.left] <= weight[overlaps.right]
        light, heavy = np.where(is_left_lighter, (overlaps.left, overlaps.right), (overlaps.right, overlaps.left))
        lightens = np.flatnonzero(2 * overlaps.shared > weight[light])
        if not len(lightens):
            break
        lightens = lightens[np.argsort((weight[light] - 2 * overlaps.shared)[lightens], kind="stable")]
        lightens = lightens[np.unique(heavy[lightens], return_index=True)[1]]
        rests = cells.take(heavy[lightens]).plus(cells.take(light[lightens]))
        cells = cells.take(~mask_of(heavy[lightens], len(weight))).followed_by(rests.take(rests.detectors.sizes > 0))
        cells = cells.take(group(cells.detectors.hashes())[0])
        cells = cells.take(cells.detectors.beside(cells.observables, num_checks).sort_order())
        overlaps = find_overlaps(cells.detectors, num_checks)
    return cells


def spell(patterns: Patterns, cells: Errors, num_checks: int) -> Spelling:
    """Writes each error as a sum of cells, observables included. Of equal sums, it prefers the likeliest cells."""
    both = patterns.effects.followed_by(cells)
    first, index = group(both.hashes())
    effects, pattern_of_cell = both.take(first), index[patterns.effects.detectors.num_rows :]
    flips, hashes = effects.detectors, effects.hashes()
    is_cell = mask_of(pattern_of_cell, len(first))
    kinds = np.where(is_cell, DATA, np.where(hashes == 0, MEASUREMENT, UNMODELLED))
    terms = np.where(is_cell, np.arange(len(first)), -1)[:, None]

    others = np.flatnonzero(kinds == UNMODELLED)
    sums = Ragged.from_table(terms)
    if len(others):
        likeliest_first = pattern_of_cell[np.lexsort((cells.detectors.sizes, -cells.probabilities))]
        tables = (*flips, *flips.transposed(num_checks), hashes, hash_table(hashes)[0])
        parts, peeled = np.full((len(first), 2), -1), np.full((len(others), _MAX_PEELED), -1, np.int32)
        _explain(tables, likeliest_first, is_cell, others, parts, peeled)
        sums = Ragged.from_table(np.hstack([terms, parts]))
        sums = sums.beside(Ragged.from_pairs(others[np.nonzero(peeled >= 0)[0]], peeled[peeled >= 0], len(first)))
        kinds[others[sums.sizes[others] > 0]] = HOOK
        while not is_cell[sums.items].all():
            sums = sums.through(sums).mod2()
    number = renumber(is_cell)
    number[pattern_of_cell] = np.arange(len(pattern_of_cell))
    return Spelling(kinds[patterns.of_error], sums.relabelled_mod2(number).take(patterns.of_error))


# Each pattern's checks, each check's patterns, the patterns' hashes, and a table to look those up in.
_Tables = tuple[Indices, Indices, Indices, Indices, Hashes, Indices]


@jit
def _choose(tables: _Tables, order: Indices, rank: Integers, is_rare: Mask, is_cell: Mask) -> None:
    """Accepts patterns as cells in turn, but for sums of better-ranked cells that are rare or overlap one."""
    starts, items, at_starts, at = tables[:4]
    needs = np.full(len(rank), _NEVER)  # The worst rank among the cells that each pattern is known to be a sum of.
    parts, stack = np.full((len(rank), 2), -1), np.zeros(len(rank), np.int64)
    inside, peeled = np.zeros(len(at_starts), np.bool_), np.zeros(_MAX_PEELED, np.int32)
    met_by = np.full(len(rank), -1)
    none = np.zeros(len(rank), np.bool_)
    for pattern in order:
        is_suspect = is_rare[pattern]
        for check in items[starts[pattern] : starts[pattern + 1]]:
            for cell in at[at_starts[check] : at_starts[check + 1]]:
                if is_cell[cell] and rank[cell] < rank[pattern]:
                    is_suspect |= met_by[cell] == pattern
                    met_by[cell] = pattern
        if is_suspect and (
            needs[pattern] < rank[pattern] or _peel(tables, pattern, is_cell, rank, rank[pattern], inside, peeled)
        ):
            continue
        is_cell[pattern] = True
        _spread(tables, pattern, rank[pattern], needs, none, parts, stack)


@jit
def _explain(tables: _Tables, cells: Indices, is_cell: Mask, others: Indices, parts: Indices, peeled: Indices) -> None:
    """Gives each of `others` either two `parts`, which are cells or have parts, or a row of `peeled` cells."""
    needs, stack = np.full(len(is_cell), _NEVER), np.zeros(len(is_cell), np.int64)
    inside, rank = np.zeros(len(tables[2]), np.bool_), np.zeros(len(is_cell), np.int64)
    for cell in cells:
        _spread(tables, cell, rank[cell], needs, is_cell, parts, stack)
    for i in range(len(others)):
        if needs[others[i]] == _NEVER:
            peeled[i, _peel(tables, others[i], is_cell, rank, rank[0] + 1, inside, peeled[i]) :] = -1


@jit
def _spread(
    tables: _Tables, cell: int, rank: int, needs: Integers, is_exempt: Mask, parts: Indices, stack: Indices
) -> None:
    """Marks a new cell as known, and then every pattern that is the sum of two known ones.

    That finds the hooks of an ancilla however long they are, since each is one cell more than the last.
    """
    starts, items, at_starts, at, hashes, table = tables
    needs[cell], stack[0], depth = rank, cell, 1
    while depth:
        depth -= 1
        a = stack[depth]
        for check in items[starts[a] : starts[a + 1]]:
            for b in at[at_starts[check] : at_starts[check + 1]]:
                c = table[slot_of(table, hashes, hashes[a] ^ hashes[b])]
                if c < 0 or b == a or (needs[b] == _NEVER) == (needs[c] == _NEVER):
                    continue
                known, new = (b, c) if needs[c] == _NEVER else (c, b)
                if not is_exempt[new]:
                    needs[new], parts[new, 0], parts[new, 1], stack[depth] = rank, a, known, new
                    depth += 1


@jit
def _peel(
    tables: _Tables, pattern: int, is_cell: Mask, rank: Integers, below: int, inside: Mask, peeled: Indices
) -> int:
    """Takes cells ranked before `below` off a pattern: each the one that leaves least, and none that leaves more.

    Returns how many of them in `peeled` leave nothing, or 0. `inside` is scratch space, which it leaves clear.
    """
    starts, items, at_starts, at, hashes, _ = tables
    remainder, count, last = hashes[pattern], 0, pattern
    while True:
        for check in items[starts[last] : starts[last + 1]]:
            inside[check] = not inside[check]
        if not remainder or count == len(peeled):
            break
        last, most = -1, -1
        for source in range(count + 1):  # Every check of the remainder is the pattern's, or a peeled cell's.
            row = peeled[source] if source < count else pattern
            for check in items[starts[row] : starts[row + 1]]:
                for cell in at[at_starts[check] : at_starts[check + 1] if inside[check] else 0]:
                    if is_cell[cell] and rank[cell] < below:
                        gain = 0
                        for other in items[starts[cell] : starts[cell + 1]]:
                            gain += 1 if inside[other] else -1
                        for used in peeled[:count]:
                            gain = -1 if used == cell else gain
                        if gain > most:
                            last, most = cell, gain
        if last < 0:
            break
        peeled[count], remainder = last, remainder ^ hashes[last]
        count += 1
    for source in range(count + 1):
        row = peeled[source] if source < count else pattern
        for check in items[starts[row] : starts[row + 1]]:
            inside[check] = False
    return 0 if remainder else count
