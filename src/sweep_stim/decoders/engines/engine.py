"""The interface of every compiled decoder, and the columns of its corrections.

`CompiledDecoder`, `Stream`, `explain` and fused sampling use a decoder through it.
"""

from __future__ import annotations

import abc
from collections import Counter
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from sweep_stim._base.arrays import Indices, PackedBits, Probabilities
from sweep_stim._base.ragged import Ragged
from sweep_stim.decoders.table import RECOMMENDED
from sweep_stim.kernel.outcomes import Outcomes
from sweep_stim.lift import Lift

if TYPE_CHECKING:
    from sweep_stim.automaton.automaton import Automaton
    from sweep_stim.belief.shot_priors import ShotPriors

BELIEF_COST = 64  # The `relative_cost` of belief propagation. Matching costs about as much.


class SoftOptions(NamedTuple):
    """What is given and wanted beside bits. `error_rates` has shape (shots, errors of the flattened model)."""

    with_confidence: bool = False
    with_weights: bool = False
    error_rates: Probabilities | None = None


class Streamed(Protocol):
    """A batch whose detectors arrive in order, of which `fed` have so far. `Stream` documents the rest."""

    num_detectors: int
    shots: int
    fed: int

    @property
    def is_finished(self) -> bool: ...

    @property
    def next_round(self) -> range: ...

    def feed(self, rows: PackedBits) -> None:
        """Takes the next detectors, of shape (detectors, ceil(shots / 8))."""

    def so_far(self) -> Outcomes:
        """What has been committed to."""

    def predicted_so_far(self) -> Outcomes:
        """The same, with any provisional predictions."""

    def finish(self) -> Outcomes:
        """Every detector must have been fed."""


class Engine(abc.ABC):
    """A decoder compiled for one model. Its constructor takes a `FoldedModel` and the table's `Settings`.

    Any number of threads may call it at once, so each call needs working memory of its own. A shot's results must not
    depend on the other shots of its batch, which `CompiledDecoder` divides among threads.

    Attributes:
        lift: The sectors and lattices that were found in the model.
        warnings: What costs this decoder accuracy or speed on this model. Compiling warns of each.
        why_not_streamed: Why `start` is refused, or None if it works.
        why_no_automaton: Why a decoder with tiers skips its first, or None if it does not.
        needs_whole_shots: Whether fused sampling must draw every detector of a batch before it is decoded.
        may_lack_correction: Whether a shot can have a syndrome that no correction on the qubits has. To tell whether a
            shot converged, its correction must then be computed.
        scratch_bytes: The memory that it needs beside that of its automata, however many shots there are.
        correlated_matching: Whether it runs PyMatching in its correlated mode.
        relative_cost: Very roughly, its time for a shot over that of a plain automaton.
    """

    name: str
    lift: Lift
    warnings: list[str]
    why_not_streamed: str | None = None
    why_no_automaton: str | None = None
    has_tiers = False
    needs_whole_shots = False
    may_lack_correction = False
    scratch_bytes = 0
    correlated_matching = False
    relative_cost = BELIEF_COST

    @abc.abstractmethod
    def decode(self, packed: PackedBits, shots: int, *, by_shot: bool, with_correction: bool = False) -> Outcomes:
        """Decodes whole shots.

        Args:
            packed: Shape (shots, ceil(detectors / 8)) if `by_shot`, and otherwise (detectors, ceil(shots / 8)).
        """

    def decode_with_priors(self, packed: PackedBits, priors: ShotPriors) -> Outcomes:
        """As `decode` with `by_shot` and `with_correction`, but with each shot's own priors in place of the model's."""
        raise NotImplementedError

    def decode_softly(
        self, packed: PackedBits, shots: int, soft: SoftOptions, *, by_shot: bool, with_correction: bool = False
    ) -> Outcomes:
        """As `decode`, with soft input or output. See `Entry.has_confidence`."""
        raise NotImplementedError

    def num_listed_errors(self) -> int:
        """How many columns the error rates of `decode_softly` have."""
        raise NotImplementedError

    def start(self, shots: int, *, with_correction: bool = False) -> Streamed:
        """Starts a batch whose detectors will arrive in order."""
        raise ValueError(self.why_not_streamed)

    def automata(self, with_correction: bool = False) -> list[Automaton]:
        """The automaton of each of the lift's loop sectors, or none if the decoder does not sweep."""
        return []

    def undetectable_errors(self) -> int:
        """How many errors flip an observable and no detector that this decoder reads."""
        return self.lift.undetectable

    def matched(self) -> tuple[int, Indices]:
        """How many detectors have point-like syndromes and are matched, and the observables that depend on them."""
        points, none = self.lift.point_sector, np.zeros(0, np.int64)
        return (len(points.detectors), np.unique(points.errors.observables.items)) if points else (0, none)

    def ladders(self) -> tuple[str, ...]:
        """For a decoder with tiers, lines that say which rungs decode which detectors."""
        return ()

    def columns(self) -> Columns:
        """What each column of a correction flips."""
        return qubit_columns(self.lift)

    def detector_checks(self) -> Indices:
        """Shape (detectors,): the index of each detector's check in `columns`, or -1 if it has none."""
        return detector_checks(self.lift)

    def custom_counts(self, outcomes: Outcomes) -> Counter[str]:
        """What fused sampling reports to sinter about a batch, beside its errors and FAILs."""
        return Counter()


@dataclass(frozen=True, eq=False)
class Columns:
    """The checks and the observables that each column flips."""

    checks: Ragged
    observables: Ragged
    num_checks: int

    @property
    def size(self) -> int:
        return self.checks.num_rows


def require_fixed_qubits(lifted: Lift) -> None:
    """Refuses to give a correction on the qubits if logical gates change what a qubit's error flips."""
    if any(sector.has_gates for sector in lifted.loop_sectors):
        raise ValueError(
            "The model has logical gates, so a qubit's error flips different checks and observables in different "
            f"rounds, and the automata give no correction on the qubits. {RECOMMENDED} gives one."
        )


def qubit_columns(lifted: Lift) -> Columns:
    """The qubits of each loop sector in turn, with the checks numbered likewise."""
    require_fixed_qubits(lifted)
    checks, observables, num_checks = [Ragged.from_lists([])], [Ragged.from_lists([])], 0
    for sector in lifted.loop_sectors:
        checks.append(Ragged(sector.qubits.detectors.starts, sector.qubits.detectors.items + num_checks))
        observables.append(sector.qubits.observables)
        num_checks += sector.num_checks
    return Columns(Ragged.stack(checks), Ragged.stack(observables), num_checks)


def detector_checks(lifted: Lift) -> Indices:
    """Shape (detectors,): each detector's check, or -1 if it is in no loop sector."""
    checks, first = np.full(lifted.num_detectors, -1), 0
    for sector in lifted.loop_sectors:
        stored, offsets = sector.timeline.rounds()
        table = sector.timeline.detectors[stored]
        rounds, check = np.nonzero(table >= 0)
        checks[table[rounds, check] + offsets[rounds]] = first + check
        first += sector.num_checks
    return checks
