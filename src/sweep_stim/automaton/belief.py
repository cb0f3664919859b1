"""Min-sum belief propagation in a sliding window, ahead of the automaton.

Messages are signed bytes, 64 shots to a row. Each error belongs to the first round that it touches. When a
round leaves the window its errors are decided, and the automaton sweeps what they leave unexplained.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._arrays import Array, Ragged, group, mask_of
from sweep_stim._jit import jit
from sweep_stim.automaton import kernel, rows
from sweep_stim.automaton.automaton import Automaton, Run
from sweep_stim.automaton.events import Events, Feed, add_round
from sweep_stim.automaton.options import Options
from sweep_stim.automaton.rows import SHOTS, WORDS, load, new_rows, store
from sweep_stim.lift import LoopSector, limits

WINDOW, ITERATIONS = 8, 32
_TYPICAL_PRIOR = 20  # The likeliest errors' log-likelihood ratio, in message units.
_LARGEST_INPUT = 63  # Caps messages, so that a belief seldom saturates its byte.


class _Graph(NamedTuple):
    """The Tanner graph of each stored round. Errors of the same shape share a variable in every round.

    Attributes:
        nodes: Which check or metacheck each constraint is, in the order of update; `rounds` cuts it by round.
        starts, edges: Each constraint's errors, as `variable - age * num_variables`.
        priors: Shape (stored rounds, variables).
    """

    rounds: Array
    nodes: Array
    starts: Array
    edges: Array
    priors: Array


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
        priors[born, variable] = np.clip(np.round(odds * _TYPICAL_PRIOR / typical), -127, 127)
        cuts = np.searchsorted(used, np.arange(num_stored + 1) * self.num_nodes)
        self.graph = _Graph(cuts, used % self.num_nodes, starts, (edges - self.reach * self.num_variables).astype(np.int32), priors)
        self.edges_per_round = int(np.diff(starts[cuts]).max())

    @property
    def bytes_per_block(self) -> int:
        per_round = self.edges_per_round + self.num_variables + self.num_nodes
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
        self.beliefs = new_rows(self.slots * automaton.num_variables)
        self.messages = new_rows(automaton.window * automaton.edges_per_round).reshape(automaton.window, -1)
        self.syndromes = np.zeros((automaton.window, automaton.num_nodes), np.uint64)
        self.measured = np.zeros(self.num_checks, np.uint64)
        self.explained = np.zeros(automaton.reach * self.num_checks, np.uint64)
        self.incoming = new_rows(self.num_checks)
        self.stored = np.zeros(automaton.window, np.int64)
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
            self.syndromes[round_ % window] = np.concatenate([detectors, sums])
            self.stored[round_ % window] = template
            self.messages[round_ % window] = 0
            beliefs = self.beliefs.view(np.int8).reshape(self.slots, -1, 64)
            beliefs[round_ % self.slots] = automaton.graph.priors[template][:, None]
            self.entered = round_ + 1
            # Each round is iterated on about equally often, however long it stays in the window.
            self._iterate(-(-automaton.iterations // window))
            if round_ < last and self.entered - self.decided == window:
                self._decide()

    def finish(self) -> Array:
        window = self.automaton.window
        while self.decided < self.entered:
            self._decide()
            if self.decided < self.entered:
                self._iterate(-(-self.automaton.iterations // window))
        return super().finish()

    def _iterate(self, times: int) -> None:
        _propagate(
            self.automaton.graph, self.beliefs, self.messages, self.syndromes, self.stored, self.decided, self.entered, times
        )

    def _decide(self) -> None:
        """Applies the oldest round's likely errors, and hands the rest of that round to the automaton."""
        automaton, round_, n = self.automaton, self.decided, self.num_checks
        first = round_ % self.slots * automaton.num_variables
        _apply_likely(self.beliefs[first * WORDS :], *automaton.shapes, *automaton.variable_outputs, self.explained, self.state)
        left = self.syndromes[round_ % automaton.window, :n] ^ self.explained[:n]
        self.explained[:] = np.r_[self.explained[n:], np.zeros(n, np.uint64)]
        self.state[automaton.rows_of_check.items * WORDS] ^= left[automaton.rows_of_check.owners]
        if round_ < automaton.timeline.num_rounds - 1:
            kernel.sweep_round(self.state, automaton.program, round_)
        self.decided += 1


@jit
def _propagate(
    graph: _Graph, beliefs: Array, messages: Array, syndromes: Array, stored: Array, start: int, stop: int, times: int
) -> None:
    """Serial min-sum, scaled by 5/8, over the constraints of rounds `start` to `stop`."""
    starts, edges, nodes = graph.starts, graph.edges, graph.nodes
    size, per_round = len(beliefs), graph.priors.shape[1] * WORDS
    cap = rows.every_byte(_LARGEST_INPUT)
    for _ in range(times):
        for round_ in range(start, stop):
            slot = round_ % len(stored)
            sent, syndrome = messages[slot], syndromes[slot]
            first, base = starts[graph.rounds[stored[slot]]], round_ * per_round % size
            for constraint in range(graph.rounds[stored[slot]], graph.rounds[stored[slot] + 1]):
                sign, least, second = rows.bits_to_bytes(syndrome[nodes[constraint]]), cap, cap
                span = range(np.uint64(starts[constraint]), np.uint64(starts[constraint + 1]))
                for edge in span:
                    at = base + np.int64(edges[edge]) * WORDS
                    at += size * (at < 0)
                    message = (np.int64(edge) - first) * WORDS
                    incoming = rows.subtract(load(beliefs, at), load(sent, message))
                    store(sent, message, incoming)
                    strength = rows.magnitude(incoming)
                    sign ^= incoming
                    second = rows.smaller(second, rows.larger(least, strength))
                    least = rows.smaller(least, strength)
                to_others, to_least = _five_eighths(least), _five_eighths(second)
                for edge in span:
                    at = base + np.int64(edges[edge]) * WORDS
                    at += size * (at < 0)
                    message = (np.int64(edge) - first) * WORDS
                    incoming = load(sent, message)
                    strength = rows.where_equal(rows.magnitude(incoming), least, to_least, to_others)
                    outgoing = rows.with_sign(strength, sign ^ incoming)
                    store(sent, message, outgoing)
                    store(beliefs, at, rows.add(incoming, outgoing))


@jit
def _five_eighths(row: Array) -> Array:
    out: Array = rows.halve(rows.add(rows.add(row, rows.halve(rows.halve(row))), rows.every_byte(1)))
    return out


@jit
def _apply_likely(
    beliefs: Array, starts: Array, detectors: Array, output_starts: Array, outputs: Array, explained: Array, state: Array
) -> None:
    for variable in range(len(starts) - 1):
        shots = rows.negative_bits(load(beliefs, variable * WORDS))
        for i in range(starts[variable], starts[variable + 1]):
            explained[detectors[i]] ^= shots
        for i in range(output_starts[variable], output_starts[variable + 1]):
            state[outputs[i] * WORDS] ^= shots
