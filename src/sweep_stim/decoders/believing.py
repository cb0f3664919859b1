"""The tiers after the automaton: belief propagation, and then whatever makes the syndrome exactly right."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from sweep_stim._base.arrays import Indices, Mask, PackedBits, Words, unpack
from sweep_stim._base.grouping import group
from sweep_stim._base.ragged import Ragged
from sweep_stim.belief.effort import explain_slice
from sweep_stim.belief.last_tier import Elimination, LocalisedStatistics
from sweep_stim.belief.layout import Layout
from sweep_stim.belief.slices import Slice, SlicedModel
from sweep_stim.belief.window import WINDOW
from sweep_stim.decoders.columns import Columns, detector_checks, qubit_columns
from sweep_stim.decoders.sweeping import SweepEngine
from sweep_stim.decoders.table import TIERS
from sweep_stim.dem.model import Model
from sweep_stim.kernel.repack import add_product, as_words, new_shots, transposed
from sweep_stim.lift import Lift

AUTOMATON, QUICK_BELIEF, LONG_BELIEF, LAST_TIER = range(len(TIERS))


@dataclass(frozen=True, eq=False)
class Answers:
    """Arrays with a row for each shot. `correction` has no columns unless it was asked for."""

    observables: Words
    correction: Words
    tiers: Indices
    failed: Mask

    @staticmethod
    def blank(shots: int, num_observables: int, num_columns: int) -> Answers:
        tiers = np.full(shots, QUICK_BELIEF, np.uint8)
        return Answers(
            new_shots(shots, num_observables), new_shots(shots, num_columns), tiers, np.zeros(shots, np.bool_)
        )

    def add(self, shots: Indices, flips: Words, columns: Columns) -> None:
        """Flips more of the columns in some of the shots."""
        observables = new_shots(len(shots), 64 * self.observables.shape[1])
        add_product(observables, 0, columns.observables, flips)
        self.observables[shots] ^= observables
        self.correction[shots] ^= flips[:, : self.correction.shape[1]]


class WithoutLattice:
    """Belief propagation on the whole model at once, and then LSD. A correction's columns are the model's errors."""

    def __init__(self, model: Model, lifted: Lift) -> None:
        self._num_detectors, self._num_observables = model.num_detectors, model.num_observables
        self._slice = Slice(SlicedModel(model, Layout(lifted), 1), 0, 0, model.num_detectors, model.num_detectors)
        errors = self._slice.decided
        self.columns = Columns(errors.detectors, errors.observables, model.num_detectors)
        self._last_tier = LocalisedStatistics(errors.detectors, errors.probabilities, model.num_detectors)

    def decode(self, events: Words, with_correction: bool) -> Answers:
        answers = Answers.blank(len(events), self._num_observables, self.columns.size * with_correction)
        syndromes = new_shots(len(events), self._slice.num_nodes)
        syndromes[:, : events.shape[1]] = events
        guesses, is_hard = explain_slice(self._slice, syndromes, on_lattice=False, is_small=True)
        answers.tiers[is_hard] = LONG_BELIEF
        if len(left := np.flatnonzero(guesses.broken)):
            guesses.variables[left], answers.failed[left] = self._last_tier.solve(events[left])
            answers.tiers[left] = LAST_TIER
        answers.add(np.arange(len(events)), guesses.variables, self.columns)
        return answers


class OnLattice:
    """Belief propagation slice by slice, then sweeping, and then elimination. A correction's columns are qubits."""

    def __init__(self, model: Model, sweeper: SweepEngine, *, is_narrow: bool) -> None:
        self._is_narrow = is_narrow
        self._sweeper, self._lift = sweeper, sweeper.lift
        rounds = max(sector.timeline.num_rounds for sector in self._lift.loop_sectors)
        self._model = SlicedModel(model, Layout(self._lift), WINDOW * -(-model.num_detectors // rounds))
        self.columns = qubit_columns(self._lift)
        self._qubits_of_decided: dict[Slice, Ragged] = {}

    def decode(self, events: Words, with_correction: bool) -> Answers:
        """`events` is used up: it ends as what belief propagation leaves unexplained."""
        answers = Answers.blank(len(events), self._lift.num_observables, self.columns.size * with_correction)
        if len(unexplained := np.flatnonzero(self._propagate(events, answers))):
            self._sweep(events[unexplained], unexplained, answers)
        return answers

    def _propagate(self, events: Words, answers: Answers) -> Mask:
        """Takes each slice's decided faults out of `events`. Returns the shots that it did not explain."""
        unexplained = np.full(len(events), self._lift.point_sector is not None)
        metachecks_so_far = new_shots(len(events), self._model.metachecks.count)
        for base, slice_ in self._model:
            syndromes = new_shots(len(events), slice_.num_nodes)
            add_product(syndromes, 0, slice_.nodes_of_detector, events, base)
            add_product(syndromes, 0, slice_.nodes_of_metacheck, metachecks_so_far)
            guesses, is_hard = explain_slice(slice_, syndromes, on_lattice=True, is_small=self._is_narrow)
            answers.tiers[is_hard] = LONG_BELIEF
            unexplained |= guesses.broken > 0

            add_product(events, base, slice_.decided.detectors, guesses.variables)
            add_product(metachecks_so_far, 0, slice_.metachecks_of_detector, events, base)
            add_product(answers.observables, 0, slice_.decided.observables, guesses.variables)
            if answers.correction.size:
                if slice_ not in self._qubits_of_decided:
                    self._qubits_of_decided[slice_] = self._find_qubits(slice_)
                add_product(answers.correction, 0, self._qubits_of_decided[slice_], guesses.variables)
        return unexplained

    def _sweep(self, left: Words, shots: Indices, answers: Answers) -> None:
        """Sweeps what is left in these shots, and matches it in a point sector."""
        packed = left.view(np.uint8)[:, : (self._lift.num_detectors + 7) // 8]
        swept = self._sweeper.decode(packed, len(shots), by_shot=True, with_correction=True)
        qubits = _by_shot(swept.correction, len(shots))
        answers.observables[shots] ^= _by_shot(swept.predictions, len(shots))
        answers.correction[shots] ^= qubits[:, : answers.correction.shape[1]]
        if len(stuck := np.flatnonzero(unpack(swept.failed, len(shots)))):
            self._fill_in(left[stuck], qubits[stuck], shots[stuck], answers)

    def _fill_in(self, left: Words, swept: Words, shots: Indices, answers: Answers) -> None:
        """Removes the walls that remain in these shots, where sweeping has flipped the qubits `swept`."""
        walls = new_shots(len(shots), self.columns.num_checks)
        add_product(walls, 0, Ragged.from_table(detector_checks(self._lift)[:, None]), left)
        add_product(walls, 0, self.columns.checks, swept)
        qubits, answers.failed[shots] = self._last_tier.solve(walls)
        answers.add(shots, qubits, self.columns)
        answers.tiers[shots] = LAST_TIER

    @functools.cached_property
    def _last_tier(self) -> Elimination:
        return Elimination(self.columns.checks, self.columns.num_checks)

    def _find_qubits(self, slice_: Slice) -> Ragged:
        """The qubits of each decided fault: those of the sector's error that flips the same checks in the end."""
        checks = slice_.decided.detectors.relabelled_mod2(slice_.check_of_detector)
        qubits = Ragged.from_sizes(np.zeros(checks.num_rows, np.int64), checks.items[:0])
        first_check = first_qubit = 0
        for sector in self._lift.loop_sectors:
            known = sector.errors.detectors
            known = Ragged(known.starts, known.items % sector.num_checks + first_check).mod2()
            own = checks.keep((checks.items >= first_check) & (checks.items < first_check + sector.num_checks))
            examples, kind = group(np.r_[known.hashes(), own.hashes()])
            twin = np.minimum(examples[kind[known.num_rows :]], known.num_rows)  # Past the end if there is none.
            qubits = qubits.beside(
                Ragged.stack([sector.qubits_of_error, Ragged.from_lists([[]])]).take(twin), first_qubit
            )
            first_check, first_qubit = first_check + sector.num_checks, first_qubit + sector.qubits.detectors.num_rows
        return qubits


def _by_shot(rows: PackedBits, shots: int) -> Words:
    return as_words(transposed(rows, shots), len(rows))
