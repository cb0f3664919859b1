"""Keeps sinter's matching decoders from reporting a meaningless rate.

They drop every error that flips over two detectors and that Stim has not decomposed. In a model with a loop-like sector
Stim decomposes none. What remains can still be matched, but only if no observable depends on that sector.
"""

from __future__ import annotations

import re
import warnings

import stim

from sweep_stim._base.limits import PastLimit, PlainMatching, Refusal
from sweep_stim.decoders.table import RECOMMENDED

# sinter's matching decoders, each with the decoder of ours that does the same matching on a loop-like code.
MATCHERS = {"pymatching": "mwpm", "pymatching-correlated": "mwpm-correlated", "fusion_blossom": "mwpm"}
_HYPEREDGE = re.compile(r"^ *error.* D\d+ D\d+ D\d+", re.MULTILINE)
_MAX_HYPEREDGE_SHARE = 0.1  # In a loop-like code's model, a third or more of the errors are hyperedges.


def check_matchable(dem: stim.DetectorErrorModel, decoder: str) -> None:
    """Refuses a model whose observables one of `MATCHERS` cannot predict, and warns if it would drop many errors."""
    text = str(dem)
    if len(_HYPEREDGE.findall(text)) <= _MAX_HYPEREDGE_SHARE * text.count("error"):
        return
    if not _observables_depend_only_on_points(dem):
        raise ValueError(
            f"{decoder} cannot decode errors that flip more than two detectors and do not decompose, and the "
            f"observables depend on such errors. Use {RECOMMENDED}. To match a loop-like code on a cubic lattice, "
            f"use the decoder {MATCHERS[decoder]}."
        )
    if decoder == "pymatching-correlated":
        raise ValueError(
            f"{decoder} needs every error decomposed into edges, which Stim cannot do for this circuit's loop-like "
            f"syndromes. Use {RECOMMENDED} or pymatching."
        )
    warnings.warn(
        f"{decoder} ignores the errors that flip more than two detectors, since Stim cannot decompose this model. "
        f"That can cost accuracy, most of all under circuit noise. {RECOMMENDED} uses every error.",
        stacklevel=1,
    )


def _observables_depend_only_on_points(dem: stim.DetectorErrorModel) -> bool:
    """Asks the lift, so that whatever our own decoders send to PyMatching is accepted here."""
    from sweep_stim.lift import lift  # Imported late, since it loads Numba.

    try:
        lift(dem, shorten=True)
    except PastLimit:  # That says nothing of the observables.
        raise
    except Refusal as refusal:
        return isinstance(refusal, PlainMatching)
    return False
