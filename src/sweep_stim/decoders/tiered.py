"""`tiered-sweep`: the automaton on every shot, and belief propagation on those that it is unsure of."""

from __future__ import annotations

import functools
from collections import Counter
from dataclasses import replace

import numpy as np
import stim

from sweep_stim._base.arrays import Indices, Mask, PackedBits, pack, unpack
from sweep_stim._base.limits import PlainMatching, Refusal
from sweep_stim.automaton.automaton import Automaton
from sweep_stim.automaton.confidence import LEAST_WIDTH, Twins, why_untrusted, width
from sweep_stim.decoders.believing import AUTOMATON, OnLattice, WithoutLattice
from sweep_stim.decoders.cautions import about_missing_noise, about_undetectable_errors
from sweep_stim.decoders.columns import Columns
from sweep_stim.decoders.engine import Engine
from sweep_stim.decoders.sweeping import SweepEngine
from sweep_stim.decoders.table import TIERS, Settings
from sweep_stim.dem.model import read_model
from sweep_stim.kernel.events import block_of, by_detector
from sweep_stim.kernel.outcomes import Outcomes
from sweep_stim.kernel.repack import as_words, picked_columns
from sweep_stim.kernel.rows import SHOTS
from sweep_stim.lift import Lift, PointSector
from sweep_stim.matching.matchers import Matcher

_GROUP_BITS = 2**30  # Detection events that belief propagation takes at once. Its copies of them stay small.


