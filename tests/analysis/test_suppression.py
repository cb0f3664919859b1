import numpy as np
import pytest
import sinter

from sweep_stim.analysis import Experiment, analyse_suppression
from sweep_stim.analysis.suppression import rates_of, shot_rates


def counts(per_round, *, shots=10**6, logical_qubits=1, seed=None, **metadata):
    """Statistics of 3d rounds, from the rate per round at each distance. With no seed, the expected counts."""
    random, stats = np.random.default_rng(seed), []
    for d, rate in per_round.items():
        flip = 1 - (1 - rate) ** (1 / logical_qubits)
        failing = 1 - (1 - (1 - (1 - 2 * flip) ** (3 * d)) / 2) ** logical_qubits
        errors = round(shots * failing) if seed is None else int(random.binomial(shots, failing))
        described = {"d": d, "r": 3 * d, "p": 0.001} | metadata
        stats.append(
            sinter.TaskStats(strong_id=str(described), decoder="x", json_metadata=described, shots=shots, errors=errors)
        )
    return stats


def exponential(factor, sizes=(3, 5, 7, 9), first=1e-3):
    return {d: first * factor ** (-(d - sizes[0]) / 2) for d in sizes}


def only_fit(stats, **options):
    (fit,) = analyse_suppression(stats, **options).fits.values()
    return fit


def only_problem(stats):
    report = analyse_suppression(stats)
    assert not report.fits and "Lambda [95%]" not in str(report)
    (problem,) = report.problems.values()
    return problem


@pytest.mark.parametrize("sizes", [(3, 5, 7, 9), (4, 5, 6), (4, 8, 12)])
def test_a_known_factor_is_found_whatever_the_steps_in_size(sizes):
    fit = only_fit(counts(exponential(4, sizes, 1e-2), shots=10**9, logical_qubits=3), logical_qubits=3)
    assert fit.factor.value == pytest.approx(4, rel=1e-4) and fit.p_value > 0.9
    assert fit.curve.rates[0].per_round.value == pytest.approx(1e-2, rel=1e-5)
    assert fit.curve.rates[0].per_qubit.value == pytest.approx(1 - 0.99 ** (1 / 3), rel=1e-5)
    assert fit.rate_at([sizes[0] + 2]) == pytest.approx([2.5e-3], rel=1e-3)


def test_the_size_for_a_target():
    stats = counts(exponential(10), shots=10**9, logical_qubits=3)  # 1e-3 / 3 per qubit at d = 3.
    fit = only_fit(stats, logical_qubits=3, target=1e-12)
    assert fit.target_size.value == pytest.approx(3 + 2 * np.log10(1e9 / 3), abs=0.01)
    assert (fit.target_size.low + fit.target_size.high) / 2 == pytest.approx(fit.target_size.value, abs=1e-3)
    assert (fit.size_needed, fit.extrapolated) == (21, True)
    assert "21 (an extrapolation)" in str(analyse_suppression(stats, logical_qubits=3))
    near = only_fit(stats, logical_qubits=3, target=1e-5)
    assert (near.size_needed, near.extrapolated) == (7, False)


@pytest.mark.parametrize(("shots", "target"), [(20_000, 1e-12), (10**6, 3e-4)])
def test_the_intervals_cover_the_truth(shots, target):
    runs = [counts(exponential(5), shots=shots, seed=seed) for seed in range(80)]
    fits = [fit for stats in runs for fit in analyse_suppression(stats, target=target).fits.values()]
    size = 3 + 2 * np.log(1e-3 / target) / np.log(5)
    assert len(fits) >= 76
    assert np.mean([fit.factor.low <= 5 <= fit.factor.high for fit in fits]) >= 0.9
    assert np.mean([fit.target_size.low <= size <= fit.target_size.high for fit in fits]) >= 0.9
    for name in ("factor", "target_size"):
        estimates = [getattr(fit, name) for fit in fits]
        assert 0.8 < np.mean([each.sigma for each in estimates]) / np.std([each.value for each in estimates]) < 1.5


def test_scatter_widens_the_interval():
    rates = exponential(4, (3, 5, 7))
    exact, bent = only_fit(counts(rates)), only_fit(counts(rates | {5: 1.05 * rates[5]}))
    assert 3 < bent.chi2 < 6.6 and bent.dof == 1
    assert bent.factor.sigma / exact.factor.sigma == pytest.approx(np.sqrt(bent.chi2), rel=0.03)


