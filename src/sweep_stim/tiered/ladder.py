"""The rungs of belief propagation. In each decoding window, a shot climbs until different runs agree.

Every rung takes the same steps, with longer runs or a larger ensemble than the one before:

1. The other sectors get a first guess, which reweights the errors that they share with this one.
2. Min-sum updates the checks in time order (forwards), and then afresh in reverse order (backwards). Each member of
   the ensemble has a lane.
3. Each hard decision is completed by ordered statistics, if a small completion is enough.
4. The solutions are compared cluster by cluster, and the lighter side of each cluster is kept. Plain min-sum skips the
   clusters that can neither flip an observable nor leave the window.

A shot's answer stands once a rung gives it two solutions, and none that disagree. That of plain min-sum must also pass
the membrane test in `model/coverage`. After the top rung the lightest stands. The last solver is ordered statistics
with a far larger limit. It gets only the shots for which no rung, up to the top one's forward run, has found a
solution, and gets them again after the backward run.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Floats, Indices, Integers, Mask, Words
from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.ragged import Ragged
from sweep_stim.belief.ensemble import MinSum, members_of
from sweep_stim.belief.min_sum import LANES
from sweep_stim.belief.shot_priors import ShotPriors
from sweep_stim.kernel.simd.repack import by_bit, by_lane, new_shots
from sweep_stim.kernel.simd.rows import WORDS
from sweep_stim.kernel.simd.words import lowest_bit
from sweep_stim.tiered.model.windows import SideInformation, Variables, Window, WindowSize
from sweep_stim.tiered.reweighting import penalise, reweighted_priors
from sweep_stim.tiered.settings import LAST_SOLVER, QUICK_BELIEF, LadderSettings, Rung
from sweep_stim.tiered.solvers.comparison import Clusters, keep_lighter, weight_of
from sweep_stim.tiered.solvers.ordered_statistics import NO_LIMIT, OUT_OF_MEMORY, SOLVED, Elimination, complete

_SOLVER_BYTES_PER_DETECTOR, _SOLVER_BYTES_PER_VARIABLE = 160, 16  # In `Elimination` and `Clusters`.


class Shots(NamedTuple):
    """Some shots, as one window sees them.

    Attributes:
        syndromes, side_syndromes: A bit for each shot and detector: of the window, and of its side information.
        own_priors, error_of_variable: The shots' own priors, if they have any, and where each variable is among those.
    """

    syndromes: Words
    side_syndromes: Words
    own_priors: ShotPriors | None
    error_of_variable: Indices


class Answers(NamedTuple):
    """What is known of each shot in one window.

    Attributes:
        solutions: A bit for each variable: the lightest solution so far.
        is_solved: Whether there is one.
        num_solutions: How many solutions the latest rung has found.
        gaps: The least difference in weight where one of those disagreed with the lightest so far. It is infinite if
            they all agreed.
        earlier_gaps: The same, over the rungs before it.
        tiers: The tier of the latest rung.
    """

    solutions: Words
    is_solved: Mask
    num_solutions: Integers
    gaps: Floats
    earlier_gaps: Floats
    tiers: Indices


class _Run(NamedTuple):
    """What a run leaves. Each lane has a shot, a hard decision and unsatisfied checks, and a byte of each row."""

    shot_of_lane: Indices
    decisions: Words
    unsatisfied: Words
    beliefs: Integers
    priors: Integers


class _Limits(NamedTuple):
    """The first two are as for `ordered_statistics.complete`, and the others as for `comparison.keep_lighter`."""

    checks_per_row: int
    most_steps: int
    largest_cluster: int
    skips_harmless: bool


class Ladder:
    """Climbs the rungs in one window after another.

    Args:
        small_area: As for `LadderSettings.rungs`.
        size: The size of the largest window.
        largest_cluster: As for `comparison.keep_lighter`.
        last_checks_per_row: The most checks that a row of the last solver may sum.
    """

    def __init__(
        self,
        settings: LadderSettings,
        small_area: int,
        size: WindowSize,
        largest_cluster: int,
        last_checks_per_row: int,
    ) -> None:
        self._settings, self._rungs, self._largest_cluster = settings, settings.rungs(small_area), largest_cluster
        self._small_area = small_area
        self._last_limits = _Limits(last_checks_per_row, NO_LIMIT, NO_LIMIT, False)
        self._min_sum = MinSum(size.variables, size.edges)
        self._elimination = Elimination.empty(size.detectors, size.variables)
        self._clusters = Clusters.empty(size.detectors, size.variables)

    @staticmethod
    def bytes_needed(size: WindowSize) -> int:
        solvers = _SOLVER_BYTES_PER_DETECTOR * size.detectors + _SOLVER_BYTES_PER_VARIABLE * size.variables
        return MinSum.bytes_needed(size.variables, size.edges) + solvers

    def climb(self, window: Window, shots: Shots) -> Answers:
        """Solves a window for each shot."""
        count = len(shots.syndromes)
        answers = Answers(
            solutions=new_shots(count, window.graph.num_variables),
            is_solved=np.zeros(count, np.bool_),
            num_solutions=np.zeros(count, np.int64),
            gaps=np.full(count, np.inf),
            earlier_gaps=np.full(count, np.inf),
            tiers=np.zeros(count, np.uint8),
        )
        climbing = np.arange(count)
        for number, rung in enumerate(self._rungs):
            answers.earlier_gaps[climbing] = np.minimum(answers.earlier_gaps, answers.gaps)[climbing]
            answers.num_solutions[climbing], answers.gaps[climbing], answers.tiers[climbing] = 0, np.inf, rung.tier
            is_top = number == len(self._rungs) - 1
            for shot_of_lane in _rows_of_lanes(climbing, rung.members_per_order):
                self._reweight(window, shots, shot_of_lane, rung.side_iterations)
                priors = self._min_sum.priors
                self._run_both_ways(window, shots, shot_of_lane, rung, priors, answers, seed=number, is_top=is_top)
            all_agree = np.isinf(answers.gaps[climbing])
            stands = all_agree & (answers.num_solutions[climbing] >= 2)
            # With no small area, one or two errors with hooks cover half of a membrane, so that tells nothing.
            if rung.tier == QUICK_BELIEF and self._small_area:
                stands[stands] = ~window.coverage.covers_half(answers.solutions, climbing[stands])
            climbing = climbing[~stands]
        return answers

    def search_for_alternatives(self, window: Window, shots: Shots, answers: Answers) -> None:
        """One more rung for every shot, in which the errors of its answer are made unlikely (arXiv:2601.17757).

        What it finds is compared under the true priors, and may narrow the gap or even replace the answer.
        """
        rung, size = self._settings.alternative_search, window.graph.num_variables * WORDS
        penalties = np.resize(np.array(self._settings.alternative_penalties, np.int8), LANES).view(np.uint64)
        for shot_of_lane in _rows_of_lanes(np.flatnonzero(answers.is_solved), rung.members_per_order):
            self._reweight(window, shots, shot_of_lane, rung.side_iterations)
            true_priors = self._min_sum.priors[:size].copy()
            penalise(self._min_sum.priors[:size], by_bit(answers.solutions, shot_of_lane), penalties)
            self._run_both_ways(window, shots, shot_of_lane, rung, true_priors, answers, seed=len(self._rungs))

    def weigh(self, window: Window, shots: Shots, solutions: Words) -> Floats:
        """The weight of the committed variables of each solution, in message units."""
        weights = np.zeros(len(solutions))
        for shot_of_lane in _rows_of_lanes(np.arange(len(solutions)), 1):
            self._reweight(window, shots, shot_of_lane, self._settings.side_iterations)
            priors = self._min_sum.priors.view(np.int8)
            _weigh_lanes(window.variables, priors, solutions, shot_of_lane, weights)
        return weights

    def guess_side(self, side: SideInformation, syndromes: Words) -> Words:
        """Each shot's hard decision on the variables of a window's side information."""
        count = side.graph.num_variables
        guesses = new_shots(len(syndromes), count)
        for start in range(0, len(guesses), LANES):
            shots = np.arange(start, min(start + LANES, len(guesses)))
            self._propagate_side(side, syndromes, shots, self._settings.side_iterations)
            by_lane(self._min_sum.hard_decision(count), count, guesses[start : start + LANES])
        return guesses

    def _reweight(self, window: Window, shots: Shots, shot_of_lane: Indices, side_iterations: int) -> None:
        """Step 1, which sets each lane's priors."""
        side, min_sum = window.side, self._min_sum
        if len(side.priors_given):
            self._propagate_side(side, shots.side_syndromes, shot_of_lane, side_iterations)
        reweighted_priors(window.variables.priors, *side.partners, side.priors_given, min_sum.beliefs, min_sum.priors)
        if shots.own_priors is not None:
            shots.own_priors.fill(min_sum.priors, shots.error_of_variable, shot_of_lane)

    def _propagate_side(self, side: SideInformation, syndromes: Words, shot_of_lane: Indices, iterations: int) -> None:
        self._min_sum.set_priors(side.priors)
        self._min_sum.run(side.graph, by_bit(syndromes, shot_of_lane), iterations, backwards=False)

    def _run_both_ways(
        self,
        window: Window,
        shots: Shots,
        shot_of_lane: Indices,
        rung: Rung,
        priors: Words,
        answers: Answers,
        *,
        seed: int,
        is_top: bool = False,
    ) -> None:
        """Steps 2 to 4, for one row of lanes.

        Args:
            priors: The solutions are weighed by these.
            seed: It picks the members of the ensemble, so that no two rungs have the same ones.
            is_top: Whether the last solver gets the shots that are still unsolved.
        """
        picked: Indices = np.arange(len(shot_of_lane))
        syndrome = window.metachecks.appended_to(by_bit(shots.syndromes, shot_of_lane)[: window.size])
        edge_updates = len(window.graph.edges) * rung.iterations
        most_steps = self._settings.completion_steps + edge_updates // self._settings.edge_updates_per_step
        skips_harmless = rung.members_per_order == 1 and self._largest_cluster == NO_LIMIT
        limits = _Limits(rung.checks_per_row, most_steps, self._largest_cluster, skips_harmless)
        for backwards in (False, True):
            self._propagate(window, syndrome, rung, 2 * seed + backwards, backwards)
            run = self._read_run(window, syndrome, shot_of_lane, priors)
            if rung.members_per_order > 1:
                picked = self._closest(len(shot_of_lane), rung.members_per_order)
            self._absorb(window, run, picked, limits, answers)
            if is_top:
                self._last_solver(window, run, rung.members_per_order, answers)
            if (
                rung.members_per_order == 1
            ):  # A shot that the first run left unsolved can no longer get two solutions here.
                picked = picked[answers.num_solutions[shot_of_lane[picked]] > 0]
                if not len(picked):
                    return

    def _propagate(self, window: Window, syndrome: Words, rung: Rung, seed: int, backwards: bool) -> None:
        min_sum, graph = self._min_sum, window.graph
        if rung.members_per_order == 1:
            min_sum.run(graph, syndrome, rung.iterations, backwards=backwards)
        else:
            members, enough = (
                members_of(rung.members_per_order, seed),
                len(graph.edges) // self._settings.edge_updates_per_step,
            )
            min_sum.run_ensemble(graph, syndrome, members, rung.iterations, backwards=backwards, enough=enough)

    def _read_run(self, window: Window, syndrome: Words, shot_of_lane: Indices, priors: Words) -> _Run:
        min_sum, graph = self._min_sum, window.graph
        decisions, unsatisfied = (new_shots(len(shot_of_lane), bits) for bits in (graph.num_variables, window.size))
        decision = min_sum.hard_decision(graph.num_variables)
        parities = np.empty(window.size + LANES - 1, np.uint64)  # `by_lane` transposes whole blocks of 64 words.
        _unsatisfied_checks(*window.variables_of_check, decision, syndrome, parities)
        by_lane(parities, window.size, unsatisfied)
        by_lane(decision, graph.num_variables, decisions)
        return _Run(shot_of_lane, decisions, unsatisfied, min_sum.beliefs.view(np.int8), priors.view(np.int8))

    def _closest(self, num_lanes: int, members: int) -> Indices:
        """The members that are worth completing: those of each shot that came closest, up to a total of checks."""
        unsatisfied = self._min_sum.fewest[:num_lanes].reshape(-1, members)
        order = unsatisfied.argsort(kind="stable")
        in_order = np.take_along_axis(unsatisfied, order, axis=1)
        shot, rank = np.nonzero(in_order.cumsum(axis=1) - in_order <= self._settings.completed_checks)
        lanes_picked: Indices = shot * members + order[shot, rank]
        return lanes_picked

    def _last_solver(self, window: Window, run: _Run, members: int, answers: Answers) -> None:
        """For each shot that no small completion has solved, completes the member that came closest."""
        for first in range(0, len(run.shot_of_lane), members):
            shot = run.shot_of_lane[first]
            if not answers.is_solved[shot] or answers.tiers[shot] == LAST_SOLVER:
                answers.tiers[shot] = LAST_SOLVER
                lane = first + self._min_sum.fewest[first : first + members].argmin()
                self._absorb(window, run, np.array([lane]), self._last_limits, answers)
                if not answers.is_solved[shot]:  # The wall is too large, or no errors make this syndrome.
                    answers.solutions[shot] = run.decisions[lane]

    def _absorb(self, window: Window, run: _Run, picked: Indices, limits: _Limits, answers: Answers) -> None:
        matrix = window.variables, window.variables_of_check
        while len(picked):
            picked = picked[_absorb_lanes(*matrix, run, picked, limits, answers, self._elimination, self._clusters) :]
            if len(picked):
                self._elimination = self._elimination.doubled()


