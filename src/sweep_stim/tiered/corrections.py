"""The columns of a correction, and how the ladders' solutions are written in them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Indices, Mask, Words, mask_of, renumber
from sweep_stim._base.grouping import positions_of
from sweep_stim._base.ragged import Ragged
from sweep_stim.belief.min_sum import log_odds, message_unit, quantised
from sweep_stim.dem.model import Errors, Model, first_detectors
from sweep_stim.kernel.simd.repack import add_product, new_shots
from sweep_stim.lift import LoopSector
from sweep_stim.lift.time.rounds import find_rounds
from sweep_stim.tiered.ordered_statistics import Solver
from sweep_stim.tiered.windows import shortened

_AS_LIKELY = 0.9  # Errors whose probabilities are in this ratio count as equally likely.
_LONGEST_SUM = 8  # Of qubits that make up a hook.


class SectorColumns(NamedTuple):
    """The columns of one sector.

    Attributes:
        columns: The checks and observables that each flips, and its probability.
        check_of_detector: The check that each of the model's detectors measures, or -1.
        known, columns_of_known: Errors on the checks, and the columns that sum to each.
    """

    columns: Errors
    check_of_detector: Indices
    known: Errors
    columns_of_known: Ragged

    @staticmethod
    def of_lattice(sector: LoopSector, num_detectors: int) -> SectorColumns:
        """The qubits that the lift found."""
        check_of_detector, (stored, offsets) = np.full(num_detectors, -1), sector.timeline.rounds()
        table = sector.timeline.detectors[stored]
        rounds, checks = np.nonzero(table >= 0)
        check_of_detector[table[rounds, checks] + offsets[rounds]] = checks
        known = sector.errors.relabelled(np.arange(sector.timeline.detectors.size) % sector.num_checks)
        return SectorColumns(sector.qubits, check_of_detector, known, sector.qubits_of_error)

    @staticmethod
    def of_errors(model: Model) -> SectorColumns:
        """The distinct errors of a model that is not shortened, in order of their first detectors."""
        errors = model.errors.take(model.errors.detectors.sizes > 0).relabelled(model.detectors)
        errors = errors.take(np.argsort(first_detectors(errors), kind="stable"))
        return SectorColumns(errors, np.arange(model.num_detectors), errors, Ragged.identity(len(errors.probabilities)))

    @staticmethod
    def of_components(components: Errors, model: Model) -> SectorColumns:
        """The qubits of a sector with no lattice: its errors summed over the rounds, without the hooks.

        The components' detectors are numbered as in the shortened model.
        """
        is_own = mask_of(components.detectors.items, int(model.detectors[-1]) + 1)
        components = components.relabelled(renumber(is_own))
        check = find_rounds(components, model.coordinates[is_own[model.detectors]]).check
        patterns = components.relabelled(check).merged()
        is_column, sums = _without_hooks(patterns)
        check_of_stored = np.r_[np.where(is_own, check[renumber(is_own)], -1), -1]
        stored = np.minimum(shortened(np.arange(model.num_detectors), model.repeats), len(is_own))
        return SectorColumns(patterns.take(is_column), check_of_stored[stored], patterns, sums)


def _without_hooks(patterns: Errors) -> tuple[Mask, Ragged]:
    """Which patterns are single qubits, and those that sum to each pattern.

    Many faults give one qubit's error, and few give a hook. So a hook is the sum of a likelier pattern, and of another
    that is at least as likely.
    """
    flips, p, hashes = patterns.detectors, patterns.probabilities, patterns.hashes()
    neighbours = flips.compose(flips.transposed(int(flips.items.max(initial=0)) + 1))
    whole, part = neighbours.row_indices, neighbours.items
    rest = positions_of(hashes[whole] ^ hashes[part], hashes)
    is_sum = (rest >= 0) & (_AS_LIKELY * p[part] > p[whole]) & (p[rest] >= _AS_LIKELY * p[whole])
    best = np.flatnonzero(is_sum)[np.lexsort((-p[rest[is_sum]], whole[is_sum]))]
    hooks, first = np.unique(whole[best], return_index=True)
    is_column = ~mask_of(hooks, len(p))
    columns = np.flatnonzero(is_column)
    sums = one_step = Ragged.from_pairs(
        np.r_[columns, hooks, hooks], np.r_[columns, part[best[first]], rest[best[first]]], len(p)
    )
    for _ in range(_LONGEST_SUM):
        sums = sums.compose(one_step).mod2()
    is_column |= mask_of(sums.items, len(p))  # Hooks that are only sums of one another have to stay.
    return is_column, sums.relabelled(renumber(is_column))


class Corrections:
    """The columns of each sector in turn. Most errors are known sums of them, and ordered statistics finds the rest.

    The observables count as checks there, so that a correction flips those that were predicted.

    Args:
        shared: The observables that a sector with no columns flips too. They do not count as checks.

    Attributes:
        columns, check_of_detector, num_checks: As in `SectorColumns`, with the checks numbered through the sectors.
    """

    def __init__(self, sectors: list[SectorColumns], num_detectors: int, shared: Indices) -> None:
        self.columns = Errors(Ragged.from_lists([]), Ragged.from_lists([]), np.zeros(0))
        self.check_of_detector, self.num_checks, self._sectors = np.full(num_detectors, -1), 0, sectors
        for columns, checks, _, _ in sectors:
            self.columns = self.columns.followed_by(
                columns._replace(detectors=columns.detectors.shifted(self.num_checks))
            )
            self.check_of_detector[checks >= 0] = checks[checks >= 0] + self.num_checks
            self.num_checks += int(checks.max(initial=-1)) + 1
        self.size = len(self.columns.probabilities)

        flipped = self.columns.observables.keep(~np.isin(self.columns.observables.items, shared))
        is_covered = mask_of(flipped.items, int(flipped.items.max(initial=-1)) + 1)
        self._num_rows = self.num_checks + len(is_covered)
        self._rows_of_observable = Ragged.from_sizes(is_covered, self.num_checks + np.flatnonzero(is_covered))
        self._rows_of_column = self.columns.detectors.hstack(flipped, self.num_checks)
        odds = log_odds(self.columns.probabilities)
        reliability = quantised(odds, message_unit(odds, self.columns.detectors))
        self._solver = Solver(self._rows_of_column, self._num_rows, reliability)

    def columns_of(self, errors: Errors, first_detector: int) -> Ragged:
        """The columns of each error's part in each sector, if known. Their detectors count from `first_detector`."""
        found, first_column = Ragged.from_sizes(np.zeros(len(errors.probabilities), np.int64), np.zeros(0, np.int64)), 0
        for columns, checks, known, columns_of_known in self._sectors:
            part = errors.relabelled(checks[first_detector:])
            # An error that spans sectors has the observables of all its parts, so a part may be known by its checks
            # alone.
            exact = positions_of(part.hashes(), known.hashes())
            rows = np.where(exact >= 0, exact, positions_of(part.detectors.hashes(), known.detectors.hashes()))
            rows[(exact < 0) & (part.detectors.sizes == 0)] = -1
            found = found.hstack(Ragged.from_table(rows[:, None]).compose(columns_of_known), first_column)
            first_column += len(columns.probabilities)
        return found

    def new_syndromes(self, shots: int) -> Words:
        return new_shots(shots, self._num_rows)

    def add_events(self, syndromes: Words, events: Words, start: int, stop: int) -> None:
        """Adds to each check the events of its detectors from `start`, where `events` begins, to `stop`."""
        add_product(syndromes, 0, Ragged.from_table(self.check_of_detector[start:stop, None]), events)

    def complete(self, corrections: Words, syndromes: Words, predictions: Words) -> Mask:
        """Gives each correction its shot's syndrome and prediction. Returns the shots for which no columns do that."""
        unsatisfied = syndromes.copy()
        add_product(unsatisfied, 0, self._rows_of_observable, predictions)
        add_product(unsatisfied, 0, self._rows_of_column, corrections)
        impossible = np.zeros(len(syndromes), np.bool_)
        for shot in np.flatnonzero(unsatisfied.any(axis=1)).tolist():
            impossible[shot] = not self._solver.solve(unsatisfied[shot], corrections[shot])
        return impossible
