"""Runs a program on a block of 512 shots at once."""

from __future__ import annotations

import numpy as np

from sweep_stim._base.arrays import Indices, Integers, PackedBits, Words
from sweep_stim._base.jit import jit_in_place
from sweep_stim.kernel.compile.encode import Code
from sweep_stim.kernel.compile.instructions import FIRST_SHIFT, KIND_MASK, MAX_FIRST, ROUTINE, SECOND_SHIFT, make_move
from sweep_stim.kernel.compile.program import Program
from sweep_stim.kernel.compile.routines import call_routine
from sweep_stim.kernel.run.events import NO_TILE, Events, Feed, add_round
from sweep_stim.kernel.simd.rows import WORDS, every_byte, is_any, load, store


def run_rounds(
    state: Words, program: Program, events: Events, feed: Feed, stored: Indices, offsets: Indices, first: int, last: int
) -> None:
    """Adds each round's detection events to the state, and then applies the rule unless it is round `last`.

    The rounds are numbered from `first`. `stored` and `offsets` give each one's stored round and detector offset.
    """
    words, spans, sweeps = program.code.words, program.noisy_spans, program.schedule.sweeps_per_round
    _run_rounds(state, words, program.routines, spans, sweeps, events, feed, stored, offsets, first, last)


def sweep_round(state: Words, program: Program, round_: int) -> None:
    """Applies the steps of the rule that follow the noisy round with this number."""
    spans, sweeps = program.noisy_spans, program.schedule.sweeps_per_round
    for sweep in range(round_ * sweeps, (round_ + 1) * sweeps):
        _run(state, program.code.words, program.routines, *spans[sweep % len(spans)].tolist())


def settle(state: Words, program: Program, max_steps: int) -> PackedBits:
    """Repeats the rule until nothing moves, or `max_steps` times. Returns a bit for each shot left with a syndrome."""
    code, stuck = program.code, np.zeros(WORDS, np.uint64)
    awake, quiet_since = np.zeros(len(code.chunks), np.uint8), np.full(len(code.steps), -1)
    final, num_checks = program.schedule.final, program.num_checks
    _settle(state, code, program.routines, final, num_checks, max_steps, awake, quiet_since, stuck)
    return stuck.view(np.uint8)


@jit_in_place
def _run_rounds(
    state: Words,
    words: Indices,
    routines: Words,
    spans: Indices,
    sweeps_per_round: int,
    events: Events,
    feed: Feed,
    stored: Indices,
    offsets: Indices,
    first: int,
    last: int,
) -> None:
    """The loop of `run_rounds`. `spans` has shape (noisy steps, 2): where each step starts and stops in `words`."""
    held = NO_TILE
    for i in range(len(stored)):
        held = add_round(state, events, feed, stored[i], offsets[i], held)
        if first + i != last:
            for sweep in range((first + i) * sweeps_per_round, (first + i + 1) * sweeps_per_round):
                turn = sweep % len(spans)
                _run(state, words, routines, spans[turn, 0], spans[turn, 1])


@jit_in_place
def _settle(
    state: Words,
    code: Code,
    routines: Words,
    final: Indices,
    num_checks: int,
    max_steps: int,
    awake: Integers,
    quiet_since: Integers,
    stuck: Words,
) -> None:
    """The loop of `settle`. A chunk sleeps until a row that it reads changes, so a few stuck shots cost little.

    Args:
        awake: Scratch space, with a flag for each chunk.
        quiet_since: For each step, the value of `changes` when the step last changed nothing. `changes` counts the
            steps that changed the state, so until it rises the step would again do nothing, and is skipped.
        stuck: Receives a bit for each shot that still has a syndrome.
    """
    words, chunks, wake_starts, wakes, steps = code
    changes, num_quiet, previous = 0, 0, -1
    for t in range(max_steps):
        step = final[t % len(final)]
        if quiet_since[step] == changes:
            continue
        moved = False
        for chunk in range(steps[step, 0], steps[step, 1]):
            if step != previous or awake[chunk]:  # Chunks wake only those of their own step, so a new step runs all.
                awake[chunk] = 0
                if _run(state, words, routines, chunks[chunk], chunks[chunk + 1]):
                    moved = True
                    for i in range(np.uint64(wake_starts[chunk]), np.uint64(wake_starts[chunk + 1])):
                        awake[wakes[i]] = 1
        previous = step
        if moved:
            changes, num_quiet = changes + 1, 0
        else:
            quiet_since[step], num_quiet = changes, num_quiet + 1
            if num_quiet == len(steps) or not _mark_syndromes(state, num_checks, stuck):
                break
    _mark_syndromes(state, num_checks, stuck)


@jit_in_place
def _mark_syndromes(state: Words, num_checks: int, out: Words) -> bool:
    """Sets a bit in `out` for each shot that has a syndrome, and returns whether any has."""
    remaining = every_byte(0)
    for check in range(num_checks):
        remaining |= load(state, check * WORDS)
    store(out, 0, remaining)
    return is_any(remaining)


@jit_in_place
def _run(state: Words, words: Indices, routines: Words, start: int, stop: int) -> bool:
    """Follows the instructions in order, and tells whether any changed a row."""
    changed, fired = False, every_byte(0)
    at, end = np.uint64(start), np.uint64(stop)
    while at < end:
        header = words[at]
        if header & KIND_MASK == ROUTINE:
            first = at + np.uint64(1)
            at = first + np.uint64(header >> SECOND_SHIFT)
            changed |= call_routine(routines[np.uint64(header >> FIRST_SHIFT & MAX_FIRST)], state, words, first, at)
        else:
            fire, at = make_move(state, words, at)
            fired |= fire
    return changed or is_any(fired)
