"""How well a model fits, the intervals of its parameters, and the refusal of data that cannot be fitted."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from sweep_stim._base.arrays import Floats
from sweep_stim._base.intervals import Z_95

POOR_FIT = 0.01  # A model is rejected under this p-value, so one good fit in a hundred is rejected too.


class NotEnoughData(ValueError):
    """The data cannot give the number. The message says what to collect next."""


@dataclass(frozen=True, eq=False)
class Fit:
    """A model's goodness of fit: its `chi2`, and its degrees of freedom `dof`."""

    chi2: float
    dof: int

    @property
    def p_value(self) -> float:
        """The chance of a misfit this large, if the model is right."""
        return float(special.chdtrc(self.dof, self.chi2)) if self.dof > 0 else math.nan

    @property
    def widening(self) -> float:
        """The factor on intervals: where chi2 exceeds dof, the points scatter by more than their error bars."""
        return math.sqrt(max(self.chi2 / self.dof, 1))

    def quality(self) -> dict[str, Any]:
        """`chi2`, `dof` and `p_value`, by name."""
        return {"chi2": self.chi2, "dof": self.dof, "p_value": self.p_value}


def margins(jacobian: Floats) -> Floats:
    """Half the 95% interval of each parameter of a least-squares fit, whose covariance is the inverse of J^T J.

    Args:
        jacobian: J, of shape (points, parameters): how the residuals, in standard errors, follow the parameters.
    """
    out: Floats = Z_95 * np.linalg.norm(np.linalg.pinv(jacobian), axis=1)
    return out
