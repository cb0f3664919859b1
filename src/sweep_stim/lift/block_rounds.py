"""Divides a sector's detectors into *block rounds*: the detectors of one code block in one round.

In a memory, an error in measuring a check flips that check's detector in two block rounds. After a transversal gate it
flips one detector in each of several. Either way, all the errors of one measurement of a block are alike, and each has
exactly one detector in each block round that it touches. So from one block round, the errors that leave it by a single
detector lead to its neighbours, check by check, and the search spreads from there to the whole sector.

Detectors must be numbered in order of time, and two block rounds must come in the same order for every check.

The measurements that join the block rounds then say how each round's syndrome continues into the next.
A detector is the sum of the measurements whose errors flip it. So the detectors of a block round give the syndrome of
one measurement, its *own*, once the others that touch it are known. That holds whether the detectors are declared in
the frame after a gate or in the frame before it. The last block round of a block has no measurement of its own, and
gives the syndrome at readout.

A block that is prepared in the other basis has random checks, so no detector gives its first measurement. The errors of
that measurement stay in the syndrome for good, as walls with ends, and gates copy them to other blocks. No observable
depends on them. When a block that holds them is read out, its syndrome is added to the other blocks that hold them,
which cancels them there.
"""

from __future__ import annotations

import bisect
import graphlib
import itertools
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from sweep_stim._base.arrays import Indices, Integers, Mask, mask_of
from sweep_stim._base.gf2 import Span
from sweep_stim._base.graphs import row_components
from sweep_stim._base.grouping import exceeds_half, group
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import Errors
from sweep_stim.lift.repairs import NotALattice
from sweep_stim.lift.result import GateLayer
from sweep_stim.lift.sectors import find_parts

_MAX_MEASUREMENTS = 8  # Whose errors touch the block round that the search starts from.
_FEWEST_CHECKS = 8  # No block with a lattice has fewer.
_RARE_SHARE = 0.25  # Errors with the same gaps between their detectors are rare if this share of checks have one.
IDENTITY = 0
# One measurement of a block's checks: for each block round that its errors touch, a number in `Permutations`. The error
# on check c flips check `permutation[c]` there.
Measurement: TypeAlias = dict[int, int]
# A syndrome is a sum of terms. Each is a kind, a number and a permutation. The number is a block's for the first two
# kinds: its syndrome in the round before, and its new detectors. The third kind is a measurement of random checks.
_CARRIED, _ADDED, _RANDOM = range(3)
_Sum: TypeAlias = set[tuple[int, int, int]]


class Permutations:
    """Numbers the distinct permutations of a block's checks, starting with the `IDENTITY`."""

    def __init__(self, num_checks: int) -> None:
        self.tables: list[Indices] = []
        self._numbers: dict[bytes, int] = {}
        self.number(np.arange(num_checks))

    def number(self, table: Indices) -> int:
        number = self._numbers.setdefault(table.astype(np.int64).tobytes(), len(self.tables))
        if number == len(self.tables):
            self.tables.append(table)
        return number

    def product(self, second: int, first: int) -> int:
        if IDENTITY in (first, second):
            return second if first == IDENTITY else first
        return self.number(self.tables[second][self.tables[first]])

    def inverse(self, number: int) -> int:
        return IDENTITY if number == IDENTITY else self.number(np.argsort(self.tables[number]))


class BlockRounds(NamedTuple):
    """The block rounds, in order of their detectors, and the measurements that join them.

    Attributes:
        detectors: Shape (block rounds, checks). Checks are numbered so that most permutations are the identity.
        measurements: Those whose errors touch several block rounds.
        has_lone_errors: For each block round, whether most of its detectors can fire alone.
        last_read: The block round from which the last observable is read.
    """

    detectors: Indices
    measurements: list[Measurement]
    permutations: Permutations
    has_lone_errors: Mask
    last_read: int

    @property
    def num_gates(self) -> int:
        """How many measurements show a gate that spreads errors from one block to another."""
        return sum(len(measurement) > 2 for measurement in self.measurements)


