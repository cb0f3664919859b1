"""The test that ends a rung: two solutions agree if no connected cluster of their difference can flip an observable.

Two solutions of one syndrome differ by sets of errors that flip no detector. Each connected cluster of the difference
is such a set by itself. So the lighter side of each cluster can be kept, whatever the other clusters do (Jones,
arXiv:2408.12135), and each cluster can be judged where it lies, however large the lattice is.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Floats, Hashes, Indices, Integers, Mask, Words
from sweep_stim._base.jit import jit_in_place, jit_inline
from sweep_stim._base.ragged import Ragged
from sweep_stim.kernel.simd import lowest_bit

TIE = 1e-6  # Weights that are this close are equal, whatever the order in which they were summed.


class Variables(NamedTuple):
    """The errors of one window. The first ones are those that the window commits to.

    Attributes:
        checks: The detectors of each that lie in the window.
        weights, priors: Each one's log-likelihood ratio in message units: exactly, and as a byte.
        effects: A hash of the observables that each flips. That of a set of them is the XOR of their hashes.
        is_open: Which ones also flip detectors beyond the window.
        open_or_logical: A bit for each one that is open or flips an observable. A difference without any is harmless.
    """

    checks: Ragged
    weights: Floats
    priors: Integers
    effects: Hashes
    is_open: Mask
    open_or_logical: Words
    num_committed: int


class Clusters(NamedTuple):
    """The memory for splitting a difference into clusters.

    Attributes:
        unvisited: A bit for each variable of the difference that is in no cluster yet.
        cluster: The variables of the latest cluster.
        is_visited: Which checks that cluster has reached. It is left clean.
    """

    unvisited: Words
    cluster: Indices
    is_visited: Integers

    @staticmethod
    def empty(num_checks: int, num_variables: int) -> Clusters:
        unvisited = np.zeros(num_variables // 64 + 1, np.uint64)
        return Clusters(unvisited, np.zeros(num_variables + 1, np.uint32), np.zeros(num_checks, np.uint8))


@jit_in_place
def keep_lighter(
    best: Words,
    candidate: Words,
    variables: Variables,
    variables_of_check: Ragged,
    priors: Integers,
    skips_harmless: bool,
    largest_cluster: int,
    clusters: Clusters,
) -> float:
    """Replaces each cluster of `best` by the candidate's where that is lighter.

    Args:
        priors: The shot's own byte for each variable, which correlated reweighting may have changed.
        skips_harmless: Looks only at the clusters with one of `variables.open_or_logical`, which is far quicker.
        largest_cluster: A cluster with more variables than this is a disagreement, whatever it flips.

    Returns:
        The least difference in weight across a cluster on which they disagree, or infinity if they agree. They disagree
        on a cluster that reaches the committed variables, and that flips an observable, leaves the window or is too
        large to tell.
    """
    unvisited, gap = clusters.unvisited, np.inf
    for word in range(len(best)):
        unvisited[word] = best[word] ^ candidate[word]
    for word in range(len(best)):
        seeds = variables.open_or_logical[word] if skips_harmless else ~np.uint64(0)
        while unvisited[word] & seeds:
            size = _grow_cluster(
                64 * word + lowest_bit(unvisited[word] & seeds), variables.checks, variables_of_check, clusters
            )
            gain, effect, is_open, is_committed = 0.0, 0, False, False
            for variable in clusters.cluster[:size]:
                weight = weight_of(variable, variables, priors)
                gain += weight if best[variable >> 6] & _bit(variable) else -weight
                effect ^= variables.effects[variable]
                is_open |= variables.is_open[variable]
                is_committed |= variable < variables.num_committed
            if gain > TIE:
                for variable in clusters.cluster[:size]:
                    best[variable >> 6] ^= _bit(variable)
            if is_committed and (effect != 0 or is_open or size > largest_cluster):
                gap = min(gap, abs(gain))
    return gap


@jit_inline
def weight_of(variable: int, variables: Variables, priors: Integers) -> float:
    """The model's exact weight, unless the shot has a prior of its own, which is known only as a byte."""
    return float(variables.weights[variable] if priors[variable] == variables.priors[variable] else priors[variable])


@jit_inline
def _grow_cluster(seed: int, checks_of_variable: Ragged, variables_of_check: Ragged, clusters: Clusters) -> int:
    """Lists the unvisited variables that shared checks join to `seed`, by breadth-first search. Returns how many."""
    (check_starts, checks), (starts, variables) = checks_of_variable, variables_of_check
    unvisited, cluster, is_visited = clusters
    unvisited[seed >> 6] ^= _bit(seed)
    cluster[0], size, done = seed, 1, 0
    while done < size:
        for check in checks[check_starts[cluster[done]] : check_starts[cluster[done] + 1]]:
            if not is_visited[check]:
                is_visited[check] = 1
                for edge in range(np.uint64(starts[check]), np.uint64(starts[check + 1])):
                    variable = variables[edge]
                    if unvisited[np.uint64(variable >> 6)] & _bit(variable):
                        unvisited[variable >> 6] ^= _bit(variable)
                        cluster[size] = variable
                        size += 1
        done += 1
    for variable in cluster[:size]:
        for check in checks[check_starts[variable] : check_starts[variable + 1]]:
            is_visited[check] = 0
    return size


@jit_inline
def _bit(variable: int) -> np.uint64:
    """A variable's bit within its word."""
    return np.uint64(1) << np.uint64(variable & 63)
