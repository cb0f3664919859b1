"""Stage 1: sets aside the heralds and flags. Such a detector reports on one error, and is no part of a syndrome."""

from __future__ import annotations

import numpy as np

from sweep_stim._base.arrays import Mask, mask_of
from sweep_stim._base.grouping import scramble
from sweep_stim.dem.model import Errors
from sweep_stim.lift.votes import exceeds_half


def set_aside_heralds(errors: Errors, num_detectors: int) -> tuple[Errors, Mask]:
    """Returns the errors with their heralds and flags removed, and which detectors are heralds or flags.

    A point check with a single round can pass for a flag. It is then removed too, but is not marked as one.
    """
    remaining, is_removed = errors, find_heralds(errors, num_detectors)
    if is_removed.any():
        remaining = errors.relabelled(np.where(is_removed, -1, np.arange(num_detectors))).merged()
    is_herald = ~mask_of(remaining.detectors.items, num_detectors)
    if is_herald.any():
        is_herald &= ~are_point_checks(errors, is_herald)
    return remaining, is_herald


def find_heralds(errors: Errors, size: int) -> Mask:
    """Which detectors are heralds or flags.

    The errors that flip a herald are the Paulis of one qubit: I, X, Y and Z, or X, Y and Z, or I and one other.
    A flag can fire alone without flipping an observable, and it has no time-like edge: no measurement error joins it
    to a detector of another round.
    """
    flips = errors.detectors
    fires_alone = mask_of(flips.take((errors.observables.sizes == 0) & (flips.sizes == 1)).items, size)
    is_in_pair = mask_of(flips.take(flips.sizes == 2).items, size)  # Every time-like edge is a pair of detectors.
    num_errors = np.bincount(flips.items, minlength=size)
    if not fires_alone.any() and not (num_errors[~is_in_pair] == 3).any():
        return fires_alone

    # XYZ = I, so the sum of a herald's errors flips nothing but the herald, once for each of them.
    errors_at = flips.transposed(size)
    sum_of_errors = errors_at.reduce(np.bitwise_xor, errors.hashes()[errors_at.items], 0)
    has_four_paulis = fires_alone & (num_errors == 4) & (sum_of_errors == 0)
    has_three_paulis = ~is_in_pair & (num_errors == 3) & (sum_of_errors == scramble(np.arange(size)))

    is_flag = fires_alone & ~is_in_pair
    has_timelike_edges = exceeds_half(np.count_nonzero(is_in_pair), np.count_nonzero(~fires_alone))
    if not has_timelike_edges:  # A check at a boundary then looks like a flag too, so only I and one Pauli count.
        is_flag &= num_errors == 2
    is_herald: Mask = has_four_paulis | has_three_paulis | is_flag
    return is_herald


def are_point_checks(errors: Errors, is_set_aside: Mask) -> Mask:
    """Which of the detectors that were set aside are really point checks with a single round.

    A herald fires as the only one of its kind, whereas most errors on a point check flip a second one.
    """
    flips, size = errors.detectors, len(is_set_aside)
    with_another = flips.take(flips.reduce(np.add, is_set_aside[flips.items] * 1, 0) > 1)
    num_with_another, num_errors = (np.bincount(each.items, minlength=size) for each in (with_another, flips))
    fires_in_pairs: Mask = exceeds_half(num_with_another, num_errors)
    return is_set_aside & fires_in_pairs
