"""Adds up one task's runs into rates with intervals."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

from sweep_stim.estimation.records import Run, SamplingRun, SplittingRun, SurveyRun

MIN_RUNS = 16  # Runs are skewed, and the spread of fewer says too little about their mean.


class Interval(NamedTuple):
    value: float
    low: float
    high: float

    @property
    def ratio(self) -> float:
        return self.high / self.low if self.low else math.inf

    def __str__(self) -> str:
        return f"{self.value:.2e} [{self.low:.2e}, {self.high:.2e}]" if self.value else f"under {self.high:.2e}"


class Count(NamedTuple):
    shots: int = 0
    failures: int = 0

    def interval(self, tail: float = 0.025) -> Interval:
        """Clopper and Pearson's exact interval, which misses on each side with probability at most `tail`."""
        shots, failures = self
        low = special.betaincinv(failures, shots - failures + 1, tail) if failures else 0
        high = special.betaincinv(failures + 1, shots - failures, 1 - tail) if failures < shots else 1
        return Interval(failures / max(shots, 1), float(low), float(high))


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
        """Whether surveys have run, and none found a scale at which failures are common."""
        return bool(self.surveys) and not any(survey.scale for survey in self.surveys)

    def by_splitting(self, scale: float = 1.0) -> Interval:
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
            return Interval(mean, 0.0, 1.0)
        error = float(np.std(np.divide(known, mean), ddof=1)) / math.sqrt(len(known))
        factor = math.exp(float(special.stdtrit(len(known) - 1, 0.995)) * error)
        return Interval(mean, mean / factor, min(mean * factor, 1.0))

    def expected_failures(self, scale: float) -> float:
        """How many of the shots that were sampled at this scale should have failed, if splitting is right."""
        return self.counts.get(scale, Count()).shots * self.by_splitting(scale).value
