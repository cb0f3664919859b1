"""Where a stretch of the model's detectors lies on the lattice."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sweep_stim._base.arrays import Indices
from sweep_stim._base.graphs import row_components
from sweep_stim._base.ragged import Ragged
from sweep_stim.lift import Lift, LoopSector, PointSector
from sweep_stim.lift.timeline import Timeline

WITNESS = -1  # The part of a detector that no observable depends on: a herald, a flag, or the other basis.


@dataclass(frozen=True, eq=False)
class Located:
    """For each detector of a stretch: its part, and its check and round, which are -1 outside the loop sectors.

    Checks are numbered through the loop sectors in turn.
    """

    part: Indices
    check: Indices
    round: Indices


class Layout:
    """Divides the detectors into parts, each with its own observables, that can be decoded on their own.

    A part is a sector, or several that share an observable. With no sectors, the whole model is one part.

    Attributes:
        point_part: The part that is a point sector alone, if there is one.
    """

    def __init__(self, lifted: Lift) -> None:
        self.lift = lifted
        self.has_heralds = lifted.unread.get("heralds or flags", 0) > 0
        sectors: list[LoopSector | PointSector] = [
            *lifted.loop_sectors,
            *([lifted.point_sector] if lifted.point_sector else []),
        ]
        observables = Ragged.from_lists(np.unique(each.errors.observables.items).tolist() for each in sectors)
        self.part_of_sector = row_components(observables.transposed(lifted.num_observables), len(sectors))
        self.num_parts = int(self.part_of_sector.max(initial=0)) + 1
        self.part_of_observable = np.full(lifted.num_observables, WITNESS if sectors else 0)
        self.part_of_observable[observables.items] = self.part_of_sector[observables.owners]
        num_loops = len(lifted.loop_sectors)
        point_parts = np.setdiff1d(self.part_of_sector[num_loops:], self.part_of_sector[:num_loops])
        self.point_part = int(point_parts[0]) if len(point_parts) else None
        self.first_checks = np.cumsum([0, *(sector.num_checks for sector in lifted.loop_sectors)])

    def locate(self, start: int, stop: int) -> Located:
        part, check, round_ = np.full((3, stop - start), -1)
        part[:] = WITNESS if self.lift.loop_sectors else 0
        for number, sector in enumerate(self.lift.loop_sectors):
            table, (stored, offsets) = sector.timeline.detectors, sector.timeline.rounds()
            lowest, highest = extent_of_rounds(sector.timeline)
            near = np.flatnonzero((highest >= start) & (lowest < stop))
            detectors = np.where(table[stored[near]] >= 0, table[stored[near]] + offsets[near, None], -1)
            rows, checks = np.nonzero((detectors >= start) & (detectors < stop))
            found = detectors[rows, checks] - start
            part[found], round_[found] = self.part_of_sector[number], near[rows]
            check[found] = checks + self.first_checks[number]
        if points := self.lift.point_sector:
            part[points.detectors[(points.detectors >= start) & (points.detectors < stop)] - start] = (
                self.part_of_sector[-1]
            )
        return Located(part, check, round_)


def extent_of_rounds(timeline: Timeline) -> tuple[Indices, Indices]:
    """The first and the last detector of each round."""
    table, (stored, offsets) = timeline.detectors, timeline.rounds()
    return np.where(table >= 0, table, table.max()).min(axis=1)[stored] + offsets, table.max(axis=1)[stored] + offsets
