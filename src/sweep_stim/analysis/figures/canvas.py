"""What is the same in every figure: panels, legends and error bars sized for print, and each decoder's look."""

from __future__ import annotations

import re
import string
import zlib
from collections import Counter, defaultdict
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
from sweep_stim.analysis.experiment import shown
from sweep_stim.decoders.table import FUSED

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
# Okabe and Ito's colours, which colour-blind readers can tell apart, and a violet. The markers differ too.
_DECODERS = {
    "sweep": ("Sweep", "#56B4E9", "v"),
    "greedy-sweep": ("Greedy Sweep", "#0072B2", "o"),
    "majority-sweep": ("Majority Sweep", "#009E73", "s"),
    "belief-sweep": ("Belief Sweep", "#E69F00", "D"),
    "tiered-sweep": ("Tiered Sweep", "#D55E00", "*"),
    "local-belief-sweep": ("Local Belief Sweep", "#6A3D9A", "p"),
    "mwpm": ("MWPM", "#CC79A7", "^"),
    "mwpm-correlated": ("Correlated MWPM", "#000000", "X"),
}
_SPARE_COLOURS = ("#777777", "#8C510A", "#999933", "#882255", "#44AA99", "#332288", "#117733")
_SPARE_MARKERS = ("P", "<", ">", "h", "d")
_LINES = ("-", "--", ":", "-.")

_SYMBOLS = {"L": "$L$", "p": "$p$", "q": "$q$", "k": "$k$", "dimension": "$D$", "bias": r"$\eta$"}
_PHRASES = {
    "lattice": "{}",
    "noise": "{} noise",
    "code": "{} code",
    "rounds": "{} rounds",
    "sizes": "{} sizes",
}
_BASES = {"x": "$X$ memory", "z": "$Z$ memory", "both": "$X$ and $Z$ memory"}
_FUSED_PHRASE = "unconverged shots fail"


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


def decoder_style(name: str) -> dict[str, str]:
    """A decoder's colour and marker, as arguments for Matplotlib. Options and "-fused" do not change them.

    Any other name gets a spare pair that depends on that name alone.

    >>> decoder_style("greedy-sweep-fused:t_max=20")
    {'color': '#0072B2', 'marker': 'o'}
    """
    base = _base_name(name)
    if base in _DECODERS:
        _, colour, marker = _DECODERS[base]
        return {"color": colour, "marker": marker}
    code = zlib.crc32(base.encode())
    return {"color": _SPARE_COLOURS[code % len(_SPARE_COLOURS)], "marker": _SPARE_MARKERS[code % len(_SPARE_MARKERS)]}


def series_styles(decoders: Sequence[str]) -> list[dict[str, Any]]:
    """A style for each series, given its decoder. Series of one colour differ in their line and marker."""
    styles, seen = [], Counter[str]()
    for name in decoders:
        style = decoder_style(name)
        styles.append(variant(style, seen[style["color"]]))
        seen[style["color"]] += 1
    return styles


def distinct_styles(count: int) -> list[dict[str, Any]]:
    """Styles with small markers, for dense curves that differ in more than their decoder."""
    looks = [{"color": colour, "marker": marker} for _, colour, marker in _DECODERS.values()]
    looks = looks[1:] + looks[:1]  # The palest comes last.
    return [variant(looks[i % len(looks)], i // len(looks)) | {"markersize": 2.5} for i in range(count)]


def variant(style: Mapping[str, str], number: int) -> dict[str, Any]:
    """Variant 0 is solid and filled. The next are hollow, half filled, and then of other shapes."""
    fills = ("full", "none", "left", "bottom")
    markers = (style["marker"], *(marker for marker in _SPARE_MARKERS if marker != style["marker"]))
    marker = markers[number // len(fills) % len(markers)]
    return {
        "color": style["color"],
        "marker": marker,
        "markersize": 6 if marker == "*" else 4,  # A star has little ink for its size.
        "markeredgewidth": 0.7,
        "fillstyle": fills[number % len(fills)],
        "linestyle": _LINES[number % len(_LINES)],
        "linewidth": 0.9,
    }


def captions(series: Sequence[tuple[str, Mapping[str, Any]]]) -> tuple[list[str], str]:
    """A label for each decoder and its metadata, and a title with what several series all have in common."""
    parts = [describe(decoder, metadata) for decoder, metadata in series]
    common = [part for part in parts[0] if all(part in each for each in parts)] if len(parts) > 1 else []
    labels = [", ".join(part for part in each if part not in common) or "default" for each in parts]
    return labels, ", ".join(common)


def describe(decoder: str, metadata: Mapping[str, Any]) -> list[str]:
    """A decoder and its experiment, as short phrases in the field's words and symbols."""
    base, (head, *options) = _base_name(decoder), decoder.split(":")
    parts = [_DECODERS[base][0] if base in _DECODERS else plain(base), *map(plain, options)]
    parts += [_phrase(key, value) for key, value in metadata.items()]
    return [*parts, _FUSED_PHRASE] if head.endswith(FUSED) else parts


def plain(text: str) -> str:
    """Keeps Matplotlib from reading a user's text as mathematics, or hiding it from the legend."""
    return " " * text.startswith("_") + text.replace("$", r"\$")


def _phrase(key: str, value: Any) -> str:
    if key in ("p", "q") and isinstance(value, float):
        return f"{_SYMBOLS[key]} = {100 * value:g}%"
    if (key, value) == ("rounds", 1):
        return "1 round"
    if key == "basis" and str(value) in _BASES:
        return _BASES[value]
    if key in _PHRASES:
        return _PHRASES[key].format(plain(str(value)))
    return f"{_SYMBOLS.get(key, plain(key))} = {plain(shown(key, value))}"


def _base_name(name: str) -> str:
    return name.split(":")[0].removesuffix(FUSED)
