import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest
import stim
from truths import MajorityVote, repetition_model, repetition_rate

from sweep_stim._base.arrays import unpack
from sweep_stim._base.ragged import Ragged
from sweep_stim.estimation.decoding import Decoding
from sweep_stim.estimation.light_sets import rate_with_light_sets
from sweep_stim.estimation.records import SamplingRun, SplittingRun
from sweep_stim.estimation.result import Evidence, best_interval, checks_of
from sweep_stim.estimation.splitting import Level, plan_levels, split, starting_lower
from sweep_stim.estimation.strikes import PoissonNoise

MODEL = stim.DetectorErrorModel("""
    error(0.3) D0
    error(0.02) D0 D1 D2 D3 D9 L1
    error(0.1) D1 ^ D9
    error(0.05) L0
    error(0.2) D0 D9 L9
""")


@pytest.mark.parametrize("change", ["none", "thinned", "redrawn", "moved"])
def test_every_change_leaves_the_models_own_noise(change):
    noise, rng, count = PoissonNoise(MODEL), np.random.default_rng(1), 100_000
    shots = noise.sample(count, 4 if change == "thinned" else 1, rng)
    if change == "thinned":
        shots = noise.varied(shots, rng, drop=0.75)
    for _ in range(5):
        if change == "redrawn":
            shots = noise.varied(shots, rng, drop=0.4, add=0.4)
        if change == "moved":
            shots = noise.moved(shots, 0.5, rng)
    occurs = shots.errors().matrix(5).toarray()
    assert sorted(noise.probabilities) == pytest.approx([0.02, 0.05, 0.1, 0.2, 0.3])
    together = np.outer(noise.probabilities, noise.probabilities)
    np.fill_diagonal(together, noise.probabilities)
    assert (np.abs(occurs.T @ occurs - count * together) < 5.5 * np.sqrt(count * together)).all()

    listed = stim.DetectorErrorModel(noise.as_model(np.arange(5)))
    events, flips, _ = listed.compile_sampler().sample(count, recorded_errors_to_replay=occurs.astype(bool))
    assert (unpack(shots.events, 10) == events).all() and (unpack(shots.flips, 10) == flips).all()


def test_a_run_is_unbiased_even_if_tiny_and_if_more_noise_often_cures_a_failure():
    """The decoder fails on two given errors together, and nearly any third puts it right."""
    p, rng = 0.01, np.random.default_rng(1)
    decoding = Decoding(repetition_model(9, p), MajorityVote(9, [0b11011]))
    levels = [Level(scale, scale / 2, 0.3, 0.3) for scale in (8, 4, 2)]
    rates = [split(decoding, levels, 0.01, 8, rng).rates[-1] for _ in range(150)]
    truth = repetition_rate(9, p) + p**2 * (1 - p) ** 7
    assert np.mean(rates) == pytest.approx(truth, abs=5 * np.std(rates) / len(rates) ** 0.5)
    assert np.std(rates) < truth


@pytest.mark.parametrize("shots", [0, 50_000, 300_000])
def test_runs_start_as_low_as_the_time_for_sampling_allows(shots, monkeypatch):
    decoding, rng, size = Decoding(repetition_model(7, 0.001), MajorityVote(7)), np.random.default_rng(shots), 64
    monkeypatch.setattr("sweep_stim.estimation.splitting.time", SimpleNamespace(monotonic=lambda: decoding.decodes))

    def truth(scale):
        return repetition_rate(7, (1 - (1 - 0.002) ** scale) / 2)

    plan = plan_levels(decoding, 160, truth(160), size, rng)
    assert all(1 / 10 < rate / truth(level.scale) < 10 for level, rate in zip(*plan[:2], strict=True))
    levels, rates, _ = starting_lower(decoding, plan, size, shots, rng)
    dropped = sum(size / rate <= shots for rate in plan.rates[1:])
    assert levels == plan.levels[dropped:] and (dropped > 0) == (shots > 0)
    found = [split(decoding, levels, rates[0], size, rng).rates[-1] for _ in range(20)]
    assert np.mean(found) == pytest.approx(truth(1), rel=0.35, abs=0)


def test_light_sets_that_overlap_count_each_shot_once():
    decoding = Decoding(repetition_model(3, 0.3), MajorityVote(3))
    pairs, rng = Ragged.from_lists([[0, 1], [0, 2], [1, 2]]), np.random.default_rng(1)
    found = np.mean([rate_with_light_sets(decoding, pairs, rng) for _ in range(10)])
    assert found == pytest.approx(repetition_rate(3, 0.3), rel=0.03)


def runs(count=16, **changes):
    """Runs near 1e-12 at scale 1 and 1e-4 at scale 100, and so 1e-5 at the scale of `check`."""
    usual = {"scales": [100, 1], "largest_family": 0.5, "light_rate": 0, "light_rate_by_splitting": 0}
    return [SplittingRun(rates=[1e-4 * x, 1e-12 * x], **usual | changes) for x in np.linspace(0.8, 1.2, count)]


def check(failures, shots=3_000_000):
    return SamplingRun(scale=10**1.75, shots=shots, failures=failures)


@pytest.mark.parametrize(
    ("evidence", "failed"),
    [
        ([*runs(), check(30)], []),
        ([*runs(15), check(30)], ["runs"]),
        ([*runs(), check(70)], ["direct sampling"]),
        ([*runs(), check(8)], ["direct sampling"]),
        ([*runs(), check(3, shots=300_000)], ["direct sampling"]),
        ([*runs(), check(30), SamplingRun(scale=1, shots=10**4, failures=1)], ["direct sampling"]),
        ([*runs(), check(30), dataclasses.replace(runs()[0], rates=[1e-4, 6e-12])], ["largest run"]),
        ([*runs(), check(30), dataclasses.replace(runs(largest_family=1)[0], rates=[1e-4, 4e-12])], ["largest family"]),
        ([*runs(light_rate=1e-13), check(30)], ["light sets"]),
        ([*runs(light_rate=1.5e-12, light_rate_by_splitting=9e-13), check(30)], ["light sets"]),
        ([*runs(light_rate=1e-13, light_rate_by_splitting=9e-14), check(30)], []),
    ],
)
def test_each_check_withholds_the_number(evidence, failed):
    checks = checks_of(Evidence(evidence))
    assert [each.name for each in checks if not each.passed] == failed
    assert all(bool(each.advice) != each.passed for each in checks)
    assert (best_interval(Evidence(evidence))[1] is None) == bool(failed)


def test_a_count_is_compared_only_with_the_runs_that_started_above_it():
    started_lower = [dataclasses.replace(run, scales=[10, 1], rates=[1e-8, run.rates[-1]]) for run in runs(160)]
    evidence = Evidence([*runs(), check(30), *started_lower])
    assert evidence.by_splitting(check(30).scale).value == pytest.approx(1e-5)
    assert all(each.passed for each in checks_of(evidence))


def test_the_interval_covers_the_mean_of_skewed_runs():
    rng, covered = np.random.default_rng(1), 0
    for rates in rng.lognormal(-0.5, 1, (500, 16)):
        evidence = Evidence(dataclasses.replace(runs(1)[0], rates=[1, 1e-9 * rate]) for rate in rates)
        covered += evidence.by_splitting().low <= 1e-9 <= evidence.by_splitting().high
    assert covered >= 0.92 * 500
