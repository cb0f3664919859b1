"""Failure rates per round, and the factor Lambda by which they fall for each step of 2 in size."""

from __future__ import annotations

import dataclasses
import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, special

from sweep_stim._base.arrays import Floats, Integers, Probabilities
from sweep_stim._base.intervals import Z_95, Estimate, failure_rate
from sweep_stim.analysis.curves import series_name
from sweep_stim.analysis.fitting import POOR_FIT, Fit, NotEnoughData
from sweep_stim.analysis.tables import p_value_text

DEFAULT_TARGET = 1e-12  # Per round and logical qubit: one failure in a trillion.
_STEP = 2  # Lambda is quoted for this step in size, which corrects one more error in a surface code.
_MIN_SIZES = 3  # With failures. Any two points lie on an exponential.
_MOSTLY_EXPLAINED = 0.1  # If two lines leave under this share of one line's misfit, parity is its main cause.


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


@dataclass(frozen=True, eq=False)
class SizeCurve:
    """One decoder's failure rates against the size, at one error rate.

    Attributes:
        metadata: What else the points have in common.
        rounds: None if it grows with the size.
        logical_qubits: How many a shot must keep.
        rates: In order of size.
    """

    decoder: str
    metadata: dict[str, Any]
    rounds: int | None
    p: float
    logical_qubits: int
    rates: tuple[Rates, ...]

    @property
    def label(self) -> str:
        """The decoder, the experiment, the rounds and the error rate."""
        return curve_label(self.decoder, self.metadata, self.rounds, self.p)


@dataclass(frozen=True, eq=False)
class Suppression(Fit):
    """An exponential fall of the rate per round with the size. `chi2` is the binomial deviance.

    Attributes:
        curve: The points.
        factor: Lambda.
        first_rate: The fitted rate per round at the smallest size.
        target: A failure rate per round and logical qubit.
        target_size: The real number at which the fit reaches `target`.
        size_needed: That, rounded up to a whole size, which is odd or even if all the sizes are.
        extrapolated: Whether `size_needed` is beyond the largest size whose rate was measured.
    """

    curve: SizeCurve
    factor: Estimate
    first_rate: float
    target: float
    target_size: Estimate
    size_needed: int
    extrapolated: bool

    def rate_at(self, sizes: Floats) -> Probabilities:
        """The fitted failure rate per round at each size, in an array of the same shape."""
        steps = (np.asarray(sizes) - self.curve.rates[0].size) / _STEP
        out: Probabilities = self.first_rate * self.factor.value**-steps
        return out


def fit_suppression(curve: SizeCurve, *, target: float = DEFAULT_TARGET) -> Suppression:
    """Fits rate per round = A Lambda^(-L / 2) to the counts, by maximum likelihood.

    A size with no failures counts too: it rules out the fits that would have given it some. An estimate by
    splitting enters as the count that would have the same rate and relative error.

    Args:
        curve: From `analyse_suppression`.
        target: The failure rate per round and logical qubit to find a size for.

    Raises:
        NotEnoughData: Too few sizes show failures, or the rate does not fall, or not exponentially.
    """
    check_target(target)
    _require_measured_rates(curve)
    model = _Exponential(curve)
    level, fall = best = model.most_likely()
    misfit = model.misfit(best)
    covariance = model.covariance(best) * misfit.widening**2
    margin = Z_95 * math.sqrt(covariance[1, 1])
    if misfit.p_value < POOR_FIT and fall > 0:
        raise _not_exponential(curve, misfit)
    if fall - margin <= 0:
        raise NotEnoughData(
            f"The rate per round does not clearly fall with the size, so p={curve.p:g} may be at or above the "
            "threshold. Collect at a lower p, or more failures."
        )
    factor = Estimate(math.exp(fall), math.exp(fall - margin), math.exp(fall + margin))
    steps = _steps_to(math.log(any_of(target, curve.logical_qubits)), best, covariance)
    target_size = Estimate(*(curve.rates[0].size + _STEP * each for each in steps))
    needed = _round_up(target_size.value, [each.size for each in curve.rates])
    extrapolated = needed > max(each.size for each in curve.rates if each.is_measured)
    return Suppression(
        misfit.chi2, misfit.dof, curve, factor, math.exp(level), target, target_size, needed, extrapolated
    )


