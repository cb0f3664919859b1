"""`belief-sweep`: belief propagation in a sliding window, ahead of the automaton.

Each error belongs to the first round that it touches. When the window is full its older rounds' errors are
decided, and the automaton sweeps the residual syndrome.
"""

from __future__ import annotations

import numpy as np

from sweep_stim._base.arrays import Indices, PackedBits, Words
from sweep_stim._base.jit import jit_in_place
from sweep_stim.automaton.automaton import Automaton
from sweep_stim.automaton.options import Options
from sweep_stim.automaton.run import Run
from sweep_stim.belief.graph import build_graph, find_metachecks, find_variables, syndromes_off_the_lattice
from sweep_stim.belief.min_sum import CERTAIN, LANES
from sweep_stim.belief.shot_priors import ShotPriors
from sweep_stim.belief.streaming.solve import Window, solve
from sweep_stim.kernel.run.block import sweep_round
from sweep_stim.kernel.run.events import NO_TILE, Events, Feed, add_round
from sweep_stim.kernel.simd.rows import ROW_BYTES, WORDS, load, new_rows, toggle
from sweep_stim.lift import LoopSector

WINDOW, ITERATIONS = 16, 32  # The released defaults, which the name `belief-sweep` stands for.


class BeliefAutomaton(Automaton):
    """An automaton that sweeps the residual syndrome which belief propagation leaves in each round."""

    default_window, default_iterations = WINDOW, ITERATIONS

    def __init__(self, sector: LoopSector, options: Options, *, with_correction: bool) -> None:
        super().__init__(sector, options, with_correction=with_correction)
        self.window = min(options.window or self.default_window, sector.timeline.num_rounds)
        self.iterations = int(options.iterations or self.default_iterations)
        self.variables = find_variables(sector)
        self.metachecks = find_metachecks(sector)
        self.graph = build_graph(sector, self.variables, self.metachecks)
        self.num_nodes = sector.num_checks + self.metachecks.num_rows
        self.edges_per_round = int(np.diff(self.graph.starts[self.graph.rounds]).max())

        # The window reads each check once, though a colour code's automaton has a row for it in two lattices.
        self.feed = Feed.of(sector.timeline.detectors)
        self.rows_of_check = sector.rows_of_check
        outputs = self.outputs_of(sector.errors.observables, sector.qubits_of_error, with_correction)
        self.outputs_of_variable = outputs.take(self.variables.examples)
        uncorrected = syndromes_off_the_lattice(sector).take(self.variables.examples)
        self.uncorrected_of_variable = uncorrected.keep(np.full(len(uncorrected.items), with_correction))

    @property
    def bytes_per_block(self) -> int:
        rows_per_round = self.variables.count + self.num_nodes
        return super().bytes_per_block + ROW_BYTES * rows_per_round * (self.window + self.variables.reach)

    @property
    def scratch_bytes(self) -> int:
        rows_per_round = self.edges_per_round + 2 * self.variables.count
        return ROW_BYTES * rows_per_round * (self.window + self.variables.reach)

    def start(self) -> Run:
        return WindowRun(self)


