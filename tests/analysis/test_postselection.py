import io
import json

import numpy as np
import pytest
import sinter
from scipy.stats import binomtest

from sweep_stim.analysis import NotEnoughData, plot_postselection, postselection_curves
from sweep_stim.cli import main
from sweep_stim.decoders.postselection import histogram_counts


def row(confidence, wrong, strong_id="a", metadata=None):
    counts = histogram_counts(np.array(confidence, float), np.array(wrong, bool))
    return sinter.TaskStats(
        strong_id=strong_id,
        decoder="mine",
        json_metadata=metadata,
        shots=len(wrong),
        errors=int(np.sum(wrong)),
        custom_counts=counts,
    )


def test_each_point_counts_the_shots_that_its_cut_keeps():
    rng = np.random.default_rng(1)
    confidence = rng.uniform(0, 100, 3000)
    wrong = rng.random(3000) < np.exp(-confidence / 8)
    [curve] = postselection_curves([row(confidence[:1000], wrong[:1000]), row(confidence[1000:], wrong[1000:])])
    assert len(curve.points) > 50 and curve.points[0].shots == 3000
    for point in curve.points:
        is_kept = confidence >= point.discard_below
        assert (point.shots, point.errors) == (is_kept.sum(), wrong[is_kept].sum())
        assert point.discarded == pytest.approx(1 - is_kept.mean())
    tenth = curve.at(0.1)
    assert tenth.discarded <= 0.1 < curve.points[curve.points.index(tenth) + 1].discarded
    interval = binomtest(tenth.errors, tenth.shots).proportion_ci()
    assert (tenth.failure_rate.low, tenth.failure_rate.high) == pytest.approx(tuple(interval))
    assert f"{tenth.errors}/{tenth.shots}" in str(curve)
    with pytest.raises(ValueError, match="from 0 to 1"):
        curve.at(10)


def test_rows_with_no_histogram_are_left_out_or_refused():
    bare = sinter.TaskStats(strong_id="b", decoder="mwpm", json_metadata=None, shots=9, errors=1)
    assert [curve.strong_id for curve in postselection_curves([bare, row([1], [0])])] == ["a"]
    with pytest.raises(NotEnoughData, match="confidence_histogram=1"):
        postselection_curves([bare])


def test_the_figure_draws_each_rate_and_ends_in_a_bound():
    rows = [row([0, 0, 1, 1, 2, 3, 3, 3], [1, 0, 1, 0, 0, 0, 0, 0], "a", "$x"), row([5, 5], [0, 0], "b", {"p": 0.01})]
    figure = plot_postselection(postselection_curves(rows))
    figure.savefig(io.BytesIO())
    drawn = [line.get_xydata() for line in figure.axes[0].lines]
    for expected in ([[0, 2 / 8], [25, 1 / 6]], [[50, 1 - 0.05 ** (1 / 4)]], [[0, 1 - 0.05 ** (1 / 2)]]):
        assert any(points.shape == np.shape(expected) and np.allclose(points, expected) for points in drawn)


def test_compare_draws_it_from_its_one_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    command = "compare --sizes 3 --rounds 2 --p 0.1 --max_shots 500 --processes 1 --quiet --postselection kept.png"
    assert main([*command.split(), "--decoders", "mwpm"]) != 0
    assert "Add tiered-sweep" in capsys.readouterr().err and not list(tmp_path.iterdir())

    assert main([*command.split(), "--json", "out.json", "--decoders", "tiered-sweep:ensemble=8", "mwpm"]) == 0
    results = json.loads((tmp_path / "out.json").read_text())["results"]
    [curve], (tiered, _) = results["postselection"], results["points"]
    assert curve["decoder"] == tiered["decoder"] == "tiered-sweep-fused:ensemble=8:confidence_histogram=1"
    assert (curve["points"][0]["shots"], curve["points"][0]["errors"]) == (tiered["shots"], tiered["errors"])
    assert "discard_below" in capsys.readouterr().out and (tmp_path / "kept.png").read_bytes().startswith(b"\x89PNG")
    [stored] = postselection_curves(sinter.read_stats_from_csv_files("compare.csv"))
    assert stored.to_dict() == curve
