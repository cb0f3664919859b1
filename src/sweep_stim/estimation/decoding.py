"""A model's noise and a decoder, compiled: it says which shots fail and how, and counts the decodes."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import sinter
import stim

from sweep_stim._base.arrays import Mask, PackedBits
from sweep_stim.collection.tasks import MATCHERS, check_matchable, with_model
from sweep_stim.decoders.compiled import CompiledDecoder
from sweep_stim.decoders.for_sinter import FusedSampler, choices_of
from sweep_stim.decoders.table import DISCARDING_OPTIONS, FUSABLE, FUSED, NAMES, Settings, parse_decoder, split_name
from sweep_stim.dem.sources import check_loops
from sweep_stim.estimation.strikes import PoissonNoise, Shots

Source: TypeAlias = stim.Circuit | stim.DetectorErrorModel
Decoder: TypeAlias = str | sinter.Decoder | FusedSampler
_NO_DISCARDS = "Splitting cannot estimate a rate after discards. Use a decoder that predicts every shot."


class OutOfTime(Exception):
    """The deadline has passed."""


class Criterion(Protocol):
    """What counts as a failure, among the shots of some noise."""

    @property
    def noise(self) -> PoissonNoise: ...

    def fails(self, shots: Shots) -> Mask:
        """Shape (shots,): whether each is a failure."""


class Mistakes(NamedTuple):
    """How a decoder fared on some shots.

    Attributes:
        observables: Shape (shots, bytes): those that it predicted wrongly.
        unconverged: Shape (shots,): those that fail whatever it predicted. Only a fused decoder has any.
    """

    observables: PackedBits
    unconverged: Mask


class Decoding:
    """A circuit or a model with a decoder, ready to run. As a `Criterion`, it counts every failure.

    Attributes:
        noise: The noise of the exact model. At every scale, the decoder stays the one for scale 1.
        decodes: How many shots have been decoded.
        deadline: A time on `time.monotonic`'s clock. After it, decoding raises `OutOfTime`.
    """

    def __init__(self, source: Source, decoder: Decoder) -> None:
        check_decoder(decoder)
        model = exact_model(source)
        if not model.num_observables:
            raise ValueError("There is no observable, so no shot can fail. Add OBSERVABLE_INCLUDE to the circuit.")
        self.noise, self.num_observables = PoissonNoise(model), model.num_observables
        if isinstance(decoder, FusedSampler):
            self._decode = _with_our_decoder(model, choices_of(decoder)[0], is_fused=True)
        elif isinstance(decoder, str) and decoder not in sinter.BUILT_IN_DECODERS:
            name, is_fused, options = split_name(decoder)
            self._decode = _with_our_decoder(model, parse_decoder(name, options), is_fused=is_fused)
        else:
            self._decode = _with_sinter_decoder(source, decoder)
        self.decodes, self.deadline = 0, math.inf

    def mistakes(self, shots: Shots) -> Mistakes:
        if time.monotonic() > self.deadline:
            raise OutOfTime
        self.decodes += shots.size
        return self._decode(shots) if shots.size else Mistakes(shots.flips, np.zeros(0, np.bool_))

    def fails(self, shots: Shots) -> Mask:
        wrong, unconverged = self.mistakes(shots)
        failing: Mask = wrong.any(axis=1) | unconverged
        return failing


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
            f"sweep-stim collect, or for a decoder of ours count_failures. Stim says: {reason}"
        ) from None


def check_decoder(decoder: object) -> None:
    """Refuses what is no `Decoder`, a name that is neither sinter's nor ours, and a decoder that would discard."""
    if isinstance(decoder, FusedSampler):
        if choices_of(decoder)[1].discard_below is not None:
            raise ValueError(_NO_DISCARDS)
    elif not isinstance(decoder, str):
        if not isinstance(decoder, sinter.Decoder):
            raise ValueError(
                f'decoder must be a name, such as "tiered-sweep" or "sweep{FUSED}", or an instance of sinter.Decoder '
                f"or FusedSampler; got {type(decoder).__name__}."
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


def _with_our_decoder(
    model: stim.DetectorErrorModel, settings: Settings, *, is_fused: bool
) -> Callable[[Shots], Mistakes]:
    decoder = CompiledDecoder(settings.compile(model))

    def mistakes(shots: Shots) -> Mistakes:
        predictions, converged = decoder.decode_batch(
            shots.events, bit_packed_shots=True, bit_packed_predictions=True, return_converged=True
        )
        return Mistakes(predictions ^ shots.flips, ~converged & is_fused)

    return mistakes


def _with_sinter_decoder(source: Source, decoder: str | sinter.Decoder) -> Callable[[Shots], Mistakes]:
    """The decoder gets the model that sinter would give it."""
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

    def mistakes(shots: Shots) -> Mistakes:
        # A copy, since the shots are used again and a decoder may write to its input.
        predictions, width = decode(bit_packed_detection_event_data=shots.events.copy()), shots.flips.shape[1]
        if np.shape(predictions) not in (shots.flips.shape, (shots.size, width + 1)):
            raise ValueError(
                f"The decoder must return bit-packed predictions of shape {shots.flips.shape}; "
                f"got {np.shape(predictions)}."
            )
        if predictions[:, width:].any():  # sinter's mark on a discarded shot.
            raise ValueError(_NO_DISCARDS)
        return Mistakes(predictions[:, :width].astype(np.uint8) ^ shots.flips, np.zeros(shots.size, np.bool_))

    return mistakes


def _decode_via_files(
    decoder: sinter.Decoder, model: stim.DetectorErrorModel, *, bit_packed_detection_event_data: PackedBits
) -> Any:
    return sinter.predict_observables_bit_packed(
        dem=model,
        dets_bit_packed=bit_packed_detection_event_data,
        decoder="given",
        custom_decoders={"given": decoder},
    )
