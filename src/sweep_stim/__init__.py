"""Sweep cellular-automaton decoders for Stim and sinter, after Kubica and Preskill, arXiv:1809.10145."""

from sweep_stim._version import __version__
from sweep_stim.circuits import memory_circuit
from sweep_stim.decoders.compiled import CompiledDecoder, compile_decoder_for_dem
from sweep_stim.decoders.explanation import explain
from sweep_stim.decoders.for_sinter import SinterDecoder, sinter_decoders
from sweep_stim.decoders.fused import FusedSampler

__all__ = [
    "CompiledDecoder",
    "FusedSampler",
    "SinterDecoder",
    "__version__",
    "compile_decoder_for_dem",
    "explain",
    "memory_circuit",
    "sinter_decoders",
]
