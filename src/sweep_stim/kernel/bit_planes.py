"""Lays a program out for one shot, so that a row's 512 bits stand for 512 sites of one shape instead of 512 shots.

Such a row is a *bit plane*. Plane r of a shape holds a copy, or *mirror*, of the r-th row that each of its sites
reads. The shape's moves are made on its planes for all the sites at once. Only the few moves that fire are then
applied to the shot's own state.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Indices, Words
from sweep_stim._base.grouping import group
from sweep_stim._base.ragged import Ragged
from sweep_stim.kernel.encode import headers
from sweep_stim.kernel.events import Feed
from sweep_stim.kernel.moves import Moves
from sweep_stim.kernel.program import Program
from sweep_stim.kernel.routines import Shape, Sites
from sweep_stim.kernel.simd.rows import SHOTS, WORDS

PIECE_DETECTORS = 56  # A word that is loaded from a whole byte holds this many bits from any bit of that byte.
_MAX_PLANES = 2**32 // SHOTS  # Their bits are numbered in 32 bits.


class NotSliceable(Exception):
    """The program cannot run in planes, so its shots must run in a block."""


class Batch(NamedTuple):
    """Up to 512 sites of one shape. The moves of site i are numbered from `first_move + i * num_moves`."""

    first_plane: int
    num_planes: int
    num_sites: int
    first_move: int
    num_moves: int
    first_word: int


class SlicedSteps(NamedTuple):
    """A program's steps. A step is a few passes, each of which is one `Moves`, and a pass is a few batches.

    Attributes:
        steps: Shape (steps, 4): each step's first pass, its end after the last round, its end in a noisy round, and
            the number of its planes.
        passes: Shape (passes + 1,): the first batch of each pass, and the end of the last.
        batches: Shape (batches, 6): the fields of `Batch`.
        words: The instructions of each shape, on its own planes.
        write_starts, writes: The rows of the state that each move toggles.
        mirrors: Shape (steps, rows, most for one row): the bits of a step's planes that mirror each row. Bit 0
            fills the rest, so the first plane is not used.
    """

    steps: Indices
    passes: Indices
    batches: Indices
    words: Indices
    write_starts: Indices
    writes: Indices
    mirrors: Indices


class Slicer:
    """Lays out each of a program's steps. `sliced_steps` gives the result.

    Raises:
        NotSliceable: Two sites of a pass read a row that the pass changes, or there are too many planes.
    """

    def __init__(self, program: Program) -> None:
        self._num_rows = program.num_rows
        self._steps: list[tuple[int, int, int, int]] = []
        self._passes, self._num_moves = [0], 0
        self._batches: list[Batch] = []
        self._words: list[int] = []
        self._first_word_of: dict[Shape, int] = {}
        self._writes, self._mirrors = [Ragged.from_lists([])], []
        for always, when_noisy in program.steps:
            planes, first = _Planes(), len(self._passes) - 1
            for moves in (*always, *when_noisy):
                self._add_pass(moves, planes)
            self._steps.append((first, first + len(always), len(self._passes) - 1, planes.count))
            self._mirrors.append(planes.mirrors(self._num_rows))

    def sliced_steps(self) -> SlicedSteps:
        writes, mirrors = Ragged.stack(self._writes), np.maximum(Ragged.stack(self._mirrors).table(), 0)
        return SlicedSteps(
            steps=np.array(self._steps, np.int64),
            passes=np.array(self._passes, np.int64),
            batches=np.array(self._batches, np.int64).reshape(-1, len(Batch._fields)),
            words=np.array(self._words, np.uint32),
            write_starts=writes.starts.astype(np.uint32),
            writes=writes.items.astype(np.uint32),
            mirrors=mirrors.reshape(len(self._steps), self._num_rows, -1).astype(np.uint32),
        )

    def _add_pass(self, moves: Moves, planes: _Planes) -> None:
        """Groups the pass's sites by shape, and makes a batch of each 512 sites of one shape."""
        sites = Sites(_as_each_site_sees_them(moves, self._num_rows))
        rows = sites.rows
        examples, shape_of_site = group(sites.hashes)
        by_shape = Ragged.from_pairs(shape_of_site, np.arange(len(shape_of_site)), len(examples))
        for number, example in enumerate(examples):
            shape, alike = sites.shape(example), by_shape.row(number)
            first_word, num_moves = self._place_instructions(shape), len(shape.reads)
            table = rows.take(alike).items.reshape(len(alike), -1)
            for start in range(0, len(alike), SHOTS):
                part = table[start : start + SHOTS]
                first_plane = planes.place(part)
                self._batches.append(
                    Batch(first_plane, part.shape[1], len(part), self._num_moves, num_moves, first_word)
                )
                self._num_moves += len(part) * num_moves
        self._writes.append(moves.writes.take(sites.members.take(by_shape.items).items))
        self._passes.append(len(self._batches))

    def _place_instructions(self, shape: Shape) -> int:
        """Where the shape's instructions start in `words`. They are written at the first call."""
        if shape not in self._first_word_of:
            self._first_word_of[shape] = len(self._words)
            counts = (np.array([len(rows) for rows in side]) for side in (shape.reads, shape.writes))
            for header, reads, writes in zip(headers(shape.kind, *counts), shape.reads, shape.writes, strict=True):
                self._words += [header, *(plane * WORDS for plane in reads + writes)]
        return self._first_word_of[shape]


