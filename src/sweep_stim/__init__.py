"""Sweep cellular-automaton decoders for Stim and sinter, after Kubica and Preskill, arXiv:1809.10145."""

from sweep_stim.circuits import memory_circuit
from sweep_stim.decoders.compiled import CompiledDecoder, compile_decoder_for_dem
from sweep_stim.decoders.for_sinter import FusedSampler, SinterDecoder, sinter_decoders

__version__ = "0.1.0"
__all__ = [
    "CompiledDecoder",
    "FusedSampler",
    "SinterDecoder",
    "compile_decoder_for_dem",
    "memory_circuit",
    "sinter_decoders",
]
