"""The one front end to PyMatching: graphs from a model's errors, or from the columns of a check matrix.

The observables of a model's graph are votes. A vote is one matching problem's estimate of an observable, or of a sum
of observables.
"""

from __future__ import annotations

import functools
import importlib
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import stim

from sweep_stim._base.arrays import Bits, Floats, Indices, Mask, PackedBits, Probabilities, mask_of, pack
from sweep_stim._base.ragged import Ragged
from sweep_stim._base.threads import Workspaces
from sweep_stim.dem.model import Errors, chance_of_odd

# In decomposing a hyperedge, an edge weighs 1 - ln(p) / this. So the fewest edges win, and probability breaks ties.
_NATS_PER_EDGE = 100
_TIE = 1e-6  # Probabilities this close, relatively, count as equal. A model's are rounded to float32.
_MOST_NOISE = 28  # An edge with -ln(1 - 2p) up to this has a weight of over 1e-12, whose sign survives rounding.

# PyMatching raises a plain `ValueError` whatever is wrong, so only these words of its message tell the causes apart.
_IMPOSSIBLE_SHOT = "No perfect matching"
_WEIGHT_BELOW_ZERO = "change the sign of an edge weight"


def _pymatching() -> Any:
    """Imports PyMatching when it is first needed. It loads Matplotlib, for which every worker would have to wait."""
    return importlib.import_module("pymatching")


def _unless_impossible(match: Callable[[Bits], Any], events: Bits) -> Any:
    """PyMatching's answer, or None if no edges can produce the events. Any other complaint of its own is raised."""
    try:
        return match(events)
    except ValueError as error:
        if _IMPOSSIBLE_SHOT not in str(error):
            raise
        return None


def _match_possible_shots(match: Callable[[Bits], Bits], events: Bits, width: int) -> tuple[Bits, Mask]:
    """PyMatching's answers, of shape (shots, width), and which shots no errors can produce. Those get zeros.

    PyMatching gives up on a whole batch that holds such a shot, so the batch is halved until the shot is alone.
    """
    if (answers := _unless_impossible(match, events)) is not None:
        return answers, np.zeros(len(events), np.bool_)
    if len(events) == 1:
        return np.zeros((1, width), np.uint8), np.ones(1, np.bool_)
    halves = [_match_possible_shots(match, half, width) for half in np.array_split(events, 2)]
    return np.vstack([answers for answers, _ in halves]), np.concatenate([impossible for _, impossible in halves])


class Edge(NamedTuple):
    """An edge of a matching graph: its two nodes, or one at a boundary, and the votes that it flips."""

    ends: tuple[int, ...]
    votes: frozenset[int]


class Subproblem(NamedTuple):
    """One matching problem, such as a cut's.

    Attributes:
        sources: The numbers of the errors that touch it. Subproblems that share an error are correlated.
        errors: What each such error flips here: nodes in place of detectors, and votes in place of observables.
        detectors: The detector of each node.
    """

    sources: Indices
    errors: Errors
    detectors: Indices
    num_votes: int


@dataclass(eq=False)
class MatchingGraph:
    """A matching graph, kept as the text of a decomposed model. Node i is detector `detectors[i]`.

    Edges with the same ends must flip the same votes, as those from `as_edges` do.
    """

    text: str
    detectors: Indices
    num_votes: int
    correlated: bool
    _matchings: Workspaces[Any] = field(default_factory=Workspaces, init=False, repr=False)

    @staticmethod
    def joining(problems: Sequence[Subproblem], *, correlated: bool) -> MatchingGraph:
        """Puts the problems side by side. An error that touches several becomes one error, with a part in each."""
        parts: dict[int, list[str]] = defaultdict(list)
        probabilities: dict[int, float] = {}
        nodes = votes = 0
        for problem in problems:
            sources = problem.sources.tolist()
            probabilities |= zip(sources, problem.errors.probabilities.tolist(), strict=True)
            for source, edges in zip(sources, _as_targets(problem, nodes, votes), strict=True):
                parts[source] += edges
            nodes, votes = nodes + len(problem.detectors), votes + problem.num_votes
        lines = [f"error({probabilities[source]!r}) {' ^ '.join(parts[source])}" for source in sorted(parts)]
        lines += [f"detector D{nodes - 1}", f"logical_observable L{votes - 1}"]
        return MatchingGraph(
            "\n".join(lines), np.concatenate([problem.detectors for problem in problems]), votes, correlated
        )

    def decode(self, events: Bits) -> tuple[Bits, Mask]:
        """The votes on detection events of shape (shots, the model's detectors), and which shots are impossible."""
        if not len(self.detectors):
            return np.zeros((len(events), self.num_votes), np.uint8), np.zeros(len(events), np.bool_)
        return self.decode_nodes(pack(events.take(self.detectors, 1)))

    def decode_nodes(self, nodes: PackedBits) -> tuple[Bits, Mask]:
        """As `decode`, given a packed bit for each node."""
        with self._matchings.borrow(self._build) as matching:
            match = functools.partial(matching.decode_batch, enable_correlations=self.correlated, bit_packed_shots=True)
            return _match_possible_shots(match, nodes, self.num_votes)

    def matched_edges(self, nodes: Bits) -> list[Indices | None]:
        """For each row of bits: the ends of its matched edges, with -1 for the boundary; None if it is impossible."""
        with self._matchings.borrow(self._build) as matching:
            match = functools.partial(matching.decode_to_edges_array, enable_correlations=self.correlated)
            return [_unless_impossible(match, shot) for shot in nodes]

    def _build(self) -> Any:
        load = functools.partial(_pymatching().Matching.from_detector_error_model, enable_correlations=self.correlated)
        dem = stim.DetectorErrorModel(self.text)
        matching = load(dem)
        try:  # PyMatching checks its weights only at the first shot.
            matching.decode_batch(np.zeros((1, dem.num_detectors), np.uint8), enable_correlations=self.correlated)
        except ValueError as error:
            if _WEIGHT_BELOW_ZERO not in str(error):
                raise
            return load(_short_of_one_half(dem))
        return matching


