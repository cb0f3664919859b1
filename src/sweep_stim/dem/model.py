"""Stage 1: the model's distinct errors, whatever their spelling, with long loops shortened."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import stim

from sweep_stim._base import limits
from sweep_stim._base.arrays import Array
from sweep_stim._base.grouping import group, scramble
from sweep_stim._base.jit import jit
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.parse import DETECTOR, END, ERROR, REPEAT, SHIFT, Instructions, parse

_MAX_COORDINATES = 16


class Errors(NamedTuple):
    """Independent error mechanisms: the detectors and observables that each flips, and its probability."""

    detectors: Ragged
    observables: Ragged
    probabilities: Array

    def take(self, rows: Array) -> Errors:
        return Errors(self.detectors.take(rows), self.observables.take(rows), self.probabilities[rows])

    def hashes(self) -> Array:
        out: Array = self.detectors.hashes() ^ Ragged(self.observables.starts, ~self.observables.items).hashes()
        return out

    def relabelled(self, labels: Array) -> Errors:
        """Renames detectors, and drops those with a negative label."""
        return self._replace(detectors=self.detectors.relabelled_mod2(labels))

    def merged(self) -> Errors:
        """Combines errors with the same effect, and leaves out those with none."""
        hashes = self.hashes()
        first, index = group(hashes)
        # Rounding hides the order in which they were summed.
        probabilities = _combine(index, self.probabilities, len(first)).astype(np.float32).astype(float)
        real = (hashes[first] != 0) & (probabilities > 0)
        return self.take(first[real])._replace(probabilities=probabilities[real])


class ShortenedRepeat(NamedTuple):
    """A shortened loop: detectors from `start` to `start + stride` stand for `extra` more iterations."""

    start: int
    stride: int
    extra: int


@dataclass(frozen=True, eq=False)
class Model:
    """A detector error model in arrays.

    Attributes:
        errors: Their detectors are indices into `detectors`.
        detectors: The detectors that some error flips, as numbered in the shortened model.
        coordinates: One row for each of `detectors`, with NaN for what is missing.
    """

    num_detectors: int
    num_observables: int
    errors: Errors
    detectors: Array
    coordinates: Array
    loops: list[ShortenedRepeat]

    def real_detectors(self, indices: Array) -> Array:
        """Their numbers in the model as it was given."""
        short: Array = self.detectors[indices]
        return short + sum((short >= loop.start + loop.stride) * loop.stride * loop.extra for loop in self.loops)

    def multiplicity(self, indices: Array) -> Array:
        """How many detectors each stands for."""
        short = self.detectors[indices]
        inside = [(short >= loop.start) & (short < loop.start + loop.stride) for loop in self.loops]
        ones: Array = np.ones(len(short), np.int64)
        return ones + sum(mask * loop.extra for mask, loop in zip(inside, self.loops, strict=True))


def read_model(dem: stim.DetectorErrorModel, *, shorten: bool) -> Model:
    """Reads `dem`. With `shorten`, a long loop is unrolled only until its detectors start to repeat."""
    if not isinstance(dem, stim.DetectorErrorModel):
        raise ValueError(
            f"Expected a stim.DetectorErrorModel, got {type(dem).__name__}. "
            "For a circuit, pass circuit.detector_error_model(approximate_disjoint_errors=True)."
        )
    program = parse(dem)
    root = _blocks(program)
    num_observables = int(-program.targets.items.min(initial=0))
    limits.enforce(root.reach, limits.MAX_DETECTORS, "detectors")
    limits.enforce(num_observables, limits.MAX_OBSERVABLES, "observables")
    unroller = _Unroller()
    unroller.add(root, shorten)
    lines = np.concatenate([np.zeros(0, np.int64), *unroller.pieces])

    kinds = program.kinds[lines]
    shifts = lines[kinds == SHIFT]
    shifts_before = np.cumsum(kinds == SHIFT)
    offsets = np.r_[0, np.cumsum(program.targets.items[program.targets.starts[shifts]])]

    error_lines = lines[kinds == ERROR]
    targets = program.targets.take(error_lines)
    observables = targets.keep(targets.items < 0)
    targets = targets.keep(targets.items >= 0)
    targets.items[:] += np.repeat(offsets[shifts_before[kinds == ERROR]], targets.sizes)
    probabilities = program.arguments.items[program.arguments.starts[error_lines]]
    errors = Errors(targets.mod2(), Ragged(observables.starts, ~observables.items).mod2(), probabilities).merged()

    first, index = group(scramble(errors.detectors.items))
    order = np.argsort(errors.detectors.items[first])
    detectors = errors.detectors.items[first[order]]
    errors.detectors.items[:] = np.argsort(order)[index]

    declared = lines[kinds == DETECTOR]
    before = shifts_before[kinds == DETECTOR]
    names = program.targets.items[program.targets.starts[declared]] + offsets[before]
    coordinates = _coordinates(program.arguments, declared, shifts, before, names, detectors)
    model = Model(root.reach, num_observables, errors, detectors, coordinates, unroller.loops)
    _check_sparse(model)
    return model


def _coordinates(
    arguments: Ragged, declared: Array, shifts: Array, shifts_before: Array, names: Array, detectors: Array
) -> Array:
    sizes = arguments.sizes
    width = min(int(sizes[declared].max(initial=0)), _MAX_COORDINATES)
    out = np.full((len(detectors), width), np.nan)
    rows = np.searchsorted(detectors, names)
    wanted = np.flatnonzero(np.r_[detectors, -1][rows] == names)[::-1]  # The first declaration counts.
    for column in range(width):
        has = sizes[shifts] > column
        steps = np.zeros(len(shifts) + 1)
        steps[1:][has] = arguments.items[arguments.starts[shifts[has]] + column]
        picked = wanted[sizes[declared[wanted]] > column]
        values = arguments.items[arguments.starts[declared[picked]] + column]
        out[rows[picked], column] = values + np.cumsum(steps)[shifts_before[picked]]
    return np.where(np.abs(out) < 1e100, out, np.nan)


def _check_sparse(model: Model) -> None:
    flips = model.errors.detectors
    if len(flips.items):
        heaviest = flips.row(int(flips.sizes.argmax()))
        limits.enforce(len(heaviest), limits.MAX_ERROR_WEIGHT, "detectors on one error", model.real_detectors(heaviest))
        degrees = np.bincount(flips.items)
        busiest = model.real_detectors(np.array([degrees.argmax()]))
        limits.enforce(degrees.max(), limits.MAX_DETECTOR_DEGREE, "errors on one detector", busiest)


@dataclass
class _Run:
    """Consecutive instructions, how far they shift the detectors, and one past the last they name."""

    lines: range
    shift: int
    reach: int
    size: int


@dataclass
class _Block:
    """A loop's body. `shift`, `reach` and `size` describe one iteration."""

    repeats: int
    parts: list[_Run | _Block] = field(default_factory=list)
    shift: int = 0
    reach: int = 0
    size: int = 0

    def append(self, part: _Run | _Block) -> None:
        repeats = part.repeats if isinstance(part, _Block) else 1
        if repeats and part.size:
            self.parts.append(part)
            if part.reach:
                self.reach = max(self.reach, self.shift + (repeats - 1) * part.shift + part.reach)
            self.shift += repeats * part.shift
            self.size += repeats * part.size


