"""Stage 4: projects each error onto space, by summing over the rounds."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Indices, Integers, Mask, mask_of
from sweep_stim._base.grouping import group, hash_table
from sweep_stim.dem.model import Errors
from sweep_stim.lift.rounds import spans
from sweep_stim.lift.sectors import first_detectors


class Patterns(NamedTuple):
    """The distinct effects of the errors on checks and observables, in an order that ignores the model's spelling.

    Attributes:
        effects: Each one's probability is that of its likeliest error within one round.
        of_error: Shape (errors,): the pattern of each.
        can_be_cell: Whether it is seen within one round, as an error on a qubit is.
        is_seen_split: Whether it is also seen across two, as an error on a qubit between two of its gates is.
            None is, unless most checks have such a pattern: a few come from bursts, and not from gates.
        num_errors: How many errors have it.
        changed: The patterns that take over from another, with the same checks and different observables.
    """

    effects: Errors
    of_error: Indices
    can_be_cell: Mask
    is_seen_split: Mask
    num_errors: Integers
    changed: Indices


def distinct_checks(errors: Errors, check: Indices, round_: Indices) -> tuple[Mask, Mask]:
    """Which checks are read, and which of the others repeat one that is.

    A metacheck is left out because no error within one round flips it.
    """
    data = errors.detectors.take(spans(errors.detectors, round_) == 0).relabelled_mod2(check)
    data = data.take(group(data.hashes())[0])
    at = data.transposed(int(check.max()) + 1)
    several = at.keep(data.sizes[at.items] > 1)
    repeated = (several.sizes > 1) & (hash_table(several.hashes())[1] != np.arange(at.num_rows))
    return (at.sizes > 0) & ~repeated, repeated


def find_patterns(errors: Errors, check: Indices, round_: Indices) -> Patterns:
    """A measurement error's pattern is empty. No two patterns that can be cells have the same checks."""
    projected = errors.relabelled(check)
    first, index = group(projected.hashes())
    effects = projected.take(first)
    order = effects.detectors.beside(effects.observables, len(check)).sort_order()
    effects, index = effects.take(order), np.argsort(order)[index]

    is_whole = spans(errors.detectors, round_) == 0
    likeliest = np.zeros(len(first))
    np.maximum.at(likeliest, index[is_whole], errors.probabilities[is_whole])
    effects = effects._replace(probabilities=likeliest)
    can_be_cell, changed = _one_for_each_syndrome(effects, index[is_whole], round_[first_detectors(errors)[is_whole]])
    can_be_cell &= mask_of(index[is_whole], len(first))

    is_lone = can_be_cell & (effects.detectors.sizes == 1)
    # A first or last measurement's error flips one detector too, but at every check, and not in most rounds.
    if 2 * np.count_nonzero(is_lone) > check.max():
        can_be_cell &= ~is_lone
    can_be_cell &= ~is_lone | (2 * np.bincount(index) > round_.max() + 1) | (effects.observables.sizes > 0)
    is_seen_split = mask_of(index[~is_whole], len(first)) & can_be_cell
    if 2 * len(np.unique(effects.detectors.take(is_seen_split).items)) <= check.max():
        is_seen_split[:] = False
    return Patterns(effects, index, can_be_cell, is_seen_split, np.bincount(index), changed)


def _one_for_each_syndrome(effects: Errors, pattern: Indices, round_: Indices) -> tuple[Mask, Indices]:
    """Of patterns with the same checks and different observables, the likeliest: the best that a decoder can guess.

    Also returns the others that never occur in a round together with it, and so are its successors, not its rivals.
    """
    order = np.argsort(-effects.probabilities, kind="stable")
    first, index = group(effects.detectors.hashes()[order])
    winner = np.empty(len(order), np.int64)
    winner[order] = order[first[index]]
    lost = winner[pattern] != pattern
    when = round_ * len(order)
    meets_winner = np.isin((when + winner[pattern])[lost], when + pattern) if lost.any() else lost[:0]
    return mask_of(winner, len(order)), np.setdiff1d(pattern[lost], pattern[lost][meets_winner])
