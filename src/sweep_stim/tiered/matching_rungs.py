"""The rungs of the sectors that are graphs: a surface code, or the point sector of a 3D toric code.

1. Plain matching, by short augmenting paths. Its answer stands if no logical cycle is within the limit of the gap test.
2. Correlated PyMatching, with hints from the heralds and the other sectors. Its answer is disputed if the gap is still
   narrow after those hints have reweighted the edges.

PyMatching takes no weights for each shot, but its correlated mode can carry the hints. Each herald, and each component
of another sector, gets a node with only a boundary edge, and is written into errors with the edges that it makes
likelier. The node is set in the shots where that herald fired, or where belief propagation found that component.
PyMatching's first pass then uses the boundary edge, which gives its second pass the conditional weights.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Floats, Indices, Words, pack, unpack
from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.ragged import Ragged
from sweep_stim.belief.min_sum import log_odds
from sweep_stim.kernel.simd.repack import as_words, new_shots
from sweep_stim.kernel.simd.words import lowest_bit
from sweep_stim.matching.graph import MatchingGraph, match_with_weights
from sweep_stim.tiered.alternating_paths import (
    Graph,
    Limits,
    Paths,
    Weights,
    distance,
    edges_between,
    match_and_test,
    measure_gaps,
)
from sweep_stim.tiered.ladder import Ladder, Rung, Shots, own_probabilities
from sweep_stim.tiered.sectors import Role
from sweep_stim.tiered.settings import AUTOMATON, LadderSettings
from sweep_stim.tiered.side_information import Pairs, SideInformation, SplitModel
from sweep_stim.tiered.windows import Problem, Window

# An edge's own weight is for the shots without its hints. Scaling a hint's errors down takes them out of that weight,
# and leaves their probabilities given the hint as they are.
_HINT_SCALE = 1e-4
_WEIGHTS_AT_ONCE = 2**20  # Of shots that each have their own.
_LEAST_STEPS = 2**12
_LARGEST_GAP = 50.0


class _Hints(NamedTuple):
    """For each variable that may have occurred: the edges that share an error with it, and their weights given it."""

    starts: Indices
    edges: Indices
    weights: Floats

    @staticmethod
    def of(pairs: Pairs, count: int) -> _Hints:
        starts, order = Ragged.from_pairs(pairs.informing, np.arange(len(pairs.weights)), count)
        return _Hints(starts, pairs.informed[order], np.maximum(pairs.weights[order], 0))


@dataclass(frozen=True, eq=False)
class _Tables:
    """What matching needs in one window.

    Attributes:
        weights: The edges' weights in the model, with the bounds of the gap test.
        distance: The weight of the lightest logical cycle.
        is_planar: Whether every logical cycle passes the boundary.
        from_side, from_edges: The hints that the other sectors give, and those that the edges give one another.
        correlated: PyMatching's graph. Its nodes are the window's detectors, and then the variables of `side`.
    """

    problem: Problem
    graph: Graph
    weights: Weights
    distance: float
    is_planar: bool
    side: SideInformation
    from_side: _Hints
    from_edges: _Hints
    correlated: MatchingGraph


class MatchingLadder(Ladder):
    """Matching on all the graphs together.

    Attributes:
        distance_in_edges: About how many edges the lightest logical cycle has. It is infinite if there is none.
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

        self.rungs = [Rung("correlated PyMatching", AUTOMATON, self._match_with_hints)]
        if not (components.role[self._is_informing] == Role.HERALD).any():  # Heralds matter in every shot.
            self.rungs.insert(0, Rung("plain matching", AUTOMATON, self._match_plainly))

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
        least_distance = min(distance(graph, least), _LARGEST_GAP * self._typical)
        rows = costs[None], least[None], (costs + heavier_by)[None]
        weights = Weights(*rows, least[graph.edges], least.min(initial=np.inf), self._typical, least_distance)
        is_planar = distance(graph, costs, through_boundary=False) == np.inf

        side = SideInformation.of(split, window, self._is_informing)
        informed, informing, given = split.table.partners(split.correlations, problem.placed, problem.placed, 0)
        among_edges = Pairs(problem.variable[informed], problem.variable[informing], log_odds(given))
        with_side = side.pairs(split, window, problem)
        text = _model_text(problem, side, with_side, among_edges, window.size)
        correlated = MatchingGraph(text, np.arange(window.size), 0, correlated=True)
        hints = _Hints.of(with_side, side.graph.num_variables), _Hints.of(among_edges, count)
        return _Tables(problem, graph, weights, distance(graph, costs), is_planar, side, *hints, correlated)

    def _match_plainly(self, shots: Shots, picked: Indices) -> Indices:
        tables, answers = shots.window.tables(self._build), self.answers(shots)
        limits = self._limits(self._settings.gap_in_edges * self._typical)
        for some, weights in self._weights(shots, picked, with_hints=False):
            syndromes, gaps = (shots.syndromes, tables.problem.is_read), np.empty(len(some))
            match_and_test(tables.graph, weights, limits, *syndromes, some, answers.solutions, gaps, self._paths(shots))
            answers.gaps[some] = gaps
        answers.is_solved[picked] = is_sure = answers.gaps[picked] >= limits.first
        answers.rung[picked] = 0
        return picked[~is_sure]

    def _match_with_hints(self, shots: Shots, picked: Indices) -> Indices:
        tables, answers = shots.window.tables(self._build), self.answers(shots)
        guesses = shots.notes[self] = new_shots(len(shots.syndromes), tables.side.graph.num_variables)
        guesses[picked] = tables.side.guess(shots, picked, self._settings.side_iterations)
        answers.solutions[picked], answers.gaps[picked], answers.rung[picked] = 0, 0, 1
        if shots.rates is None:
            self._match_in_shared_graph(shots, picked)
        else:  # The second pass has the hints of the first one's edges.
            for _ in range(2 if len(tables.from_edges.edges) else 1):
                self._match_in_own_graphs(shots, picked)
        if not self.disputes:
            return picked[:0]
        limits, solved = (
            self._limits(self._settings.dispute_in_errors * self._typical),
            picked[answers.is_solved[picked]],
        )
        for some, weights in self._weights(shots, solved, with_hints=True):
            answers.gaps[some] = self._gaps(shots, some, weights, limits)
        return solved[answers.gaps[solved] < limits.first]

    def _match_in_shared_graph(self, shots: Shots, picked: Indices) -> None:
        tables, answers = shots.window.tables(self._build), self.answers(shots)
        num_hints = tables.side.graph.num_variables
        for some in _in_parts(picked, shots.window.size + num_hints):
            events = unpack((shots.syndromes[some] & tables.problem.is_read).view(np.uint8), shots.window.size)
            hints = unpack(shots.notes[self][some].view(np.uint8), num_hints)
            for shot, pairs in zip(
                some.tolist(), tables.correlated.matched_edges(np.hstack([events, hints])), strict=True
            ):
                answers.is_solved[shot] = pairs is not None
                if pairs is not None:
                    edges_between(*tables.graph[:3], pairs, answers.solutions[shot])

    def _match_in_own_graphs(self, shots: Shots, picked: Indices) -> None:
        problem, answers = self.problem(shots.window), self.answers(shots)
        for some, weights in self._weights(shots, picked, with_hints=True):
            events = unpack((shots.syndromes[some] & problem.is_read).view(np.uint8), shots.window.size)
            for shot, own_events, costs in zip(some.tolist(), events, weights.costs, strict=True):
                matched = match_with_weights(problem.variables.checks, costs, own_events)
                answers.is_solved[shot] = matched is not None
                if matched is not None:
                    answers.solutions[shot] = as_words(pack(matched)[None], problem.num_variables)[0]

    def _weights(self, shots: Shots, picked: Indices, *, with_hints: bool) -> Iterator[tuple[Indices, Weights]]:
        """The picked shots, some at a time, with the weights that their own rates and, if asked, their hints give."""
        tables = shots.window.tables(self._build)
        usual, has_hints = tables.weights, len(tables.from_side.edges) + len(tables.from_edges.edges) > 0
        if shots.rates is None and not (with_hints and has_hints):
            yield picked, usual
            return
        for some in _in_parts(picked, tables.problem.num_variables):
            costs = usual.costs.repeat(len(some), axis=0)
            if shots.rates is not None:
                costs = np.maximum(log_odds(own_probabilities(tables.problem, shots.rates.components[some])), 0)
            if_added, if_removed = (
                np.maximum(costs - (usual.costs - usual.if_added), 0),
                costs + (usual.if_removed - usual.costs),
            )
            if with_hints:
                own = costs.copy(), costs, if_added, if_removed
                _apply_hints(tables.from_side, shots.notes[self], some, usual.costs[0], *own)
                _apply_hints(tables.from_edges, self.answers(shots).solutions, some, usual.costs[0], *own)
            yield some, Weights(costs, if_added, if_removed, np.zeros(len(usual.lower_bounds)), 0.0, usual.typical, 0.0)

    def assess(self, shots: Shots, picked: Indices, with_gaps: bool) -> tuple[Floats, Floats]:
        """The gap is exact where the search ends within its steps, and otherwise a lower bound."""
        tables, answers = shots.window.tables(self._build), self.answers(shots)
        weights, gaps = np.zeros((2, len(shots.syndromes)))
        solved, widest = picked[answers.is_solved[picked]], min(tables.distance, _LARGEST_GAP)
        for rung in range(2):
            for some, own in self._weights(shots, solved[answers.rung[solved] == rung], with_hints=rung == 1):
                _weigh(own.costs, answers.solutions, some, tables.problem.variables.num_committed, weights)
                if with_gaps:
                    exact = own._replace(if_added=own.costs, if_removed=own.costs)
                    last = widest if shots.rates is None else _LARGEST_GAP
                    limits = self._limits(min(self._settings.gap_in_edges * self._typical, last))._replace(last=last)
                    gaps[some] = self._gaps(shots, some, exact, limits)
                if with_gaps and own is tables.weights:  # No cycle saves more than twice the weight of the matching.
                    gaps[some] = np.maximum(gaps[some], tables.distance - 2 * weights[some])
        return weights[picked], gaps[picked]

    def _gaps(self, shots: Shots, some: Indices, weights: Weights, limits: Limits) -> Floats:
        tables, gaps, solutions = shots.window.tables(self._build), np.zeros(len(some)), self.answers(shots).solutions
        measure_gaps(tables.graph, weights, limits, tables.is_planar, some, solutions, gaps, self._paths(shots))
        return gaps

    def _limits(self, gap: float) -> Limits:
        return Limits(gap, gap, _LEAST_STEPS, self._settings.steps_per_edge)

    def _paths(self, shots: Shots) -> Paths:
        return shots.workspace.get(Paths.empty, shots.window.size, self.problem(shots.window).num_variables)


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


