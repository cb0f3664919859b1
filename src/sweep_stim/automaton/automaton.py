"""An automaton compiled for one sector, and its runs on a block of 512 shots at once or on a few one by one.

Compiling fixes its directions, its steps, the order in which it takes them, and the rows that follow logical gates.
The observables that a cell flips change from round to round. So a cell toggles rows for the logical operators of its
own block, and after each round those are added to the observables that they then stand for, and cleared.
"""

from __future__ import annotations

import functools
import weakref
from typing import Protocol

import numpy as np

from sweep_stim._base import limits
from sweep_stim._base.arrays import Bits, Indices, Mask, PackedBits
from sweep_stim._base.ragged import Ragged
from sweep_stim.automaton.directions import Futures, diameter, orient, sweep_directions
from sweep_stim.automaton.majority import cell_classes, cell_pass
from sweep_stim.automaton.moves import clearing_layer, sweep_layers, vertices_breaking_condition_ii
from sweep_stim.automaton.options import Options, Rule
from sweep_stim.kernel.block import Machine, advance, conclude, run_rounds, settle
from sweep_stim.kernel.events import Events, Feed
from sweep_stim.kernel.moves import ALL, Transfer, Transfers, cleared
from sweep_stim.kernel.program import Assembler, Layer, Program
from sweep_stim.kernel.simd import ROW_BYTES, SHOTS, new_rows
from sweep_stim.kernel.single import NotSliceable, SingleShotProgram, SingleShots
from sweep_stim.lift.result import GateLayer, Gates, LoopSector
from sweep_stim.lift.timeline import Timeline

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

    def start(self) -> BlockRun:
        return BlockRun(self) if self.program.transfers is None else RunThroughGates(self)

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


def feed_through_gates(sector: LoopSector, gates: Gates) -> Feed:
    """The rows that each detector is added to. It may toggle checks in several blocks."""
    rounds, rows_of_check = [], sector.rows_of_check
    for detectors, layer in zip(sector.timeline.detectors, gates.layers, strict=True):
        rows = gates.on_checks(layer.added).take(detectors >= 0).compose(rows_of_check)
        rounds.append((detectors[detectors >= 0][rows.row_indices], rows.items))
    return Feed.of_pairs(rounds)


class GateRows:
    """The rows that gates need: one for each logical operator, one for stuck shots, and a copy of the syndrome.

    Args:
        num_checks: How many rows hold the syndrome. The rows of `observables` follow them.
        first: The first row that is free.

    Attributes:
        first, end: The rows that are taken. Those of the logical operators come first.
    """

    def __init__(self, gates: Gates, num_checks: int, observables: Indices, first: int) -> None:
        self._gates, self._num_checks, self._observables = gates, num_checks, observables
        self._size = num_checks // gates.num_blocks
        self.first, self._stuck = first, first + gates.layers[0].observables.num_rows
        self._copy, self.end = self._stuck + 1, self._stuck + 1 + num_checks

    def transfers(self) -> Transfers:
        """The transfers of every round. The copy of the syndrome is all zeros between stages."""
        stages, is_used = [], np.zeros(self._gates.num_blocks, np.bool_)
        for layer in self._gates.layers:
            stages += [self._carry(layer, is_used), *self._around_readout(layer), self._read_out(layer)]
            is_used[layer.added[:, 0]] = True
        # Only a toric code has permutations other than the identity, and its rows are its checks.
        orders = np.r_[np.arange(self._size), self._gates.permutations[1:].ravel()]
        return Transfers.of(stages, orders, self._stuck)

    def _carry(self, layer: GateLayer, is_used: Mask) -> list[Transfer]:
        """Replaces the syndrome by what the gates make of it. A block that is read and also changed is copied first."""
        size, (to, source, permutation) = self._size, layer.carried.T
        stays = (to == source) & (permutation == 0)
        ending = set(np.flatnonzero(is_used).tolist()) - set(to[stays].tolist())
        copied = sorted(set(source[~stays].tolist()) & (ending | set(to[~stays].tolist())))
        return [
            *((self._copy + block * size, block * size, size, 0) for block in copied),
            *(cleared(block * size, size) for block in sorted(ending)),
            *(
                (target * size, block * size + self._copy * (block in copied), size, number * size)
                for target, block, number in layer.carried[~stays].tolist()
            ),
            *(cleared(self._copy + block * size, size) for block in copied),
        ]

    def _around_readout(self, layer: GateLayer) -> tuple[list[Transfer], list[Transfer]]:
        """Sets aside the blocks that go on, while the syndromes of the measured ones are removed, and restores them."""
        size, set_aside, restore = self._size, [], []
        for block in range(self._gates.num_blocks) if len(layer.measured) else ():
            rows, copy = block * size, self._copy + block * size
            if block in layer.measured:
                set_aside.append(cleared(copy, size))  # It marks the stage as one that is not empty.
                restore.append(cleared(rows, size))
            else:
                set_aside += [(copy, rows, size, 0), cleared(rows, size)]
                restore += [(rows, copy, size, 0), cleared(copy, size)]
        return set_aside, restore

    def _read_out(self, layer: GateLayer) -> list[Transfer]:
        """Adds the logical operators that were flipped in this round to the observables."""
        rows = self._num_checks + np.searchsorted(self._observables, layer.observables.items)
        logicals = self.first + layer.observables.row_indices
        added = [(row, logical, 1, 0) for row, logical in zip(rows.tolist(), logicals.tolist(), strict=True)]
        return added + [cleared(logical, 1) for logical in range(self.first, self._stuck)]


class CompiledAutomaton(Protocol):
    """What a run needs of an `automaton.Automaton`, which documents these attributes."""

    program: Program
    feed: Feed
    timeline: Timeline
    num_checks: int
    num_outputs: int
    num_rows: int
    t_max: int


class BlockRun:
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


class RunThroughGates(BlockRun):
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
    """Like `BlockRun`, for a few shots, at a cost that follows their detection events. Make it with `start`."""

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
        """As `BlockRun.feed`, from shots of shape (shots, ceil(detectors / 8))."""
        self._shots.run_rounds(packed, stored, offsets, first, self.automaton.timeline.num_rounds - 1)

    def history(self, packed: PackedBits, first: int, stored: Indices, offsets: Indices) -> Bits:
        """Feeds a lone shot. Returns its syndrome and outputs after each round, with shape (rounds, rows)."""
        history = np.empty((len(stored), self.automaton.num_checks + self.automaton.num_outputs), np.uint8)
        self._shots.run_rounds(packed, stored, offsets, first, self.automaton.timeline.num_rounds - 1, history)
        return history

    def finish(self) -> PackedBits:
        """As `BlockRun.finish`."""
        self._shots.settle(int(self.automaton.t_max) - 1)
        return np.packbits(self._shots.rows[:, : self.automaton.num_checks].max(axis=1), bitorder="little")

    def outputs(self) -> PackedBits:
        """As `BlockRun.outputs`."""
        first = self.automaton.num_checks
        outputs = self._shots.rows[:, first : first + self.automaton.num_outputs]
        return np.packbits(outputs.T, axis=1, bitorder="little")
