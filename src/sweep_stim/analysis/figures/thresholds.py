"""Thresholds against rounds, the failure curves behind them, and the collapse of those curves."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from sweep_stim._base.arrays import Floats, Indices
from sweep_stim._base.intervals import failure_rate
from sweep_stim.analysis.figures import canvas
from sweep_stim.analysis.figures.canvas import captions, decoder_style, describe, series_styles
from sweep_stim.analysis.tables import bracketed
from sweep_stim.analysis.threshold import Sustainable, Threshold
from sweep_stim.analysis.threshold_report import ThresholdReport

_SIZE_MARKERS = "os^Dv<>ph"
_THRESHOLD_LABEL = r"threshold $p_\mathrm{th}$ (%)"
_FAILURE_LABEL = r"failure rate $p_\mathrm{fail}$"


def plot_thresholds(report: ThresholdReport, *, inset_rounds: int | None = None, wide: bool = False) -> Figure:
    """The paper's figure: threshold against rounds with the ansatz. Then one fit's failure curves, and their collapse.

    A single threshold has only the last two panels. Bars and the grey band are 95% intervals.

    Args:
        report: From `analyse`.
        inset_rounds: Shows the first fit at this many rounds. Defaults to the first decoder's most rounds.
        wide: Sets the panels side by side across a page, and not in one column.
    """
    shown = shown_threshold(report, inset_rounds)
    has_overview = len(report.thresholds) > 1
    figure, all_axes = canvas.panels(2 + has_overview, wide=wide)
    if has_overview:
        _draw_overview(figure, all_axes[0], report)
    _draw_failure_curves(all_axes[-2], shown)
    _draw_collapse(all_axes[-1], shown)
    canvas.add_titles(all_axes, [""] * has_overview + [_caption(shown), _fit_caption(shown)])
    return figure


def plot_collapse(report: ThresholdReport) -> Figure:
    """The data collapse of every fit in a report from `analyse`. In a good fit, all sizes lie on one curve."""
    _require_thresholds(report)
    count = len(report.thresholds)
    figure, all_axes = canvas.panels(count, wide=count > 1, columns=2 if count in (2, 4) else min(count, 3))
    figure.set_figheight(1.15 * figure.get_figheight())  # For the longer titles.
    for axes, threshold in zip(all_axes, report.thresholds, strict=True):
        _draw_collapse(axes, threshold)
        _add_size_legend(axes)
    canvas.add_titles(all_axes, [f"{_caption(each)}: {_fit_caption(each)}" for each in report.thresholds])
    return figure


def shown_threshold(report: ThresholdReport, rounds: int | None) -> Threshold:
    """The fit whose curves `plot_thresholds` shows."""
    _require_thresholds(report)
    if rounds is None:
        return _by_series(report)[0][-1]
    for threshold in report.thresholds:
        if threshold.curves.rounds == rounds:
            return threshold
    present = sorted({each.curves.rounds for each in report.thresholds if each.curves.rounds})
    raise ValueError(
        f"There is no threshold at {rounds} rounds to show. "
        + (f"Choose --inset_rounds from {', '.join(map(str, present))}." if present else "Leave out --inset_rounds.")
    )


def _require_thresholds(report: ThresholdReport) -> None:
    if not report.thresholds:
        raise ValueError("There is no threshold to draw. Print the report to see what to collect.")


def _by_series(report: ThresholdReport) -> list[list[Threshold]]:
    return [list(group) for _, group in itertools.groupby(report.thresholds, lambda each: each.curves.series)]


def _draw_overview(figure: Figure, axes: Axes, report: ThresholdReport) -> None:
    rounds = {each.curves.rounds for each in report.thresholds}
    against_rounds = len(rounds) > 1 and all(rounds)
    series = _by_series(report) if against_rounds else [[each] for each in report.thresholds]
    firsts = [thresholds[0] for thresholds in series]
    labels, title = captions(
        [(each.curves.decoder, each.curves.metadata if against_rounds else _settings(each)) for each in firsts]
    )
    styles = series_styles([each.curves.decoder for each in firsts])
    entries: list[tuple[Artist, str]] = []
    for place, (thresholds, label, style) in enumerate(zip(series, labels, styles, strict=True), 1):
        x = [each.curves.rounds or 0 for each in thresholds] if against_rounds else [place]
        points = style | {"linestyle": ""}
        canvas.draw_estimates(axes, x, [each.p for each in thresholds], points, scale=100)
        fit = report.sustainable.get(thresholds[0].curves.series) if against_rounds else None
        if fit:
            _draw_ansatz(axes, fit, max(x), style)
            label += rf": $p_\mathrm{{sus}}$ = {bracketed(fit.p_sus, 100)}%, $\gamma$ = {bracketed(fit.gamma)}"
        elif len(thresholds) == 1:
            label += rf": $p_\mathrm{{th}}$ = {bracketed(thresholds[0].p, 100)}%"
        entries.append((canvas.key(style if fit else points), label if against_rounds else f"{place}. {label}"))
    axes.set_ylabel(_THRESHOLD_LABEL)
    if against_rounds:
        _log_axes(axes)
    else:
        axes.set(xlim=(0.3, len(series) + 0.7), xlabel="series")
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    canvas.add_legend(figure, entries, title)


def _draw_ansatz(axes: Axes, fit: Sustainable, most_rounds: int, style: dict[str, Any]) -> None:
    rounds = np.geomspace(1, most_rounds, 200)
    axes.plot(rounds, 100 * fit.threshold_at(rounds), **canvas.line_only(style))


def _log_axes(axes: Axes) -> None:
    """On a linear axis, the thresholds at many rounds, which matter most, would lie on top of each other."""
    axes.set_xscale("log", base=2)
    axes.set_yscale("log")
    axes.set_xlabel(r"rounds $N_\mathrm{cyc}$")
    axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_minor_formatter(ticker.NullFormatter())
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))


def _draw_failure_curves(axes: Axes, threshold: Threshold) -> None:
    axes.axvspan(100 * threshold.p.low, 100 * threshold.p.high, color="0.88", linewidth=0)
    _draw_sizes(axes, threshold, 100 * threshold.curves.p, linestyle="-")
    axes.set_xlabel("error rate $p$ (%)")
    axes.xaxis.set_major_locator(ticker.MaxNLocator(5))
    _add_size_legend(axes)


def _draw_collapse(axes: Axes, threshold: Threshold) -> None:
    axes.axvline(0, color="0.8", linewidth=0.6, zorder=0)
    _draw_sizes(axes, threshold, threshold.scaling_variable(), linestyle="")
    axes.set_xlabel(r"$(p - p_\mathrm{th})\,L^{1/\nu}$")
    axes.xaxis.set_major_locator(ticker.MaxNLocator(4))


def _draw_sizes(axes: Axes, threshold: Threshold, x: Floats, *, linestyle: str) -> None:
    curves, series = threshold.curves, []
    for points, style in _sizes(threshold):
        rates = [failure_rate(curves.errors[i], curves.shots[i]) for i in points]
        series.append(canvas.RateSeries(x[points].tolist(), rates, style | {"linestyle": linestyle}))
    canvas.draw_rates(axes, series)
    axes.set_ylabel(_FAILURE_LABEL)


def _sizes(threshold: Threshold) -> Iterator[tuple[Indices, dict[str, Any]]]:
    """Each size's fitted points, and its style: a shade of the decoder's colour, darker for larger sizes."""
    curves = threshold.curves
    sizes = np.unique(curves.sizes[threshold.fitted])
    colour = np.array(to_rgb(decoder_style(curves.decoder)["color"]))
    for i, (size, light) in enumerate(zip(sizes, np.linspace(0.45, -0.55, len(sizes)), strict=True)):
        shade = colour + light * (1 - colour) if light > 0 else colour * (1 + light)
        style = {
            "label": f"$L$ = {size:g}",
            "color": tuple(shade),
            "marker": _SIZE_MARKERS[i % len(_SIZE_MARKERS)],
            "markersize": 3.5,
            "markeredgewidth": 0.7,
            "fillstyle": "none" if i % 2 else "full",
            "linewidth": 0.8,
        }
        yield np.flatnonzero(threshold.fitted & (curves.sizes == size)), style


def _add_size_legend(axes: Axes) -> None:
    """Failure rates rise to the right, so the upper left is empty."""
    axes.legend(loc="upper left", fontsize=canvas.SMALL_FONT_SIZE, frameon=False, labelspacing=0.25, handlelength=1.5)


def _settings(threshold: Threshold) -> dict[str, Any]:
    curves = threshold.curves
    return curves.metadata if curves.rounds is None else curves.metadata | {"rounds": curves.rounds}


def _caption(threshold: Threshold) -> str:
    return ", ".join(describe(threshold.curves.decoder, _settings(threshold)))


def _fit_caption(threshold: Threshold) -> str:
    return (
        rf"$p_\mathrm{{th}}$ = {bracketed(threshold.p, 100)}%, $\nu$ = {threshold.nu.value:.2f}, "
        rf"$\chi^2$/dof = {threshold.chi2:.0f}/{threshold.dof}"
    )
