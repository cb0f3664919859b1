"""Fits a threshold by finite-size scaling, and the sustainable threshold by the paper's ansatz.

The first step assumes no model: it finds where the failure curves change order, and which points lie near enough to
fit. Then two models of the curves near that crossing are fitted to the log-odds, by weighted least squares.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from sweep_stim._base.arrays import Floats, Integers, Mask
from sweep_stim._base.intervals import Estimate
from sweep_stim.analysis.curves import Curves
from sweep_stim.analysis.fitting import POOR_FIT, Fit, NotEnoughData, margins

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
EXPONENT_RANGE = (0.05, 5.0)  # The bounds on 1 / nu. Known transitions have about 1/2 to 2.
_CROSSING_RANGE = (-1.0, 2.0)  # In units of the fitted range of p. A crossing outside 0 to 1 is refused later.
_MAX_DEGREE = 3  # The degree of each size's own polynomial. Six error rates support no higher one.
_MIN_POINTS = 9  # The scaling form has five parameters, and its misfit needs a few more points to show.
# The scaling fit has fewer parameters than the free fit, so its interval is this much wider only if its form is wrong.
_MAX_WIDTH_RATIO = 2.5
_PAPER_GAMMA = 0.8  # The paper's value on the cubic lattice, from which the fit starts.
_PARAMETERS = 3
_GAMMA_RANGE = (0.01, 10.0)

# Measured thresholds level off more slowly than the ansatz: fitted to 8 rounds, it gives a p_sus that is already
# passed at 128. So only a short extrapolation is trusted, and the interval allows for it to be off by a factor.
_MIN_ROUNDS = 32
_MAX_EXTRAPOLATION = 1 / 3  # The limit on (last threshold - p_sus) / p_sus. The paper's own fits have 1/4 at 64 rounds.
_EXTRAPOLATION_FACTOR = 2.0


class GridTooCoarse(NotEnoughData):
    """The curves cross between error rates that are too far apart. `rates` are the ones to collect."""

    def __init__(self, message: str, rates: tuple[float, ...] = ()) -> None:
        super().__init__(message)
        self.rates = rates


class CrossingNotFixed(NotEnoughData):
    """The curves cross, but the fits do not agree on where, or leave it too uncertain."""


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
    raise CrossingNotFixed(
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


@dataclass(frozen=True, eq=False)
class Sustainable(Fit):
    """p_th(N) = p_sus + (p_one - p_sus) N^-gamma, for N rounds."""

    p_sus: Estimate
    gamma: Estimate
    p_one: float

    def threshold_at(self, rounds: Floats | Integers) -> Floats:
        """The ansatz at each number of rounds, in an array of the same shape."""
        return _ansatz(rounds, self.p_sus.value, self.gamma.value, self.p_one)


def fit_sustainable(thresholds: Sequence[Threshold], *, resamples: int = 200, seed: int = 0) -> Sustainable:
    """Fits the paper's ansatz to one decoder's thresholds at several numbers of rounds.

    Args:
        thresholds: From `fit_threshold`, all of one `Curves.series`.
        resamples, seed: Accepted for older programs, and without effect: the intervals draw no random numbers.

    Raises:
        NotEnoughData: There are too few numbers of rounds, or the threshold has not levelled off by the last.
    """
    ordered = _by_rounds(thresholds)
    rounds = np.array([each.curves.rounds for each in ordered])
    values, sigmas = np.array([(each.p.value, each.p.sigma) for each in ordered]).T
    whole = _fit_ansatz(rounds, values, sigmas)
    p_sus, gamma, p_one = whole.x.tolist()
    misfit = _misfit(whole)
    p_margin, gamma_margin, _ = (misfit.widening * margins(whole.jac)).tolist()

    # How far the threshold falls beyond the data, by the fit to all the rounds and by the fit to the later ones alone.
    last = ordered[-1].p
    tail = _fit_tail(rounds, values, sigmas)
    falls = [float(_ansatz(rounds, *fit.x)[-1] - fit.x[0]) for fit in (whole, tail)]
    if rounds[-1] < _MIN_ROUNDS or max(*np.abs(falls), p_margin) > _MAX_EXTRAPOLATION * p_sus:
        more = max(4 * int(rounds[-1]), 2 * _MIN_ROUNDS)
        raise NotEnoughData(
            f"No sustainable threshold yet: the thresholds up to {rounds[-1]} rounds do not show where they level off. "
            f"Collect --rounds {more} {4 * more} too."
        )
    if misfit.p_value < POOR_FIT and p_sus > last.high:
        raise NotEnoughData(
            f"No sustainable threshold: the ansatz misses the thresholds, and levels off above the one at {rounds[-1]} "
            "rounds. Quote that one as an upper bound."
        )
    other_fits = [
        last.value - fall * factor for fall in falls for factor in (_EXTRAPOLATION_FACTOR, 1 / _EXTRAPOLATION_FACTOR)
    ]
    low = p_sus - float(np.hypot(p_margin, max(p_sus - min(other_fits), 0)))
    high = p_sus + float(np.hypot(p_margin, max(max(other_fits) - p_sus, 0)))
    exponent = Estimate(gamma, max(gamma - gamma_margin, 0.0), gamma + gamma_margin)
    return Sustainable(misfit.chi2, misfit.dof, Estimate(p_sus, max(low, 0.0), high), exponent, p_one)


def _fit_ansatz(rounds: Integers, values: Floats, sigmas: Floats) -> optimize.OptimizeResult:
    """Fits the ansatz by weighted least squares. The result's parameters are p_sus, gamma and p_one."""
    return optimize.least_squares(
        lambda parameters: (_ansatz(rounds, *parameters) - values) / sigmas,
        [values.min(), _PAPER_GAMMA, values[0]],
        bounds=np.transpose([(0, 1), _GAMMA_RANGE, (0, np.inf)]),
        x_scale=[values.min(), 1, values[0]],
    )


def _fit_tail(rounds: Integers, values: Floats, sigmas: Floats) -> optimize.OptimizeResult:
    """Refits without the first rounds, which fix gamma but say least about p_sus. It drops the fewest that it can."""
    for first in range(1, len(rounds) - _PARAMETERS):
        fit = _fit_ansatz(rounds[first:], values[first:], sigmas[first:])
        if _misfit(fit).p_value >= POOR_FIT:
            return fit
    return _fit_ansatz(rounds[-_PARAMETERS:], values[-_PARAMETERS:], sigmas[-_PARAMETERS:])


def _misfit(fit: optimize.OptimizeResult) -> Fit:
    return Fit(2 * float(fit.cost), len(fit.fun) - _PARAMETERS)


def _by_rounds(thresholds: Sequence[Threshold]) -> list[Threshold]:
    if len({each.curves.series for each in thresholds}) > 1:
        raise ValueError("These thresholds are of different decoders or experiments. Fit each series on its own.")
    rounds = [each.curves.rounds or 0 for each in thresholds]
    if len(set(rounds)) <= _PARAMETERS or min(rounds) != 1:
        raise NotEnoughData(
            "The sustainable threshold needs thresholds at 1 round and at 3 or more other numbers of rounds. "
            "Collect, for example, --rounds 1 4 16 64."
        )
    if len(set(rounds)) < len(rounds):
        raise ValueError("Two of these thresholds are at the same number of rounds. Give each once.")
    return [thresholds[i] for i in np.argsort(rounds)]


def _ansatz(rounds: Floats | Integers, p_sus: float, gamma: float, p_one: float) -> Floats:
    out: Floats = p_sus + (p_one - p_sus) * np.asarray(rounds, float) ** -gamma
    return out
