"""The interface of every compiled decoder, which `CompiledDecoder`, `Stream`, `explain` and fused sampling use."""

from __future__ import annotations

import abc
from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from sweep_stim._base.arrays import Indices, PackedBits
from sweep_stim.decoders.engines.columns import Columns, detector_checks, qubit_columns
from sweep_stim.kernel.run.outcomes import Outcomes
from sweep_stim.lift import Lift

if TYPE_CHECKING:
    from sweep_stim.automaton.automaton import Automaton
    from sweep_stim.belief.shot_priors import ShotPriors
    from sweep_stim.decoders.engines.rounds import RoundByRound

BELIEF_COST = 64  # The `relative_cost` of belief propagation. Matching costs about as much.


class Engine(abc.ABC):
    """A decoder compiled for one model. Its constructor takes a `FoldedModel` and the table's `Settings`.

    Any number of threads may call it at once, so each call needs working memory of its own. A shot's results must not
    depend on the other shots of its batch, which `CompiledDecoder` divides among threads.

    Attributes:
        lift: The sectors and lattices that were found in the model.
        warnings: What costs this decoder accuracy or speed on this model. Compiling warns of each.
        why_not_streamed: Why `start` is refused, or None if it works.
        why_no_automaton: Why a decoder with tiers skips its first, or None if it does not.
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

    def assess(
        self,
        packed: PackedBits,
        outcomes: Outcomes,
        *,
        by_shot: bool,
        with_confidence: bool = True,
        priors: ShotPriors | None = None,
    ) -> None:
        """Fills in the `weights` of decoded shots and, if asked, their `confidence`. See `Entry.has_confidence`."""
        raise NotImplementedError

    def start(self, shots: int, *, with_correction: bool = False) -> RoundByRound:
        """Starts a batch whose detectors will arrive in order."""
        raise ValueError(self.why_not_streamed)

    def automata(self, with_correction: bool = False) -> list[Automaton]:
        """The automaton of each of the lift's loop sectors, or none if the decoder does not sweep."""
        return []

    def undetectable_errors(self) -> int:
        """How many errors flip an observable and no detector that this decoder reads."""
        return self.lift.undetectable

    def matched(self) -> tuple[Indices, Indices]:
        """The detectors with point-like syndromes that go to PyMatching, and the observables that depend on them."""
        points, none = self.lift.point_sector, np.zeros(0, np.int64)
        return (points.detectors, np.unique(points.errors.observables.items)) if points else (none, none)

    def columns(self) -> Columns:
        """What each column of a correction flips."""
        return qubit_columns(self.lift)

    def detector_checks(self) -> Indices:
        """Shape (detectors,): the index of each detector's check in `columns`, or -1 if it has none."""
        return detector_checks(self.lift)

    def custom_counts(self, outcomes: Outcomes) -> Counter[str]:
        """What fused sampling reports to sinter about a batch, beside its errors and FAILs."""
        return Counter()
