"""BP+OSD-0 from the ldpc package as a sinter decoder: min-sum scaled by 0.625, 30 iterations."""

import numpy as np
import sinter
from ldpc import BpOsdDecoder
from ldpc.ckt_noise.dem_matrices import detector_error_model_to_check_matrices


class BpOsd(sinter.Decoder):
    def compile_decoder_for_dem(self, *, dem):
        return _Compiled(dem)


class _Compiled(sinter.CompiledDecoder):
    def __init__(self, dem):
        matrices = detector_error_model_to_check_matrices(dem, allow_undecomposed_hyperedges=True)
        self.observables, self.num_detectors = matrices.observables_matrix, dem.num_detectors
        self.decoder = BpOsdDecoder(
            matrices.check_matrix,
            error_channel=list(matrices.priors),
            max_iter=30,
            bp_method="minimum_sum",
            ms_scaling_factor=0.625,
            osd_method="osd0",
        )

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data):
        shots = np.unpackbits(bit_packed_detection_event_data, axis=1, count=self.num_detectors, bitorder="little")
        flips = [self.observables @ self.decoder.decode(shot) % 2 for shot in shots]
        return np.packbits(np.array(flips, np.uint8), axis=1, bitorder="little")
