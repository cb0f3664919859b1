"""The steps that every rung of belief propagation takes, for some shots in one window.

1. The other sectors get a first guess, which reweights the errors that they share with these.
2. Min-sum updates the checks in time order (forwards), and then afresh in reverse order (backwards). Each member of
   the ensemble has a lane.
3. Each hard decision is completed by ordered statistics, if a small completion is enough.
4. The solutions are compared cluster by cluster, and the lighter side of each cluster is kept.
5. An exact search tries to replace each small group of errors by lighter ones.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Floats, Indices, Integers, Mask, Probabilities, Words
from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.ragged import Ragged
from sweep_stim.belief import lanes
from sweep_stim.belief.ensemble import MinSum, TannerGraph, members_of
from sweep_stim.belief.min_sum import LANES, TYPICAL_PRIOR, log_odds, quantised
from sweep_stim.belief.shot_priors import quantised_by_shot
from sweep_stim.kernel.layouts import into_lanes, new_shots, out_of_lanes
from sweep_stim.kernel.simd import WORDS, every_byte, load, store
from sweep_stim.lift import LoopSector
from sweep_stim.tiered.comparison import Clusters
from sweep_stim.tiered.exact_search import Effort, Tree
from sweep_stim.tiered.ladder import Shots
from sweep_stim.tiered.metachecks import Metachecks
from sweep_stim.tiered.ordered_statistics import NO_LIMIT, Elimination
from sweep_stim.tiered.settings import LAST_SOLVER, Ensemble, LadderSettings
from sweep_stim.tiered.side_information import SideInformation, SplitModel
from sweep_stim.tiered.solutions import (
    Answers,
    CompletionLimits,
    Lanes,
    absorb_lanes,
    search_and_test,
    search_wider,
    weigh,
)
from sweep_stim.tiered.windows import Problem, Window


@dataclass(frozen=True, eq=False)
class BeliefTables:
    """What belief propagation needs in one window. Make it with `of`.

    Attributes:
        graph: The Tanner graph. Its nodes are entries of the syndrome that `metachecks` extends.
        partners, priors_given: For each variable, those of `side` that share an error with it, and its prior given
            each.
    """

    problem: Problem
    graph: TannerGraph
    metachecks: Metachecks
    side: SideInformation
    partners: Ragged
    priors_given: Integers

    @staticmethod
    def of(
        window: Window, problem: Problem, lattices: list[LoopSector], split: SplitModel, is_informing: Mask
    ) -> BeliefTables:
        variables, count, detectors = problem.variables, problem.num_variables, np.arange(window.size)
        metachecks = Metachecks.of(lattices, window.start, window.size, variables.checks, variables.is_open)
        in_time_order = np.argsort(np.r_[detectors, metachecks.times], kind="stable")
        checks = Ragged.stack([problem.variables_of_check, metachecks.variables]).take(in_time_order)
        graph = TannerGraph.of(checks, np.r_[detectors, metachecks.entries][in_time_order], count)

        side = SideInformation.of(split, window, is_informing)
        pairs = side.pairs(split, window, problem)
        starts, order = Ragged.from_pairs(pairs.informed, np.arange(len(pairs.informed)), count)
        partners, priors_given = Ragged(starts, pairs.informing[order]), quantised(pairs.weights[order], problem.unit)
        return BeliefTables(problem, graph, metachecks, side, partners.compact(), priors_given)


class _OwnPriors(NamedTuple):
    """Some shots, in increasing order; a byte for each of them and each variable; and what 1 stands for in each."""

    shots: Indices
    priors: Integers
    units: Floats


class BeliefRuns:
    """One ladder's runs on the shots of one window, in one thread's workspace.

    Args:
        side_iterations: The length of the guess at the other sectors that the ensembles share.
        largest_cluster: As for `comparison.keep_lighter`.
        own_probabilities: Gives the variables' probabilities in some shots, if the shots have rates of their own.
    """

    def __init__(
        self,
        tables: BeliefTables,
        shots: Shots,
        settings: LadderSettings,
        side_iterations: int,
        largest_cluster: int,
        own_probabilities: Callable[[Shots, Indices], Probabilities],
    ) -> None:
        self.tables, self._shots, self._settings, self._side_iterations = tables, shots, settings, side_iterations
        self._largest_cluster, self._own_probabilities = largest_cluster, own_probabilities
        problem, graphs = tables.problem, (tables.graph, tables.side.graph)
        self._matrix, self._sizes = (
            (problem.variables, problem.variables_of_check),
            (shots.window.size, problem.num_variables),
        )
        self._graph_sizes = max(each.num_variables for each in graphs), max(len(each.edges) for each in graphs)
        self._own: _OwnPriors | None = None

    @property
    def _min_sum(self) -> MinSum:
        """Another ladder may have had it made larger since the last rung."""
        return self._shots.workspace.get(MinSum, *self._graph_sizes)

    @property
    def priors(self) -> Integers:
        """A byte for each variable and lane."""
        return self._min_sum.priors.view(np.int8)

    def fill_lanes(self, picked: Indices, members: int, side_iterations: int = 0) -> Iterator[Indices]:
        """Step 1. Yields as many shots at a time as fill the lanes, after setting those lanes' priors.

        Args:
            side_iterations: The length of a guess that is made for this run alone, in place of the shared one.
        """
        min_sum, has_rates = self._min_sum, self._shots.rates is not None
        is_alike = not len(self.tables.priors_given) and not has_rates
        if is_alike:
            min_sum.set_priors(self.tables.problem.variables.priors)
        own = None if is_alike or (side_iterations and not has_rates) else self._own_priors(picked)
        for first in range(0, len(picked), LANES // members):
            some = picked[first : first + LANES // members]
            if own is not None:
                _spread_over_lanes(own.priors, own.shots.searchsorted(some), members, min_sum.priors.view(np.int8))
            elif not is_alike:
                self._reweight(some, side_iterations)
            yield some

    def units(self, picked: Indices) -> Floats | float:
        """The log-likelihood that a weight of 1 stands for in each shot."""
        if self._shots.rates is None:
            return self.tables.problem.unit
        own = self._own_priors(picked)
        units: Floats = own.units[own.shots.searchsorted(picked)]
        return units

    def _reweight(self, some: Indices, iterations: int) -> None:
        tables, min_sum = self.tables, self._min_sum
        tables.side.propagate(self._shots, some, iterations)
        _lower_priors(
            tables.problem.variables.priors, *tables.partners, tables.priors_given, min_sum.beliefs, min_sum.priors
        )

    def _own_priors(self, picked: Indices) -> _OwnPriors:
        """The priors of the picked shots, from their own rates and the other sectors. They are kept for later rungs."""
        if self._own is not None and np.isin(picked, self._own.shots).all():
            return self._own
        usual, units = self.tables.problem.variables.priors, np.full(len(picked), self.tables.problem.unit)
        priors = np.tile(usual, (len(picked), 1))
        for first in range(0, len(picked) if len(self.tables.priors_given) else 0, LANES):
            self._reweight(picked[first : first + LANES], self._side_iterations)
            _read_lanes(self.priors, priors[first : first + LANES])
        if self._shots.rates is not None:
            rates, problem = self._own_probabilities(self._shots, picked), self.tables.problem
            of_shots, units = quantised_by_shot([rates])
            # A partner lowers a prior as it does in the model, less what the shot's own rate has added to that prior.
            added = np.maximum(log_odds(rates) - problem.variables.weights * problem.unit, 0)
            given = np.minimum(quantised((priors * problem.unit + added) / units[:, None], 1), of_shots)
            priors = np.where(priors < usual, given, of_shots)
        self._own = _OwnPriors(picked, priors, units)
        return self._own

    def run_both_ways(
        self,
        some: Indices,
        ensemble: Ensemble,
        seed: int,
        answers: Answers,
        *,
        true_priors: Words | None = None,
        last_checks_per_row: int | None = None,
    ) -> None:
        """Steps 2 to 4, for the shots in the lanes.

        Args:
            seed: It picks the members of the ensemble, so that no two rungs have the same ones.
            true_priors: What the solutions are weighed by, if not the priors of the runs.
            last_checks_per_row: The limit of the last solver, if that is to get the shots that are still unsolved.
        """
        graph, min_sum, settings, members = self.tables.graph, self._min_sum, self._settings, ensemble.members_per_order
        syndrome, priors = self._syndrome(some, members), min_sum.priors if true_priors is None else true_priors
        steps_per_iteration = len(graph.edges) / settings.edge_updates_per_step
        most_steps = settings.completion_steps + int(ensemble.iterations * steps_per_iteration)
        skips_harmless = ensemble.is_plain and self._largest_cluster == NO_LIMIT
        limits = CompletionLimits(ensemble.checks_per_row, most_steps, self._largest_cluster, skips_harmless)
        picked: Indices = np.arange(len(some) * members)
        for backwards in (False, True):
            if ensemble.is_plain:
                min_sum.run(graph, syndrome, ensemble.iterations, backwards=backwards)
            else:
                kinds, enough = members_of(members, 2 * seed + backwards), int(steps_per_iteration)
                min_sum.run_ensemble(graph, syndrome, kinds, ensemble.iterations, backwards=backwards, enough=enough)
                picked = _closest(min_sum.fewest[: len(some) * members].reshape(-1, members), settings.completed_checks)
            decision = min_sum.hard_decision(graph.num_variables)
            run = self._read_run(syndrome, some.repeat(members), decision, min_sum.beliefs, priors)
            self._absorb(run, picked, limits, answers)
            if last_checks_per_row is not None:
                self._last_solver(run, members, last_checks_per_row, answers)
            # A shot that plain min-sum's first run left unsolved can no longer get two solutions.
            if ensemble.is_plain and not len(picked := picked[answers.num_solutions[some[picked]] > 0]):
                return

    def run_penalised(self, some: Indices, seed: int, answers: Answers) -> None:
        """Steps 2 to 4 with the errors of the answers made unlikely, so as to find others (arXiv:2601.17757)."""
        ensemble, count = self._settings.alternative_search, self.tables.problem.num_variables
        priors, is_penalised = self._min_sum.priors[: count * WORDS], np.empty(count, np.uint64)
        true_priors = priors.copy()
        into_lanes(answers.solutions, some, ensemble.members_per_order, is_penalised)
        _penalise(priors, is_penalised, np.resize(np.array(self._settings.alternative_penalties, np.int8), LANES))
        self.run_both_ways(some, ensemble, seed, answers, true_priors=true_priors)
        priors[:] = true_priors

    def complete(self, some: Indices, decision: Words, answers: Answers) -> None:
        """Steps 3 and 4 for hard decisions that come from elsewhere. The priors stand in for the beliefs."""
        priors, limits = (
            self._min_sum.priors,
            CompletionLimits(self._settings.wall_checks_per_row, NO_LIMIT, NO_LIMIT, False),
        )
        self._absorb(
            self._read_run(self._syndrome(some, 1), some, decision, priors, priors),
            np.arange(len(some)),
            limits,
            answers,
        )

    def search_and_test(
        self, some: Indices, ensemble: Ensemble, effort: Effort, answers: Answers, stands: Mask
    ) -> None:
        """Step 5, and then the rung's test. It also weighs the answers, while their priors are at hand."""
        priors, members = self.priors, ensemble.members_per_order
        tree = self._shots.workspace.get(Tree.empty, *self._sizes)
        test = ensemble.least_agreeing, ensemble.quorum, float(ensemble.wide_gap * TYPICAL_PRIOR)
        search_and_test(self._matrix[0], self._matrix[1], priors, some, members, effort, test, answers, stands, tree)
        if self._shots.is_weighed:
            weigh(self.tables.problem.variables, priors, answers.solutions, some, members, answers.weights)

    def search_for_gaps(self, some: Indices, effort: Effort, solutions: Words, gaps: Floats) -> None:
        """Narrows the gaps by the exact search alone. `solutions` has a row for each lane, which it may change."""
        priors, tree = self.priors, self._shots.workspace.get(Tree.empty, *self._sizes)
        search_wider(*self._matrix, priors, some, effort, solutions, gaps, tree)

    def _syndrome(self, some: Indices, members: int) -> Words:
        """A word for each detector, and then for each of the metachecks' entries, with a bit for each lane."""
        sums, size = self.tables.metachecks.sums, self._shots.window.size
        syndrome = np.empty(size + sums.num_rows, np.uint64)
        into_lanes(self._shots.syndromes, some, members, syndrome[:size])
        _append_sums(*sums, syndrome)
        return syndrome

    def _read_run(self, syndrome: Words, of_lane: Indices, decision: Words, beliefs: Words, priors: Words) -> Lanes:
        size, count = self._sizes
        decisions, unsatisfied = new_shots(len(of_lane), count), new_shots(len(of_lane), size)
        parities = np.empty(size, np.uint64)
        _unsatisfied_checks(*self.tables.problem.variables_of_check, decision, syndrome, parities)
        out_of_lanes(parities, unsatisfied)
        out_of_lanes(decision[:count], decisions)
        return Lanes(of_lane, decisions, unsatisfied, beliefs.view(np.int8), priors.view(np.int8))

    def _last_solver(self, run: Lanes, members: int, checks_per_row: int, answers: Answers) -> None:
        """For each shot that no small completion has solved, completes the member that came closest."""
        tiers, limits = self._shots.tiers, CompletionLimits(checks_per_row, NO_LIMIT, NO_LIMIT, False)
        for first in range(0, len(run.shots), members):
            shot = run.shots[first]
            if not answers.is_solved[shot] or answers.needed_last_solver[shot]:
                answers.needed_last_solver[shot], tiers[shot] = True, LAST_SOLVER
                lane = first + self._min_sum.fewest[first : first + members].argmin()
                self._absorb(run, np.array([lane]), limits, answers)
                if not answers.is_solved[shot]:  # The wall is too large, or no errors make this syndrome.
                    answers.solutions[shot] = run.decisions[lane]

    def _absorb(self, run: Lanes, picked: Indices, limits: CompletionLimits, answers: Answers) -> None:
        workspace, room = self._shots.workspace, 0
        clusters = workspace.get(Clusters.empty, *self._sizes)
        while len(picked):
            elimination = workspace.get(Elimination.empty, *self._sizes, room)
            picked = picked[absorb_lanes(*self._matrix, run, picked, limits, answers, elimination, clusters) :]
            room = 2 * len(elimination.entries)


