"""The belief propagation kernel. Messages are signed bytes, 64 shots to a row."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Array
from sweep_stim._base.jit import jit
from sweep_stim.belief import lanes
from sweep_stim.kernel.rows import WORDS, every_byte, load, store

TYPICAL_PRIOR = 14  # The likeliest errors' log-likelihood ratio, in message units.
_LARGEST_INPUT = 4 * TYPICAL_PRIOR  # Caps messages, so that a belief seldom saturates its byte.


class Graph(NamedTuple):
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


class Window(NamedTuple):
    """Ring buffers over the rounds in play.

    Attributes:
        beliefs, doubts: A row for each variable of each round, and of the earlier rounds that reach in.
        decisions: A word for each of those variables, with a bit for each shot.
        messages, syndromes, stored: For each round: a row for each edge, a word for each node, and the
            stored round that it repeats.
    """

    beliefs: Array
    doubts: Array
    decisions: Array
    messages: Array
    syndromes: Array
    stored: Array


@jit
def solve(graph: Graph, window: Window, start: int, stop: int, iterations: int) -> None:
    """Decides the errors of rounds `start` to `stop`.

    It starts afresh, because beliefs formed at the open end of an earlier window lock in wrong guesses. It
    tries the constraints forwards and then backwards, which seldom go wrong together. Each shot keeps the
    guess that breaks the fewest, so its result is the same whether or not the others let the loop end early.
    """
    decisions, per_round = window.decisions, graph.priors.shape[1]
    guess, fewest = decisions.copy(), np.full(64, len(graph.nodes) * (stop - start) + 1)
    for step in range(2 * (iterations + 1)):
        backwards, iteration = divmod(step, iterations + 1)
        if iteration:
            _iterate(graph, window, start, stop, backwards)
        else:
            _reset(graph, window, start, stop)
        if iteration & iteration - 1 and iteration < iterations:  # Counting costs about one iteration.
            continue
        for round_ in range(start, stop):
            base = round_ * per_round % len(guess)
            for i in range(base, base + per_round):
                guess[i] = lanes.negative_bits(load(window.beliefs, i * WORDS))
        broken, better = _count_broken(graph, window, guess, start, stop), np.uint64(0)
        for shot in range(64):
            better |= np.uint64(broken[shot] < fewest[shot]) << np.uint64(shot)
            fewest[shot] = min(fewest[shot], broken[shot])
        for i in range(len(guess)):
            decisions[i] ^= (decisions[i] ^ guess[i]) & better
        if not fewest.any():
            return


@jit
def _reset(graph: Graph, window: Window, start: int, stop: int) -> None:
    """Clears the messages. Errors that are already decided become certain, and the rest get their priors."""
    beliefs, per_round, zeros = window.beliefs, graph.priors.shape[1], every_byte(0)
    certain = every_byte(127)
    for i in range(len(window.decisions)):
        store(beliefs, i * WORDS, lanes.with_sign(certain, lanes.bits_to_bytes(window.decisions[i])))
        store(window.doubts, i * WORDS, zeros)
    for round_ in range(start, stop):
        slot, base = round_ % len(window.stored), round_ * per_round % len(window.decisions)
        priors = graph.priors[window.stored[slot]]
        for i in range(per_round):
            store(beliefs, (base + i) * WORDS, every_byte(priors[i]))
        window.messages[slot, :] = 0


@jit
def _count_broken(graph: Graph, window: Window, guess: Array, start: int, stop: int) -> Array:
    starts, edges, nodes = graph.starts, graph.edges, graph.nodes
    total, partial = np.zeros(64, np.int64), np.zeros(64, np.int8)
    for round_ in range(start, stop):
        slot, base = round_ % len(window.stored), round_ * graph.priors.shape[1] % len(guess)
        syndrome, end = window.syndromes[slot], graph.rounds[window.stored[slot] + 1]
        for first in range(graph.rounds[window.stored[slot]], end, 127):  # As many as a byte can count.
            counts = every_byte(0)
            for constraint in range(first, min(first + 127, end)):
                parity = syndrome[nodes[constraint]]
                for edge in range(starts[constraint], starts[constraint + 1]):
                    parity ^= guess[base + edges[edge]]  # A negative index wraps around the ring.
                counts = lanes.subtract(counts, lanes.bits_to_bytes(parity))
            store(partial, 0, counts)
            for shot in range(64):
                total[shot] += partial[shot]
    return total


@jit
def _iterate(graph: Graph, window: Window, start: int, stop: int, backwards: int) -> None:
    """One pass of serial min-sum, scaled by 3/4."""
    beliefs, doubts, _, messages, syndromes, stored = window
    starts, edges, nodes = graph.starts, graph.edges, graph.nodes
    size, per_round = len(beliefs), graph.priors.shape[1] * WORDS
    cap = every_byte(_LARGEST_INPUT)
    for turn in range(start, stop):
        round_ = start + stop - 1 - turn if backwards else turn
        slot = round_ % len(stored)
        sent, syndrome = messages[slot], syndromes[slot]
        first, base = starts[graph.rounds[stored[slot]]], round_ * per_round % size
        _doubt(beliefs, doubts, graph.priors[stored[slot]], base)
        low, high = graph.rounds[stored[slot]], graph.rounds[stored[slot] + 1]
        for place in range(low, high):
            constraint = low + high - 1 - place if backwards else place
            sign, least, second = lanes.bits_to_bytes(syndrome[nodes[constraint]]), cap, cap
            if starts[constraint + 1] - starts[constraint] == 4:  # The same update, held in registers.
                e, to = starts[constraint], (starts[constraint] - first) * WORDS
                at0, at1 = _place(edges[e], base, size), _place(edges[e + 1], base, size)
                at2, at3 = _place(edges[e + 2], base, size), _place(edges[e + 3], base, size)
                a = lanes.subtract(load(beliefs, at0), load(sent, to))
                b = lanes.subtract(load(beliefs, at1), load(sent, to + WORDS))
                c = lanes.subtract(load(beliefs, at2), load(sent, to + 2 * WORDS))
                d = lanes.subtract(load(beliefs, at3), load(sent, to + 3 * WORDS))
                sign ^= a ^ b ^ c ^ d
                ab = lanes.smaller(lanes.smaller(lanes.magnitude(a), lanes.magnitude(b)), cap)
                cd = lanes.smaller(lanes.smaller(lanes.magnitude(c), lanes.magnitude(d)), cap)
                for at, incoming, partner, pair in ((at0, a, b, cd), (at1, b, a, cd), (at2, c, d, ab), (at3, d, c, ab)):
                    strength = _three_quarters(lanes.smaller(lanes.magnitude(partner), pair))
                    belief = lanes.add(incoming, lanes.with_sign(strength, sign ^ incoming))
                    store(beliefs, at, belief)
                    store(sent, to, lanes.subtract(belief, incoming))
                    to += WORDS
                continue
            span = range(np.uint64(starts[constraint]), np.uint64(starts[constraint + 1]))
            for edge in span:
                at, message = _place(edges[edge], base, size), (np.int64(edge) - first) * WORDS
                incoming = lanes.subtract(load(beliefs, at), load(sent, message))
                strength = lanes.magnitude(incoming)
                sign ^= incoming
                second = lanes.smaller(second, lanes.larger(least, strength))
                least = lanes.smaller(least, strength)
            to_others, to_least = _three_quarters(least), _three_quarters(second)
            for edge in span:
                at, message = _place(edges[edge], base, size), (np.int64(edge) - first) * WORDS
                incoming = lanes.subtract(load(beliefs, at), load(sent, message))
                strength = lanes.where_equal(lanes.magnitude(incoming), least, to_least, to_others)
                belief = lanes.add(incoming, lanes.with_sign(strength, sign ^ incoming))
                store(beliefs, at, belief)
                # Only the part that fitted in the byte is taken back out next time.
                store(sent, message, lanes.subtract(belief, incoming))


@jit
def _place(edge: int, base: int, size: int) -> int:
    """Where an edge's variable is in the ring of beliefs, from the round that starts at `base`."""
    at = base + edge * WORDS
    return at + size * (at < 0)


@jit
def _three_quarters(row: Array) -> Array:
    out: Array = lanes.subtract(row, lanes.quarter(lanes.add(row, every_byte(2))))
    return out


@jit
def _doubt(beliefs: Array, doubts: Array, priors: Array, base: int) -> None:
    """Moves each prior against the evidence by a quarter of it, so that wrong domains dissolve."""
    for variable in range(len(priors)):
        at = base + variable * WORDS
        belief = load(beliefs, at)
        evidence = lanes.subtract(belief, every_byte(priors[variable]))
        strength = lanes.quarter(lanes.smaller(lanes.magnitude(evidence), every_byte(_LARGEST_INPUT)))
        doubt = load(doubts, at)
        updated = lanes.add(belief, lanes.subtract(doubt, lanes.with_sign(strength, evidence)))
        store(beliefs, at, updated)
        store(doubts, at, lanes.subtract(doubt, lanes.subtract(updated, belief)))
