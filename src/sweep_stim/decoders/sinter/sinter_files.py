"""What `sinter.predict_observables` and `sinter.predict_on_disk` ask of an entry. This module loads no kernel."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import stim

from sweep_stim.decoders.sampling.postselection import Postselection
from sweep_stim.decoders.table import Settings

if TYPE_CHECKING:
    from sweep_stim.decoders.sinter.discarding import DiscardingDecoder


def decoder_behind(entry: object) -> str | None:
    """Which of our decoders a sinter entry is, under whatever name it is registered. None if it is not ours."""
    return entry._settings.name if isinstance(entry, PredictsFromFiles) else None


def choices_of(entry: PredictsFromFiles) -> tuple[Settings, Postselection]:
    """The decoder with its options that one of our entries stands for, and what it does with a shot's confidence."""
    return entry._settings, entry._postselection


class PredictsFromFiles:
    """A base for sinter's entries, whether they are decoders or samplers."""

    def __init__(self, settings: Settings, postselection: Postselection, *, discard_on_fail: bool = False) -> None:
        self._settings, self._postselection, self._discard_on_fail = settings, postselection, discard_on_fail

    def _discarding_decoder(self, dem: stim.DetectorErrorModel) -> DiscardingDecoder:
        from sweep_stim.decoders.sinter.discarding import DiscardingDecoder

        return DiscardingDecoder(self._settings.compile(dem), self._discard_on_fail, self._postselection)

    def decode_via_files(
        self,
        *,
        num_shots: int,
        num_dets: int,
        num_obs: int,
        dem_path: Path,
        dets_b8_in_path: Path,
        obs_predictions_b8_out_path: Path,
        tmp_dir: Path,
    ) -> None:
        """sinter's interface for `predict_observables` and `predict_on_disk`: writes a prediction for every shot.

        The arguments are those of `sinter.Decoder.decode_via_files`.

        Raises:
            ValueError: `discard_on_fail` or `discard_below` would discard a shot, which these functions cannot report.
        """
        decoder = self._discarding_decoder(stim.DetectorErrorModel.from_file(dem_path))
        width = (num_dets + 7) // 8
        with open(dets_b8_in_path, "rb") as file:  # It may be a named pipe, which NumPy's fromfile cannot read.
            data = bytearray(file.read(num_shots * width))
        if len(data) < num_shots * width:
            raise ValueError(
                f"{num_shots:,} shots of {num_dets:,} detectors take {num_shots * width:,} bytes, and "
                f"{dets_b8_in_path} ends after {len(data):,}."
            )
        shots = np.frombuffer(data, np.uint8).reshape(num_shots, width)
        predictions, discards = decoder.predictions_and_discards(shots)
        if discards.any():
            is_by_confidence = self._postselection.discard_below is not None
            options = ["discard_on_fail"] * self._discard_on_fail + ["discard_below"] * is_by_confidence
            result = "return_confidence" if is_by_confidence else "return_converged"
            raise ValueError(
                f"{' and '.join(options)} would discard {np.count_nonzero(discards):,} of these {num_shots:,} shots, "
                "and sinter's predict functions have no way to say which. Leave the option out to get a prediction on "
                f'every shot, or use compile_decoder_for_dem(dem, "{self._settings.name}").decode_batch(shots, '
                f"{result}=True)."
            )
        Path(obs_predictions_b8_out_path).write_bytes(predictions.tobytes())  # NumPy's tofile can miss a full disk.
