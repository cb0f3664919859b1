"""The state of an automaton while a block of shots runs."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from sweep_stim._base.arrays import Array
from sweep_stim.kernel import program as kernel
from sweep_stim.kernel.events import Events
from sweep_stim.kernel.rows import WORDS, new_rows

if TYPE_CHECKING:
    from sweep_stim.automaton.automaton import Automaton


class Run:
    """One block of shots. Feed it every round in order, and then finish."""

    def __init__(self, automaton: Automaton) -> None:
        self.automaton = automaton
        self.state = new_rows(automaton.num_rows)

    def feed(self, events: Events, first: int, stored: Array, offsets: Array) -> None:
        """Runs rounds from number `first` on, as `Timeline.rounds` lists them."""
        automaton = self.automaton
        last = automaton.timeline.num_rounds - 1
        kernel.run_rounds(self.state, automaton.program, events, automaton.feed, stored, offsets, first, last)

    def step(self, events: Events, number: int) -> None:
        """Adds in the first round's detectors and applies the rule, as its step with this number."""
        automaton, zero = self.automaton, np.zeros(1, np.int64)
        kernel.run_rounds(self.state, automaton.program, events, automaton.feed, zero, zero, number, -1)

    def finish(self) -> Array:
        """The Sweep Decoder, which counts T from 1. Returns a packed bit for each shot: whether it FAILed."""
        automaton, stuck = self.automaton, np.zeros(WORDS, np.uint64)
        kernel.settle(self.state, automaton.program, automaton.num_checks, int(automaton.t_max) - 1, stuck)
        return stuck.view(np.uint8)

    def outputs(self) -> Array:
        """A row of packed shots for each output."""
        first = self.automaton.num_checks
        return self.state.view(np.uint8).reshape(-1, 8 * WORDS)[first : first + self.automaton.num_outputs]