class ErrorGraph(NamedTuple):
    """A model's errors, arranged for the search. Make it with `ErrorGraph.of`.

    Attributes:
        flips, errors_at: The detectors of each error that could be a measurement's, and those errors at each detector.
        is_sum: Which of those are a lone detector beside another error. They only rule out heavier errors.
        elementary: The errors that contain no other.
        fires_alone: For each detector, whether some error flips no other.
    """

    flips: Ragged
    errors_at: Ragged
    is_sum: Mask
    elementary: Errors
    fires_alone: Mask

    @staticmethod
    def of(errors: Errors, num_detectors: int) -> ErrorGraph:
        errors = errors.take(errors.detectors.sizes > 0)
        parts, sizes = find_parts(errors, num_detectors), errors.detectors.sizes
        is_sum = parts[:, 1] >= 0  # Two errors side by side, as Y is, are no measurement error.
        is_kept = (sizes > 1) & (~is_sum | (sizes[parts] == 1).any(axis=1))
        flips, elementary = errors.detectors.take(is_kept), errors.take(parts[:, 0] < 0)
        fires_alone = mask_of(errors.detectors.take(sizes == 1).items, num_detectors)
        return ErrorGraph(flips, flips.transposed(num_detectors), is_sum[is_kept], elementary, fires_alone)

    @property
    def starts(self) -> Indices:
        """The first detector of each elementary error that flips an observable. A search starts from a late one."""
        return self.elementary.detectors.first_items[self.elementary.observables.sizes > 0]


def has_sign_of_gates(errors: Errors, is_loop_like: Mask) -> bool:
    """A quick test: whether some errors on the marked detectors join the end of a chain of pairs to another's start.

    In a memory, measurement errors are pairs of detectors, and their chains run from the first round to the last.
    """
    flips = errors.detectors.take(errors.observables.sizes == 0)
    flips = flips.take(flips.reduce(np.logical_and, is_loop_like[flips.items], False))
    earlier, later = flips.take(flips.sizes == 2).items.reshape(-1, 2).T
    heavy = flips.take(flips.sizes > 2)
    has_end = heavy.reduce(np.logical_or, ~mask_of(earlier, len(is_loop_like))[heavy.items], False)
    has_start = ~mask_of(later, len(is_loop_like))[heavy.items[heavy.starts[1:] - 1]]
    return len(earlier) > 0 and int(np.count_nonzero(has_end & has_start)) >= _FEWEST_CHECKS


def find_block_rounds(graph: ErrorGraph, start: int) -> BlockRounds | None:
    """The block rounds that measurements join to the last of some `graph.starts`, or None if there are no such sets."""
    for num_measurements in range(1, _MAX_MEASUREMENTS + 1):
        seed = _last_block_round(graph, start, num_measurements)
        if seed is None or len(seed) < _FEWEST_CHECKS:
            return None
        permutations = Permutations(len(seed))
        if found := _spread_from(seed, graph, permutations):
            break
    else:
        return None
    order = np.argsort([members.min() for members in found[0]])
    detectors, place = np.array(found[0])[order], np.argsort(order).tolist()
    measurements = [{place[each]: number for each, number in measurement.items()} for measurement in found[1]]
    has_lone_errors = exceeds_half(graph.fires_alone[detectors].sum(axis=1), len(seed))
    return BlockRounds(detectors, measurements, permutations, has_lone_errors, place[0])


