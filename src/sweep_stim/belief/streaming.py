"""Belief propagation in a sliding window, ahead of the automaton: `belief-sweep` and `local-belief-sweep`.

Each error belongs to the first round that it touches. When the window is full its older rounds' errors are
decided, and the automaton sweeps the residual syndrome.

The local form is a cellular automaton, with nothing that spans the lattice. Checks update class by class and not one by
one, the iterations are fixed in number, and the last hard decision stands. Each round decides the oldest of a short
window.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Indices, Integers, PackedBits, Words
from sweep_stim._base.jit import jit_in_place, jit_inline
from sweep_stim._base.ragged import Ragged
from sweep_stim.automaton.automaton import Automaton, BlockRun
from sweep_stim.automaton.majority import colour_greedily
from sweep_stim.automaton.options import Options
from sweep_stim.belief import lanes
from sweep_stim.belief.graph import (
    Graph,
    build_graph,
    find_metachecks,
    find_variables,
    nodes_touched,
    syndromes_off_the_lattice,
)
from sweep_stim.belief.min_sum import (
    CERTAIN,
    LANES,
    PLAIN_MEMORY,
    PLAIN_SCALES,
    apply_memory,
    count_unsatisfied,
    improved_lanes,
    read_signs,
    update_checks,
)
from sweep_stim.belief.shot_priors import ShotPriors
from sweep_stim.kernel.block import sweep_round
from sweep_stim.kernel.events import NO_TILE, Events, Feed, add_round
from sweep_stim.kernel.simd import ROW_BYTES, WORDS, Row, every_byte, load, new_rows, store, toggle
from sweep_stim.lift import LoopSector

WINDOW, ITERATIONS = 16, 32  # The released defaults, which the name `belief-sweep` stands for.

_FINAL_FACTOR = 4  # After the last round no later round is waiting, so it gets this many times the iterations.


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

    def start(self) -> BlockRun:
        return BeliefRun(self)


class BeliefRun(BlockRun):
    """One block of shots on its way through the decoding window.

    Its arrays have a word for each group of 64 shots. The groups take turns with one set of messages.

    Attributes:
        decisions, syndromes, stored: As in `RingBuffers`. Each group has its own `decisions` and `syndromes`.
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
        shared = RingBuffers.empty(self.automaton.graph, self.automaton.window, self.automaton.variables.reach)
        if self.own_priors is not None:
            shared = shared._replace(priors=new_rows(len(shared.decisions)))
            errors = self._errors_in_ring(self.own_priors)
            shared.priors.view(np.int8)[:] = CERTAIN  # An error that a round lacks cannot occur.
        for group in range(self.groups):
            if self.own_priors is not None:
                shots = np.arange(group * LANES, min((group + 1) * LANES, len(self.own_priors.priors)))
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

    def solve(self, buffers: RingBuffers) -> None:
        solve(self.automaton.graph, buffers, self.decided, self.entered, self.automaton.iterations)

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


class LocalBeliefAutomaton(BeliefAutomaton):
    """A `BeliefAutomaton` whose Tanner graph has its checks sorted into classes that can update at once.

    Attributes:
        classes: Shape (nodes,): the class of each check and metacheck. Nodes of one class share no error.
    """

    default_window, default_iterations = 2, 6

    def __init__(self, sector: LoopSector, options: Options, *, with_correction: bool) -> None:
        super().__init__(sector, options, with_correction=with_correction)
        self.classes = self._colour_nodes(sector.num_checks)
        self.graph = _class_by_class(self.graph, self.classes)

    def start(self) -> BlockRun:
        return _LocalRun(self)

    def _colour_nodes(self, num_checks: int) -> Indices:
        """Colours the nodes. Two nodes of one round share an error only if a variable touches both at the same age."""
        touched = nodes_touched(self.variables, self.metachecks, num_checks)
        age, node = np.divmod(touched.items, self.num_nodes)
        errors_of_node = Ragged.from_pairs(node, age * self.variables.count + touched.row_indices, self.num_nodes)
        return colour_greedily(errors_of_node, np.arange(self.num_nodes))


