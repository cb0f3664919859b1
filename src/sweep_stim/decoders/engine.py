"""What every decoder is inside: the interface that `CompiledDecoder`, `Stream`, `explain` and fused sampling use."""

from __future__ import annotations

import abc
from collections import Counter
from typing import TYPE_CHECKING

from sweep_stim._base.arrays import PackedBits
from sweep_stim.kernel.outcomes import Outcomes
from sweep_stim.lift import Lift

if TYPE_CHECKING:
    from sweep_stim.automaton.automaton import Automaton
    from sweep_stim.decoders.rounds import RoundByRound


class Engine(abc.ABC):
    """A decoder compiled for one model. Its constructor takes the model and the table's `Settings`.

    Attributes:
        lift: What the model holds.
        cautions: What costs this decoder accuracy or speed on this model. Compiling warns of each.
        why_not_streamed: Why `start` is refused, or None if it works.
    """

    name: str
    lift: Lift
    cautions: list[str]
    why_not_streamed: str | None = None

    @abc.abstractmethod
    def decode(self, packed: PackedBits, shots: int, *, by_shot: bool, with_correction: bool = False) -> Outcomes:
        """Decodes whole shots.

        Args:
            packed: Shape (shots, ceil(detectors / 8)) if `by_shot`, and otherwise (detectors, ceil(shots / 8)).
        """

    def start(self, shots: int, *, with_correction: bool = False) -> RoundByRound:
        """Starts a batch whose detectors will arrive in order."""
        raise ValueError(self.why_not_streamed)

    def automata(self, with_correction: bool = False) -> list[Automaton]:
        """The automaton of each of the lift's loop sectors, or none if the decoder does not sweep."""
        return []

    def custom_counts(self, outcomes: Outcomes) -> Counter[str]:
        """What fused sampling reports to sinter about a batch, beside its errors and FAILs."""
        return Counter()
