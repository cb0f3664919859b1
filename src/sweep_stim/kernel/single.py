"""The kernel for a few shots: it takes them one by one, and gives exactly what a block of 512 would.

Its time grows with the number of detection events. `bit_planes` says how a program is laid out for it.
"""

from __future__ import annotations

import numpy as np

from sweep_stim._base.arrays import Bits, Indices, PackedBits, Words
from sweep_stim._base.jit import jit_in_place, jit_inline
from sweep_stim.kernel.bit_planes import Pieces, SlicedSteps, Slicer
from sweep_stim.kernel.encode import make_move
from sweep_stim.kernel.events import Feed
from sweep_stim.kernel.program import Program
from sweep_stim.kernel.simd.rows import ROW_BYTES, WORDS, every_byte, load, store
from sweep_stim.kernel.simd.words import byte_of, count_bits, load_word, lowest_bit, nonzero_bytes, toggle_bit

_BITS_AT_ONCE = 6  # `_list_bits` writes this many entries, needed or not, to avoid mispredicted branches.
_FINAL_END, _NOISY_END, _NUM_PLANES = 1, 2, 3  # Columns of `SlicedSteps.steps`.
_NO_ROUNDS, _NO_HISTORY = np.zeros(0, np.int64), np.zeros((0, 0), np.uint8)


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