def _blocks(program: Instructions) -> _Block:
    kinds, targets = program.kinds, program.targets
    largest = targets.reduce(np.maximum, targets.items, -1)
    shifts = np.where(kinds == SHIFT, np.minimum(largest, limits.MAX_DETECTORS + 1), 0)
    named = (largest >= 0) & ((kinds == ERROR) | (kinds == DETECTOR))
    sizes = 1 + targets.sizes + program.arguments.sizes
    stack, start = [_Block(1)], 0
    for end in [*np.flatnonzero((kinds == REPEAT) | (kinds == END)).tolist(), len(kinds)]:
        run = slice(start, end)
        reach = (np.cumsum(shifts[run]) + largest[run] + 1)[named[run]].max(initial=0)
        stack[-1].append(_Run(range(start, end), int(shifts[run].sum()), int(reach), int(sizes[run].sum())))
        start = end + 1
        if end < len(kinds) and kinds[end] == REPEAT:
            limits.enforce(len(stack), limits.MAX_NESTING, "nested loops")
            limits.enforce(largest[end], limits.MAX_ROUNDS, "rounds in one loop")
            stack.append(_Block(int(largest[end])))
        elif end < len(kinds):
            body = stack.pop()
            stack[-1].append(body)
    return stack[0]


class _Unroller:
    """Lists the instructions in the order in which they apply."""

    def __init__(self) -> None:
        self.pieces: list[Array] = []
        self.loops: list[ShortenedRepeat] = []
        self.total = _Block(1)

    def add(self, block: _Block, shorten: bool) -> None:
        repeats, stride = block.repeats, block.shift
        if shorten and stride:
            # After `lead` iterations, detectors are flipped only by errors of the loop itself.
            lead = max(block.reach - 1, self.total.reach - self.total.shift + stride - 1, 0) // stride
            if repeats > lead + 3:
                self.loops.append(ShortenedRepeat(self.total.shift + lead * stride, stride, repeats - lead - 3))
                repeats = lead + 3
            elif any(isinstance(part, _Block) for part in block.parts):
                for _ in range(repeats):
                    for part in block.parts:
                        self.add(part if isinstance(part, _Block) else _once(part), shorten)
                return
        self.total.append(_Block(repeats, [], stride, block.reach, block.size))
        limits.enforce(self.total.size, limits.MAX_UNROLLED, "numbers once its loops are unrolled")
        limits.enforce(len(self.pieces), 2**16, "loops")
        self.pieces.append(_lines(_Block(repeats, block.parts)))


def _once(run: _Run) -> _Block:
    return _Block(1, [run], run.shift, run.reach, run.size)


def _lines(part: _Run | _Block) -> Array:
    if isinstance(part, _Run):
        return np.arange(part.lines.start, part.lines.stop)
    return np.tile(np.concatenate([np.zeros(0, np.int64), *map(_lines, part.parts)]), part.repeats)


@jit
def _combine(index: Array, probabilities: Array, size: int) -> Array:
    out = np.zeros(size)
    for i in range(len(index)):
        out[index[i]] += probabilities[i] * (1 - 2 * out[index[i]])
    return out
