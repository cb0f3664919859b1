"""Thresholds by finite-size scaling, and the sustainable threshold by the paper's ansatz."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats

from sweep_stim._base.arrays import Array
from sweep_stim.analysis.curves import Curves

SIGNIFICANT = 2.5  # Standard errors.
WINDOW = 3  # Error rates fitted on each side of the crossing.


class NotEnoughData(ValueError):
    """The data cannot give the number. The message says what to collect next."""


@dataclass(frozen=True)
class Estimate:
    """A value and its 95% bootstrap interval."""

    value: float
    low: float
    high: float

    @property
    def sigma(self) -> float:
        return (self.high - self.low) / 3.92

    def __format__(self, spec: str) -> str:
        return f"{self.value:{spec}} [{self.low:{spec}}, {self.high:{spec}}]"


@dataclass(frozen=True, eq=False)
class _Fit:
    """Where chi2 exceeds dof the model misses something, and the intervals are widened by sqrt(chi2 / dof)."""

    chi2: float
    dof: int

    @property
    def p_value(self) -> float:
        return float(stats.chi2.sf(self.chi2, self.dof))


@dataclass(frozen=True, eq=False)
class Threshold(_Fit):
    """The crossing `p` and the scaling exponent `nu`. `fitted` picks the points of `curves` that were used."""

    curves: Curves
    fitted: Array
    p: Estimate
    nu: Estimate


@dataclass(frozen=True, eq=False)
class Sustainable(_Fit):
    """p_th(N) = p_sus + (p_th(1) - p_sus) N^-gamma, for N rounds."""

    p_sus: Estimate
    gamma: Estimate
    p_one: float

    def threshold_at(self, rounds: Array) -> Array:
        return _ansatz(rounds, self.p_sus.value, self.gamma.value, self.p_one)


def crossing_index(curves: Curves) -> int:
    """How many of the error rates in `curves.contrast()` lie below the crossing, as far as the data tell."""
    p, z = curves.contrast()
    rate = curves.errors / curves.shots
    small, large = (
        rate[(curves.sizes == size) & np.isin(curves.p, p)] for size in (curves.sizes.min(), curves.sizes.max())
    )
    # Far from the crossing the curves meet again, at no failures and at random guessing.
    z = np.where((np.abs(z) < SIGNIFICANT) & (small < 0.02), -1, z)
    saturated = np.minimum(small, large) > max(0.4, small.max(initial=0) - 0.08)
    z = np.where(saturated & ((z > -SIGNIFICANT) | (small > 0.85)), np.maximum(z, 1), z)
    return int(np.argmin(np.r_[0, np.cumsum(z)]))


def fit_threshold(curves: Curves, *, resamples: int = 200, seed: int = 0) -> Threshold:
    """Fits the log-odds of failure near the crossing to a quadratic in (p - p_th) L^(1 / nu).

    Raises:
        NotEnoughData: There are too few sizes or error rates, or the curves do not cross.
    """
    sizes = np.unique(curves.sizes)
    if len(sizes) < 3:
        raise NotEnoughData(
            f"A threshold needs at least 3 sizes, and there are {len(sizes)}. "
            f"Collect the same error rates at L={sizes[-1] + 4:g}{f' and {sizes[-1] + 8:g}' * (len(sizes) < 2)} too."
        )
    shared, z = curves.contrast()
    if len(shared) < 4:
        raise NotEnoughData(
            f"A threshold needs at least 4 error rates run at both L={sizes[0]:g} and L={sizes[-1]:g}, "
            f"and there are {len(shared)}. Collect more, on both sides of the crossing."
        )
    split = crossing_index(curves)
    better, worse = (z[:split] < -SIGNIFICANT).any(), (z[split:] > SIGNIFICANT).any()
    if not (better and worse):
        advice = "more shots, over a wider range of p"
        if better and split < len(shared) - 1:
            advice = f"larger sizes, or more shots near p={shared[split]:g}, where the curves merge"
        elif better:
            advice = f"at p above {shared[-1]:g}, or more shots near it"
        elif worse:
            advice = f"at p below {shared[0]:g}, or more shots near it"
        raise NotEnoughData(
            f"The curves do not cross: L={sizes[-1]:g} is never clearly {'worse' if better else 'better'} than "
            f"L={sizes[0]:g}. Collect {advice}."
        )
    start = min(max(split - WINDOW, 0), max(len(shared) - 4, 0))
    low, high = shared[start], shared[min(max(split + WINDOW, 4), len(shared)) - 1]
    fitted = (curves.p >= low) & (curves.p <= high)
    size, p, shots, errors = (column[fitted] for column in (curves.sizes, curves.p, curves.shots, curves.errors))
    if len(np.unique(size)) < 3 or len(p) < 9:
        raise NotEnoughData(f"Too few points lie near the crossing. Collect every size from p={low:g} to {high:g}.")
    scaled, growth = (p - low) / (high - low), size / np.exp(np.log(size).mean())

    def fit(failures: Array, guess: Array) -> tuple[Array, float]:
        rate = (failures + 0.5) / (shots + 1)
        weight = np.sqrt(shots * rate * (1 - rate))
        target = np.log(rate / (1 - rate)) * weight

        def residuals(parameters: Array) -> Array:
            design = np.vander((scaled - parameters[0]) * growth ** parameters[1], 3) * weight[:, None]
            out: Array = design @ np.linalg.lstsq(design, target)[0] - target
            return out

        result = optimize.least_squares(residuals, guess, bounds=([-1, 0.05], [2, 5]))
        return result.x, 2 * float(result.cost)

    best, chi2 = fit(errors, np.array([((shared[split - 1] + shared[split]) / 2 - low) / (high - low), 1.0]))
    random = np.random.default_rng(seed)
    samples = np.array([fit(random.binomial(shots, errors / shots), best)[0] for _ in range(resamples)])
    dof = len(p) - 5
    crossing = _estimate(low + best[0] * (high - low), low + samples[:, 0] * (high - low), chi2 / dof)
    if not low <= crossing.value <= high:
        raise NotEnoughData(
            f"The curves do not cross at one point between p={low:g} and {high:g}. "
            "Collect larger sizes, and more closely spaced error rates in that range."
        )
    return Threshold(chi2, dof, curves, fitted, crossing, _estimate(1 / best[1], 1 / samples[:, 1], chi2 / dof))


def fit_sustainable(thresholds: Sequence[Threshold], *, resamples: int = 200, seed: int = 0) -> Sustainable:
    """Fits the paper's ansatz to one decoder's thresholds at several numbers of rounds."""
    if len({each.curves.series for each in thresholds}) > 1:
        raise ValueError("These thresholds are of different decoders or experiments. Fit each series on its own.")
    rounds = np.array([each.curves.rounds or 0 for each in thresholds])
    if len(set(rounds.tolist()) - {0}) < 4 or 1 not in rounds or 0 in rounds:
        raise NotEnoughData(
            "The sustainable threshold needs thresholds at 1 round and at 3 or more other numbers of rounds. "
            "Collect, for example, --rounds 1 4 16 64."
        )
    values, sigmas = np.array([(each.p.value, each.p.sigma) for each in thresholds]).T
    one = int(np.argmin(rounds))

    def fit(measured: Array) -> tuple[Array, float]:
        result = optimize.least_squares(
            lambda x: (_ansatz(rounds, *x) - measured) / sigmas,
            [measured.min(), 0.8, measured[one]],
            bounds=([0, 0.01, 0], [1, 10, 1]),
            x_scale=[0.01, 1, 0.01],
        )
        return result.x, 2 * float(result.cost)

    best, chi2 = fit(values)
    random = np.random.default_rng(seed)
    samples = np.array([fit(np.abs(random.normal(values, sigmas)))[0] for _ in range(resamples)])
    dof = len(rounds) - 3
    p_sus, gamma = (_estimate(best[i], samples[:, i], chi2 / dof) for i in range(2))
    return Sustainable(chi2, dof, p_sus, gamma, float(best[2]))


def _ansatz(rounds: Array, p_sus: float, gamma: float, p_one: float) -> Array:
    out: Array = p_sus + (p_one - p_sus) * np.asarray(rounds, float) ** -gamma
    return out


def _estimate(value: float, samples: Array, reduced_chi2: float) -> Estimate:
    low, middle, high = np.percentile(samples, [2.5, 50, 97.5])
    widen = np.sqrt(max(reduced_chi2, 1))
    return Estimate(float(value), float(value + (low - middle) * widen), float(value + (high - middle) * widen))
