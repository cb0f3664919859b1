"""Adds up one task's runs into the estimate that users hold: its rate, its interval, and the checks that it must pass.

Splitting errs low when it misses a way to fail, so most checks look for signs of that.
"""

from __future__ import annotations

import dataclasses
import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import stim
from scipy import special

from sweep_stim._base.intervals import Estimate, exact_interval, rate_text
from sweep_stim.estimation.records import Run, SamplingRun, SplittingRun, Subject, SurveyRun

MIN_RUNS = 16  # Runs are skewed, and the spread of fewer says too little about their mean.
MIN_EXPECTED = 10  # A direct count needs about this many failures to test anything, or to be quoted.
_DISAGREEMENT_TAIL = 0.005  # On each side of a 99% interval.
_MAX_RUN_SHARE = 0.25
_MAX_FAMILY_SHARE = 0.15
_MAX_MISSED_SHARE = 0.05  # Light sets that splitting largely misses may add at most this share to the rate.
_LIGHT_SIGMAS = 3  # The light sets' own rate is taken to be within this many standard errors.
_MORE_TIME = "Raise max_seconds."
_SHORTER_RUNS = "A lower population makes each run shorter in proportion, but likelier to miss a way to fail."
_MORE_POPULATION = "Raise population, and max_seconds with it."


class Count(NamedTuple):
    shots: int = 0
    failures: int = 0

    def interval(self, tail: float = 0.025) -> Estimate:
        return exact_interval(self.failures, self.shots, tail)


class Evidence:
    """One task's runs so far.

    Attributes:
        runs: Every run, in order.
        splits, surveys: The runs of splitting, and the surveys.
        counts: What direct sampling found, by the scale of the noise.
        decodes, seconds: The total cost of all the runs.
    """

    def __init__(self, runs: Iterable[Run] = ()) -> None:
        self.runs: list[Run] = []
        self.splits: list[SplittingRun] = []
        self.surveys: list[SurveyRun] = []
        self.counts: dict[float, Count] = defaultdict(Count)
        self.decodes, self.seconds = 0, 0.0
        self._rates: dict[float, list[float]] = defaultdict(list)
        for run in runs:
            self.add(run)

    def add(self, run: Run) -> None:
        self.runs.append(run)
        self.decodes, self.seconds = self.decodes + run.decodes, self.seconds + run.seconds
        if isinstance(run, SplittingRun):
            self.splits.append(run)
        elif isinstance(run, SurveyRun):
            self.surveys.append(run)
        elif isinstance(run, SamplingRun):
            shots, failures = self.counts[run.scale]
            self.counts[run.scale] = Count(shots + run.shots, failures + run.failures)

    @property
    def direct(self) -> Count:
        """What direct sampling found at the circuit's own noise."""
        return self.counts.get(1.0, Count())

    @property
    def has_no_start(self) -> bool:
        """Whether the latest survey found no scale at which failures, or those of some stratum, are common."""
        return bool(self.surveys) and self.surveys[-1].scale is None

    def by_splitting(self, scale: float = 1.0) -> Estimate:
        """The mean of the runs that passed through this scale, with a 95% interval.

        The rates are averaged, since a mean of their logarithms would be biased low. The interval is Student's t
        interval on the logarithm of that mean. Most runs fall under the true rate, and then their spread is too small
        as well, so it takes a nominal 99% interval to cover the true rate 95% of the time.
        """
        cached = self._rates[scale]
        cached += [run.rate_at(scale) for run in self.splits[len(cached) :]]
        known = [rate for rate, run in zip(cached, self.splits, strict=True) if run.scales[0] >= scale]
        mean = float(np.mean(known)) if known else 0.0
        if len(known) < 2 or not mean:
            return Estimate(mean, 0.0, 1.0)
        error = float(np.std(np.divide(known, mean), ddof=1)) / math.sqrt(len(known))
        factor = math.exp(float(special.stdtrit(len(known) - 1, 0.995)) * error)
        return Estimate(mean, mean / factor, min(mean * factor, 1.0))

    def expected_failures(self, scale: float) -> float:
        """How many of the shots that were sampled at this scale should have failed, if splitting is right."""
        return self.counts.get(scale, Count()).shots * self.by_splitting(scale).value


@dataclass(frozen=True)
class Check:
    """One test of an estimate.

    Attributes:
        name: "runs", "direct sampling", "largest run", "largest family" or "light sets".
        passed: If any check did not, there is no number.
        finding: What was compared, with the figures.
        advice: What to do about it. Empty if it passed.
    """

    name: str
    passed: bool
    finding: str
    advice: str

    def __str__(self) -> str:
        return f"{'passed' if self.passed else 'FAILED'}  {self.name}: {self.finding} {self.advice}".rstrip()


