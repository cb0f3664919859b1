"""Min-sum belief propagation in a sliding window, ahead of the automaton.

Messages are signed bytes, 64 shots to a row. Each error belongs to the first round that it touches. When the
window is full its older rounds' errors are decided, and the automaton sweeps what they leave unexplained.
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

WINDOW, ITERATIONS = 16, 40
_TYPICAL_PRIOR = 14  # The likeliest errors' log-likelihood ratio, in message units.
_LARGEST_INPUT = 56  # Caps messages, so that a belief seldom saturates its byte.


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
        self.variable_outputs = self.outputs_of(errors.observables, sector.flipped, with_correction).take(
            examples
        )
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
        self.graph = _Graph(
            cuts,
            used % self.num_nodes,
            starts,
            (edges - self.reach * self.num_variables).astype(np.int32),
            priors,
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
        self.beliefs = new_rows(self.slots * automaton.num_variables)
        self.doubts = new_rows(self.slots * automaton.num_variables)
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
        for round_, (template, offset) in enumerate(
            zip(stored.tolist(), offsets.tolist(), strict=True), first
        ):
            self.incoming[:] = 0
            held = add_round(self.incoming, events, automaton.feed, template, offset, held)
            detectors, metachecks = self.incoming[::WORDS], automaton.metachecks
            self.measured ^= detectors
            sums = metachecks.reduce(np.bitwise_xor, self.measured[metachecks.items], 0)
            self.syndromes[round_ % window] = np.concatenate([detectors, sums])
            self.stored[round_ % window] = template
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
        automaton, graph = self.automaton, self.automaton.graph
        beliefs = self.beliefs.view(np.int8).reshape(self.slots, -1, 64)
        for round_ in range(max(self.decided - automaton.reach + 1, 0), self.decided):
            beliefs[round_ % self.slots] = np.where(beliefs[round_ % self.slots] < 0, -127, 127)
        for round_ in range(self.decided, self.entered):
            beliefs[round_ % self.slots] = graph.priors[self.stored[round_ % automaton.window], :, None]
        self.messages[:] = self.doubts[:] = 0
        window = (self.stored, self.decided, self.entered)
        _propagate(
            graph, self.beliefs, self.doubts, self.messages, self.syndromes, *window, automaton.iterations
        )
        while self.decided < self.entered - keep:
            self._decide()

    def _decide(self) -> None:
        """Applies the oldest round's likely errors, and hands the rest of that round to the automaton."""
        automaton, round_, n = self.automaton, self.decided, self.num_checks
        first = round_ % self.slots * automaton.num_variables
        _apply_likely(
            self.beliefs[first * WORDS :],
            *automaton.shapes,
            *automaton.variable_outputs,
            self.explained,
            self.state,
        )
        left = self.syndromes[round_ % automaton.window, :n] ^ self.explained[:n]
        self.explained[:] = np.r_[self.explained[n:], np.zeros(n, np.uint64)]
        self.state[automaton.rows_of_check.items * WORDS] ^= left[automaton.rows_of_check.owners]
        if round_ < automaton.timeline.num_rounds - 1:
            kernel.sweep_round(self.state, automaton.program, round_)
        self.decided += 1


@jit
def _propagate(
    graph: _Graph,
    beliefs: Array,
    doubts: Array,
    messages: Array,
    syndromes: Array,
    stored: Array,
    start: int,
    stop: int,
    times: int,
) -> None:
    """Serial min-sum, scaled by 3/4, over the constraints of rounds `start` to `stop`."""
    starts, edges, nodes = graph.starts, graph.edges, graph.nodes
    size, per_round = len(beliefs), graph.priors.shape[1] * WORDS
    cap = rows.every_byte(_LARGEST_INPUT)
    for _ in range(times):
        for round_ in range(start, stop):
            slot = round_ % len(stored)
            sent, syndrome = messages[slot], syndromes[slot]
            first, base = starts[graph.rounds[stored[slot]]], round_ * per_round % size
            _doubt(beliefs, doubts, graph.priors[stored[slot]], base)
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
                to_others, to_least = _three_quarters(least), _three_quarters(second)
                for edge in span:
                    at = base + np.int64(edges[edge]) * WORDS
                    at += size * (at < 0)
                    message = (np.int64(edge) - first) * WORDS
                    incoming = load(sent, message)
                    strength = rows.where_equal(rows.magnitude(incoming), least, to_least, to_others)
                    belief = rows.add(incoming, rows.with_sign(strength, sign ^ incoming))
                    store(beliefs, at, belief)
                    # Only the part that fitted in the byte is taken back out next time.
                    store(sent, message, rows.subtract(belief, incoming))


@jit
def _three_quarters(row: Array) -> Array:
    out: Array = rows.subtract(row, rows.quarter(rows.add(row, rows.every_byte(2))))
    return out


@jit
def _doubt(beliefs: Array, doubts: Array, priors: Array, base: int) -> None:
    """Moves each prior against the evidence by a quarter of it, so that wrong domains dissolve."""
    for variable in range(len(priors)):
        at = base + variable * WORDS
        belief = load(beliefs, at)
        evidence = rows.subtract(belief, rows.every_byte(priors[variable]))
        strength = rows.quarter(rows.smaller(rows.magnitude(evidence), rows.every_byte(_LARGEST_INPUT)))
        doubt = load(doubts, at)
        updated = rows.add(belief, rows.subtract(doubt, rows.with_sign(strength, evidence)))
        store(beliefs, at, updated)
        store(doubts, at, rows.subtract(doubt, rows.subtract(updated, belief)))


@jit
def _apply_likely(
    beliefs: Array,
    starts: Array,
    detectors: Array,
    output_starts: Array,
    outputs: Array,
    explained: Array,
    state: Array,
) -> None:
    for variable in range(len(starts) - 1):
        shots = rows.negative_bits(load(beliefs, variable * WORDS))
        for i in range(starts[variable], starts[variable + 1]):
            explained[detectors[i]] ^= shots
        for i in range(output_starts[variable], output_starts[variable + 1]):
            state[outputs[i] * WORDS] ^= shots
