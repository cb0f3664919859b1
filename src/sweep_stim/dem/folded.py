"""The one reader of a detector error model: its instructions as arrays, with its `repeat` blocks left folded.

It scans the model's text, because making a Python object for each instruction would take far longer than Stim takes to
derive the model. The loops can then be unrolled in full, or only until their detectors start to repeat.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import stim

from sweep_stim._base import limits
from sweep_stim._base.arrays import Floats, Hashes, Indices, Integers
from sweep_stim._base.grouping import group, scrambled
from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.sources import from_any_stim

# An instruction's kind is its first character.
ERROR, DETECTOR, SHIFT, REPEAT, END = b"edsr}"
_NEWLINE, _SPACE, _ZERO, _OBSERVABLE, _COMMA = b"\n 0L,"
_TAG, _TAG_END, _ARGUMENTS, _ARGUMENTS_END = b"[]()"
_HUGE = 2**59  # Numbers stop growing here, where one more digit cannot overflow. The limits then refuse them.
_HASH_FACTOR = 0x100000001B3  # That of the FNV hash.

# A shortened loop keeps this many iterations after its lead-in. The first stands for those that are cut, the second
# is compared with it to confirm the period, and the errors of those two reach into the third.
_KEPT_ITERATIONS = 3
_MAX_PIECES = 2**16  # Loops, and stretches between loops, that are unrolled one by one in Python.


class Instructions(NamedTuple):
    """Each instruction's kind, arguments and targets. Among the targets, observable k is written as ~k."""

    kinds: Integers
    arguments: Ragged
    targets: Ragged

    @staticmethod
    def of(kind: int, targets: Ragged, arguments: Floats | None = None) -> Instructions:
        """An instruction of one kind for each row of `targets`. `arguments` has shape (instructions, arguments)."""
        count = targets.num_rows
        arguments = np.zeros((count, 0)) if arguments is None else arguments
        rows = Ragged(np.arange(count + 1) * arguments.shape[1], arguments.astype(float).ravel())
        return Instructions(np.full(count, kind, np.uint8), rows, targets)

    @staticmethod
    def joined(parts: Sequence[Instructions]) -> Instructions:
        """The instructions of each part in turn."""
        kinds, arguments, targets = zip(*parts, strict=True)
        starts = np.r_[0, np.concatenate([each.sizes for each in arguments]).cumsum()]
        values = np.concatenate([each.items for each in arguments])  # `Ragged.stack` would make them integers.
        return Instructions(np.concatenate(kinds), Ragged(starts, values), Ragged.stack(targets))

    def lines_of(self, kind: int, lines: Indices) -> tuple[Indices, Integers, Integers]:
        """The lines of one kind, how many `shift_detectors` lines precede each, and the offset that those make."""
        kinds = self.kinds[lines]
        shifts = self.targets.items[self.targets.starts[lines[kinds == SHIFT]]]
        shifts_before = np.cumsum(kinds == SHIFT)[kinds == kind]
        return lines[kinds == kind], shifts_before, np.r_[0, np.cumsum(shifts)][shifts_before]

    def errors_on(self, lines: Indices) -> tuple[Ragged, Floats]:
        """The targets of each error among these lines, with the shifts among them added, and its probability."""
        errors, _, offsets = self.lines_of(ERROR, lines)
        targets = self.targets.take(errors)
        np.add(targets.items, np.repeat(offsets, targets.sizes), out=targets.items, where=targets.items >= 0)
        return targets, self.arguments.items[self.arguments.starts[errors]]


@dataclass
class Stretch:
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
class Block:
    """A loop. `shift`, `reach` and `size` are as in `Stretch`, and describe one iteration."""

    repeats: int
    parts: list[Stretch | Block] = field(default_factory=list)
    shift: int = 0
    reach: int = 0
    size: int = 0

    def append(self, part: Stretch | Block) -> None:
        repeats = part.repeats if isinstance(part, Block) else 1
        if repeats and part.size:
            self.parts.append(part)
            if part.reach:
                self.reach = max(self.reach, self.shift + (repeats - 1) * part.shift + part.reach)
            self.shift += repeats * part.shift
            self.size += repeats * part.size


class ShortenedRepeat(NamedTuple):
    """A shortened `repeat` block: detectors from `start` to `start + stride` stand for `extra` more iterations."""

    start: int
    stride: int
    extra: int


class FoldedModel:
    """A detector error model that has been read, and is within the limits. Engines take it in place of Stim's.

    Attributes:
        whole: The model as a block that runs once, with its `repeat` blocks nested inside.
    """

    def __init__(self, instructions: Instructions) -> None:
        self.instructions, self.num_observables = instructions, int(-instructions.targets.items.min(initial=0))
        limits.enforce(self.num_observables, limits.MAX_OBSERVABLES, "observables")
        self.whole = _blocks(instructions)
        self.num_detectors = self.whole.reach
        limits.enforce(self.num_detectors, limits.MAX_DETECTORS, "detectors")

    @staticmethod
    def of(dem: stim.DetectorErrorModel | FoldedModel) -> FoldedModel:
        """Reads a model of Stim's or of a fork's. One that has been read already is returned as it is."""
        if isinstance(dem, FoldedModel):
            return dem
        dem = from_any_stim(dem)
        if not isinstance(dem, stim.DetectorErrorModel):
            raise ValueError(
                f"Expected a stim.DetectorErrorModel, got {type(dem).__name__}. "
                "For a circuit, pass circuit.detector_error_model(approximate_disjoint_errors=True)."
            )
        return FoldedModel(_parse(dem))

    def unroll(self, *, shorten: bool) -> tuple[Indices, list[ShortenedRepeat]]:
        """The instructions, by number, in the order in which they apply; and the loops from which `shorten` cut some.

        It checks the limits before it allocates.
        """
        unroller = _Unroller()
        unroller.add(self.whole, shorten)
        return np.concatenate([np.zeros(0, np.int64), *unroller.pieces]), unroller.shortened


