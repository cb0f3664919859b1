"""Cuts a model into overlapping decoding windows of consecutive detectors, and gives each window its variables.

An error belongs to its first detector. A window commits to the errors of its older detectors, and leaves the rest to
the next window. The windows within a `repeat` block are alike, so memory does not grow with the rounds.
"""

from __future__ import annotations

import bisect
import functools
import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from sweep_stim._base.arrays import Indices, Mask, Probabilities, Words, mask_of, pack
from sweep_stim._base.grouping import group, positions_of, scramble
from sweep_stim._base.ragged import Ragged
from sweep_stim.belief.min_sum import log_odds, quantised
from sweep_stim.dem.folded import ShortenedRepeat
from sweep_stim.dem.model import Errors, Model, chance_of_odd, first_detectors
from sweep_stim.kernel.layouts import add_product, as_words, new_shots
from sweep_stim.lift import LoopSector
from sweep_stim.tiered.comparison import Variables
from sweep_stim.tiered.components import Correlations, shape_hashes

T = TypeVar("T")
_MARGIN_SPANS = 2  # How far before a window its side information starts, in units of `Rounds.span`.


@dataclass(frozen=True, eq=False)
class Window:
    """One decoding window, which also stands for the later ones that hold the same errors, shifted.

    Attributes:
        start: The first detector of the first such window. In its tables, detectors count from there.
        size, committed_size: How many detectors it holds, and how many of those the next window does not.
        margin: How many earlier detectors its side information also reads.
    """

    start: int
    size: int
    committed_size: int
    margin: int
    _tables: dict[Callable[[Window], Any], Any] = field(default_factory=dict, repr=False)

    @property
    def is_last(self) -> bool:
        return self.committed_size == self.size

    def tables(self, build: Callable[[Window], T]) -> T:
        """What `build` makes of this window. It is built once, or by each of the threads that first ask at once."""
        if build not in self._tables:
            self._tables[build] = build(self)
        tables: T = self._tables[build]
        return tables


