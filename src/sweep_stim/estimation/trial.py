"""A model's noise and a decoder, compiled: it says which shots fail, and counts the decodes."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import sinter
import stim

from sweep_stim._base.arrays import Mask, PackedBits
from sweep_stim.collection.matchable import MATCHERS, check_matchable
from sweep_stim.collection.tasks import with_model
from sweep_stim.decoders.compiled import compile_decoder_for_dem
from sweep_stim.decoders.table import DISCARDING_OPTIONS, FUSABLE, FUSED, NAMES, parse_decoder, split_name
from sweep_stim.dem.forecast import check_loops
from sweep_stim.estimation.strikes import PoissonNoise, Shots

Source: TypeAlias = stim.Circuit | stim.DetectorErrorModel
_NO_DISCARDS = "Splitting cannot estimate a rate after discards. Use a decoder that predicts every shot."


class OutOfTime(Exception):
    """The deadline has passed."""


class Trial:
    """A circuit or a model with a decoder, ready to run.

    Attributes:
        noise: The noise of the exact model. At every scale, the decoder stays the one for scale 1.
        decodes: How many shots have been decoded.
        deadline: A time on `time.monotonic`'s clock. After it, `fails` raises `OutOfTime`.
    """

    def __init__(self, source: Source, decoder: str | sinter.Decoder) -> None:
        check_decoder(decoder)
        model = exact_model(source)
        if not model.num_observables:
            raise ValueError("There is no observable, so no shot can fail. Add OBSERVABLE_INCLUDE to the circuit.")
        self.noise = PoissonNoise(model)
        if isinstance(decoder, str) and decoder not in sinter.BUILT_IN_DECODERS:
            self._fails = _our_failure_test(model, decoder)
        else:
            self._fails = _sinter_failure_test(source, decoder)
        self.decodes, self.deadline = 0, math.inf

    def fails(self, shots: Shots) -> Mask:
        """Shape (shots,): whether the decoder fails on each."""
        if time.monotonic() > self.deadline:
            raise OutOfTime
        self.decodes += shots.size
        return self._fails(shots) if shots.size else np.zeros(0, np.bool_)


def exact_model(source: Source) -> stim.DetectorErrorModel:
    if isinstance(source, stim.DetectorErrorModel):
        return source
    check_loops(source)
    try:
        return source.detector_error_model()
    except ValueError as error:
        if "approximate_disjoint_errors" not in str(error):
            raise
        reason = " ".join(str(error).split("\n")[0].split())
        raise ValueError(
            "Stim gives this circuit no exact model of independent errors, as happens with erasures and most biased "
            "noise, and an approximate one can be far off for rare failures. Count failures directly, with "
            f"count_failures or sweep-stim collect. Stim says: {reason}"
        ) from None


def check_decoder(decoder: object) -> None:
    """Refuses what is neither a `sinter.Decoder`, the name of one of sinter's, nor a name of ours."""
    if not isinstance(decoder, str):
        if not isinstance(decoder, sinter.Decoder):
            raise ValueError(
                f'decoder must be a name, such as "tiered-sweep" or "sweep{FUSED}", or an instance of sinter.Decoder; '
                f"got {type(decoder).__name__}."
            )
    elif decoder not in sinter.BUILT_IN_DECODERS:
        name, is_fused, options = split_name(decoder)
        if name not in (FUSABLE if is_fused else NAMES):
            raise ValueError(
                f"There is no decoder {decoder!r}. Choose from: {', '.join(NAMES)}, of which all but the mwpm ones may "
                f"end in {FUSED}; or {', '.join(sinter.BUILT_IN_DECODERS)}."
            )
        if options.keys() & DISCARDING_OPTIONS:
            raise ValueError(_NO_DISCARDS)
        parse_decoder(name, options)


def _our_failure_test(model: stim.DetectorErrorModel, full_name: str) -> Callable[[Shots], Mask]:
    name, is_fused, options = split_name(full_name)
    decoder = compile_decoder_for_dem(model, name, **options)

    def fails(shots: Shots) -> Mask:
        predictions, converged = decoder.decode_batch(
            shots.events, bit_packed_shots=True, bit_packed_predictions=True, return_converged=True
        )
        wrong: Mask = (predictions != shots.flips).any(axis=1)
        return wrong | ~converged if is_fused else wrong

    return fails


def _sinter_failure_test(source: Source, decoder: str | sinter.Decoder) -> Callable[[Shots], Mask]:
    """A function that says which shots a sinter decoder fails on. The decoder gets the model that sinter gives it."""
    entry = sinter.BUILT_IN_DECODERS[decoder] if isinstance(decoder, str) else decoder
    model = with_model(sinter.Task(circuit=source)).detector_error_model if isinstance(source, stim.Circuit) else source
    for name in MATCHERS:
        if type(entry) is type(sinter.BUILT_IN_DECODERS.get(name)):
            check_matchable(model, decoder if isinstance(decoder, str) else name)
            break
    try:
        decode = entry.compile_decoder_for_dem(dem=model).decode_shots_bit_packed
    except NotImplementedError:
        decode = functools.partial(_decode_via_files, entry, model)

    def fails(shots: Shots) -> Mask:
        # A copy, since the shots are used again and a decoder may write to its input.
        predictions, width = decode(bit_packed_detection_event_data=shots.events.copy()), shots.flips.shape[1]
        if np.shape(predictions) not in (shots.flips.shape, (shots.size, width + 1)):
            raise ValueError(
                f"The decoder must return bit-packed predictions of shape {shots.flips.shape}; "
                f"got {np.shape(predictions)}."
            )
        if predictions[:, width:].any():  # sinter's mark on a discarded shot.
            raise ValueError(_NO_DISCARDS)
        wrong: Mask = (predictions[:, :width] != shots.flips).any(axis=1)
        return wrong

    return fails


def _decode_via_files(
    decoder: sinter.Decoder, model: stim.DetectorErrorModel, *, bit_packed_detection_event_data: PackedBits
) -> Any:
    return sinter.predict_observables_bit_packed(
        dem=model,
        dets_bit_packed=bit_packed_detection_event_data,
        decoder="given",
        custom_decoders={"given": decoder},
    )