def by_parity(curve: SizeCurve) -> list[SizeCurve]:
    """The odd and the even sizes as two curves, if they clearly lie on two lines. Else the curve itself."""
    halves = {name: [each for each in curve.rates if each.size % 2 == odd] for odd, name in enumerate(("even", "odd"))}
    fewer, more = sorted(([each.size for each in half if each.is_measured] for half in halves.values()), key=len)
    # A lone size shows its parity only between those of the other. Beyond them, the curve may just be bending.
    can_tell = len(fewer) >= 2 or (len(fewer) == 1 and len(more) >= _MIN_SIZES and more[0] < fewer[0] < more[-1])
    is_whole = sum(map(len, halves.values())) == len(curve.rates)
    if not can_tell or not is_whole or any(each.per_round is None for each in curve.rates):
        return [curve]
    # A lone size sets no slope, and any four points lie on two lines. In those cases the lines must be parallel.
    are_parallel = len(fewer) == 1 or len(more) == 2
    models = _Exponential(curve), _Exponential(curve, parity_terms=1 if are_parallel else 2)
    one, two = (model.misfit(model.most_likely()) for model in models)
    if one.p_value >= POOR_FIT or not (two.p_value >= POOR_FIT or two.chi2 < _MOSTLY_EXPLAINED * one.chi2):
        return [curve]
    return [
        dataclasses.replace(curve, metadata=curve.metadata | {"sizes": name}, rates=tuple(half))
        for name, half in halves.items()
    ]


def check_target(target: float) -> None:
    if not 0 < target < 0.5:
        raise ValueError(f"The target is a failure rate between 0 and 0.5, such as 1e-12; got {target:g}.")


def curve_label(decoder: str, metadata: dict[str, Any], rounds: int | None, p: float) -> str:
    return series_name(decoder, metadata | ({} if rounds is None else {"rounds": rounds}) | {"p": p})


class _Exponential:
    """The model log(rate per round) = level - fall * steps, with steps counted from the smallest size.

    Args:
        parity_terms: 1 gives the odd sizes their own level, and 2 their own fall as well.
    """

    def __init__(self, curve: SizeCurve, parity_terms: int = 0) -> None:
        self._curve = curve
        counts = np.array([(each.rounds, *_as_count(each)) for each in curve.rates])
        self._rounds, self._shots, self._errors = counts.T
        steps = np.array([each.size - curve.rates[0].size for each in curve.rates]) / _STEP
        is_odd = np.array([each.size % 2 for each in curve.rates])
        self._design = np.column_stack([np.ones(len(steps)), -steps, is_odd, -steps * is_odd][: 2 + parity_terms])

    def most_likely(self) -> Floats:
        """The level and the fall."""
        failing = self._errors > 0
        measured = [each.per_round.value for each in self._curve.rates if each.is_measured and each.per_round]
        weights = np.sqrt(self._errors[failing])
        guess = np.linalg.lstsq(self._design[failing] * weights[:, None], np.log(measured) * weights)[0]
        out: Floats = optimize.minimize(self._deviance, guess, method="Nelder-Mead", options={"xatol": 1e-7}).x
        return out

    def misfit(self, parameters: Floats) -> Fit:
        # A size where no failure was seen or expected tests nothing, and must not dilute the test.
        is_informative = (self._errors > 0) | (self._shots * self._failing(self._design @ parameters) >= 1)
        return Fit(max(self._deviance(parameters), 0.0), int(is_informative.sum()) - len(parameters))

    def covariance(self, parameters: Floats) -> Floats:
        """Of the level and the fall, from the Fisher information."""
        logs, nudge = self._design @ parameters, 1e-6
        failing = self._failing(logs)
        slopes = (self._failing(logs + nudge) - failing) / nudge
        information = self._shots * slopes**2 / (failing * (1 - failing))
        return np.linalg.inv(self._design.T @ (self._design * information[:, None]))

    def _failing(self, log_rates: Floats) -> Probabilities:
        return shot_rates(np.exp(log_rates), self._rounds, self._curve.logical_qubits)

    def _deviance(self, parameters: Floats) -> float:
        expected = self._shots * self._failing(self._design @ parameters)
        failures = special.kl_div(self._errors, expected)
        # The same for the successes, in a form that keeps its digits when the shots are 1e16 times the failures.
        excess = expected - self._errors
        successes = special.xlog1py(self._shots - self._errors, excess / (self._shots - expected)) - excess
        return 2 * float((failures + successes).sum())