@jit_in_place
def _apply_hints(
    hints: _Hints,
    found: Words,
    shots: Indices,
    usual: Floats,
    own: Floats,
    costs: Floats,
    if_added: Floats,
    if_removed: Floats,
) -> None:
    """Lowers the weights of the edges that share an error with what was found.

    A hint lowers a weight as it does in the model, less what the shot's own rate has added to that weight.
    """
    for row, shot in enumerate(shots):
        for word in range(found.shape[1]):
            bits = found[shot, word]
            while bits:
                hint, bits = 64 * word + lowest_bit(bits), bits & bits - np.uint64(1)
                for pair in range(hints.starts[hint], hints.starts[hint + 1]):
                    edge = hints.edges[pair]
                    cost = hints.weights[pair] + max(own[row, edge] - usual[edge], 0.0)
                    if cost < costs[row, edge]:
                        costs[row, edge] = if_removed[row, edge] = cost
                        if_added[row, edge] = min(if_added[row, edge], cost)


@jit_in_place
def _weigh(costs: Floats, solutions: Words, shots: Indices, num_committed: int, out: Floats) -> None:
    for i, shot in enumerate(shots):
        for word in range(solutions.shape[1]):
            bits = solutions[shot, word]
            while bits and 64 * word + lowest_bit(bits) < num_committed:
                out[shot] += costs[min(i, len(costs) - 1), 64 * word + lowest_bit(bits)]
                bits &= bits - np.uint64(1)
