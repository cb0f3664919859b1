import numpy as np
import pytest
import sinter

from sweep_stim.analysis import analyse_suppression, plot_suppression
from sweep_stim.analysis.suppression import rates_of
from sweep_stim.estimation import Check, FailureRateEstimate


def metadata(size):
    return {"L": size, "p": 0.001, "rounds": 1}


def counted(size, rate, shots=10**6):
    errors = round(rate * shots)
    return sinter.TaskStats(strong_id=str(size), decoder="x", json_metadata=metadata(size), shots=shots, errors=errors)


def estimated(size, rate, **changes):
    interval = {"rate": rate, "low": rate and rate / 1.2, "high": rate and rate * 1.2}
    work = {"shots": 0, "failures": 0, "runs": 16, "population": 256, "decodes": 0, "seconds": 0}
    rest = {"method": "splitting", "checks": (), "lightest_failing_set": None, "decoder": "x", "revision": 1}
    return FailureRateEstimate(**interval | work | rest | changes, metadata=metadata(size))


def test_lambda_from_counts_and_estimates_down_to_1e_minus_23():
    rates = {size: 1e-3 * 1e-4 ** ((size - 3) / 2) for size in range(3, 15, 2)}
    report = analyse_suppression(
        [counted(*point) for point in rates.items()], estimates=[estimated(*point) for point in rates.items()]
    )
    (fit,) = report.fits.values()
    assert [each.method for each in fit.curve.rates] == ["sampling"] + ["splitting"] * 5
    assert [each.per_round.value for each in fit.curve.rates] == pytest.approx(list(rates.values()), rel=1e-9, abs=0)
    assert fit.factor.value == pytest.approx(1e4, rel=1e-3) and fit.chi2 < 1e-3
    assert (fit.size_needed, fit.extrapolated) == (9, False) and "by splitting" in str(report)


def test_the_interval_on_lambda_covers_the_truth():
    rng, covered = np.random.default_rng(1), 0
    for scatter in rng.lognormal(0, np.log(1.2) / 1.96, (100, 4)):
        points = [estimated(2 * i + 3, 1e-10 * 0.01**i * factor) for i, factor in enumerate(scatter)]
        fits = analyse_suppression([], estimates=points).fits.values()
        covered += any(fit.factor.low < 100 < fit.factor.high for fit in fits)
    assert covered >= 85


def test_rates_per_round_are_sinters_where_it_has_the_digits():
    expected = sinter.shot_error_rate_to_piece_error_rate(0.3, pieces=7, values=3)
    assert rates_of(4, 7, 1000, 300, 3).per_round.value == pytest.approx(expected, rel=1e-12)


def test_an_estimate_that_failed_a_check_or_that_the_count_rules_out_is_not_used():
    withheld = estimated(5, None, checks=(Check("runs", False, "Too few.", "Raise max_seconds."),))
    report = analyse_suppression([counted(3, 1e-5), counted(5, 0)], estimates=[estimated(3, 1e-9), withheld])
    assert [each.method for each in report.curves[0].rates] == ["sampling", "sampling"]
    assert "count rules it out" in report.notes[0] and "Raise max_seconds" in report.notes[1]
    assert analyse_suppression([], estimates=[withheld]).problems
    retried = analyse_suppression([], estimates=[withheld, estimated(5, 1e-9, population=1024)])
    assert retried.curves[0].rates[0].per_shot.value == 1e-9


def test_odd_and_even_sizes_on_two_lines_are_fitted_apart():
    def report(rate, sizes=range(3, 9)):
        return analyse_suppression([], estimates=[estimated(size, rate(size)) for size in sizes], target=1e-20)

    def zigzag(size):
        return 100.0 ** (-size / 2 - 1) if size % 2 else 50.0 ** (-size / 2)

    apart = report(zigzag)
    found = {fit.curve.metadata["sizes"]: (round(fit.factor.value), fit.size_needed) for fit in apart.fits.values()}
    assert found == {"odd": (100, 19), "even": (50, 24)} and "two lines" in apart.notes[0]
    assert len(report(zigzag, range(3, 8)).problems) == 1  # Two even sizes give no Lambda.
    (of_odd_sizes,) = report(zigzag, (3, 5, 6, 7)).fits.values()
    assert round(of_odd_sizes.factor.value) == 100 and len(report(zigzag, (3, 5, 7, 8)).curves) == 1
    assert len(report(lambda size: 10.0**-size, (3, 5, 6, 7)).curves) == 1
    assert len(report(lambda size: 10.0 ** -(size**2 / 4), (3, 5, 6, 7)).curves) == 1
    assert len(report(lambda size: 10.0**-size).curves) == 1
    assert len(report(lambda size: 10.0 ** -(size**2 / 4)).curves) == 1

    figure = plot_suppression(apart)
    legend = " ".join(text.get_text() for text in figure.legends[0].get_texts())
    assert all(words in legend for words in ("odd sizes", "by splitting", "target: 1e-20", "extrapolated"))
    assert figure.axes[0].get_ylim()[0] < 1e-20 and figure.axes[0].get_xlim()[1] > 23


@pytest.mark.parametrize(("target", "skips_a_size"), [(10**-7.5, True), (10**-8.5, False)])
def test_it_says_why_the_size_needed_skips_an_even_size(target, skips_a_size):
    report = analyse_suppression([], estimates=[estimated(size, 10.0**-size) for size in (3, 5, 7)], target=target)
    assert [fit.size_needed for fit in report.fits.values()] == [9]
    assert ("does not show that L=8 is enough" in str(report)) == skips_a_size
    figure = plot_suppression(report)
    assert "needs $L$ ≈ 9" in " ".join(figure.legends[0].get_texts()[0].get_text().split())
    assert any(line.get_marker() == "|" for line in figure.axes[0].lines) != skips_a_size


def test_the_targets_legend_says_how_many_logical_qubits_its_line_is_for():
    estimates = [estimated(size, 10.0**-size) for size in (3, 5, 7)]
    figure = plot_suppression(analyse_suppression([], estimates=estimates, logical_qubits=3))
    assert "target: 1e-12 per logical qubit, or 3e-12 for 3" in [
        " ".join(text.get_text().split()) for text in figure.legends[0].get_texts()
    ]
