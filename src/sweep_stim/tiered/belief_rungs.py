"""The rungs of belief propagation, which a shot climbs until different runs agree.

Every rung takes the same steps, with longer runs or a larger ensemble than the one before:

1. The other sectors get a first guess, which reweights the errors that they share with these.
2. Min-sum updates the checks in time order (forwards), and then afresh in reverse order (backwards). Each member of
   the ensemble has a lane.
3. Each hard decision is completed by ordered statistics, if a small completion is enough.
4. The solutions are compared cluster by cluster, and the lighter side of each cluster is kept.
5. An exact search tries to replace each small group of errors by lighter ones.

A shot's answer stands once a rung gives it two solutions and none that disagree, or once the search has covered all its
errors. That of plain min-sum must also pass the membrane test. The last solver is ordered statistics with a far larger
limit. It gets the shots for which no run has found a solution by the middle of the last rung.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Floats, Indices, Integers, Mask, Probabilities, Words
from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.ragged import Ragged
from sweep_stim.belief import lanes
from sweep_stim.belief.ensemble import MinSum, TannerGraph, members_of
from sweep_stim.belief.min_sum import LANES, TYPICAL_PRIOR, log_odds, message_unit, quantised
from sweep_stim.belief.shot_priors import quantised_by_shot
from sweep_stim.kernel.simd.repack import into_lanes, new_shots, out_of_lanes
from sweep_stim.kernel.simd.rows import WORDS, every_byte, load, store
from sweep_stim.lift import LoopSector
from sweep_stim.tiered.comparison import Clusters
from sweep_stim.tiered.exact_search import DEEPEST, Effort, Tree
from sweep_stim.tiered.ladder import Ladder, Rung, Shots, own_probabilities
from sweep_stim.tiered.membranes import Coverage, MembranesOfErrors
from sweep_stim.tiered.metachecks import Metachecks, locate
from sweep_stim.tiered.ordered_statistics import NO_LIMIT, Elimination
from sweep_stim.tiered.sectors import Role
from sweep_stim.tiered.settings import LAST_SOLVER, LONG_BELIEF, QUICK_BELIEF, Ensemble, LadderSettings
from sweep_stim.tiered.side_information import SideInformation, SplitModel
from sweep_stim.tiered.solutions import Answers, Lanes, Limits, absorb_lanes, search_and_test, search_wider, weigh
from sweep_stim.tiered.windows import Problem, Window

_SEARCHED_EDGES = 2**12  # On a Tanner graph up to this size, the exact search also gives every shot's confidence.
_SAMPLED_ERRORS = 32  # The lightest logical operator is sought through this many of the errors that flip an observable.


@dataclass(frozen=True, eq=False)
class _Tables:
    """What belief propagation needs in one window.

    Attributes:
        graph: The Tanner graph. Its nodes are entries of the syndrome that `metachecks` extends.
        partners, priors_given: For each variable, those of `side` that share an error with it, and its prior given
            each.
    """

    problem: Problem
    graph: TannerGraph
    metachecks: Metachecks
    coverage: Coverage
    side: SideInformation
    partners: Ragged
    priors_given: Integers


class _OwnPriors(NamedTuple):
    """Some shots, in increasing order; a byte for each of them and each variable; and what 1 stands for in each."""

    shots: Indices
    priors: Integers
    units: Floats


class BeliefLadder(Ladder):
    """Belief propagation on the sectors of one role.

    Args:
        lattices: The loop sectors among them.
        small_area: As for `LadderSettings.plain_runs`.
        has_logicals: Whether the observables show every logical error. If not, any large difference may be one.
        leaves_walls: Whether a syndrome that is left can be swept, so that the last solver may give up sooner.
        disputes: Whether there is a ladder of whole errors, to which a shot with a narrow gap can go.
    """

    def __init__(
        self,
        name: str,
        split: SplitModel,
        role: Role,
        settings: LadderSettings,
        lattices: list[LoopSector],
        *,
        small_area: int = 0,
        has_logicals: bool = True,
        leaves_walls: bool = False,
        disputes: bool = False,
    ) -> None:
        self.name, self._split, self._role, self._settings, self._lattices = name, split, role, settings, lattices
        self._small_area, self._largest_cluster = small_area, NO_LIMIT if has_logicals else small_area
        self._last_checks_per_row = settings.wall_checks_per_row if leaves_walls else settings.last_checks_per_row
        self._is_informing = split.informing(role)
        self._unit = self._message_unit()
        self._dispute = disputes * settings.dispute_in_errors * TYPICAL_PRIOR
        self._effort = Effort(settings.searched_errors, settings.search_steps, float(self._dispute), split.span)
        self.rungs = self._rungs_of(settings.plain_runs(small_area) + settings.ensembles())

    def _message_unit(self) -> float:
        is_own = self._split.components.role == self._role
        checks = self._split.components.effects.detectors.take(is_own)
        return message_unit(log_odds(self._split.unheralded[is_own]), checks)

    def _rungs_of(self, ensembles: list[Ensemble]) -> list[Rung]:
        rungs = []
        for number, each in enumerate(ensembles):
            name = "min-sum" if each.is_plain else f"{2 * each.members_per_order} runs of min-sum with memory"
            decode = functools.partial(self._decode, each, number, number == len(ensembles) - 1)
            rungs.append(
                Rung(f"{name}, {each.iterations} iterations", QUICK_BELIEF if each.is_plain else LONG_BELIEF, decode)
            )
        return rungs

    def problem(self, window: Window) -> Problem:
        return window.tables(self._build).problem

    def prepare(self, window: Window) -> None:
        window.tables(self._build)

    def _cut(self, window: Window) -> Problem:
        return self._split.problem(window, self._role, self._unit)

    def _build(self, window: Window) -> _Tables:
        problem, size = self._cut(window), window.size
        variables, count = problem.variables, problem.num_variables
        metachecks = Metachecks.of(self._lattices, window.start, size, variables.checks, variables.is_open)
        in_time_order = np.argsort(np.r_[np.arange(size), metachecks.times], kind="stable")
        checks = Ragged.stack([problem.variables_of_check, metachecks.variables]).take(in_time_order)
        graph = TannerGraph.of(checks, np.r_[np.arange(size), metachecks.entries][in_time_order], count)
        coverage = self._membranes.in_window(variables.checks, *locate(self._lattices, window.start, size))

        side = SideInformation.of(self._split, window, self._is_informing)
        priors_given: Integers
        partners, priors_given = Ragged.from_lists([[]]).take(np.zeros(count, np.int64)), np.zeros(0, np.int8)
        if side.graph.num_variables:
            pairs = side.pairs(self._split, window, problem)
            starts, order = Ragged.from_pairs(pairs.informed, np.arange(len(pairs.informed)), count)
            partners, priors_given = Ragged(starts, pairs.informing[order]), quantised(pairs.weights[order], self._unit)
        return _Tables(problem, graph, metachecks, coverage, side, partners.compact(), priors_given)

    @functools.cached_property
    def _membranes(self) -> MembranesOfErrors:
        return MembranesOfErrors(self._lattices if self._small_area else [])

    def climb(self, shots: Shots, picked: Indices) -> Indices:
        """A shot is disputed if any rung met a solution with other observables that is as good."""
        super().climb(shots, picked)
        if self not in shots.answers:
            return picked[:0]
        answers = shots.answers[self]
        climbed = picked[answers.rung[picked] >= 0]
        gaps = np.minimum(answers.gaps[climbed], answers.earlier_gaps[climbed])
        return climbed[gaps < self._dispute]

    def _decode(self, ensemble: Ensemble, number: int, is_last: bool, shots: Shots, picked: Indices) -> Indices:
        """One rung. `number` picks the members of its ensemble, so that no two rungs have the same ones."""
        tables, answers = shots.window.tables(self._build), self.answers(shots)
        answers.earlier_gaps[picked] = np.minimum(answers.earlier_gaps[picked], answers.gaps[picked])
        answers.num_solutions[picked], answers.gaps[picked], answers.rung[picked] = 0, np.inf, number
        if number == 0 and ensemble.is_plain:  # Where nothing has fired, no error is the lightest solution.
            answers.is_solved[picked] = is_quiet = ~(shots.syndromes[picked] & tables.problem.is_read).any(axis=1)
            picked = picked[~is_quiet]
        stands = np.zeros(len(shots.syndromes), np.bool_)
        for row in self._rows_of_lanes(shots, picked, ensemble.members_per_order, is_quick=number == 0):
            priors = self._min_sum(shots).priors
            self._run_both_ways(shots, row, ensemble, priors, answers, seed=number, is_last=is_last)
            self._conclude(shots, row, ensemble.members_per_order, answers, stands)
        # With no small area, one or two errors with hooks cover half of a membrane, so that tells nothing.
        if ensemble.is_plain and self._small_area:
            sure = np.flatnonzero(stands)
            stands[sure] = ~tables.coverage.covers_half(answers.solutions, sure)
        return picked[~stands[picked]]

    def _min_sum(self, shots: Shots) -> MinSum:
        tables = shots.window.tables(self._build)
        graphs = tables.graph, tables.side.graph
        return shots.workspace.get(
            MinSum, max(each.num_variables for each in graphs), max(len(each.edges) for each in graphs)
        )

    def _rows_of_lanes(
        self, shots: Shots, picked: Indices, members: int, *, is_quick: bool = False
    ) -> Iterator[Indices]:
        """Step 1. Yields as many shots at a time as fill the lanes, after setting those lanes' priors.

        The first rung makes do with a short guess at the other sectors. The later ones share one longer guess.
        """
        tables, min_sum = shots.window.tables(self._build), self._min_sum(shots)
        is_alike = not len(tables.priors_given) and shots.rates is None
        if is_alike:
            min_sum.set_priors(tables.problem.variables.priors)
        for first in range(0, len(picked), LANES // members):
            row = picked[first : first + LANES // members]
            if is_quick and members == 1 and not is_alike and shots.rates is None:
                self._reweight(shots, row, self._settings.quick_iterations[0])
            elif not is_alike:
                own = self._own_priors(shots, picked)
                _fill_lanes(own.priors, own.shots.searchsorted(row), members, min_sum.priors.view(np.int8))
            yield row

    def _reweight(self, shots: Shots, row: Indices, iterations: int) -> None:
        tables, min_sum = shots.window.tables(self._build), self._min_sum(shots)
        tables.side.propagate(shots, row, iterations)
        priors = tables.problem.variables.priors
        _lower_priors(priors, *tables.partners, tables.priors_given, min_sum.beliefs, min_sum.priors)

    def _own_priors(self, shots: Shots, picked: Indices) -> _OwnPriors:
        """The priors of the picked shots, from their own rates and the other sectors. Later rungs find them noted."""
        own: _OwnPriors | None = shots.notes.get(self)
        if own is not None and (own.shots is picked or np.isin(picked, own.shots).all()):
            return own
        tables, min_sum = shots.window.tables(self._build), self._min_sum(shots)
        usual, units = tables.problem.variables.priors, np.full(len(picked), self._unit)
        priors = np.tile(usual, (len(picked), 1))
        for first in range(0, len(picked) if len(tables.priors_given) else 0, LANES):
            self._reweight(shots, picked[first : first + LANES], self._settings.side_iterations)
            _read_lanes(min_sum.priors.view(np.int8), priors[first : first + LANES])
        if shots.rates is not None:
            of_shots, units = quantised_by_shot([rates := self._own_probabilities(shots, picked)])
            # A partner lowers a prior as it does in the model, less what the shot's own rate has added to that prior.
            added = np.maximum(log_odds(rates) - tables.problem.variables.weights * self._unit, 0)
            given = np.minimum(quantised((priors * self._unit + added) / units[:, None], 1), of_shots)
            priors = np.where(priors < usual, given, of_shots)
        own = shots.notes[self] = _OwnPriors(picked, priors, units)
        return own

    def _own_probabilities(self, shots: Shots, picked: Indices) -> Probabilities:
        assert shots.rates is not None
        return own_probabilities(self.problem(shots.window), shots.rates.components[picked])

    def _run_both_ways(
        self,
        shots: Shots,
        row: Indices,
        ensemble: Ensemble,
        priors: Words,
        answers: Answers,
        *,
        seed: int,
        is_last: bool = False,
    ) -> None:
        """Steps 2 to 4, for one row of lanes. The solutions are weighed by `priors`."""
        tables, min_sum, settings = shots.window.tables(self._build), self._min_sum(shots), self._settings
        graph, members = tables.graph, ensemble.members_per_order
        syndrome = self._syndrome(shots, row, members)
        steps_per_iteration = len(graph.edges) / settings.edge_updates_per_step
        most_steps = settings.completion_steps + int(ensemble.iterations * steps_per_iteration)
        skips_harmless = ensemble.is_plain and self._largest_cluster == NO_LIMIT
        limits = Limits(ensemble.checks_per_row, most_steps, self._largest_cluster, skips_harmless)
        picked: Indices = np.arange(len(row) * members)
        for backwards in (False, True):
            if ensemble.is_plain:
                min_sum.run(graph, syndrome, ensemble.iterations, backwards=backwards)
            else:
                kinds, enough = members_of(members, 2 * seed + backwards), int(steps_per_iteration)
                min_sum.run_ensemble(graph, syndrome, kinds, ensemble.iterations, backwards=backwards, enough=enough)
                picked = _closest(min_sum.fewest[: len(row) * members].reshape(-1, members), settings.completed_checks)
            run = self._read_run(
                shots, syndrome, row.repeat(members), min_sum.hard_decision(graph.num_variables), priors
            )
            self._absorb(shots, run, picked, limits, answers)
            if is_last:
                self._last_solver(shots, run, members, answers)
            # A shot that plain min-sum's first run left unsolved can no longer get two solutions.
            if ensemble.is_plain and not len(picked := picked[answers.num_solutions[row[picked]] > 0]):
                return

    def _complete(self, shots: Shots, row: Indices, decision: Words, answers: Answers) -> None:
        """Steps 3 and 4 for hard decisions that come from elsewhere. The priors stand in for the beliefs."""
        priors = self._min_sum(shots).priors
        run = self._read_run(shots, self._syndrome(shots, row, 1), row, decision, priors)
        limits = Limits(self._settings.wall_checks_per_row, NO_LIMIT, NO_LIMIT, False)
        self._absorb(shots, run._replace(beliefs=run.priors), np.arange(len(row)), limits, answers)

    def _syndrome(self, shots: Shots, row: Indices, members: int) -> Words:
        """A word for each detector, and then for each of the metachecks' entries, with a bit for each lane."""
        sums, size = shots.window.tables(self._build).metachecks.sums, shots.window.size
        syndrome = np.empty(size + sums.num_rows, np.uint64)
        into_lanes(shots.syndromes, row, members, syndrome[:size])
        _append_sums(*sums, syndrome)
        return syndrome

    def _read_run(self, shots: Shots, syndrome: Words, of_lane: Indices, decision: Words, priors: Words) -> Lanes:
        problem, size = self.problem(shots.window), shots.window.size
        decisions, unsatisfied = new_shots(len(of_lane), problem.num_variables), new_shots(len(of_lane), size)
        parities = np.empty(size, np.uint64)
        _unsatisfied_checks(*problem.variables_of_check, decision, syndrome, parities)
        out_of_lanes(parities, unsatisfied)
        out_of_lanes(decision[: problem.num_variables], decisions)
        return Lanes(of_lane, decisions, unsatisfied, self._min_sum(shots).beliefs.view(np.int8), priors.view(np.int8))

    def _last_solver(self, shots: Shots, run: Lanes, members: int, answers: Answers) -> None:
        """For each shot that no small completion has solved, completes the member that came closest."""
        fewest, limits = self._min_sum(shots).fewest, Limits(self._last_checks_per_row, NO_LIMIT, NO_LIMIT, False)
        for first in range(0, len(run.shots), members):
            shot = run.shots[first]
            if not answers.is_solved[shot] or answers.rung[shot] == len(self.rungs):
                answers.rung[shot], shots.tiers[shot] = len(self.rungs), LAST_SOLVER
                lane = first + fewest[first : first + members].argmin()
                self._absorb(shots, run, np.array([lane]), limits, answers)
                if not answers.is_solved[shot]:  # The wall is too large, or no errors make this syndrome.
                    answers.solutions[shot] = run.decisions[lane]

    def _absorb(self, shots: Shots, run: Lanes, picked: Indices, limits: Limits, answers: Answers) -> None:
        problem, workspace, room = self.problem(shots.window), shots.workspace, 0
        sizes = shots.window.size, problem.num_variables
        matrix, clusters = (problem.variables, problem.variables_of_check), workspace.get(Clusters.empty, *sizes)
        while len(picked):
            elimination = workspace.get(Elimination.empty, *sizes, room)
            picked = picked[absorb_lanes(*matrix, run, picked, limits, answers, elimination, clusters) :]
            room = 2 * len(elimination.entries)

    def _conclude(self, shots: Shots, row: Indices, members: int, answers: Answers, stands: Mask) -> None:
        """Step 5 and the test. It also weighs the answers, while their priors are at hand."""
        problem, priors = self.problem(shots.window), self._min_sum(shots).priors.view(np.int8)
        tree = shots.workspace.get(Tree.empty, shots.window.size, problem.num_variables)
        matrix = problem.variables, problem.variables_of_check
        search_and_test(*matrix, priors, row, members, self._effort, answers, stands, tree)
        if shots.is_weighed:
            weigh(problem.variables, priors, answers.solutions, row, members, answers.weights)

    def assess(self, shots: Shots, picked: Indices, with_gaps: bool) -> tuple[Floats, Floats]:
        """Two runs that agreed at once leave no doubt to measure, so only the other shots are decoded again."""
        tables, answers = shots.window.tables(self._build), self.answers(shots)
        gaps = np.where(answers.is_solved, np.minimum(answers.gaps, answers.earlier_gaps), 0)
        own = self._own_priors(shots, picked) if shots.rates is not None else None
        units = self._unit if own is None else own.units[own.shots.searchsorted(picked)]
        solved = picked[answers.is_solved[picked]]
        if with_gaps and len(tables.graph.edges) <= _SEARCHED_EDGES:
            self._search_for_gaps(shots, solved, gaps)
        if with_gaps:
            self._look_for_alternatives(shots, solved[answers.rung[solved] > 0], gaps)
        return answers.weights[picked] * units, gaps[picked] * units

    def _search_for_gaps(self, shots: Shots, picked: Indices, gaps: Floats) -> None:
        """Narrows the gaps by the exact search. No gap is wider than the lightest logical operator."""
        problem, solutions = self.problem(shots.window), self.answers(shots).solutions
        tree = shots.workspace.get(Tree.empty, shots.window.size, problem.num_variables)
        effort = self._effort._replace(most_errors=DEEPEST // 2)
        for row in self._rows_of_lanes(shots, picked, 1):
            priors = self._min_sum(shots).priors.view(np.int8)
            search_wider(problem.variables, problem.variables_of_check, priors, row, effort, solutions[row], gaps, tree)
        if shots.rates is None:
            np.minimum(gaps, shots.window.tables(self._lightest_logical), out=gaps)

    def _lightest_logical(self, window: Window) -> float:
        """The weight of the lightest logical operator that the exact search finds, or infinity.

        Such an operator is one error that flips an observable, and another solution of that error's syndrome.
        """
        problem = self.problem(window)
        variables, tree = problem.variables, Tree.empty(window.size, problem.num_variables)
        flipping = np.flatnonzero(variables.effects[: variables.num_committed])
        seeds = flipping[np.argsort(variables.weights[flipping], kind="stable")][:_SAMPLED_ERRORS]
        solutions, gaps = new_shots(len(seeds), problem.num_variables), np.full(len(seeds), np.inf)
        solutions[np.arange(len(seeds)), seeds // 64] = np.uint64(1) << (seeds % 64).astype(np.uint64)
        priors, row = variables.priors.repeat(LANES), np.arange(len(seeds))
        search_wider(variables, problem.variables_of_check, priors, row, self._effort, solutions, gaps, tree)
        return float(np.where(gaps > 0, gaps + 2 * variables.weights[seeds], np.inf).min(initial=np.inf))

    def _look_for_alternatives(self, shots: Shots, picked: Indices, gaps: Floats) -> None:
        """Narrows the gaps by one more ensemble, in which the answer's errors are made unlikely (arXiv:2601.17757).

        What it finds is compared under the true priors. The gap is 0 where it beats the answer.
        """
        problem, answers, ensemble = self.problem(shots.window), self.answers(shots), self._settings.alternative_search
        searched, size = Answers.empty(len(gaps), problem.num_variables), problem.num_variables * WORDS
        searched.solutions[picked], searched.is_solved[picked] = answers.solutions[picked], True
        penalties = np.resize(np.array(self._settings.alternative_penalties, np.int8), LANES).view(np.uint64)
        priors, is_penalised = self._min_sum(shots).priors[:size], np.empty(problem.num_variables, np.uint64)
        for row in self._rows_of_lanes(shots, picked, ensemble.members_per_order):
            true_priors = priors.copy()
            into_lanes(answers.solutions, row, ensemble.members_per_order, is_penalised)
            _penalise(priors, is_penalised, penalties)
            self._run_both_ways(shots, row, ensemble, true_priors, searched, seed=len(self.rungs))
            priors[:] = true_priors
        changes = searched.solutions[picked] ^ answers.solutions[picked]
        is_beaten = problem.observables_of(changes).any(axis=1) & (searched.gaps[picked] < np.inf)
        gaps[picked] = np.where(is_beaten, 0, np.minimum(gaps[picked], searched.gaps[picked]))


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
def _penalise(priors: Words, is_penalised: Words, penalties: Words) -> None:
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
def _fill_lanes(priors: Integers, picked: Indices, members: int, rows: Integers) -> None:
    """Gives each picked row of `priors` to `members` lanes."""
    for variable in range(priors.shape[1]):
        row = every_byte(priors[picked[0], variable])
        for place in range(1, len(picked)):
            later = lanes.bits_to_bytes(~np.uint64(0) << np.uint64(place * members))
            row ^= (row ^ every_byte(priors[picked[place], variable])) & later
        store(rows, variable * LANES, row)
