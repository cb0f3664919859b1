"""Failure rates per shot, per round, and per round and logical qubit."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sweep_stim._base.arrays import Integers, Probabilities
from sweep_stim.analysis.estimates import Estimate, failure_rate


@dataclass(frozen=True)
class Rates:
    """One size's failure rates. With no failures each value is 0, and each `high` is an upper bound.

    Attributes:
        shots: The shots that were not discarded. Like `errors`, it is 0 for an estimate by splitting.
        per_round: The probability that any logical qubit fails in one round. It is None if shots fail about as
            often as random guessing would.
        per_qubit: The probability that one given logical qubit fails in one round, or None in the same case.
        method: "sampling" or "splitting".
    """

    size: float
    rounds: int
    shots: int
    errors: int
    per_shot: Estimate
    per_round: Estimate | None
    per_qubit: Estimate | None
    method: str = "sampling"

    @property
    def is_measured(self) -> bool:
        """Whether there is a rate, and not only an upper bound."""
        return self.per_shot.value > 0


def rates_of(size: float, rounds: int, shots: int, errors: int, logical_qubits: int) -> Rates:
    per_shot = failure_rate(errors, shots)
    return Rates(size, rounds, shots, errors, per_shot, *rates_per_round(per_shot, rounds, logical_qubits))


def rates_per_round(per_shot: Estimate, rounds: int, logical_qubits: int) -> tuple[Estimate | None, Estimate | None]:
    """The failure rates per round of any logical qubit, and of one. As in sinter, all flips are independent.

    sinter's own conversion subtracts the rate from 1, which leaves nothing of a rate near 1e-16.
    """
    if per_shot.high >= 1 - 0.5**logical_qubits:
        return None, None  # A memory that is already random says nothing of how soon it became so.
    flipped = [any_of(rate, 1 / logical_qubits) for rate in (per_shot.value, per_shot.low, per_shot.high)]
    per_qubit = [any_of(2 * rate, 1 / rounds) / 2 for rate in flipped]
    return Estimate(*(any_of(rate, logical_qubits) for rate in per_qubit)), Estimate(*per_qubit)


def any_of(rate: float, count: float) -> float:
    """The chance that any of `count` independent events occurs. A count of 1 / n inverts a count of n."""
    return -math.expm1(count * math.log1p(-rate)) + 0.0


def shot_rates(per_round: Probabilities, rounds: Integers, logical_qubits: int) -> Probabilities:
    """Undoes `rates_per_round`, on arrays of one shape. Rates beyond that of guessing give that of guessing."""
    with np.errstate(divide="ignore"):
        per_qubit = -np.expm1(np.log1p(-np.minimum(per_round, 1)) / logical_qubits)
        odd_flips = -np.expm1(rounds * np.log1p(-np.minimum(2 * per_qubit, 1))) / 2
    out: Probabilities = -np.expm1(logical_qubits * np.log1p(-odd_flips))
    return out
