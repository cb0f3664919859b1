"""Turns layers of simultaneous moves on cells into a program of moves on rows, made one after another in place."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sweep_stim._base import limits
from sweep_stim._base.arrays import Indices
from sweep_stim._base.ragged import Ragged
from sweep_stim.kernel.compile.encode import encode
from sweep_stim.kernel.compile.moves import SET_IF_ALL, Moves, Schedule, Step
from sweep_stim.kernel.compile.program import Program


class Layer(NamedTuple):
    """Moves that happen at once: each site sees the old syndrome, and only its own earlier moves.

    Attributes:
        kind: `ALL` or `ALL_BUT_ONE`.
        sites: The site of each move. A site's moves are consecutive, and no other site reads the checks they read.
        reads: The rows that trigger each move. Gates are numbered in turn after the checks.
        cells: The cells that each move flips.
        gates: Conditions that are worked out before the moves. Each entry has a `SET_IF_` kind, and the rows that each
            gate of that kind reads.
    """

    kind: int
    sites: Indices
    reads: Ragged
    cells: Ragged
    gates: tuple[tuple[int, Ragged], ...] = ()


class Assembler:
    """Builds a program step by step. Its rows are the checks, then the outputs, then spare rows for gates and copies.

    Args:
        effects: The rows that each cell flips.

    Attributes:
        num_rows: How many rows the steps so far need.
    """

    def __init__(self, effects: Ragged, num_checks: int, num_outputs: int) -> None:
        self._effects, self._num_checks = effects, num_checks
        self.num_rows = self._first_spare = self._next_spare = num_checks + num_outputs
        self._steps: list[Step] = []
        self._steps_in_place: list[Step] = []  # The same steps, rewritten by `_in_place`.
        self._num_words = 0
        # All directions share the layers of majority flips, so reusing those shortens compiling on a lattice with
        # boundaries. A layer that takes no spare row is the same in every step. These caches are keyed by `id`, and
        # each holds its key's object so that the id is not reused. `_ungated` has the passes of each layer without
        # gates, and `_uncopied` has the passes that need no copy of a check.
        self._ungated: dict[int, tuple[Layer, list[Moves]]] = {}
        self._uncopied: dict[int, Moves] = {}

    def add_step(self, always: list[Layer], when_noisy: list[Layer]) -> None:
        """Adds a step that applies `always` and then, in a noisy round, `when_noisy`. Steps are numbered from 0."""
        self._next_spare = self._first_spare
        step = Step(self._on_rows(always), self._on_rows(when_noisy))
        self._steps.append(step)
        self._steps_in_place.append(Step(self._in_place(step.always), self._in_place(step.when_noisy)))

    def program(self, noisy: Indices, final: Indices, sweeps_per_round: int) -> Program:
        """The program that cycles through the steps in `noisy` during the rounds, and in `final` after the last."""
        schedule = Schedule(noisy.astype(np.int64), final.astype(np.int64), sweeps_per_round)
        code, shapes = encode(self._steps_in_place, self.num_rows)
        return Program(self._steps, schedule, code, shapes, self._num_checks, self._first_spare, self.num_rows)

    def _on_rows(self, layers: list[Layer]) -> list[Moves]:
        """The passes of the layers in turn. A pass is one `Moves`: moves of one kind that happen at once."""
        passes = []
        for layer in layers:
            own = self._ungated[id(layer)][1] if id(layer) in self._ungated else self._passes_of(layer)
            if not layer.gates:
                self._ungated[id(layer)] = layer, own
            self._num_words += sum(len(moves.reads.items) + len(moves.writes.items) for moves in own)
            limits.enforce(self._num_words, limits.MAX_MOVES, "words of moves")
            passes += own
        return passes

    def _passes_of(self, layer: Layer) -> list[Moves]:
        """The layer's gates, and then its moves with their cells replaced by the rows that those flip."""
        if not len(layer.sites):
            return []
        gates, row_of = self._place_gates(layer)
        site_numbers = np.cumsum(np.diff(layer.sites, prepend=layer.sites[0]) != 0)
        writes = layer.cells.compose(self._effects).mod2()
        passes = [*gates, Moves(layer.kind, site_numbers, layer.reads.relabelled(row_of), writes)]
        return [self._checked(moves) for moves in passes if len(moves.sites)]

    def _in_place(self, passes: Sequence[Moves]) -> list[Moves]:
        """Rewrites simultaneous moves so that making them one after another has the same effect."""
        rewritten = []
        for moves in passes:
            is_safe = moves.are_gates or id(moves) in self._uncopied
            rewritten += [moves] if is_safe else self._reading_the_old_syndrome(moves)
        return rewritten

    def _place_gates(self, layer: Layer) -> tuple[list[Moves], Indices]:
        """The moves that work out the layer's gates, and the row of each of its checks and gates."""
        gates, row_of = [], np.arange(self._num_checks)
        for kind, reads in layer.gates:
            targets = self._allocate(reads.num_rows)
            gates.append(Moves.gates(kind, reads.relabelled(row_of), targets))
            row_of = np.concatenate([row_of, targets])
        return gates, row_of

    def _reading_the_old_syndrome(self, moves: Moves) -> list[Moves]:
        """Copies each check that an earlier site would change before it is read, and reads the copy instead."""
        _, sites, reads, writes = moves
        site_of_write = sites[writes.row_indices]
        first_writer = np.full(self._next_spare, len(sites))
        np.minimum.at(first_writer, writes.items, site_of_write)
        reader = np.full(self._next_spare, -1)
        reader[reads.items] = sites[reads.row_indices]

        is_copied = first_writer < reader
        originals = np.flatnonzero(is_copied)
        if not len(originals):
            self._uncopied[id(moves)] = moves
            return [moves]
        read_from = np.arange(self._next_spare)
        read_from[originals] = self._allocate(len(originals))
        copying = Moves.gates(SET_IF_ALL, Ragged.singletons(originals), read_from[originals])

        # A site must still see its own moves, so those change its copies as well as the checks.
        own_writes = writes.keep(is_copied[writes.items] & (reader[writes.items] == site_of_write))
        writes = writes.hstack(own_writes.relabelled(read_from))
        return [copying, moves._replace(reads=reads.relabelled(read_from), writes=writes).compact()]

    def _allocate(self, count: int) -> Indices:
        """Reserves `count` spare rows for the current step, and returns their numbers."""
        self._next_spare += count
        self.num_rows = max(self.num_rows, self._next_spare)
        return np.arange(self._next_spare - count, self._next_spare)

    def _checked(self, moves: Moves) -> Moves:
        """Checks that every row exists, since the kernels check no bounds."""
        for rows in (moves.reads.items, moves.writes.items):
            if ((rows < 0) | (rows >= self.num_rows)).any():
                raise AssertionError("A move names a row outside the state. Please report this model.")
        return moves.compact()
