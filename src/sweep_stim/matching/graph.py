"""Hands errors to PyMatching, as a graph whose observables are votes."""

from __future__ import annotations

import functools
import importlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import stim

from sweep_stim._base.arrays import Bits, Indices, mask_of
from sweep_stim.dem.model import Errors

_NATS_PER_EDGE = 100  # In splitting an error, fewer edges come first, and likelier ones only break ties.


def pymatching() -> Any:
    """Imported when first needed, since it loads matplotlib, and every worker would wait for that."""
    return importlib.import_module("pymatching")


class Edge(NamedTuple):
    """Its two nodes, or one at a boundary, and the votes that it flips."""

    ends: tuple[int, ...]
    votes: frozenset[int]


class Piece(NamedTuple):
    """One matching problem, such as a cut's.

    Attributes:
        sources: The numbers of the errors that touch it. Pieces that share an error are correlated.
        errors: What each of those flips here: nodes in place of detectors, and votes in place of observables.
        detectors: The detector of each node.
    """

    sources: Indices
    errors: Errors
    detectors: Indices
    num_votes: int


@dataclass(eq=False)
class Graph:
    """Pieces side by side, as the text of a decomposed model whose node i is detector `detectors[i]`."""

    text: str
    detectors: Indices
    num_votes: int
    correlated: bool

    @staticmethod
    def joining(pieces: Sequence[Piece], *, correlated: bool) -> Graph:
        parts: dict[int, list[str]] = defaultdict(list)
        probabilities: dict[int, float] = {}
        nodes = votes = 0
        for piece in pieces:
            sources = piece.sources.tolist()
            probabilities |= zip(sources, piece.errors.probabilities.tolist(), strict=True)
            for source, edges in zip(sources, _spelled(piece, nodes, votes), strict=True):
                parts[source] += edges
            nodes, votes = nodes + len(piece.detectors), votes + piece.num_votes
        lines = [f"error({probabilities[source]!r}) {' ^ '.join(parts[source])}" for source in sorted(parts)]
        lines += [f"detector D{nodes - 1}", f"logical_observable L{votes - 1}"]
        return Graph("\n".join(lines), np.concatenate([piece.detectors for piece in pieces]), votes, correlated)

    def decode(self, events: Bits) -> Bits:
        """The votes, shape (shots, votes), on detection events of shape (shots, the model's detectors)."""
        if not len(self.detectors):
            return np.zeros((len(events), self.num_votes), np.uint8)
        matching = self._matching
        try:
            votes: Bits = matching.decode_batch(events.take(self.detectors, 1), enable_correlations=self.correlated)
        except ValueError as error:
            raise ValueError(
                "Matching found a shot that no errors of this model can produce. "
                "Check that the shots come from the same circuit as the model."
            ) from error
        return votes

    @functools.cached_property
    def _matching(self) -> Any:
        dem = stim.DetectorErrorModel(self.text)
        return pymatching().Matching.from_detector_error_model(dem, enable_correlations=self.correlated)

    def __reduce__(self) -> tuple[Any, ...]:
        """PyMatching's graphs do not pickle, so a worker builds its own from the text."""
        return Graph, (self.text, self.detectors, self.num_votes, self.correlated)


def _spelled(piece: Piece, first_node: int, first_vote: int) -> list[list[str]]:
    """The edges of each of a piece's errors, as Stim's targets."""
    # Many edges share each node and each set of votes, so those are spelled once.
    node_names = [f"D{first_node + node}" for node in range(len(piece.detectors))]

    @functools.cache
    def vote_names(votes: frozenset[int]) -> str:
        return "".join(f" L{first_vote + vote}" for vote in votes)

    def targets(edge: Edge) -> str:
        return " ".join([node_names[end] for end in edge.ends]) + vote_names(edge.votes)

    return [[targets(edge) for edge in edges] for edges in as_edges(piece.errors)]


def as_edges(errors: Errors) -> list[list[Edge]]:
    """Writes each error as edges. One with more than two detectors becomes the fewest edges with the same effect."""
    effects = zip(errors.detectors.lists(), errors.observables.lists(), strict=True)
    wholes = [Edge(tuple(ends), frozenset(votes)) for ends, votes in effects]
    if errors.detectors.sizes.max(initial=0) <= 2:
        return [[edge] for edge in wholes]

    graph = pymatching().Matching()
    known: dict[tuple[int, ...], Edge] = {}
    for i in np.argsort(-errors.probabilities, kind="stable").tolist():
        edge = wholes[i]
        if len(edge.ends) <= 2 and edge.ends not in known:
            known[edge.ends] = edge
            add = graph.add_edge if len(edge.ends) == 2 else graph.add_boundary_edge
            add(*edge.ends, weight=1 - float(np.log(errors.probabilities[i])) / _NATS_PER_EDGE)
    split = functools.cache(lambda whole: _matched(whole, graph, known) or _paired_off(whole))
    return [[whole] if len(whole.ends) <= 2 else split(whole) for whole in wholes]


def _matched(whole: Edge, graph: Any, known: dict[tuple[int, ...], Edge]) -> list[Edge] | None:
    """The known edges that matching pairs an error's detectors with, if they flip the same votes."""
    try:
        pairs = graph.decode_to_edges_array(mask_of(np.array(whole.ends), max(graph.num_detectors, whole.ends[-1] + 1)))
    except ValueError:
        return None
    edges = [known[ends] for pair in pairs.tolist() if (ends := tuple(sorted(end for end in pair if end >= 0)))]
    return edges if functools.reduce(frozenset.__xor__, (edge.votes for edge in edges)) == whole.votes else None


def _paired_off(whole: Edge) -> list[Edge]:
    """An error that no known edges make up brings its own."""
    return [Edge(whole.ends[i : i + 2], frozenset() if i else whole.votes) for i in range(0, len(whole.ends), 2)]
