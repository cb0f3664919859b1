"""The decoders that run an automaton on each loop sector, and leave any point sector to PyMatching.

A rule reads no probability, and takes every error to be rare. So errors that are likelier to occur than not are
assumed to have occurred, and the rule decodes their rare absence.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from sweep_stim._base.arrays import Mask, PackedBits, pack, parity_of
from sweep_stim._base.threads import Lock
from sweep_stim.automaton.automaton import Automaton
from sweep_stim.belief.graph import syndromes_off_the_lattice
from sweep_stim.belief.shot_priors import ShotPriors
from sweep_stim.belief.streaming import BeliefAutomaton, LocalBeliefAutomaton
from sweep_stim.decoders.engines.engine import BELIEF_COST, Engine, require_fixed_qubits
from sweep_stim.decoders.engines.model_warnings import refuse_gates, warnings_about
from sweep_stim.decoders.engines.rounds import RoundByRound, StreamedPoints, decode_all_rounds, round_ends
from sweep_stim.decoders.table import DECODERS, Settings
from sweep_stim.dem.folded import FoldedModel
from sweep_stim.kernel.outcomes import Outcomes
from sweep_stim.lift import Lift, lift
from sweep_stim.matching.matchers import ProvisionalMatcher, point_matcher


class SweepEngine(Engine):
    """Runs a rule with no belief propagation."""

    automaton_class: type[Automaton] = Automaton
    relative_cost = 1
    follows_gates = True

    def __init__(self, dem: FoldedModel, settings: Settings) -> None:
        assert settings.options is not None
        self.name, self.options = settings.name, settings.options
        self.lift = lift(dem)
        if not self.follows_gates:
            refuse_gates(self.lift, self.name)
        points = self.lift.point_sector
        self.matchers = [] if points is None else [point_matcher(points, correlated=False)]
        if self.matchers:
            self.relative_cost = BELIEF_COST
        self._automata: dict[bool, list[Automaton]] = {}
        self._compiling = Lock()
        self.automata()  # A lattice that cannot be swept is refused now, and not at the first shot.
        self.warnings = warnings_about(self.lift)
        self.expects_errors = not DECODERS[self.name].reads_probabilities and has_likely_errors(self.lift)
        if self.expects_errors:
            self.why_not_streamed = (
                f"{self.name} cannot stream a model with probabilities above 1/2. Use decode_batch, or belief-sweep."
            )

    def automata(self, with_correction: bool = False) -> list[Automaton]:
        # Tracking the correction takes a row for each qubit, so it is compiled only when it is asked for.
        if with_correction not in self._automata:
            if with_correction:
                require_fixed_qubits(self.lift)
            with self._compiling:
                if with_correction not in self._automata:  # Another thread may have compiled it meanwhile.
                    self._automata[with_correction] = [
                        self.automaton_class(sector, self.options, with_correction=with_correction)
                        for sector in self.lift.loop_sectors
                    ]
        return self._automata[with_correction]

    def decode(self, packed: PackedBits, shots: int, *, by_shot: bool, with_correction: bool = False) -> Outcomes:
        automata = self.automata(with_correction)
        if not self.expects_errors:
            return decode_all_rounds(self.lift, automata, self.matchers, packed, shots, by_shot=by_shot)
        expected = Expected.of(self.lift)
        packed = expected.removed_from(packed, by_shot=by_shot)
        outcomes = decode_all_rounds(self.lift, automata, self.matchers, packed, shots, by_shot=by_shot)
        expected.add_to(outcomes)
        return outcomes

    def start(self, shots: int, *, with_correction: bool = False) -> RoundByRound:
        if self.why_not_streamed:
            raise ValueError(self.why_not_streamed)
        points = None
        if self.matchers:
            points = StreamedPoints(self.matchers[0], self._provisional_matcher, self.lift.num_detectors, shots)
        return RoundByRound(self.lift, self.automata(with_correction), points, shots)

    @functools.cached_property
    def _provisional_matcher(self) -> ProvisionalMatcher:
        assert self.lift.point_sector is not None
        return ProvisionalMatcher(self.lift.point_sector, round_ends(self.lift))


class BeliefEngine(SweepEngine):
    """Runs belief propagation in a sliding window, and then the rule."""

    automaton_class = BeliefAutomaton
    relative_cost = BELIEF_COST
    follows_gates = False

    def __init__(self, dem: FoldedModel, settings: Settings) -> None:
        super().__init__(dem, settings)
        self.may_lack_correction = any(len(syndromes_off_the_lattice(each).items) for each in self.lift.loop_sectors)

    def decode_with_priors(self, packed: PackedBits, priors: ShotPriors) -> Outcomes:
        automata = self.automata(with_correction=True)
        return decode_all_rounds(self.lift, automata, self.matchers, packed, len(packed), by_shot=True, priors=priors)


class LocalBeliefEngine(BeliefEngine):
    """Runs belief propagation and the rule together as one cellular automaton."""

    automaton_class = LocalBeliefAutomaton


def has_likely_errors(lifted: Lift) -> bool:
    return any((sector.errors.probabilities > 0.5).any() for sector in lifted.loop_sectors)


@dataclass(frozen=True, eq=False)
class Expected:
    """The detectors, observables and qubits that the loop sectors' likely errors flip together."""

    detectors: Mask
    observables: Mask
    qubits: Mask

    @staticmethod
    def of(lifted: Lift) -> Expected:
        detectors = np.zeros(lifted.num_detectors, np.bool_)
        observables = np.zeros(lifted.num_observables, np.bool_)
        qubits = []
        for sector in lifted.loop_sectors:
            errors, table = sector.errors, sector.timeline.detectors
            stored, offsets = sector.timeline.rounds()
            is_likely = errors.probabilities > 0.5
            fires = parity_of(errors.detectors.take(is_likely).items, table.size).reshape(table.shape)
            for round_, offset in zip(stored.tolist(), offsets.tolist(), strict=True):
                detectors[table[round_, fires[round_]] + offset] = True
            # An error in a `repeat` block occurs once in each repetition, so it counts only if their number is odd.
            first_round = errors.detectors.first_items // sector.num_checks
            counts = is_likely & parity_of(stored, len(table))[first_round]
            observables ^= parity_of(errors.observables.take(counts).items, len(observables))
            qubits.append(parity_of(sector.qubits_of_error.take(counts).items, sector.qubits.detectors.num_rows))
        return Expected(detectors, observables, np.concatenate(qubits))

    def removed_from(self, packed: PackedBits, *, by_shot: bool) -> PackedBits:
        """Detection events, laid out as for `Engine.decode`, without those that are expected."""
        out: PackedBits = packed ^ (pack(self.detectors) if by_shot else _every_shot(self.detectors))
        return out

    def add_to(self, outcomes: Outcomes) -> None:
        outcomes.predictions ^= _every_shot(self.observables)
        if len(outcomes.correction):
            outcomes.correction ^= _every_shot(self.qubits)


def _every_shot(rows: Mask) -> PackedBits:
    return np.where(rows, 0xFF, 0).astype(np.uint8)[:, None]
