"""Belief propagation on any Tanner graph. Each of the 64 lanes is one member of an ensemble, working on one shot.

The loops over the iterations are in Python, so that Ctrl-C stops a run on even the largest graph.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Indices, Integers, Words
from sweep_stim._base.grouping import scramble
from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.ragged import Ragged
from sweep_stim.belief import lanes
from sweep_stim.belief.min_sum import (
    LANES,
    PLAIN_MEMORY,
    PLAIN_SCALE,
    PLAIN_SCALES,
    apply_memory,
    count_unsatisfied,
    improved_lanes,
    read_signs,
    update_checks,
)
from sweep_stim.kernel.simd import ROW_BYTES, WORDS, every_byte, load, new_rows, store


class _Kind(NamedTuple):
    """A kind of member of an ensemble. All four numbers are in eighths.

    Attributes:
        least_memory, most_memory: The range of the memory strengths, which differ from error to error as in Relay-BP.
            None is negative: members that reinforce their evidence freeze into wrong domains on a large lattice.
        prior_spread: How far its priors may differ from the model's.
        scale: The factor by which its checks scale their messages. Dense graphs need the smaller ones.
    """

    least_memory: int = 0
    most_memory: int = 4
    prior_spread: int = 2
    scale: int = PLAIN_SCALE


# The members take these kinds in turn, so a kind that is listed more often has more members.
_KINDS = (
    _Kind(least_memory=PLAIN_MEMORY, most_memory=PLAIN_MEMORY, prior_spread=0),
    _Kind(prior_spread=1),
    _Kind(prior_spread=1),
    _Kind(scale=5),
    _Kind(prior_spread=1),
    _Kind(scale=5),
    _Kind(scale=4),
    _Kind(scale=3),
)
_TABLE_ROWS = 128  # Each error is hashed to one of this many rows of strengths, which stay in the fastest cache.
_DECISION_PERIOD = 4  # Iterations between hard decisions, each of which costs about half an iteration.


class TannerGraph(NamedTuple):
    """Parity checks on variables, in the order of update.

    The variables of check c are `edges[starts[c] : starts[c + 1]]`, and must sum to entry `nodes[c]` of the syndrome.
    """

    starts: Indices
    edges: Indices
    nodes: Indices
    num_variables: int

    @staticmethod
    def of(variables_of_check: Ragged, nodes: Indices, num_variables: int) -> TannerGraph:
        """The graph of these checks, in this order, without those that have no variable."""
        is_used = variables_of_check.sizes > 0
        return TannerGraph(*variables_of_check.take(is_used).compact(), nodes[is_used], num_variables)


class Members(NamedTuple):
    """What makes the members of an ensemble differ, in eighths. Make it with `members_of`.

    Attributes:
        strengths, spreads: Tables of rows: the strength of the memory term, and the change of the prior.
        scales: One row: the factor by which checks scale their messages.
    """

    strengths: Words
    spreads: Words
    scales: Words


@functools.cache
def members_of(count: int, seed: int) -> Members:
    """Lane i is member `i % count`. The first has `belief-sweep`'s settings, and the others follow from `seed`."""
    member = np.arange(LANES) % count
    draws = scramble((seed << 32) + np.arange(_TABLE_ROWS)[:, None] * LANES + member)
    low, high, spread, scales = np.array(_KINDS)[member % len(_KINDS)].T
    strengths = low + draws % (high - low + 1)
    spreads = (draws >> 32) % (2 * spread + 1) - spread
    return Members(*(table.astype(np.int8).ravel().view(np.uint64) for table in (strengths, spreads, scales)))


