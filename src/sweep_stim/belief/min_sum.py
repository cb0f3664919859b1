"""The steps of serial min-sum belief propagation. Messages are signed bytes, and a row of them has 64 lanes.

A belief is an error's log-likelihood ratio: it is negative where the error has probably occurred.
"""

from __future__ import annotations

import numpy as np

from sweep_stim._base.arrays import Floats, Indices, Integers, Probabilities, Words
from sweep_stim._base.jit import jit_in_place, jit_inline
from sweep_stim._base.ragged import Ragged
from sweep_stim.belief import lanes
from sweep_stim.kernel.simd import WORDS, Row, every_byte, load, prefetch, store

LANES = 64
CERTAIN = 127  # The largest belief that a byte holds.
TYPICAL_PRIOR = 14  # The prior of the likeliest errors. It allows fine steps, and leaves room for evidence to add up.
LARGEST_INPUT = 4 * TYPICAL_PRIOR  # Messages are capped, so that a belief seldom saturates its byte.
PLAIN_SCALE = 6  # Checks scale their messages by this many eighths.
PLAIN_MEMORY = 2  # `belief-sweep`'s memory term takes back this many eighths of the evidence.
PLAIN_SCALES = np.full(LANES, PLAIN_SCALE, np.int8).view(np.uint64)
_AHEAD = 64  # Edges between a prefetch and its use.
_MAX_COUNT = 127  # The most that a signed byte can count.
_RAREST = 1e-12  # Probabilities are kept this far from 0 and 1.
# `TYPICAL_PRIOR` stands for at least this log-likelihood ratio, or errors with p near 1/2 would saturate all others.
LEAST_SCALE = 0.5
_OUTLIER_RATIO = 0.8  # Boundaries and uneven gates leave the likeliest error above this share of the typical ratio.


def log_odds(probabilities: Probabilities) -> Floats:
    """ln((1 - p) / p), kept finite at 0 and 1."""
    p = np.clip(probabilities, _RAREST, 1 - _RAREST)
    odds: Floats = np.log((1 - p) / p)
    return odds


def message_unit(odds: Floats, checks: Ragged) -> float:
    """The log-likelihood that a message of 1 stands for, given each error's ratio and the checks that it flips.

    Min-sum is invariant under scaling, so the unit is chosen to give the likeliest errors `TYPICAL_PRIOR`. One bad
    qubit must not set the unit, or the priors of all the good ones would be larger than any message. So an error is
    left out if it is far likelier than the likeliest error on a typical check.
    """
    if not len(checks.items):
        return 1.0
    sizes = np.abs(odds)
    likeliest = np.full(int(checks.items.max()) + 1, np.inf)
    np.minimum.at(likeliest, checks.items, sizes[checks.row_indices])
    typical = np.median(likeliest[np.isfinite(likeliest)])
    return max(float(sizes[sizes >= _OUTLIER_RATIO * typical].min()), LEAST_SCALE) / TYPICAL_PRIOR


def quantised(odds: Floats, unit: float) -> Integers:
    """Log-likelihood ratios as bytes."""
    priors: Integers = np.clip(np.round(odds / unit), -CERTAIN, CERTAIN).astype(np.int8)
    return priors


