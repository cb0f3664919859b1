"""Hands errors to PyMatching, as a graph whose observables are votes.

A vote is one matching problem's estimate of an observable, or of a sum of observables.
"""

from __future__ import annotations

import functools
import importlib
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import stim

from sweep_stim._base.arrays import Bits, Indices, Mask, PackedBits, mask_of, pack
from sweep_stim.dem.model import Errors

# In decomposing a hyperedge, an edge weighs 1 - ln(p) / this. So the fewest edges win, and probability breaks ties.
_NATS_PER_EDGE = 100


def pymatching() -> Any:
    """Imports PyMatching when it is first needed. It loads Matplotlib, for which every worker would have to wait."""
    return importlib.import_module("pymatching")


def match_possible_shots(match: Callable[[Bits], Bits], events: Bits, width: int) -> tuple[Bits, Mask]:
    """PyMatching's answers, of shape (shots, width), and which shots no errors can produce. Those get zeros.

    PyMatching gives up on a whole batch that holds such a shot, so the batch is halved until the shot is alone.
    """
    try:
        return match(events), np.zeros(len(events), np.bool_)
    except ValueError:
        if len(events) == 1:
            return np.zeros((1, width), np.uint8), np.ones(1, np.bool_)
    halves = [match_possible_shots(match, half, width) for half in np.array_split(events, 2)]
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
    """A matching graph, kept as the text of a decomposed model. Node i is detector `detectors[i]`."""

    text: str
    detectors: Indices
    num_votes: int
    correlated: bool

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
        match = functools.partial(
            self._matching.decode_batch, enable_correlations=self.correlated, bit_packed_shots=True
        )
        return match_possible_shots(match, nodes, self.num_votes)

    @functools.cached_property
    def _matching(self) -> Any:
        dem = stim.DetectorErrorModel(self.text)
        return pymatching().Matching.from_detector_error_model(dem, enable_correlations=self.correlated)

    def __reduce__(self) -> tuple[Any, ...]:
        """PyMatching's graphs do not pickle, so a worker builds its own from the text."""
        return MatchingGraph, (self.text, self.detectors, self.num_votes, self.correlated)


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
    """Writes each error as edges. One with more than two detectors becomes the fewest edges with the same effect."""
    hyperedges = _hyperedges(errors)
    if errors.detectors.sizes.max(initial=0) <= 2:
        return [[edge] for edge in hyperedges]
    known = _KnownEdges(errors)
    split = functools.cache(lambda hyperedge: known.summing_to(hyperedge) or _paired_off(hyperedge))
    return [[hyperedge] if len(hyperedge.ends) <= 2 else split(hyperedge) for hyperedge in hyperedges]


def unmatchable_groups(errors: Errors, group_of_error: Indices) -> set[int]:
    """The groups that hold an error which is no short sum of the errors on one or two detectors.

    A colour code has such errors, and so does a transversal gate. Matching would mistake them for long paths.
    """
    unmatchable: set[int] = set()
    heavy = np.flatnonzero(errors.detectors.sizes > 2)
    known = _KnownEdges(errors) if len(heavy) else None
    for hyperedge, own_group in zip(_hyperedges(errors.take(heavy)), group_of_error[heavy].tolist(), strict=True):
        if known and own_group not in unmatchable and not _is_short_sum(known.summing_to(hyperedge), hyperedge):
            unmatchable.add(own_group)
    return unmatchable


def _is_short_sum(edges: list[Edge], hyperedge: Edge) -> bool:
    """Whether the edges decompose the error: there is at most one for each detector, and at most one boundary edge.

    Near a boundary any detectors at all are a sum of boundary edges, so a sum with more of those proves nothing.
    """
    return 0 < len(edges) <= len(hyperedge.ends) and sum(len(edge.ends) == 1 for edge in edges) <= 1


def _hyperedges(errors: Errors) -> list[Edge]:
    """Each error as one edge, which is a hyperedge if it has more than two detectors."""
    effects = zip(errors.detectors.lists(), errors.observables.lists(), strict=True)
    return [Edge(tuple(ends), frozenset(votes)) for ends, votes in effects]


class _KnownEdges:
    """The errors on one or two detectors, as a matching graph in which to decompose the hyperedges."""

    def __init__(self, errors: Errors) -> None:
        light = errors.take(np.argsort(-errors.probabilities, kind="stable"))
        light = light.take(light.detectors.sizes <= 2)
        self._graph = pymatching().Matching()
        self._edges: dict[tuple[int, ...], Edge] = {}
        for edge, p in zip(_hyperedges(light), light.probabilities.tolist(), strict=True):
            if edge.ends not in self._edges:
                self._edges[edge.ends] = edge
                add = self._graph.add_edge if len(edge.ends) == 2 else self._graph.add_boundary_edge
                add(*edge.ends, weight=1 - float(np.log(p)) / _NATS_PER_EDGE)

    def summing_to(self, hyperedge: Edge) -> list[Edge]:
        """The edges by which matching joins an error's detectors. The list is empty unless they flip the same votes."""
        events = mask_of(np.array(hyperedge.ends), max(self._graph.num_detectors, hyperedge.ends[-1] + 1))
        try:
            pairs = self._graph.decode_to_edges_array(events).tolist()
        except ValueError:
            return []
        edges = [self._edges[ends] for pair in pairs if (ends := tuple(sorted(end for end in pair if end >= 0)))]
        return edges if functools.reduce(frozenset.__xor__, (edge.votes for edge in edges)) == hyperedge.votes else []


def _paired_off(hyperedge: Edge) -> list[Edge]:
    """Makes new edges for an error that is no sum of known ones, by pairing off its detectors."""
    ends, votes = hyperedge
    return [Edge(ends[i : i + 2], frozenset() if i else votes) for i in range(0, len(ends), 2)]
