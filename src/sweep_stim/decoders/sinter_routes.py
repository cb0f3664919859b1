"""The two routes of sinter that need more than `CompiledDecoder`: discarding shots, and predicting through files."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import stim

from sweep_stim._base.arrays import PackedBits
from sweep_stim.decoders.compiled import CompiledDecoder
from sweep_stim.decoders.table import Settings


class DiscardingDecoder(CompiledDecoder):
    """Adds a byte to each prediction, which tells sinter to discard the shots that do not converge."""

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: PackedBits) -> PackedBits:
        predictions, converged = self.decode_batch(
            bit_packed_detection_event_data, bit_packed_shots=True, bit_packed_predictions=True, return_converged=True
        )
        return np.column_stack([predictions, (~converged).astype(np.uint8)])


def predict_from_files(
    settings: Settings,
    *,
    discard_on_fail: bool,
    num_shots: int,
    num_dets: int,
    dem_path: Path,
    dets_b8_in_path: Path,
    obs_predictions_b8_out_path: Path,
    **_: Any,
) -> None:
    """Takes the arguments of `sinter.Decoder.decode_via_files`, and writes a prediction for every shot."""
    decoder = CompiledDecoder(settings.compile(stim.DetectorErrorModel.from_file(dem_path)))
    width = (num_dets + 7) // 8
    shots = np.fromfile(dets_b8_in_path, np.uint8, count=num_shots * width).reshape(num_shots, width)
    predictions, converged = decoder.decode_batch(
        shots, bit_packed_shots=True, bit_packed_predictions=True, return_converged=True
    )
    if discard_on_fail and not converged.all():
        raise ValueError(
            f"discard_on_fail would discard {np.count_nonzero(~converged):,} of these {num_shots:,} shots, and "
            "sinter's predict functions have no way to say which. Leave the option out for a best guess on every "
            "shot, or use sweep_stim.compile_decoder_for_dem(dem).decode_batch(shots, return_converged=True)."
        )
    predictions.tofile(obs_predictions_b8_out_path)
