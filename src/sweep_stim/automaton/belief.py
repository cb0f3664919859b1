"""Min-sum belief propagation in a sliding window, ahead of the automaton.

Each error belongs to the first round that it touches. When the window is full its older rounds' errors are
decided, and the automaton sweeps what they leave unexplained.
"""

from __future__ import annotations

import numpy as np

from sweep_stim._arrays import Array, Ragged, group, mask_of
from sweep_stim._jit import jit
from sweep_stim.automaton import kernel
from sweep_stim.automaton.automaton import Automaton, Run
from sweep_stim.automaton.events import Events, Feed, add_round
from sweep_stim.automaton.min_sum import TYPICAL_PRIOR, Graph, Window, solve
from sweep_stim.automaton.options import Options
from sweep_stim.automaton.rows import SHOTS, WORDS, new_rows
from sweep_stim.lift import LoopSector, limits

WINDOW, ITERATIONS = 16, 40


class BeliefAutomaton(Automaton):
    block_shots = 64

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
        self.variable_outputs = self.outputs_of(errors.observables, sector.flipped, with_correction).take(examples)
        self.rows_of_check = Ragged.from_pairs(sector.sources, np.arange(self.num_checks), n)

        self.metachecks = _metachecks(sector, self.shapes.xor(np.arange(self.reach * n) % n))
        self.num_nodes = n + self.metachecks.num_rows
        touched = _nodes_touched(self.shapes, self.metachecks, n, self.reach).take(variable)
        age, node = np.divmod(touched.items, self.num_nodes)
        constraint = (born[touched.owners] + age) * self.num_nodes + node
        edges = (self.reach - age) * self.num_variables + variable[touched.owners]
        constraints = Ragged.from_pairs(constraint, edges, num_stored * self.num_nodes).xor()
        used = np.flatnonzero(constraints.sizes)
        starts, edges = constraints.take(used)

        p = np.clip(errors.probabilities, 1e-12, 1 - 1e-12)
        odds = np.log((1 - p) / p)
        typical = max(float(np.abs(odds).min()), 0.5)
        priors = np.full((num_stored, self.num_variables), 127, np.int8)
        priors[born, variable] = np.clip(np.round(odds * TYPICAL_PRIOR / typical), -127, 127)
        cuts = np.searchsorted(used, np.arange(num_stored + 1) * self.num_nodes)
        self.graph = Graph(
            cuts, used % self.num_nodes, starts, (edges - self.reach * self.num_variables).astype(np.int32), priors
        )
        self.edges_per_round = int(np.diff(starts[cuts]).max())

    @property
    def bytes_per_block(self) -> int:
        per_round = self.edges_per_round + 2 * self.num_variables + self.num_nodes
        return super().bytes_per_block + 64 * per_round * (self.window + self.reach)

    def start(self) -> Run:
        return _BeliefRun(self)


def _metachecks(sector: LoopSector, projected: Ragged) -> Ragged:
    """The checks around each ridge, whose true values sum to zero. Those that some error breaks are left out."""
    ridges = sector.skeleton.levels[1]
    metachecks = ridges.transposed(int(ridges.items.max()) + 1).xor(sector.sources)
    broken = projected.through(metachecks.transposed(sector.num_checks)).xor().items
    return metachecks.take(~mask_of(broken, metachecks.num_rows))


def _nodes_touched(shapes: Ragged, metachecks: Ragged, n: int, reach: int) -> Ragged:
    """The checks and metachecks that each shape flips, as `age * nodes + node`.

    A metacheck sums its checks' detectors over all rounds so far, so it is no new data.
    """
    age, check = np.divmod(np.arange(reach * n), n)
    nodes = n + metachecks.num_rows
    touched = shapes.xor(age * nodes + check)
    at = metachecks.transposed(n)
    for until in range(reach - 1):
        so_far = shapes.xor(np.where(age <= until, check, -1))
        touched = touched.beside(so_far.through(at).xor(), until * nodes + n)
    return touched


