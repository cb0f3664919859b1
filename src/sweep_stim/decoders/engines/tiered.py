"""`tiered-sweep` as an engine: it makes the plan, and feeds batches and streams to the forward pass.

`tiered.plan` reads the model, `tiered.forward_pass` has the control, and `tiered.settings` has the main settings.
"""

from __future__ import annotations

import functools
from collections import Counter
from dataclasses import replace

import numpy as np

from sweep_stim._base.arrays import Indices, PackedBits, Probabilities
from sweep_stim._base.limits import OverBudget
from sweep_stim._base.threads import Workspaces
from sweep_stim.automaton.automaton import Automaton
from sweep_stim.belief.ensemble import MinSum
from sweep_stim.belief.graph import syndromes_off_the_lattice
from sweep_stim.belief.min_sum import LANES
from sweep_stim.decoders.engines.engine import Columns, Engine, SoftOptions
from sweep_stim.decoders.engines.model_warnings import (
    about_missing_noise,
    about_undetectable_errors,
    about_unmodelled_errors,
)
from sweep_stim.decoders.table import Settings
from sweep_stim.dem.folded import ERROR, Block, FoldedModel
from sweep_stim.dem.model import Errors, listed_errors, read_model
from sweep_stim.kernel.layouts import as_words, bits_between, transposed
from sweep_stim.kernel.outcomes import Outcomes
from sweep_stim.kernel.simd import SHOTS
from sweep_stim.lift import Lift, lift_model
from sweep_stim.lift.repairs import Repair
from sweep_stim.lift.timeline import NeedsEveryRound
from sweep_stim.tiered.corrections import Corrections
from sweep_stim.tiered.forward_pass import ForwardPass, Wanted, confidence_of, load_kernels
from sweep_stim.tiered.ladder import ShotRates, Workspace
from sweep_stim.tiered.plan import USUAL_WINDOW, Plan, Purpose, make_plan
from sweep_stim.tiered.sectors import Role
from sweep_stim.tiered.settings import TIERS, LadderSettings
from sweep_stim.tiered.shot_rates import Given, RateColumns, with_every_error_possible

_COPIES_OF_SHOTS = 4
_LEAST_WINDOW = 4  # In rounds. The memory budget shortens no window further.
_GROUP_BITS, _LARGEST_GROUP = 2**27, 2048  # The bits of one array for a group of shots, and the shots in a group.
_RATES_AT_ONCE = 2**23  # How many error rates the shots of a group may have between them.
_ARRAYS_PER_GROUP = 3
_LATTICE_EDGE_FACTOR = 1.5  # Metachecks multiply the edges of a Tanner graph by about this.
_BYTES_PER_EDGE, _BYTES_PER_PAIR = 36, 16  # In a window's tables, with their share of what each variable holds.
_SOLVER_BYTES_PER_DETECTOR, _SOLVER_BYTES_PER_VARIABLE = 180, 52


