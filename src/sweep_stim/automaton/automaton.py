"""An automaton compiled for one sector: its directions, its steps, and the order in which it takes them."""

from __future__ import annotations

import functools

import numpy as np

from sweep_stim._base import limits
from sweep_stim._base.arrays import Indices
from sweep_stim._base.ragged import Ragged
from sweep_stim.automaton.directions import sweep_directions
from sweep_stim.automaton.futures import Futures, diameter, orient
from sweep_stim.automaton.gates import GateRows, feed_through_gates
from sweep_stim.automaton.majority import cell_classes, cell_pass
from sweep_stim.automaton.moves import clearing_layer, sweep_layers, vertices_breaking_condition_ii
from sweep_stim.automaton.options import Options, Rule
from sweep_stim.automaton.run import Run, RunThroughGates
from sweep_stim.kernel.events import Feed
from sweep_stim.kernel.moves import ALL
from sweep_stim.kernel.program import Assembler, Layer
from sweep_stim.kernel.simd.rows import SHOTS
from sweep_stim.lift import LoopSector

_SCATTERED_VARIANTS = 7  # The scattered tie-break's period in steps. A prime seldom divides another period.
_STEPS_PER_DIAMETER = 8  # The default T_max. A wall that can be removed at all goes in a few diameters.


class Automaton:
    """A rule laid out on a sector, as a program for the kernel.

    Its state has a row for each check, and then its outputs: a row for each of `observables`, and one for each of
    the sector's qubits if `with_correction` is set. Those hold the flips as they were made, and are not carried
    through logical gates.

    Args:
        reverse: Whether to sweep against each direction.

    Attributes:
        program: The steps, as the kernel runs them.
        timeline, feed: The detectors of each round, and the row to which each is added.
        has_spread_rounds: Whether the detectors of a round lie far apart in a shot.
        observables: The observables that the sector's errors flip.
        num_checks, num_outputs, num_rows: How many rows hold the syndrome, how many the outputs, and the total.
        t_max: The paper's T_max: decoding fails if a syndrome is left T_max - 1 steps after the last round.
        directions: The sweep directions, of shape (directions, dimension), in the embedding's axes.
        undefined_vertices: Where a defect of the lattice leaves the rule with only some of its moves.
    """

    def __init__(self, sector: LoopSector, options: Options, *, with_correction: bool, reverse: bool = False) -> None:
        self.timeline = sector.timeline
        self.num_checks = len(sector.check_of_row)
        self.observables = np.unique(sector.errors.observables.items)
        self.num_outputs = len(self.observables) + with_correction * sector.qubits.detectors.num_rows
        gates, end_of_outputs = sector.gates, self.num_checks + self.num_outputs
        gate_rows = gates and GateRows(gates, self.num_checks, self.observables, end_of_outputs)
        self.feed = feed_through_gates(sector, gates) if gates else Feed.of(sector.detectors_of_rows)
        self.has_spread_rounds = self.feed.has_spread_rounds

        self.directions = sweep_directions(sector, options.direction) * (-1 if reverse else 1)
        futures = [orient(sector, direction) for direction in self.directions]
        self.undefined_vertices = _undefined_vertices(sector, futures)
        size = diameter(sector)
        self.t_max = options.t_max or _default_t_max(size, len(futures))

        # The program has a step for each direction and each variant of the tie-break.
        variants = _SCATTERED_VARIANTS if options.tie_break == "scattered" else 1
        num_kept = (gate_rows.end if gate_rows else end_of_outputs) - self.num_checks
        assembler = Assembler(self._rows_of_cells(sector, with_correction, gate_rows), self.num_checks, num_kept)
        before, after = _layers_around_sweep(sector, futures, options.rule)
        for each in futures:
            for variant in range(variants):
                assembler.add_step(before + sweep_layers(sector, each, options, variant), after)

        # The steps are taken in one order during the noisy rounds, and in another after the last round.
        sweeps = int(options.sweeps_per_round)
        cycle = functools.partial(_cycle_of_steps, len(futures), variants)
        noisy = cycle(max(sweeps, 1))  # The direction changes every round.
        cycles = [cycle(period) for period in _final_periods(size)]
        if sector.bridges.num_rows:  # Bridges wait for the last round. Earlier they would pair measurement errors.
            assembler.add_step([_bridging_layer(sector)], [])
            cycles = [np.append(each, len(futures) * variants) for each in cycles]
        final = np.concatenate(cycles)
        self.program = assembler.program(noisy, final, sweeps)
        self.program.transfers = gate_rows.transfers() if gate_rows else None
        self.num_rows = assembler.num_rows

    def outputs_of(self, observables: Ragged, qubits: Ragged, with_correction: bool) -> Ragged:
        """The output rows of errors that flip the given observables and qubits."""
        rows = Ragged(observables.starts, self.num_checks + np.searchsorted(self.observables, observables.items))
        return rows.hstack(qubits, self.num_checks + len(self.observables)) if with_correction else rows

    @property
    def bytes_per_block(self) -> int:
        return self.num_rows * SHOTS // 8

    @property
    def scratch_bytes(self) -> int:
        """The working memory that all blocks share. Only a subclass with belief propagation needs any."""
        return 0

    def start(self) -> Run:
        return Run(self) if self.program.transfers is None else RunThroughGates(self)

    def _rows_of_cells(self, sector: LoopSector, with_correction: bool, gate_rows: GateRows | None) -> Ragged:
        """The rows that flipping each cell toggles: its checks, and the outputs of its qubits."""
        each_qubit = Ragged.identity(sector.qubits.detectors.num_rows)
        if gate_rows is None:
            outputs = self.outputs_of(sector.qubits.observables, each_qubit, with_correction)
        else:
            outputs = self.outputs_of(each_qubit.keep(each_qubit.items < 0), each_qubit, with_correction)
            outputs = outputs.hstack(sector.qubits.observables, gate_rows.first)
        return sector.rows_of_cell.hstack(sector.qubits_of_cell.compose(outputs).mod2())


