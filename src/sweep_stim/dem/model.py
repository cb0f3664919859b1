"""A model as the decoders need it: its distinct errors, however they are written, with long loops shortened."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import stim

from sweep_stim._base import limits
from sweep_stim._base.arrays import Floats, Hashes, Indices, Integers, Mask, Probabilities
from sweep_stim._base.grouping import group, scramble
from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.folded import DETECTOR, END, ERROR, REPEAT, SHIFT, FoldedModel, Instructions, ShortenedRepeat

_MAX_COORDINATES = 16  # Stim's own limit on a circuit's coordinates. Later columns are not read.
_HUGE_COORDINATE = 1e100  # A coordinate of this size or more counts as missing, as an infinite one does.


class Errors(NamedTuple):
    """Independent error mechanisms: the detectors and observables that each flips, and its probability."""

    detectors: Ragged
    observables: Ragged
    probabilities: Probabilities

    def take(self, rows: Indices | Mask) -> Errors:
        """The errors picked by an index array or a mask."""
        return Errors(self.detectors.take(rows), self.observables.take(rows), self.probabilities[rows])

    def followed_by(self, other: Errors) -> Errors:
        """These errors and then the others."""
        return Errors(
            Ragged.stack([self.detectors, other.detectors]),
            Ragged.stack([self.observables, other.observables]),
            np.r_[self.probabilities, other.probabilities],
        )

    def plus(self, other: Errors) -> Errors:
        """Adds to each error the same row of `other`, over GF(2). The probabilities stay as they are."""
        detectors, observables = self.detectors.hstack(other.detectors), self.observables.hstack(other.observables)
        return Errors(detectors.mod2(), observables.mod2(), self.probabilities)

    def hashes(self) -> Hashes:
        """64 bits for each error's effect. The hash of a sum of errors is the XOR of their hashes."""
        out: Hashes = np.bitwise_xor(
            self.detectors.hashes(), Ragged(self.observables.starts, ~self.observables.items).hashes()
        )
        return out

    def relabelled(self, labels: Indices) -> Errors:
        """Renames detectors, and drops those with a negative label."""
        return self._replace(detectors=self.detectors.relabelled_mod2(labels))

    def merged(self, *, exact: bool = False) -> Errors:
        """Combines errors with the same effect, and leaves out those with none.

        Unless `exact`, probabilities are rounded to float32, which hides the order in which they were summed.
        """
        hashes = self.hashes()
        first, index = group(hashes)
        probabilities = chance_of_odd(index, self.probabilities, len(first))
        if not exact:
            probabilities = probabilities.astype(np.float32).astype(float)
        has_effect = (hashes[first] != 0) & (probabilities > 0)
        return self.take(first[has_effect])._replace(probabilities=probabilities[has_effect])


def first_detectors(errors: Errors) -> Indices:
    """The lowest detector of each error. Every error must have one."""
    return errors.detectors.first_items


@dataclass(frozen=True, eq=False)
class Model:
    """A detector error model in arrays.

    Attributes:
        errors: The distinct errors. They name detectors by their index in `detectors`.
        detectors: The detectors that some error flips, as numbered in the shortened model.
        coordinates: One row for each of `detectors`, with NaN for what is missing.
        repeats: The `repeat` blocks that were shortened.
    """

    num_detectors: int
    num_observables: int
    errors: Errors
    detectors: Indices
    coordinates: Floats
    repeats: list[ShortenedRepeat]

    def real_detectors(self, indices: Indices) -> Indices:
        """The numbers that these entries of `detectors` have in the model as it was given, with its loops in full."""
        short: Indices = self.detectors[indices]
        return short + sum((short >= block.start + block.stride) * block.stride * block.extra for block in self.repeats)

    def multiplicity(self, indices: Indices) -> Integers:
        """How many of the full model's detectors each of these entries of `detectors` stands for."""
        short = self.detectors[indices]
        inside = [(short >= block.start) & (short < block.start + block.stride) for block in self.repeats]
        ones: Integers = np.ones(len(short), np.int64)
        return ones + sum(mask * block.extra for mask, block in zip(inside, self.repeats, strict=True))


def read_model(dem: stim.DetectorErrorModel | FoldedModel, *, shorten: bool, exact: bool = False) -> Model:
    """Merges the errors of `dem`. With `shorten`, a long loop is unrolled only until its detectors start to repeat.

    `exact` is as for `Errors.merged`.
    """
    folded = FoldedModel.of(dem)
    lines, shortened = folded.unroll(shorten=shorten)
    errors, detectors = _on_flipped_detectors(listed_errors(folded, lines).merged(exact=exact))
    coordinates = _coordinates(folded.instructions, lines, detectors)
    model = Model(folded.num_detectors, folded.num_observables, errors, detectors, coordinates, shortened)
    _check_sparse(model)
    return model


def listed_errors(folded: FoldedModel, lines: Indices) -> Errors:
    """One error for each `error` instruction among the unrolled lines, with its targets summed across any `^`."""
    targets, probabilities = folded.instructions.errors_on(lines)
    observables, detectors = targets.keep(targets.items < 0), targets.keep(targets.items >= 0)
    return Errors(detectors.mod2(), Ragged(observables.starts, ~observables.items).mod2(), probabilities)


