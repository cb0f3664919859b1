"""The search, on a stand-in for sinter whose failure rates are known."""

import numpy as np
import pytest
import sinter
import stim
from scipy.special import expit

from sweep_stim.analysis import Experiment, analyse, collect_thresholds
from sweep_stim.analysis import threshold_search as search


class Coin(Experiment):
    """A circuit that costs nothing to build."""

    def task(self, size, rounds, p, decoder=None):
        circuit = stim.Circuit(f"X_ERROR({p}) 0\nM 0\nOBSERVABLE_INCLUDE(0) rec[-1]")
        return sinter.Task(circuit=circuit, decoder=decoder, json_metadata=self.metadata(size, rounds, p))


def search_with(monkeypatch, failure_rate, seed=0, sizes=(6, 8, 12), **options):
    return analyse(collect_with(monkeypatch, failure_rate, seed, sizes, **options))


def collect_with(monkeypatch, failure_rate, seed, sizes, **options):
    random, totals = np.random.default_rng(seed), {}

    def collect(tasks, *, max_shots=10**9, **_):
        for task in tasks:
            metadata, name = task.json_metadata, str(task.json_metadata)
            shots = min(task.collection_options.max_shots, max_shots) - (totals[name].shots if name in totals else 0)
            errors = int(random.binomial(shots, failure_rate(metadata["L"], metadata["p"])))
            new = sinter.TaskStats(
                strong_id=name, decoder=task.decoder, json_metadata=metadata, shots=shots, errors=errors
            )
            totals[name] = totals[name] + new if name in totals else new
        return list(totals.values())

    monkeypatch.setattr(search, "_collect_step", collect)
    return collect_thresholds(Coin(), decoders=["d"], sizes=sizes, rounds=[1], **options)


@pytest.mark.parametrize(("threshold", "steepness"), [(0.002, 1), (0.15, 2), (0.05, 15)])
@pytest.mark.parametrize("options", [{}, {"max_shots": 1500}])
def test_the_search_finds_gentle_and_steep_crossings(monkeypatch, threshold, steepness, options):
    report = search_with(
        monkeypatch, lambda size, p: 0.875 * expit(steepness * np.log(p / threshold) * size - 0.5), **options
    )
    (fit,) = report.thresholds
    assert abs(fit.p.value - threshold) < 3 * fit.p.sigma < 0.06 * threshold


def test_the_search_does_not_end_on_fits_that_disagree_by_chance(monkeypatch):
    def gentle(size, p):
        return 0.875 * expit(0.8 * np.log(p / 0.05) * size - 0.5)

    reports = [search_with(monkeypatch, gentle, seed, sizes=(4, 6, 8)) for seed in range(300)]
    assert [report.problems for report in reports if report.problems] == []
    fits = [report.thresholds[0] for report in reports]
    assert 0 < sum(fit.curves.shots.max() > 2000 for fit in fits) < 15
    assert sum(fit.p.low <= 0.05 <= fit.p.high for fit in fits) >= 275


@pytest.mark.parametrize(("options", "most_shots"), [({}, 8000), ({"max_shots": 2000}, 2000)])
def test_curves_that_do_not_scale_take_limited_shots_and_get_no_wrong_number(monkeypatch, options, most_shots):
    def middle_size_is_steepest(size, p):
        return 0.875 * expit({4: 4, 6: 20, 8: 8}[size] * np.log(p / 0.05) - 0.5)

    runs = [collect_with(monkeypatch, middle_size_is_steepest, seed, (4, 6, 8), **options) for seed in range(20)]
    assert max(stat.shots for stats in runs for stat in stats) == most_shots
    assert sum("do not fix one crossing" in str(analyse(stats)) for stats in runs) >= 17


@pytest.mark.parametrize("failure_rate", [lambda size, p: 0, lambda size, p: size / 20])
def test_the_search_ends_where_there_is_no_crossing(monkeypatch, failure_rate):
    assert "do not cross" in str(search_with(monkeypatch, failure_rate))


def test_another_circuits_rows_are_not_taken_for_ours(monkeypatch, tmp_path):
    metadata = Coin().metadata(6, 1, 0.125)
    other = sinter.TaskStats(strong_id="other", decoder="d", json_metadata=metadata, shots=10**6, errors=10**6)
    (tmp_path / "old.csv").write_text(f"{sinter.CSV_HEADER}\n{other.to_csv_line()}\n")
    with pytest.warns(UserWarning, match="another strong_id"):
        report = search_with(monkeypatch, lambda size, p: expit((p / 0.125 - 1) * size), path=tmp_path / "old.csv")
    assert report.thresholds[0].curves.shots.max() == 2000
