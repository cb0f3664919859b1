"""Thresholds, by finite-size scaling."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sweep_stim._base.arrays import Floats, Mask
from sweep_stim.analysis.data.curves import Curves
from sweep_stim.analysis.estimates import POOR_FIT, Estimate, Fit, NotEnoughData
from sweep_stim.analysis.threshold.crossing import MIN_SIZES, bracket, rates_between, windows
from sweep_stim.analysis.threshold.scaling import EXPONENT_RANGE, CrossingFit, NearCrossing

_MIN_POINTS = 9  # The scaling form has five parameters, and its misfit needs a few more points to show.
# The scaling fit has fewer parameters than the free fit, so its interval is this much wider only if its form is wrong.
_MAX_WIDTH_RATIO = 2.5


@dataclass(frozen=True, eq=False)
class Threshold(Fit):
    """Where the failure curves of all sizes cross.

    Attributes:
        curves: All the points, whether or not they were fitted.
        fitted: Shape (points,): whether the fit used each point.
        p: The crossing.
        nu: The scaling exponent.
        drift: If the curves miss one common point: where the two smallest sizes cross, and the two largest.
    """

    curves: Curves
    fitted: Mask
    p: Estimate
    nu: Estimate
    drift: tuple[float, float] | None = None

    def scaling_variable(self) -> Floats:
        """(p - p_th) L^(1 / nu) at each point of `curves`. Against it, the sizes of a good fit lie on one curve."""
        out: Floats = (self.curves.p - self.p.value) * self.curves.sizes ** (1 / self.nu.value)
        return out


def fit_threshold(curves: Curves, *, resamples: int = 200, seed: int = 0) -> Threshold:
    """Fits the log-odds of failure near the crossing to a quadratic in (p - p_th) L^(1 / nu).

    A second fit, which gives each size a curve of its own, must find the same crossing. Until it does, the error
    rates furthest away are left out. The interval also covers the difference between the two.

    Args:
        curves: One family from `group_curves`.
        resamples, seed: Accepted for older programs, and without effect: the intervals draw no random numbers.

    Raises:
        NotEnoughData: There are too few sizes or error rates, the curves do not cross, or the points do not say where.
    """
    below, above = bracket(curves)
    guess = (below + above) / 2
    tried = False
    for picked in windows(curves):
        if not _enough_points(curves, picked):
            break
        tried = True
        near = NearCrossing(curves, picked, guess)
        scaling, free = near.fit_scaling(), near.fit_free_curves()
        if _is_pinned_down(scaling.p, near) and _agree(scaling.p, free.p):
            drift = _drift(curves, picked, scaling.p) if free.p_value < POOR_FIT else None
            other_fits = [free.p.value] if drift is None else [free.p.value, drift[1]]
            return Threshold(
                scaling.chi2, scaling.dof, curves, picked, _covering(scaling.p, other_fits), _nu(scaling), drift
            )
    if not tried:
        raise NotEnoughData(
            f"Too few points lie near the crossing. Collect every size from p={curves.p[picked].min():g} to "
            f"{curves.p[picked].max():g}."
        )
    raise NotEnoughData(
        f"The curves change order near p={below:g} to {above:g}, but the points do not fix one crossing. Collect "
        f"more shots there, and every size at p = {', '.join(map(str, rates_between(below, above)))}. If that does "
        "not help, the crossing drifts with the size: leave out the smallest."
    )


def _enough_points(curves: Curves, picked: Mask) -> bool:
    return len(np.unique(curves.sizes[picked])) >= MIN_SIZES and int(picked.sum()) >= _MIN_POINTS


def _is_pinned_down(crossing: Estimate, near: NearCrossing) -> bool:
    """Whether the crossing lies in the range of the fitted error rates, and its interval is narrower than that."""
    return near.low <= crossing.value <= near.high and 0 < crossing.high - crossing.low < near.high - near.low


def _agree(scaling: Estimate, free: Estimate) -> bool:
    return free.low <= scaling.value <= free.high and scaling.sigma < _MAX_WIDTH_RATIO * free.sigma


def _drift(curves: Curves, picked: Mask, common: Estimate) -> tuple[float, float] | None:
    """Where the two smallest sizes cross and where the two largest do, if either is outside the common interval."""
    sizes, counts = np.unique(curves.sizes[picked], return_counts=True)
    sizes = sizes[counts > 2]
    if len(sizes) < MIN_SIZES:
        return None
    crossings = []
    for pair in (sizes[:2], sizes[-2:]):
        near = NearCrossing(curves, picked & np.isin(curves.sizes, pair), common.value)
        # Beyond the points a polynomial means nothing.
        crossings.append(min(max(near.fit_free_curves().p.value, near.low), near.high))
    if all(common.low <= crossing <= common.high for crossing in crossings):
        return None
    return crossings[0], crossings[1]


def _covering(estimate: Estimate, other_fits: list[float]) -> Estimate:
    """The interval, stretched so that it would also hold with the value of any other fit."""
    shifts = [0.0, *(other - estimate.value for other in other_fits)]
    return Estimate(estimate.value, max(estimate.low + min(shifts), 0.0), estimate.high + max(shifts))


def _nu(scaling: CrossingFit) -> Estimate:
    exponent = scaling.exponent
    assert exponent is not None
    return Estimate(1 / exponent.value, 1 / exponent.high, 1 / max(exponent.low, EXPONENT_RANGE[0]))