def _as_count(rates: Rates) -> tuple[float, float]:
    """The shots and the failures. For an estimate, those of a count with its rate and its relative error."""
    if rates.method == "sampling":
        return rates.shots, rates.errors
    failures = (2 * Z_95 / math.log(rates.per_shot.high / rates.per_shot.low)) ** 2
    return failures / rates.per_shot.value, failures


def _require_measured_rates(curve: SizeCurve) -> None:
    if saturated := [each.size for each in curve.rates if each.is_measured and each.per_round is None]:
        raise NotEnoughData(
            f"At L={_listed(saturated)} shots may fail as often as a guess at {curve.logical_qubits} logical "
            "qubit(s) would, which gives no rate per round. Collect at a lower p, or with fewer rounds or more shots."
        )
    failing = sum(each.is_measured for each in curve.rates)
    if failing < _MIN_SIZES:
        advice = "more sizes"
        if silent := [each.size for each in curve.rates if not each.is_measured]:
            advice = (
                f"more shots at L={_listed(silent)}, or at smaller sizes or a higher p, or use --estimate with "
                "enough --max_seconds"
            )
        raise NotEnoughData(
            f"Lambda needs failures at {_MIN_SIZES} sizes, to test that the fall is exponential, and there are "
            f"failures at {failing}. Collect {advice}."
        )


def _not_exponential(curve: SizeCurve, misfit: Fit) -> NotEnoughData:
    falls = []
    for small, large in itertools.pairwise(curve.rates):
        if small.is_measured and small.per_round and large.per_round:
            ratio = small.per_round.value / (large.per_round.value or large.per_round.high)
            falls.append(f"{'' if large.is_measured else 'over '}{ratio:.3g} from L={small.size:g} to {large.size:g}")
    return NotEnoughData(
        f"The rate per round is not exponential in the size (chi2/dof {misfit.chi2:.1f}/{misfit.dof}, p-value "
        f"{p_value_text(misfit)}), so there is no one Lambda. It is divided by {', and by '.join(falls)}. Quote the "
        "rates themselves, or collect larger sizes and leave out the smallest."
    )


def _steps_to(log_target: float, parameters: Floats, covariance: Floats) -> tuple[float, float, float]:
    """Where the fitted line reaches the target, and where the edges of its 95% band do (Fieller's interval)."""
    height, fall = parameters[0] - log_target, parameters[1]
    (level_variance, cross), (_, fall_variance) = Z_95**2 * covariance
    low, high = np.sort(
        np.roots([fall**2 - fall_variance, 2 * (cross - height * fall), height**2 - level_variance]).real
    )
    return float(height / fall), float(low), float(high)


def _round_up(size: float, sizes: list[float]) -> int:
    """The first size that is enough, from the smallest that was run. Some lattices have only odd or even sizes."""
    first = math.ceil(sizes[0])
    stride = 2 if len({each % 2 for each in sizes}) == 1 else 1
    return first + stride * max(math.ceil((size - first) / stride), 0)


def _listed(sizes: list[float]) -> str:
    return ",".join(f"{size:g}" for size in sizes)
