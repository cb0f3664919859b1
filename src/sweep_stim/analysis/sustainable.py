"""The sustainable threshold, by the paper's ansatz."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from sweep_stim._base.arrays import Floats, Integers
from sweep_stim._base.intervals import Estimate
from sweep_stim.analysis.fitting import POOR_FIT, Fit, NotEnoughData, margins
from sweep_stim.analysis.threshold import Threshold

_PAPER_GAMMA = 0.8  # The paper's value on the cubic lattice, from which the fit starts.
_PARAMETERS = 3
_GAMMA_RANGE = (0.01, 10.0)

# Measured thresholds level off more slowly than the ansatz: fitted to 8 rounds, it gives a p_sus that is already
# passed at 128. So only a short extrapolation is trusted, and the interval allows for it to be off by a factor.
_MIN_ROUNDS = 32
_MAX_EXTRAPOLATION = 1 / 3  # The limit on (last threshold - p_sus) / p_sus. The paper's own fits have 1/4 at 64 rounds.
_EXTRAPOLATION_FACTOR = 2.0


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
