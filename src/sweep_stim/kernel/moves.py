"""Moves on rows: what a program is made of, whichever kernel runs it.

Between the steps, *transfers* add rows to one another. They follow the logical gates from one round to the next.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from sweep_stim._base.arrays import Indices
from sweep_stim._base.ragged import Ragged

# A move of kind ALL toggles the rows that it writes, in the shots where all the rows that it reads are set. ALL_BUT_ONE
# allows one exception. The kinds from SET_IF_ALL on are conditions: each overwrites one spare row with whether all,
# none or an even number of the rows that it reads are set.
ALL, ALL_BUT_ONE, SET_IF_ALL, SET_IF_NONE, SET_IF_EVEN = range(5)
# The first row that is changed, the first that is read, how many there are, and where their order starts in
# `Transfers.orders`. Row `read + i` is added to row `changed + order[i]`. Adding rows to themselves clears them.
Transfer: TypeAlias = tuple[int, int, int, int]

# The stages of a round. The first comes before its detectors are added. Unless the next two are empty, they enclose the
# removal of the measured blocks' syndromes. The last comes after the sweep.
CARRY, SET_ASIDE, RESTORE, READ_OUT = range(4)
NUM_STAGES = 4


class Moves(NamedTuple):
    """Moves of one kind that happen at once: each site sees the old rows, and only its own earlier moves.

    Attributes:
        kind: One of the five kinds above.
        sites: Shape (moves,): a label that is the same for the consecutive moves of one vertex or cell.
        reads, writes: The rows of each move.
    """

    kind: int
    sites: Indices
    reads: Ragged
    writes: Ragged

    @staticmethod
    def conditions(kind: int, reads: Ragged, targets: Indices) -> Moves:
        """One move for each target row, at a site of its own."""
        return Moves(kind, np.arange(len(targets)), reads, Ragged.singletons(targets))

    @property
    def are_conditions(self) -> bool:
        return self.kind >= SET_IF_ALL

    def compact(self) -> Moves:
        """The same moves with 32-bit numbers, which halves the memory of a stored program."""
        reads, writes = (Ragged(*(part.astype(np.int32) for part in rows)) for rows in (self.reads, self.writes))
        return Moves(self.kind, self.sites.astype(np.int32), reads, writes)


class Step(NamedTuple):
    """One step of an automaton. Its conditions are worked out before they are read, so no step needs another's.

    Attributes:
        always: The moves that every step makes.
        when_noisy: The moves that follow in a noisy round only.
    """

    always: Sequence[Moves]
    when_noisy: Sequence[Moves]


class Schedule(NamedTuple):
    """The order of the steps. The automaton cycles through `noisy` during the rounds, and `final` after the last."""

    noisy: Indices
    final: Indices
    sweeps_per_round: int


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
