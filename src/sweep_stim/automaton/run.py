"""The state of an automaton while some shots run: a block of 512 at once, or a few one by one."""

from __future__ import annotations

import weakref
from typing import Protocol

import numpy as np

from sweep_stim._base.arrays import Bits, Indices, PackedBits
from sweep_stim.kernel.bit_planes import NotSliceable
from sweep_stim.kernel.block import Machine, advance, conclude, run_rounds, settle
from sweep_stim.kernel.events import Events, Feed
from sweep_stim.kernel.program import Program
from sweep_stim.kernel.simd.rows import ROW_BYTES, new_rows
from sweep_stim.kernel.single import SingleShotProgram, SingleShots
from sweep_stim.lift.timeline import Timeline


class CompiledAutomaton(Protocol):
    """What a run needs of an `automaton.Automaton`, which documents these attributes."""

    program: Program
    feed: Feed
    timeline: Timeline
    num_checks: int
    num_outputs: int
    num_rows: int
    t_max: int


class Run:
    """One block of shots. Feed it every round in order, and then finish."""

    def __init__(self, automaton: CompiledAutomaton) -> None:
        self.automaton = automaton
        self.state = new_rows(automaton.num_rows)

    def feed(self, events: Events, first: int, stored: Indices, offsets: Indices) -> None:
        """Runs the rounds from number `first` on. `stored` and `offsets` describe them, as from `Timeline.rounds`."""
        automaton = self.automaton
        last = automaton.timeline.num_rounds - 1
        run_rounds(self.state, automaton.program, events, automaton.feed, stored, offsets, first, last)

    def step(self, events: Events, number: int) -> None:
        """Reads `events` as the detectors of round 0, and then applies the rule as it would in round `number`."""
        automaton, zero = self.automaton, np.zeros(1, np.int64)
        run_rounds(self.state, automaton.program, events, automaton.feed, zero, zero, number, -1)

    def finish(self) -> PackedBits:
        """Runs the Sweep Decoder for T from 1 to T_max. Returns a packed bit for each shot, which is set for FAIL."""
        return settle(self.state, self.automaton.program, int(self.automaton.t_max) - 1)

    def outputs(self) -> PackedBits:
        """A row of packed shots for each output."""
        first = self.automaton.num_checks
        return self.state.view(np.uint8).reshape(-1, ROW_BYTES)[first : first + self.automaton.num_outputs]


class RunThroughGates(Run):
    """A run that follows logical gates. A memory's own run is quicker to call, since it passes fewer arrays."""

    def __init__(self, automaton: CompiledAutomaton) -> None:
        super().__init__(automaton)
        self._machine, self._latest = Machine.of(automaton.program, int(automaton.t_max) - 1), 0

    def feed(self, events: Events, first: int, stored: Indices, offsets: Indices) -> None:
        last = self.automaton.timeline.num_rounds - 1
        advance(self.state, self._machine, events, self.automaton.feed, stored, offsets, first, last)
        self._latest = int(stored[-1]) if len(stored) else self._latest

    def finish(self) -> PackedBits:
        conclude(self.state, self._machine, self._latest)
        return self._machine.stuck.view(np.uint8).copy()


_LAYOUTS: weakref.WeakKeyDictionary[CompiledAutomaton, SingleShotProgram | None] = weakref.WeakKeyDictionary()


class SmallRun:
    """Like `Run`, for a few shots, at a cost that follows their detection events. Make it with `start`."""

    def __init__(self, automaton: CompiledAutomaton, layout: SingleShotProgram, shots: int) -> None:
        self.automaton, self._shots = automaton, SingleShots(layout, shots)

    @staticmethod
    def start(automaton: CompiledAutomaton, shots: int) -> SmallRun | None:
        """Starts a run, or returns None if the program cannot run in bit planes. The first call lays it out."""
        if automaton.program.transfers is not None:
            return None
        if automaton not in _LAYOUTS:
            try:
                _LAYOUTS[automaton] = SingleShotProgram(automaton.program, automaton.feed)
            except NotSliceable:
                _LAYOUTS[automaton] = None
        layout = _LAYOUTS[automaton]
        return None if layout is None else SmallRun(automaton, layout, shots)

    def feed(self, packed: PackedBits, first: int, stored: Indices, offsets: Indices) -> None:
        """As `Run.feed`, from shots of shape (shots, ceil(detectors / 8))."""
        self._shots.run_rounds(packed, stored, offsets, first, self.automaton.timeline.num_rounds - 1)

    def history(self, packed: PackedBits, first: int, stored: Indices, offsets: Indices) -> Bits:
        """Feeds a lone shot. Returns its syndrome and outputs after each round, with shape (rounds, rows)."""
        history = np.empty((len(stored), self.automaton.num_checks + self.automaton.num_outputs), np.uint8)
        self._shots.run_rounds(packed, stored, offsets, first, self.automaton.timeline.num_rounds - 1, history)
        return history

    def finish(self) -> PackedBits:
        """As `Run.finish`."""
        self._shots.settle(int(self.automaton.t_max) - 1)
        return np.packbits(self._shots.rows[:, : self.automaton.num_checks].max(axis=1), bitorder="little")

    def outputs(self) -> PackedBits:
        """As `Run.outputs`."""
        first = self.automaton.num_checks
        outputs = self._shots.rows[:, first : first + self.automaton.num_outputs]
        return np.packbits(outputs.T, axis=1, bitorder="little")
