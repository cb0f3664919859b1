"""A compiled automaton: its steps as moves, as instructions, and as calls of routines.

The `Assembler` turns layers of simultaneous moves on cells into moves on rows, made one after another in place.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sweep_stim._base import limits
from sweep_stim._base.arrays import Indices, Words
from sweep_stim._base.ragged import Ragged
from sweep_stim.kernel.encode import Code, encode
from sweep_stim.kernel.moves import SET_IF_ALL, Moves, Schedule, Step, Transfers
from sweep_stim.kernel.routines import Shape, addresses_of


@dataclass(eq=False)
class Program:
    """An automaton's steps, and their order. Make it with `Assembler`.

    Attributes:
        steps, schedule: The steps, as passes of simultaneous moves, and the order in which they are taken.
        code, shapes: The same steps as instructions, and the shape of each routine that they call.
        num_checks, first_spare, num_rows: Where the rows of the checks end, then the outputs, and then the spare rows.
        transfers: What logical gates do between the steps; None for a memory.
    """

    steps: Sequence[Step]
    schedule: Schedule
    code: Code
    shapes: list[Shape]
    num_checks: int
    first_spare: int
    num_rows: int
    transfers: Transfers | None = None

    @functools.cached_property
    def noisy_spans(self) -> Indices:
        """Shape (noisy steps, 2): where each step of the noisy rounds starts and stops in the code."""
        first_and_end = self.code.steps[self.schedule.noisy][:, ::2]
        return np.ascontiguousarray(self.code.chunks[first_and_end])

    @functools.cached_property
    def routines(self) -> Words:
        """The address of each routine that the code calls."""
        return addresses_of(self.shapes)

    def __getstate__(self) -> dict[str, Any]:
        # An address means nothing in another process.
        return {name: value for name, value in vars(self).items() if name != "routines"}


class Layer(NamedTuple):
    """Moves that happen at once: each site sees the old syndrome, and only its own earlier moves.

    Attributes:
        kind: `ALL` or `ALL_BUT_ONE`.
        sites: The site of each move. A site's moves are consecutive, and no other site reads the checks they read.
        reads: The rows that trigger each move. Conditions are numbered in turn after the checks.
        cells: The cells that each move flips.
        conditions: Rows that are worked out before the moves. Each entry has a `SET_IF_` kind, and the rows that each
            condition of that kind reads.
    """

    kind: int
    sites: Indices
    reads: Ragged
    cells: Ragged
    conditions: tuple[tuple[int, Ragged], ...] = ()


class Assembler:
    """Builds a program step by step. Its rows are the checks, the outputs, and spare rows for conditions and copies.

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
        # each holds its key's object so that the id is not reused. `_unconditional` has the passes of each layer
        # without conditions, and `_uncopied` has the passes that need no copy of a check.
        self._unconditional: dict[int, tuple[Layer, list[Moves]]] = {}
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
            own = self._unconditional[id(layer)][1] if id(layer) in self._unconditional else self._passes_of(layer)
            if not layer.conditions:
                self._unconditional[id(layer)] = layer, own
            self._num_words += sum(len(moves.reads.items) + len(moves.writes.items) for moves in own)
            limits.enforce(self._num_words, limits.MAX_MOVES, "words of moves")
            passes += own
        return passes

    def _passes_of(self, layer: Layer) -> list[Moves]:
        """The layer's conditions, and then its moves with their cells replaced by the rows that those flip."""
        if not len(layer.sites):
            return []
        conditions, row_of = self._place_conditions(layer)
        site_numbers = np.cumsum(np.diff(layer.sites, prepend=layer.sites[0]) != 0)
        writes = layer.cells.compose(self._effects).mod2()
        passes = [*conditions, Moves(layer.kind, site_numbers, layer.reads.relabelled(row_of), writes)]
        return [self._checked(moves) for moves in passes if len(moves.sites)]

    def _in_place(self, passes: Sequence[Moves]) -> list[Moves]:
        """Rewrites simultaneous moves so that making them one after another has the same effect."""
        rewritten = []
        for moves in passes:
            is_safe = moves.are_conditions or id(moves) in self._uncopied
            rewritten += [moves] if is_safe else self._reading_the_old_syndrome(moves)
        return rewritten

    def _place_conditions(self, layer: Layer) -> tuple[list[Moves], Indices]:
        """The moves that work out the layer's conditions, and the row of each of its checks and conditions."""
        conditions, row_of = [], np.arange(self._num_checks)
        for kind, reads in layer.conditions:
            targets = self._allocate(reads.num_rows)
            conditions.append(Moves.conditions(kind, reads.relabelled(row_of), targets))
            row_of = np.concatenate([row_of, targets])
        return conditions, row_of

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
        copying = Moves.conditions(SET_IF_ALL, Ragged.singletons(originals), read_from[originals])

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