def _class_by_class(graph: Graph, classes: Indices) -> Graph:
    """Sorts each round's constraints by class. Updating a class one by one is then the same as all at once."""
    round_ = np.repeat(np.arange(len(graph.rounds) - 1), np.diff(graph.rounds))
    order = np.lexsort((classes[graph.nodes], round_))
    starts, edges = Ragged(graph.starts, graph.edges).take(order)
    return graph._replace(nodes=graph.nodes[order], starts=starts, edges=edges.astype(graph.edges.dtype))


class _LocalRun(BeliefRun):
    """A `BeliefRun` that decides one round at a time, with a fixed number of iterations."""

    def slide(self) -> None:
        self.propagate()
        self.decide_until(self.decided + 1)

    def solve(self, buffers: RingBuffers) -> None:
        is_over = self.entered == self.automaton.timeline.num_rounds
        iterations = self.automaton.iterations * (_FINAL_FACTOR if is_over else 1)
        iterate_and_decide(self.automaton.graph, buffers, self.decided, self.entered, iterations)


class RingBuffers(NamedTuple):
    """The state of belief propagation in one decoding window, with a slot for each round.

    Attributes:
        beliefs, memory: The log-likelihood ratios and their memory terms. Each has a row for each variable of each
            round, and of the earlier rounds whose errors reach into the window.
        decisions: The best hard decision so far: a word for each of those variables, with a bit for each shot.
        messages, syndromes, stored: For each round: a row for each edge, a word for each node, and the
            stored round that it repeats.
        priors: A row for each variable of each round, if the shots have priors of their own. Otherwise it is empty.
        scales: The factor by which checks scale their messages, as a row.
        latest: The latest hard decision, laid out as `decisions` is.
        unsatisfied, fewest: For each shot, how many checks the latest and the best hard decision leave unsatisfied.
    """

    beliefs: Words
    memory: Words
    decisions: Words
    messages: Words
    syndromes: Words
    stored: Indices
    priors: Words
    scales: Words
    latest: Words
    unsatisfied: Integers
    fewest: Integers

    @staticmethod
    def empty(graph: Graph, rounds: int, reach: int) -> RingBuffers:
        """Allocates them for a window of `rounds` rounds, for errors that each touch up to `reach` rounds.

        `syndromes` is only a placeholder, which the caller replaces.
        """
        per_round = graph.priors.shape[1]
        num_variables = (rounds + reach - 1) * per_round
        edges_per_round = int(np.diff(graph.starts[graph.rounds]).max())
        return RingBuffers(
            beliefs=new_rows(num_variables),
            memory=new_rows(num_variables),
            decisions=np.zeros(num_variables, np.uint64),
            messages=new_rows(rounds * edges_per_round).reshape(rounds, -1),
            syndromes=np.zeros((rounds, 0), np.uint64),
            stored=np.zeros(rounds, np.int64),
            priors=new_rows(0),
            scales=PLAIN_SCALES,
            latest=np.zeros(num_variables, np.uint64),
            unsatisfied=np.zeros(LANES, np.int64),
            fewest=np.zeros(LANES, np.int64),
        )


@jit_in_place
def solve(graph: Graph, buffers: RingBuffers, start: int, stop: int, iterations: int) -> None:
    """Decides the errors of rounds `start` to `stop`.

    It starts afresh, because beliefs formed at the open end of an earlier window lock in wrong decisions. One run
    updates the checks forwards and a second backwards, and the two seldom go wrong together. Each shot keeps the hard
    decision with the fewest unsatisfied checks, so its result does not depend on when the other shots converge.
    """
    for i in range(len(buffers.latest)):
        buffers.latest[i] = buffers.decisions[i]
    for shot in range(LANES):
        buffers.fewest[shot] = len(graph.nodes) * (stop - start) + 1
    for backwards in range(2):
        _reset(graph, buffers, start, stop)
        for iteration in range(iterations + 1):
            if iteration:
                _iterate(graph, buffers, start, stop, backwards, iteration == 1)
            is_power_of_two = not iteration & (iteration - 1)
            if is_power_of_two or iteration == iterations:  # Counting unsatisfied checks costs about one iteration.
                all_converged = _keep_better_decisions(graph, buffers, start, stop)
                if all_converged:
                    return


