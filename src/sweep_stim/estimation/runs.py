"""The independent pieces of work that make up an estimate, and the record that each leaves."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweep_stim._base.ragged import Ragged
from sweep_stim.estimation.light_sets import find_light_sets, rate_with_light_sets, share_with_light_sets
from sweep_stim.estimation.lightest import lightest_failing_set
from sweep_stim.estimation.records import Run, SamplingRun, SplittingRun, SurveyRun, UnfinishedRun
from sweep_stim.estimation.sampling import failing_shots, find_start
from sweep_stim.estimation.splitting import Plan, plan_levels, run_to_planning_ratio, split, starting_lower
from sweep_stim.estimation.strikes import Shots
from sweep_stim.estimation.trial import OutOfTime, Trial

_KEPT_FAILURES = 64  # A sampling run keeps about this many failing shots, to search them for a light failing set.


@dataclass(frozen=True, kw_only=True)
class Work:
    """What to run.

    Attributes:
        seed: The seed of all the run's random numbers.
        seconds: The run is given up after this long.
    """

    seed: int
    seconds: float

    def perform(self, trial: Trial) -> Run:
        start, decodes = time.monotonic(), trial.decodes
        trial.deadline = start + self.seconds
        try:
            run = self._perform(trial, np.random.default_rng(self.seed))
        except OutOfTime:
            run = UnfinishedRun()
        seconds = math.ceil(1000 * (time.monotonic() - start)) / 1000
        return dataclasses.replace(run, seed=self.seed, decodes=trial.decodes - decodes, seconds=seconds)

    def _perform(self, trial: Trial, rng: np.random.Generator) -> Run:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class Sampling(Work):
    """Counts the failures among shots at one scale. Out of time, it returns what it has counted."""

    scale: float
    shots: int

    def _perform(self, trial: Trial, rng: np.random.Generator) -> Run:
        shots, failures, kept = 0, 0, []
        with contextlib.suppress(OutOfTime):
            for size, failing in failing_shots(trial, self.scale, self.shots, rng):
                if failures < _KEPT_FAILURES:
                    kept.append(failing)
                shots, failures = shots + size, failures + failing.size
        if not shots:
            raise OutOfTime
        lightest = lightest_failing_set(trial, Shots.stack(kept), rng)
        return SamplingRun(scale=self.scale, shots=shots, failures=failures, lightest=lightest)


@dataclass(frozen=True, kw_only=True)
class Survey(Work):
    """Finds where splitting can start, its levels, and the light failing sets that it must account for.

    Attributes:
        seconds_per_run: How long a run of splitting may take. If its levels need less, it starts at a lower scale,
            and spends up to half of its time on sampling its first failing shots there.
    """

    population: int
    seconds_per_run: float

    def _perform(self, trial: Trial, rng: np.random.Generator) -> Run:
        sets = find_light_sets(trial, rng)
        start = find_start(trial, rng)
        levels, rates = self._plan(trial, *start, rng) if start else ([], [])
        scale, rate = (levels[0].scale, rates[0]) if start else (None, None)
        lightest = lightest_failing_set(trial, trial.noise.with_errors(sets), rng)
        return SurveyRun(scale=scale, rate=rate, levels=levels, light_sets=sets.lists(), lightest=lightest)

    def _plan(self, trial: Trial, scale: float, rate: float, rng: np.random.Generator) -> Plan:
        start = time.monotonic()
        plan = plan_levels(trial, scale, rate, self.population, rng)
        descent_seconds = (time.monotonic() - start) * run_to_planning_ratio(plan)
        spare_seconds = min(descent_seconds, self.seconds_per_run - descent_seconds)
        return starting_lower(trial, plan, self.population, spare_seconds, rng)


@dataclass(frozen=True, kw_only=True)
class Splitting(Work):
    """One run of splitting, from what a survey found."""

    survey: SurveyRun
    population: int

    def _perform(self, trial: Trial, rng: np.random.Generator) -> Run:
        assert self.survey.rate
        descent = split(trial, self.survey.levels, self.survey.rate, self.population, rng)
        last, rate, sets = descent.last, descent.rates[-1], Ragged.from_lists(self.survey.light_sets)
        families: Any = np.bincount(last.families, last.weights)
        return SplittingRun(
            scales=_rounded(descent.scales),
            rates=_rounded(descent.rates),
            largest_family=round(float(families.max() / families.sum()), 4) if rate else 0.0,
            light_rate=rate_with_light_sets(trial, sets, rng),
            light_rate_by_splitting=rate * share_with_light_sets(trial.noise, last, sets),
            lightest=lightest_failing_set(trial, last.shots, rng),
        )


def _rounded(values: list[float]) -> list[float]:
    """The values to six figures, which are all that are worth storing."""
    return [float(f"{value:.6g}") for value in values]
