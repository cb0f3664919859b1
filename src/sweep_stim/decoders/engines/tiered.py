"""`tiered-sweep`: each shot passes through tiers of ever slower decoders, until two different runs agree.

`_decode` has the steps. `tiered.opposed_sweeps` is tier 0, `tiered.ladder` has the tiers above it, and
`tiered.settings` has their main settings.
"""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Iterator

import numpy as np

from sweep_stim._base.arrays import Indices, Mask, PackedBits, Words, unpack
from sweep_stim._base.limits import OverBudget, Refusal
from sweep_stim._base.threads import Lock
from sweep_stim.automaton.automaton import Automaton
from sweep_stim.belief.graph import syndromes_off_the_lattice
from sweep_stim.belief.shot_priors import ShotPriors
from sweep_stim.decoders.engines.columns import Columns
from sweep_stim.decoders.engines.engine import Engine
from sweep_stim.decoders.engines.leftover_walls import LeftoverWalls
from sweep_stim.decoders.engines.model_warnings import (
    about_missing_noise,
    about_undetectable_errors,
    about_unmodelled_errors,
)
from sweep_stim.decoders.table import Settings
from sweep_stim.dem.folded import FoldedModel
from sweep_stim.dem.model import Model, read_model
from sweep_stim.kernel.run.events import block_of, by_detector
from sweep_stim.kernel.run.outcomes import Outcomes
from sweep_stim.kernel.simd.repack import as_words, picked_columns
from sweep_stim.kernel.simd.rows import SHOTS
from sweep_stim.lift import Lift, lift_model
from sweep_stim.lift.time.timeline import NeedsEveryRound
from sweep_stim.tiered.corrections import Corrections
from sweep_stim.tiered.later_tiers import Group, LaterTiers, load_kernels
from sweep_stim.tiered.opposed_sweeps import OpposedSweeps, why_untrusted, width
from sweep_stim.tiered.settings import AUTOMATON, LAST_SOLVER, TIERS, LadderSettings

_COPIES_OF_SHOTS = 4
_LEAST_WINDOW = 4