def _rows_of_lanes(shots: Indices, members: int) -> Iterator[Indices]:
    """The shot of each lane, for one row of lanes after another. Each shot has a lane for each member."""
    at_once = LANES // members
    for start in range(0, len(shots), at_once):
        yield shots[start : start + at_once].repeat(members)


@jit_in_place
def _absorb_lanes(
    variables: Variables,
    variables_of_check: Ragged,
    run: _Run,
    picked: Indices,
    limits: _Limits,
    answers: Answers,
    elimination: Elimination,
    clusters: Clusters,
) -> int:
    """Steps 3 and 4 for the picked lanes. Returns how many were done before the elimination's memory ran out."""
    for done in range(len(picked)):
        lane = picked[done]
        shot, solution, beliefs = run.shot_of_lane[lane], run.decisions[lane], run.beliefs[lane::LANES]
        checks, unsatisfied = variables.checks, run.unsatisfied[lane]
        status = complete(
            checks,
            variables_of_check,
            beliefs,
            unsatisfied,
            solution,
            limits.checks_per_row,
            limits.most_steps,
            elimination,
        )
        if status == OUT_OF_MEMORY:
            return done
        if status == SOLVED:
            best = answers.solutions[shot]
            if answers.is_solved[shot]:
                gap = keep_lighter(
                    best,
                    solution,
                    variables,
                    variables_of_check,
                    run.priors[lane::LANES],
                    limits.skips_harmless,
                    limits.largest_cluster,
                    clusters,
                )
                answers.gaps[shot] = min(answers.gaps[shot], gap)
            else:
                for word in range(len(best)):
                    best[word] = solution[word]
            answers.is_solved[shot] = True
            answers.num_solutions[shot] += 1
    return len(picked)


@jit_in_place
def _unsatisfied_checks(starts: Indices, variables: Indices, decision: Words, syndrome: Words, out: Words) -> None:
    """A word for each detector, with a bit for each lane whose hard decision leaves it unsatisfied."""
    for check in range(len(starts) - 1):
        parity = syndrome[check] if starts[check] < starts[check + 1] else np.uint64(0)  # Or it is another sector's.
        for edge in range(np.uint64(starts[check]), np.uint64(starts[check + 1])):
            parity ^= decision[np.uint64(variables[edge])]
        out[check] = parity


@jit_in_place
def _weigh_lanes(variables: Variables, priors: Integers, solutions: Words, shot_of_lane: Indices, out: Floats) -> None:
    for lane, shot in enumerate(shot_of_lane):
        for word in range(solutions.shape[1]):
            bits = solutions[shot, word]
            while bits and 64 * word + lowest_bit(bits) < variables.num_committed:
                out[shot] += weight_of(64 * word + lowest_bit(bits), variables, priors[lane::LANES])
                bits &= bits - np.uint64(1)
