"""Whole estimates against rates that are known. Each must hold with any seed, so the intervals get some room."""

import re

import numpy as np
import pytest
import sinter
import stim
from helpers import circuit, sample
from truths import (
    MajorityVote,
    bacon_shor_memory,
    exact_rate,
    independent_codes,
    repetition_model,
    repetition_rate,
    with_bursts,
    with_uneven_rates,
)

import sweep_stim
from sweep_stim import FusedSampler
from sweep_stim.estimation.decoding import Decoding
from sweep_stim.estimation.strata import plan_strata


def estimate(source, decoder="greedy-sweep", **options):
    return sweep_stim.estimate_failure_rate(source, decoder, **{"population": 64, "progress": False, **options})


def is_near(found, truth, precision=2):
    """Whether there is a number, with the truth within twice its interval."""
    assert found.rate is not None, found.problem
    return found.low**2 / found.rate <= truth <= found.high**2 / found.rate and found.high / found.low <= precision


def light_rate_that_withholds(found):
    """The rate of the light sets, whose check must be the reason why there is no number."""
    failed = [check for check in found.checks if not check.passed]
    assert found.rate is None and [check.name for check in failed] == ["light sets"]
    return float(re.search(r"at a rate of (\S+),", failed[0].finding)[1])


@pytest.mark.parametrize("name", ["greedy-sweep", "sweep-fused:t_max=4"])
def test_the_sum_over_all_errors_of_a_small_code(name):
    dem = with_uneven_rates(circuit("square", (4, 5), 1, 0.001), 5e-5, 1e-4)
    truth = exact_rate(dem, name.replace("-fused", ""), fail_counts="fused" in name)
    found = estimate(dem, name, seed=1, precision=2)
    assert found.method == "splitting" and is_near(found, truth)
    if "fused" in name:
        assert truth > 10 * exact_rate(dem, name.replace("-fused", ""))
    else:
        assert truth < 1e-15


def test_the_closed_form_of_a_repetition_code_with_pymatching():
    built = stim.Circuit.generated(
        "repetition_code:memory", distance=7, rounds=1, before_round_data_depolarization=1.5e-4
    )
    found = estimate(built, sinter.BUILT_IN_DECODERS["pymatching"], seed=1)
    assert is_near(found, repetition_rate(7, 1e-4)) and len(found.lightest_failing_set) == 4
    assert len(built.explain_detector_error_model_errors(dem_filter=found.lightest_failing_set)) == 4


def test_a_direct_count_of_a_decoder_that_more_noise_can_put_right():
    built = circuit("cubic", 3, 3, 0.004)
    count = sweep_stim.count_failures(built, "majority-sweep", shots=10**8, max_failures=150, seed=1, progress=False)
    found = estimate(built, "majority-sweep", seed=1, precision=1.6, population=32)
    assert found.method == "splitting" and is_near(found, count.rate)


def test_the_intervals_cover_the_truth():
    model, decoder, truth = repetition_model(7, 0.008), MajorityVote(7), repetition_rate(7, 0.008)
    found = [estimate(model, decoder, seed=seed, population=24, precision=2) for seed in range(20)]
    assert sum(each.rate is not None and each.low <= truth <= each.high for each in found) >= 16
    assert np.mean([each.rate for each in found if each.rate]) == pytest.approx(truth, rel=0.12, abs=0)


