"""Majority votes, which let a stage read past a few stray errors."""

from __future__ import annotations

import numpy as np

from sweep_stim._base.arrays import Indices


def commonest(subjects: Indices, votes: Indices, size: int) -> Indices:
    """For each of `size` subjects, the value most voted for: the lowest in a tie, and -1 with no vote."""
    span = int(votes.max(initial=0)) + 1
    keys, counts = np.unique(subjects * span + votes, return_counts=True)
    subject, value = np.divmod(keys, span)
    order = np.lexsort((-counts, subject))
    decided, best = np.unique(subject[order], return_index=True)
    winners = np.full(size, -1)
    winners[decided] = value[order[best]]
    return winners
