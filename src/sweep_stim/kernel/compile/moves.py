"""Moves on rows: what a program is made of, whichever kernel runs it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Indices
from sweep_stim._base.ragged import Ragged

# A move of kind ALL toggles the rows that it writes, in the shots where all the rows that it reads are set. ALL_BUT_ONE
# allows one exception. The kinds from SET_IF_ALL on are gates: each overwrites one spare row with whether all, none or
# an even number of the rows that it reads are set.
ALL, ALL_BUT_ONE, SET_IF_ALL, SET_IF_NONE, SET_IF_EVEN = range(5)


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
    def gates(kind: int, reads: Ragged, targets: Indices) -> Moves:
        """One move for each target row, at a site of its own."""
        return Moves(kind, np.arange(len(targets)), reads, Ragged.singletons(targets))

    @property
    def are_gates(self) -> bool:
        return self.kind >= SET_IF_ALL

    def compact(self) -> Moves:
        """The same moves with 32-bit numbers, which halves the memory of a stored program."""
        reads, writes = (Ragged(*(part.astype(np.int32) for part in rows)) for rows in (self.reads, self.writes))
        return Moves(self.kind, self.sites.astype(np.int32), reads, writes)


class Step(NamedTuple):
    """One step of an automaton. Its gates are worked out before they are read, so no step needs another's.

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