class TieredEngine(Engine):
    """Cheap first. A model with no lattice starts at belief propagation."""

    has_tiers = True

    def __init__(self, dem: stim.DetectorErrorModel, settings: Settings) -> None:
        assert settings.options is not None
        self.name, self._dem, self._options = settings.name, dem, settings.options
        self.why_not_streamed = (
            f"{self.name} cannot stream: only after the last round does it know which shots to decode again. "
            "Use decode_batch, or stream belief-sweep or local-belief-sweep."
        )
        self._twins: dict[bool, list[Twins]] = {}
        self._sweeper: SweepEngine | None = None
        try:
            self._sweeper = _Sweeper(dem, settings)
        except Refusal as refusal:
            if not isinstance(refusal, PlainMatching):
                self._start_without_lattice(refusal.cause)
            elif settings.is_never_matching:
                self._start_without_lattice("The code is too small to show a lattice")
            else:
                raise
            return
        self.lift = self._sweeper.lift
        self.cautions = about_undetectable_errors(self.undetectable_errors()) + about_missing_noise(self.lift)
        self.why_no_automaton = _why_no_automaton(self.lift)

    def _start_without_lattice(self, cause: str) -> None:
        model = read_model(self._dem, shorten=False)
        undetectable = int(np.count_nonzero(model.errors.detectors.sizes == 0))
        self.lift = Lift(model.num_detectors, model.num_observables, [], None, {}, undetectable)
        self._later_tiers = WithoutLattice(model, self.lift)
        self.why_no_automaton = cause
        self.cautions = [
            f"{self.name} skips its automaton on this model, which makes it slower but no less accurate. {cause}.",
            *about_undetectable_errors(undetectable),
        ]

    def undetectable_errors(self) -> int:
        """The lift's count includes the errors that only a herald reports, and heralds are read here."""
        if self._sweeper is None or not self.lift.undetectable:
            return self.lift.undetectable
        return int(np.count_nonzero(read_model(self._dem, shorten=True).errors.detectors.sizes == 0))

    @functools.cached_property
    def _later_tiers(self) -> OnLattice | WithoutLattice:
        """Built when the first shot needs them."""
        assert self._sweeper is not None
        segments = [segment for sector in self.lift.loop_sectors for segment in sector.timeline.segments]
        model = read_model(self._dem, shorten=any(segment.repeats > 1 for segment in segments))
        return OnLattice(model, self._sweeper, is_narrow=_is_narrow(self.lift))

    def automata(self, with_correction: bool = False) -> list[Automaton]:
        return [] if self._sweeper is None else self._sweeper.automata(with_correction)

    def columns(self) -> Columns:
        return self._later_tiers.columns if self._sweeper is None else super().columns()

    def detector_checks(self) -> Indices:
        return np.arange(self.lift.num_detectors) if self._sweeper is None else super().detector_checks()

    def custom_counts(self, outcomes: Outcomes) -> Counter[str]:
        assert outcomes.tiers is not None
        counts = np.bincount(outcomes.tiers, minlength=len(TIERS)).tolist()
        return Counter({f"tier_{name}": count for name, count in zip(TIERS, counts, strict=True)})

    def decode(self, packed: PackedBits, shots: int, *, by_shot: bool, with_correction: bool = False) -> Outcomes:
        outcomes = Outcomes(shots, self.lift.num_observables, self.columns().size if with_correction else 0)
        outcomes.tiers = np.full(shots, AUTOMATON, np.uint8)
        if self.why_no_automaton is None:
            unsure = np.flatnonzero(self._sweep(packed, outcomes, by_shot, with_correction))
        else:
            unsure = np.arange(shots)
        at_once = max(_GROUP_BITS // max(self.lift.num_detectors, 1) // 64, 1) * 64
        for start in range(0, len(unsure), at_once):
            self._decode_again(packed, unsure[start : start + at_once], outcomes, by_shot, with_correction)
        return outcomes

    def _sweep(self, packed: PackedBits, outcomes: Outcomes, by_shot: bool, with_correction: bool) -> Mask:
        """The first tier. Returns the shots that it is unsure of."""
        if with_correction not in self._twins:
            build = functools.partial(Twins, options=self._options, with_correction=with_correction)
            self._twins[with_correction] = [build(sector) for sector in self.lift.loop_sectors]
        unsure, first_qubit = np.zeros(outcomes.shots, np.bool_), 0
        for twins in self._twins[with_correction]:
            for start in range(0, outcomes.shots, SHOTS):
                events = block_of(packed, start, min(SHOTS, outcomes.shots - start), by_shot=by_shot)
                if by_shot and twins.first.is_scattered:
                    events = by_detector(events, self.lift.num_detectors)
                run, in_doubt = twins.run(events)
                outcomes.add_block(start, run.outputs(), twins.first.observables, first_qubit, None)
                unsure[start : start + SHOTS] |= unpack(in_doubt, events.shots) == 1
            first_qubit += twins.first.num_outputs - len(twins.first.observables)
        return unsure

    def _decode_again(
        self, packed: PackedBits, shots: Indices, outcomes: Outcomes, by_shot: bool, with_correction: bool
    ) -> None:
        """Repacks these shots into full rows for the later tiers, whose answers replace the automaton's."""
        num_detectors = self.lift.num_detectors
        events = packed[shots] if by_shot else picked_columns(packed[:num_detectors], shots)
        answers = self._later_tiers.decode(as_words(events, num_detectors), with_correction)
        assert outcomes.tiers is not None
        outcomes.tiers[shots] = answers.tiers
        _replace_columns(
            outcomes.predictions, shots, unpack(answers.observables.view(np.uint8), len(outcomes.predictions))
        )
        _replace_columns(
            outcomes.correction, shots, unpack(answers.correction.view(np.uint8), len(outcomes.correction))
        )
        _replace_columns(outcomes.failed[None], shots, answers.failed[:, None])


class _Sweeper(SweepEngine):
    """Sweeps and matches what belief propagation leaves. The errors with p > 1/2 are already out of that."""

    reads_probabilities = True

    def match(self, points: PointSector) -> Matcher:
        p = points.errors.probabilities
        return super().match(replace(points, errors=points.errors._replace(probabilities=np.minimum(p, 1 - p))))


def _is_narrow(lifted: Lift) -> bool:
    return any(width(sector) < LEAST_WIDTH for sector in lifted.loop_sectors)


def _why_no_automaton(lifted: Lift) -> str | None:
    if lifted.point_sector is not None:
        return "Some observables depend on point-like syndromes, which it cannot sweep"
    if lifted.undetectable:
        return "Some errors flip an observable and no check"
    return next(filter(None, map(why_untrusted, lifted.loop_sectors)), None)


def _replace_columns(rows: PackedBits, shots: Indices, bits: Mask) -> None:
    """Overwrites some shots of packed rows with bits of shape (len(shots), rows)."""
    unpacked = unpack(rows, 8 * rows.shape[1])
    unpacked[:, shots] = bits.T
    rows[:] = pack(unpacked)
