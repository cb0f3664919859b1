"""The lattice's metachecks as extra constraints on a slice of the model.

The checks around a ridge multiply to the identity, so the sum of their detectors up to a round sees only that round's
measurement errors. It is no new data, but it gives belief propagation short constraints in place of long ones.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sweep_stim._base.arrays import Indices
from sweep_stim._base.ragged import Ragged
from sweep_stim.belief.graph import find_metachecks
from sweep_stim.belief.layout import Layout, Located, extent_of_rounds


@dataclass(frozen=True, eq=False)
class MetacheckNodes:
    """A node for each metacheck in each round that a slice holds whole, and then one for all later rounds.

    That last node is no constraint. Every error meets a metacheck evenly in the end, so none flips it.

    Attributes:
        of_detector: The metachecks that each located detector is in.
        first_including: For each located detector, the first node of each of those that includes it.
        first: Where each metacheck's nodes start, and where the last's end.
        times: For each node, the last detector of its round.
    """

    of_detector: Ragged
    first_including: Ragged
    first: Indices
    times: Indices

    def flipped_by(self, errors: Ragged) -> Ragged:
        """The nodes that each error flips: those from where it enters a metacheck's sum to where it leaves."""
        changes = errors.through(self.first_including).mod2()
        enters, leaves = changes.items.reshape(-1, 2).T
        starts = np.r_[0, np.cumsum(leaves - enters)]
        nodes = np.repeat(enters - starts[:-1], leaves - enters) + np.arange(starts[-1])
        return Ragged(starts[changes.starts // 2], nodes)

    def running(self) -> Indices:
        """Shape (pairs, 2): each node, beside the same metacheck's in the next round."""
        later = np.setdiff1d(np.arange(self.first[-1]), self.first)
        return np.column_stack([later - 1, later])


class Metachecks:
    """Those of all the loop sectors, numbered in turn."""

    def __init__(self, layout: Layout) -> None:
        self._sectors = layout.lift.loop_sectors
        found = [find_metachecks(sector) for sector in self._sectors]
        checks = [Ragged(each.starts, each.items + n) for each, n in zip(found, layout.first_checks, strict=False)]
        self._sector = np.repeat(np.arange(len(found)), [each.num_rows for each in found])
        self.count = len(self._sector)
        # The extra row is for check -1, that of the detectors outside the loop sectors.
        self._of_check = Ragged.stack([Ragged.from_lists([]), *checks]).transposed(layout.first_checks[-1] + 1)

    def within(self, start: int, stop: int, located: Located) -> MetacheckNodes:
        """The nodes for a slice of detectors `start` to `stop`. `located` must cover all that its errors flip."""
        begin, held = np.zeros((2, self.count), np.int64)
        times = [np.zeros(0, np.int64)]
        for number, sector in enumerate(self._sectors):
            lowest, highest = extent_of_rounds(sector.timeline)
            # From the last round that began before the slice, to the first that ends after it or is the very last.
            first = int(np.flatnonzero(lowest < start).max(initial=0))
            last = max(int(np.flatnonzero(highest >= stop).min(initial=len(highest) - 1)), first)
            own = self._sector == number
            begin[own], held[own] = first, last - first
            times.append(np.tile(highest[first : last + 1], np.count_nonzero(own)))
        first_nodes = np.r_[0, np.cumsum(held + 1)]
        around = self._of_check.take(located.check % self._of_check.num_rows)
        turns = np.clip(located.round[around.owners] - begin[around.items], 0, held[around.items])
        including = Ragged(around.starts, first_nodes[around.items] + turns)
        return MetacheckNodes(around, including, first_nodes, np.concatenate(times))
