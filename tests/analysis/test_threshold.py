import itertools
from pathlib import Path

import numpy as np
import pytest
import sinter
from scipy.optimize import curve_fit
from scipy.special import expit, logit, ndtr

from sweep_stim.analysis import (
    Curves,
    Estimate,
    NotEnoughData,
    Threshold,
    analyse,
    fit_sustainable,
    fit_threshold,
    group_curves,
    plot_thresholds,
)


def synthetic(threshold=0.02, *, seed=0, sizes=(6, 8, 12), span=(0.88, 1.12), shots=3000, **metadata):
    """Failure rates that follow finite-size scaling with nu = 1.25, though not the fit's own curve."""
    random, stats = np.random.default_rng(seed), []
    for size, p in itertools.product(sizes, threshold * np.linspace(*span, 8)):
        rate = 0.875 / (1 + np.exp(-2.2 * (p / threshold - 1) * size**0.8 + 0.5))
        described = {"L": size, "p": p} | {
            key: value(size, p) if callable(value) else value for key, value in metadata.items()
        }
        errors = int(random.binomial(shots, rate))
        stats.append(
            sinter.TaskStats(strong_id=str(described), decoder="d", json_metadata=described, shots=shots, errors=errors)
        )
    return stats


def test_the_intervals_cover_the_true_threshold():
    fits = [fit_threshold(*group_curves(synthetic(seed=seed))) for seed in range(60)]
    assert sum(fit.p.low <= 0.02 <= fit.p.high for fit in fits) >= 52
    assert sum(fit.nu.low <= 1.25 <= fit.nu.high for fit in fits) >= 50
    assert 0.6 < np.mean([fit.p.sigma for fit in fits]) / np.std([fit.p.value for fit in fits]) < 1.6
    assert all(fit.dof == fit.fitted.sum() - 5 for fit in fits)
    assert 0.3 < np.mean([fit.p_value for fit in fits]) < 0.7


def test_the_intervals_cover_the_true_sustainable_threshold():
    covered = np.zeros(2)
    for seed in range(15):
        stats = [
            stat
            for n in (1, 4, 16, 64, 256)
            for stat in synthetic(0.01 + 0.07 * n**-0.85, seed=1000 * seed + n, rounds=n)
        ]
        fit = fit_sustainable([fit_threshold(curves) for curves in group_curves(stats)])
        covered += [fit.p_sus.low <= 0.01 <= fit.p_sus.high, fit.gamma.low <= 0.85 <= fit.gamma.high]
        assert fit.p_sus.sigma < 3e-4
    assert covered.min() >= 12


def test_the_interval_is_that_of_scipys_fit_of_all_five_parameters():
    fit = fit_threshold(*group_curves(synthetic()))
    sizes, p, shots, errors = (getattr(fit.curves, name)[fit.fitted] for name in ("sizes", "p", "shots", "errors"))
    rate = (errors + 0.5) / (shots + 1)

    def scaling(p, threshold, exponent, *coefficients):
        return np.polyval(coefficients, (p / threshold - 1) * sizes**exponent)

    sigma = 1 / np.sqrt(shots * rate * (1 - rate))
    best, covariance = curve_fit(scaling, p, logit(rate), [0.02, 0.8, 0, 1, 0], sigma, absolute_sigma=True)
    margins = 1.96 * fit.widening * np.sqrt(np.diag(covariance))
    assert (fit.p.value, 1 / fit.nu.value) == pytest.approx(best[:2], rel=1e-3)
    # One side is stretched to reach the second fit's crossing.
    assert min(fit.p.value - fit.p.low, fit.p.high - fit.p.value) == pytest.approx(margins[0], rel=0.01)
    assert 1 / fit.nu.low - 1 / fit.nu.value == pytest.approx(margins[1], rel=0.01)


def test_resamples_and_seed_are_accepted_and_change_nothing():
    (curves,), thresholds = group_curves(synthetic()), thresholds_at((1, 4, 16, 64), lambda n: 0.02 + 0.12 * n**-0.8)
    assert fit_threshold(curves, resamples=10, seed=1).p == fit_threshold(curves).p
    assert fit_sustainable(thresholds, resamples=10, seed=1).gamma == fit_sustainable(thresholds).gamma