def test_a_size_with_no_failures_is_an_upper_bound():
    seen = counts(exponential(10, (3, 5, 7)), shots=10**5)
    report = analyse_suppression(seen + counts({13: 0}, shots=10**5))
    assert report.curves[0].rates[-1].per_round.high == pytest.approx(3e-5 / 39, rel=0.01)
    assert "< 7.68e-07" in str(report)
    (fit,) = report.fits.values()
    assert fit.dof == 1 and fit.factor.value == pytest.approx(only_fit(seen).factor.value, rel=1e-3)
    # The fit expects 27 failures here, so none at all rules it out.
    assert "not exponential" in only_problem(seen + counts({9: 0}, shots=10**6))


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        ({d: 1e-2 * d**-3 for d in (3, 5, 7, 9)}, "not exponential"),
        ({d: 1e-2 * np.exp(-(d**2) / 10) for d in (3, 5, 7, 9)}, "not exponential"),
        ({d: rate + 2e-5 for d, rate in exponential(8).items()}, "not exponential"),
        (exponential(0.8), "above the threshold"),
        (exponential(1), "above the threshold"),
        (exponential(4, (3, 5)), "Collect more sizes"),
        ({3: 1e-3, 5: 1e-4, 7: 0}, "more shots at L=7"),
        ({3: 0, 5: 0, 7: 0}, "failures at 0"),
        ({3: 0.4, 5: 0.3, 7: 0.2}, "as often as a guess"),
    ],
)
def test_other_data_get_a_message_and_no_number(rates, message):
    assert message in only_problem(counts(rates))


def test_tasks_with_the_same_metadata_are_not_added():
    stats = counts(exponential(4))
    assert "different tasks" in only_problem([*stats, stats[0].with_edits(strong_id="other")])


def test_discards_and_error_rates_are_kept_apart():
    stats = counts(exponential(4)) + counts(exponential(2), p=0.002)
    stats = [stat.with_edits(shots=stat.shots * stat.json_metadata["d"]) for stat in stats]
    stats = [stat.with_edits(discards=stat.shots - 10**6) for stat in stats]
    factors = {label: round(fit.factor.value, 1) for label, fit in analyse_suppression(stats).fits.items()}
    assert factors == {"x p=0.001": 4, "x p=0.002": 2}


@pytest.mark.parametrize(
    ("experiment", "number"),
    [(Experiment(), 3), (Experiment(noise="depolarizing", basis="both"), 3), (Experiment("open-cubic"), 1)],
)
def test_our_own_metadata_gives_the_logical_qubits(experiment, number):
    stat = sinter.TaskStats(strong_id="a", decoder="x", json_metadata=experiment.metadata(4, 4, 0.01), shots=99)
    report = analyse_suppression([stat])
    assert report.curves[0].logical_qubits == number and not report.notes


def test_what_the_metadata_lacks_is_asked_for():
    stats = counts(exponential(4))
    assert "--logical_qubits" in str(analyse_suppression(stats))
    bare = [stat.with_edits(json_metadata={"d": stat.json_metadata["d"], "p": 0.001}) for stat in stats]
    with pytest.raises(ValueError, match="--rounds_key"):
        analyse_suppression(bare)
    assert analyse_suppression(bare, rounds=9).curves[0].rates[0].per_round.value == pytest.approx(1e-3, rel=1e-3)
    with pytest.raises(ValueError, match="target"):
        analyse_suppression(stats, target=0)


@pytest.mark.parametrize(("rounds", "logical_qubits"), [(1, 1), (1, 3), (7, 1), (16, 6)])
def test_the_fit_undoes_sinters_conversion(rounds, logical_qubits):
    per_round = rates_of(4, rounds, 1000, 300, logical_qubits).per_round.value
    assert shot_rates(np.array([per_round]), np.array([rounds]), logical_qubits) == pytest.approx([0.3])


def test_the_tables_fit_in_100_columns():
    settings = {"lattice": "open-rhombic", "noise": "circuit-no-idle", "basis": "both", "schedule": "interleaved"}
    stats = counts(exponential(1500, (11, 13, 15)), shots=10**11, logical_qubits=12, note="long " * 20, **settings)
    report = analyse_suppression(stats, logical_qubits=12, target=1.25e-30)
    assert report.fits and max(map(len, str(report).split("\n\n")[0].splitlines())) <= 100
    assert all(f"{key}={value}" in str(report) for key, value in settings.items())