def _closest(unsatisfied: Integers, most_checks: int) -> Indices:
    """The lanes that are worth completing: each shot's members that came closest, up to a total of checks."""
    order = unsatisfied.argsort(kind="stable")
    in_order = np.sort(unsatisfied)
    shot, rank = np.nonzero(in_order.cumsum(axis=1) - in_order <= most_checks)
    lanes_picked: Indices = shot * unsatisfied.shape[1] + order[shot, rank]
    return lanes_picked


@jit_in_place
def _append_sums(starts: Indices, terms: Indices, syndrome: Words) -> None:
    first = len(syndrome) - (len(starts) - 1)
    for entry in range(len(starts) - 1):
        total = np.uint64(0)
        for term in range(np.uint64(starts[entry]), np.uint64(starts[entry + 1])):
            total ^= syndrome[terms[term]]
        syndrome[first + entry] = total


@jit_in_place
def _unsatisfied_checks(starts: Indices, variables: Indices, decision: Words, syndrome: Words, out: Words) -> None:
    """A word for each detector, with a bit for each lane whose hard decision leaves it unsatisfied."""
    for check in range(len(starts) - 1):
        parity = syndrome[check] if starts[check] < starts[check + 1] else np.uint64(0)  # Or it is another sector's.
        for edge in range(np.uint64(starts[check]), np.uint64(starts[check + 1])):
            parity ^= decision[np.uint64(variables[edge])]
        out[check] = parity


