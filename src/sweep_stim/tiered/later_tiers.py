"""Takes shots through the decoding windows: up the ladder in each one, and to PyMatching for the point sectors."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import stim

from sweep_stim._base.arrays import Bits, Floats, Indices, Mask, Words
from sweep_stim.belief.min_sum import LANES
from sweep_stim.belief.shot_priors import ShotPriors
from sweep_stim.dem.model import Model, read_model
from sweep_stim.kernel.run.outcomes import Outcomes
from sweep_stim.kernel.simd.repack import add_product, bits_between, new_shots
from sweep_stim.lift import Lift
from sweep_stim.lift.time.timeline import NeedsEveryRound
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
_LARGEST_GAP = 50.0  # Odds of e^-50 are as good as none, so a larger gap tells no more than an infinite one.


# Given the detection events that are left in some shots, it returns the qubits to flip, the observables that those
# flip, and the shots in which a syndrome remains.
WallRemover: TypeAlias = Callable[[Words], tuple[Words, Words, Mask]]


class Group(NamedTuple):
    """As many shots of a batch as fit in memory at once.

    Attributes:
        shots: Their positions in the batch.
        events: A bit for each shot and detector.
        own_priors: Their own priors, if they have any.
    """

    shots: Indices
    events: Words
    own_priors: ShotPriors | None


class _Committed(NamedTuple):
    """What the windows so far have committed to, with a row for each shot of a group.

    Attributes:
        correction: It has no columns unless it was asked for.
        failed, events_left: The shots that some window could not solve, and the detection events left in those.
    """

    observables: Words
    correction: Words
    tiers: Indices
    failed: Mask
    events_left: Words


def confidence_of(gaps: Floats, weights: Floats) -> Floats:
    """The gap, if it is under 50. Otherwise a number from 50 to 100, which is higher for a lighter answer."""
    return np.where(gaps < _LARGEST_GAP, gaps, _LARGEST_GAP * (1 + 1 / (1 + np.maximum(weights, 0) / _LARGEST_GAP)))


class LaterTiers:
    """The ladder and matching, window by window.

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
        if is_matched.any() and model.repeats:
            raise NeedsEveryRound
        self.uses_ladder, self.has_heralds = bool(on_ladder.any()), bool((components.role == HERALD).any())
        self.matcher = HintedMatcher(components, model.num_detectors) if is_matched.any() else None
        self.leaves_walls = lifted is not None and (lifted.point_sector is None or self.matcher is not None)
        self.rounds_per_window = settings.window
        self._settings, self._num_observables = settings, model.num_observables
        sectors = lifted.loop_sectors if lifted else []
        density = min((sector.num_checks / sector.num_vertices for sector in sectors), default=0)
        self._small_area = settings.small_area(width, density)
        self._largest_cluster = NO_LIMIT if has_logicals else self._small_area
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

    def decode(
        self, group: Group, outcomes: Outcomes, corrections: Corrections | None, remove_walls: WallRemover | None
    ) -> None:
        """Decodes the sectors on the ladder, and overwrites the group's results in `outcomes`."""
        committed = self._nothing_committed(group, corrections.size if corrections else 0)
        observables, correction, tiers, failed, events_left = committed
        for start, window in self.windows:
            answers = self._ladder.climb(window, _shots_in(window, start, group, events_left))
            self._commit(window, start, answers, committed)
            if corrections:
                add_product(correction, 0, corrections.columns_of(window.committed, start), answers.solutions)
        if remove_walls and len(unsolved := np.flatnonzero(failed)):
            qubits, flips, failed[unsolved] = remove_walls(events_left[unsolved])
            observables[unsolved] ^= flips
            correction[unsolved] ^= qubits[:, : correction.shape[1]]
        assert outcomes.tiers is not None
        outcomes.tiers[group.shots] = tiers
        outcomes.set_shots(group.shots, observables, correction, failed)

    def assess(self, group: Group, predictions: Words, *, with_alternatives: bool) -> tuple[Floats, Floats]:
        """Decodes as `decode` does, and returns the weight of the errors found and the confidence in `predictions`.

        The confidence is 0 where this answer differs from the prediction. It means nothing unless `with_alternatives`.
        """
        count = len(group.shots)
        committed, weights, gaps = self._nothing_committed(group, 0), np.zeros(count), np.full(count, np.inf)
        for start, window in self.windows:
            shots = _shots_in(window, start, group, committed.events_left)
            answers = self._ladder.climb(window, shots)
            weights += self._ladder.weigh(window, shots, answers.solutions)
            if with_alternatives:
                gaps = np.minimum(gaps, self._gaps_to_alternatives(window, shots, answers))
            self._commit(window, start, answers, committed)
        units = self._model.unit if group.own_priors is None else group.own_priors.units
        gaps[(committed.observables != predictions).any(axis=1)] = 0
        return weights * units, confidence_of(gaps * units, weights * units)

    def _gaps_to_alternatives(self, window: Window, shots: Shots, answers: Answers) -> Floats:
        """How much heavier the lightest solution that disagrees is: infinite if none is met, and 0 if it is lighter."""
        searched = answers._replace(solutions=answers.solutions.copy())  # The answer stays that of `decode`.
        self._ladder.search_for_alternatives(window, shots, searched)
        changed = new_shots(len(answers.solutions), self._num_observables)
        add_product(changed, 0, window.committed.observables, searched.solutions ^ answers.solutions)
        is_beaten = changed.any(axis=1) & (searched.gaps < np.inf)
        return np.where(is_beaten | ~answers.is_solved, 0, np.minimum(searched.gaps, answers.earlier_gaps))

    def _nothing_committed(self, group: Group, num_columns: int) -> _Committed:
        count = len(group.shots)
        observables, correction = new_shots(count, self._num_observables), new_shots(count, num_columns)
        tiers, failed = np.zeros(count, np.uint8), np.zeros(count, np.bool_)
        return _Committed(observables, correction, tiers, failed, group.events.copy())

    def _commit(self, window: Window, start: int, answers: Answers, committed: _Committed) -> None:
        """Takes the window's older errors as having occurred."""
        observables, _, tiers, failed, events_left = committed
        is_last = start + window.size == self._model.num_detectors
        np.maximum(tiers, answers.tiers, out=tiers)
        failed |= ~answers.is_solved
        add_product(observables, 0, window.committed.observables, answers.solutions)
        if not is_last or failed.any():  # After the last window, only the removal of walls reads the events.
            add_product(events_left, start, window.committed.detectors, answers.solutions)
        if not is_last and not answers.is_solved.all():  # What is left moves on to the same checks in the next window.
            postponement = self._checks.postponement(start, start + window.committed_size, start + window.size)
            add_product(events_left, start, postponement, events_left, start)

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
        last_checks_per_row = self._settings.last_checks_per_row if self.leaves_walls else NO_LIMIT
        return Ladder(self._settings, self._small_area, size, self._largest_cluster, last_checks_per_row)

    def __getstate__(self) -> dict[str, Any]:
        """The windows and the ladder's memory are large, and a worker can build its own."""
        return {name: value for name, value in vars(self).items() if name not in ("windows", "_ladder")}


@functools.cache
def load_kernels() -> None:
    """Sends one shot of a tiny model up every rung, so that the first hard shot of a run does not wait for Numba."""
    tie = read_model(stim.DetectorErrorModel("error(0.1) D0 D1 D2 L0\nerror(0.1) D0 D1 D2"), shorten=False)
    outcomes = Outcomes(1, 1)
    outcomes.tiers = np.zeros(1, np.uint8)
    group = Group(np.arange(1), np.full((1, 1), 0b111, np.uint64), None)
    LaterTiers(tie, None, 0, LadderSettings(), as_one_sector=True).decode(group, outcomes, None, None)


def _shots_in(window: Window, start: int, group: Group, events_left: Words) -> Shots:
    stop, own_priors = start + window.size, group.own_priors
    errors: Indices = np.zeros(0, np.int64)
    if own_priors is not None:
        committed = window.committed._replace(detectors=window.committed.detectors.shifted(start))
        errors = np.r_[own_priors.find_exactly(committed), own_priors.find(window.uncommitted.shifted(start))]
    side_syndromes = bits_between(group.events, start - window.margin, stop)
    return Shots(bits_between(events_left, start, stop), side_syndromes, own_priors, errors)
