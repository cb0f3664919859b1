"""The table of rules, and the choices that the paper leaves open. This module loads no kernel."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy.typing as npt


@dataclass(frozen=True, kw_only=True)
class Rule:
    """One step of a cellular automaton: passes that flip single cells, around one sweep of the vertices.

    At a rough boundary or a defect every rule also makes the moves of `moves.clearing_layer`, whatever its conditions.

    Attributes:
        needs_trailing_vertex: A vertex acts only if the wall at it lies wholly in its future.
        needs_closed_wall: A vertex acts only if the wall does not end at it, as it does beside a measurement error.
        cell_passes_before: The passes before the sweep. Each flips every cell whose checks are set with at
            most this many exceptions: 0 or 1. A cell with only one or two checks is allowed no exception.
        cell_passes_after: The passes after the sweep, which are made in noisy rounds only.
    """

    needs_trailing_vertex: bool = False
    needs_closed_wall: bool = False
    cell_passes_before: tuple[int, ...] = ()
    cell_passes_after: tuple[int, ...] = ()


# Each entry is also a decoder of the same name, with a fused form.
RULES = {
    "sweep": Rule(needs_trailing_vertex=True, needs_closed_wall=True),
    "greedy-sweep": Rule(),
    "majority-sweep": Rule(cell_passes_before=(0, 1, 1), cell_passes_after=(1,)),
}

TIE_BREAKS = ("highest", "lowest", "scattered", "idle")
SUBLATTICES_OF_UPDATE_ORDER = {"simultaneous": 1, "sublattices": 2}
RULE_OPTIONS = ("direction", "sweeps_per_round", "t_max", "tie_break", "update_order")
# The upper ends only catch mistakes: they are far beyond any use.
_RANGES = {"sweeps_per_round": (0, 10**4), "t_max": (1, 10**9), "window": (1, 256), "iterations": (1, 10**4)}
_ENSEMBLES = (4, 8, 16, 32, 64, 128)  # Half of each ensemble runs at once, in a row of 64 lanes.


@dataclass(frozen=True, kw_only=True)
class Options:
    """A rule with a user's choices. See `sweep_stim.compile_decoder_for_dem` for their meanings."""

    rule: Rule
    direction: npt.ArrayLike | None = None
    sweeps_per_round: int = 1
    t_max: int | None = None
    tie_break: str = "highest"
    update_order: str = "simultaneous"
    window: int | None = None
    iterations: int | None = None
    ensemble: int | None = None
    full_correction: bool = False

    def __post_init__(self) -> None:
        for name, choices in (("tie_break", TIE_BREAKS), ("update_order", tuple(SUBLATTICES_OF_UPDATE_ORDER))):
            if getattr(self, name) not in choices:
                raise ValueError(f"{name} must be one of {', '.join(choices)}; got {getattr(self, name)!r}.")
        for name, (low, high) in _RANGES.items():
            value = getattr(self, name)
            if value is None and name != "sweeps_per_round":
                continue
            if not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
                raise ValueError(f"{name} must be a whole number from {low} to {high:,}; got {value!r}.")
        if self.ensemble is not None and (
            not isinstance(self.ensemble, numbers.Integral) or self.ensemble not in _ENSEMBLES
        ):
            raise ValueError(f"ensemble must be one of {', '.join(map(str, _ENSEMBLES))}; got {self.ensemble!r}.")
        if self.full_correction not in (False, True):
            raise ValueError(f"full_correction must be True or False (1 or 0); got {self.full_correction!r}.")
        if self.direction is not None and not _are_directions(self.direction):
            raise ValueError(
                "direction must be a non-zero vector such as (1, 1, 1), or a list of them to cycle "
                f"through; got {self.direction!r}."
            )


def _are_directions(given: npt.ArrayLike) -> bool:
    import numpy as np  # Here, so that --help does not wait for it.

    try:
        vectors = np.atleast_2d(np.asarray(given, float))
    except (TypeError, ValueError):
        return False
    return bool(vectors.ndim == 2 and vectors.size and np.isfinite(vectors).all() and vectors.any(axis=1).all())
