"""Other people's decoders for sinter. Each gets the whole model, and only matching needs its errors decomposed."""

import numpy as np
import pymatching
import scipy.sparse
import sinter
from ldpc import BpLsdDecoder, BpOsdDecoder
from ldpc.ckt_noise.dem_matrices import detector_error_model_to_check_matrices


class Peer(sinter.Decoder):
    def compile_decoder_for_dem(self, *, dem):
        matrices = detector_error_model_to_check_matrices(dem, allow_undecomposed_hyperedges=True)
        decoder = self.build(matrices.check_matrix, matrices.priors)
        return _Compiled(decoder, matrices.observables_matrix, dem.num_detectors)


class BpOsd(Peer):
    """OSD-0 after 30 iterations of min-sum scaled by 0.625."""

    def build(self, checks, priors):
        settings = {"max_iter": 30, "bp_method": "minimum_sum", "ms_scaling_factor": 0.625, "osd_method": "osd0"}
        return BpOsdDecoder(checks, error_channel=list(priors), **settings)


class BpLsd(Peer):
    """The settings of ldpc's own sinter decoder, stopped at 30 iterations."""

    def build(self, checks, priors):
        settings = {"max_iter": 30, "bp_method": "minimum_sum", "ms_scaling_factor": 0.625, "schedule": "parallel"}
        return BpLsdDecoder(checks, error_channel=list(priors), lsd_order=0, **settings)


class RelayBp(Peer):
    """Relay-BP-5, with the settings of its README's sinter example. Its authors advise tuning them for each code."""

    def build(self, checks, priors):
        from relay_bp import RelayDecoderF32

        return RelayDecoderF32(
            scipy.sparse.csr_matrix(checks),
            error_priors=np.asarray(priors, float),
            gamma0=0.1,
            pre_iter=80,
            num_sets=60,
            set_max_iter=60,
            gamma_dist_interval=(-0.24, 0.66),
            stop_nconv=5,
        )


class CorrelatedMatching(sinter.Decoder):
    """PyMatching's two passes. It applies where Stim can decompose every error into edges."""

    def compile_decoder_for_dem(self, *, dem):
        return _CompiledMatching(pymatching.Matching.from_detector_error_model(dem, enable_correlations=True))


class _CompiledMatching(sinter.CompiledDecoder):
    def __init__(self, matching):
        self.matching = matching

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data):
        packing = {"bit_packed_shots": True, "bit_packed_predictions": True}
        return self.matching.decode_batch(bit_packed_detection_event_data, enable_correlations=True, **packing)


class Tesseract(sinter.Decoder):
    """A best-first search for the likeliest error. It cannot be interrupted, so its beam and queue are bounded.

    Wider searches, with more orders of the detectors, are slower and may fail less. With a `base_degree`, a shot is
    searched among the errors of up to that degree, and only those others that lie near its detection events. Its
    authors advise the number of detectors that a bit flip or a phase flip of one qubit sets.
    """

    def __init__(self, base_degree=None):
        self.base_degree = base_degree

    def compile_decoder_for_dem(self, *, dem):
        from tesseract_decoder import tesseract, utils

        orders = utils.build_det_orders(dem, 2, utils.DetOrder.DetBFS)
        settings = {"det_beam": 10, "no_revisit_dets": True, "pqlimit": 50_000, "det_orders": orders}
        if self.base_degree:
            settings |= {"sparsify_errors": True, "sparsify_base_degree": self.base_degree}
        return _CompiledTesseract(tesseract.TesseractConfig(dem, **settings).compile_decoder(), dem.num_detectors)


class _CompiledTesseract(sinter.CompiledDecoder):
    """`gave_up` counts the shots on which the search reached its bounds without an answer."""

    def __init__(self, decoder, num_detectors):
        self.decoder, self.num_detectors, self.gave_up = decoder, num_detectors, 0

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data):
        shots = np.unpackbits(bit_packed_detection_event_data, axis=1, count=self.num_detectors, bitorder="little")
        flips = []
        for shot in shots.astype(bool):
            flips.append(self.decoder.decode(shot))
            self.gave_up += self.decoder.low_confidence_flag
        return np.packbits(np.array(flips), axis=1, bitorder="little")


class _Compiled(sinter.CompiledDecoder):
    def __init__(self, decoder, observables, num_detectors):
        self.decoder, self.observables, self.num_detectors = decoder, observables, num_detectors

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data):
        shots = np.unpackbits(bit_packed_detection_event_data, axis=1, count=self.num_detectors, bitorder="little")
        flips = [self.observables @ self.decoder.decode(shot) % 2 for shot in shots]
        return np.packbits(np.array(flips, np.uint8), axis=1, bitorder="little")
