"""The rungs of belief propagation, which a shot climbs until different runs agree. `belief_runs` has their steps.

A shot's answer stands once enough of a rung's solutions agree, or once the exact search has covered all its errors.
That of plain min-sum must also pass the membrane test. The last solver is ordered statistics with a far larger limit.
It gets the shots for which no run has found a solution by the middle of the last rung.
"""

from __future__ import annotations

import functools

import numpy as np

from sweep_stim._base.arrays import Floats, Indices, Integers, Mask, Probabilities
from sweep_stim.belief.min_sum import LANES, TYPICAL_PRIOR, log_odds, message_unit
from sweep_stim.kernel.layouts import has_any, new_shots
from sweep_stim.lift import LoopSector
from sweep_stim.tiered.belief_runs import BeliefRuns, BeliefTables
from sweep_stim.tiered.exact_search import DEEPEST, Effort, Tree
from sweep_stim.tiered.ladder import Ladder, Rung, Shots, own_probabilities
from sweep_stim.tiered.membranes import Coverage, MembranesOfErrors
from sweep_stim.tiered.metachecks import locate
from sweep_stim.tiered.ordered_statistics import NO_LIMIT
from sweep_stim.tiered.sectors import Role
from sweep_stim.tiered.settings import LONG_BELIEF, QUICK_BELIEF, Ensemble, LadderSettings
from sweep_stim.tiered.side_information import SplitModel
from sweep_stim.tiered.solutions import Answers, search_wider
from sweep_stim.tiered.windows import Problem, Window

_SAMPLED, _SAMPLED_IN_A_SHOT = 32, 4  # The errors through which the lightest logical operator is sought.


