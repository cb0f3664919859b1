import itertools

import numpy as np
import pytest
import sinter

from sweep_stim.analysis import (
    NotEnoughData,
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
    fits = [fit_threshold(*group_curves(synthetic(seed=seed)), resamples=60) for seed in range(60)]
    assert sum(fit.p.low <= 0.02 <= fit.p.high for fit in fits) >= 52
    assert sum(fit.nu.low <= 1.25 <= fit.nu.high for fit in fits) >= 50
    assert 0.6 < np.mean([fit.p.sigma for fit in fits]) / np.std([fit.p.value for fit in fits]) < 1.6
    assert 0.3 < np.mean([fit.p_value for fit in fits]) < 0.7


def test_the_intervals_cover_the_true_sustainable_threshold():
    covered = np.zeros(2)
    for seed in range(15):
        stats = [
            stat
            for n in (1, 4, 16, 64, 256)
            for stat in synthetic(0.01 + 0.07 * n**-0.85, seed=1000 * seed + n, rounds=n)
        ]
        fit = fit_sustainable([fit_threshold(curves, resamples=40) for curves in group_curves(stats)], resamples=60)
        covered += [fit.p_sus.low <= 0.01 <= fit.p_sus.high, fit.gamma.low <= 0.85 <= fit.gamma.high]
        assert fit.p_sus.sigma < 3e-4
    assert covered.min() >= 12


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
