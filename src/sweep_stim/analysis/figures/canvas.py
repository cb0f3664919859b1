"""Panels, legends and error bars, sized for print."""

from __future__ import annotations

import re
import string
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import offset_copy

from sweep_stim._base.intervals import Estimate

# In inches and points. A figure is drawn at the size it is printed, so its text is as large as a caption's.
COLUMN_WIDTH = 3.4
PAGE_WIDTH = 7.0
FONT_SIZE = 8
SMALL_FONT_SIZE = 7
_PANEL_HEIGHT = 2.1
_CHARACTERS_PER_INCH = 16  # At the small size, with room to spare.
_LEGEND_KEY_WIDTH = 0.5
_ARROW_LENGTH = 11
_ARROW_SPACING = 4


class RateSeries(NamedTuple):
    x: Sequence[float]
    rates: Sequence[Estimate]
    style: Mapping[str, Any]


def panels(count: int, *, wide: bool, columns: int | None = None) -> tuple[Figure, list[Axes]]:
    """Panels one above another in a column, or if `wide`, side by side across a page."""
    columns = columns or (count if wide else 1)
    rows = -(-count // columns)
    width = PAGE_WIDTH if wide else COLUMN_WIDTH
    figure = Figure(figsize=(width, _PANEL_HEIGHT * rows + 0.3), dpi=150, layout="constrained")
    all_axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for axes in all_axes:
        axes.tick_params(which="both", labelsize=SMALL_FONT_SIZE, direction="in", top=True, right=True)
        for axis in (axes.xaxis, axes.yaxis):
            axis.label.set_fontsize(FONT_SIZE)
            axis.get_offset_text().set_fontsize(SMALL_FONT_SIZE)
    return figure, all_axes


def add_titles(all_axes: Sequence[Axes], titles: Sequence[str]) -> None:
    """Titles the panels, and letters them if there are several."""
    for i, (axes, title) in enumerate(zip(all_axes, titles, strict=True)):
        letter = f"({string.ascii_lowercase[i]}) " if 1 < len(all_axes) <= len(string.ascii_lowercase) else ""
        figure, grid = axes.get_figure(), axes.get_gridspec()
        assert isinstance(figure, Figure) and grid is not None
        width = figure.get_figwidth() / grid.ncols - 0.5  # Less the vertical axis's labels.
        axes.set_title(wrap(letter + title, width), loc="left", fontsize=SMALL_FONT_SIZE)


def add_legend(figure: Figure, entries: Sequence[tuple[Artist, str]], title: str = "") -> None:
    """A legend above the panels, where it hides nothing. The figure grows to make room."""
    width = figure.get_figwidth()
    labels = [wrap(label, width - _LEGEND_KEY_WIDTH) for _, label in entries]
    longest = max(_length(line) for label in labels for line in label.split("\n"))
    columns = max(int(width / (longest / _CHARACTERS_PER_INCH + _LEGEND_KEY_WIDTH)), 1)
    legend = figure.legend(
        [handle for handle, _ in entries],
        labels,
        title=wrap(title, width) or None,
        loc="outside upper center",
        ncols=columns,
        fontsize=SMALL_FONT_SIZE,
        title_fontsize=SMALL_FONT_SIZE,
        frameon=False,
        handlelength=2.6,
        columnspacing=1.2,
        labelspacing=0.3,
    )
    figure.set_figheight(figure.get_figheight() + legend.get_window_extent().height / figure.dpi)


def key(style: Mapping[str, Any]) -> Line2D:
    """A style's sample for a legend."""
    return Line2D([], [], **style)


def line_only(style: Mapping[str, Any]) -> dict[str, Any]:
    return {**style, "marker": ""}


def bound_key() -> tuple[Artist, str]:
    return Line2D([], [], color="0.3", marker=r"$\downarrow$", markeredgewidth=0.2, linestyle=""), "95% upper bound"


def draw_estimates(
    axes: Axes, x: Sequence[float], estimates: Sequence[Estimate], style: Mapping[str, Any], *, scale: float = 1
) -> None:
    """Points with their intervals, times `scale`."""
    value, low, high = scale * np.array([(each.value, each.low, each.high) for each in estimates]).reshape(-1, 3).T
    axes.errorbar(x, value, [value - low, high - value], elinewidth=0.7, **style)


def draw_rates(axes: Axes, series: Sequence[RateSeries]) -> None:
    """Failure rates with their intervals. One with no failures is an arrow down from its upper bound."""
    bounds = defaultdict(list)
    for each in series:
        gap = Estimate(np.nan, np.nan, np.nan)  # It breaks the line.
        draw_estimates(axes, each.x, [rate if rate.value else gap for rate in each.rates], each.style)
        for x, rate in zip(each.x, each.rates, strict=True):
            if not rate.value:
                bounds[x].append((rate.high, each.style))
    for x, together in bounds.items():
        # Series with equal shots have equal bounds, so their arrows stand side by side.
        for i, (bound, style) in enumerate(together):
            _draw_bound(axes, x, bound, style, shift=_ARROW_SPACING * (i - (len(together) - 1) / 2))


def _draw_bound(axes: Axes, x: float, bound: float, style: Mapping[str, Any], *, shift: float) -> None:
    figure = axes.get_figure()
    assert isinstance(figure, Figure)
    shifted = offset_copy(axes.transData, figure, x=shift, units="points")
    marker_only: dict[str, Any] = {**style, "linestyle": "", "label": None}
    axes.plot([x], [bound], transform=shifted, **marker_only)
    arrow = {"arrowstyle": "<|-", "color": style["color"], "linewidth": 0.7, "shrinkA": 0, "mutation_scale": 6}
    axes.annotate("", (x, bound), (0, -_ARROW_LENGTH), xycoords=shifted, textcoords="offset points", arrowprops=arrow)
    axes.update_datalim([(x, bound), (x, bound / 2)])


def log_axis(axes: Axes, label: str) -> None:
    """Makes the vertical axis logarithmic. Call it before drawing."""
    axes.set_yscale("log")
    axes.set_ylabel(label)
    axes.margins(x=0.08, y=0.08)
    axes.grid(axis="y", linewidth=0.3, color="0.88")


def size_axis(axes: Axes, sizes: Sequence[float]) -> None:
    axes.set_xlabel("linear size $L$")
    if len(set(sizes)) <= 10:
        axes.set_xticks(sorted(set(sizes)))
    else:
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))


def wrap(text: str, inches: float) -> str:
    """Breaks a label into lines after its commas and colons, so that a phrase or a formula stays whole."""
    lines = [""]
    for phrase in re.split(r"(?<=[,:]) ", text):
        if lines[-1] and _length(f"{lines[-1]} {phrase}") > inches * _CHARACTERS_PER_INCH:
            lines.append(phrase)
        else:
            lines[-1] += f" {phrase}" if lines[-1] else phrase
    return "\n".join(lines)


def _length(text: str) -> int:
    """About how many characters are drawn."""
    return len(re.sub(r"\\[a-z]+|[${}^]", "", text))
