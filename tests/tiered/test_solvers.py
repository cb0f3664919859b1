"""Ordered statistics, the comparison of solutions and the exact search, against linear algebra and brute force."""

import numpy as np
import pytest
from helpers import circuit, model
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

from sweep_stim._base.arrays import pack, unpack
from sweep_stim._base.gf2 import Span
from sweep_stim._base.ragged import Ragged
from sweep_stim.kernel.layouts import as_words
from sweep_stim.lift import lift
from sweep_stim.tiered.comparison import Clusters, Variables, keep_lighter
from sweep_stim.tiered.exact_search import Effort, Tree, lighten
from sweep_stim.tiered.ordered_statistics import NO_LIMIT, SOLVED, TOO_LARGE, Elimination, Solver, complete
from sweep_stim.tiered.walls import Peeling


def words(bits):
    return as_words(pack(np.array([bits], np.uint8)), len(bits))[0]


def bits_of(packed, count):
    return unpack(packed.view(np.uint8), count)


def columns_of(matrix):
    return Ragged.from_lists(map(np.flatnonzero, matrix.T))


def as_mask(bits):
    return sum(1 << int(i) for i in np.flatnonzero(bits))


@given(st.integers(0, 2**32), st.integers(1, 90), st.integers(1, 140), st.sampled_from([0.03, 0.1, 0.5]))
def test_the_solver_meets_a_syndrome_exactly_if_anything_does(seed, num_checks, num_variables, density):
    random = np.random.default_rng(seed)
    matrix = (random.random((num_checks, num_variables)) < density).astype(int)
    solver = Solver(columns_of(matrix), num_checks, random.integers(-128, 128, num_variables).astype(np.int8))
    span = Span(map(as_mask, matrix.T))
    for syndrome in (random.integers(0, 2, num_checks), matrix @ random.integers(0, 2, num_variables) % 2) * 2:
        solution = words([0] * num_variables)
        is_solved = solver.solve(words(syndrome), solution)
        assert is_solved == (as_mask(syndrome) in span)
        assert np.array_equal(matrix @ bits_of(solution, num_variables) % 2, syndrome * is_solved)


RING = Ragged.from_lists([[i, (i + 1) % 12] for i in range(12)]).mod2()


@pytest.mark.parametrize(("reliability", "expected"), [([9] * 12, [0, 1, 2, 3]), ([90] * 4 + [-2] * 8, range(4, 12))])
def test_the_solver_goes_the_least_reliable_way_round_a_ring(reliability, expected):
    solution = words([0] * 12)
    assert Solver(RING, 12, np.array(reliability, np.int8)).solve(words(np.isin(range(12), [0, 4])), solution)
    assert np.flatnonzero(bits_of(solution, 12)).tolist() == list(expected)


def test_a_completion_past_either_limit_flips_nothing():
    matrix, work = (RING.compact(), RING.transposed(12).compact()), Elimination.empty(12, 12)
    reliability, unsatisfied = np.full(24, 9, np.int8)[::2], words(np.isin(range(12), [0, 5]))
    for limits, status in [((2, NO_LIMIT), TOO_LARGE), ((NO_LIMIT, 4), TOO_LARGE), ((12, 12), SOLVED)]:
        solution = words([0] * 12)
        assert complete(*matrix, reliability, unsatisfied, solution, *limits, work) == status
        assert bits_of(solution, 12).sum() == 5 * (status == SOLVED)


