import pytest
from scipy import stats

from sweep_stim._base.intervals import exact_interval


@pytest.mark.parametrize(("errors", "shots"), [(0, 1), (1, 1), (1, 2), (30, 1000), (1000, 1000)])
def test_the_interval_is_scipys(errors, shots):
    found = exact_interval(errors, shots, 0.005)
    assert (found.low, found.high) == pytest.approx(tuple(stats.binomtest(errors, shots).proportion_ci(0.99)))


def test_the_interval_of_a_tiny_rate_is_poissons():
    found = exact_interval(3, 10**15)
    expected = stats.chi2.ppf(0.025, 6) / 2, stats.chi2.ppf(0.975, 8) / 2
    assert (1e15 * found.low, 1e15 * found.high) == pytest.approx(expected)
