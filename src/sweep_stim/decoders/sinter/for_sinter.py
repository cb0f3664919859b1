"""The entries of sinter's `custom_decoders`. Every worker loads them, so a kernel is imported only when it is used."""

from __future__ import annotations

from typing import Any

import sinter
import stim

from sweep_stim.decoders.sampling.postselection import Postselection
from sweep_stim.decoders.sinter.fused import FusedSampler
from sweep_stim.decoders.sinter.sinter_files import PredictsFromFiles
from sweep_stim.decoders.table import FUSABLE, FUSED, NAMES, RECOMMENDED, parse_decoder, split_name


def sinter_decoders() -> dict[str, sinter.Decoder | sinter.Sampler]:
    """Every decoder by name, for sinter's `custom_decoders` or `--custom_decoders_module_function`.

    Returns:
        Each decoder with its default options, and each `-fused` form.

    >>> list(sinter_decoders())[:2]
    ['sweep', 'greedy-sweep']
    """
    return {name: entry_for(name) for name in (*NAMES, *(name + FUSED for name in FUSABLE))}


def entry_for(full_name: str) -> sinter.Decoder | sinter.Sampler:
    """The entry for a name, which may carry options: "greedy-sweep-fused:sweeps_per_round=2"."""
    name, fused, options = split_name(full_name)
    return FusedSampler(name, **options) if fused else SinterDecoder(name, **options)


class SinterDecoder(PredictsFromFiles, sinter.Decoder):
    """A decoder with your own options. Register it under a new name: sinter tells results apart by name.

    Args:
        decoder: As for `compile_decoder_for_dem`.
        discard_on_fail: Has sinter discard the shots that do not converge.
        discard_below: Has sinter discard the shots whose confidence is lower. Only "tiered-sweep" gives one.
        **options: As for `compile_decoder_for_dem`.

    >>> custom_decoders = {"sweep-twice": SinterDecoder("sweep", sweeps_per_round=2)}
    """

    def __init__(
        self,
        decoder: str = "greedy-sweep",
        *,
        discard_on_fail: bool = False,
        discard_below: float | None = None,
        **options: Any,
    ) -> None:
        if discard_on_fail not in (False, True):
            raise ValueError(f"discard_on_fail must be True or False (1 or 0); got {discard_on_fail!r}.")
        if "confidence_histogram" in options:
            raise ValueError(
                f"There is no option 'confidence_histogram' here: only a FusedSampler records one. Leave it out, or "
                f"use {RECOMMENDED}{FUSED}:confidence_histogram=1, with no postselection on detectors or observables."
            )
        settings = parse_decoder(decoder, options)
        postselection = Postselection.checked(settings.name, discard_below)
        super().__init__(settings, postselection, discard_on_fail=bool(discard_on_fail))

    def compile_decoder_for_dem(self, *, dem: stim.DetectorErrorModel) -> sinter.CompiledDecoder:
        """sinter's interface: finds the lattice in `dem`, and compiles a decoder for it."""
        from sweep_stim.decoders.compiled import CompiledDecoder

        if self._discard_on_fail or self._postselection.needs_confidence:
            return self._discarding_decoder(dem)
        return CompiledDecoder(self._settings.compile(dem))
