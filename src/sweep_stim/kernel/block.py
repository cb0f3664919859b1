"""Runs a program on a block of 512 shots at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Indices, Integers, PackedBits, Words
from sweep_stim._base.jit import jit_in_place
from sweep_stim.kernel.encode import FIRST_SHIFT, KIND_MASK, MAX_FIRST, ROUTINE, SECOND_SHIFT, Code, make_move
from sweep_stim.kernel.events import NO_TILE, Events, Feed, add_round
from sweep_stim.kernel.moves import CARRY, NUM_STAGES, READ_OUT, RESTORE, SET_ASIDE, Transfers
from sweep_stim.kernel.program import Program
from sweep_stim.kernel.routines import call_routine
from sweep_stim.kernel.simd import WORDS, every_byte, is_any, load, store, toggle

_NO_TRANSFERS = Transfers.of([], np.zeros(0, np.int64), 0)


class Machine(NamedTuple):
    """A program with its scratch space, as a kernel takes it. Each run needs its own, from `Machine.of`.

    Attributes:
        noisy_spans, final, sweeps_per_round: The schedule: see `Program`.
        max_steps: How many steps may remove the syndrome of a block that has been read out.
        awake, quiet_since, stuck: The scratch space of `_settle`.
    """

    code: Code
    routines: Words
    noisy_spans: Indices
    final: Indices
    sweeps_per_round: int
    num_checks: int
    max_steps: int
    transfers: Transfers
    awake: Integers
    quiet_since: Integers
    stuck: Words

    @staticmethod
    def of(program: Program, max_steps: int) -> Machine:
        code, (_, final, sweeps) = program.code, program.schedule
        return Machine(
            code,
            program.routines,
            program.noisy_spans,
            final,
            sweeps,
            program.num_checks,
            max_steps,
            program.transfers or _NO_TRANSFERS,
            np.zeros(len(code.chunks), np.uint8),
            np.zeros(len(code.steps), np.int64),
            np.zeros(WORDS, np.uint64),
        )


def run_rounds(
    state: Words, program: Program, events: Events, feed: Feed, stored: Indices, offsets: Indices, first: int, last: int
) -> None:
    """Adds each round's detection events to the state of a memory, and then applies the rule unless it is round `last`.

    The rounds are numbered from `first`. `stored` and `offsets` give each one's stored round and detector offset.
    """
    words, spans, sweeps = program.code.words, program.noisy_spans, program.schedule.sweeps_per_round
    _run_rounds(state, words, program.routines, spans, sweeps, events, feed, stored, offsets, first, last)


@jit_in_place
def advance(
    state: Words, machine: Machine, events: Events, feed: Feed, stored: Indices, offsets: Indices, first: int, last: int
) -> None:
    """`run_rounds` for any program, with or without logical gates. Other kernels may call it."""
    held = NO_TILE
    for i in range(len(stored)):
        held = advance_one(state, machine, events, feed, stored[i], offsets[i], first + i, first + i == last, held)


@jit_in_place
def advance_one(
    state: Words,
    machine: Machine,
    events: Events,
    feed: Feed,
    stored: int,
    offset: int,
    number: int,
    is_last: bool,
    held: int,
) -> int:
    """Runs the round with this number. `held` and the result are as for `add_round`."""
    transfers, spans, sweeps = machine.transfers, machine.noisy_spans, machine.sweeps_per_round
    _transfer(state, transfers, stored, CARRY)
    held = add_round(state, events, feed, stored, offset, held)
    if not is_last:
        if _transfer(state, transfers, stored, SET_ASIDE):
            _settle_machine(state, machine)
            store(state, transfers.stuck_row * WORDS, load(machine.stuck, 0) | load(state, transfers.stuck_row * WORDS))
            _transfer(state, transfers, stored, RESTORE)
        for sweep in range(number * sweeps, (number + 1) * sweeps):
            _run(
                state, machine.code.words, machine.routines, spans[sweep % len(spans), 0], spans[sweep % len(spans), 1]
            )
        _transfer(state, transfers, stored, READ_OUT)
    return held


@jit_in_place
def conclude(state: Words, machine: Machine, stored: int) -> None:
    """`settle` for any program, after this stored round. It leaves its result in `machine.stuck`."""
    transfers = machine.transfers
    _settle_machine(state, machine)
    if _transfer(state, transfers, stored, READ_OUT):
        store(machine.stuck, 0, load(machine.stuck, 0) | load(state, transfers.stuck_row * WORDS))


@jit_in_place
def _settle_machine(state: Words, machine: Machine) -> None:
    code, routines, _, final, _, num_checks, max_steps, _, awake, quiet_since, stuck = machine
    for step in range(len(quiet_since)):
        quiet_since[step] = -1
    _settle(state, code, routines, final, num_checks, max_steps, awake, quiet_since, stuck)


@jit_in_place
def _transfer(state: Words, transfers: Transfers, stored: int, stage: int) -> bool:
    """Makes the transfers of one stage of a stored round, and tells whether there were any."""
    starts, table, orders, _ = transfers
    at = NUM_STAGES * stored + stage
    if at + 1 >= len(starts):
        return False
    for each in range(starts[at], starts[at + 1]):
        changed, read, order = table[each, 0], table[each, 1], table[each, 3]
        for i in range(table[each, 2]):
            toggle(state, (changed + orders[np.uint64(order + i)]) * WORDS, load(state, (read + i) * WORDS))
    return bool(starts[at] < starts[at + 1])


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