class WindowRun(Run):
    """One block of shots on its way through the decoding window.

    Its arrays have a word for each group of 64 shots. The groups take turns with one set of messages.

    Attributes:
        decisions, syndromes, stored: The ring buffers of `Window`. Each group has its own `decisions` and `syndromes`.
        slots: How many rounds `decisions` holds: the window's, and the earlier ones whose errors reach into it.
        measured: Shape (checks, groups): the sum of each check's detectors so far.
        decided_flips: The detectors that decided errors flip in the rounds to come, as `age * checks + check`.
        uncorrected: Shape (checks, groups): the checks that decided errors flip and the correction does not, because
            those errors are on no qubit. A shot with any such check fails, if a correction was asked for.
        own_priors: The priors of the block's shots, if they have their own. Set it before the first round.
        entered, decided: How many rounds have come in, and how many have gone on to the automaton.
    """

    automaton: BeliefAutomaton

    def __init__(self, automaton: BeliefAutomaton) -> None:
        super().__init__(automaton)
        self.num_checks = automaton.rows_of_check.num_rows
        self.slots = automaton.window + automaton.variables.reach - 1
        self.decisions = np.zeros((WORDS, self.slots * automaton.variables.count), np.uint64)
        self.syndromes = np.zeros((WORDS, automaton.window, automaton.num_nodes), np.uint64)
        self.stored = np.zeros(automaton.window, np.int64)
        self.measured = np.zeros((self.num_checks, WORDS), np.uint64)
        self.decided_flips = np.zeros((automaton.variables.reach * self.num_checks, WORDS), np.uint64)
        self.uncorrected = np.zeros_like(self.measured)
        self.own_priors: ShotPriors | None = None
        self.groups = self.entered = self.decided = 0

    def feed(self, events: Events, first: int, stored: Indices, offsets: Indices) -> None:
        automaton, held = self.automaton, NO_TILE
        self.groups = -(-events.shots // LANES)
        for stored_round, offset in zip(stored.tolist(), offsets.tolist(), strict=True):
            incoming = new_rows(self.num_checks)
            held = add_round(incoming, events, automaton.feed, stored_round, offset, held)
            self._enter(incoming.reshape(-1, WORDS), stored_round)
            if self.entered < automaton.timeline.num_rounds and self.entered - self.decided == automaton.window:
                self.slide()

    def finish(self) -> PackedBits:
        self.propagate()
        self.decide_until(self.entered)
        failed: PackedBits = super().finish() | np.bitwise_or.reduce(self.uncorrected).view(np.uint8)
        return failed

    def slide(self) -> None:
        """Decides all but the newest quarter of a full window, whose errors later rounds may explain better."""
        self.propagate()
        self.decide_until(self.entered - self.automaton.window // 4)

    def propagate(self) -> None:
        """Fills in `decisions` for the rounds in the window."""
        # One window's working memory serves each group of 64 shots in turn.
        shared = Window.empty(self.automaton.graph, self.automaton.window, self.automaton.variables.reach)
        if self.own_priors is not None:
            shared = shared._replace(priors=new_rows(len(shared.decisions)))
            errors = self._errors_in_ring(self.own_priors)
            shared.priors.view(np.int8)[:] = CERTAIN  # An error that a round lacks cannot occur.
        for group in range(self.groups):
            if self.own_priors is not None:
                shots = np.arange(group * LANES, min((group + 1) * LANES, len(self.own_priors.units)))
                self.own_priors.fill(shared.priors, errors, shots)
            decisions, syndromes = self.decisions[group], self.syndromes[group]
            self.solve(shared._replace(decisions=decisions, syndromes=syndromes, stored=self.stored))

    def _errors_in_ring(self, priors: ShotPriors) -> Indices:
        """For each variable in the ring buffer, its index among the errors of `priors`, or -1."""
        variables, timeline = self.automaton.variables, self.automaton.timeline
        errors = np.full((self.slots, variables.count), -1)
        for round_ in range(self.decided, self.entered):
            stored, offsets = timeline.rounds(round_, round_ + variables.reach)
            detectors = np.full((variables.reach, self.num_checks), -1)
            detectors[: len(stored)] = timeline.detectors[stored] + offsets[:, None]
            errors[round_ % self.slots] = priors.find(variables.shapes.relabelled(detectors.ravel()))
        return errors.ravel()

    def solve(self, window: Window) -> None:
        solve(self.automaton.graph, window, self.decided, self.entered, self.automaton.iterations)

    def decide_until(self, stop: int) -> None:
        """Commits the hard decision of each round before `stop`, and hands its residual syndrome to the automaton."""
        automaton, state, num_variables = self.automaton, self.state.reshape(-1, WORDS), self.automaton.variables.count
        for round_ in range(self.decided, stop):
            first = round_ % self.slots * num_variables
            errors = self.decisions[:, first : first + num_variables].T.copy()
            _toggle_each(errors, *automaton.variables.shapes, self.decided_flips)
            _toggle_each(errors, *automaton.outputs_of_variable, state)
            _toggle_each(errors, *automaton.uncorrected_of_variable, self.uncorrected)
            detectors = self.syndromes[:, round_ % automaton.window, : self.num_checks].T
            residual = np.ascontiguousarray(detectors ^ self.decided_flips[: self.num_checks])
            _toggle_each(residual, *automaton.rows_of_check, state)
            self.decided_flips = np.concatenate([self.decided_flips[self.num_checks :], np.zeros_like(residual)])
            if round_ < automaton.timeline.num_rounds - 1:
                sweep_round(self.state, automaton.program, round_)
            self.decided += 1

    def _enter(self, detectors: Words, stored: int) -> None:
        """Puts a round's detectors, of shape (checks, groups), and its metachecks in the window."""
        metachecks, slot = self.automaton.metachecks, self.entered % self.automaton.window
        self.measured ^= detectors
        sums = metachecks.reduce(np.bitwise_xor, self.measured[metachecks.items], 0)
        self.syndromes[:, slot] = np.concatenate([detectors, sums]).T
        self.stored[slot] = stored
        self.entered += 1


@jit_in_place
def _toggle_each(sources: Words, starts: Indices, items: Indices, targets: Words) -> None:
    """XORs each source row into the target rows that are listed for it."""
    for source in range(len(starts) - 1):
        for i in range(starts[source], starts[source + 1]):
            toggle(targets, items[i] * WORDS, load(sources, source * WORDS))
