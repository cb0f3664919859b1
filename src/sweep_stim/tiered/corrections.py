"""The columns of a correction, and how the ladders' solutions are written in them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Hashes, Indices, Mask, Words, mask_of, renumber
from sweep_stim._base.grouping import positions_of
from sweep_stim._base.ragged import Ragged
from sweep_stim.belief.min_sum import log_odds, message_unit, quantised
from sweep_stim.dem.folded import ShortenedRepeat
from sweep_stim.dem.model import Errors, Model, first_detectors
from sweep_stim.kernel.layouts import add_product, new_shots
from sweep_stim.lift import LoopSector
from sweep_stim.lift.rounds import find_rounds
from sweep_stim.tiered.components import Components
from sweep_stim.tiered.ordered_statistics import Solver
from sweep_stim.tiered.sectors import Role
from sweep_stim.tiered.windows import ErrorTable, shortened

_AS_LIKELY = 0.9  # Errors whose probabilities are in this ratio count as equally likely.
_LONGEST_SUM = 8  # Of qubits that make up a hook.
_RAREST = 1e-30  # Merging rounds to single precision, and drops the errors whose probability is then 0.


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
        components = components._replace(probabilities=np.maximum(components.probabilities, _RAREST))
        is_own = mask_of(components.detectors.items, int(model.detectors[-1]) + 1)
        rounds = find_rounds(components.relabelled(renumber(is_own)), model.coordinates[is_own[model.detectors]])
        check_of_stored = np.full(model.num_detectors - sum(each.stride * each.extra for each in model.repeats), -1)
        check_of_stored[np.flatnonzero(is_own)] = rounds.check
        check_of_detector = check_of_stored[shortened(np.arange(model.num_detectors), model.repeats)]
        if all(_repeats_checks(check_of_stored, each) for each in model.repeats):
            patterns = components.relabelled(check_of_stored).merged()
        else:  # The rounds of a loop cannot be summed, so each detector is a check of its own.
            check_of_detector = renumber(check_of_detector >= 0)
            patterns = _unrolled(components, model).relabelled(check_of_detector).merged()
        is_column, sums = _without_hooks(patterns)
        return SectorColumns(patterns.take(is_column), check_of_detector, patterns, sums)


def _repeats_checks(check_of_stored: Indices, repeat: ShortenedRepeat) -> bool:
    """Whether the stored iteration that stands for the others measures the same checks as the one after it."""
    first, second = check_of_stored[repeat.start : repeat.start + 2 * repeat.stride].reshape(2, -1)
    return np.array_equal(first, second)


def _unrolled(errors: Errors, model: Model) -> Errors:
    """The errors of a shortened model in every iteration of its loops."""
    errors = errors.take(np.argsort(first_detectors(errors), kind="stable"))
    everyone = np.ones(len(errors.probabilities), np.bool_)
    placed = ErrorTable(errors, model.repeats).place(everyone, 0, model.num_detectors, 0)
    return errors.take(placed.numbers)._replace(detectors=placed.detectors)


def _without_hooks(patterns: Errors) -> tuple[Mask, Ragged]:
    """Which patterns are single qubits, and those that sum to each pattern.

    Many faults give one qubit's error, and few give a hook. So a hook is the sum of a likelier pattern, and of another
    that is at least as likely.
    """
    flips, p, hashes = patterns.detectors, patterns.probabilities, patterns.hashes()
    # Take each pattern apart into one that shares a check with it, and the rest.
    neighbours = flips.compose(flips.transposed(int(flips.items.max(initial=0)) + 1))
    whole, part = neighbours.row_indices, neighbours.items
    rest = positions_of(hashes[whole] ^ hashes[part], hashes)
    is_sum = (rest >= 0) & (_AS_LIKELY * p[part] > p[whole]) & (p[rest] >= _AS_LIKELY * p[whole])

    # Keep the likeliest way for each hook. Its two parts may be hooks themselves, so substitute repeatedly.
    ways = np.flatnonzero(is_sum)[np.lexsort((-p[rest[is_sum]], whole[is_sum]))]
    hooks, first = np.unique(whole[ways], return_index=True)
    best, is_column = ways[first], ~mask_of(hooks, len(p))
    columns = np.flatnonzero(is_column)
    sums = one_step = Ragged.from_pairs(np.r_[columns, hooks, hooks], np.r_[columns, part[best], rest[best]], len(p))
    for _ in range(_LONGEST_SUM):
        sums = sums.compose(one_step).mod2()
    is_column |= mask_of(sums.items, len(p))  # Hooks that are only sums of one another have to stay.
    return is_column, sums.relabelled(renumber(is_column))


def _off_the_lattices(components: Errors, lattices: list[LoopSector], num_detectors: int) -> Errors:
    """What is left of each component once its part on each lattice is taken out.

    Most lie wholly on a lattice or off it. But under pure Y noise, one component flips the checks of both bases.
    """
    for lattice in lattices:
        places = lattice.timeline.detectors.ravel()
        known, is_on = lattice.errors.relabelled(places), mask_of(places[places >= 0], num_detectors)
        on_lattice = components.detectors.keep(is_on[components.detectors.items])
        found = np.where(on_lattice.sizes > 0, positions_of(on_lattice.hashes(), known.detectors.hashes()), -1)
        observables = Ragged.from_table(found[:, None]).compose(known.observables)
        components = components.plus(Errors(on_lattice, observables, components.probabilities))
    return components


class _Index:
    """Finds hashes among known ones. Unlike with `positions_of`, a search does not take longer if there are many."""

    def __init__(self, known: Hashes) -> None:
        self._sorted, self._positions = np.unique(known, return_index=True)

    def find(self, wanted: Hashes) -> Indices:
        """The first position of each wanted hash, or -1."""
        if not len(self._sorted):
            return np.full(len(wanted), -1)
        places = np.minimum(self._sorted.searchsorted(wanted), len(self._sorted) - 1)
        return np.where(self._sorted[places] == wanted, self._positions[places], -1)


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
        self._indexes = [(_Index(each.known.hashes()), _Index(each.known.detectors.hashes())) for each in sectors]

        # The solver has a row for each check, and then one for each observable that these columns alone flip.
        flipped = self.columns.observables.keep(~np.isin(self.columns.observables.items, shared))
        is_covered = mask_of(flipped.items, int(flipped.items.max(initial=-1)) + 1)
        self._num_rows = self.num_checks + len(is_covered)
        self._rows_of_observable = Ragged.from_sizes(is_covered, self.num_checks + np.flatnonzero(is_covered))
        self._rows_of_column = self.columns.detectors.hstack(flipped, self.num_checks)
        odds = log_odds(self.columns.probabilities)
        reliability = quantised(odds, message_unit(odds, self.columns.detectors))
        self._solver = Solver(self._rows_of_column, self._num_rows, reliability)

    @staticmethod
    def on_qubits(model: Model, lattices: list[LoopSector], components: Components, *, is_full: bool) -> Corrections:
        """The qubits of the lattices and then, if `is_full`, those of every other sector but the heralds."""
        sectors = [SectorColumns.of_lattice(each, model.num_detectors) for each in lattices]
        others = _off_the_lattices(components.effects, lattices, int(model.detectors.max(initial=-1)) + 1)
        is_other = (others.detectors.sizes > 0) & (components.role != Role.HERALD)
        if not is_full:
            return Corrections(sectors, model.num_detectors, others.observables.take(is_other).items)
        for sector in np.unique(components.sector[is_other]).tolist():
            sectors.append(SectorColumns.of_components(others.take(is_other & (components.sector == sector)), model))
        return Corrections(sectors, model.num_detectors, np.zeros(0, np.int64))

    @staticmethod
    def on_errors(unrolled: Model) -> Corrections:
        """The distinct errors of a model that is not shortened."""
        return Corrections([SectorColumns.of_errors(unrolled)], unrolled.num_detectors, np.zeros(0, np.int64))

    def columns_of(self, errors: Errors, first_detector: int) -> Ragged:
        """The columns of each error's part in each sector, if known. Their detectors count from `first_detector`."""
        found, first_column = Ragged.from_sizes(np.zeros(len(errors.probabilities), np.int64), np.zeros(0, np.int64)), 0
        for sector, (by_effect, by_checks) in zip(self._sectors, self._indexes, strict=True):
            part = errors.relabelled(sector.check_of_detector[first_detector:])
            # An error that spans sectors has the observables of all its parts, so its checks may have to identify it.
            rows = by_effect.find(part.hashes())
            rows = np.where((rows < 0) & (part.detectors.sizes > 0), by_checks.find(part.detectors.hashes()), rows)
            found = found.hstack(Ragged.from_table(rows[:, None]).compose(sector.columns_of_known), first_column)
            first_column += len(sector.columns.probabilities)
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