def phenomenological_model(
    errors: Errors, measurement_error_rates: Probabilities, coordinates: Floats, rounds: int
) -> FoldedModel:
    """The model of rounds that have the same errors, and a noisy measurement after each but the last.

    Detector `round * checks + i` is check i. Its coordinates are row i of `coordinates`, and then the round.
    """
    count, width = coordinates.shape
    targets = errors.detectors.hstack(Ragged(errors.observables.starts, ~errors.observables.items))
    parts = one_round = [
        Instructions.of(ERROR, targets, errors.probabilities[:, None]),
        Instructions.of(DETECTOR, Ragged.identity(count), np.c_[coordinates, np.zeros(count)]),
    ]
    if rounds > 1:
        misread = Ragged.from_table(np.arange(count)[:, None] + np.array([0, count]))
        parts = [
            Instructions.of(REPEAT, Ragged.from_lists([[rounds - 1]])),
            *one_round,
            Instructions.of(ERROR, misread, measurement_error_rates[:, None]),
            Instructions.of(SHIFT, Ragged.from_lists([[count]]), np.r_[np.zeros(width), 1][None]),
            Instructions.of(END, Ragged.from_lists([[]])),
            *one_round,
        ]
    return FoldedModel(Instructions.joined(parts))


def _on_flipped_detectors(errors: Errors) -> tuple[Errors, Indices]:
    """Numbers from 0 the detectors that some error flips, so that a sparse numbering costs no memory."""
    flips = errors.detectors
    first, index = group(scramble(flips.items))
    order = np.argsort(flips.items[first])
    return errors._replace(detectors=Ragged(flips.starts, np.argsort(order)[index])), flips.items[first[order]]


def _coordinates(parsed: Instructions, lines: Indices, detectors: Indices) -> Floats:
    """The coordinates, of shape (detectors, columns), with the shifts added. NaN stands for missing or not finite."""
    declared, shifts_before, offsets = parsed.lines_of(DETECTOR, lines)
    names = parsed.targets.items[parsed.targets.starts[declared]] + offsets
    shifts, arguments = lines[parsed.kinds[lines] == SHIFT], parsed.arguments
    sizes = arguments.sizes
    width = min(int(sizes[declared].max(initial=0)), _MAX_COORDINATES)
    out = np.full((len(detectors), width), np.nan)
    rows = np.searchsorted(detectors, names)
    wanted = np.flatnonzero(np.r_[detectors, -1][rows] == names)[::-1]  # Reversed, so the first declaration wins.
    for column in range(width):
        has = sizes[shifts] > column
        steps = np.zeros(len(shifts) + 1)
        steps[1:][has] = arguments.items[arguments.starts[shifts[has]] + column]
        picked = wanted[sizes[declared[wanted]] > column]
        values = arguments.items[arguments.starts[declared[picked]] + column]
        out[rows[picked], column] = values + np.cumsum(steps)[shifts_before[picked]]
    return np.where(np.abs(out) < _HUGE_COORDINATE, out, np.nan)


def _check_sparse(model: Model) -> None:
    """Refuses a model that is too dense, or whose detector numbers are mostly unused."""
    flips = model.errors.detectors
    if len(flips.items):
        heaviest = flips.row(int(flips.sizes.argmax()))
        limits.enforce(len(heaviest), limits.MAX_ERROR_WEIGHT, "detectors on one error", model.real_detectors(heaviest))
        degrees = np.bincount(flips.items)
        busiest = model.real_detectors(np.array([degrees.argmax()]))
        limits.enforce(degrees.max(), limits.MAX_DETECTOR_DEGREE, "errors on one detector", busiest)
        # A shot, and some of the decoders' tables, have an entry for every detector up to the highest.
        num_flipped = int(model.multiplicity(np.arange(len(model.detectors))).sum())
        most_unflipped = max(limits.MAX_UNFLIPPED, limits.MAX_UNFLIPPED_PER_FLIPPED * num_flipped)
        unflipped = model.num_detectors - num_flipped
        limits.enforce(unflipped, most_unflipped, "detectors that no error flips", [model.num_detectors - 1])


def chance_of_odd(kind: Indices, probabilities: Probabilities, count: int) -> Probabilities:
    """For each of `count` kinds of independent error, the chance that an odd number of that kind happen.

    Args:
        kind: Shape (errors,).
        probabilities: Shape (..., errors). The result has shape (..., count).
    """
    out = np.zeros((*probabilities.shape[:-1], count))
    rows = math.prod(probabilities.shape[:-1])
    # Numba would compile the kernel again for a read-only array.
    kind, probabilities = np.require(kind, np.int64, ["C", "W"]), np.require(probabilities, np.float64, ["C", "W"])
    _add_by_kind(kind, probabilities.reshape(rows, len(kind)), out.reshape(rows, count))
    return out


@jit_in_place
def _add_by_kind(kind: Indices, probabilities: Probabilities, out: Probabilities) -> None:
    for row in range(len(out)):
        for i in range(len(kind)):
            out[row, kind[i]] = chance_of_one(out[row, kind[i]], probabilities[row, i])


@jit_in_place
def chance_of_one(p: float, q: float) -> float:
    """The chance that exactly one of two independent errors happens. This form keeps the digits of tiny ones."""
    return p + q * (1 - 2 * p)
