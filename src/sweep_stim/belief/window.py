"""Min-sum belief propagation in a sliding window, ahead of the automaton.

Each error belongs to the first round that it touches. When the window is full its older rounds' errors are
decided, and the automaton sweeps what they leave unexplained.
"""

from __future__ import annotations

import numpy as np

from sweep_stim._base import limits
from sweep_stim._base.arrays import Array, mask_of
from sweep_stim._base.grouping import group
from sweep_stim._base.jit import jit
from sweep_stim._base.ragged import Ragged
from sweep_stim.automaton.automaton import Automaton
from sweep_stim.automaton.options import Options
from sweep_stim.automaton.run import Run
from sweep_stim.belief.min_sum import TYPICAL_PRIOR, Graph, Window, solve
from sweep_stim.kernel import program as kernel
from sweep_stim.kernel.events import Events, Feed, add_round
from sweep_stim.kernel.rows import SHOTS, WORDS, load, new_rows, toggle
from sweep_stim.lift import LoopSector

WINDOW, ITERATIONS = 16, 32


class BeliefAutomaton(Automaton):
    def __init__(self, sector: LoopSector, options: Options, *, with_correction: bool) -> None:
        super().__init__(sector, options, with_correction=with_correction)
        self.window = min(options.window or WINDOW, sector.timeline.num_rounds)
        self.iterations = int(options.iterations or ITERATIONS)
        self.feed = Feed.of(sector.timeline.detectors)
        errors, n = sector.errors, sector.num_checks
        num_stored = len(sector.timeline.detectors)
        flips = errors.detectors
        born = flips.items[flips.starts[:-1]] // n
        shapes = errors._replace(detectors=Ragged(flips.starts, flips.items - born[flips.owners] * n))
        examples, variable = group(shapes.hashes())
        order = shapes.detectors.take(examples).sort_order()
        examples, variable = examples[order], np.argsort(order)[variable]
        self.num_variables = len(examples)
        self.shapes = shapes.detectors.take(examples)
        self.reach = int(self.shapes.items.max()) // n + 1
        limits.enforce(self.reach, 16, "rounds in one error, for belief propagation")
        self.variable_outputs = self.outputs_of(errors.observables, sector.qubits_of_error, with_correction).take(
            examples
        )
        self.rows_of_check = Ragged.from_pairs(sector.sources, np.arange(self.num_checks), n)

        self.metachecks = _metachecks(sector, self.shapes.relabelled_mod2(np.arange(self.reach * n) % n))
        self.num_nodes = n + self.metachecks.num_rows
        touched = _nodes_touched(self.shapes, self.metachecks, n, self.reach).take(variable)
        age, node = np.divmod(touched.items, self.num_nodes)
        constraint = (born[touched.owners] + age) * self.num_nodes + node
        edges = (self.reach - age) * self.num_variables + variable[touched.owners]
        constraints = Ragged.from_pairs(constraint, edges, num_stored * self.num_nodes).mod2()
        used = np.flatnonzero(constraints.sizes)
        cuts = np.searchsorted(used, np.arange(num_stored + 1) * self.num_nodes)
        starts, edges = constraints.take(used)

        p = np.clip(errors.probabilities, 1e-12, 1 - 1e-12)
        odds = np.log((1 - p) / p)
        typical = max(float(np.abs(odds).min()), 0.5)
        priors = np.full((num_stored, self.num_variables), 127, np.int8)
        priors[born, variable] = np.clip(np.round(odds * TYPICAL_PRIOR / typical), -127, 127)
        self.graph = Graph(
            cuts, used % self.num_nodes, starts, (edges - self.reach * self.num_variables).astype(np.int32), priors
        )
        self.edges_per_round = int(np.diff(starts[cuts]).max())

    @property
    def bytes_per_block(self) -> int:
        per_round = self.num_variables + self.num_nodes
        return super().bytes_per_block + 64 * per_round * (self.window + self.reach)

    @property
    def scratch_bytes(self) -> int:
        return 64 * (self.edges_per_round + 2 * self.num_variables) * (self.window + self.reach)

    def start(self) -> Run:
        return _BeliefRun(self)


def _metachecks(sector: LoopSector, projected: Ragged) -> Ragged:
    """The checks around each ridge, whose true values sum to zero. Those that some error breaks are left out."""
    ridges = sector.skeleton.levels[1]
    metachecks = ridges.transposed(int(ridges.items.max()) + 1).relabelled_mod2(sector.sources)
    broken = projected.through(metachecks.transposed(sector.num_checks)).mod2().items
    return metachecks.take(~mask_of(broken, metachecks.num_rows))


