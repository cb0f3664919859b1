"""A first guess at the other sectors, which reweights the errors that they share with the sectors being decoded."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Floats, Indices, Integers, Mask, Words, mask_of
from sweep_stim._base.ragged import Ragged
from sweep_stim.belief.ensemble import MinSum, TannerGraph
from sweep_stim.belief.min_sum import LANES, log_odds, message_unit, quantised
from sweep_stim.dem.folded import ShortenedRepeat
from sweep_stim.dem.model import Errors, chance_of_odd
from sweep_stim.kernel.layouts import into_lanes, new_shots, out_of_lanes
from sweep_stim.tiered.components import Components
from sweep_stim.tiered.ladder import Shots
from sweep_stim.tiered.sectors import Role
from sweep_stim.tiered.windows import ErrorTable, Placed, Problem, Window, merge_alike


class SplitModel:
    """A model's components, ready to be placed in windows. Every ladder cuts its problems from it.

    Attributes:
        unheralded: Each component's probability if no herald has fired.
    """

    def __init__(self, components: Components, repeats: list[ShortenedRepeat], span: int) -> None:
        self.components, self.span, self.table = components, span, ErrorTable(components.effects, repeats)
        self.correlations = components.correlations()
        self.unheralded = components.unheralded(components.error_probabilities)

    def problem(self, window: Window, role: Role, unit: float) -> Problem:
        """The components of the sectors that have this role."""
        placed = self.table.place(self.components.role == role, window.start, window.start + window.size, window.start)
        observables = self.components.effects.observables.take(placed.numbers)
        return Problem.of(window, placed, observables, self.unheralded[placed.numbers], unit)

    def informing(self, role: Role | None) -> Mask:
        """The components of every sector that shares an error with one of this role."""
        sector, partners = self.components.sector, self.correlations.partners.take(self.components.role == role)
        is_informing: Mask = mask_of(sector[partners.items], int(sector.max(initial=0)) + 1)[sector]
        return is_informing


class Pairs(NamedTuple):
    """Variables that share an error with others, and the weight of each given that the other has occurred."""

    informed: Indices
    informing: Indices
    weights: Floats


@dataclass(frozen=True, eq=False)
class SideInformation:
    """The sectors that get a first guess in one window. Make it with `of`.

    They commit to nothing, so they read the events as those arrived, from a margin before the window.

    Attributes:
        graph, priors, checks: Their Tanner graph, and each variable's checks. Detectors count from the margin's start.
        probabilities: Those of the variables.
        placed, variable: The components that the variables stand for, and the variable of each.
    """

    graph: TannerGraph
    priors: Integers
    checks: Ragged
    probabilities: Floats
    placed: Placed
    variable: Indices

    @staticmethod
    def of(split: SplitModel, window: Window, is_informing: Mask) -> SideInformation:
        effects, base, size = split.components.effects, window.start - window.margin, window.margin + window.size
        placed = split.table.place(is_informing, base - split.span, base + size, base)
        errors = Errors(placed.detectors, *effects.take(placed.numbers)[1:])
        checks, examples, variable = merge_alike(errors, size, np.zeros(len(placed.first), np.bool_))
        probabilities = chance_of_odd(variable, errors.probabilities, len(examples))
        # A herald's detector settles whether it fired, whatever its prior.
        is_weighed = split.components.role[placed.numbers[examples]] != Role.HERALD
        odds = log_odds(probabilities) * is_weighed
        priors = quantised(odds, message_unit(odds[is_weighed], checks.take(is_weighed)))
        graph = TannerGraph.of(checks.transposed(size), np.arange(size), len(examples))
        return SideInformation(graph, priors, checks, probabilities, placed, variable)

    def pairs(self, split: SplitModel, window: Window, problem: Problem) -> Pairs:
        """The problem's variables that share an error with these."""
        if not len(self.variable):
            return Pairs(self.variable, self.variable, np.zeros(0))
        informed, informing, given = split.table.partners(
            split.correlations, problem.placed, self.placed, window.margin
        )
        return Pairs(problem.variable[informed], self.variable[informing], log_odds(given))

    def propagate(self, shots: Shots, picked: Indices, iterations: int) -> MinSum:
        """Runs min-sum on up to 64 shots. The beliefs are in the workspace that it returns."""
        min_sum = shots.workspace.get(MinSum, self.graph.num_variables, len(self.graph.edges))
        syndrome = np.empty(64 * shots.events.shape[1], np.uint64)
        into_lanes(shots.events, picked, 1, syndrome)
        min_sum.set_priors(self.priors)
        min_sum.run(self.graph, syndrome, iterations, backwards=False)
        return min_sum

    def guess(self, shots: Shots, picked: Indices, iterations: int) -> Words:
        """A bit for each picked shot and variable: min-sum's hard decision."""
        count = self.graph.num_variables
        guesses: Words = new_shots(len(picked), count)
        for first in range(0, len(picked) if count else 0, LANES):
            min_sum = self.propagate(shots, picked[first : first + LANES], iterations)
            out_of_lanes(min_sum.hard_decision(count)[:count], guesses[first : first + LANES])
        return guesses
