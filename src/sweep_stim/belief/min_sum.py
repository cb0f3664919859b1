"""The steps of serial min-sum belief propagation. Messages are signed bytes, with 64 shots to a row.

A belief is an error's log-likelihood ratio: negative where the error has probably occurred.
"""

from __future__ import annotations

import numpy as np

from sweep_stim._base.arrays import Array, Floats, Indices, Integers, Probabilities, Words
from sweep_stim._base.jit import jit_in_place
from sweep_stim.belief import lanes
from sweep_stim.kernel.rows import WORDS, every_byte, load, store

LANES = 64
CERTAIN = 127  # The largest belief that a byte holds.
TYPICAL_PRIOR = 14  # The likeliest errors' ratio, in message units: fine steps, with room for evidence to add up.
LARGEST_INPUT = 4 * TYPICAL_PRIOR  # Caps messages, so that a belief seldom saturates its byte.
PLAIN_DOUBT = 2  # In eighths of the evidence: the released value.
_RAREST = 1e-12
_LARGEST_ODDS = -np.log(_RAREST)
_LEAST_SCALE = 0.5  # Of log-likelihood. An error with p near 1/2 would otherwise stretch all others to `CERTAIN`.


def log_odds(probabilities: Probabilities) -> Floats:
    """ln((1 - p) / p), kept finite at 0 and 1."""
    p = np.clip(probabilities, _RAREST, 1 - _RAREST)
    odds: Floats = np.log((1 - p) / p)
    return odds


def message_unit(odds: Floats) -> float:
    """The log-likelihood that a message of 1 stands for. Min-sum has no scale, so the likeliest errors set it."""
    return max(float(np.abs(odds).min(initial=_LARGEST_ODDS)), _LEAST_SCALE) / TYPICAL_PRIOR


def quantised(odds: Floats, unit: float) -> Integers:
    """Log-likelihood ratios as bytes."""
    priors: Integers = np.clip(np.round(odds / unit), -CERTAIN, CERTAIN).astype(np.int8)
    return priors


@jit_in_place
def update_constraints(
    beliefs: Words,
    base: int,
    messages: Words,
    starts: Indices,
    edges: Indices,
    nodes: Indices,
    syndrome: Words,
    low: int,
    high: int,
    backwards: int,
) -> None:
    """Constraints `low` to `high` take turns to tell their errors what the others imply, scaled by 3/4.

    Args:
        beliefs: A row for each error. It is a ring, in which `edges` count from word `base`.
        messages: A row for each edge of these constraints.
        starts, edges: The errors of each constraint.
        nodes, syndrome: `syndrome[nodes[c]]` has the parity that constraint c must have, a bit for each shot.
    """
    size, first, cap = len(beliefs), starts[low], every_byte(LARGEST_INPUT)
    for turn in range(low, high):
        constraint = low + high - 1 - turn if backwards else turn
        sign = lanes.bits_to_bytes(syndrome[nodes[constraint]])
        start, stop = starts[constraint], starts[constraint + 1]
        if stop - start == 4:
            # Every check of the cubic lattice, in one round. The same update as below, held in registers, is
            # faster. The tests compare each with a literal version.
            to = (start - first) * WORDS
            at0, at1 = _place(edges[start], base, size), _place(edges[start + 1], base, size)
            at2, at3 = _place(edges[start + 2], base, size), _place(edges[start + 3], base, size)
            a = lanes.subtract(load(beliefs, at0), load(messages, to))
            b = lanes.subtract(load(beliefs, at1), load(messages, to + WORDS))
            c = lanes.subtract(load(beliefs, at2), load(messages, to + 2 * WORDS))
            d = lanes.subtract(load(beliefs, at3), load(messages, to + 3 * WORDS))
            sign ^= a ^ b ^ c ^ d
            ab = lanes.smaller(lanes.smaller(lanes.magnitude(a), lanes.magnitude(b)), cap)
            cd = lanes.smaller(lanes.smaller(lanes.magnitude(c), lanes.magnitude(d)), cap)
            for at, incoming, partner, pair in ((at0, a, b, cd), (at1, b, a, cd), (at2, c, d, ab), (at3, d, c, ab)):
                strength = three_quarters(lanes.smaller(lanes.magnitude(partner), pair))
                _send(beliefs, at, messages, to, incoming, lanes.with_sign(strength, sign ^ incoming))
                to += WORDS
            continue
        least, second = cap, cap
        span = range(np.uint64(start), np.uint64(stop))  # Unsigned indices spare Numba's check for negative ones.
        for edge in span:
            at, to = _place(edges[edge], base, size), (np.int64(edge) - first) * WORDS
            incoming = lanes.subtract(load(beliefs, at), load(messages, to))
            strength = lanes.magnitude(incoming)
            sign ^= incoming
            second = lanes.smaller(second, lanes.larger(least, strength))
            least = lanes.smaller(least, strength)
        to_others, to_least = three_quarters(least), three_quarters(second)
        for edge in span:
            at, to = _place(edges[edge], base, size), (np.int64(edge) - first) * WORDS
            incoming = lanes.subtract(load(beliefs, at), load(messages, to))
            strength = lanes.where_equal(lanes.magnitude(incoming), least, to_least, to_others)
            _send(beliefs, at, messages, to, incoming, lanes.with_sign(strength, sign ^ incoming))