@dataclass(eq=False)
class CheckMatrixGraph:
    """The matching graph of columns with one or two checks each, over some rounds. It answers with the columns to flip.

    Attributes:
        columns: Their checks and probabilities. No two may have the same checks.
        measurement_error_rates: Shape (checks,), all above 0.
    """

    columns: Errors
    measurement_error_rates: Probabilities
    rounds: int
    _matchings: Workspaces[Any] = field(default_factory=Workspaces, init=False, repr=False)

    def decode(self, events: Bits) -> Bits:
        """Bits of shape (shots, columns), from events of shape (shots, rounds * checks). An impossible shot gets 0s."""
        with self._matchings.borrow(self._build) as matching:
            return _match_possible_shots(matching.decode_batch, events, self.columns.detectors.num_rows)[0]

    def _build(self) -> Any:
        return _pymatching().Matching.from_check_matrix(
            scipy.sparse.csc_matrix(self.columns.detectors.matrix(len(self.measurement_error_rates)).T),
            weights=np.log(1 / self.columns.probabilities - 1),
            repetitions=self.rounds,
            timelike_weights=np.log(1 / self.measurement_error_rates - 1),
            use_virtual_boundary_node=True,
        )


def match_with_weights(edges: Ragged, weights: Floats, events: Bits) -> Bits | None:
    """One shot's matched edges, or None if it is impossible. The graph is built for it, which takes far longer."""
    matrix = scipy.sparse.csc_matrix(edges.matrix(len(events)).T)
    matching = _pymatching().Matching.from_check_matrix(matrix, weights=weights, use_virtual_boundary_node=True)
    matched: Bits | None = _unless_impossible(matching.decode, events)
    return matched


def _short_of_one_half(dem: stim.DetectorErrorModel) -> stim.DetectorErrorModel:
    """Lowers the likeliest errors of each edge whose probability is within rounding of 1/2, until it no longer is.

    The weight of such an edge can round to below zero, which correlated matching refuses. An error's noise,
    -ln(1 - 2p), adds up along an edge.
    """
    errors = [each for each in dem if each.type == "error"]
    noise = [-math.log(max(1 - 2 * each.args_copy()[0], math.exp(-_MOST_NOISE))) for each in errors]
    errors_on = defaultdict(list)
    for number, error in enumerate(errors):
        for edge in error.target_groups():
            errors_on[frozenset(end.val for end in edge if end.is_relative_detector_id())].append(number)
    lowered = {}
    for numbers in errors_on.values():
        room = float(_MOST_NOISE)
        for done, number in enumerate(sorted(numbers, key=noise.__getitem__)):
            if noise[number] >= (share := room / (len(numbers) - done)):
                lowered[number] = noise[number] = share
            room -= noise[number]
    out = stim.DetectorErrorModel()
    for number, error in enumerate(errors):
        p = -math.expm1(-lowered[number]) / 2 if number in lowered else error.args_copy()[0]
        out.append("error", p, error.targets_copy())
    for declaration in (each for each in dem if each.type != "error"):
        out.append(declaration)
    return out


