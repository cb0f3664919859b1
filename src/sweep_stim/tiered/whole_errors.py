"""The top of every ladder: the model as it was given, for the shots whose sectors were in dispute.

Its first rung combines the sectors' answers into whole errors. The ensembles then replace that solution only where they
find a lighter one, so they cannot make an answer worse, however badly belief propagation converges on whole errors.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Floats, Hashes, Indices, Probabilities, Words
from sweep_stim._base.grouping import hash_table, slot_of
from sweep_stim._base.jit import jit_in_place, jit_inline
from sweep_stim._base.ragged import Ragged
from sweep_stim.belief.min_sum import TYPICAL_PRIOR, log_odds, message_unit
from sweep_stim.dem.folded import ShortenedRepeat
from sweep_stim.dem.model import Errors, first_detectors
from sweep_stim.kernel.layouts import into_lanes, new_shots
from sweep_stim.kernel.simd import lowest_bit
from sweep_stim.lift import LoopSector
from sweep_stim.tiered.belief_rungs import BeliefLadder
from sweep_stim.tiered.components import shape_hashes
from sweep_stim.tiered.ladder import Ladder, Rung, Shots, own_probabilities
from sweep_stim.tiered.sectors import Role
from sweep_stim.tiered.settings import LONG_BELIEF, Ensemble, LadderSettings
from sweep_stim.tiered.side_information import SideInformation, SplitModel
from sweep_stim.tiered.windows import ErrorTable, Placed, Problem, Window

_NO_SUCH_ERROR = 1e3  # The weight of components that no error of the model has on their own.


class _Keys(NamedTuple):
    """Hashes of what errors flip in a window. That of a whole error is the XOR of its components'.

    Attributes:
        whole, table: Those of the whole errors, and a table in which to look them up.
        side, of_side: The sectors that no ladder decodes, and the keys of their variables.
        of_ladders: The keys of each lower ladder's variables.
    """

    whole: Hashes
    table: Indices
    side: SideInformation
    of_side: Hashes
    of_ladders: list[Hashes]


class WholeLadder(BeliefLadder):
    """Belief propagation on all the detectors, with the errors of the model.

    Args:
        errors: Those errors, with their detectors numbered as in the shortened model.
        below: The ladders of the sectors.
        num_edges: About how many edges a window's Tanner graph has.
    """

    _first_doubtful = 0

    def __init__(
        self,
        errors: Errors,
        repeats: list[ShortenedRepeat],
        split: SplitModel,
        settings: LadderSettings,
        lattices: list[LoopSector],
        below: list[Ladder],
        num_edges: int,
    ) -> None:
        self._errors, self._below = errors, below
        # The table also has the components, which stand in for the errors that began before a window.
        both = errors.followed_by(split.components.effects)
        self._order = np.lexsort((shape_hashes(both), first_detectors(both)))
        self._table = ErrorTable(both.take(self._order), repeats)
        super().__init__("whole errors", split, None, settings, lattices)
        self._effort = self._effort._replace(most_errors=2 * settings.searched_errors, steps=16 * settings.search_steps)
        combine = Rung("the sectors' answers combined, and an exact search", LONG_BELIEF, self._combine)
        self.rungs = [combine, *self._rungs_of(settings.whole_ensembles(num_edges), first_number=1)]

    def _message_unit(self) -> float:
        return message_unit(log_odds(self._errors.probabilities), self._errors.detectors)

    def _cut(self, window: Window) -> Problem:
        start, span, role = window.start, self._split.span * (window.start > 0), self._split.components.role
        is_whole = self._order < len(self._errors.probabilities)
        is_side = np.r_[np.zeros(len(self._errors.probabilities), np.bool_), role >= Role.UNOBSERVED][self._order]
        parts = [
            self._table.place(is_side, start - span, start, start),
            self._table.place(~is_whole, start, start + min(span, window.size), start),
            self._table.place(is_whole, start, start + window.size, start),
        ]
        numbers, first = (np.concatenate([getattr(part, name) for part in parts]) for name in ("numbers", "first"))
        detectors = Ragged.stack([part.detectors for part in parts])
        order = np.argsort(first, kind="stable")
        order = order[detectors.reduce(np.maximum, detectors.items, -1)[order] >= 0]
        placed = Placed(numbers[order], detectors.take(order), first[order])
        return Problem.of(window, placed, *self._table.errors.take(placed.numbers)[1:], self._unit)

    def _own_probabilities(self, shots: Shots, picked: Indices) -> Probabilities:
        assert shots.rates is not None
        rates = np.hstack([shots.rates.errors[picked], shots.rates.components[picked]])
        return own_probabilities(self.problem(shots.window), rates[:, self._order])

    def assess(self, shots: Shots, picked: Indices, with_gaps: bool) -> tuple[Floats, Floats]:
        """The ensembles may have missed the rival that a sector met, so the gap is at most one error more."""
        weights, gaps = super().assess(shots, picked, with_gaps)
        for ladder in self._below:
            if ladder in shots.answers and ladder.disputes:
                answers = shots.answers[ladder]
                narrowest = np.minimum(answers.gaps, answers.earlier_gaps)[picked] * ladder.problem(shots.window).unit
                gaps = np.minimum(gaps, np.maximum(narrowest, 0) + TYPICAL_PRIOR * self._unit)
        return weights, gaps

    def _build_keys(self, window: Window) -> _Keys:
        def keys(problem: Problem) -> Hashes:
            return problem.variables.checks.hashes() ^ problem.variables.effects << 1  # The shift keeps L0 from D0.

        side = SideInformation.of(self._split, window, self._split.components.role >= Role.UNOBSERVED)
        inside = side.checks.keep(side.checks.items >= window.margin).shifted(-window.margin)
        whole, below = keys(self.problem(window)), [keys(ladder.problem(window)) for ladder in self._below]
        return _Keys(whole, hash_table(whole)[0], side, inside.hashes(), below)

    def _combine(self, shots: Shots, picked: Indices) -> Indices:
        """The first rung. Ordered statistics completes what the components leave unexplained."""
        keys, problem, answers = shots.window.tables(self._build_keys), self.problem(shots.window), self.answers(shots)
        found = [ladder.answers(shots).solutions[picked] for ladder in self._below]
        found.append(keys.side.guess(shots, picked, self._settings.side_iterations))
        # Each part's keys are padded to whole words, as its bits are.
        all_keys = np.concatenate([np.pad(each, (0, -len(each) % 64)) for each in [*keys.of_ladders, keys.of_side]])
        combined, pieces = new_shots(len(picked), problem.num_variables), np.empty(len(all_keys), np.int64)
        _join_components(
            np.hstack(found), all_keys, keys.whole, keys.table, problem.variables.weights, pieces, combined
        )

        answers.rung[picked], stands = 0, np.zeros(len(shots.syndromes), np.bool_)
        decision = np.empty(problem.num_variables, np.uint64)
        runs, no_runs = self._runs(shots), Ensemble(1, 0, 0)
        for some in runs.fill_lanes(picked, 1):
            into_lanes(combined, picked.searchsorted(some), 1, decision)
            runs.complete(some, decision, answers)
            runs.search_and_test(some, no_runs, self._effort, answers, stands)
        return picked[~stands[picked]]


@jit_in_place
def _join_components(
    found: Words, keys: Hashes, whole: Hashes, table: Indices, weights: Floats, pieces: Hashes, out: Words
) -> None:
    """Joins each component to the one with which it saves most weight, for as long as any does."""
    for shot in range(len(found)):
        count = 0
        for word in range(found.shape[1]):
            bits = found[shot, word]
            while bits:
                pieces[count], count, bits = keys[64 * word + lowest_bit(bits)], count + 1, bits & bits - np.uint64(1)
        while count:
            best, most = -1, 0.0
            last = pieces[count - 1]
            alone = _weight(last, whole, table, weights)
            for other in range(count - 1):
                together = _weight(last ^ pieces[other], whole, table, weights)
                if together < _NO_SUCH_ERROR:
                    saving = alone + _weight(pieces[other], whole, table, weights) - together
                    if saving > most:
                        best, most = other, saving
            count -= 1
            if best >= 0:
                pieces[best] ^= last
            elif alone < _NO_SUCH_ERROR:
                variable = table[slot_of(table, whole, last)]
                out[shot, variable >> 6] ^= np.uint64(1) << np.uint64(variable & 63)


@jit_inline
def _weight(key: int, whole: Hashes, table: Indices, weights: Floats) -> float:
    variable = table[slot_of(table, whole, key)]
    return float(weights[variable]) if variable >= 0 else _NO_SUCH_ERROR
