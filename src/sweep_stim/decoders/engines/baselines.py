"""The matching decoders, which the others are compared with."""

from __future__ import annotations

from dataclasses import replace

from sweep_stim._base.arrays import PackedBits
from sweep_stim.decoders.engines.engine import Engine
from sweep_stim.decoders.engines.model_warnings import refuse_gates, warnings_about
from sweep_stim.decoders.table import Settings
from sweep_stim.dem.folded import FoldedModel
from sweep_stim.kernel.outcomes import Outcomes
from sweep_stim.lift import lift
from sweep_stim.matching.matchers import loop_matcher, point_matcher


class MatchingEngine(Engine):
    """Runs PyMatching on every lattice plane, and takes the majority."""

    def __init__(self, dem: FoldedModel, settings: Settings) -> None:
        self.name = settings.name
        self.why_not_streamed = f"{self.name} needs all the rounds at once. Use decode_batch, or an automaton."
        self.lift = lift(dem, shorten=False)
        refuse_gates(self.lift, self.name)
        self.matchers = [loop_matcher(sector, correlated=self.correlated_matching) for sector in self.lift.loop_sectors]
        if self.lift.point_sector is not None:
            self.matchers.append(point_matcher(self.lift.point_sector, correlated=self.correlated_matching))
        # Matching loses nothing when the rounds are decoded apart, so that warning is left out.
        self.warnings = warnings_about(replace(self.lift, rounds_apart=False))

    def decode(self, packed: PackedBits, shots: int, *, by_shot: bool, with_correction: bool = False) -> Outcomes:
        if with_correction:
            raise ValueError(f"{self.name} predicts observables only. For a correction, use an automaton.")
        outcomes = Outcomes(shots, self.lift.num_observables)
        for matcher in self.matchers:
            outcomes.add_predictions(*matcher.predict(packed, shots, by_shot=by_shot))
        return outcomes


class CorrelatedMatchingEngine(MatchingEngine):
    """Matches every lattice plane, using the correlations between the planes that one face crosses."""

    correlated_matching = True
