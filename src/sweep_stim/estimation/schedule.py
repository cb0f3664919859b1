"""Decides what one task runs next, and when it is done."""

from __future__ import annotations

import math
import operator
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from sweep_stim.estimation.records import Run, SamplingRun, SplittingRun, SurveyRun
from sweep_stim.estimation.result import MIN_RUNS, Evidence, best_interval, checks_of, is_contradicted
from sweep_stim.estimation.runs import Sampling, Splitting, Survey, Work
from sweep_stim.estimation.strata import MIN_POPULATION

_FIRST_SHOTS = 2**11, 2**14  # The first batch also warms the decoder up, and the second then times it.
_LEAST_SHOTS, _MOST_SHOTS = 2**11, 2**20  # The size of a sampling run. It is capped so that an interrupt loses little.
_CLEARLY_COMMON = 2**-13  # At this rate, direct sampling takes fewer decodes than the fewest runs of splitting.
_MIN_FAILURES_FOR_RATE = 4  # Fewer failures say too little about their rate to plan by.
# Direct sampling checks splitting at a raised noise. Once `_FAILURES_PER_CHECK` failures are expected at one scale, it
# moves down to where they are `_CHECK_STEP` times rarer.
_FAILURES_PER_CHECK = 30
_CHECK_STEP = 4
_TIMED_RUNS = 3  # The cost of a shot is the lowest in this many of the latest runs.
_MAX_RUNS_GROWTH = 100  # The forecast of the runs needed is at most this many times the runs so far.


@dataclass(frozen=True)
class Goal:
    """When an estimate is good enough, and how it runs. The fields are as for `estimate_failure_rate`."""

    precision: float
    max_seconds: float
    population: int

    def __post_init__(self) -> None:
        if not _is_number(self.precision) or not 1 < self.precision < math.inf:
            raise ValueError(
                f"precision is the interval's high end over its low end, above 1, such as 1.5; got {self.precision!r}."
            )
        if not _is_number(self.max_seconds) or not self.max_seconds > 0:
            raise ValueError(f"max_seconds must be a positive number; got {self.max_seconds!r}.")
        if not _is_number(self.population) or not self.population >= MIN_POPULATION or self.population % 1 != 0:
            raise ValueError(f"population must be a whole number, at least {MIN_POPULATION}; got {self.population!r}.")
        object.__setattr__(self, "population", int(self.population))

    @property
    def failures(self) -> float:
        """About how many failures a direct count needs for its 95% interval to have this precision."""
        return max((2 * 1.96 / math.log(self.precision) + 0.5) ** 2, 10)


