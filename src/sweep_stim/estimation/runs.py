"""The independent pieces of work that make up an estimate, and the record that each leaves."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import time
from dataclasses import dataclass

import numpy as np

from sweep_stim.estimation.decoding import Decoding, OutOfTime
from sweep_stim.estimation.light_sets import (
    find_light_sets,
    lightest_failing_set,
    lightest_of_sets,
    rate_among,
    rate_with_light_sets,
)
from sweep_stim.estimation.records import Run, SamplingRun, SplittingRun, SurveyRun, UnfinishedRun
from sweep_stim.estimation.splitting import (
    failing_shots,
    interpolated,
)
from sweep_stim.estimation.strata import NoStart, plan_strata, split_strata
from sweep_stim.estimation.strikes import Shots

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

    def run(self, decoding: Decoding, rng: np.random.Generator) -> Run:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class Sampling(Work):
    """Counts the failures among shots at one scale. Out of time, it returns what it has counted."""

    scale: float
    shots: int

    def run(self, decoding: Decoding, rng: np.random.Generator) -> Run:
        shots, failures, kept = 0, 0, []
        with contextlib.suppress(OutOfTime):
            for size, failing in failing_shots(decoding, self.scale, self.shots, rng):
                if failures < _KEPT_FAILURES:
                    kept.append(failing)
                shots, failures = shots + size, failures + failing.size
        if not shots:
            raise OutOfTime
        lightest = lightest_failing_set(decoding, Shots.stack(kept), rng)
        return SamplingRun(scale=self.scale, shots=shots, failures=failures, lightest=lightest)


@dataclass(frozen=True, kw_only=True)
class Survey(Work):
    """Plans the runs of splitting, to take `seconds_per_run` at most, and finds the light sets that check them."""

    population: int
    seconds_per_run: float

    def run(self, decoding: Decoding, rng: np.random.Generator) -> Run:
        sets = find_light_sets(decoding, rng)
        lightest = lightest_of_sets(decoding, sets, rng)
        try:
            strata = plan_strata(decoding, self.population, self.seconds_per_run, rng)
        except NoStart as no_start:
            return SurveyRun(scale=None, rate=None, unreached=str(no_start), lightest=lightest)
        scale, rate = min((each.plan.levels[0].scale, each.plan.rates[0]) for each in strata)
        return SurveyRun(scale=scale, rate=rate, strata=strata, light_sets=sets, lightest=lightest)


@dataclass(frozen=True, kw_only=True)
class Splitting(Work):
    """One run of splitting, from what a survey found."""

    survey: SurveyRun
    population: int

    def run(self, decoding: Decoding, rng: np.random.Generator) -> Run:
        sets, descents = self.survey.light_sets, split_strata(decoding, self.survey.strata, rng)
        assert sets is not None
        scales = min((each.scales for each in descents), key=max)  # Every stratum has passed through these.
        rates = [sum(interpolated(each.scales, each.rates, scale) for each in descents) for scale in scales]
        return SplittingRun(
            scales=_rounded(scales),
            rates=_rounded(rates),
            largest_family=round(max(each.largest_family for each in descents) / rates[-1], 4) if rates[-1] else 0.0,
            light_rate=rate_with_light_sets(decoding, sets, rng),
            light_rate_by_splitting=sum(rate_among(decoding.noise, each, sets) for each in descents),
            num_strata=len(descents),
            lightest=lightest_failing_set(decoding, Shots.stack([each.last.shots for each in descents]), rng),
        )


def perform(decoding: Decoding, work: Work) -> Run:
    """Runs the work within its time, and adds its seed and its cost to the record."""
    start, decodes = time.monotonic(), decoding.decodes
    decoding.deadline = start + work.seconds
    try:
        run = work.run(decoding, np.random.default_rng(work.seed))
    except OutOfTime:
        run = UnfinishedRun()
    seconds = math.ceil(1000 * (time.monotonic() - start)) / 1000
    return dataclasses.replace(run, seed=work.seed, decodes=decoding.decodes - decodes, seconds=seconds)


def _rounded(values: list[float]) -> list[float]:
    """The values to six figures, which are all that are worth storing."""
    return [float(f"{value:.6g}") for value in values]
