"""Finds the few errors that flip detectors far apart. One of them is enough to tie two sectors or to hide a gate."""

from __future__ import annotations

import numpy as np

from sweep_stim._base.arrays import Mask
from sweep_stim.dem.model import Errors
from sweep_stim.lift.sectors.split import find_parts

_MAX_TRIED = 64
_NEAR = 3  # This many other errors join the ends of a measurement error: a qubit's, a measurement's and a qubit's.


def find_odd_errors(errors: Errors, num_detectors: int) -> Mask:
    """Of the errors whose probabilities few others share, those whose detectors are not near one another."""
    flips, is_odd = errors.detectors, np.zeros(len(errors.probabilities), np.bool_)
    _, index, counts = np.unique(errors.probabilities, return_inverse=True, return_counts=True)
    uncommon = np.flatnonzero((counts[index] <= _MAX_TRIED) & (flips.sizes > 1))
    if not len(uncommon):
        return is_odd
    errors_at = flips.transposed(num_detectors)
    is_elementary = np.zeros(len(is_odd), np.bool_)  # Y errors would bring the two bases near each other.
    is_elementary[flips.sizes > 0] = find_parts(errors.take(flips.sizes > 0), num_detectors)[:, 0] < 0
    errors_at = errors_at.keep(is_elementary[errors_at.items])
    uncommon = uncommon[is_elementary[uncommon]]
    for error in uncommon[np.lexsort((errors.probabilities[uncommon], counts[index[uncommon]]))][:_MAX_TRIED]:
        own = flips.row(error)
        if errors_at.take(own).sizes.min() <= 2:  # Such a detector may need the error to be attached at all.
            continue
        reached = own[:1]
        for _ in range(_NEAR):
            others = np.unique(errors_at.take(reached).items)
            reached = np.unique(flips.take(others[others != error]).items)
            if np.isin(own, reached).all():
                break
        else:
            is_odd[error] = True
    return is_odd
