"""Turns layers of moves into the kernel's program, and checks everything that the kernel will not."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base import limits
from sweep_stim._base.arrays import Array
from sweep_stim._base.ragged import Ragged
from sweep_stim.kernel.program import MAX_READS, READS_SHIFT, SET_IF_ALL, WRITES_SHIFT, Program
from sweep_stim.kernel.rows import WORDS

_CHUNK = 12  # Moves that sleep and wake together.


class Layer(NamedTuple):
    """Moves that happen at once: each site sees the old syndrome, and only its own earlier moves.

    Attributes:
        kind: `ALL` or `ALL_BUT_ONE`.
        sites: The site of each move. A site's moves are consecutive.
        reads: The rows that trigger each move. Gates are numbered in turn after the checks.
        cells: The cells that each move flips.
        gates: Conditions to work out first: each a kind, and the rows that it reads.
    """

    kind: int
    sites: Array
    reads: Ragged
    cells: Ragged
    gates: tuple[tuple[int, Ragged], ...] = ()


class Assembler:
    """Rows are the checks, then the outputs, then gates and copies.

    Args:
        effects: The rows that each cell flips.
    """

    def __init__(self, effects: Ragged, num_checks: int, num_outputs: int) -> None:
        self.effects, self.num_checks = effects, num_checks
        self.num_rows = self.first_spare = num_checks + num_outputs
        self.chunks: list[Ragged] = []
        self.wakes: list[Ragged] = []
        self.steps: list[tuple[int, int, int]] = []

    def add_step(self, always: list[Layer], when_noisy: list[Layer]) -> None:
        self.spare = self.first_spare
        first = sum(part.num_rows for part in self.chunks)
        middle = first + self._add_chunks(always, first)
        self.steps.append((first, middle, middle + self._add_chunks(when_noisy, middle)))

    def program(self, noisy: Array, final: Array, sweeps_per_round: int) -> Program:
        chunks, wakes = Ragged.stack(self.chunks), Ragged.stack(self.wakes)
        limits.enforce(self.num_rows * WORDS, 2**32 - 1, "words of state")
        code, wake_items = chunks.items.astype(np.uint32), wakes.items.astype(np.uint32)
        steps = np.array(self.steps, np.int64)
        return Program(code, chunks.starts, wakes.starts, wake_items, steps, noisy, final, sweeps_per_round)

    def _add_chunks(self, layers: list[Layer], first: int) -> int:
        parts = [part for layer in layers if len(layer.sites) for part in self._lower(layer)]
        if not parts:
            parts = [(SET_IF_ALL, Ragged.from_lists([]), Ragged.from_lists([]))]
        kinds = np.concatenate([np.full(reads.num_rows, kind) for kind, reads, _ in parts])
        reads, writes = Ragged.stack([part[1] for part in parts]), Ragged.stack([part[2] for part in parts])
        self.num_rows = max(self.num_rows, self.spare)
        rows = reads.beside(writes)
        limits.enforce(reads.sizes.max(initial=0), MAX_READS, "checks at one vertex")
        limits.enforce(writes.sizes.max(initial=0), 2 ** (32 - WRITES_SHIFT) - 1, "observables on one cell")
        limits.enforce(len(rows.items) + sum(len(c.items) for c in self.chunks), limits.MAX_MOVES, "words of moves")
        if ((rows.items < 0) | (rows.items >= self.num_rows)).any():
            raise AssertionError("A move names a row outside the state. Please report this model.")
        headers = kinds | reads.sizes << READS_SHIFT | writes.sizes << WRITES_SHIFT
        cuts = np.r_[np.arange(0, len(kinds), _CHUNK), len(kinds)]
        self.chunks.append(Ragged(rows.starts[cuts] + cuts, np.insert(rows.items * WORDS, rows.starts[:-1], headers)))
        read, written = (Ragged(part.starts[cuts], part.items).matrix(self.num_rows) for part in (reads, writes))
        wakes = (written @ read.T).tocsr()
        self.wakes.append(Ragged(wakes.indptr.astype(np.int64), wakes.indices.astype(np.int64) + first))
        return len(cuts) - 1

    def _lower(self, layer: Layer) -> list[tuple[int, Ragged, Ragged]]:
        """Updates in place. A check that another site writes before it is read is read from a copy."""
        checks = self.num_checks
        gate_rows = np.r_[np.arange(checks), self._allocate(sum(rows.num_rows for _, rows in layer.gates))]
        parts, used = [], checks
        for kind, rows in layer.gates:
            targets = gate_rows[used : used + rows.num_rows]
            parts.append((kind, Ragged(rows.starts, gate_rows[rows.items]), _singles(targets)))
            used += rows.num_rows

        reads = Ragged(layer.reads.starts, gate_rows[layer.reads.items])
        writes = layer.cells.through(self.effects).mod2()
        site = np.cumsum(np.r_[0, np.diff(layer.sites) != 0])
        first_writer, reader = np.full(self.spare, len(site)), np.full(self.spare, -1)
        np.minimum.at(first_writer, writes.items, site[writes.owners])
        reader[reads.items] = site[reads.owners]
        stale = first_writer < reader
        copies = self._allocate(int(stale.sum()))
        copy = np.arange(len(stale))
        copy[stale] = copies
        own = writes.keep(stale[writes.items] & (reader[writes.items] == site[writes.owners]))
        parts.append((SET_IF_ALL, _singles(np.flatnonzero(stale)), _singles(copies)))
        parts.append((layer.kind, Ragged(reads.starts, copy[reads.items]), writes.beside(own.relabelled_mod2(copy))))
        return parts

    def _allocate(self, count: int) -> Array:
        self.spare += count
        return np.arange(self.spare - count, self.spare)


def _singles(items: Array) -> Ragged:
    return Ragged(np.arange(len(items) + 1), items)