class TieredEngine(Engine):
    """It takes any model. Without a lattice that its automaton can be trusted on, a shot starts at tier 1."""

    has_tiers = correlated_matching = True

    def __init__(self, dem: FoldedModel, settings: Settings) -> None:
        assert settings.options is not None
        self.name, self._dem, self._settings, self._options = settings.name, dem, settings, settings.options
        self.why_not_streamed = (
            f"{self.name} cannot stream: only after the last round does it know which shots to decode again. "
            "Use decode_batch, or stream belief-sweep or local-belief-sweep."
        )
        self._lock = Lock()  # Every call uses the ladder's one set of arrays.
        self._ladder_settings = LadderSettings.of(self._options)
        self._sweeps: dict[bool, list[OpposedSweeps]] = {}
        self._width, self._has_lattice = 0.0, False
        model = read_model(dem, shorten=True)
        try:
            model = self._start_on_lattice(model)
        except Refusal as refusal:
            model = self._start_without_lattice(model, refusal.cause)
        self._undetectable = int(np.count_nonzero(model.errors.detectors.sizes == 0))
        self.warnings += about_undetectable_errors(self._undetectable)
        del model
        self._fit_in_memory(settings.memory_budget)
        self._later.windows  # noqa: B018  # Built now, so that no batch has to wait for them.
        if self._later.uses_ladder:
            load_kernels()

    def _start_on_lattice(self, model: Model) -> Model:
        """Returns the model, in full if it could not stay shortened. Raises a `Refusal` if there is no lattice."""
        if self._settings.has_equal_columns:
            raise Refusal("Some columns have the same checks and different logicals", "")
        try:
            self.lift = lift_model(model)
        except NeedsEveryRound:
            model = read_model(self._dem, shorten=False)
            self.lift = lift_model(model)
        sectors = self.lift.loop_sectors
        if any(sector.has_gates for sector in sectors):
            raise Refusal("The model has logical gates", "")
        self._width = min(map(width, sectors), default=0.0)
        self._opposed_sweeps(with_correction=False)  # Compiled now, since an automaton may refuse the lattice.
        self._has_lattice = True
        self._later = self._later_tiers(model)
        self.why_no_automaton = self._why_no_automaton()
        off_the_lattice = sum(int(np.count_nonzero(syndromes_off_the_lattice(sector).sizes)) for sector in sectors)
        self.may_lack_correction = off_the_lattice > 0
        self.warnings = about_missing_noise(self.lift) + about_unmodelled_errors(off_the_lattice)
        return model

    def _start_without_lattice(self, model: Model, cause: str) -> Model:
        self._width, self._has_lattice = 0.0, False
        self.lift = Lift(
            model.num_detectors, model.num_observables, loop_sectors=[], point_sector=None, unread={}, undetectable=0
        )
        try:
            self._later = self._later_tiers(model)
        except NeedsEveryRound:  # Matching needs every round.
            model = read_model(self._dem, shorten=False)
            self._later = self._later_tiers(model)
        # The ladder does not read a detector that no error flips, but a correction must account for it.
        self.may_lack_correction = int(model.multiplicity(np.arange(len(model.detectors))).sum()) < model.num_detectors
        self.warnings = []
        if self._later.uses_ladder:
            self.why_no_automaton = cause
            self.warnings.append(
                f"{self.name} skips its automaton on this model, which makes it slower but no less accurate. {cause}."
            )
        return model

    def _later_tiers(self, model: Model, *, may_match: bool = True) -> LaterTiers:
        return LaterTiers(
            model,
            self.lift if self._has_lattice else None,
            self._width,
            self._ladder_settings,
            as_one_sector=self._settings.is_check_matrix,
            may_match=may_match,
            has_logicals=self._settings.has_logicals,
        )

    def _why_no_automaton(self) -> str | None:
        sectors = self.lift.loop_sectors
        if not sectors:
            return None
        if not self._settings.has_logicals:
            return "With no logical operators, it cannot tell when two corrections differ"
        if self._later.has_heralds:
            return "It cannot read the model's heralds or flags"
        if self.lift.undetectable:
            return "Some errors flip an observable and no check"
        if self.lift.point_sector is not None and self._later.matcher is None:
            return "Some observables depend on point-like syndromes that are no matching problem"
        steps = [sweeps.steps for sweeps in self._opposed_sweeps(with_correction=False)]
        return next(filter(None, map(why_untrusted, sectors, [self._width] * len(sectors), steps)), None)

    def _fit_in_memory(self, budget: float) -> None:
        """Shortens the windows if it must, unless the user chose their length. Refuses what still does not fit."""
        later = self._later
        # Fused sampling holds a few copies of at least one block of shots, and a block for each automaton.
        block = _COPIES_OF_SHOTS * self.lift.num_detectors * SHOTS // 8
        beside = block + _COPIES_OF_SHOTS * sum(automaton.bytes_per_block for automaton in self.automata())
        usual, needed = later.rounds_per_window, later.bytes_needed + beside
        if self._options.window is None:
            # The windows get half the budget at least. If the shots then do not fit, the sampler refuses.
            later.shrink_windows(max(budget - beside, budget / 2), _LEAST_WINDOW)
        self.scratch_bytes = later.bytes_needed
        if self.scratch_bytes > budget:
            raise OverBudget.of(needed, budget)
        if later.rounds_per_window < usual:
            self.warnings.append(
                f"To fit the memory budget, {self.name} decodes {later.rounds_per_window} rounds at a time in "
                f"place of {usual}, and so may fail more often near threshold. Raise memory_budget to {needed:,.0f} "
                "bytes for the usual windows."
            )

    def decode(self, packed: PackedBits, shots: int, *, by_shot: bool, with_correction: bool = False) -> Outcomes:
        with self._lock:
            return self._decode(packed, shots, by_shot, with_correction, None)

    def decode_with_priors(self, packed: PackedBits, priors: ShotPriors) -> Outcomes:
        with self._lock:
            return self._decode(packed, len(packed), True, True, priors)

    def _decode(
        self, packed: PackedBits, shots: int, by_shot: bool, with_correction: bool, priors: ShotPriors | None
    ) -> Outcomes:
        """Takes a batch through the tiers.

        1. Tier 0 sweeps every shot, unless it is skipped.
        2. The shots that it is unsure of start again from their detection events, on the ladder.
        3. PyMatching adds the flips of the sectors that are graphs, for every shot.
        4. If a correction was asked for, it is completed in each shot that tier 0 did not decide.
        """
        later, corrections = self._later, self._corrections if with_correction else None
        outcomes = Outcomes(shots, self.lift.num_observables, corrections.size if corrections else 0)
        # Matching has no tier of its own, so a model that needs nothing else reports the last.
        outcomes.tiers = np.full(shots, LAST_SOLVER if later.matcher and not later.uses_ladder else AUTOMATON, np.uint8)
        groups = functools.partial(self._groups, packed, by_shot)
        everyone: Indices = np.arange(shots)
        unsure = everyone

        if later.uses_ladder:
            if self.why_no_automaton is None and priors is None:
                unsure = self._sweep(packed, outcomes, by_shot, with_correction)
            for group in groups(unsure, priors):
                later.decode(group, outcomes, corrections, self._remove_walls if later.leaves_walls else None)
        if later.matcher and shots:
            flips, impossible = zip(*(later.match(group.events) for group in groups(everyone)), strict=True)
            outcomes.add_predictions(later.matcher.observables, np.vstack(flips), np.concatenate(impossible))
        if corrections:
            for group in groups(unsure):
                self._complete_corrections(group, outcomes)
        return outcomes

    def assess(
        self,
        packed: PackedBits,
        outcomes: Outcomes,
        *,
        by_shot: bool,
        with_confidence: bool = True,
        priors: ShotPriors | None = None,
    ) -> None:
        """The automaton and PyMatching give no second-best solution, so the ladder decodes every sector once more."""
        weights, confidence = np.zeros((2, outcomes.shots))
        predictions = as_words(outcomes.by_shot(outcomes.predictions, True), self.lift.num_observables)
        for group in self._groups(packed, by_shot, np.arange(outcomes.shots), priors):
            with self._lock:
                weights[group.shots], confidence[group.shots] = self._assessor.assess(
                    group, predictions[group.shots], with_alternatives=with_confidence
                )
        outcomes.weights = weights
        if with_confidence:
            outcomes.confidence = confidence * (unpack(outcomes.failed, outcomes.shots) == 0)

    @functools.cached_property
    def _assessor(self) -> LaterTiers:
        if self._later.matcher is None:
            return self._later
        return self._later_tiers(read_model(self._dem, shorten=not self._has_lattice), may_match=False)

    def _sweep(self, packed: PackedBits, outcomes: Outcomes, by_shot: bool, with_correction: bool) -> Indices:
        """Tier 0. Returns the shots that fail its test."""
        unsure, first_qubit = np.zeros(outcomes.shots, np.bool_), 0
        for sweeps in self._opposed_sweeps(with_correction=with_correction):
            for start in range(0, outcomes.shots, SHOTS):
                events = block_of(packed, start, min(SHOTS, outcomes.shots - start), by_shot=by_shot)
                if by_shot and sweeps.first.has_spread_rounds:
                    events = by_detector(events, self.lift.num_detectors)
                answer, fails_a_test = sweeps.run(events)
                outcomes.add_block(start, answer, sweeps.first.observables, first_qubit, None)
                unsure[start : start + SHOTS] |= unpack(fails_a_test, events.shots) == 1
            first_qubit += sweeps.num_qubits
        return np.flatnonzero(unsure)

    def _groups(
        self, packed: PackedBits, by_shot: bool, shots: Indices, priors: ShotPriors | None = None
    ) -> Iterator[Group]:
        """These shots, as many at a time as fit in memory. Only the ladder needs their own priors."""
        num_detectors, at_once = self.lift.num_detectors, self._later.shots_at_once
        for start in range(0, len(shots), at_once):
            picked = shots[start : start + at_once]
            events = packed[picked] if by_shot else picked_columns(packed[:num_detectors], picked)
            yield Group(picked, as_words(events, num_detectors), priors and priors.take(picked))

    def _remove_walls(self, events: Words) -> tuple[Words, Words, Mask]:
        """Few runs ever leave a wall, so what removes one is compiled only here."""
        return self._leftover_walls.remove(events)

    @functools.cached_property
    def _leftover_walls(self) -> LeftoverWalls:
        return LeftoverWalls(self.lift, self._options)

    def _complete_corrections(self, group: Group, outcomes: Outcomes) -> None:
        """A shot whose syndrome no columns can have does not count as converged."""
        correction, predictions, failed = (
            as_words(picked_columns(rows, group.shots), len(rows))
            for rows in (outcomes.correction, outcomes.predictions, outcomes.failed[None])
        )
        is_impossible = self._corrections.complete(correction, group.events, predictions)
        outcomes.set_shots(group.shots, predictions, correction, is_impossible | (failed[:, 0] == 1))

    def _opposed_sweeps(self, *, with_correction: bool) -> list[OpposedSweeps]:
        # Tracking the correction takes a row for each qubit, so it is compiled only when it is asked for.
        if with_correction not in self._sweeps:
            self._sweeps[with_correction] = [
                OpposedSweeps(
                    sector, self._options, self._ladder_settings, self._width, with_correction=with_correction
                )
                for sector in self.lift.loop_sectors
            ]
        return self._sweeps[with_correction]

    @functools.cached_property
    def _corrections(self) -> Corrections:
        if self._has_lattice:
            return Corrections.on_lattice(self.lift, super().detector_checks())
        return Corrections.without_lattice(read_model(self._dem, shorten=False))

    def automata(self, with_correction: bool = False) -> list[Automaton]:
        return (
            [sweeps.first for sweeps in self._opposed_sweeps(with_correction=with_correction)]
            if self._has_lattice
            else []
        )

    def columns(self) -> Columns:
        if self._has_lattice:
            return super().columns()
        errors = self._corrections.columns
        return Columns(errors.detectors, errors.observables, self.lift.num_detectors)

    def detector_checks(self) -> Indices:
        return super().detector_checks() if self._has_lattice else np.arange(self.lift.num_detectors)

    def undetectable_errors(self) -> int:
        return self._undetectable

    def matched(self) -> tuple[Indices, Indices]:
        matcher, none = self._later.matcher, np.zeros(0, np.int64)
        return (matcher.detectors, matcher.observables) if matcher else (none, none)

    def custom_counts(self, outcomes: Outcomes) -> Counter[str]:
        assert outcomes.tiers is not None
        counts = np.bincount(outcomes.tiers, minlength=len(TIERS)).tolist()
        return Counter({f"tier_{name}": count for name, count in zip(TIERS, counts, strict=True)})
