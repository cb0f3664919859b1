"""The rungs of the sectors that are graphs: a surface code, or the point sector of a 3D toric code.

1. Plain matching, by short augmenting paths. Its answer stands if no logical cycle is within the limit of the gap test.
2. The same search with hints. The other sectors' errors, and the matching's own edges, make the edges that share an
   error with them lighter. Its answer stands if the search ends within its steps.
3. Correlated PyMatching, with the same hints, for the shots whose events lie too densely for that search.

The answer of the last two is disputed if its gap is still narrow. Heralds are hints in every rung.

PyMatching takes no weights for each shot, but its correlated mode can carry the hints. Each herald, and each component
of another sector, gets a node with only a boundary edge, and is written into errors with the edges that it makes
likelier. The node is set in the shots where that herald fired, or where belief propagation found that component.
PyMatching's first pass then uses the boundary edge, which gives its second pass the conditional weights.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sweep_stim._base.arrays import Floats, Indices, Mask, pack, unpack
from sweep_stim._base.ragged import Ragged
from sweep_stim.belief.min_sum import log_odds
from sweep_stim.kernel.layouts import as_words, new_shots
from sweep_stim.matching.graph import MatchingGraph, match_with_weights
from sweep_stim.tiered.alternating_paths import (
    OUT_OF_STEPS,
    GapLimits,
    Graph,
    Hints,
    Paths,
    Weights,
    distance,
    edges_between,
    hinted_costs,
    match_and_test,
    measure_gaps,
)
from sweep_stim.tiered.ladder import Ladder, Rung, Shots, own_probabilities
from sweep_stim.tiered.sectors import Role
from sweep_stim.tiered.settings import LARGEST_GAP, NO_TIER, LadderSettings
from sweep_stim.tiered.side_information import Pairs, SideInformation, SplitModel
from sweep_stim.tiered.solutions import Answers
from sweep_stim.tiered.windows import Problem, Window

# An edge's own weight is for the shots without its hints. Scaling a hint's errors down takes them out of that weight,
# and leaves their probabilities given the hint as they are.
_HINT_SCALE = 1e-4
_WEIGHTS_AT_ONCE = 2**20  # Of shots that each have their own.
_FIRST_EDGES = 12  # A search starts with the steps of this many edges.
_MORE_STEPS = 16  # The factor for finding the gap of a shot that has its own weights.
_FEW_EVENTS = 32.0  # So few take little time to test, however small the graph is.
_PLAIN, _HINTED, _BY_PYMATCHING = range(3)  # The rungs.


@dataclass(frozen=True, eq=False)
class _Tables:
    """What matching needs in one window.

    Attributes:
        weights: The edges' weights in the model, with the bounds of the gap test.
        distance: The weight of the lightest logical cycle.
        is_planar: Whether every logical cycle passes the boundary.
        most_events: With more, a shot is too crowded for the plain rung's test to be worth its time.
        hints: Those of the side information, and then of the edges. No shot has found any.
        correlated: PyMatching's graph. Its nodes are the window's detectors, and then the variables of `side`.
    """

    problem: Problem
    graph: Graph
    weights: Weights
    distance: float
    is_planar: bool
    most_events: float
    side: SideInformation
    hints: Hints
    correlated: MatchingGraph


class MatchingLadder(Ladder):
    """Matching on all the graphs together.

    Attributes:
        distance_in_edges: About how many edges the lightest logical cycle has. It is infinite if there is none.
        has_parallel_edges: Whether two edges share their ends, and so differ only in their observables.
        disputes: Whether the last rung tests its answers. The plan sets it if there is a ladder for those that fail.
    """

    name = "graphs"

    def __init__(self, split: SplitModel, settings: LadderSettings, num_stored_detectors: int) -> None:
        self._split, self._settings, self.disputes = split, settings, False
        components, is_edge = split.components, split.components.role == Role.GRAPH
        self._is_informing = split.informing(Role.GRAPH) & ~is_edge
        self._lighter_by, self._heavier_by = components.bounds_on_weights()

        # One graph of all the stored rounds gives the scale of the gaps.
        edges = components.effects.take(is_edge)
        weights, effects = np.maximum(log_odds(edges.probabilities), 0), edges.observables.hashes()
        graph = Graph.of(edges.detectors, num_stored_detectors, effects, np.zeros(len(weights), np.bool_), weights)
        lightest_at_node = weights[graph.edges[graph.starts[:-1][np.diff(graph.starts) > 0]]]
        self._typical = max(float(np.median(lightest_at_node)), 0.5)
        self.distance_in_edges = distance(graph, weights) / self._typical
        self.has_parallel_edges = len(np.unique(edges.detectors.hashes())) < edges.detectors.num_rows

        self._has_heralds = bool((components.role[self._is_informing] == Role.HERALD).any())
        self.rungs = [
            Rung("plain matching", NO_TIER, self._match_plainly),
            Rung("matching with hints", NO_TIER, self._match_with_hints),
            Rung("correlated PyMatching", NO_TIER, self._match_by_pymatching),
        ]

    def problem(self, window: Window) -> Problem:
        return window.tables(self._build).problem

    def prepare(self, window: Window) -> None:
        window.tables(self._build).correlated.matched_edges(np.zeros((0, 0), np.uint8))

    def _build(self, window: Window) -> _Tables:
        split, problem = self._split, self._split.problem(window, Role.GRAPH, 1.0)
        variables, count = problem.variables, problem.num_variables
        costs, lighter_by, heavier_by = np.maximum(variables.weights, 0), np.zeros(count), np.zeros(count)
        np.maximum.at(lighter_by, problem.variable, self._lighter_by[problem.placed.numbers])
        np.maximum.at(heavier_by, problem.variable, self._heavier_by[problem.placed.numbers])
        least = np.maximum(costs - lighter_by, 0)
        graph = Graph.of(variables.checks, window.size, variables.effects, variables.is_open, least)
        least_distance = min(distance(graph, least), LARGEST_GAP * self._typical)
        rows = costs[None], least[None], (costs + heavier_by)[None]
        weights = Weights(*rows, least[graph.edges], least.min(initial=np.inf), self._typical, least_distance)
        is_planar = distance(graph, costs, through_boundary=False) == np.inf
        num_nodes = np.count_nonzero(problem.variables_of_check.sizes)
        most_events = max(self._settings.crowded_share * num_nodes, _FEW_EVENTS)

        side = SideInformation.of(split, window, self._is_informing)
        informed, informing, given = split.table.partners(split.correlations, problem.placed, problem.placed, 0)
        among_edges = Pairs(problem.variable[informed], problem.variable[informing], log_odds(given))
        with_side = side.pairs(split, window, problem)
        text = _model_text(problem, side, with_side, among_edges, window.size)
        correlated = MatchingGraph(text, np.arange(window.size), 0, correlated=True)
        first_edge = -(-side.graph.num_variables // 64) * 64
        informing = np.r_[with_side.informing, first_edge + among_edges.informing]
        starts, order = Ragged.from_pairs(informing, np.arange(len(informing)), first_edge + count)
        edges, given = (np.r_[with_side[column], among_edges[column]][order] for column in (0, 2))
        hints = Hints(starts, edges, np.maximum(given, 0), new_shots(0, 0), costs.copy())
        return _Tables(problem, graph, weights, distance(graph, costs), is_planar, most_events, side, hints, correlated)

    def disputed(self, answers: Answers) -> Mask:
        return answers.is_solved & (answers.gaps < self._dispute)

    @property
    def _dispute(self) -> float:
        return self.disputes * self._settings.dispute_in_edges * self._typical

    def _match_plainly(self, shots: Shots, picked: Indices) -> Indices:
        if self._has_heralds:
            self._guess_side(shots, picked)
        limit = self._settings.gap_in_edges * self._typical
        return picked[self._search(shots, picked, _PLAIN, limit, self._settings.steps_per_edge) < limit]

    def _match_with_hints(self, shots: Shots, picked: Indices) -> Indices:
        if not self._has_heralds:
            self._guess_side(shots, picked)
        # Hints from other sectors thin a dense shot out. The edges' own do not, so it goes straight on to PyMatching.
        gaps, has_side = self.answers(shots).gaps, shots.hints.shape[1] > 0
        searched = picked if has_side else picked[gaps[picked] > OUT_OF_STEPS]
        self._search(shots, searched, _HINTED, self._dispute, self._settings.hinted_steps_per_edge)
        return picked[np.flatnonzero(gaps[picked] == OUT_OF_STEPS)]

    def _guess_side(self, shots: Shots, picked: Indices) -> None:
        side = shots.window.tables(self._build).side
        shots.hints = shots.workspace.new_shots("hints", len(shots.syndromes), side.graph.num_variables)
        shots.hints[picked] = side.guess(shots, picked, self._settings.hint_iterations)

    def _search(self, shots: Shots, picked: Indices, rung: int, limit: float, steps_per_edge: int) -> Floats:
        """One of the first two rungs. Returns the picked shots' gaps, up to the limit."""
        tables, answers = shots.window.tables(self._build), self.answers(shots)
        limits, syndromes = _limits(limit, limit, steps_per_edge), (shots.syndromes, tables.problem.is_read)
        if rung == _PLAIN:
            limits = limits._replace(most_events=float(tables.most_events))
        for some, weights, hints in self._weights(shots, picked, rung):
            match_and_test(
                tables.graph,
                weights,
                hints,
                limits,
                *syndromes,
                some,
                answers.solutions,
                answers.gaps,
                self._paths(shots),
            )
        gaps: Floats = answers.gaps[picked]
        answers.is_solved[picked], answers.rung[picked] = gaps != OUT_OF_STEPS, rung
        return gaps

    def _match_by_pymatching(self, shots: Shots, picked: Indices) -> Indices:
        answers = self.answers(shots)
        if shots.rates is None:
            self._match_in_shared_graph(shots, picked)
        else:
            self._match_in_own_graphs(shots, picked)
        answers.rung[picked], limit = _BY_PYMATCHING, self._dispute
        limits = _limits(limit, limit, self._settings.hinted_steps_per_edge)
        for some, weights, hints in self._weights(shots, picked[answers.is_solved[picked]], _BY_PYMATCHING):
            self._measure(shots, some, weights, hints, limits, answers.gaps)
        return picked[:0]

    def _match_in_shared_graph(self, shots: Shots, picked: Indices) -> None:
        tables, answers = shots.window.tables(self._build), self.answers(shots)
        num_hints = tables.side.graph.num_variables
        for some in _in_parts(picked, shots.window.size + num_hints):
            events = unpack((shots.syndromes[some] & tables.problem.is_read).view(np.uint8), shots.window.size)
            hints = unpack(shots.hints[some].view(np.uint8), num_hints)
            for shot, pairs in zip(
                some.tolist(), tables.correlated.matched_edges(np.hstack([events, hints])), strict=True
            ):
                answers.is_solved[shot], answers.solutions[shot] = pairs is not None, 0
                if pairs is not None:
                    edges_between(*tables.graph[:3], pairs, answers.solutions[shot])

    def _match_in_own_graphs(self, shots: Shots, picked: Indices) -> None:
        tables, answers = shots.window.tables(self._build), self.answers(shots)
        for some, weights, hints in self._weights(shots, picked, _BY_PYMATCHING):
            events = unpack((shots.syndromes[some] & tables.problem.is_read).view(np.uint8), shots.window.size)
            all_costs = np.empty_like(weights.costs)
            hinted_costs(tables.graph, weights, hints, some, answers.solutions, all_costs, self._paths(shots))
            for shot, own_events, costs in zip(some.tolist(), events, all_costs, strict=True):
                matched = match_with_weights(tables.problem.variables.checks, costs, own_events)
                answers.is_solved[shot], answers.solutions[shot] = matched is not None, 0
                if matched is not None:
                    answers.solutions[shot] = as_words(pack(matched)[None], len(matched))[0]

    def _weights(self, shots: Shots, picked: Indices, rung: int) -> Iterator[tuple[Indices, Weights, Hints]]:
        """The picked shots, some at a time, with the weights that their own rates give, and this rung's hints."""
        tables = shots.window.tables(self._build)
        usual, hints = tables.weights, tables.hints._replace(starts=tables.hints.starts[:1])
        if len(picked) and len(hints.edges) and (rung != _PLAIN or self._has_heralds):
            # The kernels lower the weights in place, and hints can make a logical cycle as light as they like.
            hints = tables.hints._replace(found=shots.hints)
            usual = Weights(usual.costs.copy(), usual.if_added.copy(), usual.if_removed.copy(), *usual[3:6], 0.0)
        if shots.rates is None:
            yield picked, usual, hints
            return
        for some in _in_parts(picked, tables.problem.num_variables):
            costs = np.maximum(log_odds(own_probabilities(tables.problem, shots.rates.components[some])), 0)
            if_added, if_removed = (
                np.maximum(costs + usual.if_added - usual.costs, 0),
                costs + usual.if_removed - usual.costs,
            )
            yield (
                some,
                Weights(costs, if_added, if_removed, np.zeros(len(usual.lower_bounds)), 0.0, usual.typical, 0.0),
                hints,
            )

    def assess(self, shots: Shots, picked: Indices, with_gaps: bool) -> tuple[Floats, Floats]:
        """The gap is exact where the search ends within its steps, and otherwise a lower bound."""
        tables, answers, settings = shots.window.tables(self._build), self.answers(shots), self._settings
        solved, gaps = picked[answers.is_solved[picked]], np.zeros(len(shots.syndromes))
        last = with_gaps * min(tables.distance if shots.rates is None else np.inf, LARGEST_GAP)
        for rung in range(len(self.rungs)):
            # The plain rung's test has proved a gap already, so the search goes on from there.
            proved = min(settings.gap_in_edges * self._typical, last) if rung == _PLAIN else 0.0
            steps = settings.steps_per_edge // 4 if rung == _PLAIN else 4 * settings.hinted_steps_per_edge
            limits = _limits(min(proved + self._typical / 2, last), last, steps)
            for some, weights, hints in self._weights(shots, solved[answers.rung[solved] == rung], rung):
                self._measure(
                    shots, some, weights._replace(if_added=weights.costs, if_removed=weights.costs), hints, limits, gaps
                )
                if weights.distance and with_gaps:  # No cycle saves more than twice the weight of the matching.
                    gaps[some] = np.maximum(gaps[some], np.maximum(tables.distance - 2 * answers.weights[some], proved))
        return answers.weights[picked], gaps[picked]

    def _measure(
        self, shots: Shots, some: Indices, weights: Weights, hints: Hints, limits: GapLimits, gaps: Floats
    ) -> None:
        """Writes the gaps of some shots, and their answers' weights."""
        tables, answers = shots.window.tables(self._build), self.answers(shots)
        graph, is_widened = tables.graph, limits.last > limits.first
        has_own_weights = is_widened and (self._has_heralds or shots.rates is not None)
        sources = np.unique(graph.ends[(graph.effects != 0) & has_own_weights, 0]).astype(np.int64)
        if has_own_weights:  # The model's bounds on the weights no longer cut the search short.
            limits = limits._replace(
                steps=_MORE_STEPS * limits.steps, steps_per_edge=_MORE_STEPS * limits.steps_per_edge
            )
        search = graph, weights, hints, limits, tables.is_planar and is_widened, sources
        num_committed = tables.problem.variables.num_committed
        measure_gaps(*search, some, answers.solutions, num_committed, gaps, answers.weights, self._paths(shots))

    def _paths(self, shots: Shots) -> Paths:
        return shots.workspace.get(Paths.empty, shots.window.size, self.problem(shots.window).num_variables)


