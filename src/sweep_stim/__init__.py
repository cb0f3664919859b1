"""Sweep cellular-automaton decoders for Stim and sinter, after Kubica and Preskill, arXiv:1809.10145."""

from typing import TYPE_CHECKING

from sweep_stim._base.lazy import export_lazily

if TYPE_CHECKING:
    from sweep_stim._base.limits import Refusal as Refusal
    from sweep_stim._version import __version__ as __version__
    from sweep_stim.circuits import logical_circuit as logical_circuit
    from sweep_stim.circuits import memory_circuit as memory_circuit
    from sweep_stim.decoders.check_matrix import CheckMatrixDecoder as CheckMatrixDecoder
    from sweep_stim.decoders.check_matrix import from_check_matrix as from_check_matrix
    from sweep_stim.decoders.compiled import CompiledDecoder as CompiledDecoder
    from sweep_stim.decoders.compiled import Stream as Stream
    from sweep_stim.decoders.compiled import compile_decoder_for_dem as compile_decoder_for_dem
    from sweep_stim.decoders.explanation import Explanation as Explanation
    from sweep_stim.decoders.explanation import SectorReport as SectorReport
    from sweep_stim.decoders.explanation import explain as explain
    from sweep_stim.decoders.for_sinter import FusedSampler as FusedSampler
    from sweep_stim.decoders.for_sinter import SinterDecoder as SinterDecoder
    from sweep_stim.decoders.for_sinter import sinter_decoders as sinter_decoders
    from sweep_stim.decoders.qubits import CorrectionQubits as CorrectionQubits
    from sweep_stim.decoders.sampling import FailureCount as FailureCount
    from sweep_stim.decoders.sampling import count_failures as count_failures
    from sweep_stim.estimation.estimate import estimate_failure_rate as estimate_failure_rate
    from sweep_stim.estimation.result import FailureRateEstimate as FailureRateEstimate

# Each name is imported at its first use, so that `--help` and sinter's workers do not wait for Numba.
__getattr__, __dir__ = export_lazily(
    __name__, subpackages=("analysis", "circuits", "collection", "estimation", "lattices", "theory")
)
