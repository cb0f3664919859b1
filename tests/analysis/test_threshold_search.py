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


def search_with(monkeypatch, failure_rate, **options):
    random, totals = np.random.default_rng(0), {}

    def collect(tasks, *, max_shots=10**9, **_):
        for task in tasks:
            metadata, name = task.json_metadata, str(task.json_metadata)
            shots = min(task.collection_options.max_shots, max_shots)
            errors = int(random.binomial(shots, failure_rate(metadata["L"], metadata["p"])))
            totals[name] = sinter.TaskStats(
                strong_id=name, decoder=task.decoder, json_metadata=metadata, shots=shots, errors=errors
            )
        return list(totals.values())

    monkeypatch.setattr(search, "_collect_step", collect)
    return analyse(collect_thresholds(Coin(), decoders=["d"], sizes=[6, 8, 12], rounds=[1], **options))


@pytest.mark.parametrize(("threshold", "steepness"), [(0.002, 1), (0.15, 2), (0.05, 15)])
@pytest.mark.parametrize("options", [{}, {"max_shots": 1500}])
def test_the_search_finds_gentle_and_steep_crossings(monkeypatch, threshold, steepness, options):
    report = search_with(
        monkeypatch, lambda size, p: 0.875 * expit(steepness * np.log(p / threshold) * size - 0.5), **options
    )
    (fit,) = report.thresholds
    assert abs(fit.p.value - threshold) < 3 * fit.p.sigma < 0.06 * threshold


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
