"""The decoder behind `discard_on_fail` and `discard_below`."""

import numpy as np

from sweep_stim._base.arrays import Mask, PackedBits
from sweep_stim.decoders.compiled import CompiledDecoder
from sweep_stim.decoders.engines.engine import Engine
from sweep_stim.decoders.postselection import Postselection


class DiscardingDecoder(CompiledDecoder):
    """Adds a byte to each prediction, which has sinter discard a shot that is unconverged or of low confidence."""

    def __init__(self, engine: Engine, discard_on_fail: bool, postselection: Postselection) -> None:
        super().__init__(engine)
        self._discard_on_fail, self._postselection = discard_on_fail, postselection

    def predictions_and_discards(self, shots: PackedBits) -> tuple[PackedBits, Mask]:
        predictions, converged, *confidence = self.decode_batch(
            shots,
            bit_packed_shots=True,
            bit_packed_predictions=True,
            return_converged=True,
            return_confidence=self._postselection.discard_below is not None,
        )
        discards = ~converged & self._discard_on_fail
        if confidence:
            discards = discards | self._postselection.discards(*confidence)
        return predictions, discards

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: PackedBits) -> PackedBits:
        predictions, discards = self.predictions_and_discards(bit_packed_detection_event_data)
        return np.column_stack([predictions, discards.astype(np.uint8)])
