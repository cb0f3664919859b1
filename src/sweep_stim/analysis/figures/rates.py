"""Failure rates below threshold: of decoders side by side, against the size, and against the share discarded."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import sinter
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sweep_stim._base.intervals import failure_rate
from sweep_stim.analysis.comparison import Comparison
from sweep_stim.analysis.figures import canvas
from sweep_stim.analysis.figures.canvas import captions, distinct_styles, series_styles
from sweep_stim.analysis.postselection import PostselectionCurve, PostselectionPoint
from sweep_stim.analysis.suppression import SizeCurve, Suppression, any_of
from sweep_stim.analysis.suppression_report import SuppressionReport
from sweep_stim.analysis.tables import bracketed
from sweep_stim.decoders.revisions import warn_of_earlier_revisions

_WIDE_COLUMNS = 3
_SCALE = {"L": 1, "p": 100}  # Error rates are drawn in percent.
_Styles = dict[str, dict[str, Any]]  # By decoder.
_RING: dict[str, Any] = {"color": "0.3", "marker": "o", "markersize": 8.5, "fillstyle": "none", "mew": 0.5, "ls": ""}
_TARGET: dict[str, Any] = {"color": "0.3", "linewidth": 0.6, "linestyle": (0, (6, 3))}
_FAINT = 0.35
_MOST_DISCARDED = 0.9  # Beyond this so few shots are left that the intervals would fill the figure.
_BAND_OPACITY = 0.15


def plot_comparison(comparison: Comparison, *, wide: bool = False) -> Figure:
    """Failure rate against the error rate, in a panel for each size, and then the decoding time at the largest.

    With one error rate and several sizes, both are drawn against the size. Bars are 95% intervals.

    Args:
        comparison: From `compare`.
        wide: Sets the panels side by side across a page, and not in one column.
    """
    stats = [stat for stat in comparison.stats if stat.shots > stat.discards]
    if not stats:
        raise ValueError("There is no failure rate to draw: every shot was discarded.")
    warn_of_earlier_revisions(stats)
    values = {key: sorted({stat.json_metadata[key] for stat in stats}) for key in ("L", "p")}
    along, across = ("L", "p") if len(values["p"]) == 1 < len(values["L"]) else ("p", "L")
    decoders = list(dict.fromkeys(stat.decoder for stat in stats))
    styles = dict(zip(decoders, series_styles(decoders), strict=True))
    titles = [f"$L$ = {value}" if across == "L" else f"$p$ = {100 * value:g}%" for value in values[across]]
    titles += titles[-1:] * bool(comparison.seconds)

    figure, all_axes = canvas.panels(len(titles), wide=wide, columns=min(len(titles), _WIDE_COLUMNS) if wide else 1)
    rate_axes = all_axes[: len(values[across])]
    for axes in rate_axes:
        canvas.log_axis(axes, r"failure rate per shot $p_\mathrm{fail}$")
    for axes in rate_axes[1:]:
        axes.sharey(rate_axes[0])
    for value, axes in zip(values[across], rate_axes, strict=True):
        _draw_failures(axes, [stat for stat in stats if stat.json_metadata[across] == value], styles, along)
    if comparison.seconds:
        _draw_times(all_axes[-1], comparison, styles, along, values[across][-1])

    for axes in all_axes:
        if along == "L":
            canvas.size_axis(axes, values["L"])
        else:
            axes.set_xlabel("error rate $p$ (%)")
    canvas.add_titles(all_axes, titles)
    labels, title = captions([(decoder, _shared_metadata(comparison)) for decoder in decoders])
    _add_legend(figure, list(styles.values()), labels, title, has_bounds=any(not stat.errors for stat in stats))
    return figure


def plot_suppression(report: SuppressionReport, *, wide: bool = False) -> Figure:
    """Failure rate per round against the size. Bars are 95% intervals, and a line is drawn only where it fits.

    A point from splitting has a ring. A faint line carries each fit on to the target, where a bar is the interval
    of the size that reaches it. The bar is left out where all of it would suggest a size whose parity was not fitted.

    Args:
        report: From `analyse_suppression`.
        wide: Makes it as wide as a page, and not one column.
    """
    curves = [curve for curve in report.curves if any(rates.per_round for rates in curve.rates)]
    if not curves:
        raise ValueError("There is no rate per round to draw. Print the report to see what to collect.")
    figure, (axes,) = canvas.panels(1, wide=wide)
    figure.set_figheight(1.2 * figure.get_figheight())  # The rates span many decades.
    canvas.log_axis(axes, r"failure rate per round $\varepsilon_L$")
    labels, title = captions([(curve.decoder, _settings(curve)) for curve in curves])
    styles = series_styles([curve.decoder for curve in curves])
    series = []
    for i, curve in enumerate(curves):
        sizes = [each.size for each in curve.rates if each.per_round]
        rates = [each.per_round for each in curve.rates if each.per_round]
        series.append(canvas.RateSeries(sizes, rates, styles[i] | {"linestyle": ""}))
        if fit := report.fits.get(curve.label):
            failing = np.array([each.size for each in curve.rates if each.is_measured])
            axes.plot(failing, fit.rate_at(failing), **canvas.line_only(styles[i]))
            _draw_way_to_target(axes, fit, failing[-1], styles[i])
            equals = "≈" if fit.extrapolated else "="
            labels[i] += rf": $\Lambda$ = {bracketed(fit.factor)}, needs $L$ {equals} {fit.size_needed}"
        else:
            styles[i]["linestyle"] = ""
    canvas.draw_rates(axes, series)
    points = [each for curve in curves for each in curve.rates if each.per_round]
    more_keys = _draw_targets(axes, list(report.fits.values()))
    if split := [(each.size, each.per_round.value) for each in points if each.method == "splitting" and each.per_round]:
        axes.plot(*np.transpose(split), **_RING)
        more_keys.append((canvas.key(_RING), "ringed: by splitting"))
    beyond = [
        size for fit in report.fits.values() for size in range(int(fit.curve.rates[-1].size), fit.size_needed + 1)
    ]
    canvas.size_axis(axes, [*(each.size for each in points), *beyond])
    _add_legend(figure, styles, labels, title, any(not each.is_measured for each in points), more_keys)
    return figure


def _target_per_round(fit: Suppression) -> float:
    """The target is for one logical qubit, and the axis is for any of them."""
    return any_of(fit.target, fit.curve.logical_qubits)


def _draw_way_to_target(axes: Axes, fit: Suppression, last_size: float, style: dict[str, Any]) -> None:
    size, height = fit.target_size, _target_per_round(fit)
    if size.value > last_size:
        sizes = np.array([last_size, size.value])
        axes.plot(sizes, fit.rate_at(sizes), **canvas.line_only(style), alpha=_FAINT)
    if size.value >= fit.curve.rates[0].size and size.high > fit.size_needed - 1:
        axes.plot(
            [size.low, size.high], [height, height], color=style["color"], marker="|", markersize=4, linewidth=1.2
        )


def _draw_targets(axes: Axes, fits: list[Suppression]) -> list[tuple[Artist, str]]:
    """Returns the entries for the legend."""
    for height in set(map(_target_per_round, fits)):
        axes.axhline(height, **_TARGET, zorder=1)
    keys: list[tuple[Artist, str]] = []
    if fits:
        label = f"target: {fits[0].target:g} per logical qubit"
        heights = {fit.curve.logical_qubits: _target_per_round(fit) for fit in fits}
        if set(heights) != {1}:
            label += ", or " + " and ".join(f"{heights[count]:.3g} for {count}" for count in sorted(heights))
        keys.append((canvas.key(_TARGET), label))
    if any(fit.extrapolated for fit in fits):
        keys.append((canvas.key({"color": "0.2", "alpha": _FAINT, "linewidth": 0.9}), "faint: extrapolated"))
    return keys


def _draw_failures(axes: Axes, stats: list[sinter.TaskStats], styles: _Styles, along: str) -> None:
    """Each decoder's failure rate against "L" or "p"."""
    stats = sorted(stats, key=lambda stat: stat.json_metadata[along])
    series = []
    for decoder, style in styles.items():
        own = [stat for stat in stats if stat.decoder == decoder]
        rates = [failure_rate(stat.errors, stat.shots - stat.discards) for stat in own]
        series.append(canvas.RateSeries([_SCALE[along] * stat.json_metadata[along] for stat in own], rates, style))
    canvas.draw_rates(axes, series)


