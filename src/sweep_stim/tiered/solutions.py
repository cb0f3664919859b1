"""From the hard decisions of belief propagation to each shot's lightest solution: completing, comparing, searching."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Floats, Indices, Integers, Mask, Words
from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.ragged import Ragged
from sweep_stim.belief.min_sum import LANES, TYPICAL_PRIOR
from sweep_stim.kernel.simd import lowest_bit
from sweep_stim.tiered.comparison import Clusters, Variables, keep_lighter, weight_of
from sweep_stim.tiered.exact_search import DEEPEST, Effort, Tree, lighten
from sweep_stim.tiered.ordered_statistics import OUT_OF_MEMORY, SOLVED, Elimination, complete

_FEW_ERRORS = 3  # Solutions with up to this many typical errors get a search of their own.


class Answers(NamedTuple):
    """What a ladder knows of each shot in one window. Make it with `empty`.

    Attributes:
        solutions: A bit for each variable: the lightest solution so far.
        is_solved: Whether there is one.
        num_solutions: How many of the latest rung's solutions agreed with the lightest so far.
        gaps: By how much the latest rung found a solution with other observables to be heavier, or infinity.
        earlier_gaps: The same, over the rungs before it.
        weights: The weight of the committed errors, if that was asked for. Gaps and weights are in `Problem.unit`s.
        rung: The number of the latest rung that has answered, or -1.
        needed_last_solver: Whether no small completion was enough.
    """

    solutions: Words
    is_solved: Mask
    num_solutions: Integers
    gaps: Floats
    earlier_gaps: Floats
    weights: Floats
    rung: Indices
    needed_last_solver: Mask

    @staticmethod
    def empty(solutions: Words) -> Answers:
        """`solutions` is zeros of the right shape."""
        shots = len(solutions)
        gaps, earlier_gaps = np.full((2, shots), np.inf)
        counts, rung = np.zeros(shots, np.int64), np.full(shots, -1)
        is_solved = np.zeros(shots, np.bool_)
        return Answers(
            solutions, is_solved, counts, gaps, earlier_gaps, np.zeros(shots), rung, np.zeros(shots, np.bool_)
        )


class Lanes(NamedTuple):
    """What a run leaves. Each lane has a shot, a hard decision and unsatisfied checks, and a byte of each row."""

    shots: Indices
    decisions: Words
    unsatisfied: Words
    beliefs: Integers
    priors: Integers


class CompletionLimits(NamedTuple):
    """The first two are as for `ordered_statistics.complete`, and the others as for `comparison.keep_lighter`."""

    checks_per_row: int
    most_steps: int
    largest_cluster: int
    skips_harmless: bool


@jit_in_place
def absorb_lanes(
    variables: Variables,
    variables_of_check: Ragged,
    run: Lanes,
    picked: Indices,
    limits: CompletionLimits,
    answers: Answers,
    elimination: Elimination,
    clusters: Clusters,
) -> int:
    """Completes and compares the picked lanes. Returns how many were done before the elimination ran out of room."""
    checks_per_row, most_steps, largest_cluster, skips_harmless = limits
    for done, lane in enumerate(picked):
        shot, solution, unsatisfied = run.shots[lane], run.decisions[lane], run.unsatisfied[lane]
        beliefs, priors, best = run.beliefs[lane::LANES], run.priors[lane::LANES], answers.solutions[shot]
        status = complete(
            variables.checks,
            variables_of_check,
            beliefs,
            unsatisfied,
            solution,
            checks_per_row,
            most_steps,
            elimination,
        )
        if status == OUT_OF_MEMORY:
            return done
        if status == SOLVED:
            if answers.is_solved[shot]:
                gap = keep_lighter(
                    best, solution, variables, variables_of_check, priors, skips_harmless, largest_cluster, clusters
                )
                answers.gaps[shot] = min(answers.gaps[shot], gap)
                answers.num_solutions[shot] -= gap < np.inf
            else:
                for word in range(len(best)):
                    best[word] = solution[word]
            answers.is_solved[shot] = True
            answers.num_solutions[shot] += 1
    return len(picked)


@jit_in_place
def search_and_test(
    variables: Variables,
    variables_of_check: Ragged,
    priors: Integers,
    shots: Indices,
    members: int,
    effort: Effort,
    test: tuple[int, int, float],
    answers: Answers,
    stands: Mask,
    tree: Tree,
) -> None:
    """Runs the exact search on each shot's solution, and marks those that stand. `Ensemble` explains the test."""
    least_agreeing, quorum, wide_gap = test
    for place, shot in enumerate(shots):
        if answers.is_solved[shot]:
            own_priors = priors[place * members :: LANES]
            gap, is_exhaustive = lighten(
                answers.solutions[shot], variables, variables_of_check, own_priors, effort, tree
            )
            # Every run can settle on five errors where two would do, and a search under so loose a bound gets lost.
            for count in range(2, _FEW_ERRORS + 1 if effort.most_errors and not is_exhaustive else 0):
                few = Effort(DEEPEST, effort.steps, 0.0, effort.span, (count + 0.5) * TYPICAL_PRIOR)
                gap = min(
                    gap, lighten(answers.solutions[shot], variables, variables_of_check, own_priors, few, tree)[0]
                )
            answers.gaps[shot] = min(answers.gaps[shot], gap)
            needed = least_agreeing if answers.gaps[shot] == np.inf else quorum
            is_agreed = answers.num_solutions[shot] >= needed and answers.gaps[shot] >= wide_gap
            stands[shot] = is_exhaustive or is_agreed


@jit_in_place
def search_wider(
    variables: Variables,
    variables_of_check: Ragged,
    priors: Integers,
    shots: Indices,
    effort: Effort,
    solutions: Words,
    gaps: Floats,
    tree: Tree,
) -> None:
    """Searches with ever wider margins, until it meets another logical class or runs out of steps."""
    for lane, shot in enumerate(shots):
        for margin in range(TYPICAL_PRIOR, DEEPEST * TYPICAL_PRIOR // 2, TYPICAL_PRIOR):
            wider = Effort(effort.most_errors, effort.steps, min(margin, gaps[shot] + 1.0), effort.span, np.inf)
            gap, is_exhaustive = lighten(
                solutions[lane], variables, variables_of_check, priors[lane::LANES], wider, tree
            )
            gaps[shot] = min(gaps[shot], gap)
            if gaps[shot] <= margin or not is_exhaustive:
                break


@jit_in_place
def weigh(variables: Variables, priors: Integers, solutions: Words, shots: Indices, members: int, out: Floats) -> None:
    for place, shot in enumerate(shots):
        out[shot] = 0
        for word in range(solutions.shape[1]):
            bits = solutions[shot, word]
            while bits and 64 * word + lowest_bit(bits) < variables.num_committed:
                out[shot] += weight_of(64 * word + lowest_bit(bits), variables, priors[place * members :: LANES])
                bits &= bits - np.uint64(1)
