"""An automaton compiled for one sector, and its state while a block of shots runs."""

from __future__ import annotations

import numpy as np

from sweep_stim._arrays import Array, Ragged
from sweep_stim.automaton import kernel
from sweep_stim.automaton.assemble import Assembler
from sweep_stim.automaton.events import Events, Feed
from sweep_stim.automaton.moves import cell_classes, cell_layers, clearing_layer, sweep_layers
from sweep_stim.automaton.options import Options
from sweep_stim.automaton.rows import WORDS, new_rows
from sweep_stim.lift import LoopSector
from sweep_stim.lift.orientation import diameter, orient, sweep_directions

_SCATTERED_VARIANTS = 7


class Automaton:
    """Its outputs are the observables in `observables` and then, `with_correction`, the sector's qubits."""

    def __init__(self, sector: LoopSector, options: Options, *, with_correction: bool) -> None:
        self.timeline = sector.timeline
        self.num_checks = len(sector.sources)
        self.observables = np.unique(sector.errors.observables.items)
        self.num_outputs = len(self.observables) + with_correction * sector.qubits.detectors.num_rows
        self.feed = Feed.of(sector.timeline.detectors[:, sector.sources])
        self.is_scattered = self.feed.is_scattered
        self.directions = sweep_directions(sector, options.direction)
        size, turns = diameter(sector), len(self.directions)
        self.t_max = options.t_max or 8 * size * (1 if turns == 1 else turns // 2 + 1)

        qubits = Ragged.identity(sector.qubits.detectors.num_rows)
        outputs = self.outputs_of(sector.qubits.observables, qubits, with_correction)
        effects = sector.skeleton.levels[0].beside(sector.flips.through(outputs).xor())
        assembler = Assembler(effects, self.num_checks, self.num_outputs)
        futures = [orient(sector, direction) for direction in self.directions]
        before = [clearing_layer(sector, futures)] if sector.has_boundaries else []
        after = []
        if options.rule in ("majority-sweep", "belief-sweep"):
            classes = cell_classes(sector, futures[0])
            after = cell_layers(sector, classes, kernel.ALL_BUT_ONE)
            before += cell_layers(sector, classes, kernel.ALL) + 2 * after
        variants = _SCATTERED_VARIANTS if options.tie_break == "scattered" else 1
        for each in futures:
            for variant in range(variants):
                assembler.add_step(before + sweep_layers(sector, each, options, variant), after)

        def cycle(period: int) -> Array:
            t = np.arange(turns * period * variants)
            return t // period % turns * variants + t % variants

        # Directions change every round. After the last, each lasts longer and longer: small walls go before
        # they can be pushed across the lattice, and large ones get the time to cross it.
        sweeps = int(options.sweeps_per_round)
        final = [cycle(period) for period in (1, 1, 2, 3, *(2**n for n in range(2, size.bit_length())), size)]
        self.program = assembler.program(cycle(max(sweeps, 1)), np.concatenate(final), sweeps)
        self.num_rows = assembler.num_rows

    def outputs_of(self, observables: Ragged, qubits: Ragged, with_correction: bool) -> Ragged:
        """The output rows of errors that flip the given observables and qubits."""
        rows = Ragged(observables.starts, self.num_checks + np.searchsorted(self.observables, observables.items))
        return rows.beside(qubits, self.num_checks + len(self.observables)) if with_correction else rows

    @property
    def bytes_per_block(self) -> int:
        return self.num_rows * 8 * WORDS

    @property
    def scratch_bytes(self) -> int:
        """Memory that all blocks share."""
        return 0

    def start(self) -> Run:
        return Run(self)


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
