"""Codes, and Stim circuits for memories and computations on them."""

from typing import TYPE_CHECKING

from sweep_stim._base.lazy import export_lazily

if TYPE_CHECKING:
    from sweep_stim.circuits.codes import Code as Code
    from sweep_stim.circuits.codes import color_code as color_code
    from sweep_stim.circuits.codes import colour_code as colour_code
    from sweep_stim.circuits.codes import css_code as css_code
    from sweep_stim.circuits.codes import toric_code as toric_code
    from sweep_stim.circuits.experiments import logical_circuit as logical_circuit
    from sweep_stim.circuits.experiments import memory_circuit as memory_circuit

__getattr__, __dir__ = export_lazily(__name__)
