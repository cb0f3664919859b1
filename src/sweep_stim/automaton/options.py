"""The choices that define an automaton."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

RULES = ("sweep", "greedy-sweep", "majority-sweep", "belief-sweep")
TIE_BREAKS = ("highest", "lowest", "scattered", "idle")
UPDATE_ORDERS = ("simultaneous", "sublattices")


@dataclass(frozen=True, kw_only=True)
class Options:
    """See `sweep_stim.compile_decoder_for_dem` for their meanings."""

    rule: str
    direction: npt.ArrayLike | None = None
    sweeps_per_round: int = 1
    t_max: int | None = None
    tie_break: str = "highest"
    update_order: str = "simultaneous"
    window: int | None = None
    iterations: int | None = None

    def __post_init__(self) -> None:
        for name, choices in (("rule", RULES), ("tie_break", TIE_BREAKS), ("update_order", UPDATE_ORDERS)):
            if getattr(self, name) not in choices:
                raise ValueError(f"{name} must be one of {', '.join(choices)}; got {getattr(self, name)!r}.")
        ranges = {"sweeps_per_round": (0, 10**4), "t_max": (1, 10**9), "window": (1, 256), "iterations": (1, 10**4)}
        for name, (low, high) in ranges.items():
            value = getattr(self, name)
            if value is None and name != "sweeps_per_round":
                continue
            if not isinstance(value, int | np.integer) or not low <= value <= high:
                raise ValueError(f"{name} must be a whole number from {low} to {high:,}; got {value!r}.")
        if self.rule != "belief-sweep" and (self.window or self.iterations):
            raise ValueError(f"window and iterations are options of belief-sweep; leave them out for {self.rule}.")
        if self.direction is not None:
            try:
                direction = np.atleast_2d(np.asarray(self.direction, float))
            except (TypeError, ValueError):
                direction = np.zeros((1, 1))
            if direction.ndim != 2 or not (
                direction.size and np.isfinite(direction).all() and direction.any(axis=1).all()
            ):
                raise ValueError(
                    "direction must be a non-zero vector such as (1, 1, 1), or a list of them to cycle "
                    f"through; got {self.direction!r}."
                )
