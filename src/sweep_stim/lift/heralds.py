"""Stage 1: sets aside the heralds and flags. Such a detector reports on one error, and is no part of a syndrome."""

from __future__ import annotations

import numpy as np

from sweep_stim._base.arrays import Integers, Mask, mask_of
from sweep_stim._base.grouping import exceeds_half, scramble
from sweep_stim.dem.model import Errors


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


def find_heralds(errors: Errors, num_detectors: int) -> Mask:
    """Which detectors are heralds or flags."""
    flips = errors.detectors
    fires_alone = mask_of(flips.take((errors.observables.sizes == 0) & (flips.sizes == 1)).items, num_detectors)
    is_in_pair = mask_of(flips.take(flips.sizes == 2).items, num_detectors)
    num_errors = np.bincount(flips.items, minlength=num_detectors)
    has_three_errors = ~is_in_pair & (num_errors == 3)
    if not fires_alone.any() and not has_three_errors.any():  # Most models have no candidate.
        return fires_alone

    # The errors that flip a herald are the Paulis of one qubit: I, X, Y and Z, or X, Y and Z. Since XYZ = I, their sum
    # flips nothing but the herald, once for each of them. The sums are compared by their hashes.
    errors_at = flips.transposed(num_detectors)
    sum_of_errors = errors_at.reduce(np.bitwise_xor, errors.hashes()[errors_at.items], 0)
    has_four_paulis = fires_alone & (num_errors == 4) & (sum_of_errors == 0)
    has_three_paulis = has_three_errors & (sum_of_errors == scramble(np.arange(num_detectors)))

    is_herald: Mask = has_four_paulis | has_three_paulis | _are_flags(fires_alone, is_in_pair, num_errors)
    return is_herald


def _are_flags(fires_alone: Mask, is_in_pair: Mask, num_errors: Integers) -> Mask:
    """The detectors that can fire alone, and that no time-like edge joins to a detector of another round.

    Args:
        fires_alone: For each detector, whether some error flips it and nothing else, not even an observable.
        is_in_pair: Whether some error flips it and one other detector, as a time-like edge does.
        num_errors: How many errors flip it.
    """
    is_flag = fires_alone & ~is_in_pair
    if exceeds_half(np.count_nonzero(is_in_pair), np.count_nonzero(~fires_alone)):  # The model has time-like edges.
        return is_flag
    # Without them, a check at a boundary looks like a flag too. So only a herald of I and one other Pauli counts.
    has_two_errors: Mask = num_errors == 2
    return is_flag & has_two_errors


def are_point_checks(errors: Errors, is_set_aside: Mask) -> Mask:
    """Which of the detectors that were set aside are really point checks with a single round.

    An error flips one herald at most, whereas most errors on a point check also flip a second point check.
    """
    flips, num_detectors = errors.detectors, len(is_set_aside)
    with_another = flips.take(flips.reduce(np.add, is_set_aside[flips.items] * 1, 0) > 1)
    num_with_another, num_errors = (np.bincount(each.items, minlength=num_detectors) for each in (with_another, flips))
    fires_in_pairs: Mask = exceeds_half(num_with_another, num_errors)
    return is_set_aside & fires_in_pairs
