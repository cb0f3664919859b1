"""Codes on lattices, and Stim circuits for their memory experiments."""

from typing import TYPE_CHECKING

from sweep_stim._base.lazy import lazy_names

if TYPE_CHECKING:
    from sweep_stim.circuits.codes import Code, color_code, colour_code, toric_code
    from sweep_stim.circuits.memory import memory_circuit

__all__ = ["Code", "color_code", "colour_code", "memory_circuit", "toric_code"]

__getattr__, __dir__ = lazy_names(
    __name__,
    {"Code": "codes", "color_code": "codes", "colour_code": "codes", "memory_circuit": "memory", "toric_code": "codes"},
)
