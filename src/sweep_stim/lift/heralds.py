"""Stage 1: sets aside the detectors that report on one fault, where a check reports on a syndrome."""

from __future__ import annotations

import numpy as np

from sweep_stim._base.arrays import Mask, mask_of
from sweep_stim._base.grouping import scramble
from sweep_stim.dem.model import Errors


def without_heralds(errors: Errors, size: int) -> Errors:
    """The errors as the other detectors, of the `size` in all, see them."""
    is_herald = find_heralds(errors, size)
    if not is_herald.any():
        return errors
    return errors.relabelled(np.where(is_herald, -1, np.arange(size))).merged()


def are_point_checks(errors: Errors, is_set_aside: Mask) -> Mask:
    """Which of the detectors set aside are no heralds, but point checks with a single round: they fire in pairs."""
    flips, size = errors.detectors, len(is_set_aside)
    with_another = flips.take(flips.reduce(np.add, is_set_aside[flips.items] * 1, 0) > 1)
    are_most = 2 * np.bincount(with_another.items, minlength=size) > np.bincount(flips.items, minlength=size)
    return is_set_aside & are_most


def find_heralds(errors: Errors, size: int) -> Mask:
    """Which detectors are heralds or flags.

    A herald's errors are the Paulis of one qubit: I, X, Y and Z, or those without I, or I and one other. A flag
    can fire alone and harmlessly, and no measurement error links it to another round, as one does each check.
    """
    flips = errors.detectors
    fires_alone = mask_of(flips.take((errors.observables.sizes == 0) & (flips.sizes == 1)).items, size)
    is_linked = mask_of(flips.take(flips.sizes == 2).items, size)
    num_errors = np.bincount(flips.items, minlength=size)
    if not fires_alone.any() and not (num_errors[~is_linked] == 3).any():
        return fires_alone

    # XYZ = I, so the sum of a herald's errors flips nothing but the herald, once for each of them.
    at = flips.transposed(size)
    total = at.reduce(np.bitwise_xor, errors.hashes()[at.items], 0)
    has_four_paulis = fires_alone & (num_errors == 4) & (total == 0)
    has_three_paulis = ~is_linked & (num_errors == 3) & (total == scramble(np.arange(size)))

    is_flag = fires_alone & ~is_linked
    checks_are_linked = 2 * np.count_nonzero(is_linked) > np.count_nonzero(~fires_alone)
    if not checks_are_linked:  # With no rounds to tell by, a check at a boundary looks like a flag too.
        is_flag &= num_errors == 2
    is_herald: Mask = has_four_paulis | has_three_paulis | is_flag
    return is_herald