@jit_inline
def update_checks(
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
    is_first: bool,
    scale_of_lane: Words,
) -> None:
    """Makes the min-sum update of checks `low` to `high`, one after another (the serial, or layered, schedule).

    A first pass over a check's edges finds the product of the incoming messages' signs and their two least magnitudes.
    A second pass sends each error the least magnitude among the others, scaled, and updates its belief.

    Args:
        beliefs: A row for each error. It is a ring buffer, in which `edges` count from word `base`.
        messages: A row for each edge of these checks. They lie in the order of update, in either direction, because
            memory is twice as fast when it is read upwards.
        starts, edges: The errors of each check.
        nodes, syndrome: `syndrome[nodes[c]]` has the parity that check c must have, a bit for each lane.
        is_first: No message has been sent yet, whatever `messages` holds.
        scale_of_lane: One row: the factor by which each lane scales its messages, in eighths.
    """
    size, cap, scales = len(beliefs), every_byte(LARGEST_INPUT), load(scale_of_lane, 0)
    is_sent = every_byte(0 if is_first else -1)
    one, row_words = np.uint64(1), np.uint64(WORDS)  # Unsigned indices spare Numba's test for negative ones.
    first_message, lead = np.uint64(0), -_AHEAD if backwards else _AHEAD
    for turn in range(low, high):
        check = np.uint64(low + high - 1 - turn if backwards else turn)
        own_edges = range(np.uint64(starts[check]), np.uint64(starts[check + one]))
        sign, least, second = lanes.bits_to_bytes(syndrome[np.uint64(nodes[check])]), cap, cap
        to = first_message
        ahead = np.uint64(lead if starts[check] >= _AHEAD and starts[check + one] + _AHEAD <= len(edges) else 0)
        for edge in own_edges:
            prefetch(messages, to + np.uint64(_AHEAD * WORDS))
            prefetch(beliefs, _place(edges[edge + ahead], base, size))
            incoming = lanes.subtract(load(beliefs, _place(edges[edge], base, size)), load(messages, to) & is_sent)
            store(messages, to, incoming)  # The second pass reads it from here.
            strength = lanes.magnitude(incoming)
            sign ^= incoming
            second = lanes.smaller(second, lanes.larger(least, strength))
            least = lanes.smaller(least, strength)
            to += row_words
        to_others, to_least = lanes.eighths_rounded(least, scales), lanes.eighths_rounded(second, scales)
        to, first_message = first_message, to
        for edge in own_edges:
            incoming = load(messages, to)
            strength = lanes.where_equal(lanes.magnitude(incoming), least, to_least, to_others)
            belief = lanes.add(incoming, lanes.with_sign(strength, sign ^ incoming))
            store(beliefs, _place(edges[edge], base, size), belief)
            store(messages, to, lanes.subtract(belief, incoming))  # Only the part that fitted is taken back next time.
            to += row_words


@jit_inline
def apply_memory(beliefs: Words, memory: Words, at: int, prior: Row, strengths: Row) -> None:
    """The memory term of Relay-BP (Mueller et al., arXiv:2506.01779), for the error whose rows start at word `at`.

    The evidence is the belief minus the prior. The term moves the prior against it, so that domains of wrong decisions
    dissolve. A positive strength here thus acts as a negative memory strength does in Relay-BP.

    Args:
        memory: How far the last iteration moved each prior. That move is undone first.
        strengths: By how many eighths of the evidence each lane moves it. A negative one reinforces the evidence.
    """
    belief, earlier = load(beliefs, at), load(memory, at)
    evidence = lanes.subtract(belief, prior)
    shift = lanes.eighths_rounded_down(lanes.smaller(lanes.magnitude(evidence), every_byte(LARGEST_INPUT)), strengths)
    updated = lanes.add(belief, lanes.subtract(earlier, lanes.with_sign(shift, evidence)))
    store(beliefs, at, updated)
    store(memory, at, lanes.subtract(earlier, lanes.subtract(updated, belief)))


@jit_in_place
def read_signs(beliefs: Words, low: int, high: int, decision: Words) -> None:
    """Writes the hard decision on errors `low` to `high`: a word each, with a bit for each lane that is negative."""
    for error in range(np.uint64(low), np.uint64(high)):
        decision[error] = lanes.negative_bits(load(beliefs, error * np.uint64(WORDS)))


@jit_in_place
def count_unsatisfied(
    decision: Words,
    base: int,
    starts: Indices,
    edges: Indices,
    nodes: Indices,
    syndrome: Words,
    low: int,
    high: int,
    total: Integers,
) -> None:
    """Adds to each lane's `total` how many of the checks `low` to `high` its hard decision leaves unsatisfied.

    `decision` is a ring buffer with a word for each error, in which `edges` count from `base`.
    """
    for first in range(low, high, _MAX_COUNT):
        counts = every_byte(0)
        for check in range(first, min(first + _MAX_COUNT, high)):
            parity = syndrome[nodes[check]]
            for edge in range(np.uint64(starts[check]), np.uint64(starts[check + 1])):
                parity ^= decision[base + edges[edge]]  # A negative index wraps around the ring.
            counts = lanes.subtract(counts, lanes.bits_to_bytes(parity))
        lanes.add_to(total, counts)


@jit_in_place
def improved_lanes(unsatisfied: Integers, fewest: Integers) -> np.uint64:
    """A bit for each lane with fewer unsatisfied checks than ever. It updates `fewest`, and clears `unsatisfied`."""
    improved = np.uint64(0)
    for lane in range(LANES):
        improved |= np.uint64(unsatisfied[lane] < fewest[lane]) << np.uint64(lane)
        fewest[lane], unsatisfied[lane] = min(fewest[lane], unsatisfied[lane]), 0
    return improved


@jit_inline
def _place(edge: int, base: int, size: int) -> int:
    """The offset, in words, of an edge's error in the ring buffer of beliefs."""
    at = base + edge * WORDS
    return at + size * (at < 0)
