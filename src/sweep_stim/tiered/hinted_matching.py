"""Correlated PyMatching on the sectors that are graphs, with side information from the heralds and the other sectors.

PyMatching takes no weights for each shot, but its correlated mode can carry them. Each herald, and each component of
another sector, gets a node with only a boundary edge, and is written into the errors that it belongs to. The node is
set in the shots where that herald fired, or where belief propagation found that component. PyMatching's first pass then
uses the boundary edge, which gives its second pass the conditional weights.
"""

from __future__ import annotations

import numpy as np

from sweep_stim._base.arrays import Array, Bits, Mask, Probabilities, Words, mask_of, pack, renumber
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import Errors, first_detectors
from sweep_stim.kernel.simd.repack import add_product, new_shots
from sweep_stim.matching.graph import MatchingGraph, as_edges
from sweep_stim.matching.matchers import taking_likely_errors_as_given
from sweep_stim.tiered.model.components import Components, any_in_row, odd_number
from sweep_stim.tiered.model.sectors import HERALD, MATCHING
from sweep_stim.tiered.model.windows import SideInformation

# An edge's own weight is for the shots in which its heralds are silent. Scaling the heralded errors down takes them out
# of that weight, and leaves their probabilities given the herald as they are.
_HERALDED_SCALE = 1e-4
_NODES_PER_CALL = 2**16  # That are set. Ctrl-C has to wait until PyMatching has matched them.


class HintedMatcher:
    """Its nodes are the matched detectors, and then the hints.

    Attributes:
        detectors, observables: Those of the matched sectors.
        needs_guesses: Whether some hints are components of other sectors, which belief propagation must look for.
    """

    def __init__(self, components: Components, num_detectors: int) -> None:
        effects, is_matched, is_herald = components.effects, components.role == MATCHING, components.role == HERALD
        self.detectors = np.unique(effects.detectors.take(is_matched).items)
        self.observables = np.unique(effects.observables.take(is_matched).items)

        is_written = _is_written(components)
        is_hint = mask_of(components.of_error.items[is_written], len(is_matched)) & ~is_matched
        self._hint_node = np.where(is_hint, len(self.detectors) + renumber(is_hint), -1)
        self.num_nodes = len(self.detectors) + int(is_hint.sum())
        self.needs_guesses = bool((is_hint & ~is_herald).any())
        self._node_of_detector = Ragged.from_pairs(
            np.r_[self.detectors, first_detectors(effects)[is_hint & is_herald]],
            np.r_[np.arange(len(self.detectors)), self._hint_node[is_hint & is_herald]],
            num_detectors,
        )

        on_nodes = self._on_nodes(effects, is_matched)
        p = self._take_likely_errors_as_given(components, on_nodes)
        names = np.full(len(is_matched), "", object)
        names[is_matched] = _edge_names(on_nodes.take(is_matched))
        names[is_hint] = [f"D{node}" for node in self._hint_node[is_hint].tolist()]
        lines = [*_model_lines(components, p, is_written, is_hint, names), f"detector D{self.num_nodes - 1}"]
        self._graph = MatchingGraph("\n".join(lines), self.detectors, len(self.observables), correlated=True)

    def _on_nodes(self, effects: Errors, is_matched: Mask) -> Errors:
        """The nodes and the matched observables that each component flips."""
        detectors, observables = (
            flips.keep(is_matched[flips.row_indices]) for flips in (effects.detectors, effects.observables)
        )
        nodes = detectors._replace(items=np.searchsorted(self.detectors, detectors.items))
        places = observables._replace(items=np.searchsorted(self.observables, observables.items))
        return Errors(nodes.hstack(Ragged.from_table(self._hint_node[:, None])), places, effects.probabilities)

    def _take_likely_errors_as_given(self, components: Components, on_nodes: Errors) -> Probabilities:
        """Notes what the errors with p > 1/2 flip. Returns the probabilities with which to match."""
        parts = components.of_error
        errors = Errors(
            parts.compose(on_nodes.detectors), parts.compose(on_nodes.observables), components.error_probabilities
        )
        errors, given = taking_likely_errors_as_given(errors, np.arange(self.num_nodes), len(self.observables))
        self._given_nodes, self._given_flips = pack(mask_of(given.detectors, self.num_nodes)), given.flips
        return errors.probabilities

    def nodes(self, events: Words) -> Words:
        """A bit for each shot and node, with the detectors and the heralds filled in."""
        nodes = new_shots(len(events), self.num_nodes)
        add_product(nodes, 0, self._node_of_detector, events)
        return nodes

    def add_guesses(self, nodes: Words, side: SideInformation, guesses: Words) -> None:
        """Sets the hints for the components that one window commits to."""
        node = self._hint_node[side.committed]
        is_guessed = (node >= 0) & ~mask_of(self._node_of_detector.items, self.num_nodes)[node]
        add_product(
            nodes, 0, Ragged.from_pairs(side.their_variables[is_guessed], node[is_guessed], len(side.priors)), guesses
        )

    def predict(self, nodes: Words) -> tuple[Bits, Mask]:
        """Bits of shape (shots, len(observables)), and which shots no errors can produce."""
        packed = nodes.view(np.uint8)[:, : len(self._given_nodes)] ^ self._given_nodes
        num_calls = min(int(np.bitwise_count(nodes).sum()) // _NODES_PER_CALL + 1, len(packed))
        flips, impossible = zip(*map(self._graph.decode_nodes, np.array_split(packed, num_calls)), strict=True)
        return np.vstack(flips) ^ self._given_flips, np.concatenate(impossible)


def _is_written(components: Components) -> Mask:
    """Which items of `of_error` PyMatching is told of: an error's matched components, and the evidence beside them."""
    of_error, is_matched = components.of_error, components.role == MATCHING
    has_edges = any_in_row(of_error, is_matched)[of_error.row_indices]
    is_written: Mask = has_edges & (is_matched[of_error.items] | components.is_informative())
    return is_written


def _model_lines(components: Components, p: Probabilities, is_written: Mask, is_hint: Mask, names: Array) -> list[str]:
    """A line for each error, and one for each hint, which the errors that it is not written into can set too."""
    of_error, is_herald = components.of_error, components.role == HERALD
    of_errors = p * np.where(any_in_row(of_error, is_herald), _HERALDED_SCALE, 1)
    otherwise = odd_number(of_error.items[~is_written], p[of_error.row_indices[~is_written]], len(is_hint))
    of_hints = otherwise * np.where(is_herald, _HERALDED_SCALE, 1)
    return [
        *_error_lines(of_error.keep(is_written), of_errors, names),
        *_error_lines(Ragged.singletons(np.flatnonzero(is_hint)), of_hints[is_hint], names),
    ]


def _edge_names(errors: Errors) -> list[str]:
    """Each error as Stim's targets, decomposed into edges."""
    return [
        " ^ ".join(" ".join([*(f"D{end}" for end in ends), *(f"L{vote}" for vote in votes)]) for ends, votes in edges)
        for edges in as_edges(errors)
    ]


def _error_lines(parts: Ragged, probabilities: Probabilities, names: Array) -> list[str]:
    """Stim's `error` instructions, in an order that does not depend on how the model was spelled."""
    is_real = (parts.sizes > 0) & (probabilities > 0)
    parts, probabilities = parts.take(is_real).mod2(), probabilities[is_real]
    order = parts.sort_order()
    errors = zip(probabilities[order].tolist(), parts.take(order).lists(), strict=True)
    return [f"error({p!r}) {' ^ '.join([names[part] for part in row])}" for p, row in errors]