class Schedule:
    """One task's runs: those that have ended, and those under way.

    It weighs direct sampling against splitting by their cost in seconds, since a decoder may take a hundred times
    as long over a shot that nearly fails. With a `seed`, which must repeat every choice, the cost is in decodes.

    Attributes:
        evidence: The results of the runs that have ended.
        share_done: A guess from 0 to 1, for showing progress.
    """

    def __init__(self, goal: Goal, evidence: Evidence, seed: int | None = None) -> None:
        self.evidence, self._goal, self._rng = evidence, goal, np.random.default_rng(seed)
        self._cost = operator.attrgetter("seconds" if seed is None else "decodes")
        # The time must allow for twice `MIN_RUNS` runs of splitting, each with as long again of direct sampling. With
        # a seed no choice may depend on time, so the survey is given none to spend on a lower start.
        self._seconds_per_run = goal.max_seconds / (4 * MIN_RUNS) if seed is None else 0.0
        self._running: dict[int, Work] = {}
        self._survey: SurveyRun | None = None
        self._update_status()

    @property
    def is_done(self) -> bool:
        """Whether no run is under way, and none is wanted."""
        return not self._running and (self._is_settled or self.evidence.seconds >= self._goal.max_seconds)

    def next_work(self) -> Work | None:
        """The run to start now. None if the task is done, or must wait for the runs under way."""
        left = self._goal.max_seconds - self.evidence.seconds
        typical = self.evidence.seconds / max(len(self.evidence.runs), 1)
        if self._is_settled or left <= typical * len(self._running):
            return None
        work = self._choose({"seed": int(self._rng.integers(2**53)), "seconds": left})
        if work is not None:
            self._running[work.seed] = work
        return work

    def record(self, run: Run) -> None:
        del self._running[run.seed]
        self.evidence.add(run)
        if isinstance(run, SurveyRun):
            self._survey = run
        self._update_status()

    def _update_status(self) -> None:
        self._is_settled = self._settled()
        self.share_done = 1.0 if self._is_settled else self._guess_share_done()

    def _guess_share_done(self) -> float:
        evidence, split = self.evidence, self.evidence.by_splitting()
        narrowed = (math.log(self._goal.precision) / math.log(split.ratio)) ** 2 if split.ratio > 1 else 1
        by_runs = min(len(evidence.splits) / MIN_RUNS, narrowed, 0.99)
        by_failures = min(evidence.direct.failures / self._goal.failures, 0.99)
        return min(max(by_runs, by_failures, evidence.seconds / self._goal.max_seconds), 1.0)

    def _settled(self) -> bool:
        """Whether more runs are of no use: the precision is reached, or splitting cannot give a valid result."""
        evidence, precision = self.evidence, self._goal.precision
        _, interval, _ = best_interval(evidence)
        if interval is not None and interval.ratio <= precision:
            return True
        if self._sampling_is_cheaper():
            return False
        is_narrow = len(evidence.splits) >= MIN_RUNS and evidence.by_splitting().ratio <= precision
        return evidence.has_no_start or (is_narrow and is_contradicted(evidence))

    def _choose(self, common: dict[str, Any]) -> Work | None:
        """The next run, or None to wait. `common` holds the arguments that every kind of `Work` takes.

        An estimate begins with a little direct sampling and a survey. Then runs of splitting alternate with the direct
        sampling that checks them. Whenever a direct count looks cheaper, that runs instead.
        """
        evidence = self.evidence
        if self._sampling_is_cheaper():
            wanted = max(self._shots_to_count() - self._shots_under_way(1.0), 0)
            return Sampling(scale=1.0, shots=int(min(wanted, _MOST_SHOTS)), **common) if wanted >= 1 else None
        if not evidence.splits and (shots := self._shots_before_splitting() - evidence.direct.shots) > 0:
            return None if self._running else Sampling(scale=1.0, shots=shots, **common)
        if evidence.splits and self._check_is_due():
            return self._check(common)
        if self._survey is None or self._survey.scale is None:
            if any(isinstance(work, Survey) for work in self._running.values()):
                return None
            return Survey(population=self._goal.population, seconds_per_run=self._seconds_per_run, **common)
        if self._splits_under_way() >= max(self._runs_needed() - len(evidence.splits), 1):
            return None
        return Splitting(survey=self._survey, population=self._goal.population, **common)

    def _shots_before_splitting(self) -> int:
        """How many shots to have sampled before splitting: each of `_FIRST_SHOTS`, and then the survey's cost."""
        sampled = sum(isinstance(run, SamplingRun) for run in self.evidence.runs)
        if sampled < len(_FIRST_SHOTS):
            return _FIRST_SHOTS[sampled]
        return round(self._shots_per_run()) if self._survey and sampled == len(_FIRST_SHOTS) else 0

    def _sampling_is_cheaper(self) -> bool:
        """Whether a direct count would reach the precision at less cost than the remaining runs of splitting."""
        evidence, (shots, failures) = self.evidence, self.evidence.direct
        if failures >= _MIN_FAILURES_FOR_RATE and failures / shots >= _CLEARLY_COMMON:
            return True
        if not evidence.splits and not (evidence.surveys and failures >= _MIN_FAILURES_FOR_RATE):
            return False
        # A run of splitting costs double, with its direct sampling. If a check fails, expect as many runs again.
        fails_a_check = len(evidence.splits) >= MIN_RUNS and not all(check.passed for check in checks_of(evidence))
        runs = max(self._runs_needed() - len(evidence.splits), len(evidence.splits) if fails_a_check else 1)
        return self._shots_to_count() <= 2 * runs * self._shots_per_run()

    def _shots_to_count(self) -> float:
        """About how many more shots a direct count needs."""
        shots, failures = self.evidence.direct
        rate = self.evidence.by_splitting().value
        if not rate and not failures:
            return math.inf
        # While failures are few, splitting's rate serves as a prior, with the weight of one failure.
        uses_prior = rate and failures < _MIN_FAILURES_FOR_RATE
        shots_per_failure = (shots + 1 / rate) / (failures + 1) if uses_prior else shots / failures
        return max(max(self._goal.failures - failures, 0.1 * self._goal.failures) * shots_per_failure, _LEAST_SHOTS)

    def _runs_needed(self) -> float:
        """About how many runs of splitting reach the precision. The interval narrows as their square root."""
        count, ratio = len(self.evidence.splits), self.evidence.by_splitting().ratio
        if count < MIN_RUNS:
            return MIN_RUNS
        return count * min((math.log(ratio) / math.log(self._goal.precision)) ** 2, _MAX_RUNS_GROWTH)

    def _shots_per_run(self, *, as_check: bool = False) -> float:
        """How many shots can be sampled for the cost of a run of splitting, or before the first, of a survey.

        A decoder may be far slower at the higher noise of a check, so checks are timed apart. Until one has been, its
        shots are taken to cost as much as those of splitting.
        """
        runs = self.evidence.splits or self.evidence.surveys
        alike = [run for run in self.evidence.runs if isinstance(run, SamplingRun) and (run.scale > 1) == as_check]
        cost_per_shot = min(self._cost(run) / max(run.decodes, 1) for run in (alike or runs)[-_TIMED_RUNS:])
        cost = float(np.mean([self._cost(run) for run in runs]))
        return max(cost / cost_per_shot, _LEAST_SHOTS) if cost_per_shot else _LEAST_SHOTS

    def _check_is_due(self) -> bool:
        """Whether direct sampling is owed a run. After its opening runs, it gets one for each run of splitting."""
        sampled = sum(
            isinstance(each, SamplingRun | Sampling) for each in (*self.evidence.runs, *self._running.values())
        )
        opening_runs = len(_FIRST_SHOTS) + 1  # See `_shots_before_splitting`.
        return sampled - opening_runs < len(self.evidence.splits)

    def _check(self, common: dict[str, Any]) -> Work:
        """A run that checks splitting at the lowest raised scale so far, or lower once that has enough shots."""
        evidence, shots = self.evidence, round(self._shots_per_run(as_check=True))
        under_way = [work.scale for work in self._running.values() if isinstance(work, Sampling)]
        scale = min((each for each in (*evidence.counts, *under_way) if each > 1), default=None)
        if scale is None:
            scale = _scale_with_rate(evidence.splits, _FAILURES_PER_CHECK / shots)
        else:
            rate = evidence.by_splitting(scale).value
            if evidence.expected_failures(scale) + rate * self._shots_under_way(scale) >= _FAILURES_PER_CHECK:
                scale = _scale_with_rate(evidence.splits, rate / _CHECK_STEP)
        return Sampling(scale=scale, shots=shots, **common)

    def _shots_under_way(self, scale: float) -> int:
        sampling = (work for work in self._running.values() if isinstance(work, Sampling))
        return sum(work.shots for work in sampling if work.scale == scale)

    def _splits_under_way(self) -> int:
        return sum(isinstance(work, Splitting) for work in self._running.values())


def _scale_with_rate(runs: list[SplittingRun], rate: float) -> float:
    """The scale, to four figures and at least 1, at which the runs put the failure rate at `rate`."""
    # A run's first rate is itself a direct count, so a check there would test nothing.
    low, high = 1.0, min(run.scales[1] for run in runs)
    for _ in range(20):  # This many bisections are ample for four figures.
        middle = math.sqrt(low * high)
        low, high = (low, middle) if np.mean([run.rate_at(middle) for run in runs]) > rate else (middle, high)
    return float(f"{low:.4g}")


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
