"""Encodes a program's steps as instructions for a block of 512 shots.

A site whose shape is common is run by a *routine*: machine code for that shape. The instructions are cut into
*chunks*. After the last round a chunk *sleeps*, or is skipped, until a change to a row that it reads *wakes* it.

Any other move is written in 32-bit words, which `make_move` interprets.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sweep_stim._base import limits
from sweep_stim._base.arrays import Indices, Integers, Words
from sweep_stim._base.grouping import group
from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.ragged import Ragged
from sweep_stim.kernel.moves import ALL, ALL_BUT_ONE, SET_IF_ALL, SET_IF_EVEN, SET_IF_NONE, Moves, Step
from sweep_stim.kernel.routines import Shape, Sites
from sweep_stim.kernel.simd import WORDS, Row, every_byte, load, toggle

_CHUNK_MOVES = 24  # The moves in a chunk. Smaller chunks would cost more in calls than they save by sleeping.
_MIN_REPEATS = 6  # A routine for fewer sites takes millions of shots to repay its compile.
_MAX_ROUTINES = 48  # For all of a program's steps together. LLVM compiles that many in a few tenths of a second.
_MIN_ROUTINES_A_STEP = 6
_MAX_SITE_ROWS = 400  # The rows, with repeats, of the largest site that gets a routine. More overflow the registers.
_NOTHING = Ragged.from_lists([])
# An instruction is a header, which holds its kind and two numbers, and then rows as offsets in words. For a move,
# the numbers count the rows that it reads and writes. For the kind ROUTINE, they are the routine's number and the
# count of the rows that follow, for one or more sites.
ROUTINE = SET_IF_EVEN + 1
FIRST_SHIFT, SECOND_SHIFT = 3, 15
KIND_MASK, MAX_FIRST, MAX_SECOND = (
    2**FIRST_SHIFT - 1,
    2 ** (SECOND_SHIFT - FIRST_SHIFT) - 1,
    2 ** (32 - SECOND_SHIFT) - 1,
)


def headers(kind: int, first: Integers, second: Integers) -> Integers:
    """A header for each pair of numbers."""
    return kind | first.astype(np.int64) << FIRST_SHIFT | second.astype(np.int64) << SECOND_SHIFT


@jit_in_place
def make_move(state: Words, words: Indices, at: np.uint64) -> tuple[Row, np.uint64]:
    """Makes the move at a position in `words`. Returns the bits that it toggled, and the next position."""
    header, one = words[at], np.uint64(1)  # Unsigned indices spare Numba's check for negative ones.
    kind, reads = header & KIND_MASK, at + one
    writes = reads + np.uint64(header >> FIRST_SHIFT & MAX_FIRST)
    end = writes + np.uint64(header >> SECOND_SHIFT)
    ones = every_byte(-1)
    if header & (1 << SECOND_SHIFT) - 1 == ALL | 2 << FIRST_SHIFT:  # A pair of checks, as nearly all moves read.
        fire = load(state, words[reads]) & load(state, words[reads + one])
    else:
        all_but_one, every, some, odd = ones, ones, every_byte(0), every_byte(0)
        for i in range(reads, writes):
            row = load(state, words[i])
            all_but_one, every, some, odd = all_but_one & row | every, every & row, some | row, odd ^ row
        fire = every
        if kind == ALL_BUT_ONE:
            fire = all_but_one
        elif kind == SET_IF_NONE:
            fire = some ^ ones
        elif kind == SET_IF_EVEN:
            fire = odd ^ ones
        if kind >= SET_IF_ALL:
            fire ^= load(state, words[writes])  # A condition overwrites its row, by toggling the bits that differ.
    for i in range(writes, end):
        toggle(state, words[i], fire)
    return fire, end


class Code(NamedTuple):
    """Instructions, cut into chunks, and the chunks that make each step.

    Attributes:
        words: The instructions.
        chunks: Shape (chunks + 1,): where each chunk starts in `words`, and where the last ends.
        wake_starts, wakes: For each chunk, the chunks of its step that read a row that it writes.
        steps: Shape (steps, 3): each step's first chunk, its end after the last round, and its end in a noisy round.
    """

    words: Indices
    chunks: Indices
    wake_starts: Indices
    wakes: Indices
    steps: Indices


def encode(steps: Sequence[Step], num_rows: int) -> tuple[Code, list[Shape]]:
    """Encodes steps whose moves are made one after another. Also returns the shape of each routine that is called."""
    limits.enforce(num_rows * WORDS, 2**32 - 1, "words of state")
    routines = _Routines(most=max(_MAX_ROUTINES // len(steps), _MIN_ROUTINES_A_STEP))
    chunks, wakes, bounds, num_chunks = [_NOTHING], [_NOTHING], [], 0
    passes: list[_Pass] = []
    for always, when_noisy in steps:
        passes = _passes_of([*always, *when_noisy], step_before=passes)
        routines.add_most_repeated([each.sites for each in passes])
        parts = [each.chunks(routines) for each in passes]
        counts = [part.words.num_rows for part in parts]
        middle, end = num_chunks + sum(counts[: len(always)]), num_chunks + sum(counts)
        chunks += [part.words for part in parts]
        wakes += [_wakes(parts[: len(always)], num_rows, num_chunks), Ragged.from_lists([[]] * (end - middle))]
        bounds.append((num_chunks, middle, end))
        num_chunks = end
    (starts, words), (wake_starts, woken) = Ragged.stack(chunks), Ragged.stack(wakes)
    code = Code(words.astype(np.uint32), starts, wake_starts, woken.astype(np.uint32), np.array(bounds, np.int64))
    return code, routines.shapes


class _Routines:
    """The shapes that get a routine. Each step may add up to `most` of them."""

    def __init__(self, most: int) -> None:
        self.shapes: list[Shape] = []
        self._most = most
        self._number_of_hash: dict[int, int] = {}

    def add_most_repeated(self, step: list[Sites]) -> None:
        """Gives routines to the step's new shapes that account for the most work."""
        if not step:
            return
        hashes = np.concatenate([sites.hashes for sites in step])
        examples, index = group(hashes)
        repeats, sizes = np.bincount(index), np.concatenate([sites.sizes for sites in step])[examples]
        is_new = ~np.isin(hashes[examples], np.array(list(self._number_of_hash), np.int64))
        work = np.where(is_new & (repeats >= _MIN_REPEATS) & (sizes <= _MAX_SITE_ROWS), repeats * sizes, 0)
        count = min(int(np.count_nonzero(work)), self._most, MAX_FIRST - len(self.shapes))
        firsts = np.cumsum([0, *(len(sites.hashes) for sites in step)])
        for example in examples[np.argsort(-work, kind="stable")[:count]]:
            owner = int(firsts.searchsorted(example, side="right")) - 1
            self._number_of_hash[int(hashes[example])] = len(self.shapes)
            self.shapes.append(step[owner].shape(example - firsts[owner]))

    def numbers_of(self, hashes: list[int]) -> list[int]:
        """The routine of the shape with each hash, or -1."""
        return [self._number_of_hash.get(key, -1) for key in hashes]