def _undefined_vertices(sector: LoopSector, futures: list[Futures]) -> Indices:
    """The vertices at which the rule is undefined along every direction. Refuses a lattice with too many."""
    undefined = [each.undefined_vertices for each in futures]
    # At a boundary every direction breaks condition (ii) somewhere, which is why the directions take turns.
    if not sector.has_boundaries:
        undefined = [
            np.union1d(each.undefined_vertices, vertices_breaking_condition_ii(sector, each)) for each in futures
        ]
    for each, vertices in zip(futures, undefined, strict=True):
        if len(vertices) > limits.MAX_UNDEFINED_SHARE * each.checks.num_rows:
            raise sector.refusal(
                f"The Sweep Rule is undefined at {len(vertices):,} of {each.checks.num_rows:,} vertices: no cells in "
                "their futures join their future checks, which breaks the paper's condition (ii)",
                "Try another direction, or subdivide the cells at these detectors.",
                each.checks.row(int(vertices[0])),
            )
    return functools.reduce(np.intersect1d, undefined)


def _layers_around_sweep(sector: LoopSector, futures: list[Futures], rule: Rule) -> tuple[list[Layer], list[Layer]]:
    """The layers that each step applies before it sweeps, and those that it applies afterwards in a noisy round."""
    before = [clearing_layer(sector, futures)] if sector.traps_walls else []
    after: list[Layer] = []
    if rule.cell_passes_before or rule.cell_passes_after:
        classes = cell_classes(sector, futures[0])
        one_pass = functools.cache(functools.partial(cell_pass, sector.skeleton.levels[0], classes))
        before += [layer for exceptions in rule.cell_passes_before for layer in one_pass(exceptions)]
        after += [layer for exceptions in rule.cell_passes_after for layer in one_pass(exceptions)]
    return before, after


def _bridging_layer(sector: LoopSector) -> Layer:
    """Flips each bridge, a chain of cells in a thin region that no vertex can sweep, if all its checks are set.

    The shortest bridges come first. The moves form one site, so that each sees the effect of the earlier ones.
    """
    triggers = sector.bridges.compose(sector.skeleton.levels[0]).mod2()
    return Layer(ALL, np.zeros(triggers.num_rows, np.int64), triggers, sector.bridges)


def _default_t_max(diameter: int, num_directions: int) -> int:
    """The default T_max. When directions take turns, a wall waits for about half of them before one removes it."""
    return _STEPS_PER_DIAMETER * diameter * (1 if num_directions == 1 else num_directions // 2 + 1)


def _final_periods(diameter: int) -> list[int]:
    """How many steps each direction lasts after the last round, for each cycle through the directions.

    Short periods come first, and remove small walls before they can be pushed across the lattice. Long periods then
    give large walls the time to cross it.
    """
    return [1, 1, 2, 3, *(2**n for n in range(2, diameter.bit_length())), diameter]


def _cycle_of_steps(num_directions: int, variants: int, period: int) -> Indices:
    """The steps to take in turn, when the direction changes after `period` of them and the variant after each."""
    t = np.arange(num_directions * period * variants)
    steps: Indices = (t // period % num_directions) * variants + t % variants
    return steps
