"""A value with its confidence interval, and the exact interval of a count."""

from __future__ import annotations

import math
from dataclasses import dataclass

from scipy import special

Z_95 = 1.96  # Standard errors on each side of a normal 95% interval.


@dataclass(frozen=True)
class Estimate:
    """A value and its 95% interval.

    >>> f"{Estimate(0.02, 0.019, 0.022):.1%}"
    '2.0% [1.9%, 2.2%]'
    """

    value: float
    low: float
    high: float

    @property
    def sigma(self) -> float:
        """The standard error of a normal interval of this width."""
        return (self.high - self.low) / (2 * Z_95)

    @property
    def ratio(self) -> float:
        """The high end over the low end. It is infinite if that is 0."""
        return self.high / self.low if self.low else math.inf

    def overlaps(self, other: Estimate) -> bool:
        """Whether the two intervals have a value in common."""
        return self.low <= other.high and other.low <= self.high

    def __format__(self, spec: str) -> str:
        return f"{self.value:{spec}} [{self.low:{spec}}, {self.high:{spec}}]"


def exact_interval(errors: int, shots: int, tail: float = 0.025) -> Estimate:
    """The share of shots that fail, with Clopper and Pearson's interval. Each end is wrong with a chance up to `tail`.

    The ends are quantiles of beta distributions. SciPy's `binomtest` searches for them, and only to within 1e-12.
    """
    low = special.betaincinv(errors, shots - errors + 1, tail) if errors else 0
    high = special.betaincinv(errors + 1, shots - errors, 1 - tail) if errors < shots else 1
    return Estimate(float(errors / max(shots, 1)), float(low), float(high))


def failure_rate(errors: int, shots: int) -> Estimate:
    """The rate to quote for a count. With no failures, `high` is the one-sided 95% bound, about 3 / shots.

    >>> f"{failure_rate(0, 1000):.4f}"
    '0.0000 [0.0000, 0.0030]'
    """
    return exact_interval(errors, shots, 0.025 if errors else 0.05)


def rate_text(rate: Estimate | None) -> str:
    """A failure rate and its interval, or only the upper bound where nothing failed."""
    if rate is None:
        return "-"
    return f"{rate:.2e}" if rate.value else f"< {rate.high:.2e}"
