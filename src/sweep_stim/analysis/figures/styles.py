"""How each decoder looks and what it is called, the same in every figure."""

from __future__ import annotations

import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from sweep_stim.analysis.experiment import shown
from sweep_stim.decoders.table import FUSED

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