@jit_in_place
def iterate_and_decide(graph: Graph, buffers: RingBuffers, start: int, stop: int, iterations: int) -> None:
    """Decides the same errors as `solve`, by one run of a fixed length whose last hard decision stands."""
    _reset(graph, buffers, start, stop)
    forwards = start - start  # Not a literal 0, for which Numba would compile the steps once more.
    for iteration in range(iterations):
        _iterate(graph, buffers, start, stop, forwards, iteration == 0)
    _decide(graph, buffers, start, stop, buffers.decisions)


@jit_in_place
def _reset(graph: Graph, buffers: RingBuffers, start: int, stop: int) -> None:
    """Errors that are already decided become certain, and the rest get their priors."""
    beliefs, per_round = buffers.beliefs, graph.priors.shape[1]
    for i in range(len(buffers.decisions)):
        store(beliefs, i * WORDS, lanes.with_sign(every_byte(CERTAIN), lanes.bits_to_bytes(buffers.decisions[i])))
        store(buffers.memory, i * WORDS, every_byte(0))
    for round_ in range(start, stop):
        slot, base = round_ % len(buffers.stored), round_ * per_round % len(buffers.decisions)
        priors = graph.priors[buffers.stored[slot]]
        for i in range(per_round):
            store(beliefs, (base + i) * WORDS, _prior(buffers.priors, (base + i) * WORDS, priors[i]))


@jit_in_place
def _iterate(graph: Graph, buffers: RingBuffers, start: int, stop: int, backwards: int, is_first: bool) -> None:
    """Makes one iteration over the window, round by round."""
    beliefs, messages, syndromes, stored = buffers.beliefs, buffers.messages, buffers.syndromes, buffers.stored
    rounds, nodes, starts, edges, priors = graph
    for turn in range(start, stop):
        round_ = start + stop - 1 - turn if backwards else turn
        slot, base = round_ % len(stored), round_ * priors.shape[1] * WORDS % len(beliefs)
        low, high = rounds[stored[slot]], rounds[stored[slot] + 1]
        round_priors, syndrome = priors[stored[slot]], syndromes[slot]
        for i in range(len(round_priors)):
            at = base + i * WORDS
            apply_memory(
                beliefs, buffers.memory, at, _prior(buffers.priors, at, round_priors[i]), every_byte(PLAIN_MEMORY)
            )
        update_checks(
            beliefs,
            base,
            messages[slot],
            starts,
            edges,
            nodes,
            syndrome,
            low,
            high,
            backwards,
            is_first,
            buffers.scales,
        )


@jit_in_place
def _decide(graph: Graph, buffers: RingBuffers, start: int, stop: int, decision: Words) -> None:
    """Writes the hard decision on the window's rounds, and leaves the earlier rounds' entries as they are."""
    per_round = graph.priors.shape[1]
    for round_ in range(start, stop):
        base = round_ * per_round % len(decision)
        read_signs(buffers.beliefs, base, base + per_round, decision)


@jit_in_place
def _keep_better_decisions(graph: Graph, buffers: RingBuffers, start: int, stop: int) -> bool:
    """Keeps the hard decision of each shot in which it leaves fewer checks unsatisfied than any earlier one.

    Returns whether every shot has converged.
    """
    rounds, nodes, starts, edges, priors = graph
    latest, unsatisfied, per_round = buffers.latest, buffers.unsatisfied, priors.shape[1]
    _decide(graph, buffers, start, stop, latest)
    for round_ in range(start, stop):
        slot, base = round_ % len(buffers.stored), round_ * per_round % len(latest)
        low, high = rounds[buffers.stored[slot]], rounds[buffers.stored[slot] + 1]
        count_unsatisfied(latest, base, starts, edges, nodes, buffers.syndromes[slot], low, high, unsatisfied)
    improved = improved_lanes(unsatisfied, buffers.fewest)
    for i in range(len(latest)):
        buffers.decisions[i] ^= (buffers.decisions[i] ^ latest[i]) & improved
    return not buffers.fewest.any()


@jit_inline
def _prior(own_priors: Words, at: int, of_model: int) -> Row:
    """An error's prior in each lane: the shots' own if they have any, and otherwise the model's."""
    return load(own_priors, at) if len(own_priors) else every_byte(of_model)
