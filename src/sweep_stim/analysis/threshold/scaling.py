"""Two models of failure curves near their crossing, fitted to the log-odds by weighted least squares."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from sweep_stim._base.arrays import Floats, Mask
from sweep_stim.analysis.data.curves import Curves
from sweep_stim.analysis.estimates import Estimate, Fit, margins
from sweep_stim.analysis.threshold.crossing import log_odds

EXPONENT_RANGE = (0.05, 5.0)  # The bounds on 1 / nu. Known transitions have about 1/2 to 2.
_CROSSING_RANGE = (-1.0, 2.0)  # In units of the fitted range of p. A crossing outside 0 to 1 is refused later.
_MAX_DEGREE = 3  # The degree of each size's own polynomial. Six error rates support no higher one.


@dataclass(frozen=True, eq=False)
class CrossingFit(Fit):
    """Where a model's curves cross, and the exponent 1 / nu if it has one."""

    p: Estimate
    exponent: Estimate | None = None


class NearCrossing:
    """The points to fit.

    Args:
        curves: All the points.
        picked: Shape (points,): those near the crossing.
        guess: An error rate near the crossing.
    """

    def __init__(self, curves: Curves, picked: Mask, guess: float) -> None:
        self.sizes, p = curves.sizes[picked], curves.p[picked]
        self.low, self.high = float(p.min()), float(p.max())
        # The optimiser wants numbers near 1.
        self._position = (p - self.low) / (self.high - self.low)
        self._guess = (guess - self.low) / (self.high - self.low)
        self._odds, self._spread = log_odds(curves.errors[picked], curves.shots[picked])

    def fit_scaling(self) -> CrossingFit:
        """Finite-size scaling: every size lies on one quadratic in (p - p_th) L^(1 / nu)."""
        growth = self.sizes / np.exp(np.log(self.sizes).mean())

        def terms(parameters: Floats) -> Floats:
            crossing, exponent = parameters
            return np.vander((self._position - crossing) * growth**exponent, 3)

        return self._fit(terms, [self._guess, 1.0], [_CROSSING_RANGE, EXPONENT_RANGE])

    def fit_free_curves(self) -> CrossingFit:
        """No scaling: each size has a polynomial of its own, and they share only the point where they cross."""

        def terms(parameters: Floats) -> Floats:
            distance = self._position - parameters[0]
            columns = [np.ones(len(distance))]
            for size in np.unique(self.sizes):
                own = self.sizes == size
                degree = min(_MAX_DEGREE, int(own.sum()) - 1)
                columns += [own * distance**power for power in range(1, max(degree, 1) + 1)]
            return np.column_stack(columns)

        return self._fit(terms, [self._guess], [_CROSSING_RANGE])

    def _fit(
        self, terms: Callable[[Floats], Floats], guess: list[float], ranges: list[tuple[float, float]]
    ) -> CrossingFit:
        """Fits a model that is a sum of `terms`, of shape (points, coefficients). The crossing is parameter 0."""
        target = self._odds / self._spread

        def residuals(parameters: Floats) -> Floats:
            # The coefficients enter linearly, so they are solved for and not searched.
            design = terms(parameters) / self._spread[:, None]
            out: Floats = design @ np.linalg.lstsq(design, target)[0] - target
            return out

        result = optimize.least_squares(residuals, guess, bounds=np.transpose(ranges))
        num_points, num_coefficients = terms(result.x).shape
        misfit = Fit(2 * float(result.cost), max(num_points - num_coefficients - len(guess), 1))

        halves = misfit.widening * margins(result.jac)
        found = [np.array([x, x - half, x + half]) for x, half in zip(result.x, halves, strict=True)]
        crossing = Estimate(*(self.low + found[0] * (self.high - self.low)).tolist())
        exponent = Estimate(*found[1].tolist()) if len(found) > 1 else None
        return CrossingFit(misfit.chi2, misfit.dof, crossing, exponent)