def test_a_drifting_crossing_is_flagged():
    stats = [stat for size in (6, 8, 12) for stat in synthetic(sizes=[size], shots=30000, seed=size)]
    stats = [stat.with_edits(errors=int(stat.errors * 1.1)) if stat.json_metadata["L"] == 8 else stat for stat in stats]
    report = analyse(stats)
    assert report.thresholds[0].p_value < 0.01 and "drifts" in str(report)


@pytest.mark.parametrize(
    ("stats", "message"),
    [
        (synthetic(span=(0.7, 0.95)), "Collect at p above 0.019"),
        (synthetic(span=(1.05, 1.3)), "Collect at p below 0.021"),
        (synthetic(shots=5), "more shots"),
        (synthetic(sizes=(6, 8)), "at least 3 sizes.*L=12"),
        (synthetic()[::3], "at least 4 error rates"),
    ],
)
def test_data_that_give_no_threshold_give_advice(stats, message):
    with pytest.raises(NotEnoughData, match=message):
        fit_threshold(*group_curves(stats))
    assert not analyse(stats).thresholds


def test_missing_metadata_and_too_few_rounds():
    with pytest.raises(ValueError, match=r"has no size.*--size_key"):
        analyse([stat.with_edits(json_metadata={"path": "a.stim"}) for stat in synthetic()])
    assert "--rounds" in str(analyse(synthetic(rounds=1) + synthetic(rounds=2)))


def test_experiments_are_kept_apart_but_derived_metadata_does_not_split_them():
    derived = {"q": lambda size, p: p, "rounds": lambda size, p: size, "path": lambda size, p: f"{size},{p}"}
    stats = synthetic(lattice="a", **derived) + synthetic(0.03, sizes=(5, 7, 9), lattice="b", **derived)
    assert [round(fit.p.value, 3) for fit in analyse(stats).thresholds] == [0.02, 0.03]


def test_metadata_is_drawn_as_text(tmp_path):
    stats = [stat for n in (1, 2) for stat in synthetic(rounds=n, note='$\\bad, "x"$')]
    figure = plot_thresholds(analyse(stats))
    figure.savefig(tmp_path / "figure.png")  # Matplotlib would fail here if it read the note as mathematics.
    assert '\\$\\bad, "x"\\$' in figure.legends[0].get_texts()[0].get_text()


# Failure rates with a threshold of 2%, given p / p_th and L. None is the fit's own form.
SHAPES = {
    "logistic": lambda ratio, size: expit(1.5 * (ratio - 1) * size - 0.5),
    "normal": lambda ratio, size: ndtr((ratio - 1) * size**0.8 - 0.6),
    "scaling in log p": lambda ratio, size: -np.expm1(-0.3 * ratio ** (0.8 * size**1.1)),
    "no scaling": lambda ratio, size: -np.expm1(-0.2 * ratio ** ((size + 1) / 2)),
}


def curves_on(rates, shape, random, *, plateau=0.875, sizes=(6, 8, 12), shots=20_000):
    size, p = (axis.ravel() for axis in np.meshgrid(np.array(sizes, float), rates, indexing="ij"))
    counts = np.full(len(p), shots)
    return Curves("d", None, {}, size, p, counts, random.binomial(counts, plateau * SHAPES[shape](p / 0.02, size)))


@pytest.mark.parametrize(
    ("ratio", "below", "above", "least_fitted"),
    [(1.04, 4, 4, 45), (1.12, 4, 4, 36), (1.3, 3, 3, 6), (1.06, 6, 1, 30), (1.06, 1, 6, 30), (1.1, 2, 14, 30)],
    ids=["fine", "coarse", "very coarse", "mostly below", "mostly above", "saturated"],
)
def test_on_any_grid_the_interval_covers_the_truth_or_there_is_no_number(ratio, below, above, least_fitted):
    random, fits = np.random.default_rng(1), []
    for shape, plateau, _ in itertools.product(SHAPES, (0.5, 0.875, 1), range(4)):
        rates = 0.02 * ratio ** (np.arange(-below, above) + random.uniform(0.2, 0.8))
        try:
            fits.append(fit_threshold(curves_on(rates, shape, random, plateau=plateau)).p)
        except NotEnoughData as problem:
            assert "Collect" in str(problem)
    assert len(fits) >= least_fitted
    assert sum(not fit.low <= 0.02 <= fit.high for fit in fits) <= len(fits) / 12
    assert all(abs(fit.value / 0.02 - 1) < 0.04 for fit in fits)