def _draw_times(axes: Axes, comparison: Comparison, styles: _Styles, along: str, fixed: float) -> None:
    """Each decoder's time per shot against "L" or "p", where the other of the two is `fixed`."""
    canvas.log_axis(axes, "decoding time per shot (µs)")
    for decoder, style in styles.items():
        times = []
        for (name, size, p), seconds in comparison.seconds.items():
            x, other = (p, size) if along == "p" else (size, p)
            if (name, other) == (decoder, fixed):
                times.append((_SCALE[along] * x, 1e6 * seconds))
        if times:
            axes.plot(*np.transpose(sorted(times)), **style)


def _shared_metadata(comparison: Comparison) -> dict[str, Any]:
    first, *others = (stat.json_metadata for stat in comparison.stats)
    shared = {key: value for key, value in first.items() if all(each.get(key) == value for each in others)}
    if "rounds" not in shared and all(each["rounds"] == each["L"] for each in (first, *others)):
        shared["rounds"] = "L"
    return {key: value for key, value in shared.items() if key not in ("L", "p")}


def _settings(curve: SizeCurve) -> dict[str, Any]:
    return curve.metadata | ({} if curve.rounds is None else {"rounds": curve.rounds}) | {"p": curve.p}


def _add_legend(
    figure: Figure,
    styles: list[dict[str, Any]],
    labels: list[str],
    title: str,
    has_bounds: bool,
    more: Sequence[tuple[Artist, str]] = (),
) -> None:
    entries: list[tuple[Artist, str]] = [
        (canvas.key(style), label) for style, label in zip(styles, labels, strict=True)
    ]
    canvas.add_legend(figure, [*entries, *more, canvas.bound_key()] if has_bounds else [*entries, *more], title)