def checks_of(evidence: Evidence) -> list[Check]:
    runs = _enough_runs(evidence)
    if not runs.passed:
        return [runs]
    return [runs, _agrees_with_sampling(evidence), *_no_part_dominates(evidence), _finds_light_sets(evidence)]


def is_contradicted(evidence: Evidence) -> bool:
    """Whether splitting has been shown to miss failures, which a few more runs of the same size will not cure."""
    return bool(_disagreeing_scales(evidence)) or not _finds_light_sets(evidence).passed


def _check(name: str, passed: bool, finding: str, advice: str) -> Check:
    return Check(name, bool(passed), finding, "" if passed else advice)


def _enough_runs(evidence: Evidence) -> Check:
    count = len(evidence.splits)
    if evidence.has_no_start and (unreached := evidence.surveys[-1].unreached):
        finding = (
            f"Failures that get {unreached} wrong are common at no scale that was tried, so splitting misses them."
        )
        advice = "Their errors are far rarer than the rest. Estimate each code or basis in a circuit of its own."
        return _check("runs", False, finding, advice)
    if evidence.has_no_start:
        finding = "Failures are common at no scale of the noise, so splitting has nowhere to start."
        return _check("runs", False, finding, "Check that the circuit's errors can flip an observable undetected.")
    if count >= MIN_RUNS and not evidence.by_splitting().value:
        return _check("runs", False, f"None of {count} runs kept a failing shot to the end.", _MORE_POPULATION)
    advice = _MORE_TIME
    if count:
        seconds = 2 * MIN_RUNS * np.mean([run.seconds for run in evidence.splits])  # With the direct sampling.
        advice = f"Raise max_seconds, to about {max(seconds, 1.5 * evidence.seconds):,.0f}."
    finding = f"{count} independent runs of splitting have ended, and an interval needs {MIN_RUNS}."
    return _check("runs", count >= MIN_RUNS, finding, f"{advice} {_SHORTER_RUNS}")


def _disagreeing_scales(evidence: Evidence) -> list[float]:
    """The scales at which the direct count's interval misses splitting's. It is at 99%, since several are tested."""
    intervals = {scale: count.interval(_DISAGREEMENT_TAIL) for scale, count in evidence.counts.items()}
    return [scale for scale, counted in intervals.items() if not counted.overlaps(evidence.by_splitting(scale))]


def _agrees_with_sampling(evidence: Evidence) -> Check:
    name, disagreeing = "direct sampling", _disagreeing_scales(evidence)
    informative = [scale for scale in evidence.counts if evidence.expected_failures(scale) >= MIN_EXPECTED]
    if not disagreeing and not informative:
        return _check(name, False, "Too few shots were sampled directly to test splitting.", _MORE_TIME)
    scale = min(disagreeing or informative)
    count = evidence.counts[scale]
    finding = (
        f"At {scale:g} times the noise, {count.failures:,} of {count.shots:,} shots failed, a rate of "
        f"{rate_text(count.interval())}, and splitting gives {rate_text(evidence.by_splitting(scale))}."
    )
    return _check(name, not disagreeing, finding, f"Splitting misjudges some way to fail. {_MORE_POPULATION}")


def _no_part_dominates(evidence: Evidence) -> list[Check]:
    """Checks that the result rests on no one run or shot, which would show that others like it are being missed."""
    shares = np.array([run.rates[-1] for run in evidence.splits])
    shares /= shares.sum()
    run = shares.max()
    family = (shares * [each.largest_family for each in evidence.splits]).max()
    return [
        _check(
            "largest run",
            run <= _MAX_RUN_SHARE,
            f"One run carries {run:.0%} of the result, and the limit is {_MAX_RUN_SHARE:.0%}.",
            "Raise max_seconds, or population.",
        ),
        _check(
            "largest family",
            family <= _MAX_FAMILY_SHARE,
            f"The descendants of one shot carry {family:.0%}, and the limit is {_MAX_FAMILY_SHARE:.0%}.",
            "Raise max_seconds, or population.",
        ),
    ]


def _finds_light_sets(evidence: Evidence) -> Check:
    """Checks that splitting finds the failures that hold a light set, unless those that it misses are negligible.

    It falls short if it finds under half of them, or if adding the rest would take the rate out of its interval.
    """
    rates, result = [run.light_rate for run in evidence.splits], evidence.by_splitting()
    measured, margin = float(np.mean(rates)), _LIGHT_SIGMAS * float(np.std(rates)) / len(rates) ** 0.5
    found = float(np.mean([run.light_rate_by_splitting for run in evidence.splits]))
    finding = "A search among single errors and short chains of errors met none that fails."
    if measured:
        finding = (
            f"The small failing sets that a search met cause failures at a rate of {measured:.2e}, and splitting "
            f"puts that at {found:.2e}."
        )
    is_short = found < measured / 2 or result.value + (measured - margin - found) > result.high
    is_missed = is_short and measured - found > _MAX_MISSED_SHARE * result.value
    if is_short and not is_missed:
        finding += f" The difference is under {_MAX_MISSED_SHARE:.0%} of the result."
    advice = (
        "Their errors are too rare for splitting to meet, and there may be more like them. Quote the first figure "
        "as a lower bound, or remove the cause that the lightest failing set shows. A far larger population may "
        "find them."
    )
    return _check("light sets", not is_missed, finding, advice)