def _parse(dem: stim.DetectorErrorModel) -> Instructions:
    """One instruction for each line of the model's text. Tags and `^` are skipped."""
    text = f"{dem}\n".encode()
    lines = text.count(b"\n")
    kinds = np.zeros(lines + 1, np.uint8)
    argument_starts, target_starts = np.zeros((2, lines + 1), np.int64)
    begins, ends, hashes = np.empty((3, lines + text.count(b",")), np.int64)
    targets = np.empty(text.count(b" "), np.int64)
    _scan(np.frombuffer(text, np.uint8), kinds, argument_starts, begins, ends, hashes, target_starts, targets)
    # Stim prints enough digits to give each number back, and `float` reads them exactly. Few of the numbers differ.
    first, index = group(hashes[: argument_starts[-1]])
    values = [float(text[begin:end]) for begin, end in zip(begins[first].tolist(), ends[first].tolist(), strict=True)]
    return Instructions(
        kinds[:-1],
        Ragged(argument_starts, np.array(values, float)[index]),
        Ragged(target_starts, targets[: target_starts[-1]]),
    )


@jit_in_place
def _scan(
    text: Integers,
    kinds: Integers,
    argument_starts: Integers,
    begins: Indices,
    ends: Indices,
    hashes: Hashes,
    target_starts: Integers,
    targets: Integers,
) -> None:
    """Fills the arrays from the text's bytes. `i`, `a` and `t` are the next byte, argument and target.

    Args:
        begins, ends, hashes: Where each argument is in the text, and a hash of its characters.
    """
    i = a = t = 0
    for line in range(len(kinds) - 1):
        while text[i] == _SPACE:
            i += 1
        kinds[line] = text[i]
        while text[i] != _NEWLINE:
            if text[i] == _TAG:
                while text[i] != _TAG_END and text[i + 1] != _NEWLINE:
                    i += 1
                i += 1
            elif text[i] == _ARGUMENTS or text[i] == _COMMA:
                i += 1
                begins[a], mixed = i, np.uint64(0)
                while text[i] != _COMMA and text[i] != _ARGUMENTS_END and text[i] != _NEWLINE:
                    mixed = (mixed ^ np.uint64(text[i])) * np.uint64(_HASH_FACTOR)
                    i += 1
                ends[a], hashes[a] = i, scrambled(mixed)  # type: ignore[arg-type]
                a += 1
            elif 0 <= text[i] - _ZERO <= 9:
                is_observable, value = text[i - 1] == _OBSERVABLE, 0
                while 0 <= text[i] - _ZERO <= 9:
                    value = min(10 * value + text[i] - _ZERO, _HUGE)
                    i += 1
                targets[t] = ~value if is_observable else value
                t += 1
            else:
                i += 1
        i += 1
        argument_starts[line + 1], target_starts[line + 1] = a, t


def _blocks(instructions: Instructions) -> Block:
    """The whole model as a block that runs once, with its `repeat` blocks nested inside."""
    kinds, targets = instructions.kinds, instructions.targets
    largest = targets.reduce(np.maximum, targets.items, -1)
    shifts = np.where(kinds == SHIFT, np.minimum(largest, limits.MAX_DETECTORS + 1), 0)
    named = (largest >= 0) & ((kinds == ERROR) | (kinds == DETECTOR))
    sizes = 1 + targets.sizes + instructions.arguments.sizes
    stack, start = [Block(1)], 0
    for end in [*np.flatnonzero((kinds == REPEAT) | (kinds == END)).tolist(), len(kinds)]:
        lines = slice(start, end)
        reach = (np.cumsum(shifts[lines]) + largest[lines] + 1)[named[lines]].max(initial=0)
        stack[-1].append(Stretch(range(start, end), int(shifts[lines].sum()), int(reach), int(sizes[lines].sum())))
        start = end + 1
        if end < len(kinds) and kinds[end] == REPEAT:
            limits.enforce(len(stack), limits.MAX_NESTING, "nested loops")
            limits.enforce(largest[end], limits.MAX_ROUNDS, "rounds in one loop")
            stack.append(Block(int(largest[end])))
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
        self.total = Block(1)

    def add(self, block: Block, shorten: bool) -> None:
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
            elif any(isinstance(part, Block) for part in block.parts):
                for _ in range(repeats):
                    for part in block.parts:
                        self.add(part if isinstance(part, Block) else _once(part), shorten)
                return
        self.total.append(Block(repeats, [], stride, block.reach, block.size))
        limits.enforce(self.total.size, limits.MAX_UNROLLED, "numbers once its loops are unrolled")
        limits.enforce(len(self.pieces), _MAX_PIECES, "loops")
        self.pieces.append(_lines(Block(repeats, block.parts)))


def _once(stretch: Stretch) -> Block:
    return Block(1, [stretch], stretch.shift, stretch.reach, stretch.size)


def _lines(part: Stretch | Block) -> Indices:
    if isinstance(part, Stretch):
        return np.arange(part.lines.start, part.lines.stop)
    return np.tile(np.concatenate([np.zeros(0, np.int64), *map(_lines, part.parts)]), part.repeats)
