"""The schedule, on made-up runs whose results and times follow from formulas."""

import numpy as np
import pytest

from sweep_stim.estimation.records import SamplingRun, SplittingRun, SurveyRun
from sweep_stim.estimation.result import Evidence, best_interval
from sweep_stim.estimation.runs import Sampling, Survey
from sweep_stim.estimation.schedule import Goal, Schedule

TOP = 100.0  # The scale at which one shot in 100 fails.


def rate_at(scale):
    return 0.01 * (scale / TOP) ** 4


def perform(work, seconds_per_shot, rng, start=TOP):
    if isinstance(work, Sampling):
        failures, seconds = (
            int(rng.binomial(work.shots, rate_at(work.scale))),
            work.shots * seconds_per_shot(work.scale),
        )
        common = {"seed": work.seed, "decodes": work.shots, "seconds": seconds}
        return SamplingRun(scale=work.scale, shots=work.shots, failures=failures, **common)
    common = {"seed": work.seed, "decodes": 30_000, "seconds": 30_000 * seconds_per_shot(TOP)}
    if isinstance(work, Survey):
        return SurveyRun(scale=start, rate=rate_at(start), **common)
    scales = [start, 0.8 * start, 1.0]
    rates = [rate_at(scale) * rng.uniform(0.8, 1.2) for scale in scales]
    shares = {"largest_family": 0.1, "light_rate": 0.0, "light_rate_by_splitting": 0.0}
    return SplittingRun(scales=scales, rates=rates, **shares, **common)


@pytest.mark.parametrize("power", [0, 1, 2])
def test_the_checks_take_about_as_long_as_splitting_however_the_decoder_slows_down_with_noise(power):
    evidence, rng = Evidence(), np.random.default_rng(power)
    schedule = Schedule(Goal(1.5, 1e9, 32), evidence)
    while work := schedule.next_work():
        schedule.record(perform(work, lambda scale: 1e-3 * (scale / TOP) ** power, rng))
    checking = sum(run.seconds for run in evidence.runs if isinstance(run, SamplingRun) and run.scale > 1)
    assert 0.5 < checking / sum(run.seconds for run in evidence.splits) < 1.5
    method, interval, _ = best_interval(evidence)
    assert method == "splitting" and interval.low < rate_at(1) < interval.high


@pytest.mark.parametrize("start", [40.0, 39.9996, 45.00049])
def test_the_checks_lie_below_the_start_of_the_runs_even_if_that_is_low(start):
    evidence, rng = Evidence(), np.random.default_rng(1)
    schedule = Schedule(Goal(1.5, 1e4, 32), evidence)
    while work := schedule.next_work():
        schedule.record(perform(work, lambda scale: 1e-3, rng, start))
    assert 1 < max(evidence.counts) < 0.9 * start
    assert best_interval(evidence)[1] is not None and len(evidence.splits) < 50
