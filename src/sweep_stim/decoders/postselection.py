"""The options that act on a shot's confidence, and its histogram as custom counts. This module loads no kernel."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np

from sweep_stim._base.arrays import Floats, Mask
from sweep_stim.decoders.table import FUSED, WITH_CONFIDENCE

# sinter adds up custom counts by their keys, so these bins must never change.
_NARROWEST_BIN = 0.5
_BINS_PER_DOUBLING = 16
_KEY = re.compile(r"(right|wrong)_at_confidence=(-?\d+(?:\.\d+)?)")


@dataclass(frozen=True)
class Postselection:
    """What to do with each shot's confidence. Make it with `checked`.

    Attributes:
        discard_below: Shots with a lower confidence are discarded. None keeps all.
        histogram: Whether to count the right and the wrong shots at each confidence.
    """

    discard_below: float | None = None
    histogram: bool = False

    @staticmethod
    def checked(decoder: str, discard_below: float | None, histogram: bool = False) -> Postselection:
        """Makes one, or refuses if an option is wrong or the decoder has no confidence."""
        is_number = isinstance(discard_below, Real) and not isinstance(discard_below, bool)
        if discard_below is not None and not (is_number and math.isfinite(discard_below)):
            raise ValueError(f"discard_below must be a finite number, such as 5; got {discard_below!r}.")
        if histogram not in (False, True):
            raise ValueError(f"confidence_histogram must be True or False (1 or 0); got {histogram!r}.")
        chosen = Postselection(discard_below, bool(histogram))
        if chosen.needs_confidence and decoder not in WITH_CONFIDENCE:
            option, form = ("confidence_histogram", FUSED) if histogram else ("discard_below", "")
            others = " or ".join(name + form for name in WITH_CONFIDENCE)
            raise ValueError(
                f"{option} needs each shot's confidence, and {decoder} gives none. Use {others}, or leave the option "
                "out."
            )
        return chosen

    @property
    def needs_confidence(self) -> bool:
        return self.discard_below is not None or self.histogram

    def discards(self, confidence: Floats) -> Mask:
        return confidence < (-math.inf if self.discard_below is None else self.discard_below)


def bin_floors(confidence: Floats) -> Floats:
    """The lower edge of each value's bin. Bins are 0.5 wide up to 16, 1 wide up to 32, 2 wide up to 64, and so on."""
    power_of_two_below = np.ldexp(0.5, np.frexp(confidence)[1])
    width = np.maximum(power_of_two_below / _BINS_PER_DOUBLING, _NARROWEST_BIN)
    floors: Floats = np.floor(confidence / width) * width + 0.0  # Adding 0 turns -0 into 0.
    return floors


def histogram_counts(confidence: Floats, wrong: Mask) -> Counter[str]:
    """Custom counts such as "wrong_at_confidence=2.5", each named by the lower edge of its bin."""
    counts, floors = Counter[str](), bin_floors(confidence)
    for outcome, chosen in (("right", ~wrong), ("wrong", wrong)):
        for floor, count in zip(*np.unique(floors[chosen], return_counts=True), strict=True):
            counts[f"{outcome}_at_confidence={np.format_float_positional(floor, trim='-')}"] = int(count)
    return counts


def read_histogram(custom_counts: Mapping[str, int]) -> list[tuple[float, int, int]]:
    """The lower edge, the shots and the wrong shots of each bin that has any, from the least confident."""
    shots, wrong = Counter[float](), Counter[float]()
    for key, count in custom_counts.items():
        if count and (found := _KEY.fullmatch(key)):
            shots[float(found[2])] += count
            wrong[float(found[2])] += count * (found[1] == "wrong")
    return [(floor, shots[floor], wrong[floor]) for floor in sorted(shots)]
