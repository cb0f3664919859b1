"""Where the failure curves change order, and which points lie near enough to fit. No model is assumed here."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sweep_stim._base.arrays import Floats, Integers, Mask
from sweep_stim.analysis.data.curves import Curves
from sweep_stim.analysis.estimates import NotEnoughData

SIGNIFICANT = 2.5  # Standard errors by which one size is clearly better than another: 0.6% by chance.
WINDOW = 3  # Error rates fitted on each side of the crossing.
MIN_SIZES = 3  # Any two curves cross somewhere. A third shows whether they cross at one point.
MIN_RATES = 4  # One more than a quadratic has coefficients.

# Far from the crossing the curves meet again: at no failures, and at random guessing, which is 1/2 or more.
_RARELY_FAILS = 0.02
_PLATEAU_FLOOR = 0.4
_PLATEAU_DEPTH = 0.08  # A curve has saturated if it is above the floor, and this close to the highest failure rate.
_NEARLY_ALWAYS_FAILS = 0.85  # Guessing three observables fails 7/8 of shots. Any order above that means nothing.

# How far apart the two error rates around the crossing may be. The tests check the coverage of intervals up to here.
_MAX_STEP = 2.5  # In the largest size's log-odds of failure: from 22% to 78%, say.
_MAX_RATIO = 1.6


class GridTooCoarse(NotEnoughData):
    """The curves cross between error rates that are too far apart. `rates` are the ones to collect."""

    def __init__(self, message: str, rates: tuple[float, ...] = ()) -> None:
        super().__init__(message)
        self.rates = rates


def log_odds(errors: Integers, shots: Integers) -> tuple[Floats, Floats]:
    """The log-odds of failure and their standard errors. Half a count keeps both finite (Haldane's correction)."""
    rate = (errors + 0.5) / (shots + 1)
    return np.log(rate / (1 - rate)), 1 / np.sqrt(shots * rate * (1 - rate))


def crossing_index(curves: Curves) -> int:
    """How many of the error rates in `curves.contrast()` lie below the crossing, as far as the data tell."""
    _, z = curves.contrast()
    small, large = (curves.errors[end] / curves.shots[end] for end in curves.ends())
    # Where the curves meet again, a tie counts as below the crossing if shots rarely fail, and above it if saturated.
    z = np.where((np.abs(z) < SIGNIFICANT) & (small < _RARELY_FAILS), -1, z)
    saturated = np.minimum(small, large) > max(_PLATEAU_FLOOR, small.max(initial=0) - _PLATEAU_DEPTH)
    z = np.where(saturated & ((z > -SIGNIFICANT) | (small > _NEARLY_ALWAYS_FAILS)), np.maximum(z, 1), z)
    # z is negative below the crossing and positive above it, so its running sum is lowest at the crossing.
    return int(np.argmin(np.r_[0, np.cumsum(z)]))


def bracket(curves: Curves) -> tuple[float, float]:
    """The neighbouring error rates between which the curves cross.

    Raises:
        NotEnoughData: There are too few sizes or error rates, the curves do not cross, or the grid is too coarse.
    """
    _require_sizes_and_rates(curves)
    split = crossing_index(curves)
    _require_change_of_order(curves, split)
    around = curves.ends()[1][split - 1 : split + 1]
    below, above = curves.p[around].tolist()
    odds, spread = log_odds(curves.errors[around], curves.shots[around])
    if odds[1] - odds[0] > _MAX_STEP + spread.min() or above > _MAX_RATIO * below:
        wanted = rates_between(below, above)
        raise GridTooCoarse(
            f"The curves cross between p={below:g} and {above:g}, which are too far apart to say where. "
            f"Collect every size at p = {', '.join(map(str, wanted))}.",
            wanted,
        )
    return below, above


def windows(curves: Curves) -> Iterator[Mask]:
    """The points to fit, and then fewer and fewer: each time without the error rate furthest from the crossing."""
    rates, z = curves.contrast()
    split = crossing_index(curves)
    start = min(max(split - WINDOW, 0), len(rates) - MIN_RATES)
    stop = min(max(split + WINDOW, MIN_RATES), len(rates))

    # On a fine grid the nearest error rates cannot tell the sizes apart, so take more.
    while np.abs(z[start:stop]).max() < SIGNIFICANT and stop - start < len(rates):
        start, stop = max(start - 1, 0), min(stop + 1, len(rates))

    middle = (rates[split - 1] + rates[split]) / 2
    while stop - start >= MIN_RATES:
        yield (curves.p >= rates[start]) & (curves.p <= rates[stop - 1])
        if stop - 1 > split and (start == split - 1 or rates[stop - 1] - middle >= middle - rates[start]):
            stop -= 1
        else:
            start += 1


def rates_between(below: float, above: float) -> tuple[float, ...]:
    """Round error rates that divide a gap evenly, and are enough for a fit."""
    step = (above - below) / (MIN_RATES + 1)
    decimals = 1 - int(np.floor(np.log10(step)))
    return tuple(round(below + step * i, decimals) for i in range(1, MIN_RATES + 1))


def _require_sizes_and_rates(curves: Curves) -> None:
    sizes = np.unique(curves.sizes)
    if len(sizes) < MIN_SIZES:
        more = " and ".join(f"{sizes[-1] + 4 * i:g}" for i in range(1, MIN_SIZES - len(sizes) + 1))
        raise NotEnoughData(
            f"A threshold needs at least {MIN_SIZES} sizes, and there are {len(sizes)}. "
            f"Collect the same error rates at L={more} too."
        )
    shared, _ = curves.contrast()
    if len(shared) < MIN_RATES:
        raise NotEnoughData(
            f"A threshold needs at least {MIN_RATES} error rates run at both L={sizes[0]:g} and L={sizes[-1]:g}, "
            f"and there are {len(shared)}. Collect more, on both sides of the crossing."
        )


def _require_change_of_order(curves: Curves, split: int) -> None:
    rates, z = curves.contrast()
    better, worse = (z[:split] < -SIGNIFICANT).any(), (z[split:] > SIGNIFICANT).any()
    if better and worse:
        return
    if better and split < len(rates):
        last_better = rates[:split][z[:split] < -SIGNIFICANT][-1]
        advice = (
            f"more shots and more error rates from p={last_better:g} to {rates[split]:g}, where the curves merge; "
            f"at p above {rates[-1]:g} if they still rise there; or larger sizes"
        )
    elif better:
        advice = f"at p above {rates[-1]:g}, or more shots near it"
    elif worse and split > 0:
        advice = f"more shots and more error rates up to p={rates[split]:g}, and at p below {rates[0]:g}"
    elif worse:
        advice = f"at p below {rates[0]:g}, or more shots near it"
    else:
        advice = "more shots, over a wider range of p"
    raise NotEnoughData(
        f"The curves do not cross: L={curves.sizes.max():g} is never clearly {'worse' if better else 'better'} than "
        f"L={curves.sizes.min():g}. Collect {advice}."
    )
