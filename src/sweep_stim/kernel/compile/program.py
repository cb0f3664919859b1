"""A compiled automaton: its steps as moves, as instructions, and as calls of routines."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweep_stim._base.arrays import Indices, Words
from sweep_stim.kernel.compile.encode import Code
from sweep_stim.kernel.compile.moves import Schedule, Step
from sweep_stim.kernel.compile.routines import addresses_of
from sweep_stim.kernel.compile.sites import Shape
from sweep_stim.kernel.compile.transfers import Transfers


@dataclass(eq=False)
class Program:
    """An automaton's steps, and their order. Make it with `assemble.Assembler`.

    Attributes:
        steps, schedule: The steps, as passes of simultaneous moves, and the order in which they are taken.
        code, shapes: The same steps as instructions, and the shape of each routine that they call.
        num_checks, first_spare, num_rows: Where the rows of the checks end, then the outputs, and then the spare rows.
        transfers: What logical gates do between the steps; None for a memory.
    """

    steps: Sequence[Step]
    schedule: Schedule
    code: Code
    shapes: list[Shape]
    num_checks: int
    first_spare: int
    num_rows: int
    transfers: Transfers | None = None

    @functools.cached_property
    def noisy_spans(self) -> Indices:
        """Shape (noisy steps, 2): where each step of the noisy rounds starts and stops in the code."""
        first_and_end = self.code.steps[self.schedule.noisy][:, ::2]
        return np.ascontiguousarray(self.code.chunks[first_and_end])

    @functools.cached_property
    def routines(self) -> Words:
        """The address of each routine that the code calls."""
        return addresses_of(self.shapes)

    def __getstate__(self) -> dict[str, Any]:
        # An address means nothing in another process.
        return {name: value for name, value in vars(self).items() if name != "routines"}