@dataclass(frozen=True, kw_only=True)
class FailureRateEstimate:
    """A failure rate per shot, or the reason why there is none. Print it for a report.

    Attributes:
        rate: The failure rate per shot. None if a check failed.
        low, high: The 95% interval. None if a check failed.
        method: "sampling" if `rate` is a direct count, and else "splitting".
        checks: The checks on splitting. A direct count needs none.
        lightest_failing_set: The fewest errors that were seen to make the decoder fail, or None if no shot failed.
            Pass it as `dem_filter` to the circuit's `explain_detector_error_model_errors`.
        shots, failures: What direct sampling found at the circuit's own noise.
        runs: How many independent runs of splitting there were.
        population: How many shots each of them followed.
        decodes: All the shots that were decoded.
        seconds: The time that all the work took, added up over the workers. Comparisons ignore it.
        decoder: The decoder's name, or the name of its class.
        revision: The decoder's revision if it is ours, and else 1.
        metadata: The task's metadata, if the estimate came from `collect_estimates`.
    """

    rate: float | None
    low: float | None
    high: float | None
    method: str
    checks: tuple[Check, ...]
    lightest_failing_set: stim.DetectorErrorModel | None
    shots: int
    failures: int
    runs: int
    population: int
    decodes: int
    seconds: float = field(compare=False)
    decoder: str
    revision: int
    metadata: Any

    @property
    def problem(self) -> str | None:
        """Why there is no number, and what to raise. None if there is a number."""
        return " ".join(f"{check.finding} {check.advice}" for check in self.checks if not check.passed) or None

    def to_dict(self) -> dict[str, Any]:
        """The attributes as plain data, with the lightest failing set as text."""
        values = {each.name: getattr(self, each.name) for each in dataclasses.fields(self)}
        return values | {
            "checks": [dataclasses.asdict(check) for check in self.checks],
            "lightest_failing_set": None if self.lightest_failing_set is None else str(self.lightest_failing_set),
        }

    def __str__(self) -> str:
        count = f"{self.failures:,} of {self.shots:,} shots failed"
        if self.rate is None or self.low is None or self.high is None:
            headline = f"No failure rate, because a check failed. At the circuit's own noise, {count}."
        else:
            how = f"direct sampling: {count}" if self.method == "sampling" else "splitting"
            headline = f"Failure rate per shot {Estimate(self.rate, self.low, self.high):.2e} (95%), by {how}."
        lines = [headline, *(f"  {check}" for check in self.checks)]
        if self.lightest_failing_set is not None:
            lines.append(f"The lightest failing set that was met has {len(self.lightest_failing_set)} error(s).")
        return "\n".join([*lines, f"It took {self.decodes:,} decodes and {self.seconds:,.1f} s."])


def best_interval(evidence: Evidence) -> tuple[str, Estimate | None, list[Check]]:
    """The method to quote, its interval if that can be trusted, and its checks."""
    checks, direct = checks_of(evidence), evidence.direct.interval()
    split = evidence.by_splitting() if all(check.passed for check in checks) else None
    if evidence.direct.failures >= MIN_EXPECTED and (split is None or direct.ratio <= split.ratio):
        return "sampling", direct, []
    return "splitting", split, checks


def estimate_from(subject: Subject, evidence: Evidence) -> FailureRateEstimate:
    method, interval, checks = best_interval(evidence)
    rate, low, high = dataclasses.astuple(interval) if interval else (None, None, None)
    sets = [stim.DetectorErrorModel(text) for text in dict.fromkeys(run.lightest for run in evidence.runs) if text]
    return FailureRateEstimate(
        rate=rate,
        low=low,
        high=high,
        method=method,
        checks=tuple(checks),
        lightest_failing_set=min(sets, key=_weight, default=None),
        shots=evidence.direct.shots,
        failures=evidence.direct.failures,
        runs=len(evidence.splits),
        population=subject.population,
        decodes=evidence.decodes,
        seconds=evidence.seconds,
        decoder=subject.decoder,
        revision=subject.revision,
        metadata=subject.metadata,
    )


def _weight(errors: stim.DetectorErrorModel) -> tuple[int, float]:
    """The key that orders failing sets: by their number of errors, and then the likelier first."""
    return len(errors), -sum(math.log(error.args_copy()[0]) for error in errors)
