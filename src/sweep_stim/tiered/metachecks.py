"""The lattice's metachecks, as further checks in the Tanner graph of a decoding window.

The checks around a ridge multiply to the identity, so the sum of their syndrome bits sees only the latest round's
measurement errors. Those bits are sums of detectors, carried through any gates. A metacheck is thus no new data, but it
gives belief propagation short checks in place of long ones, as in single-stage decoding (Higgott and Breuckmann,
arXiv:2206.03122).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Indices, Mask, mask_of
from sweep_stim._base.ragged import Ragged
from sweep_stim.lift import LoopSector


class RoundsInWindow(NamedTuple):
    """The rounds of a loop sector that have a detector in a window.

    Attributes:
        first: The number of the first.
        stored, offsets: As from `Timeline.rounds`, with the detectors counted from the window's start.
        detectors: Shape (rounds, checks), counted likewise. They may lie outside the window.
        exists: Which of those entries are detectors at all.
    """

    first: int
    stored: Indices
    offsets: Indices
    detectors: Indices
    exists: Mask

    @staticmethod
    def of(sector: LoopSector, start: int, size: int) -> RoundsInWindow:
        table, (stored, offsets) = sector.timeline.detectors, sector.timeline.rounds()
        lowest = np.where(table >= 0, table, table.max()).min(axis=1)[stored] + offsets
        near = np.flatnonzero((table.max(axis=1)[stored] + offsets >= start) & (lowest < start + size))
        first, stop = (int(near[0]), int(near[-1]) + 1) if len(near) else (0, 0)
        stored, offsets = stored[first:stop], offsets[first:stop] - start
        return RoundsInWindow(first, stored, offsets, table[stored] + offsets[:, None], table[stored] >= 0)

    def inside(self, size: int) -> Indices:
        """`detectors`, with -1 for those that are not in the window."""
        return np.where(self.exists & (self.detectors >= 0) & (self.detectors < size), self.detectors, -1)


def locate(sectors: list[LoopSector], start: int, size: int) -> tuple[Indices, Indices]:
    """The check of each of a window's detectors, numbered through the sectors, or -1; and its round in the window."""
    check, round_, first_check = np.full(size, -1), np.zeros(size, np.int64), 0
    for sector in sectors:
        detectors = RoundsInWindow.of(sector, start, size).inside(size)
        rounds, checks = np.nonzero(detectors >= 0)
        check[detectors[rounds, checks]], round_[detectors[rounds, checks]] = first_check + checks, rounds
        first_check += sector.num_checks
    return check, round_


class Metachecks(NamedTuple):
    """The metachecks of each round of a window. Make it with `of`.

    A window's syndrome has an entry for each detector, and then further entries, each the sum of some earlier ones.

    Attributes:
        sums: For each further entry, those that it sums. They are the syndrome bits of each round, and its metachecks.
        entries: The entry of each metacheck.
        variables, times: The variables that flip each metacheck, and the last detector of its round.
    """

    sums: Ragged
    entries: Indices
    variables: Ragged
    times: Indices

    @staticmethod
    def of(sectors: list[LoopSector], start: int, size: int, checks: Ragged, is_open: Mask) -> Metachecks:
        """`checks` has the detectors of each variable. Those before the window are taken to be zero."""
        none = np.zeros(0, np.int64)
        sums, entries, variables, times = [Ragged.from_lists([])], [none], [Ragged.from_lists([])], [none]
        by_detector, num_entries = checks.transposed(size + 1), size  # Its last row is empty, and stands for -1.
        for sector in sectors:
            ridges = sector.skeleton.levels[1]
            metachecks = ridges.transposed(int(ridges.items.max()) + 1).relabelled_mod2(sector.check_of_row)
            rounds, count = RoundsInWindow.of(sector, start, size), sector.num_checks
            detectors = rounds.inside(size)
            last_round = np.full(checks.num_rows, -1)
            for round_, row in enumerate(detectors):
                last_round[by_detector.take(row % (size + 1)).items] = round_

            # `flipping` has the variables that flip each syndrome bit, without those that can flip no more metachecks.
            flipping, earlier = Ragged.from_sizes(np.zeros(count, np.int64), none), np.full(count, -1)
            for round_, (stored, row) in enumerate(zip(rounds.stored.tolist(), detectors, strict=True)):
                carried, added = (each.transposed(count) for each in sector.continuation(stored)[:2])
                sums += [
                    carried.relabelled(earlier).hstack(added.relabelled(row)).mod2(),
                    metachecks.shifted(num_entries),
                ]
                flipping = carried.compose(flipping).hstack(added.compose(by_detector.take(row % (size + 1)))).mod2()
                flipped, is_over = metachecks.compose(flipping).mod2(), last_round <= round_
                is_sound = ~flipped.any(is_over & ~is_open)  # An error that has ended leaves a true metacheck even.
                entries.append(num_entries + count + np.flatnonzero(is_sound))
                variables.append(flipped.take(is_sound))
                times.append(np.full(np.count_nonzero(is_sound), row.max()))
                flipping = flipping.keep((~is_over | mask_of(flipped.items, checks.num_rows))[flipping.items])
                earlier, num_entries = num_entries + np.arange(count), num_entries + count + metachecks.num_rows
        return Metachecks(
            Ragged.stack(sums).compact(), np.concatenate(entries), Ragged.stack(variables), np.concatenate(times)
        )