class _BeliefRun(Run):
    automaton: BeliefAutomaton

    def __init__(self, automaton: BeliefAutomaton) -> None:
        super().__init__(automaton)
        self.num_checks = automaton.rows_of_check.num_rows
        self.slots = automaton.window + automaton.reach - 1
        variables = self.slots * automaton.num_variables
        self.window = Window(
            beliefs=new_rows(variables),
            doubts=new_rows(variables),
            decisions=np.zeros(variables, np.uint64),
            messages=new_rows(automaton.window * automaton.edges_per_round).reshape(automaton.window, -1),
            syndromes=np.zeros((automaton.window, automaton.num_nodes), np.uint64),
            stored=np.zeros(automaton.window, np.int64),
        )
        self.measured = np.zeros(self.num_checks, np.uint64)
        self.explained = np.zeros(automaton.reach * self.num_checks, np.uint64)
        self.incoming = new_rows(self.num_checks)
        self.entered = self.decided = 0

    def feed(self, events: Events, first: int, stored: Array, offsets: Array) -> None:
        automaton, held = self.automaton, -SHOTS
        window, last = automaton.window, automaton.timeline.num_rounds - 1
        for round_, (template, offset) in enumerate(zip(stored.tolist(), offsets.tolist(), strict=True), first):
            self.incoming[:] = 0
            held = add_round(self.incoming, events, automaton.feed, template, offset, held)
            detectors, metachecks = self.incoming[::WORDS], automaton.metachecks
            self.measured ^= detectors
            sums = metachecks.reduce(np.bitwise_xor, self.measured[metachecks.items], 0)
            self.window.syndromes[round_ % window] = np.concatenate([detectors, sums])
            self.window.stored[round_ % window] = template
            self.entered = round_ + 1
            if round_ < last and self.entered - self.decided == window:
                self._solve_window(keep=window // 4)

    def finish(self) -> Array:
        self._solve_window(keep=0)
        return super().finish()

    def _solve_window(self, keep: int) -> None:
        """Decides all but the newest `keep` rounds, whose errors later rounds may explain better.

        It starts afresh each time: beliefs formed at the open end of a window lock in wrong guesses.
        """
        automaton, window = self.automaton, self.window
        beliefs = window.beliefs.view(np.int8).reshape(self.slots, -1, 64)
        decisions = window.decisions.view(np.uint8).reshape(self.slots, -1, 8)
        for round_ in range(max(self.decided - automaton.reach + 1, 0), self.decided):
            bits = np.unpackbits(decisions[round_ % self.slots], axis=1, bitorder="little")
            beliefs[round_ % self.slots] = np.where(bits, -127, 127)
        for round_ in range(self.decided, self.entered):
            beliefs[round_ % self.slots] = automaton.graph.priors[window.stored[round_ % automaton.window], :, None]
        window.messages[:] = window.doubts[:] = 0
        solve(automaton.graph, window, self.decided, self.entered, automaton.iterations)
        while self.decided < self.entered - keep:
            self._decide()

    def _decide(self) -> None:
        """Applies the oldest round's likely errors, and hands the rest of that round to the automaton."""
        automaton, round_, n = self.automaton, self.decided, self.num_checks
        first = round_ % self.slots * automaton.num_variables
        _apply_likely(
            self.window.decisions[first:], *automaton.shapes, *automaton.variable_outputs, self.explained, self.state
        )
        left = self.window.syndromes[round_ % automaton.window, :n] ^ self.explained[:n]
        self.explained[:] = np.r_[self.explained[n:], np.zeros(n, np.uint64)]
        self.state[automaton.rows_of_check.items * WORDS] ^= left[automaton.rows_of_check.owners]
        if round_ < automaton.timeline.num_rounds - 1:
            kernel.sweep_round(self.state, automaton.program, round_)
        self.decided += 1


@jit
def _apply_likely(
    decisions: Array,
    starts: Array,
    detectors: Array,
    output_starts: Array,
    outputs: Array,
    explained: Array,
    state: Array,
) -> None:
    for variable in range(len(starts) - 1):
        shots = decisions[variable]
        for i in range(starts[variable], starts[variable + 1]):
            explained[detectors[i]] ^= shots
        for i in range(output_starts[variable], output_starts[variable + 1]):
            state[outputs[i] * WORDS] ^= shots