@pytest.mark.parametrize(("distance", "p"), [(1, 1e-12), (3, 1e-7), (5, 1e-5)])
def test_a_planted_light_failure_of_rare_errors_withholds_the_number(distance, p):
    dem = repetition_model(11, 0.001) + repetition_model(distance, p, first_detector=10)
    planted, usual = repetition_rate(distance, p), repetition_rate(11, 0.001)
    assert planted > 10 * usual
    found = estimate(dem, "pymatching", seed=1, population=32, precision=3)
    assert 0.1 < light_rate_that_withholds(found) / planted < 1.05  # A chain is only one of the failing sets.
    assert [error.args_copy()[0] for error in found.lightest_failing_set] == pytest.approx(
        [p] * (distance // 2 + 1), abs=0
    )


def test_thousands_of_light_sets_all_count():
    model, from_bursts = with_bursts(17, 0.01, 3.5e-18)
    assert from_bursts + repetition_rate(17, 0.01) == pytest.approx(1.01e-13, rel=0.01, abs=0)
    found = estimate(model, MajorityVote(17), seed=1, population=32, precision=3)
    assert light_rate_that_withholds(found) == pytest.approx(from_bursts, rel=0.02, abs=0)


UNLIKE_OBSERVABLES = {
    "two codes": independent_codes((21, 0.01, "L0"), (13, 0.0016, "L1")),
    "three codes": independent_codes((9, 0.01, "L1"), (5, 0.0011, "L9"), (3, 6.5e-5, "L0")),
    "no observable of its own": independent_codes((7, 0.01, "L0 L1"), (3, 0.0004, "L1")),
    "a copy of an observable": independent_codes((7, 0.01, "L0 L2"), (3, 0.0004, "L1")),
    "a negligible code": independent_codes((5, 0.003, "L0"), (7, 0.001, "L1")),
    "both bases": bacon_shor_memory(5, 9, 1.2e-4, 0.002),
}


@pytest.mark.parametrize("name", UNLIKE_OBSERVABLES)
def test_failures_that_are_rare_at_high_noise_are_followed_by_their_observables(name):
    source, truth = UNLIKE_OBSERVABLES[name]
    found = estimate(source, "pymatching", seed=1, population=16, precision=1.7)
    assert found.method == "splitting" and is_near(found, truth)


@pytest.mark.parametrize(("second_code", "is_followed"), [((31, 0.003), False), ((3, 0.0003), True)])
def test_a_stratum_is_left_out_only_if_it_cannot_matter(second_code, is_followed):
    source, truth = independent_codes((7, 0.01, "L0"), (*second_code, "L1"))
    strata = plan_strata(Decoding(source, "pymatching"), 32, 0, np.random.default_rng(1))
    assert len(strata) == 1 + is_followed and all(each.plan.levels[-1].lower == 1 for each in strata)
    assert is_near(estimate(source, "pymatching", seed=1, population=16, precision=1.7), truth)


def test_failures_of_one_observable_that_cannot_be_followed_withhold_the_number():
    found = estimate(independent_codes((41, 0.01, "L0"), (13, 1e-6, "L1"))[0], "pymatching", seed=1, population=16)
    assert found.rate is None and "Failures that get L1 wrong" in found.problem


def test_a_fused_sampler_is_estimated_as_its_name_is():
    built = circuit("cubic", 3, 3, 0.03)
    by_name, given = (estimate(built, each, seed=1) for each in ("sweep-fused:t_max=2", FusedSampler("sweep", t_max=2)))
    assert given.rate == by_name.rate > 1.5 * estimate(built, "sweep:t_max=2", seed=1).rate


def test_a_floor_in_the_decoder_is_found():
    faults = 0b11 << 1 | 0b11 << 8  # The syndrome of two errors that lie far apart.
    found = estimate(repetition_model(13, 0.001), MajorityVote(13, [faults]), seed=1, precision=3)
    assert is_near(found, 1e-6, precision=3)
    assert len(found.lightest_failing_set) == 2


def test_common_failures_are_counted():
    built = circuit("cubic", 3, 3, 0.03)
    events, flips = sample(built, 40_000)[:2]
    decoder = sweep_stim.compile_decoder_for_dem(built.detector_error_model())
    found = estimate(built, seed=1, precision=1.2)
    assert (found.method, found.runs, found.checks, found.rate) == ("sampling", 0, (), found.failures / found.shots)
    assert found.rate == pytest.approx((decoder.decode_batch(events) != flips).any(axis=1).mean(), rel=0.25)

    # The lightest set fails, and none of its errors is needless.
    effects = np.zeros((len(found.lightest_failing_set), built.num_detectors + built.num_observables), np.uint8)
    for row, error in zip(effects, found.lightest_failing_set, strict=True):
        row[[each.val + built.num_detectors * each.is_logical_observable_id() for each in error.targets_copy()]] = 1
    shots = np.vstack([0 * effects[0], effects]) ^ np.bitwise_xor.reduce(effects)
    wrong = (decoder.decode_batch(shots[:, : built.num_detectors]) != shots[:, built.num_detectors :]).any(axis=1)
    assert wrong.tolist() == [True] + [False] * len(effects)


def test_a_seed_repeats_an_estimate():
    first, again, other = (
        estimate(repetition_model(5, 0.003), MajorityVote(5), seed=seed, precision=3) for seed in (1, 1, 2)
    )
    assert first == again and first.rate != other.rate


def test_too_little_time_gives_no_number():
    found = estimate(circuit("cubic", 6, 6, 0.005), "majority-sweep", max_seconds=0.05)
    assert (found.rate, found.low, found.high) == (None, None, None)
    assert "Raise max_seconds" in found.problem and "No failure rate" in str(found)


def test_a_decoder_that_never_fails_gives_no_number():
    found = estimate(stim.DetectorErrorModel("error(0.01) D0 L0"), "pymatching")
    assert found.rate is None and "nowhere to start" in found.problem and found.lightest_failing_set is None


class ThroughFiles(sinter.Decoder):
    def decode_via_files(self, *, num_shots, obs_predictions_b8_out_path, **_):
        obs_predictions_b8_out_path.write_bytes(bytes(num_shots))


def test_a_decoder_that_works_through_files():
    assert estimate(repetition_model(3, 0.2), ThroughFiles(), seed=1).rate == pytest.approx(0.2, rel=0.25)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (circuit(size=3, erasure=0.5), {}, "no exact model"),
        (circuit(size=3, p=0), {}, "Add noise"),
        (stim.Circuit("X_ERROR(0.1) 0\nM 0\nDETECTOR rec[-1]"), {}, "no observable"),
        (repetition_model(3, 0.5), {}, "under 0.5"),
        ("memory.stim", {}, "from_file"),
        (circuit(size=3), {"decoder": "mwpm-fused"}, "no decoder"),
        (circuit(size=3), {"decoder": "pymatching"}, "more than two detectors"),
        (circuit(size=3), {"decoder": sinter.Sampler}, "must be a name"),
        (circuit(size=3), {"decoder": FusedSampler("tiered-sweep", discard_below=1)}, "discards"),
        (circuit(size=3, p=0.1), {"decoder": sweep_stim.SinterDecoder("sweep", discard_on_fail=True)}, "discards"),
        (circuit(size=3), {"precision": 0.1}, "high end over its low end"),
        (circuit(size=3), {"max_seconds": 0}, "max_seconds"),
        (circuit(size=3), {"population": 2}, "population"),
        (circuit(size=3), {"seed": -1}, "seed"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(source, options, message):
    with pytest.raises(ValueError, match=message):
        estimate(source, **options)
