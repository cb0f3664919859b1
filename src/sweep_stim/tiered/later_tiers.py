"""Takes shots through the decoding windows: up the ladder in each one, and to PyMatching for the point sectors."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import stim

from sweep_stim._base.arrays import Bits, Floats, Indices, Mask, Words
from sweep_stim._base.ragged import Ragged
from sweep_stim.belief.min_sum import LANES
from sweep_stim.belief.shot_priors import ShotPriors
from sweep_stim.dem.model import Model, read_model
from sweep_stim.kernel.simd.repack import add_product, bits_between, new_shots
from sweep_stim.lift import Lift
from sweep_stim.lift.time.timeline import NotPeriodic
from sweep_stim.tiered.corrections import Corrections
from sweep_stim.tiered.hinted_matching import HintedMatcher
from sweep_stim.tiered.ladder import Answers, Ladder, Shots
from sweep_stim.tiered.model.components import find_components
from sweep_stim.tiered.model.metachecks import Checks
from sweep_stim.tiered.model.sectors import HERALD, LADDER, MATCHING
from sweep_stim.tiered.model.windows import Window, WindowedModel
from sweep_stim.tiered.settings import LadderSettings
from sweep_stim.tiered.solvers.ordered_statistics import NO_LIMIT

_GROUP_BITS, _LARGEST_GROUP = 2**28, 2048  # The bits of one array for a group of shots, and the shots in a group.
_ARRAYS_PER_GROUP = 3
_LARGEST_GAP = 50.0  # Odds of e^-50 are as good as none, so a larger gap tells no more than finding no rival does.


class Decoded(NamedTuple):
    """The ladder's work so far, with a row for each shot. The engine transposes it into the batch's `Outcomes`.

    Attributes:
        correction: It has no columns unless it was asked for.
        failed, unexplained: The shots that some window could not solve, and the detection events left in those.
    """

    observables: Words
    correction: Words
    tiers: Indices
    failed: Mask
    unexplained: Words


class Assessed(NamedTuple):
    """The ladder's own answer to each shot, in log-likelihood units.

    Attributes:
        weights: That of the errors that it found.
        gaps: How much heavier the lightest solution with other observables is: infinite if it met none, and 0 if it
            met a lighter one.
    """

    observables: Words
    weights: Floats
    gaps: Floats


def confidence_of(gaps: Floats, weights: Floats) -> Floats:
    """The gap, if it is under 50. Otherwise a number from 50 to 100, which is higher for a lighter answer."""
    return np.where(gaps < _LARGEST_GAP, gaps, _LARGEST_GAP * (1 + 1 / (1 + np.maximum(weights, 0) / _LARGEST_GAP)))


class LaterTiers:
    """All of `tiered-sweep` but its automaton.

    Args:
        lifted, width: The model's lattice and how wide that is, or None and 0.
        as_one_sector, may_match: As for `find_components`.
        has_logicals: Whether the observables show every logical error. If not, any large difference may be one.

    Attributes:
        uses_ladder, has_heralds: Whether some sector is on the ladder, and whether the model has heralds or flags.
        matcher: For the sectors that are graphs, or None if no observable depends on one.
        leaves_walls: Whether the ladder decodes only loop sectors, so that it may leave large walls to be swept.
        rounds_per_window: The settings' `window`, or fewer after `shrink_windows`.
    """

    def __init__(
        self,
        model: Model,
        lifted: Lift | None,
        width: float,
        settings: LadderSettings,
        *,
        as_one_sector: bool = False,
        may_match: bool = True,
        has_logicals: bool = True,
    ) -> None:
        components = find_components(model, lifted, as_one_sector=as_one_sector, may_match=may_match)
        on_ladder, is_matched = components.role == LADDER, components.role == MATCHING
        if is_matched.any() and model.loops:
            raise NotPeriodic
        self.uses_ladder, self.has_heralds = bool(on_ladder.any()), bool((components.role == HERALD).any())
        self.matcher = HintedMatcher(components, model.num_detectors) if is_matched.any() else None
        self.leaves_walls = lifted is not None and (lifted.point_sector is None or self.matcher is not None)
        self.rounds_per_window = settings.window
        self._settings, self._num_observables = settings, model.num_observables
        sectors = lifted.loop_sectors if lifted else []
        density = min((sector.num_checks / sector.num_vertices for sector in sectors), default=0)
        self._small_area = settings.small_area(width, density)
        self._largest_piece = NO_LIMIT if has_logicals else self._small_area
        self._checks = Checks(sectors)
        self._model = WindowedModel(model, components, self._checks)
        variables = self._model.estimated_size(settings.window).variables
        self._bits_per_shot = max(model.num_detectors, variables, self.matcher.num_nodes if self.matcher else 1)
        self._needs_windows = self.uses_ladder or (self.matcher is not None and self.matcher.needs_guesses)

    @property
    def bytes_needed(self) -> int:
        """An estimate, made before anything is built, of the graphs and the messages together."""
        shots = _ARRAYS_PER_GROUP * self.shots_at_once * self._bits_per_shot // 8
        if not self._needs_windows:
            return shots
        size = self._model.estimated_size(self.rounds_per_window)
        return shots + Ladder.bytes_needed(size) + self._model.estimated_bytes(self.rounds_per_window)

    @property
    def shots_at_once(self) -> int:
        """How many to give `decode` or `match`. The more there are, the fuller the lanes of the upper rungs."""
        return min(max(_GROUP_BITS // self._bits_per_shot // LANES, 1) * LANES, _LARGEST_GROUP)

    def shrink_windows(self, budget: float, least_rounds: int) -> None:
        """Takes rounds off the windows until they fit in this many bytes, or are down to `least_rounds`."""
        while math.isfinite(budget) and self.bytes_needed > budget and self.rounds_per_window > least_rounds:
            self.rounds_per_window -= 1

    @functools.cached_property
    def windows(self) -> list[tuple[int, Window]]:
        """Each window in turn, after the detector at which it starts."""
        return self._model.windows(self.rounds_per_window) if self._needs_windows else []

    def decode(self, events: Words, corrections: Corrections | None, own_priors: ShotPriors | None = None) -> Decoded:
        """Decodes the sectors on the ladder, given a bit for each shot and detector."""
        decoded = self._undecoded(events, corrections.size if corrections else 0)
        for start, window in self.windows:
            answers = self._ladder.climb(window, _shots_in(window, start, events, decoded.unexplained, own_priors))
            self._commit(window, start, answers, decoded)
            if corrections:
                add_product(decoded.correction, 0, corrections.columns_of(window.committed, start), answers.solutions)
        return decoded

    def assess(self, events: Words, own_priors: ShotPriors | None, *, with_rivals: bool) -> Assessed:
        """Decodes as `decode` does, and weighs each answer. `with_rivals`, it also looks for the nearest other one."""
        decoded, weights, gaps = self._undecoded(events, 0), np.zeros(len(events)), np.full(len(events), np.inf)
        for start, window in self.windows:
            shots = _shots_in(window, start, events, decoded.unexplained, own_priors)
            answers = self._ladder.climb(window, shots)
            weights += self._ladder.weigh(window, shots, answers.solutions)
            if with_rivals:  # The answer that is committed stays that of `decode`.
                searched = answers._replace(solutions=answers.solutions.copy())
                self._ladder.search_for_rivals(window, shots, searched)
                changed = new_shots(len(events), self._num_observables)
                add_product(changed, 0, window.committed.observables, searched.solutions ^ answers.solutions)
                is_beaten = changed.any(axis=1) & (searched.gaps < np.inf)
                nearest = np.minimum(searched.gaps, answers.earlier_gaps)
                gaps = np.minimum(gaps, np.where(is_beaten | ~answers.is_solved, 0, nearest))
            self._commit(window, start, answers, decoded)
        units = self._model.unit if own_priors is None else own_priors.units
        return Assessed(decoded.observables, weights * units, gaps * units)

    def _undecoded(self, events: Words, num_columns: int) -> Decoded:
        shots = len(events)
        observables, correction = new_shots(shots, self._num_observables), new_shots(shots, num_columns)
        return Decoded(observables, correction, np.zeros(shots, np.uint8), np.zeros(shots, np.bool_), events.copy())

    def _commit(self, window: Window, start: int, answers: Answers, decoded: Decoded) -> None:
        """Takes the window's older errors as having occurred."""
        observables, _, tiers, failed, unexplained = decoded
        is_last = start + window.size == self._model.num_detectors
        np.maximum(tiers, answers.tiers, out=tiers)
        failed |= ~answers.is_solved
        add_product(observables, 0, window.committed.observables, answers.solutions)
        if not is_last or failed.any():
            add_product(unexplained, start, window.committed.detectors, answers.solutions)
        if not is_last and not answers.is_solved.all():
            postponed = self._checks.postponed(start, start + window.committed_size, start + window.size)
            add_product(unexplained, start, postponed, unexplained, start)

    def match(self, events: Words) -> tuple[Bits, Mask]:
        """The flips of the matcher's observables in each shot, and which shots no errors can produce."""
        assert self.matcher is not None
        nodes = self.matcher.nodes(events)
        for start, window in self.windows if self.matcher.needs_guesses else []:
            side_syndromes = bits_between(events, start - window.margin, start + window.size)
            self.matcher.add_guesses(nodes, window.side, self._ladder.guess_side(window.side, side_syndromes))
        return self.matcher.predict(nodes)

    @functools.cached_property
    def _ladder(self) -> Ladder:
        size = Window.largest([window for _, window in self.windows])
        last_repair = self._settings.last_repair if self.leaves_walls else NO_LIMIT
        return Ladder(self._settings, self._small_area, size, self._largest_piece, last_repair)

    def __getstate__(self) -> dict[str, Any]:
        """The windows and the ladder's memory are large, and a worker can build its own."""
        return {name: value for name, value in vars(self).items() if name not in ("windows", "_ladder")}


@functools.cache
def load_kernels() -> None:
    """Sends one shot of a tiny model up every rung, so that the first hard shot of a run does not wait for Numba."""
    tie = read_model(stim.DetectorErrorModel("error(0.1) D0 D1 D2 L0\nerror(0.1) D0 D1 D2"), shorten=False)
    LaterTiers(tie, None, 0, LadderSettings(), as_one_sector=True).decode(np.full((1, 1), 0b111, np.uint64), None)


def _shots_in(window: Window, start: int, events: Words, unexplained: Words, own_priors: ShotPriors | None) -> Shots:
    stop = start + window.size
    errors: Indices = np.zeros(0, np.int64)
    if own_priors is not None:
        errors = own_priors.find(Ragged.stack([window.committed.detectors, window.uncommitted]).shifted(start))
    return Shots(
        bits_between(unexplained, start, stop), bits_between(events, start - window.margin, stop), own_priors, errors
    )