@given(st.integers(0, 2**32), st.sampled_from([2, NO_LIMIT]), st.booleans())
def test_the_lighter_side_of_each_cluster_is_kept(seed, largest_cluster, skips_harmless):
    random, count = np.random.default_rng(seed), 80
    matrix = (random.random((70, count)) < 0.03).astype(int)
    weights, flips, is_open = random.uniform(-3, 30, count), random.random(count) < 0.1, random.random(count) < 0.05
    priors = np.round(weights).astype(np.int8)
    own_priors = np.where(random.random(count) < 0.2, priors - 5, priors).astype(np.int8)
    variables = Variables(
        columns_of(matrix).compact(), weights, priors, 7 * flips.astype(np.int64), is_open, words(flips | is_open), 50
    )
    a, b = random.random((2, count)) < 0.2

    expected, gaps, differing = a.copy(), [np.inf], np.flatnonzero(a ^ b)
    labels = connected_components(matrix[:, differing].T @ matrix[:, differing])[1]
    for cluster in (differing[labels == label] for label in set(labels)):
        if skips_harmless and not (flips | is_open)[cluster].any():
            continue
        gain = np.where(own_priors == priors, weights, own_priors)[cluster] @ np.where(a[cluster], 1, -1)
        expected[cluster] ^= gain > 0
        if cluster.min() < 50 and (
            flips[cluster].sum() % 2 or is_open[cluster].any() or len(cluster) > largest_cluster
        ):
            gaps.append(abs(gain))

    best = words(a)
    gap = keep_lighter(
        best,
        words(b),
        variables,
        columns_of(matrix.T).compact(),
        own_priors.repeat(2)[::2],
        skips_harmless,
        largest_cluster,
        Clusters.empty(70, count),
    )
    assert np.array_equal(bits_of(best, count), expected) and gap == pytest.approx(min(gaps))


@given(st.integers(0, 2**32), st.sampled_from([0.15, 0.3, 0.5]), st.sampled_from([0.0, 10.0, 40.0]))
def test_the_exact_search_finds_the_lightest_solution_and_its_gap(seed, density, margin):
    random, num_checks, count = np.random.default_rng(seed), 7, 12
    matrix = (random.random((num_checks, count)) < density).astype(int)
    matrix[random.integers(num_checks, size=count), np.arange(count)] = 1
    weights, flips = random.uniform(4, 30, count), random.integers(0, 2, (2, count))
    priors, is_open = np.round(weights).astype(np.int8), np.zeros(count, np.bool_)
    effects = flips[0] + 2 * flips[1]
    variables = Variables(columns_of(matrix).compact(), weights, priors, effects, is_open, words(effects > 0), count)
    by_check, tree = columns_of(matrix.T).compact(), Tree.empty(num_checks, count)
    everything = np.arange(2**count)[:, None] >> np.arange(count) & 1

    for size in range(1, 6):  # One tree serves them all, so each search must leave it clean.
        known = random.permutation(count) < size
        solutions = everything[(everything @ matrix.T % 2 == matrix @ known % 2).all(axis=1)]
        lightest = solutions[np.argmin(solutions @ weights)]
        rivals = solutions[((solutions ^ lightest) @ flips.T % 2).any(axis=1)]
        # The search never adds to a solution, so it need not meet a rival that holds a smaller solution.
        is_minimal = (solutions @ (1 - rivals.T) == 0).sum(axis=0) == 1
        excess = rivals @ weights - lightest @ weights
        true_gap, to_minimal = excess.min(initial=np.inf), excess[is_minimal].min(initial=np.inf)

        found, effort = words(known), Effort(8, 2**30, margin, num_checks)
        gap, is_exhaustive = lighten(found, variables, by_check, priors.repeat(2)[::2], effort, tree)
        assert is_exhaustive and np.array_equal(bits_of(found, count), lightest)
        assert true_gap - 1e-9 <= gap and min(gap, margin) <= to_minimal + 1e-9


@pytest.mark.parametrize(("lattice", "size"), [("cubic", 12), ("bcc", 6), ("hypercubic", 5), ("open-cubic", 5)])
def test_peeling_fills_any_wall_and_nothing_else(lattice, size):
    cells = lift(model(circuit(lattice, size, 1))).loop_sectors[0].qubits.detectors
    matrix = cells.matrix(cells.items.max() + 1).T
    peeling, wall = (
        Peeling(cells, matrix.shape[0]),
        matrix @ np.random.default_rng(1).integers(0, 2, cells.num_rows) % 2,
    )
    solution = words([0] * cells.num_rows)
    assert peeling.solve(words(wall), solution)
    assert np.array_equal(matrix @ bits_of(solution, cells.num_rows) % 2, wall)
    wall[np.argmax(matrix.sum(axis=1))] ^= 1
    assert not peeling.solve(words(wall), solution)
