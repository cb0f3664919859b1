"""A model's errors as a sampler needs them: in order, with loops kept, and with no probability rounded."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import stim

from sweep_stim._base.arrays import Indices, Mask, Probabilities
from sweep_stim._base.grouping import group
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.folded import Block, FoldedModel, Instructions
from sweep_stim.dem.model import chance_of_odd


class Mechanisms(NamedTuple):
    """Independent errors. Inside a loop, they are those of its first iteration.

    Attributes:
        targets: For each error, the detectors that it flips, and ~k for each observable k.
        probabilities: Shape (errors,).
    """

    targets: Ragged
    probabilities: Probabilities

    def take(self, rows: Indices | Mask) -> Mechanisms:
        return Mechanisms(self.targets.take(rows), self.probabilities[rows])

    def shifted(self, shift: int) -> Mechanisms:
        """The same errors on detectors that are `shift` later."""
        starts, items = self.targets
        return Mechanisms(Ragged(starts, np.where(items >= 0, items + shift, items)), self.probabilities)


class Loop(NamedTuple):
    """Parts that happen `repeats` times, each time on detectors that are `stride` later."""

    body: list[Part]
    repeats: int
    stride: int


Part: TypeAlias = Mechanisms | Loop
# is_read(detectors, stride, span) says for each detector d whether a decoder reads any of d, d + stride, ..., d + span.
IsRead: TypeAlias = Callable[[Indices, int, int], Mask]


def read_mechanisms(dem: stim.DetectorErrorModel) -> list[Part]:
    """Divides the model into its loops and the stretches of consecutive errors between them, in order."""
    folded = FoldedModel.of(dem)
    return _parts(folded.instructions, folded.whole, 0)


def _parts(instructions: Instructions, block: Block, shift: int) -> list[Part]:
    """The first iteration of a block, before which the detectors have been shifted by `shift`."""
    parts: list[Part] = []
    for part in block.parts:
        if isinstance(part, Block):
            parts.append(Loop(_parts(instructions, part, shift), part.repeats, part.shift))
            shift += part.repeats * part.shift
        else:
            lines = np.arange(part.lines.start, part.lines.stop)
            parts.append(Mechanisms(*instructions.errors_on(lines)).shifted(shift))
            shift += part.shift
    return parts


def restricted(parts: list[Part], is_read: IsRead, stride: int = 0, span: int = 0) -> list[Part]:
    """The same model without the detectors that no decoder reads. Errors that then have the same effect are merged.

    The detectors that remain, and the observables, keep their joint distribution.

    Args:
        stride, span: The enclosing loops shift `parts` by multiples of `stride`, up to `span`.
    """
    out: list[Part] = []
    for part in parts:
        if isinstance(part, Loop):
            inner_span = span + (part.repeats - 1) * part.stride
            out.append(part._replace(body=restricted(part.body, is_read, math.gcd(stride, part.stride), inner_span)))
        else:
            items = part.targets.items
            kept = items < 0
            kept[items >= 0] = is_read(items[items >= 0], stride, span)
            out.append(part if kept.all() else _merged(part._replace(targets=part.targets.keep(kept))))
    return out


def _merged(errors: Mechanisms) -> Mechanisms:
    """Replaces errors with the same effect by one error, whose probability is that an odd number of them happen."""
    first, index = group(errors.targets.hashes())
    return Mechanisms(errors.targets.take(first), chance_of_odd(index, errors.probabilities, len(first)))


def with_long_stretches(parts: list[Part], least: int) -> list[Part]:
    """The same model with short loop bodies unrolled to about `least` errors, and neighbouring stretches joined."""
    out: list[Part] = []
    for part in parts:
        out += _partly_unrolled(part, least) if isinstance(part, Loop) else [part]
    joined: list[Part] = []
    waiting: list[Mechanisms] = []
    for part in out:
        if isinstance(part, Loop):
            joined += [*_joined(waiting), part]
            waiting = []
        else:
            waiting.append(part)
    return joined + _joined(waiting)


def _partly_unrolled(loop: Loop, least: int) -> list[Part]:
    """Unrolls a loop whose body is one stretch until that has `least` errors. Left-over iterations follow it."""
    body = with_long_stretches(loop.body, least)
    if not body or not loop.repeats:
        return []
    stretch = body[0]
    if len(body) > 1 or isinstance(stretch, Loop):
        return [loop._replace(body=body)]
    at_once = min(-(-least // len(stretch.probabilities)), loop.repeats)
    copies = [stretch.shifted(turn * loop.stride) for turn in range(at_once)]
    if at_once == loop.repeats:
        return [*copies]
    repeats, left_over = divmod(loop.repeats, at_once)
    stride = at_once * loop.stride
    return [Loop(_joined(copies), repeats, stride), *(copy.shifted(repeats * stride) for copy in copies[:left_over])]


def _joined(stretches: list[Mechanisms]) -> list[Part]:
    """A list of one stretch that holds the errors of all the stretches, or an empty list if they hold none."""
    if not any(len(stretch.probabilities) for stretch in stretches):
        return []
    probabilities = np.concatenate([stretch.probabilities for stretch in stretches])
    return [Mechanisms(Ragged.stack([stretch.targets for stretch in stretches]), probabilities)]
