"""The kernel for a few shots: it takes them one by one, and gives exactly what a block of 512 would.

Its time grows with the number of detection events. A program is laid out so that a row's 512 bits stand for 512 sites
of one shape instead of 512 shots. Such a row is a *bit plane*. Plane r of a shape holds a copy, or *mirror*, of the
r-th row that each of its sites reads. The shape's moves are made on its planes for all the sites at once. Only the few
moves that fire are then applied to the shot's own state.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Bits, Indices, PackedBits, Words
from sweep_stim._base.grouping import group
from sweep_stim._base.jit import jit_in_place, jit_inline
from sweep_stim._base.ragged import Ragged
from sweep_stim.kernel.encode import headers, make_move
from sweep_stim.kernel.events import Feed
from sweep_stim.kernel.moves import Moves
from sweep_stim.kernel.program import Program
from sweep_stim.kernel.routines import Shape, Sites
from sweep_stim.kernel.simd import (
    ROW_BYTES,
    SHOTS,
    WORDS,
    byte_of,
    count_bits,
    every_byte,
    load,
    load_word,
    lowest_bit,
    nonzero_bytes,
    store,
    toggle_bit,
)

PIECE_DETECTORS = 56  # A word that is loaded from a whole byte holds this many bits from any bit of that byte.
_MAX_PLANES = 2**32 // SHOTS  # Their bits are numbered in 32 bits.
_BITS_AT_ONCE = 6  # `_list_bits` writes this many entries, needed or not, to avoid mispredicted branches.
_FINAL_END, _NOISY_END, _NUM_PLANES = 1, 2, 3  # Columns of `SlicedSteps.steps`.
_NO_ROUNDS, _NO_HISTORY = np.zeros(0, np.int64), np.zeros((0, 0), np.uint8)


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


class SingleShotProgram:
    """A program and its feed, laid out for single shots. Raises `NotSliceable` if they cannot be."""

    def __init__(self, program: Program, feed: Feed) -> None:
        self.schedule, self.first_spare = program.schedule, program.first_spare
        self.steps, self.pieces = Slicer(program).sliced_steps(), Pieces.of(feed)
        self.state_bytes = -(-program.num_rows // ROW_BYTES) * ROW_BYTES
        self.plane_words = int(self.steps.steps[:, _NUM_PLANES].max()) * WORDS
        self.scratch_words = int(self.steps.batches[:, 1].max(initial=0)) * WORDS
        most_moves = max((len(moves.sites) for step in program.steps for part in step for moves in part), default=0)
        self.longest_list = max(program.num_rows, most_moves) + _BITS_AT_ONCE


class SingleShots:
    """The state of a few shots.

    Attributes:
        rows: Shape (shots, at least the program's rows): 1 where a row is set.
    """

    def __init__(self, layout: SingleShotProgram, shots: int) -> None:
        self._layout = layout
        self.rows = np.zeros((shots, layout.state_bytes), np.uint8)
        planes = np.zeros((shots, layout.plane_words), np.uint64)
        step_of_planes = np.zeros(shots, np.int64)  # While they are empty, they suit any step.
        scratch, listed = np.empty(layout.scratch_words, np.uint64), np.empty(layout.longest_list, np.uint32)
        quiet_since = np.empty(len(layout.steps.steps), np.int64)
        self._memory = self.rows, planes, step_of_planes, scratch, listed, quiet_since

    def run_rounds(
        self, packed: PackedBits, stored: Indices, offsets: Indices, first: int, last: int, history: Bits = _NO_HISTORY
    ) -> None:
        """As `block.run_rounds`, from detection events of shape (shots, ceil(detectors / 8)).

        Args:
            history: Shape (rounds, some rows). It receives those rows of the last shot's state after each round.
        """
        padded = np.empty((len(packed), packed.shape[1] + WORDS), np.uint8)  # Bits are loaded a word at a time.
        padded[:, : packed.shape[1]] = packed
        self._run((padded, stored, offsets, first, last, history), 0)

    def settle(self, max_steps: int) -> None:
        """As `block.settle`."""
        # No round is read, so `self.rows` only stands in for an array of the events' type.
        self._run((self.rows, _NO_ROUNDS, _NO_ROUNDS, 0, 0, _NO_HISTORY), max_steps)

    def _run(self, rounds: tuple[PackedBits, Indices, Indices, int, int, Bits], final_steps: int) -> None:
        layout = self._layout
        schedule = (*layout.schedule, final_steps, layout.first_spare)
        _run_shots(self._memory, rounds, schedule, layout.steps, layout.pieces)


@jit_in_place
def _run_shots(
    memory: tuple[Bits, Words, Indices, Words, Indices, Indices],
    rounds: tuple[PackedBits, Indices, Indices, int, int, Bits],
    schedule: tuple[Indices, Indices, int, int, int],
    sliced: SlicedSteps,
    pieces: Pieces,
) -> None:
    """Runs some rounds, and then up to `final_steps` steps, on each shot."""
    all_rows, all_planes, step_of_planes, scratch, listed, quiet_since = memory
    packed, stored, offsets, first, last, history = rounds
    noisy, final, sweeps, final_steps, first_spare = schedule
    for shot in range(len(all_rows)):
        rows, planes, step = all_rows[shot], all_planes[shot], step_of_planes[shot]
        for i in range(len(stored)):
            mirrors = sliced.mirrors[step]
            for event in range(_list_events(packed[shot], pieces, stored[i], offsets[i], listed)):
                _toggle(rows, planes, mirrors, pieces.rows[listed[event]])
            for sweep in range((first + i) * sweeps, (first + i + (first + i != last)) * sweeps):
                previous, step = step, noisy[sweep % len(noisy)]
                _sweep(rows, planes, sliced, previous, step, _NOISY_END, scratch, listed)
            for row in range(history.shape[1]):
                history[i, row] = rows[row]

        # After the last round, a step that can change nothing is skipped, as in `block._settle`.
        for each in range(len(quiet_since)):
            quiet_since[each] = -1
        changes = num_quiet = 0
        for t in range(final_steps):
            if quiet_since[final[t % len(final)]] == changes:
                continue
            previous, step = step, final[t % len(final)]
            if _sweep(rows, planes, sliced, previous, step, _FINAL_END, scratch, listed) < first_spare:
                changes, num_quiet = changes + 1, 0
            else:
                quiet_since[step], num_quiet = changes, num_quiet + 1
                if num_quiet == len(quiet_since):
                    break
        step_of_planes[shot] = step


@jit_in_place
def _sweep(
    rows: Bits, planes: Words, sliced: SlicedSteps, previous: int, step: int, end: int, scratch: Words, listed: Indices
) -> int:
    """Makes a step's moves, and returns the lowest row that it toggled. `end` is `_NOISY_END` or `_FINAL_END`."""
    steps, passes, batches, words, write_starts, writes, all_mirrors = sliced
    mirrors, lowest = all_mirrors[step], len(rows)
    if step != previous:  # Each step has its own planes, so they are rebuilt from the rows that are set.
        for at in range(0, steps[step, _NUM_PLANES] * WORDS, WORDS):
            store(planes, at, every_byte(0))
        count = 0
        for at in range(0, len(rows), ROW_BYTES):
            count = _list_bits(nonzero_bytes(load(rows, at)), at, listed, count)
        for i in range(count):
            rows[listed[i]] = 0  # The toggle sets it again, with its mirrors.
            _toggle(rows, planes, mirrors, listed[i])

    for each in range(steps[step, 0], steps[step, end]):
        count = 0
        for batch in range(passes[each], passes[each + 1]):
            count = _list_moves(planes, batches[batch], words, scratch, listed, count)
        # Nothing is toggled until every site has seen the old syndrome.
        for i in range(count):
            for j in range(write_starts[listed[i]], write_starts[listed[i] + np.uint32(1)]):
                _toggle(rows, planes, mirrors, writes[j])
                lowest = writes[j] if writes[j] < lowest else lowest
    return lowest


@jit_inline
def _list_moves(planes: Words, batch: Indices, words: Indices, scratch: Words, listed: Indices, count: int) -> int:
    """Appends the moves of a batch that fire to a list of `count`, and returns its new length."""
    first_plane, num_planes, num_sites = batch[0], batch[1], batch[2]
    first_move, num_moves, at = batch[3], batch[4], np.uint64(batch[5])
    for plane in range(num_planes):
        store(scratch, plane * WORDS, load(planes, (first_plane + plane) * WORDS))
    for move in range(first_move, first_move + num_moves):
        fire, at = make_move(scratch, words, at)
        places = nonzero_bytes(fire)
        while places:
            place = lowest_bit(places)
            places &= places - 1
            bits = byte_of(fire, place)
            while bits:
                site = 8 * place + lowest_bit(bits)
                bits &= bits - 1
                if site >= num_sites:  # The rest of the planes is padding, where a condition may hold.
                    places = bits = 0
                else:
                    listed[np.uint64(count)] = move + site * num_moves
                    count += 1
    return count


@jit_inline
def _toggle(rows: Bits, planes: Words, mirrors: Indices, row: int) -> None:
    """Toggles a row of the state, and its mirrors in the planes."""
    rows[row] ^= 1
    for i in range(mirrors.shape[1]):
        toggle_bit(planes, mirrors[row, i])


@jit_in_place
def _list_events(packed: PackedBits, pieces: Pieces, stored: int, offset: int, listed: Indices) -> int:
    """Lists a round's detection events as places in `pieces.rows`, and returns how many there are."""
    starts, detectors, masks, places, _ = pieces
    count = 0
    for piece in range(np.uint64(starts[stored]), np.uint64(starts[stored + 1])):
        bit = detectors[piece] + offset
        events = load_word(packed, bit >> 3) >> (bit & 7) & np.int64(masks[piece])
        count = _list_bits(events, places[piece], listed, count)
    return count


@jit_inline
def _list_bits(word: int, first: int, listed: Indices, count: int) -> int:
    """Appends the place of each set bit, counted from `first`, to a list of `count`. Returns its new length."""
    total = count + count_bits(word)
    while word:
        for i in range(_BITS_AT_ONCE):
            listed[np.uint64(count + i)] = first + lowest_bit(word)
            word &= word - 1
        count += _BITS_AT_ONCE
    return total
