"""The kernel: runs a program of moves on 512 shots at once. It knows nothing about lattices."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Array
from sweep_stim._base.jit import jit
from sweep_stim.kernel.events import Events, Feed, add_round
from sweep_stim.kernel.rows import SHOTS, WORDS, every_byte, is_any, load, store, toggle

# A move is a header, the rows that it reads, and the rows that it writes. The first two kinds toggle their
# rows in the shots where all the reads, or all but one, are set. The others overwrite one row.
ALL, ALL_BUT_ONE, SET_IF_ALL, SET_IF_NONE, SET_IF_EVEN = range(5)
READS_SHIFT, WRITES_SHIFT = 3, 15
MAX_READS = (1 << WRITES_SHIFT - READS_SHIFT) - 1


class Program(NamedTuple):
    """Moves, cut into chunks, and the chunks that make each step of the automaton.

    Attributes:
        code: The moves, with rows given as offsets in words.
        chunks: Where each chunk starts in `code`, and where the last ends.
        wake_starts, wakes: For each chunk, those that read a row that it writes.
        steps: For each step: its first chunk, its end in final decoding, and its end in a noisy round.
        noisy, final: The steps to take in turn, during the rounds and after the last.
    """

    code: Array
    chunks: Array
    wake_starts: Array
    wakes: Array
    steps: Array
    noisy: Array
    final: Array
    sweeps_per_round: int


@jit
def run_rounds(
    state: Array, program: Program, events: Events, feed: Feed, stored: Array, offsets: Array, first: int, last: int
) -> None:
    """Adds in each round, numbered from `first`, and applies the rule after each but round `last`."""
    held = -SHOTS
    for i in range(len(stored)):
        held = add_round(state, events, feed, stored[i], offsets[i], held)
        if first + i != last:
            sweep_round(state, program, first + i)


@jit
def sweep_round(state: Array, program: Program, round_: int) -> None:
    for sweep in range(round_ * program.sweeps_per_round, (round_ + 1) * program.sweeps_per_round):
        step = program.noisy[sweep % len(program.noisy)]
        _run(state, program.code, program.chunks[program.steps[step, 0]], program.chunks[program.steps[step, 2]])


@jit
def settle(state: Array, program: Program, num_checks: int, max_steps: int, stuck: Array) -> None:
    """Repeats the rule until nothing moves, or `max_steps` times, and marks the shots that keep a syndrome.

    A chunk sleeps until a row that it reads changes, so a few stuck shots cost little.
    """
    code, chunks, wake_starts, wakes = program.code, program.chunks, program.wake_starts, program.wakes
    awake = np.zeros(len(chunks), np.uint8)
    quiet_since = np.full(len(program.steps), -1)
    changes, num_quiet, previous = 0, 0, -1
    for t in range(max_steps):
        step = program.final[t % len(program.final)]
        if quiet_since[step] == changes:
            continue
        moved = False
        for chunk in range(program.steps[step, 0], program.steps[step, 1]):
            if step != previous or awake[chunk]:
                awake[chunk] = 0
                if _run(state, code, chunks[chunk], chunks[chunk + 1]):
                    moved = True
                    for i in range(np.uint64(wake_starts[chunk]), np.uint64(wake_starts[chunk + 1])):
                        awake[wakes[i]] = 1
        previous = step
        if moved:
            changes, num_quiet = changes + 1, 0
        else:
            quiet_since[step], num_quiet = changes, num_quiet + 1
            if num_quiet == len(program.steps) or not _mark_syndromes(state, num_checks, stuck):
                break
    _mark_syndromes(state, num_checks, stuck)


@jit
def _mark_syndromes(state: Array, num_checks: int, out: Array) -> bool:
    remaining = every_byte(0)
    for check in range(num_checks):
        remaining |= load(state, check * WORDS)
    store(out, 0, remaining)
    return bool(is_any(remaining))


@jit
def _run(state: Array, code: Array, start: int, stop: int) -> bool:
    """Applies moves in order, and tells whether any changed a row."""
    zeros, ones = every_byte(0), every_byte(-1)
    changed = zeros
    one = np.uint64(1)  # Unsigned indices spare Numba's check for negative ones.
    i, end = np.uint64(start), np.uint64(stop)
    while i < end:
        header = code[i]
        kind = header & 7
        writes = i + one + np.uint64(header >> READS_SHIFT & MAX_READS)
        following = writes + np.uint64(header >> WRITES_SHIFT)
        i += one
        fire = ones
        if header & (1 << WRITES_SHIFT) - 1 == ALL | 2 << READS_SHIFT:
            fire = load(state, code[i]) & load(state, code[i + one])
        elif kind == ALL_BUT_ONE:
            every = ones
            for j in range(i, writes):
                row = load(state, code[j])
                fire, every = fire & row | every, every & row
        elif kind == SET_IF_NONE:
            for j in range(i, writes):
                fire &= load(state, code[j]) ^ ones
        elif kind == SET_IF_EVEN:
            for j in range(i, writes):
                fire ^= load(state, code[j])
        else:
            for j in range(i, writes):
                fire &= load(state, code[j])
        if kind >= SET_IF_ALL:
            fire ^= load(state, code[writes])
        changed |= fire
        for j in range(writes, following):
            toggle(state, code[j], fire)
        i = following
    return bool(is_any(changed))
