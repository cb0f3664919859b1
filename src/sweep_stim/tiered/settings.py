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
USER_OPTIONS = ("ensemble", "iterations", "window")
_CUBIC_CHECKS_PER_VERTEX = 3
_CHECKS_OF_A_HOOK = 6  # The most that one error flips on the cubic lattice under circuit noise.


class Rung(NamedTuple):
    """Belief propagation on the shots that are still undecided: one run forwards, and one backwards.

    Attributes:
        members_per_order: How many runs update the checks in each order. With one it is plain min-sum.
        iterations: The length of each run.
        side_iterations: The length of the run on the sectors that give side information.
        checks_per_row: The limit on a completion's size.
    """

    members_per_order: int
    iterations: int
    side_iterations: int
    checks_per_row: int

    @property
    def tier(self) -> int:
        return QUICK_BELIEF if self.members_per_order == 1 else LONG_BELIEF


_ALTERNATIVE_SEARCH = Rung(members_per_order=4, iterations=12, side_iterations=8, checks_per_row=64)


@dataclass(frozen=True, kw_only=True)
class LadderSettings:
    """Users may set the first three, which trade time for accuracy.

    Attributes:
        ensemble: The members of the top rung. Half of them update the checks in time order, and half in reverse order.
        iterations: How many each of those members runs.
        window: About how many rounds a decoding window holds.
        membrane_share: Tier 0 sends a shot on if the automaton's recent flips cover this much of a flat membrane. It is
            under half, because the errors on the rest may have come over many rounds, which makes them far likelier.
        quick_iterations: The lengths of the runs of plain min-sum, a rung for each.
        first_ensemble: The members of the rung below the top, which run half as long again as the top's. On a large
            lattice, more iterations help more than more members do.
        side_iterations: The longest run on the sectors that give side information.
        ensemble_checks_per_row: The limit on a completion's size in an ensemble. The quick rungs take only
            completions that are small beside the lattice, and none if there is no lattice.
        completed_checks: In each direction, a shot's members are completed in order of their unsatisfied checks, until
            those add up to this many.
        alternative_search: The extra rung that looks for a solution with other observables, for the confidence.
        alternative_penalties: What its members add to the priors of the answer's errors. A typical prior is 14.
        last_checks_per_row: The limit on a completion's size in the last solver. Its time grows as the cube of that
            size, so larger walls are swept. Only walls can be swept, so there is no limit where belief propagation
            decodes anything but loop sectors.
        completion_steps: The pivots that any completion may make.
        edge_updates_per_step: About how many of min-sum's message updates take as long as one pivot. A completion may
            make one more pivot for each such share of the run before it, so it seldom takes longer than that run did.
            A member of an ensemble stops once a pivot for each unsatisfied check costs less than an iteration.
    """

    ensemble: int = 64
    iterations: int = 32
    window: int = 16
    membrane_share: float = 0.4
    quick_iterations: tuple[int, ...] = (2, 6)
    first_ensemble: int = 8
    side_iterations: int = 8
    ensemble_checks_per_row: int = 64
    completed_checks: int = 256
    alternative_search: Rung = _ALTERNATIVE_SEARCH
    alternative_penalties: tuple[int, ...] = (10, 14, 20, 28)
    last_checks_per_row: int = 512
    completion_steps: int = 128
    edge_updates_per_step: int = 8192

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
        """How often tier 0's membrane test counts the automaton's flips. Each count covers twice as many rounds.

        A count must see a membrane being filled in from start to end. That is quick on the smallest lattice, where the
        harmless flips of more rounds would often fail the test.
        """
        return 4 if round(width) > 4 else 2

    def small_area(self, width: float, checks_per_vertex: float) -> int:
        """Half the area of a membrane across the lattice, counted in checks. It limits the completions of tier 1.

        It is 0 where that is no more than one error with hooks can flip, since no completion is then small. Tier 1
        then makes no completions, and skips its longer run and its membrane test.
        """
        area = int(width**2 / 2 * checks_per_vertex / _CUBIC_CHECKS_PER_VERTEX + 1e-6)
        return area if area > _CHECKS_OF_A_HOOK else 0

    def rungs(self, small: int) -> list[Rung]:
        """The rungs of belief propagation, from the bottom. `small` is `small_area`, or 0 with no lattice."""
        shortest, *longer = self.quick_iterations
        # On a small code, two longer runs can both settle on the same wrong class, even after only two errors.
        lengths = [shortest, *(longer if small else [])]
        quick = [Rung(1, each, min(each, self.side_iterations), small) for each in lengths]
        ensembles = [(self.ensemble, self.iterations)]
        if self.ensemble > self.first_ensemble:
            ensembles.insert(0, (self.first_ensemble, 3 * self.iterations // 2))
        return quick + [
            Rung(runs // 2, each, self.side_iterations, self.ensemble_checks_per_row) for runs, each in ensembles
        ]