def _as_targets(problem: Subproblem, first_node: int, first_vote: int) -> list[list[str]]:
    """The edges of each of a problem's errors, as Stim's targets."""
    # Many edges share each node and each set of votes, so those are formatted once.
    node_names = [f"D{first_node + node}" for node in range(len(problem.detectors))]

    @functools.cache
    def vote_names(votes: frozenset[int]) -> str:
        return "".join(f" L{first_vote + vote}" for vote in votes)

    def targets(edge: Edge) -> str:
        return " ".join([node_names[end] for end in edge.ends]) + vote_names(edge.votes)

    return [[targets(edge) for edge in edges] for edges in as_edges(problem.errors)]


def as_edges(errors: Errors) -> list[list[Edge]]:
    """Writes each error as edges. One with more than two detectors becomes the fewest edges with the same effect.

    Where edges share their ends and differ in their votes, all get the likeliest votes. PyMatching merges such edges,
    and would keep the votes of the first.
    """
    return _with_likeliest_votes(decomposed(errors), errors.probabilities)


def decomposed(errors: Errors) -> list[list[Edge]]:
    """Each error as edges that sum to it exactly: known ones where it can be, and otherwise new ones."""
    hyperedges = _hyperedges(errors)
    if errors.detectors.sizes.max(initial=0) <= 2:
        return [[edge] for edge in hyperedges]
    known = _KnownEdges(errors)
    split = functools.cache(lambda hyperedge: known.summing_to(hyperedge) or _paired_off(hyperedge))
    return [[hyperedge] if len(hyperedge.ends) <= 2 else split(hyperedge) for hyperedge in hyperedges]


def _with_likeliest_votes(edges_of_error: list[list[Edge]], probabilities: Probabilities) -> list[list[Edge]]:
    """Replaces each edge by the likeliest one with the same ends. Of several that are as likely, the first wins."""
    distinct = dict.fromkeys(edge for edges in edges_of_error for edge in edges)
    if len({edge.ends for edge in distinct}) == len(distinct):
        return edges_of_error
    numbers = {edge: number for number, edge in enumerate(distinct)}
    parts = Ragged.from_lists([numbers[edge] for edge in edges] for edges in edges_of_error)
    chances = chance_of_odd(parts.items, probabilities[parts.row_indices], len(distinct))
    likeliest: dict[tuple[int, ...], Edge] = {}
    for edge, chance in zip(distinct, chances, strict=True):
        if chance > chances[numbers[likeliest.setdefault(edge.ends, edge)]] * (1 + _TIE):
            likeliest[edge.ends] = edge
    return [[likeliest[edge.ends] for edge in edges] for edges in edges_of_error]


def _hyperedges(errors: Errors) -> list[Edge]:
    """Each error as one edge, which is a hyperedge if it has more than two detectors."""
    effects = zip(errors.detectors.lists(), errors.observables.lists(), strict=True)
    return [Edge(tuple(ends), frozenset(votes)) for ends, votes in effects]


class _KnownEdges:
    """The errors on one or two detectors, as a matching graph in which to decompose the hyperedges."""

    def __init__(self, errors: Errors) -> None:
        light = errors.take(np.argsort(-errors.probabilities, kind="stable"))
        light = light.take(light.detectors.sizes <= 2)
        self._graph = _pymatching().Matching()
        self._edges: dict[tuple[int, ...], Edge] = {}
        for edge, p in zip(_hyperedges(light), light.probabilities.tolist(), strict=True):
            if edge.ends not in self._edges:
                self._edges[edge.ends] = edge
                add = self._graph.add_edge if len(edge.ends) == 2 else self._graph.add_boundary_edge
                add(*edge.ends, weight=1 - float(np.log(p)) / _NATS_PER_EDGE)

    def summing_to(self, hyperedge: Edge) -> list[Edge]:
        """The edges by which matching joins an error's detectors. The list is empty unless they flip the same votes."""
        events = mask_of(np.array(hyperedge.ends), max(self._graph.num_detectors, hyperedge.ends[-1] + 1))
        if len(events) > self._graph.num_detectors:  # No edge reaches the last detector.
            return []
        if (pairs := _unless_impossible(self._graph.decode_to_edges_array, events)) is None:
            return []
        all_ends = [tuple(sorted(end for end in pair if end >= 0)) for pair in pairs.tolist()]
        edges = [self._edges[ends] for ends in all_ends if ends]
        return edges if functools.reduce(frozenset.__xor__, (edge.votes for edge in edges)) == hyperedge.votes else []


def _paired_off(hyperedge: Edge) -> list[Edge]:
    """Makes new edges for an error that is no sum of known ones, by pairing off its detectors."""
    ends, votes = hyperedge
    return [Edge(ends[i : i + 2], frozenset() if i else votes) for i in range(0, len(ends), 2)]