@jit_in_place
def _lower_priors(
    priors: Integers, starts: Indices, partners: Indices, priors_given: Integers, beliefs: Words, out: Words
) -> None:
    """Lowers each prior to the least that a partner implies: the prior given it, and the belief against it."""
    zero = every_byte(0)
    for variable in range(len(priors)):
        prior = every_byte(priors[variable])
        for pair in range(np.uint64(starts[variable]), np.uint64(starts[variable + 1])):
            against = lanes.signed_max(load(beliefs, np.int64(partners[pair]) * WORDS), zero)
            prior = lanes.signed_min(prior, lanes.add(against, every_byte(priors_given[pair])))
        store(out, variable * WORDS, prior)


@jit_in_place
def _penalise(priors: Words, is_penalised: Words, penalties: Integers) -> None:
    """Adds its own byte of `penalties` to the priors of each lane, where `is_penalised` has that lane's bit."""
    for variable in range(len(is_penalised)):
        added = lanes.bits_to_bytes(is_penalised[variable]) & load(penalties, 0)
        store(priors, variable * WORDS, lanes.add(load(priors, variable * WORDS), added))


@jit_in_place
def _read_lanes(rows: Integers, priors: Integers) -> None:
    for variable in range(priors.shape[1]):
        for lane in range(len(priors)):
            priors[lane, variable] = rows[variable * LANES + lane]


@jit_in_place
def _spread_over_lanes(priors: Integers, picked: Indices, members: int, rows: Integers) -> None:
    """Gives each picked row of `priors` to `members` lanes."""
    for variable in range(priors.shape[1]):
        row = every_byte(priors[picked[0], variable])
        for place in range(1, len(picked)):
            later = lanes.bits_to_bytes(~np.uint64(0) << np.uint64(place * members))
            row ^= (row ^ every_byte(priors[picked[place], variable])) & later
        store(rows, variable * LANES, row)