def _nodes_touched(shapes: Ragged, metachecks: Ragged, n: int, reach: int) -> Ragged:
    """The checks and metachecks that each shape flips, as `age * nodes + node`.

    A metacheck sums its checks' detectors over all rounds so far, so it is no new data.
    """
    age, check = np.divmod(np.arange(reach * n), n)
    nodes = n + metachecks.num_rows
    touched = shapes.relabelled_mod2(age * nodes + check)
    at = metachecks.transposed(n)
    for until in range(reach - 1):
        so_far = shapes.relabelled_mod2(np.where(age <= until, check, -1))
        touched = touched.beside(so_far.through(at).mod2(), until * nodes + n)
    return touched


class _BeliefRun(Run):
    """Its arrays have a word for each 64 shots. Those groups take turns with one set of messages."""

    automaton: BeliefAutomaton

    def __init__(self, automaton: BeliefAutomaton) -> None:
        super().__init__(automaton)
        self.num_checks = automaton.rows_of_check.num_rows
        self.slots = automaton.window + automaton.reach - 1
        self.decisions = np.zeros((WORDS, self.slots * automaton.num_variables), np.uint64)
        self.syndromes = np.zeros((WORDS, automaton.window, automaton.num_nodes), np.uint64)
        self.stored = np.zeros(automaton.window, np.int64)
        self.measured = np.zeros((self.num_checks, WORDS), np.uint64)
        self.explained = np.zeros((automaton.reach * self.num_checks, WORDS), np.uint64)
        self.groups = self.entered = self.decided = 0

    def feed(self, events: Events, first: int, stored: Array, offsets: Array) -> None:
        automaton, held = self.automaton, -SHOTS
        window, metachecks = automaton.window, automaton.metachecks
        self.groups = -(-events.shots // 64)
        for round_, (template, offset) in enumerate(zip(stored.tolist(), offsets.tolist(), strict=True), first):
            incoming = new_rows(self.num_checks)
            held = add_round(incoming, events, automaton.feed, template, offset, held)
            detectors = incoming.reshape(-1, WORDS)
            self.measured ^= detectors
            sums = metachecks.reduce(np.bitwise_xor, self.measured[metachecks.items], 0)
            self.syndromes[:, round_ % window] = np.concatenate([detectors, sums]).T
            self.stored[round_ % window] = template
            self.entered = round_ + 1
            if self.entered < automaton.timeline.num_rounds and self.entered - self.decided == window:
                self._solve_window(keep=window // 4)

    def finish(self) -> Array:
        self._solve_window(keep=0)
        return super().finish()

    def _solve_window(self, keep: int) -> None:
        """Decides all but the newest `keep` rounds, whose errors later rounds may explain better."""
        automaton = self.automaton
        beliefs, doubts = (new_rows(self.slots * automaton.num_variables) for _ in range(2))
        messages = new_rows(automaton.window * automaton.edges_per_round).reshape(automaton.window, -1)
        for i in range(self.groups):
            window = Window(beliefs, doubts, self.decisions[i], messages, self.syndromes[i], self.stored)
            solve(automaton.graph, window, self.decided, self.entered, automaton.iterations)
        while self.decided < self.entered - keep:
            self._decide()

    def _decide(self) -> None:
        """Applies the oldest round's likely errors, and hands the rest of that round to the automaton."""
        automaton, round_, n = self.automaton, self.decided, self.num_checks
        state, first = self.state.reshape(-1, WORDS), round_ % self.slots * automaton.num_variables
        decisions = self.decisions[:, first : first + automaton.num_variables].T.copy()
        _toggle_each(decisions, *automaton.shapes, self.explained)
        _toggle_each(decisions, *automaton.variable_outputs, state)
        left = np.ascontiguousarray(self.syndromes[:, round_ % automaton.window, :n].T ^ self.explained[:n])
        _toggle_each(left, *automaton.rows_of_check, state)
        self.explained = np.concatenate([self.explained[n:], np.zeros_like(left)])
        if round_ < automaton.timeline.num_rounds - 1:
            kernel.sweep_round(self.state, automaton.program, round_)
        self.decided += 1


@jit
def _toggle_each(sources: Array, starts: Array, items: Array, targets: Array) -> None:
    """XORs each source row into the target rows that are listed for it."""
    for source in range(len(starts) - 1):
        for target in items[starts[source] : starts[source + 1]]:
            toggle(targets, target * WORDS, load(sources, source * WORDS))
