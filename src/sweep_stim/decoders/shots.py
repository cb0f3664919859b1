"""Checks shots on their way in, and lays their results out for the user."""

from __future__ import annotations

from typing import Any

import numpy as np
import numpy.typing as npt

from sweep_stim._base.arrays import Array, Bits, unpack
from sweep_stim.decoders.table import RECOMMENDED, WITH_CONFIDENCE
from sweep_stim.kernel.run.outcomes import Outcomes


def as_bits(shots: npt.ArrayLike) -> Bits:
    """Checks that the shots are zeros and ones, and returns them as an array."""
    bits = np.asarray(shots)
    is_bits = bits.dtype == np.bool_ or not bits.size
    if not is_bits and bits.dtype.kind in "iuf":
        is_bits = bool(bits.min() >= 0 and bits.max() <= 1 and (bits.dtype.kind != "f" or not (bits % 1).any()))
    if not is_bits:
        raise ValueError(
            f"Detection events must be 0 or 1, and these {bits.dtype} values are not. "
            "If they are bit-packed, use decode_batch with bit_packed_shots=True."
        )
    return bits if bits.dtype in (np.bool_, np.uint8) else bits.astype(np.bool_)


def checked_shots(shots: npt.ArrayLike, num_detectors: int, bit_packed: bool) -> Array:
    """Checks the shape of the shots, and the type of bit-packed ones. `as_bits` checks the values of the others."""
    array = np.asarray(shots)
    num_bytes = (num_detectors + 7) // 8
    width = num_bytes if bit_packed else num_detectors
    if array.ndim != 2 or array.shape[1] != width:
        advice = "Sample them from the circuit that this model came from, with separate_observables=True."
        if array.ndim == 1:
            advice = "For one shot, use decode."
        elif array.ndim == 2 and array.shape[1] in (num_bytes, num_detectors):
            advice = f"They look {'unpacked' if bit_packed else 'bit-packed'}: pass bit_packed_shots={not bit_packed}."
        raise ValueError(
            f"The model has {num_detectors} detectors, so shots must have shape (shots, {width}); "
            f"got {array.shape}. {advice}"
        )
    if bit_packed and array.dtype != np.uint8:
        raise ValueError(f"Bit-packed shots must be uint8; got {array.dtype}. Sample them with bit_packed=True.")
    return array


def require_confidence(decoder: str) -> None:
    """Refuses to give confidence or weights for a decoder that has none."""
    if decoder not in WITH_CONFIDENCE:
        raise ValueError(f"{decoder} weighs no corrections, so it has no confidence or weights. Use {RECOMMENDED}.")


def results(
    outcomes: Outcomes,
    bit_packed: bool,
    return_correction: bool,
    return_converged: bool,
    return_tiers: bool = False,
    return_confidence: bool = False,
    return_weights: bool = False,
) -> list[Array]:
    """The predictions and whatever else was asked for, with a row for each shot."""
    out: list[Any] = [outcomes.by_shot(outcomes.predictions, bit_packed)]
    if return_correction:
        out.append(outcomes.by_shot(outcomes.correction, bit_packed))
    if return_converged:
        out.append(unpack(outcomes.failed, outcomes.shots) == 0)
    if return_tiers:
        out.append(outcomes.tiers)
    if return_confidence:
        out.append(outcomes.confidence)
    if return_weights:
        out.append(outcomes.weights)
    return out


def one_or_all(arrays: list[Array]) -> Any:
    """The predictions themselves if nothing else was asked for, and otherwise a tuple."""
    return arrays[0] if len(arrays) == 1 else tuple(arrays)