def _as_each_site_sees_them(moves: Moves, num_rows: int) -> Moves:
    """The moves with only those writes that their own site reads. A condition keeps its row, to see if it changes."""
    if moves.are_conditions:
        return moves
    _, sites, reads, writes = moves
    reader = np.full(num_rows, -1)
    reader[reads.items] = sites[reads.row_indices]
    if np.isin(reads.items[reader[reads.items] != sites[reads.row_indices]], writes.items).any():
        raise NotSliceable
    return moves._replace(writes=writes.keep(reader[writes.items] == sites[writes.row_indices]))


class _Planes:
    """The planes of one step. Passes that read the same rows share their planes."""

    def __init__(self) -> None:
        self.count = 1
        self._first_plane_of: dict[tuple[int, bytes], int] = {}
        self._rows: list[Indices] = [np.zeros(0, np.int64)]
        self._bits: list[Indices] = [np.zeros(0, np.int64)]

    def place(self, table: Indices) -> int:
        """The first of the planes that mirror a table of rows, of shape (sites, planes)."""
        num_sites, num_planes = table.shape
        key = num_planes, table.tobytes()
        if key not in self._first_plane_of:
            self._first_plane_of[key] = self.count
            self._rows.append(table.ravel())
            self._bits.append((np.arange(num_sites)[:, None] + (self.count + np.arange(num_planes)) * SHOTS).ravel())
            self.count += num_planes
            if self.count > _MAX_PLANES:
                raise NotSliceable
        return self._first_plane_of[key]

    def mirrors(self, num_rows: int) -> Ragged:
        return Ragged.from_pairs(np.concatenate(self._rows), np.concatenate(self._bits), num_rows)


class Pieces(NamedTuple):
    """A `Feed`, cut into pieces of nearby detectors. One load of a word reads a piece from a shot.

    Attributes:
        starts: Shape (stored rounds + 1,): each round's first piece, and the end of the last.
        detectors: Each piece's first detector.
        masks: For each piece, a bit for each of its detectors, counted from the first.
        places: Where each piece starts in `rows`, which has the row of each detector from its first to its last.
    """

    starts: Indices
    detectors: Indices
    masks: Words
    places: Indices
    rows: Indices

    @staticmethod
    def of(feed: Feed) -> Pieces:
        stored, detectors = Ragged(feed.starts, feed.detectors).row_indices, feed.detectors.astype(np.int64)
        # A detector may be added to several rows. A piece takes it once, so its n-th copy goes with other n-th ones.
        position = np.arange(len(detectors))
        is_first_copy = (np.diff(detectors, prepend=-1) != 0) | (np.diff(stored, prepend=-1) != 0)
        turn = position - np.maximum.accumulate(np.where(is_first_copy, position, 0))
        order = np.lexsort((detectors, turn, stored))
        stored, turn, detectors, rows = stored[order], turn[order], detectors[order], feed.rows[order] // WORDS

        starts_piece = np.diff(np.stack([stored, turn, detectors // PIECE_DETECTORS]), prepend=-1).any(axis=0)
        firsts, piece = np.flatnonzero(starts_piece), np.cumsum(starts_piece) - 1
        bits = detectors - detectors[firsts][piece]
        members = Ragged(np.append(firsts, len(bits)), bits)
        places = np.cumsum(np.append(0, members.reduce(np.maximum, bits, 0) + 1))
        table = np.zeros(places[-1], np.uint32)
        table[places[piece] + bits] = rows
        masks = members.reduce(np.bitwise_or, 1 << bits, 0).astype(np.uint64)
        starts = np.searchsorted(stored[firsts], np.arange(len(feed.starts)))
        return Pieces(starts, detectors[firsts], masks, places, table)