@jit_in_place
def doubt(beliefs: Words, doubts: Words, priors: Integers, strengths: Integers, base: int) -> None:
    """Moves each prior against the evidence, so that wrong domains dissolve.

    Args:
        doubts: How far each prior stands moved, to be taken back first.
        strengths: For each error, by how many eighths of the evidence. A negative one reinforces it.
    """
    for error in range(len(priors)):
        at = base + error * WORDS
        belief = load(beliefs, at)
        evidence = lanes.subtract(belief, every_byte(priors[error]))
        capped = lanes.smaller(lanes.magnitude(evidence), every_byte(LARGEST_INPUT))
        strength = lanes.eighths(capped, strengths[error])
        earlier = load(doubts, at)
        updated = lanes.add(belief, lanes.subtract(earlier, lanes.with_sign(strength, evidence)))
        store(beliefs, at, updated)
        store(doubts, at, lanes.subtract(earlier, lanes.subtract(updated, belief)))


@jit_in_place
def count_broken(
    guess: Words,
    base: int,
    starts: Indices,
    edges: Indices,
    nodes: Indices,
    syndrome: Words,
    low: int,
    high: int,
    total: Integers,
) -> None:
    """Adds to each shot's `total` how many of the constraints `low` to `high` its guess breaks.

    `guess` is a ring with a word for each error, in which `edges` count from `base`.
    """
    for first in range(low, high, CERTAIN):  # As many as a byte can count.
        counts = every_byte(0)
        for constraint in range(first, min(first + CERTAIN, high)):
            parity = syndrome[nodes[constraint]]
            for edge in range(np.uint64(starts[constraint]), np.uint64(starts[constraint + 1])):
                parity ^= guess[base + edges[edge]]  # A negative index wraps around the ring.
            counts = lanes.subtract(counts, lanes.bits_to_bytes(parity))
        lanes.add_to(total, counts)


@jit_in_place
def keep_better(guess: Words, broken: Integers, best: Words, fewest: Integers) -> bool:
    """Copies `guess` to `best` in the shots where it breaks fewer than `fewest`. Returns whether all break none.

    It clears `broken` for the next count.
    """
    better, all_explained = np.uint64(0), True
    for shot in range(LANES):
        better |= np.uint64(broken[shot] < fewest[shot]) << np.uint64(shot)
        fewest[shot], broken[shot] = min(fewest[shot], broken[shot]), 0
        all_explained &= fewest[shot] == 0
    for i in range(len(guess)):
        best[i] ^= (best[i] ^ guess[i]) & better
    return all_explained


@jit_in_place
def three_quarters(row: Array) -> Array:
    scaled: Array = lanes.subtract(row, lanes.quarter(lanes.add(row, every_byte(2))))
    return scaled


@jit_in_place
def _send(beliefs: Words, at: int, messages: Words, to: int, incoming: Array, message: Array) -> None:
    belief = lanes.add(incoming, message)
    store(beliefs, at, belief)
    store(messages, to, lanes.subtract(belief, incoming))  # Only the part that fitted is taken back out next time.


@jit_in_place
def _place(edge: int, base: int, size: int) -> int:
    """Where an edge's error is in the ring of beliefs."""
    at = base + edge * WORDS
    return at + size * (at < 0)
