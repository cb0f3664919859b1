"""Unrolls a model's `repeat` blocks: in full, or only until their detectors start to repeat."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sweep_stim._base import limits
from sweep_stim._base.arrays import Indices
from sweep_stim.dem.parse import DETECTOR, END, ERROR, REPEAT, SHIFT, Instructions

# A shortened loop keeps this many iterations after its lead-in. The first stands for those that are cut, the second
# is compared with it to confirm the period, and the errors of those two reach into the third.
_KEPT_ITERATIONS = 3
_MAX_PIECES = 2**16  # Loops, and runs between loops, that are unrolled one by one in Python.


class ShortenedRepeat(NamedTuple):
    """A shortened `repeat` block: detectors from `start` to `start + stride` stand for `extra` more iterations."""

    start: int
    stride: int
    extra: int


class Unrolled(NamedTuple):
    """A model without loops.

    Attributes:
        lines: The instructions, by number, in the order in which they apply.
        shortened: The loops from which iterations were cut.
        num_detectors: How many detectors the model has with no iteration cut.
    """

    lines: Indices
    shortened: list[ShortenedRepeat]
    num_detectors: int


def unroll(parsed: Instructions, *, shorten: bool) -> Unrolled:
    """Unrolls the loops, or with `shorten` only their first iterations. It checks the limits before it allocates."""
    root = _blocks(parsed)
    limits.enforce(root.reach, limits.MAX_DETECTORS, "detectors")
    unroller = _Unroller()
    unroller.add(root, shorten)
    return Unrolled(np.concatenate([np.zeros(0, np.int64), *unroller.pieces]), unroller.shortened, root.reach)


@dataclass
class _Run:
    """Consecutive instructions with no loop among them.

    Attributes:
        shift: How far they shift the detectors.
        reach: One more than the highest detector that they name.
        size: How many instructions, targets and arguments they have in all.
    """

    lines: range
    shift: int
    reach: int
    size: int


@dataclass
class _Block:
    """A loop. `shift`, `reach` and `size` are as in `_Run`, and describe one iteration."""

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


def _blocks(parsed: Instructions) -> _Block:
    """The whole model as a block that runs once, with its `repeat` blocks nested inside."""
    kinds, targets = parsed.kinds, parsed.targets
    largest = targets.reduce(np.maximum, targets.items, -1)
    shifts = np.where(kinds == SHIFT, np.minimum(largest, limits.MAX_DETECTORS + 1), 0)
    named = (largest >= 0) & ((kinds == ERROR) | (kinds == DETECTOR))
    sizes = 1 + targets.sizes + parsed.arguments.sizes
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
    """Lists the instructions in the order in which they apply.

    Attributes:
        pieces: The instructions so far, by number, with an array for each block that was added.
        shortened: The loops from which iterations were cut.
        total: The shift, reach and size of all the pieces together.
    """

    def __init__(self) -> None:
        self.pieces: list[Indices] = []
        self.shortened: list[ShortenedRepeat] = []
        self.total = _Block(1)

    def add(self, block: _Block, shorten: bool) -> None:
        """Appends a block. If it is too short to shorten, the loops inside it may still be shortened."""
        repeats, stride = block.repeats, block.shift
        if shorten and stride:
            # After a lead-in of `lead` iterations, detectors are flipped only by errors of the loop itself.
            lead = max(block.reach - 1, self.total.reach - self.total.shift + stride - 1, 0) // stride
            if repeats > lead + _KEPT_ITERATIONS:
                self.shortened.append(
                    ShortenedRepeat(self.total.shift + lead * stride, stride, repeats - lead - _KEPT_ITERATIONS)
                )
                repeats = lead + _KEPT_ITERATIONS
            elif any(isinstance(part, _Block) for part in block.parts):
                for _ in range(repeats):
                    for part in block.parts:
                        self.add(part if isinstance(part, _Block) else _once(part), shorten)
                return
        self.total.append(_Block(repeats, [], stride, block.reach, block.size))
        limits.enforce(self.total.size, limits.MAX_UNROLLED, "numbers once its loops are unrolled")
        limits.enforce(len(self.pieces), _MAX_PIECES, "loops")
        self.pieces.append(_lines(_Block(repeats, block.parts)))


def _once(run: _Run) -> _Block:
    return _Block(1, [run], run.shift, run.reach, run.size)


def _lines(part: _Run | _Block) -> Indices:
    if isinstance(part, _Run):
        return np.arange(part.lines.start, part.lines.stop)
    return np.tile(np.concatenate([np.zeros(0, np.int64), *map(_lines, part.parts)]), part.repeats)
