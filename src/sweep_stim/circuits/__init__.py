"""Codes on lattices, and Stim circuits for their memory experiments."""

from sweep_stim.circuits.codes import Code, colour_code, toric_code
from sweep_stim.circuits.memory import memory_circuit

__all__ = ["Code", "colour_code", "memory_circuit", "toric_code"]
