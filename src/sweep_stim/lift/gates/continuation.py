"""Works out how each round's syndrome continues into the next, from the measurements that join the block rounds.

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

import graphlib
import itertools
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from sweep_stim._base.arrays import Indices, Mask
from sweep_stim._base.gf2 import Span
from sweep_stim._base.graphs import row_components
from sweep_stim._base.grouping import group
from sweep_stim._base.ragged import Ragged
from sweep_stim.lift.failure import NotALattice
from sweep_stim.lift.gates.block_rounds import IDENTITY, BlockRounds, Measurement, Permutations
from sweep_stim.lift.result import GateLayer

# A syndrome is a sum of terms. Each is a kind, a number and a permutation. The number is a block's for the first two
# kinds: its syndrome in the round before, and its new detectors. The third kind is a measurement of random checks.
_CARRIED, _ADDED, _RANDOM = range(3)
_Sum: TypeAlias = set[tuple[int, int, int]]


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
