"""The automata's rung: an answer stands if the same rule, sweeping the opposite way, hardly differs from it.

Both automata see the same measurement errors, so the XOR of their syndromes is the boundary of the difference between
their corrections. If a few noiseless steps remove that boundary, the difference is small everywhere. A wall that could
cause a failure outlives its round, and the two automata then push it apart, each to its own side.

Some walls are filled in on the wrong side from every direction. So the correction must also pass the membrane test.

An automaton's whole state is its syndrome. Where a window's committed rounds end, that syndrome becomes detection
events of the next round. So each window starts afresh, and a shot may take a different rung in each.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Bits, Indices, Mask, Words, unpack
from sweep_stim._base.graphs import breadth_first_forest, components, shortest_path_edges
from sweep_stim._base.jit import jit_in_place, jit_inline
from sweep_stim._base.ragged import Ragged
from sweep_stim.automaton.automaton import Automaton, SmallRun
from sweep_stim.automaton.options import Options
from sweep_stim.kernel.block import Machine, advance_one, conclude
from sweep_stim.kernel.events import NO_TILE, Events, Feed, block_of, by_detector
from sweep_stim.kernel.layouts import add_product, as_words, transposed
from sweep_stim.kernel.simd import ROW_BYTES, SHOTS, WORDS, every_byte, is_any, load, new_rows, store
from sweep_stim.lift import LoopSector
from sweep_stim.lift.complex.embedding import generic_direction
from sweep_stim.tiered.ladder import Shots
from sweep_stim.tiered.membranes import MembraneTest, count_recent_flips, flat_membranes
from sweep_stim.tiered.metachecks import RoundsInWindow
from sweep_stim.tiered.settings import LadderSettings
from sweep_stim.tiered.windows import Window

_TILT = 1e-4


def width(sector: LoopSector) -> float:
    """About how many edges the lattice is across at its thinnest: L for the cubic torus.

    The lattice is unrolled along its shortest paths, and measured as a box with the same spread.
    """
    skeleton = sector.skeleton
    inner = (skeleton.ends >= 0).all(axis=1)
    (tails, heads), vectors = skeleton.ends[inner].T, sector.embedding.vectors[inner]
    if not vectors.any():
        return 0.0
    steps = vectors / np.linalg.norm(vectors, axis=1).mean()
    piece = components(skeleton.num_vertices, tails, heads)
    # A vertex halfway round a torus has several shortest paths. A slight tilt makes all such vertices choose alike.
    tilt = _TILT * steps @ generic_direction(steps.shape[1])
    lengths = np.r_[1 + tilt, 1 - tilt]
    on_path = shortest_path_edges(piece, np.r_[tails, heads], np.r_[heads, tails], lengths).reshape(2, -1).any(axis=0)
    forest = breadth_first_forest(skeleton.num_vertices, tails[on_path], heads[on_path])
    positions = np.column_stack([forest.heights(along_axis) for along_axis in steps[on_path].T])
    spread = np.cov(positions[piece == np.bincount(piece).argmax()].T, bias=True)
    least_variance = np.linalg.eigvalsh(spread)[0]
    return float(np.sqrt(12 * least_variance + 1))  # L evenly spaced points have variance (L^2 - 1) / 12.


def why_untrusted(sector: LoopSector, size: float, steps: int) -> str | None:
    """Why opposed sweeps could agree on a wrong answer too often on this sector, or None.

    They read no probability, and so take every error to be rare and small.

    Args:
        size, steps: The lattice's width, and how many steps the test has to remove a difference.
    """
    p = sector.errors.probabilities
    if not steps:
        return "The lattice is under 4 edges across, so no difference between two corrections is small"
    if sector.kinds["unmodelled"]:
        return "Some errors are not those of qubits or measurements"
    num_blocks, flipped = sector.gates.num_blocks if sector.gates else 1, sector.qubits_of_error
    block = flipped.items * num_blocks // sector.qubits.detectors.num_rows
    if np.bincount(flipped.row_indices * num_blocks + block).max() > (size / 2) ** 2:
        return "Some errors flip a large part of a logical operator at once"
    likeliest_on_qubit = np.zeros(sector.qubits.detectors.num_rows)
    np.maximum.at(likeliest_on_qubit, sector.qubits_of_error.items, p[sector.qubits_of_error.row_indices])
    if p.max() > 0.5 or likeliest_on_qubit.max() ** 2 > np.median(likeliest_on_qubit):
        return "Some errors are far likelier than the rest"  # Two of them are likelier than one of a typical qubit.
    return None


class _Schedule(NamedTuple):
    """The rounds that the automata sweep in one window.

    Attributes:
        stored, offsets, first: As for `BlockRun.feed`, with the detectors counted from the first word that is read.
        last: The number of the sector's last round.
        num_committed: After how many of the rounds the answer is read.
        rounds_per_count: As in `LadderSettings`.
    """

    stored: Indices
    offsets: Indices
    first: int
    last: int
    num_committed: int
    rounds_per_count: int


class _Tables(NamedTuple):
    """What one sector's sweeps need in one window.

    Attributes:
        lead: How many words of zeros must come before the window, for a round that began earlier.
        from_events, from_rows: The detectors that committing toggles, for each event and for each row of the answer.
    """

    schedule: _Schedule
    lead: int
    from_events: Ragged
    from_rows: Ragged


class _Running(NamedTuple):
    """One automaton's state, program and feed. A lone shot has been swept already, and `history` has its states."""

    state: Words
    machine: Machine
    feed: Feed
    history: Bits


