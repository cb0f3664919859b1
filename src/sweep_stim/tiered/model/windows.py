"""Cuts a model into overlapping decoding windows of consecutive detectors, with or without a lattice.

A component belongs to its first detector. A window commits to the components of its older detectors, and leaves the
rest to the next window. The windows within a `repeat` block are alike, so memory does not grow with the rounds.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Floats, Hashes, Indices, Integers, Mask, Words, pack
from sweep_stim._base.grouping import group, positions_of, scramble
from sweep_stim._base.ragged import Ragged
from sweep_stim.belief.ensemble import TannerGraph
from sweep_stim.belief.min_sum import log_odds, message_unit, quantised
from sweep_stim.dem.model import Errors, Model, first_detectors
from sweep_stim.kernel.simd.repack import as_words
from sweep_stim.tiered.model.components import Components, odd_number, shape_hashes
from sweep_stim.tiered.model.coverage import Coverage, MembranesOfErrors
from sweep_stim.tiered.model.metachecks import Checks, MetacheckNodes
from sweep_stim.tiered.model.sectors import HERALD, LADDER

_BYTES_PER_EDGE, _BYTES_PER_PAIR = 36, 8  # In a window's tables, with their share of what each variable holds.
_MARGIN_SPANS = 2  # How far before a window its side information starts, in units of `WindowedModel.span`.


class Variables(NamedTuple):
    """What belief propagation solves for in a window. The first ones are the components that the window commits to.

    Attributes:
        checks: The detectors of each that lie in the window.
        weights, priors: Each one's log-likelihood ratio in message units: exactly, and as a byte.
        effects: A hash of the observables that each flips. That of a set of them is the XOR of their hashes.
        is_open: Which ones also flip detectors beyond the window.
        open_or_logical: A bit for each one that is open or flips an observable. A difference without any is harmless.
    """

    checks: Ragged
    weights: Floats
    priors: Integers
    effects: Hashes
    is_open: Mask
    open_or_logical: Words
    num_committed: int


class SideInformation(NamedTuple):
    """The sectors that get a first guess, and how that guess reweights the window's variables.

    Attributes:
        graph, priors: Their Tanner graph, whose nodes count detectors from the window's `margin` before its start.
        partners: For each of the window's variables, those of this graph that share an error with it.
        priors_given: Beside `partners.items`: the variable's prior, given that partner.
        committed, their_variables: The components whose first detectors the window commits, and their variables here.
    """

    graph: TannerGraph
    priors: Integers
    partners: Ragged
    priors_given: Integers
    committed: Indices
    their_variables: Indices


class WindowSize(NamedTuple):
    """What a window's memory follows. Its two graphs take turns, so the variables and edges are the larger one's."""

    detectors: int
    variables: int
    edges: int


@dataclass(frozen=True, eq=False)
class Window:
    """One decoding window. Its detectors count from its start, and its metachecks' nodes follow them.

    Attributes:
        size, committed_size: How many detectors it holds, and how many of those the next window does not.
        margin: How many earlier detectors its side information also reads.
        graph: The Tanner graph of the sectors on the ladder.
        variables_of_check: The same graph by detector, without the metachecks.
        committed: All that each of the committed variables flips.
        uncommitted: All the detectors that each of the others flips.
    """

    size: int
    committed_size: int
    margin: int
    graph: TannerGraph
    variables: Variables
    variables_of_check: Ragged
    metachecks: MetacheckNodes
    coverage: Coverage
    side: SideInformation
    committed: Errors
    uncommitted: Ragged

    @staticmethod
    def largest(windows: list[Window]) -> WindowSize:
        graphs = [graph for window in windows for graph in (window.graph, window.side.graph)]
        detectors = max(window.size for window in windows)
        return WindowSize(
            detectors, max(each.num_variables for each in graphs), max(len(each.edges) for each in graphs)
        )


class _Placed(NamedTuple):
    """Components at their places in a window: each one's number, detectors and first detector."""

    components: Indices
    detectors: Ragged
    first: Indices