def plot_postselection(curves: Sequence[PostselectionCurve], *, wide: bool = False) -> Figure:
    """The failure rate of the kept shots against the share discarded, up to 90%. Bands are 95% intervals.

    A curve ends in an upper bound where no failure is left.

    Args:
        curves: From `postselection_curves`.
        wide: Makes it as wide as a page, and not one column.
    """
    if not curves:
        raise ValueError("There is no curve to draw. Pass the result of postselection_curves.")
    figure, (axes,) = canvas.panels(1, wide=wide)
    figure.set_figheight(1.2 * figure.get_figheight())  # The rates span many decades.
    canvas.log_axis(axes, "failure rate per kept shot")
    shown, styles = [_shown_points(curve) for curve in curves], distinct_styles(len(curves))
    _share_axis(axes, [point.discarded for points in shown for point in points])
    bounds = []
    for points, style in zip(shown, styles, strict=True):
        _draw_band(axes, [point for point in points if point.errors], style)
        if not (last := points[-1]).errors:
            bounds.append(canvas.RateSeries([100 * last.discarded], [last.failure_rate], style))
    canvas.draw_rates(axes, bounds)

    labels, title = captions([(_without_histogram(curve.decoder), curve.settings) for curve in curves])
    entries: list[tuple[Artist, str]] = [(canvas.key(style), text) for style, text in zip(styles, labels, strict=True)]
    canvas.add_legend(figure, entries + [canvas.bound_key()] * bool(bounds), title)
    return figure


def _shown_points(curve: PostselectionCurve) -> list[PostselectionPoint]:
    """Those with failures, and the first with none."""
    points = [point for point in curve.points if point.discarded <= _MOST_DISCARDED]
    return points[: sum(point.errors > 0 for point in points) + 1]


def _share_axis(axes: Axes, shares: list[float]) -> None:
    """Logarithmic in percent, with a linear part that reaches 0."""
    least = min((100 * share for share in shares if share), default=1)
    first_decade = min(math.floor(math.log10(least)), 0)
    axes.set_xscale("symlog", linthresh=10.0**first_decade, linscale=0.5)
    axes.set_xlim(-0.3 * 10.0**first_decade, 100)
    axes.set_xticks([0, *(10.0**decade for decade in range(first_decade, 3))])
    axes.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axes.set_xlabel("shots discarded (%)")


def _draw_band(axes: Axes, points: list[PostselectionPoint], style: dict[str, Any]) -> None:
    if not points:
        return
    shares, rates = [100 * point.discarded for point in points], [point.failure_rate for point in points]
    value, low, high = np.array([(rate.value, rate.low, rate.high) for rate in rates]).T
    axes.fill_between(shares, low, high, color=style["color"], alpha=_BAND_OPACITY, linewidth=0)
    axes.plot(shares, value, **style)
    canvas.draw_estimates(axes, shares[:1], rates[:1], style)  # A lone point has no band.


def _without_histogram(decoder: str) -> str:
    """Every curve has that option, so a label need not say so."""
    return ":".join(part for part in decoder.split(":") if not part.strip().startswith("confidence_histogram"))
