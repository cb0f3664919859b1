"""An automaton compiled for one sector."""

from __future__ import annotations

import numpy as np

from sweep_stim._base.arrays import Array
from sweep_stim._base.ragged import Ragged
from sweep_stim.automaton.moves import cell_classes, cell_layers, clearing_layer, sweep_layers
from sweep_stim.automaton.options import Options
from sweep_stim.automaton.orientation import diameter, orient, sweep_directions
from sweep_stim.automaton.run import Run
from sweep_stim.kernel import program as kernel
from sweep_stim.kernel.assemble import Assembler
from sweep_stim.kernel.events import Feed
from sweep_stim.kernel.rows import WORDS
from sweep_stim.lift import LoopSector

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
        effects = sector.skeleton.levels[0].beside(sector.qubits_of_cell.through(outputs).mod2())
        assembler = Assembler(effects, self.num_checks, self.num_outputs)
        futures = [orient(sector, direction) for direction in self.directions]
        before = [clearing_layer(sector, futures)] if sector.has_boundaries else []
        after = []
        if options.rule.cell_passes_before:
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