def _limits(first: float, last: float, steps_per_edge: int) -> GapLimits:
    return GapLimits(float(first), float(last), _FIRST_EDGES * steps_per_edge, steps_per_edge)


def _in_parts(picked: Indices, entries_per_shot: int) -> Iterator[Indices]:
    at_once = max(_WEIGHTS_AT_ONCE // max(entries_per_shot, 1), 1)
    return (picked[first : first + at_once] for first in range(0, len(picked), at_once))


def _model_text(problem: Problem, side: SideInformation, with_side: Pairs, among_edges: Pairs, size: int) -> str:
    """A decomposed model that gives PyMatching each edge's probability, and its probability given each hint."""
    of_edges, count = 1 / (1 + np.exp(problem.variables.weights)), problem.num_variables
    of_nodes = np.r_[of_edges, _HINT_SCALE * side.probabilities]
    is_listed = among_edges.informed < among_edges.informing  # Each of these pairs comes in both orders.
    edges = np.r_[with_side.informed, among_edges.informed[is_listed]]
    partners = np.r_[count + with_side.informing, among_edges.informing[is_listed]]
    together = of_nodes[partners] / (1 + np.exp(np.r_[with_side.weights, among_edges.weights[is_listed]]))
    alone = of_nodes - np.bincount(np.r_[edges, partners], np.r_[together, together], len(of_nodes))
    alone = np.clip(alone, _HINT_SCALE * of_nodes, 0.5)

    names = [" ".join(f"D{end}" for end in ends) for ends in problem.variables.checks.lists()]
    names += [f"D{size + hint}" for hint in range(len(side.probabilities))]
    lines = [f"error({p:.6g}) {name}" for p, name in zip(alone.tolist(), names, strict=True)]
    pairs = zip(np.minimum(together, 0.5).tolist(), edges.tolist(), partners.tolist(), strict=True)
    lines += [f"error({p:.6g}) {names[edge]} ^ {names[partner]}" for p, edge, partner in pairs]
    return "\n".join([*lines, f"detector D{size + len(side.probabilities) - 1}"])