class MinSum:
    """Runs min-sum on graphs up to a given size, one after another, in the same memory.

    A run takes a syndrome with a word for each node and a bit for each lane. A lane's result depends on no other lane.

    Attributes:
        priors: A row for each variable, which the caller fills in. Every run starts from it.
        beliefs: A row for each variable: the result of the latest run.
        fewest: How many checks each lane of the latest ensemble left unsatisfied.
    """

    def __init__(self, num_variables: int, num_edges: int) -> None:
        self.priors, self.beliefs, self._current, self._memory = (new_rows(num_variables) for _ in range(4))
        self._messages = new_rows(num_edges)
        self._decision = np.zeros(num_variables, np.uint64)
        self._unsatisfied, self.fewest = np.zeros((2, LANES), np.int64)

    @staticmethod
    def bytes_needed(num_variables: int, num_edges: int) -> int:
        return ROW_BYTES * (4 * num_variables + num_edges) + 8 * num_variables

    def set_priors(self, priors: Integers) -> None:
        """Gives every lane the same priors, a byte for each variable."""
        _repeat_in_lanes(priors, self.priors)

    def run(self, graph: TannerGraph, syndrome: Words, iterations: int, *, backwards: bool) -> None:
        """Runs min-sum with no memory term, which converges fastest where decoding is easy."""
        size = graph.num_variables * WORDS
        self.beliefs[:size] = self.priors[:size]
        for iteration in range(iterations):
            _iterate(self.beliefs, self._messages, *graph[:3], syndrome, int(backwards), iteration == 0, PLAIN_SCALES)

    def run_ensemble(
        self,
        graph: TannerGraph,
        syndrome: Words,
        members: Members,
        iterations: int,
        *,
        backwards: bool,
        enough: int = 0,
    ) -> None:
        """Min-sum with memory terms. Each lane keeps its first beliefs that leave the fewest checks unsatisfied.

        A lane is done once it leaves at most `enough` checks unsatisfied, and the run ends when all lanes are done.
        """
        self.fewest[:] = len(graph.nodes) + enough + 1
        for done in range(0, iterations, _DECISION_PERIOD):
            rows, stop = (self._current, self._memory, self.priors, self._messages), done + _DECISION_PERIOD
            _iterate_with_memory(*rows, *graph, syndrome, *members, int(backwards), done, min(stop, iterations))
            counts = self._unsatisfied, self.fewest
            if _keep_better_beliefs(self._current, self.beliefs, self._decision, *graph, syndrome, *counts, enough):
                return

    def hard_decision(self, num_variables: int) -> Words:
        """A word for each variable, with a bit for each lane whose belief is negative. The next run overwrites it."""
        read_signs(self.beliefs, 0, num_variables, self._decision)
        return self._decision


@jit_in_place
def _iterate(
    beliefs: Words,
    messages: Words,
    starts: Indices,
    edges: Indices,
    nodes: Indices,
    syndrome: Words,
    backwards: int,
    is_first: bool,
    scales: Words,
) -> None:
    """Updates every check. With a base of 0 and unsigned edges, the compiler drops the ring buffer's arithmetic."""
    update_checks(beliefs, 0, messages, starts, edges, nodes, syndrome, 0, len(nodes), backwards, is_first, scales)


@jit_in_place
def _iterate_with_memory(
    beliefs: Words,
    memory: Words,
    priors: Words,
    messages: Words,
    starts: Indices,
    edges: Indices,
    nodes: Indices,
    num_variables: int,
    syndrome: Words,
    strengths: Words,
    spreads: Words,
    scales: Words,
    backwards: int,
    first: int,
    stop: int,
) -> None:
    for iteration in range(first, stop):
        _move_priors(beliefs, memory, priors, strengths, spreads, num_variables, iteration == 0)
        _iterate(beliefs, messages, starts, edges, nodes, syndrome, backwards, iteration == 0, scales)


@jit_in_place
def _repeat_in_lanes(values: Integers, rows: Words) -> None:
    for i in range(len(values)):
        store(rows, i * WORDS, every_byte(values[i]))


@jit_in_place
def _move_priors(
    beliefs: Words, memory: Words, priors: Words, strengths: Words, spreads: Words, count: int, is_first: bool
) -> None:
    """In the first iteration, sets the beliefs to each member's own priors. In later ones, applies its memory term."""
    for variable in range(count):
        at, mixed = variable * WORDS, variable * 0x9E3779B1 & 0xFFFFFFFF
        drawn = ((mixed ^ mixed >> 15) * 0x2C1B3C6D >> 25) % _TABLE_ROWS * WORDS  # A multiplicative hash.
        prior = load(priors, at)
        prior = lanes.add(prior, lanes.eighths_rounded(lanes.magnitude(prior), load(spreads, drawn)))
        if is_first:
            store(beliefs, at, prior)
            store(memory, at, every_byte(0))
        else:
            apply_memory(beliefs, memory, at, prior, load(strengths, drawn))


@jit_in_place
def _keep_better_beliefs(
    beliefs: Words,
    best: Words,
    decision: Words,
    starts: Indices,
    edges: Indices,
    nodes: Indices,
    num_variables: int,
    syndrome: Words,
    unsatisfied: Integers,
    fewest: Integers,
    enough: int,
) -> bool:
    """Copies the beliefs of each lane that is not done, if they leave fewer checks unsatisfied than any before.

    Returns whether every lane is now done.
    """
    read_signs(beliefs, 0, num_variables, decision)
    count_unsatisfied(decision, 0, starts, edges, nodes, syndrome, 0, len(nodes), unsatisfied)
    for lane in range(LANES):
        if fewest[lane] <= enough:
            unsatisfied[lane] = fewest[lane]
    improved = lanes.bits_to_bytes(improved_lanes(unsatisfied, fewest))
    for at in range(0, num_variables * WORDS, WORDS):
        kept = load(best, at)
        store(best, at, kept ^ ((kept ^ load(beliefs, at)) & improved))
    num_done = 0
    for lane in range(LANES):
        num_done += fewest[lane] <= enough
    return num_done == LANES