def _last_block_round(graph: ErrorGraph, start: int, num_measurements: int) -> Indices | None:
    """The block round of detector `start`, after which no error of its sector flips an observable.

    They are connected by the errors on the last detectors. Ever earlier detectors are let in, until the next would
    belong to the round before. Its measurement error would then lie inside the set, and leave a check with fewer
    than `num_measurements` that lead out of it.
    """
    # A readout with no noise has only measurement errors, which must not join it to the round before.
    flips = graph.elementary.detectors
    flips = flips.take(flips.reduce(np.logical_and, graph.errors_at.sizes[flips.items] > 1, True))
    flips = flips.take(np.argsort(flips.first_items, kind="stable"))
    first_detectors, num_detectors = flips.first_items, graph.errors_at.num_rows

    def connected(reach: int) -> Indices:
        lowest = max(start - reach, 0)
        late = flips.take(np.arange(np.searchsorted(first_detectors, lowest), flips.num_rows))
        component = row_components(late.shifted(-lowest), num_detectors - lowest)
        return lowest + np.flatnonzero(component == component[start - lowest])

    def is_too_far(reach: int) -> bool:
        return not _each_has_measurement_errors(connected(reach), graph, num_measurements)

    bound = 1
    while bound < start and not is_too_far(bound):
        bound *= 2
    reach = bisect.bisect_left(range(bound + 1), True, lo=bound // 2, key=is_too_far) - 1
    return connected(reach) if reach >= 0 else None


def _each_has_measurement_errors(members: Indices, graph: ErrorGraph, count: int) -> bool:
    """Whether each of these detectors can be given `count` errors of its own that leave the set."""
    _, check, outside = _leaving_errors(members, graph)
    counts = np.bincount(check, minlength=len(members))
    claimed = (
        Ragged.from_pairs(check[outside.row_indices], outside.items, len(members)).distinct().take(counts == count)
    )
    return bool(counts.min() >= count) and len(np.unique(claimed.items)) == len(claimed.items)


def _spread_from(
    seed: Indices, graph: ErrorGraph, permutations: Permutations
) -> tuple[list[Indices], list[Measurement]] | None:
    """Follows the measurement errors from one block round to all the others. None if they do not lead to whole ones."""
    block_round, check = np.full((2, graph.errors_at.num_rows), -1)
    block_round[seed], check[seed] = 0, np.arange(len(seed))
    found, measurements, is_followed = [seed], [], np.zeros(graph.flips.num_rows, np.bool_)
    for members in found:  # The list grows.
        table = _measurement_errors(members, graph)
        if table is None:
            return None
        for errors in table.T[~is_followed[table].all(axis=0)]:
            is_followed[errors] = True
            flips, measurement = graph.flips.take(errors), {}
            if flips.sizes.min() < flips.sizes.max():
                return None
            for detectors in flips.items.reshape(len(seed), -1).T:
                if (block_round[detectors] < 0).all():
                    block_round[detectors], check[detectors] = len(found), np.arange(len(seed))
                    found.append(detectors)
                number = int(block_round[detectors[0]])
                is_whole = (block_round[detectors] == number).all() and mask_of(check[detectors], len(seed)).all()
                if not is_whole or number in measurement:
                    return None
                measurement[number] = permutations.number(check[detectors])
            measurements.append(measurement)
    return found, measurements


def _measurement_errors(members: Indices, graph: ErrorGraph) -> Indices | None:
    """Shape (checks, measurements): the measurement errors that touch a block round. None if its checks differ."""
    errors, check, outside = _leaving_errors(members, graph)
    # The error of a qubit with two checks can be as light as a measurement error. But a check with the fewest errors
    # needs them all, and their detectors are then not another check's.
    while True:
        counts = np.bincount(check, minlength=len(members))
        if not counts.min():
            return None
        if counts.min() == counts.max():
            order = np.lexsort((*graph.flips.take(errors).table().T[::-1], check))
            return errors[order].reshape(len(members), -1)
        is_kept = ~_is_outranked(outside, check, (counts[check] > counts.min()) * 1)
        if is_kept.all():  # Most circuits number each round alike, so a measurement error has the usual gaps.
            gaps = group(Ragged(outside.starts, outside.items - members[check][outside.row_indices]).hashes())[1]
            is_kept = (np.bincount(gaps)[gaps] > _RARE_SHARE * len(members)) | (counts[check] == counts.min())
        if is_kept.all():
            return None
        errors, check, outside = errors[is_kept], check[is_kept], outside.take(is_kept)


def _leaving_errors(members: Indices, graph: ErrorGraph) -> tuple[Indices, Indices, Ragged]:
    """The errors with exactly one of these detectors, which of them it is, and the errors' other detectors.

    Under circuit noise a qubit's error can leave one detector in this round and the rest in the next. It is left out,
    since it shares a detector with a lighter error: the measurement error of another of the qubit's checks.
    """
    touching = graph.errors_at.take(members)
    errors, first, counts = np.unique(touching.items, return_index=True, return_counts=True)
    errors, check = errors[counts == 1], touching.row_indices[first[counts == 1]]
    flips = graph.flips.take(errors)
    outside = flips.keep(flips.items != members[check][flips.row_indices])
    is_kept = ~_is_outranked(outside, check, flips.sizes) & ~graph.is_sum[errors]
    return errors[is_kept], check[is_kept], outside.take(is_kept)


def _is_outranked(detectors: Ragged, check: Indices, rank: Integers) -> Mask:
    """Which errors have a detector whose error of lowest rank is another check's, and ranks lower than they do."""
    error = detectors.row_indices
    order = np.argsort(rank[error], kind="stable")
    _, first, place = np.unique(detectors.items[order], return_index=True, return_inverse=True)
    error, best = error[order], error[order[first[place]]]
    is_outranked: Mask = mask_of(error[(rank[best] < rank[error]) & (check[best] != check[error])], len(check))
    return is_outranked


class Order(NamedTuple):
    """The order of the block rounds in time.

    Attributes:
        sequence: The block rounds, each after those whose own measurements touch it.
        own: The own measurement of each block round that has one, numbered by that block round's checks.
        unknown: The measurements that are no block round's own, since their checks are random.
        round: The round of each block round.
    """

    sequence: list[int]
    own: dict[int, Measurement]
    unknown: list[Measurement]
    round: Indices

    def later(self, block_round: int) -> Measurement:
        """The part of its own measurement that lies in a later round."""
        own = self.own.get(block_round, {})
        return {each: number for each, number in own.items() if self.round[each] > self.round[block_round]}


def put_in_order(found: BlockRounds, flips: Ragged) -> Order | None:
    """Gives each block round its own measurement and its round, or returns None if they have no order in time.

    Args:
        flips: The detectors of each error, numbered `block round * checks + check`.
    """
    touched = Ragged(flips.starts, flips.items // found.detectors.shape[1]).distinct()
    sequence, own, unknown = _own_measurements(found)
    for block_round, measurement in own.items():
        back = found.permutations.inverse(measurement[block_round])
        own[block_round] = {each: found.permutations.product(number, back) for each, number in measurement.items()}
    try:
        return Order(
            sequence, own, unknown, _rounds(own, unknown, touched.take(group(touched.hashes())[0]), len(sequence))
        )
    except graphlib.CycleError:
        return None


def _own_measurements(found: BlockRounds) -> tuple[list[int], dict[int, Measurement], list[Measurement]]:
    """Solves for the measurements in order of time. Returns the first three attributes of `Order`."""
    # With no reset, an error that skips a round is the sum of two others, and tells nothing new.
    span, shortest_first = Span(), sorted(found.measurements, key=lambda each: (max(each), -min(each)))
    unsolved: dict[int, list[Measurement]] = {each: [] for each in range(len(found.detectors))}
    for measurement in shortest_first:
        if span.add(sum(1 << each for each in measurement)):
            for each in measurement:
                unsolved[each].append(measurement)

    own: dict[int, Measurement] = {}
    sequence, unknown = [], []
    for earliest in range(len(found.detectors)):
        while earliest in unsolved:
            # In the frame before a gate, another block round of the same round may have to be solved first.
            next_round = min(map(max, unsolved[earliest]), default=earliest + 1)
            others = (each for each in range(earliest + 1, next_round) if len(unsolved.get(each, ())) == 1)
            ready = (each for each in others if max(unsolved[each][0]) > each)
            solved = earliest if len(unsolved[earliest]) < 2 else next(ready, None)
            if solved is None:
                done = [unsolved[earliest][0]]
                unknown += done
            else:
                done = unsolved.pop(solved)
                sequence.append(solved)
                own.update((solved, measurement) for measurement in done)
            for measurement in done:
                for each in measurement.keys() & unsolved.keys():
                    unsolved[each].remove(measurement)
    return sequence, own, unknown


def _rounds(own: dict[int, Measurement], unknown: list[Measurement], touched: Ragged, size: int) -> Indices:
    """Each block round's round. A block starts as late as it can, so that it does not wait for the others."""
    errors_at = touched.transposed(size)
    earlier, later = [], []
    for block_round, measurement in own.items():
        # The last block round is in the next round. Another is in this round if some error has it without the last.
        last, together = max(measurement), {block_round}
        for others in touched.take(errors_at.row(block_round)).lists() if len(measurement) > 2 else ():
            together.update(others if last not in others and measurement.keys() >= set(others) else ())
        earlier.append([block_round, *(each for each in measurement if each in together or each < block_round)])
        later.append([each for each in measurement if each not in earlier[-1]])
    cohort = row_components(Ragged.from_lists([*earlier, *later, *unknown]), size)

    following: dict[int, set[int]] = {each: set() for each in cohort.tolist()}
    for before, after in zip(cohort[[each[0] for each in earlier]], cohort[[each[0] for each in later]], strict=True):
        following[before] |= {after} - {before}
    latest_first = list(graphlib.TopologicalSorter(following).static_order())
    round_ = np.zeros(len(following), np.int64)
    for before in reversed(latest_first):
        np.maximum.at(round_, np.array(list(following[before]), np.int64), round_[before] + 1)
    for before in latest_first:
        round_[before] = min((round_[after] - 1 for after in following[before]), default=round_[before])
    return round_[cohort]


class Continued(NamedTuple):
    """The result of `continue_rounds`.

    Attributes:
        block: For each block round, the block whose checks hold its syndrome. A block that has ended is used again.
        layers: What happens in each round. Their `observables` are empty.
        held: For each round, the block round whose syndrome each block in use holds after it.
    """

    block: Indices
    layers: list[GateLayer]
    held: list[dict[int, int]]


def continue_rounds(order: Order, permutations: Permutations, is_open: Mask, has_observables: Mask) -> Continued:
    """Follows the syndrome of every block through the rounds.

    Args:
        is_open: For each block round, whether the measurement before or after it is one that no other detector has.
        has_observables: Whether its errors flip any.
    """
    sources: dict[int, list[int]] = defaultdict(list)  # The block rounds whose own measurements touch each.
    for source, measurement in order.own.items():
        for each in measurement.keys() - {source}:
            sources[each].append(source)
    random: dict[int, _Sum] = defaultdict(set)  # The random measurements that enter each block round.
    lone = [{each: IDENTITY} for each in order.own if is_open[each]]
    for number, measurement in enumerate(order.unknown + lone):
        for each, permutation in measurement.items():
            random[each].add((_RANDOM, number, permutation))

    block, layers, held = np.full(len(order.round), -1), [], []
    live: dict[int, _Sum] = {}  # The block rounds whose syndromes go on, and the random measurements in each.
    for round_, block_rounds in itertools.groupby(
        sorted(order.sequence, key=order.round.__getitem__), order.round.__getitem__
    ):
        arriving = list(block_rounds)
        continued = {each for each in live if order.round[max(order.later(each))] == round_}
        waiting = [each for each in live if each not in continued]
        before = {each: [source for source in sources[each] if source in continued] for each in arriving}
        _assign_blocks(before, set(block[waiting].tolist()), block)

        sums = {each: {(_CARRIED, int(block[each]), IDENTITY)} | terms for each, terms in live.items()}
        for each in waiting + arriving:
            sums[each] = sums.get(each, random[each]) | {(_ADDED, int(block[each]), IDENTITY)}
        for each in arriving:
            for source in sources[each]:
                sums[each] ^= _permuted(sums[source], order.own[source][each], permutations)
        sums = {each: sums[each] for each in waiting + arriving if order.later(each) or each not in order.own}
        measured = [
            each
            for each in arriving
            if each not in order.own and _read_out(each, sums, is_open[each], has_observables[each], permutations)
        ]

        as_events = [(block[each], block[each], IDENTITY) for each in waiting]
        as_events += [
            (block[to], block[each], number) for each in continued for to, number in order.later(each).items()
        ]
        carried, added = (
            [(block[each], *term[1:]) for each, terms in sums.items() for term in terms if term[0] == kind]
            for kind in (_CARRIED, _ADDED)
        )
        layers.append(
            GateLayer(_table(carried), _table(added), _table(as_events), block[measured], Ragged.from_lists([]))
        )
        held.append({int(block[each]): each for each in sums})
        live = {each: {term for term in sums[each] if term[0] == _RANDOM} for each in sums if each not in measured}
    return Continued(block, layers, held)


def _assign_blocks(before: dict[int, list[int]], taken: set[int], block: Indices) -> None:
    """Gives each arriving block round the block of one that comes `before` it or, failing that, the first free one."""
    for each in sorted(before, key=lambda each: len(before[each])):
        block[each] = min(set(block[before[each]].tolist()) - taken, default=-1)
        taken.add(int(block[each]))
    free = (number for number in itertools.count() if number not in taken)
    for each in before:
        block[each] = next(free) if block[each] < 0 else block[each]


def _read_out(
    last: int, sums: dict[int, _Sum], is_open: bool, has_observables: bool, permutations: Permutations
) -> bool:
    """Ends a block. Returns whether its syndrome must be swept away, and otherwise takes it out of `sums`."""
    random = sorted(term[1:] for term in sums[last] if term[0] == _RANDOM)
    if has_observables and not random:
        return True
    syndrome, counts = sums.pop(last), Counter(number for number, _ in random)
    once = [(number, permutation) for number, permutation in random if counts[number] == 1]
    if once and not is_open:
        number, back = once[0][0], permutations.inverse(once[0][1])
        for terms in sums.values():
            for permutation in [term[2] for term in terms if term[:2] == (_RANDOM, number)]:
                terms ^= _permuted(syndrome, permutations.product(permutation, back), permutations)
    elif has_observables:
        raise NotALattice("a block that is read out holds random checks added to a permutation of themselves")
    return False


def _permuted(terms: _Sum, permutation: int, permutations: Permutations) -> _Sum:
    return {(kind, number, permutations.product(permutation, first)) for kind, number, first in terms}


def _table(terms: Sequence[Sequence[int]]) -> Indices:
    return np.array(sorted(map(list, terms)), np.int64).reshape(-1, 3)