def test_a_coarse_grid_gets_the_error_rates_that_give_the_threshold():
    random, rates = np.random.default_rng(0), np.geomspace(0.005, 0.08, 10)
    with pytest.raises(NotEnoughData, match="too far apart") as refusal:
        fit_threshold(curves_on(rates, "logistic", random, sizes=(12, 16, 24)))
    assert "sizes" not in str(refusal.value) and "0.0184, 0.0196, 0.0209, 0.0221" in str(refusal.value)
    fit = fit_threshold(curves_on(np.sort([*rates, *refusal.value.rates]), "logistic", random, sizes=(12, 16, 24)))
    assert fit.p.low < 0.02 < fit.p.high < fit.p.low + 0.0006


def test_error_rates_that_the_scaling_form_cannot_follow_are_left_out():
    rates = 0.02 * np.array([0.4, 0.6, 0.96, 0.99, 1.02, 1.05, 1.8])
    fit = fit_threshold(curves_on(rates, "logistic", np.random.default_rng(0), shots=10**6))
    assert set(fit.curves.p[fit.fitted]) == set(rates[2:6])
    assert fit.p.low < 0.02 < fit.p.high < fit.p.low + 0.0001


def test_a_fine_grid_is_fitted_beyond_the_nearest_points():
    fit = fit_threshold(curves_on(np.linspace(0.018, 0.022, 61), "logistic", np.random.default_rng(0), shots=3000))
    assert fit.fitted.sum() > 18 and fit.p.low < 0.02 < fit.p.high


def test_the_interval_reaches_the_crossing_of_the_largest_sizes():
    def drifting(size, p):  # Neighbouring sizes cross at 2% * (1 + 1 / (L L')).
        return expit(2 * ((p / 0.02 - 1) * size + 1 / size))

    size, p = (axis.ravel() for axis in np.meshgrid([4.0, 6.0, 8.0], np.linspace(0.0185, 0.0225, 6), indexing="ij"))
    shots = np.full(len(p), 10**6)
    fit = fit_threshold(Curves("d", None, {}, size, p, shots, np.round(shots * drifting(size, p)).astype(int)))
    assert fit.drift == pytest.approx((0.02 * (1 + 1 / 24), 0.02 * (1 + 1 / 48)), rel=1e-3)
    assert fit.p.low < fit.drift[1] < fit.p.value


def test_scatter_beyond_the_error_bars_widens_the_interval_in_proportion():
    """Counts that are written 25 times over hold no more information, and must give no narrower an interval."""
    ratios = []
    for seed in range(12):
        honest = synthetic(seed=seed)
        inflated = [stat.with_edits(shots=25 * stat.shots, errors=25 * stat.errors) for stat in honest]
        fits = [fit_threshold(*group_curves(stats)) for stats in (honest, inflated)]
        assert fits[1].widening == pytest.approx(np.sqrt(fits[1].chi2 / fits[1].dof))
        ratios.append((1 / fits[1].nu.low - 1 / fits[1].nu.high) / (1 / fits[0].nu.low - 1 / fits[0].nu.high))
        assert fits[1].p.sigma > 0.5 * fits[0].p.sigma
    assert 0.75 < np.mean(ratios) < 1.1


def test_discarded_shots_are_not_counted():
    kept = synthetic()
    discarding = [
        stat.with_edits(shots=stat.shots + 300 * stat.json_metadata["L"], discards=300 * stat.json_metadata["L"])
        for stat in kept
    ]
    empty = sinter.TaskStats(strong_id="e", decoder="d", json_metadata={"L": 20, "p": 0.02}, shots=9, discards=9)
    assert analyse([*discarding, empty]).thresholds[0].p == analyse(kept).thresholds[0].p


def test_batches_of_one_task_are_added_and_different_tasks_are_not():
    first, second = synthetic(), synthetic(seed=1)
    assert set(group_curves(first + second)[0].shots) == {6000}
    colliding = [stat.with_edits(strong_id="other" + stat.strong_id) for stat in second]
    report = analyse(first + colliding + synthetic(lattice="b"))
    assert [fit.curves.series for fit in report.thresholds] == ["d lattice=b"]
    assert "different tasks" in report.problems["d"] and "strong_id" in report.problems["d"]
    with pytest.raises(ValueError, match="different tasks"):
        group_curves(first + colliding)