class TieredEngine(Engine):
    """It takes any model.

    Attributes:
        plan: What it found in the model, and which rungs decode each part.
        has_qubit_columns: Whether the columns of a correction are qubits, and not the model's errors.
        workspaces: The scratch arrays that its threads borrow.
    """

    has_tiers = correlated_matching = needs_whole_shots = True

    def __init__(self, folded: FoldedModel, settings: Settings) -> None:
        assert settings.options is not None
        self.name, self._folded, self._settings, self._options = settings.name, folded, settings, settings.options
        self.workspaces = Workspaces[Workspace]()
        self.plan = self._plan_of(folded, shorten=True)
        self.lift, self.why_no_automaton = self.plan.lift, self.plan.why_no_automaton

        # Gates mix the qubits of different rounds. Without them, a sector has qubits if it has a lattice, or if
        # `full_correction` asks for them.
        has_gates = any(each.has_gates for each in self.lift.loop_sectors)
        is_on_lattices = not (self.lift.refusals or settings.has_equal_columns)
        is_full = self._options.full_correction and not settings.is_check_matrix
        self.has_qubit_columns = not has_gates and (is_on_lattices or is_full)
        num_unmodelled = _count_off_the_lattices(self.lift) if self.has_qubit_columns else 0
        self.may_lack_correction = num_unmodelled > 0

        self.warnings = self._about_the_model(num_unmodelled)
        self._fit_in_memory(settings.memory_budget)
        self.plan.prepare()
        if self.plan.ladders:
            load_kernels(with_matching=Role.GRAPH in self.plan.ladders)

    def _plan_of(self, folded: FoldedModel, *, shorten: bool) -> Plan:
        try:
            lifted = lift_model(model := read_model(folded, shorten=shorten), partial=True)
        except NeedsEveryRound:
            lifted = lift_model(model := read_model(folded, shorten=False), partial=True)
        if model.repeats and len((undetectable := _undetectable_errors(folded)).probabilities):
            model = replace(model, errors=model.errors.take(model.errors.detectors.sizes > 0).followed_by(undetectable))
        purpose = Purpose(self._settings.is_check_matrix, self._settings.has_logicals, self._options.full_correction)
        return make_plan(model, lifted, self._options, LadderSettings.of(self._options), purpose)

    def _about_the_model(self, num_unmodelled: int) -> list[str]:
        """The warnings of what in the model costs accuracy or speed."""
        found = [
            *(about_missing_noise(self.lift) if not self.plan.ladders else []),
            *about_unmodelled_errors(num_unmodelled),
            *about_undetectable_errors(self.undetectable_errors()),
        ]
        if self.lift.refusals and Role.HYPERGRAPH in self.plan.ladders and not self.plan.sweeps:
            found.append(
                f"{self.name} skips its automaton on this model, and starts with belief propagation, which is slower. "
                f"{self.lift.refusals[0]}."
            )
        return found

    def _fit_in_memory(self, budget: float) -> None:
        """Shortens the windows if it must, unless the user chose their length. Refuses what still does not fit."""
        # Fused sampling holds a few copies of at least one block of shots, and a block for each automaton.
        block = _COPIES_OF_SHOTS * self.lift.num_detectors * SHOTS // 8
        beside = block + _COPIES_OF_SHOTS * sum(automaton.bytes_per_block for automaton in self.automata())
        needed, window = self._bytes_needed() + beside, USUAL_WINDOW
        # The windows get half the budget at least. If the shots then do not fit, the sampler refuses.
        for_windows = max(budget - beside, budget / 2)
        while not self._options.window and window > _LEAST_WINDOW and self._bytes_needed() > for_windows:
            window -= 1
            self.plan = self.plan.with_window(window)
        self.scratch_bytes = self._bytes_needed()
        if self.scratch_bytes > budget:
            raise OverBudget.of(needed, budget)
        if window < USUAL_WINDOW:
            self.warnings.append(
                f"To fit the memory budget, {self.name} decodes {window} rounds at a time in place of {USUAL_WINDOW}, "
                f"and so may fail more often near threshold. Raise memory_budget to {needed:,.0f} bytes for the usual "
                "windows."
            )

    def _bytes_needed(self) -> int:
        """An estimate, made before any window is built, of the tables, the messages and one group of shots."""
        plan, windows = self.plan, self.plan.windows
        flips = plan.model.errors.detectors if plan.top else plan.split.components.effects.detectors
        num_stored = max(windows.rounds.num_stored, 1)
        share = windows.longest / num_stored  # The longest window's share of the errors that are stored.
        variables = int(share * flips.num_rows)
        edges = int(share * len(flips.items) * (_LATTICE_EDGE_FACTOR if self.lift.loop_sectors else 1))
        solvers = _SOLVER_BYTES_PER_DETECTOR * windows.longest + _SOLVER_BYTES_PER_VARIABLE * variables
        tables = _BYTES_PER_EDGE * len(flips.items) + _BYTES_PER_PAIR * len(plan.split.correlations.probabilities)
        copies = 1 + sum(window.size for window in windows.distinct()) / num_stored
        shots = _ARRAYS_PER_GROUP * self._shots_at_once * max(windows.longest, variables) // 8
        return MinSum.bytes_needed(variables, edges) + solvers + int(tables * copies) + shots

    @property
    def _shots_at_once(self) -> int:
        """The more shots there are in a group, the fuller are the lanes of the upper rungs."""
        windows, least = self.plan.windows, SHOTS if self.plan.sweeps else LANES
        variables = len(self.plan.split.components.role) * windows.longest // max(windows.rounds.num_stored, 1)
        return min(_multiple_of(least, _GROUP_BITS // max(windows.longest, variables, 1)), _LARGEST_GROUP)

    def decode(self, packed: PackedBits, shots: int, *, by_shot: bool, with_correction: bool = False) -> Outcomes:
        return self.decode_softly(packed, shots, SoftOptions(), by_shot=by_shot, with_correction=with_correction)

    def decode_softly(
        self, packed: PackedBits, shots: int, soft: SoftOptions, *, by_shot: bool, with_correction: bool = False
    ) -> Outcomes:
        outcomes, at_once = self.new_outcomes(shots, soft, with_correction), self._shots_at_once
        if soft.error_rates is not None:
            at_once = min(_multiple_of(LANES, _RATES_AT_ONCE // max(soft.error_rates.shape[1], 1)), at_once)
        for start in range(0, shots, at_once):
            count = min(at_once, shots - start)
            rates = None if soft.error_rates is None else soft.error_rates[start : start + count]
            group = Group(self, count, soft._replace(error_rates=rates), with_correction)
            if by_shot:
                group.read_shots(packed[start : start + count])
            else:
                group.read_rows(packed[: self.lift.num_detectors, start // 8 : (start + count + 7) // 8], 0)
            group.write(outcomes, start)
        return outcomes

    def new_outcomes(self, shots: int, soft: SoftOptions, with_correction: bool) -> Outcomes:
        outcomes = Outcomes(shots, self.lift.num_observables, self.corrections.size if with_correction else 0)
        outcomes.tiers = np.zeros(shots, np.uint8)
        outcomes.confidence = np.zeros(shots) if soft.with_confidence else None
        outcomes.weights = np.zeros(shots) if soft.with_weights else None
        return outcomes

    def start(self, shots: int, *, with_correction: bool = False) -> WindowByWindow:
        return WindowByWindow(self, shots, self._shots_at_once, with_correction)

    def num_listed_errors(self) -> int:
        return self.rate_columns.count

    @functools.cached_property
    def rate_columns(self) -> RateColumns:
        """Each error needs a place of its own, so a model with loops is planned again, unrolled."""
        possible = with_every_error_possible(self._folded)
        is_same = possible is self._folded and not self.plan.model.repeats and not len(self.plan.expected.detectors)
        plan = self.plan if is_same else self._plan_of(possible, shorten=False)
        return RateColumns(listed_errors(possible, possible.unroll(shorten=False)[0]), plan)

    @functools.cached_property
    def corrections(self) -> Corrections:
        if not self.has_qubit_columns:
            return Corrections.on_errors(read_model(self._folded, shorten=False))
        model, components = self.plan.model, self.plan.split.components
        return Corrections.on_qubits(model, self.lift.loop_sectors, components, is_full=self._options.full_correction)

    def automata(self, with_correction: bool = False) -> list[Automaton]:
        return [sweeps.first for sweeps in self.plan.sweeps.sectors] if self.plan.sweeps else []

    def columns(self) -> Columns:
        columns = self.corrections.columns
        return Columns(columns.detectors, columns.observables, self.corrections.num_checks)

    def detector_checks(self) -> Indices:
        return self.corrections.check_of_detector

    def undetectable_errors(self) -> int:
        return int(np.count_nonzero(self.plan.model.errors.detectors.sizes == 0))

    def matched(self) -> tuple[int, Indices]:
        components = self.plan.split.components
        edges = components.effects.take(components.role == Role.GRAPH)
        return self.plan.count_detectors(Role.GRAPH), np.unique(edges.observables.items)

    def ladders(self) -> tuple[str, ...]:
        return self.plan.describe()

    def custom_counts(self, outcomes: Outcomes) -> Counter[str]:
        assert outcomes.tiers is not None
        counts = np.bincount(outcomes.tiers, minlength=len(TIERS)).tolist()
        return Counter({f"tier_{name}": count for name, count in zip(TIERS, counts, strict=True)})


def _multiple_of(unit: int, most: int) -> int:
    """The largest multiple of `unit` up to `most`, but `unit` at least."""
    return max(most // unit, 1) * unit


def _count_off_the_lattices(lift: Lift) -> int:
    """How many errors may leave a syndrome that no qubits of a lattice have."""
    if Repair.ODD_ERRORS in lift.repairs:  # Those are not among the sectors' errors, and are only counted.
        return sum(each.kinds["unmodelled"] for each in lift.loop_sectors)
    return sum(int(np.count_nonzero(syndromes_off_the_lattice(each).sizes)) for each in lift.loop_sectors)


def _undetectable_errors(folded: FoldedModel) -> Errors:
    """The errors that flip no detector, merged over all the iterations of their loops, and not only the stored."""
    times = np.zeros(len(folded.instructions.kinds), np.int64)

    def count(block: Block, repeats: int) -> None:
        for part in block.parts:
            if isinstance(part, Block):
                count(part, repeats * part.repeats)
            else:
                times[part.lines.start : part.lines.stop] = repeats

    count(folded.whole, 1)
    lines = np.flatnonzero(folded.instructions.kinds == ERROR)
    errors = listed_errors(folded, lines)
    chances_of_odd = (1 - (1 - 2 * errors.probabilities) ** times[lines]) / 2
    return errors._replace(probabilities=chances_of_odd).take(errors.detectors.sizes == 0).merged()


class Group:
    """As many shots as fit in memory at once, on their way through the windows.

    The automata name no errors. So where the weights are wanted, or a correction whose columns are errors, a second
    pass finds those without the automata. The predictions stay those of the first.
    """

    def __init__(self, engine: TieredEngine, shots: int, soft: SoftOptions, with_correction: bool) -> None:
        self._engine, self._shots = engine, shots
        self._corrections = corrections = engine.corrections if with_correction else None
        plan, rates, self._given = _read_rates(engine, soft.error_rates)
        on_qubits, on_errors = (corrections, None) if engine.has_qubit_columns else (None, corrections)
        if plan.sweeps and not rates and (soft.with_weights or on_errors):
            first = ForwardPass(plan, shots, Wanted(on_qubits, confidence=soft.with_confidence))
            second = ForwardPass(plan, shots, Wanted(on_errors, weights=soft.with_weights, errors=True))
            self._passes, self._correcting = [first, second], second if on_errors else first
        else:
            wanted = Wanted(corrections, soft.with_confidence, soft.with_weights, errors=bool(rates or on_errors))
            self._correcting = ForwardPass(plan, shots, wanted, rates)
            self._passes = [self._correcting]

    @property
    def needed(self) -> range | None:
        """The detectors that the next window reads, or None after the last."""
        return self._passes[0].needed if self._passes[0].window else None

    def read_shots(self, packed: PackedBits) -> None:
        """Decodes every window, from shape (shots, ceil(detectors / 8))."""
        events = np.ascontiguousarray(packed)
        if self._given:
            events = (as_words(packed, self._engine.lift.num_detectors) ^ self._given.events).view(np.uint8)
        while (needed := self.needed) is not None:
            self._decode_window(events, needed)

    def read_rows(self, rows: PackedBits, first: int) -> None:
        """Decodes the windows that are complete, given a row of packed shots for each detector from `first` on."""
        assert not self._given, "Error rates come only with whole shots."
        while (needed := self.needed) is not None and needed.stop <= first + len(rows):
            events = transposed(rows[needed.start - first : needed.stop - first], self._shots)
            self._decode_window(events, range(len(needed)))

    def _decode_window(self, events: PackedBits, columns: range) -> None:
        with self._engine.workspaces.borrow(Workspace) as workspace:
            for each in self._passes:
                copy = workspace.new_shots("events", self._shots, len(columns))
                each.decode_window(bits_between(events, columns.start, columns.stop, out=copy), workspace)

    def write(self, outcomes: Outcomes, start: int) -> None:
        """Writes what is committed so far into the outcomes of a batch, in which these shots begin at `start`."""
        first, shots = self._passes[0], slice(start, start + self._shots)
        observables, gaps, weights, failed = first.observables, first.gaps, self._passes[-1].weights, first.failed
        if given := self._given:
            observables, weights = observables ^ given.observables, weights + given.weights
            gaps = np.minimum(gaps, given.gaps)
        if outcomes.confidence is not None:
            outcomes.confidence[shots] = confidence_of(gaps, first.weights) * ~failed
        if outcomes.weights is not None:
            outcomes.weights[shots] = weights
        correction, syndromes = self._correcting.correction, self._correcting.syndromes
        if self._corrections and self.needed is None:
            if given:
                self._corrections.add_events(syndromes, given.events, 0, self._engine.lift.num_detectors)
            failed = failed | self._corrections.complete(correction, syndromes, observables)
        assert outcomes.tiers is not None
        outcomes.tiers[shots] = first.tiers
        outcomes.set_shots(start, observables, correction, failed)
        outcomes.warn_if_impossible(first.impossible)


def _read_rates(engine: TieredEngine, rates: Probabilities | None) -> tuple[Plan, ShotRates | None, Given | None]:
    """The plan to follow; and if the shots have their own rates, those in its terms, and what they settle at once."""
    if rates is None:
        return engine.plan, None, None
    return engine.rate_columns.plan, *engine.rate_columns.read(rates)


class WindowByWindow:
    """A batch whose detectors arrive in order. Each window is decoded as soon as it is complete.

    Attributes:
        fed, next_round: How many detectors have arrived, and those that would complete the next round.
    """

    def __init__(self, engine: TieredEngine, shots: int, at_once: int, with_correction: bool) -> None:
        self.num_detectors, self.shots, self.fed = engine.lift.num_detectors, shots, 0
        self._engine, self._with_correction = engine, with_correction
        starts = range(0, shots, at_once)
        self._groups = {at: Group(engine, min(at_once, shots - at), SoftOptions(), with_correction) for at in starts}
        self._held: list[PackedBits] = [np.zeros((0, (shots + 7) // 8), np.uint8)]  # The latest detectors, up to `fed`.
        self._at_once, self._needed = at_once, self._groups[0].needed if shots else None
        self._so_far: Outcomes | None = None
        self.is_finished, self.next_round = False, range(engine.plan.windows.rounds.end_after(0))

    def feed(self, rows: PackedBits) -> None:
        """Takes the next detectors, of shape (detectors, ceil(shots / 8))."""
        self._held.append(rows)
        self.fed += len(rows)
        self.next_round = range(self.fed, self._engine.plan.windows.rounds.end_after(self.fed))
        if self._needed is None or self._needed.stop > self.fed:
            return
        held = np.concatenate(self._held)
        for at, group in self._groups.items():
            group.read_rows(held[:, at // 8 : (at + self._at_once) // 8], self.fed - len(held))
        self._needed, self._so_far = self._groups[0].needed, None
        num_kept = self.fed - self._needed.start if self._needed else 0
        self._held = [held[len(held) - num_kept :].copy()]  # A view would keep all the rest alive.

    def so_far(self) -> Outcomes:
        """What the windows that are complete have committed to."""
        if self._so_far is None:
            outcomes = self._engine.new_outcomes(self.shots, SoftOptions(), self._with_correction)
            for at, group in self._groups.items():
                group.write(outcomes, at)
            self._so_far = outcomes
        return self._so_far

    predicted_so_far = so_far

    def finish(self) -> Outcomes:
        """Every detector must have been fed."""
        self.feed(self._held[0][:0])  # A model with no detectors has had nothing to feed.
        self.is_finished = True
        return self.so_far()
