"""The lattice's metachecks, as further checks in the Tanner graph of a decoding window.

The checks around a ridge multiply to the identity, so the sum of their detectors up to a round sees only that round's
measurement errors. It is no new data, but it gives belief propagation short checks in place of long ones, as in
single-stage decoding (Higgott and Breuckmann, arXiv:2206.03122).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Indices, Words
from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.ragged import Ragged
from sweep_stim.belief.graph import find_metachecks
from sweep_stim.lift import LoopSector


class MetacheckNodes(NamedTuple):
    """A node for each metacheck in each round of a window, numbered `metacheck * num_rounds + round`.

    Attributes:
        of_detector: For each detector, the first node of each metacheck whose sum includes it. So do all later ones.
        times: For each node, the last detector of its round.
    """

    of_detector: Ragged
    times: Indices
    num_rounds: int

    def appended_to(self, detectors: Words) -> Words:
        """A syndrome with a word for each of the window's detectors, followed by one for each of these nodes."""
        syndrome = np.zeros(len(detectors) + len(self.times), np.uint64)
        syndrome[: len(detectors)] = detectors
        _sum_detectors(detectors, *self.of_detector, self.num_rounds, syndrome[len(detectors) :])
        return syndrome

    def flipped_by(self, errors: Ragged) -> Ragged:
        """The nodes that each error flips: those from where it enters a metacheck's sum to where it leaves."""
        changes, slots = errors.compose(self.of_detector), self.num_rounds + 1
        metacheck, round_ = np.divmod(changes.items, self.num_rounds)
        # A spare slot after each metacheck's last round is where an error leaves if it is still in the sum by then.
        marks = np.column_stack([metacheck * slots + round_, metacheck * slots + self.num_rounds]).ravel()
        ends = Ragged(2 * changes.starts, marks).mod2()
        enters, leaves = ends.items.reshape(-1, 2).T
        starts = np.r_[0, np.cumsum(leaves - enters)]
        nodes = np.repeat(enters - enters // slots - starts[:-1], leaves - enters) + np.arange(starts[-1])
        return Ragged(starts[ends.starts // 2], nodes)


class Checks:
    """The checks and metachecks of all the loop sectors, each numbered through the sectors in turn."""

    def __init__(self, sectors: list[LoopSector]) -> None:
        self.sectors = sectors
        self._first_checks = np.cumsum([0, *(sector.num_checks for sector in sectors)])
        found = [find_metachecks(sector) for sector in sectors]
        shifted = [Ragged(each.starts, each.items + n) for each, n in zip(found, self._first_checks, strict=False)]
        metachecks = Ragged.stack([Ragged.from_lists([]), *shifted])
        self._num_metachecks = metachecks.num_rows
        self.edge_factor = 1.5 if metachecks.num_rows else 1.0  # About how much they add to a Tanner graph's edges.
        # The last row is empty. It is for check -1, that of the detectors outside the loop sectors.
        self._metachecks_of_check = metachecks.transposed(self._first_checks[-1] + 1)

    def locate(self, start: int, stop: int) -> tuple[Indices, Indices]:
        """The check of each of these detectors, or -1; and its round, counted from the first that they reach."""
        check, round_ = np.full(stop - start, -1), np.zeros(stop - start, np.int64)
        for sector, first_check in zip(self.sectors, self._first_checks, strict=False):
            table, (stored, offsets) = sector.timeline.detectors, sector.timeline.rounds()
            lowest = np.where(table >= 0, table, table.max()).min(axis=1)[stored] + offsets
            near = np.flatnonzero((table.max(axis=1)[stored] + offsets >= start) & (lowest < stop))
            detectors = np.where(table[stored[near]] >= 0, table[stored[near]] + offsets[near, None], -1)
            rows, checks = np.nonzero((detectors >= start) & (detectors < stop))
            found = detectors[rows, checks] - start
            check[found], round_[found] = first_check + checks, rows
        return check, round_

    def postponement(self, start: int, next_start: int, stop: int) -> Ragged:
        """The map that moves each detection event before `next_start` to the same check's first detector after it.

        A row has both detectors, counted from `start`. The next window then sees any wall that this one has left.
        """
        check, size = self.locate(start, stop)[0], next_start - start
        later = np.full(self._first_checks[-1] + 1, -1)
        later[check[: size - 1 : -1]] = np.arange(stop - start - 1, size - 1, -1)
        target = np.where(check[:size] >= 0, later[check[:size]], -1)
        return Ragged.from_table(np.column_stack([np.where(target >= 0, np.arange(size), -1), target]))

    def metacheck_nodes(self, start: int, stop: int) -> MetacheckNodes:
        """The metacheck nodes of the detectors from `start` to `stop`. The earlier detectors are taken to be zero."""
        check, round_ = self.locate(start, stop)
        num_rounds = int(round_.max(initial=0)) + 1
        around = self._metachecks_of_check.take(check % self._metachecks_of_check.num_rows)
        last_detectors = np.zeros(num_rounds, np.int64)
        np.maximum.at(last_detectors, round_[check >= 0], np.flatnonzero(check >= 0))
        of_detector = Ragged(around.starts, around.items * num_rounds + round_[around.row_indices])
        return MetacheckNodes(of_detector, np.tile(last_detectors, self._num_metachecks), num_rounds)


@jit_in_place
def _sum_detectors(detectors: Words, starts: Indices, first_nodes: Indices, num_rounds: int, nodes: Words) -> None:
    for detector in range(len(detectors)):
        for i in range(starts[detector], starts[detector + 1]):
            nodes[first_nodes[i]] ^= detectors[detector]
    for first in range(0, len(nodes), num_rounds):
        for node in range(first + 1, first + num_rounds):
            nodes[node] ^= nodes[node - 1]