class Rounds:
    """Where a model's rounds end, and so where it can be cut.

    Attributes:
        span: The most that the numbers of one error's detectors differ.
        length: About how many detectors a round has.
        are_known: Whether a `repeat` block, a coordinate or a lattice shows that the model has rounds. If not, they
            are only layers of detectors, which may just as well be the rows of a lattice.
    """

    def __init__(self, model: Model, errors: Errors, lattices: list[LoopSector]) -> None:
        self.num_detectors, self.repeats = model.num_detectors, model.repeats
        self.num_stored = model.num_detectors - sum(repeat.stride * repeat.extra for repeat in model.repeats)
        first = first_detectors(errors)
        reach = errors.detectors.reduce(np.maximum, errors.detectors.items, 0) - first
        self.span = int(reach.max(initial=0))
        ends = _known_ends(model, lattices)
        self.are_known = len(ends) > 0 or bool(model.repeats)
        if len(ends) > 1:
            self.length = int(np.median(np.diff(ends)))
        else:  # The errors of a typical detector reach about one round ahead.
            farthest = np.zeros(self.num_stored, np.int64)
            np.maximum.at(farthest, first, reach)
            typical = int(np.median(farthest[farthest > 0])) if self.span else max(model.num_detectors, 1)
            self.length = min([typical, *(repeat.stride for repeat in model.repeats)])
        is_one_round = bool(lattices) and not self.are_known  # The lift would have found any others.
        if not len(ends) and not is_one_round:
            ends = np.arange(self.length, self.num_stored, self.length)
        self._ends: list[int] = [*ends.tolist(), self.num_stored]

    def end_after(self, detector: int) -> int:
        """One past the last detector of the round that holds this one."""
        short = shortened(detector, self.repeats)
        end = self._ends[min(bisect.bisect_right(self._ends, short), len(self._ends) - 1)]
        return min(detector + end - short, self.num_detectors)

    def bounds(self, step_rounds: int, overlap_rounds: int) -> Iterator[tuple[int, int, int]]:
        """Where each window starts, where the next one starts, and where it stops."""
        overlap = max(overlap_rounds * self.length, self.span + self.length)  # It must hold whole errors, and more.
        # The step is a whole number of a block's iterations, so that the windows within the block are alike.
        longest = max(self.repeats, key=lambda repeat: repeat.stride * repeat.extra, default=None)
        stride = longest.stride if longest else 1
        step = max(round(step_rounds * self.length / stride), math.ceil(self.length / stride)) * stride
        start = 0
        while start + step + overlap + min(overlap, step) < self.num_detectors:  # Or too little would be left.
            # The first round may be short, so the first step goes to the nearest end of a round.
            next_start = start + step if start else self.end_after(step - self.length // 2 - 1)
            if (stop := self.end_after(next_start + overlap - 1)) == self.num_detectors:
                break
            yield start, next_start, stop
            start = next_start
        yield start, self.num_detectors, self.num_detectors


def _known_ends(model: Model, lattices: list[LoopSector]) -> Indices:
    """Where each round but the last ends, as far as the coordinates or the lattices show that."""
    by_coordinate = _ends_by_coordinate(model)
    if not lattices:
        return by_coordinate
    longest = max((each.timeline.detectors for each in lattices), key=len)
    by_lift: Indices = np.unique(longest.max(axis=1) + 1)[:-1]
    # The lift knows best whether there are rounds, but not where those of the other sectors end.
    return by_coordinate if len(by_coordinate) and len(by_lift) else by_lift


def _ends_by_coordinate(model: Model) -> Indices:
    """Where the rounds end, if the last coordinate is a time.

    It is if it never falls, and if many errors flip just two detectors that differ in nothing else, as the error of a
    measurement does.
    """
    num_columns = int(np.isfinite(model.coordinates).all(axis=0).cumprod().sum())
    if num_columns < 2:
        return np.zeros(0, np.int64)
    places, steps = model.coordinates[:, : num_columns - 1], np.diff(model.coordinates[:, num_columns - 1])
    flips = model.errors.detectors
    earlier, later = flips.take(flips.sizes == 2).items.reshape(-1, 2).T
    num_timelike = np.count_nonzero((places[earlier] == places[later]).all(axis=1))
    is_time = (steps >= 0).all() and 4 * num_timelike > len(places)
    ends: Indices = model.detectors[1:][(steps > 0) & is_time]
    return ends


def shortened(detectors: Any, repeats: list[ShortenedRepeat]) -> Any:
    """The detector of the shortened model that a real one repeats. It takes a number or an array."""
    larger, smaller = (np.maximum, np.minimum) if isinstance(detectors, np.ndarray) else (max, min)
    for start, stride, extra in repeats:
        detectors = detectors - stride * larger(smaller((detectors - start) // stride, extra), 0)
    return detectors


class Windows:
    """A model's windows, in order, each after the detector at which it starts. Alike ones are shared."""

    def __init__(self, rounds: Rounds, step_rounds: int, overlap_rounds: int) -> None:
        self.rounds, self.step_rounds, self.overlap_rounds = rounds, step_rounds, overlap_rounds
        self._built: dict[Hashable, Window] = {}

    def __iter__(self) -> Iterator[tuple[int, Window]]:
        rounds = self.rounds
        for start, next_start, stop in rounds.bounds(self.step_rounds, self.overlap_rounds):
            # An error that starts one span before the margin can still reach into it.
            earliest = max(start - (_MARGIN_SPANS + 1) * rounds.span, 0)
            places = tuple(shortened(each, rounds.repeats) for each in (earliest, start, stop - 1))
            key = places, start - earliest, next_start - start, stop - start
            if key not in self._built:
                margin = min(_MARGIN_SPANS * rounds.span, start)
                self._built.setdefault(key, Window(start, stop - start, next_start - start, margin))
            yield start, self._built[key]

    @functools.cached_property
    def longest(self) -> int:
        """The most detectors in any window."""
        return max(stop - start for start, _, stop in self.rounds.bounds(self.step_rounds, self.overlap_rounds))

    def distinct(self) -> list[Window]:
        return list(dict.fromkeys(window for _, window in self))

    def __reduce__(self) -> tuple[Any, ...]:
        """The windows' tables are large, and a worker can build its own."""
        return Windows, (self.rounds, self.step_rounds, self.overlap_rounds)


class Placed(NamedTuple):
    """Errors at their places in a window: each one's number in its table, its detectors, and its first detector."""

    numbers: Indices
    detectors: Ragged
    first: Indices


class ErrorTable:
    """Errors of a shortened model, in the order of their first detectors, which can be placed in any window."""

    def __init__(self, errors: Errors, repeats: list[ShortenedRepeat]) -> None:
        self.errors, self._repeats = errors, repeats
        self._first, self._shapes = first_detectors(errors), shape_hashes(errors)

    def place(self, is_wanted: Mask, start: int, stop: int, origin: int) -> Placed:
        """The wanted errors whose first detectors are these, with their detectors counted from `origin`."""
        detectors = np.arange(max(start, 0), stop)
        short = shortened(detectors, self._repeats)
        low, high = np.searchsorted(self._first, short), np.searchsorted(self._first, short, side="right")
        counts = high - low
        first = np.repeat(detectors - origin, counts)
        numbers = np.repeat(high - np.cumsum(counts), counts) + np.arange(len(first))  # From each `low` to its `high`.
        numbers, first = numbers[is_wanted[numbers]], first[is_wanted[numbers]]
        flips = self.errors.detectors.take(numbers)
        shifts = (first - self._first[numbers])[flips.row_indices]
        return Placed(numbers, Ragged(flips.starts, flips.items + shifts), first)

    def partners(
        self, correlations: Correlations, informed: Placed, informing: Placed, lead: int
    ) -> tuple[Indices, Indices, Probabilities]:
        """The pairs that share an error, as positions in the two; and the first one's probability given the second.

        Args:
            lead: By how many detectors the origin of `informing` comes before that of `informed`.
        """
        all_partners, given = correlations
        pairs = Ragged(all_partners.starts, np.arange(len(given))).take(informed.numbers)
        owner, partner = pairs.row_indices, all_partners.items[pairs.items]
        # A partner is found by its shape and its first detector, since its number is that of the shortened model.
        first = (informed.first + lead - self._first[informed.numbers])[owner] + self._first[partner]
        known = self._shapes[informing.numbers] ^ scramble(informing.first)
        found = positions_of(self._shapes[partner] ^ scramble(first), known)
        return owner[found >= 0], found[found >= 0], given[pairs.items[found >= 0]]


@dataclass(frozen=True, eq=False)
class Problem:
    """What one ladder solves for in one window. Make it with `of`.

    Attributes:
        variables, variables_of_check: Its errors, and the same matrix by detector.
        unit: The log-likelihood that a weight of 1 stands for.
        is_read: A bit for each detector that it must explain.
        placed, variable: The errors that the variables stand for, and the variable of each.
        committed: All that each of the committed variables flips.
    """

    variables: Variables
    variables_of_check: Ragged
    unit: float
    is_read: Words
    placed: Placed
    variable: Indices
    committed: Errors

    @staticmethod
    def of(window: Window, placed: Placed, observables: Ragged, probabilities: Probabilities, unit: float) -> Problem:
        """`observables` and `probabilities` have a row for each placed error."""
        is_committed = placed.first < window.committed_size
        errors = Errors(placed.detectors.keep(placed.detectors.items >= 0), observables, probabilities)
        # A tie just past the committed errors is kept too, since a whole error that settles it may begin among them.
        last = placed.detectors.reduce(np.maximum, placed.detectors.items, 0)
        is_near = (placed.first < window.committed_size + (last - placed.first).max(initial=0)) & (last < window.size)
        checks, examples, variable = merge_alike(errors, window.size, is_committed | is_near)
        weights = log_odds(chance_of_odd(variable, probabilities, len(examples))) / unit
        is_open = mask_of(variable[placed.detectors.row_indices[placed.detectors.items >= window.size]], len(examples))
        effects = observables.take(examples).hashes()
        open_or_logical, num_committed = bits_of(is_open | (effects != 0)), int(is_committed[examples].sum())
        variables = Variables(
            checks.compact(), weights, quantised(weights, 1), effects, is_open, open_or_logical, num_committed
        )
        by_check = checks.transposed(window.size)
        committed = errors.take(examples[:num_committed])
        return Problem(variables, by_check.compact(), unit, bits_of(by_check.sizes > 0), placed, variable, committed)

    @property
    def num_variables(self) -> int:
        return len(self.variables.weights)

    def observables_of(self, solutions: Words) -> Words:
        """What the committed errors of each solution flip, up to the highest observable that any could."""
        flips = new_shots(len(solutions), int(self.committed.observables.items.max(initial=0)) + 1)
        add_product(flips, 0, self.committed.observables, solutions)
        return flips


def merge_alike(errors: Errors, size: int, is_whole: Mask) -> tuple[Ragged, Indices, Indices]:
    """Cuts errors to a window, and makes one variable of those that then look alike.

    Belief propagation could not choose between them, and would never converge. Those that are to be kept whole are
    alike only if all their effects are.

    Returns:
        The checks of each variable, an example of its errors, and the variable of each error.
    """
    inside = errors.detectors.keep((errors.detectors.items >= 0) & (errors.detectors.items < size))
    examples, variable = group(np.where(is_whole, scramble(errors.hashes()), inside.hashes()))
    return inside.take(examples), examples, variable


def bits_of(mask: Mask) -> Words:
    """A mask in the layout of one shot."""
    words: Words = as_words(pack(mask)[None], len(mask))[0]
    return words