class OpposedSweeps:
    """A rule in two opposite directions, on one sector. The first one's answer is the one used.

    Attributes:
        steps: How many noiseless steps may remove the difference after each round, and each wall after the last.
    """

    def __init__(self, sector: LoopSector, options: Options, settings: LadderSettings) -> None:
        self.sector, self.width, self._settings = sector, width(sector), settings
        self.steps = settings.sweep_steps(self.width, directions_cycle=sector.traps_walls)
        self._options = options = replace(options, t_max=1 + self.steps)
        self._membranes = flat_membranes(sector)
        self._with_qubits: Automaton | None = None
        self.first = Automaton(sector, options, with_correction=self._membranes.num_rows > 0)
        if not settings.shares_majority_flips(self.width):  # The second then flips only cells whose checks are all set.
            options = replace(options, rule=replace(options.rule, cell_passes_before=(0,)))
        self._second = Automaton(sector, options, with_correction=False, reverse=True)

    def with_qubits(self) -> Automaton:
        """The first automaton, with a row for each qubit. Those take time, so it is compiled only when it is needed."""
        if self._with_qubits is None:
            has_them = self._membranes.num_rows > 0
            self._with_qubits = self.first if has_them else Automaton(self.sector, self._options, with_correction=True)
        return self._with_qubits

    def build(self, window: Window) -> _Tables | None:
        """None if the automaton's syndrome cannot be handed on where this window's committed rounds end."""
        sector, rounds = self.sector, RoundsInWindow.of(self.sector, window.start, window.size)
        num_whole = int((rounds.detectors * rounds.exists < window.size).all(axis=1).cumprod().sum())
        is_committed = (rounds.exists & (rounds.detectors < window.committed_size)).any(axis=1)
        num_committed, last = int(np.flatnonzero(is_committed).max(initial=-1)) + 1, sector.timeline.num_rounds - 1
        lead = -(int(rounds.detectors[rounds.exists].min(initial=0)) // 64)
        stored, offsets = rounds.stored[:num_whole], rounds.offsets[:num_whole] + 64 * lead
        schedule = _Schedule(
            stored, offsets, rounds.first, last, num_committed, self._settings.rounds_per_count(self.width)
        )

        inside, nothing = rounds.inside(window.size), Ragged.from_lists([])
        cleared, checks = (
            inside[:num_committed][inside[:num_committed] >= 0],
            np.nonzero(inside[:num_committed] >= 0)[1],
        )
        beyond = cleared[cleared >= window.committed_size]  # The next window does not read the others.
        from_events = Ragged.from_pairs(beyond, beyond, window.size)
        if num_committed == 0 or (rounds.first + num_committed > last and num_committed == num_whole):
            return _Tables(schedule, lead, from_events, nothing)
        if num_committed >= num_whole or (
            sector.is_colour_code if sector.has_gates else inside[num_committed].min() < 0
        ):
            return None
        following = sector.continuation(int(rounds.stored[num_committed])).as_events.relabelled_mod2(
            inside[num_committed]
        )
        if not sector.is_colour_code:
            is_check = sector.check_of_row >= 0
            return _Tables(
                schedule,
                lead,
                from_events,
                Ragged.from_sizes(is_check, sector.check_of_row[is_check]).compose(following),
            )
        # A colour code's rows are those of its restricted lattices. Its own syndrome follows from the qubits that
        # flipped.
        moved = Ragged.from_pairs(cleared, checks, window.size).compose(following)
        before_qubits = Ragged.from_sizes(
            np.zeros(self.first.num_checks + len(self.first.observables), np.int64), checks[:0]
        )
        from_qubits = Ragged.stack([before_qubits, sector.qubits.detectors.compose(following)])
        return _Tables(schedule, lead, from_events.hstack(moved), from_qubits)

    def run(self, shots: Shots, start: int, tables: _Tables, unsure: Words) -> Words:
        """Sweeps the block of shots that begins at `start`, and sets the bits in `unsure` of those that fail a test.

        Returns:
            The rows of the first automaton's syndrome and outputs, after the committed rounds.
        """
        needs_qubits = shots.qubits.shape[1] > 0 or tables.from_rows.num_rows > self.first.num_checks
        automaton = self.with_qubits() if needs_qubits else self.first
        syndromes = shots.syndromes[start : start + SHOTS]
        if tables.lead:
            syndromes = np.pad(syndromes, ((0, 0), (tables.lead, 0)))
        events = block_of(syndromes.view(np.uint8), 0, len(syndromes), by_shot=True)
        if automaton.has_spread_rounds:
            events = by_detector(events, 64 * syndromes.shape[1])
        first, second = (self._start(each, syndromes, tables.schedule) for each in (automaton, self._second))
        difference = self._start(self._second, syndromes[:0], tables.schedule)
        first_qubit = automaton.num_checks + len(automaton.observables)
        answer = new_rows(automaton.num_checks + automaton.num_outputs if needs_qubits else first_qubit)
        qubits = first.state[first_qubit * WORDS : (automaton.num_checks + automaton.num_outputs) * WORDS]
        test = MembraneTest.of(self._membranes, qubits, self._settings.membrane_share)
        _sweep_both_ways(first, second, difference, events, tables.schedule, first_qubit, test, answer, unsure)
        return answer

    def _start(self, automaton: Automaton, syndromes: Words, schedule: _Schedule) -> _Running:
        """A lone shot would pay for a whole block, so the kernel for single shots takes it, with the same result."""
        history: Bits = np.zeros((0, 0), np.uint8)
        if len(syndromes) == 1 and (run := SmallRun.start(automaton, 1)):
            history = run.history(syndromes.view(np.uint8), schedule.first, schedule.stored, schedule.offsets)
        return _Running(
            new_rows(automaton.num_rows), Machine.of(automaton.program, self.steps), automaton.feed, history
        )


class SweepRung:
    """Opposed sweeps on each lattice. It commits its answers itself, since they name no errors."""

    def __init__(self, sectors: list[OpposedSweeps], first_qubits: list[int]) -> None:
        self.sectors, self._first_qubits = sectors, first_qubits

    def decode(self, shots: Shots, picked: Indices) -> Indices:
        """A shot that another ladder disputes is not swept, since the ladder of whole errors needs all its errors."""
        tables = [shots.window.tables(sweeps.build) for sweeps in self.sectors]
        if shots.rates is not None or not shots.may_sweep or None in tables:
            return picked
        is_sure = np.zeros(len(shots.syndromes), np.bool_)
        is_sure[picked] = ~shots.is_disputed[picked]
        for start in range(0, len(is_sure), SHOTS):
            block = is_sure[start : start + SHOTS]
            is_unsure = np.ones(SHOTS, np.bool_)
            is_unsure[: len(block)] = ~block
            unsure = np.packbits(is_unsure, bitorder="little").view(np.uint64)
            answers = [
                sweeps.run(shots, start, own, unsure) for sweeps, own in zip(self.sectors, tables, strict=True) if own
            ]
            block[:] = unpack(unsure.view(np.uint8), len(block)) == 0
            for number, answer in enumerate(answers if block.any() else []):
                self._commit(shots, number, answer, start, block)
        return picked[~is_sure[picked]]

    def _commit(self, shots: Shots, number: int, answer: Words, start: int, is_sure: Mask) -> None:
        sweeps, sure = self.sectors[number], start + np.flatnonzero(is_sure)
        rows, tables = answer.view(np.uint8).reshape(-1, ROW_BYTES), shots.window.tables(sweeps.build)
        first_output, observables = sweeps.first.num_checks, sweeps.first.observables
        assert tables is not None

        def by_shot(low: int, high: int) -> Words:
            return as_words(transposed(rows[low:high], len(is_sure))[is_sure], high - low)

        first_qubit = first_output + len(observables)
        add_product(shots.observables, 0, Ragged.singletons(observables), by_shot(first_output, first_qubit), rows=sure)
        if shots.qubits.shape[1]:
            qubits = Ragged.identity(len(rows) - first_qubit)
            add_product(shots.qubits, self._first_qubits[number], qubits, by_shot(first_qubit, len(rows)), rows=sure)
        if not shots.window.is_last:
            add_product(shots.syndromes, 0, tables.from_events, shots.syndromes[sure], rows=sure)
            add_product(shots.syndromes, 0, tables.from_rows, by_shot(0, tables.from_rows.num_rows), rows=sure)


@jit_in_place
def _sweep_both_ways(
    first: _Running,
    second: _Running,
    difference: _Running,
    events: Events,
    schedule: _Schedule,
    first_qubit: int,
    test: MembraneTest,
    answer: Words,
    unsure: Words,
) -> None:
    """Runs both automata through a window, and tests them after each round. It stops once every shot is unsure."""
    num_checks, everyone, held = first.machine.num_checks, every_byte(-1), NO_TILE
    for i, stored in enumerate(schedule.stored):
        number, offset = schedule.first + i, schedule.offsets[i]
        is_last, is_window_end = number == schedule.last, i == len(schedule.stored) - 1
        for state, machine, feed, history in (first, second):
            if len(history):
                for row in range(history.shape[1]):
                    state[row * WORDS] = history[i, row]
            else:
                held = advance_one(state, machine, events, feed, stored, offset, number, is_last, held)
        if is_last:
            _remove_syndrome(first, stored, unsure)
            _remove_syndrome(second, stored, unsure)
        if i + 1 == schedule.num_committed:
            for at in range(0, len(answer), WORDS):
                store(answer, at, load(first.state, at))

        # The shots that are unsure already get no difference, so that they do not keep the test running.
        kept, differing = load(unsure, 0) ^ everyone, every_byte(0)
        for at in range(0, (first_qubit if is_window_end else num_checks) * WORDS, WORDS):
            store(difference.state, at, (load(first.state, at) ^ load(second.state, at)) & kept)
            differing |= load(difference.state, at)
        if is_any(differing) and not is_last:
            _remove_syndrome(difference, stored, unsure)
        if is_window_end or (i + 1) % schedule.rounds_per_count == 0:
            count_recent_flips(test, i // schedule.rounds_per_count, unsure)
        if not is_any(load(unsure, 0) ^ everyone):
            return
    # With the difference removed, the two must predict the same. A block that was read out must not have stuck.
    for at in range(num_checks * WORDS, first_qubit * WORDS, WORDS):
        store(unsure, 0, load(unsure, 0) | load(difference.state, at))
    for each in (first, second):
        if len(each.machine.transfers.starts) > 1:
            store(unsure, 0, load(unsure, 0) | load(each.state, each.machine.transfers.stuck_row * WORDS))


@jit_inline
def _remove_syndrome(running: _Running, stored: int, unsure: Words) -> None:
    conclude(running.state, running.machine, stored)
    store(unsure, 0, load(unsure, 0) | load(running.machine.stuck, 0))