class WindowedModel:
    """A model's components, from which windows of any length can be cut.

    Attributes:
        span: The most that the numbers of one component's detectors differ.
        round_length: How far ahead the errors of a typical detector reach, which is about one round.
        unit: The log-likelihood that a prior of 1 stands for.
    """

    def __init__(self, model: Model, components: Components, checks: Checks) -> None:
        self.num_detectors, self._repeats = model.num_detectors, model.repeats
        self._checks = checks
        self._components = replace(components, of_error=Ragged.from_lists([]), error_probabilities=np.zeros(0))
        flips, on_ladder = components.effects.detectors, components.role == LADDER
        self._first = first_detectors(components.effects)
        self._shapes = shape_hashes(components.effects)
        self._correlations = components.correlations()

        is_decoded = on_ladder | components.is_side_information
        reach = (flips.items[flips.starts[1:] - 1] - self._first) * is_decoded
        farthest = Ragged.from_sizes(np.unique(self._first, return_counts=True)[1], reach).reduce(np.maximum, reach, 0)
        self.span = int(reach.max(initial=0))
        self.round_length = int(np.median(farthest[farthest > 0])) if self.span else max(self.num_detectors, 1)

        weighed = on_ladder if on_ladder.any() else components.role != HERALD
        self.unit = message_unit(log_odds(components.unheralded[weighed]), flips.take(weighed))

        self._num_stored = max(self.num_detectors - sum(repeat.stride * repeat.extra for repeat in self._repeats), 1)
        ladder_edges, side_edges = (
            int(flips.sizes[each].sum()) for each in (on_ladder, components.is_side_information)
        )
        self._num_variables = int(max(on_ladder.sum(), components.is_side_information.sum()))
        self._num_edges = max(ladder_edges * checks.edge_factor, side_edges)
        self._table_bytes = _BYTES_PER_EDGE * (ladder_edges + side_edges) + _BYTES_PER_PAIR * len(
            self._correlations.probabilities
        )

    def windows(self, rounds: int) -> list[tuple[int, Window]]:
        """Each window of about this many rounds, after the detector at which it starts. Alike ones are shared."""
        built: dict[Hashable, Window] = {}
        windows = []
        for bounds in self._bounds(rounds):
            if (key := self._key(*bounds)) not in built:
                built[key] = self._build(*bounds)
            windows.append((bounds[0], built[key]))
        return windows

    def estimated_size(self, rounds: int) -> WindowSize:
        """Estimates the size of the largest window, without building it."""
        detectors = max(stop - start for start, _, stop in self._bounds(rounds))
        share = detectors / self._num_stored
        return WindowSize(detectors, int(share * self._num_variables), int(share * self._num_edges))

    def estimated_bytes(self, rounds: int) -> int:
        """Estimates the bytes that the components and all the distinct windows take, without building them."""
        lengths = {self._key(*bounds): bounds[2] - bounds[0] for bounds in self._bounds(rounds)}
        return int(self._table_bytes * (1 + sum(lengths.values()) / self._num_stored))

    @functools.cached_property
    def _membranes(self) -> MembranesOfErrors:
        return MembranesOfErrors(self._checks.sectors)

    def _key(self, start: int, next_start: int, stop: int) -> Hashable:
        """Windows with equal keys hold the same errors, shifted."""
        # An error that starts one span before the margin can still reach into it.
        earliest = max(start - (_MARGIN_SPANS + 1) * self.span, 0)
        ends = tuple(self._shortened(each, each + 1)[0] for each in (earliest, start, stop - 1))
        return ends, start - earliest, next_start - start, stop - start

    def _bounds(self, rounds: int) -> Iterator[tuple[int, int, int]]:
        """Where each window of about this many rounds starts, where the next one starts, and where it stops."""
        # As in `belief-sweep`, the newest quarter waits. It must hold whole errors, and look beyond them.
        overlap = max(rounds * self.round_length // 4, self.span + self.round_length)
        longest = max(self._repeats, key=lambda repeat: repeat.stride * repeat.extra, default=None)
        stride = longest.stride if longest else 1
        # The step is at least a round, and a whole number of the block's iterations, so that its windows are alike.
        least_iterations = math.ceil(self.round_length / stride)
        step = max(round((rounds * self.round_length - overlap) / stride), least_iterations) * stride
        start = 0
        while start + step + 2 * overlap < self.num_detectors:  # Otherwise too little would be left for another.
            yield start, start + step, start + step + overlap
            start += step
        yield start, self.num_detectors, self.num_detectors

    def _build(self, start: int, next_start: int, stop: int) -> Window:
        components, size, margin = self._components, stop - start, min(_MARGIN_SPANS * self.span, start)
        placed = self._place(components.role == LADDER, start, stop, start)
        is_committed = placed.first < next_start - start
        checks, examples, variable = _merge_alike(placed.detectors, size, is_committed)
        weights = log_odds(odd_number(variable, components.unheralded[placed.components], len(examples))) / self.unit
        is_open = np.bincount(variable, placed.detectors.sizes > checks.sizes[variable], len(examples)) > 0
        effects = components.effects.observables.take(placed.components[examples]).hashes()
        open_or_logical = as_words(pack(is_open | (effects != 0))[None], len(examples))[0]
        priors, num_committed = quantised(weights, 1), int(is_committed.sum())
        variables = Variables(checks.compact(), weights, priors, effects, is_open, open_or_logical, num_committed)

        metachecks = self._checks.metacheck_nodes(start, stop)
        variables_of_check = checks.transposed(size)
        variables_of_node = Ragged.stack(
            [variables_of_check, metachecks.flipped_by(checks).transposed(len(metachecks.times))]
        )
        in_time_order = np.argsort(np.r_[np.arange(size), metachecks.times], kind="stable")
        committed = components.effects.take(placed.components[is_committed])
        return Window(
            size=size,
            committed_size=next_start - start,
            margin=margin,
            graph=_tanner_graph(variables_of_node, in_time_order, len(examples)),
            variables=variables,
            variables_of_check=variables_of_check.compact(),
            metachecks=metachecks,
            coverage=self._membranes.in_window(checks, *self._checks.locate(start, stop)),
            side=self._side_information(placed, variable, start, next_start, stop, margin),
            committed=committed._replace(detectors=placed.detectors.take(is_committed)),
            uncommitted=placed.detectors.take(examples[variables.num_committed :]).compact(),
        )

    def _side_information(
        self, informed: _Placed, informed_variable: Indices, start: int, next_start: int, stop: int, margin: int
    ) -> SideInformation:
        components, base = self._components, start - margin
        placed = self._place(components.is_side_information, max(base - self.span, 0), stop, base)
        is_committed = (placed.first >= margin) & (placed.first < next_start - base)
        checks, examples, variable = _merge_alike(placed.detectors, stop - base, is_committed)
        probabilities = odd_number(variable, components.effects.probabilities[placed.components], len(examples))
        # A herald's detector settles whether it fired, whatever its prior.
        odds = log_odds(probabilities) * (components.role[placed.components[examples]] != HERALD)
        is_weighed = odds != 0
        priors = quantised(odds, message_unit(odds[is_weighed], checks.take(is_weighed)))
        graph = _tanner_graph(checks.transposed(stop - base), np.arange(stop - base), len(examples))

        # A partner is found by its shape and its first detector, since its number is that of the shortened model.
        all_partners, given = self._correlations
        pairs = Ragged(all_partners.starts, np.arange(len(given))).take(informed.components)
        owner, partner = pairs.row_indices, all_partners.items[pairs.items]
        first = (informed.first + margin - self._first[informed.components])[owner] + self._first[partner]
        found = positions_of(
            self._shapes[partner] ^ scramble(first), self._shapes[placed.components] ^ scramble(placed.first)
        )
        is_found = found >= 0
        starts, order = Ragged.from_pairs(
            informed_variable[owner[is_found]], np.flatnonzero(is_found), int(informed_variable.max(initial=-1)) + 1
        )
        partners = Ragged(starts, variable[found[order]]).compact()
        priors_given = quantised(log_odds(given[pairs.items[order]]), self.unit)
        committed = placed.components[is_committed]
        return SideInformation(graph, priors, partners, priors_given, committed, variable[is_committed])

    def _place(self, is_wanted: Mask, start: int, stop: int, origin: int) -> _Placed:
        """The wanted components whose first detectors are these, with their detectors counted from `origin`."""
        short = self._shortened(start, stop)
        low, high = np.searchsorted(self._first, short), np.searchsorted(self._first, short, side="right")
        first = np.repeat(np.arange(start, stop) - origin, high - low)
        components = np.repeat(high - np.cumsum(high - low), high - low) + np.arange(len(first))
        components, first = components[is_wanted[components]], first[is_wanted[components]]
        flips = self._components.effects.detectors.take(components)
        return _Placed(
            components, Ragged(flips.starts, flips.items + (first - self._first[components])[flips.row_indices]), first
        )

    def _shortened(self, start: int, stop: int) -> Indices:
        """The detector of the shortened model that each real one repeats."""
        detectors = np.arange(start, stop)
        for repeat in self._repeats:
            detectors -= repeat.stride * np.clip((detectors - repeat.start) // repeat.stride, 0, repeat.extra)
        return detectors


def _merge_alike(detectors: Ragged, size: int, stands_alone: Mask) -> tuple[Ragged, Indices, Indices]:
    """Cuts components to the window, and makes one variable of those that then look alike.

    Belief propagation could not choose between them, and would never converge.

    Returns:
        The checks of each variable, an example of its components, and the variable of each component.
    """
    inside = detectors.keep((detectors.items >= 0) & (detectors.items < size))
    examples, variable = group(np.where(stands_alone, scramble(~np.arange(inside.num_rows)), inside.hashes()))
    return inside.take(examples), examples, variable


def _tanner_graph(variables_of_node: Ragged, order: Indices, num_variables: int) -> TannerGraph:
    nodes = order[variables_of_node.sizes[order] > 0]
    return TannerGraph(*variables_of_node.take(nodes).compact(), nodes, num_variables)
