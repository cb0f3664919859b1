"""Checks shots on their way in, and gathers the sectors' results on their way out."""

from __future__ import annotations

from typing import Any

import numpy as np
import numpy.typing as npt

from sweep_stim._arrays import Array
from sweep_stim.automaton.automaton import Automaton, Run
from sweep_stim.automaton.rows import SHOTS


def pack(bits: Array) -> Array:
    return np.packbits(bits, axis=-1, bitorder="little")


def unpack(packed: Array, count: int) -> Array:
    return np.unpackbits(packed, axis=-1, count=count, bitorder="little")


def as_bits(shots: npt.ArrayLike) -> Array:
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


def packed_shots(shots: npt.ArrayLike, num_detectors: int, bit_packed: bool) -> Array:
    """The shots as bytes, a row for each, once their shape is known to be right."""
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
    if not bit_packed:
        return pack(as_bits(array))
    if array.dtype != np.uint8:
        raise ValueError(f"Bit-packed shots must be uint8; got {array.dtype}. Sample them with bit_packed=True.")
    return array


class Tally:
    """Results with a row of packed shots for each observable or qubit, and one for the FAILs."""

    def __init__(self, shots: int, num_observables: int, automata: list[Automaton]) -> None:
        self.shots, width = shots, (shots + 7) // 8
        counts = [automaton.num_outputs - len(automaton.observables) for automaton in automata]
        self.first_qubit = dict(zip(automata, np.cumsum([0, *counts]).tolist(), strict=False))
        self.predictions = np.zeros((num_observables, width), np.uint8)
        self.correction = np.zeros((sum(counts), width), np.uint8)
        self.failed = np.zeros(width, np.uint8)

    def add(self, run: Run, start: int, failed: Array | None = None) -> None:
        """Adds the block of shots that begins at `start`."""
        automaton = run.automaton
        width = min(SHOTS // 8, len(self.failed) - start // 8)
        columns = slice(start // 8, start // 8 + width)
        outputs, split = run.outputs()[:, :width], len(automaton.observables)
        self.predictions[automaton.observables, columns] ^= outputs[:split]
        first = self.first_qubit[automaton]
        self.correction[first : first + len(outputs) - split, columns] = outputs[split:]
        if failed is not None:
            self.failed[columns] |= failed[:width]

    def add_predictions(self, observables: Array, flips: Array) -> None:
        """Adds bits of shape (shots, len(observables))."""
        self.predictions[observables] ^= pack(flips.T)

    def by_shot(self, rows: Array, bit_packed: bool) -> Array:
        bits = np.ascontiguousarray(unpack(rows, self.shots).T)
        return pack(bits) if bit_packed else bits

    def results(self, bit_packed: bool, return_correction: bool, return_converged: bool) -> Any:
        out = [self.by_shot(self.predictions, bit_packed)]
        if return_correction:
            out.append(self.by_shot(self.correction, bit_packed))
        if return_converged:
            out.append(unpack(self.failed, self.shots) == 0)
        return out[0] if len(out) == 1 else tuple(out)
