"""Belief propagation on one window of rounds, for 64 shots at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Indices, Integers, Words
from sweep_stim._base.jit import jit_in_place, jit_inline
from sweep_stim.belief import lanes
from sweep_stim.belief.graph import Graph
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
from sweep_stim.kernel.simd.rows import WORDS, Row, every_byte, load, new_rows, store


class Window(NamedTuple):
    """The state of belief propagation in one decoding window, as ring buffers over its rounds.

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
    def empty(graph: Graph, rounds: int, reach: int) -> Window:
        """Allocates a window of `rounds` rounds, for errors that each touch up to `reach` rounds.

        Its `syndromes` is only a placeholder, which the caller replaces.
        """
        per_round = graph.priors.shape[1]
        num_variables = (rounds + reach - 1) * per_round
        edges_per_round = int(np.diff(graph.starts[graph.rounds]).max())
        return Window(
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
def solve(graph: Graph, window: Window, start: int, stop: int, iterations: int) -> None:
    """Decides the errors of rounds `start` to `stop`.

    It starts afresh, because beliefs formed at the open end of an earlier window lock in wrong decisions. One run
    updates the checks forwards and a second backwards, and the two seldom go wrong together. Each shot keeps the hard
    decision with the fewest unsatisfied checks, so its result does not depend on when the other shots converge.
    """
    for i in range(len(window.latest)):
        window.latest[i] = window.decisions[i]
    for shot in range(LANES):
        window.fewest[shot] = len(graph.nodes) * (stop - start) + 1
    for backwards in range(2):
        _reset(graph, window, start, stop)
        for iteration in range(iterations + 1):
            if iteration:
                _iterate(graph, window, start, stop, backwards, iteration == 1)
            is_power_of_two = not iteration & (iteration - 1)
            if is_power_of_two or iteration == iterations:  # Counting unsatisfied checks costs about one iteration.
                all_converged = _keep_better_decisions(graph, window, start, stop)
                if all_converged:
                    return


@jit_in_place
def iterate_and_decide(graph: Graph, window: Window, start: int, stop: int, iterations: int) -> None:
    """Decides the same errors as `solve`, by one run of a fixed length whose last hard decision stands."""
    _reset(graph, window, start, stop)
    forwards = start - start  # Not a literal 0, for which Numba would compile the steps once more.
    for iteration in range(iterations):
        _iterate(graph, window, start, stop, forwards, iteration == 0)
    _decide(graph, window, start, stop, window.decisions)


@jit_in_place
def _reset(graph: Graph, window: Window, start: int, stop: int) -> None:
    """Errors that are already decided become certain, and the rest get their priors."""
    beliefs, per_round = window.beliefs, graph.priors.shape[1]
    for i in range(len(window.decisions)):
        store(beliefs, i * WORDS, lanes.with_sign(every_byte(CERTAIN), lanes.bits_to_bytes(window.decisions[i])))
        store(window.memory, i * WORDS, every_byte(0))
    for round_ in range(start, stop):
        slot, base = round_ % len(window.stored), round_ * per_round % len(window.decisions)
        priors = graph.priors[window.stored[slot]]
        for i in range(per_round):
            store(beliefs, (base + i) * WORDS, _prior(window.priors, (base + i) * WORDS, priors[i]))


@jit_in_place
def _iterate(graph: Graph, window: Window, start: int, stop: int, backwards: int, is_first: bool) -> None:
    """Makes one iteration over the window, round by round."""
    beliefs, messages, syndromes, stored = window.beliefs, window.messages, window.syndromes, window.stored
    rounds, nodes, starts, edges, priors = graph
    for turn in range(start, stop):
        round_ = start + stop - 1 - turn if backwards else turn
        slot, base = round_ % len(stored), round_ * priors.shape[1] * WORDS % len(beliefs)
        low, high = rounds[stored[slot]], rounds[stored[slot] + 1]
        round_priors, syndrome = priors[stored[slot]], syndromes[slot]
        for i in range(len(round_priors)):
            at = base + i * WORDS
            apply_memory(
                beliefs, window.memory, at, _prior(window.priors, at, round_priors[i]), every_byte(PLAIN_MEMORY)
            )
        update_checks(
            beliefs, base, messages[slot], starts, edges, nodes, syndrome, low, high, backwards, is_first, window.scales
        )


@jit_in_place
def _decide(graph: Graph, window: Window, start: int, stop: int, decision: Words) -> None:
    """Writes the hard decision on the window's rounds, and leaves the earlier rounds' entries as they are."""
    per_round = graph.priors.shape[1]
    for round_ in range(start, stop):
        base = round_ * per_round % len(decision)
        read_signs(window.beliefs, base, base + per_round, decision)


@jit_in_place
def _keep_better_decisions(graph: Graph, window: Window, start: int, stop: int) -> bool:
    """Keeps the hard decision of each shot in which it leaves fewer checks unsatisfied than any earlier one.

    Returns whether every shot has converged.
    """
    rounds, nodes, starts, edges, priors = graph
    latest, unsatisfied, per_round = window.latest, window.unsatisfied, priors.shape[1]
    _decide(graph, window, start, stop, latest)
    for round_ in range(start, stop):
        slot, base = round_ % len(window.stored), round_ * per_round % len(latest)
        low, high = rounds[window.stored[slot]], rounds[window.stored[slot] + 1]
        count_unsatisfied(latest, base, starts, edges, nodes, window.syndromes[slot], low, high, unsatisfied)
    improved = improved_lanes(unsatisfied, window.fewest)
    for i in range(len(latest)):
        window.decisions[i] ^= (window.decisions[i] ^ latest[i]) & improved
    return not window.fewest.any()


@jit_inline
def _prior(own_priors: Words, at: int, of_model: int) -> Row:
    """An error's prior in each lane: the shots' own if they have any, and otherwise the model's."""
    return load(own_priors, at) if len(own_priors) else every_byte(of_model)
