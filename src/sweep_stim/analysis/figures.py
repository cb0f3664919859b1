"""Figures of thresholds and comparisons."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import sinter
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sweep_stim.analysis.comparison import Comparison
from sweep_stim.analysis.fits import Threshold
from sweep_stim.analysis.report import ThresholdReport

_MARKERS = "os^Dv<>ph"


def _text(label: str) -> str:
    """Keeps Matplotlib from reading metadata as mathematics, or hiding it from the legend."""
    return " " * label.startswith("_") + label.replace("$", r"\$")


def plot_thresholds(report: ThresholdReport, *, inset_rounds: int | None = None) -> Figure:
    """The paper's figure: threshold against rounds with the ansatz, and inset, one set of failure curves.

    Args:
        inset_rounds: Which of the first decoder's curves to show. Defaults to those with the most rounds.
    """
    if not report.thresholds:
        raise ValueError("There is no threshold to draw. Print the report to see what to collect.")
    figure = Figure(figsize=(7, 4.8), layout="constrained")
    axes = figure.add_subplot()
    series = {name: list(group) for name, group in itertools.groupby(report.thresholds, lambda t: t.curves.series)}
    first = next(iter(series.values()))
    shown = next((each for each in first if each.curves.rounds == inset_rounds), first[-1])
    if len({each.curves.rounds for each in report.thresholds} - {None}) < 2:
        _failure_curves(axes, shown, "medium")
        return figure
    for i, (name, thresholds) in enumerate(series.items()):
        points = [
            (t.curves.rounds, t.p.value, t.p.value - t.p.low, t.p.high - t.p.value)
            for t in thresholds
            if t.curves.rounds
        ]
        rounds, p, *bars = np.array(points).reshape(-1, 4).T
        label, colour = _text(name), f"C{i}"
        if fit := report.sustainable.get(name):
            smooth = np.geomspace(1, rounds.max(), 200)
            axes.plot(smooth, 100 * fit.threshold_at(smooth), color=colour, linewidth=1)
            axes.axhline(100 * fit.p_sus.value, color=colour, linewidth=0.7, linestyle=":")
            label += rf": $p_\mathrm{{sus}}$ = {fit.p_sus.value:.2%}, $\gamma$ = {fit.gamma.value:.2f}"
        axes.errorbar(
            rounds,
            100 * p,
            100 * np.array(bars),
            fmt=_MARKERS[i % 9],
            color=colour,
            markersize=4,
            capsize=2,
            label=label,
        )
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axes.set(xlabel=r"rounds $N_\mathrm{cyc}$", ylabel=r"threshold $p_\mathrm{th}$ (%)", ylim=(0, None))
    figure.legend(loc="outside upper center", fontsize="small", frameon=False)
    _failure_curves(axes.inset_axes((0.5, 0.46, 0.47, 0.46)), shown, "x-small")
    return figure


def _failure_curves(axes: Axes, threshold: Threshold, fontsize: str) -> None:
    curves = threshold.curves
    for i, size in enumerate(np.unique(curves.sizes[threshold.fitted])):
        picked = threshold.fitted & (curves.sizes == size)
        rate = curves.errors[picked] / curves.shots[picked]
        error = np.sqrt(rate * (1 - rate) / curves.shots[picked])
        axes.errorbar(
            100 * curves.p[picked],
            rate,
            error,
            fmt=f"{_MARKERS[i % 9]}-",
            markersize=3,
            linewidth=1,
            label=f"L = {size:g}",
        )
    axes.axvspan(100 * threshold.p.low, 100 * threshold.p.high, color="0.85")
    axes.set_xlabel("$p$ (%)", fontsize=fontsize)
    axes.set_ylabel(r"$p_\mathrm{fail}$", fontsize=fontsize)
    axes.set_title(_text(curves.label), fontsize=fontsize)
    axes.tick_params(labelsize=fontsize)
    axes.legend(fontsize=fontsize, frameon=False)


def plot_comparison(comparison: Comparison) -> Figure:
    """Failure rate and decoding time against the error rate. Larger sizes have solid lines."""
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    accuracy, speed = figure.subplots(1, 2)
    decoders = list(dict.fromkeys(stat.decoder for stat in comparison.stats))
    sizes = sorted({stat.json_metadata["L"] for stat in comparison.stats}, reverse=True)

    def style(decoder: str, size: int) -> dict[str, Any]:
        i = decoders.index(decoder)
        return {"color": f"C{i}", "marker": _MARKERS[i % 9], "linestyle": ("-", "--", ":", "-.")[sizes.index(size) % 4]}

    sinter.plot_error_rate(
        ax=accuracy,
        stats=comparison.stats,
        x_func=lambda stat: 100 * stat.json_metadata["p"],
        group_func=lambda stat: f"{_text(stat.decoder)}, L = {stat.json_metadata['L']}",
        plot_args_func=lambda _, __, stats: style(stats[0].decoder, stats[0].json_metadata["L"]),
        highlight_max_likelihood_factor=7,
    )
    for decoder, size in itertools.product(decoders, sizes):
        points = sorted((100 * p, 1e6 * t) for (*key, p), t in comparison.seconds.items() if key == [decoder, size])
        speed.plot(*np.array(points).reshape(-1, 2).T, **style(decoder, size))
    floor = 0.3 / max(stat.shots for stat in comparison.stats)
    accuracy.set(xlabel="$p$ (%)", ylabel="failure rate per shot", yscale="log", ylim=(floor, 1))
    speed.set(xlabel="$p$ (%)", ylabel="decoding time per shot (µs)", yscale="log")
    for axes in (accuracy, speed):
        axes.grid(alpha=0.3)
    figure.legend(*accuracy.get_legend_handles_labels(), loc="outside right center", fontsize="small", frameon=False)
    return figure
