"""Stage 4: projects the errors onto space, and tells the cells from the hook errors that are their sums."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base import limits
from sweep_stim._base.arrays import Array, mask_of, renumber
from sweep_stim._base.grouping import group, hash_table, slot_of
from sweep_stim._base.jit import jit
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import Errors
from sweep_stim.lift.failure import NotALattice

KINDS = ("data", "measurement", "hook", "unmodelled")
DATA, MEASUREMENT, HOOK, UNMODELLED = range(4)


class Cells(NamedTuple):
    """The cells, as errors on checks; and each of the model's errors' kind, and the cells that it flips."""

    cells: Errors
    kinds: Array
    flipped: Ragged


def distinct_checks(errors: Errors, check: Array, round_: Array) -> tuple[Array, Array]:
    """Which checks are read, and which of the others repeat one that is.

    A metacheck is left out because no error within one round flips it.
    """
    data = errors.detectors.take(_within_one_round(errors, round_)).relabelled_mod2(check)
    data = data.take(group(data.hashes())[0])
    at = data.transposed(int(check.max()) + 1)
    several = at.keep(data.sizes[at.items] > 1)
    repeated = (several.sizes > 1) & (hash_table(several.hashes())[1] != np.arange(at.num_rows))
    return (at.sizes > 0) & ~repeated, repeated


def find_cells(errors: Errors, check: Array, round_: Array) -> Cells:
    """Finds the cells, in an order that does not depend on how the model is spelled."""
    projected = errors.relabelled(check)
    local = _within_one_round(errors, round_)
    first, index = group(projected.hashes())
    strength: Array = np.zeros(len(first))
    np.maximum.at(strength, index[local], errors.probabilities[local])
    patterns = projected.take(first)._replace(probabilities=strength)
    order = patterns.detectors.beside(patterns.observables, len(check)).sort_order()
    patterns, index = patterns.take(order), np.argsort(order)[index]
    sizes, strength = patterns.detectors.sizes, patterns.probabilities

    candidate = (
        (strength > 0) & (sizes > 0) & _likeliest_observables(patterns, index[local], errors.take(local), round_)
    )
    lone = candidate & (sizes == 1)
    if np.count_nonzero(lone) > check.max() / 2:  # These are errors of a last measurement that none follows.
        candidate &= ~lone
    kinds = np.where(patterns.hashes() == 0, MEASUREMENT, UNMODELLED)
    at = patterns.detectors.transposed(int(check.max()) + 1)
    limits.enforce_search(20 * np.square(at.sizes).sum(), len(errors.detectors.items))
    hashes = patterns.hashes()
    order = np.lexsort((sizes, -strength))
    parts = np.full((len(kinds), 2), -1)
    table = hash_table(hashes)[0]
    _classify(*patterns.detectors, *at, hashes, table, strength, order[candidate[order]], kinds, parts)
    is_hook = kinds == HOOK
    parts[~is_hook, 0] = np.flatnonzero(~is_hook)
    flipped = Ragged.from_table(parts)
    while is_hook[flipped.items].any():
        flipped = flipped.through(flipped).mod2()
    return Cells(
        patterns.take(kinds == DATA), kinds[index], flipped.relabelled_mod2(renumber(kinds == DATA)).take(index)
    )


def _within_one_round(errors: Errors, round_: Array) -> Array:
    flips = errors.detectors
    out: Array = flips.reduce(np.minimum, round_[flips.items], 0) == flips.reduce(np.maximum, round_[flips.items], -1)
    return out


def _likeliest_observables(patterns: Errors, pattern: Array, errors: Errors, round_: Array) -> Array:
    """Of patterns with the same checks, picks the likeliest, which must occur whenever the others do."""
    order = np.argsort(-patterns.probabilities, kind="stable")
    first, index = group(patterns.detectors.hashes()[order])
    winner = np.empty(len(order), np.int64)
    winner[order] = order[first[index]]
    lost = winner[pattern] != pattern
    if lost.any():
        when = round_[errors.detectors.items[errors.detectors.starts[:-1]]] * len(order)
        alone = ~np.isin((when + winner[pattern])[lost], when + pattern)
        if alone.any():
            checks = patterns.detectors.row(pattern[lost][alone][0])
            raise NotALattice("the same qubit's error flips different observables in different rounds", checks)
    return mask_of(winner, len(order))


@jit
def _classify(
    starts: Array,
    items: Array,
    at_starts: Array,
    at: Array,
    hashes: Array,
    table: Array,
    strength: Array,
    candidates: Array,
    kinds: Array,
    parts: Array,
) -> None:
    """Accepts candidates as cells in turn, and marks as hooks their sums that are clearly not cells.

    A cell is also a sum of other cells, around a volume. What sets a hook apart is that it is much
    heavier, or much less likely, than each cell that it is made of.
    """
    sizes = starts[1:] - starts[:-1]
    weakest, heaviest = strength.copy(), sizes.copy()  # Among the cells that a known pattern is made of.
    stack = np.zeros(len(kinds), np.int64)
    for cell in candidates:
        if kinds[cell] != UNMODELLED:
            continue
        kinds[cell], stack[0], depth = DATA, cell, 1
        while depth:
            depth -= 1
            a = stack[depth]
            for check in items[starts[a] : starts[a + 1]]:
                for b in at[at_starts[check] : at_starts[check + 1]]:
                    c = table[slot_of(table, hashes, hashes[a] ^ hashes[b])]
                    if c < 0 or b == a or kinds[c] == MEASUREMENT:
                        continue
                    known, new = (b, c) if sizes[b] < sizes[c] else (c, b)
                    if kinds[known] == UNMODELLED or kinds[new] == HOOK:
                        known, new = new, known
                    if kinds[known] == UNMODELLED or kinds[new] == HOOK:
                        continue
                    weak, heavy = min(weakest[a], weakest[known]), max(heaviest[a], heaviest[known])
                    # A boundary cuts cells down, so weight tells only among cells of three checks or more.
                    excess = sizes[new] - heavy if heavy > 2 else 0
                    margin = 1 if kinds[a] == DATA and kinds[known] == DATA else 2
                    if excess >= 2 or (kinds[new] == UNMODELLED and (strength[new] < weak / 2 or excess >= margin)):
                        kinds[new], weakest[new], heaviest[new] = HOOK, weak, heavy
                        parts[new, 0], parts[new, 1], stack[depth] = a, known, new
                        depth += 1