class BeliefLadder(Ladder):
    """Belief propagation on the sectors of one role.

    Args:
        role: None for a subclass that cuts its problems from the whole model.
        lattices: The loop sectors among them.
        small_area: As for `LadderSettings.rungs`.
        has_logicals: Whether the observables show every logical error. If not, any large difference may be one.
        leaves_walls: Whether a syndrome that is left can be swept, so that the last solver may give up sooner.
        disputes: Whether there is a ladder of whole errors, to which a shot with a narrow gap can go.
    """

    _first_doubtful = 1  # The lowest rung whose shots are run again for their confidence.

    def __init__(
        self,
        name: str,
        split: SplitModel,
        role: Role | None,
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
        self._is_informing, self._unit = split.informing(role), self._message_unit()
        self.disputes = disputes
        self._has_heralds = bool((split.components.role == Role.HERALD).any())
        self._dispute = float(disputes * settings.dispute_in_errors * TYPICAL_PRIOR)
        self._effort = Effort(settings.searched_errors, settings.search_steps, self._dispute, split.span)
        ensembles = settings.rungs(small_area)
        self._side_iterations = min(
            settings.side_iterations, *(each.iterations for each in ensembles if not each.is_plain)
        )
        self.rungs = self._rungs_of(ensembles)

    def _message_unit(self) -> float:
        is_own = self._split.components.role == self._role
        checks = self._split.components.effects.detectors.take(is_own)
        return message_unit(log_odds(self._split.unheralded[is_own]), checks)

    def _rungs_of(self, ensembles: list[Ensemble], first_number: int = 0) -> list[Rung]:
        rungs = []
        for number, each in enumerate(ensembles, first_number):
            name = "min-sum both ways" if each.is_plain else f"{2 * each.members_per_order} runs of min-sum with memory"
            decode = functools.partial(self._decode, each, number, each is ensembles[-1])
            rungs.append(
                Rung(f"{name}, {each.iterations} iterations", QUICK_BELIEF if each.is_plain else LONG_BELIEF, decode)
            )
        return rungs

    def problem(self, window: Window) -> Problem:
        return window.tables(self._build).problem

    def prepare(self, window: Window) -> None:
        window.tables(self._build)
        window.tables(self._coverage)

    def _cut(self, window: Window) -> Problem:
        assert self._role is not None
        return self._split.problem(window, self._role, self._unit)

    def _build(self, window: Window) -> BeliefTables:
        return BeliefTables.of(window, self._cut(window), self._lattices, self._split, self._is_informing)

    def _coverage(self, window: Window) -> Coverage:
        places = locate(self._lattices, window.start, window.size)
        return self._membranes.in_window(self.problem(window).variables.checks, *places)

    @functools.cached_property
    def _membranes(self) -> MembranesOfErrors:
        """With no small area, one or two errors with hooks cover half of a membrane, so that would tell nothing."""
        return MembranesOfErrors(self._lattices if self._small_area else [])

    def _own_probabilities(self, shots: Shots, picked: Indices) -> Probabilities:
        assert shots.rates is not None
        return own_probabilities(self.problem(shots.window), shots.rates.components[picked])

    def _runs(self, shots: Shots) -> BeliefRuns:
        if self not in shots.runs:
            tables, limits = shots.window.tables(self._build), (self._side_iterations, self._largest_cluster)
            shots.runs[self] = BeliefRuns(tables, shots, self._settings, *limits, self._own_probabilities)
        return shots.runs[self]

    def _is_small(self, window: Window) -> bool:
        return len(self.problem(window).variables_of_check.items) <= self._settings.searched_edges

    def _effort_after(self, ensemble: Ensemble, window: Window) -> Effort:
        """How far the exact search goes after a rung."""
        if self._is_small(window):  # Groups are searched apart only if no chain of two errors can join them.
            return self._effort._replace(span=3 * self._effort.span)
        # Plain min-sum gets many shots, and the search would take longer than it does.
        return self._effort._replace(most_errors=0) if ensemble.is_plain else self._effort

    def disputed(self, answers: Answers) -> Mask:
        """A shot is disputed if any rung met a solution with other observables that is nearly as light."""
        return np.minimum(answers.gaps, answers.earlier_gaps) < self._dispute

    def _decode(self, ensemble: Ensemble, number: int, is_last: bool, shots: Shots, picked: Indices) -> Indices:
        """The rung with this number."""
        runs, answers = self._runs(shots), self.answers(shots)
        answers.earlier_gaps[picked] = np.minimum(answers.earlier_gaps[picked], answers.gaps[picked])
        answers.num_solutions[picked], answers.gaps[picked], answers.rung[picked] = 0, np.inf, number
        if number == 0:  # Where nothing has fired, the lightest solution has no errors.
            answers.is_solved[picked] = is_quiet = ~has_any(shots.syndromes, picked, runs.tables.problem.is_read)
            picked = picked[~is_quiet]

        effort = self._effort_after(ensemble, shots.window)
        side_iterations = (ensemble.iterations - 1 or 1) if ensemble.is_plain else 0
        last_checks_per_row = self._last_checks_per_row if is_last else None
        stands = np.zeros(len(shots.syndromes), np.bool_)
        for some in runs.fill_lanes(picked, ensemble.members_per_order, side_iterations):
            runs.run_both_ways(some, ensemble, number, answers, last_checks_per_row=last_checks_per_row)
            runs.search_and_test(some, ensemble, effort, answers, stands)
        if ensemble.is_plain:
            sure = np.flatnonzero(stands)
            stands[sure] = ~shots.window.tables(self._coverage).covers_half(answers.solutions, sure)
        return picked[~stands[picked]]

    def assess(self, shots: Shots, picked: Indices, with_gaps: bool) -> tuple[Floats, Floats]:
        """On a small graph the exact search finds the gaps. The shots that are in some doubt are also run again.

        Those are the shots that climbed, and all that have rates or heralds, which can make a logical operator light.
        On a larger graph it is every shot, if some logical operator is so light that the exact search finds it.
        """
        answers = self.answers(shots)
        gaps = np.where(answers.is_solved, np.minimum(answers.gaps, answers.earlier_gaps), 0)
        units, solved = self._runs(shots).units(picked), picked[answers.is_solved[picked]]
        has_own_weights = self._has_heralds or shots.rates is not None
        if with_gaps:
            lightest, is_small = shots.window.tables(self._lightest_logical), self._is_small(shots.window)
            if is_small:
                self._search_for_gaps(shots, solved, gaps, has_own_weights)
            if shots.rates is None:  # No gap is wider than the lightest logical operator.
                np.minimum(gaps, lightest, out=gaps)
            doubts_all = has_own_weights or (lightest < np.inf and not is_small)
            self._look_for_alternatives(
                shots, solved[doubts_all | (answers.rung[solved] >= self._first_doubtful)], gaps
            )
        return answers.weights[picked] * units, gaps[picked] * units

    def _search_for_gaps(self, shots: Shots, picked: Indices, gaps: Floats, has_own_weights: bool) -> None:
        """Narrows the gaps by the exact search."""
        runs, effort = self._runs(shots), self._effort._replace(most_errors=DEEPEST // 2)
        for some in runs.fill_lanes(picked, 1):
            runs.search_for_gaps(some, effort, self.answers(shots).solutions[some], gaps)
            if has_own_weights:
                lightest = _lightest_logicals(runs.tables.problem, runs.priors, len(some), effort, _SAMPLED_IN_A_SHOT)
                gaps[some] = np.minimum(gaps[some], lightest)

    def _lightest_logical(self, window: Window) -> float:
        problem = self.problem(window)
        return float(_lightest_logicals(problem, problem.variables.priors.repeat(LANES), 1, self._effort, _SAMPLED)[0])

    def _look_for_alternatives(self, shots: Shots, picked: Indices, gaps: Floats) -> None:
        """Narrows the gaps by one more ensemble, which avoids the answer's errors. If it beats that, it is 0."""
        runs, answers = self._runs(shots), self.answers(shots)
        searched = Answers.empty(np.zeros_like(answers.solutions))
        searched.solutions[picked], searched.is_solved[picked] = answers.solutions[picked], True
        for some in runs.fill_lanes(picked, self._settings.alternative_search.members_per_order):
            runs.run_penalised(some, len(self.rungs), searched)
        changes = runs.tables.problem.observables_of(searched.solutions[picked] ^ answers.solutions[picked])
        is_beaten = changes.any(axis=1) & (searched.gaps[picked] < np.inf)
        gaps[picked] = np.where(is_beaten, 0, np.minimum(gaps[picked], searched.gaps[picked]))


def _lightest_logicals(problem: Problem, priors: Integers, num_lanes: int, effort: Effort, num_sampled: int) -> Floats:
    """For each lane, the weight of the lightest logical operator that the exact search finds, or infinity.

    Such an operator is an error that flips an observable, and another solution of that error's syndrome. The lightest
    few of those errors are tried.
    """
    variables, lanes, lightest = problem.variables, np.arange(num_lanes), np.full(num_lanes, np.inf)
    flipping = np.flatnonzero(variables.effects[: variables.num_committed])
    by_lane = priors.reshape(-1, LANES)[: problem.num_variables, :num_lanes]
    tree = Tree.empty(problem.variables_of_check.num_rows, problem.num_variables)
    for errors in flipping[np.argsort(by_lane[flipping], axis=0, kind="stable")[:num_sampled]]:
        solutions, gaps = new_shots(num_lanes, problem.num_variables), np.full(num_lanes, np.inf)
        solutions[lanes, errors // 64] = np.uint64(1) << (errors % 64).astype(np.uint64)
        search_wider(variables, problem.variables_of_check, priors, lanes, effort, solutions, gaps, tree)
        own = by_lane[errors, lanes]
        lightest = np.minimum(
            lightest, gaps + 2 * np.where(own == variables.priors[errors], variables.weights[errors], own)
        )
    return lightest.clip(0)
