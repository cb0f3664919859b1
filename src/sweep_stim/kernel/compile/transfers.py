"""Transfers: the copies between rows by which an automaton follows logical gates from one round to the next."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from sweep_stim._base.arrays import Indices

# The first row that is changed, the first that is read, how many there are, and where their order starts in
# `Transfers.orders`. Row `read + i` is added to row `changed + order[i]`. Adding rows to themselves clears them.
Transfer: TypeAlias = tuple[int, int, int, int]

# The stages of a round. The first comes before its detectors are added. Unless the next two are empty, they enclose the
# removal of the measured blocks' syndromes. The last comes after the sweep.
CARRY, SET_ASIDE, RESTORE, READ_OUT = range(4)
NUM_STAGES = 4


def cleared(first: int, count: int) -> Transfer:
    """The transfer that sets some rows to zero."""
    return first, first, count, 0


class Transfers(NamedTuple):
    """The transfers of every stored round.

    Attributes:
        starts: The transfers of a stage are `table[starts[i] : starts[i + 1]]`, with i = `NUM_STAGES * round + stage`.
        table: Shape (transfers, 4): each `Transfer`.
        orders: Permutations, one after another. The first is the identity, and no transfer is longer than it.
        stuck_row: The row that marks the shots in which a measured block was left with a syndrome.
    """

    starts: Indices
    table: Indices
    orders: Indices
    stuck_row: int

    @staticmethod
    def of(stages: Sequence[Sequence[Transfer]], orders: Indices, stuck_row: int) -> Transfers:
        starts = np.cumsum([0, *map(len, stages)], dtype=np.int64)
        table = np.array([transfer for stage in stages for transfer in stage], np.int64).reshape(-1, 4)
        return Transfers(starts, table, orders.astype(np.uint32), stuck_row)
