"""The main settings of `tiered-sweep`. The same ones serve every model. This module loads no kernel.

A completion is the set of errors that ordered statistics decoding adds to a hard decision to satisfy its last checks.
Its size is limited by how many checks one row of its Gaussian elimination may sum.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from sweep_stim.automaton.options import Options

TIERS = ("automaton", "quick_belief", "long_belief", "last")
AUTOMATON, QUICK_BELIEF, LONG_BELIEF, LAST_SOLVER = range(len(TIERS))
NO_TIER = 0  # That of the rungs of matching, which never raise a shot's tier.
LARGEST_GAP = 50.0  # Odds of e^-50 are as good as none, so a larger gap tells no more than an infinite one.
USER_OPTIONS = ("ensemble", "iterations", "window")
_CUBIC_CHECKS_PER_VERTEX = 3
_CHECKS_OF_A_HOOK = 6  # The most that one error flips on the cubic lattice under circuit noise.


class Ensemble(NamedTuple):
    """The runs of belief propagation in one rung. Half update the checks in time order, and half in reverse order.

    Attributes:
        members_per_order: How many runs have each order.
        iterations: The length of each run.
        checks_per_row: The limit on a completion's size.
        is_plain: Whether it is one run of plain min-sum each way, with no memory term.
        least_agreeing: An answer stands if this many runs give it, and none gives other observables.
        quorum, wide_gap: It also stands if this many give it, and the others ended heavier by this many typical errors.
            Such a run has failed, and is no sign of a close contest.
    """

    members_per_order: int
    iterations: int
    checks_per_row: int
    is_plain: bool = False
    least_agreeing: int = 2
    quorum: int = 7
    wide_gap: float = 2

    def edge_updates(self, num_edges: int) -> int:
        """The most that one shot can take."""
        return 2 * self.members_per_order * self.iterations * num_edges


@dataclass(frozen=True, kw_only=True)
class LadderSettings:
    """Users may set the first three, which trade time for accuracy.

    Attributes:
        ensemble, iterations: The members of the largest ensemble, and how long each runs.
        window: About how many rounds a decoding window holds. None stands for 16, or more if a graph's distance needs
            it.
        membrane_share: The automaton is unsure if its recent flips cover this much of a flat membrane. It is under
            half, because the errors on the rest may have come over many rounds, which makes them far likelier.
        gap_in_edges: Plain matching is sure if its gap is this many typical edges. With more than one, it passes on
            every shot that fails at the leading order in p.
        dispute_in_edges, dispute_in_errors: A shot goes on to whole errors if its gap is under this many typical edges
            of a graph, or errors of another sector.
        steps_per_edge, hinted_steps_per_edge: The search of a matching may try this many edges for each that is
            matched.
        crowded_share: Plain matching's test is cut short if more than this share of the nodes have events. The test
            would then take longer than the next rung, and hints could outweigh its gap.
        hint_iterations: The length of the run of min-sum that finds a matching's hints.
        quick_iterations: The lengths of the runs of plain min-sum, a rung for each.
        short_ensembles: What takes the place of the longer runs on a small code, or with no lattice.
        short_whole_ensemble: The first ensemble on whole errors.
        first_ensemble: The members of the ensemble below the largest, which run half as long again. On a large lattice,
            more iterations help more than more members do.
        side_iterations: The longest run on the sectors that give side information.
        ensemble_checks_per_row: The limit on a completion's size in an ensemble.
        completed_checks: In each direction, a shot's members are completed in order of their unsatisfied checks, until
            those add up to this many.
        alternative_search: The extra runs that look for a solution with other observables, for the confidence.
        alternative_penalties: What those add to the priors of the answer's errors. A typical prior is 14.
        wall_checks_per_row, last_checks_per_row: The limit on a completion's size in the last solver, whose time grows
            as the cube of that size. On a lattice, larger walls are swept. Elsewhere the shot does not converge.
        completion_steps: The pivots that any completion may make.
        edge_updates_per_step: About how many of min-sum's message updates take as long as one pivot. A completion may
            make one more pivot for each such share of the run before it, so it seldom takes longer than that run did.
            A member of an ensemble stops once a pivot for each unsatisfied check costs less than an iteration.
        searched_errors, search_steps: The exact search takes groups of up to this many errors, for this many steps. It
            takes twice as many errors, for 16 times the steps, where it has the model as it was given.
        searched_edges: On a Tanner graph up to this size, the exact search follows every rung, and gives the
            confidence.
        small_round: Sectors are not worth it if a round's Tanner graph of whole errors has no more edges than this.
        most_growth: Nor are they if whole errors multiply the edges by no more than this. Depolarizing noise on the
            qubits doubles them, and circuit noise multiplies them by 6 or more.
        most_whole_edges: The ladder of whole errors is left out if a window would have more edges.
        most_edges_above_matching: The same, for the shots that matching disputes. On a larger model whole errors cost
            many times what matching with hints does, and seldom beat it.
        whole_updates: One of its ensembles is left out if a shot could take more message updates, or about 4 ms.
    """

    ensemble: int = 64
    iterations: int = 32
    window: int | None = None
    membrane_share: float = 0.4
    gap_in_edges: float = 1.3
    dispute_in_edges: float = 1
    dispute_in_errors: float = 0.5
    steps_per_edge: int = 1024
    hinted_steps_per_edge: int = 512
    crowded_share: float = 0.04
    hint_iterations: int = 4
    quick_iterations: tuple[int, ...] = (2, 6)
    first_ensemble: int = 8
    short_ensembles: tuple[Ensemble, ...] = (Ensemble(2, 4, 8, least_agreeing=4), Ensemble(4, 12, 12, least_agreeing=8))
    short_whole_ensemble: Ensemble = Ensemble(2, 12, 12, least_agreeing=4)  # noqa: RUF009  # It is a tuple.
    side_iterations: int = 8
    ensemble_checks_per_row: int = 64
    completed_checks: int = 256
    alternative_search: Ensemble = Ensemble(4, 12, 64)  # noqa: RUF009  # It is a tuple.
    alternative_penalties: tuple[int, ...] = (10, 14, 20, 28)
    wall_checks_per_row: int = 512
    last_checks_per_row: int = 4096
    completion_steps: int = 128
    edge_updates_per_step: int = 8192
    searched_errors: int = 4
    search_steps: int = 2**14
    searched_edges: int = 2**12
    small_round: int = 4000
    most_growth: float = 3
    most_whole_edges: int = 2**19
    most_edges_above_matching: int = 2**15
    whole_updates: int = 2**26

    @staticmethod
    def of(options: Options) -> LadderSettings:
        return LadderSettings(**{name: value for name in USER_OPTIONS if (value := getattr(options, name))})

    def shares_majority_flips(self, width: float) -> bool:
        """Whether both automata may flip the cells that have all their checks but one set, before they sweep.

        They make those flips alike, and so do not check each other's. That costs a few errors' worth of distance, which
        only a wide lattice can spare: at L = 4, six errors would defeat both.
        """
        return round(width) >= 6

    def sweep_steps(self, width: float, *, directions_cycle: bool) -> int:
        """The steps in which the automaton must remove a difference: those that it takes to cross half the lattice.

        It moves half as fast without majority flips, or where directions take turns. Under 4 edges across no difference
        is small, and it gets none.
        """
        is_fast = self.shares_majority_flips(width) and not directions_cycle
        return round(width) // (1 + is_fast) if round(width) >= 4 else 0

    def rounds_per_count(self, width: float) -> int:
        """How often the automaton's membrane test counts its flips. Each count covers twice as many rounds.

        A count must see a membrane being filled in from start to end. That is quick on the smallest lattice, where the
        harmless flips of more rounds would often fail the test.
        """
        return 4 if round(width) > 4 else 2

    def small_area(self, width: float, checks_per_vertex: float) -> int:
        """Half the area of a membrane across the lattice, in checks. It limits the completions of plain min-sum.

        It is 0 where that is no more than one error with hooks can flip, since no completion is then small. Plain
        min-sum then makes no completions, and skips its longer run and its membrane test.
        """
        area = int(width**2 / 2 * checks_per_vertex / _CUBIC_CHECKS_PER_VERTEX + 1e-6)
        return area if area > _CHECKS_OF_A_HOOK else 0

    def rungs(self, small_area: int) -> list[Ensemble]:
        """The rungs of belief propagation, from the shortest. `small_area` is 0 with no lattice."""
        shortest, *longer = (Ensemble(1, each, small_area, is_plain=True) for each in self.quick_iterations)
        # On a small code, two longer runs can both settle on the same wrong class, even after only two errors.
        return [shortest, *(longer if small_area else self.short_ensembles), *self.ensembles()]

    def whole_ensembles(self, num_edges: int) -> list[Ensemble]:
        """The ensembles that are affordable on a window of whole errors with this many edges.

        A disputed shot is known to have a close rival, so two runs that confirm its lightest solution are enough.
        """
        ensembles = [each._replace(quorum=2, wide_gap=0) for each in (self.short_whole_ensemble, self.ensembles()[0])]
        return [each for each in ensembles if each.edge_updates(num_edges) <= self.whole_updates]

    def ensembles(self) -> list[Ensemble]:
        """The last of the `rungs`."""
        sizes = [(self.ensemble, self.iterations)]
        if self.ensemble > self.first_ensemble:
            sizes.insert(0, (self.first_ensemble, 3 * self.iterations // 2))
        return [Ensemble(runs // 2, each, self.ensemble_checks_per_row) for runs, each in sizes]
