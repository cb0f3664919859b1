import itertools
from pathlib import Path

import numpy as np
import pytest
import sinter
from matplotlib.text import Annotation

from sweep_stim.analysis import (
    Comparison,
    analyse,
    analyse_suppression,
    decoder_style,
    plot_collapse,
    plot_comparison,
    plot_suppression,
    plot_thresholds,
    select_stats,
)
from sweep_stim.analysis.figures.canvas import captions, series_styles
from sweep_stim.decoders.table import NAMES


def stat(decoder, size, p, errors):
    metadata = {"L": size, "p": p, "rounds": 1}
    return sinter.TaskStats(
        strong_id=f"{decoder}{metadata}", decoder=decoder, json_metadata=metadata, shots=1000, errors=errors
    )


def arrows(axes):
    return [text.xy for text in axes.texts if isinstance(text, Annotation)]


def assert_nothing_is_hidden(figure):
    figure.draw_without_rendering()
    boxes = [each.get_tightbbox() for each in (*figure.axes, *figure.legends)]
    assert not any(first.padded(-1).overlaps(second) for first, second in itertools.combinations(boxes, 2))
    assert all(box.x0 >= -1 and box.x1 <= figure.bbox.x1 + 1 and box.y1 <= figure.bbox.y1 + 1 for box in boxes)


@pytest.fixture(scope="module")
def report():
    stats = sinter.read_stats_from_csv_files(Path(__file__).parents[2] / "results/paper.csv")
    return analyse(select_stats(stats, decoders=["greedy-sweep-fused"], rounds=[1, 4, 16, 1024]))


def test_each_decoder_has_its_own_colour_and_marker():
    styles = [decoder_style(name) for name in NAMES]
    assert len({style["color"] for style in styles}) == len({style["marker"] for style in styles}) == len(NAMES)
    assert decoder_style("sweep-fused:t_max=3") == decoder_style("sweep")


def test_eight_series_of_one_decoder_differ_in_grey():
    assert len({(style["marker"], style["fillstyle"]) for style in series_styles(["sweep"] * 8)}) == 8


def test_labels_are_words_and_symbols():
    series = [("greedy-sweep", {"lattice": "bcc", "q": 0.01}), ("mwpm", {"lattice": "bcc", "rounds": 4})]
    assert captions(series) == (["Greedy Sweep, $q$ = 1%", "MWPM, 4 rounds"], "bcc")


@pytest.mark.parametrize("wide", [False, True])
def test_the_threshold_figure_hides_nothing(report, wide):
    figure = plot_thresholds(report, inset_rounds=16, wide=wide)
    assert figure.get_figwidth() == (7 if wide else 3.4) and "16 rounds" in figure.axes[1].get_title("left")
    assert_nothing_is_hidden(figure)


def test_rounds_with_no_threshold_are_refused(report):
    with pytest.raises(ValueError, match="from 1, 4, 16, 1024"):
        plot_thresholds(report, inset_rounds=5)


def test_the_collapse_puts_the_sizes_on_one_curve(report):
    figure = plot_collapse(report)
    assert len(figure.axes) == 8
    x, y = np.concatenate([bars[0].get_xydata() for bars in figure.axes[2].containers]).astype(float).T
    assert len(x) == 18 and np.abs(np.polyval(np.polyfit(x, y, 3), x) - y).max() < 0.04


def test_no_failures_are_arrows_and_colours_do_not_depend_on_the_order():
    stats = [stat(name, 4, p, errors) for name in reversed(NAMES) for p, errors in [(0.01, 0), (0.02, 30)]]
    figure = plot_comparison(Comparison(stats, {(name, 4, 0.01): 1e-6 for name in NAMES}))
    axes = figure.axes[0]
    assert arrows(axes) == [pytest.approx((1, 0.003), rel=0.01)] * len(NAMES)
    assert [bars[0].get_color() for bars in axes.containers] == [decoder_style(n)["color"] for n in reversed(NAMES)]
    assert axes.get_ylim()[0] < 0.002
    assert_nothing_is_hidden(figure)


def test_only_an_exponential_fall_gets_a_line_and_a_lambda():
    errors = {"sweep": (160, 40, 10, 0), "_$mine$": (300, 20, 20, 20)}
    stats = [stat(name, size, 0.01, n) for name in errors for size, n in zip((4, 6, 8, 14), errors[name], strict=True)]
    figure = plot_suppression(analyse_suppression(stats))
    labels = [text.get_text() for text in figure.legends[0].get_texts()]
    assert labels == [
        r" _\$mine\$",
        r"Sweep: $\Lambda$ = 4.0(11), needs $L$ ≈ 42",
        "target: 1e-12 per logical qubit",
        "faint: extrapolated",
        "95% upper bound",
    ]
    assert [x for x, _ in arrows(figure.axes[0])] == [14]
    colours = {line.get_color() for line in figure.axes[0].lines if line.get_linestyle() != "None"}
    assert decoder_style("sweep")["color"] in colours and decoder_style("_$mine$")["color"] not in colours