class _Chunks(NamedTuple):
    """For each chunk: its instructions, and the rows that it reads and writes."""

    words: Ragged
    reads: Ragged
    writes: Ragged


class _Pass:
    """Moves that happen at once. Their encoding is cached, and redone if another of their shapes gets a routine."""

    def __init__(self, moves: Moves) -> None:
        self.sites = Sites(moves)
        examples, self._shape_of_site = group(self.sites.hashes)
        self._hashes = self.sites.hashes[examples].tolist()
        self._kept: tuple[list[int], _Chunks] | None = None

    def chunks(self, routines: _Routines) -> _Chunks:
        numbers = routines.numbers_of(self._hashes)
        if self._kept is None or self._kept[0] != numbers:
            self._kept = numbers, _chunks(self.sites, np.array(numbers)[self._shape_of_site])
        return self._kept[1]


def _passes_of(step: list[Moves], step_before: list[_Pass]) -> list[_Pass]:
    """The passes of a step. A pass that it shares with the step before is reused, and so is not encoded again."""
    shared = {id(each.sites.moves): each for each in step_before}
    for moves in step:
        if id(moves) not in shared:
            shared[id(moves)] = _Pass(moves)
    return [shared[id(moves)] for moves in step]


def _chunks(sites: Sites, routine_of_site: Indices) -> _Chunks:
    """Encodes one pass. `routine_of_site` is -1 for a site whose moves each get an instruction of their own."""
    kind, _, reads, writes = sites.moves
    limits.enforce(reads.sizes.max(initial=0), MAX_FIRST, "checks at one vertex")
    limits.enforce(writes.sizes.max(initial=0), MAX_SECOND, "observables on one cell")
    site = sites.members.row_indices
    routine = routine_of_site[site]

    # A routine makes all the moves of its site, so they stay in one chunk. Consecutive sites share one call of it.
    chunk = np.where(routine >= 0, sites.members.starts[site], np.arange(len(site))) // _CHUNK_MOVES
    starts_chunk = np.diff(chunk, prepend=-1) != 0
    firsts = np.flatnonzero(starts_chunk | (routine < 0) | (np.diff(routine, prepend=-1) != 0))

    # A call of a routine lists each row of a site only once.
    named = sites.named.keep(sites.is_new | (routine < 0)[sites.named.row_indices])
    operands = Ragged(named.starts[np.append(firsts, len(site))], named.items * WORDS)
    of_move = headers(kind, reads.sizes[firsts], writes.sizes[firsts])
    of_routine = headers(ROUTINE, routine[firsts], operands.sizes)
    words = np.insert(operands.items, operands.starts[:-1], np.where(routine[firsts] < 0, of_move, of_routine))

    # Divides the instructions, and the rows that they read and write, among the chunks.
    instruction_cuts = np.flatnonzero(np.append(starts_chunk[firsts], True))
    move_cuts = np.flatnonzero(np.append(starts_chunk, True))
    return _Chunks(
        Ragged(operands.starts[instruction_cuts] + instruction_cuts, words),
        Ragged(reads.starts[move_cuts], reads.items),
        Ragged(writes.starts[move_cuts], writes.items),
    )


def _wakes(parts: list[_Chunks], num_rows: int, first_chunk: int) -> Ragged:
    """For each chunk, the chunks that read a row that it writes. They are numbered from `first_chunk`."""
    read = Ragged.stack([_NOTHING, *(part.reads for part in parts)]).matrix(num_rows)
    written = Ragged.stack([_NOTHING, *(part.writes for part in parts)]).matrix(num_rows)
    wakes = (written @ read.T).tocsr()
    return Ragged(wakes.indptr.astype(np.int64), wakes.indices.astype(np.int64) + first_chunk)
