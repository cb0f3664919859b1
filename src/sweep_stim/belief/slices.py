"""A whole model, heralds and all, cut into overlapping slices of consecutive detectors for belief propagation.

A fault belongs to its first detector. A slice decides the faults of its older detectors, and leaves the rest to the
next. The slices within a `repeat` block are alike, so memory does not grow with the rounds.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np

from sweep_stim._base.arrays import Indices, pack
from sweep_stim._base.ragged import Ragged
from sweep_stim.belief.faults import (
    Faults,
    constraints_of,
    faults_in,
    joined,
    joint_problem,
    odd_number,
    separate_problem,
    stacked,
)
from sweep_stim.belief.layout import WITNESS, Layout, Located
from sweep_stim.belief.metachecks import Metachecks
from sweep_stim.belief.tries import Problem
from sweep_stim.dem.model import Errors, Model
from sweep_stim.kernel.repack import as_words


class SlicedModel:
    """Builds each distinct slice when it is first needed.

    Args:
        length: About how many detectors a slice holds.

    Attributes:
        span: The most that the numbers of one error's detectors differ.
    """

    def __init__(self, model: Model, layout: Layout, length: int) -> None:
        self.layout, self.metachecks = layout, Metachecks(layout)
        self.num_detectors, self._repeats = model.num_detectors, model.loops
        errors = model.errors.take(model.errors.detectors.sizes > 0)
        starts, detectors = errors.detectors.starts, model.detectors[errors.detectors.items]
        first = detectors[starts[:-1]]
        self._errors = errors._replace(detectors=Ragged(starts, detectors - first[errors.detectors.owners]))
        num_short = self.num_detectors - sum(repeat.stride * repeat.extra for repeat in self._repeats)
        self._errors_from = Ragged.from_pairs(first, np.arange(len(first)), num_short)
        self.span = int(self._errors.detectors.items.max(initial=0))

        # As in `belief-sweep`, the newest quarter waits. It must hold whole errors, more than one deep.
        self._overlap = max(length // 4, 2 * self.span, 1)
        longest = max(self._repeats, key=lambda repeat: repeat.stride * repeat.extra, default=None)
        stride = longest.stride if longest else 1
        self._step = -(-3 * self._overlap // stride) * stride
        self._built: dict[tuple[bool, bytes], Slice] = {}

    def __iter__(self) -> Iterator[tuple[int, Slice]]:
        """Each slice in turn, with the detector that it counts from."""
        start = 0
        while start < self.num_detectors:
            next_start, stop = start + self._step, start + self._step + self._overlap
            if stop + self._overlap >= self.num_detectors:  # Too little would be left for another.
                next_start = stop = self.num_detectors
            # The witnesses of the slice's first faults come up to one span earlier, and their errors two.
            base = max(start - 2 * self.span, 0)
            key = stop == self.num_detectors, self._shortened(base, stop).tobytes() if self._repeats else b"%d" % start
            if key not in self._built:
                self._built[key] = Slice(self, base, start, next_start, stop)
            yield base, self._built[key]
            start = next_start

    def errors_between(self, start: int, stop: int) -> Errors:
        """The errors whose first detectors are these, in that order, with detectors counted from `start`."""
        owned = self._errors_from.take(self._shortened(start, stop))
        errors = self._errors.take(owned.items)
        offsets = errors.detectors
        return errors._replace(detectors=Ragged(offsets.starts, offsets.items + owned.owners[offsets.owners]))

    def _shortened(self, start: int, stop: int) -> Indices:
        """The detector of the shortened model that each real one repeats."""
        detectors = np.arange(start, stop)
        for repeat in self._repeats:
            detectors = detectors - repeat.stride * np.clip(
                (detectors - repeat.start) // repeat.stride, 0, repeat.extra
            )
        return detectors


class Slice:
    """Detectors count from `base`. Nodes are the detectors, then the metachecks, and then one that is never set.

    Its problems all have the same faults as their first variables.

    Attributes:
        separate: The problem of explaining each part on its own, apart from a point sector.
        decided: The faults that the slice decides, which are the first of all.
        is_point_fault: A bit for each fault, set for those of a point sector.
        heralded: Whether some witnesses are heralds or flags.
        faults_per_round: How many faults `separate` has to find in an average round.
        firing_share: The share of its detectors that fire in an average shot.
        check_of_detector: The check of each detector, or -1.
        nodes_of_detector: The nodes that each detector adds to.
        nodes_of_metacheck: The node that each metacheck's sum over the earlier slices adds to.
        metachecks_of_detector: For each detector that the next slice leaves behind, the metachecks that it is in.
    """

    def __init__(self, model: SlicedModel, base: int, start: int, next_start: int, stop: int) -> None:
        layout, located = model.layout, model.layout.locate(base, stop + model.span)
        self.heralded, self.check_of_detector = layout.has_heralds, located.check
        self._errors, self._is_witness = model.errors_between(base, stop), located.part == WITNESS
        number = np.arange(base, stop + model.span)
        is_own = (number >= start) & (number < stop) & ~self._is_witness
        is_point = is_own & (located.part == layout.point_part)
        self._witnesses = np.flatnonzero((number >= start - model.span) & (number < stop) & self._is_witness)

        self._faults = _faults_between(self._errors, located, layout, start - base, stop - base)
        detectors = self._faults.effects.detectors
        first = detectors.items[detectors.starts[:-1]]
        self.decided = self._faults.effects.take(first < next_start - base)
        self._is_point_fault = is_point[first]
        self.is_point_fault = as_words(pack(self._is_point_fault)[None], len(first))[0]

        metachecks, size = model.metachecks.within(start, stop, located), len(number)
        self.num_nodes = size + len(metachecks.times) + 1
        faults_of_node = detectors.beside(metachecks.flipped_by(detectors), size).transposed(self.num_nodes)
        is_needed = np.r_[is_own & ~is_point, faults_of_node.sizes[size:-1] > 0]
        in_time_order = np.argsort(np.r_[number, metachecks.times], kind="stable")
        needed = constraints_of(faults_of_node, in_time_order[is_needed[in_time_order]])
        self.separate = separate_problem(self._faults, ~self._is_point_fault, needed, metachecks.running() + size)
        self._point_constraints = constraints_of(faults_of_node, np.flatnonzero(is_point))
        # A fault that occurs as a rule counts when it does not.
        chances = np.minimum(self._faults.effects.probabilities, 1 - self._faults.effects.probabilities)
        swept = np.flatnonzero(is_needed[:size])
        self.faults_per_round = float(chances[~self._is_point_fault].sum()) / max(
            len(np.unique(located.round[swept])), 1
        )
        self.firing_share = float(odd_number(faults_of_node.take(swept), chances).sum()) / max(len(swept), 1)

        counted = metachecks.first_including.keep(is_own[metachecks.first_including.owners])
        self.nodes_of_detector = Ragged.identity(size).beside(counted, size).take(np.arange(stop - base))
        self.nodes_of_metacheck = Ragged(np.arange(len(metachecks.first)), metachecks.first[:-1] + size)
        left_behind = metachecks.of_detector.keep(is_own[metachecks.of_detector.owners])
        self.metachecks_of_detector = left_behind.take(np.arange(next_start - base))

    @functools.cached_property
    def joint(self) -> Problem | None:
        """The problem that hears everything, or None if no error causes more than one fault."""
        no_observables = np.zeros(self._errors.observables.items.max(initial=0) + 1, np.bool_)
        witnessed = faults_in(self._errors, self._is_witness, no_observables)
        if np.bincount(np.r_[self._faults.causes.items, witnessed.causes.items]).max(initial=0) < 2:
            return None
        faults_of_witness = witnessed.effects.detectors.transposed(self.num_nodes)
        after_own = Ragged(faults_of_witness.starts, faults_of_witness.items + len(self.separate.priors))
        overheard = joined([constraints_of(after_own, self._witnesses), self._point_constraints])
        every = stacked([self._faults, witnessed])
        return joint_problem(self.separate, every, overheard, self._errors, self.num_nodes - 1, heralded=self.heralded)

    @functools.cached_property
    def points(self) -> Problem | None:
        """The problem of explaining the point sector, if there is one."""
        if not self._is_point_fault.any():
            return None
        base = self.joint or self.separate._replace(heard=self._point_constraints)
        return base._replace(needed=self._point_constraints)


def _faults_between(errors: Errors, located: Located, layout: Layout, start: int, stop: int) -> Faults:
    """The faults of every part whose first detectors are these, in that order."""
    parts = range(layout.num_parts)
    faults = stacked([faults_in(errors, located.part == k, layout.part_of_observable == k) for k in parts])
    first = faults.effects.detectors.items[faults.effects.detectors.starts[:-1]]
    in_order = np.argsort(first, kind="stable")
    return faults.take(in_order[(first[in_order] >= start) & (first[in_order] < stop)])