def test_circuits_from_two_folders_are_not_added():
    stats = synthetic(path=lambda size, p: f"a/{size},{p}") + synthetic(path=lambda size, p: f"b/{size},{p}")
    assert "from a/6," in analyse(stats).problems["d"]


def test_settings_in_proportion_to_p_or_the_size_name_an_experiment():
    stats = synthetic(q=lambda size, p: p) + synthetic(0.03, q=lambda size, p: 2 * p)
    assert [curves.label for curves in group_curves(stats)] == ["d q=1p", "d q=2p"]
    stats = synthetic(r=lambda size, p: size) + synthetic(r=lambda size, p: 3 * size)
    assert [curves.label for curves in group_curves(stats)] == ["d rounds=1L", "d rounds=3L"]


def thresholds_at(rounds, threshold_at, *, relative_sigma=0.004, seed=0):
    random, thresholds = np.random.default_rng(seed), []
    for n in rounds:
        sigma = relative_sigma * threshold_at(n)
        value = random.normal(threshold_at(n), sigma)
        p = Estimate(value, value - 1.96 * sigma, value + 1.96 * sigma)
        thresholds.append(Threshold(13, 13, Curves("d", n, {}, *[np.zeros(0)] * 4), np.zeros(0, bool), p, p))
    return thresholds


# Thresholds that fall to 1.6%, not by the ansatz.
FALLS = {
    "two powers": lambda n: 0.016 + 0.1 * n**-1.2 + 0.03 * n**-0.6,
    "shifted power": lambda n: 0.016 + 0.2 / (n + 0.6),
    "exponential tail": lambda n: 0.016 + 0.12 / n + 0.01 * np.exp(-n / 20),
}


@pytest.mark.parametrize("fall", FALLS.values(), ids=FALLS)
def test_the_sustainable_threshold_is_covered_or_withheld(fall):
    for rounds in [(1, 2, 4, 8), (1, 2, 4, 8, 16)]:
        with pytest.raises(NotEnoughData, match="Collect --rounds 64 256"):
            fit_sustainable(thresholds_at(rounds, fall))
    for rounds in [(1, 4, 16, 64), (1, 2, 4, 16, 128, 1024)]:
        for seed in range(5):
            try:
                p_sus = fit_sustainable(thresholds_at(rounds, fall, seed=seed)).p_sus
            except NotEnoughData as problem:
                assert rounds[-1] == 64 or "upper bound" in str(problem)
            else:
                assert p_sus.low <= 0.016 <= p_sus.high < p_sus.low + 0.01


@pytest.mark.parametrize(("p_sus", "gamma", "p_one"), [(0.0198, 0.8, 0.146), (0.0099, 0.855, 0.0785)])
def test_the_default_rounds_are_enough_for_the_papers_fits(p_sus, gamma, p_one):
    fit = fit_sustainable(thresholds_at((1, 4, 16, 64), lambda n: p_sus + (p_one - p_sus) * n**-gamma))
    assert (fit.p_sus.value, fit.gamma.value, fit.p_one) == pytest.approx((p_sus, gamma, p_one), rel=0.03)


def test_a_threshold_that_keeps_falling_has_no_sustainable_one():
    with pytest.raises(NotEnoughData, match="level off"):
        fit_sustainable(thresholds_at((1, 4, 16, 64, 256), lambda n: 0.1 / (1 + np.log(n))))


def test_a_poor_ansatz_widens_the_sustainable_interval():
    rounds, fall = (1, 2, 4, 16, 128, 1024), FALLS["shifted power"]
    sharp, sharper = (fit_sustainable(thresholds_at(rounds, fall, relative_sigma=sigma)) for sigma in (1e-4, 1e-5))
    assert sharper.gamma.sigma == pytest.approx(sharp.gamma.sigma, rel=0.05)
    assert sharper.p_sus.sigma == pytest.approx(sharp.p_sus.sigma, rel=0.05)


def test_the_stored_results_still_fit():
    report = analyse(sinter.read_stats_from_csv_files(Path(__file__).parents[2] / "results/paper.csv"))
    assert (len(report.thresholds), len(report.sustainable), report.problems) == (24, 4, {})
    for series, fit in report.sustainable.items():
        last = [each.p for each in report.thresholds if each.curves.series == series][-1]
        assert 0.9 * last.value < fit.p_sus.low < fit.p_sus.value < last.value
